"""Scores for forecasts of held-out periods, and the naive forecast that they should beat."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import InputError, quietly
from ...system.values.stops import read_ahead
from .negative_binomial import Slack, best_dispersion, log_probability
from .problem import Problem, check_counts
from .specification import Specification

# Added to the naive mean, or a region that had no case could never have one.
_HALF_A_CASE = 0.5


def scored(counts: np.ndarray, known: int) -> np.ndarray:
    """The held-out counts that every forecast can try: those of regions with an earlier one."""
    seen = ~np.isnan(counts)
    return seen[:, known:] & seen[:, :known].any(axis=1, keepdims=True)


def check_holdout(holdout: int, specs: Sequence[Specification]) -> int:
    counts, periods = specs[0].observations.counts, specs[0].periods
    if holdout == 0:
        return 0
    if not isinstance(holdout, int | np.integer) or not 0 < holdout <= periods - 1:
        raise InputError(
            f"{holdout!r} of {periods} periods cannot be held out",
            f"Give a whole number from 0 to {periods - 1}.",
        )
    try:
        for spec in specs:
            check_counts(spec.first(periods - holdout))
    except InputError as error:
        raise InputError(
            f"without the last {holdout} periods, {error.cause}", "Hold out fewer, or 0 for none."
        ) from None
    if not scored(counts, periods - holdout).any():
        raise InputError(f"the last {holdout} periods have no count to forecast", "Hold out more, or 0.")
    return int(holdout)


def look_ahead_notes(whole: Specification, known: int) -> Iterator[str]:
    """Later counts are kept from a forecast, but the scenario's own series run on."""
    with quietly():
        scope, edges = Problem(whole).system(whole.guess).scope, whole.observations.edges
    for name in read_ahead(scope, edges[known], edges[-1]):
        yield (
            f"The forecast reads {name} beyond its origin, t = {edges[known]:g}. Unless those values were "
            "known by then, the score is too good."
        )


def score(
    counts: np.ndarray, known: int, forecast: np.ndarray, k: float, slack: Slack = None
) -> dict[str, float]:
    """Of a forecast for the periods after the first `known`, with the dispersion k."""
    used = scored(counts, known)
    later, means = counts[:, known:][used], forecast[used]
    slack = np.zeros(len(later)) if slack is None else slack[:, known:][used]
    return summary(later, means, log_probability(later, means, k, slack), slack)


def naive_score(counts: np.ndarray, known: int, lengths: np.ndarray, slack: Slack = None) -> dict[str, float]:
    """Each region goes on at its last known rate.

    That forecast has no spread of its own, so it gets the best one in hindsight. One learnt from its errors
    while the outbreak grew would be far too wide, and any model would seem to beat it.
    """
    last = known - 1 - np.argmin(np.isnan(counts[:, :known])[:, ::-1], axis=1)
    rates, used = counts[np.arange(len(counts)), last] / lengths[last], scored(counts, known)
    later, forecast = counts[:, known:][used], np.outer(rates, lengths[known:])[used]
    means = forecast + _HALF_A_CASE
    slack = np.zeros(len(later)) if slack is None else slack[:, known:][used]
    k = best_dispersion(later, means, slack=slack)
    return summary(later, forecast, log_probability(later, means, k, slack), slack)


def summary(
    counts: np.ndarray, forecast: np.ndarray, logs: np.ndarray, slack: np.ndarray
) -> dict[str, float]:
    """The error for a censored count is the distance from its range."""
    errors = np.maximum(np.abs(counts - forecast) - slack, 0)
    return {"log_score": float(logs.mean()), "mean_absolute_error": float(errors.mean())}
