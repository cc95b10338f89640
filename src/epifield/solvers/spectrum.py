"""The eigenvalues that decide whether a steady state is stable."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .krylov import Operator, arnoldi


class Spectrum(NamedTuple):
    """Eigenvalues from right to left. `is_certain` is False if one further right may have been missed."""

    values: np.ndarray
    is_certain: bool


def rightmost(
    resolvent: Callable[[float], Operator], start: np.ndarray, speed: float, slow: float, ceiling: float
) -> Spectrum:
    """The rightmost eigenvalues of J, from `resolvent(σ)` = (σ − J)⁻¹. None lies right of `ceiling`.

    Nothing grows or oscillates much faster than `speed`, the fastest reaction. One shift there resolves
    the fast eigenvalues, and smaller ones, down past the `slow` rate, those of demography and slow movement.
    """
    shifts = [1.07 * speed]
    while shifts[-1] > min(0.002 * speed, slow):
        shifts.append(shifts[-1] / 28)
    found: list[tuple[complex, float]] = []
    doubts: list[tuple[complex, float]] = []
    for shift in shifts:
        for ritz in arnoldi(resolvent(shift), start, [24, 40, 70, 120]):
            # The resolvent's zeros, where conserved totals are projected out, stand for no eigenvalue.
            real = (np.abs(ritz.values) > 1e-8 * np.abs(ritz.values).max()) & (
                (shift - 1 / (ritz.values + 1e-300)).real < ceiling
            )
            inverse = ritz.values[real]
            values = shift - 1 / inverse
            errors = (ritz.residuals[real] + 1e-9 * np.abs(inverse).max(initial=0)) / np.abs(inverse) ** 2
            # Each shift answers for its own band of the spectrum, and smaller ones know better below it.
            above = (np.abs(values) > shift / 8) | (shift == shifts[-1])
            band = above & ((np.abs(values) < 8 * shift) | (shift == shifts[0]))
            known = above & (errors <= 0.02 * np.abs(values.real) + 1e-8 * np.maximum(np.abs(values), slow))
            open_question = ~known & band & (values.real + errors > 0) & (errors < np.abs(values))
            if not open_question.any():
                break
        found += zip(values[known], errors[known], strict=True)
        doubts += zip(values[open_question], errors[open_question], strict=True)
    distinct: list[tuple[complex, float]] = []
    for value, error in sorted(found, key=lambda pair: pair[1]):
        if all(abs(value - other) > 3 * error + 1e-8 * abs(value) for other, _ in distinct):
            distinct.append((value, error))
    if not distinct:
        # A continuum, of which only the edge matters: Ritz values close in on that first.
        distinct = [(value, 0.0) for value in values]
    ordered = np.array(
        sorted((value for value, _ in distinct), key=lambda z: (-z.real, -z.imag)), dtype=complex
    )
    return Spectrum(ordered, not any(value.real > 1e-9 * slow for value, _ in doubts))
