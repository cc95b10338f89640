"""The roots of det(λ − J0 − Σ exp(−λτ) Jk) = 0, as the eigenvalues of one larger matrix.

The past is a polynomial through Chebyshev's points, which time shifts along: the pseudospectral method of
Breda, Maset and Vermiglio (SIAM J. Sci. Comput. 27, 2005). It replaces each exp(−λτ) by a rational function,
so an eigenvalue is a root just where the two agree.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ..krylov import LinearMap

# The points that resolve a slow past, and those for each radian of the fastest root. The limit is a half.
_LEAST_POINTS, _POINTS_PER_RADIAN = 12, 0.7
# The relative error in exp(−λτ) up to which an eigenvalue counts as a root.
_AGREEMENT = 1e-5
# More roots than these are neither shown nor needed to tell that a state is unstable.
_KEPT = 60
# Below this λτ, exp(−λτ) is near overflow.
_LEAST_EXPONENT = -600


def real_root(bound: Callable[[float], float], lags: Sequence[float]) -> float | None:
    """The real λ that equals `bound(λ)`, the spectral bound of J0 + Σ exp(−λτ) Jk. None if too far left.

    If no delayed term is negative, that is the rightmost root (Kerscher and Nagel, Acta Appl. Math. 2, 1984).
    The bound falls with λ, so the root lies between any λ and its bound.
    """
    if not lags:
        return bound(0.0)
    from scipy.optimize import brentq

    @cache
    def excess(rate: float) -> float:
        return bound(rate) - rate

    near, first, longest = 0.0, excess(0.0), max(lags)
    # Leftwards in steps, since exp(−λτ) soon overflows.
    far = max(first, -1 / longest)
    while far > first and excess(far) < 0:
        near, far = far, max(first, far - 3 / longest, 2 * far)
        if far * longest < _LEAST_EXPONENT:
            return None
    return brentq(excess, near, far, xtol=1e-300, rtol=1e-10) if excess(near) * excess(far) < 0 else far


def points_needed(
    decay: np.ndarray, strengths: np.ndarray, longest: float, imaginary_bound: float
) -> tuple[int, float]:
    """For all roots with Re λ ≥ 0, and a bound on their frequency.

    `decay` is the least rate at which each compartment damps itself, and `strengths` bounds all other
    coefficients. Such a root needs strengths / |λ + decay| to have a spectral radius of 1 or more.
    Movement may add the frequency `imaginary_bound`.
    """
    frequency = 1 / longest
    while np.abs(np.linalg.eigvals(strengths / np.hypot(frequency, decay)[:, None])).max() >= 1:
        frequency *= 1.2
    frequency += imaginary_bound
    return _LEAST_POINTS + int(_POINTS_PER_RADIAN * frequency * longest), frequency


class Collocation:
    """The past over the longest of the `lags`, at some `points` beside the present."""

    def __init__(self, lags: Sequence[float], points: int) -> None:
        self._lags, self.points = np.array(lags), points
        nodes = max(lags) * (np.cos(np.pi * np.arange(points + 1) / points) - 1) / 2
        weights = (-1.0) ** np.arange(points + 1)
        weights[[0, -1]] /= 2
        slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(points + 1))
        self._slopes = (slopes - np.diag(slopes.sum(axis=1)))[1:]
        gaps = -self._lags[:, None] - nodes
        terms = weights / np.where(gaps == 0, 1e-100 * max(lags), gaps)
        #: For each lag, the weights of the present and of the points.
        self._at_lags = terms / terms.sum(axis=1, keepdims=True)

    def _lagging(self, value: complex) -> tuple[np.ndarray, np.ndarray]:
        """The inverse for the points, and what stands for each exp(−λτ)."""
        inverse = np.linalg.inv(value * np.eye(self.points) - self._slopes[:, 1:])
        return inverse, self._at_lags[:, 0] + self._at_lags[:, 1:] @ inverse @ self._slopes[:, 0]

    def roots_among(self, values: np.ndarray) -> np.ndarray:
        """Of eigenvalues from right to left, the first few that are roots."""
        return np.array([value for value in values[:_KEPT] if self._is_root(value)], dtype=complex)

    def _is_root(self, value: complex) -> bool:
        with np.errstate(all="ignore"):
            exact = np.exp(-value * self._lags)
            try:
                gaps = np.abs(self._lagging(value)[1] - exact)
            except np.linalg.LinAlgError:
                return False
            return bool((gaps / np.maximum(np.abs(exact), 1) <= _AGREEMENT).all())

    def matrices(self, present: np.ndarray, delayed: Sequence[np.ndarray]) -> np.ndarray:
        """For a stack of problems. Only the unknowns that are delayed get a past."""
        stack, size = present.shape[:2]
        used = np.flatnonzero(np.any([part.any(axis=(0, 1)) for part in delayed], axis=0))
        whole = np.zeros((stack, *[size + self.points * len(used)] * 2))
        columns = np.append(used, np.arange(size, whole.shape[1]))
        whole[:, :size, :size] = present
        for weights, part in zip(self._at_lags, delayed, strict=True):
            whole[:, :size, columns] += np.kron(weights[None, None], part[:, :, used])
        whole[:, size:, columns] = np.kron(self._slopes, np.eye(len(used)))
        return whole

    def resolvent(
        self,
        shift: float,
        solver: Callable[[np.ndarray], LinearMap],
        delayed: Sequence[LinearMap],
        used: np.ndarray,
    ) -> LinearMap:
        """(shift − matrix)⁻¹, at the cost of one solve of the size of the present.

        `solver(z)` inverts shift − J0 − Σ z Jk, and `used` marks the unknowns that have a past.
        """
        inverse, factors = self._lagging(shift)
        solve, response, size = solver(factors), inverse @ self._slopes[:, 0], len(used)

        def apply(vector: np.ndarray) -> np.ndarray:
            past = inverse @ vector[size:].reshape(self.points, -1)
            right, lagged = vector[:size].copy(), np.zeros(size)
            for weights, part in zip(self._at_lags, delayed, strict=True):
                lagged[used] = weights[1:] @ past
                right += part(lagged)
            now = solve(right)
            return np.append(now, past + np.outer(response, now[used]))

        return apply


class NoPast:
    """The collocation of no lags: the matrix is J0, and each eigenvalue is a root."""

    points = 0

    def roots_among(self, values: np.ndarray) -> np.ndarray:
        return values

    def matrices(self, present: np.ndarray, delayed: Sequence[np.ndarray]) -> np.ndarray:
        return present

    def resolvent(self, shift: float, solver: Callable[[np.ndarray], LinearMap], *past: object) -> LinearMap:
        return solver(np.zeros(0))
