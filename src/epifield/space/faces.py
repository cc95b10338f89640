"""The faces between a grid's cells and on its edge, and the sparse maps from cells to faces and back."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .grid import AXES, Grid
from .space import Field


class Border(NamedTuple):
    """The faces on the edge that look one `way` along an axis: on the box's side, or on a mask's outline."""

    axis: int
    way: int
    is_outline: bool

    @property
    def side(self) -> str:
        return "all" if self.is_outline else f"{AXES[self.axis]}_{'low' if self.way < 0 else 'high'}"


def harmonic_mean(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As a conductivity it is exact across a jump, and closes a face where one side has 0."""
    return 2 * a * np.divide(b, a + b, out=np.zeros(a.shape), where=b > 0)


def scaled_rows(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix with each row scaled."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    scaled = sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)
    scaled.eliminate_zeros()
    return scaled


@lru_cache(maxsize=4)
def borders(grid: Grid) -> dict[Border, np.ndarray]:
    """The cells along each border that has any."""
    found: dict[Border, np.ndarray] = {}
    for axis, count in enumerate(grid.shape):
        for way in (-1, 1):
            cells = np.flatnonzero(grid.neighbours(grid.step(axis, way)) < 0)
            place = np.unravel_index(grid.kept[cells], grid.shape)[axis]
            is_outline = grid.periodic | (place != (0 if way < 0 else count - 1))
            found |= {Border(axis, way, kind): cells[is_outline == kind] for kind in (False, True)}
    return {border: cells for border, cells in found.items() if len(cells)}


class Faces:
    """First those between two cells, `left` and `right`. Then, as `outer`, those of the open borders.

    An outer face points out of the domain, and its cell stands as both. `length` is from centre to centre, or
    to the edge. Values on the box's sides are extrapolated. On an outline's staircase that would gain
    nothing. With `edge_only`, the faces between cells are left out.
    """

    def __init__(self, grid: Grid, open_borders: tuple[Border, ...], edge_only: bool = False) -> None:
        self.grid = grid
        parts = []
        for axis in range(grid.dimension):
            ahead = grid.neighbours(grid.step(axis))
            cells = np.flatnonzero((ahead >= 0) & (ahead != np.arange(grid.size)) & (not edge_only))
            parts.append((cells, ahead[cells], axis, 1))
        parts += [(borders(grid)[b], borders(grid)[b], b.axis, b.way) for b in open_borders]
        counts = [len(part[0]) for part in parts]
        ends = np.cumsum(counts).tolist()[grid.dimension - 1 :]
        self.size, self.inner, self.outer = ends[-1], slice(ends[0]), slice(ends[0], None)
        self.borders = {border: slice(*ends[k : k + 2]) for k, border in enumerate(open_borders)}
        self.left, self.right = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        self.axis, self._way = (
            np.repeat(np.array([part[k] for part in parts], np.int8), counts) for k in (2, 3)
        )
        self.width = np.array(grid.spacing)[self.axis]
        self.length = self.width.copy()
        self.length[self.outer] /= 2

    @cached_property
    def _inward(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each outer face, its cell and the two behind. And the order to which those can extrapolate."""
        cells = np.tile(self.left[self.outer], (3, 1))
        depth, on_side = np.zeros(cells.shape[1], dtype=int), np.zeros(cells.shape[1], dtype=bool)
        for border, faces in self.borders.items():
            part = slice(faces.start - self.outer.start, faces.stop - self.outer.start)
            behind = self.grid.neighbours(self.grid.step(border.axis, -border.way))
            for k in (1, 2):
                found = behind[cells[k - 1, part]]
                cells[k, part] = np.where(found >= 0, found, cells[k - 1, part])
                depth[part] += found >= 0
            on_side[part] = not border.is_outline
        return cells, depth, on_side

    def _map(self, left: Field, right: Field, behind: Field) -> sparse.csr_array:
        """With these weights between two cells, and on the edge those of the three cells `behind` it."""
        inner, outer = np.arange(self.size)[self.inner], np.arange(self.size)[self.outer]
        cells = self._inward[0]
        rows = np.concatenate([inner, inner, outer, outer, outer])
        columns = np.concatenate([self.left[self.inner], self.right[self.inner], *cells])
        weights = [np.broadcast_to(side, inner.shape) for side in (left, right)]
        values = np.concatenate([*weights, *np.broadcast_to(behind, cells.shape)])
        used = values != 0
        return sparse.csr_array(
            (values[used], (rows[used], columns[used])), shape=(self.size, self.grid.size)
        )

    @cached_property
    def _extrapolation(self) -> np.ndarray:
        _, depth, on_side = self._inward
        return np.array([[1, 0, 0], [1.5, -0.5, 0]])[np.minimum(depth, on_side)].T

    @cached_property
    def from_left(self) -> sparse.csr_array:
        return self._map(1.0, 0.0, np.array([[1.0], [0], [0]]))

    @cached_property
    def from_right(self) -> sparse.csr_array:
        return self._map(0.0, 1.0, self._extrapolation)

    @cached_property
    def mean(self) -> sparse.csr_array:
        return self._map(0.5, 0.5, self._extrapolation)

    @cached_property
    def slope(self) -> sparse.csr_array:
        _, depth, on_side = self._inward
        one_sided = np.array([[0, 0, 0], [1, -1, 0], [2, -3, 1]])[np.minimum(depth, 1 + on_side)].T
        inverse = 1 / self.width[self.inner]
        return self._map(-inverse, inverse, one_sided / self.width[self.outer])

    @cached_property
    def components(self) -> list[sparse.csr_array]:
        """For each axis, from a vector's component along it to what that adds across the faces."""
        return [
            scaled_rows(self._way * (self.axis == axis), self.mean) for axis in range(self.grid.dimension)
        ]

    @cached_property
    def gain(self) -> sparse.csr_array:
        """From fluxes through the faces to the rates in the cells: minus the divergence."""
        inverse = 1 / self.width[self.inner]
        return self._map(-inverse, inverse, np.array([[-1.0], [0], [0]]) / self.width[self.outer]).T.tocsr()

    def summed(self, on_left: np.ndarray, on_right: np.ndarray) -> np.ndarray:
        """For each cell, the sum over its faces, divided by their widths."""
        size, inner = self.grid.size, self.inner
        right = np.bincount(self.right[inner], on_right[inner] / self.width[inner], size)
        return np.bincount(self.left, on_left / self.width, size) + right


faces_of = lru_cache(maxsize=6)(Faces)
