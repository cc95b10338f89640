"""R0 of a periodic system: the divisor of new infections at which one period's growth is 1."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...errors import ComputationError, InfiniteR0Error, InputError, warn
from ...model.delays import delayed
from ...model.variants import linearised, without_disease
from ...solvers.krylov import arnoldi
from ...solvers.ode.integrator import Integrator
from ...system import scales
from ...system.delays import written_past
from ...system.events import timetable
from ...system.system import System
from ...system.values.program import Program
from ..periodic.orbits import OrbitSearch
from ..periodic.poincare import PeriodMap, Point, require_repetition
from ..simulation.integration import integrator
from .disease_free import DYING_OUT, TRACE, DiseaseFree, cured, disease_free, has_hosts

# The errors allowed in one period of the infected, and of the hosts.
TOLERANCE, _HOST_TOLERANCE = 1e-7, 1e-10


class _PersistenceError(InfiniteR0Error, ComputationError):
    """It is found by a search that fails, and programs catch it as that."""


def periodic_disease_free(system: System, start: np.ndarray | None = None) -> DiseaseFree:
    """The fixed point of one period's map that the start leads to, by default the cured state."""
    model, period = system.model, system.period
    assert period is not None
    if system.time_order < 1:
        raise InputError(
            "with memory, one period's growth is not defined, so there is no seasonal R0",
            "Set time_order to 1, or use simulate.",
            model.place("[model] period"),
        )
    require_repetition(system)
    _check_events(system, period)
    healthy = system.variant(without_disease(model))
    if not (healthy.has_time or any(event.flows or event.changes for event in healthy.model.events)):
        free = disease_free(system.frozen, start)
        if free.period:
            raise ComputationError(
                "Without the disease the hosts oscillate in a cycle of their own, beside the seasons, "
                "so there is no R0. Use simulate to see whether a few infected spread."
            )
        return free._replace(period=period)
    state = cured(system) if start is None else start.copy()
    rows = system.rows(healthy.names)
    free = DiseaseFree(state, healthy, rows, period=period, has_hosts=has_hosts(model))
    if not rows:
        return free
    point = _repeating_hosts(healthy, state[rows], free.has_hosts)
    state[rows] = point.state
    return free._replace(past=point.past)


def _check_events(system: System, period: float) -> None:
    model = system.model
    probe = np.full(system.shape, system.typical_density)
    probe[system.rows(model.infected)] = 0
    for event in model.events:
        if delayed(flow.rate for flow in event.flows):
            raise InputError(
                "R0 cannot follow an amount that is delayed",
                "Use simulate.",
                model.place(f"{event.entry}, flows"),
            )
        if any(value.has_state or value.has_time for value in event.changes.values()):
            raise InputError(
                "R0 needs parameters that repeat, and this depends on the time or the state",
                "Set fixed values, or use simulate.",
                model.place(f"{event.entry}, set"),
            )
    for t, index in timetable(system, period):
        flows = model.events[index].flows
        program = Program(system.scope, [flow.rate for flow in flows])
        for flow, now, later in zip(flows, program(t, probe), program(t + period, probe), strict=True):
            if {flow.source, flow.target} & set(model.infected) and np.any(now):
                cause = "this amount is not 0 while nobody is infected, so R0 has no meaning"
            elif not np.allclose(now, later, rtol=1e-6, atol=0):
                cause = f"the amount at t = {t:.6g} is not that of one period later"
            else:
                continue
            raise InputError(cause, "Move a fixed share, or use simulate.", model.place(flow.entry))


def _repeating_hosts(healthy: System, start: np.ndarray, are_hosts: bool) -> Point:
    """The fixed point of their period map that the start leads to."""
    past = written_past(healthy, start) if any(healthy.lags.values()) else None
    search = OrbitSearch(PeriodMap(healthy.periodic), Point(start, past))
    orbit = search.orbit()
    if orbit is None or orbit.turns > 1:
        raise ComputationError(
            "Without the disease the population does not settle into a state that repeats with the period, "
            "so there is no R0. Use simulate to see whether a few infected spread."
        )
    point = search.closed(orbit, _HOST_TOLERANCE)
    # A pulse may have emptied what births fill again.
    refill = healthy.rates(0.0, point.state).max() * point.took if healthy.model.events else 0.0
    if max(point.state.max(), refill) < TRACE * start.max():
        if are_hosts:
            warn(DYING_OUT)
        # A trace of those who die out keeps ratios such as S/N as they were on the way.
        return point._replace(state=TRACE * search.latest)
    return point


def scaled_period(
    run: Integrator, first: int, end: float, on_scaling: Callable[[float], object] = float
) -> float:
    """Run to the end, dividing the rows from `first` on to keep them near 1. Give the divisor's logarithm."""
    done, logarithm = False, 0.0
    while not done:
        done = run.advance(end, budget=run.steps + 20)
        size = float(np.abs(run.state[first:]).max())
        if size and not 1e-8 < size < 1e8:
            on_scaling(size)
            run.rescale(first, size)
            logarithm += math.log(size)
    return logarithm


class Seasonal:
    """Offers what `NextGeneration` does, but for the maps that need one fixed operator."""

    local = share = None

    def __init__(self, system: System, free: DiseaseFree) -> None:
        assert free.period is not None
        self.system, self.disease_free = system, free
        self._period, self._healthy = free.period, free.state[free.rows]
        self.mode = self._first_mode()
        self._growths: dict[float, float] = {}
        rate = self._growth(1.0)
        blur = (self._residual + 10 * TOLERANCE) / self._period + 10 * TOLERANCE * abs(rate)
        self.growth = (rate, rate - blur, rate + blur) if rate > -math.inf else (rate, rate, rate)
        self._error = 0.0
        self.value = self._divisor(rate) if rate > -math.inf else 0.0
        if self._error > 1e-5:
            is_crowded = self._residual >= 10 * TOLERANCE
            cause = "Many modes grow almost alike" if is_crowded else "The infected change little in a period"
            warn(f"{cause}, so the seasonal R0 may be off by {self._error:.0e} of itself.")

    def _first_mode(self) -> np.ndarray:
        return np.ones((len(self.system.model.infected), self.system.space.size))

    def _propagate(self, linear: System, infected: np.ndarray) -> tuple[np.ndarray, float]:
        """One period later, as a vector and the logarithm of a factor: a season can overflow a float."""
        first = len(self._healthy)
        run = integrator(
            linear, np.vstack([self._healthy, infected.reshape(self.mode.shape)]), [self._period], TOLERANCE
        )
        logarithm = scaled_period(run, first, self._period)
        return run.state[first:].ravel(), logarithm

    def _growth(self, share: float) -> float:
        """The Floquet exponent with this share of new infections."""
        if share in self._growths:
            return self._growths[share]
        linear = self.system.variant(linearised(self.system.model, share), is_signed=True)
        if not self._growths and linear.model.events and not self._propagate(linear, self.mode)[0].any():
            # An event removes all the infected, and so ends every chain of infection.
            self._residual = 0.0
            return -math.inf
        logarithms: list[float] = []
        if not self._growths and len(self.mode) > 1:
            self.mode = np.abs(self._propagate(linear, self.mode)[0]).reshape(self.mode.shape)
        # Each compartment in units of its own size, or a small residual would say nothing.
        units = np.repeat(scales.sizes(self.mode), self.mode.shape[1])

        def period_map(vector: np.ndarray) -> np.ndarray:
            later, logarithm = self._propagate(linear, vector * units)
            logarithms.append(logarithm)
            return later / units * math.exp(logarithm - logarithms[0])

        for ritz in arnoldi(period_map, self.mode.ravel() / units + 1e-5, list(range(1, 61))):
            best = int(ritz.values.real.argmax())
            multiplier, self._residual = ritz.values[best].real, ritz.residuals[best] / abs(ritz.values[best])
            if self._residual < 10 * TOLERANCE:
                break
        if not (multiplier > 0 and self._residual < 1e-2):
            raise ComputationError("The growth over one period did not converge. Try fewer cells.")
        mode = np.maximum(ritz.vector(best), 0) * units
        self.mode = mode.reshape(self.mode.shape) / mode.max()
        self._growths[share] = (math.log(multiplier) + logarithms[0]) / self._period
        return self._growths[share]

    def _divisor(self, rate: float) -> float:
        from scipy.optimize import brentq

        near, far = 1.0, 0.5 if rate > 0 else 2.0
        while (self._growth(far) > 0) == (rate > 0):
            if far > 1e9:
                return 0.0
            if far < 1e-9:
                raise _PersistenceError(
                    "the infection persists even with no new infections, so R0 is infinite",
                    "Add recovery or death at a positive rate, or use cycle or simulate.",
                    self.system.model.place("[model] flows"),
                )
            slope = (self._growth(far) - self._growth(near)) / (far - near)
            # A little past where the secant crosses zero.
            factor = 1 - self._growth(far) / (slope * far) if slope > 0 else math.inf
            near, far = far, far * (min(1.1 * factor, 30) if far > 1 else min(max(0.9 * factor, 0.03), 0.9))
        share = brentq(self._growth, near, far, xtol=1e-300, rtol=TOLERANCE)
        self._growths.pop(share, None)
        self._growth(share)
        slope = abs(self._growth(far) - self._growth(near)) / abs(far - near) * share * self._period
        self._error = (self._residual + 10 * TOLERANCE * max(1.0, slope)) / slope
        return 1 / share

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """An estimate, from the residual of the mode and the tolerance in time."""
        return self.value * (1 - self._error), self.value * (1 + self._error)
