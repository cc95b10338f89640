"""The times at which rates jump or peak, found in their formulas so that no step passes over them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..model.expression import COMPARISONS, NONLOCAL, ZERO, Node, build, walk
from .program import Program, is_fixed, pick
from .scope import Scope

_SAMPLES = 8193
_PROBE_CELLS = 8

Curve = Callable[[np.ndarray], np.ndarray]


class Stops(NamedTuple):
    switches: list[float]
    peaks: list[float]


def switches_only(scope: Scope, formulas: Sequence[Node]) -> bool:
    """Whether time enters only through conditions that hold everywhere at once, as in where(t > 5, ...)."""
    even: dict[Node, bool] = {}
    for node in walk(formulas, is_fixed):
        if is_fixed(node):
            even[node] = np.ndim(scope.fixed(node)) == 0
        else:
            even[node] = node.op not in ("state", *NONLOCAL) and all(even[arg] for arg in node.args)
    outside = walk(formulas, lambda node: not node.has_time or (node.op in COMPARISONS and even[node]))
    return not any(node.op == "time" for node in outside)


def find_stops(scope: Scope, formulas: Sequence[Node], end: float) -> Stops:
    """Look at each part that depends on time, inner ones first.

    The peaks of an inner part, such as |t − 50|, join the samples for the outer ones, so that
    |t − 50| < 1e-6 is found however long the run.
    """
    parts = [node for node in walk(formulas, lambda node: not node.has_time) if node.has_time and node.args]
    parts = [
        node
        for node in parts
        if not node.has_state and not any(n.op in NONLOCAL for n in walk([node], is_fixed))
    ]
    times, switches, peaks = np.linspace(0, end, _SAMPLES), set(), set()
    for node in parts:
        condition = _condition(node)
        formulas = [node] if condition is None else [build("sub", *condition.args), condition]
        program = Program(scope, formulas)
        for cell in _probes(scope, node) if np.ndim(program(0.0)[0]) else [0]:
            found = _extremes(_curve(program, 0, cell), times)
            peaks.update(found.tolist())
            times = np.union1d(times, found)
            if condition is not None:
                switches.update(_changes(_curve(program, 1, cell), times).tolist())
                # A sample inside each interval between switches, for a condition further out.
                ordered = np.array(sorted(switches))
                times = np.union1d(times, np.append(ordered, (ordered[1:] + ordered[:-1]) / 2))
    jumps = _distinct(sorted(switches), end, 1e-14)
    return Stops(jumps, _distinct(sorted(peaks), end, 1e-6))


def _condition(node: Node) -> Node | None:
    """The comparison at which a formula jumps or has a corner."""
    if node.op in ("min", "max", "abs"):
        return build("lt", node.args[0], ZERO if node.op == "abs" else node.args[1])
    return node if node.op in COMPARISONS else None


def _curve(program: Program, output: int, cell: int) -> Curve:
    return lambda t: np.broadcast_to(program(t, cells=cell)[output], t.shape)


def _probes(scope: Scope, node: Node) -> list[int]:
    """Cells that stand for the different values of a formula's fixed fields."""
    fields = [
        value for part in walk([node], is_fixed) if is_fixed(part) and np.ndim(value := scope.fixed(part))
    ]
    cells = set()
    for field in fields:
        firsts = np.unique(field, return_index=True)[1]
        # A date that differs by region has few values, and each of them counts.
        count = len(firsts) if len(firsts) <= 16 * _PROBE_CELLS and node.op in COMPARISONS else _PROBE_CELLS
        cells.update(pick(firsts, np.linspace(0, len(firsts) - 1, count).astype(int)).tolist())
    return sorted(cells)


def _changes(condition: Curve, times: np.ndarray) -> np.ndarray:
    """Where a condition flips, by bisection down to neighbouring floats."""
    values = np.nan_to_num(condition(times))
    at = np.flatnonzero(values[1:] != values[:-1])
    low, high = times[at], times[at + 1]
    for _ in range(60 if len(at) else 0):
        middle = (low + high) / 2
        same = condition(middle) == values[at]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _extremes(curve: Curve, times: np.ndarray) -> np.ndarray:
    """The local maxima and minima, sharpened by repeated sampling."""
    values = np.nan_to_num(curve(times), posinf=0, neginf=0)
    rise = np.diff(values)
    moving = np.flatnonzero(np.abs(rise) > 1e-12 * np.abs(values[1:]))
    turns = np.flatnonzero(np.diff(np.sign(rise[moving])))
    # A plateau is no peak: its ends are switches.
    turns = turns[moving[turns + 1] - moving[turns] <= 3]
    low, high, way = times[moving[turns]], times[moving[turns + 1] + 1], np.sign(rise[moving[turns]])
    for _ in range(10 if len(turns) else 0):
        grid = np.linspace(low, high, 33)
        best = np.nan_to_num(curve(grid) * way, nan=-np.inf).argmax(axis=0)
        centre, width = grid[best, np.arange(len(turns))], (high - low) / 32
        low, high = centre - width, centre + width
    return (low + high) / 2


def _distinct(times: list[float], end: float, closeness: float) -> list[float]:
    kept: list[float] = []
    for t in times:
        if 1e-15 * end < t < end * (1 - 1e-14) and (not kept or t - kept[-1] > closeness * t):
            kept.append(t)
    return kept
