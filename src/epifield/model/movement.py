"""How a compartment moves, and what it meets at the edge of the domain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .formulas.expression import ONE, ZERO, Node


class Edge(NamedTuple):
    """Of the kind "value" the density is given, and of the kind "flux" loss × density − inflow goes out."""

    kind: str
    value: Node = ZERO
    loss: Node = ZERO
    inflow: Node = ZERO


REFLECTING, ABSORBING, FREE = Edge("flux"), Edge("value"), Edge("free")


class Gradient(NamedTuple):
    """coefficient × ∇potential"""

    coefficient: Node
    potential: Node


@dataclass(frozen=True)
class Movement:
    """The law's rate is `rate` × `response`, of which only the second may depend on compartments.

    `numbers` and `kernels` are the law's own keys. `edges` always has "all", and may have single sides.
    """

    law: str | None
    rate: Node
    numbers: Mapping[str, Node]
    kernels: Mapping[str, str]
    edges: Mapping[str, Edge] = field(default_factory=lambda: {"all": REFLECTING})
    response: Node = ONE
    drift: tuple[Node, ...] = ()
    taxis: tuple[Gradient, ...] = ()
    cross: tuple[Gradient, ...] = ()

    def edge(self, side: str) -> Edge:
        return self.edges.get(side, self.edges["all"])

    @property
    def is_carried(self) -> bool:
        return bool(self.taxis) or any(part is not ZERO for part in self.drift)

    @property
    def is_fed(self) -> bool:
        return any(edge.value is not ZERO or edge.inflow is not ZERO for edge in self.edges.values())

    @property
    def has_state(self) -> bool:
        return any(node.has_state for node in self.formulas())

    @property
    def has_time(self) -> bool:
        return any(node.has_time for node in self.formulas())

    def formulas(self) -> list[Node]:
        gradients = [node for gradient in (*self.taxis, *self.cross) for node in gradient]
        at_edges = [node for edge in self.edges.values() for node in edge[1:]]
        others = [self.response, *self.drift, *gradients, *at_edges]
        return [self.rate, *(node for node in others if node.op != "number")]

    def rewritten(self, change: Callable[[Node], Node]) -> "Movement":
        """With each formula changed. Terms that vanish are dropped."""

        def changed(gradients: tuple[Gradient, ...]) -> tuple[Gradient, ...]:
            return nonzero(*(Gradient(*map(change, gradient)) for gradient in gradients))

        return replace(
            self,
            rate=change(self.rate),
            response=change(self.response),
            drift=tuple(map(change, self.drift)),
            taxis=changed(self.taxis),
            cross=changed(self.cross),
            edges={side: Edge(edge.kind, *map(change, edge[1:])) for side, edge in self.edges.items()},
        )

    def __str__(self) -> str:
        terms = {"drift": self.drift, "taxis": self.taxis, "cross-diffusion": self.cross}
        return " and ".join(filter(None, [self.law, *(name for name, given in terms.items() if given)]))


def nonzero(*gradients: Gradient) -> tuple[Gradient, ...]:
    return tuple(g for g in gradients if g.coefficient is not ZERO and g.potential.op != "number")
