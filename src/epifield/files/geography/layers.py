"""The layers of a polygon file or a zip archive, and the names under which GDAL opens them."""

from collections import Counter
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from zipfile import ZipFile

from ...errors import require

_MAPS = (".shp", ".gpkg", ".geojson", ".json")


class Layer(NamedTuple):
    source: str
    name: str
    kind: str | None


def layers_of(path: Path) -> dict[str, Layer]:
    """By name. Where an archive has a name twice, each has its folder before it."""
    pyogrio, whole = require("pyogrio", "maps"), path.absolute().as_posix()
    is_archive = path.suffix.lower() == ".zip"
    # pyogrio reads a plain path as a URL, in which ! and ; have meanings. It passes GDAL's own forms on.
    if is_archive:
        source = f"/vsizip/{whole}"
    else:
        source = whole if pyogrio.util.vsi_path(whole) == whole else f"/vsisubfile/0,{whole}"
    try:
        return {name: Layer(source, name, kind) for name, kind in pyogrio.list_layers(source)}
    except pyogrio.errors.DataSourceError:
        if not (is_archive and (found := _within(path, source))):
            raise
    counts = Counter(layer.name for _, layer in found)
    return {layer.name if counts[layer.name] == 1 else label: layer for label, layer in found}


def _within(path: Path, source: str) -> list[tuple[str, Layer]]:
    pyogrio, found = require("pyogrio", "maps"), []
    with ZipFile(path) as archive:
        members = [PurePosixPath(name.replace("\\", "/")) for name in archive.namelist()]
    for member in members:
        # macOS adds a hidden twin of each file.
        if member.suffix.lower() in _MAPS and not member.name.startswith("."):
            try:
                layers = pyogrio.list_layers(inner := f"{source}/{member}")
            except pyogrio.errors.DataSourceError:
                if member.suffix.lower() == ".json":  # It may only describe the data.
                    continue
                raise
            for name, kind in layers:
                label = str(member) if len(layers) == 1 else f"{member}/{name}"
                found.append((label, Layer(inner, name, kind)))
    return found
