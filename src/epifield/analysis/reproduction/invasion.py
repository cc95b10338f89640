"""Which R0 a system has: that of a steady disease-free state, of a season, or of the hosts' own cycle."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError, warn
from ...model.formulas.expression import JUMPS, ZERO, Node, build, number, state, substitute, walk
from ...model.model import Flow, Model
from ...model.variants import linearised
from ...system import conservation, scales
from ...system.infections import with_infections_marked
from ...system.smoothness import nonsmooth_flows
from ...system.system import System
from ...system.values.program import Program
from .disease_free import DiseaseFree, disease_free, inhabited, require_disease_free_state
from .homogeneous import Homogeneous
from .moving_infected import check_movement
from .next_generation import NextGeneration, has_fixed_stays
from .seasonal import Seasonal, periodic_disease_free
from .seasonal_delays import DelayedSeasonal

Invasion = NextGeneration | Seasonal

# A rate that is alike at these two densities, and not 0, jumps at 0: no power of a density does that.
_TINY, _TINIER = 1e-100, 1e-200
#: A fixed outflow from next to nobody is an endless rate per head. This many times the fastest stands for it.
ENDLESS = 1e9


def invasion(
    system: System,
    guess: np.ndarray | None = None,
    free: DiseaseFree | None = None,
    start: np.ndarray | None = None,
) -> Invasion:
    """`guess` is the mode of a similar system, and `free` the disease-free state if it is known.

    Else that is where the hosts go from `start`, by default the initial state with the infected put back.
    """
    is_seasonal = system.is_periodic
    system = system.periodic if is_seasonal else system.frozen
    require_disease_free_state(system)
    free = free or (periodic_disease_free if is_seasonal else disease_free)(system, start)
    check_movement(system, free)
    system = _without_jumps(with_infections_marked(system), free)
    if (flow := nonsmooth_infection(system, free)) is not None:
        if free.period or has_fixed_stays(system):
            raise InputError(
                "with few infected this rate depends on their mix, so it has no derivative there. Beside "
                "seasons, cycles or a stay of fixed length, R0 is then not worked out",
                "Use simulate to see whether a few infected spread.",
                system.model.place(flow.entry),
            )
        return Homogeneous(system, free)
    if not free.period:
        return NextGeneration(system, free, guess)
    if system.lags and any(system.variant(linearised(system.model, 1.0)).lags.values()):
        return DelayedSeasonal(system, free)
    return Seasonal(system, free)


def nonsmooth_infection(system: System, free: DiseaseFree) -> Flow | None:
    """A flow of the infected that has no derivative at the disease-free state, as M*F/(M + F) has none."""
    infected = system.model.infected
    rising = np.isin(system.names, infected)[:, None] & (inhabited(free) | ~free.state.any())
    flows = (flow for flow, _ in nonsmooth_flows(system, free.state, rising))
    return next((flow for flow in flows if {flow.source, flow.target} & set(infected)), None)


def _without_jumps(system: System, free: DiseaseFree) -> System:
    """A derivative cannot see a rate that jumps as the first infected appear, so make it a steep slope."""
    model, flows = system.model, []
    touching = [flow for flow in model.flows if {flow.source, flow.target} & set(model.infected)]
    conditional = [flow for flow in touching if _may_jump(flow.rate, model.infected)]
    times = np.linspace(0, free.period, 17) if free.period and system.has_time else [0.0]
    for flow in conditional:
        near, nearer = (
            substitute(flow.rate, {state(name): number(size) for name in model.infected})
            for size in (_TINY, _TINIER)
        )
        jumps = build("and", build("lt", number(0), near), build("lt", near, build("mul", number(2), nearer)))
        program = Program(system.scope, [jumps])
        if not any(np.any(program(t, free.state)[0] == 1) for t in times):
            continue
        if flow.source not in model.infected or free.period:
            raise InputError(
                "the rate jumps as soon as anyone is infected, so R0 is not defined",
                "Smooth the jump, as in r*I/(I + 1), or use simulate.",
                model.place(flow.entry),
            )
        warn(
            f"The flow {flow.route} jumps at {flow.source} = 0, so it removes the first few infected "
            "at once, and R0 counts that. A larger outbreak may still spread: use simulate."
        )
        slope = build(
            "mul", number(ENDLESS * (scales.fastest_reaction(system, system.initial) or 1.0)), jumps
        )
        flows.append(replace(flow, rate=build("mul", slope, state(flow.source))))
    return system.variant(replace(model, flows=(*model.flows, *flows))) if flows else system


def _may_jump(rate: Node, infected: Sequence[str]) -> bool:
    """Whether it has a condition on the state, or divides by what vanishes with the infected."""
    empty = {state(name): ZERO for name in infected}
    return any(
        node.op in (*JUMPS, "where", "quotient")
        or (node.op == "ratio" and not substitute(node.args[1], empty).has_state)
        for node in walk([rate])
        if node.has_state and (node.op != "ratio" or node.args[1].has_state)
    )


def host_infections(model: Model) -> tuple[str, ...] | None:
    """The infections of the hosts, if those of vectors or a reservoir count beside them by default.

    The hosts are the population that the first infection of a susceptible, in the order of the compartments,
    belongs to.
    """
    infections = sorted(
        (flow for flow in model.all_flows if model.is_infection(flow)),
        key=lambda flow: (flow.source is None, model.compartments.index(flow.target or "")),
    )
    populations = conservation.linked(model.compartments, model.flows)
    hosts = next(members for members in populations if infections[0].target in members)
    routes = tuple(dict.fromkeys(flow.route for flow in infections if flow.target in hosts))
    return None if model.new_infections or all(flow.target in hosts for flow in infections) else routes
