"""The search for the likelihood's maximum: Fisher's scoring in a trust region, from several starts."""

import math
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import ComputationError, InputError, quietly
from ...progress import progress
from ...threads import serial_blas
from ..workers import check_workers, run_tasks
from .likelihood import Derivatives, Likelihood, Point
from .problem import Problem
from .random_effects import TRACE, best_deviations, penalty_of
from .specification import Specification
from .unknowns import MARGIN

# Corrections keep a poor first guess near the counts, so a tracked fit needs fewer.
_STARTS, _TRACKED_STARTS = 4, 1
# Each start but the first is the best of so many random positions.
_DRAWS = 5
# In positions: the first and the largest radius of trust.
_FIRST_RADIUS, _LARGEST_RADIUS = 0.15, 0.3
# A gain in log-likelihood that no longer matters: under half a standard error. A plain fit's derivatives are
# exact enough to go on to a hundredth of one.
_GAIN, _PLAIN_GAIN = 0.1, 5e-5
# A search that crawls ends sooner: when its last two steps and its next add up to less than this.
_CRAWL = 5e-3
_ITERATIONS, _SECANTS, _DAMPING = 80, 4, 0.01


class Optimum(NamedTuple):
    """Where a search ended. `deviations` are those of the random effects, in positions."""

    point: Point
    derivatives: Derivatives
    deviations: np.ndarray


#: How a start ended.
Outcome = Optimum | Exception


@dataclass(frozen=True)
class Multistart:
    starts: int | None
    seed: int
    workers: int | None
    scheduler: str | None

    def __post_init__(self) -> None:
        check_workers(self.workers, self.scheduler)
        starts = _STARTS if self.starts is None else self.starts
        for name, value, least in (("starts", starts, 1), ("seed", self.seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{value!r} will not do", f"Give a whole number, {least} or more.", name)

    def run(self, specs: list[Specification]) -> list[list[Outcome]]:
        """For each fit, how each of its starts ended."""
        starts = self.starts or (_TRACKED_STARTS if specs[0].tracking else _STARTS)
        tasks = [(spec, candidates) for spec in specs for candidates in self._candidates(spec, starts)]
        outcomes: dict[int, Outcome] = {}
        finished = run_tasks(_search, tasks, self.workers, self.scheduler)
        with closing(finished), progress("Fitting", len(tasks)) as update:
            for index, outcome in finished:
                if not isinstance(outcome, Optimum | ComputationError):
                    raise outcome
                outcomes[index] = outcome
                update(len(outcomes))
        ordered = [outcomes[index] for index in range(len(tasks))]
        return [ordered[first : first + starts] for first in range(0, len(tasks), starts)]

    def _candidates(self, spec: Specification, starts: int) -> list[np.ndarray]:
        """For each start, the positions of which it takes the best: the first guess, or a few random ones."""
        random, count = np.random.default_rng(self.seed), len(spec.unknowns)
        positions = np.tile(np.clip(spec.guess, 10 * MARGIN, 1 - 10 * MARGIN), (starts, _DRAWS, 1))
        positions[1:, :, :count] = random.uniform(0.05, 0.95, (starts - 1, _DRAWS, count))
        for effect in spec.effects:
            positions[:, :, effect.span] = positions[:, :, effect.first, None]
        return [positions[0, :1], *positions[1:]]


def best_of(spec: Specification, outcomes: list[Outcome]) -> Optimum:
    optima = [outcome for outcome in outcomes if isinstance(outcome, Optimum)]
    if not optima:
        raise ComputationError(
            f"{spec.scenario._origin}: the fit did not converge from any start. "
            f"In the first, {outcomes[0]}\n  Try a better first guess, narrower bounds or more starts."
        )
    return max(optima, key=lambda optimum: optimum.point.log_likelihood)


def _search(task: tuple[Specification, np.ndarray]) -> Optimum:
    spec, candidates = task
    problem = Problem(spec)
    likelihood = Likelihood(problem)
    with quietly(), serial_blas():
        try:
            problem.system(spec.guess)
        except InputError as error:
            # The first guess was accepted where the fit was posed, so this refusal is about the machine.
            raise InputError(
                f"on a worker, {error.cause}",
                f"Every worker needs the same packages, and the data files at the same paths. {error.remedy}",
                error.place,
            ) from None
        points = [point for point in map(likelihood.at, candidates) if point is not None]
        if not points:
            raise ComputationError(f"the simulation fails at the start: {likelihood.failure}")
        return maximise(likelihood, max(points, key=lambda point: point.log_likelihood))


class _Quadratic(NamedTuple):
    """The penalised log-likelihood near a point."""

    point: Point
    score: np.ndarray
    information: np.ndarray
    penalty: np.ndarray

    def best_step(self, radius: float) -> tuple[np.ndarray, float]:
        """Within the radius and the bounds, and the gain that it promises."""
        position = self.point.position
        gradient, curvature = self.score - self.penalty @ position, self.information + self.penalty
        root = np.linalg.cholesky(curvature + (TRACE + 1e-12 * curvature.max()) * np.eye(len(position)))
        limits = np.maximum(MARGIN - position, -radius), np.minimum(1 - MARGIN - position, radius)
        step = scipy.optimize.lsq_linear(root.T, np.linalg.solve(root, gradient), limits, method="bvls").x
        return step, float(gradient @ step - step @ curvature @ step / 2)


def maximise(likelihood: Likelihood, point: Point) -> Optimum:
    effects, is_plain = likelihood.spec.effects, likelihood.spec.is_plain
    negligible = _PLAIN_GAIN if is_plain else _GAIN
    radius, deviations, gains = _FIRST_RADIUS, np.full(len(effects), _FIRST_RADIUS), [math.inf]
    history: list[_Quadratic] = []
    for _ in range(_ITERATIONS):
        derivatives = likelihood.derivatives(point)
        score, information = derivatives.scores.sum(axis=0), derivatives.information
        deviations = best_deviations(effects, point.position, score, information, deviations)
        model = _Quadratic(point, score, information, penalty_of(effects, deviations, len(score)))
        optimum = Optimum(point, derivatives, deviations)
        promise, recent = model.best_step(_FIRST_RADIUS)[1], sum(gains[-2:])
        if promise < negligible or recent < 2 * negligible or promise + recent < _CRAWL:
            return optimum
        history = [*history[-_SECANTS:], model]
        # On deviance residuals the secants would only cost more steps.
        model = _damped(model) if is_plain else _with_secants(history)
        # The differences cannot guide a step that is much shorter than their own.
        better = _improve(likelihood, model, radius, derivatives.steps.min() / 10)
        if better is None:
            return optimum
        point, radius, gain = better
        gains.append(gain)
    raise ComputationError(f"the likelihood was still rising after {_ITERATIONS} steps of the optimiser")


def _damped(model: _Quadratic) -> _Quadratic:
    """Levenberg's damping, which fades with the gradient. Else noise would lead along a ridge to a bound."""
    position = model.point.position
    is_free = np.minimum(position, 1 - position) > 10 * MARGIN
    damping = _DAMPING * np.linalg.norm(model.score[is_free])
    return model._replace(information=model.information + damping * np.eye(len(position)))


def _with_secants(history: list[_Quadratic]) -> _Quadratic:
    """Real counts curve the likelihood otherwise than expected. Powell's damped BFGS updates see that."""
    curvature = history[-1].information
    for before, after in pairwise(history):
        step, change = after.point.position - before.point.position, before.score - after.score
        expected = curvature @ step
        size, found = step @ expected, step @ change
        if size <= TRACE or np.abs(step).max() > _FIRST_RADIUS:
            continue
        if found < 0.2 * size:
            change = expected + 0.8 * size / (size - found) * (change - expected)
        update = np.outer(change, change) / (step @ change) - np.outer(expected, expected) / size
        curvature = curvature + update
    return history[-1]._replace(information=curvature)


def _improve(
    likelihood: Likelihood, model: _Quadratic, radius: float, least_radius: float
) -> tuple[Point, float, float] | None:
    """A better point, the next radius and the gain. None if even the shortest step leads down."""
    here, penalty = model.point, model.penalty

    def tried(step: np.ndarray) -> tuple[float, Point]:
        moved = np.clip(here.position + step, MARGIN, 1 - MARGIN)
        if (there := likelihood.at(moved)) is None:
            return -math.inf, here
        cost = (moved @ penalty @ moved - here.position @ penalty @ here.position) / 2
        return there.log_likelihood - here.log_likelihood - cost, there

    while radius > least_radius:
        step, promise = model.best_step(radius)
        gain, point = tried(step)
        ratio = gain / max(promise, 1e-300)
        # The information is not the curvature, so try also the top of the parabola along the step.
        if -2 < ratio < 0.5 or ratio > 1.3:
            gain, point = max((gain, point), tried(step / max(2 - ratio, 1 / 3)), key=lambda trial: trial[0])
        if not ratio > 0:
            radius = np.abs(step).max() / 3
        elif ratio > 0.7:
            radius = min(2 * radius, _LARGEST_RADIUS)
        if gain > 0:
            return point, radius, gain
    return None
