"""The speed of a front into the disease-free state."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...errors import EpifieldError, InputError, quietly, warn
from ...model.movement import REFLECTING
from ...model.scenario import Scenario
from ...space.grid import AXES
from ...system.system import System
from ...threads import serial_blas
from ..counters import counters, without_counters
from ..repeated_warnings import once_each
from ..reproduction.disease_free import disease_free, require_disease_free_state
from ..reproduction.invasion import nonsmooth_infection
from ..reproduction.seasonal import periodic_disease_free
from ..result import FROZEN_NOTE, Result, analysis, event_notes
from ..setup import discretise
from .line import Front, Line, LineTooShortError
from .linear import IrreducibleSet, LinearSpeed, irreducible_sets
from .medium import medium_of

#: Speeds agree within this share of the mean of the linear speeds forwards and backwards.
AGREEMENT = 0.02
# The line's cells are halved until the measured speed changes by less than this share.
_CONVERGED, _REFINEMENTS = 0.005, (2, 4, 8)
_CURVE_POINTS = 21


@analysis
@once_each()
def speed(
    scenario: Scenario, *, direction: str | float | Sequence[float] = "x", measure: bool = True
) -> "Speed":
    """The least speed of a front into the disease-free state, by its linearisation.

    `scenario` needs a grid, on which the medium is uniform or periodic.
    `direction` is an axis such as "y" or "-x", or a vector.
    With `measure`, a front is also simulated, which tells whether it is pushed.

        ef.speed(ef.load("rabies"), direction="-x", measure=False).speed
    """
    system = _without_counters(discretise(scenario._model))
    _check_has_front(system)
    unit = _unit_vector(direction, system.space.dimension)
    speeds = [subset.linear_speed(unit) for subset in _sets(system)]
    linear, *slower = sorted(speeds, key=lambda one: (one.growth > 0, one.speed, one.growth), reverse=True)
    result = Speed(scenario, unit, linear, _assumptions(system, linear))
    if not linear.dispersion.medium.is_uniform and result.decay:
        result._extrapolate()
    if measure:
        result._measure(system, slower)
    return result


def _without_counters(system: System) -> System:
    """What only counts need not start uniform, and has no say in a front."""
    names = tuple(name for name in counters(system) if name not in system.model.infected)
    return system.variant(without_counters(system.model, names)) if names else system


def _check_has_front(system: System) -> None:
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
    if system.further_terms:
        raise InputError(
            "with a term beside flows and movement, no speed is worked out",
            "Use simulate with --arrival.",
            model.place("[model]"),
        )
    for event in model.events:
        if system.is_periodic and event.every and event.changes:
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


def _sets(system: System) -> list[IrreducibleSet]:
    medium = medium_of(system.periodic if system.is_periodic else system.frozen)
    ahead = medium.on(medium.period, medium.model)
    free = periodic_disease_free(ahead) if ahead.is_periodic else disease_free(ahead)
    if (flow := nonsmooth_infection(ahead, free)) is not None:
        raise InputError(
            "with few infected this rate depends on their mix, so it has no derivative there, and a front no "
            "linear speed",
            "Use simulate with --arrival.",
            system.model.place(flow.entry),
        )
    return irreducible_sets(medium)


def _assumptions(system: System, linear: LinearSpeed) -> list[str]:
    model, notes = system.model, []
    if system.is_periodic:
        notes.append(f"Speeds are means over the period of {system.period:g}.")
    elif system.has_time:
        notes.append(FROZEN_NOTE)
    notes += event_notes(model, system.is_periodic, "The speed")
    edges = {edge for move in model.movement.values() for edge in move.edges.values()}
    if edges - {REFLECTING} or (system.grid and system.grid.mask is not None):
        notes.append("This is the speed in open country: the edges of the domain are left out.")
    if set(linear.dispersion.infected) != set(model.infected):
        notes.append(f"The front is that of {' + '.join(linear.dispersion.infected)}.")
    if linear.is_anomalous and linear.speed < math.inf:
        cause = " + ".join(linear.feeder.infected) if linear.feeder else f"the kernel {linear.kernel}"
        notes.append(
            f"It is faster than it would be alone, since the thin tail of {cause} seeds it far ahead. "
            "That rests on densities far below one host."
        )
    return notes


class Speed(Result):
    """The linear `speed` along `direction`, with the `decay` rate in space of the front's leading edge.

    `speed` is None if the front accelerates, and 0 if a small outbreak dies out. `measured` is the speed of a
    simulated front, negative if it retreats, and `pushed` says whether that is the greater; both are None if
    there is no such speed. `error` estimates the absolute error due to the grid, which only a periodic medium
    has.
    """

    _json_keys = (
        *("speed", "decay", "accelerates", "measured", "pushed"),
        *("direction", "medium", "growth_rate", "error"),
    )
    _solvers = ("_linear",)

    def __init__(
        self, scenario: Scenario, direction: np.ndarray, linear: LinearSpeed, notes: list[str]
    ) -> None:
        self.scenario, self._linear, self.notes = scenario, linear, notes
        self.direction, self.growth_rate = direction, linear.growth
        self.accelerates = linear.speed == math.inf
        self.speed = None if self.accelerates else linear.speed + 0.0
        self.decay = linear.decay if 0 < linear.decay < math.inf else None
        self.medium = "even" if linear.dispersion.medium.is_uniform else "periodic"
        self.error: float | None = None
        self.measured: float | None = None
        self.pushed: bool | None = None
        self._front: Front | None = None
        #: What makes the front accelerate, if it does.
        self._heavy_tails = (linear.feeder or linear.dispersion).heavy_tails
        if linear.kernel:
            self._heavy_tails = [f"the kernel {linear.kernel}"]

    @cached_property
    def _curves(self) -> dict[str, tuple[np.ndarray, list[float]]]:
        """Decay rates about the front's, and the speed of each. For its own set, and then for its feeder."""
        if self.decay is None:
            return {}
        curves = {}
        for relation in filter(None, (self._linear.dispersion, self._linear.feeder)):
            around = np.geomspace(self.decay / 3, min(2.5 * self.decay, relation.limit), _CURVE_POINTS)
            decays = np.union1d(around, [self.decay])
            with serial_blas():
                speeds = [relation.growth(decay * self.direction) / decay for decay in decays]
            curves[" + ".join(relation.infected)] = decays, speeds
        return curves

    def _extrapolate(self) -> None:
        """At the best decay rate the speed is stationary, so one growth rate on a finer grid tells.

        That is not so where others set the decay rate.
        """
        linear = self._linear
        try:
            with quietly():
                finer = _sets(_without_counters(discretise(self.scenario._model, 2.0)))
                same = next(one for one in finer if one.dispersion.infected == linear.dispersion.infected)
                if linear.is_anomalous:
                    other = same.linear_speed(self.direction).speed
                else:
                    other = same.dispersion.growth(linear.decay * self.direction) / linear.decay
        except EpifieldError:
            warn("The grid error of the speed is unknown: the solve on a second grid failed.")
            return
        # Richardson's step is of second order. The error allows for the first, which steps in a medium have.
        self.speed, self.error = other + (other - linear.speed) / 3, abs(other - linear.speed)
        self._linear = linear._replace(speed=self.speed)
        if self.error > AGREEMENT * max(abs(linear.speed), linear.growth / linear.decay):
            warn(f"The grid is too coarse: the cell size changes the speed by {self.error:.2g}. Raise cells.")

    def _measure(self, system: System, slower: list[LinearSpeed]) -> None:
        """A set that is slower while few may be pushed past the others, and so may all sets together."""
        linear = self._linear
        try:
            line, front = self._simulated(system, linear, linear.seeded)
        except EpifieldError as error:
            self.notes.append(
                f"No front was simulated, so the real one may be faster: {str(error).rstrip('.')}."
            )
            return
        scale = sum(line.speeds) / 2 if self.decay and line.is_pulled else 0.0
        rivals = [(one, one.seeded) for one in slower]
        together = tuple(dict.fromkeys(name for one in (linear, *slower) for name in one.seeded))
        if len(together) > len(linear.seeded):
            rivals.append((linear, together))
        if self.accelerates:
            rivals = []
        for one, seeded in rivals:
            with suppress(EpifieldError):
                other_line, other = self._simulated(system, one, seeded)
                to_beat = front.speed + AGREEMENT * (scale or abs(front.speed)) if front else -math.inf
                if other and other.speed > to_beat:
                    line, front = other_line, other
        self._front = front
        if front is None:
            if linear.growth > 0:
                warn("The simulated outbreak faded, and formed no front. Check with simulate.")
            else:
                self.notes.append(
                    "No front could be lit: the outbreak died out from half of the hosts, from all of them, "
                    "and from the densities of [initial]. If another state keeps it up, start from that."
                )
        elif not self.accelerates:
            if front.names != linear.dispersion.infected:
                self.notes.append(f"The simulated front is that of {' + '.join(front.names)}.")
            if not line.is_steady:
                warn("The simulated front had not settled to one speed, so its speed is rough.")
            self._compare(line, front, scale or line.scale_of(front))

    def _simulated(
        self, system: System, linear: LinearSpeed, seeded: tuple[str, ...]
    ) -> tuple[Line, Front | None]:
        """On the scales of the linear front, unless there is none or it is left far behind."""
        written = system.initial[:, system.initial[system.rows(seeded)].sum(axis=0).argmax()]
        names = linear.dispersion.infected if linear.growth > 0 else seeded
        with quietly():
            if linear.growth > 0:
                with suppress(LineTooShortError):
                    line = Line(linear, self.direction, names, seeded, written, is_pulled=True)
                    return line, line.first_front()
            line = Line(linear, self.direction, names, seeded, written, is_pulled=False)
            return line, line.first_front()

    def _compare(self, line: Line, front: Front, scale: float) -> None:
        """A difference may be the line's own grid error, so finer cells must confirm it."""
        linear, change = self._linear.speed, math.inf
        with quietly(), suppress(EpifieldError):
            for refinement in _REFINEMENTS:
                if abs(front.speed - linear) < AGREEMENT * scale / 2 or change < _CONVERGED * scale:
                    break
                if (finer := line.front(refinement)) is not None:
                    front, change = finer, abs(finer.speed - front.speed)
                    scale = max(scale, front.speed - linear)
        self._front, self.measured = front, front.speed
        excess = front.speed - linear
        if AGREEMENT * scale < change < math.inf and abs(excess) > 2 * change:
            warn(f"The simulated front depends on its grid: finer cells changed its speed by {change:.2g}.")
        if abs(excess) <= AGREEMENT * scale:
            self.pushed = False
        elif abs(excess) <= 2 * change:
            warn("The simulated front still depends on its grid, so it is not known whether it is pushed.")
        else:
            self.pushed = excess > 0
            if excess < 0 < self.growth_rate:
                warn("The simulated front is slower than the linear speed. It may not have settled yet.")
