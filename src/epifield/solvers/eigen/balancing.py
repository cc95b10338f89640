"""The Perron root of V⁻¹F under strong drift, for sparse matrices that are too large to eliminate often.

The mode spans many powers of e, so a small residual proves nothing. But with each unknown in units of a guess
at the mode, the mode is nearly uniform. A residual then speaks for every cell, and multigrid works well.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..krylov import Eigenproblem, davidson, gmres
from ..multigrid import v_cycle

# A guess has underflowed below this share of its largest entry.
_LEAST = 1e-280
# Each round builds one hierarchy, and can correct the units by the depth to which its solve is trusted.
_ROUNDS, _DEPTH = 20, 1e-4
# So many times a shift that fails is given up for none at all.
_RETREATS = 2
# The tolerances of a solve that only proposes, and of the eigenvalue's residual.
_ROUGH, _FINE = 1e-4, 1e-9
# With so close a preconditioner a short basis converges as fast, in much less memory.
_MOST_ITERATIONS, _BASIS = 50, 9
# A residual is no cleaner than this times the fastest movement.
_ROUND_OFF = 4e-15
# The units are good enough to finish in once a step changes them by less than this factor.
_STEADY_UNITS = 30
# The shift stays this share above its estimate: one from the guess alone, and one from a rough solve.
_FIRST_CLEARANCE, _CLEARANCE = 0.03, 1e-3


class Balanced(NamedTuple):
    value: float
    mode: np.ndarray
    bounds: tuple[float, float]


def balanced_root(
    gains: sparse.csr_array, losses: sparse.csr_array, guess: np.ndarray, margin: float
) -> Balanced | None:
    """The root, with a bracket within this relative margin. None if it cannot be had this way.

    A shift falls towards the root as in Noda's iteration, and then Davidson's method finishes.
    """
    units, retreats = guess / guess.max(), 0
    # In a sum over the cells movement cancels, and with it the roughness of the guess.
    share = max((1 - _FIRST_CLEARANCE) * (losses @ units).sum() / ((gains @ units).sum() or np.inf), 0.0)
    for _ in range(_ROUNDS):
        if not units.min() > _LEAST:
            return None
        # A shift below the root can make a cycle overflow.
        with np.errstate(all="ignore"):
            found = _Round(_in_units(gains, units), _in_units(losses, units), share).improve(margin)
        if isinstance(found, Balanced):
            return found._replace(mode=found.mode * units)
        if found is None:
            if not share or retreats == _RETREATS:
                return None
            share, retreats = 0.0, retreats + 1
            continue
        share = max(share, (share + 1 / found.max()) * (1 - _CLEARANCE))
        units = units * np.maximum(found / found.max(), _DEPTH)
        units /= units.max()
    return None


def _in_units(matrix: sparse.csr_array, units: np.ndarray) -> sparse.csr_array:
    data = matrix.data * (units[matrix.indices] / np.repeat(units, np.diff(matrix.indptr)))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


class _Round:
    """F, V and A = V − share F in one set of units."""

    def __init__(self, gain: sparse.csr_array, loss: sparse.csr_array, share: float) -> None:
        self._gain, self._loss, self._share = gain, loss, share
        self._shifted = loss - share * gain
        self._cycle = v_cycle(self._shifted)

    def improve(self, margin: float) -> Balanced | np.ndarray | None:
        """The root, or else A⁻¹F of a uniform vector. None if the shift seems to be below the root."""
        cycle, born = self._cycle, self._gain.sum(axis=1)
        step = gmres(lambda x: cycle(self._shifted @ x), cycle(born), _ROUGH, _MOST_ITERATIONS)
        if step is None or not step.min() > -_CLEARANCE * step.max():
            return None
        if not self._share or step.min() * _STEADY_UNITS < step.max():
            return step
        round_off = _ROUND_OFF * self._loss.diagonal().mean() / (self._share * born.mean())
        problem = Eigenproblem(self._gain.dot, self._loss.dot, cycle)
        value, mode, _ = davidson(problem, step, max(_FINE, round_off), _MOST_ITERATIONS, _BASIS)
        mode = mode / mode[np.abs(mode).argmax()]
        low, high = self._bracket(value, mode)
        is_tight = value * (1 - margin) <= low and high <= value * (1 + margin)
        return Balanced(value, mode, (low, high)) if is_tight else step

    def _bracket(self, value: float, mode: np.ndarray) -> tuple[float, float]:
        """Collatz and Wielandt's bracket for A⁻¹F, with no exact solve.

        If z > 0 and Az > 0, then A⁻¹ ≥ 0, and so |A⁻¹r| ≤ z max(|r| / Az) for the residual r = Fv − μAv.
        """
        shifted, share = self._shifted, self._share
        if not (mode.min() > 0 and 0 < share * value < 1):
            return 0.0, np.inf
        z = gmres(lambda x: shifted @ self._cycle(x), mode, _ROUGH, _MOST_ITERATIONS)
        if z is None or (z := self._cycle(z)).min() <= 0 or (image := shifted @ z).min() <= 0:
            return 0.0, np.inf
        root = value / (1 - share * value)
        residual = np.abs(self._gain @ mode - root * (shifted @ mode))
        residual += _ROUND_OFF / 10 * root * shifted.diagonal() * mode
        error = (residual / image).max() * (z / mode).max()
        low, high = max(root - error, 0.0), root + error
        return float(low / (1 + share * low)), float(high / (1 + share * high))
