"""The search for all branches: from the seeds, and from each critical point that they have."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from ...system import scales
from ..equilibrium.families import depends_on_path
from ..equilibrium.stability import stability
from ..reproduction.disease_free import cured
from .classes import by_site
from .corrector import Corrector, Vector
from .critical import Crossing, Detection
from .family import Family, averaged
from .inverse import can_hold_totals
from .path import End, Path, Point, both_ways, follow
from .seeds import proposals
from .switching import BranchSwitch, branch_switch, first_point
from .waves import oscillating_wavenumber

# Each island doubles the branches. Beyond the second number, only those that start out stable are followed.
_MOST_BRANCHES, _ALL_BRANCHES = 40, 16
# Patterned branches from each Turing point on a line. In a plane each costs far more, so there is one.
_PATTERNS_ON_A_LINE = 3
# A branch has ended at a critical point if this near. A pattern's shape must also be this like the mode.
_NEAR, _ALIKE = 0.01, 0.9
# A branch along which the setting changes by less than this is neither forward nor backward.
_VERTICAL = 1e-7
# A compartment that Newton's method brings down to this share of a seed's is empty.
_EMPTIED = 1e-9
# Mirror images agree within this share. It is well below the square of a pattern's first amplitude.
_MIRRORED = 1e-6
# From a pitchfork that was met on its side branch, the other branch is sought this share of the range away.
_ASIDE = 2e-3
_IMAGES = "A branch stands for its mirror images and shifts too, which are not listed."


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
        self.branches: list[Detection] = []
        self.critical: list[Critical] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._pitchforks: list[Vector] = []
        self._neutral: list[bool] = []
        self._switches: list[tuple[Critical, BranchSwitch]] = []
        self._met: list[Vector] = []
        self._search()
        self.critical = list(map(self._completed, self.critical))

    def _search(self) -> None:
        """Beside hosts that breed, the empty state is shown only if they can die out."""
        family, system = self.family, self.family.middle
        is_breeding = system.is_amplifying & ~family.is_infected
        # A conserved total, as of vectors, stays when the hosts have gone.
        is_kept = family.is_conserved & (is_breeding & ~family.is_conserved).any()
        nobody = [Vector(cured(family.at(place)) * is_kept[:, None], place) for place in (0.0, 1.0)]
        can_be_empty = not (family.present(nobody[0].state)[~is_kept].any() or family.has_hidden_totals)
        if can_be_empty and not system.model.infected:
            self._explore(nobody[0])
        for guess in proposals(family, self._states_at):
            if guess.state.any() or not (self.branches or is_breeding.any()):
                self._explore(guess)
        if can_be_empty and any(map(self._is_stable, nobody)):
            self._explore(nobody[0])

    def _explore(self, guess: Vector) -> None:
        """Its branch, and all that lead on from it: first from stable states, in case room runs out."""
        self._from_seed(guess)
        while self._switches or self._met:
            if self._switches:
                self._switches.sort(key=lambda switch: not self._borders_stable(switch[0]))
                found = self._leave(*self._switches.pop(0))
                # The later waves give patterns, but their points are not named.
                if found.crossing.kind != "branch":
                    self.critical.append(found)
            elif not self._is_known(met := self._met.pop(0)):
                self._from_seed(met)

    def _borders_stable(self, found: Critical) -> bool:
        return self.branches[found.branch].borders_stable(found.crossing.position)

    def _states_at(self, place: float) -> list[np.ndarray]:
        return [state for branch in self.branches for state in branch.path.states_at(place)]

    def _is_known(self, point: Vector) -> bool:
        if any(branch.path.holds(point) for branch in self.branches):
            return True
        if is_image := any(branch.path.holds_image(point) for branch in self.branches):
            self.notes.append(_IMAGES)
        return is_image

    def _is_one_of_many(self, point: Vector) -> bool:
        """Of a family of steady states, only the disease-free one of the start is followed."""
        # The corrector has picked the endemic member by the people in transit.
        is_fixed = self.family.has_hidden_totals and self._is_endemic(point)
        if self.branches and not is_fixed and depends_on_path(self.family.at(point.place), point.state):
            return True
        return self._is_endemic(point) in self._neutral and self._is_neutral(point)

    def _is_endemic(self, point: Vector) -> bool:
        return bool(point.state[self.family.is_infected].any())

    def _is_neutral(self, point: Vector) -> bool:
        if self.family.has_hidden_totals:
            return False
        return stability(self.family.at(point.place), point.state).has_zero

    def _is_stable(self, point: Vector) -> bool:
        return not len(stability(self.family.at(point.place), point.state).growing)

    def _has_room(self, point: Vector) -> bool:
        if len(self.branches) >= _MOST_BRANCHES:
            self.warnings.append(f"Only the first {_MOST_BRANCHES} branches were followed. Narrow the range.")
            return False
        if len(self.branches) < _ALL_BRANCHES or self._is_stable(point):
            return True
        self.notes.append(f"After the first {_ALL_BRANCHES}, branches that start out unstable were left out.")
        return False

    def _from_seed(self, guess: Vector) -> None:
        family, state = self.family, guess.state
        system, present = family.at(guess.place), family.present(state)
        if any(np.any((g.totals(present) == 0) & (g.totals(system.initial) > 0)) for g in system.groups):
            return
        if not system.has_delays and family.has_hidden_totals and not can_hold_totals(system, present):
            return
        corrector = Corrector(family, present, scales.sizes(state), family.stays_uniform(state))
        with suppress(ComputationError):
            start = corrector.correct(guess._replace(state=state.copy()))
            is_left = by_site(start.state, family.sites) > _EMPTIED * state.sum(axis=1, keepdims=True)
            if (present & ~family.present(start.state * is_left)).any():
                self._from_seed(start._replace(state=start.state * is_left))
            elif family.stays_uniform(start.state) and not corrector.is_uniform:
                self._from_seed(start._replace(state=averaged(start.state)))
            elif not (self._is_known(start) or self._is_one_of_many(start)) and self._has_room(start):
                self._add(both_ways(corrector, start, self._pitchforks))

    def _add(self, path: Path) -> None:
        if not (self._is_vertical(path) or self._is_second_member(path)):
            detection = Detection(path)
            if not self._is_side_branch(detection):
                self._keep(detection)
        if not path.is_pattern:
            self._met += [end.meets for end in path.ends if end.meets is not None and end.meets.state.any()]

    def _is_vertical(self, path: Path) -> bool:
        """Steady states that exist at one value only, as where two strains are equally fit."""
        places = [point.at.place for point in path.points]
        if len(places) < 4 or np.ptp(places) > _VERTICAL:
            return False
        self.notes.append(f"At {self.family.describe(places[0])} there is a whole line of steady states.")
        return True

    def _is_second_member(self, path: Path) -> bool:
        """An eigenvalue that is 0 all along a branch points along a family, of which one member is shown."""
        samples = [path.points[len(path.points) * k // 3].at for k in (1, 2)]
        if path.is_pattern or len(path.points) < 4 or not all(map(self._is_neutral, samples)):
            return False
        if (is_endemic := self._is_endemic(samples[0])) in self._neutral:
            return True
        self._neutral.append(is_endemic)
        if is_endemic or not self.family.middle.model.infected:
            self.notes.append(
                "The steady states form a family, of which the start decides. One member is shown."
            )
        return False

    def _is_side_branch(self, detection: Detection) -> bool:
        """One that was met before its pitchfork is followed anew from there, so that no seed matters."""
        path = detection.path
        for crossing in (crossing for crossing in detection.crossings if crossing.kind == "turn"):
            here = path.at(crossing.position)
            if all(path.corrector.distance(here, pitchfork) > _NEAR for pitchfork in self._pitchforks):
                self._pitchforks.append(here)
                # It has turned back, so only the other branch lies ahead.
                ahead = here.place + (-_ASIDE if crossing.rises else _ASIDE)
                # The Jacobian at this very state may be singular whatever the setting.
                self._explore(Vector((1 + _ASIDE) * here.state, ahead).in_range())
                if all(self._is_known(path.points[len(path.points) * k // 4].at) for k in (1, 3)):
                    return True
        return False

    def _keep(self, detection: Detection) -> None:
        number, path = len(self.branches), detection.path
        self.branches.append(detection)
        self._update(number + 1)
        switches: list[tuple[Critical, BranchSwitch]] = []
        for crossing in detection.crossings:
            if crossing.kind == "branch":
                switches += self._switches_at(number, crossing)
            else:
                self.critical.append(self._described(number, crossing))
        system = self.family.middle
        is_line = system.grid is not None and system.grid.dimension == 1
        self._switches += switches
        if is_line and not system.has_delays and any(switch.kind == "turing" for _, switch in switches):
            for crossing in detection.later_waves(_PATTERNS_ON_A_LINE - 1):
                with suppress(ComputationError):
                    self._switches.append((Critical(number, crossing), branch_switch(path, crossing)))

    def _described(self, number: int, crossing: Crossing) -> Critical:
        path = self.branches[number].path
        state, place = path.at(crossing.position)
        system = self.family.at(place)
        if crossing.kind != "hopf" or system.grid is None or not path.corrector.is_uniform:
            return Critical(number, crossing)
        wavenumber = oscillating_wavenumber(system.grid, system.delayed_jacobian(state), crossing.root)
        return Critical(number, crossing, wavenumber=wavenumber)

    def _switches_at(self, number: int, crossing: Crossing) -> list[tuple[Critical, BranchSwitch]]:
        path = self.branches[number].path
        try:
            switch = branch_switch(path, crossing)
        except ComputationError as error:
            named = crossing._replace(kind="secondary" if crossing.members is None else "transcritical")
            self.critical.append(Critical(number, named, failure=str(error).rstrip(".")))
            return []
        if switch.kind == "pitchfork":
            self._pitchforks.append(path.at(crossing.position))
        return [(Critical(number, crossing._replace(kind=switch.kind), wavenumber=switch.wavenumber), switch)]

    def _leave(self, found: Critical, switch: BranchSwitch) -> Critical:
        here = self.branches[found.branch].path.at(found.crossing.position)
        if not switch.is_feasible(here):
            return found
        try:
            slopes = self._follow_sides(here, switch, is_invasion=found.crossing.members is not None)
        except ComputationError as error:
            return found._replace(failure=str(error).rstrip("."))
        return self._directed(found, slopes)

    def _follow_sides(self, here: Vector, switch: BranchSwitch, is_invasion: bool) -> list[float]:
        """Both signs of the mode, unless one is negative, or gives the same pattern mirrored or shifted."""
        grid, first = self.family.middle.grid, first_point(here, switch, 1)
        if is_invasion:
            return [self._follow(here, switch, first)]
        if not (switch.wavenumber and grid is not None and grid.mask is None):
            second = first_point(here, switch, -1)
            if not (switch.is_pattern and _is_mirrored(first.at, second.at)):
                return [self._follow(here, switch, start) for start in (first, second)]
        self.notes.append(_IMAGES)
        return [self._follow(here, switch, first)]

    def _directed(self, found: Critical, slopes: list[float]) -> Critical:
        path, crossing = self.branches[found.branch].path, found.crossing
        unstable_side = path.slope(round(crossing.position)) * (1 if crossing.rises else -1)
        if min(map(abs, slopes)) < _VERTICAL or min(slopes) * max(slopes) < 0:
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
                if end.meets is not None and path.corrector.distance(end.meets, here) < _NEAR:
                    return self._directed(found, [sign * other.points[index].tangent.place])
        where = self.family.describe(here.place)
        if depends_on_path(self.family.at(here.place), here.state):
            self.notes.append(
                f"No branch leaves at {where}: an outbreak burns out, or its end depends on the start."
            )
        else:
            self.warnings.append(f"The branch that leaves at {where} was not found: {found.failure}.")
        return found

    def _follow(self, here: Vector, switch: BranchSwitch, start: Point) -> float:
        """Add the branch if it is new. Give how the setting changes as it sets out."""
        has_faded = switch.is_pattern and self._has_faded(here, switch)
        if not (has_faded or self._is_known(start.at)) and self._has_room(start.at):
            corrector = replace(switch.corrector)
            can_fade = switch.is_pattern and self.family.is_uniform
            points, end = follow(corrector, start, can_fade, self._pitchforks)
            ends = End("it branches off", here), end
            path = Path(corrector, points, ends, switch.is_pattern, switch.wavenumber)
            self._add(path)
            if self._is_vertical(path):
                return 0.0
        return start.tangent.place

    def _has_faded(self, here: Vector, switch: BranchSwitch) -> bool:
        """Whether a pattern from another Turing point has ended at this one."""
        corrector = switch.corrector
        for path in (branch.path for branch in self.branches if branch.path.is_pattern):
            if (end := path.ends[1].meets) is not None and corrector.distance(end, here) < _NEAR:
                last, mode = path.points[-1].tangent._replace(place=0.0), Vector(switch.mode, 0.0)
                if np.abs(corrector.dot(corrector.unit(last), corrector.unit(mode))) > _ALIKE:
                    return True
        return False
