"""Adaptive integration in time: step sizes, the error norm, stops, and failures."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NoReturn

import numpy as np

from ...errors import ComputationError, warn
from ..dynamics import UNDERFLOW_MARGIN, Dynamics, Regularisation, SpectralEstimates, Stepper, Trial
from .chatter import ChatterWatch
from .choice import Chooser, StepEstimate
from .exponential import Exponential
from .history import History
from .implicit import ESDIRK
from .memory import Memory, exponential_sum
from .troughs import TroughWatch

# Step sizes. The controller is the elementary one of Hairer, Nørsett and Wanner (Solving Ordinary
# Differential Equations I, II.4), with its usual safety factor and bounds on the change of one step.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 5.0
# The factor after a step that gave no error estimate at all.
_FAILURE_FACTOR = 0.25
# A step is not lengthened by less than this if that would cost a factorisation or new exponentials.
_WORTHWHILE_FACTOR = 1.2
# Steps that lengthen by more than this have not yet shown what their method can do.
_GROWING_FACTOR = 1.3
# A step may stretch this much to land on a stop. Within this many steps of one, they are made equal.
_STRETCH, _EQUAL_STEPS = 1.02, 8
# The first step, as a share of the time scale. With memory the solution starts as a power of t.
_FIRST_STEP, _FIRST_STEP_WITH_MEMORY = 0.02, 1e-6
# The error of the memory kernel: a share of the tolerance, capped since more terms cost little.
_KERNEL_SHARE, _KERNEL_ERROR = 0.03, 1e-6
# The error of each order of method on y' = y is about this times h^(order + 1).
_ERROR_CONSTANTS = {2: 0.07, 4: 3e-3, 5: 6e-4}
# Errors at a front are taken to add up over at most this many powers of e: thirty orders of magnitude.
_MOST_GROWTH = 70
# An estimate of the spectrum costs about a step. The gap between two starts short and widens, unless the step
# grows fourfold.
_FIRST_GAP, _GAP_INCREASE, _LONGEST_GAP, _REVIEW_FACTOR = 8, 4, 60, 4

# The error norm. A row that neither amplifies itself nor feeds one that does is followed
# down to this share of its peak.
_PASSIVE_DEPTH = 1e-8
# A row that a delayed flow has overdrawn is measured against this share of its peak.
_DRAINED_SIZE = 1e-2
# Steps below this share of the time mean that a row is heading for zero in finite time.
_VANISHING_STEP = 1e-9
# For this share of the time scale, a row that was empty is measured against this share of the least other.
_YOUTH, _YOUNG_SIZE = 0.1, 1e-3

# Switches on the state. A layer's relative width is a share of the tolerance. It stays well above
# round-off, and is always thin enough for a steady state within it to be good to seven digits.
_LAYER_SHARE, _LAYER_RANGE = 0.01, (1e-12, 1e-7)
# Constant rates have no time scale, so a layer counts what flows in at most this many times the run so far.
_LAYER_SPANS = 1e3
# Look this many steps ahead for a switch, since stages can cross one that no step's end does.
_LOOK_AHEAD = 2
# Looking ahead may move a switch by the tolerance, and never by more than this share.
_LARGEST_LEAD = 1e-4
# A decay this many times as fast as any reaction is the work of a layer.
_DRAINING = 1e3

# A delay this many times the fastest time scale brings each sharp change back, so implicit steps are kept.
_STIFF_DELAY = 1e3

# Failure. The square of a larger value would overflow.
_HUGE = 1e150
_ROUND_OFF = 1e-14
# A run that fails after growing this much has blown up.
_BLOWN_UP = 1e4
# The rejections of one step, which shorten it by a hundred orders of magnitude; the steps to one target.
_MOST_FAILURES, _MOST_STEPS = 200, 2_000_000
# The pace is judged over this many steps: more than a fall to the bottom of a trough takes.
_PACE_STEPS = 5000
# Steps this far below the time scale of the Jacobian are not explained by it, at any tolerance.
_UNEXPLAINED = 1e-3


def _acting_time(rate: float, order: float) -> float:
    """The time in which a rate acts under a derivative of this order, kept within the range of floats."""
    return math.exp(min(max(-math.log(rate) / order, -200), 200)) if rate > 0 else math.inf


class Integrator:
    """Carries a state from t = 0 towards `horizon`.

    The error is measured against each row's own largest value, so a seed of 1e-9 beside a population of
    1e9 is followed as closely. Rates jump at `switches` and peak at `peaks`: no step crosses either.
    Where a switch on the state holds the trajectory, `dynamics` is replaced by one with a layer there.
    With `order` below 1 the derivative is Caputo's, and `first_output` is the earliest time of interest.
    Delays in the rates look at `history`, which the run fills.
    """

    #: The share of its peak down to which an amplifying row is followed closely. At 0 it is followed as far
    #: as floats allow, and a loss that could matter is a warning.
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
        history: History | None = None,
    ) -> None:
        self.history = history
        self.dynamics, self._tolerance, self._order = dynamics, tolerance, order
        self.state = self._reference = state
        self.steps = 0
        self.methods: set[str] = set()
        self._horizon, self._first_output = horizon, min(first_output, horizon)
        self._set_stops(switches, peaks)
        self._size = self._peak = np.abs(state).max(axis=1)
        self._chooser = Chooser(dynamics, tolerance)
        self._memory: Memory | None = None
        self._troughs = TroughWatch(len(state), horizon, tolerance)
        self._chatter = ChatterWatch(len(dynamics.regularisation.widths))
        self._pace = self.steps, 0.0
        self._limiting_row, self._has_warned_of_pace = 0, False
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
            "lost_at": self._troughs.lost_at.copy(),
        }
        if self.dynamics.regularisation.widths.any():
            saved["layers"] = np.array(self.dynamics.regularisation)
        if self._memory is not None:
            saved |= {
                "weights": self._memory.weights,
                "rates": self._memory.rates,
                "terms": self._memory.terms,
            }
        return saved if self.history is None else saved | self.history.checkpoint()

    def resume(self, saved: Mapping[str, np.ndarray]) -> None:
        if "terms" in saved:
            self._memory = Memory(self._reference, saved["weights"], saved["rates"], saved["terms"])
        if self.history is not None:
            self.history.resume(saved)
        self.state, self._peak = saved["state"], saved["peak"]
        self._troughs.lost_at = np.array(saved.get("lost_at", self._troughs.lost_at))
        if "layers" in saved:
            self._regularise(Regularisation(*saved["layers"]))
        self._size = np.abs(self.state).max(axis=1)
        origin, elapsed, h = saved["clock"].tolist()
        self._restart(origin, elapsed)
        self._h = h

    def bookmark(self) -> Callable[[], None]:
        """A function that puts the run back to this moment. Steppers know a state by its identity."""
        saved, memory = dict(vars(self)), self._memory
        terms = None if memory is None else memory.terms.copy()
        restore_history = self.history and self.history.bookmark()

        def go_back() -> None:
            vars(self).update(saved)
            if restore_history:
                restore_history()
            self.dynamics.between(self._origin, max(min(self._next_switch, self._horizon), self._origin))
            if memory is not None and terms is not None:
                memory.terms = terms.copy()

        return go_back

    def jump(
        self,
        t: float,
        state: np.ndarray,
        dynamics: Dynamics | None = None,
        switches: Sequence[float] = (),
        peaks: Sequence[float] = (),
    ) -> None:
        """Go on from another state at the present time `t`, or with other dynamics and their stops."""
        if dynamics is not None:
            self.dynamics, self._chooser = dynamics, Chooser(dynamics, self._tolerance)
            self._set_stops(switches, peaks)
        self.state, self._size = state, np.abs(state).max(axis=1)
        self._peak = np.where(self._size > 0, np.maximum(self._peak, self._size), 0)
        if self._order == 1:
            self._reference = state
        self._restart(t)

    def _set_stops(self, switches: Sequence[float], peaks: Sequence[float]) -> None:
        self._switches = np.array([*sorted(switches), math.inf])
        self._stops = np.array(sorted([*peaks, *self._switches]))

    def _restart(self, origin: float, elapsed: float = 0.0) -> None:
        """Begin afresh where the rates jump. Time counts from there, so that the first steps can be tiny."""
        dynamics = self.dynamics
        self._origin, self._elapsed = origin, elapsed
        self._next_switch = float(self._switches[self._switches > origin][0])
        if self.history is not None:
            if not elapsed:
                self.history.begin(origin, self.state)
            self._next_switch = min(self._next_switch, self.history.next_jump(origin + elapsed))
        end = min(self._next_switch, self._horizon)
        dynamics.between(origin, max(end, origin))
        self._h, self._review_gap = math.inf, _FIRST_GAP
        self._review()
        speed = self._estimates.speed
        self._time_scale = min(_acting_time(speed, self._order), self._first_output) or 1.0
        self._last_empty = np.full(len(self._size), -np.inf)
        if self._order == 1:
            self._h = _FIRST_STEP * self._time_scale
            self._stepper: Stepper = self._chooser.first(self.time, self.state, speed, end - origin)
            return
        self._h = _FIRST_STEP_WITH_MEMORY * self._time_scale
        if self._memory is None:
            terms = exponential_sum(
                self._order,
                self._h,
                self._horizon or 1.0,
                min(_KERNEL_SHARE * self._tolerance, _KERNEL_ERROR),
            )
            self._memory = Memory(self.state, *terms)
        self._stepper = ESDIRK(dynamics, self._memory)

    def _review(self) -> None:
        with np.errstate(all="ignore"):
            self._estimates: SpectralEstimates = self.dynamics.spectral_estimates(self.time, self.state)
            self.dynamics.inspect(self.time, self.state)
        self._review_step, self._review_h = self.steps + self._review_gap, _REVIEW_FACTOR * self._h
        self._review_gap = min(self._review_gap + _GAP_INCREASE, _LONGEST_GAP)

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
                stop = min(min(target, self._next_switch) - self._origin, ahead[ahead > self._elapsed][0])
                if self.history is not None:
                    stop = min(stop, self.history.next_kink(self.time, self._origin + stop) - self._origin)
                self._step(float(stop))
                if watch is not None:
                    watch(self.time)
                if self.steps >= self._pace[0] + _PACE_STEPS:
                    self._check_pace(target, limit - self.steps, is_open_ended=budget == math.inf)
            self.dynamics.inspect(self.time, self.state)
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
        if h**self._order * (self._estimates.speed + self.dynamics.movement_bound(self.time)) < _UNEXPLAINED:
            name = self.dynamics.names[row]
            cause = f"A rate is too rough there to follow. Check the flows into and out of {name}."
            if self.dynamics.regularisation.widths.size:
                cause = (
                    "A rate jumps back and forth there, or oscillates very fast. "
                    f"Smooth it in the flows into and out of {name}, say with tanh(...)."
                )
            raise ComputationError(f"The simulation stalls {head}. {cause}")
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
        return 1 / max(self._estimates.speed, self._horizon**-self._order)

    def _regularise(self, regularisation: Regularisation) -> None:
        self.dynamics = self.dynamics.regularised(regularisation)
        self._chooser = Chooser(self.dynamics, self._tolerance)

    def _meet_switches(self, h: float) -> None:
        """If a switch is about to hold the trajectory, give it a layer, and go on with implicit steps."""
        widths, has_memory = self.dynamics.regularisation.widths, self._memory is not None
        if not widths.size or (widths.all() and isinstance(self._stepper, ESDIRK)):
            return
        reach = _LOOK_AHEAD * h**self._order
        scale = min(self._reaction_time, math.inf if has_memory else _LAYER_SPANS * (self.time + h))
        sizes = self.dynamics.sliding_sizes(self.time, self.state, reach, scale, has_memory)
        if sizes[widths == 0].any():
            self._regularise(self.dynamics.regularisation._replace(widths=self._widened(sizes)))
        elif isinstance(self._stepper, ESDIRK) or not (sizes.any() or self._is_sliding()):
            return
        self._stepper = ESDIRK(self.dynamics, self._memory)

    def _widened(self, sizes: np.ndarray) -> np.ndarray:
        """The widths of the layers, with a new one for each switch that has a size."""
        widths = self.dynamics.regularisation.widths
        return np.where(widths > 0, widths, sizes * np.clip(_LAYER_SHARE * self._tolerance, *_LAYER_RANGE))

    def _damp_chatter(self) -> None:
        """Once the swings about a switch are within the tolerance, go on with their average."""
        dynamics, (widths, lead_times, lead_limits) = self.dynamics, self.dynamics.regularisation
        if widths.all() or not self._chatter.note(dynamics.switch_levels(self.time, self.state)):
            return
        sizes = dynamics.switch_sizes(self.time, self.state)
        limits = min(self._tolerance, _LARGEST_LEAD) * sizes
        # Half a period of a parabolic swing, times its greatest slope, is four times its height.
        periods = self._chatter.half_periods(self.time, limits / 4) * (widths == 0)
        if not periods.any():
            return
        new = periods > 0
        self._regularise(
            Regularisation(self._widened(sizes * new), lead_times + periods, lead_limits + limits * new)
        )
        self._stepper = ESDIRK(self.dynamics, self._memory)
        warn(
            f"From t = {self.time:.6g} a rate switches on and off ever faster, every {periods.max():.2g}, "
            "and the simulation goes on with its average. The compartments that its flow joins lose "
            "a small, fading ripple, which can exceed the tolerance."
        )

    def _is_sliding(self) -> bool:
        if self.dynamics.regularisation.lead_times.any():
            return True
        if not self.dynamics.regularisation.widths.any():
            return False
        positions = self.dynamics.layer_positions(self.time, self.state)
        return bool(((positions >= 0) & (positions < 1)).any())

    def _norm(self, error: np.ndarray, size: np.ndarray) -> float:
        return float((error / np.maximum(size, self._floor)).max()) / self._allowed

    def _set_floor(self, h: float) -> None:
        """The least size against which each row's error is measured."""
        # An amplifying row is followed deep into a trough, unless it is heading for zero in finite time.
        follow = (self.dynamics.is_amplifying | self.dynamics.feeds_amplifying) & (
            h > _VANISHING_STEP * self._elapsed
        )
        self._floor = np.maximum(
            self._size,
            np.maximum(self._peak * np.where(follow, self.trough, _PASSIVE_DEPTH), self._underflow),
        )
        if self.history is not None:
            # Held at 0, it has no size. Its steps must be long enough to show whether it is really drained.
            for row in np.flatnonzero(self.history.is_overdrawn):
                if not self.state[row].any():
                    self._floor[row] = max(self._floor[row], _DRAINED_SIZE * self._peak[row])
        # A row that has just begun to fill has no size of its own yet.
        self._last_empty[self._peak == 0] = self._elapsed
        young = self._elapsed + h - self._last_empty < _YOUTH * self._time_scale
        if young.any() and (known := self._size[~young & (self._size > 0)]).size:
            self._floor[young] += _YOUNG_SIZE * known.min()

    @property
    def _hidden_rate(self) -> float:
        # With memory nothing decays exponentially, so there are no deep troughs.
        follows_troughs = not self.trough and self._order == 1
        return max(self._estimates.hidden_growth, self._estimates.hidden_decay if follows_troughs else 0.0)

    def _hidden_limit(self, stepper: Stepper) -> float:
        """A seed far below its row's largest value escapes the error test, so keep its change resolved."""
        allowed = stepper.local_tolerance(self._tolerance) / _ERROR_CONSTANTS[stepper.order]
        return allowed ** (1 / (stepper.order + 1)) * _acting_time(self._hidden_rate, self._order)

    def _ceiling(self, stepper: Stepper, span: float) -> float:
        """The longest step worth changing to this stepper for. At a front, errors add up over the whole
        span.
        """
        growth = self._hidden_rate
        if growth <= 0:
            return self._longest_gap
        allowed = self._tolerance / _ERROR_CONSTANTS[stepper.order] / min(max(growth * span, 1), _MOST_GROWTH)
        return min(allowed ** (1 / stepper.order) / growth, self._longest_gap)

    def _step(self, stop: float) -> None:
        """Take one accepted step towards `stop`, which counts from the last restart."""
        failures = 0
        while True:
            stepper, t, room = self._stepper, self.time, stop - self._elapsed
            h = min(self._h, self._hidden_limit(stepper), room)
            bound = max(self.dynamics.movement_bound(t), self.dynamics.movement_bound(t + h))
            stiffness = max(bound, self._estimates.flux_bound) + self._estimates.speed
            h = min(h, stepper.longest_step(stiffness, self._estimates.advection))
            h = h if self.history is None else self.history.longest_step(t, h)
            # Equal steps to the stop, so that none is a sliver.
            lands = room <= _STRETCH * h
            h = room if lands else room / math.ceil(room / h) if room < _EQUAL_STEPS * h else h
            self._allowed = stepper.local_tolerance(self._tolerance)
            self._set_floor(h)
            trial = self._attempt(t, h, stiffness)
            ratio, state = self._judge(trial, t + h, h)
            if trial is not None and state is not None:
                break
            failures += 1
            self._h = h * (
                max(_LEAST_FACTOR, _SAFETY * ratio ** (-1 / stepper.estimate_order))
                if ratio < math.inf
                else _FAILURE_FACTOR
            )
            if failures == 2:
                self._review()
            self._meet_switches(h)
            if self._h < _ROUND_OFF / 10 * self._elapsed or failures > _MOST_FAILURES:
                self._fail(trial)
        stepper.accept()
        self.methods.add(type(stepper).__name__.lower())
        self._elapsed = stop if lands else self._elapsed + h
        self._take(state, np.maximum(trial.high, -trial.low))
        if self.history is not None:
            kept = trial._replace(state=self.state)
            self.history.accept(self.time, kept, self._norm, self._hidden_limit(stepper))
            if (projected := self.history.projected(self.time, self.state, self.dynamics)) is not self.state:
                self.state, self._size = projected, np.abs(projected).max(axis=1)
        if self._peak.max() > _HUGE or (h < _ROUND_OFF * self._elapsed and not lands):
            self._fail(trial)
        factor = _SAFETY * max(ratio, _ROUND_OFF) ** (-1 / stepper.estimate_order)
        wanted = h * min(factor, 1.0 if failures else _MOST_FACTOR)
        if lands and not failures:
            wanted = max(wanted, min(self._h, h * factor))
        # Steps of one length share their factorisations and exponentials.
        self._h = (
            h if isinstance(stepper, ESDIRK | Exponential) and h < wanted < _WORTHWHILE_FACTOR * h else wanted
        )
        self._reconsider(wanted, stiffness, is_growing=factor > _GROWING_FACTOR)

    def _attempt(self, t: float, h: float, stiffness: float) -> Trial | None:
        step = partial(self._stepper.attempt, t, self.state, h, stiffness, self._norm)
        return step() if self.history is None else self.history.attempt(step, t, h, self._norm)

    def _take(self, state: np.ndarray, size: np.ndarray) -> None:
        self.state, self._size, self._peak = state, size, np.maximum(self._peak, size)
        if self._memory is None and self.dynamics.regularisation.widths.any():
            # A jump empties a compartment in finite time, where its layer would leave a seed.
            self.state = self.dynamics.emptied(self.time, state, _DRAINING / self._reaction_time)
        self.steps += 1
        if not (self.trough or self.dynamics.is_signed):
            sunk = self.dynamics.is_amplifying & (self._size > 0) & (self._size < self._underflow)
            self._troughs.check(
                self.dynamics, self.time, self.state, self._peak, sunk | self._estimates.sinking
            )

    def _judge(self, trial: Trial | None, t: float, h: float) -> tuple[float, np.ndarray | None]:
        """The error over what is allowed, and the new state if the step is good."""
        if trial is None:
            return math.inf, None
        size = np.maximum(trial.high, -trial.low)
        ratio = self._norm(trial.error, size)
        self._limiting_row = int((trial.error / np.maximum(size, self._floor)).argmax())
        # Memory forgets an early error by this factor before anything else has happened.
        ratio *= min(1.0, (self._elapsed + h) / self._time_scale) ** (1 - self._order)
        if self.history is not None and ratio <= 1:
            slope = partial(self.dynamics.rates, self.time, self.state)
            ratio = max(
                ratio,
                self.history.interpolation_error(t, trial, self._norm, slope) ** self._stepper.estimate_order,
            )
        if not ratio <= 1:
            return ratio if ratio > 1 else math.inf, None
        if self.history is not None and not self.dynamics.is_signed:
            trial = self.history.forgiven(trial, self._peak, self._tolerance)
        if self.dynamics.is_signed or (trial.low >= -_ROUND_OFF * size).all():
            return ratio, trial.state
        state = self.dynamics.without_negatives(t, trial.state)
        return (math.inf if state is None else ratio), state

    def _reconsider(self, wanted: float, stiffness: float, is_growing: bool) -> None:
        span = min(self._next_switch, self._horizon) - self.time
        if (
            self.steps >= self._review_step
            or min(self._h, self._stepper.longest_step(stiffness, self._estimates.advection)) > self._review_h
        ):
            self._review()
            self._meet_switches(self._h)
        if (
            isinstance(self._stepper, Exponential)
            and self.dynamics.diagonal_form(self.time, self.state) is None
        ):
            self._stepper = self._chooser.first(self.time, self.state, self._estimates.speed, span)
        if self._memory is None:
            self._damp_chatter()
        is_echoing = self.history is not None and stiffness * self.history.lags[-1] > _STIFF_DELAY
        if self._memory is None and not (
            isinstance(self._stepper, ESDIRK) and (is_echoing or self._is_sliding())
        ):
            most = min(self._hidden_limit(self._stepper), self._longest_gap)
            most = most if self.history is None else self.history.longest_step(self.time, most)
            estimate = StepEstimate(
                min(wanted, most),
                stiffness,
                self._estimates.speed,
                span,
                is_growing and wanted < most,
                lambda other: self._ceiling(other, span),
                self._estimates.advection,
            )
            self._stepper = self._chooser.next(self._stepper, estimate)

    def _fail(self, trial: Trial | None) -> NoReturn:
        names, start = self.dynamics.names, np.abs(self._reference).max()
        rates = self.dynamics.rates(self.time * (1 + 1e-9), self.state)
        row = int(self._size.argmax())
        if self._size[row] > _BLOWN_UP * start:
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
