"""The systems that one setting runs through."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from ...errors import InputError
from ...model.formulas.expression import number
from ...model.scenario import Scenario
from ...system import survey
from ...system.system import System
from ...system.transit import Transit
from ..setup import discretise
from ..steady.stability import stability

# A rate of 0 cuts flows and links, and so changes what is conserved. A range stops this share short of it.
_SHORT_OF_ZERO = 1e-6
# A range whose ends differ by this factor is covered by ratio.
_BY_RATIO = 100
# Rates are even if they vary by less than this share of the terms that cancel in them.
_EVEN = 1e-12
# Systems are kept for reuse: at least a few, or this many cells in all, where each costs some cells more.
_FEWEST_KEPT, _KEPT_CELLS, _OVERHEAD = 4, 500_000, 500


class Family:
    """A `place` runs from 0 at the low end of the range to 1 at the high end."""

    def __init__(
        self, scenario: Scenario, name: str, between: tuple[float, float], refinement: float = 1.0
    ) -> None:
        self.scenario, self.name, self.between, self._refinement = scenario, name, between, refinement
        low, high = between
        self.by_ratio = 0 < _BY_RATIO * low <= high
        self.low, self.high = low or _SHORT_OF_ZERO * high, high or _SHORT_OF_ZERO * low
        self._model = scenario.set({name: self.value(0.5)})._model
        self.middle = self._system(0.5)
        self.at = lru_cache(max(_FEWEST_KEPT, _KEPT_CELLS // (self.middle.space.size + _OVERHEAD)))(
            self._system
        )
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
            model = self.scenario.set({self.name: value})._model
        return discretise(model, self._refinement).frozen

    @cached_property
    def is_even(self) -> bool:
        """Whether a state that is the same in every cell stays so."""
        return all(stays_even(self.at(place)) for place in (0.0, 0.5, 1.0))

    @cached_property
    def conserves_transit(self) -> bool:
        """Whether a conserved total counts people whom a delay has yet to deliver. Its root is always 0."""
        return self.middle.has_delays and stability(self.middle, _even_probe(self.middle)).has_zero

    def present(self, state: np.ndarray, joining: Sequence[int] = ()) -> list[int]:
        """The rows that have people or are `joining`, and all that those would fill."""
        probe, sizes = np.abs(state), survey.sizes(state)
        filled = probe.any(axis=1) | np.isin(range(len(state)), joining)
        while True:
            probe = probe + (filled * sizes)[:, None]
            fed = self.middle.rates(0.0, probe).any(axis=1)
            if self.conserves_transit:
                fed |= Transit(self.middle, probe).gained(0 * probe).any(axis=1)
            if not (fed & ~filled).any():
                return np.flatnonzero(filled).tolist()
            filled |= fed


def _even_probe(system: System) -> np.ndarray:
    sizes = survey.sizes(system.initial) * np.random.default_rng(0).uniform(0.5, 1, len(system.names))
    return system.with_totals_of(system.initial, np.outer(sizes, np.ones(system.space.size)))


def stays_even(system: System) -> bool:
    probe = _even_probe(system)
    rates = system.rates(0.0, probe)
    speed = survey.fastest_rate(system, probe) + system.movement.bound(0.0)
    terms = np.abs(rates).max(axis=1) + speed * probe.max(axis=1)
    return bool((np.ptp(rates, axis=1) <= _EVEN * terms).all())
