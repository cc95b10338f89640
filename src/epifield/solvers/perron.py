"""The spectral radius of V⁻¹F for a non-negative F and an M-matrix V, and bounds on it."""

from typing import NamedTuple, Protocol

import numpy as np

from ..errors import ComputationError
from .krylov import Operator, arnoldi

_TOLERANCE = 1e-9
# Entries of a solution below this share of the largest are not to be trusted.
_FLOOR = 1e-9


class Pencil(Protocol):
    """The pair (F, V), on flat vectors."""

    size: int
    #: What an entry of 1 in a vector stands for.
    units: np.ndarray

    def gain(self, vector: np.ndarray) -> np.ndarray:
        """F v"""

    def inverse(self, share: float) -> Operator:
        """(V − share F)⁻¹"""

    def matrix_free_root(
        self, start: np.ndarray | None, sharp: bool
    ) -> tuple[float, np.ndarray, bool] | None:
        """The root, its vector and whether it converged, by a method that needs no exact solves with V.

        None where those are cheap. With `sharp`, the vector too is wanted to full accuracy.
        """


class Root(NamedTuple):
    value: float
    vector: np.ndarray


def perron_root(pencil: Pencil, start: np.ndarray | None = None) -> Root:
    """A Krylov method first. Where the top of the spectrum is too crowded for it, Noda's iteration."""
    start = None if start is None else start / pencil.units
    value, vector, converged = pencil.matrix_free_root(start, sharp=False) or _by_arnoldi(pencil, start)
    vector = vector / vector[np.abs(vector).argmax()]
    if not (converged and vector.min() > -1e-3):
        value, vector = _by_noda(pencil, np.abs(vector))
    vector = np.maximum(vector, 0) * pencil.units
    return Root(value, vector / vector.max())


def _next_generation(pencil: Pencil) -> Operator:
    solve = pencil.inverse(0.0)
    return lambda vector: solve(pencil.gain(vector))


def _by_arnoldi(pencil: Pencil, start: np.ndarray | None) -> tuple[float, np.ndarray, bool]:
    # The even part keeps every hot spot in play, whatever a neighbouring solution favoured.
    start = np.ones(pencil.size) if start is None else start / start.max() + 0.01
    for ritz in arnoldi(_next_generation(pencil), start, [6, 10, 15, 22, 30, 40, 60]):
        best = int(ritz.values.real.argmax())
        value = float(ritz.values[best].real)
        if converged := bool(ritz.residuals[best] <= _TOLERANCE * value):
            break
    return value, ritz.vector(best) if value > 0 else start, converged or not ritz.values.any()


def _by_noda(pencil: Pencil, vector: np.ndarray) -> Root:
    """Inverse iteration, shifted to an upper bound that falls to the root.

    From above the iterates stay positive, so no other eigenvalue can capture them.
    """
    vector = np.maximum(vector / vector.max(), 1e-3)
    high = estimate = float((_next_generation(pencil)(vector) / vector).max())
    for _ in range(60):
        shift = high * (1 + 1e-8)
        solve = pencil.inverse(1 / shift)
        for _ in range(3):
            image = (vector + solve(pencil.gain(vector)) / shift) / shift
            high = min(high, shift - 1 / float((image / vector).max()))
            before, estimate = estimate, shift - float(vector @ image / (image @ image))
            mode = np.maximum(image / image.max(), 0)
            vector = np.maximum(mode, _FLOOR)
            if (
                high - estimate <= 100 * _TOLERANCE * high
                and abs(estimate - before) <= 10 * _TOLERANCE * high
            ):
                return Root(min(estimate, high), mode)
    raise ComputationError(
        "The principal eigenvalue did not converge: "
        f"it lies near {estimate:.8g} and below {high:.8g}. Try fewer cells."
    )


def bracket(pencil: Pencil, root: Root) -> tuple[float, float]:
    """Collatz and Wielandt's bounds: the least and the greatest of (V⁻¹F v) / v, for v near the mode."""
    if root.value == 0:
        return 0.0, 0.0
    mode = root.vector / pencil.units
    if sharper := pencil.matrix_free_root(mode, sharp=True):
        mode = np.abs(sharper[1])
    mode /= mode.max()
    low, high = _ratios(pencil, mode, root.value)
    if high - low > (1e-5 if sharper is None and pencil.size < 20_000 else 1e-2) * root.value:
        # Inverse iteration is right even in the mode's tail, where a Krylov method leaves noise.
        other = _ratios(pencil, _by_noda(pencil, mode).vector, root.value)
        low, high = max(low, other[0]), min(high, other[1])
    if not low * (1 - 1e-6) <= root.value <= high * (1 + 1e-6):
        raise ComputationError(
            f"The eigenvalue {root.value:.8g} fails its own bounds, {low:.8g} to {high:.8g}."
        )
    # The solves themselves are good to about this.
    return min(low, root.value) * (1 - _TOLERANCE), max(high, root.value) * (1 + _TOLERANCE)


def _ratios(pencil: Pencil, mode: np.ndarray, value: float) -> tuple[float, float]:
    """Where the mode is mere round-off, lifting it rescues the upper bound, and cutting it the lower."""
    generation = _next_generation(pencil)
    image, lifted = generation(mode), generation(np.ones(pencil.size))
    low, high = 0.0, np.inf
    for level in (1e-13, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2):
        high = min(high, float(((image + level * lifted) / (mode + level)).max()))
        if value - low > 1e-6 * value:
            kept, cut = mode > level, np.maximum(mode - level, 0)
            cut_image = image - level * lifted if kept.all() else generation(cut)
            low = max(low, float((cut_image[kept] / cut[kept]).min()))
    return low, high
