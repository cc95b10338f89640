"""Every branch is found and every point is named, however the model is written. All against closed forms."""

import numpy as np
import pytest
from models import movement_matrix, moving, scenario

import epifield as ef

SIS = ["S -> I: b*w*S*I", "I -> S: I"]
START = {"S": 0.9, "I": 0.1}
STRAINS = ["-> S: 1", "S ->: S", "S -> A: b*S*A", "S -> B: 2*S*B", "A ->: A", "B ->: B"]


def diagram(flows, names, infected, initial, between, parameters=None, **tables):
    """As b varies."""
    parameters = {"b": between[1]} | (parameters or {})
    model = scenario(flows, names, infected, parameters=parameters, initial=initial, **tables)
    return ef.branch(model, "b", between)


def assert_critical(result, **expected):
    for kind, values in result.critical.items():
        assert values == pytest.approx(expected.get(kind, []), rel=1e-6), kind


def patches(count):
    return {"patches": list("abcd"[:count])}


def test_an_isola_that_reaches_neither_end_nor_the_middle():
    flows = ["-> S: b", "S ->: b*S", "S -> I: 17*S*I^2", "I ->: (b + 1)*I"]
    result = diagram(flows, "S I", "I", START, (0.1, 9))
    assert result.critical["fold"] == pytest.approx(sorted(np.roots([4, 8 - 17, 4])), rel=1e-6)
    assert [curve.ends[0] for curve in result.branches] == ["it leaves the range", "it closes on itself"]
    assert str(result).count("unstable from") == 1


def test_an_isola_in_a_model_without_infected():
    result = diagram(["-> u: 0.04", "u ->: (u - 2)^2 + (b - 1)^2"], "u", "", {"u": 2}, (0, 5))
    assert_critical(result, fold=[0.8, 1.2])


def test_saddles_that_touch_nothing():
    result = diagram(["-> u: b*(1 - u)*(u - 2)*(u - 3)*(u - 30)*(u - 40)"], "u", "", {"u": 1}, (1, 2))
    found = sorted((curve.totals["u"][0], curve.stable.all()) for curve in result.branches)
    assert [value for value, _ in found] == pytest.approx([1, 2, 3, 30, 40])
    assert [is_stable for _, is_stable in found] == [True, False, True, False, True]


def test_each_island_has_its_own_point():
    result = diagram(SIS, "S I", "I", START, (0.5, 4), {"w": {"values": [1, 0.5, 0.3]}}, domain=patches(3))
    assert_critical(result, transcritical=[1, 2, 1 / 0.3])
    assert len(result.branches) == 8
    assert [point.value for point in result.points if point.branch == 0] == pytest.approx([1, 2, 1 / 0.3])


def test_so_has_each_island_of_a_grid():
    movement = {name: {"law": "fick", "rate": 0.1} for name in "SI"}
    tables = {"cells": [10, 4], "movement": movement, "settings": {"domain.inside": "abs(x - 0.5) > 0.1"}}
    result = diagram(SIS, "S I", "I", START, (0.5, 3), {"w": "where(x < 0.5, 1, 0.5)"}, **tables)
    assert_critical(result, transcritical=[1, 2])


@pytest.mark.parametrize("weights", [[1, 0.5], [0.5, 1]])
def test_patches_that_infect_one_way(weights):
    flows = ["-> I: b*(1 - I)*(w*I + M(I))", "I ->: I"]
    tables = {"domain": patches(2), "kernels": {"M": {"matrix": [[0, 0.2], [0, 0]]}}}
    result = diagram(flows, "I", "I", {"I": 0.1}, (0.5, 4), {"w": {"values": weights}}, **tables)
    assert_critical(result, transcritical=[1, 2])
    assert len(result.branches) == 3


@pytest.mark.parametrize("v", [0.5, 1])
def test_a_symmetric_switch_has_a_pitchfork_whatever_the_start(v):
    flows = ["-> u: b/(1 + v^2)", "u ->: u", "-> v: b/(1 + u^2)", "v ->: v"]
    result = diagram(flows, "u v", "", {"u": 1, "v": v}, (0.5, 5))
    assert_critical(result, pitchfork=[2])
    assert [(point.kind, point.direction) for point in result.points] == [("pitchfork", "forward")]
    assert len(result.branches) == 3


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("(b - 2)*u - u^3", {"pitchfork": [2]}),
        ("(b - 2)*u - u^2/1e6", {"transcritical": [2]}),
        ("(u - 2)*(b - u)", {"transcritical": [2]}),
        ("(b - 2)*(u - 3) + (u - 3)^3 - (u - 3)^5", {"pitchfork": [2], "fold": [1.75]}),
        ("(u - 3)*(1 - (u - 3)^2 - (b - 2)^2)", {"pitchfork": [1, 3]}),
        ("(b - 2)*(u - 3) + 0.1*(u - 3)^2 - (u - 3)^3", {"transcritical": [2], "fold": [1.9975]}),
    ],
)
def test_normal_forms(rate, expected):
    assert_critical(diagram([f"-> u: {rate}"], "u", "", {"u": 3.5}, (0.5, 3.4)), **expected)


@pytest.mark.parametrize(("count", "kind"), [(2, "pitchfork"), (3, "transcritical")])
def test_symmetric_patches_break_their_symmetry(count, kind):
    flows = ["-> S: 1", "S ->: S", "S -> I: 35*S*I^2", "I ->: 2.8*I"]
    tables = {
        "domain": patches(count),
        "kernels": {"J": {"matrix": (1 - np.eye(count)).tolist()}},
        "movement": {"S": moving("jump", "b"), "I": moving("jump", 0.4)},
    }
    result = diagram(flows, "S I", "I", {"S": 0.34, "I": 0.236}, (1, 1.4), **tables)
    force = 35 * ((1 + np.sqrt(1 - 4 * 2.8**2 / 35)) / 5.6) ** 2
    expected = (5.6 * force / (2.8 - 0.4 * count) - 1 - force) / count
    assert result.critical[kind] == pytest.approx([expected], rel=1e-6)
    assert not result.critical["turing"]


@pytest.mark.parametrize("initial", [{"S": 1}, {"A": 0.1}, {"S": 1, "A": 0.1, "B": 0.1}])
def test_two_strains_whoever_is_seeded(initial):
    result = diagram([*STRAINS, "B -> A: A*B"], "S A B", "A B", initial, (0.5, 3.5))
    assert_critical(result, transcritical=[1, 1.5])
    assert len(result.branches) == 4


def test_strains_that_exclude_each_other_meet_in_a_line():
    result = diagram(STRAINS, "S A B", "A B", {"S": 1, "A": 0.1}, (0.5, 3.5))
    assert_critical(result, transcritical=[1, 2])
    assert len(result.branches) == 3 and "whole line" in result.notes[0]


@pytest.mark.parametrize(
    ("flows", "names", "initial"),
    [
        (["-> I: b*(1 - I)*I", "I ->: I"], "I", {}),
        (["-> I: b*(1e6 - I)*I/1e6", "I ->: I"], "I", {"I": 1}),
        (["-> I: b*(1 - I)*delay(I, 2)", "I ->: I"], "I", {"I": 0.1}),
        (["-> I: b*(1 - I - R)*I", "I -> R: I", "R ->: 0.1*R"], "I R", {"I": 1e-6}),
        (["S ->: 2*b*S*I", "-> I: b*S*I", "I ->: I", "-> S: 2*I"], "S I", {"S": 0.8, "I": 0.1}),
    ],
)
def test_eliminated_hosts_and_weighted_totals_give_the_two_branches(flows, names, initial):
    result = diagram(flows, names, "I", initial, (0.5, 3))
    assert_critical(result, transcritical=[1])
    free, endemic = result.branches
    assert (free.kind, endemic.kind) == ("disease-free", "endemic")
    infected, reach = endemic.totals["I"], 1 - 1 / endemic.values
    assert infected / infected[-1] == pytest.approx(reach / reach[-1], abs=1e-6)


def test_eliminated_hosts_on_a_grid():
    flows, movement = ["-> I: (2 + cos(pi*x))*(1 - I)*I", "I ->: b*I"], {"I": {"law": "fick", "rate": 0.1}}
    result = diagram(flows, "I", "I", {"I": 0.1}, (1, 3), cells=12, movement=movement)
    matrix = movement_matrix("fick", 0.1, 12) + np.diag(2 + np.cos(np.pi * (np.arange(12) + 0.5) / 12))
    assert_critical(result, transcritical=[np.linalg.eigvalsh(matrix).max()])


def test_a_counter_is_left_out():
    flows = ["-> S: 1", "S ->: S", "S -> I: b*S*I", "I -> D: I"]
    result = diagram(flows, "S I D", "I", START, (0.5, 3))
    endemic = result.branches[1]
    assert list(endemic.totals) == ["S", "I"] and "leaves out D" in result.notes[0]
    assert endemic.totals["I"] == pytest.approx(1 - 1 / endemic.values, abs=1e-7)


def test_two_members_of_a_family_are_no_bistability():
    flows = ["S -> A: b*S*A", "S -> B: b*S*B", "A -> S: A", "B -> S: B"]
    result = diagram(flows, "S A B", "A B", {"S": 0.9, "A": 0.1}, (0.5, 3))
    assert len(result.branches) == 2 and "family" in result.notes[0]
    dimers = ["A ->: 2*b*A^2", "-> B: b*A^2", "B ->: B", "-> A: 2*B"]
    (curve,) = diagram(dimers, "A B", "", {"A": 1}, (0.5, 3)).branches
    assert curve.totals["A"] + 2 * curve.totals["B"] == pytest.approx(1)


def test_the_even_oscillation_has_the_wave_number_zero():
    movement = {"u": {"law": "fick", "rate": 0.1}}
    result = diagram(["-> u: u*(1 - delay(u, b))"], "u", "", {"u": 0.5}, (1, 2), cells=8, movement=movement)
    assert [(p.value, p.wavenumber) for p in result.points] == [(pytest.approx(np.pi / 2, rel=1e-5), 0)]


@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"domain.edge": "periodic", "domain.x": [0, 2]},
        {"domain.x": [0, 1.5], "domain.cells": 18, "domain.inside": "x < 1"},
    ],
)
def test_a_wave_that_oscillates_has_its_wave_number(shape):
    """Feedback through the mean steadies the even mode, so the first wave is the first to oscillate."""
    flows, movement = (
        ["-> u: 1 - delay(u, b) + mean(delay(u, b)) - mean(u)"],
        {"u": {"law": "fick", "rate": 0.02}},
    )
    settings = {"domain.cells": 24 if "domain.edge" in shape else 12} | shape
    result = diagram(flows, "u", "", {"u": 1}, (1.7, 1.9), cells=12, movement=movement, settings=settings)
    decay = 0.02 * (24 * np.sin(np.pi / 24)) ** 2
    (hopf,) = result.points
    assert hopf.value == pytest.approx(np.arccos(-decay) / np.sqrt(1 - decay**2), rel=1e-5)
    assert hopf.wavenumber == pytest.approx(np.pi, rel=3e-3)


def test_warnings_from_anywhere_in_the_range_are_passed_on_once():
    movement = {"S": {"law": "fick", "rate": 0.1}, "I": {"law": "fick", "rate": 0.01, "drift": "b"}}
    with pytest.warns(ef.EpifieldWarning, match="resolve the drift of I.* 5 times") as caught:
        result = diagram(SIS, "S I", "I", START, (0, 2), {"b": 0.1, "w": "2/b"}, cells=20, movement=movement)
    assert len(caught) == 1 and str(caught[0].message) in result.notes
    flows = ["S -> I: 3*S*I", "I -> R: I", "R -> S: delay(I, b)"]
    with pytest.warns(ef.EpifieldWarning, match="R starts with a total") as caught:
        result = diagram(flows, "S I R", "I", START | {"R": 0.1}, (1, 2), {"b": 1})
    assert len(caught) == 1 and str(caught[0].message) in result.notes


def test_a_range_that_starts_where_r0_is_infinite():
    assert_critical(diagram(["S -> I: 2*S*I", "I -> S: b*I"], "S I", "I", START, (0, 3)), transcritical=[2])
