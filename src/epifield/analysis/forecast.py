"""Scores for forecasts of held-out periods, and the naive forecast that they should beat."""

import math
from collections.abc import Sequence

import numpy as np

from .likelihood import best_dispersion, log_probability

# Added to the naive mean, or a region that had no case could never have one.
_HALF_A_CASE = 0.5


def scored(counts: np.ndarray, known: int) -> np.ndarray:
    """The held-out counts that every forecast can try: those of regions with an earlier one."""
    seen = ~np.isnan(counts)
    return seen[:, known:] & seen[:, :known].any(axis=1, keepdims=True)


def score(
    counts: np.ndarray, known: int, forecast: np.ndarray, means: np.ndarray, dispersions: Sequence[float]
) -> dict[str, float]:
    """After the first `known` periods: the counts' mean log probability, and the error of `forecast`."""
    later, used = counts[:, known:], scored(counts, known)
    logs = [
        log_probability(later[rows, period], means[rows, period], k) if not math.isnan(k) else [math.nan]
        for period, (rows, k) in enumerate(zip(used.T, dispersions, strict=True))
    ]
    return {
        "log_score": float(np.concatenate(logs).mean()),
        "mean_absolute_error": float(np.abs(later - forecast)[used].mean()),
    }


def naive_forecast(early: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Each region goes on at its last known rate: the forecast, with means and dispersions for `score`.

    The dispersion for n periods ahead is the best for the same forecast, that far ahead, within `early`.
    """
    known = early.shape[1]
    rates = early / lengths[:known]
    for period in range(1, known):
        rates[:, period] = np.where(np.isnan(rates[:, period]), rates[:, period - 1], rates[:, period])
    dispersions, k = [], math.nan
    for ahead in range(1, len(lengths) - known + 1):
        if ahead < known:
            counts, means = early[:, ahead:], rates[:, :-ahead] * lengths[ahead:known] + _HALF_A_CASE
            pairs = ~np.isnan(counts + means)
            k = best_dispersion(counts[pairs], means[pairs]) if pairs.any() else k
        dispersions.append(k)
    forecast = rates[:, -1:] * lengths[known:]
    return forecast, forecast + _HALF_A_CASE, dispersions
