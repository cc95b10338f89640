"""The disease-free state: where the model settles once the infected are put back."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError, InputError, quietly, warn
from ...graphs import reached
from ...model.delays import delayed
from ...model.formulas import expression
from ...model.formulas.expression import JUMPS, ZERO, leaves, substitute, walk
from ...model.formulas.terms import summed, terms
from ...model.model import Flow, Model
from ...model.variants import without_disease
from ...solvers.pseudo_transient import Steady, pseudo_transient
from ...system import scales
from ...system.births import is_linear, with_births_sorted
from ...system.delays import Past, written_past
from ...system.dynamics import SystemDynamics
from ...system.infections import hosts_of
from ...system.system import System
from ...system.transit import Transit
from ...system.values.program import Program
from ..equilibrium.families import depends_on_path
from ..equilibrium.steady_state import SteadyState, steady_state
from ..periodic.orbits import limit_cycle

DYING_OUT = "The population dies out even without the disease, so R0 describes a vanishing population."
#: The share of a population that stands for next to nobody.
TRACE = 1e-9
# Multiples of the state that are tried, evenly and again by ratio.
_SWEEP_SAMPLES = 24
# The relative rate of change, against the fastest reaction, that every cell of a steady state stays below.
_SWEEP_SLACK = 1e-6


class DiseaseFree(NamedTuple):
    """`healthy` has the compartments that bear on infection, and `rows` is their place in `state`.

    With a `period`, the hosts cycle by themselves and `state` is one point of that cycle.
    """

    state: np.ndarray
    healthy: System
    rows: list[int]
    depends_on_path: bool = False
    period: float | None = None
    notes: tuple[str, ...] = ()
    #: False where the hosts are eliminated, so that an empty state does not mean that nobody is there.
    has_hosts: bool = True
    #: That of `healthy` before t = 0, where it has delays and follows the seasons.
    past: Past | None = None


def inhabited(free: DiseaseFree) -> np.ndarray:
    """Which cells hold more than a trace of people."""
    people = free.state.sum(axis=0)
    return (people > TRACE * people.max()) | (not free.has_hosts)


def has_hosts(model: Model) -> bool:
    """Whether infection needs compartments of hosts. It does not where those are written as N − I − R."""
    infections = [flow for flow in model.all_flows if model.is_infection(flow)]
    if _saturates(model, infections):
        return False
    has_sources = any(source_of(model, name) for name in model.infected)
    return has_sources or bool(hosts_of(model, [flow.rate for flow in infections]))


def _saturates(model: Model, infections: list[Flow]) -> bool:
    """Whether one of these needs no compartment of hosts, and yet falls off as the infected rise."""
    nobody = {expression.state(name): ZERO for name in hosts_of(model, [flow.rate for flow in infections])}
    for flow in infections:
        parts = terms(substitute(flow.rate, nobody), expand=True)
        has_gain = any(sign > 0 for sign, _ in parts)
        if has_gain and any(sign < 0 and not is_linear(term) for sign, term in parts):
            return True
    return False


def source_of(model: Model, infected: str) -> str | None:
    """The compartment that this one's infection draws on: the first listed, nearest upstream.

    The recovered come last, where they can be infected again. None stands for hosts that are eliminated.
    """
    trail, sources = [infected], list[str | None]()
    for name in trail:
        for flow in (flow for flow in model.all_flows if flow.target == name):
            if flow.source is None:
                passing = leaves(flow.parts[1], "state") if flow.parts else []
                trail += [other for other in passing if other in model.infected and other not in trail]
            elif flow.source not in trail:
                # A compartment that only counts those in transit would never let them go again.
                only_counts = delayed([flow.rate]) and flow.source not in leaves(flow.rate, "state")
                if flow.source in model.infected or only_counts:
                    trail.append(flow.source)
                else:
                    sources.append(flow.source)
    # An infection may be written as a death and a birth, now or later.
    births = [flow for flow in model.flows if flow.target in trail and flow.source is None]
    needed = hosts_of(model, [flow.rate for flow in births])
    read = (name for flow in births for name in leaves(flow.rate, "state"))
    sources += [name for name in read if name in needed and _meets_infected(model, name)]
    recovered = _downstream(model)
    if _saturates(model, births):
        sources.append(None)
    else:
        recovered = {name for name in recovered if model.initial.get(name, ZERO) is ZERO}
    return next((name for name in sources if name not in recovered), sources[0] if sources else None)


def _downstream(model: Model) -> set[str]:
    """The infected compartments, and those that flows lead to from them."""
    return reached(
        model.infected, lambda name: [f.target for f in model.flows if f.source == name and f.target]
    )


def _meets_infected(model: Model, name: str) -> bool:
    """Whether it has deaths that need both its own people and the infected."""
    return any(
        set(leaves(term, "state")) & set(model.infected)
        and substitute(term, {expression.state(name): ZERO}) is ZERO
        for flow in model.flows
        if {flow.source, flow.target} == {name, None}
        for sign, term in terms(flow.rate, expand=True)
        if (sign > 0) == (flow.source == name)
    )


def cured(system: System) -> np.ndarray:
    """The initial state with the infected put back, and those who are in transit from their past."""
    return np.maximum(_put_back(system, system.initial + _in_transit(system)), 0)


def _put_back(system: System, state: np.ndarray) -> np.ndarray:
    with quietly():
        model = with_births_sorted(system)
    for name in model.infected:
        row, source = system.names.index(name), source_of(model, name)
        if source is not None:
            state[system.names.index(source)] += state[row]
        state[row] = 0
    return state


def _in_transit(system: System) -> np.ndarray:
    """What delayed flows have yet to deliver because of the infected of the history."""
    if not system.has_delays:
        return np.zeros(system.shape)
    past, is_healthy = written_past(system, system.initial), ~np.isin(system.names, system.model.infected)
    uncounted = system.variant(replace(system.model, flows=_without_handing_on(system.model)))
    return Transit(uncounted, system.initial, is_start=True).beyond(
        past, lambda t: past(t) * is_healthy[:, None]
    )


def _without_handing_on(model: Model) -> tuple[Flow, ...]:
    """Those whom an infected compartment has yet to hand on are counted in it already.

    It does so by one flow, or by a delayed term that it loses and another compartment gains.
    """
    outer = [flow for flow in model.flows if not (flow.source and flow.target)]
    gained, lost = set(), set()
    for flow in outer:
        for sign, formula in terms(flow.rate):
            if (sign > 0) == (flow.source is None):
                gained.add(formula)
            elif (flow.source or flow.target) in model.infected and delayed([formula]):
                lost.add(formula)
    handed_on = gained & lost
    flows = [flow for flow in model.flows if flow not in outer and flow.source not in model.infected]
    for flow in outer:
        kept = [term for term in terms(flow.rate) if term.formula not in handed_on]
        flows.append(replace(flow, rate=summed(kept)))
    return tuple(flows)


def transit_notes(system: System, free: DiseaseFree) -> list[str]:
    """Says if the disease-free state holds people who are in no compartment at the start."""
    if not system.has_delays:
        return []
    added = _put_back(system, _in_transit(system)).sum(axis=1)
    kept = added[[free.rows[row] for group in free.healthy.groups for row in group.rows]].sum()
    if min(kept, added.sum()) <= TRACE * system.initial.sum():
        return []
    return [
        f"The population is closed, and includes a total of {kept * system.space.cell_volume:.4g} who are "
        "in transit through a delay at t = 0, so R0 depends on the delay through their number. "
        "With the infected at 0 under [history] there are none."
    ]


def require_disease_free_state(system: System) -> None:
    """Refuse a model that infects people while nobody counts as infected, for its R0 would be wrong."""
    model = system.model
    if not model.infected:
        raise InputError(
            "no compartment is listed as infected", 'Add infected = ["I"].', model.place("[model] infected")
        )
    infections = [flow for flow in model.flows if model.is_infection(flow)]
    if not any(map(model.is_infection, model.all_flows)):
        raise InputError(
            "no flow leads into an infected compartment from another one",
            "List only the compartments that carry the infection.",
            model.place("[model] infected"),
        )
    probe = np.full(system.shape, system.typical_density)
    probe[system.rows(model.infected)] = 0
    program = Program(system.scope, [flow.rate for flow in infections])
    for t in np.linspace(0, system.period, 17) if system.period else [0.0]:
        for flow, rate in zip(infections, program(t, probe), strict=True):
            if np.any(rate):
                raise InputError(
                    f"this flow fills {flow.target} while nobody is infected, so R0 has no meaning",
                    _remedy(model, leaves(flow.rate, "state")),
                    model.place(flow.entry),
                )


def _remedy(model: Model, used: list[str]) -> str:
    sources = {source_of(model, name) for name in model.infected}
    downstream = _downstream(model)
    others = [name for name in used if name not in model.infected and name in downstream]
    carriers = [name for name in others if name not in sources] or others
    if carriers:
        return f"If {' or '.join(carriers)} can relapse or transmit, list it under [model] infected."
    return "Set imported infections to 0 for R0; equilibrium and simulate work with them."


def disease_free(system: System, start: np.ndarray | None = None) -> DiseaseFree:
    """For a system whose rates do not change in time. By default the hosts `start` from the cured state."""
    state = cured(system) if start is None else start.copy()
    healthy = system.variant(without_disease(system.model))
    rows = system.rows(healthy.names)
    start, free = state[rows], DiseaseFree(state, healthy, rows, has_hosts=has_hosts(system.model))
    if not rows:
        return free
    if (steady := _without_following(healthy, start)) is not None:
        state[rows] = steady.state
        vanished, free = (
            bool(steady.vanished.all()),
            free._replace(depends_on_path=depends_on_path(healthy, steady.state)),
        )
    else:
        solution = steady_state(healthy, start=start)
        # A trace of those who die out keeps ratios such as S/N as they were on the way.
        vanished = not solution.state.any()
        state[rows] = TRACE * solution.reached if vanished else solution.state
        free = free._replace(depends_on_path=solution.depends_on_path, notes=solution.notes)
        if solution.circles and not (healthy.time_order < min(1, solution.stability.critical_order)):
            state[rows], period = _host_cycle(solution)
            return free._replace(period=period, notes=())
        for warning in solution.warnings:
            warn(f"Without the disease: {warning}")
    if vanished and start.any() and free.has_hosts:
        warn(DYING_OUT)
    return free


def _host_cycle(solution: SteadyState) -> tuple[np.ndarray, float]:
    if solution.system.has_delays:
        raise ComputationError(
            "Without the disease a delay makes the hosts oscillate, and R0 is not computed for such a cycle. "
            "Use simulate to see whether a few infected spread."
        )
    if solution.system.time_order == 1 and (cycle := limit_cycle(solution.system, solution.reached)):
        return cycle
    raise ComputationError(
        "Without the disease the hosts oscillate, and not in a cycle that repeats, so there is no R0. "
        "Use simulate to see whether a few infected spread."
    )


def _without_following(system: System, start: np.ndarray) -> Steady | None:
    """The steady state, where a theorem says that the start leads to it."""
    # A jump leaves no trace in the derivatives, and can hold the trajectory between any two samples.
    has_jumps = any(node.op in JUMPS and node.has_state for node in walk(system.model.dynamics()))
    if system.fluxes.nonlinear or system.further_terms or system.has_delays or has_jumps:
        return None
    if system.reactions.linearisation.is_constant:
        return pseudo_transient(SystemDynamics(system), start, is_linear=True)
    if len(start) > 1 or system.fluxes or system.jacobian(0.0, start).reaches:
        return None
    with suppress(ComputationError):
        steady = pseudo_transient(SystemDynamics(system), start)
        if not steady.vanished.any() and _attracts_all(system, steady.state, start):
            return steady
    return None


def _attracts_all(system: System, state: np.ndarray, start: np.ndarray) -> bool:
    """The sweeping principle for one compartment, which logistic growth obeys.

    If multiples of a positive steady state rise when they are below it and fall when above, then by the
    comparison principle they squeeze every start onto it.
    """
    law, reactions = system.laws(0.0)[0], system.reactions(0.0, state)
    seeded = start[0] > 0 if law is None else np.bincount(law.pieces, start[0]) > 0
    if not (seeded.all() and state.min() > 0):
        return False
    rate = scales.fastest_reaction(system, state)
    slack = state * (_SWEEP_SLACK * rate + 100 * np.finfo(float).eps * system.movement.bound(0.0))
    if (np.abs(system.rates(0.0, state)) > slack).any():
        return False
    ratios = start / state
    low, high = np.clip([ratios.min(), ratios.max()], [TRACE, 1], [1, 1 / TRACE])
    for factor in np.union1d(np.geomspace(low, high, _SWEEP_SAMPLES), np.linspace(low, 1, _SWEEP_SAMPLES)):
        push = np.sign(1 - factor) * (system.reactions(0.0, factor * state) / factor - reactions) / state
        if abs(factor - 1) > 1e-3 and not (push > 0).all():
            return False
    return True
