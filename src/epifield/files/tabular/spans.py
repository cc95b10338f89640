"""Weeks, months and years, as labels for a span of days."""

import calendar
import datetime
import re
from collections.abc import Collection

from ...errors import InputError

Span = tuple[datetime.date, datetime.date]

WEEK_SYSTEMS = ("iso", "cdc")
# The weekday on which a week begins, from Monday as 0, and the day of January that week 1 holds.
_CALENDARS = {"iso": (0, 4), "cdc": (6, 4), "%V": (0, 4), "%W": (0, 7), "%U": (6, 7)}
_YEAR, _NUMBER = r"(?P<year>\d{4})", r"(?P<number>\d\d?)"
_WEEKS = (
    re.compile(rf"{_YEAR}[-/_. ]?w(?:eek|k)?[- ]?{_NUMBER}(?:-(?P<day>[1-7]))?"),
    re.compile(rf"w(?:eek|k)?[- ]?{_NUMBER}[-/_., ]+{_YEAR}"),
)
_PAIRS = (re.compile(rf"{_YEAR}[-/_]{_NUMBER}"), re.compile(rf"{_NUMBER}[-/_]{_YEAR}"))
_PACKED = re.compile(rf"{_YEAR}\.?(?P<number>\d\d)(?:\.0)?")
# A day, as a directive or as digits beside the month.
_DAY = re.compile(r"%[djuwaAxc]|%[mbB]\W?\d|\d\W?%[mbB]")


def looks_like_span(text: str) -> bool:
    return _found(text, (*_WEEKS, *_PAIRS)) is not None


def full_year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else datetime.datetime.strptime(digits.zfill(2), "%y").year


def month_span(year: int, month: int) -> Span:
    return datetime.date(year, month, 1), datetime.date(year, month, calendar.monthrange(year, month)[1])


def names_span(date_format: str) -> bool:
    """Whether the format has a week, a month or a year, but no day."""
    return bool(re.search("%[VWUmbBYy]", date_format)) and not _DAY.search(date_format)


def read_spans(
    texts: Collection[str], date_format: str | None, weeks: str | None, notes: list[str]
) -> dict[str, Span]:
    """The first and last days of those texts that name a week or a month. `notes` get what was assumed."""
    if weeks == "cdc" and date_format and re.search("%[VWU]", date_format) and not names_span(date_format):
        raise InputError(
            f'date_format = "{date_format}" has a weekday, and so cannot count CDC weeks',
            'Write the weekday as it stands in the table, as in "%Y-%U-6", or remove weeks.',
        )
    spans = _formatted(texts, date_format, weeks, notes) if date_format and names_span(date_format) else {}
    rest = [text for text in texts if text not in spans]
    marked = {text: found for text in rest if (found := _found(text, _WEEKS))}
    patterns = (*_PAIRS, _PACKED) if weeks else _PAIRS
    pairs = {text: found for text in rest if (found := _found(text, patterns))}
    if pairs and not weeks and not marked and all(int(found["number"]) <= 12 for found in pairs.values()):
        notes.append(
            f"Took dates such as '{next(iter(pairs))}' as months. If they are weeks, add weeks = \"iso\" or "
            '"cdc"; date_format = "%Y-%m" says that months are meant.'
        )
        months = {text: (int(found["year"]), int(found["number"])) for text, found in pairs.items()}
        return spans | {text: month_span(*month) for text, month in months.items() if all(month)}
    if (labels := marked | pairs) and not weeks:
        notes.append(
            f"Took dates such as '{next(iter(labels))}' as ISO weeks, from Monday to Sunday. For CDC (MMWR) "
            'weeks, from Sunday to Saturday, add weeks = "cdc"; weeks = "iso" says that this is meant.'
        )
    return spans | {text: _week(found, weeks or "iso") for text, found in labels.items()}


def _found(text: str, patterns: Collection[re.Pattern[str]]) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)


def _formatted(
    texts: Collection[str], date_format: str, weeks: str | None, notes: list[str]
) -> dict[str, Span]:
    """strptime ignores a week that comes without a weekday, so weeks are read here."""
    spans = {}
    if not (directive := re.search("%[VWU]", date_format)):
        for text in texts:
            try:
                first = datetime.datetime.strptime(text, date_format)
            except (ValueError, re.error):
                continue
            last = first.month if re.search("%[mbB]", date_format) else 12
            spans[text] = first.date(), month_span(first.year, last)[1]
        return spans
    parts = {"%Y": _YEAR, "%G": _YEAR, "%y": r"(?P<year>\d\d)", directive[0]: _NUMBER}
    pieces = [parts.get(piece) or re.escape(piece) for piece in re.split("(%.)", date_format)]
    if pieces.count(_NUMBER) != 1 or sum("?P<year>" in piece for piece in pieces) != 1:
        raise InputError(
            f'date_format = "{date_format}" must have one year and one week', 'Write "%G-%V", say.'
        )
    pattern = re.compile("".join(pieces), re.IGNORECASE)
    spans = {
        text: _week(found, weeks or directive[0]) for text in texts if (found := pattern.fullmatch(text))
    }
    if spans and not weeks and directive[0] != "%V":
        notes.append(
            f"With {directive[0]} in date_format, week 1 begins on the year's first "
            f"{'Monday' if directive[0] == '%W' else 'Sunday'}. In some years that is a week later than in "
            'surveillance reports: for theirs add weeks = "iso" or "cdc".'
        )
    return spans


def _week(found: re.Match[str], system: str) -> Span:
    year, number = full_year(found["year"]), int(found["number"])
    if not datetime.MINYEAR < year < datetime.MAXYEAR:
        raise InputError(f"'{found[0]}' is not a week of any year", "Correct it.")
    count = _weeks_in(year, system)
    # strftime calls the days before its week 1 week 0.
    lowest = 0 if system in ("%W", "%U") else 1
    if not lowest <= number <= count:
        name = {"iso": "ISO", "cdc": "CDC", "%V": "ISO"}.get(system, system)
        others = [other for other in WEEK_SYSTEMS if 1 <= number <= _weeks_in(year, other)]
        raise InputError(
            f"'{found[0]}' is not a date: {year} has the {name} weeks 1 to {count}",
            f'If these are {others[0].upper()} weeks, write weeks = "{others[0]}".'
            if others
            else "Correct it.",
        )
    first = _first_day(year, system) + datetime.timedelta(weeks=number - 1)
    if day := found.groupdict().get("day"):
        return (first + datetime.timedelta(int(day) - 1),) * 2
    return first, first + datetime.timedelta(6)


def _first_day(year: int, system: str) -> datetime.date:
    weekday, held = _CALENDARS[system]
    day = datetime.date(year, 1, held)
    return day - datetime.timedelta((day.weekday() - weekday) % 7)


def _weeks_in(year: int, system: str) -> int:
    return (_first_day(year + 1, system) - _first_day(year, system)).days // 7
