"""Exact derivatives of formulas, by the chain rule over their graph."""

from collections.abc import Mapping

from .expression import NONLOCAL, ONE, ZERO, Node, build, number, walk


def partial(root: Node, variable: Node) -> Node:
    """The derivative within one cell. Kernels and reductions count as variables of their own."""
    return _propagate(root, {variable: ONE}, through_nonlocal=False)


def variation(root: Node, direction: Mapping[Node, Node]) -> Node:
    """The first-order change of a formula when each variable changes as given, over the whole domain."""
    return _propagate(root, direction, through_nonlocal=True)


def _propagate(root: Node, seeds: Mapping[Node, Node], through_nonlocal: bool) -> Node:
    def closed(node: Node) -> bool:
        return node in seeds or not node.has_state or (node.op in NONLOCAL and not through_nonlocal)

    change: dict[Node, Node] = {}
    for node in walk([root], closed):
        inner = [] if closed(node) else [change[arg] for arg in node.args]
        change[node] = _rule(node, inner) if any(d is not ZERO for d in inner) else seeds.get(node, ZERO)
    return change[root]


def _mul(a: Node, b: Node) -> Node:
    return build("mul", a, b)


def _rule(node: Node, inner: list[Node]) -> Node:
    op, a, b, da, db = node.op, node.args[0], node.args[-1], inner[0], inner[-1]
    match op:
        case "add" | "sub" | "neg" | "kernel" | "integral" | "mean":
            return build(op, *inner, label=node.label)
        case "mul":
            return build("add", _mul(da, b), _mul(a, db))
        case "div" | "ratio":
            # No square of the denominator, which would underflow in nearly empty cells.
            return build("ratio", build("sub", da, _mul(node, db)), b)
        case "pow":
            less = number(b.label - 1) if b.op == "number" else build("sub", b, ONE)
            by_exponent = build("where", build("eq", a, ZERO), ZERO, _mul(node, build("log", a)))
            return build("add", _mul(_mul(b, build("pow", a, less)), da), _mul(by_exponent, db))
        case "where":
            return build("where", a, inner[1], db)
        case "min" | "max":
            # At a tie, follow the side that wins when the variable rises: densities cannot fall below 0.
            tie = build(op, da, db)
            low, high = (da, db) if op == "min" else (db, da)
            return build("where", build("lt", a, b), low, build("where", build("lt", b, a), high, tie))
        case "abs":
            return build("where", build("lt", a, ZERO), build("neg", da), da)
        case "sup" | "inf":
            attained = build("eq", a, node)
            return build("div", build("mean", _mul(attained, da)), build("mean", attained))
        case "lt" | "le" | "eq" | "ne" | "and" | "or" | "not":
            return ZERO
    slope = {
        "sin": build("cos", a),
        "cos": build("neg", build("sin", a)),
        "tan": build("add", ONE, _mul(node, node)),
        "tanh": build("sub", ONE, _mul(node, node)),
        "exp": node,
        "log": build("div", ONE, a),
        "sqrt": build("div", number(0.5), node),
    }
    return _mul(slope[op], da)
