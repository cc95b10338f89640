"""Rates linearised at a steady state: v' = J0 v + Σ Jk v(t − τk). Without delays there are no lags τk."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...model.delays import at_one_lag, delayed
from ...model.formulas.expression import Node
from ..values.scope import Scope
from .jacobian import Jacobian, Linearisation


class DelayedJacobian(NamedTuple):
    """`present` is J0, with the movement, and `delayed` has Jk for each of the `lags`, which rise.

    exp(λt) v is a solution where λ v = (J0 + Σ exp(−λτk) Jk) v.
    """

    present: Jacobian
    lags: tuple[float, ...] = ()
    delayed: tuple[Jacobian, ...] = ()

    @property
    def parts(self) -> tuple[Jacobian, ...]:
        return self.present, *self.delayed

    @property
    def has_negative_delayed_term(self) -> bool:
        return any(np.min(value) < 0 for part in self.delayed for value in part.lumped().values())

    def among(self, rows: Sequence[int]) -> "DelayedJacobian":
        present, *delayed = (part.among(rows) for part in self.parts)
        return DelayedJacobian(present, self.lags, tuple(delayed))

    def weighted(self, factors: Sequence[float] | np.ndarray) -> Jacobian:
        """J0 + Σ factor Jk"""
        whole = self.present
        for factor, part in zip(factors, self.delayed, strict=True):
            whole = whole.plus(part, float(factor))
        return whole

    def at(self, rate: float) -> Jacobian:
        """J0 + Σ exp(−λτk) Jk for a real λ. At 0 it is the Jacobian of the steady-state equations."""
        return self.weighted(np.exp(-rate * np.array(self.lags)))

    def near_zero(self, rate: float) -> Jacobian:
        """The same to first order in λ. With it, a step of length 1/λ conserves the people in transit too."""
        return self.weighted([1 - rate * lag for lag in self.lags])

    def in_transit(self, change: np.ndarray) -> np.ndarray:
        """Σ τk Jk v: what a lasting change adds to the people in transit."""
        carried = (lag * part.apply(change) for lag, part in zip(self.lags, self.delayed, strict=True))
        return sum(carried, np.zeros(change.shape))

    def factors(self, rate: complex) -> list[complex]:
        """Those of the `parts`, for any λ."""
        return [1, *np.exp(-rate * np.array(self.lags))]

    def apply(self, rate: complex, vector: np.ndarray) -> np.ndarray:
        """J0 + Σ exp(−λτk) Jk for any λ, on a real vector."""
        terms = zip(self.factors(rate), self.parts, strict=True)
        return sum((factor * part.apply(vector) for factor, part in terms), np.zeros(vector.shape, complex))


def lags_in(rates: Sequence[Node], lags: Mapping[Node, float]) -> list[float]:
    """The lengths of their delays, other than 0, in order."""
    return sorted({lags[node.args[1]] for node in delayed(rates)} - {0.0})


def delayed_jacobian(
    scope: Scope,
    rates: Sequence[Node],
    names: Sequence[str],
    lags: Mapping[Node, float],
    state: np.ndarray,
    ago: Callable[[float], np.ndarray] | None = None,
) -> DelayedJacobian:
    """Of some rates by some compartments, with no movement. `ago` gives the state of a lag ago."""
    earlier, lengths = ago or (lambda lag: state), lags_in(rates, lags)
    held = scope.with_past(lambda name, t, lag: earlier(lag)[scope.model.compartments.index(name)])
    present, *others = (
        Linearisation(held, [at_one_lag(rate, lags, lag) for rate in rates], names).at(0.0, earlier(lag))
        for lag in (0.0, *lengths)
    )
    return DelayedJacobian(present, tuple(lengths), tuple(others))
