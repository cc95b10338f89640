"""Several scenarios on the same counts, compared by AIC and by forecasts of periods that were held out."""

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import EpifieldError, InputError, at, collecting, warn
from ...model.scenario import Scenario
from ...threads import serial_blas
from ..fields import finite
from ..repeated_warnings import distinct
from ..result import Result
from ..simulation.simulate import TOLERANCE
from .diagnostics import SAME_HEIGHT
from .fit import Fit, Outcome, Search, conclude, forecast_of, highest, warnings
from .likelihood import best_dispersion
from .problem import Problem, pose
from .scores import check_holdout, hindsight, naive_score, score


@dataclass(repr=False, eq=False)
class Ranking(Result):
    """`fits` are by name, the lowest AIC first, and use all the counts.

    `scores` judge each scenario's forecast of the last `holdout` periods from a second fit without them, and
    `naive` the forecast "the same as last period". Each has a `log_score`, for which higher is better, and a
    `mean_absolute_error`.
    """

    fits: dict[str, Fit]
    holdout: int
    scores: dict[str, dict[str, float]]
    naive: dict[str, float] | None
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        least = min(fit.aic for fit in self.fits.values())
        rows = [
            {"name": name, **fit.to_dict(), "delta_aic": fit.aic - least, "score": self.scores.get(name)}
            for name, fit in self.fits.items()
        ]
        return finite({"ranking": rows, "holdout": self.holdout, "naive": self.naive, "notes": self.notes})


def rank(
    scenarios: Iterable[Scenario] | Mapping[str, Scenario],
    *,
    holdout: int | None = None,
    poisson: bool = False,
    starts: int | None = None,
    seed: int = 0,
    tol: float = TOLERANCE,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Ranking:
    """Fit each scenario, given in a list or by name, and compare them.

    `holdout` is the number of last periods to forecast: a quarter of them unless given, and 0 for none.
    The other options are those of `fit`.
    """
    search, named = Search(starts, seed, workers, scheduler), with_names(scenarios)
    with serial_blas():
        problems = {name: pose(scenario, poisson, tol) for name, scenario in named.items()}
    first, *others = problems
    for name in others:
        if difference := _difference(problems[first], problems[name]):
            raise InputError(
                f"'{first}' and '{name}' have different {difference}, so their fits cannot be compared",
                "Give every scenario the same counts under [observed], and the same regions.",
            )
        if bool(problems[first].tracking) != bool(problems[name].tracking):
            raise InputError(
                f"only one of '{first}' and '{name}' is tracked, so their AIC cannot be compared: a tracked "
                "fit predicts each period from the counts before it",
                "Track all or none. To compare their forecasts, fit each alone with the same --holdout.",
            )
    counts, edges = problems[first].observations.counts, problems[first].observations.edges
    with at("holdout"):
        holdout = check_holdout(counts.shape[1] // 4 if holdout is None else holdout, [*problems.values()])
    known = counts.shape[1] - holdout
    notes = list(dict.fromkeys(note for problem in problems.values() for note in problem.notes))

    early = [problem.first(known) for problem in problems.values()] if holdout else []
    outcomes = search.run([*problems.values(), *early])
    fits = {name: conclude(problems[name], found) for name, found in zip(problems, outcomes, strict=False)}
    remarks = [f"{name}: {note}" for name, fit in fits.items() for note in warnings(fit)]
    scores = {
        name: _forecast(fits[name], known, found, seed, f"{name}, without the held-out periods", remarks)
        for name, found in zip(problems, outcomes[len(problems) :], strict=False)
    }
    for note in remarks:
        warn(note)
    naive = (
        naive_score(counts, known, np.diff(edges), problems[first].observations.slack) if holdout else None
    )
    order = sorted(fits, key=lambda name: fits[name].aic)
    return Ranking({name: fits[name] for name in order}, holdout, scores, naive, notes + remarks)


def with_names(scenarios: Iterable[Scenario] | Mapping[str, Scenario]) -> dict[str, Scenario]:
    """Unless they come with names: their files' names, or their titles, or else with numbers."""
    if isinstance(scenarios, Scenario | str):
        raise InputError("a ranking needs several scenarios", "Give a list of them, or a dict by name.")
    listed = list(scenarios.values() if isinstance(scenarios, Mapping) else scenarios)
    if len(listed) < 2 or not all(isinstance(scenario, Scenario) for scenario in listed):
        raise InputError("a ranking needs two or more scenarios", "Load each with epifield.load(...).")
    stems = [Path(scenario._origin).stem for scenario in listed]
    choices = [
        [str(name) for name in scenarios] if isinstance(scenarios, Mapping) else stems,
        [scenario.title for scenario in listed],
        [f"{stem}-{number}" for number, stem in enumerate(stems, 1)],
    ]
    return dict(zip(next(names for names in choices if len(set(names)) == len(listed)), listed, strict=True))


def _difference(one: Problem, other: Problem) -> str:
    a, b = one.observations, other.observations
    if sorted(a.regions) != sorted(b.regions):
        return "regions"
    # Scenarios may begin on different dates, as long as the periods fall on the same ones.
    start, later = (problem.scenario._model.schedule.start for problem in (one, other))
    shifts = [0.0, (later - start) / datetime.timedelta(days=1) if start and later else 0.0]
    if a.edges.shape != b.edges.shape or not any(np.allclose(a.edges, b.edges + x, 1e-9, 0) for x in shifts):
        return "periods"
    rows = [b.regions.index(region) for region in a.regions] or [0]
    same = np.array_equal(a.counts, b.counts[rows], equal_nan=True) and np.array_equal(a.slack, b.slack[rows])
    return "" if same else "counts"


def _forecast(
    whole: Fit, known: int, outcomes: list[Outcome], seed: int, label: str, notes: list[str]
) -> dict[str, float]:
    """Nothing of the fit to all periods enters here: not its estimates as a start, nor its dispersion."""
    problem, caught = whole._problem, list[str]()
    early = problem.first(known)
    notes += [f"{label}: {note}" for note in hindsight(problem, known)]
    try:
        best = highest(early, outcomes)
        if problem.is_plain:
            with collecting(caught), serial_blas():
                expected = problem.predict_afresh(best.position).means
        else:
            fitted = conclude(early, outcomes)
            ahead = forecast_of(fitted, problem, seed)
            caught = [*fitted._estimate.caught, *ahead._caught]
    except EpifieldError as error:
        notes.append(f"{label}, has no score: {error}")
        return {"log_score": math.nan, "mean_absolute_error": math.nan}
    notes += [f"{label}: {note}" for note in distinct(caught, whole.notes)]
    if not problem.is_plain:
        return ahead.score or {}
    heights = [outcome.log_likelihood for outcome in outcomes if not isinstance(outcome, Exception)]
    if len(outcomes) > 1 and sum(height > best.log_likelihood - SAME_HEIGHT for height in heights) == 1:
        notes.append(f"{label}: only one start reached the best log-likelihood. Try more starts.")
    k = (
        math.inf
        if problem.poisson
        else best_dispersion(early.counts, expected[:, :known][early.seen], slack=early.slack)
    )
    return score(problem.observations.counts, known, expected[:, known:], k, problem.observations.slack)
