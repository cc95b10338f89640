"""The wave numbers of the modes of a uniform state on a grid."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...space.grid import Grid
from ...space.transform import transform_of
from ...system.algebra.delayed import DelayedJacobian

# A mode has a root if one of its eigenvalues is within this share of it.
_SAME = 1e-4
# The values up to which a matrix that is not sparse is still factorised.
_DENSE = 2500


def purest_wave(grid: Grid, field: np.ndarray) -> tuple[np.ndarray, float]:
    """Symmetry makes modes double, and a mixture leads nowhere. So take its strongest product of cosines."""
    return _wave(grid, np.abs(transform_of(grid).forward(field)))


def _wave(grid: Grid, strengths: np.ndarray) -> tuple[np.ndarray, float]:
    wave, numbers = np.ones(grid.shape), []
    for axis, index in enumerate(np.unravel_index(strengths.argmax(), strengths.shape)):
        angle, cells = transform_of(grid).angles(axis)[index], np.arange(grid.shape[axis]) + 0.5
        wave = wave * grid.along(axis, np.cos(angle * cells))
        numbers.append(angle / grid.spacing[axis])
    return grid.from_box(wave), float(np.linalg.norm(numbers))


def mean_wavenumber(grid: Grid, field: np.ndarray) -> float:
    """By Rayleigh's quotient, which is exact for a mode of the Laplacian."""
    box = grid.to_box(field, np.nan)
    slopes = sum(np.nansum(np.diff(box, axis=axis) ** 2) / h**2 for axis, h in enumerate(grid.spacing))
    return float(np.sqrt(slopes / (field @ field)))


def oscillating_wavenumber(grid: Grid, jacobian: DelayedJacobian, root: complex) -> float:
    """That of the mode which has this characteristic root."""
    units = np.eye(jacobian.present.shape[0])

    def miss(matrices: np.ndarray) -> np.ndarray:
        return np.abs(np.linalg.eigvals(matrices) / root - 1).min(axis=-1)

    def images(field: np.ndarray) -> np.ndarray:
        return np.stack([jacobian.apply(root, np.outer(unit, field)) for unit in units], axis=1)

    if miss(images(np.ones(grid.size)).mean(axis=-1)) < _SAME:
        return 0.0
    if grid.mask is not None:
        return mean_wavenumber(grid, _mode(jacobian, root))
    # A field that holds every mode once shows the matrices of all, if the transform separates them.
    transform = transform_of(grid)
    found = images(transform.backward(np.ones(transform.laplacian.shape))).reshape(-1, grid.size)
    real, imaginary = (
        np.moveaxis(transform.forward(part), 0, -1).reshape(*transform.laplacian.shape, *units.shape)
        for part in (found.real, found.imag)
    )
    # In a periodic domain it lists only the waves that run one way.
    misses = np.minimum(miss(real + 1j * imaginary), miss(real.conj() + 1j * imaginary.conj()))
    if misses.min() < _SAME:
        return _wave(grid, -misses)[1]
    return purest_wave(grid, _mode(jacobian, root))[1]


def _mode(jacobian: DelayedJacobian, root: complex) -> np.ndarray:
    """One compartment's share in it at one instant, by inverse iteration."""
    count, cells = jacobian.present.shape
    matrix = -root * sparse.eye_array(count * cells)
    for factor, part in zip(jacobian.factors(root), jacobian.parts, strict=True):
        is_dense = not part.is_sparse and count * cells <= _DENSE
        matrix = matrix + factor * (sparse.csr_array(part.dense) if is_dense else part.matrix())
    solve = splu(sparse.csc_array(matrix)).solve
    mode = solve(solve(np.random.default_rng(0).standard_normal(count * cells) + 0j))
    peak = np.abs(mode).argmax()
    return (mode / mode[peak]).real.reshape(count, cells)[peak // cells]
