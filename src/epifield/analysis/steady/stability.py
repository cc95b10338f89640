"""Whether a steady state is stable, with or without memory."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvals, matrix_balance

from ...solvers.krylov import LinearMap
from ...solvers.spectrum import SOLVE_TOLERANCE, Spectrum, in_order, rightmost
from ...space.grid import Grid
from ...space.transform import transform_of
from ...system import conservation, survey
from ...system.algebra.jacobian import Jacobian, lump
from ...system.algebra.linear import ShiftedSolver
from ...system.survey import stacked
from ...system.system import System

# A real part below this share of the slowest flow, or of the eigenvalue itself, cannot be told from zero.
_NEUTRAL = 1e-7
# All eigenvalues cost no more than Arnoldi's few up to the first size, and seconds up to the second.
_DENSE_FIRST, _DENSE_LAST = 200, 2500
# A coefficient that varies by less than this share is even, as far as Newton's method can tell.
_EVEN = 1e-8


class Stability(NamedTuple):
    """The leading eigenvalues from right to left, without the zeros of conserved totals.

    `growing` are all those found with Re > 0. `only_waves_grow` where the state is stable while even.
    """

    eigenvalues: np.ndarray
    growing: np.ndarray
    is_certain: bool
    only_waves_grow: bool
    has_zero: bool

    @property
    def critical_order(self) -> float:
        """Matignon's condition |arg z| > απ/2 holds for every eigenvalue just if α is below this."""
        return float(np.abs(np.angle(self.growing)).min(initial=np.inf) * 2 / np.pi)


def stability(system: System, state: np.ndarray) -> Stability:
    speed = survey.fastest_rate(system, state)
    slow = max(min(speed, survey.slowest_flow(system)), 1e-16 * speed)

    def cleaned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level = _NEUTRAL * np.maximum(np.abs(values), slow) + 1e-15 * speed
        values = np.where(np.abs(values.imag) > level, values, values.real)
        return values, values[values.real > level]

    jacobian, only_waves_grow = system.jacobian(0.0, state), False
    if not any(jacobian.laws) and (not jacobian.reaches or system.space.size == 1):
        matrices = stacked(jacobian.lumped(), list(range(len(state))), system.space.size)
        spectrum = Spectrum(in_order(_without_zeros(np.linalg.eigvals(matrices), len(system.groups))))
    elif (by_mode := _dispersion_relation(jacobian)) is not None:
        even = _without_zeros(by_mode[:1], len(system.groups)).ravel()
        spectrum = Spectrum(in_order(np.append(even, by_mode[1:])))
        only_waves_grow = not len(cleaned(even)[1]) and not any(law and law.leaks for law in jacobian.laws)
    else:
        spectrum = _coupled(system, jacobian, state, speed, slow)
    growing = cleaned(np.append(spectrum.leading, spectrum.others))[1]
    # One real growing mode settles the question for every time order.
    is_certain = spectrum.is_certain or bool((growing.imag == 0).any())
    zero = _NEUTRAL * min(slow, 1e3 * system.movement.slowest() or slow)
    has_zero = bool((np.abs(spectrum.leading) < zero).any())
    return Stability(cleaned(spectrum.leading)[0], growing, is_certain, only_waves_grow, has_zero)


def _without_zeros(values: np.ndarray, count: int) -> np.ndarray:
    return np.take_along_axis(values, np.abs(values).argsort(axis=-1), axis=-1)[..., count:]


def _dispersion_relation(jacobian: Jacobian) -> np.ndarray | None:
    """With even coefficients, a row of eigenvalues for each of the grid's modes, the flattest first."""
    grid, count = jacobian.space, len(jacobian.laws)
    modes = [law.modes if law else None for law in jacobian.laws]
    exact = [own for own in modes if own and own.is_exact]
    if not isinstance(grid, Grid) or grid.mask is not None or len(exact) < sum(map(bool, jacobian.laws)):
        return None
    transform = exact[0].transform if exact else transform_of(grid)
    if any(own.transform is not transform for own in exact):
        return None
    if any(np.ptp(v) > _EVEN * np.abs(v).max() for v in jacobian.blocks.values()):
        return None
    if not all(reach.is_diagonal for reach in jacobian.reaches):
        return None
    symbols = [0 * transform.laplacian if own is None else own.symbol for own in modes]
    symbols += [np.asarray(reach.symbol) for reach in jacobian.reaches]
    table = np.array([symbol.ravel() for symbol in symbols])
    table = np.column_stack([table[:, 0], np.unique(table[:, 1:], axis=1)])
    blocks = lump({key: np.mean(value) for key, value in jacobian.blocks.items()}, count, list(table[count:]))
    for row in range(count):
        blocks[row, row] = blocks.get((row, row), 0.0) + table[row]
    return np.linalg.eigvals(stacked(blocks, list(range(count)), table.shape[1]))


def _coupled(system: System, jacobian: Jacobian, state: np.ndarray, speed: float, slow: float) -> Spectrum:
    # Fast movement leaves this much round-off in every eigenvalue of the whole matrix.
    is_sharp = np.finfo(float).eps * 100 * (system.movement.bound(0.0) + speed) < _NEUTRAL * slow
    if is_sharp and state.size <= _DENSE_FIRST:
        return _dense(system, jacobian)
    projection = conservation.projection(system.groups, state)
    # Units in which the compartments act on each other alike: in others, Ritz values can be far off.
    strengths = {key: np.abs(value).max() for key, value in jacobian.lumped().items()}
    matrix = stacked(strengths, list(range(len(state))), 1)[0]
    balanced, (units, _) = matrix_balance(np.maximum(matrix, 1e-9 * slow), permute=False, separate=True)
    sizes = units[:, None]

    def resolvent(shift: float) -> LinearMap:
        solver = ShiftedSolver(jacobian, shift, projection, units)
        return lambda v: (solver.solve(v.reshape(state.shape) * sizes, SOLVE_TOLERANCE) / sizes).ravel()

    start = np.random.default_rng(0).standard_normal(state.size) + 1
    spectrum = rightmost(resolvent, start, speed, slow, ceiling=2 * balanced.sum(axis=0).max())
    is_known = spectrum.is_certain and len(spectrum.leading)
    return _dense(system, jacobian) if not is_known and is_sharp and state.size <= _DENSE_LAST else spectrum


def _dense(system: System, jacobian: Jacobian) -> Spectrum:
    totals = sum(1 if group.pieces is None else int(group.pieces.max()) + 1 for group in system.groups)
    return Spectrum(in_order(_without_zeros(eigvals(jacobian.dense), totals)))
