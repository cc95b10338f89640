"""A quick look at the reactions, for the rates that limit a time step."""

from typing import TYPE_CHECKING

import numpy as np

from ..solvers.dynamics import Survey
from .jacobian import Blocks
from .program import pick

if TYPE_CHECKING:
    from .system import System

_SAMPLE = 2048


def _thinned(cells: np.ndarray, count: int) -> np.ndarray:
    # An odd stride, so as not to fall in step with the rows of a grid.
    return cells[:: len(cells) // count | 1]


def survey(system: "System", t: float, state: np.ndarray) -> Survey:
    rows = np.flatnonzero(system.seeded).tolist()
    infected = sum(state[row] for row in rows)
    hidden = np.flatnonzero(
        (infected > 1e-140) & (infected < 1e-3 * np.max(infected)) & (not system.is_signed)
    )
    observed = np.zeros(0)
    if len(hidden):
        rates = system.rates(t, state)
        observed = sum(rates[row][hidden] for row in rows) / np.asarray(infected)[hidden]
        growing = _thinned(np.flatnonzero(observed > 0), 100)
        hidden, observed = hidden[growing], observed[growing]
    cells = np.concatenate([hidden, _thinned(np.arange(state.shape[1]), _SAMPLE), state.argmax(axis=1)])
    blocks = system.linearisation.sample(system.clock(t), system.nonnegative(state), cells)
    growth = 0.0
    if len(hidden):
        # Inflow from fuller cells looks like growth too, but only the reactions make it exponential.
        among = {key: pick(value, slice(len(hidden))) for key, value in blocks.items()}
        growth = float(
            np.minimum(observed, np.linalg.eigvals(stacked(among, rows, len(hidden))).real.max(axis=1)).max()
        )
    return Survey(reaction_speed(blocks), growth)


def reaction_speed(blocks: Blocks) -> float:
    """About the spectral radius: Gershgorin's bound once the compartments' units are balanced."""
    sums: dict[int, np.ndarray] = {}
    for (i, j), value in blocks.items():
        if (j, i) in blocks:
            sums[i] = sums.get(i, 0.0) + np.sqrt(np.abs(value)) * np.sqrt(np.abs(blocks[j, i]))
    return max((float(np.max(value)) for value in sums.values()), default=0.0)


def stacked(blocks: Blocks, rows: list[int], cells: int) -> np.ndarray:
    """One matrix for each cell, over these rows."""
    matrices = np.zeros((cells, len(rows), len(rows)))
    for (i, j), value in blocks.items():
        if i in rows and j in rows:
            matrices[:, rows.index(i), rows.index(j)] = value
    return matrices
