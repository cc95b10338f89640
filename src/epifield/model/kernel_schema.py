"""The table [kernels], on a grid and on patches."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..space.kernels.profiles import SHAPES
from .formulas.expression import ONE, RADIUS
from .formulas.names import own_name
from .keys import check_keys, choice, require_keys
from .model import Kernel, Travel
from .patches import coordinates, number_list
from .reader import Reader

#: The columns of a list of links.
LINK_KEYS = ("from", "to", "value")
# The keys that make a kernel one for patches.
_TRAVEL_KEYS = ("matrix", "table", "reverse", "normalise", "nearest", "attraction")
_FORMS = ("matrix", "table", "reverse", "shape", "profile")


def read_kernel(reader: Reader, name: str) -> Kernel:
    entry, table = f"[kernels] {name}", reader.kernels[name]
    with reader.entry(entry):
        if "patches" in reader.tables.get("domain", {}):
            return _on_patches(reader, name, table)
        if isinstance(table, Mapping) and (keys := [key for key in _TRAVEL_KEYS if key in table]):
            raise InputError(
                f"'{keys[0]}' is for kernels on patches, and the domain has none",
                "Give [domain] patches, or give the kernel a shape and a scale alone.",
            )
        return _radial(reader, entry, table)


def _radial(reader: Reader, entry: str, table: Any) -> Kernel:
    check_keys(table, ("shape", "scale", "tail", "profile"), ("scale",))
    if ("shape" in table) == ("profile" in table):
        raise InputError("a kernel needs either a shape or a profile", 'Write shape = "gaussian", say.')
    shape = profile = None
    if "shape" in table:
        shape = choice(table["shape"], (*SHAPES, "heat"), "shape")
    else:
        outer = reader.names.meaning
        reader.names.meaning = outer | {"r": RADIUS}
        profile = reader.formula(table["profile"], f"{entry}.profile")
        reader.names.meaning = outer
    if shape == "power":
        require_keys(table, "tail")
    scale = reader.formula(table["scale"], f"{entry}.scale")
    return Kernel(shape, scale, reader.optional(table, "tail", f"{entry}."), profile)


def _on_patches(reader: Reader, name: str, table: Any) -> Kernel:
    entry = f"[kernels] {name}"
    if not (isinstance(table, Mapping) and "table" in table):
        check_keys(table, dict.fromkeys((*_FORMS, *_TRAVEL_KEYS, "scale", "tail", "aliases", "unmatched")))
    if len(forms := [key for key in _FORMS if key in table]) != 1:
        raise InputError(
            f"a kernel on patches needs just one of {', '.join(_FORMS)}",
            "Write { matrix = [[0, 1], [2, 0]] }, say.",
        )
    if not isinstance(normalise := table.get("normalise", False), bool | np.bool_):
        raise InputError(f"normalise is {normalise!r:.60}", "Write true or false, without quotes.")
    attraction, nearest = (reader.optional(table, key, f"{entry}.") for key in ("attraction", "nearest"))
    travel = Travel(bool(normalise), attraction, nearest)
    own = {key: value for key, value in table.items() if key not in ("normalise", "attraction")}
    if forms == ["matrix"]:
        check_keys(own, ("matrix", "aliases", "unmatched"))
        travel = replace(travel, matrix=_matrix(own.pop("matrix")), source=own)
    elif forms == ["table"]:
        travel = replace(travel, source=own)
    elif forms == ["reverse"]:
        check_keys(own, ("reverse",))
        travel = replace(travel, reverse=_reversed(name, reader.kernels))
    elif not coordinates(reader.tables["domain"]):
        raise InputError(
            "a kernel of distance needs to know where the patches lie",
            "Give them lon and lat under [domain], or give the kernel as a matrix or a table.",
        )
    else:
        own.pop("nearest", None)
        return replace(_radial(reader, entry, own), travel=travel)
    return Kernel(None, ONE, travel=travel)


def _reversed(name: str, kernels: Mapping[str, Any]) -> str:
    trail = [name]
    while isinstance(table := kernels[trail[-1]], Mapping) and "reverse" in table:
        trail.append(choice(own_name(table["reverse"]), kernels, "kernel"))
        if trail[-1] in trail[:-1]:
            raise InputError("the definition is circular", "Reverse a kernel that is given in another way.")
    return trail[1]


def _matrix(given: Any) -> np.ndarray | Mapping[str, Any]:
    """Its rows, or a list of its links: by name, or with `size` by position."""
    if isinstance(given, Mapping):
        check_keys(given, (*LINK_KEYS, "size"), LINK_KEYS)
        ends = {key: np.asarray(given[key]) for key in ("from", "to")}
        if ends["from"].ndim != 1 or ends["from"].shape != ends["to"].shape:
            raise InputError("from and to must be lists of equal length", "Give both ends of each link.")
        return {**given, **ends, "value": number_list(given["value"], "value", len(ends["from"]))}
    try:
        if (matrix := np.asarray(given, dtype=float)).ndim == 2:
            return matrix
    except (TypeError, ValueError):
        pass
    raise InputError(
        "the matrix must be rows of numbers, all of one length",
        "Write [[0, 1], [2, 0]], with a row for each origin. The key table names a file.",
    )
