"""Linear systems (σ − J) x = b: which method, and how exact."""

from collections.abc import Callable, Sequence

import numpy as np

from ...errors import ComputationError
from ...solvers.krylov import gmres
from ...space.grid import Grid
from . import by_modes, by_multigrid, factorisations
from .jacobian import Jacobian

#: Removes from a change what would alter a conserved total, or does the transpose of that.
Projection = Callable[[np.ndarray, bool], np.ndarray]

# Unknowns up to which a dense factorisation beats a sparse one, iteration on a sparse part, any iteration,
# and no answer at all.
_TINY_SIZE, _SMALL_SIZE, _DENSE_SIZE, _LAST_RESORT_SIZE = 40, 400, 1300, 5000
# The work of a sparse factorisation, in units where 1e7 is about 0.1 s.
_CHEAP, _AFFORDABLE, _POSSIBLE = 3e6, 3e8, 2e10
# A network that fills in more than this is well connected, and so iteration converges fast on it.
_ON_A_NETWORK = 3e7
# One such unit is worth this many operations on a band, of which a better ordering saves some.
_BAND_OPERATIONS = 100
# Iterations before another method is tried, and where there is none.
_PATIENCE, _MOST_ITERATIONS = 300, 1500
# Jacobi's step damps the shortest waves best with the diagonal of movement overstated by this much.
_DAMPING = 1.3
# Coefficients that vary by less than this share of the fastest movement hardly matter beyond a few modes.
_NEARLY_UNIFORM = 0.1
# With more round-off than this, an assembled matrix may be singular.
_UNSAFE_ROUND_OFF = 1e-3


def sparse_work(jacobian: Jacobian, count: int) -> float:
    """On a grid, that of nested dissection (George, SIAM J. Numer. Anal. 10, 1973)."""
    if (space := jacobian.space).is_network:
        band = max((law.band for law in jacobian.laws if law), default=0)
        return count**3 * space.size * band**2 / _BAND_OPERATIONS
    if (dimension := len(space.labels)) < 2:
        return 0.0
    return count**3 * (space.size**1.5 if dimension == 2 else space.size**2 / 10)


def method_for(jacobian: Jacobian) -> str:
    """ "cells", "sparse" or "dense" for a factorisation; "transform" for preconditioned iteration."""
    laws = [law for law in jacobian.laws if law is not None]
    count, cells = jacobian.shape
    is_near = len(jacobian.near_reaches) == len(jacobian.reaches)
    if count * cells <= (_TINY_SIZE if is_near else _SMALL_SIZE):
        return "dense"
    if not laws and not jacobian.near_reaches:
        return "cells"
    if all(law.is_sparse for law in laws):
        limit = (
            _ON_A_NETWORK
            if jacobian.space.is_network
            else _CHEAP
            if _has_close_modes(jacobian)
            else _AFFORDABLE
        )
        if sparse_work(jacobian, count) <= limit:
            return "sparse"
    return "dense" if count * cells <= _DENSE_SIZE else "transform"


def _has_close_modes(jacobian: Jacobian) -> bool:
    laws = [law for law in jacobian.laws if law is not None]
    return all(law.modes and law.modes.is_close for law in laws) and not jacobian.space.pieces.any()


def can_factorise(jacobian: Jacobian) -> bool:
    return _is_exact(jacobian, method_for(jacobian))


def has_pivots(jacobian: Jacobian) -> bool:
    """Whether the whole matrix can be eliminated, however slowly."""
    count, cells = jacobian.shape
    return count * cells <= _DENSE_SIZE or (jacobian.is_sparse and sparse_work(jacobian, count) <= _POSSIBLE)


def _is_exact(jacobian: Jacobian, method: str) -> bool:
    return method == "dense" or (
        method != "transform" and len(jacobian.near_reaches) == len(jacobian.reaches)
    )


class ShiftedSolver:
    """Solves with σ − J or its transpose.

    `projection` confines the problem to changes that keep the conserved totals, where it stays regular
    as σ tends to 0. `sizes` are the typical sizes of the rows, by which errors are measured.
    `thin` rows are almost empty in places, and must stay so: above all in a time step, ahead of a front.
    Iteration is slow on a matrix that `is_indefinite`, so a dearer factorisation pays there.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        shift: float,
        projection: Projection | None = None,
        sizes: np.ndarray | None = None,
        thin: Sequence[int] = (),
        stepping: bool = False,
        is_indefinite: bool = False,
    ) -> None:
        self._jacobian, self._shift, self._projection = jacobian, shift, projection
        self._thin, self._stepping = list(thin), stepping
        self._sizes = np.ones((len(jacobian.laws), 1)) if sizes is None else sizes[:, None]
        decay = [
            float(np.abs(jacobian.local.get((row, row), 0.0)).mean()) for row in range(len(jacobian.laws))
        ]
        bounds = [0.0 if law is None else law.bound for law in jacobian.laws]
        #: The relative error that fast movement leaves in an assembled matrix.
        self.round_off = max(
            1e-16 * bound / (abs(shift) + rate or 1e-300) for bound, rate in zip(bounds, decay, strict=True)
        )
        self._method = method_for(jacobian)
        is_affordable = sparse_work(jacobian, len(jacobian.laws)) <= _AFFORDABLE
        factorises = is_indefinite and is_affordable and self._fallback() == "sparse"
        self._use("sparse" if factorises else self._method)

    def _use(self, method: str) -> None:
        jacobian, shift, stiffen = self._jacobian, self._shift, self.round_off > _UNSAFE_ROUND_OFF
        self._method = method
        if method == "dense":
            self._inverse = factorisations.dense_lu(jacobian, shift, stiffen, self._thin)
        elif method == "sparse" and jacobian.space.is_network:
            self._inverse = factorisations.sparse_lu_in_stages(jacobian, shift, stiffen, bool(self._thin))
        elif method == "sparse":
            self._inverse = factorisations.sparse_lu(jacobian, shift, stiffen, bool(self._thin))
        elif method == "cells":
            self._inverse = factorisations.pointwise(jacobian, shift)
        else:
            self._inverse = self._two_sided()
        self.is_direct = _is_exact(jacobian, method)

    def _two_sided(self) -> factorisations.Inverse:
        """First within cells, then within modes: one of them is close whether movement is slow or fast.

        Where the box's modes are far from those of the movement, multigrid does for both.
        """
        jacobian = self._jacobian
        by_cell = factorisations.pointwise(jacobian, self._shift, _DAMPING)
        laws, keep_tails = (
            [law for law in jacobian.laws if law is not None],
            self._stepping and bool(self._thin),
        )
        if not isinstance(grid := jacobian.space, Grid) or not all(law.modes for law in laws):
            return by_cell
        # Coarse grids would carry a trace of each thin row far ahead of its front.
        if all(law.is_sparse for law in laws) and not (keep_tails or _has_close_modes(jacobian)):
            return by_multigrid.in_turn(jacobian, self._shift)
        if shape_modes := next((law.shape_modes for law in laws if law.shape_modes), None):
            by_mode, is_exact = by_modes.of_shape(jacobian, grid, shape_modes, self._shift, keep_tails), True
        else:
            by_mode = by_modes.of_box(jacobian, grid, self._shift, keep_tails)
            is_exact = all(law.modes and law.modes.is_exact for law in laws)
        spread = max((float(np.ptp(value)) for value in jacobian.local.values()), default=0.0)
        if is_exact and all(
            spread <= (0 if law is None else _NEARLY_UNIFORM * law.bound) for law in jacobian.laws
        ):
            return by_mode

        def inverse(right: np.ndarray, transposed: bool) -> np.ndarray:
            first = by_cell(right, transposed)
            first += by_mode(right - self.apply(first, transposed), transposed)
            return first

        return inverse

    def apply(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        result = self._jacobian.adjoint(x) if transposed else self._jacobian.apply(x)
        return np.subtract(self._shift * x, result, out=result)

    def precondition(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        if self._projection is None:
            return self._inverse(right, transposed)
        return self._projection(self._inverse(self._projection(right, transposed), transposed), transposed)

    def solve(self, right: np.ndarray, tolerance: float, transposed: bool = False) -> np.ndarray:
        first = self.precondition(right, transposed)
        if self.is_direct and self.round_off < tolerance:
            return first
        sizes = 1 / self._sizes if transposed else self._sizes

        def operator(vector: np.ndarray) -> np.ndarray:
            image = self.precondition(self.apply(vector.reshape(right.shape) * sizes, transposed), transposed)
            return (image / sizes).ravel()

        solution = gmres(
            operator, (first / sizes).ravel(), tolerance, _PATIENCE if self._fallback() else _MOST_ITERATIONS
        )
        if solution is not None:
            return solution.reshape(right.shape) * sizes
        if np.isfinite(right).all() and (fallback := self._fallback()):
            self._use(fallback)
            return self.solve(right, tolerance, transposed)
        raise ComputationError("A linear system did not converge. Try fewer cells, or less extreme rates.")

    def _fallback(self) -> str | None:
        """A slower method to turn to if the iteration stalls."""
        jacobian = self._jacobian
        count, cells = jacobian.shape
        is_sparse = all(law is None or law.is_sparse for law in jacobian.laws)
        if self._method == "transform" and is_sparse and sparse_work(jacobian, count) <= _POSSIBLE:
            return "sparse"
        return "dense" if self._method != "dense" and count * cells <= _LAST_RESORT_SIZE else None
