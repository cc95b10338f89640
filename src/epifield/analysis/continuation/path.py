"""Pseudo-arclength continuation: from one steady state along its branch, through folds and corners."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from .classes import by_site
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
# Two states that Newton's method has found are the same within this length.
_SAME = 1e-5


class Point(NamedTuple):
    at: Vector
    tangent: Vector


class End(NamedTuple):
    """Why a branch ends. It `meets` the branch through a state, or `fails`, or else needs no remark."""

    reason: str
    meets: Vector | None = None
    fails: bool = False


CLOSED, _OUT_OF_RANGE = End("it closes on itself"), End("it leaves the range")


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
            chord = second.at.minus(first.at)
            # Hermite's cubic, since beside a branch point the chord may lie nearer to the other branch.
            guess, length = first.at.plus(chord, share), self.corrector.length(chord)
            for end, weight in ((first, 1 - share), (second, -share)):
                bend = self.corrector.unit(end.tangent).times(length).minus(chord)
                guess = guess.plus(bend, share * (1 - share) * weight)
            is_flat = min(abs(first.tangent.place), abs(second.tangent.place)) > _FLAT
            self._between[position] = self.corrector.correct(guess.in_range(), None if is_flat else chord)
        return self._between[position]

    def is_corner(self, position: float) -> bool:
        """Whether it lies within the short step round a corner."""
        first, second = self.points[math.floor(position)], self.points[math.ceil(position)]
        length, turn = (self.corrector.distance(*pair) for pair in zip(first, second, strict=True))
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
        """Whether a steady state lies on it."""
        corrector, line = self.corrector, self.line
        if not np.array_equal(corrector.family.filled(point.state), corrector.present):
            return False
        for first, second in pairwise(line):
            if not _on_chord(corrector, first, second, point):
                continue
            if any(end.meets is first or end.meets is second for end in self.ends):
                return True
            # Another branch can run closer to a chord than its own arc does.
            chord = second.minus(first)
            share = corrector.dot(point.minus(first), chord) / corrector.dot(chord, chord)
            try:
                own = corrector.correct(first.plus(chord, share), chord)
            except ComputationError:
                return True
            if corrector.distance(own, point) < _SAME:
                return True
        return False

    def holds_image(self, point: Vector) -> bool:
        """Whether a mirror image of it does."""
        return any(map(self.holds, list(_images(self.corrector, point, self.points))[1:]))

    def direction(self, position: float) -> Vector:
        """Between its neighbours' tangents, since at a branch point there is no one tangent."""
        index = min(int(position), len(self.points) - 2)
        first, second = (self.corrector.unit(point.tangent) for point in self.points[index : index + 2])
        return first.plus(second.minus(first), position - index)

    def states_at(self, place: float) -> Iterator[np.ndarray]:
        """Its states at one value of the setting, or next to them."""
        for first, second in pairwise(self.line):
            if first.place != second.place and (first.place - place) * (second.place - place) <= 0:
                share = (place - first.place) / (second.place - first.place)
                guess = first.plus(second.minus(first), share)._replace(place=place)
                # On a large grid it only serves a coarser one.
                if self.corrector.is_uniform or self.corrector.family.is_small:
                    with suppress(ComputationError):
                        guess = self.corrector.correct(guess)
                yield guess.state


def _on_chord(corrector: Corrector, first: Vector, second: Vector, point: Vector) -> bool:
    chord, offset = second.minus(first), point.minus(first)
    length = corrector.length(chord)
    share = np.clip(corrector.dot(offset, chord) / (length**2 or 1.0), 0, 1)
    return corrector.length(offset.plus(chord, -share)) <= _SAG * length + _BEYOND_CORNER[0]


def both_ways(corrector: Corrector, start: Vector, pitchforks: Sequence[Vector]) -> Path:
    tangent = corrector.tangent(start)
    onward, last = follow(corrector, Point(start, tangent), pitchforks=pitchforks)
    if last is CLOSED:
        return Path(corrector, onward, (last, last))
    back, first = follow(corrector, Point(start, tangent.times(-1)), pitchforks=pitchforks)
    turned = [Point(point.at, point.tangent.times(-1)) for point in back[:0:-1]]
    return Path(corrector, turned + onward, (first, last))


def follow(
    corrector: Corrector, start: Point, is_pattern: bool = False, pitchforks: Sequence[Vector] = ()
) -> tuple[list[Point], End]:
    """It ends at any of `pitchforks`, beyond which it would only be its own mirror image."""
    points, step = [start], _FIRST
    while len(points) < _MOST_POINTS:
        here = points[-1].at
        corrector.scale = np.maximum(corrector.scale, here.state.max(axis=1))
        tangent = corrector.unit(points[-1].tangent)
        if here.place == float(tangent.place > 0):
            return points, _OUT_OF_RANGE
        if is_pattern and (reason := _too_steep(corrector, here)):
            return points, End(reason, fails=True)
        room, end = _nearest_end(corrector, Point(here, tangent), is_pattern)
        if room < (_FIRST if is_pattern else _AT_ZERO):
            return points, end
        try:
            point, step = _next(corrector, Point(here, tangent), min(step, _TOWARDS_ZERO * room))
        except ComputationError as error:
            return points, End(str(error).rstrip("."), fails=True)
        for pitchfork in pitchforks:
            if (met := _turns_at(corrector, points[-1], point, pitchfork)) is not None:
                return points, End("the pattern fades" if is_pattern else "it meets another branch", met)
        is_back = len(points) > 3 and corrector.dot(point.tangent, start.tangent) > 0
        if is_back and _on_chord(corrector, here, point.at, start.at):
            return [*points, start], CLOSED
        points.append(point)
    return points, End(f"it has not left the range after {_MOST_POINTS} steps", fails=True)


def _turns_at(corrector: Corrector, first: Point, second: Point, pitchfork: Vector) -> Vector | None:
    """The pitchfork, or its mirror image, if a step turns back there. Its other branch goes straight on."""
    if first.tangent.place * second.tangent.place > 0:
        return None
    images = _images(corrector, pitchfork, [first, second])
    return next((image for image in images if _on_chord(corrector, first.at, second.at, image)), None)


def _images(corrector: Corrector, point: Vector, others: Sequence[Point]) -> Iterator[Vector]:
    """The state, and on patches its likely mirror images: its cells in the orders that the others' have."""
    yield point
    if corrector.family.middle.space.is_network:
        weights = np.sqrt(np.arange(2, len(point.state) + 2)) / corrector.scale
        ordered = point.state[:, np.argsort(weights @ point.state)]
        for ranks in dict.fromkeys(tuple(np.argsort(np.argsort(weights @ at.state))) for at, _ in others):
            yield point._replace(state=ordered[:, list(ranks)])


def _too_steep(corrector: Corrector, point: Vector) -> str | None:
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


def _nearest_end(corrector: Corrector, point: Point, is_pattern: bool) -> tuple[float, End]:
    """The distance along the tangent to where, within the range, a class dies out or a pattern fades."""
    (here, tangent), family = point, corrector.family
    sizes = [(here.state[members].sum(), tangent.state[members].sum()) for members in family.classes]
    if is_pattern:
        waves, change = (Vector(v.state - v.state.mean(axis=1, keepdims=True), 0.0) for v in point)
        sizes.append((corrector.dot(waves, waves), corrector.dot(waves, change)))
    distances = [size / -rate if rate < 0 < size else np.inf for size, rate in sizes]
    if (room := min(distances, default=np.inf)) == np.inf:
        return np.inf, _OUT_OF_RANGE
    there = here.plus(tangent, room)
    if not 0 < there.place < 1:
        return np.inf, _OUT_OF_RANGE
    if distances.index(room) == len(family.classes):
        return room, End("the pattern fades", there)
    is_gone = by_site(there.state, family.sites) < _SAG * by_site(here.state, family.sites)
    names = " and ".join(np.array(family.middle.names)[is_gone.any(axis=1)])
    left = there.state * ~is_gone
    where = " in some places" if left[is_gone.any(axis=1)].any() else ""
    return room, End(f"nobody is left in {names}{where}", there._replace(state=left))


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
    guess = here.plus(tangent, step)
    normal = None if abs(tangent.place) > _FLAT else tangent
    if not 0 <= guess.place <= 1:
        end = float(guess.place > 1)
        guess, normal = here.plus(tangent, (end - here.place) / tangent.place)._replace(place=end), None
    new = corrector.correct(guess, normal)
    onward = corrector.tangent(new, tangent)
    turn = max(corrector.distance(onward, tangent), corrector.distance(new, guess) / step)
    if turn > _TURN:
        raise ComputationError("it turns too sharply")
    return Point(new, onward), turn


def _round_corner(corrector: Corrector, point: Point) -> Point | None:
    """Where a min or max changes sides the branch has a corner, at which it may even turn back."""
    here, tangent = point
    for distance, sign in product(_BEYOND_CORNER, (1, -1)):
        beyond = here.plus(tangent, distance)
        with suppress(ComputationError):
            way = corrector.tangent(beyond.in_range(), tangent)
            if corrector.distance(way, tangent) > _SAG * _TURN:
                return _step(corrector, Point(beyond, way.times(sign)), _FROM_CORNER)[0]
    return None
