"""Which stepper to use. The choice counts work, never seconds, so a run can be repeated exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .chebyshev import Chebyshev, stage_count
from .dynamics import Dynamics, Stepper
from .explicit import Explicit
from .exponential import Exponential
from .implicit import ESDIRK
from .pairs import ACCURATE, EVALUATIONS, STABILISED, Pair


class Outlook(NamedTuple):
    """`h` is the step that accuracy alone allows, and `ceiling` the most that it could allow a stepper."""

    h: float
    stiffness: float
    speed: float
    span: float
    is_growing: bool
    ceiling: Callable[[Stepper], float]


class Chooser:
    """Moves on from explicit steps when stability limits them, and returns if that does not pay."""

    def __init__(self, dynamics: Dynamics, tolerance: float) -> None:
        self._dynamics = dynamics
        # About how many times as long a step of order 4 is as one of order 2, at the same error.
        self._advantage = 0.6 * tolerance**-0.25
        self._patience = 3
        self._evidence = 0

    def first(self, t: float, state: np.ndarray, speed: float, span: float) -> Stepper:
        self._evidence = 0
        bound = self._dynamics.movement_bound(t)
        if bound > 10 * speed and bound * span > 30 and (form := self._dynamics.diagonal_form(t, state)):
            return Exponential(self._dynamics, form, state.shape[1])
        return Explicit(self._dynamics)

    def _implicit_cost(self) -> float:
        """An implicit step, in evaluations of the rates."""
        if self._dynamics.has_cheap_solves:
            return 40.0
        return 250.0 if self._dynamics.loops is None else 2500.0

    def next(self, stepper: Stepper, outlook: Outlook) -> Stepper:
        """The stepper to go on with."""
        dynamics, (h, stiffness, speed, span, is_growing, ceiling) = self._dynamics, outlook
        if isinstance(stepper, Exponential):
            limited = h * speed > 1.5 and span * speed > 3 * self._implicit_cost()
            # Fast movement can also cost this method its order, and keep its steps short.
            crawling = dynamics.has_cheap_solves and span > 1000 * h
            return (
                ESDIRK(dynamics) if self._convinced(limited or crawling, 10 if limited else 100) else stepper
            )
        if (
            isinstance(stepper, Chebyshev)
            and stage_count(h, stiffness) > self._implicit_cost() / self._advantage
        ):
            return ESDIRK(dynamics)
        pair = stepper.pair if isinstance(stepper, Explicit) else None
        if pair is not None and h * stiffness > 0.8 * pair.stable:
            if span * stiffness > 20 * pair.stable and self._convinced(True, self._patience):
                other = self._stiffer(pair)
                # At order 2, accuracy allows about a third of the step at most.
                hope = min(ceiling(other), span, 0.3 * h if other.order == 2 else span)
                if self._pays(other, hope, stiffness, pair):
                    return other
                # Chebyshev's steps may be too short at a front, where implicit ones would still pay.
                other = ESDIRK(dynamics)
                if (
                    pair is STABILISED
                    and h * stiffness > 4 * pair.stable
                    and self._pays(other, min(ceiling(other), span), stiffness, pair)
                ):
                    return other
        elif pair is ACCURATE:
            self._convinced(False, 1)
        else:
            milder = STABILISED if pair is None and not dynamics.has_cheap_solves else ACCURATE
            if self._convinced(not (is_growing or self._pays(stepper, h, stiffness, milder)), 3):
                self._patience *= 4 if pair is None else 2
                return Explicit(dynamics, milder)
        return stepper

    def _stiffer(self, pair: Pair) -> Stepper:
        if self._dynamics.has_cheap_solves:
            return ESDIRK(self._dynamics)
        return Explicit(self._dynamics, STABILISED) if pair is ACCURATE else Chebyshev(self._dynamics)

    def _pays(self, stepper: Stepper, h: float, stiffness: float, pair: Pair) -> bool:
        """Whether a step this long costs less than the pair's steps at their limit."""
        # A fused explicit step stays in cache.
        each = EVALUATIONS * (1 if self._dynamics.loops is None else 0.7)
        if isinstance(stepper, Explicit):
            cost = each
        else:
            cost = stage_count(h, stiffness) + 1 if isinstance(stepper, Chebyshev) else self._implicit_cost()
        return cost < each * h * stiffness / pair.stable

    def _convinced(self, observed: bool, needed: int) -> bool:
        self._evidence = self._evidence + 1 if observed else max(0, self._evidence - 1)
        if self._evidence < needed:
            return False
        self._evidence = 0
        return True
