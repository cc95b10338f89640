"""Floquet's multipliers, by Arnoldi's method on differences of a Poincaré map."""

from typing import NamedTuple

import numpy as np

from ...solvers.krylov import arnoldi
from ...system import conservation
from .poincare import PoincareMap, Point


class Accuracy(NamedTuple):
    """The relative size of a disturbance, the tolerance of a turn, and how finely a past is sampled."""

    nudge: float
    tolerance: float
    sampling: int
    is_central: bool
    #: The residual at which Arnoldi's method stops.
    residual: float


#: Enough to tell whether a proposed cycle attracts.
FIRST = Accuracy(5e-5, 1e-8, 1, False, 3e-4)
#: Each differs from the one before in every source of error, so the change bounds the error.
SHARPER = (Accuracy(1e-4, 1e-9, 2, True, 1e-4), Accuracy(2e-5, 1e-11, 4, True, 1e-5))

# The size that stands for a compartment that is empty.
_NEXT_TO_NOBODY = 1e-30
# The usual error of the first multipliers, and that where a past is interpolated.
_BLUR, _DELAYED_BLUR = 3e-4, 5e-3
# A multiplier of a smaller size, or with a greater residual, is not worth giving.
_TELLING = 3e-3
# Up to this size all multipliers are found.
_FULL_SPECTRUM = 12
_ARNOLDI_STEPS = (5, 7, 9, 12, 16, 20, 25, 30, 40)


class Multipliers(NamedTuple):
    """Greatest first, without those of conserved totals."""

    values: np.ndarray
    errors: np.ndarray


def multipliers(poincare: PoincareMap, point: Point, turns: int, accuracy: Accuracy) -> Multipliers:
    """The errors are a guess, until `compared` has measured them."""
    flat = poincare.flat(point)
    top = flat.max(axis=1, keepdims=True)
    units = flat + np.where(top > 0, 1e-3 * top, _NEXT_TO_NOBODY * (top.max() or 1.0))
    # A disturbance must leave no density negative.
    base = poincare.nudged(point, np.maximum(2 * accuracy.nudge * units - flat, 0))
    project = conservation.projection(poincare.groups, base.state) if point.past is None else None

    def image(change: np.ndarray) -> np.ndarray:
        return poincare.flat(poincare(poincare.nudged(base, change), accuracy.tolerance, turns))

    centre = None if accuracy.is_central else image(np.zeros(flat.shape))

    def derivative(vector: np.ndarray) -> np.ndarray:
        change = vector.reshape(flat.shape) * units
        change = project(change, False) if project else change
        if not (size := np.abs(change / units).max()) > 1e-12:
            return np.zeros(flat.size)
        change = accuracy.nudge / size * change
        difference = (image(change) - image(-change)) / 2 if centre is None else image(change) - centre
        return (difference / units * size / accuracy.nudge).ravel()

    # A past that jumps is interpolated badly, however often it is sampled.
    is_rough = point.past is not None and (not accuracy.is_central or bool(poincare.system.model.events))
    blur = _DELAYED_BLUR if is_rough else _BLUR
    start = 0.5 + np.random.default_rng(accuracy.sampling).standard_normal(flat.size)
    for ritz in arnoldi(derivative, start, list(_ARNOLDI_STEPS)):
        order = np.argsort(-np.abs(ritz.values))
        if point.past is not None and poincare.keeps_totals:
            order = order[np.abs(ritz.values[order] - 1) > blur]
        values, residuals = ritz.values[order], ritz.residuals[order]
        if (
            flat.size > _FULL_SPECTRUM
            and len(order)
            and residuals[0] < accuracy.residual * max(1, abs(values[0]))
        ):
            break
    if not len(values):
        return Multipliers(np.ones(1), np.full(1, blur))
    is_known = (residuals < _TELLING) & (np.abs(values) > _TELLING)
    is_known[0] = True
    least = accuracy.tolerance / accuracy.nudge if accuracy.is_central else blur
    return Multipliers(values[is_known], np.maximum(residuals[is_known], least))


def compared(found: Multipliers, rougher: Multipliers) -> Multipliers:
    """With the errors that their distance from rougher ones shows. Those with no good digit go."""
    errors = np.maximum(found.errors, np.abs(found.values[:, None] - rougher.values).min(axis=1))
    is_known = errors < np.abs(found.values) / 10
    is_known[0] = True
    return Multipliers(found.values[is_known], errors[is_known])
