"""How long to simulate a scenario that gives no times."""

import math

import numpy as np

from ..analysis.equilibrium.equilibrium import Equilibrium
from ..analysis.equilibrium.steady_state import SteadyState
from ..analysis.reproduction.r0 import R0
from ..model.scenario import Scenario
from ..system import scales
from ..system.system import System

# E-folds of the infection's own growth or decay, and the times that are saved.
_E_FOLDS, _SAVED = 10, 20
# E-folds in which a pattern grows from a small disturbance and settles.
_PATTERN_E_FOLDS = 25
# The least and most periods of an oscillation, and the times that are saved in each.
_PERIODS, _SAVED_EACH = (8, 60), 16
# No more are saved than hold this many values.
_MOST_VALUES = 2e7
# The height of the disturbance, and its place along each axis: off the nodes of the simple waves.
_HEIGHT, _PLACE = 0.01, 0.03
# A steady state that varies by more than this share, in a uniform medium, is a pattern.
_PATTERNED = 1e-3


def with_times(
    scenario: Scenario, system: System, reproduction: R0 | None, steady: Equilibrium | None
) -> tuple[Scenario, list[str]]:
    """Long enough for an outbreak, and for the pattern or oscillation of an unstable state. With notes."""
    growth = reproduction.growth_rate if reproduction else scales.fastest_reaction(system, system.initial)
    rate = abs(growth) if math.isfinite(growth) else 0.0
    if steady is not None and len(steady.eigenvalues):
        # Beside R0 = 1 the infection hardly grows or fades.
        rate = max(rate, 0.1 * abs(steady.eigenvalues[0]))
    end, saved, notes = _E_FOLDS / (rate or 1.0), _SAVED, []
    if steady is not None:
        solution = steady._solution
        if steady.stable and _is_pattern(solution):
            end = max(end, solution.time)
        elif not steady.stable:
            end, saved = _until_it_shows(solution, end)
            if disturbance := _disturbance(scenario, solution):
                scenario = scenario.set(disturbance)
                notes.append(
                    f"An even start would stay even, so the simulation starts with a bump of {_HEIGHT:.0%} "
                    "near a corner, from which the pattern grows."
                )
    unit = 10.0 ** math.floor(math.log10(end))
    end = math.ceil(end / unit) * unit
    said = f"The scenario gives no times, so the simulation runs to t = {end:g}. Set them under [time]."
    return scenario.set({"time.end": end, "time.every": end / saved}), [said, *notes]


def _is_pattern(solution: SteadyState) -> bool:
    is_nonuniform = (np.ptp(solution.state, axis=1) > _PATTERNED * solution.state.max(axis=1)).any()
    return bool(is_nonuniform and not solution.depends_on_path and scales.stays_uniform(solution.system))


def _until_it_shows(solution: SteadyState, outbreak: float) -> tuple[float, int]:
    system, roots = solution.system, solution.stability.growing
    # With memory, the eigenvalue z stands for the rate z^(1/α).
    rates = roots[np.abs(np.angle(roots)) <= system.time_order * np.pi / 2] ** (1 / system.time_order)
    rate = complex(rates[rates.real.argmax()])
    if not rate.imag:
        # No lapse of time brings out an infection that is not there.
        is_absent = not solution.state[system.rows(system.model.infected)].any()
        return outbreak + (0 if is_absent else _PATTERN_E_FOLDS / rate.real), _SAVED
    period = 2 * np.pi / abs(rate.imag)
    distance = np.abs(system.initial - solution.state).max() / solution.state.max()
    e_folds = -np.log(np.clip(distance, np.finfo(float).eps, 1))
    if solution.stability.only_waves_grow:
        e_folds = _PATTERN_E_FOLDS
    end = outbreak + period * min(_PERIODS[0] + e_folds / (rate.real * period), _PERIODS[1])
    most = min(_PERIODS[1] * _SAVED_EACH, _MOST_VALUES / solution.state.size)
    return end, _SAVED * math.ceil(min(_SAVED_EACH * end / period, most) / _SAVED)


def _disturbance(scenario: Scenario, solution: SteadyState) -> dict[str, str]:
    """A bump two cells wide, which holds every wave that the grid resolves."""
    system, initial = solution.system, scenario.to_dict().get("initial", {})
    grid, names = system.grid, [n for n, value in initial.items() if isinstance(value, str | int | float)]
    if grid is None or not solution.stability.only_waves_grow or np.ptp(system.initial, axis=1).any():
        return {}
    squares = (
        f"(({name} - ({np.quantile(grid.centres(axis), _PLACE):.9g}))/{2 * grid.spacing[axis]:.3g})^2"
        for axis, name in enumerate(grid.axes)
    )
    factor = f"(1 + {_HEIGHT}*exp(-{' - '.join(squares)}))"
    return {f"initial.{name}": f"({initial[name]})*{factor}" for name in names}
