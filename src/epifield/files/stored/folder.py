"""Holding a folder of results: one writer at a time, nothing replaced unasked, and nothing stale left."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from ...errors import InputError
from . import ownership
from .output import disk_errors

_LOCK = ".epifield.lock"
_held: ContextVar[tuple["Claim", ...]] = ContextVar("held", default=())


class Claim:
    """The right to write one kind of result in a folder."""

    def __init__(self, folder: Path, kind: str, overwrite: bool, resume: bool) -> None:
        self.folder = folder.resolve()
        outputs = ownership.KINDS[kind]
        source = outputs.resumed_from
        self.resumes = bool(resume and source and (folder / source).exists())
        taken = [name for name in outputs.names() if (folder / name).exists()]
        ours = outputs.ours(folder) if taken else set()
        if source in taken:
            ours.add(source)
        barred = [name for name in taken if not (self.resumes and name in ours)]
        if barred and not overwrite:
            whose = "from an earlier run" if barred[0] in ours else "and is not known to be epifield's"
            or_resume = ", or --resume if that run was cut short" if source in taken and not resume else ""
            raise InputError(
                f"{barred[0]} is already there, {whose}",
                f"Choose another folder, or add --overwrite to replace it{or_resume}.",
                str(folder),
            )
        replaced = (ours | outputs.usual_names()) - {source}
        if self.resumes and kind == "simulation":
            # From Python, that writes nothing else, so what is beside it stays.
            replaced = set()
        self._earlier = {name: _stamp(folder / name) for name in taken if name in replaced}

    def discard_earlier(self) -> None:
        """Remove what is left of the earlier result, which would pass for part of this one."""
        with disk_errors(self.folder):
            for name, stamp in self._earlier.items():
                if _stamp(self.folder / name) == stamp:
                    (self.folder / name).unlink(missing_ok=True)
        self._earlier = {}


@contextmanager
def writing(
    out: str | os.PathLike[str] | None, kind: str, overwrite: bool = False, resume: bool = False
) -> Iterator[Claim | None]:
    """Hold the folder, if there is one, from before the work until its last file is written.

    A job that is part of another shares its claim.
    """
    if out is None:
        if resume:
            raise InputError(
                "there is nothing to resume from", "Name the folder of the earlier run with out.", "resume"
            )
        yield None
        return
    folder = Path(out)
    if outer := next((claim for claim in _held.get() if claim.folder == folder.resolve()), None):
        yield outer
        return
    with _locked(folder):
        with disk_errors(folder):
            claim = Claim(folder, kind, overwrite, resume)
            for draft in ownership.drafts(folder):
                draft.unlink()
        token = _held.set((*_held.get(), claim))
        try:
            yield claim
        finally:
            _held.reset(token)
        claim.discard_earlier()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, and frees it when the process ends in any way."""
    from filelock import FileLock, Timeout

    path = folder.absolute() / _LOCK
    lock = FileLock(path, timeout=0)
    with disk_errors(folder):
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                "another run is writing to this folder",
                "Wait until it ends, or choose another folder.",
                str(folder),
            ) from None
    try:
        yield
    finally:
        # Removed while it is held: filelock does not accept a lock on a file that has lost its name.
        # Windows refuses this, and there filelock removes the file itself.
        with suppress(OSError):
            path.unlink()
        lock.release()
        if is_new:
            with suppress(OSError):
                path.parent.rmdir()


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        stat = path.stat()
    except FileNotFoundError:
        return None
    return stat.st_ino, stat.st_mtime_ns
