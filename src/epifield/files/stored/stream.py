"""Where a simulation's saved times go: into memory, or one by one into a NetCDF file.

HDF5 does not survive being killed while it changes a file's structure. So the file is laid out whole
before the first step, filled with NaN, and afterwards only its numbers are overwritten, in place.
"""

import hashlib
import os
import shutil
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import xarray as xr

from ...errors import InputError
from .folder import Claim
from .identity import Inputs
from .lazy_simulation import open_simulation
from .output import ENGINE, disk_errors, replacing, take_room
from .ownership import SIMULATION_FILE, checkpoint_in

CHECKPOINT_FORMAT = 2
# A checkpoint is written every second, unless that would take more than this share of the time.
_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 1.0, 0.05
# Bytes that are ample for HDF5's own records of a file, and of each variable.
_FILE_ROOM, _VARIABLE_ROOM = 100_000, 2_000


class Resumable(Protocol):
    def checkpoint(self) -> dict[str, np.ndarray]: ...

    def resume(self, saved: Mapping[str, np.ndarray]) -> None: ...


def _streamed(blank: xr.Dataset) -> list[str]:
    return [str(name) for name, variable in blank.data_vars.items() if "time" in variable.dims]


def _lines(notes: list[str]) -> str:
    """Each note once, on a line of its own."""
    return "\n".join(dict.fromkeys(" ".join(note.split()) for note in notes))


class InMemory:
    """`notes` is a list that grows during the run, and `attrs` are other texts that are known at its end."""

    def __init__(self, blank: xr.Dataset, notes: list[str]) -> None:
        self.saved, self._blank, self._notes = 0, blank, notes
        self.attrs: dict[str, str] = {}
        self._arrays = {name: np.empty(blank[name].shape) for name in _streamed(blank)}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        """There is nothing to close."""

    def keep_checkpoint(self) -> None:
        """Nothing outlives the process, so there is nothing to resume from."""

    def append(self, record: Mapping[str, np.ndarray]) -> None:
        for name, array in self._arrays.items():
            array[self.saved] = record[name]
        self.saved += 1

    def result(self) -> xr.Dataset:
        return self._blank.assign(
            {name: self._blank[name].variable.copy(data=a) for name, a in self._arrays.items()}
        ).assign_attrs(self.attrs, notes=_lines(self._notes))


class OnDisk:
    """The checkpoint beside the file exists for as long as the run is unfinished.

    `is_unchecked` says that the run which is resumed has data files, and kept no record of them.
    """

    def __init__(
        self, blank: xr.Dataset, notes: list[str], claim: Claim, run: Resumable, inputs: Inputs
    ) -> None:
        self._path, self._checkpoint = claim.folder / SIMULATION_FILE, checkpoint_in(claim.folder)
        self._run = run
        self._names, self._due, self.saved = _streamed(blank), 0.0, 0
        self._notes, self._stored_notes, self.is_unchecked = notes, _lines(notes), False
        self.attrs: dict[str, str] = {}
        self._start = hashlib.sha256(run.checkpoint()["state"].tobytes()).hexdigest()
        if claim.resumes:
            self._resume(blank, inputs)
            return
        with replacing(self._path) as draft:
            _lay_out(draft, blank.assign_attrs(notes=self._stored_notes), self._names)
            self._write_checkpoint()
            claim.discard_earlier()

    def _resume(self, blank: xr.Dataset, inputs: Inputs) -> None:
        place = str(self._path.parent)
        remedy = "Resume with the same scenario, data and settings, or use --overwrite."
        try:
            with xr.open_dataset(self._path, engine=ENGINE) as earlier:
                if "inputs" in earlier.attrs:
                    same = earlier.attrs["inputs"] == blank.attrs["inputs"]
                else:
                    same, self.is_unchecked = inputs.has_text(earlier.attrs["scenario"]), bool(inputs.files)
                same &= _streamed(earlier) == self._names
                same &= earlier.attrs["tolerance"] == blank.attrs["tolerance"]
                self._stored_notes = earlier.attrs.get("notes", "")
                is_whole = not earlier["totals"].isnull().any()
            if not same:
                raise InputError(
                    "the run saved there has another scenario, other data, or another tolerance or "
                    "cumulative flow",
                    remedy,
                    place,
                )
            self._notes[:0] = self._stored_notes.splitlines()
            if not self._checkpoint.exists():
                self.saved = blank.sizes["time"] if is_whole else 0
                return
            with np.load(self._checkpoint) as archive:
                saved = dict(archive)
            if saved["format"] > CHECKPOINT_FORMAT:
                raise InputError("the checkpoint is from a later release", "Upgrade epifield.", place)
            if saved["start"] != self._start:
                raise InputError(
                    "the initial state has changed since that run, or its data have", remedy, place
                )
        except (OSError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"the earlier run cannot be read ({error})", "Start again with --overwrite.", place
            ) from None
        self.saved = int(saved["saved"])
        self._notes += str(saved.get("notes", "")).splitlines()
        self._run.resume(saved)

    def __enter__(self) -> Self:
        import h5py

        with h5py.File(self._path) as file:
            self._offsets = {name: file[name].id.get_offset() for name in self._names}
        with disk_errors(self._path):
            self._file = open(self._path, "rb+")
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        with disk_errors(self._path), self._file:
            self._sync()
        if failure is None:
            self._store_notes()
            self._checkpoint.unlink(missing_ok=True)

    def _store_notes(self) -> None:
        """Notes that came up on the way change the file's structure, so that is done in a copy."""
        import h5py

        attrs = self.attrs | {"notes": _lines(self._notes)}
        if self.attrs or attrs["notes"] != self._stored_notes:
            with replacing(self._path) as draft:
                take_room(draft, self._path.stat().st_size + sum(map(len, attrs.values())) + _FILE_ROOM)
                shutil.copyfile(self._path, draft)
                with h5py.File(draft, "r+") as file:
                    file.attrs.update(attrs)

    def _sync(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())

    def _write_checkpoint(self) -> None:
        contents: dict[str, Any] = {"format": CHECKPOINT_FORMAT, "saved": self.saved, "start": self._start}
        with replacing(self._checkpoint) as draft:
            contents.update(self._run.checkpoint(), notes=_lines(self._notes))
            np.savez(draft, **contents)

    def keep_checkpoint(self) -> None:
        if (began := time.monotonic()) > self._due:
            with disk_errors(self._path):
                self._sync()
            self._write_checkpoint()
            self._due = began + max(_CHECKPOINT_SECONDS, (time.monotonic() - began) / _CHECKPOINT_SHARE)

    def append(self, record: Mapping[str, np.ndarray]) -> None:
        with disk_errors(self._path):
            # Totals go last: where they are numbers, the whole saved time is there.
            for name in sorted(self._names, key=lambda name: name == "totals"):
                values = np.ascontiguousarray(record[name], dtype="<f8")
                self._file.seek(self._offsets[name] + self.saved * values.nbytes)
                self._file.write(values.data)
            self._file.flush()
        self.saved += 1

    def result(self) -> xr.Dataset:
        return open_simulation(self._path)


def _lay_out(path: Path, blank: xr.Dataset, names: list[str]) -> None:
    import h5netcdf

    # Take the room first, since HDF5 does not fail cleanly on a full disk.
    texts = 2 * sum(len(str(value)) for value in blank.attrs.values())
    take_room(path, blank.nbytes + texts + _FILE_ROOM + _VARIABLE_ROOM * len(blank.variables))
    blank.drop_vars(names).to_netcdf(path, engine=ENGINE)
    with h5netcdf.File(path, "a") as file:
        for name in names:
            source = blank[name]
            variable = file.create_variable(name, source.dims, "<f8", fillvalue=np.nan)
            variable.attrs.update(source.attrs)
            if "grid_mapping" in source.encoding:
                variable.attrs["grid_mapping"] = source.encoding["grid_mapping"]
            # The first write makes HDF5 allocate the variable and fill it.
            variable[(0,) * source.ndim] = np.nan
