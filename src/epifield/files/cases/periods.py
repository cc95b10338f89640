"""From reports at given times to counts in periods. A gap is missing, never zero."""

import calendar
import datetime
import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ... import limits
from ...errors import InputError
from ..tabular.spelling import counted

# A longer wait than this many usual steps between reports means that some are missing.
_GAP = 1.5

A_DAY_LATER = "The model starts on a period's first day, so each period ends as the next day begins."

# What a time without a report means: nothing is known, there were no cases, or the next report has them.
Gaps = Literal["missing", "zero", "backlog"]


@dataclass(frozen=True)
class Reports:
    """Counts by series and time, NaN where there is none. With `start`, times are days since then.

    A suppressed count is the middle of its range, and `slack` is half the width of that.
    """

    file: str
    names: tuple[str, ...]
    times: np.ndarray
    counts: np.ndarray
    slack: np.ndarray
    # Where the table has a cell for the count, be it empty.
    listed: np.ndarray
    start: datetime.datetime | None
    by_case: bool = False
    # The length of each report's week, month or year, if it is dated by one.
    days: np.ndarray | None = None

    def only(self, kept: slice | np.ndarray) -> "Reports":
        """At some of the times."""
        tables = {name: getattr(self, name)[:, kept] for name in ("counts", "slack", "listed")}
        days = None if self.days is None else self.days[kept]
        return replace(self, times=self.times[kept], days=days, **tables)

    def when(self, time: float) -> str:
        return f"t = {time:g}" if self.start is None else f"{self.date(time)}"

    def date(self, time: float) -> datetime.date:
        assert self.start is not None
        return (self.start + datetime.timedelta(days=round(time, 6), minutes=1)).date()

    def where(self, series: int, time: float) -> str:
        return f"in '{self.names[series]}' at {self.when(time)}" if self.names else f"at {self.when(time)}"

    @property
    def step(self) -> float:
        """The usual time between reports."""
        return float(np.sort(np.diff(self.times))[(len(self.times) - 2) // 2])


@dataclass(frozen=True)
class Window:
    """What [observed] asks for: `from`, `until` and `every`."""

    first: float | None
    last: float | None
    every: float | None


class Periods(NamedTuple):
    edges: np.ndarray
    counts: np.ndarray
    slack: np.ndarray


def from_totals(reports: Reports, window: Window, notes: list[str]) -> Periods:
    """From running totals. A period needs only the totals at its two ends."""
    reports, window = _whole_weeks(reports, reports.times, window, "end", notes)
    edges = _edges(reports, reports.times, window, notes)
    at = _find(edges, reports.times, reports.step)
    totals = np.where(at >= 0, reports.counts[:, at], np.nan)
    if before := np.nansum(totals[:, 0]):
        notes.append(
            f"The {counted(before, 'case')} reported up to {reports.when(edges[0])} are not fitted: "
            "running totals count from there."
        )
    within = (reports.times >= edges[0]) & (reports.times <= edges[-1])
    falls = []
    for series, row in enumerate(reports.counts):
        known = within & np.isfinite(row)
        change = np.diff(row[known])
        falls += [(-change[k], series, reports.times[known][k + 1]) for k in np.flatnonzero(change < 0)]
    if falls:
        size, series, time = max(falls)
        notes.append(
            f"The running total falls {counted(len(falls), 'time')}, most by {size:g} "
            f"{reports.where(series, time)}. "
            "Each period counts its net rise."
        )
    slack = reports.slack[:, at]
    return Periods(edges, np.diff(totals, axis=1), slack[:, :-1] + slack[:, 1:])


def from_counts(reports: Reports, window: Window, stamp: str, gaps: Gaps, notes: list[str]) -> Periods:
    """From the new cases of each report. A period needs all its reports, or with a backlog its two ends."""
    reports = _checked_labels(_near_window(reports, window), gaps, notes)
    reports, window = _whole_weeks(
        reports, np.union1d(*_spans(reports, window, stamp, gaps)), window, stamp, notes
    )
    begins, ends = _spans(reports, window, stamp, gaps)
    bounds = np.union1d(begins, ends)
    step = float(np.median(ends - begins))
    edges = _edges(reports, bounds, window, notes)
    if gaps == "zero":
        if window.every is None:
            steps = np.rint((edges - edges[0]) / step)
            if np.allclose(edges, edges[0] + steps * step, rtol=0, atol=1e-6 * step):
                edges = regular(edges[0], edges[-1], step)
        # A gap of zeros may be cut anywhere.
        piece = np.clip(np.searchsorted(bounds, edges) - 1, 0, len(bounds) - 2)
        cuts = edges[~np.isin(bounds[piece], begins) & (_find(edges, bounds, step) < 0)]
        bounds = np.union1d(bounds, cuts[(cuts > bounds[0]) & (cuts < bounds[-1])])
    # Between the bounds lie the reports' own spans, and the gaps.
    pieces = np.full((2, len(reports.counts), len(bounds) - 1), np.nan)
    pieces[:, :, np.searchsorted(bounds, begins)] = reports.counts, reports.slack
    lacking = np.isnan(pieces[0]) & (gaps != "zero")
    at = _find(edges, bounds, step)
    sums = np.full((*pieces.shape[:2], len(edges) - 1), np.nan)
    for period in np.flatnonzero((at[:-1] >= 0) & (at[1:] > at[:-1])):
        first, last = at[period : period + 2]
        two_ends = [end - 1 for end in (first, last) if end > 0]
        needed = two_ends if gaps == "backlog" else slice(first, last)
        whole = ~lacking[:, needed].any(axis=1)
        sums[:, whole, period] = np.nansum(pieces[:, whole, first:last], axis=2)
    if corrections := int((reports.counts[:, (begins >= edges[0]) & (ends <= edges[-1])] < 0).sum()):
        notes.append(f"{counted(corrections, 'negative count')} went into the sums, as corrections.")
    return Periods(edges, *sums)


def _checked_labels(reports: Reports, gaps: Gaps, notes: list[str]) -> Reports:
    """Weeks of which none follows another may mark the ends of longer periods."""
    if reports.days is None or len(reports.times) == 1:
        return reports
    if (np.diff(reports.times) <= _GAP * reports.days[1:]).any():
        return reports
    if gaps != "backlog":
        notes.append(
            "No two reports are for weeks, months or years in a row, so each was taken to cover the usual "
            "time between them. If it covers only its own, add rows for the others."
        )
    return replace(reports, days=None)


def _whole_weeks(
    reports: Reports, bounds: np.ndarray, window: Window, stamp: str, notes: list[str]
) -> tuple[Reports, Window]:
    """A week that ends on Sunday is cut from the last at the Sunday before, yet `from` may name its Monday.

    Likewise for months, and for `until` on the last day of a span that is stamped at its start.
    """
    if reports.start is None or len(bounds) < 2 or np.median(np.diff(bounds)) < 7:
        return reports, window

    def is_bound(time: float) -> bool:
        """Also of a week or a month that the table lacks."""
        times = np.append(bounds, time)
        by_month = any(all(reports.date(t + shift).day == 1 for t in times) for shift in (0, 1))
        by_week = not ((times - time) % 7).any()
        return bool(np.isclose(bounds, time).any()) or (time >= 0 and (by_week or by_month))

    def is_beside(time: float, day: int) -> bool:
        return is_bound(time + day) and not is_bound(time)

    if stamp == "end" and window.first is not None and is_beside(window.first, -1):
        if window.first >= 1:
            return reports, replace(window, first=window.first - 1)
        notes.append(A_DAY_LATER)
        reports, stamp = replace(reports, times=reports.times + 1), "start"
        bounds = bounds + 1
    if stamp == "start" and window.last is not None and is_beside(window.last, 1):
        window = replace(window, last=window.last + 1)
    return reports, window


def _near_window(reports: Reports, window: Window) -> Reports:
    """Only reports in or next to the window, so that those far from it do not set the usual step."""
    first = 0 if window.first is None else np.searchsorted(reports.times, window.first, side="right") - 1
    last = len(reports.times) if window.last is None else np.searchsorted(reports.times, window.last) + 1
    near = slice(max(int(first), 0), int(last))
    return reports if len(reports.times[near]) < 3 else reports.only(near)


def _spans(reports: Reports, window: Window, stamp: str, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
    """When the period of each report begins and ends."""
    times, backwards = reports.times, stamp == "end"
    if reports.days is not None and (len(times) > 1 or window.every is None):
        usual = reports.days
    elif len(times) == 1:
        if window.every is None:
            raise InputError(
                f"{reports.file} has one report only, which does not show how long a period is",
                "Add every = 7, say.",
            )
        usual = np.array([window.every])
    elif (months := _month_lengths(reports, backwards, gaps)) is not None:
        usual = months
    else:
        usual = np.full(len(times), np.diff(times).min() if gaps == "zero" else reports.step)
    # The report next to each, on the side where its period lies.
    beside = np.append(-np.inf, times[:-1]) if backwards else np.append(times[1:], np.inf)
    late = np.abs(times - beside) > _GAP * usual
    if gaps == "missing":
        _check_one_rhythm(reports, usual.max())
    other = np.where(late, times - usual if backwards else times + usual, beside)
    begins, ends = (other, times) if backwards else (times, other)
    if gaps == "backlog":
        begins = np.append(begins[0], ends[:-1])
        # The first report is taken to cover as many days as the one a week later.
        if usual.max() < 7 and (later := np.flatnonzero(np.isclose(times, times[0] + 7))).size:
            begins[0] = begins[later[0]] - 7
    return begins, ends


def _month_lengths(reports: Reports, backwards: bool, gaps: Gaps) -> np.ndarray | None:
    """The days in each report's period, if the reports come by calendar month."""
    step = np.diff(reports.times).min() if gaps == "zero" else reports.step
    if reports.start is None or not 28 <= step <= 31:
        return None
    dates = [reports.date(time) for time in reports.times]
    month_ends = all((date + datetime.timedelta(1)).day == 1 for date in dates)
    if not month_ends and len({date.day for date in dates}) > 1:
        return None
    shift = int(month_ends) - int(backwards)
    months = [divmod(12 * date.year + date.month - 1 + shift, 12) for date in dates]
    return np.array([calendar.monthrange(year, month + 1)[1] for year, month in months], dtype=float)


def _check_one_rhythm(reports: Reports, step: float) -> None:
    """Weekly counts among daily ones would pass for single days with gaps between them."""
    for series, row in enumerate(reports.listed):
        times = reports.times[row]
        waits = np.diff(times)
        steady = (
            (waits[:-2] > _GAP * step)
            & np.isclose(waits[:-2], waits[1:-1])
            & np.isclose(waits[:-2], waits[2:])
        )
        # A short run in a long series is chance.
        if steady.any() and 3 * waits[:-2][steady].sum() > np.ptp(times) / 8:
            first = int(steady.argmax())
            raise InputError(
                f"{reports.file}: reports mostly come every {step:g}, but every {waits[first]:g} "
                f"starting {reports.where(series, times[first])}, "
                "so it is unclear how long a time those counts cover",
                "Keep a stretch with one rhythm by from and until, or give running totals with "
                "cumulative = true. "
                "If no row means no cases, add missing = 0; if reports were lost, add rows with "
                "empty counts; if each count covers the time since the last, add backlog = true.",
            )


def regular(first: float, last: float, length: float) -> np.ndarray:
    count = (last - first) / length + 1e-6
    if count > limits.SAVED_TIMES:
        raise InputError(f"there would be {count:.3g} periods", "Raise every, or narrow from and until.")
    return first + length * np.arange(math.floor(max(count, 0)) + 1)


def _edges(reports: Reports, bounds: np.ndarray, window: Window, notes: list[str]) -> np.ndarray:
    """The edges of the periods, given the times at which counts can be cut."""
    span = f"The reports cover {reports.when(bounds[0])} to {reports.when(bounds[-1])}."
    slack = 1e-6 * float(np.diff(bounds).min(initial=1))
    lowest, highest = window.first or 0.0, min(bounds[-1], math.inf if window.last is None else window.last)
    usable = np.maximum(bounds[(bounds >= lowest - slack) & (bounds <= highest + slack)], 0)
    if len(usable) < 2:
        raise InputError(
            f"{reports.file} has no whole period from {reports.when(lowest)}"
            + ("" if window.last is None else f" until {reports.when(window.last)}"),
            f"{span} Check from, until and [time] start.",
        )
    if window.first is None and bounds[0] < -slack:
        notes.append(
            f"Cases before {reports.when(usable[0])} were left out, as the model starts at {reports.when(0)}."
            + (
                f" To keep the period that begins on that day, add from = {reports.when(0)}."
                if reports.start is not None and usable[0] >= 6 and np.isclose(bounds, -1).any()
                else ""
            )
        )
    step = float(np.median(np.diff(usable)))
    if window.every is None:
        if window.first is not None and usable[0] > window.first + slack:
            return np.append(window.first, usable)
        return usable
    edges = regular(usable[0] if window.first is None else window.first, highest, window.every)
    if len(edges) < 2:
        raise InputError(
            f"{reports.file} has no whole period of length {window.every:g}", f"{span} Lower every."
        )
    found = _find(edges, bounds, step) >= 0
    if 2 * found[edges >= bounds[0] - slack].sum() <= (edges >= bounds[0] - slack).sum() or (
        len(usable) > 3 and np.ptp(np.diff(usable)) < 1e-3 * step and not found[edges >= usable[0]].all()
    ):
        raise InputError(
            f"{reports.file}: periods of {window.every:g} from {reports.when(edges[0])} cut across "
            "the reports, "
            f"which come every {step:g} from {reports.when(usable[0])}",
            "Make every a multiple of that step and from the time of a report, or remove them.",
        )
    if edges[-1] < usable[-1] - slack:
        notes.append(
            f"The time from {reports.when(edges[-1])} to {reports.when(usable[-1])} is less than a period, "
            "and was left out."
        )
    return edges


def _find(wanted: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    """Where each wanted time stands among `times`, or -1. Times in a file may be rounded."""
    tolerance = 1e-3 * step
    at = np.minimum(np.searchsorted(times, wanted - tolerance), len(times) - 1)
    return np.where(np.abs(times[at] - wanted) <= tolerance, at, -1)
