"""Whether a steady state is stable, with or without memory."""

from typing import NamedTuple

import numpy as np

from ..solvers.krylov import Operator
from ..solvers.spectrum import Spectrum, rightmost
from ..system.survey import stacked
from ..system.system import System

# A real part below this share of the fastest reaction cannot be told from zero.
_NEUTRAL = 1e-7


class Stability(NamedTuple):
    """Eigenvalues from right to left, without the zeros of conserved totals. `growing` are those right of 0."""

    eigenvalues: np.ndarray
    growing: np.ndarray
    is_certain: bool

    @property
    def critical_order(self) -> float:
        """Matignon's condition |arg z| > απ/2 holds for every eigenvalue just if α is below this."""
        return float(np.abs(np.angle(self.growing)).min(initial=np.inf) * 2 / np.pi)


def stability(system: System, state: np.ndarray) -> Stability:
    speed = system.survey(0.0, state).speed or system.slowest_movement() or 1.0
    spectrum = _cell_by_cell(system, state) or _coupled(system, state, speed)
    values = spectrum.values
    values = np.where(np.abs(values.imag) > _NEUTRAL * speed, values, values.real)
    return Stability(values, values[values.real > _NEUTRAL * speed], spectrum.is_certain)


def _cell_by_cell(system: System, state: np.ndarray) -> Spectrum | None:
    jacobian = system.jacobian(0.0, state)
    count, cells = jacobian.shape
    if any(jacobian.laws) or (jacobian.reaches and cells > 1):
        return None
    values = np.linalg.eigvals(stacked(jacobian.lumped(), list(range(count)), cells))
    values = np.take_along_axis(values, np.abs(values).argsort(axis=1), axis=1)[:, len(system.groups) :]
    return Spectrum(np.unique(values.astype(complex))[::-1], True)


def _coupled(system: System, state: np.ndarray, speed: float) -> Spectrum:
    solvers = system.shifted_solvers(0.0, state)
    sizes = system.sizes(state)[:, None]

    def resolvent(shift: float) -> Operator:
        solver = solvers(shift)
        return lambda vector: (solver.solve(vector.reshape(state.shape) * sizes, 1e-8) / sizes).ravel()

    start = np.random.default_rng(0).standard_normal(state.size) + 1
    return rightmost(resolvent, start, speed)
