"""Adaptive integration in time: step sizes, the error norm, stops, and failures."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import numpy as np

from ..errors import ComputationError, warn
from .choice import Chooser, Outlook
from .dynamics import UNDERFLOW_MARGIN, Dynamics, Stepper, Survey, Trial
from .exponential import Exponential
from .implicit import ESDIRK
from .memory import Memory, exponential_sum

_HUGE = 1e150
_ROUND_OFF = 1e-14
_MOST_STEPS = 2_000_000
# The pace is judged over this many steps: more than a fall to the bottom of a trough takes.
_PACE_STEPS = 5000
# Steps this far below the time scale of the Jacobian are not explained by it, at any tolerance.
_UNEXPLAINED = 1e-3
# A layer's relative width, as a share of the tolerance. It stays well above round-off, and is thin enough
# at any tolerance for a steady state within it to be good to seven digits.
_LAYER_SHARE, _LAYER_RANGE = 0.01, (1e-12, 1e-7)
# Look this many steps ahead for a switch, since stages can cross one that no step's end does.
_LOOK_AHEAD = 2
# A decay this many times as fast as any reaction is the work of a layer.
_DRAINING = 1e3
# The error of each order of method on y' = y is about this times h^(order + 1).
_ERROR_CONSTANTS = {2: 0.07, 4: 3e-3, 5: 6e-4}


class Integrator:
    """Carries a state from t = 0 towards `horizon`.

    The error is measured against each row's own largest value, so a seed of 1e-9 beside a population of
    1e9 is followed as closely. Rates jump at `switches` and peak at `peaks`: no step crosses either.
    With `order` below 1 the derivative is Caputo's, and `first_output` is the earliest time of interest.
    """

    #: The share of its peak down to which a seeded row is followed closely. At 0 it is followed as far as
    #: floats allow, and a loss that could matter is a warning.
    trough = 0.0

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
        self.dynamics, self._tolerance, self._order = dynamics, tolerance, order
        self.state = self._reference = state
        self.steps = 0
        self.methods: set[str] = set()
        self._horizon, self._first_output = horizon, min(first_output, horizon)
        self._switches = np.array([*sorted(switches), math.inf])
        self._stops = np.array(sorted([*peaks, *self._switches]))
        self._size = self._peak = np.abs(state).max(axis=1)
        self._chooser = Chooser(dynamics, tolerance)
        self._memory: Memory | None = None
        self._lost_at = np.full(len(state), np.inf)
        self._pace = self.steps, 0.0
        self._has_warned_of_pace = False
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
            "lost_at": self._lost_at,
        }
        if self.dynamics.widths.any():
            saved["widths"] = self.dynamics.widths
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
        self._lost_at = np.array(saved.get("lost_at", self._lost_at))
        if "widths" in saved:
            self._use_layers(saved["widths"])
        self._size = np.abs(self.state).max(axis=1)
        origin, elapsed, h = saved["clock"].tolist()
        self._restart(origin, elapsed)
        self._h = h

    def _restart(self, origin: float, elapsed: float = 0.0) -> None:
        """Begin afresh where the rates jump. Time counts from there, so that the first steps can be tiny."""
        dynamics = self.dynamics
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
        self._stepper = ESDIRK(dynamics, self._memory)

    def _review(self) -> None:
        with np.errstate(all="ignore"):
            self._survey: Survey = self.dynamics.survey(self.time, self.state)
        self._review_step, self._review_h = self.steps + self._review_gap, 4 * self._h
        self._review_gap = min(self._review_gap + 4, 60)

    def advance(
        self, target: float, watch: Callable[[float], None] | None = None, budget: float = math.inf
    ) -> bool:
        """Step to `target`, and say whether it was reached before the step count passed `budget`."""
        limit, self._longest_gap = self.steps + _MOST_STEPS, target - self.time
        self._pace = self.steps, self.time
        with np.errstate(all="ignore"):
            while self._elapsed < target - self._origin and self.steps < budget:
                if self._elapsed >= self._next_switch - self._origin:
                    self._restart(self._next_switch)
                    continue
                ahead = self._stops - self._origin
                self._step(min(target - self._origin, float(ahead[ahead > self._elapsed][0])))
                if watch is not None:
                    watch(self.time)
                if self.steps >= self._pace[0] + _PACE_STEPS:
                    self._check_pace(target, limit - self.steps, is_open_ended=budget == math.inf)
        self.state = self.dynamics.with_totals_of(self._reference, self.state)
        return self._elapsed >= target - self._origin

    def _check_pace(self, target: float, steps_left: int, is_open_ended: bool) -> None:
        """Stop a run that has stalled, and warn of one that will run out of steps unless its pace changes."""
        h = (self.time - self._pace[1]) / (self.steps - self._pace[0])
        self._pace = self.steps, self.time
        if h * steps_left >= target - self.time or not (is_open_ended or steps_left <= 0):
            return
        errors = np.abs(self.dynamics.rates(self.time, self.state)) / self._floor[:, None]
        row = self._limiting_row
        place = self.dynamics.describe(row, int(errors[row].argmax()))
        head = (
            f"at t = {self.time:.6g}: {place} holds the steps to {h:.2g}, too short to reach t = {target:g}"
        )
        if h**self._order * (self._survey.speed + self.dynamics.movement_bound(self.time)) < _UNEXPLAINED:
            raise ComputationError(
                f"The simulation stalls {head}. A rate jumps back and forth there, or oscillates very fast. "
                f"Smooth it in the flows into and out of {self.dynamics.names[row]}, say with tanh(...)."
            )
        cause = "It changes very fast for so long a run. Shorten the run, or slow its flows."
        if steps_left <= 0:
            raise ComputationError(f"After {_MOST_STEPS:,} steps the simulation stops {head}. {cause}")
        if not self._has_warned_of_pace:
            self._has_warned_of_pace = True
            warn(f"The simulation crawls {head} in {_MOST_STEPS:,} steps. {cause}")

    @property
    def _underflow(self) -> float:
        return UNDERFLOW_MARGIN * self.dynamics.smallest

    @property
    def _reaction_time(self) -> float:
        return 1 / max(self._survey.speed, self._horizon**-self._order)

    def _check_troughs(self) -> None:
        """Note each seeded row that underflows, and warn once if it could have grown back by the end."""
        sunk = self.dynamics.seeded & (self._size > 0) & (self._size < self._underflow)
        sunk &= self._peak * self._tolerance > self._underflow
        self._lost_at[sunk & (self._lost_at == np.inf)] = self.time
        # A row that is fed again from elsewhere no longer depends on what was lost.
        self._lost_at[(self._size > self._tolerance * self._peak)] = np.inf
        lost = np.isfinite(self._lost_at)
        if self.trough or not lost.any():
            return
        growth = self.dynamics.growth_rates(self.time, self.state)
        for row in np.flatnonzero(lost).tolist():
            depth = math.log(self._tolerance * self._peak[row]) - math.log(self._underflow)
            if growth[row] * (self._horizon - self._lost_at[row]) > depth:
                warn(
                    f"{self.dynamics.names[row]} fell below {self._underflow:.0e} in a trough at "
                    f"t = {self._lost_at[row]:.6g}, too little to follow, and can grow again at "
                    f"t = {self.time:.6g}. Its return may be missing or mistimed. "
                    "A small steady import would set the depth of the trough."
                )
                self._lost_at[lost] = np.nan
                return

    def _use_layers(self, widths: np.ndarray) -> None:
        self.dynamics = self.dynamics.with_layers(widths)
        self._chooser = Chooser(self.dynamics, self._tolerance)

    def _meet_switches(self, h: float) -> bool:
        """If a switch is about to hold the course, give it a layer, and go on with implicit steps."""
        widths, has_memory = self.dynamics.widths, self._memory is not None
        if not widths.size or (widths.all() and isinstance(self._stepper, ESDIRK)):
            return False
        reach = _LOOK_AHEAD * h**self._order
        sizes = self.dynamics.holding(self.time, self.state, reach, self._reaction_time, has_memory)
        if is_new := bool(sizes[widths == 0].any()):
            share = float(np.clip(_LAYER_SHARE * self._tolerance, *_LAYER_RANGE))
            self._use_layers(np.where(widths > 0, widths, share * sizes))
        elif isinstance(self._stepper, ESDIRK) or not (sizes.any() or self._is_sliding()):
            return False
        self._stepper = ESDIRK(self.dynamics, self._memory)
        return is_new

    def _is_sliding(self) -> bool:
        if not self.dynamics.widths.any():
            return False
        positions = self.dynamics.layer_positions(self.time, self.state)
        return bool(((positions >= 0) & (positions < 1)).any())

    def _norm(self, error: np.ndarray, size: np.ndarray) -> float:
        return float((error / np.maximum(size, self._floor)).max()) / self._allowed

    def _set_floor(self, h: float) -> None:
        """The least size against which each row's error is measured."""
        # A seeded row is followed deep into a trough, unless it is heading for zero in finite time.
        follow = self.dynamics.seeded & (h > 1e-9 * self._elapsed)
        self._floor = np.maximum(
            self._size, np.maximum(self._peak * np.where(follow, self.trough, 1e-8), self._underflow)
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
            bound = max(self.dynamics.movement_bound(t), self.dynamics.movement_bound(t + h))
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
            self._meet_switches(h)
            if self._h < 1e-15 * self._elapsed or failures > 200:
                self._fail(trial)
        stepper.accept()
        self.methods.add(type(stepper).__name__.lower())
        self.state, self._elapsed = state, stop if lands else self._elapsed + h
        self._size = np.maximum(trial.high, -trial.low)
        self._peak = np.maximum(self._peak, self._size)
        if self._memory is None and self.dynamics.widths.any():
            # A jump empties a compartment in finite time, where its layer would leave a seed.
            self.state = self.dynamics.emptied(self.time, state, _DRAINING / self._reaction_time)
        self.steps += 1
        self._check_troughs()
        if self._peak.max() > _HUGE or (h < 1e-14 * self._elapsed and not lands):
            self._fail(trial)
        factor = 0.85 * max(ratio, 1e-12) ** (-1 / stepper.estimate_order)
        wanted = h * min(factor, 1.0 if failures else 5.0)
        if lands and not failures:
            wanted = max(wanted, min(self._h, h * factor))
        # Steps of one length share their factorisations and exponentials.
        self._h = h if isinstance(stepper, ESDIRK | Exponential) and h < wanted < 1.2 * h else wanted
        self._reconsider(wanted, stiffness, is_growing=factor > 1.3)

    def _judge(self, trial: Trial | None, t: float, h: float) -> tuple[float, np.ndarray | None]:
        """The error over what is allowed, and the new state if the step is good."""
        if trial is None:
            return math.inf, None
        size = np.maximum(trial.high, -trial.low)
        ratio = self._norm(trial.error, size)
        self._limiting_row = int((trial.error / np.maximum(size, self._floor)).argmax())
        # Memory forgets an early error by this factor before anything else has happened.
        ratio *= min(1.0, (self._elapsed + h) / self._settling) ** (1 - self._order)
        if not ratio <= 1:
            return ratio if ratio > 1 else math.inf, None
        if self.dynamics.is_signed or (trial.low >= -_ROUND_OFF * size).all():
            return ratio, trial.state
        state = self.dynamics.without_negatives(t, trial.state)
        return (math.inf if state is None else ratio), state

    def _reconsider(self, wanted: float, stiffness: float, is_growing: bool) -> None:
        dynamics = self.dynamics
        span = min(self._next_switch, self._horizon) - self.time
        if (
            self.steps >= self._review_step
            or min(self._h, self._stepper.longest_step(stiffness)) > self._review_h
        ):
            self._review()
            self._meet_switches(self._h)
            if isinstance(self._stepper, Exponential) and not dynamics.diagonal_form(self.time, self.state):
                self._stepper = self._chooser.first(self.time, self.state, self._survey.speed, span)
        if self._memory is None and not (isinstance(self._stepper, ESDIRK) and self._is_sliding()):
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
        names, start = self.dynamics.names, np.abs(self._reference).max()
        rates = self.dynamics.rates(self.time * (1 + 1e-9), self.state)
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
