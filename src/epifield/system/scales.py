"""A quick look at the reactions, for the rates that limit a time step."""

from weakref import WeakKeyDictionary

import numpy as np

from ..errors import ComputationError
from ..model.delays import emptied_by_delays
from ..model.formulas.expression import leaves
from ..solvers.dynamics import UNDERFLOW_MARGIN, Rates, SpectralEstimates
from .algebra.jacobian import Blocks
from .algebra.spectral_bound import spectral_bound
from .system import System
from .values.program import Program, pick

#: Floats lose digits below 2e-308.
SMALLEST = 1e-300
# Rates are uniform if they vary by less than this share of the terms that cancel in them.
_UNIFORM = 1e-12
# How far below the largest row another is still weighed by its own size, outside time steps.
_LEAST_WEIGHT = 1e-30
# The cells that stand for a large grid, and those that stand for its faint seeds, where each costs an
# eigenvalue problem.
_SAMPLE, _SEED_SAMPLE = 2048, 100
# Below this share of an amplifying set's largest density, the error test no longer sees a cell's relative
# error.
_FAINT = 1e-3
# More than a density can fall between two estimates of the spectrum.
_NEAR_UNDERFLOW = 1e30

_slowest_flows: WeakKeyDictionary[System, float] = WeakKeyDictionary()


def _thinned(cells: np.ndarray, count: int) -> np.ndarray:
    # An odd stride, so as not to fall in step with the rows of a grid.
    return cells[:: len(cells) // count | 1]


def sizes(state: np.ndarray, least: float = _LEAST_WEIGHT) -> np.ndarray:
    """A positive size for each row, by which to weigh its errors."""
    size = np.abs(state).max(axis=1)
    if not size.any():
        return np.ones(len(size))
    return np.maximum(np.where(size > 0, size, size[size > 0].min()), max(least * size.max(), SMALLEST))


def slowest_flow(system: System) -> float:
    """The least rate per head at which people leave a compartment, infection apart. Infinite if none."""
    if system in _slowest_flows:
        return _slowest_flows[system]
    model, probe = system.model, system.initial + sizes(system.initial)[:, None]
    flows = [flow for flow in model.flows if flow.source and not model.is_infection(flow)]
    if system.has_delays:
        # A resident strain with a fixed stay starts from a mere trace, so its infections would seem slow.
        stays = emptied_by_delays(model)
        flows = [
            flow
            for flow in flows
            if flow.target not in stays or (stays - {flow.source}).isdisjoint(leaves(flow.rate, "state"))
        ]
    rates = Program(system.scope, [flow.rate for flow in flows])(0.0, probe)
    sources = probe[system.rows([flow.source or "" for flow in flows])]
    each = [np.max(np.abs(rate) / source) for rate, source in zip(rates, sources, strict=True)]
    _slowest_flows[system] = float(min((rate for rate in each if rate > 0), default=np.inf))
    return _slowest_flows[system]


def hidden_flow(system: System) -> float:
    """A rate that the net rates may not show, since the entries and exits of a fixed stay cancel in them."""
    slowest = slowest_flow(system) if system.has_delays else 0.0
    return slowest if slowest < np.inf else 0.0


def fastest_reaction(system: System, state: np.ndarray) -> float:
    """At t = 0."""
    return reaction_speed(_sample(system, 0.0, state, _typical_cells(state)))


def fastest_rate(system: System, state: np.ndarray) -> float:
    """A positive rate by which to set times: the fastest of the flows, or else the slowest movement."""
    return max(fastest_reaction(system, state) or system.movement.slowest() or 1.0, hidden_flow(system))


def slowest_rate(system: System, speed: float) -> float:
    """The slowest of the flows and of movement, or `speed` if that is less."""
    return min(speed, slowest_flow(system), system.movement.slowest() or speed)


def uniform_probe(system: System) -> np.ndarray:
    """A state with the start's totals that is the same in every cell, and special in no other way."""
    levels = sizes(system.initial) * np.random.default_rng(0).uniform(0.5, 1, len(system.names))
    return system.with_totals_of(system.initial, np.outer(levels, np.ones(system.space.size)))


def stays_uniform(system: System) -> bool:
    """Whether a state that is the same in every cell stays so."""
    probe = uniform_probe(system)
    rates = system.rates(0.0, probe)
    speed = fastest_rate(system, probe) + system.movement.bound(0.0)
    terms = np.abs(rates).max(axis=1) + speed * probe.max(axis=1)
    return bool((np.ptp(rates, axis=1) <= _UNIFORM * terms).all())


def _typical_cells(state: np.ndarray) -> np.ndarray:
    return np.concatenate([_thinned(np.arange(state.shape[1]), _SAMPLE), state.argmax(axis=1)])


def _sample(system: System, t: float, state: np.ndarray, cells: np.ndarray) -> Blocks:
    return system.reactions.linearisation.sample(t, system.reactions.seen(state), cells)


def spectral_estimates(
    system: System, t: float, state: np.ndarray, rates_at: Rates, smallest: float
) -> SpectralEstimates:
    least = UNDERFLOW_MARGIN * smallest
    seeds, sinking = [], np.zeros(len(state), dtype=bool)
    if system.amplifying_sets and state.shape[1] > 1 and not system.is_signed:
        rates = rates_at(t, state)
        for rows in system.amplifying_sets:
            density = state[rows].sum(axis=0)
            observed = rates[rows].sum(axis=0) / np.where(density > least, density, np.inf)
            rising = (observed > 0) & (density < _FAINT * density.max())
            # A falling cell counts before it is faint, as it may be by the next estimate.
            falling = (observed < 0) & (density < density.max())
            sinking[rows] |= (falling & (density < _NEAR_UNDERFLOW * least)).any()
            cells = np.concatenate([_thinned(np.flatnonzero(way), _SEED_SAMPLE) for way in (rising, falling)])
            seeds.append((rows, cells, observed[cells]))
    blocks = _sample(
        system, t, state, np.concatenate([*(cells for _, cells, _ in seeds), _typical_cells(state)])
    )
    growth, decay, first = 0.0, 0.0, 0
    for rows, cells, observed in seeds:
        # Inflow from fuller cells looks like growth too, but only the reactions make it exponential.
        among = {key: pick(value, slice(first, first + len(cells))) for key, value in blocks.items()}
        possible = _leading_rates(among, rows, len(cells))
        growth = float(np.minimum(observed, possible).max(initial=growth))
        decay = float(np.minimum(-observed, -possible).max(initial=decay))
        first += len(cells)
    return SpectralEstimates(reaction_speed(blocks), growth, decay, sinking, *system.fluxes.spread(t, state))


def regrowth_rates(system: System, t: float, state: np.ndarray, smallest: float) -> np.ndarray:
    """For each row, how fast the reactions would amplify its amplifying set where that has underflowed."""
    rates = np.zeros(len(state))
    for rows in system.amplifying_sets:
        cells = _thinned(np.flatnonzero(state[rows].max(axis=0) < UNDERFLOW_MARGIN * smallest), _SAMPLE)
        if len(cells):
            blocks = _sample(system, t, state, cells)
            rates[rows] = np.maximum(rates[rows], _leading_rates(blocks, rows, len(cells)).max())
    return rates


def growth_bound(system: System, t: float, state: np.ndarray, row: int) -> float:
    """A bound on the growth rate of the amplifying sets that hold this row. Infinite if none is found."""
    if state.shape[1] == 1:
        return np.inf
    # Where the hosts have sunk with the infected, nobody is left to infect.
    people = state.sum(axis=0)
    jacobian = system.jacobian(t, state * (people > _LEAST_WEIGHT * people.max()))
    rows = sorted({other for rows in system.amplifying_sets if row in rows for other in rows})
    try:
        return spectral_bound(jacobian.among(rows), fastest_rate(system, state))[0].high
    except ComputationError:
        return np.inf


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
