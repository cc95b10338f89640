"""The spectral radius ρ of G = V⁻¹F, for a non-negative F and an M-matrix V, with a bracket that proves it.

A Krylov method only proposes ρ, and may settle on a lower eigenvalue. Two facts about a non-negative G
check it (Berman and Plemmons, Nonnegative Matrices in the Mathematical Sciences, chapters 2 and 6):

- For v > 0, ρ lies between the least and the greatest of Gv / v. This is Collatz and Wielandt's bracket.
- If σx − Gx > 0, then ρ < σ just if x > 0. So one solve tells on which side of σ the root lies.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from ...errors import ComputationError
from ..krylov import Eigenpair, LinearMap, arnoldi
from .balancing import balanced_root

# The relative residual of a proposal. The solves themselves are a hundred times better.
_TOLERANCE = 1e-9
#: The relative width of a bracket on either side, where V is factorised and where each solve iterates.
EXACT_MARGIN, ITERATED_MARGIN = 1e-7, 1e-5
# A margin that round-off leaves undecided is widened by this factor, up to a tenth.
_WIDENING, _WIDEST = 100, 0.11
# Entries of a solution below this share of the largest are not to be trusted.
_FLOOR = 1e-9
# Each proposal starts where the last one was refuted, so a few are enough for any number of hot spots.
_PROPOSALS = 4
_ARNOLDI_STEPS = [6, 10, 15, 22, 30, 40, 60]
# Noda's iteration converges quadratically in its shifts, and each factorisation serves a few solves.
_NODA_SHIFTS, _NODA_SOLVES = 100, 3
# Every fourth trial is a bisection, so that short cuts cannot stall it. Solves cost little beside each.
_MOST_BISECTIONS, _FORCED_BISECTION, _PIVOTED_SOLVES = 200, 4, 12
# The generations within which a chain of infection that must end is seen to.
_LONGEST_CHAIN = 8
# A matrix of up to this size gives all its eigenvalues.
_SMALL = 40


class Refuted(Exception):
    """The root is not where it was proposed. `witness` is large where the true mode is."""

    def __init__(self, witness: np.ndarray) -> None:
        self.witness = witness


class Pencil(Protocol):
    """The pair (F, V), on flat vectors."""

    size: int
    #: What an entry of 1 in a vector stands for.
    units: np.ndarray

    @property
    def is_factorised(self) -> bool:
        """Whether V − F/σ can be solved with directly."""

    @property
    def has_strong_drift(self) -> bool:
        """Whether G is so far from normal that only `positive_inverse` can be trusted."""

    def positive_inverse(self, share: float) -> LinearMap | None:
        """(V − share F)⁻¹, accurate in every entry of a positive vector. None unless that is an M-matrix."""

    def large_matrices(self, start: np.ndarray | None) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """F and V, if they are sparse and have drift, and balancing them is the best way from this start."""

    def gain(self, vector: np.ndarray) -> np.ndarray:
        """F v"""

    def inverse(self, share: float) -> LinearMap:
        """(V − share F)⁻¹"""

    def matrix_free_root(self, start: np.ndarray | None) -> Eigenpair | None:
        """A proposal by a method that needs no exact solves with V. None where those are cheap."""

    def matrix_free_bracket(self, value: float) -> tuple[float, float] | None:
        """Likewise a bracket on the last proposal, or None. It raises `Refuted` if that is wrong."""


class Root(NamedTuple):
    value: float
    vector: np.ndarray
    bounds: tuple[float, float]


def perron_root(pencil: Pencil, start: np.ndarray | None = None) -> Root:
    """Krylov methods propose. Where the top of the spectrum is too crowded for them, Noda's iteration."""
    start = None if start is None else start / pencil.units
    if (matrices := pencil.large_matrices(start)) is not None:
        found = balanced_root(*matrices, np.ones(pencil.size) if start is None else start, ITERATED_MARGIN)
        if found is not None:
            return _root(pencil, *found)
    if pencil.has_strong_drift and (guess := _by_arnoldi(pencil, start).value) > 0:
        return _by_pivots(pencil, guess)
    for _ in range(_PROPOSALS):
        value, vector, converged = pencil.matrix_free_root(start) or _by_arnoldi(pencil, start)
        mode = np.abs(vector) / np.abs(vector).max()
        if not converged:
            break
        try:
            return _root(pencil, value, mode, pencil.matrix_free_bracket(value))
        except Refuted as refuted:
            start = refuted.witness
    if (last := _last_generation(pencil)) is not None:
        return _root(pencil, 0.0, last, (0.0, 0.0))
    value, mode = _by_noda(pencil, mode)
    try:
        return _root(pencil, value, mode, None)
    except Refuted:
        raise ComputationError(f"The eigenvalue {value:.8g} fails its own bounds. Try fewer cells.") from None


def _root(pencil: Pencil, value: float, mode: np.ndarray, bounds: tuple[float, float] | None) -> Root:
    low, high = bounds or _bracket(pencil, value, mode)
    vector = mode * pencil.units
    widened = min(low, value) * (1 - _TOLERANCE), max(high, value) * (1 + _TOLERANCE)
    return Root(value, vector / vector.max(), widened)


def _next_generation(pencil: Pencil) -> LinearMap:
    solve = pencil.inverse(0.0)
    return lambda vector: solve(pencil.gain(vector))


def _last_generation(pencil: Pencil) -> np.ndarray | None:
    """If every chain of infection ends, as when the vectors have died out. Round-off hides such a root 0."""
    generation, vector = _next_generation(pencil), np.ones(pencil.size)
    for _ in range(_LONGEST_CHAIN):
        if not (image := generation(vector)).any():
            return np.abs(vector)
        vector = image / np.abs(image).max()
    return None


def _resolvent(pencil: Pencil, shift: float) -> LinearMap:
    """(σ − G)⁻¹"""
    solve = pencil.inverse(1 / shift)
    return lambda vector: (vector + solve(pencil.gain(vector)) / shift) / shift


def _by_arnoldi(pencil: Pencil, start: np.ndarray | None) -> Eigenpair:
    # The uniform part keeps every hot spot in play, whatever a neighbouring solution favoured.
    start = np.ones(pencil.size) if start is None else start / start.max() + 0.01
    for ritz in arnoldi(_next_generation(pencil), start, _ARNOLDI_STEPS):
        best = int(ritz.values.real.argmax())
        value = float(ritz.values[best].real)
        if converged := bool(ritz.residuals[best] <= _TOLERANCE * value):
            break
    return Eigenpair(value, ritz.vector(best) if value > 0 else start, converged or not ritz.values.any())


def _by_noda(pencil: Pencil, vector: np.ndarray) -> tuple[float, np.ndarray]:
    vector = np.maximum(vector / vector.max(), 1e-3)
    high = float((_next_generation(pencil)(vector) / vector).max())
    (value, mode, converged), high = _noda(partial(_resolvent, pencil), vector, high, _FLOOR)
    if not converged:
        raise ComputationError(
            "The principal eigenvalue did not converge: "
            f"it lies near {value:.8g} and below {high:.8g}. Try fewer cells."
        )
    return value, mode


def matrix_bound(matrix: sparse.csr_array) -> float | None:
    """The spectral bound of a matrix with no negative entry off its diagonal. None if it is not found."""
    size = matrix.shape[0]
    if size <= _SMALL:
        return float(np.linalg.eigvals(matrix.toarray()).real.max())

    def resolvent(shift: float) -> LinearMap:
        shifted = shift * sparse.eye_array(size) - matrix
        is_dense = matrix.nnz > size**2 / 20
        solve = partial(lu_solve, lu_factor(shifted.toarray())) if is_dense else splu(shifted.tocsc()).solve

        def positive(right: np.ndarray) -> np.ndarray:
            image = solve(right)
            if not image.min() >= -_FLOOR * image.max():
                raise Refuted(image)
            return image

        return positive

    ones, noise = np.ones(size), 1e-12 * float(abs(matrix).max())
    with suppress(Refuted):
        found, _ = _noda(resolvent, ones, float((matrix @ ones).max()), 1e-200, noise)
        if found.converged:
            return found.value
    return None


def _noda(
    resolvent: Callable[[float], LinearMap], vector: np.ndarray, high: float, floor: float, noise: float = 0.0
) -> tuple[Eigenpair, float]:
    """Inverse iteration, shifted to an upper bound `high` that falls to the root (Noda, Numer. Math. 17,
    1971). Give that bound too.

    From above the iterates stay positive, so no other eigenvalue can capture them. No entry of theirs is
    below `floor`, and `noise` is the round-off in the root.
    """
    estimate = high
    for _ in range(_NODA_SHIFTS):
        shift = high + 10 * _TOLERANCE * abs(high) + noise
        solve = resolvent(shift)
        for _ in range(_NODA_SOLVES):
            image = solve(vector)
            high = min(high, shift - 1 / float((image / vector).max()))
            before, estimate = estimate, shift - float(vector @ image / (image @ image))
            mode = np.maximum(image / image.max(), 0)
            vector = np.maximum(mode, floor)
            is_tight = high - estimate <= EXACT_MARGIN * abs(high) + 10 * noise
            if is_tight and abs(estimate - before) <= 10 * (_TOLERANCE * abs(high) + noise):
                return Eigenpair(min(estimate, high), mode, True), high
    return Eigenpair(estimate, mode, False), high


def _by_pivots(pencil: Pencil, guess: float) -> Root:
    """Under strong drift the mode spans hundreds of powers of e, and a small residual proves nothing.

    But ρ < σ just if elimination on V − F/σ meets only positive pivots, whatever the scale of the mode. So
    bisect, and take a short cut whenever inverse iteration has settled on a value.
    """
    low, high, vector, is_settled = 0.0, np.inf, np.ones(pencil.size), True
    for trial in range(1, _MOST_BISECTIONS):
        above, below = guess * (1 + EXACT_MARGIN / 2), guess * (1 - EXACT_MARGIN / 2)
        shift = above if above * (1 + EXACT_MARGIN / 2) < high else below
        if not (is_settled and low < shift < high and trial % _FORCED_BISECTION):
            stride = 2.0**trial
            if high == np.inf:
                shift = stride * low
            elif low == 0:
                shift = high / stride
            else:
                shift = np.sqrt(low * high)
        if (solve := pencil.positive_inverse(1 / shift)) is None:
            low = shift
        else:
            high, is_settled = shift, False
            for _ in range(_PIVOTED_SOLVES):
                image = solve(pencil.gain(vector))
                if not 0 < (ratio := float(image.sum() / vector.sum())) < np.inf:
                    break
                before, guess, vector = guess, shift * ratio / (shift + ratio), image / image.max()
                is_settled = abs(guess - before) < _TOLERANCE * guess
        if high <= low * (1 + 2 * EXACT_MARGIN):
            return _root(pencil, min(max(guess, low), high), vector, (low, high))
    raise ComputationError(
        f"The principal eigenvalue did not converge: it lies between {low:.8g} and {high:.8g}."
    )


def _bracket(pencil: Pencil, value: float, mode: np.ndarray) -> tuple[float, float]:
    """The mode's own ratios. Where its tail is round-off they are loose, and a solve on that side decides."""
    margin = EXACT_MARGIN if pencil.is_factorised else ITERATED_MARGIN
    low, high = _collatz_wielandt(pencil, mode, value * (1 - margin))
    if low > value * (1 + margin) or high < value * (1 - margin):
        raise Refuted(_next_generation(pencil)(mode))
    while value > 0 and margin < _WIDEST:
        above, below = value * (1 + margin), value * (1 - margin)
        if high > above and (x := _test_vector(pencil, above)) is not None:
            if x.min() <= 0:
                raise Refuted(np.maximum(-x, 0))
            high = above
        if low < below and (x := _test_vector(pencil, below)) is not None:
            if x.min() > 0:
                raise Refuted(x)
            low = below
        margin *= _WIDENING
    return low, high


def _test_vector(pencil: Pencil, shift: float) -> np.ndarray | None:
    """An x with σx − Gx > 0, or None if the solves are too rough to give one."""
    with suppress(ComputationError):
        x = _resolvent(pencil, shift)(np.ones(pencil.size))
        # The exact difference is 1, so a half leaves room for the error of this last solve.
        if (shift * x - _next_generation(pencil)(x)).min() > 0.5:
            return x
    return None


def _collatz_wielandt(pencil: Pencil, mode: np.ndarray, wanted: float) -> tuple[float, float]:
    """Where the mode is mere round-off, lifting it rescues the upper bound, and cutting it the lower."""
    generation = _next_generation(pencil)
    image, lifted = generation(mode), generation(np.ones(pencil.size))
    levels = np.geomspace(1e-4 * _FLOOR, 1e-3, 6)
    high = min(float(((image + level * lifted) / (mode + level)).max()) for level in levels)
    low = float((image / mode).min()) if mode.min() > levels[0] else 0.0
    if low < wanted and mode.min() < _FLOOR:
        kept, cut = mode > _FLOOR, np.maximum(mode - _FLOOR, 0)
        low = max(low, float((generation(cut)[kept] / cut[kept]).min()))
    return max(low, 0.0), high
