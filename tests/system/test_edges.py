"""Edges on outlines, on islands, beside empty land and in time, and fluxes that have no value."""

import numpy as np
import pytest
from drifting import SIS, fick, orders, single, sis
from models import scenario
from scipy.optimize import brentq
from scipy.special import j0, j1

import epifield as ef
from epifield.analysis.inference.problem import pose
from epifield.analysis.setup import discretise
from epifield.report.html import equations

pytestmark = pytest.mark.filterwarnings("error")

LINE = {"x": [0, 1], "cells": 12}


def shape(inside, cells, dimension=2):
    return {axis: [-1.1, 1.1] for axis in "xyz"[:dimension]} | {"cells": cells, "inside": inside}


def supplied(scenario):
    system = discretise(scenario._model)
    return system.rates(0.0, system.initial).sum() * system.space.cell_volume


@pytest.mark.parametrize(
    ("domain", "length", "error"),
    [
        (shape("x^2 + y^2 < 1", 44), 2 * np.pi, 0.01),
        (shape("x^2 + y^2 < 1", [60, 30]), 2 * np.pi, 0.01),
        (shape("x^2 + y^2 < 1", 176), 2 * np.pi, 0.003),
        (shape("x^2 + y^2 + z^2 < 1", 24, 3), 4 * np.pi, 0.03),
        (shape("(abs(x) < 1) * (abs(y) < 1) * (min(x, y) < 0)", 22), 8, 1e-12),
    ],
)
def test_an_inflow_is_per_true_length_of_the_outline(domain, length, error):
    assert supplied(single(domain, fick(1), 0, {"all": {"inflow": 1}})) == pytest.approx(length, rel=error)


def test_a_leaky_disc_has_the_r0_of_its_bessel_function():
    wave = brentq(lambda k: k * j1(k) - 2 * j0(k), 0.1, 2.4)
    found = ef.r0(sis(0, fick(1), {"all": {"loss": 2}}, domain=shape("x^2 + y^2 < 1", 30)))
    assert found.value == pytest.approx(3 / (1 + wave**2), rel=0.005)


def test_an_integral_in_an_edge_is_that_over_the_domain():
    assert supplied(single(LINE, fick(1), 0, {"x_low": {"inflow": "integral(x)"}})) == pytest.approx(0.5)


@pytest.mark.parametrize("law", ["fick", "fokker-planck"])
def test_a_crowd_enters_empty_land_over_an_edge_that_also_leaks(law):
    scenario = single(LINE, {"law": law, "rate": "u^2"}, 0, {"all": {"inflow": 2, "loss": 2}})
    assert ef.equilibrium(scenario).totals["u"] == pytest.approx(1)


def test_such_an_edge_is_of_second_order():
    # u²/2 is linear, so the density a on the edge has 1.5 − a/2 = (a² − 1)/2.
    edges, a = {"x_low": {"inflow": 1.5, "loss": 0.5}, "x_high": {"value": 1}}, (17**0.5 - 1) / 2
    totals = [ef.equilibrium(single(LINE | {"cells": n}, fick("u"), 1, edges)).totals["u"] for n in (8, 16)]
    assert orders(np.array(totals) - 2 / 3 * (a**3 - 1) / (a**2 - 1)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("edge", ["absorbing", {"loss": 0.3}])
def test_a_compartments_own_cross_diffusion_meets_the_edge(edge):
    own, plain = (ef.r0(sis(12, move, {"all": edge})).value for move in ({"cross": {"I": 0.2}}, fick(0.2)))
    assert own == pytest.approx(plain) and own < 2.5


@pytest.mark.parametrize(
    ("infected", "edges", "message"),
    [
        ({"taxis": {"S + I": -1}}, "absorbing", "no law of diffusion, so it cannot meet its edge"),
        (fick(1, taxis={"I": "-1/I"}), "absorbing", r"I: the flux is not a finite .* nobody is infected"),
        (fick("1/(I - 0.1)"), None, r"\[movement\] I: the flux is not a finite number at x = .* at t = 0"),
        (fick(1), {"all": {"inflow": "abs(mod(t, 1) - 0.03) < 0.02"}}, "the edge supplies I"),
        (fick(1, drift={"table": "flow.csv"}), None, r"goes under \[parameters\]"),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(infected, edges, message):
    with pytest.raises(ef.InputError, match=message):
        ef.r0(sis(12, infected, edges, model=SIS | {"period": 1}))


def test_an_island_that_no_edge_feeds_has_sensitivities():
    scenario = ef.Scenario(
        domain={"x": [0, 3], "cells": 9, "inside": "abs(x - 1.5) > 0.5"},
        model=SIS | {"flows": ["S -> I: 0.5*S*I", "I -> S: I"]},
        parameters={"fed": 1, "kept": 1.5},
        movement={"S": fick(1), "I": fick(1)},
        edges={"S": {"x_low": {"value": "fed"}}},
        initial={"S": "kept"},
    )
    assert ef.sensitivity(scenario).r0 == pytest.approx({"fed": 0, "kept": 1}, abs=1e-6)


def test_arrays_in_movement_and_edges_are_saved_and_typeset(tmp_path):
    field = np.arange(16.0).reshape(4, 4) / 40
    move = fick(1 + field, drift=[field, "x"], taxis={"x + y": field})
    scenario = single(shape("1", 4), move, 1, {"all": {"value": field}})
    (tmp_path / "saved.toml").write_text(scenario.to_toml())
    saved = ef.load(tmp_path / "saved.toml")
    assert supplied(saved) == supplied(scenario)
    assert equations.equations(saved, 2) == equations.equations(scenario, 2)


def test_a_free_edge_under_fokker_planck_is_typeset_with_its_rate():
    scenario = single(LINE, {"law": "fokker-planck", "rate": "1 + x"}, 1, "free")
    assert "<mi>x</mi>" in equations.edges(scenario)[0][0]


def test_an_entry_of_an_edge_can_be_fitted(tmp_path):
    (tmp_path / "cases.csv").write_text("t,n\n1,3\n2,5\n3,9\n4,12\n")
    observed = {"table": str(tmp_path / "cases.csv"), "time": "t", "count": "n", "flow": "S -> I"}
    fit = {"edges": {"I": {"x_high": {"loss": [0.1, 2]}}}}
    scenario = sis(6, fick(1), {"x_high": {"loss": 1}}, observed=observed, fit=fit, time={"end": 4})
    assert [unknown.name for unknown in pose(scenario, True, 1e-5).unknowns] == ["edges.I.x_high.loss"]


def test_the_river_example_has_the_threshold_that_its_comment_gives():
    scenario = ef.load("river-cholera")
    assert ef.r0(scenario.set(current=1.525)).value > 1 > ef.r0(scenario.set(current=1.535)).value


def seeking(key, potential, strength, cells=14, given=0):
    """S is fed through an edge at which I is given, and both leave through the other. J is a copy of I."""
    return scenario(
        ["-> S: 0.3", "S ->: 0.2*S", "-> I: 0.5*S", "I ->: I", "-> J: 0.5*S", "J ->: J"],
        "S I J",
        cells=cells,
        parameters={"C": potential},
        movement={
            "S": {"law": "fick", "rate": 0.03, key: {"C": strength}},
            **{name: {"law": "fick", "rate": 0.005} for name in "IJ"},
        },
        edges={"S": {"x_low": {"value": 1.2}, "x_high": "free"}}
        | {n: {"x_low": {"value": given}} for n in "IJ"},
        initial={"S": 1},
        time={"save": [2]},
    )


@pytest.mark.parametrize("key", ["taxis", "cross"])
@pytest.mark.parametrize("given", [0, "0.1 + x"])
@pytest.mark.parametrize("potential", ["2*I", "I + J", "3*I - J + 1"])
def test_a_sum_of_compartments_has_their_slopes_on_the_edge(key, given, potential):
    bare, formula = seeking(key, "I", 0.02, given=given), seeking(key, potential, 0.01, given=given)
    assert ef.equilibrium(formula).totals == pytest.approx(ef.equilibrium(bare).totals, rel=1e-6)
    assert ef.simulate(formula)["S"].values == pytest.approx(ef.simulate(bare)["S"].values, rel=1e-6)


@pytest.mark.parametrize(
    "potential, factor", [("log(1 + I)", "1/(1 + I)"), ("I*J", "2*I"), ("(I + 0.1)^0.5", "0.5/(I + 0.1)^0.5")]
)
def test_any_formula_has_its_slope_there_by_the_chain_rule(potential, factor):
    def total(potential, strength, cells):
        return ef.equilibrium(seeking("taxis", potential, strength, cells)).totals["S"]

    true = total("I", f"-0.03*{factor}", 1000)
    coarse, fine = (abs(total(potential, -0.03, cells) - true) for cells in (40, 80))
    assert fine < coarse / 3 and fine < 0.005 * true


def test_a_slope_that_is_infinite_in_empty_land_still_runs():
    assert np.isfinite(ef.simulate(seeking("taxis", "sqrt(I)", -0.01))["totals"]).all()


def test_the_place_in_a_formula_keeps_its_own_slope():
    formula = seeking("taxis", "I + x", 0.02)
    drifting = seeking("taxis", "I", 0.02).set({"movement.S.drift": 0.02})
    assert ef.equilibrium(formula).totals == pytest.approx(ef.equilibrium(drifting).totals, rel=1e-7)
