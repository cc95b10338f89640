"""Propagating a few neighbouring states through one period. Their differences are the filter's tangents.

The states are an array of rows x members x cells.
"""

from collections.abc import Callable

import numpy as np
import scipy

from ...model.formulas.expression import Node
from ...space.kernels.links import Links
from ...system.system import System
from ...system.values.program import Program, Value
from ...system.values.scope import Scope
from ...system.values.stops import find_stops
from ..simulation.integration import integrator

# More explicit steps than this in one period mean stiffness, or a switch that holds the trajectory.
_MOST_STEPS = 100
# Rates are taken this share of the time inside a span, on the right side of a jump.
_INSIDE = 1e-12
# Values down to this share of a row's largest are followed closely: a region's first cases are small.
_THIN = 1e-2
_REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "integral": np.sum,
    "mean": np.mean,
    "sup": np.max,
    "inf": np.min,
}


class NeedsIntegrator(Exception):
    """The trajectory has events, or is too stiff for explicit steps."""


class SeparateMembers:
    """Each member has an integrator of its own, which bears whatever a simulation does."""

    def __init__(self, system: System, count: int, times: np.ndarray, tol: float) -> None:
        self._runs = [integrator(system, system.initial, times, tol) for _ in range(count)]

    def propagate(self, states: np.ndarray, start: float, end: float) -> np.ndarray:
        for member, run in enumerate(self._runs):
            run.jump(start, states[:, member].copy())
            run.advance(end)
        return np.stack([run.state for run in self._runs], axis=1)


class BatchedMembers:
    """All members take the same Dormand-Prince steps, and a correction does not shorten the next one.

    On small systems the cost lies in the number of calls to NumPy, so this is many times as fast.
    """

    def __init__(self, system: System, end: float, tol: float) -> None:
        if system.model.events:
            raise NeedsIntegrator
        self._program = Program(_ForMembers(system.scope), system.reactions.formulas)
        skipped = [system.reactions] if system.model.movement else [system.reactions, system.movement]
        self._terms = [term for term in system.terms if term not in skipped]
        stops = find_stops(system.scope, system.model.dynamics(), end) if system.has_time else ([], [])
        self._stops, self._tol, self._step = sorted([*stops[0], *stops[1]]), tol, np.inf

    def propagate(self, states: np.ndarray, start: float, end: float) -> np.ndarray:
        for stop in [*(t for t in self._stops if start < t < end), end]:
            states, start = self._span(states, start, stop), stop
        return states

    def _span(self, states: np.ndarray, start: float, end: float) -> np.ndarray:
        shape, margin = states.shape, min(_INSIDE * end, (end - start) / 2)
        if end <= start:
            return states

        def rates(t: float, flat: np.ndarray) -> np.ndarray:
            t = min(max(t, start + margin), end - margin)
            now, out = flat.reshape(shape), np.empty(shape)
            for row, value in enumerate(self._program(t, np.maximum(now, 0))):
                out[row] = value
            for term in self._terms:
                for member in range(shape[1]):
                    term.add_rates(t, now[:, member], out[:, member])
            return out.ravel()

        sizes = states.max(axis=(1, 2))
        sizes[sizes <= 0] = sizes[sizes > 0].min(initial=1.0)
        errors = np.repeat(self._tol * _THIN * sizes, states[0].size)
        first = (end - start) / max(np.ceil((end - start) / self._step), 1)
        solver = scipy.integrate.RK45(
            rates, start, states.ravel(), end, rtol=self._tol, atol=errors, first_step=first
        )
        for _ in range(_MOST_STEPS):
            self._step = solver.h_abs
            solver.step()
            if solver.status == "finished":
                self._step = max(self._step, solver.h_abs)
                return np.maximum(solver.y.reshape(shape), 0)
            if solver.status == "failed":
                break
        raise NeedsIntegrator


Members = BatchedMembers | SeparateMembers


class _ForMembers:
    """A scope whose kernels and reductions act on each member alone."""

    def __init__(self, scope: Scope) -> None:
        self._scope, self.model, self.fixed = scope, scope.model, scope.fixed

    def operation(self, node: Node) -> Callable[..., Value]:
        plain = self._scope.operation(node)
        if not node.has_state or node.op not in ("kernel", *_REDUCTIONS):
            return plain
        if node.op in _REDUCTIONS:
            unit = self._scope.space.cell_volume if node.op == "integral" else 1.0
            return lambda fields: unit * _REDUCTIONS[node.op](fields, axis=1, keepdims=True)
        cells, kernel = self._scope.space.size, self._scope.kernel(node.label)
        if isinstance(kernel, Links):
            return lambda fields: kernel.apply(_filled(fields, cells).T).T
        return lambda fields: np.array([plain(field) for field in _filled(fields, cells)])


def _filled(fields: np.ndarray, cells: int) -> np.ndarray:
    return fields if fields.shape[1] == cells else np.repeat(fields, cells, axis=1)
