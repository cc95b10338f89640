"""A front, simulated on a line through the medium: the check on the linear speed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import ComputationError
from ...model.formulas.expression import REDUCTIONS, build, number, total, walk
from ...space.grid import Grid
from ...system import scales
from ...system.system import System
from ...system.values.profiles import radial_kernel
from ...system.values.program import Program
from ..simulation.integration import integrator
from ..simulation.simulate import TOLERANCE
from .linear import LinearSpeed
from .seeds import Seeds
from .tails import on_exponential

# The run lasts so many e-folds of growth, or periods in time or space, and has so many snapshots.
_E_FOLDS, _SEASONS, _SNAPSHOTS = 40, 12, 120
# In units of the front's width: the cells, the seed, and the room that the leading edge needs.
_CELL, _SEED, _ROOM = 0.2, 12, 45
# In the same unit: how far a front may be carried in the first run of one that nothing pulls.
_FURTHEST = 200
_CELLS_PER_PERIOD, _MOST_CELLS, _ACCELERATING_CELLS = 16, 12_000, 8192
# The front is where the infected reach this share of their peak.
_LEVEL = 0.05
# The run ends when this share of the peak has come round the ring. A heavy tail is everywhere at once.
_ARRIVAL, _HEAVY_ARRIVAL = 1e-8, 5e-3
# An outbreak that falls below this share of its seed has died out.
_DEAD = 1e-9
# The shares of the hosts that are infected to start a front.
_SHARES = (0.5, 1.0)
# A front that nothing pulls is followed for this many times as long, up to so many times, until it is steady:
# its height and its speed change by less than the third share. A speed below the last, in widths for each
# e-fold, is as good as none.
_LONGER, _MOST_LENGTHENINGS, _STEADY, _STANDING = 4, 3, 0.005, 0.02
# An outbreak that still loses this share of its height is dying, unless it would last without space.
_FADING = 0.1
# A front that has come this many times as far as the linear speed allows is on other scales.
_OUTRUN = 2.0
# Kernels that, summed across a line, keep their shape.
_ALIKE_ON_A_LINE = ("gaussian", "heat", "power")


class Front(NamedTuple):
    """The `infected` along `x` at some `times`, and the `positions` of the front."""

    times: np.ndarray
    x: np.ndarray
    infected: np.ndarray
    positions: np.ndarray
    #: The period of the medium in space, or 0.
    spacing: float
    #: The compartments that `infected` adds up.
    names: Sequence[str]

    def until(self, share: float) -> "Front":
        count = round(share * len(self.times))
        return self._replace(
            times=self.times[:count], infected=self.infected[:count], positions=self.positions[:count]
        )

    @property
    def fading(self) -> float:
        """The share of its height that it has lost lately."""
        _, middle, last = (part.max() for part in np.array_split(self.infected, 3))
        return float(1 - last / middle)

    @property
    def speed(self) -> float:
        """From c t − k ln t + b, since a pulled front lags by a logarithm (Bramson, Mem. AMS 44, 1983)."""
        late = self.times > self.times[-1] / 3
        times, positions = self.times[late], self.positions[late]
        if self.spacing and abs(travel := positions[-1] - positions[0]) > 3 * self.spacing:
            # It moves in jerks, which the mean time of passing the points of one period does not have.
            way = np.sign(travel)
            places = np.arange(way * positions[0], way * positions[-1], self.spacing / _CELLS_PER_PERIOD / 4)
            passing = np.interp(places, np.maximum.accumulate(way * positions), times)
            mean = np.full(4 * _CELLS_PER_PERIOD, 0.25 / _CELLS_PER_PERIOD)
            times, positions = (np.convolve(row, mean, "valid") for row in (passing, way * places))
        terms = np.column_stack([times / times[-1], np.log(times / times[-1]), np.ones(len(times))])
        return float(np.linalg.lstsq(terms, positions, rcond=None)[0][0] / times[-1])


class LineTooShortError(ComputationError):
    """The front is far faster than the linear speed for which its line was laid out."""


class Line:
    """A ring, long enough that its two fronts never meet. It raises where no line can stand for the medium.

    It follows the infected `names`, and `written` is the scenario's start where most of the `seeded` are. If
    it `is_pulled`, its scales are those of the linear front, and otherwise those of a full outbreak.
    """

    def __init__(
        self,
        linear: LinearSpeed,
        direction: np.ndarray,
        names: Sequence[str],
        seeded: Sequence[str],
        written: np.ndarray,
        is_pulled: bool,
    ) -> None:
        self._linear, self._names, self.is_pulled = linear, names, is_pulled
        self._dispersion, self._direction, medium = linear.dispersion, direction, linear.dispersion.medium
        self._axis, model = int(np.abs(direction).argmax()), medium.model
        self._check()
        movement = {}
        for name, move in model.movement.items():
            along = total(build("mul", number(e), v) for e, v in zip(direction, move.drift, strict=False))
            movement[name] = replace(move, drift=(along,)) if move.drift else move
        self._model = replace(model, movement=movement)
        system = medium.on(medium.period, model)
        self._seeds = Seeds(system, self._dispersion.hosts, seeded, written)
        self._seed = self._seeds.outbreak(_SHARES[0])
        self._rate = linear.growth if is_pulled else scales.fastest_rate(system, self._seed) / 4
        self._has_edge = is_pulled and 0 < linear.decay < math.inf
        self._width = 1 / linear.decay if self._has_edge else self._natural_width(system, self._rate)
        self._is_heavy = linear.speed == math.inf
        self._length = medium.period.shape[self._axis] * medium.period.spacing[self._axis]
        self._season = system.period if system.is_periodic else None
        drifts = Program(system.scope, [move.drift[0] for move in movement.values() if move.drift])
        self._drift = max((float(np.abs(drift).max()) for drift in drifts(0.0, self._seed)), default=0.0)
        #: False if the front still changed when it was left.
        self.is_steady = True
        end, natural = _E_FOLDS / self._rate, 2 * self._rate * self._width + self._drift
        self.speeds = (natural, natural)
        if self._has_edge:
            self.speeds = (linear.speed, linear.subset.linear_speed(-direction).speed)
            if not medium.is_uniform:
                end = max(end, _SEASONS * self._length / (sum(self.speeds) / 2))
        if not is_pulled:
            # A strong drift takes much room, and whether the shorter run will do is checked.
            end = min(end, _FURTHEST * self._width / natural)
        # Where the healthy state is stable a front may retreat, and its seed must outlast that.
        self._first = end, self.speeds, 0.0 if linear.growth > 0 else 2 * natural - self._drift
        self._lay_out(*self._first)

    def _lay_out(self, end: float, speeds: Sequence[float], retreat: float) -> None:
        """For fronts that go no faster than this, forwards and backwards, and into their seed."""
        count = _SNAPSHOTS * (1 if self._dispersion.medium.is_uniform and not self._is_heavy else 3)
        self._times: np.ndarray = np.linspace(0, end, count + 1)[1:]
        if self._season:
            turns = max(_SEASONS, math.ceil(end / self._season))
            self._times = self._season * np.arange(1, turns + 1)[:: math.ceil(turns / _SNAPSHOTS)]
        end = self._times[-1]
        # What diffuses and does not die out gets further in a longer run.
        spread = self._width * (1 if self.is_pulled else math.sqrt(end * self._rate / _E_FOLDS))
        self._seed_length = (_SEED if self.is_pulled else 2 * _SEED) * spread + 2 * retreat * end
        self._room = [1.1 * max(c, 0) * end + _ROOM * spread for c in speeds]
        if not self.is_pulled:
            self._room[1] += self._seed_length

    def first_front(self) -> Front | None:
        """The front of the first seed that leads to one. None if they all die out."""
        seeds = [self._seed]
        if not self.is_pulled:
            seeds += map(self._seeds.outbreak, _SHARES[1:])
            if (written := self._seeds.as_written()) is not None:
                seeds.append(written)
        for seed in seeds:
            self._seed = seed
            self._lay_out(*self._first)
            front = self.front() if self.is_pulled else self._until_steady()
            if front is not None:
                return front
        return None

    def scale_of(self, front: Front) -> float:
        """The speed against which changes in this front's are weighed."""
        return max(abs(front.speed), _STANDING * self._rate * self._width)

    def _until_steady(self) -> Front | None:
        """No rate tells how long a pushed front takes to form, or an outbreak to fade."""
        front = self.front()
        for lengthening in range(_MOST_LENGTHENINGS + 1):
            if front is None or (front.fading > _FADING and not self._persists()):
                return None
            scale = self.scale_of(front)
            self.is_steady = (
                front.fading < _STEADY and abs(front.speed - front.until(0.7).speed) < _STEADY * scale
            )
            is_last = self.is_steady or lengthening == _MOST_LENGTHENINGS
            # The other front has the drift against it, or with it.
            most = 1.5 * abs(front.speed) + 2 * self._drift
            end, before = self._times[-1], (self._times, self._seed_length, self._room)
            retreat = most if front.speed < 0 or self._drift else 0.0
            self._lay_out(end if is_last else _LONGER * end, (max(1.5 * front.speed, 0), most), retreat)
            if is_last:
                break
            try:
                front = self.front()
            except ComputationError:
                self._times, self._seed_length, self._room = before
                break
        return None if front is None or front.fading > _STEADY else front

    def _persists(self) -> bool:
        """Whether the seed holds on where it is everywhere, which is cheap to follow for long."""
        medium = self._dispersion.medium
        system = medium.on(medium.period, medium.model)
        half = _LONGER**_MOST_LENGTHENINGS * _E_FOLDS / self._rate
        if self._season:
            half = self._season * min(math.ceil(half / self._season), _SNAPSHOTS)
        run = integrator(
            system, self._seed, [half, 2 * half], TOLERANCE, past=lambda t: self._seeds.disease_free
        )
        totals = []
        for t in (half, 2 * half):
            run.advance(t)
            totals.append(run.state[system.rows(self._names)].sum())
        return bool(totals[1] > (1 - _FADING) * totals[0] > 0)

    def _check(self) -> None:
        medium, direction = self._dispersion.medium, self._direction
        model = medium.model
        if any(node.op in REDUCTIONS for node in walk(model.followed())):
            raise ComputationError("the rates depend on a sum over the domain")
        if len(direction) == 1:
            return
        for name in model.kernels_used():
            if model.kernels[name].shape not in _ALIKE_ON_A_LINE:
                raise ComputationError(f"the kernel {name} has another shape on a line")
        across = tuple(axis for axis in range(len(direction)) if axis != self._axis)
        fields = [value for value in medium.values.values() if np.ndim(value)]
        is_layered = all(np.ptp(v, axis=across).max() <= 1e-5 * np.abs(v).max() for v in fields)
        if fields and not (is_layered and abs(direction[self._axis]) == 1):
            raise ComputationError("the medium varies across the direction")

    def _natural_width(self, system: System, rate: float) -> float:
        """How far the infected get while their number changes e-fold."""
        lengths = [kernel.scale for kernel in self._dispersion.kernels.values()]
        if not lengths:
            # A kernel that only many infected feel is not in the linearisation.
            lengths = [radial_kernel(system.scope, name).scale for name in system.model.kernels_used()]
        states = [self._seeds.disease_free, self._seed]
        for name, move in system.model.movement.items():
            if name in self._seeds.names and move.law and not move.kernels:
                rates = Program(system.scope, [build("mul", move.rate, move.response)])
                few, many = (np.max(rates(0.0, state)[0]) for state in states)
                spread = few or many
                power = on_exponential(system.scope, name, move).power
                lengths.append(math.sqrt(spread / rate ** (1 / power)))
        if not any(lengths):
            raise ComputationError("the infected neither diffuse nor reach other places")
        return max(lengths)

    def _layout(self, refinement: int) -> tuple[Grid, int]:
        """The ring, and its cells in each period of the medium."""
        medium, step = self._dispersion.medium, _CELL * self._width / refinement
        each = 1
        if not medium.is_uniform:
            each = max(_CELLS_PER_PERIOD * refinement, math.ceil(self._length / step))
            step = self._length / each
        behind, cells = self._room[1], sum(self._room) / step
        if self._is_heavy:
            behind, cells = _ACCELERATING_CELLS * step / 2, _ACCELERATING_CELLS
        if cells > _MOST_CELLS:
            raise ComputationError(f"it would take {cells:.2g} cells")
        return Grid((each * math.ceil(cells / each),), (-behind,), (step,), "periodic"), each

    def front(self, refinement: int = 1) -> Front | None:
        """None if the outbreak dies out."""
        medium, (grid, each) = self._dispersion.medium, self._layout(refinement)

        def carry(box: np.ndarray) -> np.ndarray:
            """Averages over the ring's cells."""
            if box.size == 1:
                return np.full(grid.size, box.item())
            box = np.moveaxis(box.reshape(medium.period.shape), self._axis, 0)
            row = box.reshape(len(box), -1)[:: int(np.sign(self._direction[self._axis])), 0]
            sums = np.interp(
                np.linspace(0, len(row), each + 1), range(len(row) + 1), np.append(0, row.cumsum())
            )
            return np.tile(np.diff(sums) * each / len(row), grid.size // each)

        system, x = medium.on(grid, self._model, carry), grid.centres(0)
        before, outbreak = (
            np.array([carry(row) for row in rows]) for rows in (self._seeds.disease_free, self._seed)
        )
        start = np.where((-max(self._seed_length, each * grid.spacing[0]) <= x) & (x < 0), outbreak, before)
        run = integrator(system, start, self._times, TOLERANCE, past=lambda t: before)
        rows, seen = system.rows(self._names), []
        for t in self._times:
            run.advance(t)
            infected = run.state[rows].sum(axis=0)
            if not infected.max() > _DEAD * start[rows].max():
                return None
            if self._has_edge and min(self.speeds) > 0:
                reach = _OUTRUN * (self.speeds[0] * t + _SEED * self._width)
                if infected[x > reach].max(initial=0) > _LEVEL * infected.max():
                    raise LineTooShortError("it left the line")
            far_share = infected[np.r_[:each, -each:0]].max() / infected.max()
            if far_share > (_HEAVY_ARRIVAL if self._is_heavy else _ARRIVAL):
                break
            seen.append(infected)
        if len(seen) < _SEASONS * 2 // 3:
            raise LineTooShortError("the infection was all along the line too soon")
        return _level_set(self._times[: len(seen)], x, np.array(seen), each, self._names)


def _level_set(
    times: np.ndarray, x: np.ndarray, infected: np.ndarray, each: int, names: Sequence[str]
) -> Front | None:
    """The foremost crossing of a level, by the mean over one period of the medium. None if it fades."""
    smooth = scipy.ndimage.uniform_filter1d(infected, each, axis=1) if each > 1 else infected
    peaks = smooth.max(axis=1)[len(times) // 3 :]
    if peaks[len(peaks) // 2 :].max() < _LEVEL * peaks.max():
        return None
    level, positions = _LEVEL * peaks.min(), np.full(len(times), np.nan)
    for k, row in enumerate(smooth):
        if (above := np.flatnonzero(row[:-1] > level)).size:
            last = above[-1]
            positions[k] = np.interp(-level, -row[last : last + 2], x[last : last + 2])
    spacing = each * (x[1] - x[0]) if each > 1 else 0.0
    return Front(times, x, infected, positions, spacing, names)
