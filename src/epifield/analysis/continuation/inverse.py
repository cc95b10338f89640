"""The linear algebra of one Newton step on a branch."""

from functools import lru_cache

import numpy as np

from ...errors import ComputationError
from ...model.formulas.expression import walk
from ...system import conservation, scales
from ...system.algebra.factorisations import Inverse as Solve
from ...system.algebra.jacobian import Jacobian
from ...system.algebra.methods import method_for_indefinite
from ...system.algebra.shifted import ShiftedSolver
from ...system.delays import written_past
from ...system.solves import conserving
from ...system.system import System
from ...system.transit import Transit, conserved_weights
from ..reproduction.disease_free import source_of

# The Jacobian is singular where totals are conserved, so it is shifted: by this share of the slowest rate,
# and by more than the round-off of the fastest.
_SHIFT, _ROUND_OFF = 1e-8, 1e-14
# A hidden total rests on the shift alone, which must then be this much larger.
_HIDDEN_SHIFT = 100
# Each of these passes keeps what is conserved, and shrinks all else by the shift over its rate.
_FILTERS = 2
_TOLERANCE = 1e-6


def typical_rate(system: System, state: np.ndarray) -> float:
    """The fastest rate. At a critical point the net rates may all cancel, but the flows still run."""
    slowest = scales.slowest_flow(system)
    return max(scales.fastest_rate(system, state), slowest if slowest < np.inf else 0.0)


class Inverse:
    """−J⁻¹ at a state, on the changes in those `present` that keep the conserved totals and the symmetry."""

    def __init__(
        self,
        system: System,
        state: np.ndarray,
        present: np.ndarray,
        is_uniform: bool,
        mirrors: tuple[int, ...],
        has_hidden_totals: bool,
    ) -> None:
        rows = np.flatnonzero(present.any(axis=1)).tolist()
        self._rows, self._present, self._mirrors, self._grid = rows, present, mirrors, system.grid
        speed = typical_rate(system, state)
        slow = scales.slowest_rate(system, speed)
        self._shift = max(_SHIFT * slow, _ROUND_OFF * (speed + system.movement.bound(0.0)))
        self._delayed = system.delayed_jacobian(state) if has_hidden_totals else None
        if self._delayed is None:
            jacobian = system.jacobian(0.0, state)
        else:
            self._shift *= _HIDDEN_SHIFT
            jacobian = self._delayed.near_zero(self._shift)
        problem = jacobian.among(rows), conservation.among(system.groups, rows), state[rows]
        if not rows:
            self._solve: Solve = lambda right, transposed: right
        elif is_uniform:
            self._solve = _in_one_cell(*problem, speed, self._shift)
        else:
            self._solve = _whole(*problem, self._shift)

    def __call__(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        result = np.zeros(right.shape)
        result[self._rows] = self._solve((right * self._present)[self._rows], transposed)
        result *= self._present
        for axis in self._mirrors:
            assert self._grid is not None
            box = self._grid.to_box(result)
            result = self._grid.from_box(box + np.flip(box, axis + 1)) / 2
        return result

    def residual(self, system: System, state: np.ndarray) -> np.ndarray:
        """The rates, and a push towards the start's totals where those are hidden."""
        rates = system.rates(0.0, state)
        if (delayed := self._delayed) is None:
            return rates
        missing = self._missing(system, state)
        for _ in range(_FILTERS):
            change = self(self._shift * missing)
            missing = change + delayed.in_transit(change)
        return rates + self._shift * missing

    def _missing(self, system: System, state: np.ndarray) -> np.ndarray:
        """What the start has beyond this state. As in the disease-free state, the absent are put back."""
        if system.has_delays:
            transit, start = _start(system)
            missing = start - state - transit.gained(state)
        else:
            missing = system.initial - state
        absent = missing * ~self._present
        if not system.has_delays and len(weights := conserved_weights(system)):
            for holds in np.unique(self._present, axis=1).T:
                cells = (self._present == holds[:, None]).all(axis=0)
                missing[:, cells] += np.linalg.pinv(weights * holds, _TOLERANCE) @ weights @ absent[:, cells]
            return missing
        for name in system.model.infected:
            row, source = system.rows([name, source_of(system.model, name) or name])
            missing[source] += absent[row]
        return missing


def can_hold_totals(system: System, present: np.ndarray) -> bool:
    """Whether those `present` can make up the start's weighted totals."""
    weights = conserved_weights(system)
    wanted = weights @ system.initial.sum(axis=1)
    holders = weights * present.any(axis=1) * (np.abs(weights) > _TOLERANCE)
    missing = wanted - holders @ np.linalg.pinv(holders, _TOLERANCE) @ wanted
    return bool(np.abs(missing).max(initial=0) <= _TOLERANCE * system.initial.sum())


@lru_cache(maxsize=4)
def _start(system: System) -> tuple[Transit, np.ndarray]:
    """The initial state, with those in transit beyond what a constant past would have sent."""
    transit, start = Transit(system, system.initial), system.initial
    past, model = written_past(system, start), system.model
    was_constant = not any(
        node.op in ("before", "time") for node in walk([*model.dynamics(), *model.history.values()])
    )
    if was_constant:
        return transit, start + transit.gained(past(-max(system.lags.values())))
    return transit, start + Transit(system, start, is_start=True).beyond(past)


def _whole(jacobian: Jacobian, groups: list[conservation.Group], state: np.ndarray, shift: float) -> Solve:
    solver = ShiftedSolver(jacobian, shift, conserving(groups, state), method_for_indefinite)
    return lambda right, transposed: solver.solve(right, _TOLERANCE, transposed)


def uniform_matrix(
    jacobian: Jacobian, groups: list[conservation.Group], state: np.ndarray, speed: float
) -> np.ndarray:
    """The Jacobian on uniform changes. A change in a conserved total is made to decay at this speed."""
    ones = np.ones(state.shape[1])
    matrix = np.array([jacobian.apply(np.outer(unit, ones)).mean(axis=1) for unit in np.eye(len(state))]).T
    for group in groups:
        amounts = np.abs(state[group.rows, :1]) + scales.SMALLEST
        matrix[np.ix_(group.rows, group.rows)] -= speed * amounts / amounts.sum()
    return matrix


def whole_matrix(
    jacobian: Jacobian, groups: list[conservation.Group], state: np.ndarray, speed: float
) -> np.ndarray:
    """The same on all changes. For a few values."""
    if (project := conservation.projection(groups, state)) is None:
        return jacobian.dense
    units = np.eye(state.size)
    kept = np.array([project(unit.reshape(state.shape), False).ravel() for unit in units]).T
    return jacobian.dense - speed * (units - kept)


def _in_one_cell(
    jacobian: Jacobian, groups: list[conservation.Group], state: np.ndarray, speed: float, shift: float
) -> Solve:
    try:
        inverse = np.linalg.inv(shift * np.eye(len(state)) - uniform_matrix(jacobian, groups, state, speed))
    except np.linalg.LinAlgError:
        raise ComputationError("the Jacobian is singular") from None
    return lambda right, transposed: (
        (inverse.T if transposed else inverse) @ right.mean(axis=1, keepdims=True)
    )
