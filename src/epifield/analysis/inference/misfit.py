"""Whether the counts behave as the fitted model says: in each region's total, from period to period, and
against their bands. Each test warns only of what chance would hardly bring.
"""

from typing import Any

import numpy as np
from scipy.special import bdtrc

from ...files.tabular.spelling import counted, listing
from .negative_binomial import cumulative
from .specification import Specification

# The chance of a false alarm from each test.
_ALARM = 0.002
# A total is far off by this factor, if it or its fit has this many cases.
_FAR, _ENOUGH = 2.0, 10
# Autocorrelation matters from this size on, if it is this many standard errors.
_CORRELATED, _CLEAR = 0.2, 3.0
# Bands for 95% miss if more than this share of the counts is outside.
_MISSING = 0.08
_TRY_TRACKING = "Try track = true in [observed]."


def examine(spec: Specification, means: np.ndarray, k: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """The regions whose totals are far off, the worst first; the correlation of each residual with the next;
    and the share of counts outside their bands. Then the warnings.
    """
    seen, is_seen = spec.observations, spec.seen
    counts = np.nan_to_num(seen.counts)
    below, upto = (cumulative(ends, means, k) for ends in (counts - seen.slack - 1, counts + seen.slack))
    off, is_beyond_chance = _far_off(spec, means, k)
    # The middle of a count's rank in its law has the mean 1/2, however small the counts.
    ranks = np.where(is_seen, (below + upto - 1) / 2, np.nan)
    pairs = np.array([ranks[:, 1:].ravel(), ranks[:, :-1].ravel()])
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    products = pairs.prod(axis=0)
    correlation = float(products.sum() / (np.sqrt((pairs**2).sum(axis=1).prod()) or 1.0))
    outside, total = int(((upto < 0.025) | (below > 0.975))[is_seen].sum()), int(is_seen.sum())

    notes = []
    if is_beyond_chance:
        regions = counted(int(is_seen.any(axis=1).sum()), "region")
        remedy = "Look there for a backlog of reports." if spec.tracking else _TRY_TRACKING
        notes.append(
            f"The model does not fit: its totals are off more than twofold in {len(off)} of {regions}, "
            f"most in {listing(off)}. {remedy}"
        )
    if correlation > _CORRELATED and products.sum() > _CLEAR * np.linalg.norm(products):
        if spec.tracking:
            effect = "The intervals allow for that only if there are many regions, and AIC does not."
            remedy = "Let another parameter wander."
        else:
            effect = (
                "The intervals and AIC do not allow for that: the intervals are too narrow, and gaps in "
                "AIC too large."
            )
            remedy = _TRY_TRACKING
        notes.append(
            f"The residuals run on from one period to the next (correlation {correlation:.2f}). "
            f"{effect} {remedy}"
        )
    if outside > _MISSING * total and bdtrc(outside - 1, total, 0.05) < _ALARM:
        notes.append(f"The bands miss: {outside / total:.0%} of the counts lie outside those for 95%.")
    return {"regions_off": off, "autocorrelation": correlation, "outside_bands": outside / total}, notes


def totals(spec: Specification, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Observed and fitted, by region. A censored count is the number in its range nearest to the fit."""
    seen = spec.observations
    observed = np.clip(means, seen.counts - seen.slack, seen.counts + seen.slack)
    return np.nansum(observed, axis=1), (means * spec.seen).sum(axis=1)


def _far_off(spec: Specification, means: np.ndarray, k: np.ndarray) -> tuple[list[str], bool]:
    observed, fitted = totals(spec, means)
    gaps = np.abs(np.log((observed + 0.5) / (fitted + 0.5)))
    rows = np.flatnonzero((gaps > np.log(_FAR)) & (np.maximum(observed, fitted) >= _ENOUGH))
    rows = rows[np.argsort(-gaps[rows], kind="stable")]
    # A negative binomial law with the mean and the variance of the total.
    law = fitted[rows], fitted[rows] ** 2 / (means**2 / k * spec.seen).sum(axis=1)[rows]
    tails = np.minimum(cumulative(observed[rows], *law), 1 - cumulative(observed[rows] - 1, *law))
    names = spec.observations.regions or ("all",)
    return [names[row] for row in rows], bool((tails < _ALARM / len(observed)).any())
