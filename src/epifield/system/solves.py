"""The linear systems of implicit steps and of Newton's method, which must keep the conserved totals."""

from collections.abc import Sequence

import numpy as np

from . import conservation, scales
from .algebra.jacobian import Jacobian
from .algebra.methods import Changes, method_for, sparse_work
from .algebra.shifted import ShiftedSolver
from .system import System

#: A transform's round-off, 1e-15 of the largest value, is a part in a million of values this slight.
THIN = 1e-9
# Solves are cheap on fewer cells than this in two or three dimensions, and on a network of as little work.
_CHEAP_CELLS = 2000


def conserving(groups: Sequence[conservation.Group], state: np.ndarray) -> Changes:
    """The changes of a state that keep these totals."""
    return Changes(scales.sizes(state), conservation.projection(groups, state))


def shifted_solver(
    system: System, jacobian: Jacobian, state: np.ndarray, shift: float, is_time_step: bool = False
) -> ShiftedSolver:
    """For shift − J, on the changes that keep the system's totals, and keep its thin rows thin."""
    changes = conserving(system.groups, state)._replace(thin=_thin_rows(system, state))
    if is_time_step:
        changes = changes._replace(sizes=scales.sizes(state, 0.0), is_time_step=True)
    return ShiftedSolver(jacobian, shift, changes)


def _thin_rows(system: System, state: np.ndarray) -> list[int]:
    """The empty ones, then the amplifying ones that are somewhere slight beside the rest, as ahead of a
    front.
    """
    if system.is_signed:
        return []
    low, high = state.min(axis=1), state.max(axis=1)
    is_thin = (system.is_amplifying | (high == 0)) & (low <= THIN * high.max())
    return sorted(np.flatnonzero(is_thin).tolist(), key=lambda row: high[row])


def are_cheap(system: System, t: float) -> bool:
    """Whether a factorisation costs no more than a few dozen evaluations of the rates."""
    if system.space.dimension > 1 and system.space.size >= _CHEAP_CELLS:
        return False
    jacobian = system.jacobian(t, system.initial)
    if system.space.is_network and sparse_work(jacobian) >= len(system.names) ** 3 * _CHEAP_CELLS**1.5:
        return False
    return method_for(jacobian).is_cheap
