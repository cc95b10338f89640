"""Pseudo-arclength continuation: from one steady state along its branch, through folds and corners."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from .corrector import Corrector, Vector

# Steps, in units in which the range and each compartment's largest density are 1.
_FIRST, _LONGEST, _SHORTEST, _GROWTH = 4e-3, 0.04, 5e-7, 1.8
_MOST_POINTS = 600
# The most that a step may turn, in radians. More could be a leap onto another branch.
_TURN = 0.25
# Where the setting makes up this much of the tangent it is held fixed, so one system serves the whole step.
_FLAT = 0.7
# A step covers at most this share of the way to where a compartment dies out, and ends this near it.
_TOWARDS_ZERO, _AT_ZERO = 0.8, 2e-4
# A corner is looked round from these distances beyond it, and left with a step of this length.
_BEYOND_CORNER, _FROM_CORNER = (2e-6, 2e-5), 1e-4
# A chord passes its arc within this share of its length, by `_TURN`.
_SAG = 0.1
# A pattern is too steep once neighbouring cells differ by this share of its peak.
_STEEP = 0.5


class Point(NamedTuple):
    at: Vector
    tangent: Vector


class End(NamedTuple):
    """Why a branch ends. It `meets` the branch through a state, or `fails`, or else needs no remark."""

    reason: str
    meets: Vector | None = None
    fails: bool = False


@dataclass(eq=False)
class Path:
    """The points of a branch in order. A position counts them, and may lie between two."""

    corrector: Corrector
    points: list[Point]
    ends: tuple[End, End]
    is_pattern: bool = False
    wavenumber: float | None = None
    _between: dict[float, Vector] = field(default_factory=dict)

    def at(self, position: float) -> Vector:
        index, share = int(position), position % 1
        if not share or self.is_corner(position):
            return self.points[round(position)].at
        if position not in self._between:
            first, second = self.points[index : index + 2]
            chord = second.at.plus(first.at, -1)
            guess = first.at.plus(chord, share)
            is_flat = min(abs(first.tangent.place), abs(second.tangent.place)) > _FLAT
            self._between[position] = self.corrector.correct(guess, None if is_flat else chord)
        return self._between[position]

    def is_corner(self, position: float) -> bool:
        """Whether it lies within the short step round a corner."""
        first, second = self.points[math.floor(position)], self.points[math.ceil(position)]
        length, turn = (self.corrector.length(b.plus(a, -1)) for a, b in zip(first, second, strict=True))
        return length < 2 * _FROM_CORNER and turn > _TURN

    def slope(self, position: float) -> float:
        """How fast the setting changes along the branch."""
        nearest = self.points[round(position)].tangent
        if not position % 1 or self.is_corner(position):
            return nearest.place
        return self.corrector.tangent(self.at(position), nearest).place

    @property
    def line(self) -> list[Vector]:
        """The points, and the states at which it meets other branches."""
        first, last = ([] if end.meets is None else [end.meets] for end in self.ends)
        return [*first, *(point.at for point in self.points), *last]

    def holds(self, point: Vector) -> bool:
        if not np.array_equal(
            point.state.any(axis=1), self.points[len(self.points) // 2].at.state.any(axis=1)
        ):
            return False
        return any(_on_chord(self.corrector, a, b, point) for a, b in pairwise(self.line))


def _on_chord(corrector: Corrector, first: Vector, second: Vector, point: Vector) -> bool:
    chord, offset = second.plus(first, -1), point.plus(first, -1)
    length = corrector.length(chord)
    share = np.clip(corrector.dot(offset, chord) / (length**2 or 1.0), 0, 1)
    return corrector.length(offset.plus(chord, -share)) <= _SAG * length + _BEYOND_CORNER[0]


def both_ways(corrector: Corrector, start: Vector) -> Path:
    tangent = corrector.tangent(start)
    onward, last = follow(corrector, Point(start, tangent))
    if last is _CLOSED:
        return Path(corrector, onward, (last, last))
    back, first = follow(corrector, Point(start, tangent.times(-1)))
    turned = [Point(point.at, point.tangent.times(-1)) for point in back[:0:-1]]
    return Path(corrector, turned + onward, (first, last))


_CLOSED, _OUT_OF_RANGE = End("it closes on itself"), End("it leaves the range")


def follow(
    corrector: Corrector, start: Point, is_pattern: bool = False, forks: Sequence[Vector] = ()
) -> tuple[list[Point], End]:
    """It ends at any of `forks`, beyond which it would only be its own mirror image."""
    points, step = [start], _FIRST
    while len(points) < _MOST_POINTS:
        here = points[-1].at
        corrector.scale = np.maximum(corrector.scale, here.state.max(axis=1))
        tangent = corrector.unit(points[-1].tangent)
        if here.place == float(tangent.place > 0):
            return points, _OUT_OF_RANGE
        if is_pattern and (spike := _spike(corrector, here)):
            return points, End(spike, fails=True)
        room, end = _room(corrector, Point(here, tangent), is_pattern)
        if room < (_FIRST if is_pattern else _AT_ZERO):
            return points, end
        try:
            point, step = _next(corrector, Point(here, tangent), min(step, _TOWARDS_ZERO * room))
        except ComputationError as error:
            return points, End(str(error).rstrip("."), fails=True)
        for fork in (
            fork for fork in forks if len(points) > 3 and _on_chord(corrector, here, point.at, fork)
        ):
            return points, End("the pattern fades", fork)
        is_back = len(points) > 3 and corrector.dot(point.tangent, start.tangent) > 0
        if is_back and _on_chord(corrector, here, point.at, start.at):
            return [*points, start], _CLOSED
        points.append(point)
    return points, End(f"it has not left the range after {_MOST_POINTS} steps", fails=True)


def _spike(corrector: Corrector, point: Vector) -> str | None:
    """A pattern that the grid does not resolve catches on its cells, and folds at each."""
    system = corrector.family.middle
    if (grid := system.grid) is None:
        return None
    for name, density in zip(system.names, point.state, strict=True):
        box = grid.to_box(density, np.nan)
        jumps = (np.nanmax(np.abs(np.diff(box, axis=axis)), initial=0) for axis in range(grid.dimension))
        if max(jumps) > _STEEP * density.max():
            return f"{name} has become too steep for the grid, so use more cells"
    return None


def _room(corrector: Corrector, point: Point, is_pattern: bool) -> tuple[float, End]:
    """How far it is along the tangent to where a lineage dies out or a pattern fades, within the range."""
    (here, tangent), system = point, corrector.family.middle
    sizes = [(here.state[rows].sum(), tangent.state[rows].sum()) for rows in system.lineages]
    if is_pattern:
        waves, change = (Vector(v.state - v.state.mean(axis=1, keepdims=True), 0.0) for v in point)
        sizes.append((corrector.dot(waves, waves), corrector.dot(waves, change)))
    ways = [size / -rate if rate < 0 < size else np.inf for size, rate in sizes]
    if (room := min(ways, default=np.inf)) == np.inf or not 0 < (there := here.plus(tangent, room)).place < 1:
        return np.inf, _OUT_OF_RANGE
    if ways.index(room) == len(system.lineages):
        return room, End("the pattern fades", there)
    is_gone = there.state.sum(axis=1) < _SAG * here.state.sum(axis=1)
    names = " and ".join(np.array(system.names)[is_gone])
    return room, End(f"nobody is left in {names}", there._replace(state=there.state * ~is_gone[:, None]))


def _next(corrector: Corrector, point: Point, step: float) -> tuple[Point, float]:
    """The next point, and the step to try from it."""
    while True:
        try:
            new, turn = _step(corrector, point, step)
            return new, min(step * min(_GROWTH, 0.6 * _TURN / (turn + _SHORTEST)), _LONGEST)
        except ComputationError:
            if (step := step / 3) < _SHORTEST:
                if (beyond := _round_corner(corrector, point)) is None:
                    raise
                return beyond, _FROM_CORNER


def _step(corrector: Corrector, point: Point, step: float) -> tuple[Point, float]:
    here, tangent = point
    guess, normal = here.plus(tangent, step), None if abs(tangent.place) > _FLAT else tangent
    if not 0 <= guess.place <= 1:
        end = float(guess.place > 1)
        guess, normal = here.plus(tangent, (end - here.place) / tangent.place)._replace(place=end), None
    new = corrector.correct(guess, normal)
    onward = corrector.tangent(new, tangent)
    turn = max(corrector.length(onward.plus(tangent, -1)), corrector.length(new.plus(guess, -1)) / step)
    if turn > _TURN:
        raise ComputationError("it turns too sharply")
    return Point(new, onward), turn


def _round_corner(corrector: Corrector, point: Point) -> Point | None:
    """Where a min or max changes sides the branch has a corner, at which it may even turn back."""
    here, tangent = point
    for distance, sign in product(_BEYOND_CORNER, (1, -1)):
        beyond = here.plus(tangent, distance)
        with suppress(ComputationError):
            way = corrector.tangent(beyond._replace(place=min(max(beyond.place, 0.0), 1.0)), tangent)
            if corrector.length(way.plus(tangent, -1)) > _SAG * _TURN:
                return _step(corrector, Point(beyond, way.times(sign)), _FROM_CORNER)[0]
    return None
