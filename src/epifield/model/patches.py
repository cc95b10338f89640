"""The keys of a domain of patches and of its kernels, and their checks."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from .formulas.expression import ONE, Node
from .formulas.names import own_name
from .keys import check_keys, choice
from .model import Domain, Kernel, Travel

#: The keys that make a kernel one for patches.
TRAVEL_KEYS = ("matrix", "table", "reverse", "normalise", "nearest", "attraction")
_FORMS = ("matrix", "table", "reverse", "shape", "profile")
_MAP_KEYS = ("map", "regions", "crs", "layer")
_PLACE_KEYS = ("name", "lon", "lat")
_LINK_KEYS = ("from", "to", "value")
# Results on patches use these names too.
_RESULT_NAMES = ("patch", "border_patch", "border_point", "border_axis")
_FORM_OF_PATCHES = (
    'Write patches = ["port", "city"], { table = "towns.csv", name = "town" }, or true on a map.'
)


def coordinates(domain: Mapping[str, Any]) -> tuple[str, ...]:
    given = domain["patches"]
    return ("lon", "lat") if given is True or (isinstance(given, Mapping) and "lon" in given) else ()


def read_domain(table: Mapping[str, Any]) -> Domain:
    given = table["patches"]
    for key in table:
        if key not in ("patches", *_MAP_KEYS * (given is True)) and (key, table[key]) != (
            "edge",
            "reflecting",
        ):
            raise InputError(
                f"'{key}' does not belong to {'these ' * (key in _MAP_KEYS)}patches",
                "For a map's regions, write patches = true."
                if key in _MAP_KEYS
                else "They have no cells and no edge. To keep some rows of a table, use select.",
            )
    if given is True:
        check_keys(table, table, ("map", "regions"))
        return Domain(patches={key: table[key] for key in _MAP_KEYS if key in table})
    if not isinstance(given, Mapping):
        return Domain(patches={"name": _names(given)})
    check_keys(given, given, _PLACE_KEYS if "lon" in given or "lat" in given else ("name",))
    if "table" in given:
        return Domain(patches=given)
    check_keys(given, _PLACE_KEYS)
    names = _names(given["name"])
    places = {key: _numbers(given[key], key, len(names)) for key in ("lon", "lat") if key in given}
    return Domain(patches={"name": names} | {key: tuple(values.tolist()) for key, values in places.items()})


def _names(given: Any) -> tuple[str, ...]:
    if not isinstance(given, list) or not given or not all(type(name) in (str, int) for name in given):
        raise InputError(f"{given!r:.60} is no list of the patches' names", _FORM_OF_PATCHES)
    return tuple(map(str, given))


def _numbers(given: Any, key: str, count: int) -> np.ndarray:
    try:
        if (values := np.asarray(given, dtype=float)).shape == (count,):
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key} must be a list of {count:,} numbers, not {given!r:.60}", "Give one for each.")


def refuse_what_needs_a_grid(tables: Mapping[str, Any], compartments: tuple[str, ...], origin: str) -> None:
    from ..space.laws import LAWS

    remedy = 'On patches people travel by { law = "jump", kernel = "M", rate = ... }, with M under [kernels].'
    for name, table in tables.get("movement", {}).items():
        if not isinstance(table, Mapping):
            continue
        needs = [f"the key '{key}'" for key in ("drift", "taxis", "cross") if key in table]
        needs += [f"the law '{law}'" for law in LAWS if law != "jump" and law == table.get("law")]
        if needs:
            cause = f"{needs[0]} needs a grid, and the domain has patches"
            raise InputError(cause, remedy, f"{origin}: [movement] {name}")
    if tables.get("edges"):
        remedy = 'Write those who come and go as flows, such as "-> S: inflow".'
        raise InputError("patches have no edge", remedy, f"{origin}: [edges]")
    for name in set(compartments) & set(_RESULT_NAMES):
        cause = f"results on patches use the name '{name}'"
        raise InputError(cause, f"Rename it, say to '{name}_1'.", f"{origin}: [model] compartments")


def refuse_travel(table: object) -> None:
    """For a kernel on any other domain."""
    for key in (key for key in TRAVEL_KEYS if isinstance(table, Mapping) and key in table):
        raise InputError(
            f"'{key}' is for kernels on patches, and the domain has none",
            "Give [domain] patches, or give the kernel a shape and a scale alone.",
        )


def read_kernel(
    name: str,
    kernels: Mapping[str, Any],
    has_places: bool,
    radial: Callable[[Mapping[str, Any]], Kernel],
    formula: Callable[[Any, str], Node],
) -> Kernel:
    """`radial` reads the keys that a kernel has on a grid, and `formula` the value of a key."""
    table, common = kernels[name], ("normalise", "attraction")
    if not (isinstance(table, Mapping) and "table" in table):
        check_keys(table, dict.fromkeys((*_FORMS, *TRAVEL_KEYS, "scale", "tail", "aliases", "unmatched")))
    if len(forms := [key for key in _FORMS if key in table]) != 1:
        raise InputError(
            f"a kernel on patches needs just one of {', '.join(_FORMS)}",
            "Write { matrix = [[0, 1], [2, 0]] }, say.",
        )
    if not isinstance(normalise := table.get("normalise", False), bool | np.bool_):
        raise InputError(f"normalise is {normalise!r:.60}", "Write true or false, without quotes.")
    optional = {key: formula(table[key], key) if key in table else None for key in ("attraction", "nearest")}
    travel = Travel(bool(normalise), optional["attraction"], optional["nearest"])
    own = {key: value for key, value in table.items() if key not in common}
    if forms == ["matrix"]:
        travel = replace(
            travel, matrix=_matrix(check_keys(own, ("matrix", "aliases", "unmatched"))["matrix"])
        )
        travel = replace(travel, source={key: own[key] for key in own if key != "matrix"})
    elif forms == ["table"]:
        travel = replace(travel, source=own)
    elif forms == ["reverse"]:
        check_keys(own, ("reverse",))
        travel = replace(travel, reverse=_reversed(name, kernels))
    elif not has_places:
        raise InputError(
            "a kernel of distance needs to know where the patches lie",
            "Give them lon and lat under [domain], or give the kernel as a matrix or a table.",
        )
    else:
        own.pop("nearest", None)
        return replace(radial(own), travel=travel)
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
        check_keys(given, (*_LINK_KEYS, "size"), _LINK_KEYS)
        ends = {key: np.asarray(given[key]) for key in ("from", "to")}
        if ends["from"].ndim != 1 or ends["from"].shape != ends["to"].shape:
            raise InputError("from and to must be lists of equal length", "Give both ends of each link.")
        return {**given, **ends, "value": _numbers(given["value"], "value", len(ends["from"]))}
    try:
        if (matrix := np.asarray(given, dtype=float)).ndim == 2:
            return matrix
    except (TypeError, ValueError):
        pass
    raise InputError(
        "the matrix must be rows of numbers, all of one length",
        "Write [[0, 1], [2, 0]], with a row for each origin. The key table names a file.",
    )
