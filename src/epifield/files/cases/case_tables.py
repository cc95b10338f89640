"""Tables of reported cases, long or wide, as counts by region and time of report."""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..tabular.dates import looks_like_date
from ..tabular.spelling import counted, is_blank, listing, read_number, text_of
from ..tabular.tables import Table, column_name, first_repeat, read_table
from .periods import Reports

_DATE_REMEDY = 'Write dates as 2020-02-24, or describe them with date_format = "%d/%m/%Y", say.'


def days_since(start: datetime.datetime, date: datetime.date) -> float:
    return (datetime.datetime(date.year, date.month, date.day) - start) / datetime.timedelta(days=1)


def read_reports(
    spec: Mapping[str, Any],
    folder: Path,
    regions: Sequence[str],
    start: datetime.datetime | None,
    notes: list[str],
) -> Reports:
    """Without the key `count` the table is wide: its other columns are regions, or else times."""
    columns = {key: column_name(spec, key) for key in ("region", "date", "time", "count") if key in spec}
    table = read_table(spec, folder, list(columns.values()), regions)
    when, first_day = columns.get("date") or columns.get("time"), spec.get("stamp") == "start"
    names = tuple(regions) if "region" in columns or "count" not in columns else ()

    # Each cell with a count gets its series and its time from its row or from its column.
    series: np.ndarray = np.zeros((1, 1), dtype=np.intp)
    used: Sequence[str | int] = [columns["count"]] if "count" in columns else []
    if "region" in columns:
        table = _with_region(table, columns, names, notes)
    if when is None:
        used, times, start = _time_columns(table, columns["region"], start, first_day, notes)
    else:
        start = start if "date" in columns else None
        table, times = _row_times(table, when, start, first_day, notes)
        if not used:
            used, series = _region_columns(table, when, names, notes)
    if "region" in columns:
        series = table.regions(columns["region"], names).index[:, None]
    values = table.block(used, "count")
    rows = np.arange(len(table))[:, None]
    series, times, rows = (np.broadcast_to(part, values.shape).ravel() for part in (series, times, rows))

    moments, moment = np.unique(times, return_inverse=True)
    shape, cell = (max(len(names), 1), len(moments)), series * len(moments) + moment
    held = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
    values = np.nan_to_num(values) if "missing" in spec else values
    sums = np.bincount(cell, values.ravel(), held.size).reshape(shape)
    reports = Reports(table.name, names, moments, np.where(held, sums, np.nan), held > 0, start)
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


def _drop_short_totals(reports: Reports, held: np.ndarray, notes: list[str]) -> None:
    """A sum of running totals dips where one of them is absent, and jumps where one comes twice."""
    before, after = np.maximum.accumulate(held, axis=1), np.maximum.accumulate(held[:, ::-1], axis=1)[:, ::-1]
    usual = np.median(held, axis=1, keepdims=True)
    uneven = (held > 0) & (held < before) & (held < usual)
    uneven[:, :-1] |= (held[:, :-1] > after[:, 1:]) & (held[:, :-1] > usual) & (usual > 0)
    if uneven.any():
        reports.counts[uneven] = np.nan
        notes.append(
            f"Took as missing {counted(uneven.sum(), 'running total')} summed from too few or too many rows."
        )


def _with_region(table: Table, columns: Mapping[str, str], regions: Sequence[str], notes: list[str]) -> Table:
    found = table.regions(columns["region"], regions)
    if strays := int((found.index < 0).sum()):
        notes.append(
            f"Left out {counted(strays, 'row')} matching no region of the map: {table.strays(found)}"
        )
    return table.where(found.index >= 0)


def _row_times(
    table: Table, column: str, start: datetime.datetime | None, first_day: bool, notes: list[str]
) -> tuple[Table, np.ndarray]:
    """The rows that have a time, and those times as a column."""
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
        notes.append(f"Left out {counted(len(names), 'row')} with no time in '{column}': {listing(names)}.")
        table = table.where(not word for word in wordy)
        cells = table.cells(column)
    if start is None:
        if looks_like_date(cells[0]):
            raise InputError(
                f"{table.place(0, column)}: '{cells[0]}' is a date",
                f'Write date = "{column}" in place of time.',
            )
        return table, table.numbers(column)[:, None]
    dates = table.dates(cells, first_day)
    if None in dates:
        row = dates.index(None)
        text = text_of(cells[row])
        raise InputError(
            f"{table.place(row, column)}: '{text[:60]}' is not a date",
            f'For model times write time = "{column}". If it is a spreadsheet\'s day, format it as a date.'
            if text.isdigit()
            else _DATE_REMEDY,
        )
    return table, np.array([[days_since(start, date)] for date in dates if date])


def _region_columns(
    table: Table, when: str, regions: Sequence[str], notes: list[str]
) -> tuple[list[int], np.ndarray]:
    headings = [text_of(heading) for heading in table.sheet.header]
    series = table.match(headings, regions).index
    series[table.index(when)] = -1
    if (series < 0).all():
        raise InputError(
            f"the key 'count' is missing, and no column of {table.name} is a region of the map",
            "Name the column of cases with count, or head the columns as the map does: "
            f"{listing(regions, most=3)}.",
        )
    if others := [
        name for at, name in enumerate(headings) if series[at] < 0 and at != table.index(when) and name
    ]:
        notes.append(f"Left out columns matching no region of the map: {listing(others)}.")
    return np.flatnonzero(series >= 0).tolist(), series[None, series >= 0]


def _time_columns(
    table: Table, region: str, start: datetime.datetime | None, first_day: bool, notes: list[str]
) -> tuple[list[int], np.ndarray, datetime.datetime | None]:
    """The columns headed by dates, or else by numbers; their times as a row; and `start` for dates."""
    header = table.sheet.header
    dates = table.dates(header, first_day)
    times: list[float | None]
    if any(dates):
        if start is None:
            raise InputError("dates need the date of t = 0", "Add it under [time]: start = 2020-02-24, say.")
        for heading, date in zip(header, dates, strict=True):
            if date is None and looks_like_date(heading):
                raise InputError(f"{table.name}: the heading '{heading}' is not a date", _DATE_REMEDY)
        times = [None if date is None else days_since(start, date) for date in dates]
    else:
        times, start = [read_number(text_of(heading).replace(",", "."), ".") for heading in header], None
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
