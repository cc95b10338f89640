"""Estimates of a scenario's parameters from reported cases, by maximum likelihood."""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from ...errors import ComputationError, InputError, at, collecting, quietly, warn
from ...model.scenario import Scenario
from ...progress import progress
from ...space.space import Space
from ...threads import serial_blas
from ..fields import finite
from ..repeated_warnings import distinct
from ..result import Result
from ..simulation.simulate import TOLERANCE
from ..workers import check_workers, run_tasks
from . import diagnostics
from .filter import Prediction
from .intervals import Spread, spread, spread_at
from .likelihood import DISPERSIONS, log_probability, quantile
from .misfit import examine
from .predictive import Estimate, Forecast, forecast_from, reproduction_as_dict
from .problem import Problem, pose
from .reproduction import over_time
from .scores import check_holdout
from .scoring import Top, effective_size
from .search import Landscape, Outcome, Summit, climb, starting_points

if TYPE_CHECKING:
    import xarray as xr

# Corrections keep a poor first guess near the counts, so a tracked fit needs fewer.
STARTS, TRACKED_STARTS = 4, 1


@dataclass(repr=False, eq=False)
class Fit(Result):
    """`scenario` holds the `estimates`, and `intervals` are their 95% intervals.

    A count with mean m has the variance m + m²/`dispersion`, which is None for Poisson counts. `starts` is
    the log-likelihood that each start reached, NaN if it failed. `counts` has `observed`, `fitted`, and the
    `low` and `high` ends of the range for 95% of counts, by region and by the time at which a period ends.
    Where counts are censored, `observed` is NaN, and `at_least` and `at_most` give every count's range.

    In a tracked fit `fitted` is the prediction from the counts before, `tracking` has the sizes of chance,
    and `reproduction` the reproduction number over time. `groups` describes the parameters by region.
    `forecast` is that of the periods that were held out.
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
    misfit: dict[str, Any]
    tracking: dict[str, float] | None
    reproduction: "xr.Dataset | None"
    groups: dict[str, dict[str, Any]]
    _estimate: Estimate
    _space: Space
    forecast: Forecast | None = None

    @property
    def _problem(self) -> Problem:
        return self._estimate.problem

    @cached_property
    def _firings(self) -> np.ndarray:
        return self._problem.firings(self._estimate.position)

    @property
    def score(self) -> dict[str, float] | None:
        return self.forecast.score if self.forecast else None

    @property
    def naive(self) -> dict[str, float] | None:
        return self.forecast.naive if self.forecast else None

    def to_dict(self) -> dict[str, Any]:
        names = ("estimates", "intervals", "log_likelihood", "aic", "dispersion", "starts", "notes")
        found = {name: getattr(self, name) for name in (*names, "misfit", "tracking", "groups")}
        found["reproduction"] = reproduction_as_dict(self.reproduction)
        if self.forecast:
            found |= {name: getattr(self.forecast, name) for name in ("score", "naive", "coverage")}
            found["holdout"] = self.forecast.counts.sizes["time"]
        return finite(found)


def fit(
    scenario: Scenario,
    *,
    holdout: int = 0,
    poisson: bool = False,
    starts: int | None = None,
    seed: int = 0,
    tol: float = TOLERANCE,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Fit:
    """Estimate what [fit] lists from the counts that [observed] names, as negative binomial or `poisson`.

    The first of the `starts` (4, or 1 with tracking) is the scenario's own values, and `seed` decides the
    others. They run on local `workers` or on the Dask cluster at `scheduler`. `tol` is that of each
    simulation. The last `holdout` periods are not fitted but forecast.
    """
    search = Search(starts, seed, workers, scheduler)
    with serial_blas():
        whole = pose(scenario, poisson, tol)
    with at("holdout"):
        problem = whole.first(whole.observations.counts.shape[1] - check_holdout(holdout, [whole]))
    result = conclude(problem, search.run([problem])[0])
    if holdout:
        result.forecast = forecast_of(result, whole, seed)
        result.notes += [note for note in result.forecast.notes if note not in result.notes]
    for note in warnings(result):
        warn(note)
    return result


def forecast_of(result: Fit, whole: Problem, seed: int) -> Forecast:
    found = forecast_from(result._estimate, whole, seed)
    found.estimates, found.reproduction = result.estimates, result.reproduction
    return found


def warnings(result: Fit) -> list[str]:
    """The notes on the fit itself, after those on the data."""
    return result.notes[len(result._problem.notes) :]


@dataclass(frozen=True)
class Search:
    starts: int | None
    seed: int
    workers: int | None
    scheduler: str | None

    def __post_init__(self) -> None:
        check_workers(self.workers, self.scheduler)
        starts = STARTS if self.starts is None else self.starts
        for name, value, least in (("starts", starts, 1), ("seed", self.seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{value!r} will not do", f"Give a whole number, {least} or more.", name)

    def run(self, problems: list[Problem]) -> list[list[Outcome]]:
        """For each problem, how each of its starts ended."""
        starts = self.starts or (TRACKED_STARTS if problems[0].tracking else STARTS)
        tasks = [(each, points) for each in problems for points in starting_points(each, starts, self.seed)]
        outcomes: dict[int, Outcome] = {}
        finished = run_tasks(climb, tasks, self.workers, self.scheduler)
        with closing(finished), progress("Fitting", len(tasks)) as update:
            for index, outcome in finished:
                if not isinstance(outcome, Summit | Top | ComputationError):
                    raise outcome
                outcomes[index] = outcome
                update(len(outcomes))
        ordered = [outcomes[index] for index in range(len(tasks))]
        return [ordered[first : first + starts] for first in range(0, len(tasks), starts)]


def highest(problem: Problem, outcomes: list[Outcome]) -> Summit | Top:
    summits = [outcome for outcome in outcomes if not isinstance(outcome, Exception)]
    if not summits:
        raise ComputationError(
            f"{problem.scenario._origin}: the fit did not converge from any start. "
            f"In the first, {outcomes[0]}\n  Try a better first guess, narrower bounds or more starts."
        )
    return max(summits, key=lambda summit: summit.log_likelihood)


def conclude(problem: Problem, outcomes: list[Outcome]) -> Fit:
    best = highest(problem, outcomes)
    caught: list[str] = []
    with collecting(caught), serial_blas():
        prediction = problem.predict_afresh(best.position)
    caught = distinct(caught, problem.notes)
    with quietly(), serial_blas():
        k, found = _at_the_top(problem, best, prediction)
        space = problem.system(best.position).space
        reproduction = over_time(problem, best.position, prediction) if problem.tracking else None
    means, position = prediction.means[problem.seen], best.position[: len(problem.unknowns)]
    dispersions = k if problem.is_plain else prediction.dispersions[problem.seen]
    height = float(log_probability(problem.counts, means, dispersions, problem.slack).sum())
    low, high = (problem.values(position + way * found.reach) for way in (-1, 1))
    estimates, sizes = problem.values(position), problem.nuisance_values(best.position)
    schedule = problem.scenario._model.schedule
    times = {} if schedule.save or schedule.end else {"time.end": float(problem.observations.edges[-1])}
    misfit, complaints = examine(problem, prediction.means, prediction.dispersions)
    result = Fit(
        scenario=problem.scenario.set(problem.settings(position) | times),
        estimates=estimates,
        intervals={name: (low[name], high[name]) for name in estimates},
        log_likelihood=height,
        aic=2 * (effective_size(problem, best) if isinstance(best, Top) else problem.size) - 2 * height,
        dispersion=None if problem.poisson else k,
        starts=[np.nan if isinstance(each, Exception) else each.log_likelihood for each in outcomes],
        counts=_counts(problem, prediction),
        notes=[
            *problem.notes,
            *caught,
            *diagnostics.about_estimates(problem, best, found),
            *diagnostics.about_starts(problem, best, found, outcomes),
            *diagnostics.about_counts(problem, means),
            *diagnostics.about_chance(problem, best.position),
            *diagnostics.about_steps(height - best.log_likelihood),
            *complaints,
            *(
                f"{name} wanders, so its estimate is for t = 0, and its interval is too narrow."
                for name in (problem.tracking.wandering if problem.tracking else ())
                if name in estimates
            ),
        ],
        misfit=misfit._asdict(),
        tracking={name: x for name, x in sizes.items() if name != "dispersion"} if problem.tracking else None,
        reproduction=reproduction,
        groups={},
        _estimate=Estimate(
            problem, best.position, min(k, DISPERSIONS[1]), found.held_axes, found.information, tuple(caught)
        ),
        _space=space,
    )
    if isinstance(best, Top):
        _gather_groups(result, best, found)
    return result


def _at_the_top(problem: Problem, best: Summit | Top, prediction: Prediction) -> tuple[float, Spread]:
    """The dispersion, which a plain fit's prediction is given, and the spread of the estimates."""
    if isinstance(best, Top):
        k = problem.nuisance_values(best.position).get("dispersion", np.inf)
        found = spread_at(problem, best)
    else:
        land = Landscape(problem)
        point = land.point(best.position)
        assert point is not None
        k, found = point.dispersion, spread(land, best)
        prediction.dispersions[:] = min(k, DISPERSIONS[1])
    if found.idle.size and found.idle.all():
        raise ComputationError(
            f"{problem.scenario._origin}: no start found values at which the expected counts depend on "
            "what is fitted.\n  Check that someone is infected at the start, the flow under [observed], and "
            "the first guess."
        )
    return k, found


def _gather_groups(result: Fit, best: Top, found: Spread) -> None:
    """Leave each parameter's common value among the estimates, and move those of its groups to `groups`."""
    problem = result._problem
    for pool, deviation in zip(problem.pools, best.deviations, strict=True):
        own, first = problem.unknowns[pool.span], problem.unknowns[pool.first]
        names = dict(zip(pool.groups, (unknown.name for unknown in own), strict=True))
        width = np.log(first.high / first.low) if first.by_ratio else first.high - first.low
        result.groups[pool.name] = {
            "estimates": {group: result.estimates.pop(name) for group, name in names.items()},
            "intervals": {group: result.intervals.pop(name) for group, name in names.items()},
            "deviation": float(deviation * width),
        }
        # The groups at hand are a sample of those that might have been.
        error = np.hypot(np.linalg.norm(found.axes[pool.span].mean(axis=0)), deviation / np.sqrt(len(own)))
        common, reach = best.position[pool.span].mean(), stdtrit(len(own) - 1, 0.975) * error
        result.estimates[pool.name] = first.value(common)
        result.intervals[pool.name] = first.value(common - reach), first.value(common + reach)


def _counts(problem: Problem, prediction: Prediction) -> "xr.Dataset":
    seen, law = problem.observations, (prediction.means[None], prediction.dispersions[None])
    tables = {
        "observed": np.where(seen.slack > 0, np.nan, seen.counts),
        "fitted": prediction.means,
        "low": quantile(0.025, *law),
        "high": quantile(0.975, *law),
    }
    if seen.slack.any():
        tables |= {"at_least": seen.counts - seen.slack, "at_most": seen.counts + seen.slack}
    return problem.labelled(tables)
