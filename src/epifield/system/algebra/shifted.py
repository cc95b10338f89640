"""Linear systems (σ − J) x = b."""

from collections.abc import Callable

import numpy as np

from ...errors import ComputationError
from ...solvers.krylov import gmres
from . import methods
from .jacobian import Jacobian
from .methods import Changes, Method

# Iterations before another method is tried, and where there is none.
_PATIENCE, _MOST_ITERATIONS = 300, 1500
# With more round-off than this, an assembled matrix may be singular.
_UNSAFE_ROUND_OFF = 1e-3
_ALL_CHANGES = Changes()


class ShiftedSolver:
    """Solves with σ − J or its transpose, by default by the fastest method.

    GMRES makes up for what the method leaves out. If that stalls, the method's fallback takes over.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        shift: float,
        changes: Changes = _ALL_CHANGES,
        method: Callable[[Jacobian], Method] | None = None,
    ) -> None:
        self._jacobian, self._shift, self._changes = jacobian, shift, changes
        #: The relative error that fast movement leaves in an assembled matrix.
        self.round_off = 0.0
        for row, law in enumerate(jacobian.laws):
            if law is not None:
                rate = abs(shift) + float(np.abs(jacobian.local.get((row, row), 0.0)).mean())
                self.round_off = max(self.round_off, 1e-16 * law.bound / (rate or 1e-300))
        self._use((method or methods.method_for)(jacobian))

    def _use(self, method: Method) -> None:
        self._inverse = method.inverse(self._shift, self._changes, self.round_off > _UNSAFE_ROUND_OFF)
        self._method, self.is_direct = method, method.is_exact

    def apply(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        return self._jacobian.shifted(self._shift, x, transposed)

    def precondition(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        if (project := self._changes.projection) is None:
            return self._inverse(right, transposed)
        return project(self._inverse(project(right, transposed), transposed), transposed)

    def solve(self, right: np.ndarray, tolerance: float, transposed: bool = False) -> np.ndarray:
        first = self.precondition(right, transposed)
        if self.is_direct and self.round_off < tolerance:
            return first
        sizes = 1.0 if self._changes.sizes is None else self._changes.sizes[:, None]
        if transposed:
            sizes = 1 / sizes

        def operator(vector: np.ndarray) -> np.ndarray:
            image = self.precondition(self.apply(vector.reshape(right.shape) * sizes, transposed), transposed)
            return (image / sizes).ravel()

        fallback = self._method.fallback
        most = _PATIENCE if fallback else _MOST_ITERATIONS
        if (solution := gmres(operator, (first / sizes).ravel(), tolerance, most)) is not None:
            return solution.reshape(right.shape) * sizes
        if fallback and np.isfinite(right).all():
            self._use(fallback)
            return self.solve(right, tolerance, transposed)
        raise ComputationError("A linear system did not converge. Try fewer cells, or less extreme rates.")
