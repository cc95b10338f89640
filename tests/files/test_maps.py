"""Polygon files become equal-area grids."""

import shutil
import zipfile

import numpy as np
import pytest
from geodata import COUNTRY, ITALY, country, grid_of, needs_real_data, rectangle, write_map

import epifield as ef
from epifield.errors import EpifieldWarning, InputError
from epifield.files.geography.maps import map_grid
from epifield.files.stored.identity import Inputs

pyogrio, pyproj, shapely = (pytest.importorskip(name) for name in ("pyogrio", "pyproj", "shapely"))


def true_area(rings):
    """In km², on the ellipsoid, with edges that are straight in longitude and latitude."""
    shape = shapely.orient_polygons(shapely.Polygon(rings[0], rings[1:]).segmentize(0.01))
    return pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape)[0] / 1e6


def save_as(path, crs, layer=None):
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    shapes = [shapely.Polygon(rings[0], rings[1:]).segmentize(0.01) for _, rings in COUNTRY]
    shapes = shapely.transform(shapes, project, interleaved=False)
    names = np.array([name for name, _ in COUNTRY], dtype=object)
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), [names], ["name"], geometry_type="Polygon", crs=crs, layer=layer
    )
    return path


def test_a_map_of_several_files_is_the_map_of_all_their_regions(tmp_path):
    more = [("East", [rectangle(12, 45, 13, 46)])]
    save_as(tmp_path / "west.gpkg", "EPSG:32632")
    east = write_map(tmp_path / "east.geojson", more)
    east.write_text(east.read_text().replace('"name"', '"label"'))
    domain = {"map": ["west.gpkg", "east.geojson"], "regions": ["name", "label"]}
    joined = map_grid(domain, tmp_path, 5.0, "reflecting", lambda cells: None).geography
    whole = country(tmp_path, features=COUNTRY + more).geography
    assert joined.regions == whole.regions
    np.testing.assert_allclose(shapely.area(joined.outlines), shapely.area(whole.outlines), rtol=1e-5)
    np.testing.assert_allclose(joined.shares.toarray(), whole.shares.toarray(), atol=1e-3)

    def read(**keys):
        return map_grid(domain | keys, tmp_path, 5.0, "reflecting", lambda cells: None)

    with pytest.raises(InputError, match="regions lists 1, and the map has 2 files"):
        read(regions=["name"])
    write_map(tmp_path / "twin.geojson", [("NA", more[0][1])])
    with pytest.warns(EpifieldWarning, match="Several files of the map have the regions 'NA'"):
        read(map=["west.gpkg", "twin.geojson"], regions="name")


def test_a_saved_scenario_finds_and_watches_every_file_of_its_map(tmp_path):
    paths = [write_map(tmp_path / f"{at}.geojson", [region]) for at, region in enumerate(COUNTRY[:2])]
    model = {"compartments": ["S"], "flows": ["S -> : S"]}
    scenario = ef.Scenario(model=model, domain={"map": paths, "cell_size": 20})
    assert '"../1.geojson"' in scenario.to_toml(tmp_path / "results")
    assert list(Inputs(scenario).files) == paths


def test_regions_have_their_true_areas(tmp_path):
    grid = country(tmp_path, 1.0)
    geography = grid.geography
    assert geography.regions == ("001", "NA", "Forlì")
    np.testing.assert_allclose(geography.shares.sum(axis=0), 1)
    areas = geography.shares.sum(axis=1) * grid.cell_volume
    np.testing.assert_allclose(areas, [true_area(rings) for _, rings in COUNTRY], rtol=3e-3)
    assert areas[2] == pytest.approx(true_area(COUNTRY[2][1]), rel=1e-5)


def test_shares_are_the_areas_of_intersection(tmp_path):
    corners = [[10, 45], [11, 45.2], [10.7, 46], [10, 45]], [[11, 45.2], [11.6, 45.9], [10.7, 46], [11, 45.2]]
    grid = country(tmp_path, 9.0, [("a", [corners[0]]), ("b", [corners[1]])])
    x, y = grid.coordinate("x"), grid.coordinate("y")
    cells = shapely.box(x - 4.5, y - 4.5, x + 4.5, y + 4.5)
    areas = np.array([shapely.area(cells & outline) for outline in grid.geography.outlines])
    assert areas.sum(axis=0).min() >= 81 / 2
    np.testing.assert_allclose(grid.geography.shares.toarray(), areas / areas.sum(axis=0), atol=1e-9)


@pytest.mark.parametrize("cell_size", [10.0, 11.0, 12.0, 14.0])
def test_straight_coasts_round_to_the_nearest_cell(tmp_path, cell_size):
    grid = country(tmp_path, cell_size, [("a", [rectangle(0, 0, 1, 1)])])
    assert grid.size == round(111.3 / cell_size) * round(110.6 / cell_size)


def test_x_runs_east_and_y_north_in_km(tmp_path):
    grid = country(tmp_path)
    lon, lat = grid.to_box(grid.geography.lon, np.nan), grid.to_box(grid.geography.lat, np.nan)
    assert np.nanmin(np.diff(lon, axis=0)) > 0 and np.nanmin(np.diff(lat, axis=1)) > 0
    metres = pyproj.Geod(ellps="WGS84").inv(lon[5, 5], lat[5, 5], lon[25, 5], lat[25, 5])[2]
    assert metres == pytest.approx(100_000, rel=1e-4)


@pytest.mark.parametrize(
    ("file", "crs"), [("m.shp", "EPSG:32632"), ("m.gpkg", "EPSG:3857"), ("m.gpkg", "EPSG:3035")]
)
def test_format_and_coordinate_system_do_not_matter(tmp_path, file, crs):
    expected, grid = country(tmp_path), grid_of(save_as(tmp_path / file, crs), regions="NAME")
    assert grid.geography.regions == expected.geography.regions
    np.testing.assert_array_equal(grid.mask, expected.mask)
    np.testing.assert_allclose(grid.geography.lon, expected.geography.lon, atol=1e-4)


def test_a_missing_coordinate_system_is_asked_for(tmp_path):
    path = save_as(tmp_path / "m.shp", "EPSG:32632")
    path.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match=r"(?s)which coordinate system.*crs"):
        grid_of(path)
    assert grid_of(path, crs="EPSG:32632").size == country(tmp_path).size
    path = write_map(tmp_path / "metres.geojson", [("a", [rectangle(5e5, 5e6, 5.5e5, 5.05e6)])])
    with pytest.raises(InputError, match="do not fit WGS 84"):
        grid_of(path)
    assert grid_of(path, crs=32632).size == pytest.approx(100, abs=2)


def test_one_of_several_layers_must_be_chosen(tmp_path):
    save_as(tmp_path / "m.gpkg", "EPSG:4326", "old")
    path = save_as(tmp_path / "m.gpkg", "EPSG:4326", "new")
    with pytest.raises(InputError, match='layer = "old"'):
        grid_of(path)
    assert grid_of(path, layer="new").size == country(tmp_path).size


def test_invalid_polygons_keep_their_area(tmp_path):
    bow_tie = [[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]
    unclosed = rectangle(2, 0, 3, 1)[:-1]
    grid = country(tmp_path, 1.0, [("tie", [bow_tie]), ("open", [unclosed])])
    square = true_area([rectangle(0, 0, 1, 1)])
    np.testing.assert_allclose(grid.geography.shares.sum(axis=1), [square / 2, square], rtol=0.01)


def test_features_with_one_name_are_one_region(tmp_path):
    features = [(7, [rectangle(0, 0, 1, 1)]), (8, [rectangle(1, 0, 2, 1)]), (7, [rectangle(2, 0, 3, 1)])]
    geography = country(tmp_path, 2.0, features).geography
    assert geography.regions == ("7", "8")
    first, second = geography.shares.sum(axis=1)
    assert first / second == pytest.approx(2, rel=0.01)


def test_a_tiny_island_region_gets_its_own_cell(tmp_path):
    grid = country(tmp_path, 20.0, [*COUNTRY, ("rock", [rectangle(13, 45, 13.01, 45.01)])])
    (cell,) = grid.geography.shares[[3]].indices
    assert grid.geography.lon[cell] == pytest.approx(13, abs=0.2)
    assert (grid.pieces == grid.pieces[cell]).sum() == 1


@pytest.mark.parametrize(
    "rings",
    [[rectangle(179, -17, 180, -16), rectangle(-180, -17, -179, -16)], [rectangle(179, -17, -179, -16)]],
)
def test_a_map_may_cross_the_antimeridian(tmp_path, rings):
    grid = country(tmp_path, 2.0, [("a", [ring]) for ring in rings])
    assert grid.size * 4 == pytest.approx(true_area([rectangle(0, -17, 2, -16)]), rel=0.01)
    assert grid.pieces.max() == 0
    assert grid.geography.lon.min() > 179 and grid.geography.lon.max() < 181


def test_the_grid_is_remembered_until_the_file_changes(tmp_path):
    path = write_map(
        tmp_path / "m.geojson", [("a", [rectangle(0, 0, 1, 1)]), (None, [rectangle(1, 0, 2, 1)])]
    )
    grids = []
    for _ in range(2):
        with pytest.warns(EpifieldWarning, match="unnamed"):
            grids.append(grid_of(path, regions="name"))
    assert grids[0] is grids[1]
    assert grid_of(write_map(path, COUNTRY), regions="name").geography.regions[0] == "001"


def test_a_huge_grid_can_be_refused_before_it_is_made(tmp_path):
    def refuse(cells):
        raise InputError(f"{cells:.0e} cells")

    write_map(tmp_path / "m.geojson", COUNTRY)
    with pytest.raises(InputError, match=r"2e\+16 cells"):
        map_grid({"map": "m.geojson"}, tmp_path, 1e-6, "reflecting", refuse)


def test_a_part_drops_the_regions_outside_it(tmp_path):
    whole = country(tmp_path).geography
    part = whole.restricted(np.flatnonzero(whole.lon > 11.2))
    assert part.regions == ("NA",)
    np.testing.assert_allclose(part.shares.toarray(), np.ones((1, len(part.lon))))


def test_bad_maps_are_explained(tmp_path):
    path = write_map(tmp_path / "map.geojson", COUNTRY)
    with pytest.raises(InputError, match=r"(?s)no file 'mop.geojson'.*Did you mean 'map.geojson'"):
        grid_of(tmp_path / "mop.geojson")
    with pytest.raises(InputError, match=r"(?s)no property 'nam'.*'name'"):
        grid_of(path, regions="nam")
    with pytest.raises(InputError, match="swapped"):
        grid_of(write_map(path, [("a", [rectangle(30, 120, 31, 121)])]))
    with pytest.raises(InputError, match="hemisphere"):
        grid_of(write_map(path, [("a", [rectangle(lon, 0, lon + 1, 1)]) for lon in (-120, 0, 120)]))
    path.write_text('{"type": "Point", "coordinates": [1, 2]}')
    with pytest.raises(InputError, match="no polygon"):
        grid_of(path)
    path.write_text("{ not a map")
    with pytest.raises(InputError, match="cannot be read as a map"):
        grid_of(path)


@needs_real_data
@pytest.mark.parametrize("cell_size", [5.0, 40.0])
def test_italy_keeps_its_area_and_provinces(cell_size):
    grid = grid_of(ITALY / "provinces.geojson", cell_size, regions="prov_istat_code")
    assert grid.size * grid.cell_volume == pytest.approx(302_000, rel=cell_size / 1000)
    assert (grid.geography.shares.sum(axis=1) > 0).sum() == 107


def write_layer(path):
    import pyogrio

    meta, _, geometry, columns = pyogrio.raw.read(write_map(path.with_name("source"), COUNTRY).read_bytes())
    pyogrio.raw.write(path, geometry, columns, meta["fields"], crs=meta["crs"], geometry_type="Polygon")
    path.with_name("source").unlink()


@pytest.mark.parametrize("name", ["m.geojson", "m.shp", "m.gpkg"])
@pytest.mark.parametrize("within", [None, "plain", "."])
def test_a_map_is_read_from_any_folder_and_from_anywhere_in_a_zip(tmp_path, name, within):
    expected, folder = country(tmp_path), tmp_path / "data" / "plain"
    folder.mkdir(parents=True)
    write_layer(folder / name)
    (folder / f"._{name}").write_bytes(b"\0\5")
    (folder / "about.json").write_text("{}")
    if within:
        shutil.make_archive(tmp_path / "m", "zip", folder if within == "." else folder.parent, within)
        name = shutil.move(tmp_path / "m.zip", folder / "m.zip").name
    grid = grid_of(folder.rename(tmp_path / "new! maps;1") / name, regions="name")
    assert grid.geography.regions == expected.geography.regions
    np.testing.assert_allclose(grid.geography.lon, expected.geography.lon)


def test_a_zip_with_several_maps_asks_which(tmp_path):
    with zipfile.ZipFile(tmp_path / "m.zip", "w") as archive:
        for year, features in (("2020", COUNTRY), ("2021", COUNTRY[:2])):
            archive.write(write_map(tmp_path / "m.geojson", features), f"{year}/m.geojson")
    with pytest.raises(InputError, match=r"2020/m\.geojson.*2021/m\.geojson"):
        grid_of(tmp_path / "m.zip")
    assert grid_of(tmp_path / "m.zip", layer="2021/m.geojson", regions="name").geography.regions == (
        "001",
        "NA",
    )


def test_a_feature_with_a_misspelt_type_is_not_dropped_in_silence(tmp_path):
    path = write_map(tmp_path / "m.geojson", COUNTRY)
    path.write_text(path.read_text().replace('"Feature"', '"feature"', 1))
    with pytest.raises(InputError, match=r"feature 1 of m\.geojson has the type 'feature'"):
        grid_of(path)
