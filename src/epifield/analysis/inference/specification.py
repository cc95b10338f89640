"""What is fitted to what. It is plain data, which workers are sent and results keep."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...files.cases.observations import Observations
from ...model.scenario import Scenario
from ..fields import dates
from .random_effects import RandomEffect
from .tracking import Tracking
from .unknowns import Unknown

if TYPE_CHECKING:
    import xarray as xr

_DISPERSION = Unknown("dispersion", 0.02, 1e4, 20)


@dataclass(frozen=True, eq=False)
class Specification:
    """A `position` has one number from 0 to 1 for each of the `unknowns`, and then of the `nuisances`."""

    scenario: Scenario
    unknowns: tuple[Unknown, ...]
    effects: tuple[RandomEffect, ...]
    tracking: Tracking | None
    observations: Observations
    #: The regions, as a reader knows them.
    titles: list[str]
    route: str
    poisson: bool
    tol: float
    #: The warnings about the map, the data and the case table.
    notes: tuple[str, ...]

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.observations.counts)

    @property
    def counts(self) -> np.ndarray:
        return self.observations.counts[self.seen]

    @property
    def slack(self) -> np.ndarray:
        return self.observations.slack[self.seen]

    @property
    def periods(self) -> int:
        return self.observations.counts.shape[1]

    @property
    def is_plain(self) -> bool:
        """Whether it is one trajectory with one value of each parameter: a nonlinear regression."""
        return not (self.tracking or self.effects)

    @property
    def profiles_dispersion(self) -> bool:
        """Whether the dispersion is set to its best at each position, and so has no position itself."""
        return self.is_plain and not self.poisson

    @property
    def nuisances(self) -> tuple[Unknown, ...]:
        """What the search estimates beside the scenario's values."""
        noise = self.tracking.unknowns if self.tracking else ()
        return noise if self.poisson or self.profiles_dispersion else (*noise, _DISPERSION)

    @property
    def size(self) -> int:
        """How many numbers the counts must settle. The dispersion is one, and a random effect is two."""
        grouped = sum(len(effect.groups) - 2 for effect in self.effects)
        return len(self.guess) - grouped + int(self.profiles_dispersion)

    @property
    def guess(self) -> np.ndarray:
        return np.array([unknown.position(unknown.guess) for unknown in self.unknowns + self.nuisances])

    def values(self, position: np.ndarray) -> dict[str, float]:
        return {unknown.name: unknown.value(x) for unknown, x in zip(self.unknowns, position, strict=False)}

    def nuisance_values(self, position: np.ndarray) -> dict[str, float]:
        own = zip(self.nuisances, position[len(self.unknowns) :], strict=True)
        return {unknown.name: unknown.value(x) for unknown, x in own}

    def settings(self, position: np.ndarray) -> dict[str, Any]:
        """The values as entries of the scenario."""
        settings: dict[str, Any] = self.values(position)
        for effect in self.effects:
            values = np.array([settings.pop(unknown.name) for unknown in self.unknowns[effect.span]])
            settings[f"parameters.{effect.name}"] = effect.field(values)
        return settings

    def first(self, periods: int) -> "Specification":
        """That of someone who has seen only this many periods."""
        whole = self.observations
        counts, slack = whole.counts[:, :periods], whole.slack[:, :periods]
        early = replace(whole, edges=whole.edges[: periods + 1], counts=counts, slack=slack)
        return replace(self, observations=early)

    def continued(self, ends: np.ndarray) -> "Specification":
        """With further periods that end at these times, and whose counts are not known."""
        seen, more = self.observations, ((0, 0), (0, len(ends)))
        counts, slack = np.pad(seen.counts, more, constant_values=np.nan), np.pad(seen.slack, more)
        longer = replace(seen, edges=np.append(seen.edges, ends), counts=counts, slack=slack)
        return replace(self, observations=longer)

    def labelled(self, tables: Mapping[str, np.ndarray], first: int = 0) -> "xr.Dataset":
        """Tables by region and by the time at which a period ends, from the period `first` on."""
        import xarray as xr

        regions, ends = self.observations.regions, self.observations.edges[first + 1 :]
        coordinates: dict[str, Any] = {"region": list(regions or ["all"]), "time": ends}
        if (start := self.scenario._model.schedule.start) is not None:
            coordinates["date"] = ("time", dates(start, ends))
        return xr.Dataset({name: (("region", "time"), table) for name, table in tables.items()}, coordinates)
