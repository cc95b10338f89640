"""Steady states, by Newton's method with growing pseudo-time steps."""

from typing import NamedTuple

import numpy as np

from ..errors import ComputationError, warn
from .dynamics import Dynamics

_MOST_STEPS = 600
_TOLERANCE = 1e-9
# A step this many reaction times long magnifies round-off to 1e-4.
_LONGEST = 1e12
# In one step a cell keeps at least this share. A linear step is exact, and holding people back there would
# change how those who leave a patch for good divide among their destinations.
_FALL, _LINEAR_FALL = 1e-3, 1e-11


class Steady(NamedTuple):
    """A steady state, and which of its rows have died out. Those still hold their last tiny values."""

    state: np.ndarray
    vanished: np.ndarray


def _overturns(seeded: np.ndarray, state: np.ndarray, rates: np.ndarray, change: np.ndarray) -> bool:
    """Whether a growing seed ends up negative, as it does when the step is longer than its doubling time."""
    before = state.sum(axis=1)
    return bool((seeded & (rates.sum(axis=1) > 0) & (before + change.sum(axis=1) < -1e-9 * before)).any())


def _kept_positive(
    seeded: np.ndarray, state: np.ndarray, rates: np.ndarray, moved: np.ndarray, fall: float
) -> np.ndarray:
    """Where a few cells overshoot zero, let them fall a long way, unless they are in fact growing.

    From a small value, Newton's method aims a growing cell at zero. It must be helped up instead.
    """
    growing = seeded[:, None] & (moved < 0) & (rates[seeded].sum(axis=0) > 0)
    return np.where(growing, np.maximum(3 * state, -moved), np.maximum(moved, fall * state))


def newton_step(dynamics: Dynamics, speed: float) -> float:
    """A pseudo-time step that is long against the slowest process that can be told from round-off."""
    slowest = dynamics.slowest_movement()
    longest = min(max(1e6 / speed, 1 / slowest if slowest else 0.0), _LONGEST / speed)
    return max(longest, 100 / dynamics.slowest_flow)


def settle(
    dynamics: Dynamics,
    state: np.ndarray,
    step: float = 0.0,
    peak: np.ndarray | None = None,
    is_linear: bool = False,
) -> Steady:
    """Take implicit Euler steps of growing length, from `step` on, until they are Newton's.

    A step may neither turn a row negative nor let a seed more than about double. Plain Newton has no such
    scruples, and slides to the disease-free state even where that is unstable. A linear system needs none.
    """
    reference, seeded = state, dynamics.seeded
    peak = state.max(axis=1) if peak is None else np.maximum(peak, state.max(axis=1))
    slowest = dynamics.slowest_movement()
    speed = dynamics.survey(0.0, state).speed or slowest or 1.0
    # By then a step is long against the slowest process that can be told from round-off.
    enough = max(1e6 / speed, 1 / slowest if slowest else 0.0)
    if enough > _LONGEST / speed and not is_linear:
        enough = _LONGEST / speed
        warn(
            "Some movement is too slow to tell from round-off beside the flows, "
            "so the steady state ignores it."
        )
    noise = min(max(1e-7, 1e-15 * enough * speed), 1e-3)
    enough = max(enough, 100 / dynamics.slowest_flow)
    h = 1e6 / speed if is_linear else step or 0.5 / speed
    last, stalls, solver, solver_step = np.inf, 0, None, 0.0
    for _ in range(_MOST_STEPS):
        size = state.max(axis=1)
        with np.errstate(all="ignore"):
            rates = dynamics.rates(0.0, state)
            if not rates.any():
                return Steady(state, size == 0)
            try:
                # Close to the end the Jacobian has stopped changing, and one factorisation serves.
                if solver is None or h != solver_step or not (is_linear or last < 1e-3):
                    solver, solver_step = dynamics.shifted_solver(0.0, state, 1 / h), h
                change = solver.solve(rates, 1e-3)
                # What is left of a fading row is a small difference, whose sign needs an exact solve.
                if _overturns(seeded, state, rates, change):
                    change = solver.solve(rates, 1e-11)
            except ComputationError:
                change = np.full_like(state, np.nan)
            moved = state + change
            slack = 0.05 * np.where(size > 0, size, moved.max(axis=1)) + np.where(seeded, 1e-20, 1e-14) * peak
            slack[size == 0] += 1e-14 * peak.max()
            if _overturns(seeded, state, rates, change) or not (moved.min(axis=1) >= -slack).all():
                h /= 4
                if h * speed < 1e-12:
                    break
                continue
        state = _kept_positive(seeded, state, rates, moved, _LINEAR_FALL if is_linear else _FALL)
        new = state.max(axis=1)
        rise = float(
            (change.max(axis=1) / np.maximum(np.where(seeded, size, peak), 1e-300))[size > 0].max(initial=0)
        )
        peak = np.maximum(peak, new)
        faint = (new <= 1e-13 * peak) | ((h >= 1e6 * enough) & (new < 1e-11 * reference.max()))
        vanished = faint & ((new <= size) | ~seeded)
        moves = np.where(vanished, 0, np.abs(change).max(axis=1))
        # An infection that is fading stays within reach, in case conditions turn in its favour.
        if not is_linear and (fading := seeded & faint & (new > 0)).any():
            state[fading] *= max(1.0, 1e-15 / (new[fading] / peak[fading]).max())
        state = dynamics.with_totals_of(reference, state)
        relative = float((moves / np.maximum(new, 1e-300)).max())
        if h >= enough:
            # A small row also feels the round-off of the large ones.
            is_noise = (moves <= noise * np.maximum(new, 1e-4 * new.max() * ~seeded)).all()
            stalls = stalls + 1 if is_noise and relative > 0.3 * last else 0
            if relative < _TOLERANCE or stalls == 2:
                return Steady(state, vanished)
        if peak.max() > 1e150:
            break
        # Longer steps than enough magnify round-off, so take them only if convergence is slow.
        ceiling = max(h, enough if h < enough or relative < 0.3 * last else min(10 * h, 1e6 * enough))
        h = min(h * min(max(0.6 / max(rise, 1e-300), 0.5), 10 if relative > 0.01 else 100), ceiling)
        last = relative
    name = dynamics.names[int((state.max(axis=1) * np.abs(rates).max(axis=1)).argmax())]
    raise ComputationError(
        f"No steady state was found: {name} keeps changing. If it only accumulates, let the flow into it "
        "leave the model instead ('I ->: ...'). If it grows without limit there is no steady state; "
        "use simulate."
    )
