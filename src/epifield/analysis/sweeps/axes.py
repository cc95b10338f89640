"""The settings that a sweep varies, and their values."""

import copy
import datetime
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, at
from ...files.scenario_file import read_value
from ...model.formulas.parser import normalise
from ...model.scenario import Scenario, entries_of
from ..result import finite

MOST_POINTS = 1_000_000
_TRIED_COMPANIONS = 50
_FORMS = "Write a list (0.1,1,10), a range LOW:HIGH:COUNT, or LOW:HIGH:COUNT:log."


class Axis(NamedTuple):
    """Each of `values` goes to all of `entries` at once."""

    name: str
    entries: tuple[str, ...]
    values: list[Any]

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(value, Real) for value in self.values)

    @property
    def labels(self) -> list[Any]:
        if self.is_numeric:
            return self.values
        return [
            str(v) if isinstance(v, str | datetime.date) else json.dumps(v, ensure_ascii=False, default=str)
            for v in self.values
        ]


def read_axes(scenario: Scenario, vary: Mapping[str, Any]) -> list[Axis]:
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(name, str) for name in vary):
        raise InputError("expected settings with their values", 'Write {"beta": [0.1, 0.2]}.', "vary")
    axes = []
    for name, values in vary.items():
        with at(f"vary {name}"):
            parts = [part.strip() for part in name.split(",")]
            entries = tuple(entries_of(scenario._tables, name))
            axes.append(Axis(",".join(parts), entries, _values(values)))
            if len(set(axes[-1].labels)) < len(axes[-1].values):
                raise InputError("a value is given twice", "Give each value once.")
    seen = [normalise(entry).removeprefix("parameters.") for axis in axes for entry in axis.entries]
    if twice := [entry for entry in seen if seen.count(entry) > 1]:
        raise InputError(f"'{twice[0]}' is varied twice", "Give each setting once.", "vary")
    with at("vary"):
        _admit(math.prod(shape_of(axes)))
    _check_names(scenario, axes)
    return axes


def settings_at(axes: Sequence[Axis], position: Iterable[int]) -> dict[str, Any]:
    """Whole tables come before their entries, which they would otherwise replace."""
    pairs = [(e, axis.values[i]) for axis, i in zip(axes, position, strict=True) for e in axis.entries]
    return {entry: copy.deepcopy(value) for entry, value in sorted(pairs, key=lambda p: p[0].count("."))}


def settings_of_point(axes: Sequence[Axis], index: int) -> dict[str, Any]:
    """By its flat index."""
    return settings_at(axes, map(int, np.unravel_index(index, shape_of(axes))))


def shape_of(axes: Sequence[Axis]) -> list[int]:
    return [len(axis.values) for axis in axes]


def _values(given: Any) -> list[Any]:
    if isinstance(given, str):
        given = _from_text(given.strip())
    if isinstance(given, Mapping) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        given = [given]
    if hasattr(given, "dims"):
        given = getattr(given, "data", given)
    items = list(itertools.islice(given, 10**7))
    _admit(len(items))
    if any(getattr(item, "ndim", 0) for item in items):
        raise InputError("an array cannot label a point", "Make it a parameter, and vary a factor on it.")
    if any(isinstance(item, Real) and not math.isfinite(item) for item in items):
        raise InputError("a value is not a finite number", "For a limit, give a large one, such as 1e8.")
    if not items:
        raise InputError("there are no values", _FORMS)
    return finite(items)


def _from_text(text: str) -> list[Any]:
    if isinstance(listed := read_value(f"[{text}]"), list):
        return listed[0] if len(listed) == 1 and isinstance(listed[0], list) else listed
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    values: list[Any] = []
    for item in _items(text):
        if not item:
            raise InputError("the list has an empty value", _FORMS)
        value = read_value(item)
        if isinstance(value, str) and value == item and ":" not in item:
            # TOML has no .5 or 5., which people write all the same.
            value = float(item) if item.lstrip("+-").replace(".", "", 1).isdecimal() else item
        values += _range(item) if ":" in item and item[0] not in "\"'[{" else [value]
    return values


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets, so that min(x, 1) stays whole."""
    items, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and depth == 0:
            items.append("")
        else:
            items[-1] += letter
    return [item.strip() for item in items]


def _range(text: str) -> list[float]:
    parts = [part.strip() for part in text.split(":")]
    by_ratio = parts[-1] == "log"
    try:
        first, last, number = parts[:-1] if by_ratio else parts
        low, high, count = float(first), float(last), int(number)
    except ValueError:
        raise InputError(f"'{text}' is not a range", f"{_FORMS} COUNT is a whole number.") from None
    if count < 2 or low == high or not math.isfinite(high - low):
        raise InputError(f"'{text}' is not a range", "Give two different numbers, and a count of 2 or more.")
    if by_ratio and min(low, high) <= 0:
        raise InputError("a logarithmic range must be positive", "To include 0, write 0,1e-3:1:4:log.")
    _admit(count)
    values = (np.geomspace if by_ratio else np.linspace)(low, high, count)
    # So that 0.3 is 0.3, and can be selected as such.
    return [float(f"{v:.14g}") if by_ratio or abs(v) > 1e-14 * abs(high - low) else 0.0 for v in values]


def _admit(points: int) -> None:
    if points > MOST_POINTS:
        raise InputError(f"{points:,} points are asked for, and the limit is {MOST_POINTS:,}", "Use fewer.")


def _check_names(scenario: Scenario, axes: list[Axis]) -> None:
    """Refuse a name or a word that suits no values of the other axes. A bad number only fails its points."""
    counts = shape_of(axes)
    for place, axis in enumerate(axes):
        for index in range(1 if axis.is_numeric else counts[place]):
            choices = [[index] if other == place else range(count) for other, count in enumerate(counts)]
            errors = []
            for position in itertools.islice(itertools.product(*choices), _TRIED_COMPANIONS):
                try:
                    scenario.set(settings_at(axes, position))
                    break
                except InputError as error:
                    errors.append(error)
            else:
                raise errors[0]
