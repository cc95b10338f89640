"""A system's rates, and whole steps, through the compiled loops."""

import ctypes
import sys
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...model.formulas.expression import Node, leaves
from ...solvers.dynamics import Trial
from ...space.operator import Operator
from ...threads import cores, in_threads
from ..flux import Flux
from ..system import System
from ..values.program import Program, is_fixed
from . import loops
from .fluxes import compile_flux
from .plan import STILL, Entry, Layout, Plan, address, padded
from .reactions import compile_reactions

# Handing work to a thread takes some 50 µs, which fewer values do not repay.
_THREADED_SIZE = 100_000
# The system's function with which a waiting thread offers its core to another.
if sys.platform == "win32":
    _GIVE_WAY = ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value
else:
    _GIVE_WAY = ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value


class _Sweeper:
    """Plans and work space for one layout."""

    def __init__(self, system: System, as_box: bool) -> None:
        self.system, self.layout = system, Layout(system.space.size, system.grid if as_box else None)
        self._react, inputs = compile_reactions(system.model.net_rates(), system.names, system.is_signed)
        self._movers = system.movement.movers if as_box else [None] * len(system.names)
        fluxes = [mover.flux for mover in self._movers if mover and mover.flux]
        #: The fluxes that the loops work out anew each time, between cells but not through the edge.
        self.varying = [flux for flux in fluxes if flux.movement.has_state or flux.movement.has_time]
        self._fluxes = {flux.row: self._entry(flux, inputs) for flux in fluxes}
        self._fixed = [
            self.layout.source(system.scope.fixed(node)) if is_fixed(node) else None for node in inputs
        ]
        self._changing = Program(system.scope, [node for node in inputs if not is_fixed(node)])
        self.needs_state = any(leaves(node, "state") for node in inputs)
        self._latest: tuple[float, Plan] | None = None
        parts = max(1, min(cores(), self.layout.slabs // 16))
        self.cuts = np.linspace(0, self.layout.slabs, parts + 1).astype(np.int64)
        count, width = len(system.names), self.layout.width
        room = loops.scratch.py_func(count, len(inputs), width)
        if self.varying:
            room += 7 * count * width
        self._spare = [padded(room, fill=0.0) for _ in range(parts)]
        self.spares = np.array([address(array) for array in self._spare])

    def _entry(self, flux: Flux, inputs: list[Node]) -> Entry:
        if flux in self.varying:
            axes = range(flux.faces.grid.dimension)
            return self.layout.of_flux([compile_flux(self.system, flux, axis, inputs) for axis in axes])
        transport = flux.at(0.0).transport
        return self.layout.of_stencil(transport.stencil, transport.inflow)

    def plan(self, t: float, state: np.ndarray | None = None) -> Plan:
        system, now = self.system, t if self.system.has_time else 0.0
        if self.needs_state or self._latest is None or self._latest[0] != now:
            values = iter(
                self._changing(
                    now, state if state is None or not self.needs_state else system.reactions.seen(state)
                )
            )
            sources = [source or self.layout.source(next(values)) for source in self._fixed]
            for flux in self.varying:
                flux.check(t)
            laws = [
                self._fluxes.get(row) or (self.layout.of_operator(mover.operator(t)) if mover else STILL)
                for row, mover in enumerate(self._movers)
            ]
            self._latest = now, self.layout.plan(self._react, sources, laws)
        return self._latest[1]

    def in_parts(self, work: Callable[..., None], worthwhile: bool = True) -> None:
        in_threads(
            lambda part: work(part, *self.cuts[part : part + 2].tolist()), range(len(self.spares)), worthwhile
        )

    def slopes(self, t: float, state: np.ndarray) -> np.ndarray:
        plan, values = self.plan(t, state), self.layout.spread(state)
        out = padded(*values.shape)
        arguments = plan.address, address(values), address(out)
        self.in_parts(
            lambda part, *cut: loops.slopes(*arguments, self.spares[part], *cut), out.size > _THREADED_SIZE
        )
        return self.layout.gather(out)


def _terms(weights: np.ndarray, states: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Four or eight addresses and weights. Those past the last state repeat it, with the weight 0."""
    count = 4 if len(states) <= 4 else 8
    addresses = np.array([address(states[min(k, len(states) - 1)]) for k in range(count)])
    return addresses, np.append(weights, np.zeros(count - len(weights)))


def combine(weights: np.ndarray, states: Sequence[np.ndarray]) -> np.ndarray:
    states, out = list(map(np.ascontiguousarray, states)), padded(*states[0].shape)
    terms, weights = _terms(weights, states)
    cuts = [out.size * part // cores() for part in range(cores() + 1)]
    in_threads(
        lambda k: loops.combine(address(out), terms, weights, *cuts[k : k + 2]),
        range(cores()),
        out.size > _THREADED_SIZE,
    )
    return out


def trial(value: np.ndarray, weights: np.ndarray, states: Sequence[np.ndarray]) -> Trial:
    value, states = np.ascontiguousarray(value), list(map(np.ascontiguousarray, states))
    (terms, weights), pitch = _terms(weights, states), value.strides[0]

    def summarise(row: int) -> tuple[float, float, float]:
        return loops.summarise(address(value[row]), terms + row * pitch, weights, value.shape[1])

    return Trial(value, *np.transpose(in_threads(summarise, range(len(value)), value.size > _THREADED_SIZE)))


class CompiledRates:
    """Takes over a system's rates and sums. `loops` is None unless whole steps can be fused."""

    combine, trial = staticmethod(combine), staticmethod(trial)

    smallest = loops.TINY

    def __init__(self, system: System, inside: Callable[[float], float] = float) -> None:
        """`inside` gives the time at which a fused step takes the rates of a stage."""
        self._system = system
        movers = system.movement.movers
        as_box = system.movement.has_stencils or any(mover and mover.flux for mover in movers)
        self._box = box = _Sweeper(system, as_box=True) if as_box else None
        # What the loops leave: laws that reach beyond the next cells, and varying fluxes through the edge.
        self._others = [
            (row, mover) for row, mover in enumerate(movers) if mover and not (box and mover.is_local)
        ]
        self._edges = [flux.at_edge for flux in (box.varying if box else ()) if flux.at_edge]
        is_whole = box is not None and not (
            box.needs_state or self._others or self._edges or system.further_terms
        )
        self.loops = FusedSteps(box, inside) if box and is_whole else None

    @cached_property
    def _cells(self) -> _Sweeper:
        return _Sweeper(self._system, as_box=False)

    def reactions(self, t: float, state: np.ndarray) -> np.ndarray:
        return self._with_further_terms(t, state, self._cells.slopes(t, state))

    def rates(self, t: float, state: np.ndarray) -> np.ndarray:
        result = (self._box or self._cells).slopes(t, state)
        moving = [(row, law) for row, mover in self._others if (law := mover.beside_flux(t))]

        def add_movement(item: tuple[int, Operator]) -> None:
            row, law = item
            result[row] += law.apply(state[row])

        in_threads(add_movement, moving)
        seen = self._system.reactions.seen(state) if self._edges else state
        for flux in self._edges:
            result[flux.row] += flux.rates(t, state, seen)
        return self._with_further_terms(t, state, result)

    def _with_further_terms(self, t: float, state: np.ndarray, rates: np.ndarray) -> np.ndarray:
        for term in self._system.further_terms:
            term.add_rates(t, state, rates)
        return rates


class FusedSteps:
    """Whole steps in compiled code, for systems that react within cells and move to the next ones."""

    def __init__(self, sweeper: _Sweeper, inside: Callable[[float], float]) -> None:
        self._sweeper, self._layout, self._inside = sweeper, sweeper.layout, inside
        self._count = len(sweeper.system.names)
        # A little more than a slab, so that the slabs of a ring do not compete for the same cache lines.
        self._pitch = (self._layout.width + 15) // 8 * 8

    @cached_property
    def _rings(self) -> list[np.ndarray]:
        return [padded(6, 12, self._count, self._pitch, fill=0.0) for _ in self._sweeper.spares]

    def runge_kutta(
        self, times: np.ndarray, state: np.ndarray, slope: np.ndarray, tableau: np.ndarray, error: np.ndarray
    ) -> tuple[Trial, np.ndarray]:
        """The trial, and the slope at its end."""
        sweeper, layout, rings = self._sweeper, self._layout, self._rings
        plans = [sweeper.plan(self._inside(t)) for t in times.tolist()]
        addresses, weights = (
            np.array([plan.address for plan in plans]),
            np.vstack([tableau, error / error[-1]]),
        )
        arrays = [
            layout.spread(state),
            layout.spread(slope),
            *(padded(self._count, layout.size) for _ in range(2)),
        ]
        fields = tuple(map(address, arrays))
        extremes = np.empty((len(rings), self._count, 3, self._pitch))
        extremes[:] = np.array([0, np.inf, -np.inf])[:, None]
        sweeper.in_parts(
            lambda part, *cut: loops.runge_kutta(
                addresses, weights, fields, rings[part], extremes[part], sweeper.spares[part], *cut
            ),
            state.size > _THREADED_SIZE / 5,
        )
        worst, low, high = np.moveaxis(extremes, 2, 0)
        sizes = abs(error[-1]) * worst.max(axis=(0, 2)), low.min(axis=(0, 2)), high.max(axis=(0, 2))
        return Trial(layout.gather(arrays[2]), *sizes), layout.gather(arrays[3])

    def chebyshev(
        self, times: np.ndarray, state: np.ndarray, slope: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        sweeper, layout = self._sweeper, self._layout
        state, slope = layout.spread(state), layout.spread(slope)
        stages = combine(weights[0, 2:4], (state, slope)), padded(*state.shape, fill=state)
        rates = padded(len(sweeper.spares), self._count * layout.width + 8)
        batch = len(times) if self._inside(times[0]) == self._inside(times[-1]) else 1
        for first in range(1, len(times), batch):
            fields = tuple(map(address, (stages[(first - 1) % 2], stages[first % 2], state, slope)))
            self._stages(
                sweeper.plan(self._inside(times[first])), weights[first : first + batch], fields, rates
            )
        return layout.gather(stages[(len(times) - 1) % 2])

    def _stages(self, plan: Plan, weights: np.ndarray, fields: tuple[int, ...], rates: np.ndarray) -> None:
        sweeper = self._sweeper
        shared = plan.address, weights, fields, sweeper.cuts, np.zeros(2, np.int64), _GIVE_WAY
        sweeper.in_parts(
            lambda part, *cut: loops.chebyshev(*shared, sweeper.spares[part], address(rates[part])),
            len(weights) * self._count * self._layout.size > _THREADED_SIZE,
        )
