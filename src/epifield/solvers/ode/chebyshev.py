"""Runge-Kutta-Chebyshev steps of order 2 (Sommeijer, Shampine and Verwer 1998).

With s stages a step is stable up to 0.65 s² over the spectral radius, and needs no linear solve.
"""

import math
from functools import lru_cache

import numpy as np

from ..dynamics import LOCAL_SHARE, Dynamics, Norm, Stepper, Trial

# The authors' damping, which keeps the stability polynomial below 0.95 and costs 2% of the interval.
_DAMPING = 2 / 13
# Round-off within a step grows as the square of the stages.
_MOST_STAGES = 1000
# The stages that a step needs are the root of this times h times the spectral radius: 1 / 0.65.
_STAGES_SQUARED = 1.54
# The stable region is only 0.18 s high, so it holds drift's ellipse while h × advection is below this.
_ACROSS = 0.1
# The local tolerance is this times tol^1.5, which meets that of the other methods at tol = 1e-3.
_TOLERANCE_SCALE = 10
# No error estimate is cleaner than this.
_LEAST_TOLERANCE = 1e-13


def stage_count(h: float, stiffness: float) -> int:
    return max(2, 1 + int(math.sqrt(1 + _STAGES_SQUARED * h * stiffness)))


@lru_cache(maxsize=256)
def _recurrence(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """For each stage the time of its slope, and its weights on y[j−1], y[j−2], y[0], h f[0] and h f[j−1]."""
    w0 = 1 + _DAMPING / stages**2
    j, angle = np.arange(stages + 1), math.acosh(w0)
    value = np.cosh(j * angle)
    slope = j * np.sinh(j * angle) / math.sinh(angle)
    curve = (j**2 * value - w0 * slope) / (w0**2 - 1)
    w1 = slope[-1] / curve[-1]
    b = np.empty(stages + 1)
    b[2:] = curve[2:] / slope[2:] ** 2
    b[:2] = b[2]
    weights = np.zeros((stages, 5))
    weights[0] = 0, 0, 1, b[1] * w1, 0
    mu, nu, push = 2 * w0 * b[2:] / b[1:-1], -b[2:] / b[:-2], 2 * w1 * b[2:] / b[1:-1]
    weights[1:] = np.transpose([mu, nu, 1 - mu - nu, -(1 - b[1:-1] * value[1:-1]) * push, push])
    return (b * slope * w1)[:-1], weights


class Chebyshev(Stepper):
    order, estimate_order = 2, 3

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._slope: tuple[np.ndarray, np.ndarray] | None = None

    def local_tolerance(self, tolerance: float) -> float:
        # At order 2 the result's error goes as the local one to the power 2/3.
        return max(min(_TOLERANCE_SCALE * tolerance**1.5, LOCAL_SHARE * tolerance), _LEAST_TOLERANCE)

    def longest_step(self, stiffness: float, advection: float = 0.0) -> float:
        along = (_MOST_STAGES - 1) ** 2 / _STAGES_SQUARED / stiffness if stiffness else np.inf
        return min(along, _ACROSS / advection) if advection else along

    def attempt(self, t: float, state: np.ndarray, h: float, stiffness: float, norm: Norm) -> Trial:
        dynamics = self._dynamics
        if self._slope is None or self._slope[0] is not state:
            self._slope = state, dynamics.rates(t, state)
        first = self._slope[1]
        nodes, weights = _recurrence(stage_count(h, stiffness))
        weights = weights * [1, 1, 1, h, h]
        if dynamics.loops is not None:
            value = dynamics.loops.chebyshev(t + h * nodes, state, first, weights)
        else:
            before, value = state, dynamics.combine(weights[0, 2:4], state, first)
            for node, weight in zip(nodes[1:], weights[1:], strict=True):
                slope = dynamics.rates(t + h * node, value)
                before, value = value, dynamics.combine(weight, value, before, state, first, slope)
        last = dynamics.rates(t + h, value)
        self._next = value, last
        # The authors' estimate: the defect of the trapezoid rule, times 4/5.
        return dynamics.trial(value, np.array([0.8, -0.8, 0.4 * h, 0.4 * h]), state, value, first, last)

    def accept(self) -> None:
        self._slope = self._next
