"""Sensitivity indices d ln Q / d ln P, from one adjoint for each quantity Q.

Given the adjoints, a parameter costs only two evaluations of the rates, with the parameter nudged. So a
kernel's scale or a Lévy power is handled like any other.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import ComputationError, InfiniteR0Error, InputError, quietly, suggestion, warn
from ..model.formulas.expression import ZERO
from ..model.formulas.parser import normalise
from ..model.scenario import Scenario
from ..model.variants import linearised, without_disease
from ..progress import progress
from ..system import conservation
from ..system.algebra.jacobian import Linearisation
from ..system.system import System
from .counters import counter_notes, without_counters
from .equilibrium.adjoint import steady_adjoints
from .equilibrium.equilibrium import Equilibrium, summary
from .equilibrium.steady_state import SteadyState, steady_state
from .repeated_warnings import once_each
from .reproduction.disease_free import cured
from .reproduction.homogeneous import Homogeneous
from .reproduction.invasion import invasion
from .reproduction.next_generation import NextGeneration
from .reproduction.r0 import R0
from .result import FROZEN_NOTE, Result, analysis, event_notes
from .setup import discretise

#: A function of a nudged system whose slope in ln P gives the indices, and the nudge that suits it.
Probe = tuple[Callable[[System], np.ndarray], float]

_SMALL_NUDGE, _SOLVE_NUDGE = 1e-4, 3e-3


@dataclass(repr=False, eq=False)
class Sensitivity(Result):
    """`r0[P]` is the index of R0. `totals[C][P]` and `measures[M][P]` are those of the equilibrium.

    The index of a quantity that is zero or infinite is NaN.
    """

    scenario: Scenario
    r0: dict[str, float]
    totals: dict[str, dict[str, float]]
    measures: dict[str, dict[str, float]]
    notes: list[str] = field(default_factory=list)
    _has_warnings: bool = False

    _json_keys = ("r0", "totals", "measures")

    def _add_notes(self, notes: Iterable[str]) -> None:
        warnings = list(notes)
        self._has_warnings = bool(warnings)
        super()._add_notes(warnings)


@analysis
@once_each()
def sensitivity(scenario: Scenario, vary: str | Sequence[str] | None = None) -> Sensitivity:
    """How R0 and the equilibrium of `scenario` respond to the parameters in `vary`, or else to all.

    Each is scaled whole, with all that is defined from it.

        ef.sensitivity(ef.load("jump-sis"), "d_S,d_I").r0["d_I"]
    """
    model = scenario._model
    if isinstance(vary, str):
        vary = vary.split(",")
    names = [normalise(name).strip() for name in (model.parameters if vary is None else vary)]
    for name in names:
        if name not in model.parameters:
            raise InputError(
                f"there is no parameter '{name}'", suggestion(name, model.parameters), model.place("vary")
            )
    with progress("Finding sensitivities", len(names)) as update:
        system, notes = discretise(model), []
        if system.has_time:
            notes.append("The equilibrium is that of the rates at t = 0." if system.period else FROZEN_NOTE)
        notes += event_notes(model, system.is_periodic) + event_notes(model, subject="The equilibrium")
        probes, totals, measures = [_r0_probe(scenario, system)], list[str](), list[str]()
        try:
            solution = steady_state(system.frozen)
            # For its warnings.
            Equilibrium(scenario, system, solution)
            probes.append(_equilibrium_probe(system, solution))
            totals, measures = list(solution.system.names), list(solution.system.model.measures)
            notes += counter_notes(solution.counters, "The equilibrium")
        except ComputationError as error:
            warn(f"The equilibrium has no indices. {error}")
        columns = []
        for done, name in enumerate(names):
            columns.append(np.concatenate([_slope(scenario, system, name, *probe) for probe in probes]))
            update(done)
    rows = [dict(zip(names, row.tolist(), strict=True)) for row in np.transpose(columns)] or [{}]
    by_total = dict(zip(totals, rows[1:], strict=False))
    by_measure = dict(zip(measures, rows[1 + len(totals) :], strict=False))
    return Sensitivity(scenario, rows[0], by_total, by_measure, notes)


def _slope(
    scenario: Scenario, system: System, name: str, probe: Callable[[System], np.ndarray], nudge: float
) -> np.ndarray:
    def value(steps: int) -> np.ndarray:
        nudged = discretise(scenario._scaled({name: np.exp(steps * nudge)}))
        if not nudged.space.has_cells_of(system.space):
            raise InputError("it changes the cells")
        return probe(nudged)

    with quietly():
        try:
            return (value(1) - value(-1)) / (2 * nudge)
        except InputError:
            pass
        # At the end of its range, as a Lévy power of 1 is, a parameter can be nudged one way only.
        for way in (-1, 1):
            try:
                return way * (4 * value(way) - value(2 * way) - 3 * value(0)) / (2 * nudge)
            except InputError as error:
                cause = error.cause
    warn(f"{name} has no index, since it cannot be scaled a little: {cause}.")
    return probe(system) * np.nan


def _through_steady_state(
    system: System, state: np.ndarray, gradients: Sequence[np.ndarray]
) -> Callable[[System, np.ndarray], np.ndarray]:
    """What quantities with these gradients gain, to first order, from the steady state's shift.

    The result is a function of the nudged system and its start, which sets the conserved totals.
    """
    project, jacobian = conservation.projection(system.groups, state), system.jacobian(0.0, state)
    adjoints = steady_adjoints(system, state, gradients)

    def gain(nudged: System, start: np.ndarray) -> np.ndarray:
        added = np.zeros_like(state) if project is None else (start - state) - project(start - state, False)
        push = nudged.rates(0.0, state) + jacobian.apply(added)
        pairs = zip(gradients, adjoints, strict=True)
        return np.array([np.vdot(gradient, added) + np.vdot(adjoint, push) for gradient, adjoint in pairs])

    return gain


def _r0_probe(scenario: Scenario, system: System) -> Probe:
    no_index: Probe = (lambda nudged: np.array([np.nan])), _SMALL_NUDGE
    try:
        found = invasion(system)
    except InfiniteR0Error as error:
        warn(f"R0 has no indices: {error.cause}.")
        return no_index
    if R0(scenario, system, found).value == 0:
        return no_index

    def by_solving(nudged: System) -> np.ndarray:
        return np.log([invasion(nudged, found.mode).value])

    if not isinstance(found, NextGeneration) or isinstance(found, Homogeneous):
        return by_solving, _SOLVE_NUDGE
    free, healthy, rows = found.disease_free[:3]
    if (
        found.disease_free.depends_on_path
        or system.has_delays
        or found.system.model is not system.frozen.model
        or np.isnan(found.importance).any()
    ):
        return by_solving, _SOLVE_NUDGE
    # ψ·(F/R0 − V)φ is 0, and its change is that of ln R0.
    state = np.vstack([free[rows], found.mode])
    weights = np.vstack([np.zeros_like(free[rows]), found.importance * found.value])

    def linear(nudged: System) -> System:
        return nudged.variant(linearised(nudged.frozen.model, 1 / found.value), is_signed=True)

    gradient = linear(system).jacobian(0.0, state).adjoint(weights)[: len(rows)]
    indirect = _through_steady_state(healthy, free[rows], [gradient]) if gradient.any() else None

    def probe(nudged: System) -> np.ndarray:
        direct = np.array([np.vdot(weights, linear(nudged).rates(0.0, state))])
        if indirect is None:
            return direct
        return direct + indirect(nudged.variant(without_disease(nudged.frozen.model)), cured(nudged)[rows])

    return probe, _SMALL_NUDGE


def _equilibrium_probe(whole: System, solution: SteadyState) -> Probe:
    def as_solved(nudged: System) -> System:
        frozen = nudged.frozen
        if not solution.counters:
            return frozen
        return frozen.variant(without_counters(frozen.model, solution.counters))

    system = as_solved(whole)
    state, values = solution.state, summary(solution)
    values = np.where(values == 0, np.nan, values)
    if solution.depends_on_path:
        # No equation at the steady state knows which of its family is reached.
        return (lambda nudged: summary(steady_state(nudged.frozen)) / values), _SOLVE_NUDGE
    count, cells = system.shape
    units = [np.outer(unit, np.ones(cells)) for unit in np.eye(count)]
    gradients = [unit * system.space.cell_volume for unit in units]
    for measure in system.model.measures.values():
        linearisation = Linearisation(system.scope, [measure, *[ZERO] * (count - 1)], system.names)
        gradients.append(linearisation.at(0.0, state).adjoint(units[0] / cells))
    indirect = _through_steady_state(system, state, gradients)

    def probe(nudged: System) -> np.ndarray:
        nudged = as_solved(nudged)
        direct = summary(solution._replace(system=nudged))
        return (direct + indirect(nudged, nudged.initial)) / values

    return probe, _SMALL_NUDGE
