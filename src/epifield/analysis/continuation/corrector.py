"""Newton's method for a steady state together with the setting at which it lies.

One more equation, a plane across the branch, keeps the system regular at a fold (Keller, in Applications of
Bifurcation Theory, 1977). Block elimination solves it, so that only the Jacobian itself is ever inverted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from .family import Family
from .inverse import Inverse, typical_rate

# Convergence, relative to each row: the goal, and the noise at which a correction may stop shrinking.
_TOLERANCE, _NOISE = 1e-9, 1e-6
# A factorisation serves while corrections shrink by this factor.
_CHORD, _MOST_ITERATIONS = 0.1, 16
# The step of the difference quotient in the setting, as a share of the range: √(round-off), roughly.
# Hidden totals are known less exactly.
_DIFFERENCE, _HIDDEN_DIFFERENCE = 1e-7, 1e-5
# A density is negative beyond this share of its row.
_NEGATIVE = 1e-7


class Vector(NamedTuple):
    """A state and a place in the range, or a change in both."""

    state: np.ndarray
    place: float

    def plus(self, other: "Vector", factor: float = 1.0) -> "Vector":
        return Vector(self.state + factor * other.state, self.place + factor * other.place)

    def minus(self, other: "Vector") -> "Vector":
        return Vector(self.state - other.state, self.place - other.place)

    def in_range(self) -> "Vector":
        return Vector(self.state, min(max(self.place, 0.0), 1.0))

    def times(self, factor: float) -> "Vector":
        return Vector(factor * self.state, factor * self.place)


@dataclass
class Corrector:
    """For one branch. Rows stay empty in the cells where they are not `present`.

    Lengths are measured in `scale`. A branch that `is_uniform` is solved for in one cell. It keeps its
    symmetry about the axes in `mirrors`.
    """

    family: Family
    present: np.ndarray
    scale: np.ndarray
    is_uniform: bool
    mirrors: tuple[int, ...] = ()

    def dot(self, a: Vector, b: Vector) -> float:
        by_row = np.einsum("ij,ij->i", a.state, b.state) / a.state.shape[1]
        return float((by_row / self.scale**2).sum() + a.place * b.place)

    def length(self, a: Vector) -> float:
        return self.dot(a, a) ** 0.5

    def distance(self, a: Vector, b: Vector) -> float:
        return self.length(a.minus(b))

    def unit(self, a: Vector) -> Vector:
        return a.times(1 / self.length(a))

    def tangent(self, point: Vector, like: Vector | None = None) -> Vector:
        """Of length 1, and to the side of `like`, or else of higher values."""
        tangent = self.unit(self._derivative(point, self.inverse(point)))
        if not np.isfinite(tangent.state).all():
            raise ComputationError("the rates have no finite derivative")
        return tangent if like is None or self.dot(tangent, like) >= 0 else tangent.times(-1)

    def correct(self, guess: Vector, normal: Vector | None = None) -> Vector:
        """The steady state in the plane through `guess` across `normal`, or without one at the same place."""
        point, last, is_stale = guess, np.inf, True
        for _ in range(_MOST_ITERATIONS):
            if not 0 <= point.place <= 1:
                raise ComputationError("it leaves the range")
            system = self.family.at(point.place)
            point = point._replace(state=system.with_totals_of(system.initial, point.state))
            if is_stale:
                inverse = self.inverse(point)
                derivative = None if normal is None else self._derivative(point, inverse)
            step = Vector(inverse(inverse.residual(system, point.state)), 0.0)
            if normal is not None and derivative is not None:
                miss = self.dot(normal, point.plus(step).minus(guess))
                step = step.plus(derivative, -miss / (self.dot(normal, derivative) or np.nan))
            point = point.plus(step)
            sizes = np.maximum(np.abs(point.state).max(axis=1), _NOISE * self.scale)
            change = float(np.append(np.abs(step.state).max(axis=1) / sizes, abs(step.place)).max())
            if change < _TOLERANCE or (is_stale and _CHORD * last < change < _NOISE):
                return self._checked(point, sizes)
            if not change < (2 * last if is_stale else np.inf):
                break
            is_stale, last = change > _CHORD * last, change
        raise ComputationError("Newton's method does not converge")

    def _checked(self, point: Vector, sizes: np.ndarray) -> Vector:
        if (negative := point.state.min(axis=1) < -_NEGATIVE * sizes).any():
            raise ComputationError(f"{self.family.middle.names[negative.argmax()]} would turn negative")
        point = Vector(np.maximum(point.state, 0), point.place).in_range()
        # The corrections cannot see a rate that breaks the symmetry, or fills an empty row.
        system = self.family.at(point.place)
        speed = typical_rate(system, point.state) + system.movement.bound(0.0)
        if not np.abs(system.rates(0.0, point.state)).max() <= _NOISE * speed * sizes.max():
            raise ComputationError("the rates do not vanish")
        return point

    def _derivative(self, point: Vector, inverse: Inverse) -> Vector:
        """That of the branch by the place."""
        moved, change = self.by_place(point, inverse)
        return Vector(moved + inverse(change), 1.0)

    def by_place(self, point: Vector, inverse: Inverse) -> tuple[np.ndarray, np.ndarray]:
        """By the place, the derivatives of a state that only keeps the initial totals, and of its rates."""
        step = _HIDDEN_DIFFERENCE if self.family.has_hidden_totals else _DIFFERENCE
        step = step if point.place < 0.5 else -step
        here, there = self.family.at(point.place), self.family.at(point.place + step)
        state, moved = (system.with_totals_of(system.initial, point.state) for system in (here, there))
        return (moved - state) / step, (inverse.residual(there, moved) - inverse.residual(here, state)) / step

    def inverse(self, point: Vector) -> Inverse:
        system, is_hidden = self.family.at(point.place), self.family.has_hidden_totals
        return Inverse(system, point.state, self.present, self.is_uniform, self.mirrors, is_hidden)
