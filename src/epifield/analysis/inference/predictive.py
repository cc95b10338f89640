"""From a fit to the law of counts to come, allowing for the state, the parameters and the counts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from ...errors import EpifieldError, collecting, quietly
from ...files.tabular.spelling import listing
from ...model.scenario import Scenario
from ...system.values.stops import check_series
from ...threads import serial_blas
from ..fields import finite
from ..repeated_warnings import distinct
from ..result import Result
from .likelihood import cumulative, log_probability, quantile
from .problem import MARGIN, Problem
from .scores import hindsight, naive_score, scored, summary

if TYPE_CHECKING:
    import xarray as xr

#: The quantiles that the forecast hubs ask for.
LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
# Sets of parameters, as a power of 2. With tracking the state's uncertainty outweighs theirs.
_DRAWS, _TRACKED_DRAWS = 6, 4
# A set that fits worse than a normal law says, by this much log-likelihood, has left a curved ridge.
_OFF_RIDGE, _HALVINGS = 5.0, 4
# Bands for 90% that hold less than this share of the counts are worth a warning.
_FEW_HELD = 0.75
# With this many cases expected, an outbreak hardly dies out by chance.
_MANY = 100


class Estimate(NamedTuple):
    """In positions. Each column of `axes` moves them by one standard error, independently of the others."""

    problem: Problem
    position: np.ndarray
    dispersion: float
    axes: np.ndarray
    information: np.ndarray
    #: The warnings of the simulation at the estimates.
    caught: tuple[str, ...] = ()


@dataclass(repr=False, eq=False)
class Forecast(Result):
    """`counts` has the `mean` and the `quantiles` of each region and period to come, by the period's end.

    If those periods were held out it has the `observed` counts too. `score` and `naive` then judge the
    forecast and "the same as last period", and `coverage` is the share of counts in the band for 90%.
    With tracking, `reproduction` is that of the fit.
    """

    scenario: Scenario
    estimates: dict[str, float]
    counts: "xr.Dataset"
    score: dict[str, float] | None
    naive: dict[str, float] | None
    coverage: float | None
    reproduction: "xr.Dataset | None"
    notes: list[str]
    #: With the periods to come at its end, and their counts if those are known.
    _problem: Problem
    #: Those of the notes that the simulation gave.
    _caught: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        counts, regions = self.counts, self.counts["region"].values.tolist()
        return finite(
            {
                "estimates": self.estimates,
                **periods_of(counts),
                "levels": LEVELS,
                **{key: dict(zip(regions, counts[key].values, strict=True)) for key in ("mean", "quantiles")},
                **{key: getattr(self, key) for key in ("score", "naive", "coverage", "notes")},
                "reproduction": reproduction_as_dict(self.reproduction),
            }
        )


def periods_of(table: "xr.Dataset") -> dict[str, Any]:
    dates = np.datetime_as_string(table["date"].values, unit="auto") if "date" in table.coords else None
    return {"time": table["time"].values, "date": dates}


def reproduction_as_dict(table: "xr.Dataset | None") -> dict[str, Any] | None:
    if table is None:
        return None
    return periods_of(table) | {key: table[key].values for key in ("value", "low", "high")}


def forecast_from(estimate: Estimate, whole: Problem, seed: int) -> Forecast:
    """For the periods that `whole` has beyond those of the fit. Their counts serve for the scores alone."""
    early, seen, notes = estimate.problem, whole.observations, list[str]()
    known = early.observations.counts.shape[1]
    blind = early.continued(seen.edges[known + 1 :])
    caught: list[str] = []
    with collecting(caught), serial_blas():
        with quietly():
            scope = blind.system(estimate.position).scope
        check_series(scope, seen.edges[-1])
    with quietly(), serial_blas():
        means, k = _mixture(estimate, blind, seed, notes, caught)[..., known:]
    caught = distinct(caught, [*early.notes, *estimate.caught])
    notes[:0] = caught
    notes += _too_far(whole, means[0], k[0])
    quantiles = np.stack([quantile(level, means, k) for level in LEVELS], axis=-1)
    counts = whole.labelled({"mean": means.mean(axis=0)}, known)
    counts = counts.assign(quantiles=(("region", "time", "level"), quantiles)).assign_coords(
        level=list(LEVELS)
    )
    scenario, values = early.scenario.set(early.settings(estimate.position)), early.values(estimate.position)
    result = Forecast(scenario, values, counts, None, None, None, None, notes, whole, tuple(caught))
    if scored(seen.counts, known).any():
        _judge(result, estimate, means, k)
        notes += hindsight(whole, known)
    return result


def _too_far(problem: Problem, means: np.ndarray, k: np.ndarray) -> Iterator[str]:
    """Errors of growth multiply. A gamma law as wide as they become piles up at 0, which they do not."""
    is_lost = (k < np.minimum(1, k[:, :1] / 2)) & (means > _MANY)
    if is_lost.any():
        titles = [problem.titles[row] for row in np.flatnonzero(is_lost.any(axis=1))]
        yield (
            f"From {is_lost.any(axis=0).argmax() + 1} periods ahead the deviation exceeds the expected count"
            + f" in {listing(titles)}" * bool(problem.observations.regions)
            + ". The filter's quantiles are then too low, and a falling median is no sign of a decline. "
            "Forecast fewer periods."
        )


def _mixture(
    estimate: Estimate, blind: Problem, seed: int, notes: list[str], caught: list[str]
) -> np.ndarray:
    """The means, and then the dispersions, for the estimates and each set of parameters drawn about them.

    `caught` gains the warnings of the simulation at the estimates.
    """
    seen, early = blind.seen, estimate.problem

    def laws(step: np.ndarray) -> tuple[np.ndarray, float]:
        found = blind.predict(np.clip(estimate.position + step, MARGIN, 1 - MARGIN), is_rough=True)
        k = np.full(seen.shape, estimate.dispersion) if blind.is_plain else found.dispersions
        return np.array([found.means, k]), log_probability(
            early.counts, found.means[seen], k[seen], early.slack
        ).sum()

    with collecting(caught):
        centre, height = laws(np.zeros(len(estimate.position)))
    drawn, shortened, steps = [centre], 0, _steps(estimate, seed)
    for step in steps:
        for halvings in range(_HALVINGS):
            with suppress(EpifieldError):
                law, there = laws(step / 2**halvings)
                if height - there < step @ estimate.information @ step + _OFF_RIDGE:
                    drawn.append(law)
                    break
        shortened += halvings > 0
    if shortened > len(steps) / 2:
        notes.append(
            "The likelihood is far from normal about the estimates, so the bands hold only part of their "
            "uncertainty. Fix or narrow the parameters that the counts say little about."
        )
    return np.stack(drawn, axis=1)


def _steps(estimate: Estimate, seed: int) -> np.ndarray:
    """Normal, from Sobol's points, which cover the law evenly. The sizes of chance are held."""
    from scipy.stats import qmc

    if not (count := estimate.axes.shape[1]):
        return np.empty((0, len(estimate.position)))
    points = qmc.Sobol(count, seed=seed).random_base2(_TRACKED_DRAWS if estimate.problem.tracking else _DRAWS)
    return ndtri(np.clip(points, 1e-6, 1 - 1e-6)) @ estimate.axes.T


def _judge(result: Forecast, estimate: Estimate, means: np.ndarray, k: np.ndarray) -> None:
    seen = result._problem.observations
    known = seen.counts.shape[1] - means.shape[-1]
    used = scored(seen.counts, known)
    later, slack = seen.counts[:, known:][used], seen.slack[:, known:][used]
    means, k = means[:, used], k[:, used]
    result.coverage = _coverage(later, slack, means, k)
    if estimate.problem.is_plain:
        # As a ranking has always scored them.
        means, k = means[:1], k[:1]
    logs = logsumexp([log_probability(later, *law, slack) for law in zip(means, k, strict=True)], axis=0)
    result.score = summary(later, means[0], logs - np.log(len(means)), slack)
    result.naive = naive_score(seen.counts, known, np.diff(seen.edges), seen.slack)
    result.counts["observed"] = ("region", "time"), np.where(seen.slack > 0, np.nan, seen.counts)[:, known:]
    if result.coverage < _FEW_HELD - np.sqrt(0.09 / len(later)):
        result.notes.append(
            f"The forecast's bands for 90% held only {result.coverage:.0%} of the held-out counts."
            + " The outbreak has left the model's course: try track = true." * (not estimate.problem.tracking)
        )


def _coverage(counts: np.ndarray, slack: np.ndarray, means: np.ndarray, k: np.ndarray) -> float:
    """A count on the edge is inside in part (Czado, Gneiting and Held, 2009), or zeros would flatter."""
    low, high = (cumulative(ends, means, k).mean(axis=0) for ends in (counts - slack - 1, counts + slack))
    high = np.maximum(high, low + 1e-12)
    return float(np.mean((np.clip(high, 0.05, 0.95) - np.clip(low, 0.05, 0.95)) / (high - low)))
