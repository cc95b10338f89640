"""The linear algebra of one Newton step on a branch."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ...errors import ComputationError
from ...system import conservation, survey
from ...system.algebra.jacobian import Jacobian
from ...system.algebra.linear import ShiftedSolver
from ...system.delays import written_past
from ...system.system import System
from ...system.transit import Transit
from ..invading.disease_free import source_of

Solve = Callable[[np.ndarray], np.ndarray]

# The Jacobian is singular where totals are conserved, so it is shifted: by this share of the slowest rate,
# and by more than the round-off of the fastest.
_SHIFT, _ROUND_OFF = 1e-8, 1e-14
# A total with people in transit rests on the shift alone, which must then be this much larger.
_TRANSIT_SHIFT = 100
# Each of these passes keeps what is conserved, and shrinks all else by the shift over its rate.
_FILTERS = 2
_TOLERANCE = 1e-6


def pace(system: System, state: np.ndarray) -> float:
    """The fastest rate. At a critical point the net rates may all cancel, but the flows still run."""
    slowest = _slowest_flow(system)
    return max(survey.fastest_rate(system, state), slowest if slowest < np.inf else 0.0)


_slowest_flow = lru_cache(maxsize=4)(survey.slowest_flow)


class Inverse:
    """−J⁻¹ at a state, on the changes in some rows that keep the conserved totals and the symmetry."""

    def __init__(
        self,
        system: System,
        state: np.ndarray,
        rows: list[int],
        is_even: bool,
        mirrors: tuple[int, ...],
        has_transit: bool,
    ) -> None:
        self._rows, self._mirrors, self._grid = rows, mirrors, system.grid
        speed = pace(system, state)
        slow = min(speed, _slowest_flow(system), system.movement.slowest() or speed)
        self._shift = max(_SHIFT * slow, _ROUND_OFF * (speed + system.movement.bound(0.0)))
        self._delayed = system.delayed_jacobian(state) if has_transit else None
        if self._delayed is None:
            jacobian = system.jacobian(0.0, state)
        else:
            self._shift *= _TRANSIT_SHIFT
            jacobian = self._delayed.weighted(1 - self._shift * np.array(self._delayed.lags))
        groups = [g._replace(rows=[rows.index(row) for row in g.rows if row in rows]) for g in system.groups]
        problem = jacobian.among(rows), [group for group in groups if group.rows], state[rows]
        self._solve = _in_one_cell(*problem, speed, self._shift) if is_even else _whole(*problem, self._shift)

    def __call__(self, right: np.ndarray) -> np.ndarray:
        result = np.zeros(right.shape)
        result[self._rows] = self._solve(right[self._rows])
        for axis in self._mirrors:
            assert self._grid is not None
            box = self._grid.to_box(result)
            result = self._grid.from_box(box + np.flip(box, axis + 1)) / 2
        return result

    def residual(self, system: System, state: np.ndarray) -> np.ndarray:
        """The rates, and a push towards the start's totals where those count people in transit."""
        rates = system.rates(0.0, state)
        if (delayed := self._delayed) is None:
            return rates
        transit, start = _start(system)
        missing = start - state - transit.gained(state)
        for row, name in enumerate(system.names):
            if row not in self._rows and name in system.model.infected:
                # As in the disease-free state, the infected are put back.
                missing[system.names.index(source_of(system.model, name) or name)] += missing[row]
        for _ in range(_FILTERS):
            change = self(self._shift * missing)
            carried = zip(delayed.lags, delayed.delayed, strict=True)
            missing = sum((lag * part.apply(change) for lag, part in carried), change)
        return rates + self._shift * missing


@lru_cache(maxsize=4)
def _start(system: System) -> tuple[Transit, np.ndarray]:
    """The initial state, with those in transit beyond what a constant past would have sent."""
    transit, start = Transit(system, system.initial), system.initial
    return transit, start + (transit.beyond(written_past(system, start)) if system.model.history else 0)


def _whole(jacobian: Jacobian, groups: list[conservation.Group], state: np.ndarray, shift: float) -> Solve:
    projection = conservation.projection(groups, state)
    solver = ShiftedSolver(jacobian, shift, projection, survey.sizes(state), is_indefinite=True)
    return lambda right: solver.solve(right, _TOLERANCE)


def even_matrix(
    jacobian: Jacobian, groups: list[conservation.Group], state: np.ndarray, speed: float
) -> np.ndarray:
    """The Jacobian on even changes. A change in a conserved total is made to decay at this speed."""
    ones = np.ones(state.shape[1])
    matrix = np.array([jacobian.apply(np.outer(unit, ones)).mean(axis=1) for unit in np.eye(len(state))]).T
    for group in groups:
        amounts = np.abs(state[group.rows, :1]) + survey.SMALLEST
        matrix[np.ix_(group.rows, group.rows)] -= speed * amounts / amounts.sum()
    return matrix


def _in_one_cell(
    jacobian: Jacobian, groups: list[conservation.Group], state: np.ndarray, speed: float, shift: float
) -> Solve:
    try:
        inverse = np.linalg.inv(shift * np.eye(len(state)) - even_matrix(jacobian, groups, state, speed))
    except np.linalg.LinAlgError:
        raise ComputationError("the Jacobian is singular") from None
    return lambda right: inverse @ right.mean(axis=1, keepdims=True)
