"""Whether a steady state is stable, with or without memory."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from ..solvers.krylov import Operator
from ..solvers.spectrum import Spectrum, rightmost
from ..system import conservation
from ..system.linear import ShiftedSolver
from ..system.survey import stacked
from ..system.system import System

# A real part below this share of the slowest flow, or of the eigenvalue itself, cannot be told from zero.
_NEUTRAL = 1e-7


class Stability(NamedTuple):
    """Eigenvalues from right to left, without the zeros of conserved totals. `growing` have Re > 0."""

    eigenvalues: np.ndarray
    growing: np.ndarray
    is_certain: bool

    @property
    def critical_order(self) -> float:
        """Matignon's condition |arg z| > απ/2 holds for every eigenvalue just if α is below this."""
        return float(np.abs(np.angle(self.growing)).min(initial=np.inf) * 2 / np.pi)


def stability(system: System, state: np.ndarray) -> Stability:
    speed = system.survey(0.0, state).speed or system.slowest_movement() or 1.0
    slow = max(min(speed, system.slowest_flow), 1e-16 * speed)
    spectrum = _cell_by_cell(system, state) or _coupled(system, state, speed, slow)
    values = spectrum.values
    level = _NEUTRAL * np.maximum(np.abs(values), slow) + 1e-15 * speed
    values = np.where(np.abs(values.imag) > level, values, values.real)
    growing = values[values.real > level]
    # One real growing mode settles the question for every time order.
    return Stability(values, growing, spectrum.is_certain or bool((growing.imag == 0).any()))


def _cell_by_cell(system: System, state: np.ndarray) -> Spectrum | None:
    jacobian = system.jacobian(0.0, state)
    count, cells = jacobian.shape
    if any(jacobian.laws) or (jacobian.reaches and cells > 1):
        return None
    values = np.linalg.eigvals(stacked(jacobian.lumped(), list(range(count)), cells))
    values = np.take_along_axis(values, np.abs(values).argsort(axis=1), axis=1)[:, len(system.groups) :]
    return Spectrum(np.unique(values.astype(complex))[::-1], True)


def _coupled(system: System, state: np.ndarray, speed: float, slow: float) -> Spectrum:
    jacobian, projection = system.jacobian(0.0, state), conservation.projection(system.groups, state)
    # Units in which the compartments act on each other alike: in others, Ritz values can be far off.
    strengths = {key: np.abs(value).max() for key, value in jacobian.lumped().items()}
    matrix = stacked(strengths, list(range(len(state))), 1)[0]
    balanced, (units, _) = matrix_balance(np.maximum(matrix, 1e-9 * slow), permute=False, separate=True)
    sizes = units[:, None]

    def resolvent(shift: float) -> Operator:
        solver = ShiftedSolver(jacobian, shift, projection, units)
        return lambda vector: (solver.solve(vector.reshape(state.shape) * sizes, 1e-8) / sizes).ravel()

    start = np.random.default_rng(0).standard_normal(state.size) + 1
    return rightmost(resolvent, start, speed, slow, ceiling=2 * balanced.sum(axis=0).max())
