"""The bifurcation diagram: the steady states over a range of one setting, and their critical points."""

import re
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import limits
from ...errors import ComputationError, quietly, warn
from ...model.scenario import Scenario
from ...progress import progress
from ...space.space import Space
from ...system.system import System
from ..counters import counter_notes
from ..equilibrium.stability import without_linearisation
from ..fields import dataset
from ..repeated_warnings import kind_of
from ..result import FROZEN_NOTE, Result, analysis, event_notes, grid_note
from ..setup import discretise
from ..varying import checked_range, flattening
from .classes import rows_of
from .critical import Detection
from .diagram import Critical, Diagram
from .family import Family
from .path import Path
from .seeds import searched_places

if TYPE_CHECKING:
    import xarray as xr

KINDS = ("transcritical", "fold", "hopf", "turing", "pitchfork")
# About how many states, with their tangents, a diagram keeps.
_STATES = 400
# With fewer cells to a wavelength, the grid changes the square of its wave number by over 2%.
_CELLS_PER_WAVE = 12
# Mirror images agree within this share of the range, and of each total, which a fold fixes less sharply.
_SAME_VALUE, _SAME_TOTALS = 1e-5, 1e-3
# Points are located within this share of their value.
_SAME = 1e-6
# On a grid of more cells, drift is checked at every few points of a branch.
_LARGE, _STRIDE = 2000, 4


@dataclass(frozen=True)
class CriticalPoint:
    """`branch` is the number of the branch that it lies on, and `totals` are the state's there.

    `direction` is "forward" if the new branch sets out to where the old one is unstable, or else "backward".
    `frequency` is in radians for each unit of time, and `wavenumber` for each unit of length.
    """

    kind: str
    value: float
    branch: int
    totals: dict[str, float]
    direction: str | None = None
    frequency: float | None = None
    wavenumber: float | None = None
    invader: list[str] | None = None


@dataclass(repr=False, eq=False)
class Curve:
    """One branch, point by point. `kind` is "disease-free", "endemic" or "pattern".

    `totals`, `min` and `max` are by compartment. `ends` say why it goes no further, at either end.
    """

    kind: str
    values: np.ndarray
    stable: np.ndarray
    totals: dict[str, np.ndarray]
    min: dict[str, np.ndarray]
    max: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    wavenumber: float | None
    ends: list[str]
    _states: list[np.ndarray]
    _scenario: Scenario
    _space: Space

    @property
    def fields(self) -> "xr.Dataset":
        """The density of each compartment at each point."""
        space, dims = self._space, ("branch point", *self._space.labels)
        variables = {
            name: (dims, np.array([space.labelled(state[row]) for state in self._states]))
            for row, name in enumerate(self.totals)
        }
        return dataset(self._scenario, "branch", space, variables, {"branch value": (dims[0], self.values)})

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        return f"<{self.kind} branch of {len(self.values)} points>"


@dataclass(repr=False, eq=False)
class Branch(Result):
    """`points` are all the critical points. `critical` has their values by kind, each once.

    It leaves out those on the patterns of a grid, of which only a few are followed.
    """

    scenario: Scenario
    parameter: str
    between: tuple[float, float]
    branches: list[Curve]
    points: list[CriticalPoint]
    notes: list[str]

    _json_keys = ("parameter", "between", "critical")

    @property
    def critical(self) -> dict[str, list[float]]:
        found: dict[str, list[float]] = {kind: [] for kind in KINDS}
        for point in self.points:
            curve = self.branches[point.branch]
            is_listed = point.kind in found and (curve.kind != "pattern" or curve._space.is_network)
            if is_listed and not np.isclose(found[point.kind], point.value, _SAME, 0).any():
                found[point.kind].append(point.value)
        return found

    def _json_extras(self) -> dict[str, Any]:
        return {
            "points": list(map(asdict, self.points)),
            "branches": [curve.to_dict() for curve in self.branches],
            "cells": self.branches[0]._space.size,
        }


@analysis
def branch(scenario: Scenario, vary: str, between: tuple[float, float]) -> Branch:
    """The steady states, stable or not, as one setting runs over a range.

    `scenario` is the model, `vary` a parameter or a dotted entry, and `between` its least and greatest value.

        result = ef.branch(ef.load("backward"), "beta", (0.3, 2))
        result.critical["fold"]
    """
    low, high = checked_range(between)
    # The family collects the warnings of the values in the range. The seeds' trajectories are only proposals.
    with progress("Following branches", None) as update, quietly(), np.errstate(all="ignore"):
        system = discretise(scenario._model)
        limits.require_memory(system.space.size, 8 * _STATES * len(system.names), "cells", "Use fewer.")
        diagram = Diagram(Family(scenario, vary, (low, high)), update)
        curves = [_curve(detection) for detection in diagram.branches]
        points = _points(diagram)
        warnings = [*_of_systems(diagram.family), *_unresolved(diagram), *_warnings(diagram, system)]
    if not curves:
        raise ComputationError(
            f"No steady state was found for {vary} from {low:g} to {high:g}. Use equilibrium at one value to "
            "see why, or start nearer to one under [initial]."
        )
    for warning in dict.fromkeys([*flattening(system, vary), *warnings]):
        warn(warning)
    notes = [FROZEN_NOTE] if system.has_time else []
    notes += event_notes(system.model, subject="The diagram")
    notes += counter_notes(diagram.family.counters, "The diagram")
    return Branch(scenario, vary, (low, high), curves, points, [*notes, *diagram.notes, *_limits(diagram)])


def _curve(detection: Detection) -> Curve:
    path, family = detection.path, detection.path.corrector.family
    # A critical point is not stable, and neither is a point at which two branches meet.
    stable = {float(k): detection.is_stable(k) for k in range(len(path.points))}
    stable |= {crossing.position: False for crossing in detection.crossings}
    first, last = ([] if end.meets is None else [(end.meets, False)] for end in path.ends)
    points, is_stable = zip(*first, *((path.at(at), stable[at]) for at in sorted(stable)), *last, strict=True)
    states, model = [point.state for point in points], family.middle.model
    # Only measures and a domain that changes need the system itself.
    is_same = not model.measures and family.at(0.0).space is family.at(1.0).space
    totals, measures = [], []
    for state, place in points:
        system = family.middle if is_same else family.at(place)
        totals.append(system.space.integrate(state))
        measures.append(list(system.measures(0.0, state).values()))

    def by_name(values: list[np.ndarray]) -> dict[str, np.ndarray]:
        return dict(zip(model.compartments, np.transpose(values), strict=True))

    return Curve(
        _kind(path),
        np.array([family.value(point.place) for point in points]),
        np.array(is_stable),
        by_name(totals),
        by_name([state.min(axis=1) for state in states]),
        by_name([state.max(axis=1) for state in states]),
        dict(zip(model.measures, np.transpose(measures), strict=True)),
        path.wavenumber,
        [end.reason for end in path.ends],
        states,
        family.scenario,
        family.middle.space,
    )


def _kind(path: Path) -> str:
    family, present = path.corrector.family, path.corrector.present
    breaks_symmetry = family.is_uniform and not path.corrector.is_uniform
    if path.is_pattern or (breaks_symmetry and (present == present[:, :1]).all()):
        return "pattern"
    return "endemic" if present[family.is_infected].any() else "disease-free"


def _points(diagram: Diagram) -> list[CriticalPoint]:
    """A pitchfork is listed on the branch that goes straight through it, if that was found."""
    family = diagram.family
    points: list[CriticalPoint] = []
    for found in sorted(diagram.critical, key=lambda found: found.crossing.kind == "turn"):
        point = _point(diagram, found)
        point = replace(point, kind="pitchfork") if point.kind == "turn" else point
        others = [other for other in points if (other.kind, other.invader) == (point.kind, point.invader)]
        if not any(_is_duplicate(point, other, family) for other in others):
            points.append(point)
    return sorted(points, key=lambda point: point.value)


def _point(diagram: Diagram, found: Critical) -> CriticalPoint:
    crossing = found.crossing
    state, place = diagram.branches[found.branch].path.at(crossing.position)
    system = diagram.family.at(place)
    return CriticalPoint(
        crossing.kind,
        diagram.family.value(place),
        found.branch,
        dict(zip(system.names, system.space.integrate(state).tolist(), strict=True)),
        found.direction,
        _frequency(crossing.root, system.time_order) if crossing.kind == "hopf" else None,
        found.wavenumber,
        None if crossing.members is None else [system.names[row] for row in rows_of(crossing.members)],
    )


def _is_duplicate(point: CriticalPoint, other: CriticalPoint, family: Family) -> bool:
    """Two branches share the point where they cross, and a loop through its mirror image has each twice."""
    span = abs(point.value) if family.by_ratio else family.high - family.low
    return abs(point.value - other.value) <= _SAME_VALUE * span and np.allclose(
        list(point.totals.values()), list(other.totals.values()), rtol=_SAME_TOTALS, atol=0
    )


def _of_systems(family: Family) -> list[str]:
    """The systems' warnings, each once. One whose numbers change with the setting says where it came."""
    alike: dict[str, list[str]] = {}
    for message in sorted(family.warnings, key=family.warnings.__getitem__):
        alike.setdefault(kind_of(message), []).append(message)
    return [
        f"At {family.describe(family.warnings[first])}: {first}" if others else first
        for first, *others in alike.values()
    ]


def _unresolved(diagram: Diagram) -> list[str]:
    """For each compartment whose drift or taxis is too strong for the grid, where it needs most cells."""
    family = diagram.family
    found: dict[str, tuple[float, str]] = {}
    stride = _STRIDE if family.middle.space.size > _LARGE else 1
    if not any(mover and mover.flux for mover in family.middle.movement.movers):
        return []
    for detection in diagram.branches:
        for (state, place), _ in (*detection.path.points[::stride], detection.path.points[-1]):
            for name, warning in family.at(place).fluxes.unresolved(0.0, state).items():
                need = int(match[1]) if (match := re.search(r"(\d+) times", warning)) else np.inf
                if name not in found or need > found[name][0]:
                    found[name] = need, f"At {family.describe(place)}: {warning}"
    return [warning for _, warning in found.values()]


def _limits(diagram: Diagram) -> list[str]:
    family, system = diagram.family, diagram.family.middle
    notes = [
        f"Further states were sought by deflation at {len(searched_places(family))} values. A branch that "
        "meets no other is missed if it lies between two of those, or if no start leads to it. So can two "
        "points within 4% of the range."
    ]
    if any(detection.path.is_pattern for detection in diagram.branches):
        is_line = system.grid is None or system.grid.dimension == 1
        notes.append(
            "Only the first patterns to grow are followed, and none that branches off a pattern"
            + ("." if is_line else ". Mixed modes, such as hexagons, are left out.")
        )
    if system.grid is not None:
        notes.append(grid_note(system.space.size, "The values are those"))
    return notes


def _frequency(root: complex, order: float) -> float:
    """With memory, an oscillation of frequency ω has the eigenvalue (iω)^α."""
    return abs(root.imag) if order == 1 else abs(root) ** (1 / order)


def _warnings(diagram: Diagram, system: System) -> list[str]:
    family, warnings = diagram.family, list(diagram.warnings)
    if system.is_periodic:
        warnings.append(
            "What repeats is left out, so a transcritical point is not where the periodic R0 is 1."
        )
    for number, detection in enumerate(diagram.branches):
        path = detection.path
        for end, point in zip(path.ends, (path.points[0], path.points[-1]), strict=True):
            if end.fails:
                where = family.describe(point.at.place)
                warnings.append(f"Branch {number} could not be followed beyond {where}: {end.reason}.")
        state, place = path.points[len(path.points) // 2].at
        if family.at(place).jacobian(0.0, state).is_singular:
            warnings.append(f"A rate is infinitely steep on branch {number}, so its stability is not known.")
        else:
            found = without_linearisation(family.at(place), state)
            warnings += [f"On branch {number}: {warning}" for warning in found]
        for warning, position in detection.warnings.items():
            where = family.describe(path.points[round(position)].at.place)
            warnings.append(f"On branch {number} near {where}, {warning}. Check with simulate.")
    waves = [found.wavenumber for found in diagram.critical if found.wavenumber]
    if waves and system.grid and 2 * np.pi / max(waves) < _CELLS_PER_WAVE * max(system.grid.spacing):
        warnings.append("The grid is too coarse for the pattern, and so shifts its point. Use more cells.")
    return warnings
