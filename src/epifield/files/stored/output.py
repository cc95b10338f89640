"""Writing files so that nothing is lost: each is there whole, or not at all."""

import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Final

from ...errors import ComputationError, InputError

if TYPE_CHECKING:
    import xarray as xr

ENGINE: Final = "h5netcdf"
# Bytes written at a time: enough to keep a disk busy, and little memory.
_BLOCK = 2**18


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


def take_room(path: Path, size: int) -> None:
    """Make a file of this size that really has its room on the disk, as one that is only extended has not."""
    with open(path, "wb") as file:
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, size)
                return
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                    raise
        for start in range(0, size, _BLOCK):
            file.write(bytes(min(_BLOCK, size - start)))
        file.flush()
        os.fsync(file.fileno())


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_table(
    path: Path, header: Sequence[object], rows: Iterable[Iterable[object]], encoding: str = "utf-8-sig"
) -> None:
    from ..tabular.tables import write_csv

    with replacing(path) as draft:
        write_csv(draft, header, rows, encoding)


def write_netcdf(path: Path, dataset: "xr.Dataset") -> None:
    # By way of memory, since HDF5 does not fail cleanly on a full disk.
    content = dataset.to_netcdf(engine=ENGINE)
    with replacing(path) as draft:
        draft.write_bytes(content)
