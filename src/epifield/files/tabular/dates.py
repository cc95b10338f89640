"""Dates in their usual spellings. A timestamp counts as its date."""

import datetime
import re
from collections.abc import Callable, Iterable

from ...errors import InputError
from .spans import full_year, looks_like_span, month_span, names_span, read_spans
from .spelling import fold, text_of

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(,? |t)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt|[a-z]{2,3}t)? ?([+-]\d\d:?(\d\d)?)?$"
)
_THREE_NUMBERS = re.compile(r"(\d\d?)([-/._] ?)(\d\d?)\2(\d\d|\d{4})\.?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/._年] ?(\d\d?)[-/._月] ?(\d\d?)[.日]?|((?:1[6-9]|2\d)\d\d)(\d\d)(\d\d)")
# R puts an X before a heading that starts with a digit.
_R_PREFIX = re.compile(r"^x(?=\d+[._]w?\d)")


def looks_like_date(cell: object) -> bool:
    if isinstance(cell, datetime.date):
        return True
    text = _bare(text_of(cell))
    if _THREE_NUMBERS.fullmatch(text) or _YEAR_FIRST.fullmatch(text) or looks_like_span(text):
        return True
    return _with_month_name(text) is not None or _named_month(text) is not None


def read_dates(
    cells: Iterable[object],
    date_format: object = None,
    first_day: bool = False,
    weeks: str | None = None,
    notes: list[str] | None = None,
) -> dict[object, datetime.date | None]:
    """The date of each distinct cell, or None. The cells together settle the order of day and month.

    A week (2020-W09) or a month (2020-03) is its last day, or its `first_day`. `notes` get what was assumed.
    """
    dates: dict[object, datetime.date | None] = {}
    form = None if date_format is None else str(date_format)
    for cell in dict.fromkeys(cells):
        if isinstance(cell, datetime.date):
            dates[cell] = datetime.date(cell.year, cell.month, cell.day)
        else:
            dates[cell] = _formatted(text_of(cell), form) if form and not names_span(form) else None
    texts = {cell: _bare(text_of(cell)) for cell, date in dates.items() if date is None}
    spans = read_spans(list(texts.values()), form, weeks, [] if notes is None else notes)
    unsettled = {}
    for cell, text in texts.items():
        dates[cell] = spans[text][not first_day] if text in spans else _attempt(_unambiguous, text, first_day)
        if form is None and (found := _THREE_NUMBERS.fullmatch(text)):
            unsettled[cell] = found
    return dates | _settle_order(unsettled)


def _bare(text: str) -> str:
    return _CLOCK.sub("", _WEEKDAY.sub("", _R_PREFIX.sub("", fold(text).removeprefix("'"))))


def _attempt(read: Callable[..., datetime.date | None], *arguments: object) -> datetime.date | None:
    try:
        return read(*arguments)
    except ValueError:
        return None


def _formatted(text: str, date_format: str) -> datetime.date | None:
    for spelling in (text, _bare(text)):
        try:
            return datetime.datetime.strptime(spelling, date_format).date()
        except (ValueError, re.error):
            continue
    return None


def _month_called(name: str) -> int | None:
    return next(
        (at for at, month in enumerate(_MONTHS, 1) if len(name) >= 3 and month.startswith(name)), None
    )


def _named_month(text: str) -> tuple[int, int] | None:
    """March 2020, or 2020-Mar."""
    found = re.fullmatch(r"(\d{4}) ([a-z]+)", " ".join(sorted(re.findall(r"[a-z]+|\d+", text))))
    return (int(found[1]), month) if found and (month := _month_called(found[2])) else None


def _with_month_name(text: str) -> tuple[int, int, int] | None:
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    numbers = [word for word in words if word.isdigit()]
    if len(words) != 3 or len(numbers) != 2:
        return None
    name = next(word for word in words if not word.isdigit())
    month = _month_called(name)
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return (full_year(year), month, int(day)) if month and len(year) in (2, 4) and len(day) <= 2 else None


def _unambiguous(text: str, first_day: bool) -> datetime.date | None:
    if found := _YEAR_FIRST.fullmatch(text):
        return datetime.date(*(int(part) for part in found.groups() if part))
    if month := _named_month(text):
        return month_span(*month)[not first_day]
    named = _with_month_name(text)
    return datetime.date(*named) if named else None


def _in_order(found: re.Match[str], order: str) -> datetime.date:
    parts = dict(zip(order, found.group(1, 3, 4), strict=True))
    return datetime.date(full_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _settle_order(cells: dict[object, re.Match[str]]) -> dict[object, datetime.date | None]:
    if not cells:
        return {}
    matches = list(cells.values())
    # In 20/02/24 the year may come first, but not where that number changes more than the last.
    year_may_lead = all(len(found[1]) == len(found[4]) == 2 for found in matches) and (
        len({found[1] for found in matches}) <= len({found[4] for found in matches})
    )
    orders = ("dmy", "mdy", "ymd") if year_may_lead else ("dmy", "mdy")
    readings = {order: [_attempt(_in_order, found, order) for found in matches] for order in orders}
    fewest = min(dates.count(None) for dates in readings.values())
    (order, dates), *rivals = [item for item in readings.items() if item[1].count(None) == fewest]
    for other, other_dates in rivals:
        for found, one, two in zip(matches, dates, other_dates, strict=True):
            if one and two and one != two:
                letters = {"d": "%d", "m": "%m", "y": "%Y" if len(found[4]) == 4 else "%y"}
                formats = [found[2].join(letters[part] for part in option) for option in (order, other)]
                raise InputError(
                    f"the date '{found[0]}' is ambiguous: it may be {one:%d %B %Y} or {two:%d %B %Y}",
                    f'Add date_format = "{formats[0]}" for the first, or date_format = "{formats[1]}".',
                )
    return dict(zip(cells, dates, strict=True))
