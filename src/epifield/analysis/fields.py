"""Fields on the cells as labelled xarray objects, and their totals by region."""

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.scenario import Scenario
from ..space.grid import Grid
from ..system.system import System

if TYPE_CHECKING:
    import xarray as xr

#: The version of the layout of every result that is stored.
FORMAT = 1


def dimensions(grid: Grid) -> tuple[str, ...]:
    """GIS tools want rows before columns."""
    return grid.axes if grid.geography is None else ("y", "x")


def boxed(grid: Grid, field: np.ndarray) -> np.ndarray:
    box = grid.to_box(np.asarray(field, dtype=float), fill=np.nan)
    return box if grid.geography is None else box.T


def provenance(scenario: Scenario, kind: str) -> dict[str, Any]:
    from .. import __version__

    return {
        "title": scenario.title,
        "epifield_result": kind,
        "epifield_format": FORMAT,
        "epifield_version": __version__,
        "scenario": scenario.to_toml(),
    }


def dataset(
    scenario: Scenario,
    kind: str,
    grid: Grid,
    variables: Mapping[str, Any],
    coordinates: Mapping[str, Any] | None = None,
) -> "xr.Dataset":
    """A result with its coordinates and all that reproduces it."""
    import xarray as xr

    axes = {name: grid.centres(axis) for axis, name in enumerate(grid.axes)}
    result = xr.Dataset(variables, axes | dict(coordinates or {}), provenance(scenario, kind))
    if grid.geography is None:
        return result
    from ..files.geography.gis import georeference

    gap = np.full((1, 2), np.nan)
    points = np.concatenate([part for line in grid.geography.borders for part in (line, gap)] or [gap])
    # A compartment keeps its name. None can have a space in it.
    dims = [name.replace("_", " ") if name in result else name for name in ("border_point", "border_axis")]
    return georeference(result, grid).assign(borders=(dims, points))


def field_dataset(
    scenario: Scenario, kind: str, grid: Grid, fields: Mapping[str, np.ndarray]
) -> "xr.Dataset":
    return dataset(
        scenario, kind, grid, {name: (dimensions(grid), boxed(grid, f)) for name, f in fields.items()}
    )


def region_names(grid: Grid) -> tuple[str, ...]:
    return () if grid.geography is None else grid.geography.regions


def region_integrals(system: System) -> Any:
    """The matrix that takes a density to its total in each region."""
    from ..files.sources import region_shares

    return region_shares(system.grid, system.scope.samples.values()) * system.grid.cell_volume


def finite(value: Any) -> Any:
    """Plain Python values for strict JSON, in which a number that is not finite becomes null."""
    if isinstance(value, Mapping):
        return {str(key): finite(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def dates(start: datetime.datetime, days: np.ndarray) -> np.ndarray:
    """The moments so many days after the start, to the second."""
    return np.datetime64(start, "s") + np.rint(days * 86400).astype("timedelta64[s]")
