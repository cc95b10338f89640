"""Formulas as a graph of shared nodes.

Equal expressions are one object, so definitions that reuse each other stay small, and a model's
structure can key a cache. Nothing is simplified beyond zeros and ones: what runs is what was written.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from . import series

FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs", "floor")
REDUCTIONS = ("integral", "mean", "sup", "inf")
COMPARISONS = ("lt", "le", "eq", "ne")
DIVISIONS = ("div", "ratio", "quotient")
JUMPS = (*COMPARISONS, "floor", "mod")
NONLOCAL = ("kernel", *REDUCTIONS)
# The leaves of a limit that can be empty.
DENSITIES = ("state", "empty", "delay", "past", *NONLOCAL)
# The label of t − τ within a delay. It tells that a rate which is held at one time has no delay.
DELAYED = object()


class Node:
    """An operation on other nodes, or a leaf: number, date, name, constant, data, state, coordinate, time.

    `label` holds a number's value, or the name of a leaf or a kernel. Within a `limit`, the leaf `empty`
    is a compartment that has been set to 0. For `delay` and `past`, see `model/delays.py`.
    """

    __slots__ = ("__weakref__", "args", "has_state", "has_time", "label", "op")

    def __init__(self, op: str, args: tuple["Node", ...], label: Any) -> None:
        self.op, self.args, self.label = op, args, label
        self.has_state: bool = op in ("state", "empty", "past") or any(arg.has_state for arg in args)
        self.has_time: bool = op == "time" or any(arg.has_time for arg in args)

    def __repr__(self) -> str:
        return f"<{self.op} {'' if self.label is None else self.label}>"


_known: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


def verbatim(op: str, *args: Node, label: Any = None) -> Node:
    """The one node with this operation, arguments and label."""
    key = (op, label, *map(id, args))
    found = _known.get(key)
    if found is None:
        found = _known[key] = Node(op, args, label)
    return found


def number(value: float) -> Node:
    return verbatim("number", label=float(value))


def state(name: str) -> Node:
    return verbatim("state", label=name)


ZERO, ONE, TIME = number(0), number(1), verbatim("time")
#: The distance in a kernel's profile, in units of its scale.
RADIUS = verbatim("coordinate", label="r")


def lookup(entry: str) -> Node:
    """A series in time: from its rows, the time, and the cell."""
    return verbatim("lookup", verbatim("rows", label=entry), TIME, verbatim("cell", label=entry))


def build(op: str, *args: Node, label: Any = None) -> Node:
    """A node, with zeros and ones folded away. `ratio` is the division of rates: 0 over an empty cell."""
    first, last = (args[0], args[-1]) if args else (ONE, ONE)
    if op == "delay" and first.op != "state":
        return _earlier(first, last)
    if label is DELAYED and not first.has_time:
        return first
    if op == "add" and ZERO in args:
        return last if first is ZERO else first
    if op == "sub" and ZERO in args:
        return first if last is ZERO else build("neg", last)
    if op in ("mul", "times") and ZERO in args:
        return ZERO
    if op in ("mul", "times") and ONE in args:
        return last if first is ONE else first
    if op in (*DIVISIONS, "pow") and last is ONE:
        return first
    if op == "limit" and not first.has_state:
        return first
    if op in ("ratio", "quotient", "neg", "sqrt", "abs", "tanh", "sin", *NONLOCAL) and first is ZERO:
        return ZERO
    if op == "pow" and first is ZERO and last.op == "number" and last.label > 0:
        return ZERO
    if op == "where" and args[1] is last:
        return last
    return verbatim(op, *args, label=label)


def _earlier(formula: Node, lag: Node) -> Node:
    """A formula as it was: with its compartments and its time delayed. Nested delays add up."""

    def shift(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "delay":
            return verbatim("delay", node.args[0], build("add", node.args[1], lag))
        if node.op == "time":
            return verbatim("sub", node, lag, label=DELAYED)
        return verbatim("delay", node, lag) if node.op == "state" else None

    return rewrite(formula, shift)


def total(terms: Iterable[Node]) -> Node:
    result = ZERO
    for term in terms:
        result = build("add", result, term)
    return result


def walk(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """Every node once, arguments first. Nodes where `stop` holds are listed but not entered."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, entered = stack.pop()
        if entered:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not stop(node):
                stack.extend((arg, False) for arg in reversed(node.args))
    return order


def rewrite(root: Node, change: Callable[[Node, tuple[Node, ...]], Node | None]) -> Node:
    """Rebuild from the leaves up. `change` gets a node and its new arguments, and may replace it."""
    new: dict[Node, Node] = {}
    for node in walk([root]):
        args = tuple(new[arg] for arg in node.args)
        new[node] = change(node, args) or build(node.op, *args, label=node.label)
    return new[root]


def substitute(root: Node, replacements: Mapping[Node, Node]) -> Node:
    """Replace nodes. Within a limit, a compartment that is set to 0 still falls to it from above."""
    emptied = {
        old: verbatim("empty", label=old.label)
        for old, new in replacements.items()
        if old.op == "state" and new is ZERO
    }

    def replace(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "limit" or not emptied:
            return replacements.get(node)
        kept = substitute(node.args[0], {**replacements, **emptied})
        return ZERO if args[0] is ZERO and _vanishes(kept) else build("limit", kept)

    return rewrite(root, replace)


def limit_parts(formula: Node, given: Collection[Node] = ()) -> tuple[list[Node], list[Node]]:
    """What the limit of a formula takes as known, and the steps from there."""

    def is_leaf(node: Node) -> bool:
        return not node.has_state or node.op not in series.RULES or node in given

    order = walk([formula], is_leaf)
    return [node for node in order if is_leaf(node)], [node for node in order if not is_leaf(node)]


def _vanishes(formula: Node) -> bool:
    """Whether an empty factor wins, as in I*min(1, c/I) and not in I*(c/I), at some values of the rest."""
    known, steps = limit_parts(formula)
    trials = np.random.default_rng(0).lognormal(size=(len(known), 16))
    values = {
        n: np.full_like(v, n.label) if n.op == "number" else v for n, v in zip(known, trials, strict=True)
    }
    empty = {n: np.full(16, True) for n in known if _is_emptied(n)}
    return not steps or not series.limit(steps, values, empty).any()


def _is_emptied(node: Node) -> bool:
    """Whether it falls to 0 with the emptied compartments, as K(I) does, and K(I/(a*N + K(N))) too."""
    if node.op in NONLOCAL and node.args[0].op == "limit":
        at_zero = rewrite(node, lambda part, args: ZERO if part.op == "empty" else None)
        return at_zero is ZERO and _vanishes(node.args[0].args[0])
    return bool(leaves(node, "empty")) and not leaves(node, "state")


def leaves(root: Node, op: str) -> list[Any]:
    """The labels of all nodes of one kind."""
    return [node.label for node in walk([root]) if node.op == op]


def has_place(root: Node) -> bool:
    """Whether a compartment or a coordinate stands in it outside every sum or extreme over the domain."""
    bare = walk([root], stop=lambda part: part.op in REDUCTIONS)
    return any(part.op in ("state", "coordinate") for part in bare)
