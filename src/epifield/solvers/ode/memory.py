"""Caputo memory as a sum of exponentials, so that neither a step nor its storage grows with the history.

D^α u = F means u = u(0) + k * F with k(t) = t^(α−1) / Γ(α). Writing k as Σ c exp(−γ t) turns this into
u = u(0) + Σ z, where each z' = c F − γ z is an ordinary equation: the kernel's diffusive representation.
"""

import math
from collections.abc import Callable

import numpy as np


def exponential_sum(
    order: float, shortest: float, longest: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Weights c and rates γ that give k to this relative tolerance between the two times.

    k(t) = (sin πα / π) ∫ exp(−γ t) γ^−α dγ, by the trapezoid rule in log γ. Each of the two tails is a
    geometric series, and becomes one term that keeps its first two moments.
    """
    # The rule's error is some 30 exp(−π² / step), as its integrand is analytic in a strip of half-width π/2.
    step = math.pi**2 / math.log(30 / tolerance)
    slowest, fastest = math.sqrt(tolerance) / longest, math.log(1 / tolerance) / shortest
    rates = slowest * np.exp(step * np.arange(math.ceil(math.log(fastest / slowest) / step) + 1))
    weights = math.sin(math.pi * min(order, 1 - order)) / math.pi * step * rates ** (1 - order)

    def series(exponent: float) -> float:
        return -1 / math.expm1(-step * exponent)

    rates[0] *= series(2 - order) / series(1 - order)
    weights[0] *= series(1 - order)
    stretch = series(order) / series(1 + order)
    rates[-1] *= stretch
    weights[-1] *= series(order) * stretch
    return weights, rates


class Memory:
    """The terms z of the history, one row for each exponential."""

    def __init__(
        self, origin: np.ndarray, weights: np.ndarray, rates: np.ndarray, terms: np.ndarray | None = None
    ):
        self.origin, self.weights, self.rates = origin, weights, rates
        self.terms = np.zeros((len(rates), origin.size)) if terms is None else terms

    def plan(self, h: float, tableau: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply a diagonally implicit method to every term.

        Give what the history adds to each stage, and the stages' weights on the slopes F. A last row does
        the same for the error estimate.
        """
        stages, x = len(tableau), h * self.rates[:, None]
        # maps[stage, term]: the stage's value of z as weights on (z, h c F[0], h c F[1], ...).
        maps = np.empty((stages + 1, len(x), stages + 1))
        for stage, row in enumerate(tableau):
            earlier = (row[:stage] @ maps[:stage].reshape(stage, maps[0].size)).reshape(maps[0].shape)
            maps[stage] = (np.append(1, row) - x * earlier) / (1 + x * row[stage])
        spread = (error @ maps[:stages].reshape(stages, -1)).reshape(maps[0].shape)
        maps[stages] = (np.append(0, error) - x * spread) / (1 + x * tableau[-1, -1])
        maps[:, :, 1:] *= h * self.weights[:, None]
        self._step = maps[stages - 1]
        history = np.ascontiguousarray(maps[:, :, 0]) @ self.terms
        history[:stages] += self.origin.ravel()
        return history, maps[:, :, 1:].sum(axis=1)

    def advance(self, slopes: np.ndarray) -> None:
        self.terms *= self._step[:, :1]
        self.terms += self._step[:, 1:] @ slopes

    def bookmark(self) -> Callable[[], None]:
        """A function that puts it back to this moment."""
        terms = self.terms.copy()
        return lambda: np.copyto(self.terms, terms)

    def checkpoint(self) -> dict[str, np.ndarray]:
        return {"weights": self.weights, "rates": self.rates, "terms": self.terms}
