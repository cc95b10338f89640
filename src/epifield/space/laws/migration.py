"""Jumps between patches."""

from functools import cached_property

import numpy as np

from ..kernels.links import Links
from ..operator import Entries, Operator
from ..space import Field, Space


class Migration(Operator):
    """Each person in patch i leaves for j at the rate rate[i] M[i, j]."""

    def __init__(self, space: Space, rate: Field, kernel: Links) -> None:
        self.space, self.rate, self.links = space, rate, kernel.off_centre
        self._departures = rate * self.links.leaving
        # Gershgorin's discs, by columns, have their centres at -departures and pass through 0.
        radius = float(self._departures.max())
        self.bound, self.swirl = 2 * radius, min(radius, float(np.max(rate)) * self.links.skew)
        self.is_sparse, self.band = self.links.is_sparse, self.links.band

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
