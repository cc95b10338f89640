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
from ..repeated_warnings import distinct
from ..result import Result, analysis
from ..simulation.simulate import TOLERANCE
from .diagnostics import SAME_OPTIMUM
from .fit import Fit, conclude
from .predictive import forecast_from
from .problem import Problem, pose
from .scores import check_holdout, look_ahead_notes, naive_score, score
from .search import Multistart, Optimum, Outcome, best_of
from .specification import Specification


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

    _json_keys = ("holdout", "naive")

    def _json_extras(self) -> dict[str, Any]:
        least = min(fit.aic for fit in self.fits.values())
        rows = [
            {"name": name, **fit.to_dict(), "delta_aic": fit.aic - least, "score": self.scores.get(name)}
            for name, fit in self.fits.items()
        ]
        return {"ranking": rows}


@analysis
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
    """Fit each of the `scenarios`, given in a list or by name, and compare them.

    `holdout` is the number of last periods to forecast: a quarter of them unless given, and 0 for none.
    The other options are those of `fit`.

        power = load("invented-outbreak")
        rank({"power": power, "gaussian": power.set({"kernels.K.shape": "gaussian"})})
    """
    search, named = Multistart(starts, seed, workers, scheduler), _with_names(scenarios)
    specs = {name: pose(scenario, poisson, tol) for name, scenario in named.items()}
    first, *others = specs
    for name in others:
        if difference := _difference(specs[first], specs[name]):
            raise InputError(
                f"'{first}' and '{name}' have different {difference}, so their fits cannot be compared",
                "Give every scenario the same counts under [observed], and the same regions.",
            )
        if bool(specs[first].tracking) != bool(specs[name].tracking):
            raise InputError(
                f"only one of '{first}' and '{name}' is tracked, so their AIC cannot be compared: a tracked "
                "fit predicts each period from the counts before it",
                "Track all or none. To compare their forecasts, fit each alone with the same --holdout.",
            )
    seen, periods = specs[first].observations, specs[first].periods
    with at("holdout"):
        holdout = check_holdout(periods // 4 if holdout is None else holdout, [*specs.values()])
    known = periods - holdout
    notes = list(dict.fromkeys(note for spec in specs.values() for note in spec.notes))

    early = [spec.first(known) for spec in specs.values()] if holdout else []
    outcomes = search.run([*specs.values(), *early])
    fits = {name: conclude(specs[name], found) for name, found in zip(specs, outcomes, strict=False)}
    remarks = [f"{name}: {note}" for name, fit in fits.items() for note in fit._warnings]
    scores = {
        name: _held_out_score(
            fits[name], known, found, seed, f"{name}, without the held-out periods", remarks
        )
        for name, found in zip(specs, outcomes[len(specs) :], strict=False)
    }
    for note in remarks:
        warn(note)
    naive = naive_score(seen.counts, known, np.diff(seen.edges), seen.slack) if holdout else None
    order = sorted(fits, key=lambda name: fits[name].aic)
    return Ranking({name: fits[name] for name in order}, holdout, scores, naive, notes + remarks)


def _with_names(scenarios: Iterable[Scenario] | Mapping[str, Scenario]) -> dict[str, Scenario]:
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


def _difference(one: Specification, other: Specification) -> str:
    a, b = one.observations, other.observations
    if sorted(a.regions) != sorted(b.regions):
        return "regions"
    # Scenarios may begin on different dates, as long as the periods fall on the same ones.
    start, later = (spec.scenario._model.schedule.start for spec in (one, other))
    shifts = [0.0, (later - start) / datetime.timedelta(days=1) if start and later else 0.0]
    if a.edges.shape != b.edges.shape or not any(np.allclose(a.edges, b.edges + x, 1e-9, 0) for x in shifts):
        return "periods"
    rows = [b.regions.index(region) for region in a.regions] or [0]
    same = np.array_equal(a.counts, b.counts[rows], equal_nan=True) and np.array_equal(a.slack, b.slack[rows])
    return "" if same else "counts"


def _held_out_score(
    whole: Fit, known: int, outcomes: list[Outcome], seed: int, label: str, notes: list[str]
) -> dict[str, float]:
    """Nothing of the fit to all periods enters here: not its estimates as a start, nor its dispersion."""
    spec, seen, early = whole._spec, whole._spec.observations, whole._spec.first(known)
    notes += [f"{label}: {note}" for note in look_ahead_notes(spec, known)]
    caught: list[str] = []
    try:
        best = best_of(early, outcomes).point
        if spec.is_plain:
            with collecting(caught):
                means = Problem(spec).expected(best.position)[:, known:]
            found = score(seen.counts, known, means, float(best.dispersions), seen.slack)
        else:
            estimate = conclude(early, outcomes)._estimate
            ahead = forecast_from(estimate, spec, seed)
            found, caught = ahead.score or {}, [*estimate.caught, *ahead._caught]
    except EpifieldError as error:
        notes.append(f"{label}, has no score: {error}")
        return {"log_score": math.nan, "mean_absolute_error": math.nan}
    notes += [f"{label}: {note}" for note in distinct(caught, whole.notes)]
    reached = [outcome.point.log_likelihood for outcome in outcomes if isinstance(outcome, Optimum)]
    agreed = sum(each > best.log_likelihood - SAME_OPTIMUM for each in reached)
    if spec.is_plain and len(outcomes) > 1 and agreed == 1:
        notes.append(f"{label}: only one start reached the best log-likelihood. Try more starts.")
    return found
