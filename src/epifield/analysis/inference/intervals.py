"""How well the counts settle each estimate: Wald intervals from Fisher's information."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...errors import ComputationError
from .likelihood import Likelihood
from .negative_binomial import NORMAL_95, best_dispersion, information
from .random_effects import TRACE, UNIFORM, penalty_of
from .search import Optimum
from .specification import Specification

# A variance that is this many times as large as with the nuisances held comes mostly from them.
_BORROWED = 4.0


class Uncertainty(NamedTuple):
    """Of the scenario's values, in positions."""

    #: Of each 95% interval. It is infinite if the counts set no limit.
    half_widths: np.ndarray
    correlation: np.ndarray
    #: Which unknowns do not change the counts, and which lie next to values that cannot be simulated.
    inert: np.ndarray
    blocked: np.ndarray
    #: Each column moves the positions by one standard error, independently of the others.
    axes: np.ndarray
    #: The same for a forecast, which holds the nuisances.
    forecast_axes: np.ndarray
    information: np.ndarray
    #: For AIC. Groups that are drawn together count for less than one each, and their deviation for one.
    effective_size: float


def uncertainty(likelihood: Likelihood, optimum: Optimum) -> Uncertainty:
    spec, size, count = likelihood.spec, len(optimum.point.position), len(likelihood.spec.unknowns)
    if spec.is_plain:
        root, errors, blocked = _refined(likelihood, optimum)
        prior = np.zeros(size)
    else:
        # With no measure of the differences' errors, a weak prior keeps the information invertible. A size
        # of noise that is near 0 has no information by ratio, and must not pass for boundless.
        root, errors, blocked = optimum.derivatives.root, np.zeros(size), optimum.derivatives.blocked
        prior = np.where(np.arange(size) < count, TRACE, UNIFORM)
    fisher, penalty = root.T @ root, penalty_of(spec.effects, optimum.deviations, size)
    # Each block of the penalty is a projection over a variance, so its root is that over the deviation.
    penalty_root = penalty_of(spec.effects, np.sqrt(optimum.deviations), size)
    axes, correlation, inert, unidentified = _invert(
        np.vstack([root, penalty_root, np.diag(np.sqrt(prior))]), errors
    )
    shrinkage = float(np.trace(axes.T @ penalty @ axes))
    effective_size = size - shrinkage + len(spec.effects) + int(spec.profiles_dispersion)

    variances, quantile = _corrected(spec, optimum, root, axes)
    standard_errors = np.sqrt(variances) * quantile / NORMAL_95
    axes = axes * (standard_errors / np.maximum(np.linalg.norm(axes, axis=1), 1e-300))[:, None]
    inert |= np.diag(fisher) < prior
    # A variance that comes near the prior's own owes nothing to the counts.
    unidentified |= standard_errors**2 * prior > 0.01
    half_widths = np.where(unidentified, np.inf, NORMAL_95 * standard_errors)
    own_axes, forecast_axes = (axes, axes) if spec.is_plain else _without_nuisances(axes @ axes.T, count)
    return Uncertainty(
        half_widths=half_widths[:count],
        correlation=correlation[:count, :count],
        inert=inert[:count],
        blocked=blocked[:count],
        axes=own_axes,
        forecast_axes=forecast_axes,
        information=fisher,
        effective_size=effective_size,
    )


def _invert(root: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The axes of the covariance, the correlation, and which unknowns have no effect, or none of their own.

    An effect no larger than the `errors` of the root's columns is none, or noise would pass for information.
    """
    sizes = np.linalg.norm(root, axis=0)
    inert = sizes <= np.maximum(2 * errors, 1e-9)
    sizes[inert] = np.inf
    _, strengths, directions = np.linalg.svd(root / sizes, full_matrices=False)
    # Where no error was measured, a prior has left no direction without information.
    least = 1e-5 if errors.any() else 1e-12
    is_null = strengths <= np.maximum(2 * np.abs(directions) @ (errors / sizes), least)
    unidentified = inert | (np.linalg.norm(directions[is_null], axis=0) > 0.02)
    scaled = directions / np.maximum(strengths, least)[:, None]
    unit = scaled / np.linalg.norm(scaled, axis=0)
    return (scaled[~is_null] / sizes).T, unit.T @ unit, inert, unidentified


def _corrected(
    spec: Specification, optimum: Optimum, root: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, float]:
    """The variances, and how many standard errors hold 95%. Both allow for a scatter that is estimated."""
    counts, covariance = spec.counts, axes @ axes.T
    if spec.profiles_dispersion:
        # As in regression: the adjustment of Cox and Reid, and n − p degrees of freedom.
        _, means, fitted_k, _ = optimum.point
        slopes = root @ axes / np.sqrt(information(counts, means, fitted_k, spec.slack))[:, None]
        k = best_dispersion(counts, means, slopes, spec.slack)
        adjusted = slopes.T * information(counts, means, k, spec.slack) @ slopes
        return np.diag(axes @ np.linalg.solve(adjusted, axes.T)), stdtrit(len(counts) - axes.shape[1], 0.975)
    variances = np.diag(covariance)
    if spec.tracking:
        # Liang and Zeger's sandwich by region and by period, only where it is wider: clusters may be few.
        scores = optimum.derivatives.scores - optimum.derivatives.scores.mean(axis=0)
        for clusters in np.nonzero(spec.seen):
            sums = np.array([scores[clusters == cluster].sum(axis=0) for cluster in np.unique(clusters)])
            if len(sums) > 1:
                sandwich = ((sums @ covariance) ** 2).sum(axis=0) * len(sums) / (len(sums) - 1)
                variances = np.maximum(variances, sandwich)
    return variances, NORMAL_95 if spec.is_plain else stdtrit(len(counts) - 1, 0.975)


def _without_nuisances(covariance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Axes that move only the first `count` positions, at most as far as a uniform law; and a forecast's.

    Introductions can make up for a lower contact rate, which alone cannot move by its whole error.
    """
    variances, directions = np.linalg.eigh(covariance[:count, :count])
    axes = np.zeros((len(covariance), count))
    axes[:count, ::-1] = directions * np.sqrt(np.clip(variances, 0, 1 / UNIFORM))
    excess, directions = np.linalg.eigh(axes.T @ np.linalg.solve(covariance, axes))
    return axes, axes @ (directions / np.sqrt(np.where(excess > _BORROWED, excess, 1))) @ directions.T


def _refined(likelihood: Likelihood, optimum: Optimum) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From differences of second order: the information's root, each column's error, and what is blocked."""
    spec, point = likelihood.spec, optimum.point
    found = [_second_order_slopes(likelihood, optimum, index) for index in range(len(point.position))]
    slopes, errors, blocked = (np.array(part) for part in zip(*found, strict=True))
    weights = np.sqrt(information(spec.counts, point.means, point.dispersions, spec.slack))
    return (slopes * weights).T, np.linalg.norm(errors * weights, axis=1), blocked


def _second_order_slopes(
    likelihood: Likelihood, optimum: Optimum, index: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The slopes of the log means, their error, and whether a neighbouring point failed."""
    step, blocked = 2 * optimum.derivatives.steps[index], False
    changes: dict[int, np.ndarray] = {}

    def has(*multiples: int) -> bool:
        nonlocal blocked
        for multiple in multiples:
            moved = optimum.point.position.copy()
            moved[index] += multiple * step
            if not 0 < moved[index] < 1:
                return False
            if multiple not in changes:
                if (laws := likelihood.laws(moved)) is None:
                    blocked = True
                    return False
                changes[multiple] = np.log(laws[0] / optimum.point.means)
        return True

    # Two differences, one with twice the step of the other.
    if has(2, -2, 1, -1):
        fine, coarse = ((changes[n] - changes[-n]) / (2 * n * step) for n in (1, 2))
        return fine, coarse - fine, blocked
    for way in (1, -1):
        if has(way, 2 * way, 4 * way):
            fine, coarse = ((4 * changes[n] - changes[2 * n]) / (2 * n * step) for n in (way, 2 * way))
            return fine, coarse - fine, blocked
    raise ComputationError(f"The simulation fails on both sides of the estimate: {likelihood.failure}")
