"""The steady state that the initial state leads to, or circles.

Newton's method proposes a state. It counts only once an accurate trajectory has come so near that Newton's
method contracts to it, and it attracts that trajectory.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError, InputError, quietly
from ...model.formulas.expression import walk
from ...model.variants import with_reseeding
from ...solvers.pseudo_transient import newton_step, pseudo_transient
from ...system import scales
from ...system.dynamics import SystemDynamics
from ...system.system import System
from ...system.transit import Transit, newton_change, with_transit_of, without_remainders
from ...system.values.program import is_fixed
from ..counters import counters, without_counters
from ..setup import discretise
from ..simulation.integration import followed, integrator
from .families import depends_on_path
from .stability import Stability, stability

# The error allowed in a trajectory that only has to find its basin, and in one whose end depends on its path.
_TOLERANCE, _PATH_TOLERANCE = 1e-4, 1e-7
# A trajectory is near a state within this share of each density, down to `_FAINT` of the compartment's
# largest.
_NEAR, _FAINT = 0.1, 1e-4
# In a family, Newton's method misses the member by the square of the distance that it starts from.
_PATH_NEAR = 1e-3
# One Newton step from there must come this many times nearer: the rates are then all but linear.
_CONTRACTION = 4
# Whatever can amplify itself is held at this share of its seed, since in the equations it never dies out.
_DEEPEST_TROUGH = 1e-40
# E-folds spent at a saddle. In the first, a departure of 1e-10 shows and round-off does not. In the second,
# the deepest trough is left.
_SADDLE_WAIT, _TROUGH_WAIT = 20, 110
# Steps after which a trajectory that spirals inwards is taken to arrive, and after which any is given up.
_SPIRAL_STEPS, _MOST_STEPS = 1000, 20_000
# Steps that are spent, at most, on waiting for an oscillation to grow. Beside a Hopf point it takes ages.
_FOCUS_STEPS = 5000
# On large grids those shrink, so that steps times values stay within this.
_MOST_WORK = 1e9
# Above this many cells a smooth model is followed on a coarser grid, and above the second number any model.
_FOLLOWED_CELLS, _MOST_FOLLOWED_CELLS = 20_000, 300_000
# With delays no step is much longer than the flows' time scale, so a trajectory never lasts this many of
# them.
_DELAYED_HORIZON = 1e6
# With memory, the trajectory is followed until t^α is this many times the slowest flow's time, or t would
# overflow. It is looked at so often, and has this tolerance.
_MEMORY_SPAN, _LONGEST_TIME, _MEMORY_LOOKS, _MEMORY_TOLERANCE = 1e7, 1e80, 16, 1e-3
# Smooth means that the coarser grid gives each coefficient within this share of its range.
_SMOOTH = 0.05
# A steady state that varies by more than this share is a pattern.
_PATTERNED = 1e-4


class SteadyState(NamedTuple):
    """`reached` is where the trajectory was left, and `circles` says that it still went round `state`."""

    system: System
    state: np.ndarray
    stability: Stability
    reached: np.ndarray
    depends_on_path: bool = False
    circles: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: When the trajectory was left.
    time: float = 0.0
    #: The compartments that `system` lacks, since they would grow without end.
    counters: tuple[str, ...] = ()

    def warned(self, warning: str) -> "SteadyState":
        return self._replace(warnings=(*self.warnings, warning))


def steady_state(
    system: System, near: SteadyState | None = None, start: np.ndarray | None = None
) -> SteadyState:
    """For a system whose rates do not change in time. `near` is the steady state of a similar one."""
    start = system.initial if start is None else start
    if not (names := counters(system)):
        return _steady_state(system, near, start)
    solution = _without(names, system, near, start)
    state = np.zeros(system.shape)
    state[system.rows(solution.system.names)] = solution.reached if solution.circles else solution.state
    rates = system.rates(0.0, state)
    growing = tuple(name for name in names if rates[system.names.index(name)].sum() > 0)
    return solution if growing == names else _without(growing, system, near, start)


def _without(
    names: tuple[str, ...], system: System, near: SteadyState | None, start: np.ndarray
) -> SteadyState:
    rest = system.variant(without_counters(system.model, names))
    return _steady_state(rest, near, start[system.rows(rest.names)])._replace(counters=names)


def _steady_state(system: System, near: SteadyState | None, start: np.ndarray) -> SteadyState:
    near = near or _on_coarser_grid(system, start)
    if near is not None and (solution := _continued_from(system, near, start)) is not None:
        return solution
    return _followed(system, start)


def _followed(system: System, start: np.ndarray) -> SteadyState:
    solution = _without_memory(system, start)
    is_patterned = np.ptp(solution.state, axis=1).max() > _PATTERNED * solution.state.max()
    if is_patterned and not np.ptp(start, axis=1).any() and scales.stays_uniform(system):
        solution = solution.warned(
            "The start is even and would stay so, but for round-off, which has grown into this pattern. "
            "Another is as likely. Make [initial] slightly uneven to choose one."
        )
    if system.time_order == 1 or solution.depends_on_path:
        return solution
    return _with_memory(solution, system, start)


def _with_memory(proposed: SteadyState, system: System, start: np.ndarray) -> SteadyState:
    """Memory keeps the steady states, but moves the borders between their basins."""
    order, speed = system.time_order, scales.fastest_rate(system, start)
    slowest = scales.slowest_rate(system, speed)
    # The trajectory closes in as t^-α, so these times are evenly spaced in that.
    spans = np.geomspace(1 / speed, _MEMORY_SPAN / slowest, _MEMORY_LOOKS)
    times = np.exp(np.minimum(np.log(spans) / order, np.log(_LONGEST_TIME)))
    run = integrator(system, start, np.unique(times), _MEMORY_TOLERANCE, order)
    for t in times:
        with quietly():
            is_cut = not run.advance(t, budget=_SPIRAL_STEPS)
        peak, state = run.peak, run.state
        is_stable = order < proposed.stability.critical_order
        if is_stable and _distance(state, proposed.state, peak) <= _NEAR:
            return proposed
        if is_cut:
            break
    with suppress(ComputationError):
        steady = _converged(followed(run), state, _MEMORY_SPAN / slowest, peak)
        if _distance(steady, proposed.state, peak) <= _NEAR:
            return proposed
        found = stability(followed(run), steady)
        if order < found.critical_order and _distance(state, steady, peak) <= _NEAR:
            return SteadyState(followed(run), steady, found, state, time=run.time)
    if proposed.circles and not is_stable:
        return proposed
    return proposed.warned(
        "This state is reached at time order 1. With memory the course had not come to it by "
        f"t = {run.time:.3g}, so it may end elsewhere. Check with simulate."
    )


def _without_memory(system: System, start: np.ndarray) -> SteadyState:
    trajectory = _Trajectory(system, start, _TOLERANCE, _NEAR)
    if not (solution := trajectory.limit()).depends_on_path:
        return solution
    has_troughs = trajectory.rebounds(_FAINT**2)
    closer = _Trajectory(system, start, _PATH_TOLERANCE, _PATH_NEAR, has_troughs)
    solution = closer.limit()._replace(depends_on_path=True)
    if not closer.rebounds(_DEEPEST_TROUGH / _FAINT):
        return solution
    return solution.warned(
        f"Outbreaks return from troughs below {_DEEPEST_TROUGH:g} of the seed, which were cut off there. "
        "The state at the end depends on their timing, so it is rough."
    )


class _Trajectory:
    """A simulation, in windows of time that double."""

    def __init__(
        self, system: System, start: np.ndarray, tolerance: float, near: float, has_troughs: bool = True
    ) -> None:
        self._written = self._system = system
        self._start, self._near = start, near
        self._speed = scales.fastest_rate(system, start)
        dynamics = SystemDynamics(system)
        self._newton_step = newton_step(dynamics, self._speed)
        self._horizon = 1e6 * self._newton_step
        self._longest = max(system.lags.values()) if system.has_delays else 0.0
        if self._longest:
            self._horizon = min(self._horizon, _DELAYED_HORIZON * max(self._longest, 1 / self._speed))
        # A rate that jumps can empty a compartment for good.
        if has_troughs and not dynamics.regularisation.widths.size:
            names = [name for name, seeded in zip(system.names, system.is_amplifying, strict=True) if seeded]
            system = system.variant(with_reseeding(system.model, names, _DEEPEST_TROUGH * self._speed))
        self._run = integrator(system, start, [self._horizon], tolerance)
        self._run.trough = _DEEPEST_TROUGH**2 if has_troughs else _FAINT**2
        self._budget = min(_MOST_STEPS, max(_SPIRAL_STEPS, _MOST_WORK / start.size))
        self._totals = [start.sum(axis=1)]
        self._windows = [0]

    def limit(self) -> SteadyState:
        saddle: SteadyState | None = None
        target, budget = max(2 / self._speed, self._longest), self._budget
        while True:
            before = self._run.state
            is_cut = not self._advance(target, budget)
            is_last = budget == self._budget if is_cut else target >= self._horizon
            if saddle and self._is_within(saddle.state, self._near * _FAINT):
                return saddle
            if saddle and is_cut and not is_last:
                if self._is_within(saddle.state, self._near):
                    return self._warned_beside_hopf(saddle._replace(reached=self._run.state))
                target = self._run.time
            passed, saddle, target, budget = saddle, None, 2 * target, self._budget
            if (solution := self._arrived(before) or self._circled(is_last)) is None:
                if is_last:
                    return self._unconfirmed()
                continue
            growing = solution.stability.growing
            if solution.circles or _stays_uniform(solution, self._start):
                return solution
            if is_last or not len(growing):
                return self._warned_beside_hopf(solution)
            if growing.imag.all():
                if passed and _distance(passed.state, solution.state, self._run.peak) <= _FAINT:
                    # It has had time to leave, so it is on a small cycle.
                    return solution._replace(circles=True)
                budget = min(budget, self._run.steps + _FOCUS_STEPS)
            # A saddle is only passed on the way, unless the trajectory runs exactly into it.
            reached = self._run.state[self._system.is_amplifying]
            is_faint = (reached > 0) & (reached < _FAINT * self._run.peak[self._system.is_amplifying, None])
            wait = (_TROUGH_WAIT if is_faint.any() else _SADDLE_WAIT) / growing.real.min()
            saddle, target = solution, min(self._run.time + wait, self._horizon)

    def _warned_beside_hopf(self, solution: SteadyState) -> SteadyState:
        """Where a swing hardly fades or grows, terms of the order of its square decide where it ends."""
        roots, found = solution.stability.eigenvalues, solution.stability
        if not len(roots) or not roots[0].imag or solution.warnings or solution.notes:
            return solution
        swing = _distance(self._run.state, solution.state, self._run.peak)
        if not len(found.growing) and swing**2 <= max(abs(roots[0].real / roots[0].imag), _TOLERANCE**2):
            return solution
        return solution.warned(
            "An oscillation round this state fades or grows very slowly, as beside a Hopf point. The course "
            f"was left at t = {self._run.time:.3g}, and may end on a cycle or elsewhere. Check with simulate."
        )

    def rebounds(self, depth: float) -> bool:
        """Whether anything has fallen to this share of its start, and come back."""
        totals = np.array(self._totals)[:, self._system.is_amplifying]
        has_sunk = np.minimum.accumulate(totals) < depth * totals[0]
        return bool((has_sunk & (totals > _FAINT * totals[0])).any())

    def _solution(self, state: np.ndarray, is_regular: bool = True) -> SteadyState:
        """Where Newton's method converges fast in spite of a zero eigenvalue, that points along a family."""
        found = stability(self._system, state)
        in_family = depends_on_path(self._system, state) or (is_regular and found.has_zero)
        return SteadyState(self._system, state, found, self._run.state, in_family, time=self._run.time)

    def _is_within(self, state: np.ndarray, share: float) -> bool:
        """Whether the trajectory is now that near to a state."""
        return _distance(self._run.state, state, self._run.peak) <= share

    def _advance(self, target: float, budget: float) -> bool:
        run, began = self._run, self._run.time
        self._mean, last = run.state.copy(), began

        def watch(t: float) -> None:
            nonlocal last
            self._totals.append(run.state.sum(axis=1))
            if run.steps > _SPIRAL_STEPS / 2:
                self._mean += (t - last) / max(t - began, 1e-300) * (run.state - self._mean)
            last = t

        with quietly():
            reached = run.advance(target, watch, budget)
        self._windows.append(len(self._totals))
        if run.dynamics.regularisation.widths.any():
            # Only within its thin layer does a switch have a derivative.
            self._system = SystemDynamics(self._written, run.dynamics.regularisation).system
        return reached

    def _newton(self, state: np.ndarray) -> np.ndarray:
        system, peak = self._system, self._run.peak
        if not self._longest:
            return _converged(system, state, 300 * self._run.time, peak)
        steady = _converged(system, without_remainders(system, state, peak), 300 * self._run.time, peak)
        steady = without_remainders(system, steady, peak)
        steady = with_transit_of(system, steady, self._past, self._newton_step)
        return without_remainders(system, steady, peak)

    def _past(self, t: float) -> np.ndarray:
        """The state at a time before now, as far as the delays see it."""
        state, history = self._run.state.copy(), self._run.history
        assert history is not None
        state[history.rows] = history(self._run.time + t)
        return state

    def _newton_iterate(self, state: np.ndarray) -> np.ndarray:
        """Where one step of Newton's method leads."""
        missing = Transit(self._system, state).beyond(self._past)
        return state + newton_change(self._system, state, missing, self._newton_step)[0]

    def _has_calm_past(self) -> bool:
        """A trajectory can rest for a while, with a wave still on its way through a delay."""
        if (history := self._run.history) is None:
            return True
        ages = np.array(history.times) - self._run.time
        pasts = map(self._past, ages[ages >= -self._longest])
        return all(_distance(past, self._run.state, self._run.peak) <= 3 * _NEAR for past in pasts)

    def _arrived(self, before: np.ndarray) -> SteadyState | None:
        state, peak = self._run.state, self._run.peak
        is_moving = (np.abs(state - before).max(axis=1) > 3 * _NEAR * peak).any()
        # Windows double, so what is only reseeded may double too.
        if is_moving or (state.sum(axis=1) > 3 * before.sum(axis=1)).any() or not self._has_calm_past():
            return None
        with suppress(ComputationError), np.errstate(all="ignore"):
            iterate = self._newton_iterate(state)
            if not self._is_within(iterate, self._near):
                return None
            steady = self._newton(state)
            distance = _distance(state, steady, peak)
            contracts = _distance(iterate, steady, peak) <= distance / _CONTRACTION
            # Nearer than its own error, the trajectory can tell nothing more.
            if distance <= self._near * (1 if contracts else _TOLERANCE / _NEAR):
                return self._solution(steady, contracts)
        return None

    def _last_windows(self) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of the totals in the last two windows."""
        first, middle = self._windows[max(-3, -len(self._windows)) :][:2]
        logarithms = np.log(np.maximum(self._totals[first:], 1e-300))
        return logarithms[: middle - first], logarithms[middle - first :]

    def _circled(self, is_last: bool) -> SteadyState | None:
        """The state that the trajectory has gone round several times, without widening its swing."""
        earlier, later = self._last_windows()
        if (self._run.steps < _SPIRAL_STEPS and not is_last) or not len(earlier) or not len(later):
            return None
        both = np.vstack([earlier, later])
        turns = np.abs(np.diff(both > (both.max(axis=0) + np.median(both, axis=0)) / 2, axis=0)).sum(axis=0)
        slack = 0.2 * _NEAR * np.ptp(both, axis=0) + 10 * _TOLERANCE
        is_fading = both.max(axis=0) < np.log(1e-300 + _FAINT**2 * np.max(self._totals, axis=0))
        # What has died out still swings with the rest, at the level of its reseeding, but round no centre.
        swinging = (turns >= 4) & (np.ptp(later, axis=0) > 10 * _TOLERANCE) & ~is_fading
        widens = later.max(axis=0) > earlier.max(axis=0) + slack
        if not swinging.any() or ((widens | (is_fading & (later[-1] > later[0] + 1))).any() and not is_last):
            return None
        with suppress(ComputationError):
            steady = self._newton(self._system.with_totals_of(self._start, self._mean))
            centre = np.log(np.maximum(steady.sum(axis=1), 1e-300))
            if ((both.min(axis=0) - slack < centre) & (centre < both.max(axis=0) + slack))[swinging].all():
                return self._spiral_or_cycle(self._solution(steady)._replace(circles=True))
        return None

    def _unconfirmed(self) -> SteadyState:
        return self._solution(self._newton(self._run.state)).warned(
            f"The course had not come to this state by t = {self._run.time:.3g}, so it may end elsewhere. "
            "Check with simulate."
        )

    def _spiral_or_cycle(self, solution: SteadyState) -> SteadyState:
        if len(solution.stability.growing):
            return solution
        earlier, later = self._last_windows()
        when = f"t = {self._run.time:.3g}"
        if (np.ptp(later, axis=0) < (1 - _NEAR) * np.ptp(earlier, axis=0))[solution.state.any(axis=1)].all():
            note = f"The course was followed to {when}, where it still spirals in on this state."
            return solution._replace(circles=False, notes=(note,))
        return solution.warned(
            f"At {when} the course still circles this state as widely as before, and may never reach it."
        )


def _distance(state: np.ndarray, steady: np.ndarray, peak: np.ndarray) -> float:
    """The greatest relative difference in any cell. A compartment that dies out is held against its peak."""
    size = steady.max(axis=1)
    size = np.where(size > _NEAR * state.max(axis=1), size, peak)
    size = np.maximum(np.where(size == 0, 1e-12 * peak.max(), size), 1e-300)
    return float((np.abs(state - steady) / (np.abs(steady) + _FAINT * size[:, None])).max())


def _stays_uniform(solution: SteadyState, start: np.ndarray) -> bool:
    """Whether symmetry keeps the trajectory from the waves that alone grow at this state."""
    return solution.stability.only_waves_grow and not np.ptp(start, axis=1).any()


def _converged(system: System, state: np.ndarray, step: float, peak: np.ndarray | None = None) -> np.ndarray:
    steady = pseudo_transient(SystemDynamics(system), np.maximum(state, 0), step, peak)
    return system.with_totals_of(state, steady.state * ~steady.vanished[:, None])


def _continued_from(system: System, near: SteadyState, initial: np.ndarray) -> SteadyState | None:
    """The steady state close to another, if nothing suggests that the initial state leads elsewhere."""
    if near.depends_on_path or near.system.names != system.names:
        return None
    if (carried := system.space.carried(np.array([near.state, near.reached]), near.system.space)) is None:
        return None
    # A little of the initial state lets an infection return that died out in the other system.
    start = system.with_totals_of(initial, 0.999 * carried[0] + 0.001 * initial)
    speed = max(scales.fastest_reaction(system, start), scales.hidden_flow(system))
    try:
        state = _converged(system, start, 30 / (speed or 1.0))
    except ComputationError:
        return None
    if not np.array_equal(state.any(axis=1), near.state.any(axis=1)) or depends_on_path(system, state):
        return None
    reached = carried[1] if near.circles else state
    solution = near._replace(system=system, state=state, stability=stability(system, state), reached=reached)
    growing = solution.stability.growing
    is_alike = bool(len(growing)) == bool(len(near.stability.growing)) and growing.imag.all()
    return solution if is_alike or _stays_uniform(solution, initial) else None


def _on_coarser_grid(system: System, start: np.ndarray) -> SteadyState | None:
    if (grid := system.grid) is None:
        return None
    if grid.size <= _FOLLOWED_CELLS or grid.dimension < 2 or grid.geography is not None or grid.pieces.any():
        return None
    with suppress(InputError, ComputationError):
        factor = (0.4 * _FOLLOWED_CELLS / grid.size) ** (1 / grid.dimension)
        coarse = discretise(system.model, system.refinement * factor)
        assert coarse.grid is not None
        # Averages, since sampling could miss a small seed.
        owner = grid.resample(np.arange(coarse.grid.size), coarse.grid, order=0).astype(np.intp)
        sums = np.array([np.bincount(owner, row, coarse.grid.size) for row in start])
        coarse_start = sums / np.maximum(np.bincount(owner, minlength=coarse.grid.size), 1)
        parts = [node for node in walk(system.model.dynamics(), is_fixed) if is_fixed(node)]
        pairs = [(system.scope.fixed(node), coarse.scope.fixed(node)) for node in parts]
        is_smooth = all(
            np.abs(grid.resample(rough, coarse.grid) - fine).max()
            <= _SMOOTH * np.ptp(fine) + 1e-12 * fine.max()
            for fine, rough in [*pairs, *zip(start, coarse_start, strict=True)]
            if np.ndim(fine)
        )
        if is_smooth or grid.size > _MOST_FOLLOWED_CELLS:
            solution = _followed(coarse, coarse_start)
            said = f"That the start leads here was checked on a grid of {coarse.grid.size:,} cells"
            if is_smooth:
                return solution._replace(notes=(*solution.notes, f"{said}."))
            return solution.warned(f"{said}, which blurs the coefficients or the start.")
    return None
