"""The course in time."""

import json
import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import limits
from ...errors import InputError, at, noting, quietly, warn
from ...files.stored.folder import writing
from ...files.stored.identity import Inputs
from ...model.model import route_among
from ...model.scenario import Scenario
from ...model.variants import counter_name, with_counters
from ...progress import progress
from ...system.faint_seeds import check_faint_seeds
from ...system.system import System
from ...threads import serial_blas
from ..fields import dataset, dates, finite, region_integrals
from ..setup import discretise
from .arrivals import Arrivals, arrival_summary, has_arrivals
from .course import Run, check_tolerance, followed, integrator, saved_times
from .events import EventDriver

if TYPE_CHECKING:
    import xarray as xr

TOLERANCE = 1e-5
# Two solves of one problem differ by fewer tolerances than this, whatever steps they take.
_SAME_COURSE = 100


def simulate(
    scenario: Scenario,
    *,
    cumulative: str | Sequence[str] = (),
    tol: float = TOLERANCE,
    arrival: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> "xr.Dataset":
    """The density of each compartment at the saved times, with `totals`, `min`, `max` and `measures`.

    `cumulative` names flows to add up, such as "S -> I". `tol` is the error to aim for in time, relative to
    each compartment's largest value. With a folder `out`, the saved times stream to simulation.nc there,
    and `resume` continues a run that was cut short. With a density `arrival`, the field `arrival_time` says
    when the infected first reach it.
    """
    check_tolerance(tol, 1e-11)
    with at("cumulative"):
        wanted = [cumulative] if isinstance(cumulative, str) else cumulative
        routes = list(dict.fromkeys(route_among(scenario._model.all_flows, text) for text in wanted))
    notes: list[str] = []
    with writing(out, "simulation", overwrite, resume) as claim, noting(notes), serial_blas():
        inputs = Inputs(scenario)
        system = discretise(with_counters(scenario._model, routes))
        times = saved_times(system)
        admit(system, len(times), in_memory=out is None)
        arrivals = None if arrival is None else Arrivals(system, arrival, resume)
        check_faint_seeds(system)
        run = integrator(system, system.initial, times, tol, system.time_order)
        recorder = Recorder(followed(run), routes)
        from ...files.stored.stream import InMemory, OnDisk

        inputs.confirm()
        blank = recorder.blank(scenario, times).assign_attrs(tolerance=tol, inputs=inputs.identity())
        store = InMemory(blank, notes) if claim is None else OnDisk(blank, notes, claim, run, inputs)
        if isinstance(store, OnDisk) and store.is_unchecked and store.saved:
            with store.result() as earlier, at(str(out)):
                _check_beginning(earlier.isel(time=slice(min(store.saved, 2))), system, times, tol)
        with store, progress("Simulating", times[-1]) as update:

            def watch(t: float) -> None:
                update(t)
                store.keep_checkpoint()
                if arrivals is not None:
                    arrivals.note(t, run.state)

            for t in times[store.saved :]:
                run.advance(t, watch)
                if arrivals is not None:
                    arrivals.note(t, run.state)
                store.append(recorder.record(t, run.state, followed(run)))
            store.attrs = _fired(run)
        return store.result() if arrivals is None else arrivals.added_to(store.result())


def _fired(run: Run) -> dict[str, str]:
    """The events that have fired, as the attribute `events` holds them."""
    if not isinstance(run, EventDriver) or not run.fired:
        return {}
    return {"events": json.dumps([{"event": index + 1, "time": float(t)} for t, index in run.fired])}


def _check_beginning(earlier: "xr.Dataset", system: System, times: np.ndarray, tol: float) -> None:
    """Where a saved run has no record of its data, they must at least give its first saved times again."""
    with quietly():
        fresh = discretise(system.model)
        run = integrator(fresh, fresh.initial, times, tol, fresh.time_order)
        for index, t in enumerate(earlier["time"].values):
            run.advance(t)
            for name, row in zip(fresh.names, run.state, strict=True):
                gap = np.nanmax(np.abs(earlier[name][index].values - fresh.space.labelled(row)))
                if gap > _SAME_COURSE * tol * max(np.abs(row).max(), np.nanmax(np.abs(earlier[name]))):
                    raise InputError(
                        f"the run saved there has other data: {name} differs at t = {t:g}",
                        "Resume with the same data, or use --overwrite.",
                    )
    warn(
        f"The run that was resumed has no record of its data files. They give the same course up to "
        f"t = {t:g}, and are taken to be unchanged."
    )


def admit(system: System, times: int, in_memory: bool) -> None:
    """Refuse at once to save more than would fit."""
    each = len(system.names) * math.prod(map(len, system.space.labels.values()))
    with at(system.model.place("[time]")):
        if times * each > limits.SAVED_VALUES:
            raise InputError(
                f"{times * each:.3g} values would be saved, and the limit is {limits.SAVED_VALUES:.3g}",
                f"About {limits.SAVED_VALUES // each:,} saved times would fit.",
            )
        if in_memory:
            limits.require_memory(times, 8 * each, "saved times", "Or stream them to disk with --out.")


class Recorder:
    """What is kept of each saved time."""

    def __init__(self, system: System, routes: Sequence[str]) -> None:
        self._system, self._routes = system, routes
        self._count = len(system.names) - len(routes)
        self._regions = region_integrals(system) if system.space.regions else None
        self._doubtful: set[str] = set()

    def record(self, t: float, state: np.ndarray, now: System | None = None) -> dict[str, np.ndarray]:
        """`now` is the system with the parameters that events have set."""
        system, count = now or self._system, self._count
        totals, measures = state.sum(axis=1) * system.space.cell_volume, system.measures(t, state)
        record = {name: system.space.labelled(row) for name, row in zip(system.names, state, strict=True)}
        record |= {
            "totals": totals[:count],
            "min": state[:count].min(axis=1),
            "max": state[:count].max(axis=1),
        }
        record |= {"measures": np.array(list(measures.values())), "cumulative": totals[count:]}
        if self._regions is not None:
            by_region = self._regions @ state.T
            record |= {"region_totals": by_region[:, :count], "region_cumulative": by_region[:, count:]}
        for name in {name for name, value in measures.items() if not math.isfinite(value)} - self._doubtful:
            self._doubtful.add(name)
            warn(f"The measure {name} is not a finite number at t = {t:g}.")
        return record

    def blank(self, scenario: Scenario, times: np.ndarray) -> "xr.Dataset":
        """The result with NaN for every value, which takes no memory."""
        system, space = self._system, self._system.space
        labels: dict[str, Sequence[str] | np.ndarray] = {
            "compartment": system.names[: self._count],
            "measure": tuple(system.model.measures),
            "flow": self._routes,
            "region": space.regions,
        }
        axes = dict.fromkeys(system.names, tuple(space.labels)) | dict.fromkeys(
            ("totals", "min", "max"), ("compartment",)
        )
        axes |= {"measures": ("measure",), "cumulative": ("flow",)}
        axes |= {"region_totals": ("region", "compartment"), "region_cumulative": ("region", "flow")}
        sizes = {name: len(values) for name, values in (labels | space.labels).items()}
        variables = {
            name: (("time", *dims), np.broadcast_to(np.nan, (len(times), *map(sizes.__getitem__, dims))))
            for name, dims in axes.items()
            if all(sizes[dim] for dim in dims)
        }
        coordinates: dict[str, Any] = {"time": times} | {
            name: list(values) for name, values in labels.items() if len(values)
        }
        if (start := system.model.schedule.start) is not None:
            coordinates["date"] = ("time", dates(start, times))
        result = dataset(scenario, "simulation", space, variables, coordinates)
        for route in self._routes:
            result[counter_name(route)].attrs["long_name"] = f"cumulative {route}"
        return result.assign_attrs(infected=" ".join(system.model.infected))


def simulation_dict(result: "xr.Dataset") -> dict[str, Any]:
    """A simulation as the command's --json gives it."""
    summary: dict[str, Any] = {"times": result["time"].values}
    if "date" in result.coords:
        summary["dates"] = np.datetime_as_string(result["date"].values, unit="auto")
    for name in ("totals", "min", "max", "measures", "cumulative"):
        table = result.get(name)
        summary[name] = (
            {} if table is None else dict(zip(table[table.dims[1]].values, table.values.T, strict=True))
        )
    if has_arrivals(result):
        summary["arrival"] = arrival_summary(result)
    summary["events"] = json.loads(result.attrs.get("events", "[]"))
    summary["tolerance"] = result.attrs["tolerance"]
    if "error" in result.attrs:
        summary["error"] = result.attrs["error"]
    summary["notes"] = result.attrs.get("notes", "").splitlines()
    return finite(summary)
