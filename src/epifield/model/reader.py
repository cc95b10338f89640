"""What reads the values of a scenario's entries: names, formulas and flows."""

import datetime
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from typing import Any

from ..errors import InputError, at
from .formulas.expression import Node, lookup, number, verbatim
from .formulas.names import Names, own_name
from .formulas.parser import parse, parse_flow
from .keys import choice, is_array, is_date, is_list
from .model import Flow, flow_entry


def read_date(value: object) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(str(value)).replace(tzinfo=None)
    except ValueError:
        raise InputError(f"{value!r:.60} is not a date", "Write year, month and day: 2020-02-24.") from None


class Reader:
    """It notes the `data` and the `series` that entries name. `read_model` gives it the names to know."""

    compartments: tuple[str, ...]
    kernels: dict[str, Any]
    names: Names

    def __init__(self, tables: Mapping[str, Any], origin: str) -> None:
        self.tables, self.origin = tables, origin
        self.data: dict[str, Any] = {}
        self.series: dict[str, Mapping[str, Any]] = {}

    def entry(self, text: str) -> AbstractContextManager[None]:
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

    def compartment(self, name: object) -> str:
        return choice(own_name(name), self.compartments, "compartment")

    def parsed(self, value: Any, entry: str) -> Node:
        with self.entry(entry):
            if isinstance(value, str):
                return parse(value.strip())
            if is_date(value):
                return verbatim("date", label=read_date(value))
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
                if isinstance(value, Mapping):
                    remedy += " A data source goes under [parameters], and its name here."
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
            source, target = (self.compartment(end) if end else None for end in (source, target))
            return Flow(source, target, self.names.resolve(rate, flow_entry(text, table)), text, table=table)

    def several(self, values: Any, entry: str, count: int | None, remedy: str) -> tuple[Node, ...]:
        if not is_list(values) or len(values) == 0 or count not in (None, len(values)):
            with self.entry(entry):
                raise InputError(f"expected a list of {count or 'some'} numbers, not {values!r:.60}", remedy)
        return tuple(self.formula(value, entry) for value in values)
