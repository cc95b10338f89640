"""The terms of D^α u = Σ terms(u, x, t)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from ..model.formulas.expression import Node
from .algebra.jacobian import Jacobian, Linearisation
from .values.program import Program
from .values.scope import Scope


class Term(Protocol):
    def add_rates(self, t: float, state: np.ndarray, out: np.ndarray) -> None: ...

    def linearised(self, t: float, state: np.ndarray) -> Jacobian:
        """The exact derivative of those rates."""


#: What a system may have beside reactions and movement. Each gives its term, or None if the model has none.
#: It is asked for every model that an analysis derives, so it must find its compartments by name.
FURTHER_TERMS: list[Callable[[Scope], Term | None]] = []


class FirstOrder:
    """A term as a linearised system has it: to first order in the infected, who act on nobody else."""

    def __init__(self, term: Term, infected: list[int]) -> None:
        self._term, self._infected = term, infected

    def _without_infected(self, state: np.ndarray) -> np.ndarray:
        healthy = state.copy()
        healthy[self._infected] = 0
        return healthy

    def add_rates(self, t: float, state: np.ndarray, out: np.ndarray) -> None:
        healthy = self._without_infected(state)
        self._term.add_rates(t, healthy, out)
        out[self._infected] += self.linearised(t, state).apply(state - healthy)[self._infected]

    def linearised(self, t: float, state: np.ndarray) -> Jacobian:
        return self._term.linearised(t, self._without_infected(state))


class Reactions:
    """The flows' net rate for each compartment. They see negative round-off as zero, unless `is_signed`."""

    def __init__(self, scope: Scope, formulas: Sequence[Node], is_signed: bool) -> None:
        self._scope, self.formulas, self._is_signed = scope, formulas, is_signed

    def seen(self, state: np.ndarray) -> np.ndarray:
        return state if self._is_signed else np.maximum(state, 0)

    @cached_property
    def _program(self) -> Program:
        return Program(self._scope, self.formulas)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self._scope, self.formulas, self._scope.model.compartments)

    def __call__(self, t: float, state: np.ndarray) -> np.ndarray:
        rates = np.zeros(state.shape)
        self.add_rates(t, state, rates)
        return rates

    def add_rates(self, t: float, state: np.ndarray, out: np.ndarray) -> None:
        for row, value in zip(out, self._program(t, self.seen(state)), strict=True):
            row += value

    def linearised(self, t: float, state: np.ndarray) -> Jacobian:
        return self.linearisation.at(t, self.seen(state))
