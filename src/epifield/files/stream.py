"""Where a simulation's saved times go: into memory, or one by one into a NetCDF file.

HDF5 does not survive being killed while it changes a file's structure. So the file is laid out whole
before the first step, filled with NaN, and afterwards only its numbers are overwritten, in place.
"""

import hashlib
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import xarray as xr

from ..errors import InputError
from .output import ENGINE, claim, disk_errors, replacing

RESULT, CHECKPOINT = "simulation.nc", "checkpoint.npz"
CHECKPOINT_FORMAT = 1
# A checkpoint is written every second, unless that would take more than this share of the time.
_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 1.0, 0.05


class Resumable(Protocol):
    def checkpoint(self) -> dict[str, np.ndarray]: ...

    def resume(self, saved: Mapping[str, np.ndarray]) -> None: ...


def _streamed(blank: xr.Dataset) -> list[str]:
    return [str(name) for name, variable in blank.data_vars.items() if "time" in variable.dims]


class InMemory:
    def __init__(self, blank: xr.Dataset) -> None:
        self.saved, self._blank = 0, blank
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
        )


class OnDisk:
    """The checkpoint beside the file exists for as long as the run is unfinished."""

    def __init__(
        self, blank: xr.Dataset, folder: Path, run: Resumable, resume: bool, overwrite: bool
    ) -> None:
        self._path, self._checkpoint, self._run = folder / RESULT, folder / CHECKPOINT, run
        self._names, self._due, self.saved = _streamed(blank), 0.0, 0
        self._start = hashlib.sha256(run.checkpoint()["state"].tobytes()).hexdigest()
        if resume and self._path.exists():
            self._resume(blank)
        else:
            claim(folder, [RESULT], overwrite)
            with replacing(self._path) as draft:
                _lay_out(draft, blank, self._names)
                self._write_checkpoint()

    def _resume(self, blank: xr.Dataset) -> None:
        place, remedy = (
            str(self._path.parent),
            "Resume with the same scenario and settings, or use --overwrite.",
        )
        try:
            with xr.open_dataset(self._path, engine=ENGINE) as earlier:
                same = _streamed(earlier) == self._names and all(
                    _comparable(earlier.attrs.get(key)) == _comparable(blank.attrs[key])
                    for key in ("scenario", "tolerance")
                )
                is_whole = not earlier["totals"].isnull().any()
            if not same:
                raise InputError(
                    "the run saved there has another scenario, tolerance or cumulative flow", remedy, place
                )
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
            self._checkpoint.unlink(missing_ok=True)

    def _sync(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())

    def _write_checkpoint(self) -> None:
        contents: dict[str, Any] = {"format": CHECKPOINT_FORMAT, "saved": self.saved, "start": self._start}
        with replacing(self._checkpoint) as draft:
            contents.update(self._run.checkpoint())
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
        return xr.open_dataset(self._path, engine=ENGINE, cache=False)


def _comparable(value: Any) -> Any:
    """A scenario's text as its tables, so that the order of its settings does not matter."""
    import tomllib

    return tomllib.loads(value) if isinstance(value, str) else value


def _lay_out(path: Path, blank: xr.Dataset, names: list[str]) -> None:
    import h5netcdf

    # Take the room first, since HDF5 does not fail cleanly on a full disk.
    with open(path, "wb") as file:
        size = blank.nbytes + 2 * len(blank.attrs["scenario"]) + 100_000
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.truncate(size)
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
