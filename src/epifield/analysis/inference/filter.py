"""The filter: each period's counts correct the state before the next period is predicted.

It is the dynamic generalised linear model of West, Harrison and Migon (J. Am. Stat. Assoc. 80, 1985), with
the model's own trajectory and tangents from one period to the next, as in an extended Kalman filter. A
region's expected count has a gamma law, so the count is negative binomial, and one case can raise a region
from next to nothing. What all regions share is split off as in Friedland's two-stage filter (IEEE Trans.
Autom. Control 14, 1969), so the work grows only in step with their number. It draws no random numbers.
"""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from ...files.cases.observations import Observations
from ...system.system import System
from ...system.values.program import Program
from .members import BatchedMembers, Members, NeedsIntegrator, SeparateMembers
from .negative_binomial import FLOOR, within_ranges
from .regional_state import TINY, RegionalState
from .tracking import ProcessNoise, Tracking

# The relative variance of each region's infected at t = 0: they are known to about a factor of two.
_FIRST_VARIANCE = 0.5
#: The step of the tangents: well above the error in time, and still linear.
PERTURBATION = 0.01
# Newton's steps for what the regions share. A fixed number keeps the likelihood smooth.
_NEWTON_STEPS = 3
# A parameter's random walk stays within this many powers of e of its first value.
_FARTHEST = 7.0
# A search may step this much more loosely. Corrections keep errors from adding up, and the answer is checked.
_ROUGHNESS, _ROUGHEST = 30, 1e-3
_DIVERGES = "The filter's uncertainty grows without limit. Narrow the bounds in [fit], or forecast less far."


class FilterState(NamedTuple):
    """The state after a period's correction, and the errors of each region's random walks.

    They are `loading` times errors with the covariance `shared`, plus a rest with the covariance `own`.
    """

    state: np.ndarray
    loading: np.ndarray
    shared: np.ndarray
    own: np.ndarray

    def covariance(self, shares: np.ndarray) -> np.ndarray:
        """Of a mean over the regions."""
        loading = np.tensordot(shares, self.loading, 1)
        return loading @ self.shared @ loading.T + np.tensordot(shares**2, self.own, 1)


class Prediction(NamedTuple):
    """Regions x periods: the negative binomial law of each count. With tracking, each period's `states`."""

    means: np.ndarray
    dispersions: np.ndarray
    states: list[FilterState]


def track(
    system: System,
    tracking: Tracking,
    noise: ProcessNoise,
    dispersion: float,
    seen: Observations,
    tol: float,
    is_rough: bool,
) -> Prediction:
    def run(members: Members) -> Prediction:
        regions = RegionalState(system, tracking.random_walks, bool(seen.regions))
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            found = _filtered(Filter(regions, members, noise, dispersion), system, seen, not is_rough)
            if (np.isfinite(found.means) & (found.dispersions > 0)).all():
                return found
        raise ComputationError(_DIVERGES)

    if is_rough:
        with suppress(NeedsIntegrator):
            return run(BatchedMembers(system, seen.edges[-1], max(min(_ROUGHNESS * tol, _ROUGHEST), tol)))
    return run(SeparateMembers(system, 2 + len(tracking.random_walks), seen.edges, tol))


def _filtered(filter: "Filter", system: System, seen: Observations, keeps_states: bool) -> Prediction:
    edges, laws, states = seen.edges, [], []
    # Periods that are added for a forecast must not change the unit.
    usual = edges[1] - edges[0]
    share = Program(system.scope, [system.model.reported])
    people = 1 / (max(float(np.mean(share(t, system.initial)[0])) for t in edges[:2]) or 1.0)
    if edges[0] > 0:
        # The time before the first count passes as periods without one.
        for start, end in pairwise(np.linspace(0, edges[0], int(np.ceil(edges[0] / usual - 1e-6)) + 1)):
            filter.predict(start, end, (end - start) / usual, people)
            filter.correct(np.full(len(seen.counts), np.nan), np.zeros(len(seen.counts)))
    for period, (start, end) in enumerate(pairwise(edges)):
        laws.append(filter.predict(start, end, (end - start) / usual, people))
        filter.correct(seen.counts[:, period], seen.slack[:, period])
        if keeps_states:
            states.append(filter.state())
    means, dispersions = np.transpose(laws, (1, 2, 0))
    return Prediction(means, dispersions, states)


class Filter:
    """A region's errors are those of its log infected, and then of its own part of each log parameter.

    They are `_loading` times the errors of the common parts, plus a rest with the covariance `_own`.
    Between a prediction and its correction, the error of the log expected count stands before them.
    """

    def __init__(
        self, regions: RegionalState, members: Members, noise: ProcessNoise, dispersion: float
    ) -> None:
        self._regions, self._members, self._noise = regions, members, noise
        self._overdispersion = 1 / dispersion
        size, count = regions.count, len(regions.factors)
        self._common, self._shared = np.zeros(count), np.zeros((count, count))
        self._regional, self._loading = np.zeros((size, count)), np.zeros((size, 1 + count, count))
        self._own = np.tile(np.diag([_FIRST_VARIANCE, *noise.regional**2]), (size, 1, 1))
        self._means = np.zeros(size)

    def state(self) -> FilterState:
        self._set_factors()
        loading = self._loading[:, 1:] + np.eye(len(self._common))
        return FilterState(self._regions.state.copy(), loading, self._shared, self._own[:, 1:, 1:])

    def predict(
        self, start: float, end: float, length: float, people: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the dispersion of each count. `length` is in periods, and `people` make one case."""
        noise = self._noise
        self._walk(length)
        slopes = self._propagate(start, end, noise.introductions * length * people)
        count = len(self._common)
        step = np.zeros((len(slopes), 2 + count, 1 + count))
        step[:, :2], step[:, 2:, 1:] = slopes, np.eye(count)
        self._own = step @ self._own @ step.mT
        self._own[:, :2, :2] += (noise.chance / self._means + noise.shocks**2 * length)[:, None, None]
        self._loading = step @ self._loading
        self._loading[:, :2] += slopes[:, :, 1:]
        return self._means, self._dispersions(self._variances())

    def _variances(self) -> np.ndarray:
        """Of each region's first error."""
        loading = self._loading[:, 0]
        return self._own[:, 0, 0] + (loading @ self._shared * loading).sum(axis=1)

    def _dispersions(self, variances: np.ndarray) -> np.ndarray:
        return 1 / (variances + (1 + variances) * self._overdispersion)

    def _walk(self, length: float) -> None:
        if not (count := len(self._common)):
            return
        noise = self._noise
        kept = np.array([1, *[noise.persistence**length] * count])
        self._regional = self._regional * kept[1:]
        loading, before = self._loading * kept[:, None], self._shared
        self._shared = before + np.diag(noise.common**2 * length)
        explained = before @ np.linalg.inv(self._shared)
        self._loading = loading @ explained
        self._own = self._own * np.outer(kept, kept) + np.diag([0, *noise.regional**2 * length])
        self._own += loading @ (before - explained @ before) @ loading.mT

    def _set_factors(self) -> None:
        logs = np.clip(self._common + self._regional, -_FARTHEST, _FARTHEST)
        self._regions.state[self._regions.factors] = self._regions.field(np.exp(logs.T))

    def _propagate(self, start: float, end: float, introduced: float) -> np.ndarray:
        """Run the model. Gives the slopes of each region's log count and log infected in its errors.

        All regions are perturbed at once, each by its own uncertainty, so one takes on that of its sources.
        """
        regions, deviations = self._regions, np.sqrt(self._variances())
        self._set_factors()
        regions.state[-1] = 0
        states = np.repeat(regions.state[:, None], 2 + len(regions.factors), axis=1)
        perturbations = PERTURBATION * regions.field(deviations)
        states[regions.infected, 1] *= 1 + perturbations
        for member, row in enumerate(regions.factors, 2):
            states[row, member] *= 1 + PERTURBATION
        regions.introduce(states, introduced)
        if start == 0:
            # Else introductions would be a way round the uncertainty of the first state.
            states[regions.infected, 1] = states[regions.infected, 0] * (1 + perturbations)
        if not np.isfinite(states).all():
            raise ComputationError(_DIVERGES)
        states = self._members.propagate(states, start, end)
        regions.state = states[:, 0]
        counts = np.maximum(regions.totals(states[-1]), 0) + FLOOR
        ends = np.stack([counts, regions.totals(states[regions.infected].sum(axis=0)) + TINY]).T
        slopes = (ends[:, 1:] / ends[:, :1] - 1).mT / PERTURBATION
        slopes[:, :, 0] /= deviations[:, None]
        self._means = counts[0]
        return slopes

    def correct(self, counts: np.ndarray, slack: np.ndarray) -> None:
        """A missing count changes nothing, and a censored one as much as its range reveals."""
        variances, loading = self._own[:, 0, 0], self._loading[:, 0]
        k = self._dispersions(variances)
        counts, known = within_ranges(counts, self._means, k, slack)
        shift = self._correct_common(counts, known, k)
        means = self._means * np.exp(loading @ shift)
        # The gamma law's conjugate update, in which counts that scatter more than Poisson ones weigh less.
        shape, weight = 1 / variances, (known > 0) / (1 + means * (1 + variances) * self._overdispersion)
        ratios = (shape + weight * counts) / (shape + weight * means)
        reduction = known * (variances - 1 / (shape + counts / (1 + means * ratios * self._overdispersion)))
        gains = self._own[:, 1:, 0] / variances[:, None]
        change = self._loading[:, 1:] @ shift + gains * np.log(ratios)[:, None]
        influence = known * weight * means / (shape + weight * means)
        self._own = self._own[:, 1:, 1:] - gains[:, :, None] * (gains * reduction[:, None])[:, None]
        self._loading = self._loading[:, 1:] - gains[:, :, None] * (loading * influence[:, None])[:, None]
        self._regional = self._regional + change[:, 1:]
        self._regions.correct(np.exp(change[:, 0]))

    def _correct_common(self, counts: np.ndarray, known: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Move the common parts to their posterior mode, and give that shift."""
        loading, shift = self._loading[:, 0], np.zeros(len(self._common))
        if not len(shift):
            return shift
        precision = np.linalg.inv(self._shared)
        for _ in range(_NEWTON_STEPS):
            means = self._means * np.exp(loading @ shift)
            share = (known > 0) * k / (means + k)
            # Between the expected and the observed curvature, with either of which a step can overshoot.
            curvature = known * share * means * (1 + (counts + k) / (means + k)) / 2
            self._shared = np.linalg.inv(precision + loading.T * curvature @ loading)
            shift = shift + self._shared @ (share * (counts - means) @ loading - precision @ shift)
        self._common = self._common + shift
        return shift
