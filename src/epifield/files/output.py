"""Writing files so that nothing is lost: whole or not at all, and never over earlier results unasked."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Final

from ..errors import ComputationError, InputError

if TYPE_CHECKING:
    import xarray as xr

ENGINE: Final = "h5netcdf"


def claim(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Make sure, before any work is done, that these files may be written in the folder."""
    taken = [name for name in names if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{taken[0]} is already there, from an earlier run",
            "Choose another folder, or add --overwrite to replace it, or --resume if that run was cut short.",
            str(folder),
        )
    with disk_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            raise ComputationError(
                f"{path}: there is no room left on the disk ({error.strerror}). "
                "What was saved before is intact. "
                "Free some space, or save fewer times, and run again; --resume keeps the work done."
            ) from None
        raise InputError(
            f"cannot write there: {error.strerror or error}", "Choose another folder.", str(path)
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to. Only a finished file takes the place of `path`."""
    draft = path.with_name(f".{path.stem}.{os.getpid()}.draft{path.suffix}")
    with disk_errors(path):
        try:
            yield draft
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
            os.replace(draft, path)
        finally:
            if draft.exists():
                draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_netcdf(path: Path, dataset: "xr.Dataset") -> None:
    # By way of memory, since HDF5 does not fail cleanly on a full disk.
    content = dataset.to_netcdf(engine=ENGINE)
    with replacing(path) as draft:
        draft.write_bytes(content)
