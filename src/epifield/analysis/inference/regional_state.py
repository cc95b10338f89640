"""The state of a tracked outbreak on its cells, as a filter that knows only regions sees and changes it."""

from collections.abc import Sequence

import numpy as np

from ...model.model import Model
from ...model.variants import factor_name
from ...system.system import System
from ..fields import region_integrals

# A correction takes at most this share of those who could still be infected.
_MOST_TAKEN = 0.9
#: Added to totals that are divided by.
TINY = 1e-300


class RegionalState:
    """The system's last row counts the reported cases."""

    def __init__(self, system: System, random_walks: Sequence[str], by_region: bool) -> None:
        model, space = system.model, system.space
        self.state = system.initial.copy()
        self.infected = system.rows(model.infected)
        self.factors = system.rows([factor_name(name) for name in random_walks])
        self._is_direct = by_region and space.is_network
        self._totals = region_integrals(system) if by_region else np.full((1, space.size), space.cell_volume)
        self._cells = self._totals.T / space.cell_volume
        self.count = self._totals.shape[0]
        sources = _origins(model)
        # The infected compartments that come from the same others, and those others.
        self._families = [
            (system.rows([name for name in sources if sources[name] == own]), system.rows(own))
            for own in dict.fromkeys(sources.values())
        ]
        entry = next((flow for flow in model.flows if model.is_infection(flow) and flow.source), None)
        self._entry = None if entry is None else system.rows([str(entry.source), str(entry.target)])

    def totals(self, fields: np.ndarray) -> np.ndarray:
        """From cells to regions, along the last axis."""
        return fields if self._is_direct else (self._totals @ fields.T).T

    def field(self, values: np.ndarray) -> np.ndarray:
        """From regions to cells, along the last axis."""
        return values if self._is_direct else (self._cells @ values.T).T

    def introduce(self, states: np.ndarray, people: float) -> None:
        """Infect so many in each region, wherever its susceptibles live."""
        if self._entry is None:
            states[self.infected[0]] += self.field(people / (self.totals(np.ones(states.shape[-1])) + TINY))
            return
        source, target = self._entry
        share = np.minimum(people / (self.totals(self.state[source]) + TINY), _MOST_TAKEN)
        moved = self.state[source] * self.field(share)
        states[source] -= moved
        states[target] += moved

    def correct(self, ratios: np.ndarray) -> None:
        """Multiply each region's infected. Those whom they came from make up the difference."""
        state, change = self.state, self.field(ratios) - 1
        for rows, sources in self._families:
            held, available = state[rows].sum(axis=0) + TINY, state[sources].sum(axis=0) + TINY
            moved = np.minimum(change * held, _MOST_TAKEN * available if sources else np.inf)
            state[rows] *= 1 + moved / held
            if sources:
                state[sources] -= moved * ((state[sources] + TINY / len(sources)) / available)


def _origins(model: Model) -> dict[str, tuple[str, ...]]:
    """For each infected compartment, the others whose people can become its own. Germs in water have none."""
    found: dict[str, set[str]] = {name: set() for name in model.infected}
    for _ in model.infected:
        for flow in model.flows:
            if flow.source and flow.target in found:
                found[flow.target] |= found.get(flow.source, {flow.source})
    return {name: tuple(sorted(sources)) for name, sources in found.items()}
