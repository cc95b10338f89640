"""Models derived from the user's: without the disease, linearised in it, or with counters."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ..graphs import reached
from .delays import emptied_by_delays
from .formulas.derivative import variation
from .formulas.expression import (
    ONE,
    TIME,
    ZERO,
    Node,
    build,
    leaves,
    number,
    state,
    substitute,
    total,
    verbatim,
)
from .model import Flow, Model
from .movement import Gradient, Movement, nonzero


def without_disease(model: Model) -> Model:
    """The compartments that bear on infection, with nobody infected.

    The others are left out, so that one which only accumulates does not bar a steady state.
    """
    healthy = model.emptied(model.infected)

    def bearing_on(names: Collection[str], source: Model) -> set[str]:
        formulas = [flow.rate for flow in source.all_flows if {flow.source, flow.target} & set(names)]
        formulas += [
            node for name in names if name in source.movement for node in source.movement[name].formulas()
        ]
        return {name for formula in formulas for name in leaves(formula, "state")} - set(model.infected)

    needed = reached(bearing_on(model.infected, model), lambda name: bearing_on([name], healthy))
    # The hosts' past stays as it was, whoever is put back among them at the start.
    before = {name: substitute(model.initial.get(name, ZERO), {TIME: ZERO}) for name in needed}
    healthy = replace(healthy, history={**before, **model.history})
    return healthy.only(tuple(name for name in model.compartments if name in needed))


def split_infections(model: Model) -> tuple[Model, Model]:
    """The infected compartments with only the arrivals of new infections, and with all else."""
    arrivals, others = [], []
    for flow in model.flows:
        if flow.parts:
            arrivals.append(replace(flow, rate=flow.parts[0], parts=None))
            others.append(replace(flow, rate=flow.parts[1], parts=None))
        elif model.is_new_infection(flow):
            arrivals.append(replace(flow, source=None))
            others.append(replace(flow, target=None))
        else:
            others.append(flow)
    new, old = (replace(model, flows=tuple(flows)).only(model.infected) for flows in (arrivals, others))
    return new, old


def linearised(model: Model, share: float) -> Model:
    """`without_disease`, and then the infected to first order, with `share` of the new infections."""
    healthy = without_disease(model)
    small = {state(name): state(f"small {name}") for name in model.infected}
    at_zero = dict.fromkeys(small, ZERO) | {change: original for original, change in small.items()}

    def undisturbed(node: Node) -> Node:
        return substitute(node, dict.fromkeys(small, ZERO))

    def change(node: Node) -> Node:
        return substitute(variation(node, small), at_zero)

    def carried(move: Movement) -> Movement:
        """Every flux but that of cross-diffusion has the density as a factor."""
        pairs = ((undisturbed, change), (change, undisturbed))
        cross = [Gradient(one(d), other(of)) for d, of in move.cross for one, other in pairs]
        return replace(move.rewritten(undisturbed), cross=nonzero(*cross))

    def first_order(flows: tuple[Flow, ...]) -> tuple[Flow, ...]:
        changes = (
            replace(flow, rate=build("mul", number(factor), change(flow.rate)))
            for part, factor in zip(split_infections(replace(model, flows=flows)), (share, 1), strict=True)
            for flow in part.flows
        )
        return tuple(flow for flow in changes if flow.rate is not ZERO)

    old = split_infections(model)[1]
    return replace(
        old,
        compartments=healthy.compartments + model.infected,
        flows=healthy.flows + first_order(model.flows),
        events=tuple(
            replace(own, flows=own.flows + first_order(event.flows))
            for own, event in zip(healthy.events, model.events, strict=True)
        ),
        movement={**healthy.movement, **{name: carried(move) for name, move in old.movement.items()}},
    )


def mere_counts(model: Model) -> set[str]:
    """The infected compartments that only count those in transit, and act on no other when they are few.

    Each has a rate of decay of its own, often 0, which tells nothing of the infection's growth.
    """
    flows = linearised(model, 1.0).all_flows
    acting = {name for f in flows for name in leaves(f.rate, "state") if f.target or f.source != name}
    return emptied_by_delays(model) & set(model.infected) - acting


def with_reseeding(model: Model, names: Sequence[str], rate: float) -> Model:
    """Add this share of their initial densities to some compartments, in each unit of time."""
    seeds = {name: substitute(model.initial[name], {TIME: ZERO}) for name in names if name in model.initial}
    flows = (
        Flow(None, name, build("mul", number(rate), seed), f"-> {name}", is_trace=True)
        for name, seed in seeds.items()
    )
    return replace(model, flows=(*model.flows, *flows))


def counter_name(route: str) -> str:
    return "cumulative_" + route.replace("->", "to").replace(" ", "_")


def with_counters(model: Model, routes: Sequence[str], reported: bool = False) -> Model:
    """Add a compartment that stays put and adds up each of these flows, or its reported share."""
    flows = []
    for route in routes:
        counted = [flow for flow in model.flows if flow.route == route]
        rate = total(flow.rate for flow in counted)
        rate = build("mul", model.reported, rate) if reported else rate
        flows.append(Flow(None, counter_name(route), rate, counted[0].text if counted else route))
    names = tuple(map(counter_name, routes))
    counters = tuple((counter_name(route), route, model.reported if reported else ONE) for route in routes)
    events = tuple(replace(event, counters=event.counters + counters) for event in model.events)
    return replace(
        model, compartments=model.compartments + names, flows=model.flows + tuple(flows), events=events
    )


def factor_name(parameter: str) -> str:
    """No name of a user's has a space in it."""
    return f"factor of {parameter}"


def with_factors(model: Model, parameters: Sequence[str]) -> Model:
    """Multiply each of these constants, in the flows and the reported share, by a compartment at rest."""
    changed: dict[Node, Node] = {}
    for name, formula in model.constants.items():
        constant, value = verbatim("constant", label=name), substitute(formula, changed)
        if name in parameters:
            value = build("mul", value if value.has_state else constant, state(factor_name(name)))
        if value.has_state:
            changed[constant] = value
    names = tuple(map(factor_name, parameters))
    return replace(
        model,
        compartments=model.compartments + names,
        flows=tuple(replace(flow, rate=substitute(flow.rate, changed)) for flow in model.flows),
        reported=substitute(model.reported, changed),
        initial={**model.initial, **dict.fromkeys(names, ONE)},
    )
