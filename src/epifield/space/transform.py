"""The transform in which diffusion on a box is diagonal: cosines, sines or Fourier modes."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from ..threads import free_cores
from .grid import Grid

# Transforms leave round-off of this size, relative to the largest value, in every cell.
NOISE = 2e-15


def drop_noise(field: np.ndarray) -> np.ndarray:
    """Zero what is only round-off, in place: ahead of a front it would grow into an outbreak."""
    size = np.abs(field)
    field *= size > NOISE * size.max()
    return field


def fft_workers(size: int) -> int:
    return free_cores() if size > 30_000 else 1


class Transform:
    """Orthonormal transforms over the grid's whole box. Cells outside a mask count as zero."""

    drop_noise = staticmethod(drop_noise)

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._options = {"axes": tuple(range(-grid.dimension, 0)), "norm": "ortho"}

    def forward(self, fields: np.ndarray) -> np.ndarray:
        run = {"reflecting": fft.dctn, "absorbing": fft.dstn, "periodic": fft.rfftn}[self.grid.edge]
        return run(self.grid.to_box(fields), workers=fft_workers(fields.size), **self._options)

    def backward(self, modes: np.ndarray) -> np.ndarray:
        """The fields with these modes. `modes` is overwritten."""
        run = {"reflecting": fft.idctn, "absorbing": fft.idstn, "periodic": fft.irfftn}[self.grid.edge]
        workers = fft_workers(modes.size)
        box = run(modes, s=self.grid.shape, workers=workers, overwrite_x=True, **self._options)
        return self.grid.from_box(box)

    def leading(self, count: int) -> "Leading | None":
        """The same for only the first modes along each axis. None where that is not offered."""
        grid = self.grid
        return None if grid.periodic or grid.mask is not None or grid.dimension < 2 else Leading(grid, count)

    def angles(self, axis: int) -> np.ndarray:
        """The phase by which each mode advances from one cell to the next."""
        cells = self.grid.shape[axis]
        if not self.grid.periodic:
            first = 1 if self.grid.edge == "absorbing" else 0
            return np.pi * (first + np.arange(cells)) / cells
        last = axis == self.grid.dimension - 1
        return 2 * np.pi * (fft.rfftfreq(cells) if last else fft.fftfreq(cells))

    @cached_property
    def laplacian(self) -> np.ndarray:
        """The eigenvalues of minus the finite-volume Laplacian."""
        grid = self.grid
        parts = (
            grid.along(axis, (2 * np.sin(self.angles(axis) / 2) / grid.spacing[axis]) ** 2)
            for axis in range(grid.dimension)
        )
        return sum(parts, np.zeros(()))

    def of_weights(self, quadrant: np.ndarray) -> np.ndarray:
        """The eigenvalues of a convolution with even weights, given at offsets 0, 1, 2, ..."""
        for axis, cells in enumerate(self.grid.shape):
            values = fft.dct(quadrant, type=1, n=cells + 1, axis=axis)
            quadrant = values.take(np.rint(np.abs(self.angles(axis)) * cells / np.pi).astype(int), axis)
        return quadrant


class Leading:
    """A few modes along each axis, by products with their matrices: much less work than a whole transform."""

    def __init__(self, grid: Grid, count: int) -> None:
        run = fft.idct if grid.edge == "reflecting" else fft.idst
        self._bases = [run(np.eye(min(count, cells), cells), norm="ortho") for cells in grid.shape]

    def forward(self, fields: np.ndarray) -> np.ndarray:
        modes = fields
        # Each product uses up the first axis, and puts its modes last.
        for basis in self._bases:
            modes = modes.reshape(basis.shape[1], -1).T @ basis.T
        return modes.reshape([len(basis) for basis in self._bases])

    def backward(self, modes: np.ndarray) -> np.ndarray:
        for basis in self._bases:
            modes = modes.reshape(len(basis), -1).T @ basis
        return modes.ravel()


#: The same object for the same grid, so that its laws share the Laplacian's eigenvalues.
transform_of = lru_cache(maxsize=4)(Transform)
