"""A quick look at the reactions, for the rates that limit a time step."""

from typing import TYPE_CHECKING

import numpy as np

from ..solvers.dynamics import UNDERFLOW_MARGIN, Survey
from .jacobian import Blocks
from .program import pick

if TYPE_CHECKING:
    from .system import System

# The cells that stand for a large grid, and those that stand for its faint seeds, where each costs an
# eigenvalue problem.
_SAMPLE, _SEED_SAMPLE = 2048, 100
# Below this share of a lineage's largest density, the error test no longer sees a cell's relative error.
_FAINT = 1e-3


def _thinned(cells: np.ndarray, count: int) -> np.ndarray:
    # An odd stride, so as not to fall in step with the rows of a grid.
    return cells[:: len(cells) // count | 1]


def survey(system: "System", t: float, state: np.ndarray) -> Survey:
    least = UNDERFLOW_MARGIN * system.smallest
    faint = [] if system.is_signed else [(rows, _faint_cells(state, rows, least)) for rows in system.lineages]
    seeds = []
    if any(len(cells) for _, cells in faint):
        rates = system.rates(t, state)
        for rows, cells in faint:
            observed = sum(rates[row][cells] for row in rows) / np.asarray(
                sum(state[row][cells] for row in rows)
            )
            growing = _thinned(np.flatnonzero(observed > 0), _SEED_SAMPLE)
            seeds.append((rows, cells[growing], observed[growing]))
    others = _thinned(np.arange(state.shape[1]), _SAMPLE), state.argmax(axis=1)
    sample = np.concatenate([*(cells for _, cells, _ in seeds), *others])
    blocks = system.linearisation.sample(system.clock(t), system.nonnegative(state), sample)
    growth, first = 0.0, 0
    for rows, cells, observed in seeds:
        # Inflow from fuller cells looks like growth too, but only the reactions make it exponential.
        among = {key: pick(value, slice(first, first + len(cells))) for key, value in blocks.items()}
        possible = np.linalg.eigvals(stacked(among, rows, len(cells))).real.max(axis=1)
        growth, first = float(np.minimum(observed, possible).max(initial=growth)), first + len(cells)
    return Survey(reaction_speed(blocks), growth)


def growth_rates(system: "System", t: float, state: np.ndarray) -> np.ndarray:
    """For each row, the leading eigenvalue of its lineage's reactions in the best cell of a sample."""
    sample = np.concatenate([_thinned(np.arange(state.shape[1]), _SAMPLE), state.argmax(axis=1)])
    blocks = system.linearisation.sample(system.clock(t), system.nonnegative(state), sample)
    rates = np.zeros(len(state))
    # A strain comes after the infected as a whole, and overrides them.
    for rows in system.lineages:
        rates[rows] = np.linalg.eigvals(stacked(blocks, rows, len(sample))).real.max()
    return rates


def _faint_cells(state: np.ndarray, rows: list[int], least: float) -> np.ndarray:
    density = sum(state[row] for row in rows)
    return np.flatnonzero((density > least) & (density < _FAINT * np.max(density)))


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
