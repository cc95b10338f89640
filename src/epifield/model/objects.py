"""Patches and travel that are given as objects of pandas, SciPy or NetworkX, as the keys of a scenario.

They are known by what they offer, so none of these libraries is imported.
"""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, at, suggestion


def in_keys(tables: dict[str, Any], origin: str) -> dict[str, Any]:
    """Changes the tables in place."""
    if not isinstance(domain := tables.get("domain"), dict) or "patches" not in domain:
        return tables
    with at(f"{origin}: [domain] patches"):
        domain["patches"] = _patches(domain["patches"])
    fields = dict.fromkeys(("parameters", "initial", "history"), _field)
    for title, convert in ({"kernels": _kernel} | fields).items():
        if not isinstance(tables.get(title), dict):
            continue
        for name, value in tables[title].items():
            with at(f"{origin}: [{title}] {name}"):
                tables[title][name] = convert(value)
    return tables


def as_lists(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: as_lists(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def _is_graph(value: object) -> bool:
    return hasattr(value, "is_directed") and hasattr(value, "edges")


def _is_unnamed(index: Any) -> bool:
    """A range that is reversed, or starts elsewhere, no longer gives positions."""
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _texts(names: Iterable[object]) -> list[str]:
    return [str(name) for name in names]


def _columns(table: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    """The columns of a pandas table that these keys name."""
    frame = table["table"]
    for key in table:
        if key in ("select", "repeated", "sheet", "encoding", "decimal", "date_format"):
            raise InputError(f"the key '{key}' is for files", "Do that with pandas, and remove it.")
    if absent := [str(table[key]) for key in keys if key in table and table[key] not in frame.columns]:
        raise InputError(f"the table has no column '{absent[0]}'", suggestion(absent[0], frame.columns))
    return {key: frame[table[key]].to_numpy() for key in keys if key in table}


def _patches(given: Any) -> Any:
    if isinstance(given, set | frozenset):
        raise InputError("a set has no order, and matrices and values need one", "Give a list.")
    # The nodes of a graph are a mapping to their attributes.
    if isinstance(given, dict) and all(isinstance(value, dict) for value in given.values()):
        given = list(given)
    if isinstance(given, dict):
        if _is_frame(given.get("table")):
            given = given | _columns(given, ("name", "lon", "lat"))
            del given["table"]
        lists = {key: _patches(given[key]) for key in ("name", "lon", "lat") if key in given}
        return given | lists
    if isinstance(given, str) or _is_frame(given) or not isinstance(given, Iterable):
        return given
    plain = [item.item() if isinstance(item, np.generic) else item for item in given]
    return [str(item) if isinstance(item, tuple) else item for item in plain]


def _field(value: Any) -> Any:
    """A pandas column keeps the names in its index."""
    column = value["values"] if isinstance(value, dict) and value.keys() == {"values"} else value
    if hasattr(column, "iloc") and column.ndim == 1 and not _is_unnamed(column.index):
        return {"values": column.to_numpy(), "patch": _texts(column.index)}
    return value


def _kernel(table: Any) -> Any:
    if not isinstance(table, dict):
        is_matrix = isinstance(table, list) or getattr(table, "ndim", 0) == 2 or _is_graph(table)
        return _kernel({"matrix": table}) if is_matrix else table
    if _is_frame(table.get("table")):
        links = _columns(table, ("from", "to", "value"))
        links |= {key: np.array(_texts(links[key])) for key in ("from", "to") if key in links}
        rest = {key: value for key, value in table.items() if key != "table" and key not in links}
        return _kernel(rest | {"matrix": links or table["table"]})
    given: Any = table.get("matrix")
    if _is_graph(given):
        rest = {key: value for key, value in table.items() if key != "value"}
        return rest | {"matrix": _graph(given, table.get("value"))}
    if hasattr(given, "to_pandas") and getattr(given, "ndim", 0) == 2:
        given = given.to_pandas()
    if _is_frame(given):
        return table | {"matrix": _square(given)}
    if isinstance(given, np.ma.MaskedArray):
        return table | {"matrix": given.filled(0)}
    if hasattr(given, "tocoo"):
        if given.ndim != 2 or given.shape[0] != given.shape[1]:
            raise InputError(
                f"the matrix has the shape {given.shape}", "Give a row and a column for each patch."
            )
        listed = given.tocsr().tocoo()
        links = {"from": listed.row, "to": listed.col, "value": listed.data}
        return table | {
            "matrix": {key: values.copy() for key, values in links.items()} | {"size": given.shape[0]}
        }
    return table


def _square(frame: Any) -> Any:
    if _is_unnamed(frame.index) and _is_unnamed(frame.columns):
        return frame.to_numpy()
    try:
        values = frame.to_numpy(dtype=float, na_value=0.0)
    except (TypeError, ValueError):
        raise InputError(
            "the table holds more than numbers",
            'Put the origins in its index, or give it as "table" and name columns with from, to and value.',
        ) from None
    # The first row and column are listed whole, so that every name is checked.
    rows, columns = np.nonzero((values != 0) | (np.indices(values.shape).min(axis=0) == 0))
    origins, destinations = np.array(_texts(frame.index)), np.array(_texts(frame.columns))
    return {"from": origins[rows], "to": destinations[columns], "value": values[rows, columns]}


def _graph(graph: Any, attribute: str | None) -> dict[str, np.ndarray]:
    """An edge counts 1 if none has a weight. One without a direction leads both ways."""
    edges = list(graph.edges(data=attribute or "weight"))
    if (bare := [edge for edge in edges if edge[2] is None]) and (attribute or len(bare) < len(edges)):
        raise InputError(
            f"the edge from '{bare[0][0]}' to '{bare[0][1]}' has no '{attribute or 'weight'}'",
            "Give every edge one. The key value names another attribute.",
        )
    attributes = next(iter(graph.edges(data=True)))[2] if bare else {}
    if others := [key for key, value in attributes.items() if isinstance(value, Real)]:
        raise InputError(
            f"the edges have no 'weight', but they have '{others[0]}'",
            f'Write {{"matrix": graph, "value": "{others[0]}"}}, or give each edge a weight of 1.',
        )
    totals: dict[tuple[str, str], Any] = {(str(node),) * 2: 0 for node, n in graph.degree if not n}
    for start, end, weight in edges:
        is_one_way = graph.is_directed() or start == end
        pairs = [(start, end)] if is_one_way else [(start, end), (end, start)]
        for pair in pairs:
            key, value = (str(pair[0]), str(pair[1])), 1 if weight is None else weight
            totals[key] = totals[key] + value if key in totals else value
    origins, destinations = np.array(list(totals), dtype=str).reshape(-1, 2).T
    return {"from": origins, "to": destinations, "value": np.array(list(totals.values()))}
