"""What the null vectors say of a point where the Jacobian J is singular.

With J v = 0 and w J = 0, it is a fold if the rates' derivative by the setting has a part along w. Otherwise
two branches cross: as a pitchfork just if w f''(v, v) = 0 (Kuznetsov, Applied Bifurcation Theory, 2004).
"""

from dataclasses import replace

import numpy as np

from .corrector import Corrector, Vector
from .path import Path

# Inverse iterations. The shift is all but the eigenvalue, so each gains many digits.
_ITERATIONS = 3
# The step of the differences along v, as a share of the densities.
_STEP = 1e-3
# The quadratic coefficient is 0 below this share of the terms that cancel in it, and of the cubic one.
_VANISHING = 1e-4


def null_vector(
    corrector: Corrector, here: Vector, start: np.ndarray | None = None, is_left: bool = False
) -> np.ndarray:
    """Where there are several, the one nearest to `start`. Its greatest share of the scale is 1."""
    units = corrector.scale[:, None] ** (-1 if is_left else 1)
    vector = np.random.default_rng(0).standard_normal(here.state.shape) * units if start is None else start
    if corrector.family.has_hidden_totals and not is_left:
        # What J gives changes no conserved total.
        vector = corrector.family.at(here.place).jacobian(0.0, here.state).apply(vector * corrector.present)
    solve = corrector.inverse(here)
    for _ in range(_ITERATIONS):
        vector = solve(vector, is_left)
        vector = vector / np.abs(vector / units).max()
    return vector


def is_fold(path: Path, position: float) -> bool:
    """Where a branch turns back. On the side branch of a pitchfork, w ∂f/∂setting changes sign."""
    corrector = path.corrector
    if path.is_corner(position) or corrector.family.has_hidden_totals:
        return True
    left = null_vector(corrector, path.at(position), is_left=True)
    index = round(position)
    # A point of the path that lies next to the turn is on neither side.
    ends = (index - 1, index + 1) if abs(position - index) < 0.1 else (int(position), int(position) + 1)
    points = (path.points[min(max(end, 0), len(path.points) - 1)].at for end in ends)
    before, after = (left * corrector.by_place(point, corrector.inverse(point))[1] for point in points)
    # Symmetry can make it vanish all along.
    is_felt = abs(before.sum() + after.sum()) >= _VANISHING * np.abs([before, after]).sum()
    return bool(is_felt and before.sum() * after.sum() >= 0)


def is_pitchfork(corrector: Corrector, here: Vector, mode: np.ndarray) -> bool:
    """Where a branch leaves along `mode`. The differences are one-sided, since it may fill empty rows."""
    system, is_new = corrector.family.at(here.place), (here.state == 0) & (mode != 0)
    if is_new.any():
        corrector = replace(corrector, present=corrector.present & is_new)
    left = null_vector(corrector, here, mode / corrector.scale[:, None] ** 2, is_left=True)
    rates = np.array([left * system.rates(0.0, here.state + k * _STEP * mode) for k in range(4)])
    quadratic = np.tensordot([2, -5, 4, -1], rates, 1) / _STEP**2
    cubic = np.diff(rates, 3, axis=0).sum() / _STEP**3
    return bool(abs(quadratic.sum()) < _VANISHING * (np.abs(quadratic).sum() + abs(cubic)))
