"""The equilibrium, with its totals, measures and stability."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import warn
from ...model.scenario import Scenario
from ...system import scales
from ...system.system import System
from ..accuracy import error_entries, refine
from ..counters import counter_notes
from ..fields import field_dataset, region_integrals
from ..result import FROZEN_NOTE, Result, analysis, event_notes
from ..setup import discretise
from .collapse import collapse
from .stability import without_linearisation
from .steady_state import SteadyState, steady_state

if TYPE_CHECKING:
    import xarray as xr

_LEADING = 6


@analysis
def equilibrium(scenario: Scenario, *, tol: float | None = None) -> "Equilibrium":
    """The steady state that the initial state of `scenario` leads to, or circles.

    With `tol`, the grid is refined until the relative error of every total and measure is below that.

        ef.equilibrium(ef.load("jump-sis")).totals["I"]
    """
    system = discretise(scenario._model)
    if tol is None:
        return Equilibrium(scenario, system, steady_state(system.frozen))
    refined = refine(
        system, lambda level, near: steady_state(level.frozen, near), summary, relative_error, tol
    )
    result = Equilibrium(scenario, system, refined.solutions[-1], refined.values, tol)
    result.error = relative_error(refined.values, refined.errors)
    return result


def summary(solution: SteadyState) -> np.ndarray:
    """The totals, then the measures."""
    system, state = solution.system, solution.state
    return np.array([*system.space.integrate(state), *system.measures(0.0, state).values()])


def relative_error(values: np.ndarray, errors: np.ndarray) -> float:
    """The worst, among the values that can be told from zero."""
    size = np.maximum(np.abs(values), errors)
    telling = np.isfinite(size) & (size > 1e-11 * np.nanmin([np.nanmax(np.abs(values)), 1.0]))
    return float((errors[telling] / size[telling]).max(initial=0.0))


class Equilibrium(Result):
    """A steady state: `kind` is "endemic" or "disease-free".

    `totals`, `min` and `max` are by compartment. `eigenvalues` are the leading ones, without the zeros of
    conserved totals. If the state is unstable at time order 1 but memory can steady it, it is stable for
    orders below `stable_below_order`. `error` estimates the relative error due to the grid, or is None.
    """

    _json_keys = ("kind", "stable", "stable_below_order", "residual", "totals", "min", "max", "measures")
    _solvers = ("_solution",)

    def __init__(
        self,
        scenario: Scenario,
        system: System,
        solution: SteadyState,
        values: np.ndarray | None = None,
        tol: float | None = None,
    ) -> None:
        self.scenario, self._solution, self._tol = scenario, solution, tol
        self._space = solution.system.space
        names, state, found = solution.system.names, solution.state, solution.stability
        numbers = (summary(solution) if values is None else values).tolist()
        self.totals: dict[str, float] = dict(zip(names, numbers, strict=False))
        measured = solution.system.model.measures
        self.measures: dict[str, float] = dict(zip(measured, numbers[len(names) :], strict=True))
        self.min: dict[str, float] = dict(zip(names, state.min(axis=1).tolist(), strict=True))
        self.max: dict[str, float] = dict(zip(names, state.max(axis=1).tolist(), strict=True))
        self.kind = "endemic" if any(self.max[name] > 0 for name in system.model.infected) else "disease-free"
        self.eigenvalues: np.ndarray = found.eigenvalues[:_LEADING]
        self.stable = system.time_order < found.critical_order
        can_remember = 0 < found.critical_order < 1 and not system.has_delays
        self.stable_below_order = found.critical_order if can_remember else None
        self._fastest_reaction = scales.fastest_reaction(solution.system, state)
        self.residual = _residual(solution.system, state, self._fastest_reaction)
        self.error: float | None = None
        self.notes = self._notes(system)

    def _notes(self, system: System) -> list[str]:
        solution, notes, warnings = self._solution, [], []
        if system.has_time:
            notes.append(FROZEN_NOTE)
        notes += event_notes(system.model, subject="The equilibrium")
        notes += counter_notes(solution.counters, "The equilibrium")
        if solution.depends_on_path:
            notes.append("This is one of a family of steady states: another start would lead to another.")
            if system.time_order < 1:
                warnings.append(
                    "It is the one reached at time order 1; with memory the course may end at another."
                )
        infected = system.model.infected
        if infected and self.kind != "endemic" and not system.initial[system.rows(infected)].any():
            notes.append(
                "Nobody is infected at the start. Seed an infection under [initial] to find an endemic state."
            )
        notes += solution.notes
        warnings += [*solution.warnings, *solution.system.fluxes.unresolved(0.0, solution.state).values()]
        for name, density in zip(solution.system.names, solution.state, strict=True):
            if where := collapse(solution.system, density):
                warnings.append(f"{name} has piled up: {where}. Its totals may depend on the grid; try tol.")
        if not len(self.eigenvalues) and solution.state.size > len(solution.system.groups):
            notes.append("The leading eigenvalues are too crowded to resolve, so none is given.")
        if self.residual > 1e-6:
            warnings.append(f"The residual is {self.residual:.1g}, so this may not be a steady state.")
        if not solution.stability.is_certain:
            warnings.append(
                "An eigenvalue near the imaginary axis did not converge, "
                "so check the stability by a simulation."
            )
        warnings += without_linearisation(solution.system, solution.state)
        warnings += [
            f"The measure {name} is not a finite number."
            for name, value in self.measures.items()
            if not np.isfinite(value)
        ]
        for warning in warnings:
            warn(warning)
        return notes + warnings

    @cached_property
    def fields(self) -> "xr.Dataset":
        """The density of each compartment, and on a map with regions `region_totals`."""
        system, state = self._solution.system, self._solution.state
        densities = dict(zip(system.names, state, strict=True))
        fields = field_dataset(self.scenario, "equilibrium", system.space, densities)
        if regions := system.space.regions:
            fields["region_totals"] = ("region", "compartment"), region_integrals(system) @ state.T
            fields = fields.assign_coords(region=list(regions), compartment=list(system.names))
        return fields.assign_attrs(infected=" ".join(system.model.infected))

    def _json_extras(self) -> dict[str, Any]:
        eigenvalues = [[z.real, z.imag] for z in self.eigenvalues]
        return {"eigenvalues": eigenvalues, **error_entries(self.error, self._tol), "cells": self._space.size}


def _residual(system: System, state: np.ndarray, fastest_reaction: float) -> float:
    """The largest rate of change, against the size of the terms that must cancel in it."""
    speed = max(fastest_reaction, scales.hidden_flow(system)) or 1.0
    movement = np.array([law.bound if law else 0.0 for law in system.jacobian(0.0, state).laws])
    terms = scales.sizes(state) * (speed + movement)
    return float((np.abs(system.rates(0.0, state)).max(axis=1) / terms).max())
