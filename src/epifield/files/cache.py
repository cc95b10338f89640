"""Finding data files, and remembering what was made of them: fits and sweeps ask thousands of times."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Generic, TypeVar

from ..errors import InputError, suggestion, warn

Result = TypeVar("Result")


def data_file(name: object, folder: Path) -> Path:
    """The file that a scenario in `folder` means by `name`."""
    if not isinstance(name, str | os.PathLike) or not str(name).strip():
        raise InputError(f"{name!r:.60} is not the name of a file", "Give a path in quotes.")
    path = folder / os.path.expanduser(str(name).replace("\\", "/"))
    if os.path.exists(path):
        return path
    remedy = f"Paths are relative to the scenario, so it was looked for at {path}."
    if "://" in str(name):
        remedy = "Download it, and give its path."
    elif os.path.isdir(path.parent):
        hint = suggestion(path.name, sorted(entry.name for entry in path.parent.glob("*")))
        remedy += f" {hint}" if hint.startswith("Did") else ""
    raise InputError(f"there is no file '{name}'", remedy)


def version(path: Path) -> Hashable:
    """Changes whenever the file does, or a file that belongs to it."""
    paths = [str(path)]
    if path.suffix.lower() == ".shp":
        paths += [paths[0][:-3] + end for end in ("dbf", "prj", "cpg", "DBF", "PRJ", "CPG")]
    elif path.suffix.lower() == ".gpkg":
        paths.append(f"{path}-wal")
    found = [os.stat(name) for name in paths if os.path.exists(name)]
    return os.path.abspath(path), *((stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in found)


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
