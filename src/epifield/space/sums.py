"""Two ways of moving at once."""

import math
from functools import cached_property

import numpy as np

from ..graphs import connected
from .operator import Entries, Modes, Operator
from .space import Field


def both(first: Operator | None, second: Operator | None) -> Operator | None:
    return Sum(first, second) if first and second else first or second


def joined(partitions: list[np.ndarray]) -> np.ndarray:
    """Labels for the pieces that come of joining those of several partitions wherever they overlap."""
    size = len(partitions[0])
    firsts = [np.unique(labels, return_index=True)[1][labels] for labels in partitions]
    return connected(size, np.tile(np.arange(size), len(firsts)), np.concatenate(firsts))


class Sum(Operator):
    def __init__(self, first: Operator, second: Operator) -> None:
        self._first, self._second, self.space = first, second, first.space
        self.bound = first.bound + second.bound
        self.domain_peclet = first.domain_peclet + second.domain_peclet
        self.imaginary_bound = math.sqrt((first.advection + second.advection) * self.bound / 2)
        self.is_sparse = first.is_sparse and second.is_sparse
        self.most_cells = min(first.most_cells, second.most_cells)

    def apply(self, field: np.ndarray) -> np.ndarray:
        return self._first.apply(field) + self._second.apply(field)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self._first.adjoint(field) + self._second.adjoint(field)

    @property
    def diagonal(self) -> Field:
        return self._first.diagonal + self._second.diagonal

    @property
    def loss(self) -> Field:
        return self._first.loss + self._second.loss

    @property
    def peclet(self) -> tuple[float, int]:
        return max(self._first.peclet, self._second.peclet)

    @cached_property
    def pieces(self) -> np.ndarray:
        return joined([self._first.pieces, self._second.pieces])

    @cached_property
    def slowest(self) -> float:
        return self._first.slowest + self._second.slowest

    @cached_property
    def dense(self) -> np.ndarray:
        return self._first.dense + self._second.dense

    @cached_property
    def entries(self) -> Entries:
        rows, columns, values = map(
            np.concatenate, zip(self._first.entries, self._second.entries, strict=True)
        )
        return rows, columns, values

    @property
    def modes(self) -> Modes | None:
        modes = self._first.modes
        return None if modes is None else modes._replace(is_exact=False, is_close=False)
