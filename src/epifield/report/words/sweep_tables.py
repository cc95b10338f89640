"""A sweep as a table, as JSON and in words."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...analysis.result import finite
from .text import evenly, noted, table

if TYPE_CHECKING:
    import xarray as xr

_SHOWN_POINTS = 60
_PREFIXES = {"totals": "total ", "min": "min ", "max": "max ", "measures": ""}


def _stable(result: "xr.Dataset") -> np.ndarray:
    """True, False, or None where there is no equilibrium. NetCDF has only numbers for these."""
    values = result["stable"].values
    return np.where(np.isnan(values), np.array(None), (values == 1).astype(object))


def _split(result: "xr.Dataset", name: str) -> dict[str, np.ndarray]:
    if name not in result:
        return {}
    variable = result[name]
    labels = result[variable.dims[-1]].values.tolist()
    return dict(zip(labels, np.moveaxis(variable.values, -1, 0), strict=True))


def sweep_dict(result: "xr.Dataset") -> dict[str, Any]:
    """As the command's --json gives it: nested lists, with one level for each setting under `vary`."""
    summary: dict[str, Any] = {"vary": {dim: result[dim].values for dim in result["r0"].dims}}
    summary |= {name: result[name].values for name in ("r0", "growth_rate")}
    if "kind" in result:
        summary |= {"kind": _or_null(result["kind"].values), "stable": _stable(result)}
        summary |= {name: _split(result, name) for name in _PREFIXES}
    summary |= {name: _or_null(result[name].values) for name in ("failure", "warnings")}
    return finite(summary | {"notes": result.attrs["notes"].splitlines()})


def _or_null(texts: np.ndarray) -> np.ndarray:
    return np.where(texts == "", np.array(None), texts.astype(object))


def _columns(result: "xr.Dataset", prefixes: dict[str, str]) -> list[tuple[str, list[Any]]]:
    dims = result["r0"].dims
    grids = np.meshgrid(*(result[dim].values.astype(object) for dim in dims), indexing="ij")
    columns = [*zip(map(str, dims), grids, strict=True)]
    columns += [(name, result[name].values) for name in ("r0", "growth_rate", "kind") if name in result]
    if "stable" in result:
        columns.append(("stable", _stable(result)))
    for name, prefix in prefixes.items():
        columns += [(prefix + label, values) for label, values in _split(result, name).items()]
    return [(name, values.ravel().tolist()) for name, values in columns]


def sweep_columns(result: "xr.Dataset") -> list[tuple[str, list[Any]]]:
    """The whole table, with a row for each point."""
    remarks = [(name, result[name].values.ravel().tolist()) for name in ("failure", "warnings")]
    return _columns(result, _PREFIXES) + remarks


def describe_sweep(result: "xr.Dataset") -> str:
    header, columns = zip(*_columns(result, {"totals": "total ", "measures": ""}), strict=True)
    count, failed = result["r0"].size, int((result["failure"] != "").sum())
    shown = evenly(count, _SHOWN_POINTS)
    heading = f"{count:,} points" if count > 1 else "1 point"
    if failed:
        heading += f", {failed:,} failed"
    if len(shown) < count:
        heading += f" ({len(shown)} shown; --out or --json gives all)"
    rows = [[_word(column[index]) for column in columns] for index in shown]
    return "\n".join([heading, *table(header, rows), *noted(result.attrs["notes"].splitlines())])


def _word(value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None or value == "" or value != value else value
