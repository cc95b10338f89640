"""A scenario's events in words, with the times at which they fired."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.scenario import Scenario

if TYPE_CHECKING:
    import xarray as xr

_MOST_TIMES = 5


def listed(scenario: Scenario, simulation: "xr.Dataset") -> list[str]:
    """For each event: when it fires, what it does, and when it did."""
    fired = {number: f"fired at t = {times}" for number, times in firings(simulation).items()}
    return [
        f"{_trigger(table)}: {_action(table)}. It {fired.get(number, 'never fired')}."
        for number, table in enumerate(scenario.to_dict().get("events", []), 1)
    ]


def firings(simulation: "xr.Dataset") -> dict[int, str]:
    """The times of each event that fired, by its number."""
    times: dict[int, list[str]] = {}
    for firing in json.loads(simulation.attrs.get("events", "[]")):
        times.setdefault(firing["event"], []).append(_moment(simulation, firing["time"]))
    return {number: _some(own) for number, own in sorted(times.items())}


def _moment(simulation: "xr.Dataset", t: float) -> str:
    if "date" not in simulation.coords:
        return f"{t:.6g}"
    since = np.timedelta64(round((t - simulation["time"].values[0]) * 86400), "s")
    return f"{t:.6g} ({np.datetime_as_string(simulation['date'].values[0] + since, unit='D')})"


def _some(texts: list[str]) -> str:
    if len(texts) <= _MOST_TIMES:
        return ", ".join(texts)
    return f"{texts[0]}, {texts[1]}, …, {texts[-1]}: {len(texts):,} times"


def _trigger(table: Mapping[str, Any]) -> str:
    if "when" in table:
        return f"When {table['when']}"
    times = _some([str(time) for time in np.atleast_1d(np.array(table.get("at", []), dtype=object))])
    if "every" not in table:
        return f"At {times}"
    return f"Every {table['every']}, from {times}" if times else f"Every {table['every']}"


def _action(table: Mapping[str, Any]) -> str:
    changes = [
        f"{name} becomes {'an array' if np.ndim(value) else value}"
        for name, value in table.get("set", {}).items()
    ]
    return "; ".join([*(text.replace("->", "→") for text in table.get("flows", [])), *changes])
