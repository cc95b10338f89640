"""Named patches, in which compartments are numbers of people."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .geography import Geography
from .space import Space

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The name of their dimension in results.
PATCH = "patch"
#: In km: the mean radius of the IUGG.
EARTH_RADIUS = 6371.0088


@dataclass(frozen=True, eq=False, repr=False)
class Patches(Space):
    """Each is a region. `geography` is there if they come from a map."""

    names: tuple[str, ...]
    lon: np.ndarray | None = None
    lat: np.ndarray | None = None
    geography: Geography | None = None

    is_network = True

    @property
    def size(self) -> int:
        return len(self.names)

    def coordinate(self, name: str) -> np.ndarray:
        if (values := {"lon": self.lon, "lat": self.lat}[name]) is None:
            raise LookupError(name)
        return values

    def describe(self, cell: int) -> str:
        return f"the patch '{self.names[cell]}'"

    @property
    def regions(self) -> tuple[str, ...]:
        return self.names

    @cached_property
    def shares(self) -> "csr_array":
        from scipy.sparse import eye_array

        return eye_array(self.size, format="csr")

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        return {PATCH: np.array(self.names)}

    def labelled(self, field: np.ndarray) -> np.ndarray:
        return np.asarray(field, dtype=float)

    def has_cells_of(self, other: Space) -> bool:
        return isinstance(other, Patches) and other.names == self.names

    @cached_property
    def points(self) -> np.ndarray:
        """Where they lie on the unit sphere."""
        return on_sphere(self.coordinate("lon"), self.coordinate("lat"))


def on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    east, north = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def great_circle(chord: np.ndarray) -> np.ndarray:
    """The distance in km between points of the unit sphere that are this far apart in a straight line."""
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / 2, 1))


def unbroken(lon: np.ndarray) -> np.ndarray:
    """Across the antimeridian longitudes run on, past 180, so that formulas and figures do not jump."""
    return lon % 360 if np.ptp(lon) > 180 > np.ptp(lon % 360) else lon
