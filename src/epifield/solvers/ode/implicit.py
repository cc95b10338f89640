"""An L-stable, stiffly accurate ESDIRK method of order 4(3), for stiff problems and for Caputo memory.

The tableau is the implicit half of ARK4(3)6L[2]SA (Kennedy and Carpenter, Appl. Numer. Math. 44, 2003).
With or without memory, each stage solves Y = known + κ F(Y), with the same κ throughout a step. Without
memory κ is γh, for the diagonal entry γ = 1/4.
The iteration is simplified Newton, with the stopping rule and the filtered error estimate of Hairer and
Wanner (Solving Ordinary Differential Equations II, IV.8).
"""

import math

import numpy as np

from ...errors import ComputationError
from ..dynamics import LOCAL_SHARE, Dynamics, LinearSolver, Norm, Stepper, Trial
from .memory import Memory

TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 4, 1 / 4, 0, 0, 0, 0],
        [8611 / 62500, -1743 / 31250, 1 / 4, 0, 0, 0],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4, 0, 0],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
            1 / 4,
            0,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
    ]
)
_EMBEDDED = [
    4586570599 / 29645900160,
    0,
    178811875 / 945068544,
    814220225 / 1159782912,
    -3700637 / 11593932,
    61727 / 225920,
]
ERROR = TABLEAU[-1] - _EMBEDDED
NODES = TABLEAU.sum(axis=1)

# A factorisation is kept while κ stays within this factor: the stiff modes then still contract by 0.4.
_KAPPA_DRIFT = 1.4
# Beyond these, a shorter step is cheaper. Changes of side at a layer may spread from cell to cell, so
# they have their own allowance.
_MOST_ITERATIONS, _MOST_SIDE_CHANGES = 8, 12
# After this many iterations in a stage, the next step gets a fresh Jacobian.
_SLOW_ITERATIONS = 3
# As shares of the step's allowed error: what Newton's method may leave, and a correction too small to matter.
_NEWTON_ERROR, _NEGLIGIBLE = 0.05, 1e-3
# The next iteration makes up for a rough linear solve.
_LINEAR_TOLERANCE = 1e-2
# The rate of convergence θ assumed of a first correction. At a layer, a worse one renews the Jacobian.
_CONTRACTION = 0.5
# Memory keeps the errors of past steps for longer, so each step is allowed this many times less.
_MEMORY_CAUTION = 3


def _stage_predictors() -> list[np.ndarray]:
    """For each stage, weights on the earlier ones: the parabola through the first and the last two."""
    predictors = [np.zeros(0)]
    for stage in range(1, len(NODES)):
        used = sorted({0, max(stage - 2, 0), stage - 1})
        predictors.append(np.zeros(stage))
        predictors[-1][used] = np.linalg.solve(
            np.vander(NODES[used]).T, np.vander(NODES[[stage]], len(used))[0]
        )
    return predictors


_PREDICTORS = _stage_predictors()


def _has_converged(size: float, last: float) -> bool:
    """From the sizes of the last two corrections: with their ratio θ, the error left is size θ/(1 − θ)."""
    contraction = size / last if last < math.inf else _CONTRACTION
    return size < _NEGLIGIBLE or (contraction < 1 and size * contraction / (1 - contraction) < _NEWTON_ERROR)


def _sides(positions: np.ndarray) -> np.ndarray:
    """−1 below a layer, 0 within it, and 1 above."""
    return (positions >= 1).astype(int) - (positions < 0)


class ESDIRK(Stepper):
    """A factorisation of 1/κ − J is kept from step to step, and renewed once before a step is given up."""

    order, estimate_order = 4, 4
    prefers_equal_steps = True

    def __init__(self, dynamics: Dynamics, memory: Memory | None = None) -> None:
        self._dynamics, self._memory = dynamics, memory
        self._slope: tuple[np.ndarray, np.ndarray] | None = None
        self._solver: LinearSolver
        self._kappa = math.nan
        self._is_slow = False
        self._has_layers = bool(dynamics.regularisation.widths.any())

    def local_tolerance(self, tolerance: float) -> float:
        return LOCAL_SHARE * tolerance / (1 if self._memory is None else _MEMORY_CAUTION)

    def attempt(self, t: float, state: np.ndarray, h: float, stiffness: float, norm: Norm) -> Trial | None:
        # First same as last: a step that was accepted has left its final slope.
        if self._slope is None or self._slope[0] is not state:
            self._slope = state, self._dynamics.rates(t, state).ravel()
        if self._memory is None:
            history = np.zeros((len(NODES) + 1, state.size))
            history[:-1] = state.ravel()
            weights = h * np.vstack([TABLEAU, ERROR])
        else:
            history, weights = self._memory.plan(h, TABLEAU, ERROR)
        kappa = weights[1, 1]
        renew = self._is_slow or not 1 / _KAPPA_DRIFT < kappa / self._kappa < _KAPPA_DRIFT
        while True:
            try:
                if renew:
                    self._factorise(t, state, kappa)
                trial = self._stages(t, state, h, history, weights, norm)
            except ComputationError:
                trial, self._kappa = None, math.nan
            if trial is not None or renew:
                return trial
            renew = True

    def _factorise(self, t: float, state: np.ndarray, kappa: float) -> None:
        self._solver = self._dynamics.shifted_solver(t, state, 1 / kappa, stepping=True)
        self._kappa, self._is_slow = kappa, False
        if self._has_layers:
            self._sides = _sides(self._dynamics.switches.positions(t, state))

    def _correction(self, residual: np.ndarray) -> np.ndarray:
        return self._solver.solve(residual / self._kappa, _LINEAR_TOLERANCE)

    def _stages(
        self, t: float, state: np.ndarray, h: float, history: np.ndarray, weights: np.ndarray, norm: Norm
    ) -> Trial | None:
        assert self._slope is not None
        values, slopes = np.empty((2, len(NODES), state.size))
        values[0], slopes[0] = state.ravel(), self._slope[1]
        for stage in range(1, len(NODES)):
            known = history[stage] + weights[stage, :stage] @ slopes[:stage]
            guess = (_PREDICTORS[stage] @ values[:stage]).reshape(state.shape)
            solve = self._semismooth_newton if self._has_layers else self._simplified_newton
            value = solve(t + NODES[stage] * h, guess, known.reshape(state.shape), weights[1, 1], norm)
            if value is None:
                return None
            values[stage] = value.ravel()
            # F(Y) itself would magnify what is left of Newton's error by the stiffness.
            slopes[stage] = (values[stage] - known) / weights[1, 1]
        assert value is not None
        self._next = value, slopes
        # The filter (1 − κJ)⁻¹ keeps stiff modes, which the method damps, out of the error estimate.
        return Trial.of(value, self._correction((history[-1] + weights[-1] @ slopes).reshape(state.shape)))

    def _simplified_newton(
        self, t: float, value: np.ndarray, known: np.ndarray, kappa: float, norm: Norm
    ) -> np.ndarray | None:
        last = math.inf
        for iteration in range(_MOST_ITERATIONS):
            change = self._correction(known - value + kappa * self._dynamics.rates(t, value))
            value += change
            size = norm(np.abs(change).max(axis=1), np.abs(value).max(axis=1))
            if _has_converged(size, last):
                self._is_slow |= iteration >= _SLOW_ITERATIONS
                return value
            if not size < last:
                break
            last = size
        return None

    def _semismooth_newton(
        self, t: float, value: np.ndarray, known: np.ndarray, kappa: float, norm: Norm
    ) -> np.ndarray | None:
        """Newton's method for piecewise smooth rates (Qi and Sun, Math. Programming 58, 1993).

        A layer is the thin ramp that stands for a switch, and a Jacobian holds only on its own side of each.
        One from within a layer makes every correction look small, so none counts that changes a side.
        """
        dynamics, last = self._dynamics, math.inf
        positions = dynamics.switches.positions(t, value)
        is_stale = (_sides(positions) != self._sides).any()
        for _ in range(_MOST_ITERATIONS + _MOST_SIDE_CHANGES):
            if is_stale:
                self._factorise(t, value, kappa)
            change = self._correction(known - value + kappa * dynamics.rates(t, value))
            value, positions = self._stopped_in_layers(t, value, change, positions)
            size = norm(np.abs(change).max(axis=1), np.abs(value).max(axis=1))
            if is_stale := (_sides(positions) != self._sides).any():
                last = math.inf
            elif _has_converged(size, last):
                return value
            elif size < last:
                is_stale, last = size > _CONTRACTION * last, size
            else:
                break
        return None

    def _stopped_in_layers(
        self, t: float, value: np.ndarray, change: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The corrected value and its positions. A cell that would leap over a layer, only to leap back,
        stops in its middle.
        """
        ahead = self._dynamics.switches.positions(t, value + change)
        leaps = _sides(positions) * _sides(ahead) < 0
        if not leaps.any():
            return value + change, ahead
        share = np.where(leaps, (0.5 - positions) / (ahead - positions), 1).min(axis=0)
        value = value + share * change
        return value, self._dynamics.switches.positions(t, value)

    def accept(self) -> None:
        state, slopes = self._next
        self._slope = state, slopes[-1]
        if self._memory is not None:
            self._memory.advance(slopes)
