"""Lévy flights: −(−dΔ)^s, the spectral power of the Laplacian of the domain."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ... import limits
from ...notation import (
    ATOM,
    LAPLACIAN,
    SUM,
    Math,
    product,
    row,
    sign,
)
from ...threads import in_threads
from ..grid import Grid
from ..operator import Modes, Operator, SelfAdjoint, ShapeModes, Symmetric, as_matrix
from ..space import Field
from ..transform import drop_noise, transform_of
from .diffusion import Diffusion
from .law import Law, OnExponential, Range, Written, uniform

# Up to here all eigenvectors of a mask cost less than its shifted inverses.
DENSE_CELLS = 1700
# The spacing of the shifts in log t, and how far they reach past the spectrum: together an error near 1e-5.
_SHIFT_STEP = 1.5
_SHIFT_MARGIN = 30.0


def levy(grid: Grid, rate: Field, power: float) -> Operator:
    rate = uniform(rate, "levy")
    if power == 1:
        return Diffusion(grid, rate)
    return (Levy if grid.mask is None else MaskedLevy)(grid, rate, power)


class Levy(SelfAdjoint):
    """On a box the Laplacian's eigenvectors are known, so its power is a product in the transform."""

    def __init__(self, grid: Grid, rate: float, power: float) -> None:
        self.space = self.grid = grid
        self._rate, self._power, self._transform = rate, power, transform_of(grid)
        self.bound = (rate * grid.laplacian_bound) ** power

    @cached_property
    def symbol(self) -> np.ndarray:
        return -((self._rate * self._transform.laplacian) ** self._power)

    @cached_property
    def modes(self) -> Modes:
        is_box, is_absorbing = self.grid.mask is None, self.grid.edge == "absorbing"
        return Modes(
            self._transform, self.symbol, 1.0, is_box, is_box or not is_absorbing, has_heavy_tails=True
        )

    @cached_property
    def loss(self) -> Field:
        return -self.apply(np.ones(self.grid.size)) if self.grid.edge == "absorbing" else 0.0

    @cached_property
    def diagonal(self) -> Field:
        return float(self.symbol.mean())

    def apply_symmetric(self, field: np.ndarray) -> np.ndarray:
        return drop_noise(self._transform.backward(self._transform.forward(field) * self.symbol))

    @cached_property
    def dense(self) -> np.ndarray:
        return self._transform.backward(self._transform.forward(np.eye(self.grid.size)) * self.symbol)


class MaskedLevy(Levy):
    """The power of the Laplacian of the shape itself. It never carries anyone between islands."""

    # Its factorisations take some 14 kB a cell.
    most_cells = 70_000

    @property
    def symmetric(self) -> Symmetric | None:
        """Not on offer: its products are good to 1e-5 only, and the box's modes precondition it badly."""
        return None

    @property
    def shape_modes(self) -> ShapeModes | None:
        return shifted_inverses(self.grid) if self.grid.size > DENSE_CELLS else None

    @cached_property
    def dense(self) -> np.ndarray:
        return -(self._rate**self._power) * _dense_power(self.grid, self._power)

    def apply_symmetric(self, field: np.ndarray) -> np.ndarray:
        field = _nonuniform_part(self.grid, field)
        if self.grid.size <= DENSE_CELLS:
            return -(self._rate**self._power) * (_dense_power(self.grid, self._power) @ field)
        return -(self._rate**self._power) * shifted_inverses(self.grid).power(self._power, field)


def _nonuniform_part(grid: Grid, field: np.ndarray) -> np.ndarray:
    """The field without its part in the Laplacian's null space: its mean on each piece."""
    if grid.edge == "absorbing":
        return field
    return field - (np.bincount(grid.pieces, field) / np.bincount(grid.pieces))[grid.pieces]


@lru_cache(maxsize=2)
def _eigenpairs(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Piece by piece, so that not even round-off links two islands."""
    laplacian = -Diffusion(grid, 1.0).dense
    values, vectors = np.zeros(grid.size), np.zeros_like(laplacian)
    for piece in range(grid.pieces.max() + 1):
        cells = np.flatnonzero(grid.pieces == piece)
        values[cells], vectors[np.ix_(cells, cells)] = np.linalg.eigh(laplacian[np.ix_(cells, cells)])
        if grid.edge != "absorbing":
            values[cells[0]] = 0
    return values, vectors


@lru_cache(maxsize=4)
def _dense_power(grid: Grid, power: float) -> np.ndarray:
    values, vectors = _eigenpairs(grid)
    return (vectors * values**power) @ vectors.T


class _ShiftedInverses:
    """λ^s = (sin πs / π) ∫ t^(s−1) λ / (λ + t) dt, by the trapezoid rule in log t.

    The shifts t depend on the grid alone, so every rate and power shares their factorisations.
    """

    def __init__(self, grid: Grid) -> None:
        limits.require_memory(grid.size, 14_000, "cells under the law 'levy' on a mask", "Use fewer cells.")
        self._grid, self._diffusion = grid, Diffusion(grid, 1.0)
        self._laplacian = -as_matrix(self._diffusion.entries, grid.size).tocsc()
        low, high = self._least_eigenvalue() / _SHIFT_MARGIN, self._diffusion.bound * _SHIFT_MARGIN
        count = math.ceil(math.log(high / low) / _SHIFT_STEP) + 1
        self._shifts = low * np.exp(_SHIFT_STEP * np.arange(count))
        self._factors = in_threads(self._factor, self._shifts)
        #: Samples of the spectrum, apart from 0.
        self.eigenvalues = np.geomspace(low * _SHIFT_MARGIN / 2, self._diffusion.bound, 60)

    def _factor(self, shift: float) -> SuperLU:
        matrix = self._laplacian + shift * sparse.eye_array(self._grid.size, format="csc")
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _least_eigenvalue(self) -> float:
        """The least one above zero, roughly, by inverse iteration."""
        factor = self._factor(1e-12 * self._diffusion.bound)
        vector = np.random.default_rng(0).standard_normal(self._grid.size)
        for _ in range(6):
            vector = _nonuniform_part(self._grid, factor.solve(_nonuniform_part(self._grid, vector)))
            if not vector.any():
                return self._diffusion.bound
            vector /= np.linalg.norm(vector)
        return float(vector @ (self._laplacian @ vector))

    def terms(self, fields: np.ndarray) -> np.ndarray:
        """Each field's part in the null space, then the rest of it, then each shifted inverse of that."""
        nonuniform = np.array([_nonuniform_part(self._grid, field) for field in fields])
        solved = in_threads(lambda factor: factor.solve(nonuniform.T).T, self._factors)
        return np.array([fields - nonuniform, nonuniform, *solved])

    def fit(self, values: np.ndarray) -> np.ndarray:
        """The weights of `terms` for a function of the Laplacian, given at 0 and at `eigenvalues`."""
        basis = np.column_stack(
            [np.ones(len(self.eigenvalues)), self._shifts / (self.eigenvalues[:, None] + self._shifts)]
        )
        size = np.abs(values[1:]) + 1e-6 * np.abs(values[1:]).max() + 1e-300
        relative = size.min() / size
        weights = np.linalg.lstsq(basis * relative[:, None], values[1:] * relative, rcond=1e-13)[0]
        return np.concatenate([values[:1], weights * np.append(1, self._shifts)])

    def power(self, s: float, field: np.ndarray) -> np.ndarray:
        """(−Δ)^s applied to a field with no part in the null space."""
        weights = math.sin(math.pi * s) / math.pi * _SHIFT_STEP * self._shifts**s

        def rest(exponent: float) -> float:
            return 1 / math.expm1(_SHIFT_STEP * exponent)

        # The nodes past each end are geometric sums. Share them between the last shift and t = 0 or ∞.
        at_zero = weights[0] * (rest(s) - rest(1 + s))
        at_infinity = weights[-1] * (rest(1 - s) - rest(2 - s)) / self._shifts[-1]
        weights[0] *= 1 + rest(1 + s)
        weights[-1] *= 1 + rest(2 - s)
        solved = in_threads(lambda factor: factor.solve(field), self._factors)
        smooth = sum(
            (weight * part for weight, part in zip(weights, solved, strict=True)), at_infinity * field
        )
        return at_zero * field - self._diffusion.apply(smooth)


shifted_inverses = lru_cache(maxsize=2)(_ShiftedInverses)


def _term(written: Written) -> tuple[str, Math]:
    base = Math(row(sign("−"), product(written.rate, LAPLACIAN).markup), SUM).within(ATOM)
    return "−", product(
        Math(f"<msup>{base.markup}{written.settings['power'].markup}</msup>"), written.density
    )


def _on_exponential(power: float) -> OnExponential:
    if power == 1:
        return OnExponential(same_as="fick")
    return OnExponential(heavy_tail="the Lévy flights", power=power)


LEVY = Law(levy, _term, numbers={"power": Range(above=0, most=1)}, on_exponential=_on_exponential)
