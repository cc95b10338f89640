"""The speed of a front into the disease-free state."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...errors import EpifieldError, InputError, noting, quietly, warn
from ...model.movement import REFLECTING
from ...model.scenario import Scenario
from ...space.grid import AXES
from ...system.system import System
from ...threads import serial_blas
from ..fields import finite
from ..invading.disease_free import require_disease_free_state
from ..invading.strains import alone, infection_sets
from ..result import FROZEN_NOTE, Result, event_notes
from ..setup import discretise
from .dispersion import Dispersion, dispersion
from .line import Front, Line
from .medium import medium_of

#: Speeds agree within this share of the mean of the linear speeds forwards and backwards.
AGREEMENT = 0.02
# The line's cells are halved until the measured speed changes by less than this share.
_SETTLED, _REFINEMENTS = 0.005, (2, 4, 8)
# A growth rate below this is round-off.
_NO_GROWTH = 1e-11


class _Linear(NamedTuple):
    found: Dispersion
    growth: float
    speed: float
    decay: float


def speed(
    scenario: Scenario, *, direction: str | float | Sequence[float] = "x", measure: bool = True
) -> "Speed":
    """The least speed of a front into the disease-free state, by its linearisation.

    `direction` is an axis such as "y" or "-x", or a vector. With `measure`, a front is also simulated.
    """
    heard: list[str] = []
    with serial_blas(), noting(heard):
        system = discretise(scenario._model)
        _require_open_country(system)
        assert system.grid is not None
        unit = _unit_vector(direction, system.grid.dimension)
        linear = max(_linear_speeds(system, unit), key=lambda one: (one.growth > 0, one.speed, one.growth))
        result = Speed(scenario, unit, linear, _assumptions(system, linear))
        if not linear.found.medium.is_even and 0 < linear.decay < math.inf:
            result._extrapolate()
        if measure:
            result._measure(system.initial[system.rows(linear.found.infected)].sum(axis=0).max() or 1.0)
    result.notes += [note for note in dict.fromkeys(heard) if note not in result.notes]
    return result


def _require_open_country(system: System) -> None:
    model = system.model
    if system.grid is None:
        raise InputError(
            "a front needs distances, which patches and well-mixed models do not have",
            "Give x and cells, or a map with a cell_size. On patches, use simulate with --arrival.",
            model.place("[domain]"),
        )
    if system.time_order < 1:
        raise InputError(
            "with memory, no speed is worked out",
            "Set time_order to 1, or use simulate with --arrival.",
            model.place("[model] time_order"),
        )
    for event in (event for event in model.events if system.is_periodic and event.every and event.changes):
        raise InputError(
            "a speed is not worked out for parameters that events set",
            "Write them as formulas in mod(t, period).",
            model.place(f"{event.entry}, set"),
        )
    require_disease_free_state(system.periodic if system.is_periodic else system.frozen)


def _unit_vector(direction: str | float | Sequence[float], dimension: int) -> np.ndarray:
    axes, vector = AXES[:dimension], np.zeros(0)
    words = direction.replace(",", " ").split() if isinstance(direction, str) else direction
    if isinstance(direction, str) and (axis := direction.strip().lstrip("+-")) in axes:
        vector = np.eye(dimension)[axes.index(axis)] * (-1 if "-" in direction else 1)
    else:
        with suppress(ValueError, TypeError):
            vector = np.array(words, dtype=float).ravel()
    if len(vector) != dimension or not 0 < np.linalg.norm(vector) < math.inf:
        example = ",".join(["-1", "1", "0"][:dimension])
        raise InputError(
            f"{direction!r} is no direction in this domain",
            f"Give an axis ({', '.join(axes)}), or a vector that is not 0, such as {example}.",
            "direction",
        )
    return vector / np.linalg.norm(vector) + 0.0


def _dispersions(system: System) -> list[Dispersion]:
    """One for each set of the infected that feed each other. Those who only follow spread nothing."""
    medium = medium_of(system.periodic if system.is_periodic else system.frozen)
    sets = infection_sets(medium.on(medium.period, medium.model), "strong") or [system.model.infected]
    return [dispersion(medium, alone(medium.model, members)) for members in sets]


def _linear_speeds(system: System, direction: np.ndarray) -> list[_Linear]:
    speeds = []
    for found in _dispersions(system):
        if (growth := found.growth(0 * direction)) < _NO_GROWTH:
            speeds.append(_Linear(found, min(growth, 0.0), 0.0, math.nan))
        else:
            speeds.append(
                _Linear(found, growth, *((math.inf, 0) if found.heavy else found.least_speed(direction)))
            )
    return speeds


def _assumptions(system: System, linear: _Linear) -> list[str]:
    model, notes = system.model, []
    if system.is_periodic:
        notes.append(f"Speeds are means over the period of {system.period:g}.")
    elif system.has_time:
        notes.append(FROZEN_NOTE)
    notes += event_notes(model, system.is_periodic, "The speed")
    edges = {edge for move in model.movement.values() for edge in move.edges.values()}
    if edges - {REFLECTING} or (system.grid and system.grid.mask is not None):
        notes.append("This is the speed in open country: the edges of the domain are left out.")
    if set(linear.found.infected) != set(model.infected):
        notes.append(f"The front is that of {' + '.join(linear.found.infected)}.")
    return notes


class Speed(Result):
    """The linear `speed` along `direction`, with the `decay` rate in space of the front's leading edge.

    `speed` is None if the front accelerates, and 0 if a small outbreak dies out. `measured` is the speed of a
    simulated front, and `pushed` says whether that is the greater; both are None if there is no such speed.
    `error` estimates the absolute error due to the grid, which only a periodic medium has.
    """

    def __init__(self, scenario: Scenario, direction: np.ndarray, linear: _Linear, notes: list[str]) -> None:
        self.scenario, self._linear, self.notes = scenario, linear, notes
        self.direction, self.growth_rate = direction, linear.growth
        self.accelerates = linear.speed == math.inf
        self.speed = None if self.accelerates else linear.speed + 0.0
        self.decay = linear.decay if 0 < linear.decay < math.inf else None
        self.medium = "even" if linear.found.medium.is_even else "periodic"
        self.error: float | None = None
        self.measured: float | None = None
        self.pushed: bool | None = None
        self._front: Front | None = None

    def _extrapolate(self) -> None:
        """At the best decay rate the speed is stationary, so one growth rate on a finer grid tells."""
        linear = self._linear
        try:
            with quietly():
                finer = _dispersions(discretise(self.scenario._model, 2.0))
                same = next(found for found in finer if found.infected == linear.found.infected)
                other = same.growth(linear.decay * self.direction) / linear.decay
        except EpifieldError:
            warn("The grid error of the speed is unknown: the solve on a second grid failed.")
            return
        # Richardson's step is of second order. The error allows for the first, which steps in a medium have.
        self.speed, self.error = other + (other - linear.speed) / 3, abs(other - linear.speed)
        self._linear = linear._replace(speed=self.speed)
        if self.error > AGREEMENT * max(abs(linear.speed), linear.growth / linear.decay):
            warn(f"The grid is too coarse: the cell size changes the speed by {self.error:.2g}. Raise cells.")

    def _measure(self, density: float) -> None:
        found, growth, forwards, decay = self._linear
        backwards = found.least_speed(-self.direction)[0] if self.decay else 0.0
        try:
            with quietly():
                line = Line(found, self.direction, growth, (forwards, backwards), decay, density)
                self._front = line.front()
        except EpifieldError as error:
            self.notes.append(
                f"No front was simulated, so the real one may be faster: {str(error).rstrip('.')}."
            )
            return
        if self._front is None:
            if growth > 0:
                warn("The simulated outbreak faded, and formed no front. Check with simulate.")
        elif not self.accelerates:
            self._compare(line, self._front, (forwards + backwards) / 2 or abs(self._front.speed))

    def _compare(self, line: Line, front: Front, scale: float) -> None:
        """A difference may be the line's own grid error, so finer cells must confirm it."""
        linear, change = self._linear.speed, math.inf
        with quietly(), suppress(EpifieldError):
            for refinement in _REFINEMENTS:
                if abs(front.speed - linear) < AGREEMENT * scale / 2 or change < _SETTLED * scale:
                    break
                if (finer := line.front(refinement)) is not None:
                    front, change = finer, abs(finer.speed - front.speed)
                    scale = max(scale, front.speed - linear)
        self._front, self.measured = front, front.speed
        excess = front.speed - linear
        if abs(excess) <= AGREEMENT * scale:
            self.pushed = False
        elif abs(excess) <= 2 * change:
            warn("The simulated front still depends on its grid, so it is not known whether it is pushed.")
        else:
            self.pushed = excess > 0
            if excess < 0 < self.growth_rate:
                warn("The simulated front is slower than the linear speed. It may not have settled yet.")

    def to_dict(self) -> dict[str, Any]:
        names = ("speed", "decay", "accelerates", "measured", "pushed", "direction", "medium", "growth_rate")
        return finite({name: getattr(self, name) for name in (*names, "error", "notes")})
