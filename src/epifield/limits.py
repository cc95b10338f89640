"""Limits on the size of a problem, set well above real use."""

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
    """Bytes at hand, within the limit of a container if there is one."""
    import psutil

    free = int(psutil.virtual_memory().available)
    try:
        with open("/sys/fs/cgroup/memory.max", encoding="ascii") as file:
            return min(free, int(file.read()))
    except (OSError, ValueError):
        return free


def require_memory(count: float, bytes_each: float, things: str, remedy: str) -> None:
    """Refuse at once if `count` things would not fit in memory, and say how many would."""
    needed = count * bytes_each
    if needed > _ALWAYS_FITS and needed > (free := available_memory()):
        raise InputError(
            f"{count:,.0f} {things} need about {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is at hand",
            f"About {int(free / bytes_each):,} {things} would fit. {remedy}",
        )
