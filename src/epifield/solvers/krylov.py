"""Krylov methods on operators given as functions of flat vectors.

SciPy has GMRES and LOBPCG too. These are kept because they are faster on the same preconditioned operators,
as `python -m benchmarks.krylov` measures: with SciPy 1.17 on one AMD EPYC core, its GMRES took 1.1 to 1.9
times their CPU time, and its LOBPCG 1.3 to 1.7 times.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig, solve_triangular

LinearMap = Callable[[np.ndarray], np.ndarray]

# Columns that stay in cache while they are combined.
_BLOCK = 16_384
# The least and greatest size of a basis. A larger one converges in fewer steps, but each costs more.
_GMRES_BASIS, _DAVIDSON_BASIS = (25, 150), (10, 40)
# Between those, the numbers that a basis may hold: 320 MB for GMRES, and 200 MB for each of Davidson's three.
_GMRES_STORAGE, _DAVIDSON_STORAGE = 4e7, 2.5e7
# Breakdown: what is left of a vector after orthogonalising is round-off below this share. Davidson's method
# goes on for longer, since there a breakdown is a failure, and in Arnoldi's an exact answer.
_ARNOLDI_BREAKDOWN, _DAVIDSON_BREAKDOWN = 1e-12, 1e-13
# An eigenvalue of a Gram matrix with unit diagonal that is below this marks a dependent direction.
_DEPENDENT = 1e-12


def _orthogonalise(basis: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, float]:
    """Classical Gram-Schmidt, in place. Give the coefficients, and the norm of what is left.

    It is repeated if the norm fell by more than √2 (Daniel, Gragg, Kaufman and Stewart, Math. Comp. 30,
    1976).
    """
    parts = basis @ vector
    vector -= parts @ basis
    left = math.sqrt(vector @ vector)
    if left * left < parts @ parts:
        again = basis @ vector
        vector -= again @ basis
        return parts + again, math.sqrt(vector @ vector)
    return parts, left


def _basis_size(size: int, storage: float, limits: tuple[int, int]) -> int:
    return max(limits[0], min(limits[1], int(storage / size)))


def restart_length(size: int, most: int) -> int:
    """The m of GMRES(m), for so many unknowns and at most so many iterations."""
    return min(most, _basis_size(size, _GMRES_STORAGE, _GMRES_BASIS))


def gmres(operator: LinearMap, right: np.ndarray, tolerance: float, most: int) -> np.ndarray | None:
    """Restarted GMRES (Saad and Schultz, SIAM J. Sci. Stat. Comput. 7, 1986). None after `most` iterations.

    The system is already preconditioned from the left, so its residual measures the error itself. The solves
    of a time step take few iterations, and there it pays not to form the residual again at the end.
    """
    magnitude = float(np.abs(right).max())
    if not 0 < magnitude < math.inf:
        return right if magnitude == 0 else None
    right = right / magnitude
    goal = tolerance * math.sqrt(right @ right)
    length = restart_length(right.size, most)
    basis = np.empty((length + 1, right.size))
    solution, residual = np.zeros_like(right), right
    for _ in range(math.ceil(most / length)):
        # Givens rotations turn the Hessenberg matrix into `triangle`, and |r| e₁ into `rotated`, whose last
        # entry is the norm of the residual.
        rotated = [math.sqrt(residual @ residual)]
        if rotated[0] <= goal:
            return solution * magnitude
        basis[0] = residual / rotated[0]
        triangle = np.zeros((length, length))
        rotations: list[tuple[float, float]] = []
        for k in range(length):
            vector = operator(basis[k])
            parts, left = _orthogonalise(basis[: k + 1], vector)
            column = parts.tolist()
            for j, (c, s) in enumerate(rotations):
                upper, lower = column[j], column[j + 1]
                column[j], column[j + 1] = c * upper + s * lower, c * lower - s * upper
            pivot = math.hypot(column[k], left)
            if not 0 < pivot < math.inf:
                return None
            rotations.append((column[k] / pivot, left / pivot))
            triangle[: k + 1, k] = [*column[:k], pivot]
            rotated[k:] = [rotations[k][0] * rotated[k], -rotations[k][1] * rotated[k]]
            if abs(rotated[-1]) <= goal:
                break
            basis[k + 1] = vector / left
        used = len(rotations)
        weights = solve_triangular(triangle[:used, :used], rotated[:used], check_finite=False)
        solution += weights @ basis[:used]
        if abs(rotated[-1]) <= goal:
            return solution * magnitude
        residual = right - operator(solution)
    return None


class Ritz(NamedTuple):
    """Approximate eigenvalues, and the norms of their residuals."""

    values: np.ndarray
    residuals: np.ndarray
    coefficients: np.ndarray
    basis: np.ndarray

    def vector(self, index: int) -> np.ndarray:
        """The real part of an eigenvector, with a positive sum."""
        vector = self.coefficients[:, index].real @ self.basis
        return vector if vector.sum() >= 0 else -vector


def arnoldi(operator: LinearMap, start: np.ndarray, checks: list[int]) -> Iterator[Ritz]:
    """Arnoldi's method without restarts.

    Yield the Ritz pairs after each of these numbers of steps, and stop once they are exact.
    """
    most = min(checks[-1], start.size)
    basis, hessenberg = np.empty((most + 1, start.size)), np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    for steps in range(1, most + 1):
        vector = operator(basis[steps - 1])
        parts, left = _orthogonalise(basis[:steps], vector)
        hessenberg[:steps, steps - 1], hessenberg[steps, steps - 1] = parts, left
        exhausted = left <= _ARNOLDI_BREAKDOWN * np.abs(parts).max() or steps == start.size
        if exhausted or steps in checks:
            values, coefficients = eig(hessenberg[:steps, :steps])
            yield Ritz(values, left * np.abs(coefficients[-1]), coefficients, basis[:steps])
        if exhausted:
            return
        basis[steps] = vector / left


class Eigenpair(NamedTuple):
    value: float
    vector: np.ndarray
    converged: bool


class Eigenproblem(NamedTuple):
    """gain(v) = ρ loss(v), with a rough inverse of `loss`."""

    gain: LinearMap
    loss: LinearMap
    precondition: LinearMap


def davidson(
    problem: Eigenproblem, start: np.ndarray, tolerance: float, most: int, basis: int = 0
) -> Eigenpair:
    """The rightmost ρ and its v, by the generalised Davidson method (Morgan and Scott, SIAM J. Sci. Stat.
    Comput. 7, 1986), with loss(basis) as the test space.

    With an exact inverse of `loss` this is Arnoldi's method on gain ∘ loss⁻¹. But a rough one will do, so
    there are no inner iterations. It restarts at `basis` vectors, or by default as memory allows.
    """
    gain, loss, precondition = problem
    length = min(basis or _basis_size(start.size, _DAVIDSON_STORAGE, _DAVIDSON_BASIS), start.size)
    # The rows of `losses` are kept orthonormal, and the other two follow them.
    vectors, losses, gains = np.empty((3, length, start.size))
    projected, used, direction = np.zeros((length, length)), 0, start
    value, best = 0.0, np.zeros(0)
    for _ in range(most):
        image = loss(direction)
        parts, left = _orthogonalise(losses[:used], image)
        if not left > _DAVIDSON_BREAKDOWN * np.abs(parts).max(initial=0):
            break
        vectors[used], losses[used] = (direction - parts @ vectors[:used]) / left, image / left
        gains[used] = gain(vectors[used])
        used += 1
        projected[used - 1, :used] = gains[:used] @ losses[used - 1]
        projected[:used, used - 1] = losses[:used] @ gains[used - 1]
        values, coefficients = np.linalg.eig(projected[:used, :used])
        leading = np.argsort(-values.real)
        value, best = float(values[leading[0]].real), coefficients[:, leading[0]].real
        residual = best @ gains[:used] - value * (best @ losses[:used])
        if np.linalg.norm(residual) <= tolerance * value * np.linalg.norm(best):
            return Eigenpair(value, best @ vectors[:used], True)
        direction = precondition(residual)
        if used == length:
            # A thick restart, from the leading third of the Ritz vectors.
            kept = coefficients[:, leading[: length // 3 + 1]]
            frame = np.linalg.qr(kept.real + kept.imag)[0]
            used, best = frame.shape[1], best @ frame
            projected[:used, :used] = frame.T @ projected @ frame
            for rows in (vectors, losses, gains):
                rows[:used] = frame.T @ rows
    return Eigenpair(value, best @ vectors[: len(best)] if len(best) else start, False)


def lobpcg(
    gain: np.ndarray,
    loss: LinearMap,
    precondition: Callable[[np.ndarray, np.ndarray, float], np.ndarray],
    start: np.ndarray,
    tolerance: float,
    most: int,
) -> Eigenpair:
    """The greatest ρ with diag(gain) v = ρ loss(v), for a symmetric positive `loss`, by LOBPCG with a block
    of one (Knyazev, SIAM J. Sci. Comput. 23, 2001).

    `precondition` is also told the current v and ρ, so that it can follow them. The tolerance is on the
    preconditioned residual.
    """
    # Rows: the iterate, the last step, the new direction. `images` holds `loss` of each, and `loss_gram`
    # and `gain_gram` are the Gram matrices of the two forms on them.
    vectors, images = np.zeros((2, 3, start.size))
    vectors[0], images[0] = start, loss(start)
    loss_gram, gain_gram = np.zeros((2, 3, 3))
    for iteration in range(most):
        residual = gain * vectors[0]
        # The small forms drift with round-off, so the value comes from the vectors themselves.
        loss_gram[0, 0], gain_gram[0, 0] = vectors[0] @ images[0], vectors[0] @ residual
        value = float(gain_gram[0, 0] / loss_gram[0, 0])
        residual -= value * images[0]
        vectors[2] = precondition(residual, vectors[0], value)
        if abs(residual @ vectors[2]) <= (tolerance * value) ** 2 * loss_gram[0, 0]:
            return Eigenpair(value, vectors[0].copy(), True)
        images[2] = loss(vectors[2])
        loss_gram[2] = loss_gram[:, 2] = vectors @ images[2]
        gain_gram[2] = gain_gram[:, 2] = vectors @ (gain * vectors[2])
        used = [0, 2] if iteration == 0 else [0, 1, 2]
        mix, block = np.zeros((2, 3)), np.ix_(used, used)
        mix[:, used] = _rayleigh_ritz(gain_gram[block], loss_gram[block])
        mix[1, 0] = 0
        for form in (loss_gram, gain_gram):
            form[:2, :2] = mix @ form @ mix.T
        for first in range(0, start.size, _BLOCK):
            for rows in (vectors, images):
                rows[:2, first : first + _BLOCK] = mix @ rows[:, first : first + _BLOCK]
    return Eigenpair(value, vectors[0].copy(), False)


def _rayleigh_ritz(gain_gram: np.ndarray, loss_gram: np.ndarray) -> np.ndarray:
    """The coefficients of the leading Ritz vector, in a basis that may be all but dependent."""
    norms = np.sqrt(np.diag(loss_gram))
    values, axes = np.linalg.eigh(loss_gram / np.outer(norms, norms))
    kept = values > _DEPENDENT
    frame = axes[:, kept] / np.sqrt(values[kept]) / norms[:, None]
    return frame @ np.linalg.eigh(frame.T @ gain_gram @ frame)[1][:, -1]


def positive_image(
    operator: LinearMap, precondition: LinearMap, right: np.ndarray, near_null: np.ndarray, most: int
) -> tuple[np.ndarray, bool] | None:
    """Conjugate gradients on a symmetric A x = right > 0, only until A x > 0: give x and True.

    If A proves indefinite, give a direction of negative curvature and False. `near_null` is close to the
    least eigenvector, and is deflated (Saad, Yeung, Erhel and Guyomarc'h, SIAM J. Sci. Comput. 21, 2000).
    """
    null_image = operator(near_null)
    if not (least := near_null @ null_image) > 0:
        return None
    x = near_null * (near_null @ right / least)
    residual = right - null_image * (near_null @ right / least)
    direction, before = np.zeros_like(x), 1.0
    for _ in range(most):
        if (residual < right).all() and operator(x).min() > 0:
            return x, True
        step = precondition(residual)
        size = residual @ step
        direction *= size / before
        direction += step
        direction -= near_null * (null_image @ step / least)
        image = operator(direction)
        if not (curvature := direction @ image) > 0:
            return direction, False
        x += size / curvature * direction
        residual -= size / curvature * image
        before = size
    return None
