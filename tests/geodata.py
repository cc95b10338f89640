"""Small maps and rasters for tests, and the way to the real ones."""

import json
import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from epifield.errors import EpifieldWarning
from epifield.files.geography.maps import map_grid

DATA = Path(os.environ.get("EPIFIELD_DATA", "")).absolute()
ITALY, SIERRA_LEONE = DATA / "italy_covid_2020", DATA / "sierra_leone_worldpop"
needs_real_data = pytest.mark.skipif(
    not os.environ.get("EPIFIELD_DATA"), reason="EPIFIELD_DATA does not name a folder of public data"
)


def rectangle(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


# Two provinces side by side, and a town of 1 km² cut out of the first.
TOWN = rectangle(10.3, 45.3, 10.312, 45.309)
COUNTRY = [("001", [rectangle(10, 45, 11, 46), TOWN]), ("NA", [rectangle(11, 45, 12, 46)]), ("Forlì", [TOWN])]


def write_map(path, features):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": rings},
        }
        for name, rings in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")
    return path


def grid_of(path, cell_size=5.0, **keys):
    return map_grid({"map": path.name, **keys}, path.parent, cell_size, "reflecting", lambda cells: None)


def country(folder, cell_size=5.0, features=COUNTRY):
    return grid_of(write_map(folder / "map.geojson", features), cell_size, regions="name")


def write_raster(path, values, west, north, pixel, crs="EPSG:4326", nodata=None):
    import rasterio

    bands = np.reshape(values, (-1, *np.shape(values)[-2:])).astype("float32")
    count, height, width = bands.shape
    transform = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, transform, "float32", nodata) as file:
        file.write(bands)


@contextmanager
def remarks():
    """Collects the texts of our warnings, once the block has ended."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EpifieldWarning)
        yield texts
    texts += [str(warning.message) for warning in caught]
