"""Setting a system in motion."""

from collections.abc import Sequence

import numpy as np

from ... import limits
from ...errors import InputError, warn
from ...model.delays import with_true_past
from ...solvers.dynamics import Options
from ...solvers.ode.integrator import Integrator
from ...system.delays import Past, history_stops, with_history, written_past
from ...system.dynamics import SystemDynamics
from ...system.system import System
from ...system.values.program import Program
from ...system.values.stops import Stops, check_series, find_stops
from .events import EventDriver


def integrator(
    system: System,
    state: np.ndarray,
    times: Sequence[float] | np.ndarray,
    tolerance: float,
    order: float = 1.0,
    past: Past | None = None,
) -> Integrator:
    """An integrator at t = 0 that is ready to reach these times, through any events.

    A `past` takes the place of [history], and the run's history then keeps every compartment.
    """
    end, history, early = float(times[-1]), None, Stops([], [])
    check_series(system.scope, end)
    if any(system.lags.values()):
        is_given = past is not None
        if past is None:
            past, early = written_past(system, state), history_stops(system)
        system, history = with_history(system, past, tolerance, is_given)
    gaps = np.diff(times, prepend=0.0)
    options = Options(end, tolerance, order, first_output=float(gaps[gaps > 0].min(initial=np.inf)))
    if system.model.events:
        return EventDriver(system, lambda changed: _prepared(changed, end, early), state, options, history)
    dynamics, stops = _prepared(system, end, early)
    return Integrator(dynamics, state, options, stops, history)


def _prepared(system: System, end: float, early: Stops) -> tuple[SystemDynamics, Stops]:
    model = system.undelayed.model
    formulas = [*map(with_true_past, model.dynamics()), *(event.when for event in model.events if event.when)]
    has_stops = end and any(node.has_time for node in formulas)
    stops = find_stops(system.scope, formulas, end) if has_stops else Stops([], [])
    dynamics = SystemDynamics(system)
    dynamics.compile_for(end)
    return dynamics, Stops(stops.switches + early.switches, stops.peaks + early.peaks)


def followed(run: Integrator) -> System:
    """The system that a run is following now: the one it was given, unless the trajectory has met a switch.

    Each switch that has held the trajectory is then a thin layer, in which `rates` and `jacobian` are exact
    for each other. Newton's method converges on it to a steady state on the switch, or at an empty
    compartment.
    """
    assert isinstance(run.dynamics, SystemDynamics)
    return run.dynamics.system


def time_of_mismatch(system: System, span: float) -> float | None:
    """A time within the span at which the rates are not those of one period later."""
    assert system.period is not None
    program = Program(system.scope, system.model.dynamics())
    probe = system.initial + system.typical_density
    stops = find_stops(system.scope, system.model.dynamics(), span + system.period)
    # Between any two stops, and at each of them or a period before, so that no short pulse is missed.
    marks = np.unique([0, span, *stops.switches, *(np.array(stops.switches) - system.period)]).clip(0, span)
    inner = ((marks[1:] + marks[:-1]) / 2)[np.diff(marks) > 1e-9 * span]
    peaks = np.append(stops.peaks, np.array(stops.peaks) - system.period)
    for t in np.sort(
        [*span * np.random.default_rng(0).random(12), *inner, *peaks[(peaks > 0) & (peaks < span)]]
    ):
        for now, later in zip(program(t, probe), program(t + system.period, probe), strict=True):
            if np.abs(now - later).max() > 1e-6 * max(np.abs(now).max(), np.abs(later).max()) + 1e-12:
                return float(t)
    return None


def saved_times(system: System) -> np.ndarray:
    """The times of [time]. It is worth a warning if the rates do not repeat with `period` up to the last."""
    times, period = _scheduled(system), system.period
    is_repeated = period and system.has_time and times[-1] > period
    if is_repeated and (t := time_of_mismatch(system, times[-1] - (period or 0))) is not None:
        warn(
            f"The rates at t = {t:.6g} are not those of one period later, and they are simulated as "
            f"written. To make them repeat, write mod(t, {period:g}) for t."
        )
    return times


def _scheduled(system: System) -> np.ndarray:
    model, scope = system.model, system.scope
    schedule = model.schedule
    if schedule.save:
        times = np.array([scope.number(node, "[time] save", least=0) for node in schedule.save])
        if (np.diff(times) <= 0).any():
            raise InputError("the times do not rise", "List each once, in order.", model.place("[time] save"))
        return times
    if schedule.end is None:
        raise InputError(
            "no times are given", "Add end = 100, or save = [0, 10, 100].", model.place("[time]")
        )
    end = scope.number(schedule.end, "[time] end", above=0)
    every = scope.number(schedule.every, "[time] every", above=0) if schedule.every else end / 100
    if end / every > limits.SAVED_TIMES:
        raise InputError(
            f"{end / every:.3g} times would be saved, and the limit is {limits.SAVED_TIMES:,}",
            f"every = {end / limits.SAVED_TIMES:.3g} or more would fit.",
            model.place("[time] every"),
        )
    times = np.arange(np.ceil(end / every * (1 - 1e-12))) * every
    return np.append([float(f"{t:.15g}") for t in times], end)


def check_tolerance(tol: float, least: float) -> None:
    if not (isinstance(tol, int | float) and least <= tol <= 0.1):
        raise InputError(
            f"the tolerance {tol!r} is out of range", f"Choose one from {least:g} to 0.1.", "tol"
        )
