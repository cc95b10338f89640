"""The systems that one setting runs through."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from ...errors import InputError, collecting
from ...model.formulas.expression import number
from ...model.scenario import Scenario
from ...system import scales
from ...system.system import System
from ...system.transit import Transit
from ..counters import counters, without_counters
from ..equilibrium.stability import stability
from ..setup import discretise
from .classes import by_site, classes, sites_of

# A rate of 0 cuts flows and links, and so changes what is conserved. A range stops this share short of it.
_SHORT_OF_ZERO = 1e-6
# A range whose ends differ by this factor is covered by ratio.
_BY_RATIO = 100
# A state is uniform if it varies by less than this share.
_UNIFORM = 1e-6
# Systems are kept for reuse: at least a few, or this many cells in all, where each costs some cells more.
_FEWEST_KEPT, _KEPT_CELLS, _OVERHEAD = 4, 500_000, 500
# Up to this many values off a grid, every eigenvalue is watched and nonuniform states are sought.
_SMALL = 30


def is_by_ratio(low: float, high: float) -> bool:
    return 0 < _BY_RATIO * low <= high


def averaged(state: np.ndarray) -> np.ndarray:
    """With each row's mean in every cell."""
    return np.repeat(state.mean(axis=1, keepdims=True), state.shape[1], axis=1)


class Family:
    """A `place` runs from 0 at the low end of the range to 1 at the high end.

    `warnings` has the warnings of its systems, each with the place where it first came.
    """

    def __init__(
        self, scenario: Scenario, name: str, between: tuple[float, float], refinement: float = 1.0
    ) -> None:
        self.scenario, self.name, self.between, self._refinement = scenario, name, between, refinement
        low, high = between
        self.by_ratio = is_by_ratio(low, high)
        self.low, self.high = low or _SHORT_OF_ZERO * high, high or _SHORT_OF_ZERO * low
        self._model = scenario.set({name: self.value(0.5)})._model
        self.counters = counters(discretise(self._model, refinement).frozen)
        self._model = without_counters(self._model, self.counters)
        self.warnings: dict[str, float] = {}
        self.middle = self._system(0.5)
        self.sites = sites_of(self.middle)
        self.is_small = self.middle.grid is None and self.middle.initial.size <= _SMALL
        self.is_infected = np.isin(self.middle.names, self._model.infected)
        kept = max(_FEWEST_KEPT, _KEPT_CELLS // (self.middle.space.size + _OVERHEAD))
        self.at = lru_cache(kept)(self._system)
        if any(self.at(end).shape != self.middle.shape for end in (0.0, 1.0)):
            raise InputError(
                f"{name} changes the number of cells, so the states do not form a branch",
                "Use sweep for this setting.",
                "vary",
            )

    def value(self, place: float) -> float:
        if self.by_ratio:
            return float(self.low ** (1 - place) * self.high**place)
        return float(self.low * (1 - place) + self.high * place)

    def describe(self, place: float) -> str:
        return f"{self.name} = {self.value(place):.6g}"

    def _system(self, place: float) -> System:
        model, value = self._model, self.value(place)
        if self.name in model.constants:
            # A constant is no part of the model's structure, so the formulas need not be read again.
            model = replace(model, constants={**model.constants, self.name: number(value)})
        else:
            model = without_counters(self.scenario.set({self.name: value})._model, self.counters)
        caught: list[str] = []
        with collecting(caught):
            system = discretise(model, self._refinement).frozen
        for message in caught:
            self.warnings.setdefault(message, place)
        return system

    @cached_property
    def is_uniform(self) -> bool:
        """Whether a state that is the same in every cell stays so."""
        return all(scales.stays_uniform(self.at(place)) for place in (0.0, 0.5, 1.0))

    def symmetrised(self, state: np.ndarray) -> np.ndarray:
        """Averaged, if it would then stay uniform."""
        return averaged(state) if self.is_uniform else state

    @cached_property
    def is_conserved(self) -> np.ndarray:
        """For each row, whether it is part of a conserved total."""
        rows = [row for group in self.middle.groups for row in group.rows]
        return np.isin(range(len(self.middle.names)), rows)

    def stays_uniform(self, state: np.ndarray) -> bool:
        return self.is_uniform and bool((np.ptp(state, axis=1) <= _UNIFORM * state.max(axis=1)).all())

    @cached_property
    def has_hidden_totals(self) -> bool:
        """Whether a total is conserved that is no plain sum, as with weights or with people in transit.

        Its root is 0 at any state.
        """
        return stability(self.middle, scales.uniform_probe(self.middle)).has_zero

    def filled(self, state: np.ndarray) -> np.ndarray:
        """For each row and cell, whether the row has people on that site."""
        return by_site(state != 0, self.sites) > 0

    def present(self, state: np.ndarray) -> np.ndarray:
        """Where it has people, and all that those would fill."""
        probe, sizes, filled = np.abs(state), scales.sizes(state), self.filled(state)
        while True:
            probe = probe + filled * sizes[:, None]
            fed = self.filled(self.middle.rates(0.0, probe))
            if self.middle.has_delays and self.has_hidden_totals:
                fed |= self.filled(Transit(self.middle, probe).gained(0 * probe))
            if not (fed & ~filled).any():
                return filled
            filled |= fed

    @cached_property
    def classes(self) -> list[np.ndarray]:
        """The amplifying sets, and their parts, that can be absent while all else is there."""
        system, probe = self.middle, scales.uniform_probe(self.middle)
        found: list[np.ndarray] = []
        for rows in system.amplifying_sets:
            whole = np.zeros(system.shape, dtype=bool)
            whole[rows] = True
            for members in (*classes(system, probe, whole, self.sites), whole):
                is_new = not any(np.array_equal(members, other) for other in found)
                if is_new and not self.present(probe * ~members)[members].any():
                    found.append(members)
        return found
