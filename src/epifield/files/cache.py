"""Finding data files, and remembering what was made of them: fits and sweeps ask thousands of times."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

from ..errors import InputError, require, suggestion, warn
from ..model.scenario import file_path

Result = TypeVar("Result")

# What GDAL reads beside a file: under its name with another ending, and under its whole name with one more.
_SHAPEFILE = (".dbf", ".prj", ".cpg", ".shx")
_RASTER = (".tfw", ".tifw", ".pgw", ".jgw", ".wld", ".prj", ".hdr")
_BESIDE = {".shp": _SHAPEFILE, ".tab": (".dat", ".map", ".id"), ".mif": (".mid",)}
_APPENDED = ("-wal", ".aux.xml", ".msk")
_ALONE = (".csv", ".tsv", ".xlsx", ".json", ".geojson", ".zip")


def data_file(name: object, folder: Path) -> Path:
    """The file that a scenario in `folder` means by `name`."""
    if not isinstance(name, str | os.PathLike) or not str(name).strip():
        raise InputError(f"{name!r:.60} is not the name of a file", "Give a path in quotes.")
    path = file_path(str(name), folder)
    if os.path.exists(path):
        return path
    remedy = f"Paths are relative to the scenario, so it was looked for at {path}."
    if "://" in str(name):
        remedy = "Download it, and give its path."
    elif os.path.isdir(path.parent):
        hint = suggestion(path.name, sorted(entry.name for entry in path.parent.glob("*")))
        remedy += f" {hint}" if hint.startswith("Did") else ""
    raise InputError(f"there is no file '{name}'", remedy)


def parts_of(path: Path) -> list[Path]:
    """The file, and those that are read with it."""
    suffix = path.suffix.lower()
    if os.path.isdir(path):
        return sorted(path.glob("*"))
    if suffix in _ALONE or not os.path.exists(path):
        return [path]
    endings = [spelled for end in _BESIDE.get(suffix, _RASTER) for spelled in (end, end.upper())]
    beside = [*map(path.with_suffix, endings), *(Path(f"{path}{end}") for end in _APPENDED)]
    if suffix == ".vrt":
        with suppress(OSError), require("rasterio", "maps").open(path) as mosaic:
            beside += map(Path, mosaic.files[1:])
    return [path, *filter(os.path.exists, beside)]


def version(path: Path) -> Hashable:
    """Changes whenever the file does, or a file that belongs to it."""
    found = [os.stat(part) for part in parts_of(path) if os.path.exists(part)]
    return os.path.abspath(path), *((s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in found)


def source_key(source: Mapping[str, object], folder: Path) -> Hashable:
    """Changes whenever the keys of a source do, or its raster or table."""
    files = [version(data_file(source[key], folder)) for key in ("raster", "table") if key in source]
    return repr(source), *files


class Cache(Generic[Result]):
    """The latest results, each with the warnings that belong to it."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, tuple[Result, list[str]]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[list[str]], Result]) -> Result:
        """`make` adds its warnings to the list that it is given. They are issued on every call."""
        with self._lock:
            if key not in self._entries:
                notes: list[str] = []
                self._entries[key] = make(notes), notes
                if len(self._entries) > self._capacity:
                    self._entries.popitem(last=False)
            self._entries.move_to_end(key)
            result, notes = self._entries[key]
        for note in notes:
            warn(note)
        return result
