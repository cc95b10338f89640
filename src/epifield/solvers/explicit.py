"""Dormand and Prince's explicit pair of orders 5 and 4, for problems that are not stiff."""

import numpy as np

from .dynamics import Dynamics, Norm, Trial

TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
NODES = TABLEAU.sum(axis=1)
#: Stable for h times the spectral radius up to 3.3.
STABLE = 3.25
EVALUATIONS = 6


class Explicit:
    order, estimate_order = 5, 5

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._slope: tuple[np.ndarray, np.ndarray] | None = None
        self._slopes: np.ndarray | None = None

    def local_tolerance(self, tolerance: float) -> float:
        return 0.3 * tolerance

    def longest_step(self, stiffness: float) -> float:
        return STABLE / stiffness if stiffness else np.inf

    def attempt(self, t: float, state: np.ndarray, h: float, stiffness: float, norm: Norm) -> Trial:
        dynamics = self._dynamics
        if self._slope is None or self._slope[0] is not state:
            self._slope = state, dynamics.rates(t, state)
        if dynamics.loops is not None:
            trial, last = dynamics.loops.runge_kutta(
                t + h * NODES, state, self._slope[1], h * TABLEAU, h * ERROR
            )
        else:
            if self._slopes is None:
                self._slopes = np.empty((len(NODES), state.size))
            slopes = self._slopes
            slopes[0] = self._slope[1].ravel()
            for stage in range(1, len(NODES)):
                value = (h * TABLEAU[stage, :stage] @ slopes[:stage]).reshape(state.shape)
                value += state
                last = dynamics.rates(t + NODES[stage] * h, value)
                slopes[stage] = last.ravel()
            trial = Trial.of(value, (h * ERROR @ slopes).reshape(state.shape))
        self._next = trial.state, last
        return trial

    def accept(self) -> None:
        self._slope = self._next
