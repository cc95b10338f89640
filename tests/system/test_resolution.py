"""Features that are too narrow for the grid: every command warns, and of nothing else."""

import re
import warnings

import numpy as np
import pytest
from models import scenario

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.errors import collecting

UNRESOLVED = "The grid does not resolve a narrow"


def sis(cells=50, beta="2", rate="0.01", seed="0.01", **more):
    return scenario(
        [f"S -> I: b*S*I/(S + I)*{beta}", "I -> S: I"],
        cells=cells,
        parameters={"b": 1},
        movement={"S": {"law": "fick", "rate": 0.01}, "I": {"law": "fick", "rate": rate}},
        initial={"S": 1, "I": seed},
        time={"save": [0, 0.001]},
        **more,
    )


def said(model):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        ef.simulate(model)
    return " ".join(str(each.message) for each in given)


NARROW = [
    ({"seed": "exp(-((x - 0.5)/0.002)^2)"}, r"peak in \[initial\] I at x = 0.(49|51)"),
    ({"seed": "exp(-((x - 0.51)/0.002)^2)"}, r"give 5.6\d times its amount"),
    ({"seed": "exp(-((x - 0.51)/0.01)^2)"}, r"give 1.17 times its amount"),
    ({"seed": "x < 0.004"}, "at x = 0.01: .* miss it"),
    ({"seed": "(x < 0.2) + 1e-9*(abs(x - 0.8) < 0.004)"}, "miss it"),
    ({"beta": "(1 + x + 3*exp(-((x - 0.3137)/1e-4)^2))"}, r"peak in \[model\] flows, .* at x = 0.31"),
    ({"beta": "(x > 0.5)*(x < 0.505)"}, "peak"),
    ({"beta": "(abs(x - 0.5) > 0.004)"}, "dip"),
    ({"beta": "(t > 1)*(abs(x - 0.5) < 0.004)"}, "peak"),
    ({"rate": "where(0.492 < x < 0.5, 0.001, 1)"}, r"barrier in \[movement\] I.rate .* miss it"),
    ({"rate": "where(0.486 < x < 0.494, 0.001, 1)"}, r"give 2.\d+ times its resistance"),
    ({"rate": "where(0.492 < x < 0.5, 0, 1)"}, "barrier"),
    ({"rate": "where(x < 0.492, 1, where(x < 0.5, 0.001, 0.3))"}, "barrier"),
    ({"rate": "1 - 0.999*exp(-((x - 0.5)/0.05)^2)"}, "barrier"),
    ({"rate": "(1 + I)*where(0.492 < x < 0.5, 0.001, 1)"}, "barrier"),
    ({"rate": "where(x < 0.004, 0.001, 1)", "edge": "absorbing"}, "barrier"),
    ({"events": [{"at": 1, "flows": ["-> I: abs(x - 0.5) < 0.004"]}]}, "peak"),
]
NARROW_IN_THE_PLANE = [
    {"seed": "exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.004^2)"},
    {"beta": "(1 + 5*(abs(y - 0.5) < 0.005))"},
    {"rate": "where(abs(x + 0.7*y - 0.8) < 0.005, 0.001, 1)"},
    {"rate": "where(abs(x + 0.7*y - 0.8) < 0.005, 0, 1)"},
    {"rate": "where(abs(sqrt((x - 0.5)^2 + (y - 0.5)^2) - 0.3) < 0.004, 0.001, 1)"},
]
RESOLVED = [
    "where(x < 0.3137, 1, 0)",
    "0.1 + (0.21 < x < 0.333)",
    "0.1 + (0.5 < x < 0.54)",
    "exp(-((x - 0.37)/0.06)^2)",
    "x",
    "x*(1 - x)",
    "sqrt(x)",
    "x + 0.001",
    "(x - 0.5)^2",
    "abs(x - 0.5)",
    "1.5 + sin(40*x)",
    "1 + 0.01*sin(1000*x)",
    "1 + floor(7*x)",
    "1.1 + tanh(1e4*(x - 0.3137))",
]
RESOLVED_IN_THE_PLANE = [
    "0.01 + ((x - 0.47)^2 + (y - 0.52)^2 < 0.2^2)",
    "0.01 + (abs(x - 0.47) + abs(y - 0.52) < 0.3)",
    "0.01 + (x + 0.7*y < 0.8)",
    "exp(-((x - 0.47)^2 + (y - 0.52)^2)/0.08^2)",
    "1 + sin(9*x)*cos(7*y)/2",
]


@pytest.mark.parametrize("entries, words", NARROW)
def test_a_narrow_feature_is_named(entries, words):
    assert re.match(f"{UNRESOLVED}.*{words}", said(sis(**entries)))


@pytest.mark.parametrize("entries", NARROW_IN_THE_PLANE)
def test_so_it_is_in_the_plane(entries):
    assert UNRESOLVED in said(sis([30, 30], **entries))


@pytest.mark.parametrize("entry", ["seed", "beta", "rate"])
@pytest.mark.parametrize("formula", RESOLVED + RESOLVED_IN_THE_PLANE)
def test_steps_and_smooth_formulas_are_no_alarm(entry, formula):
    assert not said(sis([30, 30] if "y" in formula else 50, **{entry: f"({formula})"}))


@pytest.mark.parametrize(
    "seed",
    ["y < 0.2*x", "1/sqrt(x)", "exp(-(x/0.01)^2)/integral(exp(-(x/0.01)^2))", "exp(-((x - 0.51)/0.035)^2)"],
)
def test_nor_is_a_wedge_a_pole_or_a_seed_over_its_integral(seed):
    assert not said(sis([30, 30], seed=seed))


def test_a_barrier_that_the_grid_closes_is_no_alarm():
    assert not said(sis(rate="where(0.486 < x < 0.494, 0, 1)"))


@pytest.mark.parametrize("entries", [NARROW[k][0] for k in (0, 3, 9, 10, 13)])
def test_the_remedy_works(entries):
    factor = int(re.search(r"(\d+) times as many", said(sis(**entries)))[1])
    assert not said(sis(50 * factor, **entries))


def test_a_gap_in_the_domain_is_noticed():
    assert "dip in [domain] inside" in said(sis().set({"domain.inside": "abs(x - 0.5) > 0.004"}))


@pytest.mark.parametrize(
    "inside, is_narrow",
    [
        ("(x - 0.5)^2 + (y - 0.5)^2 < 0.25", False),
        ("y < 0.3*x", False),
        ("min((x - 0.3)^2, (x - 0.7)^2) + (y - 0.5)^2 < 0.23^2", False),
        ("max(abs(x - 0.5) > 0.2, abs(y - 0.5) < 0.004)", True),
        ("min(y < 0.9, abs(x - 0.5) > 0.004)", True),
    ],
)
def test_so_are_a_corridor_and_a_wall_but_no_corner(inside, is_narrow):
    assert (UNRESOLVED in said(sis([60, 60]).set({"domain.inside": inside}))) == is_narrow


@pytest.mark.parametrize("command", [ef.r0, ef.equilibrium])
def test_other_commands_warn_too(command):
    with pytest.warns(ef.EpifieldWarning, match=UNRESOLVED):
        result = command(sis(rate="where(0.492 < x < 0.5, 0.001, 1)"))
    assert any(UNRESOLVED in note for note in result.notes)


@pytest.mark.parametrize(
    "tables",
    [
        {"parameters": {"c": 1}, "events": [{"at": 1, "set": {"c": 1e-5}}]},
        {"parameters": {"c": "where(t > 1, 1e-5, 1)"}},
    ],
)
def test_a_barrier_that_closes_during_the_run(tables):
    movement = {"I": {"law": "fick", "rate": "where(abs(x - 0.502) < 0.001, c, 1)"}}
    model = scenario([], "I", cells=50, movement=movement, initial={"I": 1}, time={"end": 2}, **tables)
    with pytest.warns(ef.EpifieldWarning, match="narrow barrier"):
        ef.simulate(model)


@pytest.mark.parametrize("radius", [2e-3, 1e-5, 2.6e-8])
@pytest.mark.parametrize(
    ("dimension", "seed"),
    [
        (2, "(x - {0})^2 + (y - {1})^2 < {r}^2"),
        (2, "x/10 + ((x - {0})^2 + (y - {1})^2 < {r}^2)"),
        (2, "(x - {0} + y - {1})^2 + (x - {0} - y + {1})^2/4 < 2*{r}^2"),
        (3, "(x - {0})^2 + (y - {1})^2 + (z - {2})^2 < {r}^2"),
    ],
)
def test_a_round_spot_is_found_wherever_it_lies_down_to_a_millionth_of_a_cell(dimension, seed, radius):
    missed = []
    for centre in [(0.784, 0.789, 0.3), *np.random.default_rng(0).uniform(0.1, 0.9, (12, 3)).tolist()]:
        model = sis([20] * dimension, seed=seed.format(*centre, r=radius))._model
        with collecting(caught := []):
            discretise(model)
        if UNRESOLVED not in " ".join(caught):
            missed.append(centre)
    assert missed == []
