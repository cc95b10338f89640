"""Patches from a list, a table or a map, and data on them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from ...errors import InputError, require
from ...model.keys import check_keys
from ...space.geography import Geography
from ...space.patches import Patches, unbroken
from ..cache import Cache, source_key, version
from ..geography.polygons import Polygons, map_files, read_polygons
from ..geography.projection import LON_LAT, projection
from ..tabular.spelling import listing
from ..tabular.tables import TABLE_KEYS, column_name, first_repeat, read_table

_PATCHES: Cache[Patches] = Cache(8)
# Outlines are drawn to this share of the map's width.
_DETAIL = 1 / 2000


def read_patches(spec: Mapping[str, Any], folder: Path) -> Patches:
    """The same object for the same keys and file."""
    if "map" in spec:
        sources = map_files(spec, folder)
        versions = tuple((version(path), repr(keys)) for path, keys in sources)
        return _PATCHES.get(versions, lambda notes: _of_map(read_polygons(sources, notes)))
    if "table" in spec:
        return _PATCHES.get(source_key(spec, folder), lambda notes: _of_table(spec, folder))
    places = [np.array(spec[key]) for key in ("lon", "lat") if key in spec]
    return _PATCHES.get(
        tuple(spec.items()),
        lambda notes: _checked(spec["name"], places, "entries", range(1, len(spec["name"]) + 1)),
    )


def _of_table(spec: Mapping[str, Any], folder: Path) -> Patches:
    check_keys(
        spec, ("name", "lon", "lat", *(key for key in TABLE_KEYS if key not in ("repeated", "aliases")))
    )
    name, *columns = (column_name(spec, key) for key in ("name", "lon", "lat") if key in spec)
    table = read_table(spec, folder, [name, *columns])
    places = [table.numbers(column, "degrees") for column in columns]
    return _checked(table.texts(name), places, f"{table.name}: rows", [line for line, _ in table.rows])


def _checked(names: Sequence[str], places: list[np.ndarray], rows: str, lines: Sequence[int]) -> Patches:
    one = "entry" if rows == "entries" else rows[:-1]
    if blank := [line for line, name in zip(lines, names, strict=True) if not name.strip()]:
        raise InputError(f"{one} {blank[0]} has no name", "Name every patch.")
    if pair := first_repeat(names):
        raise InputError(
            f"{rows} {lines[pair[0]]} and {lines[pair[1]]} are both called '{names[pair[0]]}'",
            "Each patch needs a name of its own. In a table, use a column of codes, or select rows.",
        )
    if not places:
        return Patches(tuple(names))
    lon, lat = places
    if len(bad := np.flatnonzero(~((np.abs(lon) <= 360) & (np.abs(lat) <= 90)))):
        raise InputError(
            f"{one} {lines[bad[0]]} has lon = {lon[bad[0]]:g} and lat = {lat[bad[0]]:g}, so there is no "
            f"place for {listing([names[index] for index in bad.tolist()], most=3)}",
            "Give every patch a longitude and a latitude in degrees, and check that they are not swapped.",
        )
    return Patches(tuple(names), unbroken(lon), lat)


def _of_map(polygons: Polygons) -> Patches:
    shapely = require("shapely", "maps")
    middles = shapely.get_coordinates(shapely.centroid(polygons.outlines))
    lon, lat = projection(polygons.crs, LON_LAT)(*middles.T)
    lon, shares = unbroken(lon), eye_array(len(lon), format="csr")
    geography = Geography(
        polygons.crs, lon, lat, polygons.regions, shares, [], polygons.outlines, polygons.land
    )
    return Patches(polygons.regions, lon, lat, geography)


def borders(patches: Patches) -> tuple[np.ndarray, np.ndarray]:
    """The rings of each outline in lon and lat, each followed by NaN. And the patch of each point."""
    geography, shapely = patches.geography, require("shapely", "maps")
    assert geography is not None
    west, south, east, north = geography.land.bounds
    outlines = shapely.simplify(geography.outlines, _DETAIL * max(east - west, north - south))
    parts, patch = shapely.get_parts(shapely.orient_polygons(outlines), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    lon, lat = projection(geography.crs, LON_LAT)(*points.T)
    ends, owners = np.cumsum(np.bincount(ring)), patch[part[ring]]
    lon = lon - 360 * np.round((lon - geography.lon[owners]) / 360)
    points = np.insert(np.column_stack([lon, lat]), ends, np.nan, axis=0)
    return points, np.insert(owners, ends, owners[ends - 1])
