"""A line list has a row for each case, and so none for the times without one."""

import datetime

import numpy as np

from ...errors import InputError
from .periods import Window, regular


def calendar_of(
    times: np.ndarray, start: datetime.datetime | None, window: Window, at_start: bool, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Every time at which cases could have been listed, and the place of each case among those."""
    distinct = np.unique(times)
    if start is not None and (months := _months(distinct, start, window)) is not None:
        notes.append("The cases are dated by month, and were counted so.")
        return months, np.searchsorted(months, times)
    waits, origin = np.diff(distinct), distinct[0]
    if start is not None and len(waits) and np.allclose(waits, 7 * np.rint(waits / 7)):
        notes.append("The cases are dated by week, and were counted so.")
        step = 7.0
    elif start is not None or ((distinct % 1 == 0).all() and (window.every or 1) % 1 == 0):
        step = 1.0
    elif window.every is None:
        raise InputError("a line list with exact times has no periods of its own", "Add every = 7, say.")
    else:
        step, origin = window.every, window.first or 0.0
    steps = (times - origin) / step
    number = np.floor(steps + 1e-9) if at_start else np.ceil(steps - 1e-9)
    # Within from and until, no row means no cases. Beyond the list's own ends, only they can say so.
    first, last = number.min(), number.max()
    if window.first is not None:
        first = min(first, np.floor((window.first - origin) / step))
    if window.last is not None:
        last = max(last, np.floor((window.last - origin) / step))
    return regular(origin + first * step, origin + last * step, step), (number - first).astype(np.intp)


def _months(times: np.ndarray, start: datetime.datetime, window: Window) -> np.ndarray | None:
    """The first or the last day of each month, if the cases have no other dates."""
    origin = np.datetime64(start)

    def months(days: np.ndarray) -> np.ndarray:
        return (origin + np.rint(days * 86400).astype("timedelta64[s]")).astype("datetime64[M]")

    for shift in (0, 1):
        if len(times) > 1 and (months(times + shift) != months(times + shift - 1)).all():
            ends = months(
                np.array([*times, *(t for t in (window.first, window.last) if t is not None)]) + shift
            )
            return (np.arange(ends.min(), ends.max() + 1) - origin) / np.timedelta64(1, "D") - shift
    return None
