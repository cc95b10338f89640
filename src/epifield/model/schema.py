"""The tables and keys of a scenario, and the checks that turn them into a Model."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError, at
from . import patches
from .event_schema import check_settings, event_tables, read_event, settable
from .formulas.expression import ONE, Node, build, has_place, lookup, number, verbatim
from .formulas.names import Names, own_name
from .formulas.parser import parse, parse_flow
from .keys import check_keys, choice, is_list
from .model import Domain, Flow, Kernel, Model, Schedule, flow_entry, route_among
from .movement_schema import read_movement

FORMAT = 1
TABLES = (
    *("domain", "model", "parameters", "kernels", "movement", "edges"),
    *("initial", "history", "time", "measures", "observed", "fit"),
)
SHAPES = ("gaussian", "exponential", "bump", "tophat", "power", "heat")
EDGES = ("reflecting", "absorbing", "periodic")
BOX_KEYS = ("x", "y", "z", "cells")
MAP_KEYS = ("map", "cell_size", "regions", "crs", "layer")
# Results use these names beside those of the compartments.
RESULT_NAMES = (
    *("time", "date", "compartment", "totals", "measure", "measures", "flow", "cumulative"),
    *("region", "region_totals", "region_cumulative", "borders", "crs", "lon", "lat"),
)


def is_array(value: object) -> bool:
    return getattr(value, "ndim", 0) > 0


def is_date(value: object) -> bool:
    return isinstance(value, datetime.date | np.datetime64)


def read_model(tables: Mapping[str, Any], origin: str, folder: Path, scaled: Mapping[str, float]) -> Model:
    """Check a scenario's tables. `scaled` multiplies parameters, and so all that is defined from them."""
    reader = _Reader(tables, origin)
    model = reader.model(folder, scaled)
    check_settings(model, reader.names.delayed_kernels)
    return model


class _Reader:
    def __init__(self, tables: Mapping[str, Any], origin: str) -> None:
        self.tables, self.origin = tables, origin
        self.data: dict[str, Any] = {}
        self.series: dict[str, Mapping[str, Any]] = {}
        with at(origin):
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
                    raise InputError(
                        f"'{name}' must be a table", f"Put its entries under the heading [{name}]."
                    )

    def entry(self, text: str) -> Any:
        return at(f"{self.origin}: {text}")

    def named(self, table: str, taken: Collection[str] = ()) -> dict[str, Any]:
        """A table whose keys are names that the user defines."""
        found: dict[str, Any] = {}
        for key, value in self.tables.get(table, {}).items():
            with self.entry(f"[{table}] {key}"):
                name = own_name(key)
                if name in taken or name in found:
                    raise InputError(
                        f"'{name}' is defined twice",
                        "Give compartments, parameters and kernels different names. "
                        "A compartment's starting value goes under [initial].",
                    )
                found[name] = value
        return found

    def model(self, folder: Path, scaled: Mapping[str, float]) -> Model:
        with self.entry("[model]"):
            table = check_keys(
                self.tables["model"],
                ("compartments", "infected", "flows", "new_infections", "time_order", "period"),
                ("compartments", "flows"),
            )
        self.compartments = self.read_compartments(table)
        with self.entry("[model] infected"):
            listed = _texts(table.get("infected", []), '["I"]')
            infected = {self.compartment(name) for name in listed}
        raw = self.named("parameters", self.compartments)
        self.kernels = self.named("kernels", [*self.compartments, *raw])
        domain = self.tables.get("domain", {})
        coordinates = ["x", "y", "lon", "lat"] if "map" in domain else [a for a in "xyz" if a in domain]
        if "patches" in domain:
            coordinates = list(patches.coordinates(domain))
            patches.refuse_what_needs_a_grid(self.tables, self.compartments, self.origin)
        with self.entry("[time] start"):
            time = self.tables.get("time", {})
            start = _date(time["start"]) if "start" in time else None
        self.names = Names(self.compartments, coordinates, self.kernels, start)
        listed_events = event_tables(self.tables, self.origin)
        self.names.settable = settable(listed_events, raw, self.origin)
        self.names.define(
            {
                name: build("mul", number(scaled.get(name, 1)), self.parsed(value, f"[parameters] {name}"))
                for name, value in raw.items()
            },
            self.origin,
        )
        with self.entry("[model] flows"):
            texts = _texts(table["flows"], '["S -> I: beta*S*I", "I -> S: gamma*I"]')
        flows = tuple(map(self.flow, texts))
        events = tuple(read_event(self, *item) for item in listed_events.items())
        all_flows = [*flows, *(flow for event in events for flow in event.flows)]
        return Model(
            origin=self.origin,
            folder=folder,
            domain=(space := self.domain(domain)),
            compartments=self.compartments,
            infected=tuple(name for name in self.compartments if name in infected),
            flows=flows,
            new_infections=self.new_infections(table.get("new_infections"), all_flows, infected),
            events=events,
            time_order=self.optional(table, "time_order", "[model] ") or ONE,
            period=self.optional(table, "period", "[model] "),
            parameters={name: self.names.meaning[name] for name in raw},
            constants=self.names.constants,
            data=self.data,
            series=self.series,
            kernels={name: self.kernel(name, value) for name, value in self.kernels.items()},
            movement=read_movement(self, space),
            initial=dict(self.initial(*item) for item in self.tables.get("initial", {}).items()),
            measures={name: self.measure(name, value) for name, value in self.named("measures").items()},
            schedule=self.schedule(time),
            reported=self.reported(),
            history=dict(self.initial(k, v, "history") for k, v in self.tables.get("history", {}).items()),
            lags=self.names.lags,
            used=frozenset(self.names.used),
        )

    def read_compartments(self, table: Mapping[str, Any]) -> tuple[str, ...]:
        with self.entry("[model] compartments"):
            names = tuple(own_name(name) for name in _texts(table["compartments"], '["S", "I"]'))
            if not 0 < len(names) <= limits.COMPARTMENTS:
                raise InputError(f"{len(names)} compartments are listed", f"List 1 to {limits.COMPARTMENTS}.")
            for name in names:
                if names.count(name) > 1:
                    raise InputError(f"'{name}' is listed twice", "List each compartment once.")
                if name in RESULT_NAMES:
                    raise InputError(f"results use the name '{name}'", f"Rename it, say to '{name}_1'.")
        return names

    def compartment(self, name: object) -> str:
        return choice(own_name(name), self.compartments, "compartment")

    def parsed(self, value: Any, entry: str) -> Node:
        with self.entry(entry):
            if isinstance(value, str):
                return parse(value.strip())
            if is_date(value):
                return verbatim("date", label=_date(value))
            is_source = isinstance(value, Mapping) and (
                entry.startswith(("[parameters]", "[initial]", "[history]"))
                or ("values" in value and entry.startswith(("[movement]", "[edges]")))
            )
            if is_source or is_array(value):
                if isinstance(value, Mapping) and ("date" in value or "time" in value):
                    self.series[entry] = value
                    return lookup(entry)
                self.data[entry] = value
                return verbatim("data", label=entry)
            value = value.item() if hasattr(value, "item") else value
            if isinstance(value, bool) or not isinstance(value, int | float):
                remedy = 'Write 0.5, or "1 + x" in quotes.'
                remedy += " A data source goes under [parameters], and its name here." * isinstance(
                    value, Mapping
                )
                raise InputError(f"{value!r:.60} is no number or formula", remedy)
            if not abs(value) < 1e308:
                raise InputError(f"{value!s:.20} is not a finite number", "Give a finite number.")
            return number(float(value))

    def formula(self, value: Any, entry: str, time: bool = False, state: bool = False) -> Node:
        with self.entry(entry):
            node = self.names.resolve(self.parsed(value, entry), entry)
            if node.has_state and not state:
                raise InputError(
                    "this cannot depend on a compartment", "Use parameters and coordinates only."
                )
            if node.has_time and not time:
                raise InputError("this cannot change in time", "Remove t from it and from its parameters.")
            return node

    def optional(self, table: Mapping[str, Any], key: str, prefix: str) -> Node | None:
        return self.formula(table[key], prefix + key) if key in table else None

    def flow(self, text: str, table: str = "[model]") -> Flow:
        with self.entry(flow_entry(text, table)):
            source, target, rate = parse_flow(text)
            if source == target:
                raise InputError("the flow ends where it starts", "Name two different compartments.")
            source, target = (end and self.compartment(end) for end in (source, target))
            return Flow(source, target, self.names.resolve(rate, flow_entry(text, table)), text, table=table)

    def new_infections(
        self, listed: object, flows: Sequence[Flow], infected: Collection[str]
    ) -> tuple[str, ...] | None:
        if listed is None:
            return None
        with self.entry("[model] new_infections"):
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

    def domain(self, table: Mapping[str, Any]) -> Domain:
        with self.entry("[domain]"):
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
            axes = [axis for axis in "xyz" if axis in table]
            needed = ("cell_size",) if "map" in table else (*"xyz"[: max(len(axes), 1)], "cells")
            check_keys(table, table, needed)
        with self.entry("[domain] edge"):
            edge = choice(table.get("edge", "reflecting"), EDGES, "edge")
            if edge == "periodic" and "map" in table:
                raise InputError("a map cannot be periodic", "Use reflecting or absorbing.")
        inside = self.optional(table, "inside", "[domain] ")
        if "map" in table:
            source = {key: table[key] for key in MAP_KEYS if key in table and key != "cell_size"}
            size = self.optional(table, "cell_size", "[domain] ")
            return Domain(inside=inside, edge=edge, map=source, cell_size=size)
        extent = []
        for axis in axes:
            low, high = self.several(table[axis], f"[domain] {axis}", 2, f"Write {axis} = [low, high].")
            extent.append((low, high))
        cells = table["cells"] if is_list(table["cells"]) else [table["cells"]] * len(axes)
        counts = self.several(cells, "[domain] cells", len(axes), "Give one number, or one for each axis.")
        return Domain(tuple(extent), counts, inside, edge)

    def several(self, values: Any, entry: str, count: int | None, remedy: str) -> tuple[Node, ...]:
        if not is_list(values) or len(values) == 0 or count not in (None, len(values)):
            with self.entry(entry):
                raise InputError(f"expected a list of {count or 'some'} numbers, not {values!r:.60}", remedy)
        return tuple(self.formula(value, entry) for value in values)

    def kernel(self, name: str, table: Any) -> Kernel:
        entry, domain = f"[kernels] {name}", self.tables.get("domain", {})
        with self.entry(entry):
            if "patches" not in domain:
                patches.refuse_travel(table)
                return self.radial(entry, table)
            return patches.read_kernel(
                name,
                self.kernels,
                bool(patches.coordinates(domain)),
                lambda keys: self.radial(entry, keys),
                lambda value, key: self.formula(value, f"{entry}.{key}"),
            )

    def radial(self, entry: str, table: Any) -> Kernel:
        with self.entry(entry):
            check_keys(table, ("shape", "scale", "tail", "profile"), ("scale",))
            if ("shape" in table) == ("profile" in table):
                raise InputError(
                    "a kernel needs either a shape or a profile", 'Write shape = "gaussian", say.'
                )
            shape = choice(table["shape"], SHAPES, "shape") if "shape" in table else None
            if shape == "power":
                check_keys(table, table, ("tail",))
        profile = None
        if shape is None:
            outer = self.names.meaning
            self.names.meaning = outer | {"r": verbatim("coordinate", label="r")}
            profile = self.formula(table["profile"], f"{entry}.profile")
            self.names.meaning = outer
        scale = self.formula(table["scale"], f"{entry}.scale")
        return Kernel(shape, scale, self.optional(table, "tail", f"{entry}."), profile)

    def initial(self, key: str, value: Any, table: str = "initial") -> tuple[str, Node]:
        with self.entry(f"[{table}] {key}"):
            return self.compartment(key), self.formula(value, f"[{table}] {key}", time=True)

    def measure(self, name: str, value: Any) -> Node:
        entry = f"[measures] {name}"
        with self.entry(entry):
            node = self.names.resolve(self.parsed(value, entry), entry, division="strict")
            if self.tables.get("domain") and has_place(node):
                raise InputError(
                    "a measure must be one number, and this varies in space",
                    "Wrap it in integral(), mean(), sup() or inf().",
                )
            return node

    def reported(self) -> Node:
        return self.formula(
            self.tables.get("observed", {}).get("reported", 1), "[observed] reported", time=True
        )

    def schedule(self, table: Mapping[str, Any]) -> Schedule:
        with self.entry("[time]"):
            check_keys(table, ("save", "end", "every", "start"))
            if "save" in table and ("end" in table or "every" in table):
                raise InputError("both save and end or every are given", "Keep save, or keep end and every.")
            if "every" in table:
                check_keys(table, table, ("end",))
        save = (
            self.several(table["save"], "[time] save", None, "Write [0, 5, 10].") if "save" in table else ()
        )
        return Schedule(
            save,
            self.optional(table, "end", "[time] "),
            self.optional(table, "every", "[time] "),
            self.names.start,
        )


def _texts(value: object, example: str) -> list[str]:
    if not isinstance(value, list | tuple) or not all(isinstance(item, str) for item in value):
        raise InputError(f"expected a list of texts, not {value!r:.60}", f"Write it as {example}.")
    return list(value)


def _date(value: object) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(str(value)).replace(tzinfo=None)
    except ValueError:
        raise InputError(f"{value!r:.60} is not a date", "Write year, month and day: 2020-02-24.") from None
