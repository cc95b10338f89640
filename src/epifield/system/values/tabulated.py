"""A quantity that a table gives at some times, for all cells or by region."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Tabulated:
    """`values` has a row for each time and a column for each region. Beyond its rows it is constant.

    `shares` is cells x regions, or None if one column serves all. `span` is what every region's rows cover.
    With a `period` it repeats, and its rows reach just beyond 0 and the period.
    """

    name: str
    times: np.ndarray
    values: np.ndarray
    has_steps: bool
    span: tuple[float, float]
    shares: csr_array | None = None
    period: float | None = None

    @cached_property
    def cells(self) -> np.ndarray | np.intp:
        """For each cell, one with the same series, so that a search need look at few."""
        if (shares := self.shares) is None:
            return np.intp(0)
        cells = np.arange(shares.shape[0])
        whole = cells[np.diff(shares.indptr) == 1]
        _, first, kind = np.unique(shares.indices[shares.indptr[whole]], True, True)
        cells[whole] = whole[first][kind]
        return cells

    @cached_property
    def _corners(self) -> np.ndarray:
        """The times at which it jumps or bends in some region."""
        rises = np.diff(self.values, axis=0, prepend=self.values[:1], append=self.values[-1:])
        changes = rises[:-1] if self.has_steps else np.abs(rises[:-1]) + np.abs(rises[1:])
        times = self.times[changes.any(axis=1)]
        return times if self.period is None else times[(times >= 0) & (times < self.period)]

    def corners(self, start: float, end: float) -> np.ndarray:
        """Those strictly between two times."""
        times = self._corners
        if self.period is not None:
            turns = np.arange(start // self.period, end // self.period + 1)
            times = np.add.outer(turns * self.period, times).ravel()
        return times[(times > start) & (times < end)]

    def _passed(self, t: np.ndarray) -> np.ndarray:
        """How many corners lie before a time, give or take a constant."""
        turns, within = (0, t) if self.period is None else np.divmod(t, self.period)
        return turns * len(self._corners) + np.searchsorted(self._corners, within, "right")

    def __call__(self, t: np.ndarray, cell: np.ndarray) -> np.ndarray:
        t = t if self.period is None else np.mod(t, self.period)
        if self.shares is None:
            return self._in_regions(t, 0)
        if np.ndim(t) == 0:
            return (self.shares @ self._in_regions(t, slice(None)))[cell]
        t, cell = np.broadcast_arrays(t, cell)
        parts = self.shares[cell.ravel()].tocoo()
        values = parts.data * self._in_regions(t.ravel()[parts.row], parts.col)
        return np.bincount(parts.row, values, t.size).reshape(t.shape)

    def _in_regions(self, t: np.ndarray, regions: np.ndarray | slice | int) -> np.ndarray:
        times, after = self.times, np.searchsorted(self.times, t, side="right")
        low, high = np.maximum(after - 1, 0), np.minimum(after, len(times) - 1)
        first = self.values[low, regions]
        if self.has_steps:
            return first
        share = (t - times[low]) / np.where(high > low, times[high] - times[low], np.inf)
        return first + share * (self.values[high, regions] - first)

    def bounds(self, t: Sequence[np.ndarray], cell: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest over these ranges. They are sharp in one cell, between two corners."""
        first, last = self(t[0], cell[0]), self(t[1], cell[0])
        is_wide = (self._passed(t[0]) < self._passed(t[1])) | (cell[0] != cell[1])
        least, most = self._range
        low, high = np.minimum(first, last), np.maximum(first, last)
        return np.where(is_wide, least, low), np.where(is_wide, most, high)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return self.values.min(), self.values.max()
