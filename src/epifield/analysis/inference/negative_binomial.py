"""Negative binomial counts with mean m and variance m + m²/k. An infinite dispersion k is Poisson.

A censored count is only known to lie within its `slack` of the number given, and has the probability of that
whole range.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import betainc, betaln, gammaln, xlogy

NORMAL_95 = 1.959964
DISPERSIONS = (1e-3, 1e8)
#: Added to every expected count, so that a case where none is expected is unlikely but not impossible.
FLOOR = 1e-6

Slack = np.ndarray | None
#: One for all counts, or a finite one for each.
Dispersion = float | np.ndarray


class _Ranges(NamedTuple):
    """Of each censored count: the log probability of its range, and its mean and variance within that."""

    log_probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def _of(k: Dispersion, chosen: np.ndarray) -> Dispersion:
    return k[chosen] if isinstance(k, np.ndarray) else k


def log_probability(counts: np.ndarray, means: np.ndarray, k: Dispersion, slack: Slack = None) -> np.ndarray:
    """Of each count. The gamma function stands for the factorial, so a count may have a fraction."""
    if slack is not None and (hidden := slack > 0).any():
        logs = log_probability(counts, means, k)
        logs[hidden] = _ranges(counts[hidden], means[hidden], _of(k, hidden), slack[hidden]).log_probability
        return logs
    if np.isinf(k).all():
        return xlogy(counts, means) - means - gammaln(counts + 1)
    ways = -betaln(counts + 1, k) - np.log(counts + k)
    return ways + xlogy(counts, means / (means + k)) - k * np.log1p(means / k)


def _members(counts: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every count of every range in one row; the range of each; and where each range begins."""
    sizes = np.rint(2 * slack).astype(np.intp) + 1
    owners, firsts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    return (counts - slack)[owners] + np.arange(sizes.sum()) - firsts[owners], owners, firsts


def _ranges(counts: np.ndarray, means: np.ndarray, k: Dispersion, slack: np.ndarray) -> _Ranges:
    members, owners, firsts = _members(counts, slack)
    logs = log_probability(members, means[owners], _of(k, owners))
    total = np.logaddexp.reduceat(logs, firsts)
    shares = np.exp(logs - total[owners])
    mean = np.add.reduceat(shares * members, firsts)
    return _Ranges(total, mean, np.add.reduceat(shares * (members - mean[owners]) ** 2, firsts))


def perfect_means(counts: np.ndarray, k: float, slack: Slack = None) -> np.ndarray:
    """Those that make each count likeliest.

    For a range of counts j, that is where m/(m + k) is the geometric mean of j/(j + k).
    """
    best = np.array(counts, dtype=float)
    if slack is not None and (hidden := slack > 0).any():
        members, owners, firsts = _members(counts[hidden], slack[hidden])
        with np.errstate(divide="ignore"):
            logs = np.log(members) - np.log1p(members / k)
        middle = np.exp(np.add.reduceat(logs, firsts) / np.bincount(owners))
        best[hidden] = middle / (1 - middle / k)
    return best


def best_dispersion(
    counts: np.ndarray, means: np.ndarray, slopes: np.ndarray | None = None, slack: Slack = None
) -> float:
    """Fitted means lie too close to the counts. Given the `slopes` of their logarithms, allow for that.

    This is the adjustment of Cox and Reid, which in regression divides by n − p in place of n.
    """

    def loss(log_k: float) -> float:
        k = math.exp(log_k)
        spent = 0.0
        if slopes is not None:
            spent = np.linalg.slogdet(slopes.T * information(counts, means, k, slack) @ slopes)[1] / 2
        return spent - log_probability(counts, means, k, slack).sum()

    # A coarse look first: towards Poisson the curve is level, and round-off would steer the search.
    grid = np.linspace(math.log(DISPERSIONS[0]), math.log(DISPERSIONS[1]), 12)
    best = int(np.argmin([loss(log_k) for log_k in grid]))
    if best == len(grid) - 1:
        return DISPERSIONS[1]
    bracket = grid[max(best - 1, 0)], grid[best + 1]
    return math.exp(
        scipy.optimize.minimize_scalar(loss, bounds=bracket, method="bounded", options={"xatol": 1e-6}).x
    )


def weights(means: np.ndarray, k: Dispersion) -> np.ndarray:
    """Fisher's information on the logarithm of each mean."""
    return means / (1 + means / k)


def information(counts: np.ndarray, means: np.ndarray, k: Dispersion, slack: Slack = None) -> np.ndarray:
    """The weights, less what censoring hides: the variance of the score within the range."""
    held = weights(means, k)
    if slack is not None and (hidden := slack > 0).any():
        k = _of(k, hidden)
        variance = _ranges(counts[hidden], means[hidden], k, slack[hidden]).variance
        # A trace is kept, since the intervals divide by it.
        held[hidden] = np.maximum(held[hidden] - variance / (1 + means[hidden] / k) ** 2, 1e-9 * held[hidden])
    return held


def within_ranges(
    counts: np.ndarray, means: np.ndarray, k: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each count's mean within its range, and the share that it has of a plain count's information."""
    seen = ~np.isnan(counts)
    filled, known = np.where(seen, counts, 0), seen.astype(float)
    if (hidden := slack > 0).any():
        known *= information(filled, means, k, slack) / weights(means, k)
        filled[hidden] = _ranges(counts[hidden], means[hidden], k[hidden], slack[hidden]).mean
    return filled, known


def deviance_residuals(
    counts: np.ndarray, means: np.ndarray, k: float, slack: Slack = None
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, whose squares sum to twice the loss against a perfect fit, and their slopes in log m."""
    gap = counts - means
    rest = gap if math.isinf(k) else (counts + k) * np.log1p(gap / (means + k))
    residuals = np.sign(gap) * np.sqrt(2 * np.maximum(xlogy(counts, counts / means) - rest, 0))
    root = np.sqrt(weights(means, k))
    # Near a perfect fit that difference is all round-off, and the first term of its series is better.
    close = np.abs(gap) < 1e-5 * means
    residuals = np.where(close, root * gap / means, residuals)
    slopes = -np.divide(gap / (1 + means / k), residuals, out=root, where=~close & (residuals != 0))
    if slack is not None and (hidden := slack > 0).any():
        residuals[hidden], slopes[hidden] = _censored_residuals(
            counts[hidden], means[hidden], k, slack[hidden]
        )
    return residuals, slopes


def _censored_residuals(
    counts: np.ndarray, means: np.ndarray, k: float, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    best, found = perfect_means(counts, k, slack), _ranges(counts, means, k, slack)
    loss = log_probability(counts, best, k, slack) - found.log_probability
    # Below this the loss is all round-off.
    clear = loss > 1e-12
    residuals = np.sign(best - means) * np.sqrt(2 * loss * clear)
    score = (found.mean - means) / (1 + means / k)
    return residuals, -np.divide(
        score, residuals, out=np.sqrt(information(counts, means, k, slack)), where=residuals != 0
    )


def cumulative(counts: np.ndarray, means: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The chance of so many cases or fewer. The dispersions are finite."""
    # SciPy's own complement takes ten times as long.
    beyond = betainc(np.floor(np.maximum(counts, 0)) + 1, k, means / (means + k))
    return np.where(counts < 0, 0.0, 1 - beyond)


def quantile(level: float, means: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The least count with at least this chance of no more, in an equal mixture along the first axis."""
    # Cantelli's inequality bounds it.
    high = np.ceil((means + np.sqrt((means + means**2 / k) * level / (1 - level))).max(axis=0))
    low = np.full(high.shape, -1.0)
    while (unsettled := high - low > np.maximum(1, 1e-12 * high)).any():
        middle = np.floor((low + high) / 2)[unsettled]
        is_enough = cumulative(middle, means[:, unsettled], k[:, unsettled]).mean(axis=0) >= level
        low[unsettled], high[unsettled] = np.where(
            is_enough, [low[unsettled], middle], [middle, high[unsettled]]
        )
    return high
