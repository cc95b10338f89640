"""A rough inverse of a sparse M-matrix, at a cost in proportion to its size."""

import numpy as np
from scipy import sparse

from .krylov import LinearMap

_DENSE_SIZE = 100


def v_cycle(matrix: sparse.csr_array) -> LinearMap:
    """One cycle of Ruge and Stüben's algebraic multigrid, which is symmetric if the matrix is.

    It works best if the rows sum to little, so that an even vector is what the matrix changes least.
    """
    import pyamg

    indices = matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int32, copy=False)
    hierarchy = pyamg.ruge_stuben_solver(
        sparse.csr_array((matrix.data, *indices), shape=matrix.shape),
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_levels=30,
    )
    *levels, last = hierarchy.levels
    # Coarsening stops early where there are many islands, each down to one cell.
    coarsest = pyamg.coarse_grid_solver("pinv" if last.A.shape[0] < _DENSE_SIZE else "splu")

    # PyAMG's own cycle also works out two residuals that nobody would look at.
    def cycle(right: np.ndarray, depth: int = 0) -> np.ndarray:
        if depth == len(levels):
            return coarsest(last.A, right)
        level, x = levels[depth], np.zeros(len(right))
        level.presmoother(level.A, x, right)
        x += level.P @ cycle(level.R @ (right - level.A @ x), depth + 1)
        level.postsmoother(level.A, x, right)
        return x

    return cycle
