"""Krylov methods on operators given as functions of flat vectors."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig, solve_triangular

LinearMap = Callable[[np.ndarray], np.ndarray]

# Columns that stay in cache while they are combined.
_BLOCK = 16_384


def _orthogonalise(basis: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, float]:
    """Remove the basis from the vector in place, again if much cancelled. Give the parts and what is left."""
    parts = basis @ vector
    vector -= parts @ basis
    left = math.sqrt(vector @ vector)
    if left * left < parts @ parts:
        again = basis @ vector
        vector -= again @ basis
        return parts + again, math.sqrt(vector @ vector)
    return parts, left


def gmres(operator: LinearMap, right: np.ndarray, tolerance: float, most: int) -> np.ndarray | None:
    """Solve a system that is already preconditioned, or give None after `most` iterations.

    SciPy's GMRES insists on the plain residual, which fast movement buries in round-off. The
    preconditioned one measures the error itself.
    """
    magnitude = float(np.abs(right).max())
    if not 0 < magnitude < math.inf:
        return right if magnitude == 0 else None
    right = right / magnitude
    goal = tolerance * math.sqrt(right @ right)
    length = min(most, max(25, min(150, int(4e7 / right.size))))
    basis = np.empty((length + 1, right.size))
    solution, residual = np.zeros_like(right), right
    for _ in range(-(-most // length)):
        ends = [math.sqrt(residual @ residual)]
        if ends[0] <= goal:
            return solution * magnitude
        basis[0] = residual / ends[0]
        triangle = np.zeros((length, length))
        rotations: list[tuple[float, float]] = []
        for k in range(length):
            vector = operator(basis[k])
            parts, left = _orthogonalise(basis[: k + 1], vector)
            column = parts.tolist()
            for j, (c, s) in enumerate(rotations):
                column[j], column[j + 1] = (
                    c * column[j] + s * column[j + 1],
                    c * column[j + 1] - s * column[j],
                )
            pivot = math.hypot(column[k], left)
            if not 0 < pivot < math.inf:
                return None
            rotations.append((column[k] / pivot, left / pivot))
            triangle[: k + 1, k] = [*column[:k], pivot]
            ends[k:] = [rotations[k][0] * ends[k], -rotations[k][1] * ends[k]]
            if abs(ends[-1]) <= goal:
                break
            basis[k + 1] = vector / left
        used = len(rotations)
        solution += solve_triangular(triangle[:used, :used], ends[:used], check_finite=False) @ basis[:used]
        if abs(ends[-1]) <= goal:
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
    """Yield the Ritz pairs after each of these numbers of steps, and stop once they are exact."""
    most = min(checks[-1], start.size)
    basis, hessenberg = np.empty((most + 1, start.size)), np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    for steps in range(1, most + 1):
        vector = operator(basis[steps - 1])
        parts, left = _orthogonalise(basis[:steps], vector)
        hessenberg[:steps, steps - 1], hessenberg[steps, steps - 1] = parts, left
        exhausted = left <= 1e-12 * np.abs(parts).max() or steps == start.size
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


def davidson(problem: Eigenproblem, start: np.ndarray, tolerance: float, most: int) -> Eigenpair:
    """Give the rightmost ρ, its v, and whether the residual fell below the tolerance.

    With an exact inverse of `loss` this is Arnoldi's method on gain ∘ loss⁻¹. But a rough one will do, so
    there are no inner iterations.
    """
    gain, loss, precondition = problem
    length = min(max(10, min(40, int(2.5e7 / start.size))), start.size)
    # The rows of `losses` are kept orthonormal, and the other two follow them.
    vectors, losses, gains = np.empty((3, length, start.size))
    projected, used, direction = np.zeros((length, length)), 0, start
    value, best = 0.0, np.zeros(0)
    for _ in range(most):
        image = loss(direction)
        parts, left = _orthogonalise(losses[:used], image)
        if not left > 1e-13 * np.abs(parts).max(initial=0):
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
    """The greatest ρ with diag(gain) v = ρ loss(v), for a symmetric positive `loss`.

    Give ρ, v, and whether the preconditioned residual fell below the tolerance.
    """
    # Rows: the iterate, the last step, the new direction. `images` holds `loss` of each, and `energy` and
    # `yields` are the two forms on them.
    vectors, images = np.zeros((2, 3, start.size))
    vectors[0], images[0] = start, loss(start)
    energy, yields = np.zeros((2, 3, 3))
    for iteration in range(most):
        residual = gain * vectors[0]
        # The small forms drift with round-off, so the value comes from the vectors themselves.
        energy[0, 0], yields[0, 0] = vectors[0] @ images[0], vectors[0] @ residual
        value = float(yields[0, 0] / energy[0, 0])
        residual -= value * images[0]
        vectors[2] = precondition(residual, vectors[0], value)
        if abs(residual @ vectors[2]) <= (tolerance * value) ** 2 * energy[0, 0]:
            return Eigenpair(value, vectors[0].copy(), True)
        images[2] = loss(vectors[2])
        energy[2] = energy[:, 2] = vectors @ images[2]
        yields[2] = yields[:, 2] = vectors @ (gain * vectors[2])
        used = [0, 2] if iteration == 0 else [0, 1, 2]
        size = np.sqrt(np.diag(energy)[used])
        spread, axes = np.linalg.eigh(energy[np.ix_(used, used)] / np.outer(size, size))
        frame = axes[:, spread > 1e-12] / np.sqrt(spread[spread > 1e-12]) / size[:, None]
        mix = np.zeros((2, 3))
        mix[:, used] = frame @ np.linalg.eigh(frame.T @ yields[np.ix_(used, used)] @ frame)[1][:, -1]
        mix[1, 0] = 0
        for form in (energy, yields):
            form[:2, :2] = mix @ form @ mix.T
        for first in range(0, start.size, _BLOCK):
            for rows in (vectors, images):
                rows[:2, first : first + _BLOCK] = mix @ rows[:, first : first + _BLOCK]
    return Eigenpair(value, vectors[0].copy(), False)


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
