"""Which R0 a system has: that of a steady disease-free state, of a season, or of the hosts' own cycle."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError, warn
from ...model.formulas.expression import JUMPS, ZERO, Node, build, leaves, number, state, substitute, walk
from ...model.model import Model
from ...model.variants import linearised
from ...system import conservation, survey
from ...system.system import System
from ...system.values.program import Program
from .disease_free import DiseaseFree, disease_free, inhabited, require_disease_free_state
from .moving_infected import check_movement
from .next_generation import NextGeneration
from .seasonal import Seasonal, periodic_disease_free
from .seasonal_delays import DelayedSeasonal

Invasion = NextGeneration | Seasonal

# A rate that is alike at these two densities, and not 0, jumps at 0: no power of a density does that.
_TINY, _TINIER = 1e-100, 1e-200
# Slopes are taken at these two densities, whose fifth powers do not yet underflow.
_FEW, _FEWER = 1e-30, 1e-60
# Slopes that differ by less than this share are the same but for round-off.
_SAME_SLOPE = 1e-6
#: A fixed outflow from next to nobody is an endless rate per head. This many times the fastest stands for it.
ENDLESS = 1e9


def invasion(system: System, guess: np.ndarray | None = None, free: DiseaseFree | None = None) -> Invasion:
    """`guess` is the mode of a similar system, and `free` the disease-free state if it is known."""
    is_seasonal = system.is_periodic
    system = system.periodic if is_seasonal else system.frozen
    require_disease_free_state(system)
    free = free or (periodic_disease_free(system) if is_seasonal else disease_free(system))
    check_movement(system, free)
    _check_additive(system, free)
    system = _without_jumps(system, free)
    if not free.period:
        return NextGeneration(system, free, guess)
    if system.lags and any(system.variant(linearised(system.model, 1.0)).lags.values()):
        return DelayedSeasonal(system, free)
    return Seasonal(system, free)


def _check_additive(system: System, free: DiseaseFree) -> None:
    """A rate such as M*F/(M + F) has a slope along each ray from 0, yet no derivative there."""
    model = system.model
    rows, units = system.rows(model.infected), np.eye(len(model.infected))
    for flow in model.flows:
        if not ({flow.source, flow.target} & set(model.infected) and _may_mix(flow.rate, model.infected)):
            continue
        program = Program(system.scope, [flow.rate])

        def slope(way: np.ndarray, size: float = _FEW, program: Program = program) -> np.ndarray:
            probe = free.state.copy()
            probe[rows] = size * way[:, None]
            return np.asarray(program(0.0, probe)[0]) / size

        with np.errstate(all="ignore"):
            together, apart = slope(units.sum(axis=0)), sum(map(slope, units))
            is_ray = np.isclose(together, slope(units.sum(axis=0), _FEWER), rtol=_SAME_SLOPE, atol=0)
            differs = ~np.isclose(together, apart, rtol=_SAME_SLOPE, atol=0)
        if (is_ray & differs & (together != 0) & inhabited(free)).any():
            warn(
                f"With few infected, the rate of {flow.route} depends on their mix, and is not a sum over "
                "their compartments. It has no derivative there, so this R0 and the growth rate do not tell "
                "whether the infection spreads. Use simulate."
            )


def _may_mix(rate: Node, infected: Sequence[str]) -> bool:
    """Whether it takes several infected compartments into a root, a choice or a divisor that can vanish."""
    empty = {state(name): ZERO for name in infected}
    return len(set(leaves(rate, "state")) & set(infected)) > 1 and any(
        node.op in (*JUMPS, "sqrt", "pow", "abs", "min", "max", "quotient")
        or (node.op == "ratio" and node.args[1].has_state and not substitute(node.args[1], empty).has_state)
        for node in walk([rate])
        if node.has_state
    )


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
        jumps = build(
            "and", build("lt", number(0), nearer), build("lt", near, build("mul", number(2), nearer))
        )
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
            "mul", number(ENDLESS * (survey.fastest_reaction(system, system.initial) or 1.0)), jumps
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
