"""The trajectory in time."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import limits
from ...errors import ComputationError, InputError, at, noting, quietly, warn
from ...files.stored.folder import writing
from ...files.stored.identity import Inputs
from ...model.model import route_among
from ...model.scenario import Scenario
from ...model.variants import counter_name, with_counters
from ...progress import progress
from ...solvers.ode.integrator import Integrator
from ...system.faint_seeds import SeedWatch
from ...system.system import System
from ...threads import serial_blas
from ..fields import dataset, dates, region_integrals
from ..result import finite
from ..setup import discretise
from .amplification import AmplificationWatch, Samples
from .arrivals import Arrivals, arrival_summary, has_arrivals
from .events import EventDriver
from .integration import check_tolerance, followed, integrator, saved_times

if TYPE_CHECKING:
    import xarray as xr

    from ...files.stored.stream import InMemory, OnDisk

TOLERANCE, _LEAST_TOLERANCE = 1e-5, 1e-11
# A trajectory that may amplify its errors is gone over at a tolerance this many times finer.
# The error follows the tolerance only within the second factor.
_FINER, _SCATTER = 30.0, 3.0
# Two passes that differ by this share have parted ways, and neither says how good the other is.
_UNRELATED = 0.1
# Two solves of one problem differ by fewer tolerances than this, whatever steps they take.
_SAME_TRAJECTORY = 100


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
    check_tolerance(tol, _LEAST_TOLERANCE)
    with at("cumulative"):
        wanted = [cumulative] if isinstance(cumulative, str) else cumulative
        routes = list(dict.fromkeys(route_among(scenario._model.all_flows, text) for text in wanted))
    notes: list[str] = []
    with writing(out, "simulation", overwrite, resume) as claim, noting(notes), serial_blas():
        inputs = Inputs(scenario)
        system = discretise(with_counters(scenario._model, routes))
        times = saved_times(system)
        admit(system, len(times), in_memory=out is None)
        new_pass = partial(_Pass, system, times, routes, arrival, resume)
        trajectory = new_pass(tol)
        from ...files.stored.stream import InMemory, OnDisk

        inputs.confirm()
        blank = trajectory.recorder.blank(scenario, times).assign_attrs(
            tolerance=tol, inputs=inputs.identity()
        )
        store = InMemory(blank, notes) if claim is None else OnDisk(blank, notes, claim, trajectory, inputs)
        if isinstance(store, OnDisk) and store.is_unchecked and store.saved:
            with store.result() as earlier, at(str(out)):
                _check_beginning(earlier.isel(time=slice(min(store.saved, 2))), system, times, tol)
        with store:
            trajectory.fill(store)
            if trajectory.amplification.is_suspect:
                trajectory = _confirmed(trajectory, new_pass, store)
            store.attrs = _fired(trajectory.run)
        return store.result() if trajectory.arrivals is None else trajectory.arrivals.added_to(store.result())


class _Pass:
    """One run through the saved times, with all that watches it."""

    def __init__(
        self,
        system: System,
        times: np.ndarray,
        routes: Sequence[str],
        arrival: float | None,
        resume: bool,
        tol: float,
    ) -> None:
        self._system, self._times, self.tol = system, times, tol
        self.arrivals = None if arrival is None else Arrivals(system, arrival, resume)
        self._seeds, self._events_seen = SeedWatch(system), 0
        self.run = integrator(system, system.initial, times, tol, system.time_order)
        self.recorder = Recorder(followed(self.run), routes)
        rows = len(system.names) - len(routes)
        self.amplification = AmplificationWatch(system, rows, tol)
        self.samples = Samples(system, rows, len(times))

    def checkpoint(self) -> dict[str, np.ndarray]:
        return self.run.checkpoint() | self.amplification.checkpoint()

    def resume(self, saved: Mapping[str, np.ndarray]) -> None:
        self.run.resume(saved)
        self.amplification.resume(saved)

    def fill(self, store: "InMemory | OnDisk", is_first: bool = True) -> None:
        """A later pass writes over the first. It leaves no checkpoint, so `resume` ends the first again."""
        run = self.run
        with progress("Simulating" if is_first else "Simulating more finely", self._times[-1]) as update:

            def watch(t: float) -> None:
                update(t)
                if is_first:
                    self._inspect(t)
                    store.keep_checkpoint()
                if self.arrivals is not None:
                    self.arrivals.note(t, run.state)

            for t in self._times[store.saved :]:
                run.advance(t, watch)
                if self.arrivals is not None:
                    self.arrivals.note(t, run.state)
                self.samples.add(t, run.state)
                store.append(self.recorder.record(t, run.state, followed(run)))

    def _inspect(self, t: float) -> None:
        run = self.run
        system, fired = (run.system, run.fired) if isinstance(run, EventDriver) else (self._system, [])
        events = [system.model.events[index] for _, index in fired[self._events_seen :]]
        self._events_seen = len(fired)
        self._seeds.note(system, t, run.state, events)
        self.amplification.note(t, run.state)


def _confirmed(trajectory: _Pass, new_pass: Callable[[float], _Pass], store: "InMemory | OnDisk") -> _Pass:
    """Repeat the run at finer tolerances until its error is near the one that was asked for, or warn."""
    wanted, factor = trajectory.tol, _FINER
    errors: dict[float, float] = {}
    for _ in range(2):
        if (tol := max(trajectory.tol / factor, _LEAST_TOLERANCE)) > trajectory.tol / _FINER * _SCATTER:
            break
        try:
            with quietly():
                store.saved, finer = 0, new_pass(tol)
                finer.fill(store, is_first=False)
        except ComputationError as error:
            warn(f"The course may amplify its errors, and a check at the tolerance {tol:.2g} failed. {error}")
            break
        gaps, shrink = trajectory.samples.gaps(finer.samples), _SCATTER * tol / trajectory.tol
        errors = {t: gap if gap > _UNRELATED else gap * shrink for t, gap in gaps.items()}
        trajectory, worst = finer, max(errors.values(), default=0.0)
        factor = max(_FINER, _SCATTER * worst / wanted)
        if worst <= _SCATTER * wanted or worst > _UNRELATED:
            break
    if late := [t for t, error in errors.items() if error > _SCATTER * wanted]:
        warn(
            f"The course amplifies small errors, so from t = {late[0]:.4g} on it may miss the tolerance "
            f"{wanted:g}: its error is up to about {max(errors.values()):.1g} of the largest values, even "
            f"with steps for {trajectory.tol:.1g}. Lower tol, or shorten the run. In chaos only a short "
            "run can be exact."
        )
    return trajectory


def _fired(run: Integrator) -> dict[str, str]:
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
                if gap > _SAME_TRAJECTORY * tol * max(np.abs(row).max(), np.nanmax(np.abs(earlier[name]))):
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
        totals, measures = system.space.integrate(state), system.measures(t, state)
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
