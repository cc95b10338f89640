"""What a fit works on: the observed counts, and those that a scenario expects at given values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, at, noting, quietly, warn
from ...files.cases.observations import Observations, read_observations
from ...files.cases.titles import region_titles
from ...files.tabular.spelling import counted
from ...model.model import route_among
from ...model.scenario import Scenario
from ...model.variants import with_counters, with_factors
from ...space.space import Space
from ...system.events import timetable
from ...system.system import System
from ...system.values.stops import check_series
from ..fields import dates, region_integrals
from ..setup import discretise
from ..simulation.events import EventDriver
from ..simulation.integration import check_tolerance, integrator
from .filter import Prediction, track
from .likelihood import DISPERSIONS, FLOOR
from .pools import Pool
from .tracking import Tracking, check_trackable, read_tracking
from .unknowns import Unknown, read_unknowns

if TYPE_CHECKING:
    import xarray as xr

#: The search keeps this far inside the bounds, so that a time order, say, may have the bound 0.
MARGIN = 1e-6
# A share of the run that no count notices, and that is well above the round-off of a time.
_MOMENT = 1e-10
_DISPERSION = Unknown("dispersion", 0.02, 1e4, 20)


@dataclass(frozen=True, eq=False)
class Problem:
    scenario: Scenario
    unknowns: tuple[Unknown, ...]
    observations: Observations
    route: str
    poisson: bool
    tol: float
    # The warnings about the map, the data and the case table.
    notes: tuple[str, ...] = ()
    tracking: Tracking | None = None
    pools: tuple[Pool, ...] = ()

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
    def is_plain(self) -> bool:
        """Whether it is one trajectory with one value of each parameter, for which least squares serves."""
        return not (self.tracking or self.pools)

    @property
    def nuisances(self) -> tuple[Unknown, ...]:
        """What is estimated beside the scenario's values. Their positions come last."""
        if self.is_plain:
            return ()
        return (self.tracking.unknowns if self.tracking else ()) + (_DISPERSION,) * (not self.poisson)

    @property
    def size(self) -> int:
        """How many numbers the counts must settle. The dispersion is one, and groups count as two."""
        grouped = sum(len(pool.groups) - 2 for pool in self.pools)
        return len(self.guess) - grouped + (self.is_plain and not self.poisson)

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
        for pool in self.pools:
            values = np.array([settings.pop(unknown.name) for unknown in self.unknowns[pool.span]])
            settings[f"parameters.{pool.name}"] = pool.field(values, _space(self.scenario))
        return settings

    def system(self, position: np.ndarray) -> System:
        return _system(self, tuple(position[: len(self.unknowns)]))

    @property
    def _ends(self) -> np.ndarray:
        """An event at the very end of a period belongs to the count that bears its date."""
        edges, stamp = self.observations.edges, self.scenario._tables["observed"].get("stamp")
        is_early = self.scenario._model.events and stamp == "start"
        return np.maximum(edges - _MOMENT * edges[-1], 0) if is_early else edges

    def predict(self, position: np.ndarray, is_rough: bool = False) -> Prediction:
        """The law of each count: with tracking, given those before it. A search may be `is_rough`."""
        values = self.nuisance_values(position)
        k = values.get("dispersion", DISPERSIONS[1])
        if self.tracking is None:
            means = self.expected(position)
            return Prediction(means, np.full(means.shape, k), [])
        seen = replace(self.observations, edges=self._ends)
        return track(
            self.system(position), self.tracking, self.tracking.noise(values), k, seen, self.tol, is_rough
        )

    def predict_afresh(self, position: np.ndarray) -> Prediction:
        """With the warnings of building the system, which one that was kept would not give again."""
        _system.cache_clear()
        return self.predict(position)

    def expected(self, position: np.ndarray) -> np.ndarray:
        """The mean count of each region and period."""
        system, edges = self.system(position), self.observations.edges
        by_region = region_integrals(system) if self.observations.regions else None
        run = integrator(system, system.initial, edges, self.tol, system.time_order)
        totals: list[Any] = []
        for t in self._ends:
            run.advance(t)
            counter = run.state[-1]
            totals.append(
                [counter.sum() * system.space.cell_volume] if by_region is None else by_region @ counter
            )
        return np.maximum(np.diff(totals, axis=0).T, 0) + FLOOR

    def firings(self, position: np.ndarray) -> np.ndarray:
        """The times at which events fire, up to the last count."""
        with quietly():
            system, edges = self.system(position), self.observations.edges
            if not any(event.when for event in system.model.events):
                return np.unique([t for t, _ in timetable(system, edges[-1])])
            run = integrator(system, system.initial, edges, self.tol, system.time_order)
            assert isinstance(run, EventDriver)
            run.advance(edges[-1])
        return np.unique([t for t, _ in run.fired])

    def first(self, periods: int) -> "Problem":
        """The problem of someone who has seen only this many periods."""
        whole = self.observations
        early = replace(
            whole,
            edges=whole.edges[: periods + 1],
            counts=whole.counts[:, :periods],
            slack=whole.slack[:, :periods],
        )
        return replace(self, observations=early)

    @cached_property
    def titles(self) -> list[str]:
        """The regions, as a reader knows them."""
        regions, spec = self.observations.regions, self.scenario._tables["observed"]
        return region_titles(spec, self.scenario._folder, regions) if regions else ["The whole domain"]

    def labelled(self, tables: Mapping[str, np.ndarray], first: int = 0) -> "xr.Dataset":
        """Tables by region and by the time at which a period ends, from the period `first` on."""
        import xarray as xr

        seen = self.observations
        coordinates: dict[str, Any] = {
            "region": list(seen.regions or ["all"]),
            "time": seen.edges[first + 1 :],
        }
        if (start := self.scenario._model.schedule.start) is not None:
            coordinates["date"] = ("time", dates(start, coordinates["time"]))
        return xr.Dataset({name: (("region", "time"), table) for name, table in tables.items()}, coordinates)

    def continued(self, ends: np.ndarray) -> "Problem":
        """With further periods that end at these times, and whose counts are not known."""
        seen, more = self.observations, ((0, 0), (0, len(ends)))
        counts, slack = np.pad(seen.counts, more, constant_values=np.nan), np.pad(seen.slack, more)
        longer = replace(seen, edges=np.append(seen.edges, ends), counts=counts, slack=slack)
        return replace(self, observations=longer)


# The sizes of chance do not change the system, and building one can take longer than running it.
@lru_cache(maxsize=1)
def _system(problem: Problem, position: tuple[float, ...]) -> System:
    model = problem.scenario.set(problem.settings(np.array(position)))._model
    if problem.tracking:
        model = with_factors(model, problem.tracking.wandering)
    return discretise(with_counters(model, [problem.route], reported=True))


@lru_cache(maxsize=2)
def _space(scenario: Scenario) -> Space:
    return discretise(scenario._model).space


def pose(scenario: Scenario, poisson: bool, tol: float) -> Problem:
    """Read and check all that a fit needs, before any long work."""
    check_tolerance(tol, 1e-11)
    model, spec = scenario._model, scenario._tables.get("observed")
    if not spec:
        raise InputError(
            "there is no [observed] table, so there are no counts to fit",
            "For a scenario that has one: epifield new invented-outbreak",
            model.origin,
        )
    caught: list[str] = []
    with noting(caught):
        system = discretise(model)
        scope, asked = system.scope, spec.get("track", False)
        unknowns, pools = read_unknowns(scenario, scope, asked is not False)
    with at(model.place("[observed]")):
        observations = read_observations(
            spec, model.folder, scope.space.regions, model.schedule.start, _beyond(scope.space)
        )
    for note in observations.notes:
        warn(note)
    with at(model.place("[observed] flow")):
        if not isinstance(spec["flow"], str):
            raise InputError(f"expected one flow, not {spec['flow']!r:.60}", 'Write flow = "S -> I", say.')
        route = route_among(model.all_flows, spec["flow"])
    with noting(caught):
        check_series(scope.for_model(with_counters(model, [route], reported=True)), observations.edges[-1])
    with at(model.place("[observed] track")):
        tracking = read_tracking(asked, system, len(observations.regions) > 1)
    if pools and not observations.regions:
        raise InputError(
            "one series of counts cannot tell regions apart",
            "Give counts by region under [observed], or remove by.",
            model.place(f"[fit] {pools[0].name}"),
        )
    notes = (*dict.fromkeys(caught), *observations.notes)
    problem = Problem(scenario, unknowns, observations, route, poisson, tol, notes, tracking, pools)
    with at(model.place("[observed]")):
        check_counts(problem)
    with quietly():
        reported = problem.system(problem.guess).scope
        reported.field(model.reported, "[observed] reported", least=0)
        _check_bounds(problem)
    return problem


def _beyond(space: Space) -> list[str]:
    """The regions of the map that [domain] inside drops."""
    whole = space.earth and space.earth.whole
    return [name for name in whole.regions if name not in space.regions] if whole else []


def check_counts(problem: Problem) -> None:
    counts = problem.counts
    if len(counts) <= problem.size:
        raise InputError(
            f"{counted(len(counts), 'count')} cannot settle {counted(problem.size, 'unknown')}"
            + ", of which the dispersion is one" * (not problem.poisson),
            "Give more periods or regions, or fit fewer parameters.",
        )
    if not (counts > problem.slack).any():
        raise InputError(
            f"every count {'may be' if counts.any() else 'is'} 0, so there is nothing to fit",
            "Check the columns and the dates.",
        )


def _check_bounds(problem: Problem) -> None:
    spans = {pool.first: pool.span for pool in problem.pools}
    followers = {index for span in spans.values() for index in range(span.start + 1, span.stop)}
    for index, unknown in enumerate(problem.unknowns):
        if index in followers:
            continue
        for end, bound in ((MARGIN, unknown.low), (1 - MARGIN, unknown.high)):
            position = problem.guess
            position[spans.get(index, index)] = end
            try:
                system = problem.system(position)
                if problem.tracking:
                    check_trackable(system)
            except InputError as error:
                origin = problem.scenario._origin
                raise InputError(
                    f"the scenario fails at the bound {bound:g}: "
                    f"{error.place.removeprefix(f'{origin}: ')}: {error.cause}",
                    f"Narrow the bounds. {error.remedy}",
                    f"{origin}: [fit] {unknown.name}",
                ) from None
