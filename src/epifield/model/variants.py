"""Models derived from the user's: without the disease, linearised in it, or with counters."""

from collections.abc import Sequence
from dataclasses import replace

from .formulas.derivative import variation
from .formulas.expression import ONE, TIME, ZERO, build, leaves, number, state, substitute, total
from .model import Flow, Model


def without_disease(model: Model) -> Model:
    """The compartments that bear on infection, with nobody infected.

    The others are left out, so that one which only accumulates does not bar a steady state.
    """
    empty = {state(name): ZERO for name in model.infected}
    healthy = model.rewritten(lambda node: substitute(node, empty))
    flows = [flow for flow in model.all_flows if {flow.source, flow.target} & set(model.infected)]
    needed: set[str] = set()
    while (
        found := {name for flow in flows for name in leaves(flow.rate, "state")}
        - needed
        - set(model.infected)
    ):
        needed |= found
        flows = [flow for flow in healthy.all_flows if {flow.source, flow.target} & found]
    return healthy.only(tuple(name for name in model.compartments if name in needed))


def split_infections(model: Model) -> tuple[Model, Model]:
    """The infected compartments with only the arrivals of new infections, and with all else."""
    arrivals, others = [], []
    for flow in model.flows:
        is_new = model.is_new_infection(flow)
        arrivals += [replace(flow, source=None)] * is_new
        others.append(replace(flow, target=None) if is_new else flow)
    new, old = (replace(model, flows=tuple(flows)).only(model.infected) for flows in (arrivals, others))
    return new, old


def linearised(model: Model, share: float) -> Model:
    """`without_disease`, followed by the infected compartments to first order, with `share` of new
    infections.
    """
    healthy = without_disease(model)
    small = {state(name): state(f"small {name}") for name in model.infected}
    at_zero = dict.fromkeys(small, ZERO) | {change: original for original, change in small.items()}

    def first_order(flows: tuple[Flow, ...]) -> tuple[Flow, ...]:
        changes = (
            replace(flow, rate=build("mul", number(factor), substitute(variation(flow.rate, small), at_zero)))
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
        movement={**healthy.movement, **old.movement},
    )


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
