"""The norm in which the error of a step is measured."""

import numpy as np

from ..dynamics import UNDERFLOW_MARGIN, Dynamics

# A row that neither amplifies itself nor feeds one that does is followed down to this share of its peak.
_PASSIVE_DEPTH = 1e-8
# A row that a delayed flow has overdrawn is measured against this share of its peak.
_DRAINED_SIZE = 1e-2
# Steps below this share of the time mean that a row is heading for zero in finite time.
_VANISHING_STEP = 1e-9
# For this share of the time scale, a row that was empty is measured against this share of the least other.
_YOUTH, _YOUNG_SIZE = 0.1, 1e-3


class ErrorNorm:
    """A maximum norm that holds each row against its own largest value, with no absolute tolerance.

    So a seed of 1e-9 beside a population of 1e9 is followed as closely. `size` has each row's largest value
    now, and `peak` its largest so far. Arrays are replaced and never changed, so a shallow copy will do.
    """

    def __init__(self, state: np.ndarray) -> None:
        self.size = self.peak = self.floor = np.abs(state).max(axis=1)
        self._allowed = 1.0
        self.restart(1.0)

    def restart(self, time_scale: float) -> None:
        self._youth = _YOUTH * time_scale
        self._last_empty = np.full(len(self.size), -np.inf)

    def prepare(
        self, dynamics: Dynamics, elapsed: float, h: float, allowed: float, depth: float, drained: list[int]
    ) -> None:
        """Set the `floor`, the least size of each row, for a step that may make the error `allowed`.

        Amplifying rows are followed down to the share `depth` of their peak. Those `drained` are held at 0.
        """
        is_deep = (dynamics.is_amplifying | dynamics.feeds_amplifying) & (h > _VANISHING_STEP * elapsed)
        least = self.peak * np.where(is_deep, depth, _PASSIVE_DEPTH)
        floor = np.maximum(self.size, np.maximum(least, UNDERFLOW_MARGIN * dynamics.smallest))
        for row in drained:
            # Its steps must be long enough to show whether it really is.
            floor[row] = max(floor[row], _DRAINED_SIZE * self.peak[row])
        # A row that has just begun to fill has no size of its own yet.
        self._last_empty = np.where(self.peak == 0, elapsed, self._last_empty)
        is_young = elapsed + h - self._last_empty < self._youth
        if is_young.any():
            known = self.size[~is_young & (self.size > 0)]
            if known.size:
                floor[is_young] += _YOUNG_SIZE * known.min()
        self.floor, self._allowed = floor, allowed

    def by_row(self, error: np.ndarray, size: np.ndarray) -> np.ndarray:
        return error / np.maximum(size, self.floor)

    def __call__(self, error: np.ndarray, size: np.ndarray) -> float:
        """As a multiple of what is allowed, from each row's largest error and largest value."""
        return float(self.by_row(error, size).max()) / self._allowed
