"""Which stepper to use. The choice counts work, never seconds, so a run can be repeated exactly."""

import numpy as np

from . import explicit
from .chebyshev import Chebyshev, stage_count
from .dynamics import Dynamics, Stepper
from .explicit import Explicit
from .exponential import Exponential
from .implicit import Implicit


class Chooser:
    """Starts explicit or exponential, moves on when stability limits the step, and returns if that fails to pay."""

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

    def next(
        self, stepper: Stepper, h: float, stiffness: float, speed: float, span: float, is_growing: bool
    ) -> Stepper:
        """The stepper to go on with, given the step `h` that accuracy alone would allow."""
        dynamics = self._dynamics
        if isinstance(stepper, Explicit):
            limited = h * stiffness > 0.8 * explicit.STABLE and span * stiffness > 20 * explicit.STABLE
            if self._convinced(limited, self._patience):
                return Implicit(dynamics) if dynamics.has_cheap_solves else Chebyshev(dynamics)
        elif isinstance(stepper, Exponential):
            limited = h * speed > 1.5 and span * speed > 3 * self._implicit_cost()
            if self._convinced(limited, 10):
                return Implicit(dynamics)
        else:
            cost = stage_count(h, stiffness) if isinstance(stepper, Chebyshev) else self._implicit_cost()
            # Being of order 4, an implicit step is several times as long.
            if isinstance(stepper, Chebyshev) and cost > self._implicit_cost() / 4:
                return Implicit(dynamics)
            explicit_cost = explicit.EVALUATIONS * h * stiffness / explicit.STABLE
            if dynamics.loops is not None:
                explicit_cost /= 2  # A fused explicit step stays in cache.
            if self._convinced(cost + 1 > explicit_cost and not is_growing, 3):
                self._patience *= 4
                return Explicit(dynamics)
        return stepper

    def _convinced(self, observed: bool, needed: int) -> bool:
        self._evidence = self._evidence + 1 if observed else max(0, self._evidence - 1)
        if self._evidence < needed:
            return False
        self._evidence = 0
        return True
