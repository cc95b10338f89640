"""Text, names and numbers as people and spreadsheets write them."""

import codecs
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from ...errors import InputError

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_PLAIN = str.maketrans("’‘`´–—−‐‑", "''''-----")
_BLANKS = {"", "na", "n/a", "#n/a", "n.a.", "n.d.", "nan", "null", "none", "-", "--", ".", "..", "...", ":"}
# Groups of three, or the Indian groups of two before the last three.
_WHOLE = r"(?:\d+|[1-9]\d{{0,2}}(?:(?:{0}\d{{3}})+|(?:{0}\d\d)+{0}\d{{3}}))"
_NUMBER = r"[+-]?(?:" + _WHOLE + r"(?:{1}\d*)?|{1}\d+)(?:e[+-]?\d+)?"
_NUMBERS = {
    ".": re.compile(_NUMBER.format("[, ']", r"\.")),
    ",": re.compile(_NUMBER.format("[. ']", ",")),
}


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark declares, if there is one."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig" if content.startswith(codecs.BOM_UTF8) else None


def decode(content: bytes, encoding: object, expected: Iterable[str]) -> tuple[str, str | None]:
    """A file's text, and the code page if one had to be inferred from the `expected` names."""
    if marked := marked_encoding(content):
        encoding = marked
    elif encoding is None and content[:400].count(0) > len(content[:400]) / 8:
        encoding = "utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"
    try:
        return content.decode(str(encoding or "utf-8")), None
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}", 'Write encoding = "cp1252", say.') from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"it is not in the encoding {encoding}", "Save it as UTF-8.") from None
    lenient = content.decode("utf-8", errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", lenient)) >= 2 * lenient.count("\ufffd"):
        row = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(
            f"row {row} is not in UTF-8, though the rest is", "Retype it, or set the key encoding."
        )
    # Digits and separators are the same in every code page, so only names can tell them apart.
    names = [fold(name) for name in expected if not name.isascii()][:200]
    best, most = None, -1
    for page in _CODE_PAGES if names else _CODE_PAGES[:1]:
        try:
            text = fold(content.decode(page))
        except UnicodeError:
            continue
        if (found := sum(name in text for name in names)) > most:
            best, most = page, found
    if best is None:
        import charset_normalizer

        best = getattr(charset_normalizer.from_bytes(content).best(), "encoding", "latin-1")
    return content.decode(best, errors="replace"), best


def text_of(cell: object) -> str:
    """A cell or a property as text. A whole number has no decimals."""
    if cell is None or (isinstance(cell, float | np.floating) and math.isnan(cell)):
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell).strip()


def fold(text: str) -> str:
    """Text without the differences that readers overlook: letter case, kinds of space and of dash."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_INVISIBLE).translate(_PLAIN))
    return " ".join(text.casefold().split())


def name_key(name: str) -> str:
    """What the spellings of one name or code share: 001, 1, 1.0 and ="001" are the same."""
    key = fold(name).removeprefix("'")
    if key.startswith('="') and key.endswith('"'):
        key = key[2:-1]
    code = re.fullmatch(r"0*(\d+)(?:[.,]0{1,2})?", key)
    return code[1] if code else key


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and fold(cell) in _BLANKS


def read_number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, if it spells one."""
    text = fold(text).removeprefix("'")
    if not _NUMBERS[decimal].fullmatch(text):
        return None
    value = float(re.sub("[, ']" if decimal == "." else "[. ']", "", text).replace(",", "."))
    return value if math.isfinite(value) else None


def listing(names: Iterable[str], last: str = "and", most: int = 12) -> str:
    """Names for a message, each once."""
    quoted = [f"'{name[:60]}'" for name in dict.fromkeys(names)]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most:,} more"]
    return f" {last} ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def counted(count: float, one: str, many: str = "") -> str:
    """'1 row', '2,500 rows', '0.4 people'."""
    figure = f"{count:,.0f}" if abs(count) >= 100 else f"{count:.3g}"
    return f"{figure} {one if figure == '1' else many or one + 's'}"
