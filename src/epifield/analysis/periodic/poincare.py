"""Poincaré maps: the state one period later, or at the next return to a section."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import InputError
from ...solvers.dynamics import SAME_TIME
from ...solvers.ode.crossings import CrossingSearch
from ...solvers.ode.integrator import Integrator
from ...system import scales
from ...system.delays import Past
from ...system.system import System
from ...system.transit import conserved_weights
from ..simulation.integration import followed, integrator, time_of_mismatch

# The times at which a past is sampled. Only small changes to it are interpolated between them.
_PAST_SAMPLES = 48
# Steps in which to see the swing of each total, and so to place the section. With delays the trajectory
# begins at the start, and not on its way round.
_SCOUTING_STEPS, _DELAYED_SCOUTING_STEPS = 400, 3000
_SCOUTING_TOLERANCE = 1e-6
# A turn that takes this many steps has left the section for good.
_LONGEST_TURN = 10_000
# A total that stays below this share of the greatest is no more than a trace.
_TRACE = 1e-12


class Point(NamedTuple):
    """A state with its past, if there are delays. `took` and `high` are of the turn that led to it."""

    state: np.ndarray
    past: Past | None = None
    took: float = 0.0
    high: np.ndarray = np.zeros(1)


class NoReturnError(Exception):
    """The trajectory does not come back to the section."""


class PoincareMap(ABC):
    def __init__(self, system: System) -> None:
        self.system, self.steps = system, 0
        self._longest = max(system.lags.values(), default=0.0)
        self._ages = np.linspace(-self._longest, 0, _PAST_SAMPLES + 1)
        with_amounts = system.variant(replace(system.model, flows=system.model.all_flows, events=()))
        #: The totals that neither flows nor events change.
        self.groups = with_amounts.groups
        #: Whether there are any, those with people in transit included.
        self.keeps_totals = bool(
            self.groups or (self._longest and len(conserved_weights(with_amounts.frozen)))
        )

    def finer(self, factor: int) -> "PoincareMap":
        """The same map, with a past sampled this many times as often."""
        other = copy.copy(self)
        other._ages = np.linspace(-self._longest, 0, factor * _PAST_SAMPLES + 1)
        return other

    @abstractmethod
    def _turn(self, start: Point, tolerance: float) -> tuple[Integrator, np.ndarray, float]:
        """The run, the state at its end, and the time that it took."""

    def __call__(self, point: Point, tolerance: float, times: int = 1) -> Point:
        took, high = 0.0, point.state.max(axis=1)
        for _ in range(times):
            held = [point.past] if point.past else []
            earlier = partial(_held_past, held) if held else None
            run, state, span = self._turn(Point(point.state, earlier), tolerance)
            if span > 2 * self._longest:
                # Or each past would keep all those before it alive.
                held.clear()
            self.steps += run.steps
            took, high = took + span, np.maximum(high, run.peak)
            point = Point(np.maximum(state, 0), _past_of(run, span), took, high)
        return point

    def flat(self, point: Point) -> np.ndarray:
        """Each row's samples of the past, if any, and then its present."""
        if point.past is None:
            return point.state
        return np.hstack([*map(point.past, self._ages[:-1]), point.state])

    def nudged(self, point: Point, change: np.ndarray) -> Point:
        """`change` is laid out as `flat` is."""
        samples = change.reshape(len(change), -1, point.state.shape[1])
        state = np.maximum(point.state + samples[:, -1], 0)
        if (past := point.past) is None:
            return point._replace(state=state)
        between = scipy.interpolate.CubicSpline(self._ages, samples, axis=1)
        return point._replace(state=state, past=lambda t: past(t) + between(t))


def _held_past(held: list[Past], t: float) -> np.ndarray:
    return held[0](t)


def _past_of(run: Integrator, end: float) -> Past | None:
    if (history := run.history) is None:
        return None
    shape = run.state.shape

    def past(t: float) -> np.ndarray:
        state = np.zeros(shape)
        state[history.rows] = history(end + t)
        return state

    return past


def require_repetition(system: System) -> None:
    """Refuse rates and events that do not repeat with the period."""
    model, period = system.model, system.period
    assert period is not None
    if (t := time_of_mismatch(system, period)) is not None:
        remedy = "Give the period with which every rate repeats, or write mod(t, period) for t."
        if model.series:
            remedy += " A series repeats if it has the key period."
        raise InputError(
            f"the rates at t = {t:.6g} are not those of one period later",
            remedy,
            model.place("[model] period"),
        )
    for event in model.events:
        assert event.every is not None
        turns = period / system.scope.number(event.every, f"{event.entry}, every", above=0)
        if abs(turns - round(turns)) > SAME_TIME * turns:
            raise InputError(
                f"the event comes {turns:.10g} times in a period, so it does not repeat with it",
                "Make [model] period a whole multiple of every.",
                model.place(f"{event.entry}, every"),
            )


class PeriodMap(PoincareMap):
    """For rates and events that repeat with the system's period."""

    def _turn(self, start: Point, tolerance: float) -> tuple[Integrator, np.ndarray, float]:
        period = self.system.period
        assert period is not None
        run = integrator(self.system, start.state, [period], tolerance, past=start.past)
        run.advance(period)
        return run, run.state, period


class ReturnMap(PoincareMap):
    """For rates that do not change in time: where the total that swings most rises through its middle."""

    def __init__(self, system: System, state: np.ndarray) -> None:
        super().__init__(system)
        self._horizon = 1e6 * max(1 / scales.fastest_rate(system, state), self._longest)
        run, seen = integrator(system, state, [self._horizon], _SCOUTING_TOLERANCE), []
        budget = _DELAYED_SCOUTING_STEPS if self._longest else _SCOUTING_STEPS
        run.advance(self._horizon, lambda t: seen.append(run.state.sum(axis=1)), budget)
        late = np.array(seen[len(seen) // 3 :])
        low, high = late.min(axis=0), late.max(axis=0)
        middles = (low + high) / 2
        turns = (np.diff((late > middles).astype(int), axis=0) > 0).sum(axis=0)
        half = len(late) // 2
        lasts = late[half:].max(axis=0) > (3 * high + low) / 4
        swing = (high - low) / np.maximum(high, 1e-300) * (high > _TRACE * high.max())
        self._row = int(np.lexsort((swing, (swing > 0) & (turns > 0) & lasts))[-1])
        self._level = middles[self._row]
        self.start = Point(run.state, _past_of(run, run.time))

    def _is_above(self, t: float, state: np.ndarray) -> np.ndarray:
        total = state[self._row].sum()
        return np.array([[total >= self._level], [total], [self._level]])

    def _turn(self, start: Point, tolerance: float) -> tuple[Integrator, np.ndarray, float]:
        run = integrator(self.system, start.state, [self._horizon], tolerance, past=start.past)
        # The start may lie on either side of the section, so the way back begins once the total falls below.
        before = -np.inf
        while (total := run.state[self._row].sum()) >= min(before, self._level):
            if run.advance(self._horizon, budget=run.steps + 1) or run.steps >= _LONGEST_TURN:
                raise NoReturnError
            before = total
        if CrossingSearch(run, self._is_above).advance(self._horizon, None, _LONGEST_TURN) is not None:
            raise NoReturnError
        # The section is overshot by so short a time that one of Euler's steps is exact.
        rates = followed(run).rates(run.time, run.state)
        rest = (self._level - run.state[self._row].sum()) / rates[self._row].sum()
        return run, run.state + rest * rates, run.time + rest
