"""A model on its grid: the right-hand side, and all else that the solvers ask for."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..model.formulas.expression import TIME, ZERO, Node, rewrite, substitute, verbatim, walk
from ..model.model import Flow, Model
from ..model.switches import with_layers
from ..solvers.dynamics import DiagonalForm, Layers, Survey, Trial
from ..space.transform import Transform
from . import conservation
from .algebra.jacobian import Jacobian, Linearisation
from .algebra.linear import ShiftedSolver, method_for
from .domain import build_grid
from .movement import Mover
from .positivity import without_negatives
from .sliding import Switches
from .survey import regrowth_rates, survey
from .values.checks import check_flows
from .values.program import Program, is_fixed
from .values.scope import Scope
from .values.stops import switches_only

# Loading compiled loops pays for this many values, or for a fifth of them if diffusion needs many steps.
_COMPILED_SIZE, _DIFFUSION_GAIN, _MANY_STEPS = 100_000, 5, 300
# Solves are cheap below these: cells in two or three dimensions, and unknowns of a dense matrix.
_CHEAP_CELLS, _CHEAP_DENSE = 2000, 900
# Floats lose digits below 2e-308.
_SMALLEST = 1e-300
# A transform's round-off, 1e-15 of the largest value, is a part in a million of values this slight.
_THIN = 1e-9
# How far below the largest row another is still weighed by its own size, outside time steps.
_LEAST_WEIGHT = 1e-30


def discretise(model: Model, refinement: float = 1.0, dilation: int = 0) -> "System":
    """Put a model on its grid, and check every value there. For `dilation`, see `Scope`."""
    scope = Scope(model, build_grid(model, refinement, dilation), dilation)
    for name in model.constants:
        scope.fixed(verbatim("constant", label=name))
    local = {name for name in model.kernels if scope.kernel(name) is None}

    def simplify(node: Node, args: tuple[Node, ...]) -> Node | None:
        return args[0] if node.op == "kernel" and node.label in local else None

    system = System(
        model.rewritten(lambda node: rewrite(node, simplify)) if local else model, scope, refinement
    )
    check_flows(system.scope, 0.0, system.initial)
    system.laws(0.0)
    system.measures(0.0, system.initial)
    _ = system.time_order, system.period
    return system


class System:
    """The `Dynamics` of a model. Rates see negative round-off as zero, unless the system `is_signed`."""

    def __init__(self, model: Model, scope: Scope, refinement: float, is_signed: bool = False) -> None:
        self.model, self.scope, self.grid = model, scope.for_model(model), scope.grid
        self.names, self.refinement, self.is_signed = model.compartments, refinement, is_signed
        self.compiled: Any = None
        self.lineages = [self.rows(names) for names in model.lineages()]
        self.seeded = np.isin(range(len(self.names)), [row for rows in self.lineages for row in rows])
        self.shape = (len(self.names), self.grid.size)
        self._movers = [Mover(self.scope, name) for name in self.names]
        self._window = (0.0, 0.0)

    def variant(self, model: Model, is_signed: bool = False) -> "System":
        """Another model with the same parameters, on the same grid."""
        return System(model, self.scope, self.refinement, is_signed)

    @cached_property
    def frozen(self) -> "System":
        """The system with its rates held as they are at t = 0."""
        if not self.has_time:
            return self
        return self.variant(self.model.rewritten(lambda node: substitute(node, {TIME: ZERO})))

    def rows(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    @cached_property
    def initial(self) -> np.ndarray:
        formulas = self.model.initial
        return np.array(
            [self.scope.field(formulas.get(name, ZERO), f"[initial] {name}", 0) for name in self.names]
        )

    @cached_property
    def time_order(self) -> float:
        return self.scope.number(self.model.time_order, "[model] time_order", above=0, most=1)

    @cached_property
    def period(self) -> float | None:
        period = self.model.period
        return None if period is None else self.scope.number(period, "[model] period", above=0)

    @cached_property
    def has_time(self) -> bool:
        return any(node.has_time for node in self.model.dynamics())

    @cached_property
    def switches_only(self) -> bool:
        return switches_only(self.scope, self.model.dynamics())

    def between(self, start: float, end: float) -> None:
        margin = min(1e-13 * end, (end - start) / 2)
        middle = (start + end) / 2
        self._window = (middle, middle) if self.switches_only else (start + margin, end - margin)

    def clock(self, t: float) -> float:
        """The time at which rates are taken. Until `between` is called, that is always 0."""
        return min(max(t, self._window[0]), self._window[1])

    def laws(self, t: float) -> list[Any]:
        return [mover.law(self.clock(t)) for mover in self._movers]

    def movement_bound(self, t: float) -> float:
        return max((law.bound for law in self.laws(t) if law is not None), default=0.0)

    def slowest_movement(self) -> float:
        return min((law.slowest for law in self.laws(0.0) if law is not None and law.slowest), default=0.0)

    @cached_property
    def slowest_flow(self) -> float:
        """The least rate per head at which people leave a compartment, infection apart. Infinite if none."""
        probe = self.initial + self.sizes(self.initial)[:, None]
        flows = [flow for flow in self.model.flows if flow.source and not self.model.is_infection(flow)]
        rates = Program(self.scope, [flow.rate for flow in flows])(0.0, probe)
        each = [
            np.max(np.abs(rate) / probe[self.names.index(f.source or "")])
            for f, rate in zip(flows, rates, strict=True)
        ]
        return float(min((rate for rate in each if rate > 0), default=np.inf))

    def nonnegative(self, state: np.ndarray) -> np.ndarray:
        return state if self.is_signed else np.maximum(state, 0)

    @cached_property
    def _reactions(self) -> Program:
        return Program(self.scope, self.model.net_rates())

    @property
    def only_diffuses(self) -> bool:
        return self.grid.dimension > 0 and all(mover.diffuses for mover in self._movers)

    def compile_for(self, span: float) -> None:
        """Switch to compiled loops if a run this long repays them."""
        size = self.shape[0] * self.shape[1]
        many_steps = self.only_diffuses and self.movement_bound(0.0) * span > _MANY_STEPS
        if self.compiled is None and size * (_DIFFUSION_GAIN if many_steps else 1) >= _COMPILED_SIZE:
            from .compiled.rates import CompiledRates

            self.compiled = CompiledRates(self)

    @property
    def loops(self) -> Any:
        return self.compiled and self.compiled.loops

    def reactions(self, t: float, state: np.ndarray) -> np.ndarray:
        if self.compiled is not None:
            return self.compiled.reactions(t, state)
        result = np.empty(self.shape)
        for row, value in enumerate(self._reactions(self.clock(t), self.nonnegative(state))):
            result[row] = value
        return result

    def rates(self, t: float, state: np.ndarray) -> np.ndarray:
        if self.compiled is not None:
            return self.compiled.rates(t, state)
        result = self.reactions(t, state)
        for row, law in enumerate(self.laws(t)):
            if law is not None:
                result[row] += law.apply(state[row])
        return result

    def combine(self, weights: np.ndarray, *states: np.ndarray) -> np.ndarray:
        if self.compiled is not None:
            return self.compiled.combine(weights, states)
        return (weights @ np.array(states).reshape(len(states), -1)).reshape(self.shape)

    def trial(self, value: np.ndarray, weights: np.ndarray, *states: np.ndarray) -> Trial:
        if self.compiled is not None:
            return self.compiled.trial(value, weights, states)
        return Trial.of(value, self.combine(weights, *states))

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.scope, self.model.net_rates(), self.names)

    def jacobian(self, t: float, state: np.ndarray) -> Jacobian:
        return self.linearisation.at(self.clock(t), self.nonnegative(state), self.laws(t))

    def survey(self, t: float, state: np.ndarray) -> Survey:
        return survey(self, t, state)

    def regrowth_rates(self, t: float, state: np.ndarray) -> np.ndarray:
        return regrowth_rates(self, t, state)

    @property
    def smallest(self) -> float:
        if self.compiled is None:
            return _SMALLEST
        from .compiled.loops import _TINY

        return _TINY

    def describe(self, row: int, cell: int) -> str:
        return self.names[row] + (f" at {self.grid.describe(cell)}" if self.grid.dimension else "")

    @cached_property
    def switches(self) -> Switches:
        return Switches(self.scope)

    @property
    def layers(self) -> Layers:
        return self.switches.layers

    def switch_levels(self, t: float, state: np.ndarray) -> np.ndarray:
        return self.switches.common_levels(self.clock(t), state)

    def switch_sizes(self, t: float, state: np.ndarray) -> np.ndarray:
        return self.switches.sizes(self.clock(t), state, np.abs(state)).max(axis=1)

    def holding(self, t: float, state: np.ndarray, h: float, scale: float, has_memory: bool) -> np.ndarray:
        if self.is_signed or not self.switches.all:
            return np.zeros(len(self.switches.all))
        return self.switches.holding(self.rates, self.clock(t), state, h, scale, has_memory)

    def with_layers(self, layers: Layers) -> "System":
        return LayeredSystem(self, layers)

    def layer_positions(self, t: float, state: np.ndarray) -> np.ndarray:
        return self.switches.positions(self.clock(t), state)

    def emptied(self, t: float, state: np.ndarray, speed: float) -> np.ndarray:
        rows = [
            row for row in self.rows(self.switches.nearly_empty(self.clock(t), state)) if state[row].any()
        ]
        if rows:
            rates = self.rates(t, state)
            rows = [row for row in rows if rates[row].sum() < -speed * state[row].sum()]
        if not rows:
            return state
        result = state.copy()
        result[rows] = 0
        return self.with_totals_of(state, result)

    def thin_rows(self, state: np.ndarray) -> list[int]:
        """The empty rows, then the seeded ones that are somewhere slight beside the rest, as ahead of a
        front.
        """
        low, high = state.min(axis=1), state.max(axis=1)
        thin = (self.seeded | (high == 0)) & (low <= _THIN * high.max()) & (not self.is_signed)
        return sorted(np.flatnonzero(thin).tolist(), key=lambda row: high[row])

    @staticmethod
    def sizes(state: np.ndarray, least: float = _LEAST_WEIGHT) -> np.ndarray:
        """A positive size for each row, by which to weigh its errors."""
        sizes = np.abs(state).max(axis=1)
        if not sizes.any():
            return np.ones(len(sizes))
        return np.maximum(
            np.where(sizes > 0, sizes, sizes[sizes > 0].min()), max(least * sizes.max(), _SMALLEST)
        )

    def shifted_solver(
        self, t: float, state: np.ndarray, shift: float, stepping: bool = False
    ) -> ShiftedSolver:
        projection = conservation.projection(self.groups, state)
        sizes = self.sizes(state, 0.0 if stepping else _LEAST_WEIGHT)
        return ShiftedSolver(
            self.jacobian(t, state), shift, projection, sizes, self.thin_rows(state), stepping
        )

    @cached_property
    def has_cheap_solves(self) -> bool:
        """Whether a factorisation costs no more than a few dozen evaluations of the rates."""
        if self.grid.dimension > 1 and self.grid.size >= _CHEAP_CELLS:
            return False
        method = method_for(self.jacobian(0.0, self.initial))
        return method in ("cells", "sparse") or (
            method == "dense" and self.shape[0] * self.shape[1] <= _CHEAP_DENSE
        )

    def diagonal_form(self, t: float, state: np.ndarray) -> DiagonalForm | None:
        laws = {row: law for row, law in enumerate(self.laws(t)) if law is not None}
        varies = any(mover.has_time for mover in self._movers) and not self.switches_only
        if varies or not all(law.is_diagonal for law in laws.values()):
            return None
        # Transforms cannot carry the thin tail that pulls a front along.
        pulled = [state[row] for row, law in laws.items() if self.seeded[row] and not law.has_heavy_tails]
        if not self.is_signed and any(row.min() <= _THIN * row.max() for row in pulled):
            return None
        return DiagonalForm(Transform(self.grid), {row: law.symbol for row, law in laws.items()})

    @cached_property
    def active_flows(self) -> list[Flow]:
        """The flows that no parameter of 0 turns off."""
        parts = walk([flow.rate for flow in self.model.flows], is_fixed)
        zeros = {node: ZERO for node in parts if is_fixed(node) and not np.any(self.scope.fixed(node))}
        return [flow for flow in self.model.flows if not zeros or substitute(flow.rate, zeros) is not ZERO]

    def _pieces(self, rows: Sequence[int]) -> np.ndarray | None:
        if any(self._movers[row].has_time for row in rows):
            return None
        laws = self.laws(0.0)
        return conservation.common_pieces([laws[row] for row in rows], self.grid.size)

    @cached_property
    def groups(self) -> list[conservation.Group]:
        groups = []
        for members in conservation.linked(self.names, self.active_flows):
            rows = [row for row, name in enumerate(self.names) if name in members]
            leaks = self.grid.edge == "absorbing" and any(self._movers[row].may_move for row in rows)
            if None not in members and not leaks:
                groups.append(conservation.Group(rows, self._pieces(rows)))
        return groups

    def with_totals_of(self, reference: np.ndarray, state: np.ndarray) -> np.ndarray:
        return state if self.is_signed else conservation.rescaled(self.groups, reference, state)

    def without_negatives(self, t: float, state: np.ndarray) -> np.ndarray | None:
        return without_negatives(self, t, state)

    def measures(self, t: float, state: np.ndarray) -> dict[str, float]:
        values = self._measures(t, self.nonnegative(state))
        return {
            name: float(np.ravel(value)[0]) for name, value in zip(self.model.measures, values, strict=True)
        }

    @cached_property
    def _measures(self) -> Program:
        program = Program(self.scope, list(self.model.measures.values()))
        for name, value in zip(self.model.measures, program(0.0, self.initial), strict=True):
            self.scope.require_one_number(value, f"[measures] {name}")
        return program


class LayeredSystem(System):
    """A system whose rates change linearly across a thin layer at some switches, instead of jumping.

    `rates` and `jacobian` have the layers. `model` and `survey` are those of the system as `written`.
    """

    def __init__(self, written: System, layers: Layers) -> None:
        super().__init__(written.model, written.scope, written.refinement)
        self.written, self._window = written, written._window
        self.switches = Switches(self.scope, layers)
        rates = with_layers(self.model, self.switches.all, layers.widths.tolist()).net_rates()
        self._reactions = Program(self.scope, rates)
        self.linearisation = Linearisation(self.scope, rates, self.names)

    def between(self, start: float, end: float) -> None:
        super().between(start, end)
        self.written.between(start, end)

    def compile_for(self, span: float) -> None:
        """Linear solves take the time in a layer, not the rates."""

    def reactions(self, t: float, state: np.ndarray) -> np.ndarray:
        result = np.empty(self.shape)
        for row, value in enumerate(self._reactions(self.clock(t), state)):
            result[row] = value
        return result

    def jacobian(self, t: float, state: np.ndarray) -> Jacobian:
        return self.linearisation.at(self.clock(t), state, self.laws(t))

    def survey(self, t: float, state: np.ndarray) -> Survey:
        return self.written.survey(t, state)

    def holding(self, t: float, state: np.ndarray, h: float, scale: float, has_memory: bool) -> np.ndarray:
        return self.written.holding(t, state, h, scale, has_memory)

    def with_layers(self, layers: Layers) -> System:
        return LayeredSystem(self.written, layers)
