"""How a rate divides, so that it takes its limit where a compartment is empty.

The usual quotients, such as S*I/N, become a `ratio`: 0 over an empty cell, at no cost. A formula with any
other is wrapped in a `limit` and divides by `quotient`. Where that gives no number, `series.py` takes over.
"""

from .expression import COMPARISONS, DIVISIONS, NONLOCAL, Node, build, rewrite, walk


def with_limits(formula: Node) -> Node:
    """A formula with compartments, whose parts may have been through here before."""

    def plain(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op in NONLOCAL and node.has_state:
            return build(node.op, _guarded(args[0]), label=node.label)
        if node.op == "limit":
            return args[0]
        return build("ratio", *args) if node.op in DIVISIONS else None

    return _guarded(rewrite(formula, plain))


def _guarded(formula: Node) -> Node:
    def exact(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op in NONLOCAL:
            return node
        if node.op == "pow" and args[0].has_state and any(n.op == "quotient" for n in walk(args[1:])):
            # Floats take 1^∞ for 1, whereas ∞ log 1 asks for the limit.
            return build("exp", build("mul", args[1], build("log", args[0])))
        return build("quotient", *args) if node.op == "ratio" and args[1].has_state else None

    return _shares_first(formula) if _ratios_suffice(formula) else build("limit", rewrite(formula, exact))


def _shares_first(formula: Node) -> Node:
    """With S*I/N as S*(I/N). Where a cell empties, S*I would underflow long before the rate does."""
    order = walk([formula])
    members, positive = _members(order), _positive(order)

    def change(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op in NONLOCAL:
            return node
        if node.op != "ratio" or node.args[0].op != "mul" or node.args[1] in positive:
            return None
        (left, right), whole = node.args[0].args, members.get(node.args[1], frozenset())
        for share, other in ((1, 0), (0, 1)):
            is_share = members.get(node.args[0].args[share], whole) < whole
            if is_share and left.has_state and right.has_state and args[0].op == "mul":
                return build("mul", args[0].args[other], build("ratio", args[0].args[share], args[1]))
        return None

    return rewrite(formula, change)


def _ratios_suffice(formula: Node) -> bool:
    """Whether each divisor is either never 0, or a total of which its product holds a share, as in I/N."""
    local = walk([formula], lambda node: node.op in NONLOCAL)
    positive = _positive(local)
    singular = {n for n in local if n.op == "ratio" and n.args[1].has_state and n.args[1] not in positive}
    if not singular:
        return True
    # A share that stays finite loses to an amount that vanishes, as in min(I, beds*I/N).
    contests = [n for n in local if n.op in ("min", "max") and all(arg.has_state for arg in n.args)]
    if singular.intersection(walk(contests)):
        return False
    members = _members(walk([formula]))
    totals = {node: members.get(node.args[1], frozenset()) for node in singular}
    factors: dict[Node, set[Node]] = {}
    for node in local:
        inner = {"mul": node.args, "ratio": node.args[:1], "neg": node.args}.get(node.op, ())
        factors[node] = {node}.union(*(factors[arg] for arg in inner))
        shares = [members[part] for part in factors[node] if part.has_state and part in members]
        singular -= {n for n in singular & factors[node] if any(share < totals[n] for share in shares)}
    # A total that also stands above the line can cancel, as in I/N*min(N, beds).
    above = {
        members.get(arg)
        for node in local
        if node.op not in (*COMPARISONS, *NONLOCAL)
        for arg in node.args[: 1 if node.op == "ratio" else None]
        if arg.op == "add" and node.op != "add"
    }
    return not singular and not above & set(totals.values())


def _positive(order: list[Node]) -> set[Node]:
    """The nodes that no empty compartment brings to 0, such as 1 + a*I."""
    found: set[Node] = set()
    for node in order:
        known = [arg in found for arg in node.args]
        if (
            (node.op == "number" and node.label > 0)
            or node.op == "exp"
            or (node.op in ("add", "max") and any(known))
            or (node.op in ("pow", "sqrt") and known[0])
            or (node.op == "mul" and all(arg in found or not arg.has_state for arg in node.args))
        ):
            found.add(node)
    return found


def _members(order: list[Node]) -> dict[Node, frozenset[str]]:
    """For each weighted sum of compartments, their names, with "" for a term that has none."""
    found: dict[Node, frozenset[str]] = {}
    for node in order:
        varying = [arg for arg in node.args if arg.has_state]
        is_scaled = len(varying) == 1 and (
            node.op == "mul" or (node.op == "ratio" and node.args[0].has_state)
        )
        if not varying:
            found[node] = frozenset([node.label if node.op == "state" else ""])
        elif node.op == "delay":
            found[node] = frozenset([f"{node.args[0].label} {id(node.args[1])}"])
        elif node.op == "add" and all(arg in found for arg in node.args):
            found[node] = found[node.args[0]] | found[node.args[1]]
        elif (node.op in NONLOCAL or is_scaled) and varying[0] in found:
            found[node] = found[varying[0]]
    return found
