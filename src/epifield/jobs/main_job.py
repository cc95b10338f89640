"""The main job: R0, the equilibrium and the simulation together, each with its grid error."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..analysis.accuracy import on_other_grid
from ..analysis.courses.course import integrator, saved_times
from ..analysis.courses.simulation import TOLERANCE, admit, simulate
from ..analysis.cycle import Cycle, cycle_of, is_forced
from ..analysis.invading.reproduction import invasion, r0
from ..analysis.run import Run
from ..analysis.setup import discretise
from ..analysis.steady.equilibrium import Equilibrium, equilibrium, relative_error, summary
from ..analysis.steady.settling import steady_state
from ..errors import ComputationError, EpifieldError, noting, warn
from ..files.stored.folder import writing
from ..files.stored.identity import Inputs
from ..model.scenario import Scenario
from ..system.system import System
from ..threads import serial_blas
from . import export
from .horizon import with_times

# A slight shift in the timing of a steep curve is a large change, so the simulation is allowed more.
_TOO_COARSE = {"R0": 0.02, "the equilibrium": 0.02, "the simulation": 0.05}


def run(
    scenario: Scenario,
    *,
    cumulative: str | Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Run:
    """R0, the equilibrium and the simulation. With a folder `out`, also the report, figures and fields."""
    with writing(out, "run", overwrite, resume):
        inputs = Inputs(scenario)
        result = _run(scenario, cumulative, None if out is None else Path(out))
        inputs.confirm()
        if result.folder is not None:
            export.export(result, result.folder)
    return result


def _run(scenario: Scenario, cumulative: str | Sequence[str], folder: Path | None) -> Run:
    heard: list[str] = []
    with noting(heard):
        system, schedule = discretise(scenario._model), scenario._model.schedule
        if has_times := bool(schedule.save or schedule.end):
            admit(system, len(saved_times(system)), in_memory=folder is None)
        reproduction = r0(scenario)
        try:
            steady: Equilibrium | None = equilibrium(scenario)
        except ComputationError as error:
            steady = None
            warn(str(error))
        if not has_times:
            scenario, notes = with_times(scenario, reproduction, steady)
            heard += notes
        simulation = simulate(scenario, cumulative=cumulative, out=folder)
        # A resumed simulation brings notes of its own.
        said_now = {" ".join(note.split()) for note in heard}
        heard += [note for note in simulation.attrs.get("notes", "").splitlines() if note not in said_now]
        result = Run(scenario, reproduction, steady, simulation, folder=folder)
        with serial_blas():
            _estimate_errors(result, system)
            result.cycle = _cycle(result, system)
    said = (
        reproduction.notes + (steady.notes if steady else []) + (result.cycle.notes if result.cycle else [])
    )
    result.notes = [note for note in dict.fromkeys(heard) if note not in said]
    return result


def _cycle(result: Run, system: System) -> Cycle | None:
    """That of seasons or pulses, or the one round an equilibrium."""
    settled = result.equilibrium._settled if result.equilibrium else None
    circles = settled and settled.circles and system.frozen is system
    if system.time_order < 1 or not (is_forced(system) or circles):
        return None
    try:
        found = cycle_of(result.scenario, system, settled)
    except EpifieldError as error:
        warn(f"No cycle is given: {error}")
        return None
    return found if found.period else None


def _estimate_errors(result: Run, system: System) -> None:
    reproduction, steady = result.r0, result.equilibrium
    shares: dict[str, float | None] = {"R0": None, "the simulation": None}
    value = np.array([reproduction.value])
    if (errors := on_other_grid(system, lambda other: np.array([invasion(other).value]), value)) is not None:
        reproduction.error = float(errors[0])
        shares["R0"] = relative_error(value, errors)
    if steady is not None:
        values = summary(steady._settled)
        errors = on_other_grid(system, lambda other: summary(steady_state(other.frozen)), values)
        shares["the equilibrium"] = steady.error = None if errors is None else relative_error(values, errors)
    times, totals = result.simulation["time"].values, result.simulation["totals"].values

    def course(other: System) -> np.ndarray:
        run, rows = integrator(other, other.initial, times, TOLERANCE, other.time_order), []
        for t in times:
            run.advance(t)
            rows.append(run.state.sum(axis=1) * other.space.cell_volume)
        return np.array(rows)

    # Its start may have been disturbed.
    simulated = system if result.scenario is reproduction.scenario else discretise(result.scenario._model)
    if (errors := on_other_grid(simulated, course, totals)) is not None:
        shares["the simulation"] = result.simulation.attrs["error"] = relative_error(
            totals.max(axis=0), errors.max(axis=0)
        )
    remedy = "Lower cell_size." if system.space.earth else "Raise cells."
    for name in (name for name, share in shares.items() if share is None):
        warn(f"The grid error of {name} is unknown: the solve on a second grid failed.")
    if coarse := [
        f"{name} by {share:.0%}" for name, share in shares.items() if (share or 0) > _TOO_COARSE[name]
    ]:
        warn(f"The grid is too coarse: the cell size changes {', '.join(coarse)}. {remedy}")
    if reproduction.error and reproduction.error > max(abs(reproduction.value - 1), 1e-8):
        warn(f"The grid is too coarse to tell on which side of 1 R0 lies. {remedy}")
