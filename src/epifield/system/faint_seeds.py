"""Seeds that a transform would take for its own round-off, beside a far larger outbreak elsewhere."""

from collections.abc import Sequence

import numpy as np

from ..errors import warn
from ..model.formulas.expression import ZERO, leaves, state, substitute, total, walk
from ..model.model import Event, Flow
from ..space.grid import Grid
from ..space.operator import Coupling, Operator
from ..space.transform import NOISE
from .scales import SMALLEST, stacked
from .system import System
from .values.program import Program

# A wide kernel spreads a seed over many cells, and so can lose one this far above the round-off.
_FAINT = 1e4 * NOISE
# The steps between two looks at the seeds, each of which can cost three transforms; and the seeds looked at.
_GAP, _SAMPLE = 20, 200


class SeedWatch:
    """Warns of each amplifying set with a seed that a law or a kernel does not carry.

    A seed is a local peak of the initial state, or of what an event or a flow brings in from outside the
    amplifying set. The thin edge of an outbreak is none.
    """

    def __init__(self, system: System) -> None:
        amplifying_sets = (
            _AmplifyingSet(system, rows) for rows in system.amplifying_sets if system.grid is not None
        )
        self._sets = [members for members in amplifying_sets if members.carriers]
        self._time, self._before, self._steps = 0.0, system.initial, 0
        self._look(system, 0.0, system.initial)

    def note(self, system: System, t: float, now: np.ndarray, fired: Sequence[Event]) -> None:
        """After a step. `system` has the present parameters, and `fired` the events since the last step."""
        is_due = self._steps % _GAP == 0
        for members in self._sets:
            for event in fired:
                is_due |= members.note_imports(system, event.flows, self._time, self._before, now, 1.0)
            is_due |= members.note_imports(
                system, system.model.flows, (self._time + t) / 2, now, now, t - self._time
            )
        if self._sets:
            self._time, self._before, self._steps = t, now, self._steps + 1
        if is_due:
            self._look(system, t, now)

    def _look(self, system: System, t: float, now: np.ndarray) -> None:
        for members in list(self._sets):
            if (found := members.lost(system, t, now)) is not None:
                name, when = system.names[found[0]], f" at t = {t:.4g}" if t else ""
                warn(
                    f"The seed of {name}{system.space.at(found[1])} is about {NOISE:g} of the largest {name} "
                    f"or less{when}, too little for this law or kernel to carry. Its outbreak may be "
                    "missing or mistimed. Raise the seed."
                )
                self._sets.remove(members)


class _AmplifyingSet:
    def __init__(self, system: System, rows: list[int]) -> None:
        assert system.grid is not None
        self._grid, self._rows, self._names = system.grid, rows, [system.names[row] for row in rows]
        kernels = [node for node in walk(system.model.dynamics()) if node.op == "kernel"]
        #: Each law and kernel that may use a transform, with its row.
        self.carriers: list[tuple[int, Operator | Coupling]] = []
        for row, name in zip(rows, self._names, strict=True):
            mover = system.movement.movers[row]
            own = [system.scope.kernel(node.label) for node in kernels if name in leaves(node, "state")]
            self.carriers += [(row, c) for c in (mover and mover.typical, *own) if c and not c.is_sparse]
        self._has_seed = np.zeros(self._grid.size, bool)
        self._imports: dict[tuple[Flow, ...], tuple[System, Program | None]] = {}
        if self.carriers:
            for field in system.initial[rows]:
                self._has_seed |= _peaks(self._grid, field)

    def _import(self, system: System, flows: tuple[Flow, ...]) -> Program | None:
        """What these flows bring in while the amplifying set is absent."""
        if flows not in self._imports or self._imports[flows][0] is not system:
            absent = {state(name): ZERO for name in self._names}
            rate = total(substitute(flow.rate, absent) for flow in flows if flow.target in self._names)
            self._imports[flows] = system, None if rate is ZERO else Program(system.scope, [rate])
        return self._imports[flows][1]

    def note_imports(
        self,
        system: System,
        flows: tuple[Flow, ...],
        t: float,
        seen: np.ndarray,
        now: np.ndarray,
        span: float,
    ) -> bool:
        """Note where these flows bring a faint seed over this span, and say whether there is a new one."""
        program, is_event = self._import(system, flows), flows is not system.model.flows
        if is_event and any(flow.source in self._names for flow in flows):
            # What an event has removed was not lost.
            self._has_seed &= now[self._rows].any(axis=0)
        if program is None:
            return False
        # The edge of another outbreak is ragged with round-off.
        ragged = system.is_amplifying[:, None] & (seen < _FAINT * seen.max(axis=1, keepdims=True))
        amount = span * np.broadcast_to(program(t, np.where(ragged, 0, seen.clip(0)))[0], self._grid.size)
        new = (amount > SMALLEST) & (amount < _FAINT * now[self._rows].max()) & ~self._has_seed
        if new.any():
            new &= _peaks(self._grid, amount)
            self._has_seed |= new
        return bool(new.any())

    def lost(self, system: System, t: float, now: np.ndarray) -> tuple[int, int] | None:
        """The row and the cell of a seed that could grow, and is not carried."""
        density = now[self._rows].sum(axis=0)
        cells = np.flatnonzero(self._has_seed & (density < _FAINT * density.max()))
        cells = cells[:: len(cells) // _SAMPLE | 1]
        if len(cells) and t:
            blocks = system.reactions.linearisation.sample(t, system.reactions.seen(now), cells)
            cells = cells[np.linalg.eigvals(stacked(blocks, self._rows, len(cells))).real.max(axis=1) > 0]
        if not len(cells):
            return None
        for row, carrier in self.carriers:
            field, seeds = now[row], np.zeros(self._grid.size)
            seeds[cells] = density[cells]
            is_lost = _dropped(carrier, field * (field >= NOISE * field.max()), seeds)[cells]
            if t and isinstance(carrier, Operator) and carrier.modes and carrier.modes.has_heavy_tails:
                # Exponential steps transform the state itself, and leave nothing of such a seed.
                is_lost |= (field[cells] == 0) & field.any()
            if is_lost.any():
                return row, int(cells[is_lost][density[cells][is_lost].argmax()])
        return None


def _peaks(grid: Grid, field: np.ndarray) -> np.ndarray:
    """Where no neighbour has more: a seed of its own, and not the tail of another."""
    box, is_peak = grid.to_box(field), grid.to_box(field > SMALLEST, fill=False)
    around = box
    for axis, count in enumerate(grid.shape):
        shifted = (
            around.take(np.arange(count) + k, axis, mode="wrap" if grid.periodic else "clip") for k in (-1, 1)
        )
        around = np.maximum(around, np.maximum(*shifted))
    return grid.from_box(is_peak & (around <= box))


def _dropped(carrier: Operator | Coupling, strong: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Where the carrier is not linear, as it is if it sums directly or if the rest swamps the seeds."""
    strong = strong * (seeds == 0)
    rest, alone = carrier.apply(strong), carrier.apply(seeds)
    gap = np.abs(carrier.apply(strong + seeds) - rest - alone)
    return (rest == 0) & (gap > np.abs(alone) / 2)
