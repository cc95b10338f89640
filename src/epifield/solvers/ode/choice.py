"""Stiffness detection and switching between methods.

The choice counts work, never seconds, so a run can be repeated exactly. Work is in evaluations of the rates.
"""

import math
from typing import NamedTuple

import numpy as np

from ..dynamics import Dynamics, Options, Stepper
from .chebyshev import Chebyshev, stage_count
from .explicit import Explicit
from .exponential import Exponential
from .implicit import ESDIRK
from .pairs import ACCURATE, EVALUATIONS, STABILISED, Pair

# The work of an ESDIRK step, roughly: with a cheap factorisation, with an iterative solve, and with an
# iterative solve beside rates that are compiled, and so ten times as fast.
_DIRECT_WORK, _ITERATIVE_WORK, _WORK_BESIDE_COMPILED = 40.0, 250.0, 2500.0
# A fused explicit step stays in cache, so it costs this share of its evaluations.
_FUSED_SHARE = 0.7
# Transforms pay if movement is this much faster than the reactions, and would cost several explicit steps.
_MOVEMENT_DOMINATES, _MOVEMENT_SPAN = 10, 30
# Exponential steps treat the reactions explicitly, and h × speed stays near this when those are stiff.
_REACTION_LIMIT = 1.5
# With this many exponential steps still to go, fast movement has cost the method its order.
_CRAWLING_STEPS = 1000
# Stability limits an explicit step if accuracy would allow this share of its interval, and limits it
# severely at this multiple.
_NEAR_LIMIT, _FAR_BEYOND_LIMIT = 0.8, 4
# Under strong drift the stabilised pair's steps are not even this much longer, and the next method is tried.
_WORTH_AN_ORDER = 1.2
# A change of method does not pay for fewer remaining explicit steps, or implicit ones.
_LEAST_EXPLICIT_STEPS, _LEAST_IMPLICIT_STEPS = 20, 3
# At order 2, accuracy allows about this share of a step of order 4 at most.
_SECOND_ORDER_STEP = 0.3
# A step of order 4 is about this times tol^(−1/4) as long as one of order 2, at the same error.
_ORDER_GAIN = 0.6
# The steps for which a sign must last. Exponential steps are left for good, so they take more.
_EVIDENCE, _STIFF_EVIDENCE, _CRAWLING_EVIDENCE = 3, 10, 100
# The error of each order of method on y' = y is about this times h^(order + 1).
_ERROR_CONSTANTS = {2: 0.07, 4: 3e-3, 5: 6e-4}
# Errors at a front are taken to add up over at most this many powers of e: thirty orders of magnitude.
_MOST_GROWTH = 70


def acting_time(rate: float, order: float) -> float:
    """The time in which a rate acts under a derivative of this order, kept within the range of floats."""
    return math.exp(min(max(-math.log(rate) / order, -200), 200)) if rate > 0 else math.inf


def seed_limit(stepper: Stepper, rate: float, options: Options) -> float:
    """A seed far below its row's largest value escapes the error test, so keep its change resolved."""
    allowed = stepper.local_tolerance(options.tolerance) / _ERROR_CONSTANTS[stepper.order]
    return allowed ** (1 / (stepper.order + 1)) * acting_time(rate, options.order)


class StepEstimate(NamedTuple):
    """What is known of the steps to come."""

    #: The step that accuracy alone allows the present method.
    h: float
    #: Bounds on the spectral radius of the whole Jacobian, and of the reactions alone.
    stiffness: float
    speed: float
    advection: float
    #: How fast a seed changes that the error test does not see.
    seed_rate: float
    #: The time left until the rates jump or the run ends, and the time between two targets.
    span: float
    gap: float
    is_growing: bool

    def limit(self, pair: Pair) -> float:
        return pair.limit(self.stiffness, self.advection)


class Chooser:
    """Moves on from explicit steps when stability limits them, and returns if that does not pay."""

    def __init__(self, dynamics: Dynamics, tolerance: float) -> None:
        self._dynamics, self._tolerance = dynamics, tolerance
        self._order_gain = _ORDER_GAIN * tolerance**-0.25
        # Each return to a milder method raises this, so that the choice does not flip to and fro.
        self._patience = _EVIDENCE
        self._evidence = 0

    def first(self, t: float, state: np.ndarray, speed: float, span: float) -> Stepper:
        self._evidence = 0
        bound = self._dynamics.movement_bound(t)
        is_fast = bound > _MOVEMENT_DOMINATES * speed and bound * span > _MOVEMENT_SPAN
        if is_fast and (form := self._dynamics.diagonal_form(t, state)) is not None:
            return Exponential(self._dynamics, form, state.shape[1], self._tolerance)
        return Explicit(self._dynamics)

    def next(self, stepper: Stepper, estimate: StepEstimate) -> Stepper:
        """The stepper to go on with."""
        dynamics, h, stiffness = self._dynamics, estimate.h, estimate.stiffness
        if isinstance(stepper, Exponential):
            return ESDIRK(dynamics) if self._leaves_exponential(estimate) else stepper
        if (
            isinstance(stepper, Chebyshev)
            and stage_count(h, stiffness) > self._implicit_work() / self._order_gain
        ):
            return ESDIRK(dynamics)
        pair = stepper.pair if isinstance(stepper, Explicit) else None
        if pair is not None and h * stiffness > _NEAR_LIMIT * estimate.limit(pair):
            return self._stiffer(pair, estimate) or stepper
        if pair is ACCURATE:
            self._convinced(False, 1)
            return stepper
        milder = STABILISED if pair is None and not dynamics.has_cheap_solves else ACCURATE
        if self._convinced(not (estimate.is_growing or self._pays(stepper, h, estimate, milder)), _EVIDENCE):
            self._patience *= 4 if pair is None else 2
            return Explicit(dynamics, milder)
        return stepper

    def _implicit_work(self) -> float:
        if self._dynamics.has_cheap_solves:
            return _DIRECT_WORK
        return _ITERATIVE_WORK if self._dynamics.loops is None else _WORK_BESIDE_COMPILED

    def _leaves_exponential(self, estimate: StepEstimate) -> bool:
        h, speed, span = estimate.h, estimate.speed, estimate.span
        if h * speed > _REACTION_LIMIT and span * speed > _LEAST_IMPLICIT_STEPS * self._implicit_work():
            return self._convinced(True, _STIFF_EVIDENCE)
        return self._convinced(
            self._dynamics.has_cheap_solves and span > _CRAWLING_STEPS * h, _CRAWLING_EVIDENCE
        )

    def _stiffer(self, pair: Pair, estimate: StepEstimate) -> Stepper | None:
        """A method that would do better than this pair at its stability limit, if there is one."""
        dynamics, h, stiffness, span = self._dynamics, estimate.h, estimate.stiffness, estimate.span
        if span * stiffness <= _LEAST_EXPLICIT_STEPS * estimate.limit(pair):
            return None
        if not self._convinced(True, self._patience):
            return None
        candidates: list[Stepper] = [ESDIRK(dynamics)]
        if not dynamics.has_cheap_solves:
            candidates = [Explicit(dynamics, STABILISED) if pair is ACCURATE else Chebyshev(dynamics)]
        # Chebyshev's steps may be too short at a front, where implicit ones would still pay.
        is_thin = estimate.limit(STABILISED) > _WORTH_AN_ORDER * estimate.limit(ACCURATE)
        if (pair is STABILISED or not is_thin) and h * stiffness > _FAR_BEYOND_LIMIT * estimate.limit(pair):
            candidates.append(ESDIRK(dynamics))
        for other in candidates:
            if self._pays(other, self._expected_step(other, estimate), estimate, pair):
                return other
        return None

    def _expected_step(self, other: Stepper, estimate: StepEstimate) -> float:
        """The longest that accuracy could allow another method. At a front, errors add up over the span."""
        h, growth = min(estimate.span, estimate.gap), estimate.seed_rate
        if other.order == 2:
            h = min(h, _SECOND_ORDER_STEP * estimate.h)
        if growth > 0:
            folds = min(max(growth * estimate.span, 1), _MOST_GROWTH)
            h = min(
                h, (self._tolerance / _ERROR_CONSTANTS[other.order] / folds) ** (1 / other.order) / growth
            )
        return h

    def _pays(self, stepper: Stepper, h: float, estimate: StepEstimate, pair: Pair) -> bool:
        """Whether a step this long costs less than the pair's steps at their limit."""
        stiffness = estimate.stiffness
        if estimate.advection:
            h = min(h, stepper.longest_step(stiffness, estimate.advection))
        each = EVALUATIONS * (1 if self._dynamics.loops is None else _FUSED_SHARE)
        if isinstance(stepper, Explicit):
            work = each
        else:
            work = stage_count(h, stiffness) + 1 if isinstance(stepper, Chebyshev) else self._implicit_work()
        return work < each * h * stiffness / estimate.limit(pair)

    def _convinced(self, observed: bool, needed: int) -> bool:
        self._evidence = self._evidence + 1 if observed else max(0, self._evidence - 1)
        if self._evidence < needed:
            return False
        self._evidence = 0
        return True
