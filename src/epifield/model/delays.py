"""The delays in a model's formulas.

A delay stands only on a compartment or on t, since `build` hands it down to them. Left as it is, it counts
for nothing, as at a steady state. For a course, `with_past` turns it into a look at the history.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from .formulas.expression import TIME, ZERO, Node, rewrite, total, verbatim, walk
from .model import Model


def delayed(formulas: Iterable[Node]) -> list[Node]:
    """Each delayed compartment, whose arguments are the compartment and the lag."""
    return [node for node in walk(formulas) if node.op == "delay"]


def ledgers(model: Model) -> set[str]:
    """The compartments that a delayed flow empties, and which so keep count of people in transit."""
    return {flow.source for flow in model.flows if flow.source and delayed([flow.rate])}


def present(formula: Node) -> set[str]:
    """The compartments that count as they are now."""
    return {node.label for node in walk([formula], lambda n: n.op == "delay") if node.op == "state"}


def at_one_lag(formula: Node, lags: Mapping[Node, float], length: float) -> Node:
    """The formula with compartments for those delayed by this length, and the leaf `past` for all others."""

    def change(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op not in ("state", "delay"):
            return None
        compartment, lag = node.args or (node, ZERO)
        is_chosen = lags.get(lag, 0.0) == length
        return compartment if is_chosen else verbatim("past", TIME, lag, label=compartment.label)

    return rewrite(formula, change)


def split_replays(rate: Node, originals: Sequence[Node], infected: Collection[str]) -> tuple[Node, Node]:
    """The terms of a rate that repeat a term of the `originals` after a delay, and the other terms.

    One does if it has all the same compartments and a susceptible among them, or else the same constants too.
    """

    def is_replay(term: Node) -> bool:
        own = set(walk([term]))
        for original in (part for whole in originals for part in _terms(whole) if part.has_state):
            ends = {node for node in walk([original]) if not node.args}
            states = {node for node in ends if node.op == "state"}
            if ends <= own or (states <= own and any(node.label not in infected for node in states)):
                return bool(delayed([term])) and not present(term) & set(infected)
        return False

    replays = [term for term in _terms(rate) if is_replay(term)] if delayed([rate]) else []
    return total(replays), total(term for term in _terms(rate) if term not in replays) if replays else rate


def _terms(rate: Node) -> list[Node]:
    parts = walk([rate], lambda node: node.op != "add")
    return [arg for node in parts if node.op == "add" for arg in node.args if arg.op != "add"] or [rate]


def with_past(formula: Node, is_present: Callable[[Node], bool]) -> Node:
    """The formula with the leaf `past` for each compartment, except at lags that stand for the present."""
    new: dict[Node, Node] = {}
    for node in delayed([formula]):
        name, lag = node.args[0].label, node.args[1]
        new[node] = node.args[0] if is_present(lag) else verbatim("past", TIME, lag, label=name)
    return rewrite(formula, lambda node, args: new.get(node)) if new else formula
