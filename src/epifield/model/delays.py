"""The delays in a model's formulas.

A delay stands only on a compartment or on t, since `build` hands it down to them. Left as it is, it counts
for nothing, as at a steady state. For a trajectory, `with_past` turns it into a look at the history.
"""

from collections.abc import Callable, Iterable, Mapping

from .formulas.derivative import partial
from .formulas.expression import (
    DELAYED,
    NONLOCAL,
    TIME,
    ZERO,
    Node,
    build,
    leaves,
    rewrite,
    state,
    substitute,
    total,
    verbatim,
    walk,
)
from .formulas.terms import Term, terms
from .model import Model


def delayed(formulas: Iterable[Node]) -> list[Node]:
    """Each delayed compartment, whose arguments are the compartment and the lag."""
    return [node for node in walk(formulas) if node.op == "delay"]


def emptied_by_delays(model: Model) -> set[str]:
    """The compartments that a delayed term empties, and which so keep count of people in transit."""
    emptied = (
        flow.source if sign > 0 else flow.target
        for flow in model.flows
        if delayed([flow.rate])
        for sign, formula in terms(flow.rate)
        if delayed([formula])
    )
    return set(filter(None, emptied))


def losses(model: Model, name: str) -> tuple[list[Term], list[Term]]:
    """The terms of a compartment's net rate that take a fixed share of it, and the other terms."""

    def is_loss(term: Term) -> bool:
        is_distant = any(n.op in ("delay", *NONLOCAL) and n.has_state for n in walk([term.formula]))
        if term.sign > 0 or is_distant or leaves(term.formula, "state") != [name]:
            return False
        is_linear = not partial(term.formula, state(name)).has_state
        return is_linear and substitute(term.formula, {state(name): ZERO}) is ZERO

    own = [
        Term(sign * way, formula)
        for flow in model.flows
        for end, way in ((flow.source, -1), (flow.target, 1))
        if end == name and not flow.is_trace
        for sign, formula in terms(flow.rate, expand=True)
    ]
    return list(filter(is_loss, own)), [term for term in own if not is_loss(term)]


def loss_rate(model: Model, name: str) -> Node:
    """The rate per head of those losses."""
    return total(partial(term.formula, state(name)) for term in losses(model, name)[0])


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


def frozen_at_start(formula: Node) -> Node:
    """The formula with 0 for the time. A delayed time becomes `before`, which is 0 too, but keeps its lag.

    Beside a compartment that is delayed by τ, so does a t − τ that is written out.
    """
    lags = {node.args[1] for node in delayed([formula])}

    def change(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.label is DELAYED or (node.op == "sub" and node.args[0] is TIME and node.args[1] in lags):
            return verbatim("before", build("add", args[0].args[0], args[1]) if args[0].args else args[1])
        return ZERO if node is TIME else None

    return rewrite(formula, change)


def with_true_past(formula: Node) -> Node:
    """A frozen formula as a trajectory meets it: its delays see the rates as they were, up to t = 0."""

    def change(node: Node, args: tuple[Node, ...]) -> Node | None:
        return build("min", build("sub", TIME, args[0]), ZERO) if node.op == "before" else None

    return rewrite(formula, change)


def with_past(formula: Node, is_present: Callable[[Node], bool]) -> Node:
    """The formula with the leaf `past` for each compartment, except at lags that stand for the present."""
    new: dict[Node, Node] = {}
    for node in delayed([formula]):
        name, lag = node.args[0].label, node.args[1]
        new[node] = node.args[0] if is_present(lag) else verbatim("past", TIME, lag, label=name)
    return rewrite(formula, lambda node, args: new.get(node)) if new else formula
