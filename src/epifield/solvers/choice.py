"""Which stepper to use. The choice counts work, never seconds, so a run can be repeated exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import explicit
from .chebyshev import Chebyshev, stage_count
from .dynamics import Dynamics, Stepper
from .explicit import Explicit
from .exponential import Exponential
from .implicit import Implicit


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

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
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
        dynamics, (h, stiffness, speed, span, _, _) = self._dynamics, outlook
        if isinstance(stepper, Explicit):
            limited = h * stiffness > 0.8 * explicit.STABLE and span * stiffness > 20 * explicit.STABLE
            if self._convinced(limited, self._patience):
                other = Implicit(dynamics) if dynamics.has_cheap_solves else Chebyshev(dynamics)
                if self._pays(other, min(outlook.ceiling(other), span), stiffness):
                    return other
        elif isinstance(stepper, Exponential):
            limited = h * speed > 1.5 and span * speed > 3 * self._implicit_cost()
            if self._convinced(limited, 10):
                return Implicit(dynamics)
        # Being of order 4, an implicit step is several times as long.
        elif isinstance(stepper, Chebyshev) and stage_count(h, stiffness) > self._implicit_cost() / 4:
            return Implicit(dynamics)
        elif self._convinced(not (outlook.is_growing or self._pays(stepper, h, stiffness)), 3):
            self._patience *= 4
            return Explicit(dynamics)
        return stepper

    def _pays(self, stepper: Stepper, h: float, stiffness: float) -> bool:
        """Whether a step this long costs less than explicit ones at their limit."""
        cost = stage_count(h, stiffness) + 1 if isinstance(stepper, Chebyshev) else self._implicit_cost()
        # A fused explicit step stays in cache.
        each = explicit.EVALUATIONS * (1 if self._dynamics.loops is None else 0.7)
        return cost < each * h * stiffness / explicit.STABLE

    def _convinced(self, observed: bool, needed: int) -> bool:
        self._evidence = self._evidence + 1 if observed else max(0, self._evidence - 1)
        if self._evidence < needed:
            return False
        self._evidence = 0
        return True
