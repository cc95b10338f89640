"""Where a grid lies on the Earth, and which regions its cells belong to."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from shapely import Geometry


@dataclass(frozen=True, eq=False, repr=False)
class Geography:
    """What a map adds to a grid. Lengths are in km, in the equal-area system `crs` (as WKT)."""

    crs: str
    lon: np.ndarray
    lat: np.ndarray
    regions: tuple[str, ...]
    # Regions x cells: each region's share of a cell's land. Columns sum to 1.
    shares: "csr_array"
    # Polylines, n x 2, for figures.
    borders: list[np.ndarray] = field(default_factory=list)
    # One Shapely polygon for each region, or one for a map without regions.
    outlines: tuple["Geometry", ...] = ()
    # Their union, and the mask of the whole map.
    land: "Geometry" = None
    mask: np.ndarray | None = None
    # The map that this is a part of. Data are placed on that, so that a cut is not taken for a coast.
    whole: "Geography | None" = None

    def restricted(self, cells: np.ndarray) -> "Geography":
        """The part on these cells. Regions with none of them are dropped."""
        shares = self.shares[:, cells]
        present = np.flatnonzero(np.diff(shares.indptr))
        return replace(
            self,
            lon=self.lon[cells],
            lat=self.lat[cells],
            regions=tuple(self.regions[index] for index in present),
            shares=shares[present],
            outlines=tuple(self.outlines[index] for index in present) if self.regions else self.outlines,
            whole=self.whole or self,
        )

    def __repr__(self) -> str:
        return f"Geography({len(self.lon):,} cells, {len(self.regions)} regions)"
