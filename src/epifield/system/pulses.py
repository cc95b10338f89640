"""The check that no pulse lies unseen between two stops, in any cell: branch and bound on its formula."""

from collections.abc import Iterator

import numpy as np

from ..errors import warn
from ..model.expression import TIME, Node, walk
from .intervals import enclose, evaluate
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


class PulseSearch:
    """For one formula in time and space. Cells in which it is the same count once.

    If it `is_strict`, even a pulse wide enough for any step to notice is reported.
    """

    def __init__(self, scope: Scope, formula: Node, end: float, is_strict: bool) -> None:
        self.is_strict = is_strict
        order = walk([formula], is_fixed)
        self._steps = [node for node in order if node.has_time and node.args]
        self._fixed = {node: scope.fixed(node) for node in order if is_fixed(node)}
        kinds = np.zeros(1, dtype=np.intp)
        for field in filter(np.ndim, self._fixed.values()):
            values, own = np.unique(field, return_inverse=True)
            kinds = np.unique(kinds * len(values) + own, return_inverse=True)[1] if kinds.any() else own
        self._cells = np.unique(kinds, return_index=True)[1]
        self._instant, self._largest = _INSTANT * end, 0.0

    def missed(self, stops: np.ndarray) -> list[float]:
        """More stops, such that every pulse shows at one of them or is as wide as the span between two."""
        found: list[float] = []
        for cell, start, end in self._batches(stops):
            while len(cell):
                suspect, witness = self._search(cell, start, end)
                found.extend(np.unique(witness).tolist())
                cell = np.tile(cell[suspect], 2)
                start, end = np.append(start[suspect], witness), np.append(witness, end[suspect])
        return found

    def _batches(self, stops: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        count = max(1, _BATCH // len(self._cells))
        for first in range(0, len(stops) - 1, count):
            ends = stops[first : first + count + 1]
            start, end = (np.repeat(side, len(self._cells)) for side in (ends[:-1], ends[1:]))
            yield np.tile(self._cells, len(ends) - 1), start, end

    def _value(self, cell: np.ndarray, t: np.ndarray) -> np.ndarray:
        value = evaluate(self._steps, {n: pick(v, cell) for n, v in self._fixed.items()} | {TIME: t})
        self._largest = np.abs(value).max(initial=self._largest, where=np.isfinite(value))
        return value

    def _bounds(self, cell: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[Value, Value]:
        points = {node: (pick(value, cell),) * 2 for node, value in self._fixed.items()}
        return enclose(self._steps, points | {TIME: (start, end)})

    def _evident(self, cell: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
        """The pairs that may hold a surprise, and the range of values that would be none to a step."""
        low, high = self._bounds(cell, start, end)
        first, last = self._value(cell, start), self._value(cell, end)
        margin = np.abs(last - first) + _SLACK * np.nan_to_num(high - low, posinf=0) + _SLIGHT * self._largest
        least, most = np.minimum(first, last) - margin, np.maximum(first, last) + margin
        pair = np.flatnonzero(((low < least) | (high > most)) & (end > start))
        early, late = (self._value(cell[pair], (start + at * (end - start))[pair]) for at in _INSIDE)
        hump = 0 if self.is_strict else 2 * np.minimum(np.abs(early - first[pair]), np.abs(late - last[pair]))
        least, most = least[pair] - hump, most[pair] + hump
        keep = (low[pair] < least) | (high[pair] > most)
        return pair[keep], least[keep], most[keep]

    @np.errstate(all="ignore")
    def _search(self, cell: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The suspect pairs in spans that hold a surprise, and for each the time of one in its span."""
        # Just inside, where the rates are taken on either side of a switch.
        start, end = start + self._instant, end - self._instant
        suspect, least, most = self._evident(cell, start, end)
        spans, span = np.unique(start[suspect], return_inverse=True)
        witness = np.full(len(spans), np.nan)
        piece, cell, start, end = np.arange(len(suspect)), cell[suspect], start[suspect], end[suspect]
        while len(piece):
            if len(piece) > _MOST_PIECES * len(suspect) + _BATCH:
                warn("A rate is too intricate in t to rule out a short pulse. Save more times to be sure.")
                break
            middle = (start + end) / 2
            value = self._value(cell[piece], middle)
            seen = (value < least[piece]) | (value > most[piece])
            witness[span[piece[seen]]] = middle[seen]
            go_on = np.tile(np.isnan(witness[span[piece]]) & (end - start > self._instant), 2)
            piece = np.tile(piece, 2)[go_on]
            start, end = np.append(start, middle)[go_on], np.append(middle, end)[go_on]
            low, high = self._bounds(cell[piece], start, end)
            go_on = (low < least[piece]) | (high > most[piece])
            piece, start, end = piece[go_on], start[go_on], end[go_on]
        split = ~np.isnan(witness[span])
        return suspect[split], witness[span[split]]
