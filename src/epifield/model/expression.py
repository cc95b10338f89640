"""Formulas as a graph of shared nodes.

Equal expressions are one object, so definitions that reuse each other stay small, and a model's
structure can key a cache. Nothing is simplified beyond zeros and ones: what runs is what was written.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary

FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs")
REDUCTIONS = ("integral", "mean", "sup", "inf")
COMPARISONS = ("lt", "le", "eq", "ne")
NONLOCAL = ("kernel", *REDUCTIONS)


class Node:
    """An operation on other nodes, or a leaf: number, name, constant, data, state, coordinate, time.

    `label` holds a number's value, or the name of a leaf or a kernel.
    """

    __slots__ = ("__weakref__", "args", "has_state", "has_time", "label", "op")

    def __init__(self, op: str, args: tuple["Node", ...], label: Any) -> None:
        self.op, self.args, self.label = op, args, label
        self.has_state: bool = op == "state" or any(arg.has_state for arg in args)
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


def build(op: str, *args: Node, label: Any = None) -> Node:
    """A node, with zeros and ones folded away. `ratio` is the division of rates: 0 over an empty cell."""
    first, last = (args[0], args[-1]) if args else (ONE, ONE)
    if op == "add" and ZERO in args:
        return last if first is ZERO else first
    if op == "sub" and ZERO in args:
        return first if last is ZERO else build("neg", last)
    if op in ("mul", "times") and ZERO in args:
        return ZERO
    if op in ("mul", "times") and ONE in args:
        return last if first is ONE else first
    if op in ("div", "ratio", "pow") and last is ONE:
        return first
    if op in ("ratio", "neg", "sqrt", "abs", "tanh", "sin", *NONLOCAL) and first is ZERO:
        return ZERO
    if op == "pow" and first is ZERO and last.op == "number" and last.label > 0:
        return ZERO
    if op == "where" and args[1] is last:
        return last
    return verbatim(op, *args, label=label)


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
    return rewrite(root, lambda node, args: replacements.get(node))


def leaves(root: Node, op: str) -> list[Any]:
    """The labels of all nodes of one kind."""
    return [node.label for node in walk([root]) if node.op == op]
