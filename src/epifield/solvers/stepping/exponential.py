"""Krogstad's exponential Runge-Kutta method of order 4, where movement is diagonal in a transform.

Movement is integrated exactly, so only the reactions limit the step. The method is ETDRK4-B of Krogstad
(2005), "Generalized integrating factor methods for stiff PDEs".
"""

import math

import numpy as np

from ...threads import in_threads
from ..dynamics import LOCAL_SHARE, DiagonalForm, Dynamics, Norm, Trial

# Below this |z| the recurrence for φ cancels three digits, and nine terms of its series are exact.
_SERIES_RADIUS = 0.1
# A mode that falls by more powers of e is gone, and arithmetic near underflow is slow.
_DEEPEST_DECAY = 200
# Fewer cells do not repay handing each row to a thread.
_THREADED_CELLS = 8000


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

    def __init__(self, form: DiagonalForm, row: int) -> None:
        self._transform = form[row][0] if row in form else None
        self._symbol = form[row][1] if row in form else np.zeros(1)
        self._h = math.nan

    def forward(self, field: np.ndarray) -> np.ndarray:
        return field.copy() if self._transform is None else self._transform.forward(field)

    def _backward(self, modes: np.ndarray) -> np.ndarray:
        return modes if self._transform is None else self._transform.backward(modes)

    def begin(self, state: np.ndarray, reaction: np.ndarray) -> None:
        self._modes, self._first = self.forward(state), self.forward(reaction)
        self._history: tuple[float, np.ndarray] | None = None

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
        if self._transform is not None and number < 4:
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


class Exponential:
    order, estimate_order = 4, 4

    def __init__(self, dynamics: Dynamics, form: DiagonalForm, cells: int) -> None:
        self._dynamics = dynamics
        self._threaded = cells > _THREADED_CELLS and len(form) > 1
        self._rows = [_Row(form, row) for row in range(len(dynamics.names))]
        self._state: np.ndarray | None = None

    def local_tolerance(self, tolerance: float) -> float:
        return LOCAL_SHARE * tolerance

    def longest_step(self, stiffness: float, advection: float = 0.0) -> float:
        return np.inf

    def attempt(self, t: float, state: np.ndarray, h: float, stiffness: float, norm: Norm) -> Trial:
        if self._state is not state:
            for row, values, rate in zip(self._rows, state, self._dynamics.reactions(t, state), strict=True):
                row.begin(values, rate)
            self._state = state
        value = self._stage(0, h, state)
        for number, node in enumerate((0.5, 0.5, 1), start=1):
            value = self._stage(number, h, self._dynamics.reactions(t + node * h, value))
        self._next = value
        return Trial.of(value, self._stage(4, h, self._dynamics.reactions(t + h, value)))

    def _stage(self, number: int, h: float, reactions: np.ndarray) -> np.ndarray:
        out = np.empty_like(reactions)
        in_threads(
            lambda i: self._rows[i].stage(number, h, reactions[i], out[i]), range(len(out)), self._threaded
        )
        return out

    def accept(self) -> None:
        self._state = self._next
        for row in self._rows:
            row.accept()
