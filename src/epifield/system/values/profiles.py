"""A kernel's profile, given as a formula in r."""

import numpy as np

from ...errors import InputError
from ...model.formulas.expression import NONLOCAL, Node, leaves, number, substitute, walk
from .program import OPERATIONS, Constants, Value


def in_numbers(scope: Constants, formula: Node) -> Node:
    """A profile with all but r worked out."""

    def has_radius(node: Node) -> bool:
        return "r" in leaves(node, "coordinate")

    order = walk([formula], stop=lambda node: not has_radius(node))
    known = {node: scope.fixed(node) for node in order if not has_radius(node)}
    if any(map(np.ndim, known.values())) or any(n.op in NONLOCAL for n in order if n not in known):
        raise InputError("a profile cannot vary in space", "Write it with r and plain numbers.")
    return substitute(formula, {node: number(value) for node, value in known.items()})


def at_radius(formula: Node, r: np.ndarray) -> Value:
    values: dict[Node, Value] = {}
    for node in walk([formula]):
        leaf = np.float64(node.label) if node.op == "number" else r
        values[node] = OPERATIONS[node.op](*map(values.get, node.args)) if node.args else leaf
    return values[formula]
