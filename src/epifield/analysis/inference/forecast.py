"""Forecasts beyond the last count, and their scores from a series of earlier origins."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ...errors import InputError, at, warn
from ...model.scenario import Scenario
from ..fields import dates
from ..repeated_warnings import distinct
from ..result import Result, analysis
from ..simulation.simulate import TOLERANCE
from .fit import Fit, conclude
from .predictive import Forecast, forecast_from
from .problem import pose
from .scores import check_holdout
from .search import Multistart
from .specification import Specification

_MOST_PERIODS = 1000
# Periods of a fixed number of days do not keep step with the months for this long.
_RECENT = 4


@analysis
def forecast(
    source: Scenario | Fit,
    periods: int,
    *,
    poisson: bool = False,
    starts: int | None = None,
    seed: int = 0,
    tol: float = TOLERANCE,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Forecast:
    """Quantiles of the counts of the next `periods`, from a `source`: a fit, or a scenario to fit.

    The options are those of `fit`. `seed` also decides the sets of parameters that are drawn.

        forecast(load("invented-outbreak"), 3).counts["quantiles"].sel(level=0.5)
    """
    search = Multistart(starts, seed, workers, scheduler)
    _check_periods(periods)
    if isinstance(source, Scenario):
        spec = pose(source, poisson, tol)
        source = conclude(spec, search.run([spec])[0])
        for note in source._warnings:
            warn(note)
    elif not isinstance(source, Fit):
        raise InputError("a forecast needs a scenario or a fit", "Load one with epifield.load(...).")
    ends = _next_ends(source._spec, periods)
    result = forecast_from(source._estimate, source._spec.continued(ends), seed)
    for note in result.notes:
        warn(note)
    result.notes = list(dict.fromkeys(source.notes + result.notes))
    return result


def _next_ends(spec: Specification, periods: int) -> np.ndarray:
    """By the calendar if the last periods are months, quarters or years, or else of the usual length."""
    edges, start = spec.observations.edges, spec.scenario._model.schedule.start
    ahead, day = np.arange(1, periods + 1), np.timedelta64(1, "D")
    if start is not None:
        # No report marks where the first period begins.
        ends = dates(start, (edges[1:] if len(edges) > 3 else edges)[-_RECENT - 1 :])
        # The last day of a month is the day before the first of the next.
        for months in (each.astype("datetime64[M]") for each in (ends, ends + day)):
            steps, offsets = np.diff(months), ends - months
            if (steps == steps[0]).all() and (offsets == offsets[0]).all():
                return edges[-1] + (months[-1] + steps[0] * ahead + offsets[0] - ends[-1]) / day
    return edges[-1] + np.median(np.diff(edges)) * ahead


def _check_periods(periods: int) -> None:
    if isinstance(periods, bool) or not isinstance(periods, Integral) or not 0 < periods <= _MOST_PERIODS:
        raise InputError(
            f"{periods!r} will not do", f"Give a whole number from 1 to {_MOST_PERIODS}.", "periods"
        )


@dataclass(repr=False, eq=False)
class Backtest(Result):
    """`forecasts` are by origin: the number of periods that each fit saw. The scores are their means."""

    scenario: Scenario
    forecasts: dict[int, Forecast]
    score: dict[str, float]
    naive: dict[str, float]
    coverage: float
    notes: list[str]

    _json_keys = ("score", "naive", "coverage")

    def _json_extras(self) -> dict[str, Any]:
        rows = [
            {"origin": origin, **{key: getattr(each, key) for key in (*self._json_keys, "estimates")}}
            for origin, each in self.forecasts.items()
        ]
        return {"origins": rows}


@analysis
def backtest(
    scenario: Scenario,
    periods: int,
    origins: Iterable[int],
    *,
    poisson: bool = False,
    starts: int | None = None,
    seed: int = 0,
    tol: float = TOLERANCE,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Backtest:
    """For each of the `origins`, fit that many periods, forecast the next `periods`, and score the forecast.

    No fit sees a count after its origin, or an estimate of another. The options are those of `fit`.

        backtest(load("invented-outbreak"), 2, origins=[6, 8, 10]).score
    """
    search = Multistart(starts, seed, workers, scheduler)
    _check_periods(periods)
    spec = pose(scenario, poisson, tol)
    with at("origins"):
        wholes = _cut(spec, periods, origins)
    early = [spec.first(origin) for origin in wholes]
    forecasts, remarks, caught = {}, [], list[str]()
    for (origin, whole), own, outcomes in zip(wholes.items(), early, search.run(early), strict=True):
        fitted = conclude(own, outcomes)
        forecasts[origin] = forecast_from(fitted._estimate, whole, seed)
        # What the simulation says is much the same from every origin.
        simulated = [*fitted._estimate.caught, *forecasts[origin]._caught]
        own_notes = [note for note in fitted._warnings + forecasts[origin].notes if note not in simulated]
        remarks += [f"Origin {origin}: {note}" for note in distinct(simulated, caught) + own_notes]
        caught += simulated
    for note in remarks:
        warn(note)
    score, naive = (_mean([getattr(each, key) for each in forecasts.values()]) for key in ("score", "naive"))
    coverage = float(np.mean([each.coverage or 0.0 for each in forecasts.values()]))
    return Backtest(scenario, forecasts, score, naive, coverage, [*spec.notes, *remarks])


def _cut(spec: Specification, periods: int, origins: Iterable[int]) -> dict[int, Specification]:
    """For each origin, what is known up to the end of its forecast."""
    count = spec.periods
    listed = list(origins) if isinstance(origins, Iterable) else [origins]
    if not listed or not all(isinstance(x, Integral) and 0 < int(x) <= count - periods for x in listed):
        remedy = f"An origin is the number of periods that a fit sees, from 1 to {count - periods}."
        raise InputError(
            f"{listed!r:.60} will not do, with {count} periods of counts and {periods} to forecast",
            remedy if count > periods else "Forecast fewer periods.",
        )
    wholes = {int(origin): spec.first(origin + periods) for origin in sorted(listed)}
    for origin, whole in wholes.items():
        try:
            check_holdout(periods, [whole])
        except InputError as error:
            raise InputError(f"at {origin}: {error.cause}", "Choose another origin.") from None
    return wholes


def _mean(scores: list[dict[str, float]]) -> dict[str, float]:
    return {key: float(np.mean([score[key] for score in scores])) for key in scores[0]}
