"""Linear operators on fields: movement, and couplings at a distance.

Each must be applied and transposed. All else that it can do is an offer, and fast paths ask for those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .space import Field, Space
from .transform import Transform

#: The rows, columns and values of a sparse matrix. Repeated places add up.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
#: A rate of diffusion that varies by more than this factor is too far from its mean for that to precondition.
UNIFORM_ENOUGH = 30


def as_matrix(entries: Entries, size: int) -> sparse.csr_array:
    rows, columns, values = entries
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))


def entries_of(matrix: sparse.sparray) -> Entries:
    listed = matrix.tocoo()
    return listed.row.astype(np.intp), listed.col.astype(np.intp), listed.data


class Coupling(ABC):
    """What one cell feels of a field in others: a kernel, or a sum over the domain."""

    #: Whether `entries` is cheap, and how many cells along an axis they reach.
    is_sparse: bool = False
    band: int = 0
    #: Whether `symbol` gives the eigenvalues exactly.
    is_diagonal: bool = False

    @abstractmethod
    def apply(self, field: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def adjoint(self, field: np.ndarray) -> np.ndarray: ...

    @property
    @abstractmethod
    def coverage(self) -> Field:
        """What it makes of a field of ones."""

    @property
    @abstractmethod
    def dense(self) -> np.ndarray:
        """The whole matrix. For small spaces."""

    @property
    def entries(self) -> Entries:
        raise NotImplementedError

    @property
    def symbol(self) -> Field:
        """Its eigenvalues in the grid's transform, roughly. 0 if it has nothing like them."""
        return 0.0


class Symmetric(NamedTuple):
    """A = S diag(weight), where `apply` is the symmetric S and gives a new array."""

    apply: Callable[[np.ndarray], np.ndarray]
    weight: Field


class Modes(NamedTuple):
    """A is near T⁻¹ diag(symbol) T diag(weight), for the transform T."""

    transform: Transform
    symbol: np.ndarray
    weight: Field = 1.0
    #: Whether that is A itself, with no weight.
    is_exact: bool = False
    #: Whether it is within a modest factor of A, and so a good preconditioner.
    is_close: bool = True
    #: Whether a seed is felt everywhere at once, well above the transform's round-off.
    has_heavy_tails: bool = False


class Stencil(NamedTuple):
    """Σ link × (w' − w) − leak × w, where w is weight × u in a cell and w' in its neighbour.

    `faces[axis]` links each cell of the box to the next one along that axis. `returns[axis]` links that one
    back to it, where drift makes the two differ.
    """

    faces: list[np.ndarray]
    weight: Field
    leak: np.ndarray | None
    returns: list[np.ndarray] | None = None


class ShapeModes(Protocol):
    """Functions of the Laplacian of a mask itself."""

    eigenvalues: np.ndarray

    def terms(self, fields: np.ndarray) -> np.ndarray: ...

    def fit(self, values: np.ndarray) -> np.ndarray: ...


class Operator(ABC):
    """Movement A, non-negative off its diagonal. Its columns sum to −`loss`."""

    space: Space
    #: The eigenvalues lie in an ellipse from -bound to 0, whose imaginary parts reach ±imaginary_bound.
    bound: float
    imaginary_bound: float = 0.0
    #: By how many powers of e drift can skew a mode across the domain, and so ill-condition the eigenvalues.
    domain_peclet: float = 0.0
    #: Whether `entries` is cheap.
    is_sparse: bool = False
    #: On a network, the width of a band that would take as long to factorise.
    band: int = 0
    #: Refinement stops at this many cells, where there is a limit below the usual one.
    most_cells: float = np.inf

    @abstractmethod
    def apply(self, field: np.ndarray) -> np.ndarray:
        """A u, as a new array."""

    @abstractmethod
    def adjoint(self, field: np.ndarray) -> np.ndarray: ...

    @property
    @abstractmethod
    def diagonal(self) -> Field:
        """The diagonal of A, or a close estimate."""

    @property
    @abstractmethod
    def loss(self) -> Field:
        """The rate at which people leave the domain from each cell."""

    @cached_property
    def leaks(self) -> bool:
        return bool(np.any(self.loss))

    @property
    def advection(self) -> float:
        """It adds up over operators, and is v² / 2d for drift beside diffusion."""
        return 2 * self.imaginary_bound**2 / self.bound if self.imaginary_bound else 0.0

    @property
    def peclet(self) -> tuple[float, int]:
        """The greatest Péclet number of a cell, and that cell."""
        return 0.0, 0

    @property
    def pieces(self) -> np.ndarray:
        """Labels that are equal for cells between which people can move."""
        return self.space.pieces

    @property
    def sinks(self) -> np.ndarray:
        """Labels for the sets of cells that reach each other and no others. The rest have -1."""
        return self.pieces

    @cached_property
    def slowest(self) -> float:
        """About the least rate at which a nonuniform density evens out. 0 if it is not known."""
        if self.modes is None or not (rates := -self.modes.symbol[self.modes.symbol < 0]).size:
            return 0.0
        return float(rates.min() * np.mean(self.modes.weight))

    @cached_property
    def dense(self) -> np.ndarray:
        rows, columns, values = self.entries
        size = self.space.size
        return np.bincount(rows * size + columns, values, size * size).reshape(size, size)

    @property
    def entries(self) -> Entries:
        raise NotImplementedError

    @property
    def symmetric(self) -> Symmetric | None:
        return None

    @property
    def modes(self) -> Modes | None:
        return None

    @property
    def stencil(self) -> Stencil | None:
        return None

    @property
    def shape_modes(self) -> ShapeModes | None:
        return None


class SelfAdjoint(Operator):
    """An operator that offers a symmetric form, and is applied through it."""

    weight: Field = 1.0

    @abstractmethod
    def apply_symmetric(self, field: np.ndarray) -> np.ndarray: ...

    @property
    def symmetric(self) -> Symmetric | None:
        return Symmetric(self.apply_symmetric, self.weight)

    def apply(self, field: np.ndarray) -> np.ndarray:
        return self.apply_symmetric(field * self.weight if np.ndim(self.weight) else field)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        result = self.apply_symmetric(field)
        return result * self.weight if np.ndim(self.weight) else result
