"""Fields on the cells as labelled xarray objects, and their totals by region."""

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.scenario import Scenario
from ..space.grid import Grid
from ..space.patches import PATCH, Patches
from ..space.space import Space
from ..system.system import System
from ..system.values.arrays import is_from_file
from .result import provenance

if TYPE_CHECKING:
    import xarray as xr
    from scipy.sparse import csr_array


def dataset(
    scenario: Scenario,
    kind: str,
    space: Space,
    variables: Mapping[str, Any],
    coordinates: Mapping[str, Any] | None = None,
) -> "xr.Dataset":
    """A result with its coordinates and all that reproduces it."""
    import xarray as xr

    axes = dict(sorted(space.labels.items()))
    result = xr.Dataset(variables, axes | dict(coordinates or {}), provenance(scenario, kind))
    if isinstance(space, Patches):
        return _with_places(result, space)
    if not isinstance(space, Grid) or space.geography is None:
        return result
    from ..files.geography.gis import georeference

    gap = np.full((1, 2), np.nan)
    points = np.concatenate([part for line in space.geography.borders for part in (line, gap)] or [gap])
    # A compartment keeps its name. None can have a space in it.
    dims = [name.replace("_", " ") if name in result else name for name in ("border_point", "border_axis")]
    return georeference(result, space).assign(borders=(dims, points))


def _with_places(result: "xr.Dataset", patches: Patches) -> "xr.Dataset":
    if patches.lon is not None:
        result = result.assign_coords(lon=(PATCH, patches.lon), lat=(PATCH, patches.lat))
    if patches.geography is None:
        return result
    from ..files.networks.patches import borders

    points, owners = borders(patches)
    result = result.assign(borders=(("border_point", "border_axis"), points))
    return result.assign_coords(border_patch=("border_point", owners))


def field_dataset(
    scenario: Scenario, kind: str, space: Space, fields: Mapping[str, np.ndarray]
) -> "xr.Dataset":
    return dataset(
        scenario, kind, space, {name: (tuple(space.labels), space.labelled(f)) for name, f in fields.items()}
    )


def region_integrals(system: System) -> "csr_array":
    """The matrix that takes a density to its total in each region."""
    sources = [source for source in system.model.data.values() if is_from_file(source)]
    return system.scope.data.region_shares(sources, system.space) * system.space.cell_volume


def dates(start: datetime.datetime, days: np.ndarray) -> np.ndarray:
    """The moments so many days after the start, to the second."""
    return np.datetime64(start, "s") + np.rint(days * 86400).astype("timedelta64[s]")
