"""New infections F against everything else V, as the eigenvalue solver sees them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...solvers.eigen.perron import ITERATED_MARGIN, Refuted
from ...solvers.krylov import Eigenpair, Eigenproblem, LinearMap, davidson, lobpcg, positive_image
from ...solvers.multigrid import v_cycle
from ...space.operator import Operator, Symmetric
from ...space.space import Field
from .factorisations import Inverse, m_matrix_lu
from .jacobian import STRONG_DRIFT, Jacobian
from .methods import Iteration, can_factorise, has_pivots, method_for, sparse_work
from .shifted import ShiftedSolver

_TOLERANCE = 1e-11
_MOST_ITERATIONS = 3000
# A Rayleigh quotient errs by the square of its vector's error.
_SYMMETRIC_TOLERANCE = 2e-5
_MOST_SYMMETRIC_ITERATIONS = 400
# Added to a first guess, it keeps every hot spot in play, whatever the guess favoured.
_UNIFORM_PART = 1e-3
# The iterations at which a preconditioner is built anew. Multigrid costs some twenty of them to build.
_MULTIGRID_REBUILDS, _SPECTRAL_REBUILDS = (0, 12), (0, 3, 8, 20, 50, 120)
# The work of a sparse factorisation beyond which a search by pivots, which takes several, is slow.
_SLOW_ELIMINATION = 1e7
# Below this share of its largest entry, the mode of an iterative method is mere error.
_TRUSTED = 1e-8


class Pencil:
    """F = `gains` and V = shift − `transitions`, or their transposes. Vectors are in `units`."""

    def __init__(
        self, gains: Jacobian, transitions: Jacobian, shift: float = 0.0, transposed: bool = False
    ) -> None:
        count, cells = gains.shape
        units, self._loss_sizes = _units(gains, transitions, shift, transposed)
        factors = 1 / units if transposed else units
        self.gains, self.transitions = gains.in_units(factors), transitions.in_units(factors)
        self._shift, self._transposed, self.size = shift, transposed, count * cells
        self.units = np.repeat(units, cells) if count > 1 else units

    def gain(self, vector: np.ndarray) -> np.ndarray:
        apply = self.gains.adjoint if self._transposed else self.gains.apply
        return apply(vector.reshape(self.gains.shape)).ravel()

    @cached_property
    def _plain(self) -> ShiftedSolver:
        return ShiftedSolver(self.transitions, self._shift)

    def _whole(self, share: float = 1.0) -> Jacobian:
        return self.transitions.plus(self.gains, share)

    def inverse(self, share: float) -> LinearMap:
        solver = ShiftedSolver(self._whole(share), self._shift) if share else self._plain
        # Near the root a solve is ill-conditioned, but its error lies along the mode and does no harm.
        tolerance = 1e-8 if share else _TOLERANCE
        return self._flat(lambda right, transposed: solver.solve(right, tolerance, transposed))

    def _flat(self, inverse: Inverse) -> LinearMap:
        return lambda right: inverse(right.reshape(self.gains.shape), self._transposed).ravel()

    @cached_property
    def is_factorised(self) -> bool:
        return can_factorise(self._whole())

    @cached_property
    def has_strong_drift(self) -> bool:
        return self.transitions.domain_peclet > STRONG_DRIFT and has_pivots(self._whole())

    def large_matrices(self, start: np.ndarray | None) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        whole = self._whole()
        is_large = sparse_work(whole) > _SLOW_ELIMINATION
        # Under weak drift other methods will do, unless the guess is good in every cell.
        is_known = start is not None and start.min() > _TRUSTED * start.max()
        is_wanted = whole.domain_peclet > (0 if is_known else STRONG_DRIFT)
        # On islands the mode is 0, which no unit can make uniform.
        if not (is_wanted and is_large and whole.is_sparse) or whole.space.pieces.any():
            return None
        gains, moves = self.gains.matrix(), self.transitions.matrix()
        if gains.min() < 0 or (moves.data < 0).sum() > (moves.diagonal() < 0).sum():
            return None
        losses = self._shift * sparse.eye_array(self.size, format="csr") - moves
        return (gains.T.tocsr(), losses.T.tocsr()) if self._transposed else (gains, losses)

    def positive_inverse(self, share: float) -> LinearMap | None:
        inverse = m_matrix_lu(self._whole(share), self._shift)
        return None if inverse is None else self._flat(inverse)

    @cached_property
    def _scalar(self) -> "_Unmoving | _Symmetric | None":
        """The problem in symmetric form, if it has one and is too large to factorise."""
        if len(self.gains.laws) > 1 or self.gains.reaches or self.transitions.reaches:
            return None
        law = self.transitions.laws[0]
        gain = np.broadcast_to(self.gains.blocks.get((0, 0), 0.0), self.size)
        decay = self._shift - self.transitions.blocks.get((0, 0), 0.0)
        if law is None or not gain.any():
            return _Unmoving(np.divide(gain, decay, out=np.zeros(self.size), where=gain > 0))
        form = law.symmetric if isinstance(method_for(self.transitions), Iteration) else None
        if form is None or np.min(form.weight) <= 0 or not (law.modes or law.is_sparse):
            return None
        return _Symmetric(law, form, gain, decay, self._transposed)

    def matrix_free_root(self, start: np.ndarray | None) -> Eigenpair | None:
        if self._scalar is not None:
            return self._scalar.root(start)
        if start is not None and self.gains.space.is_network:
            # With uniform rates the mode has the shape of the population, in a spectrum that is crowded.
            problem, tolerance = self._eigenproblem()
            if (pair := davidson(problem, start, tolerance, 2 * len(self.gains.laws))).converged:
                return pair
        # Where V − F/ρ can be factorised too, Noda's iteration copes better with a crowded spectrum.
        if self.is_factorised:
            return None
        problem, tolerance = self._eigenproblem()
        if start is None:
            return davidson(problem, np.ones(self.size), tolerance, _MOST_ITERATIONS)
        is_distant = self.gains.reaches or self.transitions.reaches
        if is_distant and (exact := _confirmed(problem, start, steps=2 * len(self.gains.laws))):
            return exact
        return davidson(problem, start / start.max() + _UNIFORM_PART, tolerance, _MOST_ITERATIONS)

    def matrix_free_bracket(self, value: float) -> tuple[float, float] | None:
        return None if self._scalar is None else self._scalar.bracket(value)

    def _eigenproblem(self) -> tuple[Eigenproblem, float]:
        """The pair itself, or V⁻¹F where V is factorised or too stiff for its residuals. And a tolerance."""
        solver, shape, transposed = self._plain, self.gains.shape, self._transposed
        if solver.is_direct or solver.round_off > 1e-9:
            solve = self.inverse(0.0)
            return Eigenproblem(lambda vector: solve(self.gain(vector)), np.copy, np.copy), 1e-9
        sizes = self._loss_sizes[:, None]
        problem = Eigenproblem(
            lambda vector: (self.gain(vector).reshape(shape) / sizes).ravel(),
            lambda vector: (solver.apply(vector.reshape(shape), transposed) / sizes).ravel(),
            lambda vector: solver.precondition(vector.reshape(shape) * sizes, transposed).ravel(),
        )
        return problem, max(1e-9, 20 * solver.round_off)


class _Unmoving:
    """One compartment that stays put: each cell has its own ratio."""

    def __init__(self, ratios: np.ndarray) -> None:
        self._ratios = ratios

    def root(self, start: np.ndarray | None) -> Eigenpair:
        top = float(self._ratios.max())
        return Eigenpair(top, (self._ratios >= top * (1 - 1e-13)).astype(float), True)

    def bracket(self, value: float) -> tuple[float, float]:
        return value, value


class _Symmetric:
    """One compartment with local infection: weight × mode solves a symmetric problem."""

    def __init__(
        self, law: Operator, form: Symmetric, gain: np.ndarray, decay: Field, transposed: bool
    ) -> None:
        self._law, self._form, self._gain, self._decay = law, form, gain / form.weight, decay / form.weight
        self._to_mode = 1.0 if transposed else 1 / form.weight

    def _loss(self, vector: np.ndarray, decay: Field) -> np.ndarray:
        image = self._form.apply(vector)
        return np.subtract(decay * vector, image, out=image)

    def root(self, start: np.ndarray | None) -> Eigenpair:
        guess = np.ones(len(self._gain)) if start is None else start / self._to_mode
        self._precondition = _Preconditioner(self._law, self._form.weight, self._gain, self._decay)
        value, self._vector, converged = lobpcg(
            self._gain,
            lambda vector: self._loss(vector, self._decay),
            self._precondition,
            guess / guess.max(),
            _SYMMETRIC_TOLERANCE,
            _MOST_SYMMETRIC_ITERATIONS,
        )
        return Eigenpair(value, self._vector * self._to_mode, converged)

    def bracket(self, value: float) -> tuple[float, float] | None:
        """A Rayleigh quotient is a lower bound. A positive x with (V − F/σ) x > 0 makes σ an upper one."""
        high = value * (1 + ITERATED_MARGIN)
        if np.finfo(float).eps * self._law.bound > 0.01 * ITERATED_MARGIN * np.mean(self._gain) / value:
            return None  # Fast movement buries the sign of that product in round-off.
        potential = self._decay - self._gain / high
        found = positive_image(
            lambda vector: self._loss(vector, potential),
            self._precondition.solve,
            np.ones(len(self._gain)),
            self._vector,
            _MOST_SYMMETRIC_ITERATIONS,
        )
        if found is None:
            return None
        x, is_solution = found
        if not is_solution or x.min() <= 0:
            raise Refuted((np.maximum(-x, 0) if is_solution else np.abs(x)) * self._to_mode)
        return value, high


def _units(
    gains: Jacobian, transitions: Jacobian, shift: float, transposed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A unit for each compartment in which no entry of V⁻¹F is far above its root, and the size of V's rows
    then.

    With a reservoir counted in billions beside people, a small residual would otherwise say nothing.
    """
    count = len(gains.laws)
    if count == 1:
        return np.ones(1), np.ones(1)
    gain, loss = gains.averaged(), shift * np.eye(count) - transitions.averaged()
    gain, loss = (gain.T, loss.T) if transposed else (gain, loss)
    generation, units = np.abs(np.linalg.solve(loss, gain)), np.ones(count)
    if radius := np.abs(np.linalg.eigvals(generation)).max():
        for _ in range(count):
            units = 1 + generation @ units / radius
    return units / units.max(), np.abs(loss) @ units / units


def _confirmed(problem: Eigenproblem, guess: np.ndarray, steps: int) -> Eigenpair | None:
    """The root, if the guess has the mode's shape, as the population has under a uniform K(I)/K(N).

    That spares a thousand iterations, since towns that are far apart give eigenvalues that are close.
    """
    value, vector, converged = davidson(problem, guess, _TOLERANCE, steps)
    lifted = np.abs(vector) + 1e-16 * np.abs(vector).max()
    is_greatest = converged and (problem.gain(lifted) <= value * (1 + 1e-7) * problem.loss(lifted)).all()
    return Eigenpair(value, vector, True) if is_greatest else None


class _Preconditioner:
    """Approximates the inverse of V − F/ρ + a little, rebuilt as ρ settles."""

    def __init__(self, law: Operator, weight: Field, gain: np.ndarray, decay: Field) -> None:
        self._law, self._weight, self._gain, self._decay = law, weight, gain, decay
        self._calls = 0
        self.solve: LinearMap

    def __call__(self, residual: np.ndarray, vector: np.ndarray, value: float) -> np.ndarray:
        law = self._law
        by_multigrid = law.is_sparse and (not (law.modes and law.modes.is_close) or law.space.pieces.any())
        if self._calls in (_MULTIGRID_REBUILDS if by_multigrid else _SPECTRAL_REBUILDS):
            potential = np.abs(self._decay - self._gain / value)
            felt = float(vector @ (potential * vector) / (vector @ vector) + 1e-9 * np.mean(self._decay))
            potential += felt
            self.solve = self._multigrid(potential) if by_multigrid else self._spectral(potential, 2 * felt)
        self._calls += 1
        return self.solve(residual)

    def _spectral(self, potential: np.ndarray, felt: float) -> LinearMap:
        assert self._law.modes is not None
        transform, symbol = self._law.modes[:2]
        spread = -float(symbol.mean())
        # The scaling makes it exact where movement is slow, and changes nothing where it is fast.
        scaling = np.sqrt((felt + spread) / (potential + spread))
        # Single precision halves the work, unless its round-off would be magnified by fast movement.
        kind = np.float32 if spread < 1e6 * felt else np.float64
        inverse = (felt / (felt - symbol)).astype(kind)

        def solve(residual: np.ndarray) -> np.ndarray:
            size = max(residual.max(), -residual.min()) or 1.0
            modes = transform.forward((residual * (scaling / size)).astype(kind))
            modes *= inverse
            return transform.backward(modes) * (scaling * (size / felt))

        return solve

    def _multigrid(self, potential: np.ndarray) -> LinearMap:
        rows, columns, values = self._law.entries
        values = values / np.broadcast_to(self._weight, potential.shape)[columns]
        matrix = sparse.csr_array((-values, (rows.astype(np.int32), columns.astype(np.int32))))
        return v_cycle(matrix + sparse.diags_array(potential + 1e-14 * matrix.diagonal(), format="csr"))
