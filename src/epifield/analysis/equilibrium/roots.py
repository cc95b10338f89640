"""The rightmost characteristic roots of a steady state with delays."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import matrix_balance

from ...solvers.eigen.characteristic import Collocation, points_needed
from ...solvers.eigen.spectrum import SOLVE_TOLERANCE, Spectrum, in_order, rightmost
from ...solvers.krylov import LinearMap
from ...system.algebra.delayed import DelayedJacobian
from ...system.algebra.jacobian import Jacobian
from ...system.algebra.linear import ShiftedSolver
from ...system.conservation import Projection
from ...system.scales import stacked

# The sum of the cubes of the matrices' sizes up to which all eigenvalues cost less than Arnoldi's few, and
# up to which they cost seconds.
_DENSE_FIRST, _DENSE_LAST = 3e8, 1.5e10
# The most points in the past for one small matrix, and where each is a field.
_MOST_POINTS, _MOST_FIELDS = 400, 80
# More roots than these are neither shown nor needed to tell that a state is unstable.
_KEPT = 60

#: For a Jacobian that falls into small blocks, by cell or by mode, their stack. None if it does not.
Splitter = Callable[[Jacobian], np.ndarray | None]


class Roots:
    """`speed` and `slow` are the rates of the fastest and the slowest flows.

    Movement itself can make a mode oscillate at the frequency `imaginary_bound`, and grow at the rate `push`.
    """

    def __init__(
        self, jacobian: DelayedJacobian, speed: float, slow: float, imaginary_bound: float, push: float
    ) -> None:
        self._jacobian, self._slow = jacobian, slow
        self._shape = count, cells = jacobian.present.shape

        def table(part: Jacobian, size: Callable[[np.ndarray], float]) -> np.ndarray:
            return stacked({key: size(value) for key, value in part.lumped().items()}, list(range(count)), 1)[
                0
            ]

        lagged = np.sum([table(part, lambda v: np.abs(v).max()) for part in jacobian.delayed], axis=0)
        own = table(jacobian.present, np.max).diagonal()
        self._strengths = table(jacobian.present, lambda v: np.abs(v).max()) + lagged
        np.fill_diagonal(self._strengths, lagged.diagonal() + np.maximum(own, 0))
        self._needed, frequency = points_needed(
            np.maximum(-own, 0), self._strengths, jacobian.lags[-1], imaginary_bound
        )
        self._speed, self._push = max(speed, frequency) + push, push
        columns = {j for part in jacobian.delayed for (_, j), value in part.blocks.items() if np.any(value)}
        self._used = np.isin(range(count), list(columns))
        self._past = Collocation(
            jacobian.lags, min(self._needed, _MOST_POINTS if cells == 1 else _MOST_FIELDS)
        )

    def _work(self, blocks: int, cells: int) -> float:
        return blocks * float(cells * (len(self._used) + self._past.points * self._used.sum())) ** 3

    def by_blocks(self, split: Splitter) -> np.ndarray | None:
        """A row of eigenvalues for each block, if that is affordable."""
        units = np.eye(len(self._jacobian.lags))
        present = split(self._jacobian.weighted(0 * units[0]))
        if present is None or self._work(len(present), 1) > _DENSE_LAST / 10:
            return None
        others = [split(self._jacobian.weighted(unit)) for unit in units]
        delayed = [other - present for other in others if other is not None]
        return (
            np.linalg.eigvals(self._past.matrices(present, delayed)) if len(delayed) == len(units) else None
        )

    def coupled(
        self, projection: Projection | None, eigenvalues: Callable[[np.ndarray], np.ndarray], seed: int = 0
    ) -> Spectrum:
        """`eigenvalues` gives those of a whole matrix. Another `seed` gives other errors."""
        work = self._work(1, self._shape[1])
        if work > _DENSE_FIRST:
            found = self._by_arnoldi(projection, seed)
            if (found.is_certain and len(found.leading)) or work > _DENSE_LAST:
                return self.checked(found)
        present, *delayed = (part.dense[None] for part in (self._jacobian.present, *self._jacobian.delayed))
        values = eigenvalues(self._past.matrices(present, delayed)[0])
        return self.checked(Spectrum(in_order(values)))

    def checked(self, found: Spectrum) -> Spectrum:
        """Without the eigenvalues that are no roots, and uncertain if fast ones may have been missed."""
        leading = found.leading[:_KEPT]
        leading = leading[np.array([self._past.is_root(value) for value in leading], dtype=bool)]
        return Spectrum(leading, found.others, found.is_certain and self._past.points >= self._needed)

    def _by_arnoldi(self, projection: Projection | None, seed: int) -> Spectrum:
        # Units in which the compartments act on each other alike: in others, Ritz values can be far off.
        strengths = np.maximum(self._strengths, 1e-9 * self._slow)
        balanced, (units, _) = matrix_balance(strengths, permute=False, separate=True)
        sizes, shape, used = units[:, None], self._shape, np.repeat(self._used, self._shape[1])

        def in_units(apply: LinearMap) -> LinearMap:
            return lambda v: (apply(v.reshape(shape) * sizes) / sizes).ravel()

        def resolvent(shift: float) -> LinearMap:
            def solver(factors: np.ndarray) -> LinearMap:
                shifted = ShiftedSolver(self._jacobian.weighted(factors), shift, projection, units)
                return in_units(lambda right: shifted.solve(right, SOLVE_TOLERANCE))

            return self._past.resolvent(
                shift, solver, [in_units(p.apply) for p in self._jacobian.delayed], used
            )

        now = np.random.default_rng(seed).standard_normal(len(used)) + 1
        start = np.append(now, np.tile(now[used], self._past.points))
        return rightmost(
            resolvent, start, self._speed, self._slow, ceiling=2 * balanced.sum(axis=0).max() + self._push
        )
