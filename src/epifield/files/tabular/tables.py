"""Reading tables as people save them, and writing tables that spreadsheets open safely."""

import csv
import datetime
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...errors import InputError, suggestion
from ...model.keys import choice
from ..cache import data_file
from .dates import looks_like_date, read_dates
from .names import Match, match, read_aliases
from .sheets import Cell, Row, Sheet, heading_key, read_sheet
from .spans import WEEK_SYSTEMS
from .spelling import is_blank, listing, name_key, read_number, text_of

# The keys that every table takes, beside those that name its columns.
TABLE_KEYS = (
    "table",
    "select",
    "repeated",
    "sheet",
    "encoding",
    "decimal",
    "date_format",
    "weeks",
    "aliases",
)

Quantity = Literal["value", "count", "degrees"]


@dataclass(frozen=True)
class Table:
    """Columns are named by heading, or numbered from 0."""

    name: str
    sheet: Sheet
    rows: list[Row]
    decimal: str | None = None
    date_format: str | None = None
    aliases: Mapping[str, str] | None = None
    weeks: str | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def index(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        headings = [text_of(heading) for heading in self.sheet.header]
        found = [at for at, heading in enumerate(headings) if heading == column] or [
            at for at, heading in enumerate(headings) if heading_key(heading) == heading_key(column)
        ]
        if not found:
            raise InputError(f"{self.name}: there is no column '{column}'", suggestion(column, headings))
        if any(row[at] != row[found[0]] for at in found[1:] for _, row in self.rows):
            raise InputError(
                f"{self.name}: {len(found)} columns are called '{column}'", "Rename all but one."
            )
        return found[0]

    def cells(self, column: str | int) -> list[Cell]:
        at = self.index(column)
        return [row[at] for _, row in self.rows]

    def texts(self, column: str | int) -> list[str]:
        return [text_of(cell) for cell in self.cells(column)]

    def match(self, names: Sequence[str], known: Sequence[str]) -> Match:
        """Some of this table's names, from a column or the header, among the `known` regions or patches."""
        with _in_file(self.name):
            return match(names, known, self.aliases)

    def regions(self, column: str | int, known: Sequence[str]) -> Match:
        """The region or patch of each row. Some row must have one."""
        found = self.match(self.texts(column), known)
        if (found.index < 0).all():
            raise InputError(
                f"{self.name}: the column '{column}' names no region of the map; it has "
                f"{listing(found.names, most=3)}, and the map {listing(known, most=3)}",
                "Choose the column, and under [domain] regions the property, that hold the same names or "
                f"codes, or pair them with aliases.{self.encoding_hint(found)}",
            )
        return found

    def strays(self, found: Match) -> str:
        """The end of a sentence on the names that match nothing, with remedies."""
        return found.strays() + self.encoding_hint(found)

    def encoding_hint(self, found: Match) -> str:
        page = self.sheet.inferred_encoding
        if page is None or all(map(str.isascii, found.unmatched)):
            return ""
        return f" The file was read as {page}; the key encoding chooses another code page."

    def line(self, row: int) -> int:
        """The row's number as an editor or a spreadsheet shows it."""
        return self.rows[row][0]

    def place(self, row: int, column: str | int) -> str:
        heading = text_of(self.sheet.header[self.index(column)])
        return f"{self.name}, row {self.line(row)}, column '{heading}'"

    def where(self, keep: Iterable[object]) -> "Table":
        return replace(self, rows=[row for row, kept in zip(self.rows, keep, strict=True) if kept])

    def numbers(self, column: str | int, quantity: Quantity = "value") -> np.ndarray:
        """A column's numbers, NaN where a cell is blank or says NA."""
        return self.block([column], quantity)[:, 0]

    def block(self, columns: Sequence[str | int], quantity: Quantity = "value") -> np.ndarray:
        """Rows x columns of numbers that share one decimal mark."""
        indices = [self.index(column) for column in columns]
        cells = [row[at] for _, row in self.rows for at in indices]

        def place(cell: Cell) -> str:
            row, column = divmod(cells.index(cell), len(indices))
            return f"{self.place(row, indices[column])}: '{text_of(cell)[:60]}'"

        written = [
            cell for cell in dict.fromkeys(cells) if not isinstance(cell, float) and not is_blank(cell)
        ]
        readings = {
            mark: [read_number(str(cell), mark) for cell in written] for mark in self.decimal or (".", ",")
        }
        mark = min(readings, key=lambda mark: readings[mark].count(None))
        if None in readings[mark]:
            cell = written[readings[mark].index(None)]
            other = read_number(str(cell), "." if mark == "," else ",") is not None
            raise InputError(
                f"{place(cell)} is not a number" + (f" with the decimal mark '{mark}'" if other else ""),
                "Use one decimal mark in a column; the key decimal says which."
                if other
                else "Write a plain number, or leave the cell empty.",
            )
        if mark == "." and None not in readings.get(",", [None]):
            for cell, point, comma in zip(written, readings["."], readings[","], strict=True):
                if point != comma:
                    mark = self._settle_mark(str(cell), quantity, cells) or ""
                    if not mark:
                        raise InputError(
                            f"{place(cell)} is ambiguous: it may be {point:g} or {comma:g}",
                            'Add decimal = "." for the first, or decimal = ",".',
                        )
                    break
        values: dict[Cell, Any] = dict(zip(written, readings[mark], strict=True))
        flat = [cell if isinstance(cell, float) else values.get(cell, math.nan) for cell in cells]
        return np.array(flat, dtype=float).reshape(len(self), len(indices))

    def _settle_mark(self, ambiguous: str, quantity: Quantity, column: Sequence[Cell]) -> str | None:
        """The decimal mark of a column like 1.234, where the rest of the file leaves no doubt."""
        seen = "." if "." in ambiguous else ","
        if quantity == "degrees":
            return seen
        shown: set[str] = set()
        for cell in {cell for _, row in self.sheet.rows for cell in row if isinstance(cell, str)}:
            if "." in cell or "," in cell:
                marks = [mark for mark in ".," if read_number(cell, mark) is not None]
                shown.update(marks if len(marks) == 1 else ())
        if not shown and self.sheet.delimiter == "," and seen == ".":
            shown = {"."}
        # Counts are whole, so a mark that does not go with the file's separator stands for thousands.
        foreign = quantity == "count" and seen != ("," if self.sheet.delimiter == ";" else ".")
        plain = self.sheet.delimiter == "," or any(text_of(cell).strip("0").isdigit() for cell in column)
        if not shown and foreign and plain:
            return "." if seen == "," else ","
        mark = shown.pop() if len(shown) == 1 else None
        # People counted to exactly three decimals are less likely than a column pasted from elsewhere.
        return None if quantity == "count" and mark == seen else mark

    def dates(
        self, cells: Sequence[Cell], first_day: bool = False, notes: list[str] | None = None
    ) -> list[datetime.date | None]:
        """The dates in some of this table's cells, None where there is none. `notes` get what was assumed."""
        with _in_file(self.name):
            dates = read_dates(cells, self.date_format, first_day, self.weeks, notes)
        return [dates[cell] for cell in cells]

    def days_named(self, cells: Sequence[Cell]) -> np.ndarray:
        """How many days each cell stands for: 1 for a date, 7 for a week, and 0 for what is neither."""
        ends = zip(self.dates(cells, first_day=True), self.dates(cells), strict=True)
        return np.array([(last - first).days + 1.0 if first and last else 0.0 for first, last in ends])


@contextmanager
def _in_file(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error.cause}", error.remedy) from None


def column_name(spec: Mapping[str, Any], key: str) -> str:
    """The empty heading is that of R's row names."""
    name = spec[key]
    if isinstance(name, bool) or not isinstance(name, str | int | datetime.date):
        raise InputError(f"{key} must name a column, not {name!r:.60}", "Give its heading in quotes.")
    return str(name)


def read_table(
    spec: Mapping[str, Any], folder: Path, columns: Sequence[str], names: Sequence[str] = ()
) -> Table:
    """The selected rows of the table in `spec`, which must have these columns.

    `names` that it is likely to hold, such as a map's regions, help to tell its code page.
    """
    path = data_file(spec["table"], folder)
    decimal = choice(spec["decimal"], (".", ","), "decimal mark") if "decimal" in spec else None
    if not isinstance(select := spec.get("select", {}), Mapping):
        raise InputError(
            f"select must be a table, not {select!r:.60}", 'Write select = { column = "value" }.'
        )
    wanted = {str(key): list(v) if isinstance(v, list | tuple) else [v] for key, v in select.items()}
    aliases = read_aliases(spec.get("aliases", {}))
    expected = [*(str(value) for values in wanted.values() for value in values), *aliases, *names]
    weeks = choice(spec["weeks"], WEEK_SYSTEMS, "system of weeks") if "weeks" in spec else None
    with _in_file(path.name):
        sheet = read_sheet(path, spec, [*columns, *wanted], expected)
    whole = Table(path.name, sheet, sheet.rows, decimal, spec.get("date_format"), aliases, weeks)
    keep = np.ones(len(whole), dtype=bool)
    for column, values in wanted.items():
        keep &= _matches(whole, column, values)
    if not keep.any():
        raise InputError(f"{path.name}: no row meets all the conditions of select", "Drop one of them.")
    return whole.where(keep)


def _matches(table: Table, column: str, values: list[Any]) -> np.ndarray:
    cells = table.cells(column)
    keys = {cell: name_key(text_of(cell)) for cell in dict.fromkeys(cells)}
    keep = np.zeros(len(table), dtype=bool)
    for value in values:
        text = text_of(value)
        key = name_key(text)
        found = [keys[cell] == key for cell in cells]
        if looks_like_date(value) and (isinstance(value, datetime.date) or not any(found)):
            day = table.dates([value])[0]
            ends = zip(table.dates(cells, first_day=True), table.dates(cells), strict=True)
            found = [day is not None and day in span for span in ends]
        if not any(found):
            held = list(dict.fromkeys(map(text_of, keys)))
            raise InputError(
                f"{table.name}: no row has '{text}' in the column '{column}'",
                f"It runs from '{held[0]}' to '{held[-1]}'."
                if looks_like_date(value)
                else suggestion(text, held),
            )
        keep |= found
    return keep


def first_repeat(keys: Iterable[object]) -> tuple[int, int] | None:
    """The first two rows with the same key."""
    seen: dict[object, int] = {}
    for row, key in enumerate(keys):
        if seen.setdefault(key, row) != row:
            return seen[key], row
    return None


def write_csv(
    path: str | os.PathLike[str],
    header: Sequence[object],
    rows: Iterable[Iterable[object]],
    encoding: str = "utf-8-sig",
) -> None:
    """Write UTF-8 that Excel recognises. Numbers keep all their digits, and no text runs as a formula."""
    with open(path, "w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(value: object) -> object:
    if isinstance(value, np.number | np.bool_) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, int | float):
        return value
    text = str(value)
    is_formula = text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text
