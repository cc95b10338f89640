"""The error due to the grid in each part of a run."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..analysis.accuracy import on_other_grid, other_grid, other_grid_values
from ..analysis.equilibrium.equilibrium import Equilibrium, relative_error, summary
from ..analysis.equilibrium.steady_state import steady_state
from ..analysis.reproduction.invasion import invasion
from ..analysis.reproduction.r0 import R0
from ..analysis.simulation.integration import integrator
from ..analysis.simulation.simulate import TOLERANCE
from ..analysis.workers import Assistant
from ..errors import warn
from ..model.scenario import Scenario
from ..system.system import System
from ..threads import serial_blas

if TYPE_CHECKING:
    import xarray as xr

# A slight shift in the timing of a steep curve is a large change, so the simulation is allowed more.
_TOO_COARSE = {"R0": 0.02, "the simulation": 0.05, "the equilibrium": 0.02}

_Solve = Callable[[System], np.ndarray]


class GridErrors:
    """Gives each part its `error`. Solves on the second grid need no result of the first, so can go ahead."""

    def __init__(
        self, scenario: Scenario, system: System, times: np.ndarray | None, assistant: Assistant
    ) -> None:
        self._system, self._shares = system, dict[str, float | None]()
        self._ahead: dict[str, Callable[[], np.ndarray | None]] = {}
        solves: dict[str, _Solve] = {} if times is None else {"the simulation": partial(_totals, times)}
        if system.grid is not None:
            for name, solve in (solves | {"the equilibrium": _steady_values}).items():
                task = partial(_on_second_grid, scenario, other_grid(system.grid), solve)
                self._ahead[name] = assistant.begin(task)

    def _errors(self, name: str, system: System, solve: _Solve, values: np.ndarray) -> np.ndarray | None:
        self._shares[name] = None
        with serial_blas():
            return on_other_grid(system, solve, values, self._ahead.get(name))

    def of_r0(self, reproduction: R0) -> None:
        value = np.array([reproduction.value])
        errors = self._errors("R0", self._system, lambda other: np.array([invasion(other).value]), value)
        if errors is not None:
            reproduction.error, self._shares["R0"] = float(errors[0]), relative_error(value, errors)

    def of_equilibrium(self, steady: Equilibrium) -> None:
        values = summary(steady._solution)
        errors = self._errors("the equilibrium", self._system, _steady_values, values)
        if errors is not None:
            self._shares["the equilibrium"] = steady.error = relative_error(values, errors)

    def of_simulation(self, simulation: "xr.Dataset", system: System) -> None:
        times, totals = simulation["time"].values, simulation["totals"].values
        if (errors := self._errors("the simulation", system, partial(_totals, times), totals)) is not None:
            share = relative_error(totals.max(axis=0), errors.max(axis=0))
            self._shares["the simulation"] = simulation.attrs["error"] = share

    def warn(self, reproduction: R0 | None) -> None:
        remedy, coarse = "Lower cell_size." if self._system.space.geography else "Raise cells.", []
        for name, most in _TOO_COARSE.items():
            share = self._shares.get(name, 0.0)
            if share is None:
                warn(f"The grid error of {name} is unknown: the solve on a second grid failed.")
            elif share > most:
                coarse.append(f"{name} by {share:.0%}")
        if coarse:
            warn(f"The grid is too coarse: the cell size changes {', '.join(coarse)}. {remedy}")
        if reproduction and (reproduction.error or 0.0) > max(abs(reproduction.value - 1), 1e-8):
            warn(f"The grid is too coarse to tell on which side of 1 R0 lies. {remedy}")


def _on_second_grid(scenario: Scenario, factor: float, solve: _Solve) -> np.ndarray | None:
    with serial_blas():
        return other_grid_values(scenario._model, factor, solve)


def _steady_values(system: System) -> np.ndarray:
    return summary(steady_state(system.frozen))


def _totals(times: np.ndarray, system: System) -> np.ndarray:
    run, rows = integrator(system, system.initial, times, TOLERANCE, system.time_order), []
    for t in times:
        run.advance(t)
        rows.append(system.space.integrate(run.state))
    return np.array(rows)
