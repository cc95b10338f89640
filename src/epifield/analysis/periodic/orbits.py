"""The cycle that a trajectory winds onto, as a fixed point of a Poincaré map.

Anderson's acceleration proposes a cycle. It counts once it attracts, and the trajectory is so near that the
map is all but linear between the two. A trajectory that only creeps is carried ahead along its own path.
"""

from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError, quietly
from ...system import conservation, scales
from ...system.system import System
from .floquet import FIRST, SHARPER, Multipliers, compared, multipliers
from .poincare import NoReturnError, PoincareMap, Point, ReturnMap

#: The error allowed in a turn of the cycle itself. The trajectory that leads there needs less care.
TOLERANCE, _ROUGH = 1e-8, 1e-6
#: The most turns that a cycle may have, as after period doubling.
MOST_TURNS = 16
# Anderson's acceleration draws on this many turns.
_ANDERSON_DEPTH = 12
# A cycle closes at a relative change of so many tolerances, within so many tries.
_CLOSING, _MOST_TRIES = 30, 40
# A trajectory that returns within the first share is worth a proposal. Within the second it has arrived.
_NEAR, _ARRIVED = 0.1, 1e-4
# Half way to the cycle, the map may bend by this share of the trajectory's own change.
_BEND = 0.02
# A compartment that stays below this share of its peak is measured against that, and dies out at its square.
_FAINT = 1e-4
# How long the trajectory is followed. On large grids, steps times values stay within the last.
_MOST_RETURNS, _MOST_STEPS, _MOST_WORK = 600, 60_000, 1e9
# Proposals wait while all steps are more than this many times those of the trajectory.
_PROPOSING = 2
# After so many turns a trajectory may leap, if that saves the second number of them.
_SLOW, _WORTH_LEAPING = 30, 4
# A leap changes the state, and the trajectory's direction, by no more than this share.
_LEAP = 0.2
# The most turns that are leapt. After many more, growth without end would look like rest.
_MOST_LEAPT = 300_000
# Multipliers are refined until they agree within the first, and the cycle moves by less than the second.
_SHARP, _IN_PLACE = 3e-4, 2e-5


class Orbit(NamedTuple):
    """`point.took` is the period. `sizes` are those by which changes in each row are weighed."""

    point: Point
    turns: int
    multipliers: Multipliers
    sizes: np.ndarray
    is_reached: bool = True

    @property
    def is_stable(self) -> bool:
        values, errors = self.multipliers
        return bool((np.abs(values) < 1 + errors).all())


def limit_cycle(system: System, state: np.ndarray) -> tuple[np.ndarray, float] | None:
    """A point of the cycle and its period, for rates that do not change in time. None if it never repeats."""
    section = ReturnMap(system, state)
    orbit = OrbitSearch(section, section.start).orbit()
    return None if orbit is None else (orbit.point.state, orbit.point.took)


class OrbitSearch:
    """Follows a trajectory turn by turn. `count` is the number of turns so far, and `time` what they took."""

    def __init__(self, poincare: PoincareMap, start: Point) -> None:
        self._poincare, self._point = poincare, start
        self._peak = start.state.max(axis=1)
        self._recent: deque[np.ndarray] = deque(maxlen=2 * MOST_TURNS + 1)
        self._highs: deque[np.ndarray] = deque(maxlen=MOST_TURNS)
        self._known: Orbit | None = None
        self._known_at, self.count, self.time = 0, 0, 0.0
        self._leapt, self._tolerance = 0, _ROUGH
        #: The distances from the known cycle, at the turns that have its phase.
        self._gaps: list[float] = []
        self._last_gap = np.inf
        #: The total of the infected after each turn.
        self.infected: list[float] = []

    def orbit(self, patience: float = 1.0) -> Orbit | None:
        """None if the trajectory does not repeat, within this share of the usual steps."""
        budget = max(_MOST_STEPS / 10, patience * min(_MOST_STEPS, _MOST_WORK / self._point.state.size))
        due, spent = 2.0, 0
        with suppress(NoReturnError):
            while (taken := self.count - self._leapt + 1) <= _MOST_RETURNS and spent < budget:
                spent += self._advance()
                is_affordable = self._poincare.steps < _PROPOSING * spent + _MOST_STEPS / 10
                is_due = taken >= due and is_affordable and len(self._recent) > 1
                if is_due and (turns := self._near_returns()):
                    due = 1.2 * taken + 1
                    with quietly(), suppress(NoReturnError, ComputationError):
                        if (orbit := self._confirmed(turns)) is not None:
                            return orbit
                if taken > _SLOW:
                    self._leap()
                if self._leapt > _MOST_LEAPT - _WORTH_LEAPING * MOST_TURNS and self._is_closing_in():
                    break
        known = self._known
        if known and (self._is_closing_in() or (self._recent and self._gap(known) < _NEAR)):
            return known._replace(is_reached=False)
        return None

    def _leap(self) -> None:
        """Projective integration (Gear and Kevrekidis, SIAM J. Sci. Comput. 24, 2003), of second order.

        Unlike a proposal it keeps to the trajectory, and so to its basin.
        """
        recent = self._recent
        for turns in range(1, min((len(recent) + 1) // 2, MOST_TURNS + 1)):
            sizes, now = self._sizes(turns), recent[-1]
            change = now - recent[-1 - turns]
            bend = change - (recent[-1 - turns] - recent[-1 - 2 * turns])
            speed = _norm(change / sizes)
            most = min(_LEAP / max(speed, 1e-300), _LEAP * speed / max(_norm(bend / sizes), 1e-300))
            if (count := int(min(most, (_MOST_LEAPT - self._leapt) / turns))) >= _WORTH_LEAPING:
                # What dies out fast has no say in the length of the leap.
                leap = np.maximum(count * change + count * (count + 1) / 2 * bend, -now / 2)
                self._point = _moved(self._poincare, self._point, leap)
                self._leapt, self.count = self._leapt + count * turns, self.count + count * turns
                self.time += count * turns * self._point.took
                # The error of a turn must stay far below so slow a change.
                self._tolerance = TOLERANCE
                recent.clear()
                return

    def _is_closing_in(self) -> bool:
        """Whether the distance from the known cycle has fallen steadily, even if on a spiral."""
        if len(self._gaps) < 3 * _SLOW:
            return False
        first, second, third = (part.max() for part in np.array_split(np.array(self._gaps), 3))
        return bool(first - second > _BEND * first and second - third > (first - second) * third / first / 2)

    @property
    def latest(self) -> np.ndarray:
        """The state at which the trajectory was left."""
        return self._point.state

    def closed(self, orbit: Orbit, tolerance: float) -> Point:
        """The cycle's point, with turns of this accuracy."""
        return _closed(self._poincare, orbit.point, orbit.turns, orbit.sizes, tolerance) or orbit.point

    def sharpened(self, orbit: Orbit) -> Orbit:
        """The cycle and its multipliers again with more care, until that changes them no more."""
        was_stable = orbit.is_stable
        for accuracy in SHARPER:
            poincare, turns, sizes = self._poincare.finer(accuracy.sampling), orbit.turns, orbit.sizes
            with quietly(), suppress(NoReturnError, ComputationError):
                point = _closed(poincare, orbit.point, turns, sizes, accuracy.tolerance) or orbit.point
                found = compared(multipliers(poincare, point, turns, accuracy), orbit.multipliers)
                shift = _norm((point.state - orbit.point.state) / sizes)
                orbit = orbit._replace(point=point, multipliers=found)
                # A cycle that attracts slowly is that much further off than one turn shows.
                slack = abs(1 - abs(found.values[0]))
                is_placed = shift < _IN_PLACE and _CLOSING * accuracy.tolerance < _IN_PLACE * slack
                if found.errors[0] < min(_SHARP, slack / 3) and is_placed:
                    break
        return orbit if orbit.is_stable or not was_stable else orbit._replace(is_reached=False)

    def _confirmed(self, turns: list[int]) -> Orbit | None:
        """While the trajectory closes in on a stable cycle that is known, no other is sought."""
        if (known := self._known) is not None:
            if self._leads_to(known):
                return known
            before, self._last_gap = self._last_gap, self._distance(known)
            if self._last_gap < before:
                return None
        for k in turns:
            if (orbit := self._proposal(k)) is not None and self._leads_to(orbit):
                return orbit
            if orbit is not None and orbit.is_stable:
                if known is None or _norm((orbit.point.state - known.point.state) / orbit.sizes) > _ARRIVED:
                    self._gaps.clear()
                else:
                    orbit = orbit._replace(sizes=known.sizes)
                self._known, self._known_at, self._last_gap = orbit, self.count, self._distance(orbit)
                if self._gap(orbit) < _NEAR:
                    break
        return None

    def _advance(self) -> int:
        before = self._poincare.steps
        point = self._point = self._poincare(self._point, self._tolerance)
        self.count, self.time = self.count + 1, self.time + point.took
        self._recent.append(self._poincare.flat(point))
        self._highs.append(point.high)
        system = self._poincare.system
        self.infected.append(system.space.integrate(point.state[system.rows(system.model.infected)]).sum())
        self._peak = np.maximum(self._peak, point.high)
        if (known := self._known) is not None and (self.count - self._known_at) % known.turns == 0:
            self._gaps.append(self._distance(known))
        return self._poincare.steps - before

    def _sizes(self, turns: int) -> np.ndarray:
        """Each row's present size, since a trough decides when the next outbreak comes, unless it fades."""
        high = np.max(list(self._highs)[-turns:], axis=0)
        fading = np.maximum(1, _FAINT * self._peak / np.maximum(high, scales.SMALLEST))
        return (scales.sizes(self._recent[-1], 0.0) * np.where(high > 0, fading, 1))[:, None]

    def _change(self, turns: int, ago: int = 0) -> float:
        return _norm((self._recent[-1 - ago] - self._recent[-1 - ago - turns]) / self._sizes(turns))

    def _gap(self, orbit: Orbit) -> float:
        return _norm((self._recent[-1] - self._poincare.flat(orbit.point)) / self._sizes(orbit.turns))

    def _distance(self, orbit: Orbit) -> float:
        """By fixed sizes, so that unlike the gap it falls while a compartment dies out."""
        return _norm((self._point.state - orbit.point.state) / orbit.sizes)

    def _is_spreading(self, turns: int, factor: float) -> bool:
        """A few who multiply hardly show in the change."""
        is_amplifying = self._poincare.system.is_amplifying
        now, before = self._recent[-1][is_amplifying], self._recent[-1 - turns][is_amplifying]
        is_faint = now < _FAINT * self._sizes(turns)[is_amplifying]
        return bool(((now > factor * before + 1e-200) & is_faint).any())

    def _near_returns(self) -> list[int]:
        """The fewest turns that bring the trajectory near again, and a number that brings it much nearer."""
        changes = {
            # One near return after many turns is often chance.
            k: max(self._change(k), self._change(k, k) if k > 1 else 0)
            for k in range(1, max(len(self._recent) + 1, 4) // 2)
        }
        near = [k for k in changes if changes[k] < _NEAR / k and not self._is_spreading(k, 1 + _NEAR)]
        return near[:1] + [k for k in near[1:] if changes[k] < _NEAR * changes[near[0]]][:1]

    def _proposal(self, turns: int) -> Orbit | None:
        poincare, sizes = self._poincare, self._sizes(turns)
        if (point := _closed(poincare, self._point, turns, sizes)) is None:
            return None
        flat = poincare.flat(point)
        point = _emptied(poincare, point, turns, _FAINT * sizes)
        for fewer in (k for k in range(1, turns) if turns % k == 0):
            image = poincare(point, TOLERANCE, fewer)
            if _norm((poincare.flat(image) - flat) / sizes) < _ARRIVED:
                point, turns = image, fewer
                break
        orbit = Orbit(point, turns, multipliers(poincare, point, turns, FIRST), sizes)
        if abs(abs(orbit.multipliers.values[0]) - 1) > orbit.multipliers.errors[0]:
            return orbit
        # One that repels slowly must not pass for one that attracts.
        orbit = orbit._replace(multipliers=multipliers(poincare, point, turns, SHARPER[0]))
        # At the threshold a compartment dies out as 1/t, and the search stops well short of 0.
        if (empty := _emptied(poincare, point, turns, _NEAR * sizes)) is point:
            return orbit
        without = Orbit(empty, turns, multipliers(poincare, empty, turns, SHARPER[0]), sizes)
        is_closed = _norm((poincare(empty, TOLERANCE, turns).state - empty.state) / sizes) < _ARRIVED
        return without if without.is_stable and is_closed else orbit

    def _leads_to(self, orbit: Orbit) -> bool:
        poincare, turns, gap = self._poincare, orbit.turns, self._gap(orbit)
        if not orbit.is_stable:
            # Only a trajectory that lacks what would grow can stay there.
            return gap < _ARRIVED and self._change(turns) < 10 * _ROUGH and not self._is_spreading(turns, 1.0)
        if not _ARRIVED < gap < _NEAR or len(self._recent) <= turns:
            return gap <= _ARRIVED
        centre, before, now = poincare.flat(orbit.point), self._recent[-1 - turns], self._recent[-1]
        image = poincare(poincare.nudged(orbit.point, (before - centre) / 2), self._tolerance, turns)
        bend = _norm((poincare.flat(image) - (now + centre) / 2) / self._sizes(turns))
        return bend < _BEND * self._change(turns)


def _norm(change: np.ndarray) -> float:
    return float(np.abs(change).max())


def _emptied(poincare: PoincareMap, point: Point, turns: int, least: np.ndarray) -> Point:
    """The image of the point without the rows that stay below `least`. The point itself if there are none."""
    flat, past = poincare.flat(point), point.past
    if not flat[(is_gone := flat.max(axis=1, keepdims=True) < least)[:, 0]].any():
        return point
    state = point.state * ~is_gone
    if past is None:
        state = conservation.rescaled(poincare.groups, point.state, state)
    return poincare(Point(state, past and (lambda t: past(t) * ~is_gone)), TOLERANCE, turns)


def _moved(poincare: PoincareMap, point: Point, change: np.ndarray) -> Point:
    """With the conserved totals that it had."""
    moved = poincare.nudged(point, change)
    if moved.past is not None:
        return moved
    return moved._replace(state=conservation.rescaled(poincare.groups, point.state, moved.state))


def _closed(
    poincare: PoincareMap, point: Point, turns: int, sizes: np.ndarray, tolerance: float = TOLERANCE
) -> Point | None:
    """A fixed point near this one, by Anderson's acceleration (Walker and Ni, SIAM J. Numer. Anal. 49, 2011).

    Combinations of images keep whatever totals the trajectory conserves.
    """
    images: list[np.ndarray] = []
    changes: list[np.ndarray] = []
    for _ in range(_MOST_TRIES):
        if len(changes) > _ANDERSON_DEPTH and min(map(_norm, changes)) > _norm(changes[0]) / 2:
            break
        later = poincare(point, tolerance, turns)
        image = poincare.flat(later)
        change = (image - poincare.flat(point)) / sizes
        if not _CLOSING * tolerance < _norm(change) < 1:
            return later if _norm(change) < 1 else None
        images, changes = [*images[-_ANDERSON_DEPTH:], image], [*changes[-_ANDERSON_DEPTH:], change.ravel()]
        point = later
        if len(images) > 1:
            mix = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-10)[0]
            leap = -np.tensordot(mix, np.diff(images, axis=0), 1)
            point = _moved(poincare, later, np.clip(leap, -0.99 * image, image))
    return None
