"""A model's reactions as one compiled loop over cells, cached on disk by the model's structure.

Parameters and numbers are inputs of the loop, so no change of a value recompiles it.
"""

from ...model.formulas.expression import FUNCTIONS, NONLOCAL, ZERO, Node, walk
from .cache import load_loop

_TEMPLATES = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "times": "{0} * {1} if ({0} != 0.0) & ({1} != 0.0) else 0.0",
    "div": "{0} / {1}",
    "ratio": "{0} / {1} if {1} != 0.0 else 0.0",
    "neg": "-{0}",
    "pow": "{0} ** {1}",
    "min": "np.minimum({0}, {1})",
    "max": "np.maximum({0}, {1})",
    "mod": "np.mod({0}, {1})",
    # As in NumPy's path, a condition hides no NaN unless its other side decides it.
    "where": "({1} if {0} != 0.0 else {2}) if {0} == {0} else np.nan",
    **{
        name: f"(1.0 if {{0}} {sign} {{1}} else 0.0) if ({{0}} == {{0}}) & ({{1}} == {{1}}) else np.nan"
        for name, sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}.items()
    },
    "and": "0.0 if ({0} == 0.0) | ({1} == 0.0) else 1.0 if ({0} == {0}) & ({1} == {1}) else np.nan",
    "or": "1.0 if (abs({0}) > 0.0) | (abs({1}) > 0.0) else abs({0} + {1})",
    "not": "1.0 if {0} == 0.0 else 0.0 if {0} == {0} else np.nan",
    **{name: f"np.{name}({{0}})" for name in FUNCTIONS},
}


def _is_input(node: Node) -> bool:
    """What NumPy works out for the loop: all that needs other cells, the past, or a limit."""
    return not node.has_state or node.op in (*NONLOCAL, "limit", "delay", "past")


def compile_reactions(rates: list[Node], names: tuple[str, ...], is_signed: bool) -> tuple[int, list[Node]]:
    """The address of react(cells, rows), and its inputs. `rows` are the states, the inputs and the rates.

    The code holds none of the user's text: only operations, and names numbered here.
    """
    inputs: list[Node] = []
    lines: list[str] = []
    variable: dict[Node, str] = {}

    def use(node: Node) -> str:
        if not _is_input(node):
            return variable[node]
        # Equal numbers in two places stay two inputs, or making them differ would change the code.
        if node.op == "number" or node not in inputs:
            inputs.append(node)
        return f"row{len(names) + len(inputs) - 1 - inputs[::-1].index(node)}[i]"

    for node in walk(rates, _is_input):
        if _is_input(node):
            continue
        if node.op == "state":
            value = f"row{names.index(node.label)}[i]"
            code = value if is_signed else f"0.0 if {value} < 0.0 else {value}"
        elif node.op == "pow" and node.args[1].op == "number" and node.args[1].label in (2, 3):
            code = " * ".join([use(node.args[0])] * int(node.args[1].label))
        else:
            code = _TEMPLATES[node.op].format(*map(use, node.args))
        variable[node] = f"v{len(variable)}"
        lines.append(f"{variable[node]} = {code}")
    results = ["0.0" if rate is ZERO else use(rate) for rate in rates]
    first = len(names) + len(inputs)
    lines += [f"row{first + k}[i] = {result}" for k, result in enumerate(results)]
    pointers = "\n".join(f"    row{k} = rows[{k}]" for k in range(first + len(rates)))
    address = load_loop(pointers, "\n".join(f"        {line}" for line in lines)).address
    assert address is not None
    return address, inputs
