"""The climb and the intervals of fits that are tracked, or that have parameters by region.

In those each count has a dispersion of its own, or there is a penalty, so least squares gives way to
Fisher's scoring within a trust region.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import stdtrit

from ...errors import ComputationError, EpifieldError
from .likelihood import NORMAL_95, information, log_probability
from .problem import MARGIN, Problem

# In positions: the step of the differences, and the first, the largest and the least radius of trust.
_STEP, _FIRST_RADIUS, _LARGEST_RADIUS, _LEAST_RADIUS = 1e-3, 0.15, 0.3, 1e-4
# A gain in log-likelihood that no longer matters: under half a standard error.
_GAIN = 0.1
_ITERATIONS, _SECANTS = 80, 4
# The information in knowing only that a position lies between 0 and 1, and a trace of it.
_UNIFORM, _TRACE = 12.0, 1e-4
# The range of the deviation of groups from their common value, in positions.
_DEVIATIONS = (1e-4, 1.0)


class Height(NamedTuple):
    """Of each count that was seen."""

    means: np.ndarray
    dispersions: np.ndarray
    log_likelihood: float


class Slope(NamedTuple):
    """`scores` are counts x unknowns. `blocked` unknowns lie next to values that cannot be simulated."""

    scores: np.ndarray
    information: np.ndarray
    blocked: np.ndarray


class Surface:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._counts, self._slack = problem, problem.counts, problem.slack
        self.failure: EpifieldError | None = None

    def at(self, position: np.ndarray) -> Height | None:
        """None where the scenario cannot be simulated, from which a search draws back."""
        try:
            found = self.problem.predict(position, is_rough=True)
        except EpifieldError as error:
            self.failure = error
            return None
        means, k = found.means[self.problem.seen], found.dispersions[self.problem.seen]
        return Height(means, k, float(self._logs(means, k).sum()))

    def height(self, position: np.ndarray) -> float:
        return -math.inf if (here := self.at(position)) is None else here.log_likelihood

    def _logs(self, means: np.ndarray, k: np.ndarray) -> np.ndarray:
        return log_probability(self._counts, means, k, self._slack)

    def slope(self, position: np.ndarray, here: Height) -> Slope:
        """The information on the dispersions has no closed form, so their squared scores stand for it."""
        means, k, up = here.means, here.dispersions, math.exp(_STEP)
        # From the last, since those share the system that was built for this position.
        found = [self._differences(position, here, index) for index in range(len(position))[::-1]][::-1]
        of_means, of_k, blocked = (np.array(part).T for part in zip(*found, strict=True))
        by_mean = (self._logs(means * up, k) - self._logs(means / up, k)) / (2 * _STEP)
        by_k = (self._logs(means, k * up) - self._logs(means, k / up))[:, None] / (2 * _STEP) * of_k
        held = of_means.T * information(self._counts, means, k, self._slack) @ of_means + by_k.T @ by_k
        return Slope(by_mean[:, None] * of_means + by_k, held, blocked)

    def _differences(
        self, position: np.ndarray, here: Height, index: int
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        blocked = False
        for step in (_STEP, -_STEP):
            moved = position.copy()
            moved[index] += step
            if not 0 < moved[index] < 1:
                continue
            if (there := self.at(moved)) is not None:
                changes = np.log([there.means / here.means, there.dispersions / here.dispersions]) / step
                return changes[0], changes[1], blocked
            blocked = True
        raise ComputationError(f"the simulation fails on both sides of a point: {self.failure}")


class Top(NamedTuple):
    """Where a climb ended. The `penalty` draws groups together, by their `deviations` in positions."""

    position: np.ndarray
    log_likelihood: float
    slope: Slope
    penalty: np.ndarray
    deviations: np.ndarray


def ascend(problem: Problem, candidates: np.ndarray) -> Top:
    surface, radius = Surface(problem), _FIRST_RADIUS
    position = candidates[0] if len(candidates) == 1 else max(candidates, key=surface.height)
    if (here := surface.at(position)) is None:
        raise ComputationError(f"the simulation fails at the start: {surface.failure}")
    deviations, gains = np.full(len(problem.pools), _FIRST_RADIUS), [math.inf]
    trail: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_ITERATIONS):
        slope = surface.slope(position, here)
        deviations = _best_deviations(problem, position, slope, deviations)
        top = Top(position, here.log_likelihood, slope, _penalty(problem, deviations), deviations)
        trail = [*trail[-_SECANTS:], (position, slope.scores.sum(axis=0))]
        curved = top._replace(slope=slope._replace(information=_with_secants(slope.information, trail)))
        if _step(top, _FIRST_RADIUS)[1] < _GAIN or sum(gains[-2:]) < 2 * _GAIN:
            return top
        if (better := _improve(surface, curved, radius)) is None:
            return top
        position, here, radius, gain = better
        gains.append(gain)
    raise ComputationError(f"the likelihood was still rising after {_ITERATIONS} steps of the optimiser")


def _with_secants(curvature: np.ndarray, trail: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Real counts curve the likelihood otherwise than expected. Powell's damped BFGS updates see that."""
    for (before, earlier), (after, later) in pairwise(trail):
        step, change = after - before, earlier - later
        expected = curvature @ step
        if (size := step @ expected) <= _TRACE or np.abs(step).max() > _FIRST_RADIUS:
            continue
        if (found := step @ change) < 0.2 * size:
            change = expected + 0.8 * size / (size - found) * (change - expected)
        curvature = (
            curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / size
        )
    return curvature


def _step(top: Top, radius: float) -> tuple[np.ndarray, float]:
    """The best step within the radius and the bounds if the surface were quadratic, and its gain."""
    position = top.position
    gradient = top.slope.scores.sum(axis=0) - top.penalty @ position
    curvature = top.slope.information + top.penalty
    root = np.linalg.cholesky(curvature + (_TRACE + 1e-12 * curvature.max()) * np.eye(len(position)))
    limits = np.maximum(MARGIN - position, -radius), np.minimum(1 - MARGIN - position, radius)
    step = scipy.optimize.lsq_linear(root.T, np.linalg.solve(root, gradient), limits, method="bvls").x
    return step, float(gradient @ step - step @ curvature @ step / 2)


def _improve(surface: Surface, top: Top, radius: float) -> tuple[np.ndarray, Height, float, float] | None:
    """A higher point, the next radius and the gain. None if even the shortest step leads down."""

    def tried(step: np.ndarray) -> tuple[float, np.ndarray, Height | None]:
        moved = np.clip(top.position + step, MARGIN, 1 - MARGIN)
        cost = (moved @ top.penalty @ moved - top.position @ top.penalty @ top.position) / 2
        there = surface.at(moved)
        return -math.inf if there is None else there.log_likelihood - top.log_likelihood - cost, moved, there

    while radius > _LEAST_RADIUS:
        step, promise = _step(top, radius)
        best = tried(step)
        share = best[0] / max(promise, 1e-300)
        # The information is not the curvature, so try also the top of the parabola along the step.
        if -2 < share < 0.5 or share > 1.3:
            best = max(best, tried(step / max(2 - share, 1 / 3)), key=lambda trial: trial[0])
        radius = np.abs(step).max() / 3 if share < 0 else min(radius * (1 + (share > 0.7)), _LARGEST_RADIUS)
        if best[0] > 0 and best[2] is not None:
            return best[1], best[2], radius, best[0]
    return None


def _penalty(problem: Problem, deviations: np.ndarray) -> np.ndarray:
    """Groups are normal about their mean, of which nothing is assumed."""
    penalty = np.zeros((len(problem.guess),) * 2)
    for pool, deviation in zip(problem.pools, deviations, strict=True):
        count = len(pool.groups)
        penalty[pool.span, pool.span] = (np.eye(count) - 1 / count) / deviation**2
    return penalty


def _best_deviations(problem: Problem, position: np.ndarray, slope: Slope, old: np.ndarray) -> np.ndarray:
    """Empirical Bayes: those that make the counts likeliest, in Laplace's approximation."""
    deviations = old.copy()

    def loss(log_deviation: float, index: int) -> float:
        deviations[index] = math.exp(log_deviation)
        penalty = _penalty(problem, deviations)
        curvature = slope.information + penalty + _UNIFORM * np.eye(len(position))
        gradient = slope.scores.sum(axis=0) - penalty @ position
        misfit = position @ penalty @ position - gradient @ np.linalg.solve(curvature, gradient)
        volume = np.linalg.slogdet(curvature)[1] + 2 * (len(problem.pools[index].groups) - 1) * log_deviation
        return float(misfit + volume)

    for index in range(len(old)):
        best = scipy.optimize.minimize_scalar(
            loss, bounds=np.log(_DEVIATIONS), args=(index,), method="bounded"
        )
        deviations[index] = math.exp(best.x)
    return deviations


def covariance(problem: Problem, top: Top) -> np.ndarray:
    """Of the positions. With tracking it is widened where the scores of one period, or one region, agree.

    That is the sandwich of Liang and Zeger, taken only where it is the wider, since clusters may be few.
    """
    inverse = np.linalg.inv(_curvature(problem, top))
    variances = np.diag(inverse)
    for clusters in np.nonzero(problem.seen) if problem.tracking else ():
        if (count := len(np.unique(clusters))) > 1:
            sums = np.zeros((clusters.max() + 1, len(inverse)))
            np.add.at(sums, clusters, top.slope.scores - top.slope.scores.mean(axis=0))
            variances = np.maximum(variances, ((sums @ inverse) ** 2).sum(axis=0) * count / (count - 1))
    widening = np.sqrt(variances / np.diag(inverse)) * stdtrit(len(problem.counts) - 1, 0.975) / NORMAL_95
    return inverse * np.outer(widening, widening)


def _curvature(problem: Problem, top: Top) -> np.ndarray:
    """A size of chance that is near 0 has no information by ratio, and must not pass for boundless."""
    known = np.where(np.arange(len(top.position)) < len(problem.unknowns), _TRACE, _UNIFORM)
    return top.slope.information + top.penalty + np.diag(known)


def effective_size(problem: Problem, top: Top) -> float:
    """For AIC. Groups that are drawn together count for less than one each, and their deviation for one."""
    held = np.trace(np.linalg.solve(_curvature(problem, top), top.penalty))
    return len(top.position) - float(held) + len(problem.pools)
