"""Why a run stops or stalls, in words."""

import numpy as np

from ...errors import ComputationError, warn
from ..dynamics import Dynamics, Trial
from .norm import ErrorNorm

#: The most steps to one target.
MOST_STEPS = 2_000_000
# A run that fails after growing this much has blown up.
_BLOWN_UP = 1e4
# Steps this far below the time scale of the Jacobian are not explained by it, at any tolerance.
_UNEXPLAINED = 1e-3


def breakdown(
    dynamics: Dynamics, t: float, state: np.ndarray, start: np.ndarray, norm: ErrorNorm, trial: Trial | None
) -> ComputationError:
    """For a step that cannot be taken at any length. `trial` is its last attempt."""
    row = int(norm.size.argmax())
    if norm.size[row] > _BLOWN_UP * np.abs(start).max():
        name = dynamics.names[row]
        return ComputationError(
            f"The solution blows up at t = {t:.6g}: {name} has reached {norm.size[row]:.3g}. "
            f"Look for a flow into {name} that grows without limit."
        )
    rates = dynamics.rates(t * (1 + 1e-9), state)
    is_broken = ~np.isfinite(rates if trial is None else rates + trial.state).all(axis=1)
    if is_broken.any():
        name, problem = dynamics.names[is_broken.argmax()], "is not a finite number"
    else:
        name = dynamics.names[(np.abs(rates).max(axis=1) / norm.floor).argmax()]
        problem = "blows up, or changes too abruptly to follow"
    return ComputationError(
        f"The simulation stops at t = {t:.6g}: the rate of change of {name} {problem}. "
        f"Check the flows into and out of {name}."
    )


def report_stall(
    dynamics: Dynamics, row: int, head: str, relative_step: float, is_spent: bool, may_warn: bool
) -> None:
    """For steps that are too short to reach the target: raise, unless they may yet lengthen.

    `row` limits them, as `head` says. `relative_step` is their length in the Jacobian's time scale.
    """
    name = dynamics.names[row]
    if relative_step < _UNEXPLAINED:
        cause = f"A rate is too rough there to follow. Check the flows into and out of {name}."
        if dynamics.regularisation.widths.size:
            cause = (
                "A rate jumps back and forth there, or oscillates very fast. "
                f"Smooth it in the flows into and out of {name}, say with tanh(...)."
            )
        raise ComputationError(f"The simulation stalls {head}. {cause}")
    cause = "It changes very fast for so long a run. Shorten the run, or slow its flows."
    if is_spent:
        raise ComputationError(f"After {MOST_STEPS:,} steps the simulation stops {head}. {cause}")
    if may_warn:
        warn(f"The simulation crawls {head} in {MOST_STEPS:,} steps. {cause}")
