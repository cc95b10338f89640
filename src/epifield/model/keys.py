"""Checks on the keys of a table, and on a choice among words."""

from collections.abc import Collection, Mapping
from typing import Any

from ..errors import InputError, suggestion


def check_keys(table: object, allowed: Collection[str], required: Collection[str] = ()) -> Mapping[str, Any]:
    """Return `table` if it is a table with these keys."""
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table, not {table!r:.60}", f"Its keys are: {', '.join(allowed)}.")
    for key in table:
        if key not in allowed:
            raise InputError(f"unknown key '{key}'", suggestion(key, allowed))
    for key in required:
        if key not in table:
            raise InputError(f"the key '{key}' is missing", f"Add {key} = ...")
    return table


def choice(value: object, options: Collection[str], what: str) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"unknown {what} {value!r:.60}", suggestion(str(value), options))
    return value


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
