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
from ..repeated_warnings import distinct
from ..result import Result
from .intervals import Uncertainty
from .negative_binomial import DISPERSIONS, cumulative, log_probability, quantile
from .problem import Problem
from .scores import look_ahead_notes, naive_score, scored, summary
from .specification import Specification
from .unknowns import MARGIN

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
    """What a forecast needs of a fit."""

    spec: Specification
    position: np.ndarray
    dispersion: float
    errors: Uncertainty
    values: dict[str, float]
    reproduction: "xr.Dataset | None"
    #: The warnings of the simulation at the estimates.
    caught: list[str]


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
    reproduction: "xr.Dataset | None"
    notes: list[str]
    #: With the periods to come at its end, and their counts if those are known.
    _spec: Specification
    #: Those of the notes that the simulation gave.
    _caught: list[str]
    score: dict[str, float] | None = None
    naive: dict[str, float] | None = None
    coverage: float | None = None

    _json_keys = ("estimates", "score", "naive", "coverage")

    def _json_extras(self) -> dict[str, Any]:
        regions = self.counts["region"].values.tolist()
        extras = _periods_of(self.counts) | {"levels": LEVELS}
        for key in ("mean", "quantiles"):
            extras[key] = dict(zip(regions, self.counts[key].values, strict=True))
        return extras | {"reproduction": reproduction_as_dict(self.reproduction)}


def _periods_of(table: "xr.Dataset") -> dict[str, Any]:
    dates = np.datetime_as_string(table["date"].values, unit="auto") if "date" in table.coords else None
    return {"time": table["time"].values, "date": dates}


def reproduction_as_dict(table: "xr.Dataset | None") -> dict[str, Any] | None:
    if table is None:
        return None
    return _periods_of(table) | {key: table[key].values for key in ("value", "low", "high")}


@serial_blas()
def forecast_from(estimate: Estimate, whole: Specification, seed: int) -> Forecast:
    """For the periods that `whole` has beyond those of the fit. Their counts serve for the scores alone."""
    early, seen, known = estimate.spec, whole.observations, estimate.spec.periods
    blind = Problem(early.continued(seen.edges[known + 1 :]))
    caught: list[str] = []
    with quietly():
        scope = blind.system(estimate.position).scope
    with collecting(caught):
        check_series(scope, seen.edges[-1])
        centre, best = _laws(estimate, blind, estimate.position)
    with quietly():
        drawn, remarks = _draw(estimate, blind, best, seed)
    means, k = np.stack([centre, *drawn], axis=1)[..., known:]
    caught = distinct(caught, [*early.notes, *estimate.caught])
    counts = whole.labelled({"mean": means.mean(axis=0)}, known).assign_coords(level=list(LEVELS))
    quantiles = np.stack([quantile(level, means, k) for level in LEVELS], axis=-1)
    counts["quantiles"] = ("region", "time", "level"), quantiles
    result = Forecast(
        scenario=early.scenario.set(early.settings(estimate.position)),
        estimates=estimate.values,
        counts=counts,
        reproduction=estimate.reproduction,
        notes=[*caught, *remarks, *_too_far(whole, means[0], k[0])],
        _spec=whole,
        _caught=caught,
    )
    if scored(seen.counts, known).any():
        _judge(result, means, k)
        result.notes += look_ahead_notes(whole, known)
    return result


def _too_far(spec: Specification, means: np.ndarray, k: np.ndarray) -> Iterator[str]:
    """Errors of growth multiply. A gamma law as wide as they become piles up at 0, which they do not."""
    is_lost = (k < np.minimum(1, k[:, :1] / 2)) & (means > _MANY)
    if is_lost.any():
        titles = [spec.titles[row] for row in np.flatnonzero(is_lost.any(axis=1))]
        where = f" in {listing(titles)}" if spec.observations.regions else ""
        yield (
            f"From {is_lost.any(axis=0).argmax() + 1} periods ahead the deviation exceeds the expected count"
            f"{where}. The filter's quantiles are then too low, and a falling median is no sign of a "
            "decline. Forecast fewer periods."
        )


def _laws(estimate: Estimate, blind: Problem, position: np.ndarray) -> tuple[np.ndarray, float]:
    """The means and then the dispersions of all periods, and the log-likelihood of those that were fitted."""
    early, seen = estimate.spec, blind.spec.seen
    means, k, _ = blind.predict(np.clip(position, MARGIN, 1 - MARGIN), is_rough=True)
    if early.is_plain:
        k[:] = min(estimate.dispersion, DISPERSIONS[1])
    return np.array([means, k]), log_probability(early.counts, means[seen], k[seen], early.slack).sum()


def _draw(estimate: Estimate, blind: Problem, best: float, seed: int) -> tuple[list[np.ndarray], list[str]]:
    """The laws for sets of parameters about the estimates, whose log-likelihood is `best`; and warnings."""
    drawn, shortened, steps = [], 0, _steps(estimate, seed)
    for step in steps:
        for halvings in range(_HALVINGS):
            with suppress(EpifieldError):
                laws, log_likelihood = _laws(estimate, blind, estimate.position + step / 2**halvings)
                if best - log_likelihood < step @ estimate.errors.information @ step + _OFF_RIDGE:
                    drawn.append(laws)
                    break
        if halvings:
            shortened += 1
    if shortened <= len(steps) / 2:
        return drawn, []
    return drawn, [
        "The likelihood is far from normal about the estimates, so the bands hold only part of their "
        "uncertainty. Fix or narrow the parameters that the counts say little about."
    ]


def _steps(estimate: Estimate, seed: int) -> np.ndarray:
    """Normal, from Sobol's points, which cover the law evenly. The nuisances are held."""
    from scipy.stats import qmc

    axes = estimate.errors.forecast_axes
    if not (count := axes.shape[1]):
        return np.empty((0, len(estimate.position)))
    points = qmc.Sobol(count, seed=seed).random_base2(_TRACKED_DRAWS if estimate.spec.tracking else _DRAWS)
    return ndtri(np.clip(points, 1e-6, 1 - 1e-6)) @ axes.T


def _judge(result: Forecast, means: np.ndarray, k: np.ndarray) -> None:
    spec, seen = result._spec, result._spec.observations
    known = spec.periods - means.shape[-1]
    used = scored(seen.counts, known)
    later, slack = seen.counts[:, known:][used], seen.slack[:, known:][used]
    means, k = means[:, used], k[:, used]
    result.coverage = _coverage(later, slack, means, k)
    if spec.is_plain:
        # As a ranking scores them.
        means, k = means[:1], k[:1]
    logs = logsumexp([log_probability(later, *law, slack) for law in zip(means, k, strict=True)], axis=0)
    result.score = summary(later, means[0], logs - np.log(len(means)), slack)
    result.naive = naive_score(seen.counts, known, np.diff(seen.edges), seen.slack)
    result.counts["observed"] = ("region", "time"), np.where(seen.slack > 0, np.nan, seen.counts)[:, known:]
    if result.coverage < _FEW_HELD - np.sqrt(0.09 / len(later)):
        remedy = "" if spec.tracking else " The outbreak has left the model's course: try track = true."
        result.notes.append(
            f"The forecast's bands for 90% held only {result.coverage:.0%} of the held-out counts.{remedy}"
        )


def _coverage(counts: np.ndarray, slack: np.ndarray, means: np.ndarray, k: np.ndarray) -> float:
    """A count on the edge is inside in part (Czado, Gneiting and Held, 2009), or zeros would flatter."""
    low, high = (cumulative(ends, means, k).mean(axis=0) for ends in (counts - slack - 1, counts + slack))
    high = np.maximum(high, low + 1e-12)
    return float(np.mean((np.clip(high, 0.05, 0.95) - np.clip(low, 0.05, 0.95)) / (high - low)))
