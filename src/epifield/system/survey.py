"""A quick look at the reactions, for the rates that limit a time step."""

from typing import TYPE_CHECKING

import numpy as np

from ..solvers.dynamics import UNDERFLOW_MARGIN, Survey
from .algebra.jacobian import Blocks
from .values.program import pick

if TYPE_CHECKING:
    from .system import System

# The cells that stand for a large grid, and those that stand for its faint seeds, where each costs an
# eigenvalue problem.
_SAMPLE, _SEED_SAMPLE = 2048, 100
# Below this share of a lineage's largest density, the error test no longer sees a cell's relative error.
_FAINT = 1e-3
# More than a density can fall between two surveys.
_NEAR_UNDERFLOW = 1e30


def _thinned(cells: np.ndarray, count: int) -> np.ndarray:
    # An odd stride, so as not to fall in step with the rows of a grid.
    return cells[:: len(cells) // count | 1]


def survey(system: "System", t: float, state: np.ndarray) -> Survey:
    least = UNDERFLOW_MARGIN * system.smallest
    seeds, sinking = [], np.zeros(len(state), dtype=bool)
    if system.lineages and state.shape[1] > 1 and not system.is_signed:
        rates = system.rates(t, state)
        for rows in system.lineages:
            density = state[rows].sum(axis=0)
            observed = rates[rows].sum(axis=0) / np.where(density > least, density, np.inf)
            rising = (observed > 0) & (density < _FAINT * density.max())
            # A falling cell counts before it is faint, as it may be by the next survey.
            falling = (observed < 0) & (density < density.max())
            sinking[rows] |= (falling & (density < _NEAR_UNDERFLOW * least)).any()
            cells = np.concatenate([_thinned(np.flatnonzero(way), _SEED_SAMPLE) for way in (rising, falling)])
            seeds.append((rows, cells, observed[cells]))
    others = _thinned(np.arange(state.shape[1]), _SAMPLE), state.argmax(axis=1)
    sample = np.concatenate([*(cells for _, cells, _ in seeds), *others])
    blocks = system.linearisation.sample(system.clock(t), system.nonnegative(state), sample)
    growth, decay, first = 0.0, 0.0, 0
    for rows, cells, observed in seeds:
        # Inflow from fuller cells looks like growth too, but only the reactions make it exponential.
        among = {key: pick(value, slice(first, first + len(cells))) for key, value in blocks.items()}
        possible = _leading_rates(among, rows, len(cells))
        growth = float(np.minimum(observed, possible).max(initial=growth))
        decay = float(np.minimum(-observed, -possible).max(initial=decay))
        first += len(cells)
    return Survey(reaction_speed(blocks), growth, decay, sinking)


def regrowth_rates(system: "System", t: float, state: np.ndarray) -> np.ndarray:
    """For each row, how fast the reactions would amplify its lineage where that has underflowed."""
    rates = np.zeros(len(state))
    for rows in system.lineages:
        cells = _thinned(
            np.flatnonzero(state[rows].max(axis=0) < UNDERFLOW_MARGIN * system.smallest), _SAMPLE
        )
        if len(cells):
            blocks = system.linearisation.sample(system.clock(t), system.nonnegative(state), cells)
            rates[rows] = np.maximum(rates[rows], _leading_rates(blocks, rows, len(cells)).max())
    return rates


def _leading_rates(blocks: Blocks, rows: list[int], cells: int) -> np.ndarray:
    matrices = stacked(blocks, rows, cells)
    return matrices[:, 0, 0] if len(rows) == 1 else np.linalg.eigvals(matrices).real.max(axis=1)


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
