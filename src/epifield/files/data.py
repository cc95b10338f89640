"""The files of a scenario, as a system is handed them. The readers load when they are first needed."""

import datetime
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..errors import InputError, quietly
from ..model.model import Travel
from ..space.grid import Grid
from ..space.kernels.links import Links
from ..space.patches import Patches
from ..space.space import Space
from ..system.values.tabulated import Tabulated


class FileData:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def map_grid(
        self, source: Mapping[str, Any], cell_size: float, edge: str, admit: Callable[[float], None]
    ) -> Grid:
        from .geography.maps import map_grid

        return map_grid(source, self._folder, cell_size, edge, admit)

    def patches(self, source: Mapping[str, Any]) -> Patches:
        from .networks.patches import read_patches

        return read_patches(source, self._folder)

    def links(self, travel: Travel, patches: Patches) -> Links:
        from .networks.travel import read_links

        return read_links(travel, patches, self._folder)

    def field(self, source: Mapping[str, Any], space: Space) -> np.ndarray:
        from .sources import sample

        if not isinstance(space, Grid | Patches):
            raise InputError(
                "a well-mixed model has no places to put data on", "Give a number, or add a [domain]."
            )
        return sample(source, space, self._folder).values

    def series(self, source: Mapping[str, Any], space: Space, start: datetime.datetime | None) -> Tabulated:
        from .time_series import read_series

        return read_series(source, space, self._folder, start)

    def region_shares(self, sources: list[Mapping[str, Any]], space: Space) -> csr_array:
        from .sources import region_shares, sample

        if not isinstance(space, Grid):
            return space.shares
        with quietly():
            return region_shares(space, [sample(source, space, self._folder) for source in sources])
