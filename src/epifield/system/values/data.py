"""What a system is handed in place of the files that its scenario names."""

import datetime
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from ...model.formulas.expression import Node
from ...model.model import Travel
from ...space.grid import Grid
from ...space.kernels.links import Links
from ...space.patches import Patches
from ...space.space import Space
from .program import Constants
from .tabulated import Tabulated

#: A table of the scenario that names a file or a place.
Source = Mapping[str, object]


class Data(Protocol):
    def map_grid(self, source: Source, cell_size: float, edge: str, admit: Callable[[float], None]) -> Grid:
        """`admit` is told the number of cells before any is allocated, and may refuse."""

    def patches(self, source: Source) -> Patches: ...

    def links(self, travel: Travel, patches: Patches) -> Links: ...

    def field(self, source: Source, space: Space) -> np.ndarray: ...

    def series(self, source: Source, space: Space, start: datetime.datetime | None) -> Tabulated: ...

    def region_shares(self, sources: list[Source], space: Space) -> csr_array:
        """Regions x cells: each region's share of a cell, by the people that these sources place."""


class Numbers(Constants, Protocol):
    """What it takes to build a kernel."""

    @property
    def space(self) -> Space: ...

    data: Data

    def field(self, node: Node, entry: str, least: float = ...) -> np.ndarray: ...

    def number(self, node: Node, entry: str, least: float = ..., above: float = ...) -> float: ...
