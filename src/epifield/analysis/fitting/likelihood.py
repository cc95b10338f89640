"""Negative binomial counts with mean m and variance m + m²/k. An infinite dispersion k is Poisson."""

import math

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, gammaln, xlogy

DISPERSIONS = (1e-3, 1e8)


def log_probability(counts: np.ndarray, means: np.ndarray, k: float) -> np.ndarray:
    """Of each count. The gamma function stands for the factorial, so a count may have a fraction."""
    if math.isinf(k):
        return xlogy(counts, means) - means - gammaln(counts + 1)
    ways = -betaln(counts + 1, k) - np.log(counts + k)
    return ways + xlogy(counts, means / (means + k)) - k * np.log1p(means / k)


def best_dispersion(counts: np.ndarray, means: np.ndarray, slopes: np.ndarray | None = None) -> float:
    """Fitted means lie too close to the counts. Given the `slopes` of their logarithms, allow for that.

    This is the adjustment of Cox and Reid, which in regression divides by n − p in place of n.
    """

    def loss(log_k: float) -> float:
        k = math.exp(log_k)
        spent = 0.0 if slopes is None else np.linalg.slogdet(slopes.T * weights(means, k) @ slopes)[1] / 2
        return spent - log_probability(counts, means, k).sum()

    # A coarse look first: towards Poisson the curve is level, and round-off would steer the search.
    grid = np.linspace(math.log(DISPERSIONS[0]), math.log(DISPERSIONS[1]), 12)
    best = int(np.argmin([loss(log_k) for log_k in grid]))
    if best == len(grid) - 1:
        return DISPERSIONS[1]
    bracket = grid[max(best - 1, 0)], grid[best + 1]
    return math.exp(minimize_scalar(loss, bounds=bracket, method="bounded", options={"xatol": 1e-6}).x)


def weights(means: np.ndarray, k: float) -> np.ndarray:
    """Fisher's information on the logarithm of each mean."""
    return means / (1 + means / k)


def deviance_residuals(counts: np.ndarray, means: np.ndarray, k: float) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, whose squares sum to twice the loss against a perfect fit, and their slopes in log m."""
    gap = counts - means
    rest = gap if math.isinf(k) else (counts + k) * np.log1p(gap / (means + k))
    residuals = np.sign(gap) * np.sqrt(2 * np.maximum(xlogy(counts, counts / means) - rest, 0))
    root = np.sqrt(weights(means, k))
    # Near a perfect fit that difference is all round-off, and the first term of its series is better.
    close = np.abs(gap) < 1e-5 * means
    residuals = np.where(close, root * gap / means, residuals)
    slopes = -np.divide(gap / (1 + means / k), residuals, out=root, where=~close & (residuals != 0))
    return residuals, slopes


def central_range(means: np.ndarray, k: float) -> tuple[np.ndarray, np.ndarray]:
    """The 2.5% and 97.5% points of each count."""
    from scipy import stats

    law = stats.poisson(means) if k >= DISPERSIONS[1] else stats.nbinom(k, k / (k + means))
    return law.ppf(0.025), law.ppf(0.975)
