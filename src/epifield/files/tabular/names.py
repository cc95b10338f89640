"""Which region or patch each name in a table stands for."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, suggestion
from .spelling import listing, name_key, text_of

# Letters whose accent Unicode does not take apart.
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "ı": "i", "æ": "ae", "œ": "oe", "ʻ": "", "ʼ": ""}
)
_ACCENTS = re.compile("[\u0300-\u036f]")
# A message names no more than this, since finding the nearest name is slow on a large map.
_MOST_NAMED = 12


@dataclass(frozen=True, eq=False)
class Match:
    """`index` has each name's place among the `known` ones, or -1."""

    names: Sequence[str]
    known: Sequence[str]
    index: np.ndarray

    @property
    def unmatched(self) -> list[str]:
        return list(dict.fromkeys(self.names[at] for at in np.flatnonzero(self.index < 0).tolist()))

    def strays(self) -> str:
        """The end of a sentence: the names without a match, what each may mean, and the remedy."""
        strays, taken = self.unmatched, set(self.index.tolist())
        free = [name for at, name in enumerate(self.known) if at not in taken]
        guesses = {
            name: nearest(name, free) or nearest(name, self.known, 0.8) for name in strays[:_MOST_NAMED]
        }
        parts = [
            f"'{' '.join(name.split())[:60] or '(empty)'}'" + (f" (did you mean '{guess}'?)" if guess else "")
            for name, guess in guesses.items()
        ]
        if len(strays) > _MOST_NAMED:
            parts.append(f"and {len(strays) - _MOST_NAMED:,} more")
        example = next(
            (pair for pair in guesses.items() if pair[1]), ("name in the table", "name on the map")
        )
        return ", ".join(parts) + '. To match a name, add aliases = {{ "{}" = "{}" }}.'.format(*example)


def match(names: Sequence[str], known: Sequence[str], aliases: Mapping[str, str] | None = None) -> Match:
    """An alias comes first, then the same spelling, and then the only name that looks the same."""
    distinct = list(dict.fromkeys(names))
    places = dict(zip(distinct, _places(distinct, known), strict=True))
    if aliases:
        targets = _places(list(aliases.values()), known)
        for target, place in zip(aliases.values(), targets, strict=True):
            if place < 0:
                raise InputError(
                    f"aliases leads to '{target}', which is no region", suggestion(target, known)
                )
        keys = list(aliases)
        for name, alias in zip(distinct, _places(distinct, keys), strict=True):
            # A name that only looks like an alias keeps a region of its own.
            if alias >= 0 and (places[name] < 0 or name_key(name) == name_key(keys[alias])):
                places[name] = targets[alias]
    return Match(names, known, np.array([places[name] for name in names], dtype=np.intp))


def read_aliases(given: object) -> dict[str, str]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str | int) for name in given.values()):
        raise InputError(
            f"aliases must be a table of names, not {given!r:.60}",
            'Write aliases = { "name in the table" = "name on the map" }, with both in quotes.',
        )
    return {text_of(name): text_of(target) for name, target in given.items()}


def nearest(name: str, known: Sequence[str], likeness: float = 0.6) -> str | None:
    """None for a code, which is no nearer to another for sharing its digits."""
    if not any(letter.isalpha() for letter in name):
        return None
    by_key = {_letters(other): other for other in known}
    found = difflib.get_close_matches(_letters(name), by_key, 1, likeness)
    return by_key[found[0]] if found else None


def _places(names: Sequence[str], known: Sequence[str]) -> list[int]:
    exact = {name: index for index, name in enumerate(known)}
    if all(name in exact for name in names):
        return [exact[name] for name in names]
    same, alike = _grouped(known, name_key), _grouped(known, _letters)

    def place(name: str) -> int:
        if len(found := same[name_key(name)]) > 1:
            raise InputError(
                f"'{name}' could be the region {listing([known[index] for index in found], 'or')}",
                "Spell it exactly as the map does.",
            )
        found = found or alike[_letters(name)]
        return found[0] if len(found) == 1 else -1

    return [exact[name] if name in exact else place(name) for name in names]


def _grouped(known: Sequence[str], key: Callable[[str], str]) -> defaultdict[str, list[int]]:
    groups = defaultdict(list)
    for index, name in enumerate(known):
        groups[key(name)].append(index)
    return groups


def _letters(name: str) -> str:
    """A name without accents, spaces and punctuation. Numbers stay apart: 'Ward 1-2' is not 'Ward 12'."""
    key = name_key(name)
    if not any(letter.isalpha() for letter in key):
        return key
    plain = _ACCENTS.sub("", unicodedata.normalize("NFD", key)).translate(_PLAIN_LETTERS)
    words = "".join(sign if unicodedata.category(sign)[0] in "LMN" else " " for sign in plain).split()
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words))
