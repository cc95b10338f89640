"""What the time steppers and the steady-state solver ask of a system u' = A u + f(t, u)."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

#: The share of the tolerance that one step may use: the errors of several steps add up.
LOCAL_SHARE = 0.3
#: A value must be this many times `Dynamics.smallest` for its error to be told from underflow.
UNDERFLOW_MARGIN = 1e10

#: Times that differ by less than this share of themselves are one time, written in two ways.
SAME_TIME = 1e-12

Rates = Callable[[float, np.ndarray], np.ndarray]


class Options(NamedTuple):
    """Of one run. With `order` below 1 the derivative is Caputo's."""

    horizon: float
    tolerance: float
    order: float = 1.0
    #: The earliest time of interest.
    first_output: float = math.inf

    @property
    def has_memory(self) -> bool:
        return self.order < 1


class LinearSolver(Protocol):
    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray: ...


class SpectralEstimates(NamedTuple):
    """Rates that bound a step: the fastest reaction, and the growth and decay of seeds in cells too faint
    for the error test. `sinking` marks the rows that are about to underflow in such a cell.

    `flux_bound` bounds the spectrum of movement that depends on the state. `advection` is v² / 2d: it says
    how far from the real axis the spectrum of any movement strays.
    """

    speed: float
    hidden_growth: float
    hidden_decay: float
    sinking: np.ndarray
    flux_bound: float = 0.0
    advection: float = 0.0


class Regularisation(NamedTuple):
    """For each switch on the state: the width of the layer that stands for its jump, the time by which it
    looks ahead, and the most by which that may move it. All are 0 for a switch that is as written.
    """

    widths: np.ndarray
    lead_times: np.ndarray
    lead_limits: np.ndarray


class Basis(Protocol):
    def forward(self, fields: np.ndarray) -> np.ndarray: ...

    def backward(self, modes: np.ndarray) -> np.ndarray: ...


class Transform(Basis, Protocol):
    def drop_noise(self, field: np.ndarray) -> np.ndarray: ...

    def leading(self, count: int) -> Basis | None:
        """That of only the first modes along each axis, if it has one. Then all modes are orthonormal."""


#: For each row that moves, a transform in which its movement is diagonal, and the eigenvalues.
DiagonalForm = Mapping[int, tuple[Transform, np.ndarray]]


class Trial(NamedTuple):
    """An attempted step. For each row: the largest error, and the least and greatest value."""

    state: np.ndarray
    error: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, state: np.ndarray, error: np.ndarray) -> "Trial":
        return cls(state, np.abs(error).max(axis=1), state.min(axis=1), state.max(axis=1))

    @property
    def size(self) -> np.ndarray:
        return np.maximum(self.high, -self.low)


class FusedSteps(Protocol):
    """Whole steps in compiled code."""

    def runge_kutta(
        self, times: np.ndarray, state: np.ndarray, slope: np.ndarray, tableau: np.ndarray, error: np.ndarray
    ) -> tuple[Trial, np.ndarray]:
        """The trial, and the slope at its end."""

    def chebyshev(
        self, times: np.ndarray, state: np.ndarray, slope: np.ndarray, weights: np.ndarray
    ) -> np.ndarray: ...


class Switches(Protocol):
    """The conditions on the state at which rates jump."""

    def common_levels(self, t: float, state: np.ndarray) -> np.ndarray:
        """For each switch, the difference that it tests. NaN unless that is one number of either sign."""

    def sizes(self, t: float, state: np.ndarray) -> np.ndarray:
        """For each switch, the size of the two sides of that difference."""

    def sliding_sizes(
        self, t: float, state: np.ndarray, h: float, time_scale: float, has_memory: bool
    ) -> np.ndarray:
        """For each switch along which sliding would begin within the time `h`, the size of what it compares.

        That size includes what flows in the `time_scale`. It is 0 for the other switches.
        """

    def positions(self, t: float, state: np.ndarray) -> np.ndarray:
        """For each layer and cell: from 0 to 1 within the layer, and less or more on either side."""


class Dynamics(Protocol):
    """A state has one row for each name, and one column for each cell."""

    names: tuple[str, ...]
    #: Rows that can grow from next to nothing, so that their smallest values matter.
    is_amplifying: np.ndarray
    #: Whether values may be negative, as in a linearised system.
    is_signed: bool

    @property
    def feeds_amplifying(self) -> np.ndarray:
        """Rows whose remains can start an amplifying one, so that their smallest values matter too."""

    @property
    def has_cheap_solves(self) -> bool: ...

    @property
    def loops(self) -> FusedSteps | None: ...

    @property
    def smallest(self) -> float:
        """Values below this may be lost to underflow."""

    @property
    def switches(self) -> Switches: ...

    @property
    def regularisation(self) -> Regularisation: ...

    def regularised(self, regularisation: Regularisation) -> "Dynamics": ...

    def emptied(self, t: float, state: np.ndarray, speed: float) -> np.ndarray:
        """The state with 0 for each row that a layer drains faster than `speed`. The same object if none."""

    def regrowth_rates(self, t: float, state: np.ndarray) -> np.ndarray:
        """For each amplifying row, how fast the reactions would amplify it where it has underflowed."""

    def growth_bound(self, t: float, state: np.ndarray, row: int) -> float:
        """How fast the amplifying sets that hold this row can grow while faint, with their movement."""

    def describe(self, row: int, cell: int) -> str: ...

    def between(self, start: float, end: float) -> None:
        """No rate switches within this span. At its ends, take the rates from inside."""

    def rates(self, t: float, state: np.ndarray) -> np.ndarray: ...

    def reactions(self, t: float, state: np.ndarray) -> np.ndarray: ...

    def combine(self, weights: np.ndarray, *states: np.ndarray) -> np.ndarray:
        """The weighted sum, as a new array."""

    def trial(self, value: np.ndarray, weights: np.ndarray, *states: np.ndarray) -> Trial:
        """The trial of a value whose error is the weighted sum of some states."""

    def movement_bound(self, t: float) -> float: ...

    def slowest_movement(self) -> float: ...

    @property
    def slowest_flow(self) -> float: ...

    def spectral_estimates(self, t: float, state: np.ndarray) -> SpectralEstimates: ...

    def inspect(self, t: float, state: np.ndarray) -> None:
        """Raise if the equations have no solution from here, and warn once if the grid cannot hold it."""

    def diagonal_form(self, t: float, state: np.ndarray) -> DiagonalForm | None: ...

    def shifted_solver(
        self, t: float, state: np.ndarray, shift: float, stepping: bool = False
    ) -> LinearSolver:
        """A solver for shift − J, on changes that keep the conserved totals."""

    def without_negatives(self, t: float, state: np.ndarray) -> np.ndarray | None:
        """The state with its negative values made up from its positive ones, if they can be."""

    def with_totals_of(self, reference: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The state with round-off removed from its conserved totals: the same object if there is none."""


class Stepper(Protocol):
    """One method. `order` is that of its result, and `estimate_order` that of its local error estimate."""

    order: int
    estimate_order: int
    #: Whether steps of one length share a factorisation, or other work.
    prefers_equal_steps: bool = False

    def local_tolerance(self, tolerance: float) -> float:
        """The error allowed in one step, for about this error in the result."""
        return LOCAL_SHARE * tolerance

    def longest_step(self, stiffness: float, advection: float = 0.0) -> float:
        """The longest that is stable."""
        return math.inf

    def attempt(self, t: float, state: np.ndarray, h: float, stiffness: float, norm: "Norm") -> Trial | None:
        """Try a step, or give None if it is too long to take at all.

        What the method keeps from step to step holds only while `state` is the array that it last gave.
        """

    def accept(self) -> None: ...


Norm = Callable[[np.ndarray, np.ndarray], float]
