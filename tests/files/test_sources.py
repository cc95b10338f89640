"""Tables and seeds on a grid: counts keep their totals, and what is moved or left out is reported."""

from dataclasses import replace

import numpy as np
import pytest
from geodata import COUNTRY, ITALY, country, grid_of, needs_real_data, rectangle, remarks

from epifield.errors import InputError
from epifield.files.sources import region_shares, sample
from epifield.space.grid import Grid

pytest.importorskip("pyogrio")

BY_REGION = {"table": "t.csv", "region": "code", "value": "n"}
PLACES = {"table": "t.csv", "lon": "lon", "lat": "lat", "value": "n"}
COUNT = {"kind": "count"}
LINE = Grid((10,), (0.0,), (0.1,))
SQUARE = Grid((4, 5), (0.0, 0.0), (0.5, 0.2))


def read(folder, content, source, grid):
    (folder / "t.csv").write_text(content, encoding="utf-8")
    with remarks() as said:
        result = sample(source, grid, folder)
    return result, " ".join(said)


def by_region(result, grid):
    return region_shares(grid, [result]) @ result.values * grid.cell_volume


@pytest.mark.parametrize("cell_size", [3.0, 40.0, 500.0])
def test_each_region_gets_its_own_people_back(tmp_path, cell_size):
    grid = country(tmp_path, cell_size)
    result, said = read(tmp_path, "code,n\nforlì,90000\n1,500\nNA,70\n", BY_REGION | COUNT, grid)
    np.testing.assert_allclose(by_region(result, grid), [500, 70, 90000])
    assert said == ""
    towns = "lon,lat,n\n10.305,45.305,90000\n10.32,45.3,500\n11.99,45.99,70\n"
    np.testing.assert_allclose(
        by_region(read(tmp_path, towns, PLACES | COUNT, grid)[0], grid), [500, 70, 90000]
    )


def test_cells_are_split_by_the_largest_count_or_else_by_area(tmp_path):
    grid = country(tmp_path, 40.0)
    cases = read(tmp_path, "code,n\n1,5\n", BY_REGION | COUNT, grid)[0]
    people = read(tmp_path, "code,n\nForlì,90000\n1,500\n", BY_REGION | COUNT, grid)[0]
    shares = region_shares(grid, [cases, people])
    np.testing.assert_allclose(shares.sum(axis=0), 1)
    np.testing.assert_allclose(shares @ people.values * grid.cell_volume, [500, 0, 90000])
    assert (region_shares(grid, []) != grid.geography.shares).nnz == 0


def test_unmatched_rows_and_regions_are_named_every_time(tmp_path):
    grid = country(tmp_path)
    result, said = read(tmp_path, "code,n\n1,500\nNA,70\nAtlantis,30\n", BY_REGION | COUNT, grid)
    assert "30 people" in said and "'Atlantis'" in said and "'Forlì'" in said
    with remarks() as again:
        assert sample(BY_REGION | COUNT, grid, tmp_path) is result
    assert " ".join(again) == said
    assert not result.values.flags.writeable


def test_values_by_region_need_every_region(tmp_path):
    grid = country(tmp_path)
    with pytest.raises(InputError, match=r"(?s)'Forlì'.*missing"):
        read(tmp_path, "code,n\n1,2\nNA,4\n", BY_REGION, grid)
    values = sample(BY_REGION | {"missing": 2}, grid, tmp_path).values
    np.testing.assert_allclose(values[grid.geography.lon < 10.9], 2)
    np.testing.assert_allclose(values[grid.geography.lon > 11.1], 4)


@pytest.mark.filterwarnings("ignore:t.csv has no row with a number")
def test_repeated_rows_must_be_selected_or_combined(tmp_path):
    grid, cases = country(tmp_path), "day,code,n\n2020-03-01,1,5\n2020-03-02,1,7\n2020-03-02,NA,1\n"
    with pytest.raises(InputError, match=r"(?s)rows 2 and 3.*'001'.*select"):
        read(tmp_path, cases, BY_REGION | COUNT, grid)
    for keys, expected in [({"select": {"day": "2020-03-02"}}, [7, 1, 0]), ({"repeated": "sum"}, [12, 1, 0])]:
        np.testing.assert_allclose(
            by_region(sample(BY_REGION | COUNT | keys, grid, tmp_path), grid), expected
        )
    with pytest.raises(InputError, match="rows 2 and 3"):
        read(tmp_path, "lon,lat,n\n10.5,45.5,1\n10.5,45.5,2\n", PLACES | COUNT, grid)


@pytest.mark.filterwarnings("ignore:.*moved to the nearest cell", "ignore:.*people outside the map")
def test_islanders_are_moved_ashore_but_neighbours_are_not(tmp_path):
    grid, home = country(tmp_path), "lon,lat,n\n10.5,45.5,1000000\n11,44.995,300\n"
    result, said = read(tmp_path, home + "11,44.6,200\n", PLACES | COUNT, grid)
    assert by_region(result, grid).sum() == pytest.approx(1_000_500)
    assert "500 people just off the map (up to 44 km)" in said
    abroad = home + "12.01,45.5,50000\n12.08,45.5,80000\n30,50,900000\n"
    result, said = read(tmp_path, abroad, PLACES | COUNT, grid)
    assert by_region(result, grid).sum() == pytest.approx(1_000_300)
    assert "left out 1,030,000 people" in said
    for reach, total in [(0, 1_000_000), (10, 1_130_300)]:
        assert by_region(
            sample(PLACES | COUNT | {"reach": reach}, grid, tmp_path), grid
        ).sum() == pytest.approx(total)


def test_a_cut_by_inside_is_not_a_coast(tmp_path):
    whole = country(tmp_path)
    keep = whole.geography.lon > 11.1
    part = replace(
        whole, mask=whole.to_box(keep, False), geography=whole.geography.restricted(np.flatnonzero(keep))
    )
    result, said = read(tmp_path, "lon,lat,n\n11.05,45.5,10\n11.5,45.5,3\n", PLACES | COUNT, part)
    np.testing.assert_allclose(by_region(result, part), [3])
    assert "left out 10 people" in said
    with pytest.raises(InputError, match="inside drops"):
        sample({"region": "Forlì", "count": 1}, part, tmp_path)


def test_seeds(tmp_path):
    grid = country(tmp_path)
    values = sample({"lon": 11.7, "lat": 45.2, "count": 10}, grid, tmp_path).values
    (cell,) = np.flatnonzero(values)
    assert values[cell] * 25 == pytest.approx(10)
    assert (grid.geography.lon[cell], grid.geography.lat[cell]) == pytest.approx((11.7, 45.2), abs=0.033)
    values = sample({"region": "NA", "count": 10}, grid, tmp_path).values
    assert values.sum() * 25 == pytest.approx(10) and grid.geography.lon[values > 0].min() > 10.95
    box = SQUARE.to_box(sample({"x": 2, "y": 0.3, "count": 3}, SQUARE, tmp_path).values)
    assert box[3, 1] == box.sum() == pytest.approx(30)


def test_places_in_projected_coordinates(tmp_path):
    grid = country(tmp_path)
    source = {"table": "t.csv", "x": "e", "y": "n", "value": "v", "crs": "EPSG:32632"} | COUNT
    result = read(tmp_path, "e,n,v\n695000,5041000,4\n", source, grid)[0]
    assert grid.geography.lon[result.values.argmax()] == pytest.approx(11.496, abs=0.033)


def test_values_at_places_are_interpolated(tmp_path):
    rows = "".join(f"{x},{y},{1 + 2 * x - y}\n" for x in (0, 2) for y in (0, 1))
    result = read(tmp_path, "x,y,n\n" + rows, {"table": "t.csv", "x": "x", "y": "y", "value": "n"}, SQUARE)[0]
    np.testing.assert_allclose(result.values, 1 + 2 * SQUARE.coordinate("x") - SQUARE.coordinate("y"))


def test_profiles(tmp_path):
    along = {"table": "t.csv", "value": "n"}
    result, said = read(tmp_path, "at,n\n1,5\n0,3\n", along | {"y": "at"}, SQUARE)
    np.testing.assert_allclose(result.values, 3 + 2 * SQUARE.coordinate("y"))
    assert said == ""
    fine = "at,n\n" + "".join(f"{x},{x**2}\n" for x in np.linspace(0, 1, 2001))
    means = np.diff(np.linspace(0, 1, 11) ** 3) / 0.3
    np.testing.assert_allclose(read(tmp_path, fine, along | {"x": "at"}, LINE)[0].values, means, atol=1e-7)
    assert "end values" in read(tmp_path, "at,n\n0,1\n0.2,2\n", along | {"x": "at"}, LINE)[1]
    counts = read(tmp_path, "at,n\n0.1,10\n1.9,5\n", along | {"x": "at"} | COUNT, SQUARE)[0]
    np.testing.assert_allclose(SQUARE.to_box(counts.values) * 0.1, np.outer([2, 0, 0, 1], np.ones(5)))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (PLACES | COUNT | {"lon": "lat", "lat": "lon"}, "seem swapped"),
        ({"lon": 45.5, "lat": 10.5, "count": 1}, "seem swapped"),
        ({"lon": -10.5, "lat": 45.5, "count": 1}, "outside the map"),
        ({"lon": 6e5, "lat": 5e6, "count": 1}, "not a longitude"),
        ({"lon": 10.5, "lat": 45.5, "count": -1}, "at least 0"),
        ({"lon": 10.5, "count": 1}, "Give 'lon' and 'lat'"),
        ({"region": "Forly", "count": 1}, "Did you mean 'Forlì'"),
        (PLACES | {"table": "u.csv"}, "no file 'u.csv'"),
        (PLACES | {"value": "people"}, "no column 'people'"),
        (PLACES | COUNT | {"value": "debt"}, "row 2, column 'debt'.*negative"),
        (PLACES | {"kind": "counts"}, "Did you mean 'count'"),
        (PLACES | {"region": "code"}, "'lon' does not belong"),
        (PLACES | {"repeated": "sum"}, "check kind"),
        (BY_REGION, "names no region"),
        ({"table": "t.csv", "x": "lon", "y": "lat", "value": "n"}, "coordinate system"),
        ({"tabel": "t.csv"}, "Did you mean 'table'"),
    ],
)
def test_faults_are_named(tmp_path, source, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, "code,lon,lat,n,debt\nZZ,10.5,45.5,1,-1\n", source, country(tmp_path))


def test_a_place_on_an_islet_too_small_for_a_cell_keeps_its_region(tmp_path):
    grid = country(tmp_path, 10.0, [*COUNTRY, ("001", [rectangle(15, 45, 15.02, 45.02)])])
    result, said = read(tmp_path, "lon,lat,n\n15.01,45.01,60\n11.5,45.5,40\n", PLACES | COUNT, grid)
    np.testing.assert_allclose(by_region(result, grid), [60, 40, 0])
    assert "60 people on land" in said


@pytest.mark.filterwarnings("ignore:.*moved to the nearest cell")
@needs_real_data
@pytest.mark.parametrize("cell_size", [5.0, 40.0])
def test_italy_keeps_its_people(cell_size):
    grid = grid_of(ITALY / "provinces.geojson", cell_size, regions="prov_istat_code")
    provinces = {"table": "population_by_province.csv", "region": "Codice provincia", "value": "Totale"}
    towns = PLACES | {"table": "municipalities.csv", "value": "Popolazione residente al 31/12/2019"}
    totals = [by_region(sample(source | COUNT, grid, ITALY), grid) for source in (provinces, towns)]
    for total in totals:
        assert total.sum() == pytest.approx(59_641_488, abs=1e-4)
        assert total[grid.geography.regions.index("001")] == pytest.approx(2_230_946)
    assert (np.abs(totals[0] - totals[1]) < 1e-4).sum() >= 100
