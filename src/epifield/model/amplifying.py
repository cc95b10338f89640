"""Which compartments can amplify a small amount, from the signs of the Jacobian's entries.

A compartment feeds another if a flow into that one rises with it. Moving people on multiplies nobody, so a
cycle of feeding amplifies only if somewhere it is fed without being drained: a birth, or a contagion.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..graphs import components, reached
from .formulas.expression import COMPARISONS, DIVISIONS, Node, walk

Route = tuple[str | None, str | None, Node]
Edges = set[tuple[str, str]]


def amplifying_sets(names: Sequence[str], flows: Sequence[Route]) -> list[tuple[str, ...]]:
    """The strongly connected sets of compartments that hold a birth or a contagion."""
    feeds = [
        (source, target, _raising(rate)) for flow in flows for source, target, rate in _terms(*flow) if target
    ]
    every = {(name, target) for _, target, drivers in feeds for name in drivers}
    gains = {(name, target) for source, target, drivers in feeds for name in drivers - {source}}
    edges = set(gains)
    for source, target, drivers in feeds:
        # The source of a contagion is its fuel: with few of both, the flow is of second order.
        if source in drivers and not drivers & _reached(target, {e for e in every if source not in e}):
            edges.add((source, target))
    links = np.array([[(a, b) in edges for b in names] for a in names])
    sets = [tuple(names[k] for k in members) for members in components(links, "strong")]
    return [members for members in sets if any(a in members and b in members for a, b in gains)]


def _reached(start: str, edges: Edges) -> set[str]:
    return reached([start], lambda name: (b for a, b in edges if a == name))


def _terms(source: str | None, target: str | None, rate: Node) -> Iterator[Route]:
    """The terms of a sum as flows of their own. One that is subtracted runs backwards."""
    pending, seen = [(source, target, rate)], set()
    while pending:
        source, target, rate = route = pending.pop()
        if route in seen or not rate.has_state:
            continue
        seen.add(route)
        if rate.op in ("add", "sub", "neg"):
            ends = (source, target) if rate.op == "add" else (target, source)
            pending += [*((source, target, arg) for arg in rate.args[:-1]), (*ends, rate.args[-1])]
        else:
            yield route


def _raising(rate: Node) -> set[str]:
    """The compartments with which a rate may rise. Factors count as positive unless written with a minus."""
    effects: dict[Node, set[tuple[str, int]]] = {}
    signs: dict[Node, int] = {}
    for node in walk([rate]):
        inner = [signs[arg] for arg in node.args]
        is_negative = node.op == "number" and node.label < 0
        signs[node] = -1 if is_negative else 1
        if node.op in ("neg", "mul", *DIVISIONS):
            signs[node] = -inner[0] if node.op == "neg" else inner[0] * inner[1]
        effects[node] = {(node.label, 1)} if node.op in ("state", "past") else set()
        for arg, ways in zip(node.args, _slope_signs(node, inner), strict=True):
            effects[node] |= {(name, sign * way) for name, sign in effects[arg] for way in ways}
    return {name for name, sign in effects[rate] if sign > 0}


def _slope_signs(node: Node, signs: list[int]) -> list[tuple[int, ...]]:
    """For each argument, the signs that the derivative by it may have."""
    match node.op:
        case "neg":
            return [(-1,)]
        case "sub":
            return [(1,), (-1,)]
        case "mul":
            return [(signs[1],), (signs[0],)]
        case "div" | "ratio" | "quotient":
            return [(signs[1],), (-signs[0],)]
        case "pow":
            return [(signs[1],), (1, -1)]
        case "where":
            return [(), (1,), (1,)]
        case "sin" | "cos" | "abs":
            return [(1, -1)]
    return [() if node.op in COMPARISONS else (1,)] * len(signs)
