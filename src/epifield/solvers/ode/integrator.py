"""Adaptive integration in time: the loop that joins a stepper, a controller, an error norm and a history.

It follows the scheme of Hairer, Nørsett and Wanner (Solving Ordinary Differential Equations I, II.4).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial

import numpy as np

from ..dynamics import UNDERFLOW_MARGIN, Dynamics, Options, Regularisation, Stepper, Trial
from .choice import Chooser, StepEstimate, acting_time, seed_limit
from .controller import Controller, towards_stop
from .exponential import Exponential
from .failures import MOST_STEPS, breakdown, report_stall
from .history import History
from .implicit import ESDIRK
from .memory import Memory, exponential_sum
from .norm import ErrorNorm
from .sliding import SlidingMonitor, is_sliding
from .troughs import TroughWatch

#: The times at which the rates jump, and those at which they peak. No step crosses either.
Stops = tuple[Sequence[float], Sequence[float]]
#: Is told the time after each step.
Watch = Callable[[float], None]

# The first step, as a share of the time scale. With memory the solution starts as a power of t.
_FIRST_STEP, _FIRST_STEP_WITH_MEMORY = 0.02, 1e-6
# The error of the memory kernel: a share of the tolerance, capped since more terms cost little.
_KERNEL_SHARE, _KERNEL_ERROR = 0.03, 1e-6
# An estimate of the spectrum costs about a step. The gap between two starts short and widens, unless the
# step grows fourfold.
_FIRST_GAP, _GAP_INCREASE, _LONGEST_GAP, _REVIEW_FACTOR = 8, 4, 60, 4
# A decay this many times as fast as any reaction is the work of a layer.
_DRAINING = 1e3
# A delay this many times the fastest time scale brings each sharp change back, so implicit steps are kept.
_STIFF_DELAY = 1e3
# The square of a larger value would overflow.
_HUGE = 1e150
_ROUND_OFF = 1e-14
# The rejections of one step that shorten it by a hundred orders of magnitude.
_MOST_REJECTIONS = 200
# The mean step is judged over this many: more than a fall to the bottom of a trough takes.
_JUDGED_STEPS = 5000
# What a step or a restart replaces, and never changes in place.
_REPLACED = (
    "dynamics", "state", "steps", "_origin", "_elapsed", "_next_switch", "_time_scale",
    "_stepper", "_chooser", "_estimates", "_review_gap", "_review_step", "_review_h",
)  # fmt: skip


class Integrator:
    """Carries a state from t = 0 towards the horizon of its `options`.

    Where a switch on the state holds the trajectory, `dynamics` is replaced by one that is regularised there.
    Delays in the rates look at `history`, which the run fills.
    """

    #: The share of its peak down to which an amplifying row is followed closely. At 0 it is followed as far
    #: as floats allow, and a loss that could matter is a warning.
    trough = 0.0
    # Time counts from the last restart, at `_origin`, so that the first steps after a jump can be tiny.
    _origin: float
    _elapsed: float
    _next_switch: float
    _stepper: Stepper
    _controller: Controller
    # The spectrum is estimated anew at this step, or once steps are this long. Then the gap widens.
    _review_step: int
    _review_h: float
    _review_gap: int

    def __init__(
        self,
        dynamics: Dynamics,
        state: np.ndarray,
        options: Options,
        stops: Stops = ((), ()),
        history: History | None = None,
    ) -> None:
        self.options, self.history = options, history
        self.state = self._start = state
        self.steps = 0
        self._norm = ErrorNorm(state)
        self._memory: Memory | None = None
        self._troughs = TroughWatch(len(state), options)
        self._sliding = SlidingMonitor(len(dynamics.regularisation.widths), options)
        self._limiting_row, self._has_stalled = 0, False
        self.use(dynamics, stops)
        self._restart(0.0)

    @property
    def time(self) -> float:
        return self._origin + self._elapsed

    @property
    def peak(self) -> np.ndarray:
        """Each row's largest value so far."""
        return self._norm.peak

    def advance(self, target: float, watch: Watch | None = None, budget: float = math.inf) -> bool:
        """Step to `target`, and say whether it was reached before the step count passed `budget`."""
        return self.advance_without_events(target, watch, budget)

    def advance_without_events(
        self, target: float, watch: Watch | None = None, budget: float = math.inf
    ) -> bool:
        """A subclass adds events to `advance`, and goes from one to the next by this."""
        limit, self._longest_gap = self.steps + MOST_STEPS, target - self.time
        judged_steps, judged_time = self.steps, self.time
        with np.errstate(all="ignore"):
            while self._elapsed < target - self._origin and self.steps < budget:
                if self._elapsed >= self._next_switch - self._origin:
                    self._restart(self._next_switch)
                    continue
                self._step(self._next_stop(target))
                if watch is not None:
                    watch(self.time)
                if self.steps >= judged_steps + _JUDGED_STEPS:
                    if budget == math.inf or self.steps >= limit:
                        h = (self.time - judged_time) / (self.steps - judged_steps)
                        self._check_progress(h, target, limit - self.steps)
                    judged_steps, judged_time = self.steps, self.time
            self.dynamics.inspect(self.time, self.state)
        self.state = self.dynamics.with_totals_of(self._start, self.state)
        return self._elapsed >= target - self._origin

    def _next_stop(self, target: float) -> float:
        """It counts from the last restart."""
        ahead = self._stops - self._origin
        stop = min(min(target, self._next_switch) - self._origin, ahead[ahead > self._elapsed][0])
        if self.history is not None:
            stop = min(stop, self.history.next_kink(self.time, self._origin + stop) - self._origin)
        return float(stop)

    def _step(self, stop: float) -> None:
        """Take one accepted step towards `stop`."""
        controller, room = self._controller, stop - self._elapsed
        while True:
            stepper = self._stepper
            h, stiffness = self._step_size(room)
            trial = self._attempt(h, stiffness)
            error, state = self._judge(trial, h)
            if trial is not None and state is not None:
                break
            controller.reject(h, error, stepper)
            if controller.rejections == 2:
                self._estimate_spectrum()
            self._look_for_sliding(h)
            if controller.h < _ROUND_OFF / 10 * self._elapsed or controller.rejections > _MOST_REJECTIONS:
                raise breakdown(self.dynamics, self.time, self.state, self._start, self._norm, trial)

        stepper.accept()
        self._elapsed = stop if h == room else self._elapsed + h
        self._accept(trial, state)
        if self.peak.max() > _HUGE or h < min(_ROUND_OFF * self._elapsed, room):
            raise breakdown(self.dynamics, self.time, self.state, self._start, self._norm, trial)
        controller.accept(h, error, stepper, has_landed=h == room)
        self._choose_stepper(stiffness)

    def _step_size(self, room: float) -> tuple[float, float]:
        """The controller's step within all other limits, and a bound on the spectral radius over it."""
        t, estimates = self.time, self._estimates
        h = min(self._controller.h, self._seed_limit, room)
        movement = max(self.dynamics.movement_bound(t), self.dynamics.movement_bound(t + h))
        stiffness = max(movement, estimates.flux_bound) + estimates.speed
        h = min(h, self._stepper.longest_step(stiffness, estimates.advection))
        if self.history is not None:
            h = self.history.longest_step(t, h)
        return towards_stop(h, room), stiffness

    def _attempt(self, h: float, stiffness: float) -> Trial | None:
        allowed = self._stepper.local_tolerance(self.options.tolerance)
        drained = [] if self.history is None else self.history.drained(self.state)
        self._norm.prepare(self.dynamics, self._elapsed, h, allowed, self.trough, drained)
        step = partial(self._stepper.attempt, self.time, self.state, h, stiffness, self._norm)
        return step() if self.history is None else self.history.attempt(step, self.time, h, self._norm)

    def _judge(self, trial: Trial | None, h: float) -> tuple[float, np.ndarray | None]:
        """The error over what is allowed, and the new state if the step is good."""
        if trial is None:
            return math.inf, None
        dynamics, history, end, size = self.dynamics, self.history, self.time + h, trial.size
        error = self._norm(trial.error, size)
        self._limiting_row = int(self._norm.by_row(trial.error, size).argmax())
        # Memory forgets an early error by this factor before anything else has happened.
        error *= min(1.0, (self._elapsed + h) / self._time_scale) ** (1 - self.options.order)
        if history is not None and error <= 1:
            slope = partial(dynamics.rates, self.time, self.state)
            excess = history.interpolation_error(end, trial, self._norm, slope)
            error = max(error, excess**self._stepper.estimate_order)
        if not error <= 1:
            return math.inf if math.isnan(error) else error, None
        if dynamics.is_signed:
            return error, trial.state
        if history is not None:
            trial = history.forgiven(trial, self.peak, self.options.tolerance)
        if (trial.low >= -_ROUND_OFF * size).all():
            return error, trial.state
        state = dynamics.without_negatives(end, trial.state)
        return math.inf if state is None else error, state

    def _accept(self, trial: Trial, state: np.ndarray) -> None:
        dynamics, norm, t = self.dynamics, self._norm, self.time
        norm.size = trial.size
        norm.peak = np.maximum(norm.peak, norm.size)
        if not self.options.has_memory and dynamics.regularisation.widths.any():
            # A jump empties a compartment in finite time, where its layer would leave a seed.
            state = dynamics.emptied(t, state, _DRAINING / self._reaction_time)
        self.state = state
        self.steps += 1
        if not (self.trough or dynamics.is_signed):
            has_sunk = (norm.size > 0) & (norm.size < UNDERFLOW_MARGIN * dynamics.smallest)
            sinking = (dynamics.is_amplifying & has_sunk) | self._estimates.sinking
            self._troughs.check(dynamics, t, state, norm.peak, sinking)
        if self.history is not None:
            self.history.accept(t, trial._replace(state=state), norm, self._seed_limit)
            self.state = self.history.projected(t, state, dynamics)
            if self.state is not state:
                norm.size = np.abs(self.state).max(axis=1)

    def _choose_stepper(self, stiffness: float) -> None:
        controller, t = self._controller, self.time
        span = min(self._next_switch, self.options.horizon) - t
        h = min(controller.h, self._stepper.longest_step(stiffness, self._estimates.advection))
        if self.steps >= self._review_step or h > self._review_h:
            self._estimate_spectrum()
            self._look_for_sliding(controller.h)
        if self.options.has_memory:
            return
        if isinstance(self._stepper, Exponential) and self.dynamics.diagonal_form(t, self.state) is None:
            self._stepper = self._chooser.first(t, self.state, self._estimates.speed, span)
        self._slide(self._sliding.damp_chatter(self.dynamics, t, self.state))
        if isinstance(self._stepper, ESDIRK):
            has_stiff_delay = self.history is not None and stiffness * self.history.lags[-1] > _STIFF_DELAY
            if has_stiff_delay or is_sliding(self.dynamics, t, self.state):
                return
        most = min(self._seed_limit, self._longest_gap)
        if self.history is not None:
            most = self.history.longest_step(t, most)
        estimate = StepEstimate(
            h=min(controller.wanted, most),
            stiffness=stiffness,
            speed=self._estimates.speed,
            advection=self._estimates.advection,
            seed_rate=self._seed_rate,
            span=span,
            gap=self._longest_gap,
            is_growing=controller.is_growing and controller.wanted < most,
        )
        self._stepper = self._chooser.next(self._stepper, estimate)

    def _estimate_spectrum(self) -> None:
        with np.errstate(all="ignore"):
            self._estimates = self.dynamics.spectral_estimates(self.time, self.state)
            self.dynamics.inspect(self.time, self.state)
        self._review_step = self.steps + self._review_gap
        self._review_h = _REVIEW_FACTOR * self._controller.h
        self._review_gap = min(self._review_gap + _GAP_INCREASE, _LONGEST_GAP)

    @property
    def _seed_rate(self) -> float:
        """The fastest change of a seed that is too faint for the error test to see."""
        # With memory nothing decays exponentially, so there are no deep troughs.
        if self.trough or self.options.has_memory:
            return self._estimates.hidden_growth
        return max(self._estimates.hidden_growth, self._estimates.hidden_decay)

    @property
    def _seed_limit(self) -> float:
        return seed_limit(self._stepper, self._seed_rate, self.options)

    @property
    def _reaction_time(self) -> float:
        return 1 / max(self._estimates.speed, self.options.horizon**-self.options.order)

    def _look_for_sliding(self, h: float) -> None:
        is_implicit = isinstance(self._stepper, ESDIRK)
        self._slide(
            self._sliding.look_ahead(
                self.dynamics, self.time, self.state, h, self._reaction_time, is_implicit
            )
        )

    def _slide(self, dynamics: Dynamics | None) -> None:
        if dynamics is not None:
            if dynamics is not self.dynamics:
                self.use(dynamics)
            self._stepper = ESDIRK(dynamics, self._memory)

    def _check_progress(self, h: float, target: float, steps_left: int) -> None:
        """Stop a run that has stalled, and warn of one that will run out of steps unless they lengthen."""
        dynamics, t, row = self.dynamics, self.time, self._limiting_row
        if h * steps_left >= target - t:
            return
        place = dynamics.describe(row, int(np.abs(dynamics.rates(t, self.state)[row]).argmax()))
        head = f"at t = {t:.6g}: {place} holds the steps to {h:.2g}, too short to reach t = {target:g}"
        relative_step = h**self.options.order * (self._estimates.speed + dynamics.movement_bound(t))
        report_stall(dynamics, row, head, relative_step, steps_left <= 0, may_warn=not self._has_stalled)
        self._has_stalled = True

    def use(self, dynamics: Dynamics, stops: Stops | None = None) -> None:
        """Take other dynamics, and their stops if those differ. A `jump` must follow."""
        self.dynamics, self._chooser = dynamics, Chooser(dynamics, self.options.tolerance)
        if stops is not None:
            switches, peaks = stops
            self._switches = np.array([*sorted(switches), math.inf])
            self._stops = np.array(sorted([*peaks, *self._switches]))

    def jump(self, t: float, state: np.ndarray) -> None:
        """Go on from another state at the present time `t`."""
        norm = self._norm
        self.state, norm.size = state, np.abs(state).max(axis=1)
        norm.peak = np.where(norm.size > 0, np.maximum(norm.peak, norm.size), 0)
        if not self.options.has_memory:
            self._start = state
        self._restart(t)

    def rescale(self, first: int, divisor: float) -> None:
        """Divide the rows from `first` on, and their past. Their equations must be linear."""
        state, peak = self.state.copy(), self.peak.copy()
        state[first:] /= divisor
        peak[first:] = np.abs(state[first:]).max(axis=1)
        if self.history is not None:
            self.history.rescale(first, divisor)
        self._go_on(state, peak, self._origin, self._elapsed, self._controller.h)

    def _go_on(self, state: np.ndarray, peak: np.ndarray, origin: float, elapsed: float, h: float) -> None:
        self.state, self._norm.size, self._norm.peak = state, np.abs(state).max(axis=1), peak
        self._restart(origin, elapsed)
        self._controller.h = h

    def _restart(self, origin: float, elapsed: float = 0.0) -> None:
        """Begin afresh where the rates jump."""
        options = self.options
        self._origin, self._elapsed = origin, elapsed
        self._next_switch = float(self._switches[self._switches > origin][0])
        if self.history is not None:
            if not elapsed:
                self.history.begin(origin, self.state)
            self._next_switch = min(self._next_switch, self.history.next_jump(origin + elapsed))
        self._set_span()
        self._controller, self._review_gap = Controller(math.inf), _FIRST_GAP
        self._estimate_spectrum()
        speed = self._estimates.speed
        self._time_scale = (
            min(acting_time(speed, options.order), options.first_output, options.horizon) or 1.0
        )
        self._norm.restart(self._time_scale)
        if not options.has_memory:
            self._controller.h = _FIRST_STEP * self._time_scale
            span = min(self._next_switch, options.horizon) - origin
            self._stepper = self._chooser.first(self.time, self.state, speed, span)
            return
        self._controller.h = h = _FIRST_STEP_WITH_MEMORY * self._time_scale
        if self._memory is None:
            error = min(_KERNEL_SHARE * options.tolerance, _KERNEL_ERROR)
            self._memory = Memory(
                self.state, *exponential_sum(options.order, h, options.horizon or 1.0, error)
            )
        self._stepper = ESDIRK(self.dynamics, self._memory)

    def _set_span(self) -> None:
        self.dynamics.between(self._origin, max(min(self._next_switch, self.options.horizon), self._origin))

    def bookmark(self) -> Callable[[], None]:
        """A function that puts the run back to this moment. Steppers know a state by its identity."""
        saved = {name: getattr(self, name) for name in _REPLACED}
        norm, controller = copy(self._norm), copy(self._controller)
        parts = [part.bookmark() for part in (self.history, self._memory) if part is not None]

        def go_back() -> None:
            vars(self).update(saved)
            self._norm, self._controller = copy(norm), copy(controller)
            for restore in parts:
                restore()
            self._set_span()

        return go_back

    def checkpoint(self) -> dict[str, np.ndarray]:
        """All that `resume` needs."""
        saved = {
            "state": self.state,
            "peak": self.peak,
            "clock": np.array([self._origin, self._elapsed, self._controller.h]),
            "lost_at": self._troughs.lost_at.copy(),
        }
        if self.dynamics.regularisation.widths.any():
            saved["layers"] = np.array(self.dynamics.regularisation)
        for part in (self.history, self._memory):
            if part is not None:
                saved |= part.checkpoint()
        return saved

    def resume(self, saved: Mapping[str, np.ndarray]) -> None:
        if "terms" in saved:
            self._memory = Memory(self._start, saved["weights"], saved["rates"], saved["terms"])
        if self.history is not None:
            self.history.resume(saved)
        if "lost_at" in saved:
            self._troughs.lost_at = saved["lost_at"].copy()
        if "layers" in saved:
            self.use(self.dynamics.regularised(Regularisation(*saved["layers"])))
        self._go_on(saved["state"], saved["peak"], *saved["clock"].tolist())
