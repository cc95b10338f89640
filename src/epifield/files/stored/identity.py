"""What a result was made from: the scenario, and the contents of every file that it names."""

import hashlib
import json
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from ...errors import InputError
from ...model.scenario import PATH_KEYS, Scenario, file_path
from ..cache import Cache, parts_of, version

_DIGESTS: Cache[list[str]] = Cache(64)


class Inputs:
    """A scenario, and any `variants` of it, with its data files as they are now."""

    def __init__(self, scenario: Scenario, variants: Iterable[Mapping[str, Any]] = ()) -> None:
        self._scenario, self._variants = scenario, list(variants)
        self.files: dict[Path, list[str]] = {}
        self._parts = _replacing_paths([_relevant(scenario._plain(str)), self._variants], self._contents)

    def _contents(self, name: str) -> list[str] | str:
        path = file_path(name, self._scenario._folder)
        if digests := _contents(path):
            self.files[path] = digests
        return digests or name

    def identity(self, question: object = None) -> str:
        """Equal just for the same question about the same scenario and data, wherever its files now lie."""
        return _hash([_canonical(self._parts), question])

    def confirm(self) -> None:
        """Stop if a file has changed, since what is computed next would not belong with what came before."""
        for path, digests in self.files.items():
            if _contents(path) != digests:
                raise InputError(
                    "the file changed while the work was under way",
                    "Put it back and use --resume, or start again with --overwrite.",
                    str(path),
                )

    def has_text(self, text: str) -> bool:
        """Whether this is the text of the same scenario, but for the folders that its files are in."""

        def bare(name: str) -> str:
            return PurePosixPath(name.replace("\\", "/")).name

        both = tomllib.loads(text), self._scenario._plain(str)
        stored, own = (_replacing_paths(_relevant(tables), bare) for tables in both)
        return bool(stored == own)

    def first_identity(self, question: object) -> tuple[str, bool]:
        """The identity in a sweep's format 1, and whether it takes in every data file."""
        folder, seen = self._scenario._folder, set()

        def contents(name: str) -> list[str] | str:
            path = folder / os.path.expanduser(name)
            beside = (".dbf", ".prj", ".DBF", ".PRJ") if path.suffix.lower() == ".shp" else ()
            if digests := _digests([path, *map(path.with_suffix, beside)]):
                seen.add(path.resolve())
            return digests or name

        tables = _relevant(self._scenario._plain(lambda name: (folder / name).resolve().as_posix()))
        parts = _replacing_paths([tables, self._variants], contents)
        return _hash([parts, question]), all(path.resolve() in seen for path in self.files)


def _relevant(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Only a fit reads the observed counts, and a fit is never resumed."""
    return {name: table for name, table in tables.items() if name != "observed"}


def _replacing_paths(value: Any, replace: Callable[[str], object], key: str = "") -> Any:
    if isinstance(value, Mapping):
        return {name: _replacing_paths(item, replace, name) for name, item in value.items()}
    if isinstance(value, list) and value and not isinstance(value[0], float):
        return [item if type(item) is int else _replacing_paths(item, replace, key) for item in value]
    is_path = isinstance(value, str | os.PathLike) and key.rpartition(".")[2] in PATH_KEYS
    return replace(os.fspath(value)) if is_path else value


def _canonical(value: Any) -> Any:
    """1 and 1.0 are one value, and an array is its numbers."""
    if isinstance(value, Mapping):
        return {str(name): _canonical(item) for name, item in value.items()}
    if isinstance(value, list) and value and not isinstance(value[0], float):
        return [float(item) if type(item) is int else _canonical(item) for item in value]
    if hasattr(value, "tolist"):
        return _canonical(value.tolist())
    return float(value) if type(value) is int else value


def _contents(path: Path) -> list[str]:
    # Where names ignore case, a file is found under two of them.
    return _DIGESTS.get(version(path), lambda notes: list(dict.fromkeys(_digests(parts_of(path)))))


def _digests(paths: Iterable[Path]) -> list[str]:
    digests = []
    for path in paths:
        if os.path.isfile(path) and os.access(path, os.R_OK):
            with open(path, "rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digests


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=str, sort_keys=True).encode()).hexdigest()
