"""From a polygon file to valid outlines in an equal-area system, one for each region."""

import json
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from ...errors import InputError, require, suggestion
from ...space.patches import EARTH_RADIUS
from ..cache import data_file
from ..tabular.spelling import counted, fold, listing, text_of
from .layers import layers_of
from .projection import LON_LAT, coordinate_system, equal_area, projection, system_of_file

UNNAMED = "(unnamed)"


@dataclass(frozen=True, eq=False)
class Polygons:
    """In km. Without regions there is one outline, the land."""

    crs: str
    regions: tuple[str, ...]
    outlines: tuple[Any, ...]
    land: Any


class _File(NamedTuple):
    """The single polygons of one file, each with its region's name."""

    name: str
    parts: np.ndarray
    owners: list[str]
    regions: list[str]
    system: Any


def map_files(spec: Mapping[str, Any], folder: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Each file of the map, with its keys. A key may be a list, with an entry for each file."""
    names = spec["map"] if isinstance(spec["map"], list | tuple) else [spec["map"]]
    if not names:
        raise InputError("the list of map files is empty", 'Write map = ["guinea.geojson", "mali.shp"], say.')
    keys: list[dict[str, Any]] = [{} for _ in names]
    for key in ("regions", "crs", "layer"):
        if key in spec:
            values = spec[key] if isinstance(spec[key], list | tuple) else [spec[key]] * len(names)
            if len(values) != len(names):
                raise InputError(
                    f"{key} lists {len(values)}, and the map has {counted(len(names), 'file')}",
                    "Give one for all files, or one for each.",
                )
            for own, value in zip(keys, values, strict=True):
                own[key] = value
    return [(data_file(name, folder), own) for name, own in zip(names, keys, strict=True)]


def read_polygons(sources: Sequence[tuple[Path, Mapping[str, Any]]], notes: list[str]) -> Polygons:
    shapely = require("shapely", "maps")
    files = [_read_file(path, keys, notes) for path, keys in sources]
    file = files[0] if len(files) == 1 else _joined(files, notes)
    crs, parts = _project(file.parts, file.system, file.name, notes)

    members = defaultdict(list)
    for part, owner in zip(parts, file.owners, strict=True):
        if part.area > 0:
            members[owner].append(part)
    if not members:
        raise InputError(f"the polygons of {file.name} have no area", "Check the file in a GIS program.")
    if lost := [name for name in file.regions if name and name not in members]:
        notes.append(f"{file.name}: left out the regions {listing(lost)}, which have no area.")
    if UNNAMED in members:
        notes.append(f"{file.name}: the polygons with no name form the region '{UNNAMED}'.")
    outlines = tuple(shapely.union_all(group) for group in members.values())
    land = shapely.union_all(outlines)
    if (overlap := shapely.area(outlines).sum() / land.area - 1) > 0.01:
        notes.append(
            f"{file.name}: regions overlap, on {overlap:.0%} of the land. They share the cells there."
        )
    return Polygons(crs, tuple(members) if file.regions else (), outlines, land)


def _read_file(path: Path, keys: Mapping[str, Any], notes: list[str]) -> _File:
    shapes, names, stored = _read_features(path, keys)
    # GeoJSON is taken for longitude and latitude even where it says nothing, so `crs` contradicts nothing.
    silent = "crs" in keys and path.suffix.lower().endswith("json") and stored == LON_LAT
    system = system_of_file(path.name, None if silent else stored, keys.get("crs"), notes)
    parts, owners = _polygons_in(shapes)
    if not len(parts):
        raise InputError(f"{path.name} holds no polygon", "A map needs areas, not points or lines.")
    if skipped := len(shapes) - len(set(owners)):
        notes.append(f"{path.name}: left out {counted(skipped, 'feature')} without a polygon.")
    return _File(path.name, parts, [(names[at] or UNNAMED) if names else "" for at in owners], names, system)


def _joined(files: Sequence[_File], notes: list[str]) -> _File:
    """In longitude and latitude. By way of its own flat map, each file is checked as if it stood alone."""
    shapely, parts = require("shapely", "maps"), []
    for file in files:
        crs, flat = _project(file.parts, file.system, file.name, [])
        parts.append(shapely.transform(flat, projection(crs, LON_LAT), interleaved=False))
    held = Counter(name for file in files for name in dict.fromkeys(file.regions) if name)
    if shared := [name for name, count in held.items() if count > 1]:
        notes.append(
            f"Several files of the map have the regions {listing(shared)}, and each became one region. "
            "If they are different places, name the regions by a code."
        )
    return _File(
        " + ".join(file.name for file in files),
        np.concatenate(parts),
        [owner for file in files for owner in file.owners],
        [name for file in files for name in file.regions],
        coordinate_system(LON_LAT),
    )


def _read_features(path: Path, spec: Mapping[str, Any]) -> tuple[np.ndarray, list[str], str | None]:
    pyogrio, shapely = require("pyogrio", "maps"), require("shapely", "maps")
    # Without it pyogrio reports no coordinate system, as if the file had none.
    require("pyproj", "maps")
    try:
        with warnings.catch_warnings():
            # GDAL remarks on open rings and the like, which are repaired here.
            warnings.simplefilter("ignore")
            layers = layers_of(path)
            kinds = [(name, layer.kind) for name, layer in layers.items()]
            layer = layers[_layer(path.name, kinds, spec.get("layer"))]
            meta, _, geometry, columns = pyogrio.raw.read(layer.source, layer=layer.name, force_2d=True)
            shapes = shapely.from_wkb(geometry, on_invalid="fix")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError, BadZipFile) as error:
        reason = str(error).replace(str(path), path.name).split(";")[0][:200]
        raise InputError(
            f"{path.name} cannot be read as a map: {reason}",
            "Give GeoJSON in UTF-8, a GeoPackage, or a .shp file with its .shx, .dbf and .prj beside it.",
        ) from None
    _check_all_read(path, len(shapes))
    if "regions" not in spec or not len(shapes):
        return shapes, [], meta["crs"]
    fields, wanted = list(meta["fields"]), str(spec["regions"])
    found = [wanted] if wanted in fields else [name for name in fields if fold(name) == fold(wanted)]
    if len(found) != 1:
        raise InputError(
            f"the polygons of {path.name} have no property '{wanted}'", suggestion(wanted, fields)
        )
    return shapes, [text_of(name) for name in columns[fields.index(found[0])]], meta["crs"]


def _check_all_read(path: Path, count: int) -> None:
    """GDAL skips a feature whose type is misspelt without a word, which would cut a piece off the map."""
    if not path.suffix.lower().endswith("json"):
        return
    try:
        # Only the types are kept, so that the coordinates take no memory.
        kinds = json.loads(path.read_bytes(), object_hook=lambda item: item.get("features", item.get("type")))
    except ValueError:  # GDAL forgives more than strict JSON does.
        return
    if isinstance(kinds, list) and len(kinds) > count:
        for number, kind in enumerate(kinds, 1):
            if kind != "Feature":
                raise InputError(
                    f"feature {number} of {path.name} has the type {kind!r:.40}", 'Write "type": "Feature".'
                )


def _layer(file: str, layers: list[tuple[str, str | None]], wanted: object) -> str:
    names = [name for name, kind in layers if kind]
    if wanted is not None:
        if wanted not in names:
            raise InputError(f"{file} has no layer '{wanted}'", suggestion(str(wanted), names))
        return str(wanted)
    areas = [name for name, kind in layers if kind and "Point" not in kind and "Line" not in kind]
    if not areas:
        raise InputError(f"{file} holds no polygon", "A map needs areas, not points or lines.")
    if len(areas) > 1:
        raise InputError(f"{file} has the layers {listing(areas)}", f'Choose one: layer = "{areas[0]}".')
    return str(areas[0])


def _polygons_in(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The single polygons in these geometries, and which geometry each is from."""
    shapely = require("shapely", "maps")
    owners = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
    keep = (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(shapes)
    return shapes[keep], owners[keep]


def _repaired(shapes: np.ndarray) -> np.ndarray:
    shapely = require("shapely", "maps")
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    return shapes


def _project(parts: np.ndarray, system: Any, file: str, notes: list[str]) -> tuple[str, np.ndarray]:
    shapely = require("shapely", "maps")
    east, north = shapely.get_coordinates(parts).T
    lon, lat = projection(system, LON_LAT)(east, north)
    if system.is_geographic and np.abs(north).max() > 90.001 and np.abs([north / 4, east]).max() <= 90:
        raise InputError(
            f"{file} has a latitude of {north[np.abs(north).argmax()]:g}: longitude and latitude "
            "seem swapped",
            "Save the map with the longitude first.",
        )
    if not (np.abs(lat) <= 90.001).all() or (system.is_geographic and not (np.abs(east) <= 361).all()):
        raise InputError(
            f"the coordinates of {file}, such as ({east[0]:.8g}, {north[0]:.8g}), do not fit {system.name}",
            'Name the system that they are in, as in crs = "EPSG:32632".',
        )
    middle = _middle_longitude(lon)
    crs = equal_area(middle, (lat.min() + lat.max()) / 2)
    project = projection(system, crs)
    _check_distortion(float(np.hypot(*project(east, north)).max()), file, notes)
    if system.is_geographic:
        # An edge from 179 to -179 degrees takes the short way, across the antimeridian.
        east = east - 360 * np.round((east - middle) / 360)
        parts = shapely.set_coordinates(parts.copy(), np.column_stack([east, north]))
    # A long straight edge, such as a border along a parallel, bends when it is projected.
    longest = max(np.ptp(east), np.ptp(north), 1e-9) / 200
    parts = shapely.segmentize(_repaired(parts), longest)
    return crs, _repaired(shapely.transform(parts, project, interleaved=False))


def _middle_longitude(lon: np.ndarray) -> float:
    """The middle of the shortest arc that holds all these longitudes."""
    around = np.unique(lon % 360)
    gaps = np.diff(around, append=around[0] + 360)
    return float((around[gaps.argmax()] + gaps.max() / 2) % 360 - 180)


def _check_distortion(radius: float, file: str, notes: list[str]) -> None:
    # Lambert's projection shortens radial distances by this factor, and lengthens those across.
    scale = np.sqrt(max(1 - (radius / (2 * EARTH_RADIUS)) ** 2, 0))
    if scale < 0.7:
        raise InputError(
            f"{file} spans more than a hemisphere, and no flat grid keeps its distances",
            "Use a continent or less, and leave out far territories.",
        )
    if scale < 0.95:
        notes.append(f"{file} is so wide that distances at its rim are off by up to {1 / scale - 1:.0%}.")
