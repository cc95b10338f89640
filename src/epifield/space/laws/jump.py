"""Jumps by a kernel."""

from functools import cached_property

import numpy as np

from ..convolution import Convolution, Entries
from ..grid import Grid, connected
from ..weights import multiplicity
from .base import BLOCK, Law, Rate, uniform

_FAST = 100.0


def _mass(kernel: Convolution) -> float:
    return float((kernel.weights * multiplicity(kernel.weights.shape)).sum())


class Jump(Law):
    """d ∫ J(x − y) (u(y) − u(x)) dy. Through an absorbing edge, jumps out of the domain are lost."""

    def __init__(self, grid: Grid, rate: Rate, kernel: Convolution) -> None:
        self.grid, self._rate = grid, uniform(rate, "jump")
        self._kernel = kernel.off_centre
        self._lost: np.ndarray | None = None
        self._leaving = self._kernel.coverage
        if grid.edge == "absorbing":
            moving = _mass(self._kernel)
            self._lost = (moving - self._leaving) * (moving - self._leaving > 1e-11 * moving)
            # What is left of the kernel's mass lies further away than the domain is wide.
            self._lost += (1 - _mass(kernel)) * (1 - _mass(kernel) > 1e-13)
            self._leaving = self._leaving + self._lost
        self.is_sparse = self._kernel.is_narrow
        self.is_diagonal = grid.periodic and grid.mask is None
        self.bound = self._rate * float(self._leaving.max() - min(0.0, self._kernel.symbol.min()))

    def apply_symmetric(self, field: np.ndarray) -> np.ndarray:
        # An even part does not move, and leaving it out spares a fast rate its round-off.
        level = float(field.min()) if self.bound > _FAST else 0.0
        uneven = field - level if level > 0 and level > 0.5 * field.max() else field
        result = self._kernel.apply(uneven)
        for first in range(0, len(field), BLOCK):
            part = slice(first, first + BLOCK)
            result[part] -= self._leaving[part] * uneven[part]
            result[part] *= self._rate
        if self._lost is not None and uneven is not field:
            result -= self._rate * level * self._lost
        return result

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self._rate * (self._kernel.weights.flat[0] - self._leaving)

    @cached_property
    def symbol(self) -> np.ndarray:
        mass = max(_mass(self._kernel), self._leaving.max())
        symbol = self._rate * np.minimum(self._kernel.symbol - mass, 0)
        if self._lost is None:
            symbol.flat[0] = 0
        return symbol

    @cached_property
    def entries(self) -> Entries:
        rows, columns, values = self._kernel.entries
        cells = np.arange(self.grid.size)
        values = self._rate * np.concatenate([values, -self._leaving])
        return np.concatenate([rows, cells]), np.concatenate([columns, cells]), values

    @cached_property
    def dense(self) -> np.ndarray:
        matrix = self._rate * self._kernel.dense
        matrix[np.diag_indices(self.grid.size)] -= self._rate * self._leaving
        return matrix

    @cached_property
    def pieces(self) -> np.ndarray:
        """Islands count as one piece where jumps reach from one to the other."""
        islands = self.grid.pieces
        count = int(islands.max()) + 1
        links = [(0, 0)]
        for island in range(1, count):
            reached = np.unique(islands[self._kernel.apply((islands == island).astype(float)) > 0])
            if len(reached) == count:
                return np.zeros_like(islands)
            links += [(island, other) for other in reached]
        return connected(count, *np.transpose(links))[islands]
