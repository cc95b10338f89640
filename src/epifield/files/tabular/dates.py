"""Dates in their usual spellings. A timestamp counts as its date."""

import calendar
import datetime
import re
from collections.abc import Callable, Iterable

from ...errors import InputError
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
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)")
_MONTH = re.compile(r"(\d{4})-(\d\d)")
_ORDERS = ("dmy", "mdy", "ymd")


def looks_like_date(cell: object) -> bool:
    if isinstance(cell, datetime.date):
        return True
    text = _bare(text_of(cell))
    patterns = (_THREE_NUMBERS, _YEAR_FIRST, _WEEK, _MONTH)
    return any(pattern.fullmatch(text) for pattern in patterns) or _with_month_name(text) is not None


def read_dates(
    cells: Iterable[object], date_format: object = None, first_day: bool = False
) -> dict[object, datetime.date | None]:
    """The date of each distinct cell, or None. The cells together settle the order of day and month.

    A week (2020-W09) or a month (2020-03) is its last day, or its `first_day`.
    """
    dates: dict[object, datetime.date | None] = {}
    unsettled = {}
    for cell in dict.fromkeys(cells):
        if isinstance(cell, datetime.date):
            dates[cell] = datetime.date(cell.year, cell.month, cell.day)
            continue
        text = text_of(cell)
        dates[cell] = None if date_format is None else _formatted(text, str(date_format))
        if dates[cell] is None:
            dates[cell] = _attempt(_unambiguous, _bare(text), first_day)
            if date_format is None and (found := _THREE_NUMBERS.fullmatch(_bare(text))):
                unsettled[cell] = found
    return dates | _settle_order(unsettled)


def _bare(text: str) -> str:
    return _CLOCK.sub("", _WEEKDAY.sub("", fold(text).removeprefix("'")))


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


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else datetime.datetime.strptime(digits.zfill(2), "%y").year


def _with_month_name(text: str) -> tuple[int, int, int] | None:
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    numbers = [word for word in words if word.isdigit()]
    if len(words) != 3 or len(numbers) != 2:
        return None
    name = next(word for word in words if not word.isdigit())
    months = [index for index, month in enumerate(_MONTHS, 1) if len(name) >= 3 and month.startswith(name)]
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return (_year(year), months[0], int(day)) if months and len(year) in (2, 4) and len(day) <= 2 else None


def _unambiguous(text: str, first_day: bool) -> datetime.date | None:
    if found := _YEAR_FIRST.fullmatch(text):
        return datetime.date(*(int(part) for part in found.groups() if part))
    if found := _WEEK.fullmatch(text):
        return datetime.date.fromisocalendar(int(found[1]), int(found[2]), 1 if first_day else 7)
    if found := _MONTH.fullmatch(text):
        year, month = int(found[1]), int(found[2])
        return datetime.date(year, month, 1 if first_day else calendar.monthrange(year, month)[1])
    named = _with_month_name(text)
    return datetime.date(*named) if named else None


def _in_order(found: re.Match[str], order: str) -> datetime.date:
    parts = dict(zip(order, found.group(1, 3, 4), strict=True))
    return datetime.date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _settle_order(cells: dict[object, re.Match[str]]) -> dict[object, datetime.date | None]:
    if not cells:
        return {}
    matches = list(cells.values())
    # In 20/02/24 the year may come first, but not where that number changes more than the last.
    year_may_lead = all(len(found[1]) == len(found[4]) == 2 for found in matches) and (
        len({found[1] for found in matches}) <= len({found[4] for found in matches})
    )
    readings = {
        order: [_attempt(_in_order, found, order) for found in matches]
        for order in _ORDERS[: 2 + year_may_lead]
    }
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
