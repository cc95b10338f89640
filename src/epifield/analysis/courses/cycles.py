"""The cycle that a course winds onto, from its returns to a Poincaré section."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ...system import survey
from ...system.system import System
from .course import integrator

# Returns must agree a hundred times less closely than the course is followed.
_TOLERANCE, _AGREEMENT = 1e-8, 1e-6
# Enough for a few hundred turns.
_MOST_STEPS = 30_000
# After period doubling, a cycle crosses the section several times.
_MOST_CROSSINGS = 8
# Steps in which to see the swing of each total, and so to place the section.
_SCOUTING_STEPS = 300


def limit_cycle(system: System, state: np.ndarray) -> tuple[np.ndarray, float] | None:
    """A point of the cycle and its period, for rates that do not change in time. None if it never repeats."""
    horizon = 1e9 / survey.fastest_reaction(system, state)
    run, seen = integrator(system, state, [horizon], _TOLERANCE), []
    run.advance(horizon, lambda t: seen.append(run.state.sum(axis=1)), budget=_SCOUTING_STEPS)
    low, high = np.min(seen, axis=0), np.max(seen, axis=0)
    row = int(((high - low) / np.maximum(high, 1e-300)).argmax())
    level, returns = (low[row] + high[row]) / 2, list[tuple[float, np.ndarray]]()
    while run.steps < _MOST_STEPS and run.time < horizon:
        t, before = run.time, run.state
        run.advance(horizon, budget=run.steps + 1)
        if not before[row].sum() < level <= run.state[row].sum():
            continue
        ends, states = [t, run.time], np.array([before, run.state])
        slopes = np.array([system.rates(0.0, end) for end in states])
        total = CubicHermiteSpline(ends, states[:, row].sum(axis=1), slopes[:, row].sum(axis=1))
        when = float(next(iter(total.solve(level, extrapolate=False)), run.time))
        point = np.maximum(CubicHermiteSpline(ends, states, slopes)(when), 0)
        for earlier, other in reversed(returns[-_MOST_CROSSINGS:]):
            if (np.abs(point - other).max(axis=1) <= _AGREEMENT * run.checkpoint()["peak"]).all():
                return point, when - earlier
        returns.append((when, point))
    return None
