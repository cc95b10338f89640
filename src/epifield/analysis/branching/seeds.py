"""Steady states from which to follow branches. These are proposals: the corrector checks each."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...errors import ComputationError, InputError
from ...model.formulas import expression
from ...solvers.steady import settle
from ...system import survey
from ...system.dynamics import SystemDynamics
from ...system.system import System
from ..invading.disease_free import cured, source_of
from ..steady.settling import steady_state
from .corrector import Corrector, Vector
from .family import Family

_PLACES = (1.0, 0.0, 0.5)
# Newton's method starts with these shares of the susceptible infected.
_PREVALENCES = (0.7, 0.2, 0.02, 1e-3)
# Its steps are damped so that no density falls or rises by more than these factors, and it stops near enough
# for the corrector.
_FALL, _RISE, _NEAR, _MOST_ITERATIONS = 0.2, 5, 1e-3, 25
# Proposals for a larger grid come from one of about this many cells.
_CELLS = 1000


def proposals(family: Family) -> Iterator[Vector]:
    """The disease-free state, then where the initial state leads, then what Newton's method finds."""
    rough = family
    if (grid := family.middle.grid) is not None and grid.size > 2 * _CELLS and not grid.pieces.any():
        with suppress(InputError):
            rough = Family(
                family.scenario, family.name, family.between, (_CELLS / grid.size) ** (1 / grid.dimension)
            )
    for place, state in _proposals(rough, family.is_even):
        if (carried := family.at(place).space.carried(state, rough.at(place).space)) is not None:
            yield Vector(_evened(carried, family.is_even), place)


def _evened(state: np.ndarray, is_even: bool) -> np.ndarray:
    return np.repeat(state.mean(axis=1, keepdims=True), state.shape[1], axis=1) if is_even else state


def _proposals(family: Family, is_even: bool) -> Iterator[tuple[float, np.ndarray]]:
    free = {}
    for place in _PLACES:
        system = family.at(place)
        free[place] = _evened(cured(system), is_even)
        if _stays_free(family, free[place]):
            with suppress(ComputationError):
                free[place] = _without_infection(system, free[place])
                yield place, free[place]
    for place in _PLACES:
        system = family.at(place)
        with suppress(ComputationError):
            start = _evened(system.initial, is_even)
            if system.has_delays:
                # The steady states are the same without the delays, whose courses are slow to follow.
                steady = settle(SystemDynamics(system), start)
                yield place, steady.state * ~steady.vanished[:, None]
            elif not (settled := steady_state(system, start=start)).depends_on_path:
                yield place, settled.state
        for share in _PREVALENCES if system.model.infected else ():
            with suppress(ComputationError):
                yield place, _deflated(family, Vector(_infected(system, free[place], share), place), is_even)


def _stays_free(family: Family, state: np.ndarray) -> bool:
    return not set(family.present(state)) & set(family.middle.rows(family.middle.model.infected))


def _without_infection(system: System, start: np.ndarray) -> np.ndarray:
    """Unlike R0, a branch needs every compartment, so none is left out."""
    model, steady = system.model, start.copy()
    empty = {expression.state(name): expression.ZERO for name in model.infected}
    names = tuple(name for name in system.names if name not in model.infected)
    if rows := system.rows(names):
        healthy = model.rewritten(lambda node: expression.substitute(node, empty)).only(names)
        steady[rows] = steady_state(system.variant(healthy), start=start[rows]).state
    return steady


def _infected(system: System, free: np.ndarray, share: float) -> np.ndarray:
    state, infected = free.copy(), system.model.infected
    for name in infected:
        source = system.names.index(source_of(system.model, name) or name)
        amount = share / len(infected) * (free[source] if free[source].any() else free.sum(axis=0))
        state[source] = np.maximum(state[source] - amount, 0)
        state[system.names.index(name)] += amount
    return state


def _deflated(family: Family, start: Vector, is_even: bool) -> np.ndarray:
    """Newton's method on the rates per infected person, of which the disease-free state is no root.

    That only scales each step (Farrell, Birkisson and Funke, SIAM J. Sci. Comput. 37, 2015).
    """
    (state, place), system = start, family.at(start.place)
    rows = system.rows(system.model.infected)
    corrector = Corrector(family, family.present(state), survey.sizes(state), is_even)
    for _ in range(_MOST_ITERATIONS):
        state = system.with_totals_of(system.initial, state)
        inverse = corrector.inverse(Vector(state, place))
        step = inverse(inverse.residual(system, state))
        if (np.abs(step).max(axis=1) <= _NEAR * state.max(axis=1)).all():
            return np.maximum(state + step, 0)
        step /= 1 + step[rows].sum() / state[rows].sum()
        totals = state.sum(axis=1)
        change = step.sum(axis=1)[totals > 0] / totals[totals > 0]
        damping = max(1.0, change.max(initial=0) / (_RISE - 1), change.min(initial=0) / (_FALL - 1))
        state = np.maximum(state + step / damping, _FALL**2 * state)
        if not np.isfinite(state).all():
            break
    raise ComputationError("Newton's method does not converge")
