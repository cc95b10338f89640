"""Which of a compartment's modes an exponential step must carry.

Fast movement leaves a smooth field, whose higher modes have no weight. They are left out only while that
changes every cell by a negligible share of its own value, and only if movement damps them all faster than the
reactions could amplify them. So no front, seed or pattern is lost.
"""

import math
from functools import cached_property

import numpy as np

from ..dynamics import Basis, Transform

# The modes kept along each axis. Beyond these, a whole transform is as fast.
_COUNTS = (8, 12, 16, 24, 32, 48, 64, 96)
# What a step may leave out, as a share of the tolerance times the least value in any cell.
_NEGLIGIBLE = 0.01
# Movement must damp what is left out this many times as fast as the fastest reaction.
_DAMPING = 4
# A mode of unit size is at most this large in a cell, for each axis, over the root of the number of cells.
_PEAK = math.sqrt(2)


def corner(modes: np.ndarray, count: int | None) -> np.ndarray:
    """The first modes along each axis, as a view."""
    return modes[(slice(count),) * modes.ndim]


class Truncation:
    """`count` is the number of modes kept along each axis, or None for all."""

    def __init__(self, transform: Transform, symbol: np.ndarray, tolerance: float) -> None:
        self._transform, self._symbol, self._share = transform, symbol, _NEGLIGIBLE * tolerance
        self.count: int | None = None
        self.basis: Basis = transform
        self._counts = [count for count in _COUNTS if 2 * count <= max(symbol.shape)]

    @cached_property
    def _damping(self) -> dict[int, float]:
        """For each count, the slowest decay among the modes beyond it."""
        axes = [np.moveaxis(self._symbol, axis, 0) for axis in range(self._symbol.ndim)]
        return {k: -max(float(each[k:].max(initial=-np.inf)) for each in axes) for k in self._counts}

    def damped(self, fewest: int, speed: float) -> int | None:
        """The least count from this one on beyond which no mode can grow."""
        return next((k for k, rate in self._damping.items() if k >= fewest and rate > _DAMPING * speed), None)

    def needed(self, weights: np.ndarray, least: float) -> int | None:
        """A count with one to spare, for modes of these sizes in a field with this least value."""
        allowed = self._share * least * math.sqrt(self._symbol.size) / _PEAK**weights.ndim
        total = weights.sum()
        for count, spare in zip(self._counts, self._counts[1:], strict=False):
            if (self.count is None or count < self.count) and total - corner(weights, count).sum() < allowed:
                return spare
        return next((count for count in self._counts if count > self.count), None) if self.count else None

    def holds(self, change: np.ndarray, modes: np.ndarray, h: float, least: float) -> bool:
        """Whether these modes make up a rate of change, in every cell. Movement only evens the rest out."""
        if self.count is None:
            return True
        rest = self.basis.backward(modes)
        rest -= change
        return bool(h * max(rest.max(), -rest.min()) < self._share * least)

    def keep(self, count: int | None) -> np.ndarray:
        """Change the count, and give the eigenvalues of those modes."""
        leading = None if count is None else self._transform.leading(count)
        self.count, self.basis = (count, leading) if leading else (None, self._transform)
        return corner(self._symbol, self.count)
