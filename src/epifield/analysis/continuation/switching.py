"""Branch switching: from a critical point onto the branch that leaves it."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from ...system import scales
from ...system.system import System
from .classes import by_site, invader
from .corrector import Corrector, Vector
from .critical import Crossing
from .family import averaged
from .inverse import typical_rate
from .null_vectors import is_pitchfork, null_vector
from .path import Path, Point
from .waves import mean_wavenumber, purest_wave

# The first amplitude of a branch that crosses, and of one along which the setting changes only by its square.
_CROSSING, _PATTERN = 1e-4, 5e-3
# It shrinks tenfold, up to so many times, until the setting moves by less than this share of the range.
_ATTEMPTS, _NEAR = 4, 2e-3
# The others respond in proportion to invaders who are this share of the people.
_FEW = 1e-6
# At a steady state, no total changes by this share of what the invaders could turn over.
_BALANCED = 1e-4
# The numbers of invaders that are tried where nobody is, until they slow their growth by this share.
_TRIED, _CROWDED = 10.0 ** np.arange(-15, 16), 1e-2
# A mode that varies by less than this share of itself is uniform.
_UNIFORM = 1e-3


class BranchSwitch(NamedTuple):
    """The `kind` of the point, the direction in which a branch leaves it, and the corrector for that."""

    kind: str
    corrector: Corrector
    mode: np.ndarray
    is_pattern: bool = False
    wavenumber: float | None = None
    #: The way that the old branch goes, where the new one does not differ from it in who is present.
    beside: Vector | None = None

    def is_feasible(self, here: Vector) -> bool:
        """Invaders who feed others that could already invade would need negative numbers of those."""
        shares = by_site(self.mode, self.corrector.family.sites) / self.corrector.scale[:, None]
        return bool((shares[~self.corrector.family.filled(here.state)] > -_FEW).all())


def branch_switch(path: Path, crossing: Crossing) -> BranchSwitch:
    here, old = path.at(crossing.position), path.corrector
    if crossing.members is not None:
        return _invasion(old, here, crossing.members)
    return _neutral_mode(old, here, crossing.is_uniform)._replace(beside=path.direction(crossing.position))


def _named(corrector: Corrector, here: Vector, mode: np.ndarray) -> str:
    return "pitchfork" if is_pitchfork(corrector, here, mode) else "transcritical"


def _invasion(old: Corrector, here: Vector, members: np.ndarray) -> BranchSwitch:
    system = old.family.at(here.place)
    mode = invader(system, here.state, members)[1]
    present = old.present | old.family.present(here.state + members * (here.state.max() or 1.0))
    is_uniform = old.is_uniform and not np.ptp(1 * members, axis=1).any()
    new = replace(old, present=present, is_uniform=is_uniform)
    mode = (averaged(mode) * members if is_uniform else mode) / mode.max()
    people = here.state.sum(axis=0).max() or _capacity(system, mode)
    mode *= _FEW * people
    inverse = replace(new, present=present & ~members).inverse(here)
    mode += inverse(inverse.residual(system, here.state + mode) - inverse.residual(system, here.state))
    mode = system.with_totals_of(here.state, here.state + mode) - here.state
    # The mode as it would be once it had changed some compartment wholly.
    is_new = ~here.state.any(axis=1)
    mode /= (np.abs(mode).max(axis=1) / np.where(is_new, people, old.scale)).max()
    new.scale = np.where(is_new, scales.sizes(mode, _FEW), old.scale)
    # R0 = 1 keeps its name even at the one setting at which it is neither forward nor backward.
    is_disease = members[old.family.is_infected].any()
    return BranchSwitch("transcritical" if is_disease else _named(new, here, mode), new, mode)


def _capacity(system: System, mode: np.ndarray) -> float:
    """Where nobody is, the number at which invaders slow their own growth, as in a model without hosts."""
    speed = typical_rate(system, 0 * mode) + system.movement.slowest()
    for number in _TRIED:
        crowding = system.rates(0.0, number * mode) / number - system.rates(0.0, _TRIED[0] * mode) / _TRIED[0]
        if (share := np.abs(crowding).max() / speed) > _CROWDED:
            return float(number / min(share, 1))
    return float(system.initial.max()) or 1.0


def _neutral_mode(old: Corrector, here: Vector, is_uniform: bool) -> BranchSwitch:
    corrector, family = replace(old, is_uniform=is_uniform), old.family
    mode, grid = null_vector(corrector, here), family.at(here.place).grid
    row, cell = np.unravel_index(np.abs(mode / old.scale[:, None]).argmax(), mode.shape)
    if old.is_uniform and (np.ptp(mode, axis=1) <= _UNIFORM * old.scale).all():
        mode = averaged(mode)
        return BranchSwitch(_named(old, here, mode), replace(old), mode)
    if not old.is_uniform or grid is None:
        # Of the modes that symmetry makes multiple, one that is symmetric about a cell leads somewhere.
        start = np.zeros(mode.shape)
        start[row, cell] = old.scale[row]
        mode = null_vector(corrector, here, start)
        kind = _named(corrector, here, mode)
        is_wave = old.is_uniform or (kind == "pitchfork" and mode[row].min() * mode[row].max() < 0)
        return BranchSwitch(kind, corrector, mode, is_wave and not family.is_small)
    if grid.mask is not None:
        return BranchSwitch("turing", corrector, mode, True, mean_wavenumber(grid, mode[row]))
    wave, number = purest_wave(grid, mode[row])
    mode = np.outer(mode @ mode[row] / np.abs(mode[row]).max() / (mode[row] @ mode[row]), wave)
    # Held symmetric, a pattern in a periodic domain cannot slide.
    mirrors = tuple(range(grid.dimension)) if grid.periodic else ()
    return BranchSwitch("turing", replace(corrector, mirrors=mirrors), mode, True, number)


def _is_balanced(corrector: Corrector, point: Vector, here: Vector) -> bool:
    """An outbreak that burns out leaves rates that are tiny, but not beside the few who are infected."""
    system = corrector.family.at(point.place)
    arrived = point.state * ~corrector.family.filled(here.state)
    if not (invaders := arrived[corrector.family.is_infected].sum()):
        return True
    imbalance = np.abs(system.rates(0.0, point.state).sum(axis=1)).max()
    return bool(imbalance < _BALANCED * typical_rate(system, point.state) * invaders)


def first_point(here: Vector, switch: BranchSwitch, sign: int) -> Point:
    """The point of the new branch next to `here`, on one side of the mode."""
    corrector, along = switch.corrector, Vector(sign * switch.mode, 0.0)
    if switch.beside is not None:
        # A plane that is parallel to the old branch can only meet the new one.
        share = corrector.dot(along, switch.beside) / corrector.dot(switch.beside, switch.beside)
        aside = along.plus(switch.beside, -share)
        along = aside.times(corrector.length(along) / corrector.length(aside))
    is_new = ~corrector.family.filled(here.state) & (switch.mode != 0)
    across = Vector(along.state * is_new, 0.0) if is_new.any() else along
    amplitude = _CROSSING if is_new.any() or switch.kind == "transcritical" else _PATTERN
    for attempt in range(_ATTEMPTS):
        with suppress(ComputationError):
            point = corrector.correct(here.plus(along, amplitude / 10**attempt), across)
            if abs(point.place - here.place) < _NEAR and _is_balanced(corrector, point, here):
                return Point(point, corrector.tangent(point, point.minus(here)))
    raise ComputationError("Newton's method finds no steady state beside it")
