"""How well the counts settle each estimate, from Fisher's information."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...errors import ComputationError
from .likelihood import NORMAL_95, best_dispersion, information
from .problem import Problem
from .scoring import Top, covariance
from .search import Landscape, Summit

# In positions: information that is none, a standard error that sets no limit, and that of a uniform law.
_IDLE, _ENDLESS, _WIDEST = 1e-4, 10.0, 0.29
# A variance that is this many times as large as with the sizes of chance held comes mostly from them.
_BORROWED = 4.0


class Spread(NamedTuple):
    """In positions: half the width of each 95% interval, which is infinite if the counts set no limit.

    `idle` unknowns do not change the counts. `blocked` ones lie next to values that cannot be simulated.
    """

    reach: np.ndarray
    correlation: np.ndarray
    idle: np.ndarray
    blocked: np.ndarray
    #: Each column moves the positions by one standard error, independently of the others.
    axes: np.ndarray
    information: np.ndarray
    #: The axes for a forecast, which holds the sizes of chance.
    held_axes: np.ndarray


def spread(land: Landscape, summit: Summit) -> Spread:
    point = land.point(summit.position)
    assert point is not None
    root = np.sqrt(information(land.problem.counts, point.means, point.dispersion, land.problem.slack))
    found = [_slopes(land, summit, point.means, index) for index in range(len(summit.position))]
    slopes, errors, blocked = (np.array(part) for part in zip(*found, strict=True))
    slopes, errors = (slopes * root).T, (errors * root).T

    # An effect no larger than the error of the differences is none. Else noise would pass for information.
    sizes = np.linalg.norm(slopes, axis=0)
    idle = sizes <= np.maximum(2 * np.linalg.norm(errors, axis=0), 1e-9)
    sizes[idle] = np.inf
    _, strengths, directions = np.linalg.svd(slopes / sizes, full_matrices=False)
    noise = np.abs(directions) @ np.linalg.norm(errors / sizes, axis=0)
    level = strengths <= np.maximum(2 * noise, 1e-5)
    endless = idle | (np.linalg.norm(directions[level], axis=0) > 0.02)

    whole = directions / np.maximum(strengths, 1e-5)[:, None]
    whole = whole.T @ whole
    correlation = whole / np.sqrt(np.outer(np.diag(whole), np.diag(whole)))
    # Each column moves the unknowns by one standard error, independently of the others.
    axes = (directions[~level] / strengths[~level, None] / sizes).T
    reach = _reach(land.problem, point.means, slopes @ axes / root[:, None], axes)
    widening = reach / (NORMAL_95 * np.maximum(np.linalg.norm(axes, axis=1), 1e-300))
    reach = np.where(endless, np.inf, reach)
    axes = widening[:, None] * axes
    return Spread(reach, correlation, idle, blocked, axes, slopes.T @ slopes, axes)


def spread_at(problem: Problem, top: Top) -> Spread:
    """Of the scenario's values, after Fisher's scoring."""
    count, whole = len(problem.unknowns), covariance(problem, top)
    own, held = whole[:count, :count], top.slope.information
    errors = np.sqrt(np.diag(own))
    idle, endless = np.diag(held)[:count] < _IDLE, errors > _ENDLESS
    variances, directions = np.linalg.eigh(own)
    axes = np.zeros((len(whole), count))
    axes[:count] = directions * np.sqrt(np.clip(variances, 0, _WIDEST**2))
    reach = np.where(endless, np.inf, NORMAL_95 * errors)
    axes, correlation = axes[:, ::-1], own / np.outer(errors, errors)
    return Spread(reach, correlation, idle, top.slope.blocked[:count], axes, held, _given_chance(axes, whole))


def _given_chance(axes: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Introductions can make up for a lower contact rate, which alone cannot move by its whole error."""
    excess, directions = np.linalg.eigh(axes.T @ np.linalg.solve(whole, axes))
    return axes @ (directions / np.sqrt(np.where(excess > _BORROWED, excess, 1))) @ directions.T


def _reach(problem: Problem, means: np.ndarray, slopes: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Wider, as in regression, where the scatter is itself estimated. `slopes` are along the `axes`."""
    if problem.poisson:
        return NORMAL_95 * np.linalg.norm(axes, axis=1)
    k = best_dispersion(problem.counts, means, slopes, problem.slack)
    covariance = axes @ np.linalg.solve(
        slopes.T * information(problem.counts, means, k, problem.slack) @ slopes, axes.T
    )
    return stdtrit(len(means) - axes.shape[1], 0.975) * np.sqrt(np.diag(covariance))


def _slopes(
    land: Landscape, summit: Summit, centre: np.ndarray, index: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The slopes of the log means, their error, and whether a neighbouring point failed."""
    step, failed = 2 * summit.steps[index], False
    changes: dict[int, np.ndarray] = {}

    def has(*multiples: int) -> bool:
        nonlocal failed
        for multiple in multiples:
            moved = summit.position.copy()
            moved[index] += multiple * step
            if not 0 < moved[index] < 1:
                return False
            if multiple not in changes:
                if (means := land.means(moved)) is None:
                    failed = True
                    return False
                changes[multiple] = np.log(means / centre)
        return True

    # Two differences of second order, one with twice the step of the other.
    if has(2, -2, 1, -1):
        fine, coarse = ((changes[n] - changes[-n]) / (2 * n * step) for n in (1, 2))
        return fine, coarse - fine, failed
    for way in (1, -1):
        if has(way, 2 * way, 4 * way):
            fine, coarse = ((4 * changes[n] - changes[2 * n]) / (2 * n * step) for n in (way, 2 * way))
            return fine, coarse - fine, failed
    raise ComputationError(f"The simulation fails on both sides of the estimate: {land.failure}")
