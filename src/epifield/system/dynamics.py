"""A system as the solvers see it. One belongs to one run, and holds the choices made for that run."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..errors import warn
from ..model.switches import regularised
from ..solvers.dynamics import (
    DiagonalForm,
    FusedSteps,
    LinearSolver,
    Regularisation,
    SpectralEstimates,
    Trial,
)
from . import scales, solves
from .positivity import without_negatives
from .sliding import Switches
from .system import System
from .values.stops import switches_only

if TYPE_CHECKING:
    from .compiled.rates import CompiledRates

# Loading compiled loops pays for this many values, or for a fifth of them if diffusion needs many steps.
_COMPILED_SIZE, _DIFFUSION_GAIN, _MANY_STEPS = 100_000, 5, 300
# Rates are taken this share of the time inside a span, which is more than the round-off of its ends.
_INSIDE = 1e-13


class SystemDynamics:
    """With a `regularisation`, the rates of `system` change linearly across a thin layer at each switch."""

    def __init__(self, system: System, regularisation: Regularisation | None = None) -> None:
        self.written = self.system = system
        self.names, self.is_amplifying, self.is_signed = system.names, system.is_amplifying, system.is_signed
        self.compiled: CompiledRates | None = None
        self._span = (-np.inf, np.inf)
        self._unresolved: set[str] = set()
        self.switches = Switches(system, self._inside, regularisation)
        self.regularisation = self.switches.regularisation
        if regularisation is not None:
            rates = regularised(system.model, self.switches.all, regularisation.widths.tolist()).net_rates()
            self.system = system.with_reactions(rates)

    @cached_property
    def feeds_amplifying(self) -> np.ndarray:
        return np.isin(self.names, list(self.written.model.sources_of_amplifying_sets()))

    @cached_property
    def _is_piecewise_constant(self) -> bool:
        return switches_only(self.system.scope, self.system.model.dynamics())

    def between(self, start: float, end: float) -> None:
        margin, middle = min(_INSIDE * end, (end - start) / 2), (start + end) / 2
        self._span = (middle, middle) if self._is_piecewise_constant else (start + margin, end - margin)

    def _inside(self, t: float) -> float:
        return min(max(t, self._span[0]), self._span[1])

    def compile_for(self, span: float) -> None:
        """Switch to compiled loops if a run this long repays them."""
        size = np.prod(self.system.shape)
        many_steps = self.movement_bound(0.0) * span > _MANY_STEPS and self.system.movement.has_stencils
        if self.compiled is None and size * (_DIFFUSION_GAIN if many_steps else 1) >= _COMPILED_SIZE:
            self.compile()

    def compile(self) -> None:
        from .compiled.rates import CompiledRates

        self.compiled = CompiledRates(self.system, self._inside)

    @property
    def loops(self) -> FusedSteps | None:
        return None if self.compiled is None else self.compiled.loops

    @property
    def smallest(self) -> float:
        return scales.SMALLEST if self.compiled is None else self.compiled.smallest

    def rates(self, t: float, state: np.ndarray) -> np.ndarray:
        return (self.compiled or self.system).rates(self._inside(t), state)

    def reactions(self, t: float, state: np.ndarray) -> np.ndarray:
        if self.compiled is not None:
            return self.compiled.reactions(self._inside(t), state)
        result = np.zeros(state.shape)
        for term in self.system.terms:
            if term is not self.system.movement:
                term.add_rates(self._inside(t), state, result)
        return result

    def combine(self, weights: np.ndarray, *states: np.ndarray) -> np.ndarray:
        if self.compiled is not None:
            return self.compiled.combine(weights, states)
        return (weights @ np.array(states).reshape(len(states), -1)).reshape(self.system.shape)

    def trial(self, value: np.ndarray, weights: np.ndarray, *states: np.ndarray) -> Trial:
        if self.compiled is not None:
            return self.compiled.trial(value, weights, states)
        return Trial.of(value, self.combine(weights, *states))

    def movement_bound(self, t: float) -> float:
        return self.system.movement.bound(self._inside(t))

    def slowest_movement(self) -> float:
        return self.system.movement.slowest()

    @property
    def slowest_flow(self) -> float:
        return scales.slowest_flow(self.system)

    def spectral_estimates(self, t: float, state: np.ndarray) -> SpectralEstimates:
        t, system = self._inside(t), self.written
        # Seeds grow through the delayed terms too, and those can cancel a fast rate only in the long run.
        found = scales.spectral_estimates(system.undelayed, t, state, self.rates, self.smallest)
        speed = found.speed
        if system.undelayed is not system:
            speed = max(speed, scales.spectral_estimates(system, t, state, self.rates, self.smallest).speed)
        for term in system.further_terms:
            jacobian = term.linearised(t, state)
            speed += scales.reaction_speed(jacobian.lumped()) + sum(law.bound for law in jacobian.laws if law)
        return found._replace(speed=speed)

    def inspect(self, t: float, state: np.ndarray) -> None:
        for name, warning in self.system.fluxes.unresolved(self._inside(t), state).items():
            if name not in self._unresolved and not self.is_signed:
                self._unresolved.add(name)
                warn(warning)

    def regrowth_rates(self, t: float, state: np.ndarray) -> np.ndarray:
        return scales.regrowth_rates(self.written.undelayed, self._inside(t), state, self.smallest)

    def growth_bound(self, t: float, state: np.ndarray, row: int) -> float:
        return scales.growth_bound(self.written.undelayed, self._inside(t), state, row)

    def describe(self, row: int, cell: int) -> str:
        return self.names[row] + self.system.space.at(cell)

    def shifted_solver(
        self, t: float, state: np.ndarray, shift: float, stepping: bool = False
    ) -> LinearSolver:
        jacobian = self.system.jacobian(self._inside(t), state)
        return solves.shifted_solver(self.system, jacobian, state, shift, stepping)

    @cached_property
    def has_cheap_solves(self) -> bool:
        return solves.are_cheap(self.system, self._inside(0.0))

    def diagonal_form(self, t: float, state: np.ndarray) -> DiagonalForm | None:
        has_time = any(mover and mover.has_time for mover in self.system.movement.movers)
        if self.system.fluxes or (has_time and not self._is_piecewise_constant):
            return None
        form = {}
        for row, law in enumerate(self.system.laws(self._inside(t))):
            if law is None:
                continue
            if law.modes is None or not law.modes.is_exact:
                return None
            # Transforms cannot carry the thin tail that pulls a front along.
            is_pulled = self.is_amplifying[row] and not (law.modes.has_heavy_tails or self.is_signed)
            if is_pulled and state[row].min() <= solves.THIN * state[row].max():
                return None
            form[row] = law.modes.transform, law.modes.symbol
        return form

    def with_totals_of(self, reference: np.ndarray, state: np.ndarray) -> np.ndarray:
        return self.system.with_totals_of(reference, state)

    def without_negatives(self, t: float, state: np.ndarray) -> np.ndarray | None:
        return without_negatives(self.system, t, state, self.rates)

    def regularised(self, regularisation: Regularisation) -> "SystemDynamics":
        """It is never compiled: linear solves take the time in a layer, not the rates."""
        layered = SystemDynamics(self.written, regularisation)
        layered._span, layered._unresolved = self._span, self._unresolved
        return layered

    def emptied(self, t: float, state: np.ndarray, speed: float) -> np.ndarray:
        candidates = self.system.rows(self.switches.nearly_empty(t, state))
        if rows := [row for row in candidates if state[row].any()]:
            rates = self.rates(t, state)
            rows = [row for row in rows if rates[row].sum() < -speed * state[row].sum()]
        if not rows:
            return state
        result = state.copy()
        result[rows] = 0
        return self.with_totals_of(state, result)
