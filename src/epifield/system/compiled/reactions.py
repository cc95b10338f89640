"""A model's reactions as one compiled loop over cells, cached on disk by the model's structure.

Parameters and numbers are inputs of the loop, so no change of a value recompiles it.
"""

import re
from collections.abc import Callable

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


class Writer:
    """Formulas as lines of a loop's body. `place` gives the code of a compartment's or an input's value.

    The code holds none of the user's text: only operations, and names numbered here.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        is_signed: bool,
        inputs: list[Node],
        place: Callable[[int], str],
        prefix: str,
    ) -> None:
        self._names, self._is_signed, self._inputs = names, is_signed, inputs
        self._place, self._prefix = place, prefix
        self._variables: dict[Node, str] = {}
        self.lines: list[str] = []

    def value(self, formula: Node) -> str:
        for node in walk([formula], _is_input):
            if not _is_input(node) and node not in self._variables:
                code = self._code(node)
                self._variables[node] = f"{self._prefix}{len(self._variables)}"
                self.lines.append(f"{self._variables[node]} = {code}")
        return self._use(formula)

    def _use(self, node: Node) -> str:
        if not _is_input(node):
            return self._variables[node]
        inputs = self._inputs
        # Equal numbers in two places stay two inputs, or making them differ would change the code.
        if node.op == "number" or node not in inputs:
            inputs.append(node)
        return self._place(len(self._names) + len(inputs) - 1 - inputs[::-1].index(node))

    def _code(self, node: Node) -> str:
        if node.op == "state":
            value = self._place(self._names.index(node.label))
            return value if self._is_signed else f"0.0 if {value} < 0.0 else {value}"
        if node.op == "pow" and node.args[1].op == "number" and node.args[1].label in (2, 3):
            return " * ".join([self._use(node.args[0])] * int(node.args[1].label))
        return _TEMPLATES[node.op].format(*map(self._use, node.args))


def compile_loop(lines: list[str], may_contract: bool = False) -> int:
    """The address of loop(cells, rows), whose lines call the value of rows[k] in a cell `row{k}[i]`."""
    body = "\n".join(f"        {line}" for line in lines)
    used = sorted({int(k) for k in re.findall(r"row(\d+)", body)})
    address = load_loop("\n".join(f"    row{k} = rows[{k}]" for k in used), body, may_contract).address
    assert address is not None
    return address


def compile_reactions(rates: list[Node], names: tuple[str, ...], is_signed: bool) -> tuple[int, list[Node]]:
    """The loop and its inputs. Its rows are the rates, the states and the inputs."""
    inputs: list[Node] = []
    writer = Writer(names, is_signed, inputs, lambda k: f"row{len(names) + k}[i]", "v")
    results = ["0.0" if rate is ZERO else writer.value(rate) for rate in rates]
    return compile_loop(writer.lines + [f"row{k}[i] = {result}" for k, result in enumerate(results)]), inputs
