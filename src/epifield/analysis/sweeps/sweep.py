"""R0 and the equilibrium, or the cycle, over a grid of settings."""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import EpifieldError, InputError, quietly, warn
from ...files.stored.folder import Claim
from ...files.stored.identity import Inputs
from ...files.stored.sweep_folder import Journal
from ...model.formulas.expression import REDUCTIONS, Node, walk
from ...model.formulas.parser import normalise
from ...model.model import Model
from ...model.scenario import Scenario
from ...progress import progress
from ...system.system import System
from ..counters import counter_notes
from ..repeated_warnings import kind_of
from ..result import FROZEN_NOTE, event_notes, provenance
from ..setup import discretise
from ..varying import FLATTENED
from ..workers import run_tasks
from .axes import Axis, settings_at, settings_of_point, shape_of
from .points import Record, reason, solve_points

if TYPE_CHECKING:
    import xarray as xr

_BY_LABEL = {"totals": "compartment", "min": "compartment", "max": "compartment", "measures": "measure"}
_TAKEN = {"r0", "growth_rate", "kind", "stable", "failure", "warnings", *_BY_LABEL, *_BY_LABEL.values()}

# A task is a run of neighbours. It is short, since its points reach the disk only when it ends.
_LONGEST_RUN, _RUN_CELLS, _FEWEST_TASKS = 10, 100_000, 4
# Starting workers takes a second or two, which a small sweep would never win back.
_SMALL_CELLS, _SMALL_SECONDS = 5_000, 3.0
# Two solves of one point agree far better than this, relatively.
_SAME_POINT = 1e-4
# Warnings that name a place can be as many as the points, and the table has them all.
_MOST_KINDS = 8

CYCLE_NOTE = (
    "Totals and measures are means over the cycle. Its kind and stability are given, "
    "and min and max are over all its times and places."
)


def solve_sweep(
    scenario: Scenario,
    axes: list[Axis],
    equilibrium: bool,
    workers: int | None,
    scheduler: str | None,
    claim: Claim | None,
) -> "xr.Dataset":
    """Every point of the axes. With a `claim`, finished points are kept in its folder."""
    inputs = Inputs(scenario, ({e: value} for axis in axes for e in axis.entries for value in axis.values))
    system = _sample(scenario, axes)
    warnings = _flattened(scenario, axes)
    for warning in warnings:
        warn(warning)
    cells = system.space.size if system else 1

    journal, records = None, {}
    if claim is not None:
        journal = Journal(claim, inputs, [[axis.name for axis in axes], bool(equilibrium)])
        # What failed may have lacked only memory, so it is tried again.
        records = {index: record for index, record in journal.earlier.items() if "failure" not in record}
        if outdated := _frozen_points(scenario, axes, records):
            records = {index: record for index, record in records.items() if index not in outdated}
            warnings.append(
                f"{len(outdated)} of the saved points held the equilibrium of the first day. "
                "They are computed again, over the cycle."
            )
            warn(warnings[-1])

    solve = partial(solve_points, scenario, equilibrium)
    if journal and records and not journal.is_checked:
        index = min(records)
        _check_point(records[index], solve([settings_of_point(axes, index)])[0])
    unfinished = ([index for index in run if index not in records] for run in _runs(axes, cells))
    runs = [run for run in unfinished if run]
    start_here = workers is None and scheduler is None and cells <= _SMALL_CELLS
    with progress("Sweeping", math.prod(shape_of(axes))) as update:
        while runs:
            tasks = [[settings_of_point(axes, index) for index in run] for run in runs]
            singly = []
            with closing(_outcomes(solve, tasks, workers, scheduler, start_here)) as outcomes:
                for task, outcome in outcomes:
                    if isinstance(outcome, Exception) and len(runs[task]) > 1:
                        # One point that kills its worker must not fail its neighbours.
                        singly += [[index] for index in runs[task]]
                        continue
                    found = [{"failure": reason(outcome)}] if isinstance(outcome, Exception) else outcome
                    finished = dict(zip(runs[task], found, strict=True))
                    inputs.confirm()
                    records |= finished
                    if journal:
                        journal.add(finished)
                    update(len(records))
            runs, start_here = singly, False

    ordered = [records[index] for index in range(len(records))]
    result = _dataset(scenario, axes, ordered, equilibrium)
    remarks = [
        *_remarks(result, ordered, "warnings", "gave a warning"),
        *_remarks(result, ordered, "failure", "failed"),
    ]
    result.attrs["notes"] = "\n".join([*warnings, *_notes(scenario, system, ordered, equilibrium), *remarks])
    for remark in remarks:
        warn(remark)
    return result


def _frozen_points(scenario: Scenario, axes: list[Axis], records: dict[int, Record]) -> set[int]:
    """Those with a period for which an earlier release saved the equilibrium of the rates at t = 0."""
    found = set()
    for index, record in records.items():
        # That release did not list counters.
        if "kind" in record and "counters" not in record:
            model = scenario.set(settings_of_point(axes, index))._model
            is_forced = any(node.has_time for node in model.dynamics()) or any(e.every for e in model.events)
            if model.period is not None and is_forced:
                found.add(index)
    return found


def _check_point(earlier: Record, again: Record) -> None:
    """Where a saved sweep has no record of its data, they must at least give its first point again."""
    old, new = (np.array([r.get("r0"), *r.get("totals", {}).values()], float) for r in (earlier, again))
    if old.shape != new.shape or not np.allclose(old, new, _SAME_POINT, 0, equal_nan=True):
        raise InputError(
            "the sweep saved there has other data: its first point comes out differently",
            "Resume with the same data, choose another folder, or use --overwrite.",
        )
    warn(
        "The sweep that was resumed has no record of some data files. They give the same first point, "
        "and are taken to be unchanged."
    )


def _sample(scenario: Scenario, axes: list[Axis]) -> System | None:
    """The system of the first point, or else of the last. A sweep goes on even if both fail."""
    for end in (0, -1):
        try:
            with quietly():
                return discretise(scenario.set(settings_at(axes, [end] * len(axes)))._model)
        except EpifieldError:
            continue
    return None


def _flattened(scenario: Scenario, axes: list[Axis]) -> list[str]:
    model = scenario._model
    names = (normalise(entry) for axis in axes if axis.is_numeric for entry in axis.entries)
    return [
        FLATTENED.format(name)
        for name in names
        if name in model.parameters and _varies(model, model.parameters[name])
    ]


def _notes(scenario: Scenario, system: System | None, records: list[Record], equilibrium: bool) -> list[str]:
    model = system.model if system else scenario._model
    has_cycles = any(record.get("is_cycle") for record in records)
    is_periodic = has_cycles or bool(system and system.is_periodic)
    subject = "The cycle" if is_periodic else "The equilibrium"
    notes = event_notes(model, is_periodic)
    if is_periodic:
        notes.append("R0 is that of the periodic system.")
    if has_cycles:
        notes.append(CYCLE_NOTE)
    is_frozen = system is not None and system.has_time and not system.period
    if is_frozen or any(record.get("is_frozen") for record in records):
        notes.append(FROZEN_NOTE)
    if equilibrium:
        notes += event_notes(model, is_periodic, subject)
    counters = dict.fromkeys(name for record in records for name in record.get("counters", ()))
    return notes + counter_notes(tuple(counters), subject)


def _varies(model: Model, node: Node) -> bool:
    """Whether a formula differs from place to place or from time to time."""
    parts = list(walk([node], stop=lambda part: part.op in REDUCTIONS))
    return (
        node.has_time
        or node.has_state
        or any(part.op in ("coordinate", "data") for part in parts)
        or any(_varies(model, model.constants[part.label]) for part in parts if part.op == "constant")
    )


def _runs(axes: list[Axis], cells: int) -> list[list[int]]:
    """Flat indices along the longest numeric axis. The same for any workers, and so is the result."""
    shape = shape_of(axes)
    along, total = max(range(len(axes)), key=lambda a: (axes[a].is_numeric, shape[a])), math.prod(shape)
    length = max(min(_LONGEST_RUN, _RUN_CELLS // cells, total // _FEWEST_TASKS), 1)
    lines = np.moveaxis(np.arange(total).reshape(shape), along, -1).reshape(-1, shape[along])
    return [run.tolist() for line in lines for run in np.array_split(line, math.ceil(len(line) / length))]


def _outcomes(
    solve: Callable[[Any], list[Record]],
    tasks: list[Any],
    workers: int | None,
    scheduler: str | None,
    start_here: bool,
) -> Generator[tuple[int, list[Record] | Exception], None, None]:
    done = 0
    while start_here and done < len(tasks):
        began = time.monotonic()
        yield done, solve(tasks[done])
        done += 1
        # The first task also pays for imports.
        allowed = 2 * _SMALL_SECONDS if done == 1 else _SMALL_SECONDS
        start_here = (time.monotonic() - began) * (len(tasks) - done) < allowed
    with closing(run_tasks(solve, tasks[done:], workers, scheduler)) as rest:
        yield from ((done + index, outcome) for index, outcome in rest)


def _dataset(scenario: Scenario, axes: list[Axis], records: list[Record], equilibrium: bool) -> "xr.Dataset":
    import xarray as xr

    dims = [f"parameters.{axis.name}" if axis.name in _TAKEN else axis.name for axis in axes]
    shape = shape_of(axes)
    coordinates = {dim: axis.labels for dim, axis in zip(dims, axes, strict=True)}

    def column(name: str, missing: Any, kind: type) -> tuple[list[str], np.ndarray]:
        return dims, np.array([record.get(name, missing) for record in records], kind).reshape(shape)

    variables = {name: column(name, None, float) for name in ("r0", "growth_rate")}
    variables["r0"][1][column("is_infinite", False, bool)[1]] = math.inf
    if equilibrium:
        variables |= {"kind": column("kind", "", str), "stable": column("stable", None, float)}
        for name, dim in _BY_LABEL.items():
            own = scenario._model.measures if dim == "measure" else scenario._model.compartments
            if labels := list(dict.fromkeys([*own, *(key for r in records for key in r.get(name, ()))])):
                table = [[record.get(name, {}).get(label) for label in labels] for record in records]
                variables[name] = [*dims, dim], np.array(table, float).reshape(*shape, -1)
                coordinates[dim] = labels
    for name in ("failure", "warnings"):
        variables[name] = dims, np.char.replace(column(name, "", str)[1], "\n", " ")
    attributes = provenance(scenario, "sweep") | {"infected": " ".join(scenario._model.infected)}
    return xr.Dataset(variables, coordinates, attributes)


def _remarks(result: "xr.Dataset", records: list[Record], name: str, verb: str) -> list[str]:
    """For each kind of warning or failure: how many points had it, and the first of them."""
    kinds: dict[str, dict[int, str]] = {}
    for index, record in enumerate(records):
        for line in record.get(name, "").splitlines():
            kinds.setdefault(kind_of(line), {}).setdefault(index, line)
    remarks, texts = [], result[name]
    for lines in list(kinds.values())[:_MOST_KINDS]:
        first = texts[np.unravel_index(min(lines), texts.shape)]
        where = ", ".join(f"{dim} = {first[dim].item()}" for dim in texts.dims)
        remarks.append(
            f"{len(lines)} of {texts.size} points {verb}; see '{name}'. At {where}: {lines[min(lines)]}"
        )
    if len(kinds) > _MOST_KINDS:
        remarks.append(f"Points {verb} in {len(kinds) - _MOST_KINDS} more ways; see '{name}'.")
    return remarks
