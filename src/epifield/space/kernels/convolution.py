"""Convolution with a kernel over the domain, by whichever sum is fastest."""

import math
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from scipy import fft, sparse

from ..grid import Grid
from ..operator import Coupling, Entries, as_matrix
from ..transform import Transform, drop_noise, fft_workers
from .banded import Banded
from .weights import gaussian_line, total_mass

# By dimension, the offsets up to which a kernel is a sparse matrix.
_SPARSE_OFFSETS = {1: 129, 2: 25, 3: 27}


class Convolution(Coupling):
    """The symmetric operator u -> K(u), from a quadrant of weights.

    Direct sums are exact cell by cell, however small the values. The FFT, used where those are slow,
    loses what is below 2e-15 of the largest value.
    """

    def __init__(self, grid: Grid, weights: np.ndarray) -> None:
        self.grid, self.weights = grid, weights
        self.reach = tuple(length - 1 for length in weights.shape)
        self.is_sparse = math.prod(2 * r + 1 for r in self.reach) <= _SPARSE_OFFSETS[grid.dimension]
        self.band, self.is_diagonal = max(self.reach), grid.periodic and grid.mask is None

    def apply(self, field: np.ndarray) -> np.ndarray:
        return self._method(field)

    adjoint = apply

    @cached_property
    def off_centre(self) -> "Convolution":
        """The same jumps without those that stay in their cell, whose round-off a fast rate would magnify."""
        if self.weights.flat[0] < 0.5:
            return self
        weights = self.weights.copy()
        weights.flat[0] = 0
        return Convolution(self.grid, weights)

    @property
    def mass(self) -> float:
        return total_mass(self.weights)

    @cached_property
    def coverage(self) -> np.ndarray:
        """K(1): the share of the kernel about each cell that falls inside the domain."""
        return self.apply(np.ones(self.grid.size))

    @cached_property
    def symbol(self) -> np.ndarray:
        """Its eigenvalues in the grid's transform: exact on a torus, and close away from an edge."""
        return Transform(self.grid).of_weights(self.weights)

    @cached_property
    def _full(self) -> np.ndarray:
        return self.weights[np.ix_(*[np.abs(np.arange(-r, r + 1)) for r in self.reach])]

    @cached_property
    def entries(self) -> Entries:
        """Rows, columns and values of the matrix. For narrow kernels."""
        grid, size = self.grid, self.grid.size
        padding = [(r, r) for r in self.reach]
        padded = np.pad(grid.numbering + 1, padding, mode="wrap" if grid.periodic else "constant") - 1
        windows = np.lib.stride_tricks.sliding_window_view(padded, grid.shape)
        columns = grid.from_box(windows[self._full > 0])
        offset, rows = np.nonzero(columns.reshape(-1, size) >= 0)
        return rows, columns[offset, rows], self._full[self._full > 0][offset]

    @cached_property
    def dense(self) -> np.ndarray:
        """The whole matrix. For small grids."""
        grid, distances = self.grid, []
        table = np.zeros(grid.shape)
        table[tuple(map(slice, self.weights.shape))] = self.weights
        for axis, index in enumerate(np.unravel_index(grid.kept, grid.shape)):
            if grid.periodic:
                is_off_centre = grid.along(axis, np.arange(grid.shape[axis]) > 0)
                table = table + np.roll(np.flip(table, axis), 1, axis) * is_off_centre
            distances.append(np.abs(index[:, None] - index))
        return table[tuple(distances)]

    @cached_property
    def _method(self) -> Callable[[np.ndarray], np.ndarray]:
        grid = self.grid
        if grid.dimension == 1 and grid.shape[0] * self._full.size <= 2e7:
            return self._along_line
        if self.is_sparse:
            return as_matrix(self.entries, grid.size).dot
        return self._wide_method()

    def _wide_method(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.dense.dot if self.grid.size <= 500 else self._by_fft

    def _along_line(self, field: np.ndarray) -> np.ndarray:
        line, reach = self.grid.to_box(field), self.reach[0]
        if self.grid.periodic:
            return self.grid.from_box(np.convolve(np.pad(line, reach, mode="wrap"), self._full, "valid"))
        return self.grid.from_box(np.convolve(line, self._full)[reach : reach + len(line)])

    @cached_property
    def _spectrum(self) -> tuple[tuple[int, ...], np.ndarray]:
        grid = self.grid
        if grid.periodic:
            return grid.shape, self.symbol
        shape = tuple(
            fft.next_fast_len(n + r, real=True) for n, r in zip(grid.shape, self.reach, strict=True)
        )
        return shape, Transform(Grid(shape, grid.low, grid.spacing, "periodic")).of_weights(self.weights)

    def _by_fft(self, field: np.ndarray) -> np.ndarray:
        grid, (shape, spectrum) = self.grid, self._spectrum
        options = {"workers": fft_workers(spectrum.size), "overwrite_x": True}
        # One axis at a time, so that rows of mere padding are never transformed.
        modes = fft.rfft(grid.to_box(field), shape[-1], workers=options["workers"])
        for axis in reversed(range(grid.dimension - 1)):
            modes = fft.fft(modes, shape[axis], axis, **options)
        modes *= spectrum
        for axis in range(grid.dimension - 1):
            modes = fft.ifft(modes, axis=axis, **options)[(slice(None),) * axis + (slice(grid.shape[axis]),)]
        return drop_noise(grid.from_box(fft.irfft(modes, shape[-1], **options)[..., : grid.shape[-1]]))


class GaussianConvolution(Convolution):
    """A Gaussian is a product over the axes, so it is applied one axis at a time."""

    def __init__(self, grid: Grid, scale: float) -> None:
        self._widths = [scale / step for step in grid.spacing]
        self._lines = [
            gaussian_line(width, cells, grid.periodic)
            for width, cells in zip(self._widths, grid.shape, strict=True)
        ]
        super().__init__(grid, reduce(np.multiply.outer, self._lines))

    def _wide_method(self) -> Callable[[np.ndarray], np.ndarray]:
        if self.grid.periodic or self.grid.dimension == 1:
            return super()._wide_method()
        passes: list[tuple[int, Banded]] = []
        returns: list[tuple[int, Banded]] = []
        for axis, cells in enumerate(self.grid.shape):
            width, line = self._widths[axis], self._lines[axis]
            if width < 5:
                offsets = np.arange(1 - len(line), len(line))
                matrix = sparse.diags_array(
                    list(line[np.abs(offsets)]), offsets=offsets, shape=(cells, cells)
                )
                passes.append((axis, Banded(matrix.tocsr(), height=32)))
            else:
                half = _half_gaussian(cells, width)
                passes.append((axis, Banded(half, height=8)))
                returns.append((axis, Banded(half.T.tocsr(), height=32)))

        def apply(field: np.ndarray) -> np.ndarray:
            box = self.grid.to_box(field)
            for axis, matrix in passes + returns[::-1]:
                box = matrix.along(axis, box)
            return self.grid.from_box(box)

        return apply


def _half_gaussian(cells: int, width: float) -> sparse.csr_array:
    """P with PᵀP = the Gaussian's matrix to 1e-12: two narrower Gaussians, through a far coarser grid."""
    step, margin = width / 2.4, 3.8 * width
    distance = (np.arange(-margin, cells - 1 + margin + step, step)[:, None] - np.arange(cells)) / width
    return sparse.csr_array(
        math.sqrt(step / math.pi) / width * np.exp(-(distance**2)) * (np.abs(distance) < 5.4)
    )
