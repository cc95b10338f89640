"""The past of a trajectory, for delays: the ends of its steps, joined by polynomials.

Each step is interpolated through its own end and the few before it, back to the last kink at most. Only
values are used, since in a stiff problem a slope magnifies their error. So one history serves every method,
and the last term of Newton's form is an error estimate that the step must pass beside its own.

For the kinks that delays carry along, and for steps longer than a delay, see Bellen and Zennaro, Numerical
Methods for Delay Differential Equations (2003), chapters 2 and 4.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Protocol

import numpy as np

from ..dynamics import SAME_TIME, Dynamics, Norm, Trial

# With this many points, a polynomial allows about the step that a method of order 5 does.
_POINTS = 7
# Points that are closer than this share of the step would magnify each other's errors.
_CROWDED = 0.05
# The estimate is that of a polynomial one degree lower than the one used, so it counts for this share.
_ESTIMATE_SHARE = 0.5
# A point is dropped if the history does without it at this share of the allowed error.
_SPARE = 0.1
# A kink is one derivative smoother after each delay. Steps stop at it this often, and later the error test
# copes. So it does where several delays make more kinks than the second number.
_ECHOES, _MOST_ECHOES = 3, 30
# A step looks back on at most this many pieces, so that it cannot pass over a short wave among them.
_MOST_PIECES = 8
# A step longer than a delay is repeated until its end moves by less than this share of the allowed error.
_SETTLED, _MOST_REPEATS = 0.2, 5
# That takes a few attempts, so it pays only for a step this many delays long.
_OVERLAP_PAYS = 3
# After a step whose repeats settled at once, the longest step grows by this factor.
_REACH_GROWTH = 1.3
# A relative change below this is no jump.
_NO_JUMP = 1e-11
# The tolerances, of its peak, by which a compartment that empties by a delayed flow may be overdrawn.
_OVERDRAFT = 30


def _weights(nodes: Sequence[float], t: float) -> list[float]:
    """Lagrange's."""
    return [math.prod([(t - b) / (a - b) for b in nodes if b != a]) for a in nodes]


class Invariants(Protocol):
    """Relations between a state and its past, which the equations keep and the steps only nearly do."""

    def begin(self, history: "History", t: float, state: np.ndarray, change: np.ndarray) -> None:
        """The run starts or starts afresh, after this change in its state."""

    def projected(self, history: "History", t: float, state: np.ndarray, dynamics: Dynamics) -> np.ndarray:
        """The state with the relations restored: the same object if there is no need."""

    def checkpoint(self) -> dict[str, np.ndarray]: ...

    def resume(self, saved: Mapping[str, np.ndarray]) -> None: ...


class History:
    """Keeps some `rows` of the state for the longest of the `lags`. `before` gives the state up to t = 0.

    `emptied_by_delays` marks the rows that lose by a delayed flow what they gained earlier: they end at 0
    only up to the errors of all steps between.
    """

    def __init__(
        self,
        lags: Sequence[float],
        rows: Sequence[int],
        before: Callable[[float], np.ndarray],
        emptied_by_delays: np.ndarray,
        invariants: Invariants | None = None,
    ) -> None:
        self._invariants = invariants
        self.lags, self.rows, self._before, self._has_delayed_exit = (
            sorted(lags),
            list(rows),
            before,
            emptied_by_delays,
        )
        self._times: list[float] = []
        self._values: list[np.ndarray] = []
        #: Whether no polynomial may reach back past each point. At a jump there are two with the same time.
        self._is_kink: list[bool] = []
        #: Where the rates will jump, and where they will only have a kink.
        self._jumps: list[float] = []
        self._kinks: list[float] = []
        self._reach, self._overdrawn = math.inf, np.zeros(len(emptied_by_delays))
        # The rows that the last step took below 0.
        self._is_overdrawn = np.zeros(len(emptied_by_delays), dtype=bool)
        self._latest = math.nan, np.zeros(0)
        self._ahead: tuple[float, np.ndarray] | None = None
        self._pieces: dict[float, tuple[list[float], np.ndarray]] = {}

    def __call__(self, t: float) -> np.ndarray:
        """The kept rows at this time. At a jump, those after it."""
        if t != self._latest[0]:
            self._latest = t, self._at(t)
        found = self._latest[1]
        # Several compartments ask in turn. What lies in the step under way may change.
        if not self._times or t >= self._times[-1] - self.lags[0] / 2:
            self._latest = math.nan, found
        return found

    def _at(self, t: float) -> np.ndarray:
        times = self._times
        if t < 0 or not times:
            return self._before(min(t, 0.0))[self.rows]
        index = max(bisect_right(times, t), 1)
        if index < len(times):
            if times[index] not in self._pieces:
                if len(self._pieces) > 2 * len(self.lags):
                    del self._pieces[next(iter(self._pieces))]
                self._pieces[times[index]] = self._piece(index - 1, times[index], self._values[index])
            nodes, values = self._pieces[times[index]]
        elif self._ahead is not None:
            nodes, values = self._piece(index - 1, *self._ahead)
        else:
            # A first guess within the step under way, which a parabola serves better than a high degree.
            used = self._stencil(index - 1, t - times[-1])[:3]
            nodes, values = [times[k] for k in used], np.array([self._values[k] for k in used])
        return self._combined(_weights(nodes, max(t, times[0])), values)

    @staticmethod
    def _combined(weights: Sequence[float] | np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.dot(weights, values.reshape(len(values), -1)).reshape(values.shape[1:])

    def _stencil(self, last: int, h: float) -> list[int]:
        """The points for a step of this length that starts at `last`, latest first."""
        used, index = [last], last
        while len(used) < _POINTS - 1 and index > 0 and not self._is_kink[index]:
            index -= 1
            if self._times[used[-1]] - self._times[index] >= _CROWDED * h:
                used.append(index)
        return used

    def _piece(self, last: int, t: float, value: np.ndarray) -> tuple[list[float], np.ndarray]:
        used = self._stencil(last, t - self._times[last])
        return [t, *(self._times[k] for k in used)], np.array([value, *(self._values[k] for k in used)])

    def begin(self, t: float, state: np.ndarray) -> None:
        """The rates jump here, and perhaps the state. Each delay will carry that along."""
        value, earlier = state[self.rows], self._values[-1] if self._times else self(0.0)
        jumps = np.abs(value - earlier).max(axis=1) > _NO_JUMP * np.abs(value).max(axis=1)
        has_jumped = jumps.any()
        is_echo = any(abs(t - jump) <= SAME_TIME * t for jump in self._jumps)
        if has_jumped or not self._times:
            self._append(t, value, True)
        self._is_kink[-1] = True
        if self._invariants is not None:
            change = np.zeros(state.shape)
            change[self.rows] = (value - earlier) * jumps[:, None]
            self._invariants.begin(self, t, state, change)
        if has_jumped:
            for lag in self.lags:
                insort(self._jumps, t + lag)
        echoes = {t}
        for _ in range(_ECHOES - 1 if is_echo else _ECHOES):
            echoes = {echo + lag for echo in echoes for lag in self.lags}
            if len(echoes) <= max(_MOST_ECHOES, len(self.lags)):
                self._kinks = sorted({*self._kinks, *echoes})

    def next_jump(self, t: float) -> float:
        return self._next(self._jumps, t)

    def next_kink(self, t: float, stop: float) -> float:
        """Infinite if there is none clearly before the `stop`."""
        kink = self._next(self._kinks, t)
        return kink if kink < stop * (1 - SAME_TIME) else math.inf

    @staticmethod
    def _next(times: list[float], t: float) -> float:
        index = bisect_right(times, t * (1 + SAME_TIME))
        return times[index] if index < len(times) else math.inf

    def longest_step(self, t: float, wanted: float) -> float:
        h, shortest, times = min(wanted, self._reach), self.lags[0], self._times
        for lag in self.lags:
            if (index := bisect_right(times, t - lag + SAME_TIME * t) + _MOST_PIECES) < len(times):
                h = min(h, times[index] + lag - t)
        return h if h > _OVERLAP_PAYS * shortest else min(h, shortest)

    def attempt(self, step: Callable[[], Trial | None], t: float, h: float, norm: Norm) -> Trial | None:
        """A step that is longer than a delay needs its own result, so it is taken until that settles."""
        trial = step()
        if h <= self.lags[0] * (1 + SAME_TIME):
            self._reach *= _REACH_GROWTH
            return trial
        last = math.inf
        for repeat in range(_MOST_REPEATS):
            if trial is None:
                break
            earlier, self._ahead = trial.state, (t + h, trial.state[self.rows])
            trial, self._ahead = step(), None
            if trial is None:
                break
            change = norm(np.abs(trial.state - earlier).max(axis=1), trial.size)
            if change <= _SETTLED:
                self._reach *= _REACH_GROWTH if repeat < 2 else 1
                return trial
            if not change < last:
                break
            last = change
        self._reach = h / 2
        return None

    def interpolation_error(
        self, t: float, trial: Trial, norm: Norm, slope: Callable[[], np.ndarray] | None
    ) -> float:
        """The step to this end, over the longest that could be interpolated. `slope` gives that at its start.

        Without one, the question is whether the last point could be spared.
        """
        without_last = slope is None
        last = len(self._times) - (2 if without_last else 1)
        h, end = t - self._times[last], trial.state[self.rows]
        if h <= SAME_TIME * t:
            return 0.0
        nodes, values = self._piece(last, t, end)
        if len(nodes) > 2:
            middle = t - h / 2
            term = self._combined(
                np.subtract(_weights(nodes, middle), [*_weights(nodes[:-1], middle), 0]), values
            )
        elif slope is None:
            return math.inf
        else:
            # With no earlier point to go by, as after a kink, the tangent tells the curvature.
            term = (end - values[1] - h * slope()[self.rows]) / 4
        errors = np.zeros(len(trial.state))
        errors[self.rows] = _ESTIMATE_SHARE * np.abs(term).max(axis=1)
        ratio = norm(errors, trial.size) / (_SPARE if without_last else 1)
        return ratio ** (1 / max(len(nodes) - 1, 2))

    def accept(self, t: float, trial: Trial, norm: Norm, widest: float) -> None:
        """Add a step's end. Where stability keeps the steps short, a piece spans several, up to `widest`."""
        times, index = self._times, bisect_left(self._kinks, t * (1 - SAME_TIME))
        is_kink = index < len(self._kinks) and self._kinks[index] <= t * (1 + SAME_TIME)
        is_spare = not self._is_kink[-1] and t - times[-2] < min(widest, self.lags[0] / 2)
        if is_spare and self.interpolation_error(t, trial, norm, None) <= 1:
            self._pieces.pop(times[-1], None)
            del times[-1], self._values[-1], self._is_kink[-1]
        if t > times[-1]:
            self._append(t, trial.state[self.rows], is_kink)
        del self._kinks[:index], self._jumps[: bisect_left(self._jumps, t * (1 - SAME_TIME))]
        # The oldest step that a delay can reach, and then the points of its polynomial.
        oldest = bisect_left(times, (t - self.lags[-1]) - SAME_TIME * t) - 1
        if oldest > 0:
            spent = max(
                min(self._stencil(oldest, times[oldest + 1] - times[oldest])[-1], oldest - _POINTS), 0
            )
            del times[:spent], self._values[:spent], self._is_kink[:spent]

    def projected(self, t: float, state: np.ndarray, dynamics: Dynamics) -> np.ndarray:
        """The end of the last step, with the invariants restored in it and in the history."""
        if self._invariants is None or (new := self._invariants.projected(self, t, state, dynamics)) is state:
            return state
        new = dynamics.with_totals_of(state, new)
        self._values[-1], self._latest = new[self.rows], (math.nan, np.zeros(0))
        self._pieces.pop(self._times[-1], None)
        return new

    def _append(self, t: float, value: np.ndarray, is_kink: bool) -> None:
        self._times.append(t)
        self._values.append(value)
        self._is_kink.append(is_kink)

    def forgiven(self, trial: Trial, peak: np.ndarray, tolerance: float) -> Trial:
        """The trial with 0 for the negative values of rows with a delayed exit, while those add up to a mere
        error.
        """
        debts = self._overdrawn + np.maximum(-trial.low, 0)
        rows = self._has_delayed_exit & (trial.low < 0) & (debts <= _OVERDRAFT * tolerance * peak)
        self._is_overdrawn = rows
        if not rows.any():
            return trial
        self._overdrawn[rows] = debts[rows]
        state = np.where(rows[:, None], np.maximum(trial.state, 0), trial.state)
        return trial._replace(state=state, low=np.where(rows, 0.0, trial.low))

    def drained(self, state: np.ndarray) -> list[int]:
        """The rows that are empty since a delayed flow has overdrawn them."""
        return [row for row in np.flatnonzero(self._is_overdrawn).tolist() if not state[row].any()]

    def rescale(self, first: int, divisor: float) -> None:
        """Divide the kept rows from `first` on."""
        self._values = [np.vstack([value[:first], value[first:] / divisor]) for value in self._values]
        self._pieces, self._latest = {}, (math.nan, np.zeros(0))

    @property
    def times(self) -> list[float]:
        return self._times

    @property
    def kinks(self) -> list[float]:
        """Those within the past that is kept."""
        return [t for t, is_kink in zip(self._times, self._is_kink, strict=True) if is_kink]

    def bookmark(self) -> Callable[[], None]:
        """A function that puts it back to this moment. The values themselves never change, and are shared."""
        saved = {name: copy(value) for name, value in vars(self).items()}
        return lambda: vars(self).update({name: copy(value) for name, value in saved.items()})

    def checkpoint(self) -> dict[str, np.ndarray]:
        saved = {
            "past": np.array(self._values),
            "past_times": np.array(self._times),
            "past_kinks": np.array(self._is_kink),
            "coming_jumps": np.array(self._jumps),
            "coming_kinks": np.array(self._kinks),
            "overdrawn": self._overdrawn.copy(),
            "reach": np.array(self._reach),
        }
        return saved if self._invariants is None else saved | self._invariants.checkpoint()

    def resume(self, saved: Mapping[str, np.ndarray]) -> None:
        # The first format lacks the last rows, which only the invariants read.
        lacking = saved["state"][self.rows[saved["past"].shape[1] :]]
        self._values = [np.vstack([value, lacking]) for value in saved["past"]]
        self._pieces, self._latest = {}, (math.nan, np.zeros(0))
        if self._invariants is not None:
            self._invariants.resume(saved)
        self._times, self._is_kink = saved["past_times"].tolist(), saved["past_kinks"].tolist()
        self._jumps, self._kinks = saved["coming_jumps"].tolist(), saved["coming_kinks"].tolist()
        self._overdrawn, self._reach = saved["overdrawn"].copy(), float(saved["reach"])
