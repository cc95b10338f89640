"""Exact and approximate inverses of σ − J, each a function of (right-hand side, transposed)."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import SuperLU, splu

from ...errors import ComputationError
from ...graphs import closure, components
from ...space.space import Field
from .jacobian import Blocks, Jacobian

Inverse = Callable[[np.ndarray, bool], np.ndarray]

# Against fast movement σ is lost in round-off. This much more on the diagonal keeps the matrix regular.
_STIFFENING = 1e-15
# LAPACK's band solver beats SuperLU up to these widths. On a line the band is full, and elsewhere hollow.
_WIDEST_BAND_ON_A_LINE, _WIDEST_BAND = 300, 40
# SuperLU keeps to the diagonal, and so to its ordering, unless that is this much smaller than another pivot.
_PIVOT_THRESHOLD = 1e-5
_SINGULAR = "A linear system is singular."


def dense_lu(jacobian: Jacobian, shift: float, stiffen: bool, thin: list[int]) -> Inverse:
    """The `thin` rows are eliminated first, so that pivoting lets no round-off of the others into them."""
    count, cells = jacobian.shape
    order = thin + [row for row in range(count) if row not in thin]
    matrix = -jacobian.dense
    if order != sorted(order):
        blocks = matrix.reshape(count, cells, count, cells)
        matrix = blocks.take(order, 0).take(order, 2).reshape(matrix.shape)
    diagonal = np.einsum("ii->i", matrix)
    diagonal += shift + _STIFFENING * np.abs(diagonal) if stiffen else shift
    # LAPACK reads rows as columns, so it factorises the transpose, with no copy.
    factors, pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
    if failed:
        raise ComputationError(_SINGULAR)

    def inverse(right: np.ndarray, transposed: bool) -> np.ndarray:
        result = np.empty(right.shape)
        solution, _ = lapack.dgetrs(factors, pivots, right[order].ravel(), trans=int(not transposed))
        result[order] = solution.reshape(right.shape)
        return result

    return inverse


def sparse_lu(jacobian: Jacobian, shift: float, stiffen: bool, keep_tails: bool) -> Inverse:
    """The inverse of the sparse part. With `keep_tails` no rows are swapped: that would let the round-off
    of a full compartment into an almost empty one."""
    rows, columns, values = jacobian.entries
    size = jacobian.size
    extra = np.full(size, shift)
    if stiffen:
        extra += _STIFFENING * np.bincount(rows[rows == columns], np.abs(values[rows == columns]), size)
    width = int(np.abs(rows - columns).max(initial=0))
    is_line = jacobian.space.dimension == 1 and not jacobian.space.is_network
    if width <= (_WIDEST_BAND_ON_A_LINE if is_line else _WIDEST_BAND):
        height = 3 * width + 1
        band = np.bincount(columns * height + 2 * width + rows - columns, -values, size * height)
        band = band.astype(float, copy=False).reshape(size, -1).T
        band[2 * width] += extra
        factors, pivots, failed = lapack.dgbtrf(band, width, width, overwrite_ab=True)
        if failed:
            raise ComputationError(_SINGULAR)
        if not keep_tails or (pivots == np.arange(size)).all():
            solve = partial(lapack.dgbtrs, factors, width, width, ipiv=pivots)
            return _interleaved(lambda right, transposed: solve(right, trans=int(transposed))[0])
    every = np.arange(size)
    places = np.append(rows, every), np.append(columns, every)
    lu = _superlu(
        sparse.csc_array((np.append(-values, extra), places)), 0 if keep_tails else _PIVOT_THRESHOLD
    )
    if lu is None:
        raise ComputationError(_SINGULAR)
    return _solver(lu)


def _superlu(matrix: sparse.csc_array, threshold: float) -> SuperLU | None:
    """None if it is singular."""
    try:
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=threshold, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def _solver(lu: SuperLU) -> Inverse:
    return _interleaved(lambda right, transposed: lu.solve(right, "T" if transposed else "N"))


def m_matrix_lu(jacobian: Jacobian, shift: float) -> Inverse | None:
    """Elimination along the diagonal. It meets only positive pivots just if σ − J is an M-matrix, and then
    subtracts nothing off the diagonal, so that even the smallest entries of a solution are accurate.
    """
    count, cells = jacobian.shape
    if jacobian.is_sparse:
        rows, columns, values = jacobian.entries
        matrix = sparse.csc_array((values, (rows, columns)), shape=(count * cells,) * 2)
    else:
        order = np.arange(count * cells).reshape(count, cells).T.ravel()
        matrix = sparse.csc_array(jacobian.dense[np.ix_(order, order)])
    matrix = shift * sparse.eye_array(count * cells, format="csc") - matrix
    matrix.eliminate_zeros()
    if matrix.diagonal().min() <= 0 or (lu := _superlu(matrix, 0)) is None:
        return None
    pivots = lu.U.diagonal()
    if (pivots[np.isfinite(pivots)] <= 0).any() or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    if not np.isfinite(pivots).all():
        raise ComputationError(
            "The drift is so strong that the principal mode overflows. Raise the rate of diffusion."
        )
    return _solver(lu)


def sparse_lu_in_stages(jacobian: Jacobian, shift: float, stiffen: bool, keep_tails: bool) -> Inverse:
    """Where compartments feed each other one way only, as E does I, each stage has its own factors.

    A network fills in heavily, so that saves much. A stage that is never fed is never factorised.
    """
    count, blocks = len(jacobian.laws), {key: v for key, v in jacobian.local.items() if np.any(v)}
    links = np.zeros((count, count), dtype=bool)
    for key in blocks:
        links[key] = True
    fed_by = closure(links)
    if jacobian.near_reaches or fed_by.all():
        return sparse_lu(jacobian, shift, stiffen, keep_tails)
    stages = sorted(components(links, "strong"), key=lambda stage: fed_by[stage[0]].sum())

    @cache
    def factors(stage: tuple[int, ...]) -> Inverse:
        own = {(stage.index(i), stage.index(j)): v for (i, j), v in blocks.items() if {i, j} <= set(stage)}
        part = Jacobian(jacobian.space, tuple(jacobian.laws[row] for row in stage), own)
        return sparse_lu(part, shift, stiffen, keep_tails)

    def inverse(right: np.ndarray, transposed: bool) -> np.ndarray:
        x = right.copy()
        for stage in stages[::-1] if transposed else stages:
            for key, value in blocks.items():
                i, j = key[::-1] if transposed else key
                if i in stage and j not in stage:
                    x[i] += value * x[j]
            if x[list(stage)].any():
                x[list(stage)] = factors(stage)(x[list(stage)], transposed)
        return x

    return inverse


def _interleaved(solve: Inverse) -> Inverse:
    return lambda right, transposed: np.ascontiguousarray(
        solve(right.T.ravel(), transposed).reshape(right.shape[::-1]).T
    )


class CellBlocks:
    """The inverse of one small matrix for each cell or mode, by elimination on whole arrays."""

    def __init__(self, blocks: Blocks, count: int) -> None:
        self._count, self._factors = count, dict(blocks)
        lu = self._factors
        for k in range(count):
            lu[k, k] = 1 / np.where(np.abs(lu[k, k]) > 1e-200, lu[k, k], 1.0)
            for i in (i for i in range(k + 1, count) if (i, k) in lu):
                lu[i, k] = lu[i, k] * lu[k, k]
                for j in (j for j in range(k + 1, count) if (k, j) in lu):
                    lu[i, j] = lu.get((i, j), 0.0) - lu[i, k] * lu[k, j]

    def __call__(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        x, rows = right.copy(), range(self._count)
        for sweep, divides in ((rows, transposed), (rows[::-1], not transposed)):
            for done, i in enumerate(sweep):
                for j in sweep[:done]:
                    if (key := (j, i) if transposed else (i, j)) in self._factors:
                        x[i] -= self._factors[key] * x[j]
                if divides:
                    x[i] *= self._factors[i, i]
        return x


def shifted_blocks(blocks: Blocks, diagonals: list[Field]) -> CellBlocks:
    matrix = {key: -value for key, value in blocks.items()}
    for row, diagonal in enumerate(diagonals):
        matrix[row, row] = matrix.get((row, row), 0.0) + diagonal
    return CellBlocks(matrix, len(diagonals))


def pointwise(jacobian: Jacobian, shift: float, damping: float = 1.0) -> Inverse:
    """Each cell on its own: exact without movement, and close where movement is slow."""
    diagonals = [shift if law is None else shift - damping * law.diagonal for law in jacobian.laws]
    return shifted_blocks(jacobian.local, diagonals)
