"""Fields on a map, written so that GIS programs put them in the right place."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, require
from ...space.geography import Geography
from ...space.grid import Grid
from .projection import LON_LAT, coordinate_system, projection

if TYPE_CHECKING:
    import xarray as xr


def write_geotiff(path: str | os.PathLike[str], grid: Grid, bands: Mapping[str, np.ndarray]) -> None:
    """One named band for each field, with NaN as no data outside the map."""
    rasterio = require("rasterio", "maps")
    # The same projection in metres: GDAL complains when it opens a GeoTIFF in km.
    system = rasterio.CRS.from_wkt(_geography(grid).crs).to_dict() | {"units": "m"}
    side, top = 1000 * grid.spacing[0], 1000 * (grid.low[1] + grid.shape[1] * grid.spacing[1])
    # By way of memory, since GDAL only logs a write that fails.
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=grid.shape[0],
            height=grid.shape[1],
            count=len(bands),
            dtype="float64",
            nodata=np.nan,
            crs=rasterio.CRS.from_dict(system),
            transform=rasterio.Affine(side, 0, 1000 * grid.low[0], 0, -side, top),
            compress="deflate",
            interleave="band",
            bigtiff="if_safer",
        ) as file:
            for band, (name, field) in enumerate(bands.items(), 1):
                file.write(grid.to_box(np.asarray(field, dtype=float), fill=np.nan).T[::-1], band)
                file.set_band_description(band, name)
        Path(path).write_bytes(memory.getbuffer())


def georeference(dataset: "xr.Dataset", grid: Grid) -> "xr.Dataset":
    """A copy with a CF grid mapping, `crs`, for the fields over ("y", "x"), and with `lon` and `lat`."""
    crs = _geography(grid).crs
    lon, lat = projection(crs, LON_LAT)(*np.meshgrid(dataset["x"].values, dataset["y"].values))
    placed = dataset.copy().assign_coords(
        lon=(("y", "x"), lon, {"standard_name": "longitude", "units": "degrees_east"}),
        lat=(("y", "x"), lat, {"standard_name": "latitude", "units": "degrees_north"}),
    )
    for axis in ("x", "y"):
        placed[axis].attrs.update(
            standard_name=f"projection_{axis}_coordinate", units="km", axis=axis.upper()
        )
    for name in ("x", "y", "lon", "lat"):
        placed[name].encoding["_FillValue"] = None
    for variable in placed.data_vars.values():
        if {"x", "y"} <= set(variable.dims):
            variable.attrs["grid_mapping"] = "crs"
    mapping = {key: value for key, value in coordinate_system(crs).to_cf().items() if value != "unknown"}
    placed["crs"] = ((), np.int32(0), mapping | {"crs_wkt": crs, "spatial_ref": crs})
    placed.attrs["Conventions"] = "CF-1.8"
    return placed


def _geography(grid: Grid) -> Geography:
    if grid.geography is None:
        raise InputError("only results on a map have a place on the Earth", "Give [domain] a map.")
    return grid.geography
