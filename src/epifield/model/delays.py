"""The delays in a model's formulas.

A delay stands only on a compartment or on t, since `build` hands it down to them. Left as it is, it counts
for nothing, as at a steady state. For a course, `with_past` turns it into a look at the history.
"""

from collections.abc import Callable, Iterable

from .formulas.expression import TIME, Node, rewrite, verbatim, walk


def delayed(formulas: Iterable[Node]) -> list[Node]:
    """Each delayed compartment, whose arguments are the compartment and the lag."""
    return [node for node in walk(formulas) if node.op == "delay"]


def present(formula: Node) -> set[str]:
    """The compartments that count as they are now."""
    return {node.label for node in walk([formula], lambda n: n.op == "delay") if node.op == "state"}


def with_past(formula: Node, is_present: Callable[[Node], bool]) -> Node:
    """The formula with the leaf `past` for each compartment, except at lags that stand for the present."""
    new: dict[Node, Node] = {}
    for node in delayed([formula]):
        name, lag = node.args[0].label, node.args[1]
        new[node] = node.args[0] if is_present(lag) else verbatim("past", TIME, lag, label=name)
    return rewrite(formula, lambda node, args: new.get(node)) if new else formula
