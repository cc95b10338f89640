"""A regular grid of cells, of which a mask may keep some."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..graphs import connected
from .geography import Geography
from .space import Space

AXES = ("x", "y", "z")
EDGES = ("reflecting", "absorbing", "periodic")


@dataclass(frozen=True, eq=False)
class Grid(Space):
    """Cells of equal size in a box with axes x, y, z, in that order.

    A field is a flat array over the kept cells, in C order of the box. `edge` is what the laws and kernels
    that are built on this grid take for theirs. Others ask those what they lose.
    """

    shape: tuple[int, ...]
    low: tuple[float, ...]
    spacing: tuple[float, ...]
    edge: str = "reflecting"
    mask: np.ndarray | None = None
    geography: Geography | None = None

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        """GIS tools want rows before columns."""
        axes = [(name, self.centres(axis)) for axis, name in enumerate(self.axes)]
        return dict(axes if self.geography is None else axes[::-1])

    def labelled(self, field: np.ndarray) -> np.ndarray:
        box = self.to_box(np.asarray(field, dtype=float), fill=np.nan)
        return box if self.geography is None else box.T

    def has_cells_of(self, other: Space) -> bool:
        return isinstance(other, Grid) and other.shape == self.shape and np.array_equal(other.kept, self.kept)

    def carried(self, fields: np.ndarray, other: Space) -> np.ndarray | None:
        if isinstance(other, Grid) and other.dimension == self.dimension:
            return self.resample(fields, other)
        return None

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: self.dimension]

    @property
    def periodic(self) -> bool:
        return self.edge == "periodic"

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape) if self.mask is None else int(np.count_nonzero(self.mask))

    @cached_property
    def cell_volume(self) -> float:
        return float(math.prod(self.spacing))

    @property
    def lengths(self) -> np.ndarray:
        """Those of the box's sides."""
        return np.multiply(self.shape, self.spacing)

    @property
    def laplacian_bound(self) -> float:
        """No eigenvalue of minus the Laplacian is greater."""
        return sum(4 / step**2 for step in self.spacing)

    @cached_property
    def kept(self) -> np.ndarray:
        """Where the kept cells stand in the flattened box."""
        return np.arange(self.size) if self.mask is None else np.flatnonzero(self.mask)

    def centres(self, axis: int) -> np.ndarray:
        """The cell centres along one axis of the box."""
        return self.low[axis] + (np.arange(self.shape[axis]) + 0.5) * self.spacing[axis]

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Values along one axis, shaped to broadcast over the box."""
        return values.reshape([-1 if a == axis else 1 for a in range(self.dimension)])

    def coordinate(self, name: str) -> np.ndarray:
        """The field of x, y or z; on a map also of lon or lat."""
        if name in AXES:
            axis = AXES.index(name)
            return self.from_box(np.broadcast_to(self.along(axis, self.centres(axis)), self.shape))
        assert self.geography is not None
        return self.geography.lon if name == "lon" else self.geography.lat

    def to_box(self, fields: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Spread the last axis over the box."""
        lead = fields.shape[:-1]
        if self.mask is None:
            return fields.reshape(lead + self.shape)
        box = np.full(lead + self.shape, fill, dtype=fields.dtype)
        for index in np.ndindex(lead):
            box[index][self.mask] = fields[index]
        return box

    def from_box(self, box: np.ndarray) -> np.ndarray:
        """Gather the kept cells from the trailing axes."""
        flat = box.reshape((*box.shape[: box.ndim - self.dimension], -1))
        return flat if self.mask is None else flat.take(self.kept, axis=-1)

    def describe(self, cell: int) -> str:
        names = ("lon", "lat") if self.geography is not None else self.axes
        return ", ".join(f"{name} = {self.coordinate(name)[cell]:.6g}" for name in names)

    @cached_property
    def numbering(self) -> np.ndarray:
        """The box of cell numbers, -1 outside the mask."""
        return self.to_box(np.arange(self.size), fill=-1)

    def neighbours(self, offset: tuple[int, ...]) -> np.ndarray:
        """For each cell, the number of the cell at this offset, or -1 if that is outside."""
        shifted = np.roll(self.numbering, [-step for step in offset], axis=tuple(range(self.dimension)))
        if not self.periodic:
            for axis, step in enumerate(offset):
                if step:
                    np.moveaxis(shifted, axis, 0)[slice(-step, None) if step > 0 else slice(-step)] = -1
        return self.from_box(shifted)

    def step(self, axis: int, length: int = 1) -> tuple[int, ...]:
        return tuple(length if a == axis else 0 for a in range(self.dimension))

    @cached_property
    def pieces(self) -> np.ndarray:
        if self.mask is None:
            return np.zeros(self.size, dtype=np.intp)
        from scipy import ndimage

        labels, count = ndimage.label(self.mask)
        if self.periodic and count > 1:
            ends = [
                np.concatenate([np.ravel(labels.take(end, axis)) for axis in range(self.dimension)])
                for end in (0, -1)
            ]
            touching = (ends[0] > 0) & (ends[1] > 0)
            return connected(count, ends[0][touching] - 1, ends[1][touching] - 1)[self.from_box(labels) - 1]
        return self.from_box(labels).astype(np.intp) - 1

    def resample(self, fields: np.ndarray, other: "Grid", order: int = 1) -> np.ndarray:
        """Interpolate fields given on another grid of the same domain (order 0: nearest cell)."""
        from scipy import ndimage

        box = other.to_box(fields)
        if other.mask is not None:
            nearest = ndimage.distance_transform_edt(~other.mask, return_distances=False, return_indices=True)
            box = box[(..., *nearest)]
        for axis in range(self.dimension):
            last, at = other.shape[axis] - 1, axis - self.dimension
            place = np.clip((self.centres(axis) - other.low[axis]) / other.spacing[axis] - 0.5, 0, last)
            below = (np.floor(place) if order else np.rint(place)).astype(int)
            share = self.along(axis, (place - below) * order)
            box = box.take(below, at) * (1 - share) + box.take(np.minimum(below + 1, last), at) * share
        return self.from_box(box)


@lru_cache(maxsize=8)
def with_edge(grid: Grid, edge: str) -> Grid:
    """The same cells for a law that has another edge. A periodic grid has none."""
    return grid if grid.periodic or edge == grid.edge else replace(grid, edge=edge)
