"""What every movement law offers to the solvers."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ...errors import InputError
from ..grid import Grid
from ..kernels.convolution import Entries

Rate = float | np.ndarray


class Law(ABC):
    """A linear operator A = S diag(weight), with S symmetric and non-negative off its diagonal.

    Unless people are lost at the edge, its columns sum to zero.
    """

    grid: Grid
    #: No eigenvalue lies below -bound.
    bound: float
    weight: Rate = 1.0
    #: Whether `symbol` gives the eigenvalues exactly.
    is_diagonal: bool = False
    #: Whether `symbol` is within a modest factor of the operator, and so a good preconditioner.
    is_near_diagonal: bool = True
    #: Whether `entries` is cheap.
    is_sparse: bool = False
    #: Whether a seed is felt everywhere at once, well above round-off.
    has_heavy_tails: bool = False

    @abstractmethod
    def apply_symmetric(self, field: np.ndarray) -> np.ndarray:
        """S u, as a new array."""

    @property
    @abstractmethod
    def diagonal(self) -> Rate:
        """The diagonal of A, or a close estimate."""

    @property
    @abstractmethod
    def symbol(self) -> np.ndarray:
        """The eigenvalues of S in the grid's transform, or of the nearest operator that has them."""

    @property
    def entries(self) -> Entries:
        raise NotImplementedError

    @cached_property
    def dense(self) -> np.ndarray:
        rows, columns, values = self.entries
        size = self.grid.size
        return np.bincount(rows * size + columns, values, size * size).reshape(size, size)

    @property
    def pieces(self) -> np.ndarray:
        """Labels that are equal for cells between which people can move."""
        return self.grid.pieces

    @cached_property
    def slowest(self) -> float:
        """About the least rate at which an uneven density evens out."""
        rates = -self.symbol[self.symbol < 0]
        return float(rates.min() * np.mean(self.weight)) if rates.size else 0.0

    def apply(self, field: np.ndarray) -> np.ndarray:
        return self.apply_symmetric(field * self.weight if np.ndim(self.weight) else field)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        result = self.apply_symmetric(field)
        return result * self.weight if np.ndim(self.weight) else result


def uniform(rate: Rate, law: str) -> float:
    if np.ndim(rate):
        raise InputError(
            f"the rate of the law '{law}' cannot vary in space",
            "Use mean(...) of it, or the law 'fick' or 'fokker-planck'.",
        )
    return float(rate)
