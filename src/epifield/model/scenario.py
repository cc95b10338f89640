"""The scenario: all that a user says about one model, from a file or in code."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, at, suggestion
from .formulas.parser import normalise
from .keys import is_array
from .model import Model
from .objects import as_lists, in_keys
from .schema import FORMAT, TABLES, read_model

PATH_KEYS = ("map", "table", "raster")
_PLAIN = (int, float, str)
_RIVALS = {
    ("time", "save"): ("end", "every"),
    ("time", "end"): ("save",),
    ("domain", "patches"): ("cell_size",),
    ("kernels", "shape"): ("profile",),
    ("kernels", "profile"): ("shape",),
}


class Scenario:
    """A model with its domain, parameters, movement, initial state and times.

    Each keyword is a table of the scenario file, given as a dict, or the `title`:

        Scenario(model={"compartments": ["S", "I"], ...}, parameters={"beta": 0.3}, ...)

    A NumPy array or an xarray field may stand for a formula in space. A scenario never changes;
    `set` returns a new one.
    """

    def __init__(self, **tables: Any) -> None:
        self._adopt(tables, "scenario", Path.cwd())

    @classmethod
    def _from_tables(cls, tables: Mapping[str, Any], origin: str, folder: Path) -> "Scenario":
        scenario = cls.__new__(cls)
        scenario._adopt(tables, origin, folder)
        return scenario

    def _adopt(self, tables: Mapping[str, Any], origin: str, folder: Path) -> None:
        self._tables: dict[str, Any] = in_keys(_copy(tables), origin)
        self._origin, self._folder = origin, folder
        self._model = read_model(self._tables, origin, folder, {})

    def _scaled(self, factors: Mapping[str, float]) -> Model:
        return read_model(self._tables, self._origin, self._folder, factors)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scenario._from_tables, (self._tables, self._origin, self._folder)

    @property
    def title(self) -> str:
        return self._tables.get("title") or Path(self._origin).stem

    def to_dict(self) -> dict[str, Any]:
        """A copy of the tables, as they would stand in a file."""
        return _copy(self._tables)

    def set(self, settings: Mapping[str, Any] | None = None, /, **parameters: Any) -> "Scenario":
        """A copy with some entries replaced: `set(beta=0.4)`, or `set({"movement.I.law": "levy"})`.

        In `settings` a plain name is a parameter, and a dotted name any entry. "d_S,d_I" and "movement.*.law"
        set several entries. Keywords are `parameters`. None removes an entry.
        """
        return self._with_settings(
            self.to_dict(), {**(settings or {}), **parameters}, self._origin, self._folder
        )

    @classmethod
    def _with_settings(
        cls, tables: dict[str, Any], settings: Mapping[str, Any], origin: str, folder: Path
    ) -> "Scenario":
        given = tables.get("parameters")
        existing = [normalise(name) for name in given] if isinstance(given, Mapping) else []
        added = []
        for names, value in settings.items():
            with at(f"{origin}: setting {names}"):
                entries = entries_of(tables, names)
            if value is None:
                # An event that is removed renumbers those after it.
                entries.reverse()
            for name in entries:
                path = [part.strip() for part in name.split(".")]
                if len(path) == 1 and (name in existing or not _is_top_level(name, value)):
                    path = ["parameters", path[0]]
                    if normalise(path[1]) not in existing:
                        added.append(normalise(path[1]))
                _assign(tables, path, _copy(value), f"{origin}: setting {name}")
        changed = cls._from_tables(tables, origin, folder)
        for name in added:
            if name not in changed._model.used:
                raise InputError(
                    f"there is no parameter '{name}', and nothing would use it",
                    f"{suggestion(name, existing)} Other entries take a dotted name, as in domain.cells.",
                    f"{origin}: setting {name}",
                )
        return changed

    def to_toml(self, folder: str | os.PathLike[str] | None = None) -> str:
        """The text of a scenario file. Its paths are relative to `folder`, or else absolute.

        Path("copy.toml").write_text(scenario.to_toml("."), encoding="utf-8")
        """
        import tomli_w

        return tomli_w.dumps(self._plain(lambda name: _path_from(file_path(name, self._folder), folder)))

    def _plain(self, write_path: Callable[[str], str]) -> dict[str, Any]:
        """The tables in the values that TOML has."""
        tables = {"format": FORMAT, **self._tables}
        tables = _toml_value("", {k: as_lists(v) if k == "kernels" else v for k, v in tables.items()})
        sources = [v for name in ("parameters", "initial", "history") for v in tables.get(name, {}).values()]
        sources += [*tables.get("kernels", {}).values(), tables.get("domain", {}).get("patches")]
        fitted = [*tables.get("fit", {}).values()]
        for entry in fitted:
            if isinstance(entry, dict):
                sources.append(entry.get("by"))
                fitted += entry.values()
        for source in [tables.get("domain"), tables.get("observed"), *sources]:
            for key in PATH_KEYS:
                if isinstance(source, dict) and isinstance(source.get(key), str):
                    source[key] = write_path(source[key])
                elif isinstance(source, dict) and isinstance(source.get(key), list):
                    source[key] = [write_path(str(name)) for name in source[key]]
        return tables

    def __repr__(self) -> str:
        model = self._model
        laws = ", ".join(f"{name} by {move}" for name, move in model.movement.items())
        lines = [f"Scenario: {self.title}", *(f"  {flow.text}" for flow in model.flows)]
        return "\n".join([*lines, f"  movement: {laws or 'none'}"])


def _toml_value(key: str, value: Any) -> Any:
    """An array becomes a table of its values, unless it stands under a key that takes a list."""
    if isinstance(value, Mapping):
        return {name: _toml_value(name, item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        inner = "component" if key == "drift" else key
        return [item if type(item) in _PLAIN else _toml_value(inner, item) for item in value]
    if hasattr(value, "dims") and is_array(value):
        axes = {str(dim): value[dim].values.tolist() for dim in value.dims if dim in value.coords}
        return {"values": value.transpose(*sorted(value.dims)).values.tolist(), **axes}
    if is_array(value) and key not in ("save", "at", "cells", "drift", "values", "x", "y", "z"):
        return {"values": value.tolist()}
    return value.tolist() if hasattr(value, "tolist") else value


def file_path(name: str, folder: Path) -> Path:
    """Where a scenario in `folder` means by `name`, on whichever system it was written."""
    return folder / os.path.expanduser(name.replace("\\", "/"))


def entries_of(tables: Mapping[str, Any], names: str) -> list[str]:
    """The entries that a setting stands for. movement.*.law is the law of each compartment that moves."""
    entries = []
    for name in map(str.strip, names.split(",")):
        parts = [part.strip() for part in name.split(".")]
        if not name:
            raise InputError("a name is missing", "Write several names as d_S,d_I.")
        if "*" not in parts:
            entries.append(name)
            continue
        table = tables.get(parts[0])
        if parts.count("*") > 1 or parts[1:2] != ["*"] or not (table and isinstance(table, Mapping | list)):
            raise InputError(
                "* stands for nothing here", "It stands for each entry of a table: movement.*.law"
            )
        keys = table if isinstance(table, Mapping) else range(1, len(table) + 1)
        entries += [".".join([parts[0], str(key), *parts[2:]]) for key in keys]
    return entries


def _is_top_level(name: str, value: Any) -> bool:
    if name == "events":
        return value is None or isinstance(value, list | tuple | Mapping)
    return name == "title" or (name in TABLES and (value is None or isinstance(value, Mapping)))


def _path_from(path: Path, folder: str | os.PathLike[str] | None) -> str:
    path = path.resolve()
    if folder:
        with suppress(ValueError):  # On Windows no relative path leads to another drive.
            path = Path(os.path.relpath(path, Path(folder).resolve()))
    return path.as_posix()


def _copy(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.copy() if is_array(value) else value


def _assign_in_event(events: Any, path: list[str], value: Any, place: str) -> None:
    count = len(events) if isinstance(events, list) else 0
    if not (path[0].isdecimal() and 1 <= int(path[0]) <= count):
        raise InputError(
            f"there is no event '{path[0]}', for the scenario has {count}",
            "Events count from 1, as in events.1.at=30. To add one, set events as a whole.",
            place,
        )
    index = int(path[0]) - 1
    holder = {"event": events[index]}
    _assign(holder, ["event", *path[1:]], value, place)
    events[index : index + 1] = holder.values()


def _assign(tables: dict[str, Any], path: list[str], value: Any, place: str) -> None:
    table = tables
    if path[0] == "events" and len(path) > 1:
        return _assign_in_event(tables.get("events"), path[1:], value, place)
    for part in path[:-1]:
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(
                f"'{part}' is not a table, so it has no entries", f"Set {part} as a whole.", place
            )
    key = next((known for known in table if normalise(known) == normalise(path[-1])), path[-1])
    if value is None:
        table.pop(key, None)
        return
    table[key] = value
    for rival in _RIVALS.get((path[0], key), ()):
        table.pop(rival, None)
