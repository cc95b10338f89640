"""From a critical point onto the branch that leaves it."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from ...space.grid import Grid
from ...space.transform import transform_of
from ...system import survey
from .corrector import Corrector, Vector
from .critical import Crossing, invader
from .inverse import pace
from .path import Path, Point

# The first amplitude of an invader, and of a pattern, along which the setting changes only by its square.
_INVADER, _PATTERN = 1e-4, 5e-3
# It shrinks tenfold, up to so many times, until the setting moves by less than this share of the range.
_ATTEMPTS, _NEAR = 4, 2e-3
# The others respond in proportion to invaders who are this share of the people.
_FEW = 1e-6
# At a steady state, no total changes by this share of what the invaders could turn over.
_BALANCED = 1e-4
# Inverse iterations. The shift is all but the eigenvalue, so each gains many digits.
_ITERATIONS = 3
# A mode that varies by less than this share of itself is even.
_EVEN = 1e-3


class Departure(NamedTuple):
    """The direction in which a branch leaves, and the corrector for it."""

    corrector: Corrector
    mode: np.ndarray
    is_pattern: bool
    wavenumber: float | None = None


def departure(path: Path, crossing: Crossing) -> Departure:
    here, old = path.at(crossing.position), path.corrector
    return _invasion(old, here, list(crossing.rows)) if crossing.rows else _neutral_mode(old, here)


def _invasion(old: Corrector, here: Vector, rows: list[int]) -> Departure:
    system, mode = old.family.at(here.place), np.zeros(here.state.shape)
    shape = invader(system, here.state, rows)[1]
    mode[rows] = shape.mean(axis=1, keepdims=True) if old.is_even else shape
    present = old.family.present(here.state, rows)
    people = here.state.sum(axis=0).max() or system.initial.max()
    mode *= _FEW * people / mode.max()
    if others := [row for row in present if row not in rows]:
        inverse = replace(old, present=others).inverse(here)
        mode += inverse(inverse.residual(system, here.state + mode) - inverse.residual(system, here.state))
    mode = system.with_totals_of(here.state, here.state + mode) - here.state
    # The mode as it would be once it had changed some compartment wholly.
    is_new = ~here.state.any(axis=1)
    mode /= (np.abs(mode).max(axis=1) / np.where(is_new, people, old.scale)).max()
    scale = np.where(is_new, survey.sizes(mode, _FEW), old.scale)
    return Departure(replace(old, present=present, scale=scale), mode, False)


def _neutral_mode(old: Corrector, here: Vector) -> Departure:
    corrector = replace(old, is_even=False)
    solve, grid = corrector.inverse(here), old.family.at(here.place).grid
    mode = np.random.default_rng(0).standard_normal(here.state.shape) * here.state
    for _ in range(_ITERATIONS):
        mode = solve(mode)
        mode /= np.abs(mode / old.scale[:, None]).max()
    if (np.ptp(mode, axis=1) <= _EVEN * old.scale).all():
        return Departure(replace(old), mode.mean(axis=1, keepdims=True) + 0 * mode, False)
    if not old.is_even or grid is None:
        return Departure(corrector, mode, True)
    row = int(np.abs(mode / old.scale[:, None]).max(axis=1).argmax())
    if grid.mask is not None:
        return Departure(corrector, mode, True, _mean_wavenumber(grid, mode[row]))
    wave, number = _purest_wave(grid, mode[row])
    mode = np.outer(mode @ mode[row] / np.abs(mode[row]).max() / (mode[row] @ mode[row]), wave)
    # Held symmetric, a pattern in a periodic domain cannot slide.
    mirrors = tuple(range(grid.dimension)) if grid.periodic else ()
    return Departure(replace(corrector, mirrors=mirrors), mode, True, number)


def _purest_wave(grid: Grid, field: np.ndarray) -> tuple[np.ndarray, float]:
    """Symmetry makes modes double, and a mixture leads nowhere. So take its strongest product of cosines."""
    transform = transform_of(grid)
    strengths = np.abs(transform.forward(field))
    wave, numbers = np.ones(grid.shape), []
    for axis, index in enumerate(np.unravel_index(strengths.argmax(), strengths.shape)):
        angle, cells = transform.angles(axis)[index], np.arange(grid.shape[axis]) + 0.5
        wave = wave * grid.along(axis, np.cos(angle * cells))
        numbers.append(angle / grid.spacing[axis])
    return grid.from_box(wave), float(np.linalg.norm(numbers))


def _mean_wavenumber(grid: Grid, field: np.ndarray) -> float:
    """By Rayleigh's quotient, which is exact for a mode of the Laplacian."""
    box = grid.to_box(field, np.nan)
    slopes = sum(np.nansum(np.diff(box, axis=axis) ** 2) / h**2 for axis, h in enumerate(grid.spacing))
    return float(np.sqrt(slopes / (field @ field)))


def _is_balanced(corrector: Corrector, point: Vector, here: Vector) -> bool:
    """An outbreak that burns out leaves rates that are tiny, but not beside the few who are infected."""
    system = corrector.family.at(point.place)
    rows = [row for row in system.rows(system.model.infected) if not here.state[row].any()]
    if not (invaders := point.state[rows].sum()):
        return True
    imbalance = np.abs(system.rates(0.0, point.state).sum(axis=1)).max()
    return bool(imbalance < _BALANCED * pace(system, point.state) * invaders)


def first_point(here: Vector, way: Departure, sign: int) -> Point:
    """The point of the new branch next to `here`, on one side of the mode."""
    corrector, along = way.corrector, Vector(sign * way.mode, 0.0)
    is_new = np.asarray(~here.state.any(axis=1) & way.mode.any(axis=1))
    across = Vector(along.state * is_new[:, None], 0.0) if is_new.any() else along
    amplitude = _INVADER if is_new.any() else _PATTERN
    for attempt in range(_ATTEMPTS):
        with suppress(ComputationError):
            point = corrector.correct(here.plus(along, amplitude / 10**attempt), across)
            if abs(point.place - here.place) < _NEAR and _is_balanced(corrector, point, here):
                return Point(point, corrector.tangent(point, point.plus(here, -1)))
    raise ComputationError("Newton's method finds no steady state beside it")
