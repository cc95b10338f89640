"""The states from which a front may start."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...model.formulas.expression import Node, total
from ...system.system import System
from ...system.values.program import Program
from ..reproduction.disease_free import source_of

# The densities that are tried for a capacity, and how many more between the two that hold it.
_DENSITIES, _BETWEEN = np.geomspace(1e-12, 1e12, 600), 40
# While one compartment's capacity is sought, the others that are seeded have this share of its density.
_TRACE = 1e-9


class Seeds:
    """Outbreaks of the infected `names` among the `hosts`, on one period of the medium.

    `written` is the scenario's own start, in its cell with the most of them.
    """

    def __init__(
        self, system: System, hosts: Mapping[str, np.ndarray], names: Sequence[str], written: np.ndarray
    ) -> None:
        self._system, self._written, self.names = system, written, names
        self.disease_free = system.initial.copy()
        for name, density in hosts.items():
            self.disease_free[system.names.index(name)] = density
        self._rows = system.rows(names)

    def outbreak(self, share: float) -> np.ndarray:
        """With this share of the hosts infected."""
        system, state = self._system, self.disease_free.copy()
        sources = [source_of(system.model, name) for name in self.names]
        for row, source in zip(self._rows, sources, strict=True):
            if source is not None:
                state[row] = share / sources.count(source) * self.disease_free[system.names.index(source)]
                state[system.names.index(source)] -= state[row]
        if unsourced := [row for row, source in zip(self._rows, sources, strict=True) if source is None]:
            state[unsourced] = share * self._capacities(unsourced)
        return np.maximum(state, 0)

    def as_written(self) -> np.ndarray | None:
        return self._written[:, None] + 0 * self.disease_free if self._written[self._rows].any() else None

    def _capacities(self, rows: list[int]) -> np.ndarray:
        """How many there can be in compartments whose hosts are not written down."""
        model, names = self._system.model, self._system.names
        gains = [
            total(f.rate for f in model.flows if f.target == names[row] and not f.source) for row in rows
        ]
        found = [
            self._capacity(row, gain) or self._capacity(row, model.net_rates()[row])
            for row, gain in zip(rows, gains, strict=True)
        ]
        if not any(found):
            each = self.disease_free.sum(axis=0)
            if not each.any():
                each = self._written[self._rows].sum() or 1.0
            return np.ones((len(rows), 1)) * each / len(rows)
        capacities = np.array([[value or min(filter(None, found))] for value in found])
        state = self.disease_free.copy()
        state[rows] = capacities
        is_shared = any(np.sum(rate) < 0 for rate in Program(self._system.scope, gains)(0.0, state))
        return capacities / len(rows) if is_shared else capacities

    def _capacity(self, row: int, rate: Node) -> float:
        """The greatest density at which the rate is still positive, as 1 is for (1 − I) I. 0 if none."""
        program, state = Program(self._system.scope, [rate]), self.disease_free.copy()

        def is_positive(density: float) -> bool:
            state[self._rows], state[row] = _TRACE * density, density
            return bool(np.sum(program(0.0, state)[0]) > 0)

        with np.errstate(all="ignore"):
            last = next((k for k in reversed(range(len(_DENSITIES))) if is_positive(_DENSITIES[k])), None)
            if last is None or last == len(_DENSITIES) - 1:
                return 0.0
            between = np.linspace(_DENSITIES[last], _DENSITIES[last + 1], _BETWEEN)
            return max(density for density in between.tolist() if is_positive(density))
