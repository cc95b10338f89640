"""The search for all branches: from the seeds, and from each critical point that they have."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from ...system import survey
from ..steady.families import depends_on_path
from .corrector import Corrector, Vector
from .critical import Crossing, Examination
from .family import Family
from .path import End, Path, Point, both_ways, follow
from .seeds import proposals
from .switching import Departure, departure, first_point

MOST_BRANCHES = 24
# Patterned branches from each Turing point on a line. In a plane each costs far more, so there is one.
_PATTERNS_ON_A_LINE = 3
# A branch has ended at a critical point if this near. A pattern's shape must also be this like the mode.
_NEAR, _ALIKE = 0.01, 0.9
# A branch along which the setting changes by less than this is neither forward nor backward.
_UPRIGHT = 1e-7
# A compartment that Newton's method brings down to this share of a seed's is empty.
_EMPTIED = 1e-9
# Mirror images agree within this share. It is well below the square of a pattern's first amplitude.
_MIRRORED = 1e-6


class Critical(NamedTuple):
    """A crossing on the branch of this number, with what was learnt by leaving it."""

    branch: int
    crossing: Crossing
    direction: str | None = None
    wavenumber: float | None = None
    failure: str = ""


def _is_mirrored(one: Vector, other: Vector) -> bool:
    """Whether they have the same densities, in another order."""
    return np.allclose(np.sort(one.state), np.sort(other.state), rtol=_MIRRORED, atol=0)


class Diagram:
    def __init__(self, family: Family, update: Callable[[float], None]) -> None:
        self.family, self._update = family, update
        self.branches: list[Examination] = []
        self.critical: list[Critical] = []
        self.notes: list[str] = []
        self.doubts: list[str] = []
        for guess in proposals(family):
            self._from_seed(guess)
        self.critical = list(map(self._completed, self.critical))

    def _is_known(self, point: Vector) -> bool:
        return any(branch.path.holds(point) for branch in self.branches)

    def _is_one_of_many(self, point: Vector) -> bool:
        """Of a family of steady states, only the disease-free one of the start is followed."""
        return bool(self.branches) and depends_on_path(self.family.at(point.place), point.state)

    def _from_seed(self, guess: Vector) -> None:
        family, state = self.family, guess.state
        if not state.any() or self._is_known(guess):
            return
        corrector = Corrector(family, family.present(state), survey.sizes(state), family.is_even)
        with suppress(ComputationError):
            start = corrector.correct(guess)
            is_left = start.state.max(axis=1) > _EMPTIED * state.max(axis=1)
            if (state.any(axis=1) & ~is_left).any():
                self._from_seed(start._replace(state=start.state * is_left[:, None]))
            elif not (self._is_known(start) or self._is_one_of_many(start)):
                self._add(both_ways(corrector, start))

    def _add(self, path: Path) -> None:
        if len(self.branches) >= MOST_BRANCHES:
            self.doubts.append(f"Only the first {MOST_BRANCHES} branches were followed. Narrow the range.")
            return
        number, examined = len(self.branches), Examination(path)
        self.branches.append(examined)
        self._update(number + 1)
        for crossing in examined.crossings:
            is_left = crossing.kind in ("transcritical", "turing") and not path.is_pattern
            self.critical.append(self._leave(number, crossing) if is_left else Critical(number, crossing))
        system = self.family.middle
        is_line = len(system.space.labels) == 1 and path.corrector.is_even and not system.has_delays
        if is_line and any(crossing.kind == "turing" for crossing in examined.crossings):
            for crossing in examined.later_waves(_PATTERNS_ON_A_LINE - 1):
                self._leave(number, crossing)
        for end in path.ends:
            if end.meets is not None and not path.is_pattern:
                self._from_seed(end.meets)

    def _leave(self, number: int, crossing: Crossing) -> Critical:
        path = self.branches[number].path
        here, found = path.at(crossing.position), Critical(number, crossing)
        try:
            way = departure(path, crossing)
            if not way.is_pattern:
                found = found._replace(crossing=crossing._replace(kind="transcritical"))
            found = found._replace(wavenumber=way.wavenumber)
            slopes = self._follow_sides(number, here, way, is_invasion=bool(crossing.rows))
        except ComputationError as error:
            return found._replace(failure=str(error).rstrip("."))
        return self._directed(found, slopes)

    def _follow_sides(self, number: int, here: Vector, way: Departure, is_invasion: bool) -> list[float]:
        """Both signs of the mode, unless one is negative, or gives the same pattern mirrored or shifted."""
        grid, first = self.family.middle.grid, first_point(here, way, 1)
        if is_invasion:
            return [self._follow(here, way, first)]
        if not (way.wavenumber and grid is not None and grid.mask is None):
            second = first_point(here, way, -1)
            if not (way.is_pattern and _is_mirrored(first.at, second.at)):
                return [self._follow(here, way, start) for start in (first, second)]
        self.notes.append("A pattern stands for its mirror images and shifts too, which are not listed.")
        # On an even state a pattern is seen to fade. On another, it fades at a Turing point.
        parent = self.branches[number]
        forks = [parent.path.at(found.position) for found in parent.crossings if found.kind == "turing"]
        return [self._follow(here, way, first, () if self.family.is_even else forks)]

    def _directed(self, found: Critical, slopes: list[float]) -> Critical:
        path, crossing = self.branches[found.branch].path, found.crossing
        unstable_side = path.slope(round(crossing.position)) * (1 if crossing.rises else -1)
        if min(map(abs, slopes)) < _UPRIGHT:
            return found
        is_forward = all(slope * unstable_side > 0 for slope in slopes)
        return found._replace(direction="forward" if is_forward else "backward")

    def _completed(self, found: Critical) -> Critical:
        """A branch that could not be reached from a critical point may have been followed into it."""
        if not found.failure:
            return found
        path = self.branches[found.branch].path
        here = path.at(found.crossing.position)
        for other in (branch.path for branch in self.branches):
            for end, index, sign in zip(other.ends, (0, -1), (1, -1), strict=True):
                if end.meets is not None and path.corrector.length(end.meets.plus(here, -1)) < _NEAR:
                    return self._directed(found, [sign * other.points[index].tangent.place])
        where = self.family.describe(here.place)
        if depends_on_path(self.family.at(here.place), here.state):
            self.notes.append(
                f"No branch leaves at {where}: an outbreak burns out, or its end depends on the start."
            )
        else:
            self.doubts.append(f"The branch that leaves at {where} was not found: {found.failure}.")
        return found

    def _follow(self, here: Vector, way: Departure, start: Point, forks: Sequence[Vector] = ()) -> float:
        """Add the branch if it is new. Give how the setting changes as it sets out."""
        if not (self._has_faded(here, way) if way.is_pattern else self._is_known(start.at)):
            points, end = follow(way.corrector, start, way.is_pattern and self.family.is_even, forks)
            ends = (End("it branches off", here), end)
            self._add(Path(way.corrector, points, ends, way.is_pattern, way.wavenumber))
        return start.tangent.place

    def _has_faded(self, here: Vector, way: Departure) -> bool:
        """Whether a pattern from another Turing point has ended at this one."""
        corrector = way.corrector
        for path in (branch.path for branch in self.branches if branch.path.is_pattern):
            if (end := path.ends[1].meets) is not None and corrector.length(end.plus(here, -1)) < _NEAR:
                last, mode = path.points[-1].tangent._replace(place=0.0), Vector(way.mode, 0.0)
                if np.abs(corrector.dot(corrector.unit(last), corrector.unit(mode))) > _ALIKE:
                    return True
        return False
