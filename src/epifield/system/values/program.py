"""Formulas as NumPy calls."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from ...model.formulas import series
from ...model.formulas.expression import DENSITIES, Node, limit_parts, walk
from ...model.model import Model

#: A NumPy number, or an array over the cells. NumPy's stubs cannot follow a value that may be either.
Value = Any
#: Some of the cells.
Cells = np.ndarray | slice | int

# Below this a density counts as empty if its formula gives no number: the slope of K/I soon overflows.
_NEXT_TO_EMPTY = 1e-75


def _ratio(a: Value, b: Value) -> Value:
    return a / b if b.all() else np.where(b == 0, 0.0, a / b)


def _times(a: Value, b: Value) -> Value:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _condition(test: Callable[..., Value]) -> Callable[..., Value]:
    def decide(a: Value, b: Value = 0.0) -> Value:
        # A comparison must not hide a NaN.
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))

    return decide


def _where(condition: Value, a: Value, b: Value) -> Value:
    chosen = np.where(condition, a, b)
    return np.where(np.isnan(condition), np.nan, chosen) if np.isnan(condition).any() else chosen


def _either(a: Value, b: Value) -> Value:
    a, b = np.abs(np.sign(a)), np.abs(np.sign(b))
    return np.where((a == 1) | (b == 1), 1.0, a + b)


def _limit(known: list[Node], steps: list[Node]) -> Callable[..., Value]:
    """From a formula's plain value and those of its leaves, the value with limits where it was no number."""

    def mend(plain: Value, *values: Value) -> Value:
        if not steps or np.isfinite(plain).all():
            return plain
        result, *fields = (np.ravel(value) for value in np.broadcast_arrays(plain, *values))
        result = result.copy()
        densities = {n: v for n, v in zip(known, fields, strict=True) if n.has_state and n.op in DENSITIES}
        for is_empty in (lambda u: u == 0, lambda u: u < _NEXT_TO_EMPTY):
            empty = {node: is_empty(field) for node, field in densities.items()}
            cells = np.flatnonzero(~np.isfinite(result) & np.any(list(empty.values()), axis=0))
            if len(cells):
                there = {node: field[cells] for node, field in zip(known, fields, strict=True)}
                result[cells] = series.limit(steps, there, {node: e[cells] for node, e in empty.items()})
        return result.reshape(np.shape(plain))

    return mend


OPERATIONS: dict[str, Callable[..., Value]] = {
    "times": _times,
    "delay": lambda value, lag: value,
    "then": lambda value, t: value,
    "before": lambda lag: np.float64(0),
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "ratio": _ratio,
    "quotient": np.divide,
    "mod": np.mod,
    "floor": np.floor,
    "neg": np.negative,
    "pow": lambda a, b: a**b,
    "min": np.minimum,
    "max": np.maximum,
    "where": _where,
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs")},
    "lt": _condition(np.less),
    "le": _condition(np.less_equal),
    "eq": _condition(np.equal),
    "ne": _condition(np.not_equal),
    "not": _condition(np.equal),
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.abs(np.sign(a) * np.sign(b))),
    "or": _either,
    "lookup": lambda rows, t, cell: rows(t, cell),
    "mean": np.mean,
    "sup": np.max,
    "inf": np.min,
}


def pick(value: Value, cells: Cells) -> Value:
    return value[cells] if np.ndim(value) else value


def is_fixed(node: Node) -> bool:
    return not (node.has_state or node.has_time)


class Constants(Protocol):
    """What a program needs to know of its model's values."""

    model: Model

    def fixed(self, root: Node) -> Value: ...

    def operation(self, node: Node) -> Callable[..., Value]: ...


class Program:
    """Some formulas as a flat list of NumPy calls, with their fixed parts worked out beforehand.

    `given` names nodes, beside the compartments, whose values the caller supplies.
    """

    def __init__(self, scope: Constants, outputs: Sequence[Node], given: Sequence[Node] = ()) -> None:
        order = walk(outputs, stop=lambda node: is_fixed(node) or node in given)
        slot = {node: index for index, node in enumerate(order)}
        self._start = [scope.fixed(node) if is_fixed(node) else None for node in order]
        for node in order:
            if node.op == "empty":
                self._start[slot[node]] = np.float64(0)
        self._outputs = [slot[node] for node in outputs]
        self._given = [(slot[node], index) for index, node in enumerate(given) if node in slot]
        self._time = [slot[node] for node in order if node.op == "time"]
        rows = {name: row for row, name in enumerate(scope.model.compartments)}
        self._states = [(slot[node], rows[node.label]) for node in order if node.op == "state"]
        steps = [node for node in order if node.args and not is_fixed(node) and node not in given]
        limits = {node: limit_parts(node.args[0], given) for node in steps if node.op == "limit"}
        needs = {node: [*node.args, *(limits[node][0] if node in limits else ())] for node in steps}
        last_use = {arg: node for node in steps for arg in needs[node] if arg not in outputs}
        self._steps = [
            (
                slot[node],
                _limit(*limits[node]) if node in limits else scope.operation(node),
                [slot[arg] for arg in needs[node]],
                [slot[arg] for arg in needs[node] if last_use.get(arg) is node],
            )
            for node in steps
        ]

    def __call__(
        self, t: Value, state: Value = None, given: Sequence[Value] = (), cells: Cells | None = None
    ) -> list[Value]:
        """With `cells`, evaluate there alone: `state` and `given` then hold just those cells."""
        values = self._start.copy() if cells is None else [pick(value, cells) for value in self._start]
        for index in self._time:
            values[index] = np.asarray(t, dtype=float)
        for index, row in self._states:
            values[index] = state[row]
        for index, position in self._given:
            values[index] = given[position]
        with np.errstate(all="ignore"):
            for index, operation, args, spent in self._steps:
                values[index] = operation(*[values[arg] for arg in args])
                for arg in spent:
                    values[arg] = None
        return [values[index] for index in self._outputs]
