"""A sweep's finished points on disk: a line of JSON that identifies the sweep, then one for each point.

Lines are only ever appended, so a kill can spoil at most the last, which is then dropped.
"""

import hashlib
import json
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..model.scenario import PATH_KEYS, Scenario
from .output import claim, disk_errors, write_text

POINTS = "sweep-points.jsonl"
RESULTS = ("sweep.nc", "sweep.csv", "sweep.json", "sweep.png")
FORMAT = 1


def fingerprint(scenario: Scenario, variants: Iterable[Mapping[str, Any]], question: Any) -> str:
    """Equal just for the same question about the same scenario and data, wherever its files now lie."""
    tables = tomllib.loads(scenario.to_toml())
    tables.pop("observed", None)
    parts = [_by_content(part, scenario._folder) for part in (tables, list(variants))]
    return hashlib.sha256(json.dumps([parts, question], default=str, sort_keys=True).encode()).hexdigest()


def _by_content(value: Any, folder: Path, key: str = "") -> Any:
    if isinstance(value, Mapping):
        return {name: _by_content(item, folder, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_by_content(item, folder) for item in value]
    if isinstance(value, str) and key.rpartition(".")[2] in PATH_KEYS:
        return list(_digests(folder / os.path.expanduser(value))) or value
    return value


def _digests(path: Path) -> Iterator[str]:
    companions = (".dbf", ".prj", ".DBF", ".PRJ") if path.suffix.lower() == ".shp" else ()
    for part in (path, *map(path.with_suffix, companions)):
        if os.path.isfile(part) and os.access(part, os.R_OK):
            with open(part, "rb") as file:
                yield hashlib.file_digest(file, "sha256").hexdigest()


class Journal:
    """`earlier` holds the points of the run that is resumed, by their flat index."""

    def __init__(self, folder: Path, identity: str, resume: bool, overwrite: bool) -> None:
        self._path, self._identity = folder / POINTS, identity
        self.earlier: dict[int, dict[str, Any]] = {}
        if resume and self._path.exists():
            self._read()
            return
        claim(folder, [*RESULTS, POINTS], overwrite)
        with disk_errors(folder):
            for name in RESULTS:
                (folder / name).unlink(missing_ok=True)
        write_text(self._path, json.dumps({"format": FORMAT, "sweep": identity}) + "\n")

    def _read(self) -> None:
        place = str(self._path.parent)
        with disk_errors(self._path):
            content = self._path.read_bytes()
        *lines, torn = content.split(b"\n")
        try:
            header = json.loads(lines[0])
            is_later, is_same = header["format"] > FORMAT, header.get("sweep") == self._identity
            if is_same and not is_later:
                for record in map(json.loads, lines[1:]):
                    # Another sweep may have taken over the folder while this one still wrote to it.
                    if record.pop("sweep") == self._identity[:12]:
                        self.earlier[int(record.pop("point"))] = record
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError(f"{POINTS} is damaged", "Start again with --overwrite.", place) from None
        if is_later:
            raise InputError("the sweep saved there is from a later release", "Upgrade epifield.", place)
        if not is_same:
            raise InputError(
                "the sweep saved there has another scenario, other data or other settings",
                "Resume with the same ones, choose another folder, or use --overwrite.",
                place,
            )
        with disk_errors(self._path):
            os.truncate(self._path, len(content) - len(torn))

    def add(self, records: Mapping[int, Mapping[str, Any]]) -> None:
        lines = [{"sweep": self._identity[:12], "point": index, **item} for index, item in records.items()]
        with disk_errors(self._path), open(self._path, "ab") as file:
            file.write("".join(json.dumps(line) + "\n" for line in lines).encode())
            file.flush()
            os.fsync(file.fileno())
