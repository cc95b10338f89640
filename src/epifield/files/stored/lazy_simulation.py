"""Opening a finished simulation so that it stays that simulation."""

import hashlib
from pathlib import Path

import h5netcdf
import xarray as xr
from xarray.backends import CachingFileManager, H5NetCDFStore

from ...errors import InputError


def open_simulation(path: Path) -> xr.Dataset:
    """Fields are read when they are asked for. The rest is small, and is read now.

    xarray opens a file again by its name whenever it has closed it, so each opening checks what it finds.
    """
    name = str(path.absolute())
    with h5netcdf.File(name, "r") as file:
        mark = _mark(file)
    trajectory = xr.open_dataset(H5NetCDFStore(CachingFileManager(_open, name, mark, mode="r")), cache=False)
    trajectory.encoding["source"] = name
    for variable in trajectory.variables.values():
        if "time" not in variable.dims or not {"x", "y", "z", "region", "patch"} & set(variable.dims):
            variable.load()
    return trajectory


def _open(name: str, mark: str, mode: str) -> h5netcdf.File:
    file = h5netcdf.File(name, mode, decode_vlen_strings=True)
    if _mark(file) != mark:
        file.close()
        raise InputError(
            "another run has replaced the file that holds this result's fields",
            "Call .load() on a result before its folder is overwritten, or give each run its own folder.",
            name,
        )
    return file


def _mark(file: h5netcdf.File) -> str:
    about = [file.attrs.get(key) for key in ("inputs", "scenario", "tolerance")], list(file.variables)
    totals = file["totals"][...].tobytes() if "totals" in file.variables else b""
    return hashlib.sha256(repr(about).encode() + totals).hexdigest()
