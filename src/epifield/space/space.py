"""Where people live: a finite set of cells, over which a field is a flat array."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .geography import Geography

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: One number for all cells, or one for each.
Field = float | np.ndarray


class Space(ABC):
    """All that the rest of the program may assume of a domain. Geometry is for those who hold a `Grid`."""

    #: Whether it is one cell, in which movement and kernels do nothing.
    is_mixed = False
    #: Whether its cells lie in no order, so that only links say which are neighbours.
    is_network = False
    #: Where it lies on the Earth, if it does.
    geography: Geography | None = None

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def dimension(self) -> int:
        """How many axes a `labelled` field has: one on patches, and none if it is well mixed."""
        return len(self.labels)

    @property
    def cell_volume(self) -> float:
        return 1.0

    def integrate(self, fields: np.ndarray) -> np.ndarray:
        """The totals over the last axis: of one field, of a state, or of a stack of states."""
        return fields.sum(axis=-1) * self.cell_volume

    @cached_property
    def pieces(self) -> np.ndarray:
        """For each cell, the number of the connected piece that it lies on."""
        return np.arange(self.size)

    @abstractmethod
    def coordinate(self, name: str) -> np.ndarray: ...

    @abstractmethod
    def describe(self, cell: int) -> str:
        """Where a cell lies, for messages."""

    def at(self, cell: int) -> str:
        """The same as the end of a sentence, or nothing if there is no other place."""
        return "" if self.is_mixed else f" at {self.describe(cell)}"

    @property
    def regions(self) -> tuple[str, ...]:
        return () if self.geography is None else self.geography.regions

    @property
    def shares(self) -> "csr_array":
        """Regions x cells: each region's share of a cell's land."""
        assert self.geography is not None
        return self.geography.shares

    @property
    @abstractmethod
    def labels(self) -> dict[str, np.ndarray]:
        """The dimensions of a `labelled` field in their order, each with its coordinates."""

    @abstractmethod
    def labelled(self, field: np.ndarray) -> np.ndarray:
        """The field as results hold it."""

    def has_cells_of(self, other: "Space") -> bool:
        return type(other) is type(self) and other.size == self.size

    def carried(self, fields: np.ndarray, other: "Space") -> np.ndarray | None:
        """Fields given on another space of the same domain, on this one. None if it is not the same."""
        return fields if self.has_cells_of(other) else None


class WellMixed(Space):
    is_mixed = True

    @property
    def size(self) -> int:
        return 1

    def coordinate(self, name: str) -> np.ndarray:
        raise LookupError(name)

    def describe(self, cell: int) -> str:
        return ""

    @property
    def labels(self) -> dict[str, np.ndarray]:
        return {}

    def labelled(self, field: np.ndarray) -> np.ndarray:
        return np.asarray(field, dtype=float).reshape(())
