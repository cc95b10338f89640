"""Patches and travel in every form that users give them, and the mistakes that they make."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import epifield as ef
from epifield.analysis.setup import discretise

NAMES = ["Port", "Città", "Vale"]
MATRIX = np.array([[0, 2, 0.5], [0.4, 0, 0.1], [0, 1, 0]])
LONG = "from,to,trips\nVale,Città,1\nPort,Città,2\nPort,Vale,0.5\ncitta,Port,0.4\nCittà,Vale,0.1\n"
SQUARE = ",Vale,Port,Città\nCittà,0.1,0.4,\nPort,0.5,0,2\nVale,0,0,1\n"
COLUMNS = {"from": "from", "to": "to", "value": "trips"}
# A quarter of the equator, and of a meridian.
PLACES = {"name": NAMES, "lon": [0, 90, 0], "lat": [0, 0, 45]}


def towns(kernel=MATRIX, patches=NAMES, **tables):
    usual = {
        "domain": {"patches": patches},
        "model": {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: S*I", "I -> S: I"]},
        "kernels": {"M": kernel},
        "movement": {"I": {"law": "jump", "kernel": "M", "rate": 1}},
        "initial": {"S": 2},
    }
    return ef.Scenario(**usual | tables)


def matrix_of(scenario):
    return discretise(scenario._model).scope.kernel("M").matrix.toarray()


@pytest.fixture
def table(tmp_path):
    def write(text, **keys):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return {"table": str(tmp_path / "table.csv"), **keys}

    return write


def long_frame():
    rows = [(NAMES[i], NAMES[j], MATRIX[i, j]) for i, j in zip(*np.nonzero(MATRIX), strict=True)]
    return pd.DataFrame(rows, columns=["from", "to", "trips"])


@pytest.mark.parametrize(
    "kernel",
    [
        {"matrix": MATRIX.tolist()},
        sparse.csc_matrix(MATRIX),
        {"matrix": sparse.coo_array(MATRIX)},
        pd.DataFrame(MATRIX),
        pd.DataFrame(MATRIX, NAMES, NAMES).iloc[::-1, [1, 0, 2]],
        pd.DataFrame(MATRIX, NAMES, NAMES).iloc[::-1, [1, 0, 2]].stack().to_xarray(),
        np.ma.masked_equal(np.where(MATRIX, MATRIX, 99), 99),
        {"table": long_frame(), **COLUMNS},
    ],
)
def test_objects_give_the_matrix_and_survive_a_file(kernel):
    scenario = towns(kernel)
    np.testing.assert_array_equal(matrix_of(scenario), MATRIX)
    np.testing.assert_array_equal(matrix_of(ef.Scenario(**tomllib.loads(scenario.to_toml()))), MATRIX)


def test_graphs():
    networkx = pytest.importorskip("networkx")
    graph = networkx.from_pandas_edgelist(long_frame(), "from", "to", "trips", networkx.DiGraph)
    np.testing.assert_array_equal(matrix_of(towns({"matrix": graph, "value": "trips"}, graph.nodes)), MATRIX)
    with pytest.raises(ef.InputError, match='"value": "trips"'):
        towns(graph)
    graph.add_node("Isle")
    assert not matrix_of(towns({"matrix": graph, "value": "trips"}, graph.nodes))[3].any()
    path = networkx.path_graph(3)
    np.testing.assert_array_equal(matrix_of(towns(path, path.nodes)), np.eye(3, k=1) + np.eye(3, k=-1))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (LONG, COLUMNS),
        (SQUARE, {}),
        ("Trips a day\n\n" + SQUARE.replace(",", ";").replace(".", ","), {}),
        # As R writes it, with no heading over the names of the rows.
        ('"Vale" "Port" "Città"\n"Città" 0.1 0.4 0\n"Port" 0.5 0 2\n"Vale" 0 0 1\n', {}),
        (LONG + "Abroad,Port,9\n", COLUMNS | {"unmatched": "drop"}),
        (
            LONG.replace("Port,Città,2", "Port,Città,1.5\nHarbour,Città,0.5"),
            COLUMNS | {"repeated": "sum", "aliases": {"Harbour": "Port"}},
        ),
    ],
)
def test_long_and_square_tables(table, text, keys):
    np.testing.assert_array_equal(matrix_of(towns(table(text, **keys))), MATRIX)


def test_a_gap_off_the_diagonal_is_reported(table):
    with pytest.warns(ef.EpifieldWarning, match="row 3, column 'Vale': took 1 cell"):
        assert matrix_of(towns(table(SQUARE.replace("0.5", "NA"))))[0, 2] == 0


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (LONG.replace("Vale", "Val"), COLUMNS | {"unmatched": "drop"}, 'aliases = { "Val" = "Vale" }'),
        (LONG.replace("\nVale", "\nVal"), COLUMNS | {"unmatched": "drop"}, "no travel from 1 patch: 'Vale'"),
        ("from,to,trips\nPort,Vale,1\n", COLUMNS, "no travel to or from 1 patch: 'Città'"),
        (SQUARE.removesuffix("Vale,0,0,1\n"), {}, "no travel from 1 patch: 'Vale'"),
        ("to/from" + SQUARE, {}, "taken for the origins"),
        (LONG + "Port,Vale,3\n", COLUMNS | {"repeated": "mean"}, "from 1 to 2 rows"),
    ],
)
def test_travel_that_may_be_misread_is_reported(table, text, keys, words):
    with pytest.warns(ef.EpifieldWarning, match=words):
        matrix_of(towns(table(text, **keys)))


def test_labels_are_never_taken_for_positions(table):
    assert (matrix_of(towns(pd.DataFrame(MATRIX).iloc[::-1, ::-1], [0, 1, 2])) == MATRIX).all()
    initial = {"S": pd.Series([1, 2, 3])[::-1], "I": {"values": pd.Series([6, 4, 5], [2, 0, 1])}}
    start = discretise(towns(patches=[0, 1, 2], initial=initial)._model).initial
    assert start.tolist() == [[1, 2, 3], [4, 5, 6]]
    with pytest.raises(ef.InputError, match="a set has no order"):
        towns(patches=set(NAMES))
    with pytest.raises(ef.InputError, match="both name the column"):
        matrix_of(towns(table(LONG, **COLUMNS | {"to": "from"})))


def test_kernels_of_distance_use_great_circles():
    km = 6371.0088 * np.pi / 4 * np.array([[0, 2, 1], [2, 0, 2], [1, 2, 0]])
    kernel = {"shape": "gaussian", "scale": 5000}
    np.testing.assert_allclose(matrix_of(towns(kernel, PLACES)), np.exp(-((km / 5000) ** 2) / 2))
    gravity = {"profile": "where(r > 0, 1/r^2, 0)", "scale": 1, "attraction": "1 + lat", "normalise": True}
    weights = np.array([1, 1, 46]) / np.where(km, km, np.inf) ** 2
    np.testing.assert_allclose(matrix_of(towns(gravity, PLACES)), weights / weights.sum(1, keepdims=True))
    assert (matrix_of(towns(kernel | {"nearest": 1}, PLACES))[0] > 0).tolist() == [True, False, True]


def test_data_by_name_and_by_place(table):
    initial = {"S": pd.Series([3, 1, 2], ["Vale", "Port", "Città"]), "I": {"lon": 89.9, "lat": 0, "count": 4}}
    start = discretise(towns(patches=PLACES, initial=initial)._model).initial
    assert start.tolist() == [[1, 2, 3], [0, 4, 0]]
    source = table("town,people,land\nVale,30,a\nFar,1,b\nPort,10,a\nCittà,20,a\n", select={"land": "a"})
    people = source | {"region": "town", "value": "people", "kind": "count"}
    initial = {"S": people, "I": {"region": "port", "count": 2}}
    system = discretise(towns(patches=source | {"name": "town"}, initial=initial)._model)
    assert system.space.regions == ("Vale", "Port", "Città")
    assert system.initial.tolist() == [[30, 10, 20], [0, 2, 0]]


def test_a_map_gives_patches_with_the_people_of_its_regions():
    island = ef.load("invented-island").set({"time.end": 4}, people="towns")
    on_grid, on_patches = (
        ef.simulate(s) for s in (island.set({"domain.cell_size": 4}), island.set({"domain.patches": True}))
    )
    expected = on_grid["region_totals"][0].sum("compartment")
    np.testing.assert_allclose(on_patches["region_totals"][0].sum("compartment"), expected, rtol=1e-3)
    assert float(on_patches["I"][0].sel(patch="Westmoor")) == 10


def test_paths_in_a_scenario_follow_it(tmp_path, table):
    kernel = table(LONG, **COLUMNS)
    written = tomllib.loads(towns(kernel, {"table": kernel["table"], "name": "from"}).to_toml(tmp_path))
    assert written["kernels"]["M"]["table"] == written["domain"]["patches"]["table"] == "table.csv"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"kernel": np.ones((2, 2))}, r"\[kernels\] M.*2 by 2, and the domain has 3 patches"),
        ({"kernel": sparse.eye_array(4)}, "4 by 4"),
        ({"kernel": [[0, 1], [1]]}, "rows of numbers"),
        ({"kernel": -MATRIX}, "from 'Port' to 'Città' is negative"),
        ({"kernel": MATRIX * np.nan}, "not a finite number"),
        ({"kernel": pd.DataFrame(MATRIX, NAMES, ["Porto", *NAMES[1:]])}, "'Porto' .did you mean 'Port'"),
        ({"kernel": {"reverse": "M"}}, "circular"),
        ({"kernel": {"shape": "gaussian", "scale": 1}}, "where the patches lie"),
        ({"kernel": {"shape": "heat", "scale": 1}, "patches": PLACES, "movement": {}}, "needs a grid"),
        ({"kernel": {"profile": "r^-2", "scale": 1}, "patches": PLACES}, "0 km from itself"),
        ({"patches": ["a", "b", "a"]}, "entries 1 and 3 are both called 'a'"),
        ({"patches": 3}, "no list of the patches"),
        ({"patches": PLACES | {"lat": [0, 0, 120]}}, "no place for 'Vale'"),
        ({"domain": {"patches": NAMES, "cells": 3}}, "'cells' does not belong to patches"),
        ({"domain": {"x": [0, 1], "cells": 3}, "kernel": {"matrix": MATRIX}}, "for kernels on patches"),
        ({"movement": {"I": {"law": "fick", "rate": 1}}}, r"\[movement\] I.*'fick' needs a grid"),
        ({"initial": {"S": {"values": [1, 2]}}}, "2 values for 3 patches"),
        ({"initial": {"S": {"region": "Nowhere", "count": 1}}}, "Nowhere"),
        ({"initial": {"S": {"lon": 40, "lat": 0, "count": 1}}, "patches": PLACES}, "km from the nearest"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(ef.InputError, match=f"(?s){words}"):
        discretise(towns(**changes)._model)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (LONG + "Prot,Vale,1\n", COLUMNS, "match no patch: 'Prot'"),
        (LONG + "Port,Vale,1\n", COLUMNS, "row 7: the travel from 'Port' to 'Vale' is listed a second time"),
        (SQUARE.replace("0.5", "-5"), {}, "row 3, column 'Vale'.*negative"),
        (LONG, {}, "name the columns with from, to and value"),
    ],
)
def test_mistakes_in_tables_are_named(table, text, keys, words):
    with pytest.raises(ef.InputError, match=f"(?s){words}"):
        matrix_of(towns(table(text, **keys)))
