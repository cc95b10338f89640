"""The [observed] table: reported cases, as counts by region and period."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.keys import check_keys, choice, number_key
from ..tabular.spelling import counted, listing
from ..tabular.tables import TABLE_KEYS
from .backlog import query_backlog, without_closed_days
from .case_tables import days_since, is_line_list, read_reports
from .periods import A_DAY_LATER, Gaps, Reports, Window, from_counts, from_totals

_KEYS = (
    *TABLE_KEYS,
    *("region", "date", "time", "count", "cumulative", "stamp", "missing", "backlog", "unmatched"),
    *("every", "from", "until", "flow", "reported", "track"),
)


@dataclass(frozen=True, eq=False)
class Observations:
    """`counts[r, p]` cases in region r between the times `edges[p]` and `edges[p + 1]`; NaN if unknown.

    Without `regions` there is one row, for the whole domain. `notes` say what was done to the table.
    A censored count is only known to lie within its `slack` of `counts`; the slack of others is 0.
    """

    regions: tuple[str, ...]
    edges: np.ndarray
    counts: np.ndarray
    slack: np.ndarray
    notes: tuple[str, ...]
    #: Whether a period's last day is the one before the date of its end.
    ends_early: bool = False


def read_observations(
    spec: Mapping[str, Any],
    folder: Path,
    regions: Sequence[str],
    start: datetime.datetime | None,
    beyond: Sequence[str] = (),
) -> Observations:
    """Read the table that [observed] names, for a domain with these regions and t = 0 at `start`.

    `beyond` are the other regions of its map.
    """
    _check_columns(spec, regions, start)
    cumulative, stamp, gaps = _meaning(spec)
    window = _window(spec, start)
    notes: list[str] = []
    reports = read_reports(spec, folder, regions, beyond, start, window, notes)
    if cumulative:
        edges, counts, slack = from_totals(reports, window, notes)
    elif reports.by_case:
        edges, counts, slack = from_counts(reports, window, stamp, "zero", notes)
    else:
        if gaps == "backlog":
            reports = without_closed_days(reports, notes)
        elif "backlog" not in spec:
            query_backlog(reports, window, gaps, notes)
        edges, counts, slack = from_counts(reports, window, stamp, gaps, notes)
        if "cumulative" not in spec and _never_falls(reports):
            notes.append("The counts hardly ever fall. If they are running totals, add cumulative = true.")
    if not cumulative and "stamp" not in spec and _dated_at_start(reports, str(spec.get("date"))):
        notes.append(
            "The dates look like the first days of periods, but each count was taken for the period that "
            'ends there. If it begins there, add stamp = "start"; stamp = "end" says that this is meant.'
        )
    # The difference of two ranges may reach below 0, and no count does.
    excess = np.where(counts + slack >= 0, np.maximum(slack - counts, 0), 0) / 2
    counts, slack = counts + excess, slack - excess
    _review(reports, edges, counts, slack, notes)
    if np.isnan(counts).all():
        if not cumulative:
            notes.append("If no row means no cases, add missing = 0.")
        raise InputError(f"{reports.file} gives no complete count for any period", " ".join(notes))
    slack[np.isnan(counts)] = 0
    edges.flags.writeable = counts.flags.writeable = slack.flags.writeable = False
    return Observations(
        reports.names, edges, counts, slack, tuple(notes), stamp == "start" or A_DAY_LATER in notes
    )


def _check_columns(spec: Mapping[str, Any], regions: Sequence[str], start: datetime.datetime | None) -> None:
    check_keys(spec, _KEYS, ("table", "flow"))
    if "date" in spec and "time" in spec:
        raise InputError(
            "both date and time are given", "Keep date for a column of dates, or time for numbers."
        )
    if "date" not in spec and "time" not in spec and ("count" in spec or "region" not in spec):
        raise InputError(
            "nothing says when the counts were made", 'Name a column with date = "..." or time = "...".'
        )
    if "count" not in spec and ("region" in spec) == ("date" in spec or "time" in spec):
        raise InputError(
            "the key 'count' is missing",
            'Name the column of cases, as in count = "cases", or write count = 1 if each row is one case.',
        )
    if not regions and ("region" in spec or "count" not in spec):
        raise InputError(
            "the domain has no regions",
            "Give [domain] a map with regions; or for one series give count and no region, with "
            'repeated = "sum" '
            "to add up the rows of a date.",
        )
    if "date" in spec and start is None:
        raise InputError("dates need the date of t = 0", "Add it under [time]: start = 2020-02-24, say.")
    if not 0 <= (number_key(spec, "unmatched") or 0) <= 1:
        raise InputError("unmatched must be a share from 0 to 1", "Write unmatched = 0.25 for a quarter.")


def _switch(spec: Mapping[str, Any], key: str) -> bool:
    if not isinstance(value := spec.get(key, False), bool):
        raise InputError(f"{key} must be true or false, not {value!r:.60}", "Write it without quotes.")
    return value


def _meaning(spec: Mapping[str, Any]) -> tuple[bool, str, Gaps]:
    """Whether the counts are running totals, which end of its period a date marks, and what gaps mean."""
    cumulative, backlog = _switch(spec, "cumulative"), _switch(spec, "backlog")
    if is_line_list(spec) and (cumulative or backlog):
        raise InputError(
            "with count = 1 each row is one case, so there is no running total and no backlog",
            'Remove cumulative and backlog. For a column headed 1, write count = "1".',
        )
    stamp = choice(spec.get("stamp", "end"), ("end", "start"), "stamp")
    if cumulative and stamp == "start":
        raise InputError(
            "a running total holds at its own date, not for a period that starts there", "Remove stamp."
        )
    if spec.get("repeated", "sum") != "sum":
        raise InputError("repeated counts can only be combined by their sum", 'Write repeated = "sum".')
    missing = number_key(spec, "missing")
    if missing is not None and (cumulative or missing != 0):
        raise InputError("missing can only be 0, and only for counts that are not cumulative", "Remove it.")
    if backlog and missing is not None:
        raise InputError("with backlog a gap has cases, and with missing = 0 it has none", "Remove one.")
    if backlog:
        return cumulative, stamp, "backlog"
    return cumulative, stamp, "missing" if missing is None else "zero"


def _window(spec: Mapping[str, Any], start: datetime.datetime | None) -> Window:
    first, last = _moment(spec, "from", start), _moment(spec, "until", start)
    every = number_key(spec, "every")
    if every is not None and every <= 0:
        raise InputError(
            f"every must be above 0, not {every:g}", "Give the length of a period: every = 7, say."
        )
    if first is not None and first < 0:
        raise InputError(
            f"from is at t = {first:g}, before the model starts", "Move it, or move [time] start."
        )
    if first is not None and last is not None and last <= first:
        raise InputError("until is not after from", "Exchange them, or widen the window.")
    return Window(first, last, every)


def _moment(spec: Mapping[str, Any], key: str, start: datetime.datetime | None) -> float | None:
    if not isinstance(spec.get(key), str | datetime.date):
        return number_key(spec, key)
    try:
        date = datetime.datetime.fromisoformat(str(spec[key])).date()
    except ValueError:
        raise InputError(
            f"{key} is no date or time: {spec[key]!r:.60}", "Write 2020-02-27, or a number."
        ) from None
    if start is None:
        raise InputError(
            f"a date in {key} needs the date of t = 0", "Add it under [time]: start = 2020-02-24, say."
        )
    return days_since(start, date)


def _dated_at_start(reports: Reports, heading: str) -> bool:
    if reports.start is None or len(reports.times) < 2 or reports.step < 7:
        return False
    by_heading = re.search("start|begin|commenc", heading, re.IGNORECASE)
    return bool(by_heading) or all(reports.date(time).day == 1 for time in reports.times)


def _never_falls(reports: Reports) -> bool:
    changes = np.diff(reports.counts, axis=1)
    return bool((changes > 0).sum() >= 10 and (changes < 0).sum() <= 0.05 * (changes > 0).sum())


def _review(
    reports: Reports, edges: np.ndarray, counts: np.ndarray, slack: np.ndarray, notes: list[str]
) -> None:
    """Note the counts that are missing, and make the negative ones so."""
    silent = np.isnan(reports.counts).all(axis=1) & np.isnan(counts).all(axis=1)
    if reports.names and silent.any():
        absent = [reports.names[series] for series in np.flatnonzero(silent)]
        notes.append(
            f"There is no count for {counted(len(absent), 'region')}: {listing(absent)}. That is "
            "missing, not zero."
        )
    for wrong, what in (
        (np.isnan(counts) & ~silent[:, None], "for which a report is lacking"),
        (counts < 0, "that came out negative"),
    ):
        if wrong.any():
            period, series = np.argwhere(wrong.T)[0]
            notes.append(
                f"Took as missing, not as zero, {counted(wrong.sum(), 'count')} of {counts.size:,} {what}; "
                f"the first ends {reports.where(series, edges[period + 1])}."
            )
            counts[wrong] = np.nan
    if fractions := int((np.abs(counts + slack - np.rint(counts + slack)) > 1e-6).sum()):
        notes.append(
            f"Kept {counted(fractions, 'count')} with a fraction. Check that they are cases, and not rates."
        )
