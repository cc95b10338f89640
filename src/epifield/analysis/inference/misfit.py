"""Whether the counts behave as the fitted model says: in each region's total, from period to period, and
against their bands. Each test warns only of what chance would hardly bring.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from ...files.tabular.spelling import counted, listing
from .likelihood import cumulative
from .problem import Problem

# The chance of a false alarm from each test.
_ALARM = 0.002
# A total is far off by this factor, if it or its fit has this many cases.
_FAR, _ENOUGH = 2.0, 10
# Runs matter from this correlation on, if it is this many standard errors.
_RUNNING, _CLEAR = 0.2, 3.0
# Bands for 95% miss if more than this share of the counts is outside.
_MISSING = 0.08


class Misfit(NamedTuple):
    """The regions whose totals are off more than twofold, the worst first; the correlation of each residual
    with the next; and the share of counts outside their bands for 95%.
    """

    regions_off: list[str]
    autocorrelation: float
    outside_bands: float


def examine(problem: Problem, means: np.ndarray, k: np.ndarray) -> tuple[Misfit, list[str]]:
    seen, is_seen = problem.observations, problem.seen
    counts = np.nan_to_num(seen.counts)
    below, upto = (cumulative(ends, means, k) for ends in (counts - seen.slack - 1, counts + seen.slack))
    off, is_beyond_chance = _far_off(problem, means, k)
    # The middle of a count's rank in its law has the mean 1/2, however small the counts.
    ranks = np.where(is_seen, (below + upto - 1) / 2, np.nan)
    pairs = np.array([ranks[:, 1:].ravel(), ranks[:, :-1].ravel()])
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    products = pairs.prod(axis=0)
    correlation = float(products.sum() / (np.sqrt((pairs**2).sum(axis=1).prod()) or 1.0))
    runs_on = correlation > _RUNNING and products.sum() > _CLEAR * np.linalg.norm(products)
    outside, total = int(((upto < 0.025) | (below > 0.975))[is_seen].sum()), int(is_seen.sum())
    misses = outside > _MISSING * total and bdtrc(outside - 1, total, 0.05) < _ALARM
    found = Misfit(off, correlation, outside / total)
    return found, list(_in_words(problem, found, is_beyond_chance, runs_on, misses))


def totals(problem: Problem, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Observed and fitted, by region. A censored count is the number in its range nearest to the fit."""
    seen = problem.observations
    observed = np.clip(means, seen.counts - seen.slack, seen.counts + seen.slack)
    return np.nansum(observed, axis=1), (means * problem.seen).sum(axis=1)


def _far_off(problem: Problem, means: np.ndarray, k: np.ndarray) -> tuple[list[str], bool]:
    observed, fitted = totals(problem, means)
    gaps = np.abs(np.log((observed + 0.5) / (fitted + 0.5)))
    rows = np.flatnonzero((gaps > np.log(_FAR)) & (np.maximum(observed, fitted) >= _ENOUGH))
    rows = rows[np.argsort(-gaps[rows], kind="stable")]
    # A negative binomial law with the mean and the variance of the total.
    law = fitted[rows], fitted[rows] ** 2 / (means**2 / k * problem.seen).sum(axis=1)[rows]
    tails = np.minimum(cumulative(observed[rows], *law), 1 - cumulative(observed[rows] - 1, *law))
    names = problem.observations.regions or ("all",)
    return [names[row] for row in rows], bool((tails < _ALARM / len(observed)).any())


def _in_words(problem: Problem, found: Misfit, is_off: bool, runs_on: bool, misses: bool) -> Iterator[str]:
    if is_off:
        regions = counted(int(problem.seen.any(axis=1).sum()), "region")
        yield (
            f"The model does not fit: its totals are off more than twofold in {len(found.regions_off)} of "
            f"{regions}, most in {listing(found.regions_off)}. "
            + (
                "Look there for a backlog of reports."
                if problem.tracking
                else "Try track = true in [observed]."
            )
        )
    if runs_on:
        yield (
            f"The residuals run on from one period to the next (correlation {found.autocorrelation:.2f}). "
            + (
                "The intervals allow for that only if there are many regions, and AIC does not. "
                "Let another parameter wander."
                if problem.tracking
                else "The intervals and AIC do not allow for that: the intervals are too narrow, and gaps in "
                "AIC too large. Try track = true in [observed]."
            )
        )
    if misses:
        yield f"The bands miss: {found.outside_bands:.0%} of the counts lie outside those for 95%."
