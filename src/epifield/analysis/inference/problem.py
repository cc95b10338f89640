"""Posing a fit, and its forward problem: the counts that the scenario predicts at given values."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, at, noting, quietly, warn
from ...files.cases.observations import read_observations
from ...files.cases.titles import region_titles
from ...files.tabular.spelling import counted
from ...model.model import route_among
from ...model.scenario import Scenario
from ...model.variants import with_counters, with_factors
from ...space.space import Space
from ...system.events import timetable
from ...system.system import System
from ...system.values.stops import check_series
from ..fields import region_integrals
from ..setup import discretise
from ..simulation.events import EventDriver
from ..simulation.integration import check_tolerance, integrator
from .filter import Prediction, track
from .negative_binomial import DISPERSIONS, FLOOR
from .specification import Specification
from .tracking import check_trackable, read_tracking
from .unknowns import MARGIN, read_unknowns

# A share of the run that no count notices, and that is well above the round-off of a time.
_INSTANT = 1e-10


class Problem:
    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._latest: tuple[tuple[float, ...], System] | None = None
        edges, stamp = spec.observations.edges, spec.scenario._tables["observed"].get("stamp")
        # An event at the very end of a period belongs to the count that bears its date.
        is_early = spec.scenario._model.events and stamp == "start"
        self._ends = np.maximum(edges - _INSTANT * edges[-1], 0) if is_early else edges

    def system(self, position: np.ndarray) -> System:
        """The latest is kept: nuisances do not change it, and building it can take longer than a run."""
        spec, key = self.spec, tuple(position[: len(self.spec.unknowns)])
        if self._latest is None or self._latest[0] != key:
            model = spec.scenario.set(spec.settings(position))._model
            if spec.tracking:
                model = with_factors(model, spec.tracking.random_walks)
            self._latest = key, discretise(with_counters(model, [spec.route], reported=True))
        return self._latest[1]

    def predict(self, position: np.ndarray, is_rough: bool = False) -> Prediction:
        """The law of each count: with tracking, given those before it. A search may be `is_rough`."""
        spec, values = self.spec, self.spec.nuisance_values(position)
        k = values.get("dispersion", DISPERSIONS[1])
        if spec.tracking is None:
            means = self.expected(position)
            return Prediction(means, np.full(means.shape, k), [])
        seen, noise = replace(spec.observations, edges=self._ends), spec.tracking.noise(values)
        return track(self.system(position), spec.tracking, noise, k, seen, spec.tol, is_rough)

    def expected(self, position: np.ndarray) -> np.ndarray:
        """The mean count of each region and period."""
        system, seen = self.system(position), self.spec.observations
        by_region = region_integrals(system) if seen.regions else None
        run = integrator(system, system.initial, seen.edges, self.spec.tol, system.time_order)
        totals = []
        for t in self._ends:
            run.advance(t)
            counter = run.state[-1]
            totals.append(system.space.integrate(counter[None]) if by_region is None else by_region @ counter)
        return np.maximum(np.diff(totals, axis=0).T, 0) + FLOOR

    def firings(self, position: np.ndarray) -> np.ndarray:
        """The times at which events fire, up to the last count."""
        system, edges = self.system(position), self.spec.observations.edges
        if not any(event.when for event in system.model.events):
            return np.unique([t for t, _ in timetable(system, edges[-1])])
        run = integrator(system, system.initial, edges, self.spec.tol, system.time_order)
        assert isinstance(run, EventDriver)
        run.advance(edges[-1])
        return np.unique([t for t, _ in run.fired])


def pose(scenario: Scenario, poisson: bool, tol: float) -> Specification:
    """Read and check all that a fit needs, before any long work."""
    check_tolerance(tol, 1e-11)
    model, observed = scenario._model, scenario._tables.get("observed")
    if not observed:
        raise InputError(
            "there is no [observed] table, so there are no counts to fit",
            "For a scenario that has one: epifield new invented-outbreak",
            model.origin,
        )
    caught: list[str] = []
    with noting(caught):
        system = discretise(model)
        scope, asked = system.scope, observed.get("track", False)
        unknowns, effects = read_unknowns(scenario, scope, asked is not False)
    with at(model.place("[observed]")):
        seen = read_observations(
            observed, model.folder, scope.space.regions, model.schedule.start, _beyond(scope.space)
        )
    for note in seen.notes:
        warn(note)
    with at(model.place("[observed] flow")):
        if not isinstance(flow := observed["flow"], str):
            raise InputError(f"expected one flow, not {flow!r:.60}", 'Write flow = "S -> I", say.')
        route = route_among(model.all_flows, flow)
    with noting(caught):
        check_series(scope.for_model(with_counters(model, [route], reported=True)), seen.edges[-1])
    with at(model.place("[observed] track")):
        tracking = read_tracking(asked, system, len(seen.regions) > 1)
    if effects and not seen.regions:
        raise InputError(
            "one series of counts cannot tell regions apart",
            "Give counts by region under [observed], or remove by.",
            model.place(f"[fit] {effects[0].name}"),
        )
    titles = region_titles(observed, model.folder, seen.regions) if seen.regions else ["The whole domain"]
    notes = (*dict.fromkeys(caught), *seen.notes)
    spec = Specification(scenario, unknowns, effects, tracking, seen, titles, route, poisson, tol, notes)
    with at(model.place("[observed]")):
        check_counts(spec)
    with quietly():
        problem = Problem(spec)
        problem.system(spec.guess).scope.field(model.reported, "[observed] reported", least=0)
        _check_bounds(problem)
    return spec


def _beyond(space: Space) -> list[str]:
    """The regions of the map that [domain] inside drops."""
    if space.geography is None or space.geography.whole is None:
        return []
    return [name for name in space.geography.whole.regions if name not in space.regions]


def check_counts(spec: Specification) -> None:
    counts = spec.counts
    if len(counts) <= spec.size:
        among = "" if spec.poisson else ", of which the dispersion is one"
        raise InputError(
            f"{counted(len(counts), 'count')} cannot settle {counted(spec.size, 'unknown')}{among}",
            "Give more periods or regions, or fit fewer parameters.",
        )
    if not (counts > spec.slack).any():
        raise InputError(
            f"every count {'may be' if counts.any() else 'is'} 0, so there is nothing to fit",
            "Check the columns and the dates.",
        )


def _check_bounds(problem: Problem) -> None:
    """The groups of a random effect go to a bound together."""
    spec, origin = problem.spec, problem.spec.scenario._origin
    spans = {effect.first: effect.span for effect in spec.effects}
    for index, unknown in enumerate(spec.unknowns):
        if any(span.start < index < span.stop for span in spans.values()):
            continue
        for end, bound in ((MARGIN, unknown.low), (1 - MARGIN, unknown.high)):
            position = spec.guess
            position[spans.get(index, index)] = end
            try:
                system = problem.system(position)
                if spec.tracking:
                    check_trackable(system)
            except InputError as error:
                raise InputError(
                    f"the scenario fails at the bound {bound:g}: "
                    f"{error.place.removeprefix(f'{origin}: ')}: {error.cause}",
                    f"Narrow the bounds. {error.remedy}",
                    f"{origin}: [fit] {unknown.name}",
                ) from None
