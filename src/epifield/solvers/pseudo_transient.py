"""Steady states, by pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998).

Each step is one of the linearly implicit Euler method, (1/h − J) δ = F(u), which becomes Newton's as h grows.
Plain Newton slides to the disease-free state even where that is unstable. So h is not set from the residual,
as is usual, but so that no row turns negative and no seed (a row that can amplify itself) more than doubles.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import ComputationError, warn
from .dynamics import Dynamics, LinearSolver

# Steps, in units of the fastest reaction's time. The first is one that an explicit method could take. The
# second counts as Newton's. The longest magnifies round-off to 1e-4, and the shortest gets nowhere.
_FIRST, _NEWTON, _LONGEST, _SHORTEST = 0.5, 1e6, 1e12, 1e-12
# Newton's step must also be this many times the slowest flow's time, for the error to fall as much in each.
_SLOW_FLOW_TIMES = 100
# Steps beyond Newton's magnify round-off, so only slow convergence gets them, up to this factor.
_BEYOND_NEWTON = 1e6

# The control of h. It aims at this relative rise in a step, which is safely less than a doubling.
_TARGET_RISE = 0.6
# The factor on h after a rejected step, and its range after a good one: wider once changes are below `_CALM`.
_REJECTED, _LEAST_FACTOR, _MOST_FACTOR, _CALM_FACTOR, _CALM = 0.25, 0.5, 10, 100, 0.01
# Enough for a seed to double its way through some hundred orders of magnitude.
_MOST_STEPS = 600

# Convergence: the relative change of each row. Below the second the Jacobian has stopped changing, and one
# factorisation serves (the chord method).
_TOLERANCE, _CHORD = 1e-9, 1e-3
# Newton's method contracts by more than this. Failing twice, with changes at the noise, it has stagnated.
_CONTRACTION, _STAGNANT_STEPS = 0.3, 2
# The noise is round-off times the length of the step, within a range. A small row also feels the round-off
# of the large ones, so it counts as this share of the largest.
_ROUND_OFF, _NOISE_RANGE, _SMALL_ROW = 1e-15, (1e-7, 1e-3), 1e-4
# The next step makes up for a rough linear solve (inexact Newton). The sign of a small difference needs more.
_ROUGH_SOLVE, _EXACT_SOLVE = 1e-3, 1e-11

# Positivity. A total is negative beyond this share of what it was: a hundred times an exact solve's error.
_NEGATIVE = 1e-9
# A cell may overshoot zero by this share of its row, plus a share of the row's peak. That is round-off,
# except in a seed, whose smallest values matter.
_OVERSHOOT, _PEAK_SLACK, _SEED_SLACK = 0.05, 1e-14, 1e-20
# Such a cell is multiplied by the first instead, as in a fraction-to-the-boundary rule. One that is growing
# is multiplied by the second at least.
_FALL, _LIFT = 1e-3, 3
# A linear step is exact, and holding people back there would change how those who leave a patch for good
# divide among their destinations.
_LINEAR_FALL = 1e-11

# A row has died out at a few hundred times the round-off of its peak. After the longest steps, which leave
# more round-off, it has at the second share of the largest starting value.
_EXTINCT, _EXTINCT_AT_LONGEST = 1e-13, 1e-11
# A fading seed is held at this share of its peak, in case conditions turn in its favour.
_HELD = 1e-15
# Against division by zero; and the value whose square would overflow.
_TINY, _HUGE = 1e-300, 1e150


class Steady(NamedTuple):
    """A steady state, and which of its rows have died out. Those still hold their last tiny values."""

    state: np.ndarray
    vanished: np.ndarray


def newton_step(dynamics: Dynamics, speed: float) -> float:
    """A pseudo-time step that is long against the slowest process that can be told from round-off."""
    return _beyond_flows(dynamics, min(_beyond_movement(dynamics, speed), _LONGEST / speed))


def _beyond_movement(dynamics: Dynamics, speed: float) -> float:
    slowest = dynamics.slowest_movement()
    return max(_NEWTON / speed, 1 / slowest if slowest else 0.0)


def _beyond_flows(dynamics: Dynamics, step: float) -> float:
    return max(step, _SLOW_FLOW_TIMES / dynamics.slowest_flow)


def pseudo_transient(
    dynamics: Dynamics,
    state: np.ndarray,
    step: float = 0.0,
    peak: np.ndarray | None = None,
    is_linear: bool = False,
) -> Steady:
    """Continue from `state`, with pseudo-time steps from `step` on. A linear system starts at Newton's.

    `peak` is the largest value that each row has had, against which it counts as extinct.
    """
    return _Continuation(dynamics, state, step, peak, is_linear).converged()


class _Continuation:
    def __init__(
        self, dynamics: Dynamics, start: np.ndarray, step: float, peak: np.ndarray | None, is_linear: bool
    ) -> None:
        self._dynamics, self._is_amplifying, self._is_linear = dynamics, dynamics.is_amplifying, is_linear
        self._start = self._state = start
        self._peak = start.max(axis=1) if peak is None else np.maximum(peak, start.max(axis=1))
        self._speed = speed = (
            dynamics.spectral_estimates(0.0, start).speed or dynamics.slowest_movement() or 1.0
        )
        longest = _beyond_movement(dynamics, speed)
        if longest > _LONGEST / speed and not is_linear:
            longest = _LONGEST / speed
            warn(
                "Some movement is too slow to tell from round-off beside the flows, "
                "so the steady state ignores it."
            )
        self._noise = float(np.clip(_ROUND_OFF * longest * speed, *_NOISE_RANGE))
        self._newton_step = _beyond_flows(dynamics, longest)
        self._h = _NEWTON / speed if is_linear else step or _FIRST / speed
        self._solver: LinearSolver | None = None
        self._solver_step, self._last_change, self._stagnant = 0.0, np.inf, 0

    def converged(self) -> Steady:
        for _ in range(_MOST_STEPS):
            before = self._state.max(axis=1)
            with np.errstate(all="ignore"):
                rates = self._dynamics.rates(0.0, self._state)
                if not rates.any():
                    return Steady(self._state, before == 0)
                correction = self._correction(rates, before)
            if correction is None:
                self._h *= _REJECTED
                if self._h * self._speed < _SHORTEST:
                    break
                continue
            scale = np.maximum(np.where(self._is_amplifying, before, self._peak), _TINY)
            rise = float((correction.max(axis=1) / scale)[before > 0].max(initial=0))
            after, vanished = self._advance(rates, correction, before)
            moves = np.where(vanished, 0, np.abs(correction).max(axis=1))
            change = float((moves / np.maximum(after, _TINY)).max())
            if self._h >= self._newton_step and (
                change < _TOLERANCE or self._stagnates(change, moves, after)
            ):
                return Steady(self._state, vanished)
            if self._peak.max() > _HUGE:
                break
            self._h, self._last_change = self._next_step(rise, change), change
        name = self._dynamics.names[int((self._state.max(axis=1) * np.abs(rates).max(axis=1)).argmax())]
        raise ComputationError(
            f"No steady state was found: {name} keeps changing. If it grows without limit there is none; "
            "use simulate."
        )

    def _correction(self, rates: np.ndarray, size: np.ndarray) -> np.ndarray | None:
        """The step's δ, or None if it must be rejected."""
        is_chord = self._h == self._solver_step and (self._is_linear or self._last_change < _CHORD)
        with suppress(ComputationError):
            if self._solver is None or not is_chord:
                self._solver = self._dynamics.shifted_solver(0.0, self._state, 1 / self._h)
                self._solver_step = self._h
            for tolerance in (_ROUGH_SOLVE, _EXACT_SOLVE):
                correction = self._solver.solve(rates, tolerance)
                if not self._turns_a_seed_negative(rates, correction):
                    return correction if self._is_nearly_positive(self._state + correction, size) else None
        return None

    def _turns_a_seed_negative(self, rates: np.ndarray, correction: np.ndarray) -> bool:
        """A growing seed turns negative when the step is longer than its e-folding time."""
        total = self._state.sum(axis=1)
        is_negative = total + correction.sum(axis=1) < -_NEGATIVE * total
        return bool((self._is_amplifying & (rates.sum(axis=1) > 0) & is_negative).any())

    def _is_nearly_positive(self, moved: np.ndarray, size: np.ndarray) -> bool:
        slack = _OVERSHOOT * np.where(size > 0, size, moved.max(axis=1))
        slack += np.where(self._is_amplifying, _SEED_SLACK, _PEAK_SLACK) * self._peak
        slack[size == 0] += _PEAK_SLACK * self._peak.max()
        return bool((moved.min(axis=1) >= -slack).all())

    def _advance(
        self, rates: np.ndarray, correction: np.ndarray, before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take the step. Give the size of each row, and whether it has died out."""
        is_amplifying, moved = self._is_amplifying, self._state + correction
        # From a small value, Newton's method aims a growing cell at zero. It must be helped up instead.
        growing = is_amplifying[:, None] & (moved < 0) & (rates[is_amplifying].sum(axis=0) > 0)
        fall = _LINEAR_FALL if self._is_linear else _FALL
        lifted, lowered = np.maximum(_LIFT * self._state, -moved), np.maximum(moved, fall * self._state)
        state = np.where(growing, lifted, lowered)
        after = state.max(axis=1)
        self._peak = peak = np.maximum(self._peak, after)
        faint = after <= _EXTINCT * peak
        if self._h >= _BEYOND_NEWTON * self._newton_step:
            faint |= after < _EXTINCT_AT_LONGEST * self._start.max()
        if not self._is_linear and (fading := is_amplifying & faint & (after > 0)).any():
            state[fading] *= max(1.0, _HELD / (after[fading] / peak[fading]).max())
        self._state = self._dynamics.with_totals_of(self._start, state)
        return after, faint & ((after <= before) | ~is_amplifying)

    def _stagnates(self, change: float, moves: np.ndarray, size: np.ndarray) -> bool:
        """Count the steps in a row that are mere noise and do not contract."""
        is_noise = (
            moves <= self._noise * np.maximum(size, _SMALL_ROW * size.max() * ~self._is_amplifying)
        ).all()
        self._stagnant = self._stagnant + 1 if is_noise and change > _CONTRACTION * self._last_change else 0
        return self._stagnant == _STAGNANT_STEPS

    def _next_step(self, rise: float, change: float) -> float:
        h, ceiling = self._h, self._newton_step
        if h >= ceiling and not change < _CONTRACTION * self._last_change:
            ceiling = min(_MOST_FACTOR * h, _BEYOND_NEWTON * ceiling)
        most = _MOST_FACTOR if change > _CALM else _CALM_FACTOR
        return min(h * min(max(_TARGET_RISE / max(rise, _TINY), _LEAST_FACTOR), most), max(h, ceiling))
