"""Data that is given at points or in pixels, gathered into patches."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...model.keys import number_key
from ...space.grid import Grid
from ...space.patches import Patches, great_circle, on_sphere
from ..geography.maps import lay_out
from ..geography.placing import REACH, Sample
from ..geography.polygons import Polygons
from ..geography.projection import LON_LAT, projection

# Along its longer side, the map has this many cells for that. Counts go by the outlines, whatever the cells.
_CELLS = 400


def gathered(source: Mapping[str, Any], patches: Patches, read: Callable[[Grid], Sample]) -> Sample:
    """Each patch's total of a count, or its mean of a value. `read` puts the source on a grid."""
    if "raster" not in source and "table" not in source:
        return _seed(source, patches)
    if (geography := patches.geography) is None:
        raise InputError(
            f"{Path(source.get('raster') or source['table']).name} needs patches with outlines",
            'Name each row by a column, as in region = "town", or take the patches from a map.',
        )
    west, south, east, north = geography.land.bounds
    side = max(east - west, north - south) / _CELLS
    shape = int((east - west) / side) + 1, int((north - south) / side) + 1
    polygons = Polygons(geography.crs, geography.regions, geography.outlines, geography.land)
    grid = lay_out(polygons, Grid(shape, (west, south), (side, side)))
    found = read(grid)
    if found.people is not None:
        return Sample(found.people.sum(axis=1))
    totals = grid.shares @ found.values
    if source.get("kind") == "count":
        return Sample(totals * grid.cell_volume)
    return Sample(totals / grid.shares.sum(axis=1))


def _seed(source: Mapping[str, Any], patches: Patches) -> Sample:
    """In the patch whose outline is nearest, or else whose place is."""
    if patches.lon is None or source.keys() - {"count", "reach"} != {"lon", "lat"}:
        raise InputError(
            "this cannot give a position among these patches",
            f'Name one: {{ region = "{patches.names[0]}", count = 10 }}. '
            "Where they have places, lon and lat do too.",
        )
    lon, lat = (np.array([number_key(source, key)]) for key in ("lon", "lat"))
    if (geography := patches.geography) is None:
        km = great_circle(np.linalg.norm(patches.points - on_sphere(lon, lat), axis=1))
    else:
        shapely = require("shapely", "maps")
        km = shapely.distance(
            geography.outlines, shapely.points(*projection(LON_LAT, geography.crs)(lon, lat))
        )
    nearest, reach = int(km.argmin()), number_key(source, "reach", least=0)
    if not km[nearest] <= (REACH if reach is None else reach):
        raise InputError(
            f"the seed lies {km[nearest]:,.0f} km from the nearest patch, '{patches.names[nearest]}'",
            "Check the signs, and that lon and lat are not swapped. "
            "The key reach (km) sets how far it may lie.",
        )
    people = np.zeros(patches.size)
    people[nearest] = number_key(source, "count", least=0)
    return Sample(people)
