"""The [fit] table: what is to be estimated, and between which bounds."""

import datetime
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, at, suggestion
from ...model.formulas.parser import normalise
from ...model.keys import check_keys
from ...model.scenario import Scenario
from ...system.values.program import is_fixed
from ...system.values.scope import Scope
from .random_effects import RandomEffect, read_random_effect

#: The search keeps this far inside the bounds, so that a time order, say, may have the bound 0.
MARGIN = 1e-6

_TABLES = ("parameters", "model", "kernels", "movement", "edges", "initial", "history")
_ONE_NUMBER = "Only one number can be fitted. Write it as a factor times a shape, and fit the factor."


@dataclass(frozen=True)
class Unknown:
    """One fitted number. The search sees its position: 0 at the low bound and 1 at the high one."""

    name: str
    low: float
    high: float
    guess: float
    is_date: bool = False

    @property
    def by_ratio(self) -> bool:
        return self.low > 0 and not self.is_date

    def position(self, value: float) -> float:
        if self.by_ratio:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def value(self, position: float) -> float:
        if not 0 < position < 1:
            return self.low if position <= 0 else self.high
        low, high = self.low, self.high
        value = low * (high / low) ** position if self.by_ratio else low + (high - low) * position
        return float(min(max(value, low), high))


def read_unknowns(
    scenario: Scenario, scope: Scope, is_tracked: bool
) -> tuple[tuple[Unknown, ...], tuple[RandomEffect, ...]]:
    model = scenario._model
    entries = dict(_flattened(scenario._tables.get("fit", {})))
    if not (entries or is_tracked):
        raise InputError(
            "nothing is listed to be fitted",
            "Give each unknown its bounds under [fit], as in beta = [0.1, 2].",
            model.place("[fit]"),
        )
    unknowns, effects = list[Unknown](), list[RandomEffect]()
    for name, bounds in entries.items():
        with at(model.place(f"[fit] {name}")):
            entry = check_keys(bounds, ("bounds", "by"), ("bounds",)) if isinstance(bounds, Mapping) else {}
            guess = _number(scenario, scope, _written(scenario, name), "it", _ONE_NUMBER, "by" in entry)
            unknown = _bounded(scenario, scope, name, entry.get("bounds", bounds), guess)
            if "by" not in entry:
                unknowns.append(unknown)
                continue
            if "." in name:
                raise InputError("only a parameter can differ by region", "Write this entry as a parameter.")
            effects.append(read_random_effect(name, entry["by"], scope.space, model.folder, len(unknowns)))
            unknowns += [replace(unknown, name=f"{name}[{group}]") for group in effects[-1].groups]
    return tuple(unknowns), tuple(effects)


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted key without quotes as tables within tables."""
    for key, value in table.items():
        name = prefix + ".".join(normalise(part).strip() for part in str(key).split("."))
        is_table = isinstance(value, Mapping) and not isinstance(value.get("bounds"), list | tuple)
        if is_table and name.split(".")[0] in (*_TABLES, "observed", "domain", "time"):
            yield from _flattened(value, f"{name}.")
        else:
            yield (name.removeprefix("parameters.") if name.count(".") == 1 else name), value


def _written(scenario: Scenario, name: str) -> Any:
    """What the scenario says for an unknown, which is its first guess."""
    model, path = scenario._model, name.split(".")
    if len(path) == 1:
        if name not in model.parameters:
            remedy = f"{suggestion(name, model.parameters)} Its first guess goes under [parameters]."
            raise InputError(f"there is no parameter '{name}'", remedy)
        if name not in model.used:
            raise InputError(
                f"nothing uses '{name}', so the counts say nothing of it",
                "Put it in a formula, or remove it from [fit].",
            )
        return name
    if path[0] not in _TABLES and name != "observed.reported":
        raise InputError(
            "this entry cannot be fitted",
            f"A dotted name is observed.reported, or begins with one of: {', '.join(_TABLES)}.",
        )
    entry: Any = scenario._tables
    for part in path:
        known = {normalise(key): item for key, item in entry.items()} if isinstance(entry, Mapping) else {}
        if part not in known:
            remedy = f"{suggestion(part, known)} The scenario must give the entry, as the first guess."
            raise InputError(f"the scenario has no entry {name}", remedy)
        entry = known[part]
    return entry


def _number(
    scenario: Scenario, scope: Scope, formula: Any, what: str, remedy: str, may_vary: bool = False
) -> float:
    if isinstance(formula, bool) or not isinstance(formula, str | numbers.Real):
        raise InputError(f"{what} is no number or formula: {formula!r:.60}", remedy)
    tables, name = scenario.to_dict(), "fit_value"
    while name in scenario._model.parameters:
        name += "_"
    tables.setdefault("parameters", {})[name] = formula
    try:
        model = Scenario._from_tables(tables, scenario._origin, scenario._folder)._model
        node = model.parameters[name]
        if not is_fixed(node):
            raise InputError(f"{what} changes in time, or with a compartment", remedy)
        value = Scope(model, scope.data, scope.space).fixed(node)
    except InputError as error:
        raise InputError(error.cause, error.remedy) from None
    if np.ptp(value) > 0:
        if may_vary:
            return float(np.mean(value))
        raise InputError(f"{what} varies in space", remedy)
    return float(np.ravel(value)[0])


def _as_date(bound: Any) -> datetime.datetime | None:
    if isinstance(bound, datetime.date) or (isinstance(bound, str) and bound.count("-") >= 2):
        try:
            return datetime.datetime.fromisoformat(str(bound)).replace(tzinfo=None)
        except ValueError:
            pass
    return None


def _bounded(scenario: Scenario, scope: Scope, name: str, bounds: Any, guess: float) -> Unknown:
    bounds = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise InputError(f"expected two bounds, not {bounds!r:.60}", f"Write {name} = [low, high].")
    start, ends = scenario._model.schedule.start, []
    for bound in bounds:
        if (date := _as_date(bound)) is None:
            ends.append(_number(scenario, scope, bound, "a bound", "Give a number, or a formula for one."))
        elif start is None:
            raise InputError("dates need the date of t = 0", "Add it under [time]: start = 2020-02-24, say.")
        else:
            ends.append((date - start) / datetime.timedelta(days=1))
    (low, high), is_date = ends, any(map(_as_date, bounds))
    unit = " days after the start" if is_date else ""
    if not low < high:
        raise InputError(
            f"the range from {low:g} to {high:g}{unit} is empty",
            "Put the lower bound first. To hold a value fixed, remove it from [fit].",
        )
    if not low <= guess <= high:
        raise InputError(
            f"the first guess, {guess:g}, is outside the bounds {low:g} to {high:g}{unit}",
            f"Change the value of {name} in the scenario, or widen the bounds.",
        )
    return Unknown(name, low, high, guess, is_date)
