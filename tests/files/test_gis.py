"""GDAL finds a known place in the files that are written for GIS programs."""

import numpy as np
import pytest
import xarray as xr
from geodata import COUNTRY, country, rectangle

from epifield.files.geography.gis import georeference, write_geotiff

rasterio, pyproj = pytest.importorskip("rasterio"), pytest.importorskip("pyproj")


@pytest.fixture
def grid(tmp_path):
    return country(tmp_path, 2.0, [*COUNTRY, ("north", [rectangle(10, 46, 10.5, 47)])])


def read_at(path, lon, lat):
    with rasterio.open(path) as file:
        point = pyproj.Transformer.from_crs(4326, file.crs.to_wkt(), always_xy=True).transform(lon, lat)
        return next(file.sample([point], masked=True))


def assert_placed(path, grid):
    """The file's two bands hold each cell's longitude and latitude."""
    for cell in (0, grid.size // 3, grid.size - 1):
        place = grid.geography.lon[cell], grid.geography.lat[cell]
        # Nearly a cell's half-width to either side, so that a shift by part of a cell shows.
        for step in (-0.007, 0.007):
            assert read_at(path, place[0] + step, place[1] + step).tolist() == list(place)
    assert read_at(path, 11.5, 46.8).mask.all()


def test_geotiff(tmp_path, grid):
    write_geotiff(tmp_path / "a.tif", grid, {"east": grid.geography.lon, "north β": grid.geography.lat})
    assert_placed(tmp_path / "a.tif", grid)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.descriptions == ("east", "north β")


def test_netcdf(tmp_path, grid):
    fields = grid.to_box(np.stack([grid.geography.lon, grid.geography.lat]), np.nan).transpose(0, 2, 1)
    plain = xr.Dataset(
        {"I": (("time", "y", "x"), fields), "totals": ("time", [1.0, 2.0])},
        {"time": [0.0, 1.0], "x": grid.centres(0), "y": grid.centres(1)},
    )
    placed = georeference(plain, grid)
    placed.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert_placed(f'netcdf:"{tmp_path / "a.nc"}":I', grid)
    np.testing.assert_allclose(grid.from_box(placed["lat"].values.T), grid.geography.lat)
    assert placed["crs"].attrs["grid_mapping_name"] == "lambert_azimuthal_equal_area"
    assert not plain["I"].attrs and not plain["x"].attrs and not placed["totals"].attrs
