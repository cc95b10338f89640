"""A front, simulated on a line through the medium: the check on the linear speed."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import ComputationError
from ...model.formulas.expression import REDUCTIONS, build, number, total, walk
from ...space.grid import Grid
from ...system import survey
from ...system.system import System
from ...system.values.program import Program
from ..courses.course import integrator
from ..courses.simulation import TOLERANCE
from ..invading.disease_free import source_of
from .dispersion import Dispersion

# The run lasts so many e-folds of growth, or periods in time or space, and is looked at so often.
_E_FOLDS, _SEASONS, _LOOKS = 40, 12, 120
# In units of the front's width: the cells, the seed, and the room that the leading edge needs.
_CELL, _SEED, _ROOM = 0.2, 12, 45
_CELLS_PER_PERIOD, _MOST_CELLS, _ACCELERATING_CELLS = 16, 12_000, 8192
# The front is where the infected reach this share of their peak.
_LEVEL = 0.05
# The run ends when this share of the peak has come round the ring. A heavy tail is everywhere at once.
_ARRIVAL, _HEAVY_ARRIVAL = 1e-8, 5e-3
# An outbreak that falls below this share of its seed has died out.
_DEAD = 1e-9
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


class Line:
    """A ring, long enough that its two fronts never meet. It raises where no line can stand for the medium.

    `growth` is the linear rate, `speeds` are forwards and backwards, and `decay` is that of the leading edge.
    Where there are no hosts, as in Fisher's equation, the seed has this `density`.
    """

    def __init__(
        self,
        found: Dispersion,
        direction: np.ndarray,
        growth: float,
        speeds: tuple[float, float],
        decay: float,
        density: float,
    ) -> None:
        self._density = density
        self._found, self._direction, medium = found, direction, found.medium
        self._axis, model = int(np.abs(direction).argmax()), medium.model
        self._check()
        movement = {}
        for name, move in model.movement.items():
            along = total(build("mul", number(e), v) for e, v in zip(direction, move.drift, strict=False))
            movement[name] = replace(move, drift=(along,) * bool(move.drift))
        self._model = replace(model, movement=movement)
        system = medium.on(medium.period, model)
        rate = growth if growth > 0 else survey.fastest_rate(system, self._seeded(system, slice(None))) / 4
        self._width = 1 / decay if 0 < decay < math.inf else self._natural_width(system, rate)
        self._is_heavy = bool(found.heavy)
        self._end = _E_FOLDS / rate
        self._length = medium.period.shape[self._axis] * medium.period.spacing[self._axis]
        if not medium.is_even and 0 < decay < math.inf:
            self._end = max(self._end, _SEASONS * self._length / (sum(speeds) / 2))
        looks = _LOOKS * (1 if medium.is_even and not self._is_heavy else 3)
        self._times: np.ndarray = np.linspace(0, self._end, looks + 1)[1:]
        if system.is_periodic and system.period:
            turns = max(_SEASONS, math.ceil(self._end / system.period))
            self._times = system.period * np.arange(1, turns + 1)[:: math.ceil(turns / _LOOKS)]
        if not 0 < decay < math.inf:
            speeds = (2 * rate * self._width,) * 2
        self._room = [1.1 * max(c, 0) * self._times[-1] + _ROOM * self._width for c in speeds]

    def _check(self) -> None:
        medium, direction = self._found.medium, self._direction
        model = medium.model
        if any(node.op in REDUCTIONS for node in walk(model.followed())):
            raise ComputationError("the rates depend on a sum over the domain")
        if len(direction) == 1:
            return
        used = {node.label for node in walk(model.followed()) if node.op == "kernel"}
        used |= {name for move in model.movement.values() for name in move.kernels.values()}
        for name in (name for name in sorted(used) if model.kernels[name].shape not in _ALIKE_ON_A_LINE):
            raise ComputationError(f"the kernel {name} has another shape on a line")
        across = tuple(axis for axis in range(len(direction)) if axis != self._axis)
        fields = [value for value in medium.values.values() if np.ndim(value)]
        is_layered = all(np.ptp(v, axis=across).max() <= 1e-5 * np.abs(v).max() for v in fields)
        if fields and not (is_layered and abs(direction[self._axis]) == 1):
            raise ComputationError("the medium varies across the direction")

    def _natural_width(self, system: System, rate: float) -> float:
        """How far the infected get while their number changes e-fold."""
        lengths = [reach.scale for reach in self._found.reaches.values()]
        states = [self._seeded(system, cells) for cells in (slice(0), slice(None))]
        for name, move in system.model.movement.items():
            if name in self._found.infected and move.law and not move.kernels:
                rates = Program(system.scope, [build("mul", move.rate, move.response)])
                few, many = (np.max(rates(0.0, state)[0]) for state in states)
                spread = few or many
                power = system.scope.number(move.numbers["power"], name) if move.numbers else 1.0
                lengths.append(math.sqrt(spread / rate ** (1 / power)))
        if not any(lengths):
            raise ComputationError("the infected neither diffuse nor reach other places")
        return max(lengths)

    def _seeded(self, system: System, cells: slice, hosts: dict[str, np.ndarray] | None = None) -> np.ndarray:
        """With half of the hosts infected in these cells: enough to start a front that must be pushed."""
        start, names = system.initial.copy(), self._found.infected
        for name, density in (self._found.hosts if hosts is None else hosts).items():
            start[system.names.index(name)] = density
        healthy = start.copy()
        for name in names:
            source = source_of(system.model, name)
            seed = (healthy[system.names.index(source)] if source else healthy.sum(axis=0))[cells]
            start[system.names.index(name), cells] = (
                seed / (2 * len(names)) if healthy.any() else self._density / len(names)
            )
            if source:
                start[system.names.index(source), cells] -= seed / (2 * len(names))
        return start

    def _layout(self, refinement: int) -> tuple[Grid, int]:
        """The ring, and its cells in each period of the medium."""
        medium, step = self._found.medium, _CELL * self._width / refinement
        each = 1
        if not medium.is_even:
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
        medium, (grid, each) = self._found.medium, self._layout(refinement)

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
        hosts = {name: carry(density) for name, density in self._found.hosts.items()}
        seed = slice(*np.searchsorted(x, [-max(_SEED * self._width, each * grid.spacing[0]), 0]))
        start, before = self._seeded(system, seed, hosts), self._seeded(system, slice(0), hosts)
        run = integrator(system, start, self._times, TOLERANCE, past=lambda t: before)
        rows, seen = system.rows(self._found.infected), []
        for t in self._times:
            run.advance(t)
            infected = run.state[rows].sum(axis=0)
            if not infected.max() > _DEAD * start[rows].max():
                return None
            is_round = infected[np.r_[:each, -each:0]].max() / infected.max()
            if is_round > (_HEAVY_ARRIVAL if self._is_heavy else _ARRIVAL):
                break
            seen.append(infected)
        if len(seen) < _SEASONS * 2 // 3:
            raise ComputationError("the infection was all along the line too soon")
        return _traced(self._times[: len(seen)], x, np.array(seen), each)


def _traced(times: np.ndarray, x: np.ndarray, infected: np.ndarray, each: int) -> Front | None:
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
    return Front(times, x, infected, positions, each * (x[1] - x[0]) * (each > 1))
