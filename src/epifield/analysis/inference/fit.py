"""Estimates of a scenario's parameters from reported cases, by maximum likelihood."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from ...errors import ComputationError, at, collecting, quietly, warn
from ...model.scenario import Scenario
from ...space.space import Space
from ...threads import serial_blas
from ..repeated_warnings import distinct
from ..result import Result, analysis
from ..simulation.simulate import TOLERANCE
from . import diagnostics
from .filter import Prediction
from .intervals import Uncertainty, uncertainty
from .likelihood import Likelihood
from .misfit import examine
from .negative_binomial import DISPERSIONS, log_probability, quantile
from .predictive import Estimate, Forecast, forecast_from, reproduction_as_dict
from .problem import Problem, pose
from .reproduction import over_time
from .scores import check_holdout
from .search import Multistart, Optimum, Outcome, best_of
from .specification import Specification

if TYPE_CHECKING:
    import xarray as xr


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
    #: The times at which events fire.
    _firings: np.ndarray
    forecast: Forecast | None = None

    _json_keys = (
        *("estimates", "intervals", "log_likelihood", "aic", "dispersion", "starts"),
        *("misfit", "tracking", "groups"),
    )

    @property
    def _spec(self) -> Specification:
        return self._estimate.spec

    @property
    def _warnings(self) -> list[str]:
        """The notes on the fit itself, after those on the data."""
        return [note for note in self.notes if note not in self._spec.notes]

    @property
    def score(self) -> dict[str, float] | None:
        return self.forecast.score if self.forecast else None

    @property
    def naive(self) -> dict[str, float] | None:
        return self.forecast.naive if self.forecast else None

    def _json_extras(self) -> dict[str, Any]:
        extras: dict[str, Any] = {"reproduction": reproduction_as_dict(self.reproduction)}
        if self.forecast:
            extras |= {"score": self.score, "naive": self.naive, "coverage": self.forecast.coverage}
            extras["holdout"] = self.forecast.counts.sizes["time"]
        return extras


@analysis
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
    """Estimate what the `scenario` lists under [fit], from the counts that it names under [observed].

    The counts are negative binomial, or `poisson`. The last `holdout` periods are not fitted but forecast.
    The first of the `starts` (4, or 1 with tracking) is the scenario's own values, and `seed` decides the
    others. They run on local `workers` or on the Dask cluster at `scheduler`. `tol` is that of each
    simulation.

        result = fit(load("invented-outbreak"), starts=1)
        result.estimates["beta"], result.intervals["beta"]
    """
    search = Multistart(starts, seed, workers, scheduler)
    whole = pose(scenario, poisson, tol)
    with at("holdout"):
        spec = whole.first(whole.periods - check_holdout(holdout, [whole]))
    result = conclude(spec, search.run([spec])[0])
    if holdout:
        result.forecast = forecast_from(result._estimate, whole, seed)
        result._add_notes(result.forecast.notes)
    for note in result._warnings:
        warn(note)
    return result


@serial_blas()
def conclude(spec: Specification, outcomes: list[Outcome]) -> Fit:
    """The fit at the best of the starts. Its warnings are in its notes, for the caller to give."""
    problem, best = Problem(spec), best_of(spec, outcomes)
    position = best.point.position
    caught: list[str] = []
    with collecting(caught):
        prediction = problem.predict(position)
    caught = distinct(caught, spec.notes)
    with quietly():
        space, firings = problem.system(position).space, problem.firings(position)
        reproduction = over_time(problem, position, prediction) if spec.tracking else None
        errors = uncertainty(Likelihood(problem), best)
    if errors.inert.size and errors.inert.all():
        raise ComputationError(
            f"{spec.scenario._origin}: no start found values at which the expected counts depend on "
            "what is fitted.\n  Check that someone is infected at the start, the flow under [observed], and "
            "the first guess."
        )

    noise, means = spec.nuisance_values(position), prediction.means[spec.seen]
    if spec.is_plain:
        dispersion, log_likelihood = float(best.point.dispersions), best.point.log_likelihood
        prediction.dispersions[:] = min(dispersion, DISPERSIONS[1])
    else:
        # The search may have taken looser steps in time.
        logs = log_probability(spec.counts, means, prediction.dispersions[spec.seen], spec.slack)
        dispersion, log_likelihood = noise.pop("dispersion", math.inf), float(logs.sum())
    misfit, complaints = examine(spec, prediction.means, prediction.dispersions)
    notes = [
        *spec.notes,
        *caught,
        *diagnostics.about_estimates(spec, position, errors),
        *diagnostics.about_starts(spec, best.point, errors, outcomes),
        *diagnostics.about_counts(spec, means),
        *diagnostics.about_noise(spec, position),
        *diagnostics.about_steps(log_likelihood - best.point.log_likelihood),
        *complaints,
        *diagnostics.about_random_walks(spec),
    ]

    settings, schedule = spec.settings(position), spec.scenario._model.schedule
    if not (schedule.save or schedule.end):
        settings["time.end"] = float(spec.observations.edges[-1])
    estimates, intervals, groups = _estimates(spec, best, errors)
    return Fit(
        scenario=spec.scenario.set(settings),
        estimates=estimates,
        intervals=intervals,
        log_likelihood=log_likelihood,
        aic=2 * errors.effective_size - 2 * log_likelihood,
        dispersion=None if spec.poisson else dispersion,
        starts=[each.point.log_likelihood if isinstance(each, Optimum) else math.nan for each in outcomes],
        counts=_counts(spec, prediction),
        notes=notes,
        misfit=misfit,
        tracking=noise if spec.tracking else None,
        reproduction=reproduction,
        groups=groups,
        _estimate=Estimate(spec, position, dispersion, errors, estimates, reproduction, caught),
        _space=space,
        _firings=firings,
    )


def _estimates(
    spec: Specification, best: Optimum, errors: Uncertainty
) -> tuple[dict[str, float], dict[str, tuple[float, float]], dict[str, dict[str, Any]]]:
    """The estimates and their intervals, with a random effect's common value among them; and its groups."""
    position = best.point.position[: len(spec.unknowns)]
    low, high = spec.values(position - errors.half_widths), spec.values(position + errors.half_widths)
    estimates, intervals, groups = spec.values(position), {name: (low[name], high[name]) for name in low}, {}
    for effect, deviation in zip(spec.effects, best.deviations, strict=True):
        own, first = spec.unknowns[effect.span], spec.unknowns[effect.first]
        names = dict(zip(effect.groups, (unknown.name for unknown in own), strict=True))
        width = np.log(first.high / first.low) if first.by_ratio else first.high - first.low
        groups[effect.name] = {
            "estimates": {group: estimates.pop(name) for group, name in names.items()},
            "intervals": {group: intervals.pop(name) for group, name in names.items()},
            "deviation": float(deviation * width),
        }
        # The groups at hand are a sample of those that might have been.
        error = np.hypot(np.linalg.norm(errors.axes[effect.span].mean(axis=0)), deviation / np.sqrt(len(own)))
        common, half_width = position[effect.span].mean(), stdtrit(len(own) - 1, 0.975) * error
        estimates[effect.name] = first.value(common)
        intervals[effect.name] = first.value(common - half_width), first.value(common + half_width)
    return estimates, intervals, groups


def _counts(spec: Specification, prediction: Prediction) -> "xr.Dataset":
    seen, law = spec.observations, (prediction.means[None], prediction.dispersions[None])
    tables = {
        "observed": np.where(seen.slack > 0, np.nan, seen.counts),
        "fitted": prediction.means,
        "low": quantile(0.025, *law),
        "high": quantile(0.975, *law),
    }
    if seen.slack.any():
        tables |= {"at_least": seen.counts - seen.slack, "at_most": seen.counts + seen.slack}
    return spec.labelled(tables)
