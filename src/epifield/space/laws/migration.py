"""Jumps between patches."""

from functools import cached_property

import numpy as np

from ...notation import ATOM, Math, fenced, product, row, sign
from ..kernels.links import Links
from ..operator import Entries, Operator
from ..space import Field, Space
from .law import Written


class Migration(Operator):
    """Each person in patch i leaves for j at the rate rate[i] M[i, j]."""

    def __init__(self, space: Space, rate: Field, kernel: Links) -> None:
        self.space, self.rate, self.links = space, rate, kernel.off_centre
        self._departures = rate * self.links.leaving
        # Gershgorin's discs, by columns, have their centres at -departures and pass through 0. No flatter
        # ellipse would hold a slow one-way loop beside a fast link.
        radius = float(self._departures.max())
        self.bound, self.imaginary_bound = 2 * radius, 0.0 if self.links.is_reversible else radius
        self.is_sparse, self.band = self.links.is_sparse, self.links.band
        self.domain_peclet = self.links.domain_peclet

    def apply(self, field: np.ndarray) -> np.ndarray:
        result = self.links.apply(self.rate * field)
        result -= self._departures * field
        return result

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self.rate * self.links.adjoint(field) - self._departures * field

    @property
    def diagonal(self) -> np.ndarray:
        return -self._departures

    @property
    def loss(self) -> Field:
        return 0.0

    @cached_property
    def _in_use(self) -> Links:
        return self.links if np.all(self.rate) else self.links.scaled(origins=self.rate)

    @property
    def pieces(self) -> np.ndarray:
        return self._in_use.pieces

    @property
    def sinks(self) -> np.ndarray:
        return self._in_use.sinks

    @cached_property
    def entries(self) -> Entries:
        to, origin, values = self.links.entries
        every, rates = np.arange(self.space.size), np.broadcast_to(self.rate, self.space.size)
        return (
            np.append(to, every),
            np.append(origin, every),
            np.append(values * rates[origin], self.diagonal),
        )


def term(written: Written) -> tuple[str, Math]:
    """In patch j. A rate that may differ between patches is that of the origin."""

    def at(part: Math, index: str) -> Math:
        return Math(f"<msub>{part.within(ATOM).markup}<mi>{index}</mi></msub>", is_wordy=part.is_wordy)

    def flux(ends: str) -> str:
        moving = written.density if written.number is not None else product(written.rate, written.density)
        return product(at(written.settings["kernel"], ends), at(moving, ends[0])).markup

    net = Math(row("<munder><mo>∑</mo><mi>i</mi></munder>", fenced(row(flux("ij"), sign("−"), flux("ji")))))
    return "+", net if written.number is None else product(written.rate, net)
