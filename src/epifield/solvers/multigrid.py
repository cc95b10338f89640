"""A rough inverse of a sparse M-matrix, at a cost in proportion to its size."""

import numpy as np
from scipy import sparse

from .krylov import LinearMap

_DENSE_SIZE = 100


def v_cycle(matrix: sparse.csr_array) -> LinearMap:
    """One cycle of Ruge and Stüben's algebraic multigrid, which is symmetric if the matrix is.

    It works best if the rows sum to little, so that a uniform vector is what the matrix changes least.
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

    # PyAMG's own cycle also works out two residuals that nobody would look at. A recursive closure would
    # keep the hierarchy in memory until the next collection of garbage.
    def cycle(right: np.ndarray) -> np.ndarray:
        descent = []
        for level in levels:
            level.presmoother(level.A, x := np.zeros(len(right)), right)
            descent.append((level, x, right))
            right = level.R @ (right - level.A @ x)
        result = coarsest(last.A, right)
        for level, x, right in reversed(descent):
            result = x + level.P @ result
            level.postsmoother(level.A, result, right)
        return result

    return cycle
