"""Checks on the keys of a table, and on the plain values under them."""

import datetime
import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, suggestion


def check_keys(table: object, allowed: Collection[str], required: Collection[str] = ()) -> Mapping[str, Any]:
    """Return `table` if it is a table with these keys."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table, not {table!r:.60}", f"Its keys are: {', '.join(allowed)}.")
    for key in table:
        if key not in allowed:
            raise InputError(f"unknown key '{key}'", suggestion(key, allowed))
    require_keys(table, *required)
    return table


def require_keys(table: Mapping[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in table:
            raise InputError(f"the key '{key}' is missing", f"Add {key} = ...")


def choice(value: object, options: Collection[str], what: str) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"unknown {what} {value!r:.60}", suggestion(str(value), options))
    return value


def number_key(source: Mapping[str, Any], key: str, least: float = -math.inf) -> float | None:
    """The finite number under an optional key."""
    if key not in source:
        return None
    value = source[key]
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and abs(value) < 1e308 and value >= least):
        wanted = f"a number of at least {least:g}" if least > -math.inf else "a number"
        raise InputError(
            f"{key} must be {wanted}, not {value!r:.60}",
            "Formulas go in a parameter of their own, which may use this one.",
        )
    return float(value)


def is_array(value: object) -> bool:
    return getattr(value, "ndim", 0) > 0


def is_date(value: object) -> bool:
    return isinstance(value, datetime.date | np.datetime64)


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
