"""The files of a kind of result, and which of those in a folder are ours.

A folder keeps no list. The JSON, NetCDF and checkpoint files say what wrote them, and vouch for the rest.
"""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

SIMULATION_FILE, POINTS = "simulation.nc", "sweep-points.jsonl"

_CHECKPOINT, _SPARE_CHECKPOINT = "checkpoint.npz", "epifield-checkpoint.npz"
_DRAFT = re.compile(r"\.+(.+?)(?:\.\d+\.draft)+(\.\w+)")

#: Writes a result to a path.
Writer = Callable[[Any, Path], object]
#: The outputs that have been declared, by their kind. Their writers lie in the layers above.
KINDS: dict[str, "Outputs"] = {}


class Output(NamedTuple):
    """One file. It has no `writer` if the work itself writes it.

    If only some results have it, `was_written` tells whether the earlier result in a folder is one of them.
    """

    name: str
    writer: Writer | None = None
    was_written: Callable[[Path], bool] | None = None


@dataclass(frozen=True)
class Outputs:
    """The files of one kind of result. KIND.json goes first, since it shows that the others are ours.

    `resumed_from` is the file from which work that was cut short goes on. The result holds others whose
    files lie beside its own: its `parts`, and at times its `optional_parts`.
    """

    kind: str
    files: Sequence[Output]
    resumed_from: str | None = None
    parts: Sequence["Outputs"] = ()
    optional_parts: Sequence["Outputs"] = ()

    def __post_init__(self) -> None:
        KINDS[self.kind] = self

    def write(self, result: Any, folder: Path) -> None:
        for file in self.files:
            if file.writer is not None:
                file.writer(result, folder / file.name)

    def names(self) -> list[str]:
        """The files that a result of this kind may have."""
        return [file.name for each in (self, *self.parts, *self.optional_parts) for file in each.files]

    def usual_names(self) -> set[str]:
        """The files that every result of this kind has."""
        return {file.name for each in (self, *self.parts) for file in each.files if file.was_written is None}

    def ours(self, folder: Path) -> set[str]:
        """The names under which an earlier result of this kind has written, or was about to."""
        if self.resumed_from == POINTS and (folder / POINTS).exists():
            # A sweep takes all its names when it starts.
            return set(self.names())
        found = set()
        for each in (self, *self.parts, *self.optional_parts):
            has_json = bool(json_of(folder, each.kind))
            for file in each.files:
                if file.was_written(folder) if file.was_written else has_json:
                    found.add(file.name)
        return found


def checkpoint_in(folder: Path) -> Path:
    """Where a simulation keeps its checkpoint: under the usual name, unless another's file has it."""
    usual, spare = folder / _CHECKPOINT, folder / _SPARE_CHECKPOINT
    return spare if spare.exists() or (usual.exists() and not _is_our_checkpoint(usual)) else usual


def drafts(folder: Path) -> list[Path]:
    """The unfinished files of writers that were killed. Only whoever holds the folder may ask."""
    known = {
        _CHECKPOINT,
        _SPARE_CHECKPOINT,
        *(name for outputs in KINDS.values() for name in outputs.names()),
    }
    matches = ((path, _DRAFT.fullmatch(path.name)) for path in folder.glob(".*.draft.*"))
    return [path for path, match in matches if match and match[1] + match[2] in known]


def json_of(folder: Path, kind: str) -> dict[str, Any]:
    """What an earlier result of this kind says there. Empty if there is none, or the file is not ours."""
    try:
        content = json.loads((folder / f"{kind}.json").read_bytes())
        return content if content["epifield_result"] == kind else {}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def _is_our_checkpoint(path: Path) -> bool:
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            return {"format.npy", "saved.npy", "start.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def variables_of(path: Path) -> set[str]:
    """Those of a NetCDF file, if it is ours."""
    import h5py

    try:
        with open(path, "rb") as stream, h5py.File(stream) as file:
            return set(file) if "epifield_result" in file.attrs else set()
    except OSError:
        return set()
