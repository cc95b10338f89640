"""Explicit Runge-Kutta steps, for problems that are not stiff or only mildly so.

The pairs are "first same as last": a step's last slope is the next step's first.
"""

import numpy as np

from ..dynamics import Dynamics, Norm, Stepper, Trial
from .pairs import ACCURATE, Pair


class Explicit(Stepper):
    def __init__(self, dynamics: Dynamics, pair: Pair = ACCURATE) -> None:
        self._dynamics, self.pair = dynamics, pair
        self.order = self.estimate_order = pair.order
        self._nodes = pair.tableau.sum(axis=1)
        self._slope: tuple[np.ndarray, np.ndarray] | None = None

    def longest_step(self, stiffness: float, advection: float = 0.0) -> float:
        return self.pair.limit(stiffness, advection) / stiffness if stiffness else np.inf

    def attempt(self, t: float, state: np.ndarray, h: float, stiffness: float, norm: Norm) -> Trial:
        dynamics, times = self._dynamics, t + h * self._nodes
        tableau, error = h * self.pair.tableau, h * self.pair.error
        if self._slope is None or self._slope[0] is not state:
            self._slope = state, dynamics.rates(t, state)
        if dynamics.loops is not None:
            trial, last = dynamics.loops.runge_kutta(times, state, self._slope[1], tableau, error)
        else:
            slopes = [self._slope[1]]
            for stage in range(1, len(times)):
                value = dynamics.combine(np.append(tableau[stage, :stage], 1), *slopes, state)
                slopes.append(dynamics.rates(times[stage], value))
            trial, last = dynamics.trial(value, error, *slopes), slopes[-1]
        self._next = trial.state, last
        return trial

    def accept(self) -> None:
        self._slope = self._next
