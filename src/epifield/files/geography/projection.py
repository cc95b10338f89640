"""Coordinate systems: reading their names, and going from one to another."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ...errors import InputError, require

LON_LAT = "EPSG:4326"
Projection = Callable[[Any, Any], tuple[np.ndarray, np.ndarray]]


def coordinate_system(name: object) -> Any:
    """The pyproj CRS for an EPSG code, a WKT text or a PROJ string."""
    pyproj = require("pyproj", "maps")
    try:
        system = pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        system = None
    if system is None or not (system.is_geographic or system.is_projected):
        raise InputError(
            f"{name!r:.60} is not a known coordinate system of the Earth's surface",
            'Give an EPSG code: crs = "EPSG:4326" is longitude and latitude.',
        )
    return system


def system_of_file(file: str, stored: str | None, given: object, notes: list[str]) -> Any:
    """The system that the key `crs` gives, or else the one stored in the file."""
    try:
        own = coordinate_system(stored) if stored else None
    except InputError:
        own = None
    if own is not None and own.name.lower().startswith("undefined"):
        own = None
    if given is None:
        if own is None:
            raise InputError(
                f"{file} does not say which coordinate system it is in",
                'Add the key crs: crs = "EPSG:4326" is longitude and latitude.'
                + (" Or put its .prj file beside it." if file.lower().endswith(".shp") else ""),
            )
        return own
    system = coordinate_system(given)
    if own is not None and not own.equals(system, ignore_axis_order=True):
        notes.append(f"{file} says that it is in {own.name}; it was read in {system.name}, as crs asks.")
    return system


def equal_area(lon: float, lat: float) -> str:
    """Lambert's azimuthal equal-area system about this point, in km, as WKT."""
    system = coordinate_system(f"+proj=laea +lon_0={lon:.2f} +lat_0={lat:.2f} +datum=WGS84 +units=km")
    return str(system.to_wkt("WKT1_GDAL")).replace("unknown", "Lambert azimuthal equal-area (km)", 1)


@lru_cache(maxsize=32)
def projection(source: Any, target: Any) -> Projection:
    """A function of (east, north) from one system to another. Where there is no image it gives inf."""
    transformer = require("pyproj", "maps").Transformer.from_crs(source, target, always_xy=True)

    def project(east: Any, north: Any) -> tuple[np.ndarray, np.ndarray]:
        east, north = np.asarray(east, dtype=float), np.asarray(north, dtype=float)
        # pyproj takes an array of one number for a scalar, which NumPy warns of.
        points = (east.item(), north.item()) if east.size == 1 else (east, north)
        x, y = transformer.transform(*points)
        return np.reshape(x, east.shape), np.reshape(y, east.shape)

    return project


def describe_extent(lon: np.ndarray, lat: np.ndarray) -> str:
    known = np.isfinite(lon) & np.isfinite(lat)
    if not known.any():
        return "no place on Earth"
    spans = [dict.fromkeys((f"{v[known].min():.4g}", f"{v[known].max():.4g}")) for v in (lon, lat)]
    return f"longitude {' to '.join(spans[0])}, latitude {' to '.join(spans[1])}"
