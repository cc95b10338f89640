"""The equilibrium, with its totals, measures and stability."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import noting, warn
from ...model.scenario import Scenario
from ...system import scales
from ...system.system import System
from ...threads import serial_blas
from ..accuracy import refine
from ..counters import counter_notes
from ..fields import field_dataset, finite, region_integrals
from ..result import FROZEN_NOTE, Result, event_notes
from ..setup import discretise
from .collapse import collapse
from .stability import without_linearisation
from .steady_state import SteadyState, steady_state

if TYPE_CHECKING:
    import xarray as xr

_LEADING = 6


def equilibrium(scenario: Scenario, *, tol: float | None = None) -> "Equilibrium":
    """The steady state that the initial state leads to, or circles.

    With `tol`, refine the grid until the relative error of every total and measure is below that.
    """
    caught: list[str] = []
    with serial_blas():
        with noting(caught):
            system = discretise(scenario._model)
        if tol is None:
            result = Equilibrium(scenario, system, steady_state(system.frozen))
        else:
            refined = refine(
                system, lambda level, near: steady_state(level.frozen, near), summary, relative_error, tol
            )
            result = Equilibrium(scenario, system, refined.solutions[-1], refined.values, tol)
            result.error = relative_error(refined.values, refined.errors)
    result.notes += dict.fromkeys(caught)
    return result


def summary(solution: SteadyState) -> np.ndarray:
    """The totals, then the measures."""
    system, state = solution.system, solution.state
    return np.array([*state.sum(axis=1) * system.space.cell_volume, *system.measures(0.0, state).values()])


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
        self.residual = _residual(solution.system, state)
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
        if (
            system.model.infected
            and not system.initial[system.rows(system.model.infected)].any()
            and self.kind != "endemic"
        ):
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

    def _maps(self) -> dict[str, np.ndarray]:
        return dict(zip(self._solution.system.names, self._solution.state, strict=True))

    @cached_property
    def fields(self) -> "xr.Dataset":
        """The density of each compartment, and on a map with regions `region_totals`."""
        system = self._solution.system
        fields = field_dataset(self.scenario, "equilibrium", system.space, self._maps())
        if regions := system.space.regions:
            fields["region_totals"] = (
                ("region", "compartment"),
                region_integrals(system) @ self._solution.state.T,
            )
            fields = fields.assign_coords(region=list(regions), compartment=list(system.names))
        return fields.assign_attrs(infected=" ".join(system.model.infected))

    def to_dict(self) -> dict[str, Any]:
        names = ("kind", "stable", "stable_below_order", "residual", "totals", "min", "max", "measures")
        result = {name: getattr(self, name) for name in names}
        result["eigenvalues"] = [[z.real, z.imag] for z in self.eigenvalues]
        if self.error is not None:
            result["error"] = self.error
        if self._tol is not None:
            result["converged"] = self.error is not None and self.error <= self._tol
        return finite(result | {"cells": self._space.size, "notes": self.notes})


def _residual(system: System, state: np.ndarray) -> float:
    """The largest rate of change, against the size of the terms that must cancel in it."""
    speed = max(scales.fastest_reaction(system, state), scales.hidden_flow(system)) or 1.0
    terms = scales.sizes(state) * [
        speed + (law.bound if law else 0.0) for law in system.jacobian(0.0, state).laws
    ]
    return float((np.abs(system.rates(0.0, state)).max(axis=1) / terms).max())
