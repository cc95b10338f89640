"""Rasters on a map: counts keep their total without stripes or heaps, and values are averaged."""

import numpy as np
import pytest
from geodata import SIERRA_LEONE, country, grid_of, needs_real_data, rectangle, remarks, write_raster

from epifield.errors import InputError
from epifield.files.sources import region_shares, sample

pytest.importorskip("rasterio")

VALUES = {"raster": "r.tif"}
COUNTS = VALUES | {"kind": "count"}


def inland(grid):
    return (np.abs(grid.geography.lon - 11) < 0.8) & (np.abs(grid.geography.lat - 45.5) < 0.35)


@pytest.mark.parametrize("pixel", [0.9, 3.7, 30.0])
def test_an_even_continent_stays_even_and_only_the_country_counts(tmp_path, pixel):
    grid, side = country(tmp_path), int(400 / pixel)
    # 10 people per km², in Europe's equal-area system.
    write_raster(
        tmp_path / "r.tif", np.full((side, side), 10 * pixel**2), 4.2e6, 2.7e6, 1000 * pixel, "EPSG:3035"
    )
    with remarks() as said:
        values = sample(COUNTS, grid, tmp_path).values
    np.testing.assert_allclose(values[inland(grid)], 10, rtol=0.02)
    assert values.sum() * 25 == pytest.approx(10 * grid.geography.land.area, rel=0.005)
    assert "left out" in " ".join(said)


@pytest.mark.filterwarnings("ignore:.*moved to the nearest cell")
def test_coarse_pixels_on_the_coast_keep_their_people_and_spread_them(tmp_path):
    grid = country(tmp_path, 2.0)
    write_raster(tmp_path / "r.tif", np.full((3, 5), 1000), 9.75, 46.25, 0.5)
    values = sample(COUNTS, grid, tmp_path).values
    assert values.sum() * 4 == pytest.approx(15_000)
    # A corner pixel has a quarter of its area on land, and coastal cells take in some slivers.
    assert values.min() > 0 and values.max() < 8 * np.median(values[inland(grid)])


def test_no_data_in_a_count_is_nobody(tmp_path):
    grid, people = country(tmp_path), np.full((110, 200), -99999.0)
    people[50, 50], people[20, 150], people[100, 70] = 40, 7, 3
    write_raster(tmp_path / "r.tif", people, 10, 46, 0.01)
    with pytest.raises(InputError, match="nodata = -99999"):
        sample(COUNTS, grid, tmp_path)
    with remarks() as said:
        result = sample(COUNTS | {"nodata": -99999}, grid, tmp_path)
    np.testing.assert_allclose(region_shares(grid, [result]) @ result.values * 25, [43, 7, 0])
    assert "3 people just off the map" in said[0]


@pytest.mark.parametrize("pixel", [0.002, 0.02, 0.25])
def test_values_are_averaged_or_interpolated(tmp_path, pixel):
    grid = country(tmp_path)
    lon, lat = np.meshgrid(np.arange(9.5 + pixel / 2, 12.5, pixel), np.arange(46.5 - pixel / 2, 44.5, -pixel))
    ripple = np.indices(lon.shape).sum(axis=0) % 2 - 0.5 if pixel < 0.01 else 0
    write_raster(tmp_path / "r.tif", lon - 2 * lat + ripple, 9.5, 46.5, pixel)
    expected = grid.geography.lon - 2 * grid.geography.lat
    np.testing.assert_allclose(sample(VALUES, grid, tmp_path).values, expected, atol=0.01)


def test_wide_gaps_in_values_need_a_stated_value(tmp_path):
    grid, values = country(tmp_path), np.full((100, 200), 3.0)
    values[40:55, 40:60] = -1
    write_raster(tmp_path / "r.tif", values, 10, 46, 0.01, nodata=-1)
    with remarks() as said:
        np.testing.assert_allclose(sample(VALUES, grid, tmp_path).values, 3)
    assert "nearest" in said[0]
    values[:, 100:] = -1
    write_raster(tmp_path / "r.tif", values, 10, 46, 0.01, nodata=-1)
    with pytest.raises(InputError, match="missing = 0"):
        sample(VALUES, grid, tmp_path)
    assert set(sample(VALUES | {"missing": 8}, grid, tmp_path).values[grid.geography.lon > 11.1]) == {8}


@pytest.mark.filterwarnings("ignore:.*moved to the nearest cell")
@pytest.mark.parametrize(("west", "left"), [(179, -180), (179, 0), (-71, 0)])
def test_world_rasters_wrap_round(tmp_path, west, left):
    grid = country(tmp_path, 10.0, [("a", [rectangle(west, 10, west + 2, 11)])])
    lon = left + 0.5 + np.arange(360)
    here = np.zeros((180, 360))
    here[79] = np.abs((lon - west - 1 + 180) % 360 - 180) < 1
    write_raster(tmp_path / "r.tif", 50 * here, left, 90, 1)
    assert sample(COUNTS, grid, tmp_path).values.sum() * 100 == pytest.approx(100)
    write_raster(tmp_path / "r.tif", np.tile(np.sin(np.radians(lon)), (180, 1)), left, 90, 1)
    np.testing.assert_allclose(
        sample(VALUES, grid, tmp_path).values, np.sin(np.radians(grid.geography.lon)), atol=0.01
    )


@pytest.mark.filterwarnings("ignore:.*moved to the nearest cell")
@pytest.mark.parametrize("source", [VALUES, COUNTS])
def test_faults_are_named(tmp_path, source):
    grid, path, ones = country(tmp_path), tmp_path / "r.tif", np.ones((10, 20))
    for west, north in [(45, 12), (12.3, 46)]:
        write_raster(path, ones, west, north, 0.1)
        with pytest.raises(InputError, match=rf"does not reach the map: it covers longitude {west}"):
            sample(source, grid, tmp_path)
    write_raster(path, [ones, 2 * ones], 10, 46, 0.1, crs=None)
    with pytest.raises(InputError, match="band = 1"):
        sample(source, grid, tmp_path)
    with pytest.raises(InputError, match="which coordinate system"):
        sample(source | {"band": 2}, grid, tmp_path)
    values = sample(source | {"band": 2, "crs": "EPSG:4326"}, grid, tmp_path).values
    assert values.sum() == pytest.approx(400 / 25 if source is COUNTS else 2 * grid.size)
    path.write_text("not a raster")
    with pytest.raises(InputError, match="cannot be read as a raster"):
        sample(source, grid, tmp_path)


@pytest.mark.filterwarnings("ignore:.*moved to the nearest cell")
@needs_real_data
@pytest.mark.parametrize("file", ["sle_ppp_2019_constrained.tif", "sle_ppp_1km_sum.tif"])
def test_sierra_leone_keeps_its_people(file):
    grid = grid_of(SIERRA_LEONE / "districts.shp", regions="admin2Name")
    result = sample({"raster": file, "kind": "count"}, grid, SIERRA_LEONE)
    assert result.values.sum() * grid.cell_volume == pytest.approx(6_737_136, abs=0.5)
