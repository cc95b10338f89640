"""A model on its space: the sum of its terms."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from ..model.delays import delayed, frozen_at_start
from ..model.formulas.expression import ZERO, Node, rewrite, substitute, verbatim, walk
from ..model.model import Flow, Model
from ..space.operator import Operator
from . import conservation, terms
from .algebra.delayed import DelayedJacobian, delayed_jacobian
from .algebra.jacobian import Jacobian
from .domain import build_scope
from .fluxes import Fluxes
from .identities import ROUND_OFF
from .movement import LinearMovement
from .terms import FirstOrder, Reactions, Term
from .values.checks import check_delays, check_flows, check_heat_kernels
from .values.data import Data
from .values.program import Program, is_fixed
from .values.scope import Scope


def build_system(model: Model, data: Data, refinement: float = 1.0, dilation: int = 0) -> "System":
    """Put a model on its space, and check every value there. For `dilation`, see `Scope`."""
    scope = build_scope(model, data, refinement, dilation)
    for name in model.constants:
        scope.fixed(verbatim("constant", label=name))
    for entry in model.series:
        scope.series(entry)
    local = {name for name in model.kernels if scope.kernel(name) is None}

    def simplify(node: Node, args: tuple[Node, ...]) -> Node | None:
        return args[0] if node.op == "kernel" and node.label in local else None

    system = System(
        model.rewritten(lambda node: rewrite(node, simplify)) if local else model, scope, refinement
    )
    check_flows(system.scope, 0.0, system.initial)
    system.fluxes.spread(0.0, system.initial)
    system.fluxes.check_edges()
    system.measures(0.0, system.initial)
    _ = system.time_order, system.period
    check_delays(system.scope, system.time_order)
    check_heat_kernels(system.model)
    return system


class System:
    """A state has a row for each name, and a column for each cell. Only a linearised one `is_signed`."""

    def __init__(
        self,
        model: Model,
        scope: Scope,
        refinement: float,
        is_signed: bool = False,
        undelayed: "System | None" = None,
    ) -> None:
        self.model, self.scope = model, scope.for_model(model)
        self.space, self.grid = scope.space, scope.grid
        self.names, self.refinement, self.is_signed = model.compartments, refinement, is_signed
        self.shape = (len(self.names), self.space.size)
        self.has_time = any(node.has_time for node in model.dynamics())
        #: The sets of rows that can grow from next to nothing, and whether each row is in one.
        self.amplifying_sets = [self.rows(names) for names in model.amplifying_sets()]
        self.is_amplifying = np.isin(
            range(len(self.names)), [row for rows in self.amplifying_sets for row in rows]
        )
        self.reactions = self._acting_reactions = Reactions(self.scope, model.net_rates(), is_signed)
        self.movement = LinearMovement(self.scope)
        self.fluxes = Fluxes(self.scope, self.movement, self.reactions.seen, is_signed)
        self.further_terms = [term for make in terms.FURTHER_TERMS if (term := make(self.scope))]
        if is_signed:
            self.further_terms = [FirstOrder(term, self.rows(model.infected)) for term in self.further_terms]
        self._undelayed = undelayed

    @property
    def terms(self) -> list[Term]:
        return [self._acting_reactions, *self._beside_reactions]

    @cached_property
    def _beside_reactions(self) -> list[Term]:
        fluxes = [self.fluxes] if self.fluxes else []
        return [self.movement, *fluxes, *self.further_terms]

    @property
    def undelayed(self) -> "System":
        """The system in which delays count for nothing. That is this one, unless it looks at a past."""
        return self._undelayed or self

    def with_reactions(self, rates: Sequence[Node]) -> "System":
        """A copy whose `terms` have these net rates. Its `reactions`, which give scales, stay as written."""
        other = copy.copy(self)
        other._acting_reactions = Reactions(self.scope, rates, is_signed=True)
        return other

    def variant(self, model: Model, is_signed: bool = False) -> "System":
        """Another model with the same parameters, on the same space."""
        return System(model, self.scope, self.refinement, is_signed)

    @cached_property
    def frozen(self) -> "System":
        """The system with its rates held as they are at t = 0, and without its events."""
        if not (self.has_time or self.model.events):
            return self
        model = replace(self.model, events=())
        return self.variant(model.rewritten(frozen_at_start))

    @property
    def is_periodic(self) -> bool:
        """Whether it has a period, and rates or events that change with it."""
        return bool(self.period and (self.has_time or any(event.every for event in self.model.events)))

    @cached_property
    def periodic(self) -> "System":
        """The system with only the events that repeat, as if they always had. Its periods are all alike."""
        events = tuple(replace(event, is_perpetual=True) for event in self.model.events if event.every)
        return self.variant(replace(self.model, events=events)) if self.model.events else self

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
    def lags(self) -> dict[Node, float]:
        """The length of each delay on a compartment."""
        found = delayed(self.model.followed())
        return {node.args[1]: float(np.ravel(self.scope.fixed(node.args[1]))[0]) for node in found}

    @cached_property
    def has_delays(self) -> bool:
        """Whether the rates depend on the past. Here they are those of a state that has always been."""
        return any(self.lags[node.args[1]] for node in delayed(self.model.dynamics()))

    def laws(self, t: float) -> list[Operator | None]:
        return self.movement.operators(t)

    def rates(self, t: float, state: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape)
        for term in self.terms:
            term.add_rates(t, state, result)
        return result

    def jacobian(self, t: float, state: np.ndarray) -> Jacobian:
        return reduce(lambda a, b: a.plus(b, 1.0), (term.linearised(t, state) for term in self.terms))

    def delayed_jacobian(self, state: np.ndarray) -> DelayedJacobian:
        """At a steady state. Without delays it has only the part for the present."""
        if not self.has_delays:
            return DelayedJacobian(self.jacobian(0.0, state))
        reactions = self._acting_reactions
        found = delayed_jacobian(self.scope, reactions.formulas, self.names, self.lags, reactions.seen(state))
        parts = (term.linearised(0.0, state) for term in self._beside_reactions)
        return found._replace(present=reduce(lambda a, b: a.plus(b, 1.0), parts, found.present))

    @cached_property
    def active_flows(self) -> list[Flow]:
        """The flows that no parameter of 0 turns off."""
        flows = [flow for flow in self.model.flows if not flow.is_trace]
        active = self.active([flow.rate for flow in flows])
        return [flow for flow in flows if flow.rate in active]

    def active(self, formulas: Sequence[Node]) -> set[Node]:
        """Those that no parameter of 0 turns off."""
        parts = walk(formulas, is_fixed)
        zeros = {node: ZERO for node in parts if is_fixed(node) and not np.any(self.scope.fixed(node))}
        return {node for node in formulas if not zeros or substitute(node, zeros) is not ZERO}

    @cached_property
    def groups(self) -> list[conservation.Group]:
        """The totals that are conserved."""
        movers = dict(zip(self.names, self.movement.movers, strict=True))
        groups = conservation.conserved(self.scope, self.active_flows, movers, self.typical_density)
        return [group for group in groups if all(self._keeps(term, group) for term in self.further_terms)]

    def _keeps(self, term: Term, group: conservation.Group) -> bool:
        state = self.typical_density * np.random.default_rng(0).uniform(0.1, 1, self.shape)
        rates = np.zeros(self.shape)
        term.add_rates(0.0, state, rates)
        return bool((np.abs(group.totals(rates)) <= ROUND_OFF * group.totals(np.abs(rates))).all())

    @cached_property
    def typical_density(self) -> float:
        return float(self.initial.max(initial=0)) or 1.0

    def with_totals_of(self, reference: np.ndarray, state: np.ndarray) -> np.ndarray:
        return state if self.is_signed else conservation.rescaled(self.groups, reference, state)

    def measures(self, t: float, state: np.ndarray) -> dict[str, float]:
        values = self._measures(t, self.reactions.seen(state))
        return {
            name: float(np.ravel(value)[0]) for name, value in zip(self.model.measures, values, strict=True)
        }

    @cached_property
    def _measures(self) -> Program:
        program = Program(self.scope.at_an_instant(), list(self.model.measures.values()))
        for name, value in zip(self.model.measures, program(0.0, self.initial), strict=True):
            self.scope.require_one_number(value, f"[measures] {name}")
        return program
