"""The main job: R0, the equilibrium and the simulation together, each with its grid error."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..analysis.equilibrium.equilibrium import Equilibrium, equilibrium
from ..analysis.periodic.cycle import Cycle, cycle_of, is_forced
from ..analysis.reproduction.r0 import R0, r0
from ..analysis.run import Run
from ..analysis.setup import discretise
from ..analysis.simulation.integration import saved_times
from ..analysis.simulation.simulate import admit, simulate
from ..analysis.workers import Assistant
from ..errors import ComputationError, EpifieldError, InfiniteR0Error, noting, warn
from ..files.stored.folder import writing
from ..files.stored.identity import Inputs
from ..model.scenario import Scenario
from ..report.words.text import describe, outcome_blocks, r0_block
from ..system.system import System
from ..threads import serial_blas
from .grid_errors import GridErrors
from .horizon import with_times
from .run_files import Drawings, export_run

if TYPE_CHECKING:
    import xarray as xr

# With more values in a state, the solvers have work for every core, and memory counts for more than figures.
_ASSISTED_SIZE = 100_000
# Beside a Hopf point or in chaos the full search for a cycle takes a minute, and here nobody asked for it.
_PATIENCE = 0.15


def run(
    scenario: Scenario,
    *,
    cumulative: str | Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Run:
    """R0, the equilibrium and the simulation of `scenario`, which adds up the flows in `cumulative`.

    With a folder `out`, it also writes the report, figures and fields there. `overwrite` replaces an earlier
    run's, and `resume` continues one that was cut short.

        ef.run(ef.load("sir"), cumulative="S -> I", out="outbreak").r0.value
    """
    with writing(out, "run", overwrite, resume):
        return MainJob(None if out is None else Path(out), Assistant()).run(scenario, cumulative)


class MainJob:
    """In a folder that the caller has claimed. `tell` is given each answer in words, once it is known."""

    def __init__(
        self, folder: Path | None, assistant: Assistant, tell: Callable[[str], None] | None = None
    ) -> None:
        self._folder, self._assistant, self._tell = folder, assistant, tell
        self._drawings = Drawings(assistant)
        self._caught: list[str] = []

    def run(self, scenario: Scenario, cumulative: str | Sequence[str] = ()) -> Run:
        inputs = Inputs(scenario)
        result = self._answers(scenario, cumulative)
        said = [note for part in (result.r0, result.equilibrium, result.cycle) if part for note in part.notes]
        result.notes = [note for note in dict.fromkeys(self._caught) if note not in said]
        inputs.confirm()
        if self._tell:
            self._tell("\n\n".join(outcome_blocks(result)))
        if self._folder is not None:
            export_run(result, self._folder, self._drawings)
        return result

    def _answers(self, scenario: Scenario, cumulative: str | Sequence[str]) -> Run:
        with noting(self._caught):
            system, schedule, times = discretise(scenario._model), scenario._model.schedule, None
            if schedule.save or schedule.end:
                times = saved_times(system)
                admit(system, len(times), in_memory=self._folder is None)
            if system.initial.size > _ASSISTED_SIZE:
                self._assistant.close()
            errors = GridErrors(scenario, system, times, self._assistant)
            reproduction = _r0(scenario, errors)
        if self._tell:
            self._tell(f"{scenario.title}\n\n{r0_block(reproduction)}".lstrip())
        if reproduction is not None:
            self._drawings.begin("r0", reproduction)
        if times is None:
            steady = self._equilibrium(scenario, errors)
            scenario, notes = with_times(scenario, system, reproduction, steady)
            self._caught += notes
            # Its start may have been disturbed.
            simulation = self._simulation(scenario, cumulative, errors, None)
        else:
            # Its figure is the slowest to draw, which can be done while the equilibrium is sought.
            simulation = self._simulation(scenario, cumulative, errors, system)
            steady = self._equilibrium(scenario, errors)
        result = Run(scenario, reproduction, steady, simulation, system.space, folder=self._folder)
        with noting(self._caught), serial_blas():
            errors.warn(reproduction)
            result.cycle = _cycle(result, system)
        return result

    def _equilibrium(self, scenario: Scenario, errors: GridErrors) -> Equilibrium | None:
        with noting(self._caught):
            try:
                steady = equilibrium(scenario)
            except ComputationError as error:
                warn(str(error))
                return None
        self._drawings.begin("equilibrium", steady)
        errors.of_equilibrium(steady)
        return steady

    def _simulation(
        self, scenario: Scenario, cumulative: str | Sequence[str], errors: GridErrors, system: System | None
    ) -> "xr.Dataset":
        with noting(self._caught):
            simulation = simulate(scenario, cumulative=cumulative, out=self._folder)
            system = system or discretise(scenario._model)
        # A resumed simulation brings notes of its own.
        said_now = {" ".join(note.split()) for note in self._caught}
        self._caught += [
            note for note in simulation.attrs.get("notes", "").splitlines() if note not in said_now
        ]
        self._drawings.begin("simulation", simulation)
        errors.of_simulation(simulation, system)
        if self._tell:
            self._tell(describe(simulation))
        return simulation


def _r0(scenario: Scenario, errors: GridErrors) -> R0 | None:
    try:
        reproduction = r0(scenario)
    except InfiniteR0Error as error:
        warn(f"{error.cause[0].upper()}{error.cause[1:]}.")
        return None
    errors.of_r0(reproduction)
    return reproduction


def _cycle(result: Run, system: System) -> Cycle | None:
    """That of seasons or pulses, or the one round an equilibrium."""
    solution = result.equilibrium._solution if result.equilibrium else None
    circles = solution is not None and solution.circles and system.frozen is system
    if system.time_order < 1 or not (is_forced(system) or circles):
        return None
    try:
        found = cycle_of(result.scenario, system, solution, _PATIENCE if circles else 1.0)
    except EpifieldError as error:
        warn(f"No cycle is given: {error}")
        return None
    return found if found.period else None
