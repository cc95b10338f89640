"""Tables of reported cases, long or wide, as counts by region and time of report."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..tabular.dates import looks_like_date
from ..tabular.sheets import heading_key
from ..tabular.spelling import counted, fold, is_blank, listing, read_number, text_of
from ..tabular.tables import Table, column_name, first_repeat, read_table
from .line_lists import calendar_of
from .periods import Reports, Window
from .strays import UNMATCHED, Lookup
from .suppressed import read_counts

_DATE_REMEDY = 'Write dates as 2020-02-24, or describe them with date_format = "%d/%m/%Y", say.'
_WEEK_HEADING = re.compile("week|wk|woche|^kw$|semaine|semana|settimana")
_OTHER_SPANS = re.compile("quarter|qtr|quartal|trimest|semest|bi-?week|fortnight|dayofyear|^doy$")
# Headings above this are more likely years, or years with weeks, than model times.
_EARLIEST_YEAR = 1500
_OTHER_FORMS = {
    "date": 'For a date in several columns, write date = ["year", "week"], say.',
    "count": "For a line list, in which each row is one case, write count = 1.",
}
_PARTS = ("year", "month", "day")


def days_since(start: datetime.datetime, date: datetime.date) -> float:
    return (datetime.datetime(date.year, date.month, date.day) - start) / datetime.timedelta(days=1)


def is_line_list(spec: Mapping[str, Any]) -> bool:
    return type(spec.get("count")) is int and spec["count"] == 1


def read_reports(
    spec: Mapping[str, Any],
    folder: Path,
    regions: Sequence[str],
    beyond: Sequence[str],
    start: datetime.datetime | None,
    window: Window,
    notes: list[str],
) -> Reports:
    """Without the key `count` the table is wide: its other columns are regions, or else times."""
    table, columns, parts = _open(spec, folder, regions, notes)
    when, first_day = columns.get("date", columns.get("time")), spec.get("stamp") == "start"
    by_case = "count" in spec and "count" not in columns
    names = tuple(regions) if "region" in spec or "count" not in spec else ()
    lookup = Lookup(names, beyond, bool(spec.get("cumulative")), spec.get("unmatched", UNMATCHED), notes)

    # Each cell with a count gets its series and its time from its row or from its column.
    series: np.ndarray = np.zeros((1, 1), dtype=np.intp)
    used: Sequence[str | int] = [columns["count"]] if "count" in columns else []
    if when is None:
        used, times, start = _time_columns(table, columns["region"], start, first_day, notes)
    else:
        table = with_time(table, when, notes)
    if "region" in columns:
        table = lookup.rows(table, columns["region"], used)
    if when is not None:
        start = start if "date" in columns else None
        times = row_times(table, when, start, first_day, notes)
    if "region" in columns:
        series = table.regions(columns["region"], [*names, *beyond]).index[:, None]
    elif "count" not in spec:
        used, series = lookup.columns(table, [str(when), *parts])
    labels = [table.sheet.header[table.index(at)] for at in used] if when is None else table.cells(when)
    days: np.ndarray = np.ones(len(labels)) if start is None else table.days_named(labels)
    days = days.reshape(times.shape)
    if by_case:
        _require_one_precision(table, str(when), days[:, 0])
        moments, moment = calendar_of(times.ravel(), start, window, first_day, notes)
        counts = np.zeros((max(len(names), 1), len(moments)))
        np.add.at(counts, (series.ravel(), moment), 1)
        return Reports(table.name, names, moments, counts, 0 * counts, counts >= 0, start, by_case=True)

    values, slack = read_counts(table, used, notes)
    rows = np.arange(len(table))[:, None]
    series, times, rows, days = (
        np.broadcast_to(a, values.shape).ravel() for a in (series, times, rows, days)
    )
    moments, earliest, moment = np.unique(times, return_index=True, return_inverse=True)
    shape, cell = (max(len(names), 1), len(moments)), series * len(moments) + moment
    held = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
    values = np.nan_to_num(values) if "missing" in spec else values
    sums, slack = (np.bincount(cell, part.ravel(), held.size).reshape(shape) for part in (values, slack))
    reports = Reports(table.name, names, moments, np.where(held, sums, np.nan), slack, held > 0, start)
    reports = replace(reports, days=days[earliest] if days.min() > 1 else None)
    if "repeated" not in spec and (twice := first_repeat(cell.tolist())):
        first, second = (table.line(rows[entry]) for entry in twice)
        raise InputError(
            f"{table.name}: {f'rows {first} and {second}' if first != second else 'two columns'} "
            "both give a count "
            f"{reports.where(series[twice[0]], times[twice[0]])}",
            'Choose rows with select = { column = "value" }, or add them up with repeated = "sum".'
            + ("" if names else " If they are for different regions, name that column with region."),
        )
    if spec.get("cumulative"):
        _drop_short_totals(reports, held, notes)
    elif "missing" not in spec and (
        short := int(((held > 0) & (held < held.max(axis=1, keepdims=True))).sum())
    ):
        notes.append(
            f"Kept {counted(short, 'sum')} made of fewer rows than at other times, as if the rest were 0."
        )
    return reports


def _require_one_precision(table: Table, column: str, days: np.ndarray) -> None:
    """A case that is known only by its month would pass for one on the month's last day."""
    if days.max() > 2 * days.min():
        vague, exact = int(days.argmax()), int(days.argmin())
        raise InputError(
            f"{table.place(vague, column)}: '{table.texts(column)[vague]}' stands for {days[vague]:g} days, "
            f"but '{table.texts(column)[exact]}' for {days[exact]:g}",
            "Date all cases alike, or empty the cells of those whose day is not known.",
        )


def _open(
    spec: Mapping[str, Any], folder: Path, regions: Sequence[str], notes: list[str]
) -> tuple[Table, dict[str, str], list[str]]:
    """The table, the heading for each key that names a column, and those of a date in several columns."""
    several = isinstance(spec.get("date"), list | tuple)
    parts = [column_name({"date": part}, "date") for part in spec["date"]] if several else []
    if several and not 1 <= len(parts) <= 3:
        raise InputError(f"date lists {len(parts)} columns", 'Write date = ["year", "week"], say.')
    names_column = {"region": True, "time": True, "date": not several, "count": not is_line_list(spec)}
    columns = {key: column_name(spec, key) for key in names_column if names_column[key] and key in spec}
    try:
        table = read_table(spec, folder, [*columns.values(), *parts], regions)
    except InputError as error:
        absent = error.cause.partition("there is no column")[2]
        forms = [
            form for key, form in _OTHER_FORMS.items() if key in columns and f"'{columns[key]}'" in absent
        ]
        raise InputError(error.cause, " ".join([error.remedy, *forms])) from None
    if is_line_list(spec) and "1" in map(text_of, table.sheet.header):
        notes.append("Took count = 1 as the column headed '1'. If this is a line list, rename that column.")
        columns["count"] = "1"
    if several:
        table, columns["date"] = _with_date(table, parts) if len(parts) > 1 else (table, parts[0])
    return table, columns, parts


def _with_date(table: Table, parts: list[str]) -> tuple[Table, str]:
    """The table with one more column, in which the parts of a date are joined by dashes; and its heading."""
    heading, keys = " + ".join(parts), [heading_key(part) for part in parts]
    # pandas writes 2020.0 in a column that has a blank.
    cells = [[re.sub(r"[.,]0+$", "", text) for text in table.texts(part)] for part in parts]
    form = table.date_format
    if form is None:
        # The headings tell which part is which.
        if odd := [part for part, key in zip(parts, keys, strict=True) if _OTHER_SPANS.search(key)]:
            raise InputError(
                f"{table.name}: the column '{odd[0]}' seems to count neither weeks, months "
                "nor days of a month",
                "Give a column with each period's last day, or say what the parts are with date_format.",
            )
        if set(keys) <= set(_PARTS):
            cells = [cells[keys.index(key)] for key in _PARTS if key in keys]
            form = "%Y-%m" if set(keys) == {"year", "month"} else None
        elif weekly := [
            at for at, key in enumerate(keys) if _WEEK_HEADING.search(key) and _are_weeks(cells[at])
        ]:
            cells[weekly[0]] = [f"W{text}" if text.isdigit() else text for text in cells[weekly[0]]]
    joined = ["-".join(texts) if not any(map(is_blank, texts)) else "" for texts in zip(*cells, strict=True)]
    rows = [(line, [*row, date]) for (line, row), date in zip(table.rows, joined, strict=True)]
    sheet = replace(table.sheet, header=[*table.sheet.header, heading])
    return replace(table, sheet=sheet, rows=rows, date_format=form), heading


def _are_weeks(texts: Sequence[str]) -> bool:
    return any(re.fullmatch(r"w?\d\d?", fold(text)) for text in texts)


def _drop_short_totals(reports: Reports, held: np.ndarray, notes: list[str]) -> None:
    """A sum of running totals dips where one of them is absent, and jumps where one comes twice."""
    before, after = np.maximum.accumulate(held, axis=1), np.maximum.accumulate(held[:, ::-1], axis=1)[:, ::-1]
    usual = np.median(held, axis=1, keepdims=True)
    irregular = (held > 0) & (held < before) & (held < usual)
    irregular[:, :-1] |= (held[:, :-1] > after[:, 1:]) & (held[:, :-1] > usual) & (usual > 0)
    if irregular.any():
        reports.counts[irregular] = np.nan
        notes.append(
            f"Took as missing {counted(irregular.sum(), 'running total')} summed from too few "
            "or too many rows."
        )


def with_time(table: Table, column: str, notes: list[str]) -> Table:
    """The rows that have a time."""
    cells = table.cells(column)
    # A total or a line of credit under the table has no time; a mistyped time must not pass for one.
    wordy = [
        is_blank(cell)
        or not any(letter.isdigit() for letter in text_of(cell))
        or (
            sum(other != "" for other in row) == 1
            and not looks_like_date(cell)
            and text_of(cell)[0].isalpha()
        )
        for cell, (_, row) in zip(cells, table.rows, strict=True)
    ]
    if all(wordy):
        raise InputError(
            f"{table.name}: the column '{column}' holds no dates or times", "Name another column."
        )
    if any(wordy):
        names = [text or "(empty)" for text in table.where(wordy).texts(column)]
        notes.append(
            f"Left out {counted(len(names), 'row')} of {len(table):,} with no time in '{column}': "
            f"{listing(names)}."
        )
    return table.where(not word for word in wordy)


def row_times(
    table: Table, column: str, start: datetime.datetime | None, first_day: bool, notes: list[str]
) -> np.ndarray:
    """As a column."""
    cells = table.cells(column)
    if start is None:
        if looks_like_date(cells[0]):
            raise InputError(
                f"{table.place(0, column)}: '{cells[0]}' is a date",
                f'Write date = "{column}" in place of time.',
            )
        return table.numbers(column)[:, None]
    dates = table.dates(cells, first_day, notes)
    if None in dates:
        row = dates.index(None)
        text = text_of(cells[row])
        raise InputError(
            f"{table.place(row, column)}: '{text[:60]}' is not a date",
            f'For model times write time = "{column}". If it is a spreadsheet\'s day, format it as a date. '
            'If it is a year and a week, add weeks = "iso" or "cdc"; for a year, date_format = "%Y".'
            if text.isdigit()
            else _DATE_REMEDY,
        )
    return np.array([[days_since(start, date)] for date in dates if date])


def _time_columns(
    table: Table, region: str, start: datetime.datetime | None, first_day: bool, notes: list[str]
) -> tuple[list[int], np.ndarray, datetime.datetime | None]:
    """The columns headed by dates, or else by numbers; their times as a row; and `start` for dates."""
    header = table.sheet.header
    dates = table.dates(header, first_day, notes)
    times: list[float | None]
    if any(dates):
        if start is None:
            raise InputError("dates need the date of t = 0", "Add it under [time]: start = 2020-02-24, say.")
        for heading, date in zip(header, dates, strict=True):
            if date is None and looks_like_date(heading):
                raise InputError(f"{table.name}: the heading '{heading}' is not a date", _DATE_REMEDY)
        times = [None if date is None else days_since(start, date) for date in dates]
    else:
        times = [read_number(text_of(heading).replace(",", "."), ".") for heading in header]
        first = min((time for time in times if time is not None), default=0)
        if start is not None and first > _EARLIEST_YEAR:
            notes.append(
                f"Took headings such as '{text_of(first)}' as model times. If they are years, add "
                'date_format = "%Y"; if years with weeks, weeks = "iso" or "cdc".'
            )
        start = None
    used = [at for at, time in enumerate(times) if time is not None]
    if not used:
        raise InputError(
            f"no column of {table.name} is headed by a date or a time",
            f"For a long table, name its columns with date and count. {_DATE_REMEDY}",
        )
    if others := [
        text_of(name)
        for at, name in enumerate(header)
        if at not in used and at != table.index(region) and name
    ]:
        notes.append(f"Left out columns that are not headed by a time: {listing(others)}.")
    return used, np.array([[times[at] for at in used]]), start
