"""The heat kernel exp(scale² Δ/2), with the grid's own Laplacian and edge."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from .grid import Grid
from .laws.diffusion import Diffusion
from .operator import Coupling, as_matrix
from .transform import drop_noise, transform_of

# Up to this many cells along each axis, or in all of a mask, a product with the matrix is fastest.
_DENSE_CELLS = 512
# Weights below this are dropped. They are far below round-off, and their products would be denormal.
_NEGLIGIBLE = 1e-18
# exp(−x²/2) is negligible this many standard deviations out. The margin serves narrow kernels.
_DEVIATIONS, _MARGIN = 9.2, 16


class Heat(Coupling):
    """Symmetric and non-negative. It loses people only through an absorbing edge."""

    def __init__(self, grid: Grid, scale: float) -> None:
        self.grid, self._time = grid, scale**2 / 2
        self._variances = [(scale / step) ** 2 for step in grid.spacing]
        self.band, self.is_diagonal = _reach(max(self._variances)), grid.mask is None

    def apply(self, field: np.ndarray) -> np.ndarray:
        result = self._method(field)
        return result if field.min() < 0 else np.maximum(result, 0, out=result)

    adjoint = apply

    @cached_property
    def coverage(self) -> np.ndarray:
        ones = np.ones(self.grid.size)
        return self.apply(ones) if self.grid.edge == "absorbing" else ones

    @cached_property
    def symbol(self) -> np.ndarray:
        return np.exp(-self._time * transform_of(self.grid).laplacian)

    @cached_property
    def dense(self) -> np.ndarray:
        if self.grid.mask is None:
            return np.array([self.apply(unit) for unit in np.eye(self.grid.size)])
        matrix = np.maximum(self._by_series(np.eye(self.grid.size)), 0)
        return (matrix + matrix.T) / 2

    @cached_property
    def _method(self) -> Callable[[np.ndarray], np.ndarray]:
        grid = self.grid
        if grid.mask is not None:
            return self.dense.dot if grid.size <= _DENSE_CELLS else self._by_series
        is_small = max(grid.shape) <= _DENSE_CELLS
        # A kernel wider than the box has many images, and no thin tail for a transform to lose.
        is_narrow = all(v < cells**2 for v, cells in zip(self._variances, grid.shape, strict=True))
        return self._by_axes if is_small and is_narrow else self._by_transform

    @cached_property
    def _lines(self) -> list[np.ndarray]:
        grid = self.grid
        return [_line(v, cells, grid.edge) for v, cells in zip(self._variances, grid.shape, strict=True)]

    def _by_axes(self, field: np.ndarray) -> np.ndarray:
        box = self.grid.to_box(field)
        for matrix in self._lines:
            # Each product moves its axis to the end, so that all end in their places.
            box = np.tensordot(box, matrix, (0, 0))
        return box.ravel()

    def _by_transform(self, field: np.ndarray) -> np.ndarray:
        transform = transform_of(self.grid)
        return drop_noise(transform.backward(transform.forward(field) * self.symbol))

    @cached_property
    def _series(self) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """exp(a (X − 1)) = e^−a (I₀(a) + 2 Σ Iₖ(a) Tₖ(X)), where X has its spectrum within ±1."""
        laplacian = Diffusion(self.grid, 1.0)
        scaled = as_matrix(laplacian.entries, self.grid.size) * (2 / laplacian.bound)
        a = self._time * laplacian.bound / 2
        weights = special.ive(np.arange(_reach(a) + 1), a)
        weights[1:] *= 2
        return lambda u: scaled @ u + u, weights / weights.sum()

    def _by_series(self, field: np.ndarray) -> np.ndarray:
        times_x, weights = self._series
        before, term = field, times_x(field)
        result = weights[0] * before + weights[1] * term
        for weight in weights[2:][weights[2:] > _NEGLIGIBLE]:
            before, term = term, 2 * times_x(term) - before
            result += weight * term
        return drop_noise(result)


def _reach(variance: float) -> int:
    return math.ceil(_DEVIATIONS * math.sqrt(variance)) + _MARGIN


def _line(variance: float, cells: int, edge: str) -> np.ndarray:
    """The matrix along one axis: a random walk's e^−v Iₙ(v) on the endless line, and its mirror images."""
    offsets = np.arange(-_reach(variance), _reach(variance) + 1)
    weights = special.ive(np.abs(offsets), variance)
    weights *= (weights > _NEGLIGIBLE) / weights.sum()
    period, index = cells if edge == "periodic" else 2 * cells, np.arange(cells)
    wrapped = np.bincount(offsets % period, weights, period)
    mirror = {"periodic": 0, "reflecting": 1, "absorbing": -1}[edge]
    return np.maximum(
        wrapped[np.abs(index[:, None] - index)] + mirror * wrapped[(index[:, None] + index + 1) % period], 0
    )
