"""The keys of a domain of patches, and their checks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from .keys import check_keys, require_keys
from .model import Domain
from .movement_schema import TERMS
from .reader import Reader

_MAP_KEYS = ("map", "regions", "crs", "layer")
_PLACE_KEYS = ("name", "lon", "lat")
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
    for key, value in table.items():
        if key in _MAP_KEYS and given is not True:
            raise InputError(
                f"'{key}' does not belong to these patches", "For a map's regions, write patches = true."
            )
        if key not in ("patches", *_MAP_KEYS) and (key, value) != ("edge", "reflecting"):
            raise InputError(
                f"'{key}' does not belong to patches",
                "They have no cells and no edge. To keep some rows of a table, use select.",
            )
    if given is True:
        require_keys(table, "map", "regions")
        return Domain(patches={key: table[key] for key in _MAP_KEYS if key in table})
    if not isinstance(given, Mapping):
        return Domain(patches={"name": _names(given)})
    require_keys(given, "name")
    if "lon" in given or "lat" in given:
        require_keys(given, "lon", "lat")
    if "table" in given:
        return Domain(patches=given)
    check_keys(given, _PLACE_KEYS)
    names = _names(given["name"])
    places = {key: number_list(given[key], key, len(names)) for key in ("lon", "lat") if key in given}
    return Domain(patches={"name": names} | {key: tuple(values.tolist()) for key, values in places.items()})


def _names(given: Any) -> tuple[str, ...]:
    if not isinstance(given, list) or not given or not all(type(name) in (str, int) for name in given):
        raise InputError(f"{given!r:.60} is no list of the patches' names", _FORM_OF_PATCHES)
    return tuple(map(str, given))


def number_list(given: Any, key: str, count: int) -> np.ndarray:
    try:
        if (values := np.asarray(given, dtype=float)).shape == (count,):
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key} must be a list of {count:,} numbers, not {given!r:.60}", "Give one for each.")


def refuse_what_needs_a_grid(reader: Reader) -> None:
    from ..space.laws import LAWS

    on_grids = [name for name, law in LAWS.items() if not law.on_patches]
    remedy = 'On patches people travel by { law = "jump", kernel = "M", rate = ... }, with M under [kernels].'
    for name, table in reader.tables.get("movement", {}).items():
        if not isinstance(table, Mapping):
            continue
        needs = [f"the key '{key}'" for key in TERMS if key in table]
        needs += [f"the law '{law}'" for law in on_grids if law == table.get("law")]
        if needs:
            cause = f"{needs[0]} needs a grid, and the domain has patches"
            raise InputError(cause, remedy, f"{reader.origin}: [movement] {name}")
    if reader.tables.get("edges"):
        remedy = 'Write those who come and go as flows, such as "-> S: inflow".'
        raise InputError("patches have no edge", remedy, f"{reader.origin}: [edges]")
    if taken := [name for name in reader.compartments if name in _RESULT_NAMES]:
        cause = f"results on patches use the name '{taken[0]}'"
        raise InputError(
            cause, f"Rename it, say to '{taken[0]}_1'.", f"{reader.origin}: [model] compartments"
        )
