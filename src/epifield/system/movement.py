"""Movement that is linear in the density: one operator for each compartment."""

from functools import cached_property

import numpy as np

from ..errors import at
from ..model.model import Movement
from ..space.laws import LAWS
from ..space.operator import Coupling, Operator
from ..space.space import Field
from .algebra.jacobian import Jacobian
from .values.program import Program
from .values.scope import Scope


class Mover:
    """Makes a compartment's operator anew only when its rate has changed."""

    def __init__(self, scope: Scope, name: str, movement: Movement) -> None:
        self._scope, self._entry, self._movement = scope, f"[movement] {name}", movement
        self.has_time = movement.rate.has_time
        self._program = Program(scope, [movement.rate])
        self._latest: tuple[float, Field, Operator | None] | None = None

    @cached_property
    def typical(self) -> Operator | None:
        """One that offers and loses what any may, even if nobody moves at t = 0."""
        return self._make(1.0) if self.has_time else self.operator(0.0)

    def operator(self, t: float) -> Operator | None:
        """None if nobody moves."""
        if self._latest is None or (self.has_time and t != self._latest[0]):
            when = f" at t = {t:.6g}" if self.has_time else ""
            rate = self._scope.checked(self._program(t)[0], f"{self._entry}.rate", least=0, when=when)
            if self._latest is not None and np.array_equal(rate, self._latest[1]):
                self._latest = t, rate, self._latest[2]
            else:
                self._latest = t, rate, self._make(rate if np.ptp(rate) else float(np.max(rate)))
        return self._latest[2]

    def _make(self, rate: Field) -> Operator | None:
        scope, movement, law = self._scope, self._movement, LAWS[self._movement.law]
        with at(scope.model.place(self._entry)):
            settings: dict[str, float | Coupling | None] = {
                key: scope.number(movement.numbers[key], f"{self._entry}.{key}", above=above, most=most)
                for key, (above, most) in law.numbers.items()
            }
            settings |= {key: scope.kernel(name) for key, name in movement.kernels.items()}
            if scope.space.is_mixed or not np.any(rate) or None in settings.values():
                return None
            operator = law.build(scope.space, rate, **settings)
        return operator if operator.bound > 0 else None


class LinearMovement:
    def __init__(self, scope: Scope) -> None:
        model, self._space = scope.model, scope.space
        self.movers = [
            Mover(scope, name, model.movement[name]) if name in model.movement else None
            for name in model.compartments
        ]

    @property
    def has_stencils(self) -> bool:
        """Whether somebody moves, and all who do are served by a stencil."""
        laws = [law for mover in self.movers if mover and (law := mover.typical)]
        return bool(laws) and all(law.stencil for law in laws)

    def operators(self, t: float) -> list[Operator | None]:
        return [mover.operator(t) if mover else None for mover in self.movers]

    def bound(self, t: float) -> float:
        return max((law.bound for law in self.operators(t) if law is not None), default=0.0)

    def slowest(self) -> float:
        return min((law.slowest for law in self.operators(0.0) if law and law.slowest), default=0.0)

    def add_rates(self, t: float, state: np.ndarray, out: np.ndarray) -> None:
        for rates, density, law in zip(out, state, self.operators(t), strict=True):
            if law is not None:
                rates += law.apply(density)

    def linearised(self, t: float, state: np.ndarray) -> Jacobian:
        return Jacobian(self._space, tuple(self.operators(t)), {})
