"""Series in time from tables: one for the whole domain, or one for each region."""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .. import limits
from ..errors import InputError
from ..model.keys import check_keys, choice, number_key
from ..space.space import Space
from ..system.values.tabulated import Tabulated
from .cache import Cache, source_key
from .cases.case_tables import row_times, with_time
from .tabular.spelling import counted, listing
from .tabular.tables import TABLE_KEYS, Table, column_name, first_repeat, read_table

_KEYS = (*TABLE_KEYS, "date", "time", "value", "region", "steps", "missing", "period")
_SERIES: Cache[Tabulated] = Cache(16)


def read_series(
    source: Mapping[str, Any], space: Space, folder: Path, start: datetime.datetime | None
) -> Tabulated:
    """A repeat is instant, and repeats the warnings."""
    _check(source, space, start)
    place = (space.geography or space.regions) if "region" in source else None
    key = source_key(source, folder), place, start
    return _SERIES.get(key, lambda notes: _read(source, space, folder, start, notes))


def _check(source: Mapping[str, Any], space: Space, start: datetime.datetime | None) -> None:
    check_keys(source, _KEYS, ("table", "value"))
    choice(source.get("repeated", "mean"), ("mean", "sum"), "way to combine rows")
    if "date" in source and "time" in source:
        raise InputError("both date and time are given", "Keep the one that names the table's column.")
    if "date" in source and start is None:
        raise InputError("dates need the date of t = 0", "Add start = 2020-02-24, say, under [time].")
    if not isinstance(source.get("steps", False), bool):
        raise InputError("steps must be true or false", "Write steps = true, without quotes.")
    if "missing" in source and "region" not in source:
        raise InputError("missing is for regions without rows", "Add region, or remove it.")
    if "region" in source and not space.regions:
        raise InputError(
            "the domain has no regions",
            'Name them under [domain], or take one region\'s rows: select = { column = "name" }.',
        )


def _read(
    source: Mapping[str, Any], space: Space, folder: Path, start: datetime.datetime | None, notes: list[str]
) -> Tabulated:
    when, value = column_name(source, "date" if "date" in source else "time"), column_name(source, "value")
    by, regions = ([column_name(source, "region")], space.regions) if "region" in source else ([], ("",))
    table, own = read_table(source, folder, [when, value, *by], space.regions), list[str]()
    table = with_time(table, when, own)
    times = row_times(table, when, start if "date" in source else None, True, own)
    notes += [f"{table.name}: {note}" for note in own]
    index = _regions_of(table, by[0], regions, notes) if by else np.zeros(len(table), dtype=np.intp)
    table, times, index = table.where(index >= 0), times.ravel()[index >= 0], index[index >= 0]
    numbers = table.numbers(value)
    if not (known := np.isfinite(numbers) & np.isfinite(times)).any():
        raise InputError(f"{table.name}: the column '{value}' has no number", "Name another column.")
    if not known.all():
        lines = [str(table.line(row)) for row in np.flatnonzero(~known).tolist()]
        notes.append(f"{table.name}: left out {counted(len(lines), 'row')} with no number: {listing(lines)}.")
    table, times, index, numbers = table.where(known), times[known], index[known], numbers[known]
    if "repeated" not in source and (rows := first_repeat(zip(times.tolist(), index.tolist(), strict=True))):
        raise InputError(
            f"{table.name}: rows {table.line(rows[0])} and {table.line(rows[1])} have the same '{when}'",
            'Name the column of regions with region, choose rows with select, or add repeated = "mean".',
        )
    missing = number_key(source, "missing")
    if missing is None and (absent := [regions[r] for r in sorted({*range(len(regions))} - {*index})]):
        raise InputError(
            f"{table.name} has no row with a number for {counted(len(absent), 'region')}: {listing(absent)}",
            f"Add them, or give their value: missing = 1, say. {' '.join(notes)}".strip(),
        )
    if (period := number_key(source, "period", least=0)) is not None:
        if not np.ptp(times) < period:
            raise InputError(
                f"{table.name} spans {np.ptp(times):g}, which is not within one period of {period:g}",
                "Leave out the row at which the next period begins, or lengthen the period.",
            )
        times = np.concatenate([times % period + shift for shift in (-period, 0, period)])
        index, numbers = np.tile(index, 3), np.tile(numbers, 3)
    knots, values, span = _on_common_times(times, index, numbers, len(regions), source)
    if span[0] > 0:
        where = " in some region" if by else ""
        notes.append(
            f"{table.name} begins at t = {span[0]:g}{where}. Its first value stands for the time before."
        )
    if period:
        span = -np.inf, np.inf
    shares = csr_array(space.shares.T) if by else None
    return Tabulated(table.name, knots, values, source.get("steps", False), span, shares, period)


def _on_common_times(
    times: np.ndarray, index: np.ndarray, numbers: np.ndarray, regions: int, source: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """All the times, each region's value at each, and the span that the rows of every region cover."""
    knots, span = np.unique(times), (-np.inf, np.inf)
    limits.require_memory(len(knots) * regions, 32, "times and regions", "Use fewer distinct times.")
    values = np.full((len(knots), regions), float(source.get("missing", 0)))
    for region in np.unique(index):
        at, row = np.unique(times[index == region], return_inverse=True)
        sums = np.bincount(row, numbers[index == region])
        given = sums if source.get("repeated") == "sum" else sums / np.bincount(row)
        latest = np.maximum(np.searchsorted(at, knots, "right") - 1, 0)
        values[:, region] = given[latest] if source.get("steps") else np.interp(knots, at, given)
        span = max(span[0], at[0]), min(span[1], at[-1])
    return knots, values, span


def _regions_of(table: Table, column: str, regions: Sequence[str], notes: list[str]) -> np.ndarray:
    found = table.regions(column, regions)
    if strays := int((found.index < 0).sum()):
        notes.append(
            f"{table.name}: left out {counted(strays, 'row')} matching no region: {table.strays(found)}"
        )
    return found.index
