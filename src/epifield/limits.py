"""Limits on the size of a problem, set well above real use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from .errors import InputError

CELLS = 50_000_000
SAVED_TIMES = 1_000_000
SAVED_VALUES = 20_000_000_000
FORMULA_LENGTH = 10_000
FORMULA_NESTING = 50
COMPARTMENTS = 200

# Below this no machine runs out, and asking the system costs more than a small solve.
_ALWAYS_FITS = 2**27


def available_memory() -> int:
    """Bytes at hand, within the limit of a container or a batch job if there is one."""
    import psutil

    return min([int(psutil.virtual_memory().available), *_group_limits(Path("/"))])


def _group_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups, of version 1 or 2, and of all those above them."""
    try:
        lines = (root / "proc/self/cgroup").read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        lines = ["0::/"]
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name, own = "memory.limit_in_bytes" if controllers else "memory.max", PurePosixPath(group.lstrip("/"))
        # A container sees its own group at the top, whatever the path says.
        for level in (own, *own.parents):
            with suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / controllers / level / name).read_bytes())


def require_memory(count: float, bytes_each: float, things: str, remedy: str) -> None:
    """Refuse at once if `count` things would not fit in memory, and say how many would."""
    needed = count * bytes_each
    if needed > _ALWAYS_FITS and needed > (free := available_memory()):
        raise InputError(
            f"{count:,.0f} {things} need about {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is at hand",
            f"About {int(free / bytes_each):,} {things} would fit. {remedy}",
        )
