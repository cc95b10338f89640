"""Bounds on formulas over ranges of time or space, by interval arithmetic on their graph.

They hold up to round-off, and are exact where each variable stands only once.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from ...model.formulas.expression import Node, walk
from .program import OPERATIONS, Value

Interval = tuple[Value, Value]


def evaluate(steps: Sequence[Node], known: Mapping[Node, Value]) -> dict[Node, Value]:
    """The value of each step, from those of the leaves."""
    values = dict(known)
    with np.errstate(all="ignore"):
        for node in steps:
            values[node] = OPERATIONS[node.op](*(values[arg] for arg in node.args))
    return values


def value_of(formula: Node, known: Mapping[Node, Value]) -> Value:
    """That of a formula whose other leaves are numbers."""
    order = walk([formula])
    numbers = {node: np.float64(node.label) for node in order if node.op == "number"}
    return evaluate([node for node in order if node.args], {**numbers, **known})[formula]


def enclose(steps: Sequence[Node], known: Mapping[Node, Interval]) -> dict[Node, Interval]:
    """The least and the greatest that each step can be, from the ranges of the leaves."""
    ranges = dict(known)
    with np.errstate(all="ignore"):
        for node in steps:
            args = [ranges[arg] for arg in node.args]
            is_square = node.op == "mul" and node.args[0] is node.args[1]
            ranges[node] = _power(args[0], (2.0, 2.0)) if is_square else _rule(node.op, args)
    return ranges


def _rule(op: str, args: list[Interval]) -> Interval:
    (low, high), (other_low, other_high), operation = args[0], args[-1], OPERATIONS[op]
    match op:
        case "add" | "min" | "max" | "exp" | "tanh" | "floor":
            return operation(*(arg[0] for arg in args)), operation(*(arg[1] for arg in args))
        case "log" | "sqrt":
            return operation(np.maximum(low, 0)), operation(high)
        case "then":
            return low, high
        case "lookup":
            return low.bounds(*args[1:])
        case "neg":
            return -high, -low
        case "sub":
            return low - other_high, high - other_low
        case "mul" | "times":
            return _corners("mul", *args)
        case "div" | "ratio" | "quotient":
            return _unless((other_low < 0) & (other_high > 0), _corners(op, *args))
        case "pow":
            return _power(*args)
        case "abs":
            return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
        case "sin" | "cos":
            crest = np.pi / 2 if op == "sin" else 0.0
            least, most = _hull(operation(low), operation(high))
            trough, peak = (_passes(args[0], at, 2 * np.pi) for at in (crest + np.pi, crest))
            return np.where(trough, -1.0, least), np.where(peak, 1.0, most)
        case "tan":
            return _unless(_passes(args[0], np.pi / 2, np.pi), (np.tan(low), np.tan(high)))
        case "mod":
            first, last = map(np.floor, _rule("div", args))
            within = _rule("sub", [args[0], _corners("mul", args[1], (first, first))])
            least, most = _hull(0.0, other_low, other_high)
            return np.where(first == last, within[0], least), np.where(first == last, within[1], most)
        case "where":
            surely, maybe = _truth(args[0])
            ends = zip(args[1], args[2], (np.fmin, np.fmax), strict=True)
            least, most = (np.where(surely, a, np.where(maybe, both(a, b), b)) for a, b, both in ends)
            return least, most
    return _condition(op, args)


def _condition(op: str, args: list[Interval]) -> Interval:
    """Whether it surely holds, and whether it may."""
    a, b = args[0], args[-1]
    match op:
        case "lt" | "le":
            return OPERATIONS[op](a[1], b[0]), OPERATIONS[op](a[0], b[1])
        case "and" | "or":
            surely, maybe = map(OPERATIONS[op], _truth(a), _truth(b))
            return surely, maybe
        case "eq" | "ne" | "not":
            surely, maybe = _truth(a if op == "not" else _rule("sub", args))
            return (surely, maybe) if op == "ne" else (1 - maybe, 1 - surely)
    raise NotImplementedError(f"no bounds for {op}")


def _truth(a: Interval) -> Interval:
    return 1.0 * ((a[0] > 0) | (a[1] < 0)), 1.0 * ((a[0] != 0) | (a[1] != 0))


def _hull(*values: Value) -> Interval:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _corners(op: str, a: Interval, b: Interval) -> Interval:
    firsts, seconds = (ends[:1] if ends[0] is ends[1] else ends for ends in (a, b))
    return _hull(*(OPERATIONS[op](first, second) for first in firsts for second in seconds))


def _unless(has_pole: Value, bounds: Interval) -> Interval:
    return np.where(has_pole, -np.inf, bounds[0]), np.where(has_pole, np.inf, bounds[1])


def _passes(a: Interval, point: float, period: float) -> Value:
    return np.floor((a[0] - point) / period) < np.floor((a[1] - point) / period)


def _power(a: Interval, b: Interval) -> Interval:
    """On each side of 0 a power is monotone."""
    nearest = np.clip(0.0, *a)
    bounds = _hull(*_corners("pow", a, b), *_corners("pow", (nearest, nearest), b))
    return _unless((a[0] < 0) & (a[1] > 0) & (b[0] < 0) & (b[0] % 2 == 1), bounds)
