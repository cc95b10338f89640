"""The check that no pulse lies unseen between two stops, in any cell: branch and bound on its formula."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import warn
from ...model.formulas.expression import TIME, Node, walk
from .intervals import Interval, enclose, evaluate
from .program import Value, is_fixed, pick
from .scope import Scope

# Pairs of a cell and a span of time that are bounded at once, so that the arrays stay in cache.
_BATCH = 65_536
# The share of the run below which a span is round-off.
_INSTANT = 1e-13
# A pulse counts from this share of the formula's largest value.
_SLIGHT = 1e-9
# Bounds are too wide where t stands twice. Allowing this share of their width ends the search soon.
_SLACK = 1 / 16
# Two moments inside a span, in no simple ratio, so that a train of pulses does not meet both.
_INSIDE = (0.318, 0.707)
# The search gives up when it has this many pieces for each span and cell.
_MOST_PIECES = 256
# A smooth function that is nowhere this many times steeper than on average makes no pulse of a wave.
_GENTLE = 5
_SMOOTH = ("exp", "log", "sqrt", "tanh", "sin", "cos", "pow", "div", "ratio")


class Spans(NamedTuple):
    """Spans of time, each in one cell."""

    cell: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def only(self, which: np.ndarray) -> "Spans":
        return Spans(self.cell[which], self.start[which], self.end[which])

    def moment(self, share: float) -> np.ndarray:
        return self.start + share * (self.end - self.start)

    def split(self, at: np.ndarray) -> "Spans":
        return Spans(np.tile(self.cell, 2), np.append(self.start, at), np.append(at, self.end))


class PulseSearch:
    """For one formula in time and space. Cells in which it is the same count once.

    If it `is_strict`, even a pulse wide enough for any step to notice is reported.
    """

    def __init__(self, scope: Scope, formula: Node, end: float, is_strict: bool) -> None:
        order = walk([formula], is_fixed)
        self._formula, self._end, self.is_strict = formula, end, is_strict
        self._steps = [node for node in order if node.has_time and node.args]
        self._fixed = {node: scope.fixed(node) for node in order if is_fixed(node)}
        self._instant, self._largest = _INSTANT * end, 0.0

    @np.errstate(all="ignore")
    def missed(self, stops: np.ndarray) -> list[float]:
        """More stops, such that every pulse shows at one of them or is as wide as the span between two."""
        if self._is_gentle():
            return []
        found: list[float] = []
        for spans in self._batches(stops):
            while len(spans.cell):
                # Just inside, where the rates are taken on either side of a switch.
                inner = Spans(spans.cell, spans.start + self._instant, spans.end - self._instant)
                cut, is_stop = self._cuts(inner)
                found.extend(np.unique(cut[is_stop]).tolist())
                spans = spans.only(~np.isnan(cut)).split(cut[~np.isnan(cut)])
        return found

    def _is_gentle(self) -> bool:
        """Whether the last step has no feature over the whole range of its argument, as in exp(sin(t))."""
        formula = self._formula
        known = {node: (np.min(value), np.max(value)) for node, value in self._fixed.items()}
        timed = [arg for arg in formula.args if arg.has_time]
        if formula.op not in _SMOOTH or len(timed) > 1:
            return False
        if any(np.ndim(self._fixed.get(arg, 0)) for arg in formula.args):
            return False
        reach = enclose(self._steps, known | {TIME: (np.float64(0), np.float64(self._end))})[timed[0]]
        curve = evaluate([formula], self._fixed | {timed[0]: np.linspace(*reach, 4 * _GENTLE + 1)})[formula]
        low, high = enclose([formula], known | {timed[0]: reach})[formula]
        steps = np.abs(np.diff(curve))
        return bool(steps.max() * len(steps) < _GENTLE * np.ptp(curve) and high - low < 2 * np.ptp(curve))

    def _batches(self, stops: np.ndarray) -> Iterator[Spans]:
        kinds = np.zeros(1, dtype=np.intp)
        for field in filter(np.ndim, self._fixed.values()):
            values, own = np.unique(field, return_inverse=True)
            kinds = np.unique(kinds * len(values) + own, return_inverse=True)[1] if kinds.any() else own
        cells = np.unique(kinds, return_index=True)[1]
        count = max(1, _BATCH // len(cells))
        for first in range(0, len(stops) - 1, count):
            ends = stops[first : first + count + 1]
            start, end = (np.repeat(side, len(cells)) for side in (ends[:-1], ends[1:]))
            yield Spans(np.tile(cells, len(ends) - 1), start, end)

    def _values(self, cell: np.ndarray, t: np.ndarray) -> dict[Node, Value]:
        return evaluate(self._steps, {node: pick(v, cell) for node, v in self._fixed.items()} | {TIME: t})

    def _value(self, cell: np.ndarray, t: np.ndarray) -> np.ndarray:
        value = self._values(cell, t)[self._formula]
        self._largest = np.abs(value).max(initial=self._largest, where=np.isfinite(value))
        return value

    def _bounds(self, spans: Spans) -> dict[Node, Interval]:
        points = {node: (pick(value, spans.cell),) * 2 for node, value in self._fixed.items()}
        return enclose(self._steps, points | {TIME: (spans.start, spans.end)})

    def _cuts(self, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
        """Where to cut each span, NaN if it is clear, and whether that is a stop."""
        low, high = self._bounds(spans)[self._formula]
        first, last = self._value(spans.cell, spans.start), self._value(spans.cell, spans.end)
        slight, rise = _SLIGHT * self._largest, np.abs(last - first)
        busy = np.flatnonzero((high - low > slight) & (spans.end > spans.start))
        cut = np.full(len(low), np.nan)
        spans = spans.only(busy)
        low, high, first, last, rise = (values[busy] for values in (low, high, first, last, rise))
        early, late = (self._value(spans.cell, spans.moment(share)) for share in _INSIDE)
        # A step notices a change between its ends, and a hump that fills most of it.
        hump = 0 if self.is_strict else 2 * np.minimum(np.abs(early - first), np.abs(late - last))
        margin = rise + hump + _SLACK * np.nan_to_num(high - low, posinf=0) + slight
        least, most = np.minimum(first, last) - margin, np.maximum(first, last) + margin
        suspect = (low < least) | (high > most)
        cut[busy[suspect]] = self._witnesses(spans.only(suspect), least[suspect], most[suspect])
        is_stop = ~np.isnan(cut)
        # A pulse at one end could hide its like within, so the rest of such a span is judged apart.
        abrupt = np.flatnonzero((rise > slight) & (np.abs(late - early) < _SLACK * rise) & ~is_stop[busy])
        abrupt = abrupt[self._turns(spans.only(abrupt))]
        cut[busy[abrupt]] = spans.only(abrupt).moment(_INSIDE[0])
        return cut, is_stop

    def _turns(self, spans: Spans) -> np.ndarray:
        """Whether some part of the formula may rise and fall within each span."""
        bounds, first, last = self._bounds(spans), *(self._values(spans.cell, t) for t in spans[1:])
        turns = np.zeros(len(spans.start), dtype=bool)
        for node in self._steps:
            low, high = bounds[node]
            turns |= high - low > (1 + _SLIGHT) * np.abs(last[node] - first[node])
        return turns

    def _witnesses(self, spans: Spans, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """A time in each span at which the formula leaves its range in some cell, or NaN if there is none."""
        distinct, group = np.unique(spans.start + 1j * spans.end, return_inverse=True)
        witness, owner = np.full(len(distinct), np.nan), np.arange(len(group))
        while len(owner):
            if len(owner) > _MOST_PIECES * len(group) + _BATCH:
                warn("A rate is too intricate in t to rule out a short pulse. Save more times to be sure.")
                break
            middle = spans.moment(0.5)
            value = self._value(spans.cell, middle)
            seen = (value < least[owner]) | (value > most[owner])
            witness[group[owner[seen]]] = middle[seen]
            go_on = np.isnan(witness[group[owner]]) & (spans.end - spans.start > self._instant)
            spans, owner = spans.only(go_on).split(middle[go_on]), np.tile(owner[go_on], 2)
            low, high = self._bounds(spans)[self._formula]
            go_on = (low < least[owner]) | (high > most[owner])
            spans, owner = spans.only(go_on), owner[go_on]
        return witness[group]
