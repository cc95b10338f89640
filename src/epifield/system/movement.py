"""Movement that is linear in the density: one operator for each compartment."""

from functools import cached_property

import numpy as np

from ..errors import at
from ..model.formulas.expression import ONE
from ..model.movement import ABSORBING, REFLECTING, Movement
from ..space.faces import borders
from ..space.grid import with_edge
from ..space.laws import LAWS
from ..space.operator import Coupling, Operator
from ..space.space import Field, Space
from ..space.sums import both
from .algebra.jacobian import Jacobian
from .flux import Flux, diffusion_of
from .values.program import Program
from .values.scope import Scope


class Mover:
    """A law alone, with one condition all round, makes its own operator. All else is a `flux`, which takes in
    the law too if that is diffusion.
    """

    def __init__(self, scope: Scope, name: str, movement: Movement) -> None:
        self._scope, self._entry, self._movement = scope, f"[movement] {name}", movement
        self.has_time = movement.has_time
        self._program = Program(scope, [movement.rate])
        self._latest: tuple[float, Field, Operator | None] | None = None
        self._space: Space = scope.space
        self.flux: Flux | None = None
        if (grid := scope.grid) is not None:
            is_own = len(movement.edges) > 1 and not grid.periodic
            edges = (
                {movement.edge(border.side) for border in borders(grid)} if is_own else {movement.edge("all")}
            )
            self._space = with_edge(grid, "absorbing" if edges == {ABSORBING} else "reflecting")
            is_plain = edges in ({ABSORBING}, {REFLECTING}) and not (is_own and grid.mask is not None)
            if (
                movement.is_carried
                or movement.cross
                or (diffusion_of(movement) and not (is_plain and movement.response is ONE))
            ):
                self.flux = Flux(scope, name)
        #: Whether the flux depends on the state, and so is no part of `operator`.
        self.is_nonlinear = self.flux is not None and movement.has_state

    @cached_property
    def typical(self) -> Operator | None:
        """One that offers what any may and reaches as far, even if nobody moves at t = 0."""
        if self.flux is None or not (self.has_time or self.is_nonlinear):
            return self._make(1.0) if self.has_time else self.operator(0.0)
        return both(None if self.flux.diffusion else self._make(1.0), LAWS["fick"].build(self._space, 1.0))

    @property
    def is_closed(self) -> bool:
        """Whether nobody ever crosses the edge."""
        if self.flux is None:
            return not (self.typical and self.typical.leaks)
        law = None if self.flux.diffusion else self._make(1.0)
        return self.flux.is_closed and not (law and law.leaks)

    def operator(self, t: float) -> Operator | None:
        """None if nobody moves."""
        law = self.beside_flux(t)
        if self.flux is None or self.is_nonlinear:
            return law
        transport = self.flux.at(t).transport
        return both(law, transport if transport.bound > 0 else None)

    def beside_flux(self, t: float) -> Operator | None:
        """The law, unless the flux has taken it in."""
        return None if self.flux and self.flux.diffusion else self._of_law(t)

    @cached_property
    def is_local(self) -> bool:
        """Whether all of it is a stencil, or a flux between neighbours."""
        if self.flux is not None:
            return bool(self.flux.diffusion) or self._movement.law is None
        return self.typical is None or self.typical.stencil is not None

    def _of_law(self, t: float) -> Operator | None:
        """Made anew only when its rate has changed."""
        if self._latest is None or (self.has_time and t != self._latest[0]):
            when = f" at t = {t:.6g}" if self.has_time else ""
            rate = self._scope.checked(self._program(t)[0], f"{self._entry}.rate", least=0, when=when)
            if self._latest is not None and np.array_equal(rate, self._latest[1]):
                self._latest = t, rate, self._latest[2]
            else:
                self._latest = t, rate, self._make(rate if np.ptp(rate) else float(np.max(rate)))
        return self._latest[2]

    def _make(self, rate: Field) -> Operator | None:
        if self._movement.law is None:
            return None
        scope, movement, law = self._scope, self._movement, LAWS[self._movement.law]
        with at(scope.model.place(self._entry)):
            settings: dict[str, float | Coupling | None] = {
                key: scope.number(movement.numbers[key], f"{self._entry}.{key}", above=above, most=most)
                for key, (above, most) in law.numbers.items()
            }
            settings |= {key: scope.kernel(name) for key, name in movement.kernels.items()}
            if scope.space.is_mixed or not np.any(rate) or None in settings.values():
                return None
            operator = law.build(self._space, rate, **settings)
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
        """Whether somebody moves, and all who do go only to the next cells."""
        movers = [mover for mover in self.movers if mover and (mover.flux or mover.typical)]
        return bool(movers) and all(mover.is_local for mover in movers)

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
