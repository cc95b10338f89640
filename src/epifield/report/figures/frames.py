"""Some of a simulation's saved times, small enough to draw. The rest is never read from disk."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...space.patches import PATCH
from .maps import shrunk, sliced, space
from .patch_maps import has_places, painted
from .style import colours

if TYPE_CHECKING:
    import xarray as xr

_MOST_COMPARTMENTS = 12
_MOST_VALUES = 8_000_000
# Each reading of a file costs as much as some 100,000 values, so about this many are read at once.
_READ_VALUES = 1_000_000


@dataclass(frozen=True)
class Frames:
    """`dataset` has the chosen times only, and in 3-D one slice. `fields` are stacks of rasters by time."""

    dataset: "xr.Dataset"
    fields: dict[str, np.ndarray]
    labels: list[str]


def finished(simulation: "xr.Dataset") -> "xr.Dataset":
    """Without the times that an unfinished run has not reached."""
    if "time" not in simulation.dims:
        timeless = [name for name in ("borders", "crs") if name in simulation]
        simulation = simulation.drop_vars(timeless).expand_dims("time").assign(simulation[timeless].data_vars)
    if "totals" not in simulation or not all(name in simulation for name in compartments(simulation)):
        raise InputError("parts of this simulation have been dropped", "Pass it with its totals and fields.")
    reached = np.flatnonzero(simulation["totals"].notnull().all("compartment").values)
    if not len(reached):
        raise InputError(
            "this simulation holds no saved time", "If it was cut short, finish it with --resume."
        )
    return simulation.isel(time=slice(reached[-1] + 1))


def compartments(simulation: "xr.Dataset") -> list[str]:
    return [str(name) for name in np.atleast_1d(simulation["compartment"].values)]


def infected(dataset: "xr.Dataset") -> list[str]:
    return str(dataset.attrs.get("infected", "")).split()


def palette(simulation: "xr.Dataset") -> dict[str, str]:
    return colours(shown_compartments(simulation), infected(simulation))


def shown(names: list[str], dataset: "xr.Dataset") -> list[str]:
    """As many compartments as a figure has room for, in their order. The infected have priority."""
    first = infected(dataset)
    kept = sorted(names, key=lambda name: name not in first)[:_MOST_COMPARTMENTS]
    return [name for name in names if name in kept]


def shown_compartments(simulation: "xr.Dataset") -> list[str]:
    return shown(compartments(simulation), simulation)


def time_labels(simulation: "xr.Dataset") -> list[str]:
    if "date" not in simulation.coords:
        return [f"t = {t:.6g}" for t in simulation["time"].values]
    dates = np.atleast_1d(simulation["date"].values)
    is_daily = (dates == dates.astype("datetime64[D]")).all()
    return [text.replace("T", " ") for text in np.datetime_as_string(dates, unit="D" if is_daily else "m")]


def read_frames(simulation: "xr.Dataset", times: np.ndarray, pixels: int) -> Frames:
    """The fields at these positions in time, with at most `pixels` along an axis."""
    names = shown_compartments(simulation)
    most_pixels = min(pixels, math.isqrt(_MOST_VALUES // (len(names) * len(times))))
    if PATCH in simulation.dims:
        # Maps where they have places, and else the totals.
        others = [name for name, field in simulation.items() if PATCH in field.dims and name not in names]
        chosen = simulation.drop_vars(others).drop_dims("region").isel(time=times)
        chosen = painted(chosen, most_pixels) if has_places(chosen) else chosen.sum(PATCH, keep_attrs=True)
        return read_frames(chosen, np.arange(len(times)), most_pixels)
    guide = next((name for name in reversed(names) if name in infected(simulation)), names[0])
    plane = sliced(simulation, simulation[guide].isel(time=0))
    if len(space(plane)) == 2:
        pixels = most_pixels
    fields = {}
    for name in names:
        field = plane[name].variable.transpose("time", *reversed(space(plane)))
        parts = np.array_split(times, min(len(times), 1 + len(times) * field[0].size // _READ_VALUES))
        fields[name] = np.array([shrunk(one, pixels) for part in parts for one in field[part].values])
    chosen = plane.drop_vars(names).isel(time=times)
    return Frames(chosen, fields, time_labels(chosen))
