"""Krogstad's exponential Runge-Kutta method of order 4, where movement is diagonal in a transform.

Movement is integrated exactly, so only the reactions limit the step. The method is ETDRK4-B of Krogstad
(2005), "Generalized integrating factor methods for stiff PDEs".
"""

import math

import numpy as np

from ...threads import in_threads
from ..dynamics import DiagonalForm, Dynamics, Norm, Stepper, Trial
from .truncation import Truncation, corner

# Below this |z| the recurrence for φ cancels three digits, and nine terms of its series are exact.
_SERIES_RADIUS = 0.1
# A mode that falls by more powers of e is gone, and arithmetic near underflow is slow.
_DEEPEST_DECAY = 200
# Fewer cells do not repay handing each row to a thread.
_THREADED_CELLS = 8000
# Nor do fewer repay looking for modes to leave out.
_TRUNCATED_CELLS = 4000


def _phi(z: np.ndarray) -> tuple[np.ndarray, ...]:
    """exp(z) and φ1, φ2, φ3, where φ(k+1) = (φk − 1/k!) / z."""
    small = z > -_SERIES_RADIUS
    inverse = 1 / np.where(small, -1.0, z)
    exp = np.exp(np.maximum(z, -_DEEPEST_DECAY))
    phi1 = (exp - 1) * inverse
    phi2 = (phi1 - 1) * inverse
    phi3 = (phi2 - 0.5) * inverse
    near = z[small]
    phi3[small] = series = np.polyval([1 / math.factorial(k) for k in range(11, 2, -1)], near)
    phi2[small] = series = 0.5 + near * series
    phi1[small] = 1 + near * series
    return exp, phi1, phi2, phi3


class _Row:
    """One compartment's part of a step, in modes if it moves."""

    def __init__(self, form: DiagonalForm, row: int, tolerance: float) -> None:
        self._transform = form[row][0] if row in form else None
        self._symbol = form[row][1] if row in form else np.zeros(1)
        self.truncation = Truncation(*form[row], tolerance) if row in form else None
        self._shape, self._h = self._symbol.shape, math.nan

    def forward(self, field: np.ndarray) -> np.ndarray:
        return field.copy() if self.truncation is None else self.truncation.basis.forward(field)

    def _backward(self, modes: np.ndarray) -> np.ndarray:
        return modes if self.truncation is None else self.truncation.basis.backward(modes)

    def begin(self, state: np.ndarray, reaction: np.ndarray) -> None:
        if self.truncation is not None and self.truncation.count:
            self._symbol, self._h = self.truncation.keep(None), math.nan
        self._modes, self._first = self.forward(state), self.forward(reaction)
        self._history: tuple[float, np.ndarray] | None = None

    def needed(self, h: float, least: float) -> int | None:
        assert self.truncation is not None
        return self.truncation.needed(np.abs(self._modes) + h * np.abs(self._first), least)

    def keep(self, count: int | None) -> None:
        """Go on with so many modes along each axis. Those that are new start from 0."""
        if self.truncation is None or count == self.truncation.count:
            return
        self._symbol, self._h = self.truncation.keep(count), math.nan

        def resized(modes: np.ndarray) -> np.ndarray:
            result, common = np.zeros(self._symbol.shape), min(max(modes.shape), max(self._symbol.shape))
            corner(result, common)[...] = corner(modes, common)
            return result

        self._modes, self._first = resized(self._modes), resized(self._first)
        self._history = self._history and (self._history[0], resized(self._history[1]))

    def holds(self, reaction: np.ndarray, h: float, least: float) -> bool:
        """Whether the modes that are kept made up the latest reaction."""
        return self.truncation is None or self.truncation.holds(reaction, self._latest, h, least)

    def _prepare(self, h: float) -> None:
        z = h * self._symbol
        self._half_exp, half1, half2, _ = _phi(z / 2)
        self._exp, phi1, phi2, phi3 = _phi(z)
        self._half1, self._half2, self._phi1, self._phi2 = h / 2 * half1, h * half2, h * phi1, 2 * h * phi2
        self._middle, self._last, self._h = self._phi2 - 4 * h * phi3, 4 * h * phi3 - h * phi2, h

    def stage(self, number: int, h: float, reaction: np.ndarray, out: np.ndarray) -> None:
        """Write the next stage, given the reaction at the one before. Stage 3 is the result, 4 its error."""
        if number == 0:
            if h != self._h:
                self._prepare(h)
            self._half = self._half_exp * self._modes + self._half1 * self._first
            self._whole = self._exp * self._modes + self._phi1 * self._first
            self._changes: list[np.ndarray] = []
            modes = self._half.copy()
        else:
            self._latest = self.forward(reaction)
            change = self._changes
            change.append(self._latest - self._first)
            if number == 1:
                modes = self._half + self._half2 * change[0]
            elif number == 2:
                modes = self._whole + self._phi2 * change[1]
            elif number == 3:
                self._result = self._whole + self._middle * (change[0] + change[1]) + self._last * change[2]
                modes = self._result.copy()
            else:
                modes = self._last * (change[3] - change[2]) + self._phi1 * self._quadrature_error(h)
        out[:] = self._backward(modes)
        if self._transform is not None and number < 4 and modes.shape == self._shape:
            self._transform.drop_noise(out)

    def _quadrature_error(self, h: float) -> np.ndarray:
        """The embedded formula shares the method's three times, so it cannot see what happens between them.

        A third difference over the step before can. On a first step, a cautious second difference must do.
        """
        middle, end = self._changes[0] + self._changes[1], self._changes[2]
        if self._history is None:
            return (end - middle) / 20
        back, earlier = self._history[0] / h, self._history[1]
        return (
            (0.01 / (1 + back)) * end
            - (0.01 / (0.5 + back)) * middle
            + (0.005 / (back * (0.5 + back) * (1 + back))) * earlier
        )

    def accept(self) -> None:
        self._history = self._h, self._changes[3]
        self._modes, self._first = self._result, self._latest


class Exponential(Stepper):
    order, estimate_order = 4, 4
    prefers_equal_steps = True

    def __init__(self, dynamics: Dynamics, form: DiagonalForm, cells: int, tolerance: float = 0.0) -> None:
        """With a `tolerance`, modes that are negligible beside it are left out."""
        self._dynamics = dynamics
        self._threaded = cells > _THREADED_CELLS and len(form) > 1
        self._rows = [_Row(form, row, tolerance) for row in range(len(dynamics.names))]
        self._state: np.ndarray | None = None
        # A row that stays put damps nothing, so then the finest pattern could grow.
        offers = len(form) == len(self._rows) and all(each.leading(1) for each, _ in form.values())
        self._may_truncate = bool(tolerance) and cells > _TRUNCATED_CELLS and offers
        self._count: int | None = None
        self._fewest = 0

    def attempt(self, t: float, state: np.ndarray, h: float, stiffness: float, norm: Norm) -> Trial:
        if self._state is not state:
            for row, values, rate in zip(self._rows, state, self._dynamics.reactions(t, state), strict=True):
                row.begin(values, rate)
            self._state, self._count = state, None
        least = state.min(axis=1)
        if self._may_truncate:
            self._keep(self._needed(h, least, stiffness - self._dynamics.movement_bound(t)))
        while (trial := self._stages(t, state, h, least)) is None:
            # Asking for more next time keeps the count from flipping to and fro.
            self._fewest = (self._count or 0) + 1
            self._keep(None)
        return trial

    def _needed(self, h: float, least: np.ndarray, speed: float) -> int | None:
        counts = [row.needed(h, low) if low > 0 else None for row, low in zip(self._rows, least, strict=True)]
        if None in counts:
            return None
        fewest = max(self._fewest, *filter(None, counts))
        damped = [row.truncation.damped(fewest, speed) for row in self._rows if row.truncation]
        return None if None in damped else max(filter(None, damped))

    def _keep(self, count: int | None) -> None:
        self._count = count
        for row in self._rows:
            row.keep(count)

    def _stages(self, t: float, state: np.ndarray, h: float, least: np.ndarray) -> Trial | None:
        """None if the modes that are kept prove too few, in the middle of the step or at its end."""
        value = self._stage(0, h, state)
        for number, node in enumerate((0.5, 0.5, 1, 1), start=1):
            self._next, reactions = value, self._dynamics.reactions(t + node * h, value)
            value = self._stage(number, h, reactions)
            if self._count and number % 2 == 0:
                least = np.minimum(least, self._next.min(axis=1))
                if not all(row.holds(reactions[i], h, least[i]) for i, row in enumerate(self._rows)):
                    return None
        return Trial.of(self._next, value)

    def _stage(self, number: int, h: float, reactions: np.ndarray) -> np.ndarray:
        out, threaded = np.empty_like(reactions), self._threaded and not self._count
        in_threads(lambda i: self._rows[i].stage(number, h, reactions[i], out[i]), range(len(out)), threaded)
        return out

    def accept(self) -> None:
        self._state = self._next
        for row in self._rows:
            row.accept()
