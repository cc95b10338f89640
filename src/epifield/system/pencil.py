"""New infections F against everything else V, as the eigenvalue solver sees them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..solvers.krylov import Operator, lobpcg
from ..space.laws import Law
from ..space.transform import Transform
from .jacobian import Jacobian
from .linear import ShiftedSolver, method_for

_TOLERANCE = 1e-11


class Pencil:
    """F = `gains` and V = shift − `transitions`, or their transposes."""

    def __init__(
        self, gains: Jacobian, transitions: Jacobian, shift: float = 0.0, transposed: bool = False
    ) -> None:
        self.gains, self.transitions, self._shift, self._transposed = gains, transitions, shift, transposed
        self.size = gains.shape[0] * gains.shape[1]
        self.floor = 1e-9

    def gain(self, vector: np.ndarray) -> np.ndarray:
        apply = self.gains.adjoint if self._transposed else self.gains.apply
        return apply(vector.reshape(self.gains.shape)).ravel()

    @cached_property
    def _plain(self) -> ShiftedSolver:
        return ShiftedSolver(self.transitions, self._shift)

    def inverse(self, share: float) -> Operator:
        solver = (
            ShiftedSolver(self.transitions.plus(self.gains, share), self._shift) if share else self._plain
        )
        # Near the root a solve is ill-conditioned, but its error lies along the mode and does no harm.
        tolerance = 1e-8 if share else _TOLERANCE
        return lambda right: solver.solve(
            right.reshape(self.gains.shape), tolerance, self._transposed
        ).ravel()

    def symmetric_root(
        self, start: np.ndarray | None, tolerance: float
    ) -> tuple[float, np.ndarray, bool] | None:
        """With one infected compartment and no infection at a distance, weight × mode solves a symmetric problem."""
        law = self.transitions.laws[0]
        if len(self.gains.laws) > 1 or self.gains.reaches or self.transitions.reaches:
            return None
        gain = np.broadcast_to(self.gains.blocks.get((0, 0), 0.0), self.size)
        decay = self._shift - self.transitions.blocks.get((0, 0), 0.0)
        if law is None or not gain.any():
            ratio = np.divide(gain, decay, out=np.zeros(self.size), where=gain > 0)
            return float(ratio.max()), (ratio >= ratio.max() * (1 - 1e-13)).astype(float), True
        if method_for(self.transitions) != "transform" or np.min(law.weight) <= 0:
            return None
        gain, decay = gain / law.weight, decay / law.weight
        to_mode = 1.0 if self._transposed else 1 / law.weight
        guess = np.ones(self.size) if start is None else start / to_mode / np.max(start / to_mode)

        def loss(vector: np.ndarray) -> np.ndarray:
            image = law.apply_symmetric(vector)
            return np.subtract(decay * vector, image, out=image)

        if start is not None and tolerance > 1e-8:
            # Keep every hot spot in play, whatever the guess favoured.
            guess = guess + 1e-3
        value, vector, converged = lobpcg(
            gain, loss, _Preconditioner(law, gain, decay), guess, tolerance, 400
        )
        return value, vector * to_mode, converged


class _Preconditioner:
    """Approximates the inverse of V − F/ρ + a little, rebuilt as ρ settles."""

    def __init__(self, law: Law, gain: np.ndarray, decay: Any) -> None:
        self._law, self._gain, self._decay = law, gain, decay
        self._calls = 0
        self._solve: Callable[[np.ndarray], np.ndarray]

    def __call__(self, residual: np.ndarray, vector: np.ndarray, value: float) -> np.ndarray:
        law = self._law
        by_multigrid = law.is_sparse and (not law.is_near_diagonal or law.grid.pieces.any())
        if self._calls in ((0, 12) if by_multigrid else (0, 3, 8, 20, 50, 120)):
            potential = np.abs(self._decay - self._gain / value)
            felt = float(vector @ (potential * vector) / (vector @ vector)) + 1e-9 * float(
                np.mean(self._decay)
            )
            self._solve = (self._multigrid if by_multigrid else self._spectral)(potential + felt, 2 * felt)
        self._calls += 1
        return self._solve(residual)

    def _spectral(self, potential: np.ndarray, felt: float) -> Callable[[np.ndarray], np.ndarray]:
        symbol, transform = self._law.symbol, Transform(self._law.grid)
        spread = -float(symbol.mean())
        # The scaling makes it exact where movement is slow, and changes nothing where it is fast.
        scaling = np.sqrt((felt + spread) / (potential + spread))
        # Single precision halves the work, unless its round-off would be magnified by fast movement.
        kind = np.float32 if spread < 1e6 * felt else np.float64
        inverse = (felt / (felt - symbol)).astype(kind)

        def solve(residual: np.ndarray) -> np.ndarray:
            size = max(residual.max(), -residual.min()) or 1.0
            modes = transform.forward((residual * (scaling / size)).astype(kind))
            modes *= inverse
            return transform.backward(modes) * (scaling * (size / felt))

        return solve

    def _multigrid(self, potential: np.ndarray, felt: float) -> Callable[[np.ndarray], np.ndarray]:
        import pyamg

        rows, columns, values = self._law.entries
        values = values / np.broadcast_to(self._law.weight, potential.shape)[columns]
        matrix = sparse.csr_matrix((-values, (rows.astype(np.int32), columns.astype(np.int32))))
        matrix = matrix + sparse.diags(potential + 1e-14 * matrix.diagonal(), format="csr")
        return pyamg.ruge_stuben_solver(matrix, max_levels=30).aspreconditioner().matvec
