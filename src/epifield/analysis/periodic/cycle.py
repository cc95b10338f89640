"""The periodic solution that the start leads to."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import ComputationError, InputError, quietly, warn
from ...model.scenario import Scenario
from ...solvers.ode.integrator import Integrator
from ...system.events import timetable
from ...system.system import System
from ...threads import serial_blas
from ..counters import counter_notes, counters, without_counters
from ..equilibrium.steady_state import SteadyState, steady_state
from ..repeated_warnings import once_each
from ..result import Result, analysis, event_notes, grid_note
from ..setup import discretise
from ..simulation.integration import followed, integrator
from ..simulation.simulate import Recorder
from .orbits import MOST_TURNS, TOLERANCE, Orbit, OrbitSearch
from .poincare import PeriodMap, Point, ReturnMap, require_repetition

if TYPE_CHECKING:
    import xarray as xr

# The totals are read this many times in each of the solver's steps, and in each turn at least the second.
_READINGS_PER_STEP, _READINGS = 4, 400
# The times in each turn at which the fields are kept, and the most values that they may hold.
_FRAMES, _MOST_VALUES = 100, 2e7
# Totals that swing by less than this share stand still.
_STILL = 1e-6
_LEADING = 6
# A leading multiplier with a greater error has no second decimal.
_BLURRED = 0.02


@analysis
@once_each()
def cycle(scenario: Scenario) -> "Cycle":
    """The periodic solution that the start of `scenario` leads to.

    It may be that of seasons, of pulses, or of the model's own.

        ef.cycle(ef.load("pulse-vaccination")).period
    """
    return cycle_of(scenario, discretise(scenario._model))


def cycle_of(
    scenario: Scenario,
    system: System,
    solution: SteadyState | None = None,
    patience: float = 1.0,
    needs_multipliers: bool = True,
) -> "Cycle":
    """`solution` is its steady state, if that is known. `patience` is the share of the usual search.

    Unless it `needs_multipliers`, they are refined only where they are near 1.
    """
    written, system = system.model, _repeating(system)
    notes = event_notes(written, True, "The cycle")
    if counting := counters(system):
        system = system.variant(without_counters(system.model, counting))
        notes += counter_notes(counting, "The cycle")
    if system.is_periodic:
        search = OrbitSearch(PeriodMap(system), Point(system.initial))
    else:
        with quietly(), suppress(ComputationError):
            solution = solution or steady_state(system)
        if solution and not (solution.circles or solution.warnings):
            reason = "The start leads to a steady state, which equilibrium gives."
            if len(solution.stability.growing):
                reason += " That is unstable: a start further from it, or less even, may lead to a cycle."
            return Cycle(scenario, system, None, [reason, *notes, *solution.notes])
        start = system.initial
        if solution and not system.has_delays:
            start = solution.reached[solution.system.rows(system.names)]
        section = ReturnMap(system, start)
        search = OrbitSearch(section, section.start)
    if (orbit := search.orbit(patience)) is None:
        turns = "periods" if system.is_periodic else "turns"
        reason = (
            f"The course was followed for {search.count} {turns}, to t = {search.time:.4g}, and "
            f"did not come to repeat within {MOST_TURNS} of them. It may be chaotic, quasi-periodic, "
            "growing or slow to settle: look at it with simulate."
        )
        if patience < 1:
            reason += " The command cycle follows it further."
        warn(reason)
        if system.space.size > 1 and not system.is_periodic:
            notes.append("A cycle in which no total changes, such as a wave that goes round, is not found.")
        notes.insert(0, reason)
    elif needs_multipliers or abs(abs(orbit.multipliers.values[0]) - 1) < _BLURRED:
        orbit = search.sharpened(orbit)
    return Cycle(scenario, system, orbit, notes, search.infected)


def is_forced(system: System) -> bool:
    """Whether it has seasons, or events that repeat."""
    return system.is_periodic or any(event.every for event in system.model.events)


def _repeating(system: System) -> System:
    """The system whose periods are all alike. Pulses need no [model] period to tell theirs."""
    model = system.model
    if system.time_order < 1:
        raise InputError(
            "with memory no course repeats exactly, so there is no cycle",
            "Set time_order to 1, or use simulate.",
            model.place("[model] time_order"),
        )
    for event in model.events:
        if event.when:
            raise InputError(
                "a cycle is not sought through an event with a condition",
                "Use simulate, or write the condition into the rates.",
                model.place(f"{event.entry}, when"),
            )
    if system.period is None and (pulses := [event.every for event in model.events if event.every]):
        longest = max(pulses, key=lambda every: system.scope.number(every, "[[events]] every", above=0))
        system = system.variant(replace(model, period=longest))
    if system.has_time and not system.is_periodic:
        raise InputError(
            "the rates change in time, and no period is given",
            "Give the period with which they repeat.",
            model.place("[model] period"),
        )
    if system.is_periodic:
        require_repetition(system.periodic)
    return system.periodic


class Cycle(Result):
    """A periodic solution. If the start leads to none, `period` and `stable` are None and `notes` say why.

    `totals` has each compartment's `min`, `mean` and `max` over time. With seasons or pulses, `multiple` is
    the period in units of theirs. `multipliers` are Floquet's leading ones, each within its
    `multiplier_errors`.
    """

    _json_keys = ("period", "multiple", "stable", "kind", "totals")
    _solvers = ("_system", "_orbit")

    def __init__(
        self,
        scenario: Scenario,
        system: System,
        orbit: Orbit | None,
        notes: list[str],
        infected_by_turn: Sequence[float] = (),
    ) -> None:
        self._infected_by_turn, self._cells = infected_by_turn, system.space.size
        self.scenario, self._system, self._orbit, self.notes = scenario, system, orbit, notes
        self.period = orbit.point.took if orbit else None
        self.stable = orbit.is_stable if orbit else None
        self.multiple = orbit.turns if orbit and system.is_periodic else None
        self.multipliers = orbit.multipliers.values[:_LEADING] if orbit else np.zeros(0)
        self.multiplier_errors = orbit.multipliers.errors[:_LEADING] if orbit else np.zeros(0)
        self.totals: dict[str, dict[str, float]] = {}
        #: As an equilibrium has them: mean totals and measures, and the least and greatest densities.
        self._summary: dict[str, dict[str, float]] = {}
        self.kind: str | None = None
        if orbit is not None:
            self._read(orbit)
            is_endemic = any(self.totals[name]["max"] > 0 for name in system.model.infected)
            self.kind = "endemic" if is_endemic else "disease-free"
            self._remark(orbit)

    def _run(self, orbit: Orbit, tolerance: float = TOLERANCE) -> Integrator:
        point = orbit.point
        return integrator(self._system, point.state, [point.took], tolerance, past=point.past)

    def _read(self, orbit: Orbit) -> None:
        system, period, steps = self._system, orbit.point.took, [0.0]
        with quietly():
            self._run(orbit).advance(period, steps.append)
        stops = np.interp(
            np.arange(_READINGS_PER_STEP * len(steps)) / _READINGS_PER_STEP, range(len(steps)), steps
        )
        uniform = np.linspace(0, period, _READINGS * orbit.turns + 1)
        stops = np.unique(np.concatenate([stops, uniform]).clip(0, period))
        stops = stops[np.diff(stops, append=np.inf) > 1e-7 * period]
        run, times = self._run(orbit), list[float]()
        rows, measures, lows, highs = (list[Any]() for _ in range(4))

        def read(t: float) -> None:
            times.append(t)
            rows.append(system.space.integrate(run.state))
            lows.append(run.state.min(axis=1))
            highs.append(run.state.max(axis=1))
            measures.append([*followed(run).measures(t, run.state).values()] if system.model.measures else [])

        # A step ends before the events of its last moment, and a stop after them.
        for stop in np.union1d(stops, [t for t, _ in timetable(system, period) if t <= period]):
            run.advance(stop, read)
            read(stop)
        means, measured = (np.trapezoid(table, times, axis=0) / period for table in (rows, measures))
        columns = zip(system.names, np.min(rows, axis=0), means, np.max(rows, axis=0), strict=True)
        self.totals = {
            name: {"min": float(a), "mean": float(b), "max": float(c)} for name, a, b, c in columns
        }
        by_name = {"totals": means, "min": np.min(lows, axis=0), "max": np.max(highs, axis=0)}
        self._summary = {key: dict(zip(system.names, v.tolist(), strict=True)) for key, v in by_name.items()}
        self._summary["measures"] = dict(zip(system.model.measures, measured.tolist(), strict=True))

    def _remark(self, orbit: Orbit) -> None:
        system, warnings = self._system, []
        if all(total["max"] - total["min"] <= _STILL * total["max"] for total in self.totals.values()):
            self.notes.append("No total changes in the course of it.")
        if system.grid is not None:
            self.notes.append(grid_note(system.space.size, "The cycle is that"))
        infected = system.model.infected
        if infected and self.kind != "endemic" and not system.initial[system.rows(infected)].any():
            self.notes.append("Nobody is infected at the start. Seed an infection to find an endemic cycle.")
        size, error = abs(self.multipliers[0]), self.multiplier_errors[0]
        if abs(size - 1) < error:
            warnings.append(
                f"A multiplier has the size 1, within {error:.0e}. So this is one of a family of "
                "cycles, or on the verge of losing its stability, or very slow to attract."
            )
        elif error > _BLURRED * max(size, 1):
            warnings.append(f"The leading multiplier is known only within {error:.0e}.")
        if not orbit.is_reached:
            warnings.append(
                "The course was on its way to this cycle, but had not reached it. Check with simulate."
            )
        for warning in warnings:
            warn(warning)
        self.notes += warnings

    @cached_property
    def fields(self) -> "xr.Dataset | None":
        """One period, laid out as a simulation is."""
        if (orbit := self._orbit) is None:
            return None
        count = int(max(4, min(_FRAMES * orbit.turns, _MOST_VALUES / orbit.point.state.size)))
        times, records = np.linspace(0, orbit.point.took, count + 1), []
        with serial_blas(), quietly():
            run = self._run(orbit, 100 * TOLERANCE)
            recorder = Recorder(followed(run), [])
            for t in times:
                run.advance(t)
                records.append(recorder.record(t, run.state, followed(run)))
        fields = recorder.blank(self.scenario, times).drop_vars("date", errors="ignore")
        for name in records[0].keys() & fields.keys():
            fields[name] = fields[name].copy(data=np.array([record[name] for record in records]))
        return fields.assign_attrs(period=orbit.point.took, tolerance=100 * TOLERANCE)

    def _json_extras(self) -> dict[str, Any]:
        multipliers = [[z.real, z.imag] for z in self.multipliers]
        return {"multipliers": multipliers, "multiplier_errors": self.multiplier_errors, "cells": self._cells}
