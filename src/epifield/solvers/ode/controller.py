"""The control of the step size.

It is the elementary controller of Hairer, Nørsett and Wanner (Solving Ordinary Differential Equations I,
II.4, equation 4.13): the next step is h min(most, max(least, safety err^(−1/order))).
"""

import math

from ..dynamics import Stepper

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 5.0
# The factor after a step that gave no error estimate at all.
_FAILURE_FACTOR = 0.25
# A step is not lengthened by less than this if that would cost a factorisation or new exponentials.
_WORTHWHILE_FACTOR = 1.2
# Steps that lengthen by more than this have not yet shown what their method can do.
_GROWING_FACTOR = 1.3
# A step may stretch this much to land on a stop. Within this many steps of one, they are made equal.
_STRETCH, _EQUAL_STEPS = 1.02, 8
# No error estimate is taken for smaller than this.
_LEAST_ERROR = 1e-14


class Controller:
    """`h` is the next step to try. An `error` is a multiple of what is allowed."""

    def __init__(self, h: float) -> None:
        self.h = h
        #: The step that accuracy alone allows, and whether that is still growing fast.
        self.wanted, self.is_growing = h, False
        #: Those since the last accepted step.
        self.rejections = 0

    def reject(self, h: float, error: float, stepper: Stepper) -> None:
        factor = max(_LEAST_FACTOR, _factor(error, stepper)) if error < math.inf else _FAILURE_FACTOR
        self.h = h * factor
        self.rejections += 1

    def accept(self, h: float, error: float, stepper: Stepper, has_landed: bool) -> None:
        factor = _factor(error, stepper)
        if self.rejections:
            wanted = h * min(factor, 1.0)
        else:
            wanted = h * min(factor, _MOST_FACTOR)
            if has_landed:
                # A step that was cut to land on a stop says nothing against the longer one before it.
                wanted = max(wanted, min(self.h, h * factor))
        is_kept = stepper.prefers_equal_steps and h < wanted < _WORTHWHILE_FACTOR * h
        self.h = h if is_kept else wanted
        self.wanted, self.is_growing, self.rejections = wanted, factor > _GROWING_FACTOR, 0


def _factor(error: float, stepper: Stepper) -> float:
    return _SAFETY * max(error, _LEAST_ERROR) ** (-1 / stepper.estimate_order)


def towards_stop(h: float, room: float) -> float:
    """A step of about h, such that none before a stop at the distance `room` is a sliver."""
    if room <= _STRETCH * h:
        return room
    if room < _EQUAL_STEPS * h:
        return room / math.ceil(room / h)
    return h
