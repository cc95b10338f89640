"""The climb from one start to a maximum of the likelihood.

It is Gauss-Newton on deviance residuals, which needs only first derivatives of the expected counts and so
bears the noise of adaptive time steps far better than differences of the likelihood itself would.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import ComputationError, EpifieldError, InputError, quietly
from ...threads import serial_blas
from .likelihood import best_dispersion, deviance_residuals, log_probability, perfect_means, weights
from .problem import MARGIN, Problem
from .scoring import Top, ascend

# A gain in log-likelihood that no longer matters: a seventh of a standard error.
_GAIN = 0.01
_ROUNDS = 5
_STEPS = 60
_DRAWS = 5


class Summit(NamedTuple):
    """Where a climb ended, and the steps for differences that suit that place."""

    position: np.ndarray
    log_likelihood: float
    steps: np.ndarray


#: How a start ended.
Outcome = Summit | Top | Exception


class Point(NamedTuple):
    means: np.ndarray
    dispersion: float
    log_likelihood: float


class Landscape:
    """The likelihood over the positions of the unknowns, with the best dispersion at each."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._counts, self._seen = problem, problem.counts, problem.seen
        self._slack = problem.slack
        self.steps = np.full(len(problem.unknowns), 1e-4)
        self.failure: EpifieldError | None = None
        self._points: dict[bytes, Point | None] = {}
        self._latest: tuple[bytes, np.ndarray] = (b"", np.empty(0))

    def means(self, position: np.ndarray) -> np.ndarray | None:
        """None where the scenario cannot be simulated, from which a search draws back."""
        try:
            return self.problem.expected(position)[self._seen]
        except EpifieldError as error:
            self.failure = error
            return None

    def point(self, position: np.ndarray) -> Point | None:
        key = position.tobytes()
        if key not in self._points:
            self._points[key] = None
            if (means := self.means(position)) is not None:
                k = (
                    math.inf
                    if self.problem.poisson
                    else best_dispersion(self._counts, means, slack=self._slack)
                )
                self._points[key] = Point(
                    means, k, float(log_probability(self._counts, means, k, self._slack).sum())
                )
        return self._points[key]

    def height(self, position: np.ndarray) -> float:
        point = self.point(position)
        return -math.inf if point is None else point.log_likelihood

    def residuals(self, position: np.ndarray) -> np.ndarray:
        """Half their sum of squares is a constant less the log-likelihood, thanks to the last one."""
        counts, point = self._counts, self.point(position)
        if point is None:
            return np.full(len(counts) + 1, np.inf)
        k, slack = point.dispersion, self._slack
        perfect = log_probability(counts, perfect_means(counts, k, slack), k, slack).sum()
        residuals = deviance_residuals(counts, point.means, k, slack)[0]
        return np.append(residuals, math.sqrt(2 * (len(counts) - perfect)))

    def jacobian(self, position: np.ndarray) -> np.ndarray:
        """With the dispersion held. Since that is at its best, the gradient is still exact."""
        if self._latest[0] != position.tobytes():
            point = self.point(position)
            assert point is not None
            slopes = deviance_residuals(self._counts, point.means, point.dispersion, self._slack)[1]
            columns = [slopes * self._slope(position, point, index) for index in range(len(position))]
            self._latest = position.tobytes(), np.vstack([np.transpose(columns), np.zeros(len(position))])
        return self._latest[1].copy()

    def _slope(self, position: np.ndarray, point: Point, index: int) -> np.ndarray:
        """Of the log means. The step adapts, so that the change stands well above the solver's noise."""
        wanted, share = math.sqrt(self.problem.tol) / 3, weights(point.means, point.dispersion)
        for _ in range(3):
            size = self.steps[index]
            for step in (size, -size):
                moved = position.copy()
                moved[index] += step
                if 0 < moved[index] < 1 and (means := self.means(moved)) is not None:
                    break
            else:
                raise ComputationError(f"the simulation fails on both sides of a point: {self.failure}")
            change = np.log(means / point.means)
            found = math.sqrt(np.average(change**2, weights=share))
            self.steps[index] = min(max(size * wanted / max(found, 1e-300), 1e-10), 0.005)
            if 0.1 < self.steps[index] / size < 10:
                break
        return change / step

    def promise(self, position: np.ndarray) -> float:
        """The gain that one more full step within the bounds would bring, if the model were linear."""
        residuals = self.residuals(position)
        step = scipy.optimize.lsq_linear(
            self.jacobian(position), -residuals, (-position, 1 - position), method="bvls"
        )
        return float(residuals @ residuals / 2 - step.cost)


def starting_points(problem: Problem, starts: int, seed: int) -> list[np.ndarray]:
    """For each start, the positions from which it takes the best: the first guess, or a few random ones."""
    random, count = np.random.default_rng(seed), len(problem.unknowns)
    points = np.tile(problem.guess, (starts, _DRAWS, 1))
    points[1:, :, :count] = random.uniform(0.05, 0.95, (starts - 1, _DRAWS, count))
    for pool in problem.pools:
        points[:, :, pool.span] = points[:, :, pool.first, None]
    return [points[0, :1], *points[1:]]


def climb(task: tuple[Problem, np.ndarray]) -> Summit | Top:
    problem, candidates = task
    land = Landscape(problem)
    with quietly(), serial_blas():
        _check_worker(problem)
        candidates = np.clip(candidates, 10 * MARGIN, 1 - 10 * MARGIN)
        if not problem.is_plain:
            return ascend(problem, candidates)
        position = max(candidates, key=land.height)
        if land.point(position) is None:
            raise ComputationError(f"the simulation fails at the start: {land.failure}")
        # An optimiser also stops when noise has shrunk its steps, so begin again while a step promises more.
        for _ in range(_ROUNDS):
            before = land.height(position)
            position = _ascend(land, position)
            if land.height(position) - before < _GAIN or land.promise(position) < _GAIN:
                return Summit(position, land.height(position), land.steps)
    raise ComputationError(f"the likelihood was still rising after {_ROUNDS} rounds of the optimiser")


def _check_worker(problem: Problem) -> None:
    """The first guess was accepted where the fit was posed, so a refusal here is about this machine."""
    try:
        problem.system(problem.guess)
    except InputError as error:
        raise InputError(
            f"on a worker, {error.cause}",
            f"Every worker needs the same packages, and the data files at the same paths. {error.remedy}",
            error.place,
        ) from None


def _ascend(land: Landscape, origin: np.ndarray) -> np.ndarray:
    """The search is for the shift from `origin`, so that `x_scale` sets the length of its first step."""
    cost = np.sum(land.residuals(origin) ** 2) / 2
    found = scipy.optimize.least_squares(
        lambda shift: land.residuals(origin + shift),
        np.zeros(len(origin)),
        lambda shift: land.jacobian(origin + shift),
        bounds=(np.minimum(MARGIN - origin, -MARGIN / 100), np.maximum(1 - MARGIN - origin, MARGIN / 100)),
        x_scale=0.2,
        ftol=max(0.1 * _GAIN / cost, 1e-15),
        xtol=1e-5,
        gtol=1e-6,
        max_nfev=_STEPS,
    )
    return origin + found.x
