"""An approximate inverse of σ − J by multigrid, for movement that varies too much for the modes of a box."""

from functools import cache

import numpy as np
from scipy import sparse

from ...solvers.krylov import LinearMap
from ...solvers.multigrid import v_cycle
from .by_modes import weight_of
from .factorisations import Inverse
from .jacobian import Jacobian

# This share of its movement on the diagonal keeps a compartment that only moves from being singular.
_STIFFENING = 1e-12


def in_turn(jacobian: Jacobian, shift: float) -> Inverse:
    """One cycle for each compartment, with what those before it have passed on: block Gauss-Seidel."""
    count, cells = jacobian.shape

    @cache
    def cycle(row: int, transposed: bool) -> LinearMap:
        law, own = jacobian.laws[row], jacobian.local.get((row, row), 0.0)
        # Growth counts as decay, since a cycle diverges on an indefinite matrix.
        decay = np.broadcast_to(abs(shift) + np.abs(own), cells)
        if law is None:
            return lambda right: right / np.where(decay > 0, decay, 1.0)
        moves = Jacobian(jacobian.space, (law,), {}).matrix()
        diagonal = decay - _STIFFENING * moves.diagonal()
        matrix = sparse.diags_array(np.where(diagonal > 0, diagonal, 1.0)) - moves
        # Multigrid wants units in which movement leaves a uniform field alone.
        units = np.broadcast_to(1 / weight_of(law), cells)
        scaled = matrix @ sparse.diags_array(units)
        solve = v_cycle(sparse.csr_array(scaled.T if transposed else scaled))
        return (lambda right: solve(right * units)) if transposed else (lambda right: solve(right) * units)

    def inverse(right: np.ndarray, transposed: bool) -> np.ndarray:
        x, rows = right.copy(), range(count)[:: -1 if transposed else 1]
        for done, i in enumerate(rows):
            for j in rows[:done]:
                if (key := (j, i) if transposed else (i, j)) in jacobian.local:
                    x[i] += jacobian.local[key] * x[j]
            x[i] = cycle(i, transposed)(x[i])
        return x

    return inverse
