"""A scenario's equations as SciPy takes them, for analyses of the user's own."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .. import limits
from ..errors import InputError, warn
from ..model.scenario import Scenario
from ..solvers.krylov import LinearMap
from ..system.algebra.shifted import ShiftedSolver
from .reproduction.homogeneous import Homogeneous
from .reproduction.invasion import invasion
from .reproduction.next_generation import NextGeneration
from .result import FROZEN_NOTE
from .setup import discretise

# The relative error of a solve with V.
_TOLERANCE = 1e-11


def equations(scenario: Scenario) -> "Equations":
    """The right-hand side, the Jacobian and the next-generation operator of a scenario, on its grid.

    Args:
        scenario: The model.

    Example:
        >>> import epifield as ef
        >>> from scipy.integrate import solve_ivp
        >>> system = ef.equations(ef.load("jump-sis"))
        >>> solve_ivp(system.rhs, (0, 1), system.initial, "BDF", jac=system.jacobian).success
        True
    """
    return Equations(scenario)


class Equations:
    """y' = rhs(t, y). A state y is flat: all cells of the first of the `compartments`, then of the second.

    `initial` is the state at t = 0. `y.reshape(shape)` has a row for each compartment.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._system = system = discretise(scenario._model)
        self.compartments, self.infected = system.names, system.model.infected
        self.shape, self.initial = system.shape, system.initial.flatten()
        if system.model.events:
            warn("The right-hand side leaves out [[events]]. Apply them yourself, or use simulate.")
        if system.time_order < 1:
            warn("The right-hand side is that of a Caputo derivative, which SciPy's solvers do not take.")

    def _state(self, y: np.ndarray) -> np.ndarray:
        if np.shape(y) != self.initial.shape or np.iscomplexobj(y):
            remedy = f"Give {self.initial.size:,} real numbers in one dimension, as in `initial`."
            raise InputError(f"a state of the shape {np.shape(y)} does not fit", remedy, "y")
        return np.asarray(y, dtype=float).reshape(self.shape)

    def _require_no_delays(self) -> None:
        if self._system.has_delays:
            raise InputError(
                "with a delay the rates depend on the past, so they are no function of t and y",
                "Use simulate, or replace the delay by a chain of stages.",
                self._system.model.place("[model] flows"),
            )

    def rhs(self, t: float, y: np.ndarray) -> np.ndarray:
        """The rates of change at the time `t` and the state `y`. Flows take a negative density for 0."""
        self._require_no_delays()
        return self._system.rates(t, self._state(y)).ravel()

    def jacobian(self, t: float, y: np.ndarray) -> sparse.csr_array | np.ndarray:
        """The exact derivative of `rhs` by `y`: sparse, unless a kernel or a law reaches far."""
        self._require_no_delays()
        jacobian = self._system.jacobian(t, self._state(y))
        if jacobian.is_singular:
            warn("A rate has an infinite slope at this state, which the Jacobian gives as 0.")
        if jacobian.is_sparse:
            return jacobian.matrix()
        size = self.initial.size
        limits.require_memory(size, 2 * 8 * size, "rows of a dense Jacobian", "Use fewer cells.")
        return jacobian.dense

    @cached_property
    def next_generation(self) -> LinearOperator:
        """F V⁻¹, whose spectral radius is R0. Its vectors hold the `infected` compartments alone."""
        found = invasion(self._system)
        if not isinstance(found, NextGeneration) or isinstance(found, Homogeneous):
            raise InputError(
                "there is no one next-generation operator, since the disease-free state oscillates "
                "or a rate has no derivative there",
                "Use r0, which copes with both.",
                self._system.model.place("[model]"),
            )
        if self._system.has_time:
            warn(FROZEN_NOTE)
        gains, solver, size = found.gains, ShiftedSolver(found.transitions, 0.0), found.mode.size

        def forward(vector: np.ndarray) -> np.ndarray:
            return gains.apply(solver.solve(vector.reshape(gains.shape), _TOLERANCE)).ravel()

        def backward(vector: np.ndarray) -> np.ndarray:
            return solver.solve(gains.adjoint(vector.reshape(gains.shape)), _TOLERANCE, True).ravel()

        return LinearOperator((size, size), _by_parts(forward), _by_parts(backward), dtype=float)


def _by_parts(real_map: LinearMap) -> LinearMap:
    """The same map for a vector of any type, since eigenvectors come as complex ones."""

    def apply(vector: np.ndarray) -> np.ndarray:
        image = real_map(vector.real.astype(float))
        return image + 1j * real_map(vector.imag.astype(float)) if np.iscomplexobj(vector) else image

    return apply
