"""Peaks and dips of a formula in space that are too narrow for the centres of a grid's cells."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...model.formulas.expression import ONE, Node, build, number, verbatim, walk
from ...space.grid import Grid
from .intervals import enclose, evaluate, value_of
from .program import Value
from .subcell import Coefficient, uniform_points

# A feature that fills three cells along each axis is wide, and its flanks reach this many cells further.
_FLANK = 3
# A feature counts from this share of the value around it, and its amount may be off by this share.
_NOTABLE, _MISCOUNT = 0.1, 0.05
# What is below this share of a formula's largest value may be round-off.
_ROUND_OFF = 1e-12
# A rate of diffusion below this share of the largest closes the way, however thin the barrier.
_CLOSED = 1e-6
# The points in a cell that give its mean; the cells that are searched, and those whose means are taken.
_POINTS, _SEARCHED, _AVERAGED = 512, 2000, 400
# The cells within which a wall lies along a side of the box, and those in the tip of a wall that tapers.
_SIDE, _TIP = 2, 20
# The distances from a peak, in cells, at which its width is measured.
_DISTANCES = np.geomspace(1e-7, _FLANK, 200)


class Feature(NamedTuple):
    """`width` is in cells. `share` is what the centres show of its amount, 0 if they miss it."""

    kind: str
    cell: int
    width: float
    share: float


@lru_cache(maxsize=64)
def narrow_feature(grid: Grid, formula: Node, role: str) -> Feature | None:
    """One that is missed or miscounted, in a formula of numbers and axes alone.

    The `role` is "amount", "outline", or for a rate of diffusion, whose dips count by their resistance,
    "rate" or, if people cross the edge, "open rate".
    """
    with np.errstate(all="ignore"):
        centre, low, high = _on_box(grid, formula)
        size = np.abs(centre).max(initial=0, where=np.isfinite(centre))
        sides = [("peak", formula, centre, high), ("dip", build("neg", formula), -centre, -low)]
        closed = np.inf
        if role.endswith("rate") and size and not (centre < 0).any():
            least, closed = _CLOSED * size, 1 / (_CLOSED * size)
            resistance = build("div", ONE, build("max", formula, number(least)))
            sides[1] = "barrier", resistance, 1 / np.maximum(centre, least), 1 / np.maximum(low, least)
        for kind, signed, values, bounds in sides:
            search = _Search(grid, signed, values, 0.0 if kind == "barrier" else _ROUND_OFF * size)
            if found := search.worst(kind, bounds, role, closed if kind == "barrier" else np.inf):
                return found
    return None


def _on_box(grid: Grid, formula: Node) -> Iterator[np.ndarray]:
    """Its values at the centres, and its bounds in each cell. A pole on a face makes those infinite."""
    order = walk([formula])
    centres: dict[Node, Value] = {node: np.float64(node.label) for node in order if node.op == "number"}
    ranges = {node: (value, value) for node, value in centres.items()}
    for axis, name in enumerate(grid.axes):
        node = verbatim("coordinate", label=name)
        centres[node], half = grid.along(axis, grid.centres(axis)), 0.5001 * grid.spacing[axis]
        ranges[node] = centres[node] - half, centres[node] + half
    steps = [node for node in order if node.args]
    for value in (evaluate(steps, centres)[formula], *enclose(steps, ranges)[formula]):
        # Along an axis that it does not depend on, one cell stands for all.
        yield np.asarray(value, dtype=float).reshape(np.shape(value) or (1,) * grid.dimension)


class _Search:
    """For narrow peaks of one formula, over the whole box."""

    def __init__(self, grid: Grid, formula: Node, centre: np.ndarray, slight: float) -> None:
        self._grid, self._formula, self._centre, self._slight = grid, formula, centre, slight
        self._box = replace(grid, shape=centre.shape, mask=None, geography=None)
        self._axes = [axis for axis, count in enumerate(centre.shape) if count > 1]
        #: The highest level that something wide reaches near each cell: a dilated opening.
        self._wide = self._filtered(np.fmax, self._filtered(np.fmin, centre, 1), 1 + _FLANK)

    @cached_property
    def _inner(self) -> Coefficient:
        return Coefficient(self._box, self._formula, self._value)

    def _filtered(self, extreme: np.ufunc, box: np.ndarray, reach: int) -> np.ndarray:
        """The extreme within so many cells. SciPy's filters take longer to import than these to run."""
        for axis in self._axes:
            line = box.take(self._within(np.arange(-reach, box.shape[axis] + reach), axis), axis)
            line, covered = line.swapaxes(0, axis), 1
            while shift := min(covered, 2 * reach + 1 - covered):
                line, covered = extreme(line[shift:], line[:-shift]), covered + shift
            box = line.swapaxes(0, axis)
        return box

    def _within(self, index: np.ndarray, axis: int) -> np.ndarray:
        count = self._box.shape[axis]
        return index % count if self._grid.periodic else index.clip(0, count - 1)

    def _around(self, cells: np.ndarray, reach: int) -> np.ndarray:
        """A row of cells for each cell. Beyond the box they repeat those on its side."""
        shape = self._box.shape
        offsets = np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(shape)))).T
        index = np.array(np.unravel_index(cells, shape))[:, :, None] + offsets[:, None]
        return np.ravel_multi_index([self._within(each, axis) for axis, each in enumerate(index)], shape)

    def _is_narrow(self, peak: np.ndarray, wide: np.ndarray, floor: Value) -> np.ndarray:
        """Whether it stands out, and nothing wide reaches half its height."""
        margin = np.maximum(wide - floor, _NOTABLE * np.abs(wide) + self._slight)
        return np.isfinite(peak) & (peak - wide > margin)

    def worst(self, kind: str, bounds: np.ndarray, role: str, closed: float) -> Feature | None:
        """A barrier is `closed` from this resistance on."""
        candidates = self._is_narrow(bounds, self._wide, self._wide)
        if not candidates.any():
            return None
        is_wall = kind == "barrier" or (kind, role) == ("dip", "outline")
        floors = self._filtered(np.fmin, self._centre, _FLANK)
        candidates &= self._is_narrow(bounds, self._wide, floors)
        candidates &= self._counted(is_wall and role != "open rate")
        if candidates.any() and np.squeeze(candidates).ndim > 1:
            candidates &= ~self._tips(candidates, bounds, role, is_wall)
        cells = np.flatnonzero(candidates)
        if not len(cells):
            return None
        cells = cells[:: len(cells) // _SEARCHED | 1]
        peaks, places = self._inner.highest(cells)
        floor, centre = floors.ravel()[cells], self._centre.ravel()
        is_narrow = self._is_narrow(peaks, self._wide.ravel()[cells], floor)
        is_closed = bounds.ravel()[self._around(cells, 2)].max(axis=1) >= closed
        is_missed = self._is_narrow(peaks, np.fmax.reduce(centre[self._around(cells, 1)], axis=1), floor)
        # A closed barrier needs a centre beside it that resists as much as half the way across the box.
        beside = centre[self._around(cells, 1)][:, _beside(self._box.dimension)].max(axis=1)
        is_missed = np.where(is_closed, beside < _CLOSED * closed * max(self._box.shape) / 2, is_missed)
        suspects = np.flatnonzero(is_narrow & (is_missed | ~is_closed))
        order = suspects[np.lexsort((-peaks[suspects], ~is_missed[suspects]))]
        for k in order[: _AVERAGED // 5**self._box.dimension]:
            shown, true = self._amounts(cells[k], floor[k])
            is_off = abs(shown - true) > max(_MISCOUNT * true, _NOTABLE * abs(floor[k]))
            if is_off or is_missed[k]:
                width = self._width(cells[k], places[:, k], (peaks[k] + floor[k]) / 2)
                share = shown / true if is_off and true > 0 and not is_closed[k] else 0.0
                return Feature(kind, self._kept_cell(cells[k]), width, share)
        return None

    def _value(self, node: Node) -> Value:
        if node is self._formula:
            return self._centre.ravel()
        if node.op == "coordinate":
            return self._box.coordinate(node.label)
        return value_of(node, {})

    def _counted(self, is_wall: bool) -> np.ndarray:
        """The cells of the domain. A wall along a closed side of the box divides nothing."""
        grid, shape = self._grid, self._box.shape
        unused = tuple(axis for axis, count in enumerate(shape) if count == 1)
        counted = np.ones(shape, bool)
        if grid.mask is not None:
            counted &= grid.mask.any(axis=unused, keepdims=True)
        if is_wall and not grid.periodic:
            for axis in self._axes:
                counted.swapaxes(0, axis)[:_SIDE] = counted.swapaxes(0, axis)[-_SIDE:] = False
        return counted

    def _tips(self, narrow: np.ndarray, bounds: np.ndarray, role: str, is_wall: bool) -> np.ndarray:
        """Those that join something wide of their height, as the tip of a wedge does. But where people move,
        a link between two wide parts matters, and so does a long wall.
        """
        from scipy import ndimage

        adjacent = np.ones((3,) * narrow.ndim)
        labels, count = ndimage.label(narrow, adjacent)
        beside = self._filtered(np.fmax, np.where(narrow, -np.inf, np.fmin(bounds, self._wide)), 1)
        joints, _ = ndimage.label(narrow & (2 * beside > bounds + self._wide), adjacent)
        _, firsts = np.unique(joints, return_index=True)
        links = np.bincount(labels.ravel()[firsts[joints.ravel()[firsts] > 0]], minlength=count + 1)
        is_tip = links > 0 if role == "amount" else links == 1
        if is_wall:
            is_tip &= np.bincount(labels.ravel()) <= _TIP
        return is_tip[labels]

    def _amounts(self, cell: int, floor: float) -> tuple[float, float]:
        """Above the floor and within two cells: by the centres, and in truth."""
        cells = np.unique(self._around(np.array([cell]), 2))
        means = self._inner.at(cells, uniform_points(_POINTS)).mean(axis=0)
        return float(np.sum(self._centre.ravel()[cells] - floor)), float(np.sum(means - floor))

    def _width(self, cell: int, place: np.ndarray, level: float) -> float:
        """The least along any axis, at this level."""
        steps = np.eye(len(place))[:, :, None, None] * np.outer([-1, 1], _DISTANCES)
        values = self._inner.at(np.array([cell]), place[:, None, None, None] + steps)
        reached = (np.logical_and.accumulate(values > level, axis=-1) * _DISTANCES).max(axis=-1)
        shape = np.array(self._box.shape)
        before = np.unravel_index(cell, self._box.shape) + place + 0.5
        widths = np.minimum(reached, np.transpose([before, shape - before])).sum(axis=-1)
        return float(max(widths[shape > 1].min(initial=_FLANK), _DISTANCES[0]))

    def _kept_cell(self, cell: int) -> int:
        shape = self._box.shape
        index = zip(np.unravel_index(cell, shape), shape, strict=True)
        numbers = np.ravel(self._grid.numbering[tuple(k if count > 1 else slice(None) for k, count in index)])
        kept = numbers[numbers >= 0]
        return int(kept[len(kept) // 2])


def _beside(dimension: int) -> np.ndarray:
    """Of the cells within one of a cell, itself and those that share a face with it."""
    return np.abs(list(itertools.product((-1, 0, 1), repeat=dimension))).sum(axis=1) <= 1
