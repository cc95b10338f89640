"""The rightmost characteristic roots of a linearisation. Without lags they are its eigenvalues."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import eigvals, matrix_balance

from ...solvers.eigen.characteristic import Collocation, NoPast, points_needed
from ...solvers.eigen.spectrum import SOLVE_TOLERANCE, Spectrum, in_order, rightmost
from ...solvers.krylov import LinearMap
from ...space.grid import Grid
from ...space.transform import transform_of
from ...system import conservation
from ...system.algebra.delayed import DelayedJacobian
from ...system.algebra.jacobian import STRONG_DRIFT, Jacobian, lump
from ...system.algebra.methods import Changes
from ...system.algebra.shifted import ShiftedSolver
from ...system.conservation import Group
from ...system.scales import stacked

#: A real part below this share of the slowest flow, or of the eigenvalue itself, cannot be told from zero.
NEUTRAL = 1e-7
# All eigenvalues cost no more than Arnoldi's few up to the first size, or with a past the second. Up to the
# third they cost seconds.
_DENSE_FIRST, _DENSE_FIRST_WITH_PAST, _DENSE_LAST = 200, 669, 2500
# The sum of the cubes of the sizes up to which many small matrices with a past are affordable.
_MOST_WORK = 1.5e9
# The most points in the past for one small matrix, and where each is a field.
_MOST_POINTS, _MOST_FIELDS = 400, 80
# A coefficient that varies by less than this share is uniform, as far as Newton's method can tell.
_UNIFORM = 1e-8
# An eigenvalue counts as found if a disturbance of the first relative size moves it by less than the second.
_DISTURBANCE, _UNMOVED = 1e-14, 1e-4


class Roots:
    """All that could grow are resolved, and any within `reach` of 0.

    `speed` and `slow` are the rates of the fastest and the slowest flows. Movement that `is_nonlinear` can
    make a mode grow by itself.
    """

    def __init__(
        self,
        jacobian: DelayedJacobian,
        speed: float,
        slow: float,
        is_nonlinear: bool = False,
        reach: float = 0.0,
    ) -> None:
        self._jacobian, self._speed, self._slow = jacobian, speed, slow
        self._count, self._cells = jacobian.present.shape
        imaginary_bound, self._own_growth = _own_rates(jacobian.present, speed, is_nonlinear)
        self._frequency = speed + imaginary_bound + reach
        #: The compartments that have a past.
        self._used = np.zeros(self._count, dtype=bool)
        self._past: Collocation | NoPast = NoPast()
        self._needed = 0
        #: The roots of the flattest mode, once they have been found by mode.
        self.flattest: np.ndarray | None = None
        if jacobian.lags:
            self._add_past(imaginary_bound + reach)

    def _add_past(self, imaginary_bound: float) -> None:
        jacobian = self._jacobian
        columns = {j for part in jacobian.delayed for (_, j), value in part.blocks.items() if np.any(value)}
        self._used = np.isin(range(self._count), list(columns))
        self._needed, frequency = points_needed(*self._bounds(), jacobian.lags[-1], imaginary_bound)
        self._frequency = max(self._speed, frequency)
        most = _MOST_POINTS if self._cells == 1 else _MOST_FIELDS
        self._past = Collocation(jacobian.lags, min(self._needed, most))

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """With lags, the least rate at which each compartment damps itself. And a bound on all else."""
        present, *delayed = (_table(part, lambda value: np.abs(value).max()) for part in self._jacobian.parts)
        if not delayed:
            return np.zeros(self._count), present
        own = _table(self._jacobian.present, np.max).diagonal()
        np.fill_diagonal(present, np.maximum(own, 0))
        return np.maximum(-own, 0), present + np.sum(delayed, axis=0)

    @property
    def _size(self) -> int:
        """The unknowns of one cell, with its past."""
        return self._count + self._past.points * int(self._used.sum())

    def by_blocks(self, groups: Sequence[Group] = ()) -> Spectrum | None:
        """If the problem falls into small ones, by cell or by mode. Conserved `groups` add no zeros."""
        if (values := self._of_blocks(_by_cell)) is not None:
            return self._checked(Spectrum(in_order(_without_zeros(values, len(groups)))))
        if (values := self._of_blocks(_by_mode)) is not None:
            self.flattest = _without_zeros(values[0], len(groups))
            return self._checked(Spectrum(in_order(np.append(self.flattest, values[1:]))))
        return None

    def _of_blocks(self, split: Callable[[Jacobian], np.ndarray | None]) -> np.ndarray | None:
        """A row of eigenvalues for each block, if that is affordable."""
        # Each sum has all the reaches, so that all are split alike.
        units = np.eye(len(self._jacobian.lags))
        present = split(self._jacobian.weighted(np.zeros(len(units))))
        if present is None or (self._past.points and len(present) * self._size**3 > _MOST_WORK):
            return None
        delayed = []
        for unit in units:
            if (both := split(self._jacobian.weighted(unit))) is None:
                return None
            delayed.append(both - present)
        return np.linalg.eigvals(self._past.matrices(present, delayed))

    def coupled(self, groups: Sequence[Group] = (), state: np.ndarray | None = None) -> Spectrum:
        """For any problem.

        Under strong drift, round-off moves eigenvalues far to the right (Trefethen and Embree, Spectra and
        Pseudospectra, chapter 12). So they count only if two computations agree.
        """
        found = self._of_whole(groups, state, seed=0)
        if self._jacobian.present.domain_peclet > STRONG_DRIFT:
            return _agreed(found, self._of_whole(groups, state, seed=1), self._slow)
        return found

    def _of_whole(self, groups: Sequence[Group], state: np.ndarray | None, seed: int) -> Spectrum:
        """Another `seed` gives other errors."""
        size, (first, last) = self._cells * self._size, self._dense_sizes()
        if size > first:
            found = self._by_arnoldi(groups, state, seed)
            if (found.is_certain and len(found.leading)) or size > last:
                return self._checked(found)
        present, *delayed = (part.dense[None] for part in self._jacobian.parts)
        matrix = self._past.matrices(present, delayed)[0]
        if seed:
            noise = np.random.default_rng(seed).standard_normal(matrix.shape)
            matrix = matrix + _DISTURBANCE * np.abs(matrix).max() * noise
        totals = sum(1 if group.pieces is None else int(group.pieces.max()) + 1 for group in groups)
        return self._checked(Spectrum(in_order(_without_zeros(eigvals(matrix), totals))))

    def _dense_sizes(self) -> tuple[int, int]:
        """Up to which the whole matrix is tried before Arnoldi's method, and after it."""
        if self._past.points:
            return _DENSE_FIRST_WITH_PAST, _DENSE_LAST
        # Fast movement leaves this much round-off in every eigenvalue of the whole matrix.
        fastest = max((law.bound for law in self._jacobian.present.moving), default=0.0) + self._speed
        is_sharp = 100 * np.finfo(float).eps * fastest < NEUTRAL * self._slow
        return (_DENSE_FIRST, _DENSE_LAST) if is_sharp else (0, 0)

    def _by_arnoldi(self, groups: Sequence[Group], state: np.ndarray | None, seed: int) -> Spectrum:
        # Units in which the compartments act on each other alike: in others, Ritz values can be far off.
        strengths = np.maximum(self._bounds()[1], 1e-9 * self._slow)
        balanced, (units, _) = matrix_balance(strengths, permute=False, separate=True)
        changes = Changes(units, None if state is None else conservation.projection(groups, state))
        sizes, used = units[:, None], np.repeat(self._used, self._cells)

        def in_units(apply: LinearMap) -> LinearMap:
            return lambda v: (apply(v.reshape(self._count, self._cells) * sizes) / sizes).ravel()

        def resolvent(shift: float) -> LinearMap:
            def solver(factors: np.ndarray) -> LinearMap:
                shifted = ShiftedSolver(self._jacobian.weighted(factors), shift, changes)
                return in_units(lambda right: shifted.solve(right, SOLVE_TOLERANCE))

            delayed = [in_units(part.apply) for part in self._jacobian.delayed]
            return self._past.resolvent(shift, solver, delayed, used)

        now = np.random.default_rng(seed).standard_normal(len(used)) + 1
        start = np.append(now, np.tile(now[used], self._past.points))
        ceiling = 2 * balanced.sum(axis=0).max() + self._own_growth
        return rightmost(resolvent, start, self._frequency + self._own_growth, self._slow, ceiling)

    def _checked(self, found: Spectrum) -> Spectrum:
        """Without the eigenvalues that are no roots, and uncertain if fast ones may have been missed."""
        is_certain = found.is_certain and self._past.points >= self._needed
        return Spectrum(self._past.roots_among(found.leading), found.others, is_certain)


def _table(jacobian: Jacobian, size: Callable[[np.ndarray], float]) -> np.ndarray:
    """One number for each coefficient."""
    sizes = {key: size(value) for key, value in jacobian.lumped().items()}
    return stacked(sizes, list(range(len(jacobian.laws))), 1)[0]


def _without_zeros(values: np.ndarray, count: int) -> np.ndarray:
    return np.take_along_axis(values, np.abs(values).argsort(axis=-1), axis=-1)[..., count:]


def _by_cell(jacobian: Jacobian) -> np.ndarray | None:
    """Where cells do not act on each other, a matrix for each."""
    count, cells = jacobian.shape
    is_local = not jacobian.moving and (not jacobian.reaches or cells == 1)
    return stacked(jacobian.lumped(), list(range(count)), cells) if is_local else None


def _by_mode(jacobian: Jacobian) -> np.ndarray | None:
    """With uniform coefficients, a matrix for each of the grid's modes, the flattest first."""
    grid, count = jacobian.space, len(jacobian.laws)
    modes = [law.modes if law else None for law in jacobian.laws]
    exact = [own for own in modes if own and own.is_exact]
    if not isinstance(grid, Grid) or grid.mask is not None or len(exact) < len(jacobian.moving):
        return None
    transform = exact[0].transform if exact else transform_of(grid)
    if any(own.transform is not transform for own in exact):
        return None
    if jacobian.reaches and transform.grid is not grid:
        return None
    if any(np.ptp(v) > _UNIFORM * np.abs(v).max() for v in jacobian.blocks.values()):
        return None
    if not all(reach.is_diagonal for reach in jacobian.reaches):
        return None
    symbols = [0 * transform.laplacian if own is None else own.symbol for own in modes]
    symbols += [np.asarray(reach.symbol) for reach in jacobian.reaches]
    table = np.array([symbol.ravel() for symbol in symbols])
    table = np.column_stack([table[:, 0], np.unique(table[:, 1:], axis=1)])
    blocks = lump({key: np.mean(value) for key, value in jacobian.blocks.items()}, count, list(table[count:]))
    for row in range(count):
        blocks[row, row] = blocks.get((row, row), 0.0) + table[row]
    return stacked(blocks, list(range(count)), table.shape[1])


def _own_rates(jacobian: Jacobian, speed: float, is_nonlinear: bool) -> tuple[float, float]:
    """How fast movement can make a growing mode oscillate, and how fast it can make one grow."""
    laws = jacobian.moving
    # A wave that drifts with frequency ω is damped at ω² / 2 advection, which the reactions must outweigh.
    frequency = max(
        (min(law.imaginary_bound, math.sqrt(2 * law.advection * speed)) for law in laws), default=0.0
    )
    # Taxis, and drift that comes in over a free edge, can make a mode grow with no help from the reactions.
    own = [-float(np.min(law.loss)) for law in laws if law.domain_peclet]
    if is_nonlinear:
        own += [law.bound for law in laws]
    return frequency, max([0.0, *own])


def _agreed(one: Spectrum, other: Spectrum, slow: float) -> Spectrum:
    values, again = np.append(one.leading, one.others), np.append(other.leading, other.others)
    distance = np.array([np.abs(again - value).min(initial=np.inf) for value in values])
    is_sharp = distance <= _UNMOVED * np.abs(values) + NEUTRAL * slow
    count = int(np.append(is_sharp[: len(one.leading)], False).argmin())
    is_certain = one.is_certain and bool((is_sharp | (values.real < 0)).all())
    return Spectrum(values[:count], values[count:][is_sharp[count:]], is_certain)
