"""Adaptive integration in time: step sizes, the error norm, stops, and failures."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import numpy as np

from ..errors import ComputationError
from .choice import Chooser, Outlook
from .dynamics import Dynamics, Stepper, Survey, Trial
from .exponential import Exponential
from .implicit import Implicit
from .memory import Memory, exponential_sum

_HUGE = 1e150
_ROUND_OFF = 1e-14
_MOST_STEPS = 2_000_000
# The error of each order of method on y' = y is about this times h^(order + 1).
_ERROR_CONSTANTS = {2: 0.07, 4: 3e-3, 5: 6e-4}


class Integrator:
    """Carries a state from t = 0 towards `horizon`.

    The error is measured against each row's own largest value, so a seed of 1e-9 beside a population of
    1e9 is followed as closely. Rates jump at `switches` and peak at `peaks`: no step crosses either.
    With `order` below 1 the derivative is Caputo's, and `first_output` is the earliest time of interest.
    """

    #: The share of its peak down to which a seeded row is followed closely.
    trough = 1e-30

    def __init__(
        self,
        dynamics: Dynamics,
        state: np.ndarray,
        horizon: float,
        tolerance: float,
        switches: Sequence[float] = (),
        peaks: Sequence[float] = (),
        order: float = 1.0,
        first_output: float = math.inf,
    ) -> None:
        self._dynamics, self._tolerance, self._order = dynamics, tolerance, order
        self.state = self._reference = state
        self.steps = 0
        self.methods: set[str] = set()
        self._horizon, self._first_output = horizon, min(first_output, horizon)
        self._switches = np.array([*sorted(switches), math.inf])
        self._stops = np.array(sorted([*peaks, *self._switches]))
        self._size = self._peak = np.abs(state).max(axis=1)
        self._chooser = Chooser(dynamics, tolerance)
        self._memory: Memory | None = None
        self._restart(0.0)

    @property
    def time(self) -> float:
        return self._origin + self._elapsed

    def checkpoint(self) -> dict[str, np.ndarray]:
        """All that `resume` needs."""
        saved = {
            "state": self.state,
            "peak": self._peak,
            "clock": np.array([self._origin, self._elapsed, self._h]),
        }
        if self._memory is not None:
            saved |= {
                "weights": self._memory.weights,
                "rates": self._memory.rates,
                "terms": self._memory.terms,
            }
        return saved

    def resume(self, saved: Mapping[str, np.ndarray]) -> None:
        if "terms" in saved:
            self._memory = Memory(self._reference, saved["weights"], saved["rates"], saved["terms"])
        self.state, self._peak = saved["state"], saved["peak"]
        self._size = np.abs(self.state).max(axis=1)
        origin, elapsed, h = saved["clock"].tolist()
        self._restart(origin, elapsed)
        self._h = h

    def _restart(self, origin: float, elapsed: float = 0.0) -> None:
        """Begin afresh where the rates jump. Time counts from there, so that the first steps can be tiny."""
        dynamics = self._dynamics
        self._origin, self._elapsed = origin, elapsed
        self._next_switch = float(self._switches[self._switches > origin][0])
        end = min(self._next_switch, self._horizon)
        dynamics.between(origin, max(end, origin))
        self._h, self._review_gap = math.inf, 8
        self._review()
        speed = self._survey.speed
        reaction_time = math.exp(min(max(-math.log(speed) / self._order, -200), 200)) if speed else math.inf
        self._settling = min(reaction_time, self._first_output) or 1.0
        self._last_empty = np.full(len(self._size), -np.inf)
        if self._order == 1:
            self._h = 0.02 * self._settling
            self._stepper: Stepper = self._chooser.first(self.time, self.state, speed, end - origin)
            return
        self._h = 1e-6 * self._settling
        if self._memory is None:
            terms = exponential_sum(
                self._order, self._h, self._horizon or 1.0, min(0.03 * self._tolerance, 1e-6)
            )
            self._memory = Memory(self.state, *terms)
        self._stepper = Implicit(dynamics, self._memory)

    def _review(self) -> None:
        with np.errstate(all="ignore"):
            self._survey: Survey = self._dynamics.survey(self.time, self.state)
        self._review_step, self._review_h = self.steps + self._review_gap, 4 * self._h
        self._review_gap = min(self._review_gap + 4, 60)

    def advance(
        self, target: float, watch: Callable[[float], None] | None = None, budget: float = math.inf
    ) -> bool:
        """Step to `target`, and say whether it was reached before the step count passed `budget`."""
        limit, self._longest_gap = self.steps + _MOST_STEPS, target - self.time
        with np.errstate(all="ignore"):
            while self._elapsed < target - self._origin and self.steps < budget:
                if self._elapsed >= self._next_switch - self._origin:
                    self._restart(self._next_switch)
                    continue
                ahead = self._stops - self._origin
                self._step(min(target - self._origin, float(ahead[ahead > self._elapsed][0])))
                if watch is not None:
                    watch(self.time)
                if self.steps > limit:
                    raise ComputationError(
                        f"After {_MOST_STEPS:,} steps the simulation has only reached t = {self.time:.6g}. "
                        "If a rate switches on a compartment's value, smooth the switch with tanh(...)."
                    )
        self.state = self._dynamics.with_totals_of(self._reference, self.state)
        return self._elapsed >= target - self._origin

    def _norm(self, error: np.ndarray, size: np.ndarray) -> float:
        return float((error / np.maximum(size, self._floor)).max()) / self._allowed

    def _set_floor(self, h: float) -> None:
        """The least size against which each row's error is measured."""
        # A seeded row is followed deep into a trough, unless it is heading for zero in finite time.
        follow = self._dynamics.seeded & (h > 1e-9 * self._elapsed)
        self._floor = np.maximum(
            self._size, np.maximum(self._peak * np.where(follow, self.trough, 1e-8), 1e-290)
        )
        # A row that has just begun to fill has no size of its own yet.
        self._last_empty[self._peak == 0] = self._elapsed
        young = self._elapsed + h - self._last_empty < 0.1 * self._settling
        if young.any() and (known := self._size[~young & (self._size > 0)]).size:
            self._floor[young] += 1e-3 * known.min()

    def _hidden_growth_limit(self, stepper: Stepper) -> float:
        """A seed far below its row's largest value escapes the error test, so keep its growth resolved."""
        growth = self._survey.hidden_growth
        if growth <= 0:
            return math.inf
        allowed = stepper.local_tolerance(self._tolerance) / _ERROR_CONSTANTS[stepper.order]
        return allowed ** (1 / (stepper.order + 1)) * math.exp(
            min(max(-math.log(growth) / self._order, -200), 200)
        )

    def _ceiling(self, stepper: Stepper, span: float) -> float:
        """The longest step worth changing to this stepper for. At a front, errors add up over the whole
        span.
        """
        growth = self._survey.hidden_growth
        if growth <= 0:
            return self._longest_gap
        allowed = self._tolerance / _ERROR_CONSTANTS[stepper.order] / min(max(growth * span, 1), 70)
        return min(allowed ** (1 / stepper.order) / growth, self._longest_gap)

    def _step(self, stop: float) -> None:
        """Take one accepted step towards `stop`, which counts from the last restart."""
        failures = 0
        while True:
            stepper, t, room = self._stepper, self.time, stop - self._elapsed
            h = min(self._h, self._hidden_growth_limit(stepper), room)
            bound = max(self._dynamics.movement_bound(t), self._dynamics.movement_bound(t + h))
            stiffness = bound + self._survey.speed
            h = min(h, stepper.longest_step(stiffness))
            # Equal steps to the stop, so that none is a sliver.
            lands = room <= 1.02 * h
            h = room if lands else room / math.ceil(room / h) if room < 8 * h else h
            self._allowed = stepper.local_tolerance(self._tolerance)
            self._set_floor(h)
            trial = stepper.attempt(t, self.state, h, stiffness, self._norm)
            ratio, state = self._judge(trial, t + h, h)
            if trial is not None and state is not None:
                break
            failures += 1
            self._h = h * (
                max(0.1, 0.85 * ratio ** (-1 / stepper.estimate_order)) if ratio < math.inf else 0.25
            )
            if failures == 2:
                self._review()
            if self._h < 1e-15 * self._elapsed or failures > 200:
                self._fail(trial)
        stepper.accept()
        self.methods.add(type(stepper).__name__.lower())
        self.state, self._elapsed = state, stop if lands else self._elapsed + h
        self._size = np.maximum(trial.high, -trial.low)
        self._peak = np.maximum(self._peak, self._size)
        self.steps += 1
        if self._peak.max() > _HUGE or (h < 1e-14 * self._elapsed and not lands):
            self._fail(trial)
        factor = 0.85 * max(ratio, 1e-12) ** (-1 / stepper.estimate_order)
        wanted = h * min(factor, 1.0 if failures else 5.0)
        if lands and not failures:
            wanted = max(wanted, min(self._h, h * factor))
        # Steps of one length share their factorisations and exponentials.
        self._h = h if isinstance(stepper, Implicit | Exponential) and h < wanted < 1.2 * h else wanted
        self._reconsider(wanted, stiffness, is_growing=factor > 1.3)

    def _judge(self, trial: Trial | None, t: float, h: float) -> tuple[float, np.ndarray | None]:
        """The error over what is allowed, and the new state if the step is good."""
        if trial is None:
            return math.inf, None
        size = np.maximum(trial.high, -trial.low)
        ratio = self._norm(trial.error, size)
        # Memory forgets an early error by this factor before anything else has happened.
        ratio *= min(1.0, (self._elapsed + h) / self._settling) ** (1 - self._order)
        if not ratio <= 1:
            return ratio if ratio > 1 else math.inf, None
        if self._dynamics.is_signed or (trial.low >= -_ROUND_OFF * size).all():
            return ratio, trial.state
        state = self._dynamics.without_negatives(t, trial.state)
        return (math.inf if state is None else ratio), state

    def _reconsider(self, wanted: float, stiffness: float, is_growing: bool) -> None:
        dynamics = self._dynamics
        span = min(self._next_switch, self._horizon) - self.time
        if (
            self.steps >= self._review_step
            or min(self._h, self._stepper.longest_step(stiffness)) > self._review_h
        ):
            self._review()
            if isinstance(self._stepper, Exponential) and not dynamics.diagonal_form(self.time, self.state):
                self._stepper = self._chooser.first(self.time, self.state, self._survey.speed, span)
        if self._memory is None:
            most = min(self._hidden_growth_limit(self._stepper), self._longest_gap)
            outlook = Outlook(
                min(wanted, most),
                stiffness,
                self._survey.speed,
                span,
                is_growing and wanted < most,
                lambda other: self._ceiling(other, span),
            )
            self._stepper = self._chooser.next(self._stepper, outlook)

    def _fail(self, trial: Trial | None) -> NoReturn:
        names, start = self._dynamics.names, np.abs(self._reference).max()
        rates = self._dynamics.rates(self.time * (1 + 1e-9), self.state)
        row = int(self._size.argmax())
        if self._size[row] > 1e4 * start:
            raise ComputationError(
                f"The solution blows up at t = {self.time:.6g}: "
                f"{names[row]} has reached {self._size[row]:.3g}. "
                f"Look for a flow into {names[row]} that grows without limit."
            )
        broken = ~np.isfinite(rates if trial is None else rates + trial.state).all(axis=1)
        row = int(broken.argmax() if broken.any() else (np.abs(rates).max(axis=1) / self._floor).argmax())
        problem = "is not a finite number" if broken.any() else "blows up, or changes too abruptly to follow"
        raise ComputationError(
            f"The simulation stops at t = {self.time:.6g}: the rate of change of {names[row]} {problem}. "
            f"Check the flows into and out of {names[row]}."
        )
