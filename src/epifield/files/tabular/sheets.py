"""From a text file or a workbook to the rows under its header."""

import csv
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError, suggestion
from .spelling import decode, fold, listing, text_of

# Text, or from a workbook also a number or a date.
Cell = str | float | datetime.date
Row = tuple[int, list[Cell]]

_DELIMITERS = ("\t", ";", ",", "|", " ")
_TITLE_ROWS = 100


@dataclass(frozen=True)
class Sheet:
    header: list[Cell]
    # Each with its number in the file. None is empty, and all are as long as the header.
    rows: list[Row]
    delimiter: str | None = None
    inferred_encoding: str | None = None


def heading_key(heading: object) -> str:
    return fold(text_of(heading)).lstrip("#").replace(" ", "").replace("_", "")


def read_sheet(path: Path, spec: Mapping[str, Any], columns: Sequence[str], names: Iterable[str]) -> Sheet:
    """The header is the first row that has all `columns`. That also settles the delimiter or the sheet."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"the file cannot be read: {error.strerror}", "Check its path and permissions."
        ) from None
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content, spec.get("sheet"), columns)
    text, inferred = decode(content, spec.get("encoding"), [*columns, *names])
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("this is not a table in text or xlsx", "Save it as CSV or as xlsx.")
    tops = {mark: list(itertools.islice(_split(text, mark), _TITLE_ROWS)) for mark in _DELIMITERS}
    unheaded = {mark for mark, top in tops.items() if _lacks_first_heading(top, mark, text)}
    for mark in unheaded:
        tops[mark][0][1].insert(0, "")
    if not any(_header_at(top, columns) is not None for top in tops.values()):
        for top in tops.values():
            _head_row_names(top, columns, spec.get("region"))
    found = {mark: top[at][1] for mark, top in tops.items() if (at := _header_at(top, columns)) is not None}
    if not found:
        raise _no_header(
            [tops[mark] for mark in _DELIMITERS if mark != " " or " " in unheaded], columns, inferred
        )
    delimiter = max(found, key=lambda mark: len(found[mark]) if mark != " " else min(len(found[mark]), 1.5))
    _check_quotes(text, delimiter)
    rows = [*tops[delimiter], *itertools.islice(_split(text, delimiter), _TITLE_ROWS, None)]
    return Sheet(*_under_header(rows, columns, text=True), delimiter, inferred)


def _lacks_first_heading(rows: Sequence[Row], delimiter: str, text: str) -> bool:
    """R's write.table puts a name before each row, and no heading above those."""
    body = [row for _, row in rows[1:]]
    if not body or any(len(row) != len(rows[0][1]) + 1 for row in body) or not any(row[-1] for row in body):
        return False
    names = [row[0] for row in body]
    # A comma or a space may also stand inside a cell of every row, so those need R's quotes or its numbers.
    quoted = text.lstrip().startswith('"') and f'"{names[0]}"{delimiter}' in text
    numbered = names == [str(number) for number in range(1, len(names) + 1)]
    return len(set(names)) == len(names) and (
        quoted or delimiter in "\t;|" or (numbered and delimiter == " ")
    )


def _head_row_names(rows: Sequence[Row], columns: Sequence[str], region: object) -> None:
    """Where no column has the heading of the regions, they are the row names, if those are words."""
    at = _header_at(rows, ["" if column == region else column for column in columns])
    if region in columns and at is not None and rows[at][1][0] == "":
        first = "".join(str(row[0]) for _, row in rows[at + 1 : at + 2])
        # R and pandas number rows, and such numbers could pass for the codes of regions.
        if any(map(str.isalpha, first)):
            rows[at][1][0] = str(region)


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=strict
    )


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = _reader(text, delimiter)
    try:
        for row in reader:
            cells: list[Cell] = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error:
        return  # Under the right delimiter, _check_quotes reports it.


def _check_quotes(text: str, delimiter: str) -> None:
    """A quote that is never closed would swallow the rows after it."""
    line = 0
    try:
        for _ in _reader(text, delimiter, strict=True):
            pass
        return
    except csv.Error:
        reader = _reader(text, delimiter)
    try:
        for row in reader:
            if any("\n" in cell for cell in row):
                break
            line = reader.line_num
        else:
            return
    except csv.Error:
        pass
    raise InputError(f"row {line + 1} has a quotation mark that is not closed", "Close it or remove it.")


def _header_at(rows: Sequence[Row], columns: Sequence[str]) -> int | None:
    wanted = {heading_key(column) for column in columns}
    found = [at for at, (_, row) in enumerate(rows[:_TITLE_ROWS]) if wanted <= set(map(heading_key, row))]
    # A title of one word may happen to be a heading too.
    return next(
        (at for at in found if sum(cell != "" for cell in rows[at][1]) > 1), found[0] if found else None
    )


def _no_header(readings: Iterable[Sequence[Row]], columns: Sequence[str], inferred: str | None) -> InputError:
    wanted = {heading_key(column) for column in columns}
    rows = [
        [text_of(cell) for cell in row if cell != ""] for rows in readings for _, row in rows[:_TITLE_ROWS]
    ]
    if not rows:
        return InputError("the table is empty", "Give it a header and rows.")
    header = max(
        rows,
        key=lambda row: (len(wanted & set(map(heading_key, row))), sum(cell[:1].isalpha() for cell in row)),
    )
    absent = [column for column in columns if heading_key(column) not in map(heading_key, header)]
    remedy = suggestion(absent[0], [heading[:60] for heading in header])
    if inferred and not "".join(header).isascii():
        remedy += f" The file was read as {inferred}; the key encoding chooses another code page."
    return InputError(f"there is no column {listing(absent, 'or')}", remedy)


def _under_header(rows: list[Row], columns: Sequence[str], text: bool) -> tuple[list[Cell], list[Row]]:
    at = _header_at(rows, columns)
    assert at is not None
    header, body = rows[at][1], []
    width = max(index for index, cell in enumerate(header, 1) if cell != "")
    for line, row in rows[at + 1 :]:
        if text and any(row[len(header) :]):
            raise InputError(
                f"row {line} has {len(row)} cells, and the header has {len(header)}",
                "Put quotes round any name or number that holds the separator.",
            )
        if row != header:  # Files put end to end repeat it.
            body.append((line, row[:width] + [""] * (width - len(row))))
    if not body:
        raise InputError("there is no row under the header", "Give it some rows.")
    return header[:width], body


def _read_workbook(content: bytes, name: object, columns: Sequence[str]) -> Sheet:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which are of no use here.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            titles = [sheet.title for sheet in book.worksheets]
            sheets = {
                sheet.title: _sheet_rows(sheet)
                for sheet in book.worksheets
                if name is None or fold(sheet.title) == fold(str(name))
            }
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError):
        raise InputError(
            "this is not a readable xlsx workbook", "Unpack it, or save it as CSV or xlsx."
        ) from None
    if not sheets:
        raise InputError(f"there is no sheet '{name}'", suggestion(str(name), titles))
    fitting = [title for title, rows in sheets.items() if _header_at(rows, columns) is not None]
    if not fitting:
        raise _no_header(sheets.values(), columns, None)
    if len(fitting) > 1:
        raise InputError(
            f"the sheets {listing(fitting)} have these columns", f'Choose one: sheet = "{fitting[0]}".'
        )
    return Sheet(*_under_header(sheets[fitting[0]], columns, text=False))


def _sheet_rows(sheet: Any) -> list[Row]:
    def cell(value: object) -> Cell:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return float(value)
        return value if isinstance(value, datetime.date) else text_of(value)

    sheet.reset_dimensions()  # Some programs record too small a range, which would cut rows off.
    rows = [(line, [cell(value) for value in row]) for line, row in enumerate(sheet.values, 1)]
    return [(line, row) for line, row in rows if any(value != "" for value in row)]
