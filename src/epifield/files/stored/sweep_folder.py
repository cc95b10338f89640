"""A sweep's finished points on disk: a line of JSON that identifies the sweep, then one for each point.

Lines are only ever appended, so a kill can spoil at most the last, which is then dropped.
"""

import json
import os
from collections.abc import Mapping
from typing import Any

from ...errors import InputError
from .folder import Claim
from .identity import Inputs
from .output import disk_errors, write_text
from .ownership import POINTS

FORMAT = 2


class Journal:
    """`earlier` holds the points of the run that is resumed, by their flat index.

    `is_checked` is false if that run has no record of some data files.
    """

    def __init__(self, claim: Claim, inputs: Inputs, question: object) -> None:
        self._path, self._identity = claim.folder / POINTS, inputs.identity(question)
        self.earlier: dict[int, dict[str, Any]] = {}
        self.is_checked = True
        if claim.resumes:
            self._read(inputs, question)
            return
        claim.discard_earlier()
        write_text(self._path, json.dumps({"format": FORMAT, "sweep": self._identity}) + "\n")

    def _read(self, inputs: Inputs, question: object) -> None:
        place = str(self._path.parent)
        with disk_errors(self._path):
            content = self._path.read_bytes()
        *lines, torn = content.split(b"\n")
        try:
            header = json.loads(lines[0])
            if header["format"] == 1:
                self._identity, self.is_checked = inputs.first_identity(question)
            is_later, is_same = header["format"] > FORMAT, header.get("sweep") == self._identity
            if is_same and not is_later:
                for record in map(json.loads, lines[1:]):
                    # Format 1 had no lock, so two sweeps may have written here at once.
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
