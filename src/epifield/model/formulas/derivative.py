"""Exact derivatives of formulas, by the chain rule over their graph."""

from collections.abc import Mapping

from .expression import COMPARISONS, NONLOCAL, ONE, ZERO, Node, build, number, rewrite, walk


def partial(root: Node, variable: Node) -> Node:
    """The derivative within one cell. Kernels and reductions count as variables of their own."""
    return _from_above(root, {variable: ONE}, through_nonlocal=False)


def variation(root: Node, direction: Mapping[Node, Node]) -> Node:
    """The first-order change of a formula when each variable changes as given, over the whole domain."""
    return _from_above(root, direction, through_nonlocal=True)


def _from_above(root: Node, seeds: Mapping[Node, Node], through_nonlocal: bool) -> Node:
    """Densities can only rise from 0, so a condition such as I > 0 is decided as it is once they have."""
    rising = dict.fromkeys(seeds, ONE)

    def break_tie(node: Node, args: tuple[Node, ...]) -> Node | None:
        if not node.has_state or (node.op in NONLOCAL and not through_nonlocal):
            return node
        if node.op not in (*COMPARISONS, "floor"):
            return None
        slopes = [_propagate(arg, rising, through_nonlocal) for arg in args]
        if node.op == "floor":
            whole = build("floor", *args)
            return build("sub", whole, build("and", build("eq", whole, *args), build("lt", *slopes, ZERO)))
        return build("where", build("eq", *args), build(node.op, *slopes), build(node.op, *args))

    return _propagate(rewrite(root, break_tie), seeds, through_nonlocal)


def _propagate(
    root: Node, seeds: Mapping[Node, Node], through_nonlocal: bool, in_limit: bool = False
) -> Node:
    def closed(node: Node) -> bool:
        return node in seeds or not node.has_state or (node.op in NONLOCAL and not through_nonlocal)

    order = walk([root], lambda node: closed(node) or node.op == "limit")
    # The slope of sqrt(I) at 0 is infinite, yet that of I sqrt(I) is 0: `times` lets a zero factor win.
    # A limit weighs the two factors itself.
    is_steep = any(node.op in ("pow", "sqrt", "log") and node.has_state for node in order)
    product = "times" if is_steep and not in_limit else "mul"
    change: dict[Node, Node] = {}
    for node in order:
        if node.op == "limit" and not closed(node):
            change[node] = build("limit", _propagate(node.args[0], seeds, through_nonlocal, in_limit=True))
            continue
        inner = [] if closed(node) else [change[arg] for arg in node.args]
        varies = any(d is not ZERO for d in inner)
        change[node] = _rule(node, inner, product) if varies else seeds.get(node, ZERO)
    return change[root]


def _rule(node: Node, inner: list[Node], product: str) -> Node:
    def times(a: Node, b: Node) -> Node:
        return build(product, a, b)

    op, a, b, da, db = node.op, node.args[0], node.args[-1], inner[0], inner[-1]
    match op:
        case "add" | "sub" | "neg" | "kernel" | "integral" | "mean":
            return build(op, *inner, label=node.label)
        case "delay":
            return build(op, da, b)
        case "mul" | "times":
            return build("add", times(da, b), times(a, db))
        case "div" | "ratio" | "quotient":
            # No square of the denominator, which would underflow in nearly empty cells.
            return build("ratio" if op == "div" else op, build("sub", da, times(node, db)), b)
        case "mod":
            return build("sub", da, times(build("floor", build("div", a, b)), db))
        case "pow":
            less = number(b.label - 1) if b.op == "number" else build("sub", b, ONE)
            by_exponent = build("where", build("eq", a, ZERO), ZERO, times(node, build("log", a)))
            return build("add", times(times(b, build("pow", a, less)), da), times(by_exponent, db))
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
            return build("div", build("mean", times(attained, da)), build("mean", attained))
        case "lt" | "le" | "eq" | "ne" | "and" | "or" | "not" | "floor":
            return ZERO
    slope = {
        "sin": build("cos", a),
        "cos": build("neg", build("sin", a)),
        "tan": build("add", ONE, times(node, node)),
        "tanh": build("sub", ONE, times(node, node)),
        "exp": node,
        "log": build("div", ONE, a),
        "sqrt": build("div", number(0.5), node),
    }
    return times(slope[op], da)
