"""Following a trajectory up to the first moment at which a comparison changes its truth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..dynamics import SAME_TIME
from .integrator import Integrator, Watch

#: From a time and a state, a column for each comparison: its truth and its two sides.
Comparisons = Callable[[float, np.ndarray], np.ndarray]

# A crossing is located to this share of the tolerance, times the step that it lies in.
_SHARPNESS = 1e-2
# A margin may bend this many times as much within a step as it did over the last two.
_BEND_ALLOWANCE = 4
# A dip by less than this share of the tolerance cannot be told from the error of the trajectory.
_SLIGHT = 0.1
# A bend shows only after two steps, so the first is this share of the way: too short to hide anything.
_FIRST_STEP = 1e-8
_INSIDE = np.linspace(0, 1, 18)[1:-1]
# Margins stay well within the floats, and never are 0, so that their sign is their truth.
_LEAST, _MOST = 1e-300, 1e100


class _Point(NamedTuple):
    """`margins` are the distances between the sides of each comparison: positive where it holds."""

    time: float
    margins: np.ndarray
    sizes: np.ndarray
    go_back: Callable[[], None]


class _PossibleCrossing(Exception):
    """The last step holds a crossing, or may hold two."""


class CrossingSearch:
    """The trajectory is taken again from the start of the step, so a crossing is as accurate as any state."""

    def __init__(self, run: Integrator, comparisons: Comparisons) -> None:
        self._run, self._comparisons, self._tolerance = run, comparisons, run.options.tolerance
        self._before: _Point | None = None
        self._last = self._here()

    def _here(self) -> _Point:
        run = self._run
        truth, left, right = self._comparisons(run.time, run.state).clip(-_MOST, _MOST)
        margins = np.where(truth, 1, -1) * np.maximum(np.abs(left - right), _LEAST)
        return _Point(run.time, margins, np.maximum(np.abs(left), np.abs(right)), run.bookmark())

    def advance(self, target: float, watch: Watch | None, budget: float) -> bool | None:
        """As the integrator's, but None if it has stopped just past a crossing. `watch` sees no such step."""

        def judge(t: float) -> None:
            point = self._here()
            if self._has_crossed(point) or self._may_dip(point):
                raise _PossibleCrossing
            self._before, self._last = self._last, point
            if watch is not None:
                watch(t)

        stops, now = [target], self._last.time
        if self._before is None and (first := now + _FIRST_STEP * (target - now)) > now * (1 + SAME_TIME):
            stops.append(first)
        while stops:
            try:
                if not self._run.advance_without_events(stops[-1], judge, budget):
                    return False
                stops.pop()
            except _PossibleCrossing:
                if self._has_crossed(point := self._here()):
                    self._locate(point)
                    return None
                self._last.go_back()
                stops.append((self._last.time + point.time) / 2)
        return True

    def _has_crossed(self, point: _Point) -> bool:
        return bool(((point.margins > 0) != (self._last.margins > 0)).any())

    def _may_dip(self, point: _Point) -> bool:
        """Whether a margin bends enough to reach 0 and come back within the step to this point."""
        before, last = self._before, self._last
        h = point.time - last.time
        if before is None or h <= SAME_TIME * point.time or last.time <= before.time:
            return False
        first, start, end = (np.abs(each.margins) for each in (before, last, point))
        bend = ((end - start) / h - (start - first) / (last.time - before.time)) / (point.time - before.time)
        sag = _BEND_ALLOWANCE * np.abs(bend) * h**2
        lowest = (start + np.outer(_INSIDE, end - start) - np.outer(_INSIDE * (1 - _INSIDE), sag)).min(axis=0)
        return bool(((lowest < 0) & (sag > _SLIGHT * self._tolerance * point.sizes)).any())

    def _locate(self, past: _Point) -> None:
        """Leave the run at the earliest time found at which a comparison has changed."""
        from scipy.optimize import brentq

        start, end = self._last, past
        units = np.sign(start.margins) / (np.abs(start.margins) + np.abs(end.margins))

        def margin(t: float) -> float:
            nonlocal past
            point = start if t == start.time else end
            if start.time < t < end.time:
                start.go_back()
                self._run.advance_without_events(t)
                point = self._here()
            least = float((point.margins * units).min())
            if not self._has_crossed(point):
                return max(least, _LEAST)
            past = min(past, point, key=lambda each: each.time)
            return min(least, -_LEAST)

        if end.time > start.time:
            width = max(_SHARPNESS * self._tolerance * (end.time - start.time), _LEAST)
            brentq(margin, start.time, end.time, xtol=width, maxiter=500)
        past.go_back()
