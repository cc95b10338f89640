"""The values of a setting at which R0 = 1."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InfiniteR0Error, collecting, quietly, warn
from ...model.scenario import Scenario
from ...progress import progress
from ..repeated_warnings import kind_of
from ..result import FROZEN_NOTE, Result, analysis, event_notes
from ..setup import discretise
from ..varying import checked_range, flattening
from .invasion import invasion
from .r0 import R0

_SAMPLES = 25
# Closer to 1 than this, the side on which R0 lies is round-off.
_LEVEL = 1e-9
# The searches need finite numbers, so they take this for any greater R0.
_HUGE = 1e9


@dataclass(repr=False, eq=False)
class Threshold(Result):
    """`crossings` are all the values at which R0 = 1. With none, `side` says "above" or "below".

    `values` and `r0` are the points of the curve that were computed on the way. R0 may be infinite.
    """

    scenario: Scenario
    parameter: str
    crossings: list[float]
    side: str | None
    values: np.ndarray
    r0: np.ndarray
    notes: list[str] = field(default_factory=list)
    #: The values at which R0 came with a warning.
    _warned: list[float] = field(default_factory=list)

    _json_keys = ("parameter", "value", "crossings", "side")

    @property
    def value(self) -> float | None:
        """The first crossing."""
        return self.crossings[0] if self.crossings else None

    def _json_extras(self) -> dict[str, Any]:
        return {"curve": {"values": self.values, "r0": self.r0}}


@analysis
def threshold(scenario: Scenario, vary: str, between: tuple[float, float]) -> Threshold:
    """Every value at which the R0 of `scenario` is 1.

    `vary` is a parameter, or a dotted entry such as "movement.I.power", and `between` its range.

        ef.threshold(ef.load("jump-sis"), "d_I", (0.1, 10)).value
    """
    from scipy.optimize import brentq

    low, high = checked_range(between)
    curve: dict[float, float] = {}
    caught: dict[float, list[str]] = {}
    mode = None

    def excess(value: float) -> float:
        nonlocal mode
        if value not in curve:
            with collecting(caught.setdefault(value, [])):
                changed = scenario.set({vary: float(value)})
                system = discretise(changed._model)
                try:
                    found = invasion(system, mode)
                    curve[value], mode = R0(changed, system, found).value, found.mode
                except InfiniteR0Error:
                    curve[value] = math.inf
        return min(curve[value], _HUGE) - 1

    with quietly():
        system = discretise(scenario._model)
    notes = [FROZEN_NOTE] if system.has_time and not system.period else []
    notes += event_notes(system.model, system.is_periodic)
    for warning in flattening(system, vary):
        notes.append(warning)
        warn(warning)
    points = _samples(low, high)
    with progress("Looking for R0 = 1", len(points)) as update:
        for done, value in enumerate(points):
            excess(value)
            update(done)
        _visit_turning_points(excess, points)
        clear = [value for value in sorted(curve) if abs(excess(value)) > _LEVEL]
        crossings = [
            float(brentq(excess, left, right, xtol=1e-13 * (right - left), rtol=1e-9))
            for left, right in itertools.pairwise(clear)
            if excess(left) * excess(right) < 0
        ]
    crossings = sorted(crossings + [end for end in (low, high) if abs(excess(end)) <= _LEVEL])
    jumps = [value for value in crossings if abs(excess(value)) > 1e-5]
    notes += [f"At {vary} = {value:.6g}, R0 jumps across 1." for value in jumps]
    if not clear:
        notes.append("R0 is 1 throughout this range.")
    values = sorted(curve)
    if infinite := [value for value in values if curve[value] == math.inf]:
        where = f"{infinite[0]:.6g}" if len(infinite) == 1 else f"{infinite[0]:.6g} to {infinite[-1]:.6g}"
        notes.append(f"R0 is infinite at {vary} = {where}, which counts as above 1.")
    for warning in _warnings(vary, caught, _beside(crossings, points) or values):
        warn(warning)
    side = None
    if not crossings:
        side = "above" if excess(low) > 0 else "below"
    r0, warned = np.array([curve[value] for value in values]), [value for value in values if caught[value]]
    return Threshold(scenario, vary, crossings, side, np.array(values), r0, notes, warned)


def _visit_turning_points(excess: Callable[[float], float], points: list[float]) -> None:
    """Two crossings can hide between samples, where the curve turns towards 1 and back."""
    from scipy.optimize import minimize_scalar

    for left, middle, right in zip([points[0], *points[:-1]], points, [*points[1:], points[-1]], strict=True):
        a, b, c = excess(left), excess(middle), excess(right)
        turns_back = a * b > 0 and b * c > 0 and abs(b) <= min(abs(a), abs(c))
        if turns_back and abs(b) < 2 * max(abs(a - b), abs(c - b)):
            options = {"xatol": 1e-5 * (right - left)}
            minimize_scalar(
                lambda x, b=b: b * excess(x), bounds=(left, right), method="bounded", options=options
            )


def _beside(crossings: list[float], points: list[float]) -> list[float]:
    """The crossings, and then the samples on either side of each."""
    after = np.searchsorted(points, crossings)
    return crossings + [points[index] for at in after for index in (max(at - 1, 0), at)]


def _warnings(vary: str, caught: dict[float, list[str]], values: list[float]) -> list[str]:
    """The first warning of each kind at these values, and where it was given unless that is everywhere."""
    warnings: dict[str, str] = {}
    for value in values:
        for warning in caught[value]:
            is_general = all(warning in others for others in caught.values())
            warnings.setdefault(
                kind_of(warning), warning if is_general else f"At {vary} = {value:.6g}: {warning}"
            )
    return list(warnings.values())


def _samples(low: float, high: float) -> list[float]:
    """Evenly spaced, and also by ratio where the range spans magnitudes."""
    if low < 0 or high < 10 * low:
        return np.linspace(low, high, _SAMPLES).tolist()
    by_ratio = np.geomspace(low or 1e-6 * high, high, _SAMPLES - 4)
    return np.union1d(by_ratio, np.linspace(low, high, 13)).tolist()
