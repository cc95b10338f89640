"""A scenario once it is checked: every formula resolved, nothing on a grid yet."""

import datetime
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion
from ..graphs import reached
from .amplifying import amplifying_sets
from .formulas.expression import ZERO, Node, build, leaves, state, substitute, total, walk
from .formulas.parser import parse_route
from .movement import Movement


def flow_entry(text: str, table: str = "[model]") -> str:
    return f'{table} flows, "{text[:120]}"'


@dataclass(frozen=True)
class Flow:
    """People moved at a total rate. None as an end is the outside: a birth or a death."""

    source: str | None
    target: str | None
    rate: Node
    text: str
    #: Whether it is so slight that no total feels it.
    is_trace: bool = False
    table: str = "[model]"
    #: With few infected, the part of the rate that goes with new infections, and the rest. None if the flow's
    #: ends tell. See `system/infections.py`.
    parts: tuple[Node, Node] | None = None

    @property
    def entry(self) -> str:
        return flow_entry(self.text, self.table)

    @property
    def route(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}".strip()


def route_among(flows: Sequence[Flow], text: str) -> str:
    """The route of a flow in its standard spelling, from any spelling, with or without its rate."""
    source, target = parse_route(text.partition(":")[0])
    route, known = Flow(source, target, ZERO, text).route, [flow.route for flow in flows]
    if route not in known:
        raise InputError(f"the model has no flow '{route}'", suggestion(route, known))
    return route


@dataclass(frozen=True)
class Domain:
    """A box (`extent`, `cells`), a map (`map`, `cell_size`), `patches`, or else one well-mixed cell."""

    extent: tuple[tuple[Node, Node], ...] = ()
    cells: tuple[Node, ...] = ()
    inside: Node | None = None
    edge: str = "reflecting"
    map: Mapping[str, Any] | None = None
    cell_size: Node | None = None
    patches: Mapping[str, Any] | None = None

    @property
    def dimension(self) -> int:
        """That of its grid, or 0."""
        return len(self.extent) if self.map is None else 2


@dataclass(frozen=True, eq=False)
class Travel:
    """What a kernel on patches has besides. It is a `matrix`, a table (`source`), a `reverse`, or radial."""

    normalise: bool
    attraction: Node | None
    nearest: Node | None
    matrix: Any = None
    source: Mapping[str, Any] = field(default_factory=dict)
    reverse: str | None = None
    #: Whether all that would arrive in a patch is taken to come from that patch itself.
    is_lumped: bool = False


@dataclass(frozen=True)
class Kernel:
    shape: str | None
    scale: Node
    tail: Node | None = None
    profile: Node | None = None
    travel: Travel | None = None

    def pointlike(self) -> "Kernel":
        """The kernel of the same weight that reaches no other place."""
        if self.travel is None:
            return replace(self, scale=ZERO)
        return replace(self, travel=replace(self.travel, is_lumped=True))


@dataclass(frozen=True)
class Event:
    """The rates of `flows` are amounts. `changes` are the new values of constants."""

    entry: str
    at: tuple[Node, ...]
    every: Node | None
    when: Node | None
    flows: tuple[Flow, ...]
    changes: Mapping[str, Node]
    #: Compartments that add up a share of what moves along a route: the name, the route and the share.
    counters: tuple[tuple[str, str, Node], ...] = ()
    #: Whether it has been repeating since long before t = 0, so that `at` gives only its phase.
    is_perpetual: bool = False

    def rewritten(self, change: Callable[[Node], Node]) -> "Event":
        return replace(
            self,
            when=change(self.when) if self.when else None,
            flows=_rewritten(self.flows, change),
            changes={name: change(value) for name, value in self.changes.items()},
        )


def _rewritten(flows: Sequence[Flow], change: Callable[[Node], Node]) -> tuple[Flow, ...]:
    changed = []
    for flow in flows:
        parts = (change(flow.parts[0]), change(flow.parts[1])) if flow.parts else None
        changed.append(replace(flow, rate=change(flow.rate), parts=parts))
    return tuple(flow for flow in changed if flow.rate is not ZERO)


@dataclass(frozen=True)
class Schedule:
    save: tuple[Node, ...] = ()
    end: Node | None = None
    every: Node | None = None
    start: datetime.datetime | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """`constants` are the parameters free of time and state, each after those it needs.

    `data` holds arrays and data sources by their entry, such as "[parameters] people".
    """

    origin: str
    folder: Path
    domain: Domain
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    flows: tuple[Flow, ...]
    #: The routes that count as new infections in R0. None: every flow that `is_infection`.
    new_infections: tuple[str, ...] | None
    time_order: Node
    period: Node | None
    parameters: Mapping[str, Node]
    constants: Mapping[str, Node]
    data: Mapping[str, Any]
    kernels: Mapping[str, Kernel]
    movement: Mapping[str, Movement]
    initial: Mapping[str, Node]
    history: Mapping[str, Node]
    #: The length of each delay as it was written, and its entry.
    lags: Mapping[Node, str]
    measures: Mapping[str, Node]
    schedule: Schedule
    reported: Node
    used: frozenset[str]
    events: tuple[Event, ...] = ()
    #: The sources that are series in time, by their entry.
    series: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def all_flows(self) -> tuple[Flow, ...]:
        """The flows, and those of the events."""
        return self.flows + tuple(flow for event in self.events for flow in event.flows)

    def place(self, entry: str) -> str:
        return f"{self.origin}: {entry}"

    def is_infection(self, flow: Flow) -> bool:
        is_travel = flow.parts is not None and flow.parts[0] is ZERO
        return flow.target in self.infected and flow.source not in self.infected and not is_travel

    def is_new_infection(self, flow: Flow) -> bool:
        return self.is_infection(flow) if self.new_infections is None else flow.route in self.new_infections

    def amplifying_sets(self) -> list[tuple[str, ...]]:
        """The sets of compartments that can grow from next to nothing.

        The infected come first, as one set. Then comes each other set that feeds itself, such as one strain.
        """
        found = amplifying_sets(self.compartments, [(f.source, f.target, f.rate) for f in self.flows])
        others = [names for names in found if set(names) != set(self.infected)]
        return [self.infected, *others] if self.infected else others

    def sources_of_amplifying_sets(self) -> set[str]:
        """The compartments that can start an amplifying set where it is absent, and those that fill them."""
        found: set[str] = set()
        for names in self.amplifying_sets():
            absent = {state(name): ZERO for name in names}
            rates = (substitute(flow.rate, absent) for flow in self.flows if flow.target in names)
            found |= {name for rate in rates for name in leaves(rate, "state")}

        def filling(name: str) -> list[str]:
            return [n for flow in self.flows if flow.target == name for n in leaves(flow.rate, "state")]

        return reached(found, filling)

    def net_rates(self) -> list[Node]:
        """For each compartment, what flows in less what flows out."""
        return [
            build(
                "sub",
                total(flow.rate for flow in self.flows if flow.target == name),
                total(flow.rate for flow in self.flows if flow.source == name),
            )
            for name in self.compartments
        ]

    def dynamics(self) -> list[Node]:
        """The formulas that drive the state: the rates of flows and of movement."""
        moves = [node for move in self.movement.values() for node in move.formulas()]
        return [flow.rate for flow in self.flows] + moves

    def followed(self) -> list[Node]:
        """Every formula that a run works out on its way."""
        formulas = [*self.dynamics(), *self.measures.values()]
        for event in self.events:
            formulas += [event.when or ZERO, *event.changes.values(), *(flow.rate for flow in event.flows)]
            formulas += [share for *_, share in event.counters]
        return formulas

    def kernels_used(self, *more: Node) -> list[str]:
        """The names of those in the formulas of a run, in its laws, and in any more formulas."""
        used = {node.label for node in walk([*self.followed(), *more]) if node.op == "kernel"}
        return sorted(used.union(*(move.kernels.values() for move in self.movement.values())))

    def rewritten(self, change: Callable[[Node], Node]) -> "Model":
        """The model with each rate and measure changed. Flows that vanish are dropped."""
        return replace(
            self,
            flows=_rewritten(self.flows, change),
            events=tuple(event.rewritten(change) for event in self.events),
            movement={name: move.rewritten(change) for name, move in self.movement.items()},
            measures={name: change(measure) for name, measure in self.measures.items()},
        )

    def emptied(self, names: Collection[str]) -> "Model":
        """The model whose formulas see nobody in these compartments."""
        nobody = {state(name): ZERO for name in names}
        return self.rewritten(lambda node: substitute(node, nobody))

    def only(self, compartments: tuple[str, ...]) -> "Model":
        """The model of some compartments. Flows to and from the others become deaths and births."""

        def end(name: str | None) -> str | None:
            return name if name in compartments else None

        def kept(flows: Sequence[Flow]) -> tuple[Flow, ...]:
            cut = (replace(flow, source=end(flow.source), target=end(flow.target)) for flow in flows)
            return tuple(flow for flow in cut if flow.source or flow.target)

        return replace(
            self,
            compartments=compartments,
            infected=tuple(name for name in self.infected if name in compartments),
            flows=kept(self.flows),
            events=tuple(replace(event, flows=kept(event.flows)) for event in self.events),
            movement={name: move for name, move in self.movement.items() if name in compartments},
            measures={},
        )
