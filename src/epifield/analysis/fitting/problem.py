"""What a fit works on: the observed counts, and those that a scenario expects at given values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, at, noting, quietly, warn
from ...files.cases.observations import Observations, read_observations
from ...files.tabular.spelling import counted
from ...model.model import route_among
from ...model.scenario import Scenario
from ...model.variants import with_counters
from ...space.space import Space
from ...system.system import System
from ...system.values.stops import check_series
from ..courses.course import check_tolerance, integrator
from ..fields import region_integrals
from ..setup import discretise
from .unknowns import Unknown, read_unknowns

#: Added to every expected count, so that a case where none is expected is unlikely but not impossible.
FLOOR = 1e-6
#: The search keeps this far inside the bounds, so that a time order, say, may have the bound 0.
MARGIN = 1e-6
# A share of the run that no count notices, and that is well above the round-off of a time.
_MOMENT = 1e-10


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
    def size(self) -> int:
        """How many numbers are estimated. The dispersion is one."""
        return len(self.unknowns) + (not self.poisson)

    @property
    def guess(self) -> np.ndarray:
        return np.array([unknown.position(unknown.guess) for unknown in self.unknowns])

    def values(self, position: np.ndarray) -> dict[str, float]:
        return {unknown.name: unknown.value(x) for unknown, x in zip(self.unknowns, position, strict=True)}

    def system(self, position: np.ndarray) -> System:
        model = self.scenario.set(self.values(position))._model
        return discretise(with_counters(model, [self.route], reported=True))

    def expected(self, position: np.ndarray) -> np.ndarray:
        """The mean count of each region and period."""
        system, edges = self.system(position), self.observations.edges
        by_region = region_integrals(system) if self.observations.regions else None
        run = integrator(system, system.initial, edges, self.tol, system.time_order)
        totals: list[Any] = []
        # An event at the very end of a period belongs to the count that bears its date.
        counts_next = system.model.events and self.scenario._tables["observed"].get("stamp") == "start"
        for t in edges - (_MOMENT * edges[-1] if counts_next else 0):
            run.advance(t)
            counter = run.state[-1]
            totals.append(
                [counter.sum() * system.space.cell_volume] if by_region is None else by_region @ counter
            )
        return np.maximum(np.diff(totals, axis=0).T, 0) + FLOOR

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
    heard: list[str] = []
    with noting(heard):
        scope = discretise(model).scope
        unknowns = read_unknowns(scenario, scope)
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
    with noting(heard):
        check_series(scope.for_model(with_counters(model, [route], reported=True)), observations.edges[-1])
    problem = Problem(
        scenario, unknowns, observations, route, poisson, tol, (*dict.fromkeys(heard), *observations.notes)
    )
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
    for index, unknown in enumerate(problem.unknowns):
        for end, bound in ((MARGIN, unknown.low), (1 - MARGIN, unknown.high)):
            position = problem.guess
            position[index] = end
            try:
                problem.system(position)
            except InputError as error:
                origin = problem.scenario._origin
                raise InputError(
                    f"the scenario fails at the bound {bound:g}: "
                    f"{error.place.removeprefix(f'{origin}: ')}: {error.cause}",
                    f"Narrow the bounds. {error.remedy}",
                    f"{origin}: [fit] {unknown.name}",
                ) from None
