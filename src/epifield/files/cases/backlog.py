"""Offices that close on some weekdays, and report those days' cases when they open again."""

import calendar
from dataclasses import replace

import numpy as np

from ..tabular.spelling import counted
from .periods import Gaps, Reports, Window

# Zeros are no chance where the other days have this many cases as a rule: e⁻⁵ is under 1%.
_BUSY = 5
# A weekday is closed if it lacks this share of its reports, and open if it has that share.
_MOSTLY = 0.75
# Gaps that fall at random hardly ever fall alike for this many weeks.
_LIKE_WEEKS = 3


def query_backlog(reports: Reports, window: Window, gaps: Gaps, notes: list[str]) -> None:
    """Warn where gaps recur on the same weekdays."""
    if (days := _days(reports)) is None:
        return
    # In sums over whole weeks it matters little on which day a case was reported.
    whole_weeks = (window.every or 1) % 7 == 0
    if whole_weeks and gaps == "zero":
        return
    lacking = np.isnan(reports.counts) | (_closed_with_zeros(reports, days) & (not whole_weeks))
    reported = np.zeros((len(lacking), days[-1] + 1), dtype=bool)
    reported[:, days] = ~lacking
    times = reports.times[0] + np.arange(reported.shape[1])
    fitted = (times > (window.first or 0)) & (times <= (np.inf if window.last is None else window.last))
    closed = _closed_throughout(reported) | _closed_for_weeks(reported.sum(axis=0) > 0, fitted)
    # Where each wait is already taken as one report's period, as from Monday to Thursday, nothing is lost.
    if not closed.any() or (reports.step > 1 and np.diff(reports.times).max() <= 1.5 * reports.step):
        return
    instead = " in place of missing" if gaps == "zero" else ""
    notes.append(
        f"Reports are lacking or 0 on {_weekdays(reports, closed)}, and the next count was taken "
        "for its own day alone. If it holds the cases of the gap, add backlog = true"
        f"{instead}; backlog = false says that it does not."
    )


def _closed_throughout(reported: np.ndarray) -> np.ndarray:
    """The weekdays on which some region hardly ever reports."""
    shares = np.array([reported[:, day::7].mean(axis=1) for day in range(7)])
    closed, is_open = shares <= 1 - _MOSTLY, shares >= _MOSTLY
    # Among many regions a few show such a pattern by chance, so no weekday may lie in between.
    return (closed & (is_open.sum(axis=0) >= 2) & (closed | is_open).all(axis=0)).any(axis=1)


def _closed_for_weeks(reported: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The weekdays that are lacking in several like weeks in a row: holidays or a new rule hide the rest."""
    closed = np.zeros(7, dtype=bool)
    for first in np.flatnonzero(fitted).tolist():
        days = slice(first, first + 7 * _LIKE_WEEKS)
        if fitted[days].sum() == 7 * _LIKE_WEEKS:
            weeks = reported[days].reshape(-1, 7)
            if (weeks == weeks[0]).all() and weeks[0].sum() >= 2:
                closed |= np.roll(~weeks[0], first)
    return closed


def without_closed_days(reports: Reports, notes: list[str]) -> Reports:
    """Only the times at which some region reports."""
    if (days := _days(reports)) is not None and (zeros := _closed_with_zeros(reports, days)).any():
        closed = np.isin(np.arange(7), days[zeros.any(axis=0)] % 7)
        notes.append(f"Took as gaps {counted(zeros.sum(), 'count')} of 0 on {_weekdays(reports, closed)}.")
        reports = replace(reports, counts=np.where(zeros, np.nan, reports.counts))
    reported = ~np.isnan(reports.counts).all(axis=0)
    return reports.only(reported) if reported.any() else reports


def _days(reports: Reports) -> np.ndarray | None:
    """The days since the first report, if reports come several times a week for long enough to recur."""
    days = reports.times - reports.times[0]
    if not 10 <= days[-1] < 7 * len(days) or reports.step >= 7 or not np.allclose(days, np.rint(days)):
        return None
    return np.rint(days).astype(np.intp)


def _closed_with_zeros(reports: Reports, days: np.ndarray) -> np.ndarray:
    """The counts on weekdays that never have a case, in series that have many on the others."""
    counts, weekday = np.nan_to_num(reports.counts), days % 7
    idle = np.zeros(counts.shape, dtype=bool)
    for day in range(7):
        if (weekday == day).sum() >= 2:
            idle[:, weekday == day] = ~counts[:, weekday == day].any(axis=1, keepdims=True)
    busy = np.array(
        [len(row[~off]) > 0 and np.median(row[~off]) >= _BUSY for row, off in zip(counts, idle, strict=True)]
    )
    # Small regions close with the large ones.
    everywhere = idle.all(axis=0) & busy.any()
    return (idle & busy[:, None] | everywhere) & (reports.counts == 0)


def _weekdays(reports: Reports, closed: np.ndarray) -> str:
    if reports.start is None:
        return "the same days of each week"
    first = reports.date(reports.times[0]).weekday()
    days = sorted((first + day) % 7 for day in range(7) if closed[day])
    return " and ".join(f"{calendar.day_name[day]}s" for day in days)
