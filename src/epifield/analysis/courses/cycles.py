"""The cycle that a course winds onto, as a fixed point of a Poincaré map.

Anderson's acceleration proposes a cycle. It counts once it attracts, and the course is so near that the map
is all but linear between the two.
"""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError, quietly
from ...solvers.krylov import arnoldi
from ...system import conservation, survey
from ...system.system import System
from .returns import NoReturnError, Point, Returns, Section

#: The error allowed in a turn of the cycle itself. The course that leads there needs less care.
TOLERANCE, _ROUGH = 1e-8, 1e-6
#: The most turns that a cycle may have, as after period doubling.
MOST_TURNS = 16
#: Anderson's acceleration draws on this many turns.
ANDERSON_DEPTH = 12
# The relative change at which a cycle closes, and the most tries.
_CLOSES, _MOST_TRIES = 3e-7, 40
# A course that returns within the first share is worth a proposal. Within the second it has arrived.
_NEAR, _ARRIVED = 0.1, 1e-4
# Half way to the cycle, the map may bend by this share of the course's own change.
_BEND = 0.02
# A compartment that stays below this share of its peak is measured against that, and dies out at its square.
_FAINT = 1e-4
# How long the course is followed. On large grids, steps times values stay within the last.
_MOST_RETURNS, _MOST_STEPS, _MOST_WORK = 600, 60_000, 1e9
# Proposals wait while all steps are more than this many times those of the course.
_PROPOSING = 2
# The relative size of a disturbance, and the size that stands for a compartment that is empty.
_NUDGE, _NEXT_TO_NOBODY = 5e-5, 1e-30
# The error of a multiplier from differences, and that where a past is interpolated.
_BLUR, _DELAYED_BLUR = 3e-4, 5e-3
# Up to this size all multipliers are found.
_FULL_SPECTRUM = 12
_ARNOLDI_STEPS = (5, 7, 9, 12, 16, 20, 25, 30, 40)


class Orbit(NamedTuple):
    """`point.took` is the period. `multipliers` are Floquet's, greatest first, each within `blur`."""

    point: Point
    turns: int
    multipliers: np.ndarray
    blur: float
    is_reached: bool = True

    @property
    def is_stable(self) -> bool:
        return bool(np.abs(self.multipliers).max(initial=0) < 1 + self.blur)


def limit_cycle(system: System, state: np.ndarray) -> tuple[np.ndarray, float] | None:
    """A point of the cycle and its period, for rates that do not change in time. None if it never repeats."""
    section = Section(system, state)
    orbit = Search(section, section.start).orbit()
    return orbit and (orbit.point.state, orbit.point.took)


def anderson_leap(images: Sequence[np.ndarray], changes: Sequence[np.ndarray]) -> np.ndarray:
    """From the last image to the fixed point (Walker and Ni, SIAM J. Numer. Anal. 49, 2011)."""
    mix = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-10)[0]
    return -np.tensordot(mix, np.diff(images, axis=0), 1)


class Search:
    """Follows a course turn by turn. `count` is the number of turns so far, and `time` what they took."""

    def __init__(self, returns: Returns, start: Point) -> None:
        self._returns, self._point = returns, start
        self._peak = start.state.max(axis=1)
        self._recent: deque[np.ndarray] = deque(maxlen=2 * MOST_TURNS + 1)
        self._highs: deque[np.ndarray] = deque(maxlen=MOST_TURNS)
        self._known: Orbit | None = None
        self._last_gap, self.count, self.time = np.inf, 0, 0.0
        #: The total of the infected after each turn.
        self.infected: list[float] = []

    def orbit(self, patience: float = 1.0) -> Orbit | None:
        """None if the course does not repeat, within this share of the usual steps."""
        budget = max(_MOST_STEPS / 10, patience * min(_MOST_STEPS, _MOST_WORK / self._point.state.size))
        due, spent = 2.0, 0
        with suppress(NoReturnError):
            while self.count < _MOST_RETURNS and spent < budget:
                spent += self._advance()
                is_affordable = self._returns.steps < _PROPOSING * spent + _MOST_STEPS / 10
                if self.count >= due and is_affordable and (turns := self._near_returns()):
                    due = 1.2 * self.count + 1
                    with quietly(), suppress(NoReturnError, ComputationError):
                        if (orbit := self._confirmed(turns)) is not None:
                            return orbit
        known = self._known
        return known._replace(is_reached=False) if known and self._gap(known) < _NEAR else None

    def _confirmed(self, turns: list[int]) -> Orbit | None:
        """While the course closes in on a stable cycle that is known, no other is sought."""
        if (known := self._known) is not None:
            if self._leads_to(known):
                return known
            before, self._last_gap = self._last_gap, self._gap(known)
            if self._last_gap < before:
                return None
        for k in turns:
            if (orbit := self._proposal(k)) is not None and self._leads_to(orbit):
                return orbit
            if orbit is not None and orbit.is_stable:
                self._known, self._last_gap = orbit, self._gap(orbit)
                if self._last_gap < _NEAR:
                    break
        return None

    def _advance(self) -> int:
        before = self._returns.steps
        point = self._point = self._returns(self._point, _ROUGH)
        self.count, self.time = self.count + 1, self.time + point.took
        self._recent.append(self._returns.flat(point))
        self._highs.append(point.high)
        system = self._returns.system
        self.infected.append(point.state[system.rows(system.model.infected)].sum() * system.space.cell_volume)
        self._peak = np.maximum(self._peak, point.high)
        return self._returns.steps - before

    def _sizes(self, turns: int) -> np.ndarray:
        """Each row's present size, since a trough decides when the next outbreak comes, unless it fades."""
        high = np.max(list(self._highs)[-turns:], axis=0)
        fading = np.maximum(1, _FAINT * self._peak / np.maximum(high, survey.SMALLEST))
        return (survey.sizes(self._recent[-1], 0.0) * np.where(high > 0, fading, 1))[:, None]

    def _change(self, turns: int, ago: int = 0) -> float:
        return _norm((self._recent[-1 - ago] - self._recent[-1 - ago - turns]) / self._sizes(turns))

    def _gap(self, orbit: Orbit) -> float:
        return _norm((self._recent[-1] - self._returns.flat(orbit.point)) / self._sizes(orbit.turns))

    def _is_spreading(self, turns: int, factor: float) -> bool:
        """A few who multiply hardly show in the change."""
        seeded = self._returns.system.seeded
        now, before = self._recent[-1][seeded], self._recent[-1 - turns][seeded]
        is_faint = now < _FAINT * self._sizes(turns)[seeded]
        return bool(((now > factor * before + 1e-200) & is_faint).any())

    def _near_returns(self) -> list[int]:
        """The fewest turns after which the course is near again, and a number that brings it much nearer."""
        changes = {
            # One near return after many turns is often chance.
            k: max(self._change(k), self._change(k, k) if k > 1 else 0)
            for k in range(1, max(len(self._recent) + 1, 4) // 2)
        }
        near = [k for k in changes if changes[k] < _NEAR / k and not self._is_spreading(k, 1 + _NEAR)]
        return near[:1] + [k for k in near[1:] if changes[k] < _NEAR * changes[near[0]]][:1]

    def _proposal(self, turns: int) -> Orbit | None:
        returns, sizes = self._returns, self._sizes(turns)
        if (point := _closed(returns, self._point, turns, sizes)) is None:
            return None
        flat = returns.flat(point)
        if (is_gone := flat.max(axis=1, keepdims=True) < _FAINT * sizes).any() and flat[is_gone[:, 0]].any():
            past = point.past
            emptied = Point(point.state * ~is_gone, past and (lambda t: past(t) * ~is_gone))
            point = returns(emptied, TOLERANCE, turns)
        for fewer in (k for k in range(1, turns) if turns % k == 0):
            image = returns(point, TOLERANCE, fewer)
            if _norm((returns.flat(image) - flat) / sizes) < _ARRIVED:
                point, turns = image, fewer
                break
        return Orbit(point, turns, *_multipliers(returns, point, turns))

    def _leads_to(self, orbit: Orbit) -> bool:
        returns, turns, gap = self._returns, orbit.turns, self._gap(orbit)
        if not orbit.is_stable:
            # Only a course that lacks what would grow can stay there.
            return gap < _ARRIVED and self._change(turns) < 10 * _ROUGH and not self._is_spreading(turns, 1.0)
        if not _ARRIVED < gap < _NEAR or len(self._recent) <= turns:
            return gap <= _ARRIVED
        centre, before, now = returns.flat(orbit.point), self._recent[-1 - turns], self._recent[-1]
        image = returns(returns.nudged(orbit.point, (before - centre) / 2), _ROUGH, turns)
        bend = _norm((returns.flat(image) - (now + centre) / 2) / self._sizes(turns))
        return bend < _BEND * self._change(turns)


def _norm(change: np.ndarray) -> float:
    return float(np.abs(change).max())


def _closed(returns: Returns, point: Point, turns: int, sizes: np.ndarray) -> Point | None:
    """A fixed point near this one. Combinations of images keep whatever totals the course conserves."""
    images: list[np.ndarray] = []
    changes: list[np.ndarray] = []
    for _ in range(_MOST_TRIES):
        if len(changes) > ANDERSON_DEPTH and min(map(_norm, changes)) > _norm(changes[0]) / 2:
            break
        later = returns(point, TOLERANCE, turns)
        image = returns.flat(later)
        change = (image - returns.flat(point)) / sizes
        if not _CLOSES < _norm(change) < 1:
            return later if _norm(change) < 1 else None
        images, changes = [*images[-ANDERSON_DEPTH:], image], [*changes[-ANDERSON_DEPTH:], change.ravel()]
        point = later
        if len(images) > 1:
            point = returns.nudged(later, np.clip(anderson_leap(images, changes), -0.99 * image, image))
            if point.past is None:
                point = point._replace(state=conservation.rescaled(returns.groups, later.state, point.state))
    return None


def _multipliers(returns: Returns, point: Point, turns: int) -> tuple[np.ndarray, float]:
    """By Arnoldi's method on differences of the map, without those of conserved totals. And their error."""
    flat = returns.flat(point)
    top = flat.max(axis=1, keepdims=True)
    units = flat + np.where(top > 0, 1e-3 * top, _NEXT_TO_NOBODY * (top.max() or 1.0))
    # A disturbance must leave no density negative.
    base = returns.nudged(point, np.maximum(2 * _NUDGE * units - flat, 0))
    image = returns.flat(returns(base, TOLERANCE, turns))
    project = conservation.projection(returns.groups, base.state) if point.past is None else None

    def derivative(vector: np.ndarray) -> np.ndarray:
        change = vector.reshape(flat.shape) * units
        change = project(change, False) if project else change
        if not (size := _norm(change / units)) > 1e-12:
            return np.zeros(flat.size)
        moved = returns(returns.nudged(base, _NUDGE / size * change), TOLERANCE, turns)
        return ((returns.flat(moved) - image) / units * size / _NUDGE).ravel()

    blur = _BLUR if point.past is None else _DELAYED_BLUR
    start = 0.5 + np.random.default_rng(0).standard_normal(flat.size)
    for ritz in arnoldi(derivative, start, list(_ARNOLDI_STEPS)):
        order = np.argsort(-np.abs(ritz.values))
        if point.past is not None and returns.groups:
            order = order[np.abs(ritz.values[order] - 1) > blur]
        values, residuals = ritz.values[order], ritz.residuals[order]
        if flat.size > _FULL_SPECTRUM and residuals[0] < blur * max(1, abs(values[0])):
            break
    is_known = (residuals < 10 * blur) & (np.abs(values) > 10 * blur)
    is_known[0] = True
    return values[is_known], max(blur, float(residuals[0]))
