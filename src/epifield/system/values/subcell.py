"""What a grid's centres do not show of the coefficients: steps, steep ramps and spots within its cells."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...model.formulas.expression import NONLOCAL, TIME, ZERO, Node, rewrite, substitute, walk
from ...space.grid import AXES, Grid
from .intervals import enclose, evaluate
from .program import Value, is_fixed, pick
from .scope import JUST_INSIDE, Scope

# A cell is rough if the fourth difference along a diagonal is this share of the range there.
# For a sine that takes a wave of fewer than three cells.
_ROUGH = 0.05
# What varies by less than this share of a coefficient's size is ignored.
_SLIGHT = 1e-7
# Halvings of a cell in search of a spot: one a millionth as wide is found.
_HALVINGS = 21
# With this many boxes open in one cell, only the better half of each is followed.
_MOST_BOXES = 32
# Cells that are sampled at once, which bounds the memory.
_BATCH = 32_768
# The misplacement of an outline is averaged over this many cells each way, from this many points in each.
_WINDOW, _POINTS = 5, 64


class Roughness(NamedTuple):
    """Where in each cell a coefficient is highest and lowest: offsets [axis, cell], 0 in smooth cells.

    `weight` is the multiple of the two effects of sampling it there that bounds the error.
    """

    highest: np.ndarray
    lowest: np.ndarray
    weight: float


def rough_coefficients(scope: Scope) -> list[Roughness]:
    """Empty if the grid resolves every formula in space."""
    assert scope.grid is not None
    found: dict[frozenset[bytes], Roughness] = {}
    for formula in _coefficients(scope):
        with np.errstate(all="ignore"):
            rough = Coefficient(scope.grid, formula, scope.fixed).roughness()
        if rough is not None:
            found[frozenset((rough.highest.tobytes(), rough.lowest.tobytes()))] = rough
    return list(found.values())


def uniform_points(count: int) -> np.ndarray:
    """Offsets [axis, point, 1] in a cell. A Kronecker sequence spreads them uniformly along every axis."""
    return np.sqrt([2, 3, 5])[:, None, None] * np.arange(1, count + 1)[:, None] % 1 - 0.5


def _is_axis(node: Node) -> bool:
    return node.op == "coordinate" and node.label in AXES


def _coefficients(scope: Scope) -> list[Node]:
    """The largest parts of the formulas that are free of the state, with parameters written out, at t = 0."""
    model, meaning = scope.model, dict[str, Node]()

    def written_out(formula: Node) -> Node:
        return rewrite(formula, lambda node, args: meaning[node.label] if node.op == "constant" else None)

    for name, formula in model.constants.items():
        meaning[name] = written_out(formula)
    roots = list(map(written_out, [*model.dynamics(), *model.initial.values(), *model.measures.values()]))
    parts = list(roots)
    for node in walk(roots):
        if not is_fixed(node) or node.op in NONLOCAL:
            parts += [arg for arg in node.args if node.has_state or is_fixed(arg) or node.op in NONLOCAL]
    at_start = dict.fromkeys(substitute(part, {TIME: ZERO}) for part in parts if not part.has_state)
    return [p for p in at_start if p.args and any(map(_is_axis, walk([p], lambda n: n.op in NONLOCAL)))]


class Coefficient:
    """One formula, anywhere within the cells. Data, kernels and reductions keep their value in each."""

    def __init__(self, grid: Grid, formula: Node, at_centres: Callable[[Node], Value]) -> None:
        self._formula, self.grid, self.centre = formula, grid, at_centres(formula)
        varying: dict[Node, None] = {}
        for node in walk([formula]):
            if _is_axis(node) or (node.op not in NONLOCAL and any(arg in varying for arg in node.args)):
                varying[node] = None
        order = walk([formula], lambda node: node not in varying)
        self._steps = [node for node in order if node in varying and node.args]
        self._leaves = {node: at_centres(node) for node in order if node not in varying or not node.args}
        self._slight = _SLIGHT * np.abs(self.centre).max(initial=0, where=np.isfinite(self.centre))

    def _leaves_at(self, cells: np.ndarray, offsets: np.ndarray) -> dict[Node, np.ndarray]:
        values = {node: pick(value, cells) for node, value in self._leaves.items()}
        for node in filter(_is_axis, self._leaves):
            axis = AXES.index(node.label)
            values[node] = values[node] + offsets[axis] * self.grid.spacing[axis]
        return values

    def at(self, cells: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return evaluate(self._steps, self._leaves_at(cells, offsets))[self._formula]

    def _most(self, cells: np.ndarray, low: np.ndarray, high: np.ndarray, sign: int) -> np.ndarray:
        """An upper bound on the formula times `sign`, over a box in each cell."""
        lows, highs = self._leaves_at(cells, low), self._leaves_at(cells, high)
        ranges = enclose(self._steps, {node: (lows[node], highs[node]) for node in lows})
        return sign * ranges[self._formula][sign > 0]

    def highest(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The highest value that is found in each of these cells, and its offsets."""
        points = np.pad(uniform_points(_POINTS)[: self.grid.dimension], [(0, 0), (1, 0), (0, 0)])
        samples = np.nan_to_num(self.at(cells, points), nan=-np.inf)
        record, offsets = samples.max(axis=0), points[:, samples.argmax(axis=0), 0]
        self._seek(cells, 1, record, offsets, reach=0.5)
        return record, offsets

    def roughness(self) -> Roughness | None:
        grid = self.grid
        offsets = np.zeros((2, grid.dimension, grid.size))
        for cells in np.array_split(np.arange(grid.size), 1 + grid.size // _BATCH):
            offsets[:, :, cells] = list(self._extremes(cells))
        rough = np.flatnonzero(offsets.any(axis=(0, 1)))
        if not len(rough):
            return None
        high, low = (self.at(rough, side[:, rough]) for side in offsets)
        return Roughness(offsets[0], offsets[1], self._weight(rough, low, high))

    def _extremes(self, cells: np.ndarray) -> Iterator[np.ndarray]:
        """Where the rough cells are highest, then where they are lowest."""
        dimension = self.grid.dimension
        diagonals = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=dimension - 1)])
        points = diagonals.T[:, :, None] * np.linspace(-JUST_INSIDE, JUST_INSIDE, 5)
        samples = self.at(cells, points[..., None])
        bend = np.abs(np.diff(samples, 4, axis=1)).max(axis=(0, 1))
        points, samples = points.reshape(dimension, -1), samples.reshape(-1, len(cells))
        spread = np.ptp(samples, axis=0)
        is_rough = bend > _ROUGH * spread + self._slight
        for sign in (1, -1):
            best = (sign * samples).max(axis=0)
            moves = is_rough & (best > sign * self.centre[cells])
            offsets = points[:, (sign * samples).argmax(axis=0)] * moves
            self._seek(cells, sign, best + spread / 2 + self._slight, offsets, JUST_INSIDE)
            yield offsets

    def _seek(
        self, cells: np.ndarray, sign: int, record: np.ndarray, offsets: np.ndarray, reach: float
    ) -> None:
        """Branch and bound: note in `offsets` any point within `reach` of a centre that beats its `record`.

        The half with the higher bound leads to the top of a smooth peak. At a flat top it leads to the rim,
        and may never land inside. So the other half is kept too, while most of the first gap is open there.
        """
        owner = np.arange(len(cells))
        low, high = (np.full(offsets.shape, side) for side in (-reach, reach))
        most = self._most(cells, low, high, sign)
        first_gap = most - record
        used = {AXES.index(node.label) for node in filter(_is_axis, self._leaves)}
        for axis in list(range(len(low))) * _HALVINGS:
            is_open = most > record[owner]
            if not is_open.any():
                return
            owner, low, high = owner[is_open], low[:, is_open], high[:, is_open]
            lower_end, upper_start = high.copy(), low.copy()
            lower_end[axis] = upper_start[axis] = (low[axis] + high[axis]) / 2
            lower = self._most(cells[owner], low, lower_end, sign)
            upper = self._most(cells[owner], upper_start, high, sign)
            keeps_both = np.minimum(lower, upper) - record[owner] > first_gap[owner] / 2
            keeps_both &= (np.bincount(owner)[owner] < _MOST_BOXES) & (axis in used)
            kept = np.append(keeps_both | ~(upper > lower), keeps_both | (upper > lower))
            lower = np.where(np.isnan(lower), upper, lower)
            owner, most = np.tile(owner, 2)[kept], np.append(lower, upper)[kept]
            low, high = np.hstack([low, upper_start])[:, kept], np.hstack([lower_end, high])[:, kept]
            middle = (low + high) / 2
            value = sign * self.at(cells[owner], middle)
            better = (value > record[owner]) & np.isfinite(value)
            np.maximum.at(record, owner[better], value[better])
            best = better & (value == record[owner])
            offsets[:, owner[best]] = middle[:, best]

    def _weight(self, rough: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
        """A step lies within half a cell of where the grid has it, and along a curve that mostly cancels.

        A spot that no centre shows can have its whole effect.
        """
        from scipy import ndimage

        grid, centre = self.grid, self.centre
        top, bottom = (
            sign * grid.from_box(ndimage.maximum_filter(grid.to_box(sign * centre, -np.inf), 3))[rough]
            for sign in (1, -1)
        )
        if (np.maximum(high - top, bottom - low) > top - bottom + self._slight).any():
            return 1.0
        if grid.dimension == 1:
            return 0.5
        bias = np.zeros(grid.size)
        bias[rough] = self.at(rough, uniform_points(_POINTS)).mean(axis=0) - centre[rough]
        net = np.abs(ndimage.uniform_filter(grid.to_box(bias), _WINDOW)).sum() / (high - low).sum()
        return float(np.fmin(0.5, 2 * net + 1 / _POINTS))
