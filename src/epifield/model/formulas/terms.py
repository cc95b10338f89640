"""A formula as a sum of terms, whichever way its brackets were set."""

from typing import NamedTuple

from .expression import ZERO, Node, build, total, walk

# A product of long sums is left as it is beyond this many terms.
_MOST_TERMS = 64


class Term(NamedTuple):
    sign: int
    formula: Node


def terms(root: Node, expand: bool = False) -> list[Term]:
    """Factors that are free of compartments are multiplied in. With `expand`, so are all others."""

    def is_whole(node: Node) -> bool:
        if node.op in ("mul", "div", "ratio"):
            return not expand and all(arg.has_state for arg in node.args)
        return node.op not in ("add", "sub", "neg")

    found: dict[Node, list[Term]] = {}
    for node in walk([root], is_whole):
        parts = [] if is_whole(node) else _spread(node, [found[arg] for arg in node.args])
        found[node] = parts if 0 < len(parts) <= _MOST_TERMS else [Term(1, node)]
    return [term for term in found[root] if term.formula is not ZERO]


def _spread(node: Node, inner: list[list[Term]]) -> list[Term]:
    first, last = inner[0], inner[-1]
    negated = [Term(-sign, formula) for sign, formula in last]
    match node.op:
        case "add":
            return first + last
        case "sub":
            return first + negated
        case "neg":
            return negated
        case "mul":
            return [Term(a.sign * b.sign, build("mul", a.formula, b.formula)) for a in first for b in last]
    return [Term(sign, build(node.op, formula, node.args[1])) for sign, formula in first]


def summed(parts: list[Term]) -> Node:
    plus, minus = (total(formula for sign, formula in parts if sign == side) for side in (1, -1))
    return build("sub", plus, minus)
