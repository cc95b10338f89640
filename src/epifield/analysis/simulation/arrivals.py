"""When the infected first reach a level in each cell."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...space.patches import PATCH
from ...system.system import System

if TYPE_CHECKING:
    import xarray as xr

ARRIVAL = "arrival_time"


class Arrivals:
    """Looks at every step, so the times do not depend on which are saved."""

    def __init__(self, system: System, level: float, is_resumed: bool) -> None:
        if not (isinstance(level, int | float) and 0 < level < math.inf):
            raise InputError(f"the level {level!r} is out of range", "Give a density above 0.", "arrival")
        if is_resumed:
            raise InputError("a checkpoint does not keep arrival times", "Run it afresh.", "arrival")
        if not system.model.infected:
            place = system.model.place("[model] infected")
            raise InputError("no compartment is listed as infected", 'Add infected = ["I"].', place)
        if ARRIVAL in system.names:
            raise InputError(f"a compartment is called {ARRIVAL}", "Rename it.", "arrival")
        self._space, self._rows, self._level = system.space, system.rows(system.model.infected), level
        self._time, self._before = 0.0, system.initial[self._rows].sum(axis=0)
        self._times = np.where(self._before >= level, 0.0, np.inf)

    def note(self, t: float, state: np.ndarray) -> None:
        """Within a step the infected are taken to grow exponentially, or linearly from nothing."""
        now = state[self._rows].sum(axis=0)
        new = (now >= self._level) & (self._times == np.inf)
        low, high = self._before[new], now[new]
        with np.errstate(all="ignore"):
            share = np.where(low > 0, np.log(self._level / low) / np.log(high / low), self._level / high)
        self._times[new] = self._time + share * (t - self._time)
        self._time, self._before = t, now

    def added_to(self, simulation: "xr.Dataset") -> "xr.Dataset":
        """NaN stands for never."""
        is_reached = self._times < np.inf
        times = self._space.labelled(np.where(is_reached, self._times, np.nan))
        simulation[ARRIVAL] = tuple(self._space.labels), times, {"reached": float(is_reached.mean())}
        if "crs" in simulation.variables:
            simulation[ARRIVAL].encoding["grid_mapping"] = "crs"
        simulation.attrs["arrival_level"] = self._level
        return simulation


def has_arrivals(simulation: "xr.Dataset") -> bool:
    return "arrival_level" in simulation.attrs and ARRIVAL in simulation


def arrival_summary(simulation: "xr.Dataset") -> dict[str, Any]:
    """The share of the cells that is reached, the first and last time, and on patches each one's."""
    times = simulation[ARRIVAL]
    known = times.values[np.isfinite(times.values)]
    summary = {"level": simulation.attrs["arrival_level"], "reached": times.attrs["reached"]}
    summary |= {"first": known.min(initial=np.inf), "last": known.max(initial=-np.inf)}
    if PATCH in times.dims:
        summary["patches"] = dict(zip(times[PATCH].values.tolist(), times.values.tolist(), strict=True))
    return summary
