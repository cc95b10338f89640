"""Formulas as text, changed through Python's own syntax trees."""

import ast


def parse(formula):
    return ast.parse(str(formula).strip().replace("^", "**"), mode="eval").body


def names_in(formula):
    return {node.id for node in ast.walk(parse(formula)) if isinstance(node, ast.Name)}


def rewrite(formula, rule):
    """Apply a rule from the leaves up. It gives the text that replaces a node, or None to keep it."""

    class Rewriter(ast.NodeTransformer):
        def visit(self, node):
            node = self.generic_visit(node)
            text = rule(node)
            return node if text is None else parse(text)

    return ast.unparse(Rewriter().visit(parse(formula)))


def substitute(formula, values):
    return rewrite(formula, lambda node: values.get(node.id) if isinstance(node, ast.Name) else None)


def rewrite_delays(formula, rule):
    """Replace each delay(f, lag) by rule(f, lag)."""

    def at_delay(node):
        if isinstance(node, ast.Call) and node.func.id == "delay":
            return rule(*map(ast.unparse, node.args))
        return None

    return rewrite(formula, at_delay)


def _is(node, *operators):
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


def factors(formula):
    """The factors of a product or quotient, each after its sign: `*` or `/`."""
    node = parse(formula)
    if not _is(node, ast.Mult, ast.Div):
        return [("*", ast.unparse(node))]
    sign = "*" if _is(node, ast.Mult) else "/"
    return [*factors(ast.unparse(node.left)), (sign, ast.unparse(node.right))]


def product(signed):
    return "".join(f"{sign}({factor})" for sign, factor in signed).removeprefix("*")


def per_head(formula, name):
    """The formula over `name`, if that is plainly a factor of each of its terms, and otherwise None."""
    node = parse(formula)
    if isinstance(node, ast.Name):
        return "1" if node.id == name else None
    if not isinstance(node, ast.BinOp):
        return None
    left, right = ast.unparse(node.left), ast.unparse(node.right)
    if _is(node, ast.Pow):
        return f"{name}**{node.right.value - 1}" if left == name else None
    first, second = per_head(left, name), per_head(right, name)
    if _is(node, ast.Add) and first and second:
        return f"({first}) + ({second})"
    if _is(node, ast.Div) and first:
        return f"({first})/({right})"
    if _is(node, ast.Mult) and (first or second):
        return f"({first})*({right})" if first else f"({left})*({second})"
    return None


def expanded(formula):
    """With products of sums multiplied out once, and squares written as products."""

    def rule(node):
        if _is(node, ast.Pow) and ast.unparse(node.right) == "2":
            return f"({ast.unparse(node.left)})*({ast.unparse(node.left)})"
        if _is(node, ast.Mult) and _is(node.right, ast.Add):
            common, first, second = map(ast.unparse, (node.left, node.right.left, node.right.right))
            return f"({common})*({first}) + ({common})*({second})"
        return None

    return rewrite(formula, rule)


def read_flow(flow):
    """Its source, target and rate. An end that is outside the model is empty."""
    route, rate = flow.split(":")
    source, target = route.split("->")
    return source.strip(), target.strip(), rate.strip()


def write_flow(source, target, rate):
    return f"{source} -> {target}".strip() + f": {rate}"
