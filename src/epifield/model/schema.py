"""The tables and keys of a scenario, and the checks that turn them into a Model."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import limits
from ..errors import InputError, at
from ..space.grid import AXES, EDGES
from . import patches
from .event_schema import check_settings, event_tables, read_event, settable
from .formulas.expression import ONE, Node, build, has_place, number
from .formulas.names import Names, own_name
from .kernel_schema import read_kernel
from .keys import check_keys, choice, is_list, require_keys
from .model import Domain, Flow, Model, Schedule, route_among
from .movement_schema import read_movement
from .reader import Reader, read_date

FORMAT = 1
TABLES = (
    *("domain", "model", "parameters", "kernels", "movement", "edges"),
    *("initial", "history", "time", "measures", "observed", "fit"),
)
BOX_KEYS = ("x", "y", "z", "cells")
MAP_KEYS = ("map", "cell_size", "regions", "crs", "layer")
# Results use these names beside those of the compartments.
RESULT_NAMES = (
    *("time", "date", "compartment", "totals", "measure", "measures", "flow", "cumulative"),
    *("region", "region_totals", "region_cumulative", "borders", "crs", "lon", "lat"),
)


def read_model(tables: Mapping[str, Any], origin: str, folder: Path, scaled: Mapping[str, float]) -> Model:
    """Check a scenario's tables. `scaled` multiplies parameters, and so all that is defined from them."""
    with at(origin):
        _check_tables(tables)
    reader = Reader(tables, origin)
    with reader.entry("[model]"):
        table = check_keys(
            tables["model"],
            ("compartments", "infected", "flows", "new_infections", "time_order", "period"),
            ("compartments", "flows"),
        )
    reader.compartments = _compartments(reader, table)
    with reader.entry("[model] infected"):
        listed = _texts(table.get("infected", []), '["I"]')
        infected = {reader.compartment(name) for name in listed}
    raw = reader.named("parameters", reader.compartments)
    reader.kernels = reader.named("kernels", [*reader.compartments, *raw])
    domain = tables.get("domain", {})
    coordinates = ["x", "y", "lon", "lat"] if "map" in domain else [a for a in AXES if a in domain]
    if "patches" in domain:
        coordinates = list(patches.coordinates(domain))
        patches.refuse_what_needs_a_grid(reader)
    with reader.entry("[time] start"):
        time = tables.get("time", {})
        start = read_date(time["start"]) if "start" in time else None
    reader.names = Names(reader.compartments, coordinates, reader.kernels, start)
    listed_events = event_tables(reader)
    reader.names.settable = settable(reader, listed_events, raw)
    reader.names.define(
        {
            name: build("mul", number(scaled.get(name, 1)), reader.parsed(value, f"[parameters] {name}"))
            for name, value in raw.items()
        },
        origin,
    )
    with reader.entry("[model] flows"):
        texts = _texts(table["flows"], '["S -> I: beta*S*I", "I -> S: gamma*I"]')
    flows = tuple(map(reader.flow, texts))
    events = tuple(read_event(reader, *item) for item in listed_events.items())
    all_flows = [*flows, *(flow for event in events for flow in event.flows)]
    model = Model(
        origin=origin,
        folder=folder,
        domain=(space := _domain(reader, domain)),
        compartments=reader.compartments,
        infected=tuple(name for name in reader.compartments if name in infected),
        flows=flows,
        new_infections=_new_infections(reader, table.get("new_infections"), all_flows, infected),
        events=events,
        time_order=reader.optional(table, "time_order", "[model] ") or ONE,
        period=reader.optional(table, "period", "[model] "),
        parameters={name: reader.names.meaning[name] for name in raw},
        constants=reader.names.constants,
        data=reader.data,
        series=reader.series,
        kernels={name: read_kernel(reader, name) for name in reader.kernels},
        movement=read_movement(reader, space),
        initial=_densities(reader, "initial"),
        measures={name: _measure(reader, name, value) for name, value in reader.named("measures").items()},
        schedule=_schedule(reader, time),
        reported=reader.formula(
            tables.get("observed", {}).get("reported", 1), "[observed] reported", time=True
        ),
        history=_densities(reader, "history"),
        lags=reader.names.lags,
        used=frozenset(reader.names.used),
    )
    check_settings(model, reader.names.delayed_kernels)
    return model


def _check_tables(tables: Mapping[str, Any]) -> None:
    check_keys(tables, ("title", "format", *TABLES, "events"))
    if tables.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"the scenario has format {tables['format']!r}, and this release reads format {FORMAT}",
            "Upgrade epifield.",
        )
    if not isinstance(tables.get("title", ""), str):
        raise InputError("the title must be text", "Put it in quotes.")
    if "model" not in tables:
        raise InputError("there is no [model] table", "Start from an example: epifield new jump-sis")
    for name in TABLES:
        if not isinstance(tables.get(name, {}), Mapping):
            raise InputError(f"'{name}' must be a table", f"Put its entries under the heading [{name}].")


def _compartments(reader: Reader, table: Mapping[str, Any]) -> tuple[str, ...]:
    with reader.entry("[model] compartments"):
        names = tuple(own_name(name) for name in _texts(table["compartments"], '["S", "I"]'))
        if not 0 < len(names) <= limits.COMPARTMENTS:
            raise InputError(f"{len(names)} compartments are listed", f"List 1 to {limits.COMPARTMENTS}.")
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"'{name}' is listed twice", "List each compartment once.")
            if name in RESULT_NAMES:
                raise InputError(f"results use the name '{name}'", f"Rename it, say to '{name}_1'.")
    return names


def _new_infections(
    reader: Reader, listed: object, flows: Sequence[Flow], infected: Collection[str]
) -> tuple[str, ...] | None:
    if listed is None:
        return None
    with reader.entry("[model] new_infections"):
        routes = tuple(route_among(flows, text) for text in _texts(listed, '["S -> I"]'))
        if not routes:
            raise InputError("the list is empty", 'Name a flow, as in ["S -> I"], or remove the key.')
        for flow in flows:
            if flow.route in routes and flow.target not in infected:
                raise InputError(
                    f"the flow '{flow.route}' does not end in an infected compartment",
                    "List only flows into the compartments under [model] infected.",
                )
        return routes


def _domain(reader: Reader, table: Mapping[str, Any]) -> Domain:
    with reader.entry("[domain]"):
        check_keys(table, (*BOX_KEYS, *MAP_KEYS, "inside", "edge", "patches"))
        if "patches" in table:
            return patches.read_domain(table)
        if not table:
            return Domain()
        stray = [key for key in (BOX_KEYS if "map" in table else MAP_KEYS) if key in table]
        if stray:
            raise InputError(
                f"'{stray[0]}' does not belong to a {'map' if 'map' in table else 'box'}",
                "A box has x, y, z and cells. A map has map, cell_size and regions.",
            )
        axes = [axis for axis in AXES if axis in table]
        needed = ("cell_size",) if "map" in table else (*AXES[: max(len(axes), 1)], "cells")
        require_keys(table, *needed)
    with reader.entry("[domain] edge"):
        edge = choice(table.get("edge", "reflecting"), EDGES, "edge")
        if edge == "periodic" and "map" in table:
            raise InputError("a map cannot be periodic", "Use reflecting or absorbing.")
    inside = reader.optional(table, "inside", "[domain] ")
    if "map" in table:
        source = {key: table[key] for key in MAP_KEYS if key in table and key != "cell_size"}
        size = reader.optional(table, "cell_size", "[domain] ")
        return Domain(inside=inside, edge=edge, map=source, cell_size=size)
    extent = []
    for axis in axes:
        low, high = reader.several(table[axis], f"[domain] {axis}", 2, f"Write {axis} = [low, high].")
        extent.append((low, high))
    cells = table["cells"] if is_list(table["cells"]) else [table["cells"]] * len(axes)
    counts = reader.several(cells, "[domain] cells", len(axes), "Give one number, or one for each axis.")
    return Domain(tuple(extent), counts, inside, edge)


def _densities(reader: Reader, table: str) -> dict[str, Node]:
    densities = {}
    for key, value in reader.tables.get(table, {}).items():
        with reader.entry(f"[{table}] {key}"):
            name = reader.compartment(key)
            densities[name] = reader.formula(value, f"[{table}] {key}", time=True)
    return densities


def _measure(reader: Reader, name: str, value: Any) -> Node:
    entry = f"[measures] {name}"
    with reader.entry(entry):
        node = reader.names.resolve(reader.parsed(value, entry), entry, division="strict")
        if reader.tables.get("domain") and has_place(node):
            raise InputError(
                "a measure must be one number, and this varies in space",
                "Wrap it in integral(), mean(), sup() or inf().",
            )
        return node


def _schedule(reader: Reader, table: Mapping[str, Any]) -> Schedule:
    with reader.entry("[time]"):
        check_keys(table, ("save", "end", "every", "start"))
        if "save" in table and ("end" in table or "every" in table):
            raise InputError("both save and end or every are given", "Keep save, or keep end and every.")
        if "every" in table:
            require_keys(table, "end")
    save = reader.several(table["save"], "[time] save", None, "Write [0, 5, 10].") if "save" in table else ()
    return Schedule(
        save,
        reader.optional(table, "end", "[time] "),
        reader.optional(table, "every", "[time] "),
        reader.names.start,
    )


def _texts(value: object, example: str) -> list[str]:
    if not isinstance(value, list | tuple) or not all(isinstance(item, str) for item in value):
        raise InputError(f"expected a list of texts, not {value!r:.60}", f"Write it as {example}.")
    return list(value)
