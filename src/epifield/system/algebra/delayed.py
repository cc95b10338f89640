"""Rates with delays, linearised at a steady state: v' = J0 v + Σ Jk v(t − τk)."""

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

    def weighted(self, factors: Sequence[float] | np.ndarray) -> Jacobian:
        """J0 + Σ factor Jk"""
        whole = self.present
        for factor, part in zip(factors, self.delayed, strict=True):
            whole = whole.plus(part, float(factor))
        return whole

    def at(self, rate: float) -> Jacobian:
        """J0 + Σ exp(−λτk) Jk for a real λ. At 0 it is the Jacobian of the steady-state equations."""
        return self.weighted(np.exp(-rate * np.array(self.lags)))

    def apply(self, rate: complex, vector: np.ndarray) -> np.ndarray:
        """The same for any λ, on a complex vector."""
        factors = [1, *np.exp(-rate * np.array(self.lags))]
        images = (
            part.apply(vector.real) + 1j * part.apply(vector.imag) for part in (self.present, *self.delayed)
        )
        return np.sum([factor * image for factor, image in zip(factors, images, strict=True)], axis=0)


def held_at(scope: Scope, state: np.ndarray) -> Scope:
    """A scope whose past has always been this state."""
    return scope.with_past(lambda name, t, lag: state[scope.model.compartments.index(name)])


def by_lag(rates: Sequence[Node], lags: Mapping[Node, float]) -> dict[float, list[Node]]:
    """For 0 and each delay, the rates in which only that time's compartments vary. The others are `past`."""
    lengths = {0.0, *(lags[node.args[1]] for node in delayed(rates))}
    return {length: [at_one_lag(rate, lags, length) for rate in rates] for length in sorted(lengths)}


def delayed_jacobian(
    scope: Scope,
    rates: Sequence[Node],
    names: Sequence[str],
    lags: Mapping[Node, float],
    state: np.ndarray,
    ago: Callable[[float], np.ndarray] | None = None,
) -> DelayedJacobian:
    """Of some rates by some compartments, with no movement. `ago` gives the state of a lag ago."""
    earlier, formulas = ago or (lambda lag: state), by_lag(rates, lags)
    held = scope.with_past(lambda name, t, lag: earlier(lag)[scope.model.compartments.index(name)])
    present, *others = (
        Linearisation(held, part, names).at(0.0, earlier(lag)) for lag, part in formulas.items()
    )
    return DelayedJacobian(present, tuple(formulas)[1:], tuple(others))
