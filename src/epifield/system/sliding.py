"""Finding the switches along which a trajectory slides, and following its cells through their layers."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..model.formulas.expression import leaves
from ..model.switches import find_switches
from ..solvers.dynamics import Regularisation
from .system import System
from .values.program import Program, is_fixed

# The rates are compared this share of the way before and beyond a switch: more than a step's curvature.
_MARGIN = 0.01
# The relative size of a finite difference: about the square root of round-off, with room to spare.
_NUDGE = 1e-6


class Switches:
    """A model's conditions on the state. Each has a layer, or else a width of 0."""

    def __init__(
        self, system: System, inside: Callable[[float], float], regularisation: Regularisation | None = None
    ) -> None:
        """`inside` gives the time at which formulas are taken."""
        self._system, self._inside, scope = system, inside, system.scope
        self.all = find_switches(system.model, lambda node: is_fixed(node) and not np.any(scope.fixed(node)))
        self.regularisation = regularisation or Regularisation(*np.zeros((3, len(self.all))))
        self._widths, lead_times, lead_limits = self.regularisation
        for index in np.flatnonzero(lead_times):
            self.all[index] = self.all[index].leading(system.model, lead_times[index], lead_limits[index])
        self._at_empty = np.array([switch.at_empty for switch in self.all], dtype=bool)

    @cached_property
    def _as_written(self) -> "Switches":
        return Switches(self._system, self._inside)

    @cached_property
    def _levels(self) -> Program:
        return Program(self._system.scope, [switch.level for switch in self.all])

    @cached_property
    def _positions(self) -> Program:
        pairs = zip(self.all, self._widths.tolist(), strict=True)
        return Program(self._system.scope, [switch.position(width) for switch, width in pairs if width])

    @staticmethod
    def _table(values: Sequence[np.ndarray], cells: int) -> np.ndarray:
        table = np.empty((len(values), cells))
        for row, value in enumerate(values):
            table[row] = value
        return table

    def levels(self, t: float, state: np.ndarray) -> np.ndarray:
        return self._table(self._levels(self._inside(t), state), state.shape[1])

    def common_levels(self, t: float, state: np.ndarray) -> np.ndarray:
        levels = self.levels(t, state)
        return np.where((np.ptp(levels, axis=1) == 0) & ~self._at_empty, levels[:, 0], np.nan)

    def positions(self, t: float, state: np.ndarray) -> np.ndarray:
        positions = self._table(self._positions(self._inside(t), state), state.shape[1])
        one_sided = self._at_empty[self._widths > 0]
        positions[one_sided] = np.maximum(positions[one_sided], 0)
        return positions

    def nearly_empty(self, t: float, state: np.ndarray) -> list[str]:
        """The compartments of each amount that lies within its layer in every cell."""
        layered = [switch for switch, width in zip(self.all, self._widths, strict=True) if width]
        inside = self.positions(t, state).max(axis=1) < 1
        amounts = [switch.level for switch, ok in zip(layered, inside, strict=True) if ok and switch.at_empty]
        return [name for amount in amounts for name in leaves(amount, "state")]

    def sliding_sizes(
        self, t: float, state: np.ndarray, h: float, time_scale: float, has_memory: bool
    ) -> np.ndarray:
        sizes = np.zeros(len(self.all))
        if self._system.is_signed:
            return sizes
        written, t = self._as_written, self._inside(t)
        slope, here = self._system.rates(t, state), written.levels(t, state)
        # With memory, the rates do not tell which way the trajectory is heading.
        for reach in (h, -h) if has_memory else (h,):
            ahead = written.levels(t + reach, state + reach * slope)
            shares = np.where((here > 0) != (ahead > 0), here / (here - ahead), np.inf)
            for index in np.flatnonzero(np.isfinite(shares).any(axis=1)).tolist():
                cell = int(shares[index].argmin())
                arrival = shares[index, cell] * reach
                spans = arrival * (1 - _MARGIN), arrival * (1 + _MARGIN) + _NUDGE * reach
                slopes = [self._system.rates(self._inside(t + span), state + span * slope) for span in spans]
                before, beyond = (
                    (written.levels(t + reach, state + reach * other) - here)[index, cell]
                    / (ahead - here)[index, cell]
                    for other in slopes
                )
                # With memory any jump against the trajectory holds it a while, for the past changes slowly.
                holds = (before - beyond) * np.sign(reach) > _MARGIN if has_memory else beyond <= 0
                # A trajectory that fades as it nears the switch, as in a plain decay, never gets there.
                if holds and before > 0.5:
                    amounts = np.abs(state) + time_scale * np.abs(slopes).max(axis=0)
                    sizes[index] = written._moves(t, state, amounts)[index, cell]
        return sizes

    def sizes(self, t: float, state: np.ndarray) -> np.ndarray:
        return self._moves(t, state, np.abs(state)).max(axis=1)

    def _moves(self, t: float, state: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """How far these amounts of each compartment would move the levels, whatever their signs."""
        here, rows = self.levels(t, state), np.eye(len(state))[:, :, None]
        moves = [np.abs(self.levels(t, state + _NUDGE * row * amounts) - here) for row in rows]
        return np.nan_to_num(np.sum(moves, axis=0)) / _NUDGE
