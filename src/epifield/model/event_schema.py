"""The keys of [[events]], and their checks."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..errors import InputError, suggestion
from ..graphs import reached
from .formulas.expression import COMPARISONS, ONE, Node, has_place, leaves, walk
from .formulas.names import own_name, stand_ins
from .keys import check_keys, is_array
from .model import Event, Kernel, Model
from .reader import Reader

_KEYS = ("at", "every", "when", "flows", "set")
_LOGIC = ("and", "or", "not")


def event_tables(reader: Reader) -> dict[str, Mapping[str, Any]]:
    """Each event's table by its entry, with its keys checked."""
    listed = reader.tables.get("events", [])
    if not isinstance(listed, list):
        raise InputError(
            "events must be a list of tables", "Head each with [[events]], in double brackets.", reader.origin
        )
    found = {f"[[events]] {number}": table for number, table in enumerate(listed, 1)}
    for entry, table in found.items():
        with reader.entry(entry):
            check_keys(table, _KEYS)
            if ("when" in table) == ("at" in table or "every" in table):
                raise InputError(
                    "an event needs either times or a condition",
                    'Give at = 30, every = 365 or both; or else when = "integral(I) > 1000".',
                )
            flows, changes = table.get("flows", []), table.get("set", {})
            if not isinstance(flows, list) or not all(isinstance(text, str) for text in flows):
                raise InputError("flows must be a list of texts", 'Write flows = ["S -> R: 0.4*S"].')
            if not isinstance(changes, Mapping):
                raise InputError("set must be a table of parameters", "Write set = { contact = 0.3 }.")
            if not flows and not changes:
                raise InputError("the event does nothing", "Give it flows, or parameters to set.")
    return found


def settable(
    reader: Reader, events: Mapping[str, Mapping[str, Any]], parameters: Collection[str]
) -> set[str]:
    """The parameters that some event sets."""
    names = set()
    for entry, table in events.items():
        with reader.entry(f"{entry}, set"):
            for name in map(own_name, table.get("set", {})):
                if name not in parameters:
                    raise InputError(
                        f"there is no parameter '{name}'",
                        f"{suggestion(name, parameters)} Its first value goes under [parameters]; "
                        "compartments change by flows.",
                    )
                names.add(name)
    return names


def read_event(reader: Reader, entry: str, table: Mapping[str, Any]) -> Event:
    times = table.get("at", [])
    times = times if isinstance(times, list | range) or is_array(times) else [times]
    if "at" in table and len(times) == 0:
        with reader.entry(f"{entry}, at"):
            raise InputError("the list is empty", "Give a time or a date, or remove the event.")
    return Event(
        entry,
        tuple(reader.formula(time, f"{entry}, at") for time in times),
        reader.optional(table, "every", f"{entry}, "),
        _condition(reader, f"{entry}, when", table["when"]) if "when" in table else None,
        tuple(reader.flow(text, f"{entry},") for text in table.get("flows", [])),
        dict(_changes(reader, entry, table.get("set", {}))),
    )


def _changes(reader: Reader, entry: str, table: Mapping[str, Any]) -> Iterator[tuple[str, Node]]:
    for key, value in table.items():
        name, formula = own_name(key), reader.formula(value, f"{entry}, set.{key}", time=True, state=True)
        if name in reader.names.constants:
            yield name, formula
        else:
            yield from zip(stand_ins(name), (ONE, formula), strict=True)


def comparisons(condition: Node) -> list[Node]:
    """The tests that a condition joins with and, or and not."""
    return [node for node in walk([condition], lambda node: node.op not in _LOGIC) if node.op not in _LOGIC]


def _condition(reader: Reader, entry: str, text: object) -> Node:
    condition = reader.formula(text, entry, time=True, state=True)
    with reader.entry(entry):
        for test in comparisons(condition):
            if test.op not in COMPARISONS:
                raise InputError(
                    "this is not a condition",
                    'Compare two values, as in "integral(I) > 1000", and join such tests with and, or, not. '
                    "A time goes under at.",
                )
            if test.op in ("eq", "ne") and (test.has_state or test.has_time):
                raise InputError("what changes is equal for no more than an instant", "Use >= or <=.")
        if reader.tables.get("domain") and has_place(condition):
            raise InputError(
                "a condition must hold for the whole domain, and this varies in space",
                "Wrap what it compares in integral(), mean(), sup() or inf().",
            )
    return condition


def check_settings(model: Model, delayed_kernels: Collection[str]) -> None:
    """Refuse to set a parameter on which something depends that is settled before the run."""
    if not any(event.changes for event in model.events):
        return
    domain = model.domain
    settled = {
        "[domain]": [*sum(domain.extent, ()), *domain.cells, domain.inside, domain.cell_size],
        "[model] time_order": [model.time_order],
        "[model] period": [model.period],
        "the length of a delay": list(model.lags),
        "a kernel within a delay": [
            part for name in delayed_kernels for part in _parts_of(model.kernels[name])
        ],
        **{f"the time of {event.entry}": [*event.at, event.every] for event in model.events},
    }
    for what, formulas in settled.items():
        named = [name for node in formulas if node for name in leaves(node, "constant")]
        needed = reached(named, lambda name: leaves(model.constants[name], "constant"))
        for event in model.events:
            if fixed := sorted(needed.intersection(event.changes)):
                raise InputError(
                    f"{what} depends on {fixed[0]}, and cannot change during a run",
                    f'For a time that moves, write when = "t > {fixed[0]} + 30", say.'
                    if what.startswith("the time")
                    else "Give it a parameter of its own.",
                    model.place(f"{event.entry}, set"),
                )


def _parts_of(kernel: Kernel) -> list[Node | None]:
    travel = [kernel.travel.attraction, kernel.travel.nearest] if kernel.travel else []
    return [kernel.scale, kernel.tail, kernel.profile, *travel]
