"""The times at which rates jump or peak, found in their formulas so that no step passes over them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError, warn
from ...model.formulas.expression import COMPARISONS, NONLOCAL, ONE, TIME, ZERO, Node, build, walk
from .program import Program, is_fixed, pick
from .pulses import PulseSearch
from .scope import Scope
from .tabulated import Tabulated

_SAMPLES = 8193
_PROBE_CELLS = 8
# Each stop takes a step at least, and the integrator allows two million.
_MOST_STOPS = 1_000_000
_JUMPS = (*COMPARISONS, "floor")

Curve = Callable[[np.ndarray], np.ndarray]


class Stops(NamedTuple):
    switches: list[float]
    peaks: list[float]


def switches_only(scope: Scope, formulas: Sequence[Node]) -> bool:
    """Whether time enters only through conditions that hold everywhere at once, as in where(t > 5, ...)."""
    uniform: dict[Node, bool] = {}
    for node in walk(formulas, is_fixed):
        if is_fixed(node):
            uniform[node] = np.ndim(scope.fixed(node)) == 0
        else:
            uniform[node] = node.op not in ("state", "past", *NONLOCAL) and all(
                uniform[arg] for arg in node.args
            )

    def is_flat(node: Node) -> bool:
        if node.op == "then":
            return True
        if node.op == "lookup":
            return scope.fixed(node.args[0]).has_steps
        return node.op in _JUMPS and uniform[node]

    outside = walk(formulas, lambda node: not node.has_time or is_flat(node))
    return not any(node.op == "time" for node in outside)


def find_stops(scope: Scope, formulas: Sequence[Node], end: float) -> Stops:
    """Samples in a few cells propose stops, and bounds over all times and cells add those still missing."""
    parts = _parts(formulas)
    searches = [PulseSearch(scope, node, end, _is_uniform_switch(scope, node)) for node in _pulsing(parts)]
    jumps, bends = _rows(scope, formulas, end)
    times = np.unique([*np.linspace(0, end, _SAMPLES), *jumps, *np.nextafter(jumps, 0), *bends])
    missed = list[float]()
    while True:
        switches, peaks = _sampled(scope, parts, times)
        peaks = _distinct(_apart(peaks, sorted(jumps + bends)), end, 1e-6)
        stops = Stops(_distinct(sorted(switches + jumps), end, 1e-14), sorted(peaks + bends))
        found: list[float] = []
        for search in searches:
            found += search.missed(np.unique([0, end, *stops.switches, *stops.peaks, *missed, *found]))
        missed = sorted({*missed, *found})
        _admit(len(missed))
        if not found or not any(search.is_strict for search in searches):
            return Stops(stops.switches, sorted({*stops.peaks, *missed}))
        # A switch that holds in all cells at once is wanted exactly.
        times = np.union1d(times, missed)


def _lookups(scope: Scope, formulas: Sequence[Node]) -> Iterator[tuple[Tabulated, float]]:
    """Each series that changes in these formulas, and the time at which it is read at t = 0."""
    for node in walk(formulas, lambda node: not node.has_time):
        if node.op == "lookup" and node.has_time:
            yield scope.fixed(node.args[0]), float(Program(scope, [node.args[1]])(0.0)[0])


def _rows(scope: Scope, formulas: Sequence[Node], end: float) -> tuple[list[float], list[float]]:
    """The times within the run at which a series jumps, and those at which one bends."""
    jumps, bends = set[float](), set[float]()
    for series, first in _lookups(scope, formulas):
        _admit(len(series.times) * end / (series.period or np.inf))
        (jumps if series.has_steps else bends).update((series.corners(first, first + end) - first).tolist())
    return sorted(jumps), sorted(bends)


def _apart(peaks: list[float], rows: list[float]) -> list[float]:
    """The peaks that are not just a row of a series, found again by sampling."""
    ends, tops = np.array([*rows, np.inf]), np.array(peaks)
    return tops[ends[np.searchsorted(ends, tops * (1 - 1e-9))] > tops * (1 + 1e-9)].tolist()


def _followed_series(scope: Scope) -> Iterator[tuple[Tabulated, float]]:
    return _lookups(scope, scope.model.followed() if scope.model.series else [])


def check_series(scope: Scope, end: float) -> None:
    """Warn of each series that a run outlasts."""
    for series, first in _followed_series(scope):
        if first < series.span[0] <= 0:
            warn(f"A delay looks back past the beginning of {series.name}, and takes its first value there.")
        if end + first > series.span[1] * (1 + 1e-12):
            where = "" if series.shares is None else " in some region"
            warn(
                f"The run goes beyond {series.name}, which ends at t = {series.span[1]:g}{where}. "
                "Its last value is kept from then on."
            )


def read_ahead(scope: Scope, origin: float, end: float) -> list[str]:
    """The series of which a run to `end` reads rows that are later than `origin`."""
    found = _followed_series(scope)
    names = (s.name for s, first in found if not s.period and min(s.times[-1], end + first) > origin)
    return list(dict.fromkeys(names))


def _parts(formulas: Sequence[Node]) -> list[Node]:
    """All that depends on time but not on the state or on other cells, inner parts first.

    In S*(t > a)*(t < b) the product of the two conditions is a part too.
    """
    factor: dict[Node, Node] = {}
    for node in walk(formulas, lambda node: not node.has_time):
        if node.has_time and not node.has_state:
            factor[node] = node
        elif node.has_time and node.op in ("mul", "and", "ratio", "quotient"):
            first, second = (factor.get(arg, ONE) for arg in node.args)
            factor[node] = build("mul" if node.op in ("mul", "and") else "div", first, second)
    return [
        node
        for node in walk(factor.values(), is_fixed)
        if node.has_time
        and node.args
        and not any(n.op in NONLOCAL and n.has_time for n in walk([node], is_fixed))
    ]


def _pulsing(parts: list[Node]) -> list[Node]:
    """The parts that may have a short pulse of their own: not one function of a + b t, nor a multiple."""
    straight, found = {TIME}, []
    for node in parts:
        timed = [arg for arg in node.args if arg.has_time]
        is_multiple = len(timed) == 1 and (
            node.op in ("add", "sub", "neg", "mul") or (node.op in ("div", "ratio") and node.args[0].has_time)
        )
        if node.op in ("lookup", "then"):
            # Its rows are stops, and it is straight between them.
            straight.add(node)
        elif not straight.issuperset(timed):
            if not is_multiple:
                found.append(node)
        elif is_multiple or node.op in ("add", "sub"):
            straight.add(node)
    return found


def _is_uniform_switch(scope: Scope, node: Node) -> bool:
    return node.op in _JUMPS and np.ndim(Program(scope, [node])(0.0)[0]) == 0


def _sampled(scope: Scope, parts: list[Node], times: np.ndarray) -> tuple[list[float], list[float]]:
    """The switches and the peaks that these samples lead to.

    The peaks of an inner part, such as |t − 50|, join the samples for the outer ones, so that
    |t − 50| < 1e-6 is found however long the run.
    """
    switches, peaks = set[float](), set[float]()
    for node in parts:
        if node.op in ("lookup", "then"):
            continue
        shape, branch = _shape_and_branch(node)
        program = Program(scope, [shape, branch or ZERO])
        cells = _probes(scope, node) if any(map(np.ndim, program(0.0))) else [0]
        for cell in cells:
            found = _extremes(_curve(program, 0, cell), times)
            peaks.update(found.tolist())
            times = np.union1d(times, found)
            while branch and (new := set(_changes(_curve(program, 1, cell), times).tolist()) - switches):
                switches |= new
                _admit(len(switches))
                # Samples at both ends of each span between switches and inside, where more may hide.
                ordered = np.array(sorted(switches))
                inside = (ordered[1:] + ordered[:-1]) / 2
                times = np.union1d(times, np.concatenate([ordered, np.nextafter(ordered, 0), inside]))
    # The top of a sawtooth is a switch already.
    jumps, tops = np.array([*sorted(switches), np.inf]), np.array(sorted(peaks))
    near = jumps[np.searchsorted(jumps, tops * (1 - 1e-12))] <= tops * (1 + 1e-12)
    return jumps[:-1].tolist(), tops[~near].tolist()


def _shape_and_branch(node: Node) -> tuple[Node, Node | None]:
    """The formula whose peaks matter, and one whose value changes where `node` jumps or has a corner."""
    if node.op in ("floor", "mod"):
        turns = node.args[0] if node.op == "floor" else build("div", *node.args)
        return turns, build("floor", turns)
    if node.op in ("min", "max", "abs"):
        node = build("lt", node.args[0], ZERO if node.op == "abs" else node.args[1])
    return (build("sub", *node.args), node) if node.op in COMPARISONS else (node, None)


def _admit(count: float) -> None:
    if count > _MOST_STOPS:
        raise InputError(
            f"the rates switch or peak more than {_MOST_STOPS:,} times in this run",
            "Shorten the run, or replace the fastest change by its average.",
            "[time]",
        )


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
        count = len(firsts) if len(firsts) <= 16 * _PROBE_CELLS and node.op in _JUMPS else _PROBE_CELLS
        cells.update(pick(firsts, np.linspace(0, len(firsts) - 1, count).astype(int)).tolist())
    return sorted(cells)


def _changes(branch: Curve, times: np.ndarray) -> np.ndarray:
    """Where a condition or a whole number changes, by bisection down to neighbouring floats."""
    values = np.nan_to_num(branch(times))
    low, high, before, after = times[:-1], times[1:], values[:-1], values[1:]
    for _ in range(60):
        low, high, before, after = (side[before != after] for side in (low, high, before, after))
        _admit(len(low))
        if not len(low):
            break
        middle = (low + high) / 2
        between = np.nan_to_num(branch(middle))
        low, high = np.append(low, middle), np.append(middle, high)
        before, after = np.append(before, between), np.append(between, after)
    return high[before != after]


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
