"""Negative densities: mended if a step's error made them, and reported if the model does."""

import numpy as np

from ..errors import ComputationError
from ..model.delays import emptied_by_delays
from ..solvers.dynamics import Rates
from .system import System

# What round-off can leave: in a sum over the cells, in the reactions (where terms cancel), and in movement.
_SUM_NOISE, _REACTION_NOISE, _MOVEMENT_NOISE = 1e-13, 1e-9, 1e-14
# A rate below this is what is left of a compartment that has died out.
_NO_RATE = 1e-200


def without_negatives(system: System, t: float, state: np.ndarray, rates: Rates) -> np.ndarray | None:
    """Each compartment pays for its own negative values, so that nobody is created. None if one cannot."""
    clipped = np.maximum(state, 0)
    _refuse_draining(system, t, clipped, rates(t, clipped), clipped - state)
    wanted, found = state.sum(axis=1), clipped.sum(axis=1)
    if (wanted < -_SUM_NOISE * np.abs(wanted).max()).any():
        return None
    clipped *= np.divide(np.maximum(wanted, 0), found, out=np.ones(len(found)), where=found > 0)[:, None]
    return system.with_totals_of(state, clipped)


def _refuse_draining(
    system: System, t: float, state: np.ndarray, rates: np.ndarray, debts: np.ndarray
) -> None:
    noise = _REACTION_NOISE * np.abs(rates).max(axis=1)
    noise += _MOVEMENT_NOISE * system.movement.bound(t) * state.max(axis=1)
    if (drained := (debts > 0) & (rates < -noise[:, None] - _NO_RATE)).any():
        row, cell = np.argwhere(drained)[0]
        name, where = system.names[row], system.space.at(cell)
        # A steady drain allows long steps, so go back to when it began.
        t = max(t + debts[row, cell] / rates[row, cell], 0.0)
        if name in system.model.movement and system.model.movement[name].cross:
            raise ComputationError(
                f"{name} turns negative near t = {t:.6g}{where}: "
                "cross-diffusion, or a flow, goes on draining "
                f"it when it is empty. Let the coefficient under cross vanish with {name}, or use taxis."
            )
        remedy = f"Make every flow out of {name} vanish with it."
        if name in emptied_by_delays(system.undelayed.model):
            remedy += " If it counts people in transit, [initial] must hold all who entered in [history]."
        raise ComputationError(
            f"{name} turns negative near t = {t:.6g}{where}: "
            f"a flow goes on draining it when it is empty. {remedy}"
        )
