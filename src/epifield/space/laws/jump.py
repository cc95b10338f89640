"""Jumps by a kernel."""

from functools import cached_property

import numpy as np

from ...graphs import connected
from ...notation import (
    ATOM,
    HERE,
    SUM,
    THERE,
    Math,
    fenced,
    integral,
    product,
    row,
    sign,
)
from ..grid import Grid
from ..kernels.convolution import Convolution
from ..kernels.links import Links
from ..operator import Entries, Modes, Operator, SelfAdjoint
from ..space import Field, Space
from ..transform import transform_of
from .law import Law, OnExponential, Written, uniform
from .migration import Migration

# Above this rate, the round-off of arrivals less departures shows beside slow flows.
_FAST = 1000.0


class Jump(SelfAdjoint):
    """d ∫ J(x − y) (u(y) − u(x)) dy. Through an absorbing edge, jumps out of the domain are lost."""

    def __init__(self, grid: Grid, rate: Field, kernel: Convolution) -> None:
        self.space = self.grid = grid
        self.rate = uniform(rate, "jump")
        self.kernel = kernel.off_centre
        self._lost: np.ndarray | None = None
        self.leaving = self.kernel.coverage
        if grid.edge == "absorbing":
            moving = self.kernel.mass
            self._lost = (moving - self.leaving) * (moving - self.leaving > 1e-11 * moving)
            # What is left of the kernel's mass lies further away than the domain is wide.
            if (beyond := 1 - kernel.mass) > 1e-13:
                self._lost += beyond
            self.leaving = self.leaving + self._lost
        self.is_sparse = self.kernel.is_sparse
        self.bound = self.rate * float(self.leaving.max() - min(0.0, self.kernel.symbol.min()))

    @property
    def loss(self) -> Field:
        return 0.0 if self._lost is None else self.rate * self._lost

    def apply_symmetric(self, field: np.ndarray) -> np.ndarray:
        # A uniform part does not move, and leaving it out spares a fast rate its round-off.
        level = float(field.min()) if self.bound > _FAST else 0.0
        nonuniform = field - level if level > 0 and level > 0.5 * field.max() else field
        result = self.kernel.apply(nonuniform)
        result -= self.leaving * nonuniform
        result *= self.rate
        if self._lost is not None and nonuniform is not field:
            result -= self.rate * level * self._lost
        return result

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.rate * (self.kernel.weights.flat[0] - self.leaving)

    @cached_property
    def modes(self) -> Modes:
        mass = max(self.kernel.mass, self.leaving.max())
        symbol = self.rate * np.minimum(self.kernel.symbol - mass, 0)
        if self._lost is None:
            symbol.flat[0] = 0
        return Modes(transform_of(self.grid), symbol, is_exact=self.grid.periodic and self.grid.mask is None)

    @cached_property
    def entries(self) -> Entries:
        rows, columns, values = self.kernel.entries
        cells = np.arange(self.grid.size)
        values = self.rate * np.concatenate([values, -self.leaving])
        return np.concatenate([rows, cells]), np.concatenate([columns, cells]), values

    @cached_property
    def dense(self) -> np.ndarray:
        matrix = self.rate * self.kernel.dense
        matrix[np.diag_indices(self.grid.size)] -= self.rate * self.leaving
        return matrix

    @cached_property
    def pieces(self) -> np.ndarray:
        """Islands count as one piece where jumps reach from one to the other."""
        islands = self.grid.pieces
        count = int(islands.max()) + 1
        links = [(0, 0)]
        for island in range(1, count):
            reached = np.unique(islands[self.kernel.apply((islands == island).astype(float)) > 0])
            if len(reached) == count:
                return np.zeros_like(islands)
            links += [(island, other) for other in reached]
        return connected(count, *np.transpose(links))[islands]


def _term(written: Written) -> tuple[str, Math]:
    u, kernel = written.density.markup, written.settings["kernel"].markup
    if written.is_absorbing:
        return "+", product(written.rate, Math(row(kernel, sign("∗"), u, sign("−"), u), SUM))
    change = fenced(row(u, fenced(THERE), sign("−"), u, fenced(HERE)))
    arriving = integral(row(kernel, fenced(row(HERE, sign("−"), THERE)), change), THERE)
    return "+", product(written.rate, arriving._replace(level=ATOM))


def _build(space: Space, rate: Field, kernel: Convolution | Links) -> Operator:
    if isinstance(kernel, Links):
        return Migration(space, rate, kernel)
    assert isinstance(space, Grid)
    return Jump(space, rate, kernel)


JUMP = Law(
    _build, _term, kernels=("kernel",), on_exponential=lambda: OnExponential(kernel="kernel"), on_patches=True
)
