"""Estimates of a scenario's parameters from reported cases, by maximum likelihood."""

from contextlib import closing
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import ComputationError, InputError, quietly, warn
from ...model.scenario import Scenario
from ...progress import progress
from ...space.space import Space
from ...threads import serial_blas
from ..courses.simulation import TOLERANCE
from ..fields import dates, finite
from ..result import Result
from ..workers import check_workers, run_tasks
from . import doubts as fit_doubts
from .intervals import spread
from .likelihood import central_range
from .problem import Problem, pose
from .search import Landscape, Summit, climb, starting_points

if TYPE_CHECKING:
    import xarray as xr

STARTS = 4


@dataclass(repr=False, eq=False)
class Fit(Result):
    """`scenario` holds the `estimates`, and `intervals` are their 95% intervals.

    A count with mean m has the variance m + m²/`dispersion`, which is None for Poisson counts. `starts` is
    the log-likelihood that each start reached, NaN if it failed. `counts` has `observed`, `fitted`, and the
    `low` and `high` ends of the range for 95% of counts, by region and by the time at which a period ends.
    Where counts are censored, `observed` is NaN, and `at_least` and `at_most` give every count's range.
    """

    scenario: Scenario
    estimates: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    aic: float
    dispersion: float | None
    starts: list[float]
    counts: "xr.Dataset"
    notes: list[str]
    _problem: Problem
    _space: Space

    def to_dict(self) -> dict[str, Any]:
        names = ("estimates", "intervals", "log_likelihood", "aic", "dispersion", "starts", "notes")
        return finite({name: getattr(self, name) for name in names})


def fit(
    scenario: Scenario,
    *,
    poisson: bool = False,
    starts: int = STARTS,
    seed: int = 0,
    tol: float = TOLERANCE,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Fit:
    """Estimate what [fit] lists from the counts that [observed] names, as negative binomial or `poisson`.

    The first of the `starts` is the scenario's own values, and `seed` decides the others. They run on local
    `workers` or on the Dask cluster at `scheduler`. `tol` is that of each simulation.
    """
    search = Search(starts, seed, workers, scheduler)
    with serial_blas():
        problem = pose(scenario, poisson, tol)
    result = conclude(problem, search.run([problem])[0])
    for note in doubts(result):
        warn(note)
    return result


def doubts(result: Fit) -> list[str]:
    """The notes on the fit itself, after those on the data."""
    return result.notes[len(result._problem.notes) :]


@dataclass(frozen=True)
class Search:
    starts: int
    seed: int
    workers: int | None
    scheduler: str | None

    def __post_init__(self) -> None:
        check_workers(self.workers, self.scheduler)
        for name, value, least in (("starts", self.starts, 1), ("seed", self.seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{value!r} will not do", f"Give a whole number, {least} or more.", name)

    def run(self, problems: list[Problem]) -> list[list[Summit | Exception]]:
        """For each problem, how each of its starts ended."""
        tasks = [
            (each, points) for each in problems for points in starting_points(each, self.starts, self.seed)
        ]
        outcomes: dict[int, Summit | Exception] = {}
        finished = run_tasks(climb, tasks, self.workers, self.scheduler)
        with closing(finished), progress("Fitting", len(tasks)) as update:
            for index, outcome in finished:
                if not isinstance(outcome, Summit | ComputationError):
                    raise outcome
                outcomes[index] = outcome
                update(len(outcomes))
        ordered = [outcomes[index] for index in range(len(tasks))]
        return [ordered[first : first + self.starts] for first in range(0, len(tasks), self.starts)]


def highest(problem: Problem, outcomes: list[Summit | Exception]) -> Summit:
    summits = [outcome for outcome in outcomes if isinstance(outcome, Summit)]
    if not summits:
        raise ComputationError(
            f"{problem.scenario._origin}: the fit did not converge from any start. "
            f"In the first, {outcomes[0]}\n  Try a better first guess, narrower bounds or more starts."
        )
    return max(summits, key=lambda summit: summit.log_likelihood)


def conclude(problem: Problem, outcomes: list[Summit | Exception]) -> Fit:
    best, land = highest(problem, outcomes), Landscape(problem)
    with quietly(), serial_blas():
        expected, point = problem.expected(best.position), land.point(best.position)
        assert point is not None
        found, space = spread(land, best), problem.system(best.position).space
    if found.idle.all():
        raise ComputationError(
            f"{problem.scenario._origin}: no start found values at which the expected counts depend on "
            "what is fitted.\n  Check that someone is infected at the start, the flow under [observed], and "
            "the first guess."
        )
    estimates = problem.values(best.position)
    low, high = (problem.values(best.position + way * found.reach) for way in (-1, 1))
    schedule = problem.scenario._model.schedule
    times = {} if schedule.save or schedule.end else {"time.end": float(problem.observations.edges[-1])}
    return Fit(
        scenario=problem.scenario.set(estimates | times),
        estimates=estimates,
        intervals={name: (low[name], high[name]) for name in estimates},
        log_likelihood=point.log_likelihood,
        aic=2 * problem.size - 2 * point.log_likelihood,
        dispersion=None if problem.poisson else point.dispersion,
        starts=[outcome.log_likelihood if isinstance(outcome, Summit) else np.nan for outcome in outcomes],
        counts=_counts(problem, expected, point.dispersion),
        notes=[
            *problem.notes,
            *fit_doubts.about_estimates(problem, best, found),
            *fit_doubts.about_starts(problem, best, found, outcomes),
            *fit_doubts.about_counts(problem, point),
        ],
        _problem=problem,
        _space=space,
    )


def _counts(problem: Problem, expected: np.ndarray, dispersion: float) -> "xr.Dataset":
    import xarray as xr

    seen, (low, high) = problem.observations, central_range(expected, dispersion)
    tables = {
        "observed": np.where(seen.slack > 0, np.nan, seen.counts),
        "fitted": expected,
        "low": low,
        "high": high,
    }
    if seen.slack.any():
        tables |= {"at_least": seen.counts - seen.slack, "at_most": seen.counts + seen.slack}
    ends = seen.edges[1:]
    coordinates: dict[str, Any] = {"region": list(seen.regions or ["all"]), "time": ends}
    if (start := problem.scenario._model.schedule.start) is not None:
        coordinates["date"] = ("time", dates(start, ends))
    return xr.Dataset({name: (("region", "time"), table) for name, table in tables.items()}, coordinates)
