"""The methods that invert σ − J, exactly or as a preconditioner, and the choice among them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...space.grid import Grid
from . import by_modes, by_multigrid, factorisations
from .factorisations import Inverse
from .jacobian import Jacobian

#: Removes from a change what would alter a conserved total, or does the transpose of that.
Projection = Callable[[np.ndarray, bool], np.ndarray]

# Unknowns up to which a dense factorisation beats a sparse one, iteration on a sparse part, any iteration,
# and no answer at all. Up to the last size it is cheap.
_TINY_SIZE, _SMALL_SIZE, _DENSE_SIZE, _LAST_RESORT_SIZE, _CHEAP_SIZE = 40, 400, 1300, 5000, 900
# The work of a sparse factorisation, in units where 1e7 is about 0.1 s.
_CHEAP, _AFFORDABLE, _POSSIBLE = 3e6, 3e8, 2e10
# A network that fills in more than this is well connected, and so iteration converges fast on it.
_ON_A_NETWORK = 3e7
# One such unit is worth this many operations on a band, of which a better ordering saves some.
_BAND_OPERATIONS = 100
# Jacobi's step damps the shortest waves best with the diagonal of movement overstated by this much.
_DAMPING = 1.3
# Coefficients that vary by less than this share of the fastest movement hardly matter beyond a few modes.
_NEARLY_UNIFORM = 0.1


class Changes(NamedTuple):
    """The changes of a state among which a solution is sought. By default, all.

    `sizes` are the typical sizes of the rows, by which errors are measured. `projection` keeps the conserved
    totals, so that the problem stays regular as σ tends to 0. `thin` rows are almost empty in places, and
    must stay so: above all in a time step, ahead of a front.
    """

    sizes: np.ndarray | None = None
    projection: Projection | None = None
    thin: Sequence[int] = ()
    is_time_step: bool = False


class Method(ABC):
    """A way to invert σ − J, for one J."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian

    @abstractmethod
    def inverse(self, shift: float, changes: Changes, stiffen: bool) -> Inverse:
        """`stiffen` where the shift is lost in the round-off of fast movement."""

    @property
    def is_exact(self) -> bool:
        """Whether `inverse` is that of the whole matrix. Otherwise it preconditions an iteration."""
        return not self.jacobian.has_far_reaches

    @property
    def is_cheap(self) -> bool:
        """Whether, on few cells, it costs no more than a few dozen evaluations of the rates."""
        return True

    @property
    def fallback(self) -> "Method | None":
        """A slower method to turn to if the iteration stalls."""
        return DenseLU(self.jacobian) if self.jacobian.size <= _LAST_RESORT_SIZE else None


class CellByCell(Method):
    """Where nobody moves."""

    def inverse(self, shift: float, changes: Changes, stiffen: bool) -> Inverse:
        return factorisations.pointwise(self.jacobian, shift)


class SparseLU(Method):
    def inverse(self, shift: float, changes: Changes, stiffen: bool) -> Inverse:
        if self.jacobian.space.is_network:
            return factorisations.sparse_lu_in_stages(self.jacobian, shift, stiffen, bool(changes.thin))
        return factorisations.sparse_lu(self.jacobian, shift, stiffen, bool(changes.thin))


class DenseLU(Method):
    is_exact, fallback = True, None

    @property
    def is_cheap(self) -> bool:
        return self.jacobian.size <= _CHEAP_SIZE

    def inverse(self, shift: float, changes: Changes, stiffen: bool) -> Inverse:
        return factorisations.dense_lu(self.jacobian, shift, stiffen, list(changes.thin))


class Iteration(Method):
    """First within cells, then within modes: one of them is close whether movement is slow or fast.

    Where the box's modes are far from those of the movement, multigrid does for both.
    """

    is_exact, is_cheap = False, False

    @property
    def fallback(self) -> Method | None:
        if self.jacobian.has_sparse_laws and sparse_work(self.jacobian) <= _POSSIBLE:
            return SparseLU(self.jacobian)
        return super().fallback

    def inverse(self, shift: float, changes: Changes, stiffen: bool) -> Inverse:
        jacobian, laws = self.jacobian, self.jacobian.moving
        by_cell = factorisations.pointwise(jacobian, shift, _DAMPING)
        keep_tails = changes.is_time_step and bool(changes.thin)
        if not isinstance(grid := jacobian.space, Grid) or not all(law.modes for law in laws):
            return by_cell
        # Coarse grids would carry a trace of each thin row far ahead of its front.
        if jacobian.has_sparse_laws and not (keep_tails or _has_close_modes(jacobian)):
            return by_multigrid.in_turn(jacobian, shift)
        if shape_modes := next((law.shape_modes for law in laws if law.shape_modes), None):
            by_mode, is_exact = by_modes.of_shape(jacobian, grid, shape_modes, shift, keep_tails), True
        else:
            by_mode = by_modes.of_box(jacobian, grid, shift, keep_tails)
            is_exact = all(law.modes and law.modes.is_exact for law in laws)
        spread = max((float(np.ptp(value)) for value in jacobian.local.values()), default=0.0)
        if is_exact and spread <= _NEARLY_UNIFORM * min(law.bound if law else 0.0 for law in jacobian.laws):
            return by_mode

        def inverse(right: np.ndarray, transposed: bool) -> np.ndarray:
            first = by_cell(right, transposed)
            first += by_mode(right - jacobian.shifted(shift, first, transposed), transposed)
            return first

        return inverse


def method_for(jacobian: Jacobian) -> Method:
    """The fastest."""
    if jacobian.size <= (_SMALL_SIZE if jacobian.has_far_reaches else _TINY_SIZE):
        return DenseLU(jacobian)
    if not jacobian.moving and not jacobian.near_reaches:
        return CellByCell(jacobian)
    if jacobian.has_sparse_laws and sparse_work(jacobian) <= _work_of_iteration(jacobian):
        return SparseLU(jacobian)
    return DenseLU(jacobian) if jacobian.size <= _DENSE_SIZE else Iteration(jacobian)


def method_for_indefinite(jacobian: Jacobian) -> Method:
    """Iteration is slow on an indefinite matrix, so a dearer factorisation pays there."""
    method = method_for(jacobian)
    if isinstance(method.fallback, SparseLU) and sparse_work(jacobian) <= _AFFORDABLE:
        return method.fallback
    return method


def can_factorise(jacobian: Jacobian) -> bool:
    return method_for(jacobian).is_exact


def has_pivots(jacobian: Jacobian) -> bool:
    """Whether the whole matrix can be eliminated, however slowly."""
    return jacobian.size <= _DENSE_SIZE or (jacobian.is_sparse and sparse_work(jacobian) <= _POSSIBLE)


def sparse_work(jacobian: Jacobian) -> float:
    """On a grid, that of nested dissection (George, SIAM J. Numer. Anal. 10, 1973)."""
    count, cells = jacobian.shape
    if jacobian.space.is_network:
        band = max((law.band for law in jacobian.moving), default=0)
        return count**3 * cells * band**2 / _BAND_OPERATIONS
    if (dimension := jacobian.space.dimension) < 2:
        return 0.0
    return count**3 * (cells**1.5 if dimension == 2 else cells**2 / 10)


def _work_of_iteration(jacobian: Jacobian) -> float:
    """That of a sparse factorisation which would take as long."""
    if jacobian.space.is_network:
        return _ON_A_NETWORK
    return _CHEAP if _has_close_modes(jacobian) else _AFFORDABLE


def _has_close_modes(jacobian: Jacobian) -> bool:
    are_close = all(law.modes and law.modes.is_close for law in jacobian.moving)
    return are_close and not jacobian.space.pieces.any()
