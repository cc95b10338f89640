"""The log-likelihood of any fit over the positions of its unknowns, and its derivatives.

Differences are taken of each count's mean and dispersion. They bear the noise of adaptive time steps far
better than differences of the log-likelihood itself would.
"""

import math
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError, EpifieldError
from .negative_binomial import (
    Dispersion,
    best_dispersion,
    deviance_residuals,
    information,
    log_probability,
    weights,
)
from .problem import Problem

# The step of the differences in positions, and its range where it adapts.
_STEP, _STEPS = 1e-3, (1e-10, 0.005)


class Point(NamedTuple):
    """The means and dispersions are those of the counts that were seen."""

    position: np.ndarray
    means: np.ndarray
    dispersions: Dispersion
    log_likelihood: float


class Derivatives(NamedTuple):
    #: Counts x unknowns: the gradient of each count's log probability.
    scores: np.ndarray
    #: The information is the product of this matrix's transpose with it.
    root: np.ndarray
    #: Which unknowns lie next to values that cannot be simulated.
    blocked: np.ndarray
    #: The steps of the differences.
    steps: np.ndarray

    @property
    def information(self) -> np.ndarray:
        return self.root.T @ self.root


class Likelihood:
    def __init__(self, problem: Problem) -> None:
        self._problem, self.spec = problem, problem.spec
        self._seen, self._counts, self._slack = self.spec.seen, self.spec.counts, self.spec.slack
        self._steps = np.full(len(self.spec.guess), _STEP / 10 if self.spec.is_plain else _STEP)
        #: Why the latest position that could not be simulated failed.
        self.failure: EpifieldError | None = None

    def laws(self, position: np.ndarray) -> np.ndarray | None:
        """The means, and then the dispersions. None where the simulation fails: a search draws back."""
        try:
            prediction = self._problem.predict(position, is_rough=True)
        except EpifieldError as error:
            self.failure = error
            return None
        return np.array([prediction.means[self._seen], prediction.dispersions[self._seen]])

    def at(self, position: np.ndarray) -> Point | None:
        if (laws := self.laws(position)) is None:
            return None
        means, k = laws
        if self.spec.is_plain:
            k = math.inf if self.spec.poisson else best_dispersion(self._counts, means, slack=self._slack)
        return Point(position, means, k, float(self._logs(means, k).sum()))

    def _logs(self, means: np.ndarray, k: Dispersion) -> np.ndarray:
        return log_probability(self._counts, means, k, self._slack)

    def derivatives(self, point: Point) -> Derivatives:
        # From the last, since nuisances share the system that was built for this position.
        found = [self._slopes(point, index) for index in reversed(range(len(point.position)))][::-1]
        of_means, of_k, blocked = (np.array(part).T for part in zip(*found, strict=True))
        means, k = point.means, point.dispersions
        if not isinstance(k, np.ndarray):
            # One dispersion at its best adds nothing to the gradient. Far from the optimum, Gauss-Newton
            # on the deviance residuals takes better steps than Fisher's information does.
            residuals, slopes = deviance_residuals(self._counts, means, k, self._slack)
            root = slopes[:, None] * of_means
            return Derivatives(-residuals[:, None] * root, root, blocked, self._steps.copy())
        up = math.exp(_STEP)
        by_mean = (self._logs(means * up, k) - self._logs(means / up, k)) / (2 * _STEP)
        by_k = (self._logs(means, k * up) - self._logs(means, k / up)) / (2 * _STEP)
        # The information on the dispersions has no closed form, so their squared scores stand for it.
        scores_of_k = by_k[:, None] * of_k
        weighted = np.sqrt(information(self._counts, means, k, self._slack))[:, None] * of_means
        scores = by_mean[:, None] * of_means + scores_of_k
        return Derivatives(scores, np.vstack([weighted, scores_of_k]), blocked, self._steps.copy())

    def _slopes(self, point: Point, index: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """Of the log means and the log dispersions, and whether a neighbouring point failed."""
        for _ in range(3):
            laws, step, blocked = self._neighbour(point.position, index)
            change = np.log(laws[0] / point.means)
            if not self.spec.is_plain or self._adapt_step(point, index, change):
                break
        return change / step, (np.log(laws[1]) - np.log(point.dispersions)) / step, blocked

    def _neighbour(self, position: np.ndarray, index: int) -> tuple[np.ndarray, float, bool]:
        blocked = False
        for step in (self._steps[index], -self._steps[index]):
            moved = position.copy()
            moved[index] += step
            if 0 < moved[index] < 1:
                if (laws := self.laws(moved)) is not None:
                    return laws, step, blocked
                blocked = True
        raise ComputationError(f"the simulation fails on both sides of a point: {self.failure}")

    def _adapt_step(self, point: Point, index: int, change: np.ndarray) -> bool:
        """Aim at a change that stands well above the solver's noise. Whether the last step came near it."""
        wanted, last = math.sqrt(self.spec.tol) / 3, self._steps[index]
        found = math.sqrt(np.average(change**2, weights=weights(point.means, point.dispersions)))
        self._steps[index] = np.clip(last * wanted / max(found, 1e-300), *_STEPS)
        return bool(0.1 < self._steps[index] / last < 10)
