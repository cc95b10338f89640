"""Steady states, by Newton's method with growing pseudo-time steps."""

from typing import NamedTuple

import numpy as np

from ..errors import ComputationError
from .dynamics import Dynamics

_MOST_STEPS = 600
_TOLERANCE = 1e-9


class Steady(NamedTuple):
    """A steady state, and which of its rows have died out. Those still hold their last tiny values."""

    state: np.ndarray
    vanished: np.ndarray


def settle(
    dynamics: Dynamics, state: np.ndarray, step: float = 0.0, peak: np.ndarray | None = None
) -> Steady:
    """Take implicit Euler steps of growing length, from `step` on, until they are Newton's.

    A step may neither turn a row negative nor let a seed more than about double. Plain Newton has no such
    scruples, and slides to the disease-free state even where that is unstable.
    """
    reference = state
    peak = state.max(axis=1) if peak is None else np.maximum(peak, state.max(axis=1))
    slowest = dynamics.slowest_movement()
    speed = dynamics.survey(0.0, state).speed or slowest or 1.0
    # By then a step is long against the slowest process that can be told from round-off.
    enough = max(1e6 / speed, 1 / slowest if slowest else 0.0)
    h, last, stalls = min(step or 0.5 / speed, enough), np.inf, 0
    solvers = None
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            if solvers is None:
                rates = dynamics.rates(0.0, state)
                if not rates.any():
                    return Steady(state, ~state.any(axis=1))
                solvers = dynamics.shifted_solvers(0.0, state)
            try:
                change = solvers(1 / h).solve(rates, 1e-3)
            except ComputationError:
                change = np.full_like(state, np.nan)
            size, moved = state.max(axis=1), state + change
            if not (
                moved.min(axis=1) >= -0.05 * size - 1e-14 * peak - 1e-3 * moved.max(axis=1) * (size == 0)
            ).all():
                h /= 4
                if h * speed < 1e-12:
                    break
                continue
        state = dynamics.with_totals_of(reference, np.maximum(moved, 1e-3 * state))
        solvers, new = None, state.max(axis=1)
        scale = np.maximum(np.where(dynamics.seeded, size, peak), 1e-300)
        rise = float(np.where(size > 0, change.max(axis=1) / scale, 0).max())
        peak = np.maximum(peak, new)
        faint = (new <= 1e-13 * peak) | ((h >= 1e6 * enough) & (new < 1e-11 * new.max()))
        vanished = faint & (new <= size)
        progress = np.where(vanished, 0, np.abs(change).max(axis=1) / np.maximum(new, 1e-300))
        relative = float(progress.max())
        if h >= enough:
            stalls = stalls + 1 if 0.3 * last < relative < 1e-7 else 0
            if relative < _TOLERANCE or stalls == 3:
                return Steady(state, vanished)
        if peak.max() > 1e150:
            break
        ceiling = max(enough, h) if h < enough or relative < 0.3 * last else min(10 * h, 1e6 * enough)
        h = min(h * min(max(0.6 / max(rise, 1e-300), 0.5), 10 if relative > 0.01 else 100), ceiling)
        last = relative
    name = dynamics.names[
        int((np.abs(rates).max(axis=1) / np.maximum(reference.max(axis=1), 1e-9 * peak.max())).argmax())
    ]
    raise ComputationError(
        f"No steady state was found: {name} keeps changing. If it only accumulates, make the flow into it a "
        "death ('I ->: ...'). If the population grows without limit, there is no steady state; use simulate."
    )
