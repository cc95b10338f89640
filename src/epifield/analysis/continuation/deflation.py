"""Newton's method, kept from the steady states that are known.

The rates are multiplied by a factor that is infinite at each of those, which only changes the length of each
step (Farrell, Birkisson and Funke, SIAM J. Sci. Comput. 37, 2015).
"""

from collections.abc import Sequence

import numpy as np

from ...errors import ComputationError
from .corrector import Corrector, Vector

# Steps are damped so that no total falls or rises by more than these factors, and stop near enough for the
# corrector.
_FALL, _RISE, _NEAR, _MOST_ITERATIONS = 0.2, 5, 1e-3, 25
# The search is given up once a total has moved by this factor.
_ASTRAY = 1e9
# Densities are compared by ratio, down to this share of their row's largest.
_FAINT = 1e-3


def deflated(
    corrector: Corrector, start: Vector, known: Sequence[np.ndarray], amplifying_sets: Sequence[np.ndarray]
) -> np.ndarray:
    """A state other than those `known`, in which none of the `amplifying_sets` has died out."""
    (state, place), system = start, corrector.family.at(start.place)
    first = state.sum(axis=1)
    rows = first > 0
    for _ in range(_MOST_ITERATIONS):
        state = system.with_totals_of(system.initial, state)
        inverse = corrector.inverse(Vector(state, place))
        step = inverse(inverse.residual(system, state))
        if (np.abs(step).max(axis=1) <= _NEAR * state.max(axis=1)).all():
            return np.maximum(state + step, 0)
        # Dividing by an amplifying set's total deflates every state without it, known or not.
        slope = -sum(step[members].sum() / state[members].sum() for members in amplifying_sets)
        step /= 1 - slope - sum(_slope(state[rows], step[rows], other[rows]) for other in known)
        change = step[rows].sum(axis=1) / state[rows].sum(axis=1)
        damping = max(1.0, change.max() / (_RISE - 1), change.min() / (_FALL - 1))
        state = np.maximum(state + step / damping, _FALL**2 * state)
        if not (np.abs(np.log(state[rows].sum(axis=1) / first[rows])) < np.log(_ASTRAY)).all():
            break
    raise ComputationError("Newton's method does not converge")


def _slope(state: np.ndarray, step: np.ndarray, known: np.ndarray) -> float:
    """How the logarithm of 1 + 1/distance² changes along the step."""
    floor = _FAINT * known.max(axis=1, keepdims=True)
    offset = np.log((state + floor) / (known + floor))
    square, rise = np.mean(offset**2), 2 * np.mean(offset * step / (state + floor))
    return float(-rise / (square * (1 + square)))
