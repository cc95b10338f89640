"""How a driver, which calls an analysis many times, passes its warnings on: each kind once."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ..errors import collecting, warn

# Digits that end a name, as in I2, are no number.
_NUMBER = re.compile(r"-?\b\d+(,\d{3})*(\.\d+)?(e[-+]?\d+)?")


def kind_of(warning: str) -> str:
    """Warnings are of one kind if they differ only in their numbers, or in naming a time."""
    return _NUMBER.sub("#", warning).replace(" at t = #", "")


def distinct(warnings: Iterable[str], known: Iterable[str] = ()) -> list[str]:
    """The first of each kind, without the kinds that are `known`."""
    kinds, kept = set(map(kind_of, known)), []
    for warning in warnings:
        if kind_of(warning) not in kinds:
            kinds.add(kind_of(warning))
            kept.append(warning)
    return kept


@contextmanager
def once_each() -> Iterator[None]:
    """Hold warnings back to the end, and then give each kind once. It also serves as a decorator."""
    given: list[str] = []
    try:
        with collecting(given):
            yield
    finally:
        for warning in distinct(given):
            warn(warning)
