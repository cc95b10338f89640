"""Steady states from which to follow branches. These are proposals: the corrector checks each."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ...errors import ComputationError, InputError
from ...model.formulas import expression
from ...solvers.pseudo_transient import pseudo_transient
from ...system import scales
from ...system.dynamics import SystemDynamics
from ...system.system import System
from ..equilibrium.steady_state import steady_state
from ..reproduction.disease_free import cured
from .corrector import Corrector, Vector
from .deflation import deflated
from .family import Family

_PLACES = (1.0, 0.0, 0.5)
# Deflation searches at so many values between the ends: where a step is cheap, and otherwise.
_MANY, _FEW = 30, 5
# Its starts at each value, and at each end. A start that finds a state is tried again, up to so many times.
_STARTS, _STARTS_AT_END, _REPEATS = 3, 5, 4
# Powers of ten, beside the people there are, between which the infected start, and the others do.
_INFECTED, _OTHERS = (-4.0, 0.3), (-1.0, 0.5)
# Its multiples are spread evenly in any stretch of their sequence, and none is a round number.
_GOLDEN = (5**0.5 - 1) / 2
# Proposals for a larger grid come from one of about this many cells.
_CELLS = 1000

#: The states of the branches found so far, at a place.
Known = Callable[[float], list[np.ndarray]]


def searched_places(family: Family) -> list[float]:
    """Both ends, and values between that are not round, since models are often degenerate at those."""
    count = _MANY if family.is_small or family.is_uniform else _FEW
    places = ((np.arange(count) + _GOLDEN) / count).tolist()
    if 0 < 10 * family.low < family.high and count == _MANY:
        # Equal steps pass over much of a range's ratio at its low end.
        places += [places[0] / 3, places[0] / 9]
    return [1.0, 0.0, *places]


def proposals(family: Family, known: Known) -> Iterator[Vector]:
    """The disease-free state, then where the initial state leads, then what deflation finds."""
    rough = family
    if (grid := family.middle.grid) is not None and grid.size > 2 * _CELLS and not grid.pieces.any():
        with suppress(InputError):
            refinement = (_CELLS / grid.size) ** (1 / grid.dimension)
            rough = Family(family.scenario, family.name, family.between, refinement)

    def carried(state: np.ndarray, place: float, source: Family, target: Family) -> np.ndarray:
        if source is target:
            return state
        fields = target.at(place).space.carried(state, source.at(place).space)
        assert fields is not None
        return family.symmetrised(fields)

    search = _Search(rough, lambda place: [carried(state, place, family, rough) for state in known(place)])
    for states in (_reached(rough), *map(search.at, searched_places(family))):
        for state, place in states:
            yield Vector(carried(state, place, rough, family), place)


def _reached(family: Family) -> Iterator[Vector]:
    """Where the start leads, without infection and with it."""
    for place in _PLACES if family.is_infected.any() else ():
        system = family.at(place)
        free = family.symmetrised(cured(system))
        if not family.present(free)[family.is_infected].any():
            with suppress(ComputationError):
                yield Vector(family.symmetrised(_without_infection(system, free)), place)
    for place in _PLACES:
        system = family.at(place)
        with suppress(ComputationError):
            start = family.symmetrised(system.initial)
            if system.has_delays:
                # The steady states are the same without the delays, whose trajectories are slow to follow.
                steady = pseudo_transient(SystemDynamics(system), start)
                yield Vector(family.symmetrised(steady.state * ~steady.vanished[:, None]), place)
            elif not (solution := steady_state(system, start=start)).depends_on_path:
                yield Vector(family.symmetrised(solution.state), place)


def _without_infection(system: System, start: np.ndarray) -> np.ndarray:
    """Unlike R0, a branch needs every compartment, so none is left out."""
    model, steady = system.model, start.copy()
    empty = {expression.state(name): expression.ZERO for name in model.infected}
    names = tuple(name for name in system.names if name not in model.infected)
    if rows := system.rows(names):
        healthy = model.rewritten(lambda node: expression.substitute(node, empty)).only(names)
        steady[rows] = steady_state(system.variant(healthy), start=start[rows]).state
    return steady


class _Search:
    """Each start differs from the last, so a branch that spans several values meets many."""

    def __init__(self, family: Family, known: Known) -> None:
        self._family, self._known = family, known
        self._random, self._count = np.random.default_rng(0), 0

    def at(self, place: float) -> Iterator[Vector]:
        family, known = self._family, self._known(place)
        for number in range(_STARTS if place % 1 else _STARTS_AT_END):
            present = self._some() if number % 3 == 2 else family.present(np.ones(family.middle.shape))
            if not present.any():
                continue
            start = self._start(place, known, is_nonuniform=family.is_small and number % 3 == 1) * present
            corrector = Corrector(family, present, scales.sizes(start), family.stays_uniform(start))
            amplifying_sets = [members for members in family.classes if present[members].all()]
            for _ in range(_REPEATS):
                alike = [state for state in known if np.array_equal(family.filled(state), present)]
                try:
                    found = deflated(corrector, Vector(start, place), alike, amplifying_sets)
                except ComputationError:
                    break
                yield Vector(found, place)
                known = [*known, found]

    def _some(self) -> np.ndarray:
        """Who is present once some strains, islands or hosts, drawn by lot, have died out."""
        family = self._family
        state = np.ones(family.middle.shape)
        for members in family.classes:
            state[members] *= self._random.integers(2)
        # What only they fill has gone with them, and what they conserve has not.
        is_kept = family.middle.is_amplifying | family.is_conserved
        return family.present(state * is_kept[:, None])

    def _start(self, place: float, known: list[np.ndarray], is_nonuniform: bool) -> np.ndarray:
        family, system = self._family, self._family.at(place)
        sizes = np.max([*known, 0 * system.initial], axis=0)
        # The start tells how many people there are, but its seed does not tell how many can be infected.
        people = sizes.sum(axis=0) if sizes.any() else np.full(sizes.shape[1], system.typical_density)
        people = family.symmetrised(np.where(people > 0, people, people.mean())[None])
        sizes = family.symmetrised(np.where(sizes > 0, sizes, people))
        self._count += 1
        low, high = _INFECTED
        prevalence = 10 ** (high - (high - low) * (self._count * _GOLDEN % 1) ** 2)
        factors = 10 ** self._random.uniform(*_OTHERS, sizes.shape if is_nonuniform else (len(sizes), 1))
        if not family.is_infected.any():
            factors **= 2
        state = factors * np.where(family.is_infected[:, None], prevalence * people, sizes)
        return system.with_totals_of(system.initial, state)
