"""The eigenvalues that decide whether a steady state is stable, by Arnoldi's method with shift and invert.

For a shift σ > 0, the right half-plane maps to the outside of a disc that holds every decaying mode. So a
growing mode is an outer eigenvalue of (σ − J)⁻¹, which is what Arnoldi's method finds first.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from ..krylov import LinearMap, arnoldi

# Shifts fall by this factor, and each answers for eigenvalues within `_BAND` of itself: the bands overlap.
_SHIFT_RATIO, _BAND = 28, 8
_STEPS = [24, 40, 70, 120]
#: The relative error of the solves.
SOLVE_TOLERANCE = 1e-8
# A real part that is known to this share decides stability. An eigenvalue known to the second may be shown.
_DECISIVE, _CONVERGED = 0.02, 1e-4
# How often the shift is moved up to a leading eigenvalue that has not converged.
_ZOOMS = 2


class Spectrum(NamedTuple):
    """`leading` have converged, and run from the rightmost eigenvalue leftwards with none known between.

    `others` are rougher, and known only well enough to tell whether they grow. `is_certain` is False if an
    eigenvalue could not be told from a growing one.
    """

    leading: np.ndarray
    others: np.ndarray = np.zeros(0, dtype=complex)
    is_certain: bool = True


class _Estimate(NamedTuple):
    value: complex
    error: float


def in_order(values: np.ndarray) -> np.ndarray:
    """From right to left, each once."""
    return np.unique(np.asarray(values, dtype=complex))[::-1]


def rightmost(
    resolvent: Callable[[float], LinearMap], start: np.ndarray, speed: float, slow: float, ceiling: float
) -> Spectrum:
    """The rightmost eigenvalues of J, from `resolvent(σ)` = (σ − J)⁻¹. None lies right of `ceiling`.

    Nothing grows or oscillates much faster than `speed`. One shift there resolves the fast eigenvalues, and
    smaller ones, down past the `slow` rate, those of demography and slow movement.
    """
    search = _Search(resolvent, start, slow, ceiling)
    # Off the fastest rate itself, which may be an eigenvalue.
    shift, high = 1.07 * speed, np.inf
    while True:
        is_last = shift <= min(speed / _BAND**3, slow)
        if not search.scan(shift, 0 if is_last else shift / _BAND, high):
            break
        shift /= _SHIFT_RATIO
        high = shift * _BAND
    for _ in range(_ZOOMS):
        with suppress(ComputationError):
            search.zoom()
    return search.spectrum()


class _Search:
    def __init__(
        self, resolvent: Callable[[float], LinearMap], start: np.ndarray, slow: float, ceiling: float
    ) -> None:
        self._resolvent, self._start, self._slow, self._ceiling = resolvent, start, slow, ceiling
        self._estimates: list[_Estimate] = []

    def _within(self, estimate: _Estimate, share: float) -> bool:
        value, error = estimate
        return error <= share * abs(value.real) + 10 * SOLVE_TOLERANCE * max(abs(value), self._slow)

    def _is_open(self, estimate: _Estimate) -> bool:
        return not self._within(estimate, _DECISIVE) and estimate.value.real + estimate.error > 0

    def _ritz(
        self, shift: float, wanted: Callable[[_Estimate], bool], done: Callable[[list[_Estimate]], bool]
    ) -> list[_Estimate]:
        for ritz in arnoldi(self._resolvent(shift), self._start, _STEPS):
            # The resolvent's zeros, where conserved totals are projected out, stand for no eigenvalue.
            top = np.abs(ritz.values).max()
            real = np.abs(ritz.values) > SOLVE_TOLERANCE * top
            inverse = ritz.values[real]
            errors = (ritz.residuals[real] + 0.1 * SOLVE_TOLERANCE * top) / np.abs(inverse) ** 2
            found = [
                estimate
                for estimate in map(_Estimate, (shift - 1 / inverse).tolist(), errors.tolist())
                if estimate.value.real < self._ceiling and wanted(estimate)
            ]
            if done(found):
                break
        return found

    def scan(self, shift: float, low: float, high: float) -> bool:
        """Gather the eigenvalues of one band. Say whether there are smaller ones, which converge first."""

        def in_band(found: list[_Estimate]) -> list[_Estimate]:
            return [
                e
                for e in found
                if abs(e.value) >= low and (self._within(e, _DECISIVE) or e.error < abs(e.value) < high)
            ]

        found = self._ritz(shift, lambda e: True, lambda found: not any(map(self._is_open, in_band(found))))
        self._estimates += in_band(found)
        return low > 0 and any(abs(e.value) - min(e.error, low) < low for e in found)

    def _distinct(self) -> list[_Estimate]:
        """From right to left. Of those that may be one eigenvalue, the sharpest stands for all."""
        kept: list[_Estimate] = []
        for value, error in sorted(self._estimates, key=lambda estimate: estimate.error):
            # Two close real eigenvalues often show as a complex pair until they are resolved.
            value = complex(value.real) if abs(value.imag) <= 3 * error else value
            blur = error * (1 if self._is_open(_Estimate(value, error)) else 3) + SOLVE_TOLERANCE * abs(value)
            if all(abs(value - other.value) > blur for other in kept):
                kept.append(_Estimate(value, error))
        return sorted(kept, key=lambda estimate: (-estimate.value.real, -estimate.value.imag))

    def zoom(self) -> None:
        """In a crowd the rightmost eigenvalue converges last, unless the shift stands just beside it."""
        if not (estimates := self._distinct()) or self._within(estimates[0], _CONVERGED):
            return
        value, error = estimates[0]
        shift = value.real + max(2 * error, abs(value.imag))
        radius = 4 * abs(shift - value)

        def is_close(estimate: _Estimate) -> bool:
            return abs(estimate.value - shift) < radius

        def has_converged(found: list[_Estimate]) -> bool:
            return not found or self._within(max(found, key=lambda e: e.value.real), _CONVERGED)

        found = self._ritz(shift, lambda e: is_close(e) and e.error < radius, has_converged)
        self._estimates = [
            e for e in self._estimates if not is_close(e) or self._within(e, _CONVERGED)
        ] + found

    def spectrum(self) -> Spectrum:
        estimates = self._distinct()
        count = next((k for k, e in enumerate(estimates) if not self._within(e, _CONVERGED)), len(estimates))
        others = [estimate.value for estimate in estimates[count:] if self._within(estimate, _DECISIVE)]
        return Spectrum(
            np.array([estimate.value for estimate in estimates[:count]], dtype=complex),
            np.array(others, dtype=complex),
            not any(self._is_open(e) and e.value.real > SOLVE_TOLERANCE * self._slow for e in estimates),
        )
