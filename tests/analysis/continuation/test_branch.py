"""Critical values against closed forms, dense matrices and simulations on either side."""

import csv
import json

import numpy as np
import pytest
from models import LAWS, movement_matrix, moving, scenario, sir, sis
from scipy.optimize import brentq, fsolve

import epifield as ef
from epifield.analysis.equilibrium import steady_state

pytestmark = pytest.mark.filterwarnings("error::epifield.EpifieldWarning")

MIXED = {"domain": None, "movement": None}


def point(result, kind):
    (found,) = [p for p in result.points if p.kind == kind and result.branches[p.branch].kind != "pattern"]
    return found


def spots_jacobian(beta=35.0, loss=2.8):
    """At the upper even state of the example `turing`."""
    infected = (1 + np.sqrt(1 - 4 * loss**2 / beta)) / (2 * loss)
    return np.array([[-1 - beta * infected**2, -2 * loss], [beta * infected**2, loss]])


def squares(cells, length, modes):
    return (2 * cells / length * np.sin(np.pi * np.asarray(modes) / (2 * cells))) ** 2


def last(model, name, end):
    return ef.simulate(model.set({"time.save": [0, end]}), tol=1e-4)[name].values[-1]


@pytest.mark.parametrize("seed", range(2))
def test_saturating_treatment_turns_back_just_where_the_closed_form_does(seed):
    gamma, r = np.random.default_rng(seed).uniform(0.2, 1, 2)
    a = (gamma + r) / r * (0.9, 1.3)[seed]
    model = ef.load("backward").set(MIXED, shape=1, gamma=gamma, r=r, a=a)
    result = ef.branch(model, "beta", (0.2, 2.5))
    assert result.critical["transcritical"] == pytest.approx([gamma + r], rel=1e-6)
    assert point(result, "transcritical").direction == ("backward" if seed else "forward")
    infected = np.linspace(0, 0.9, 100_001)
    betas = (gamma + r / (1 + a * infected)) / (1 - infected)
    assert result.critical["fold"] == pytest.approx([betas.min()] if seed else [], rel=1e-7)
    endemic = result.branches[1]
    assert endemic.values == pytest.approx(np.interp(endemic.totals["I"], infected, betas), rel=1e-6)
    assert (endemic.stable == (endemic.totals["I"] > infected[betas.argmin()] + 2e-5)).all()


def test_a_large_outbreak_persists_just_above_the_fold_and_not_below(command, tmp_path):
    words = ["backward", "--set", "domain.cells=16", "--vary", "beta", "--between", "0.3", "2"]
    status, text, _ = command("branch", *words, "--out", "diagram")
    assert status == 0 and "the bifurcation is backward" in text
    stored = json.loads((tmp_path / "diagram/branch.json").read_text())
    (fold,), model = stored["critical"]["fold"], ef.load("backward").set({"domain.cells": 16})
    assert last(model.set(beta=1.005 * fold), "I", 2000).min() > 0.2
    assert last(model.set(beta=0.995 * fold), "I", 2000).max() < 1e-6
    with open(tmp_path / "diagram/branch.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["beta"]) for row in rows if row["critical"] == "fold"] == pytest.approx([fold])
    assert [float(row["S"]) + float(row["I"]) for row in rows] == pytest.approx([1] * len(rows))
    assert (tmp_path / "diagram/branch.png").exists()


@pytest.mark.parametrize("law", LAWS)
def test_the_endemic_branch_leaves_where_the_dense_growth_rate_is_zero(law):
    result = ef.branch(sis(law, cells=12), "gamma", (1.5, 3))
    matrix = movement_matrix(law, 0.05, 12) + np.diag(1.6 + np.cos(np.pi * (np.arange(12) + 0.5) / 12))
    assert result.critical["transcritical"] == pytest.approx([np.linalg.eigvals(matrix).real.max()], rel=1e-3)
    endemic = result.branches[1]
    assert endemic.totals["I"][-1] == pytest.approx(ef.equilibrium(sis(law, cells=12, gamma=1.5)).totals["I"])


def test_on_patches_with_one_way_travel():
    travel = np.array([[0, 1, 0], [0, 0, 2], [0.5, 0, 0]])
    model = scenario(
        ["S -> I: beta*S*I/(S + I)", "I -> S: gamma*I"],
        domain={"patches": ["a", "b", "c"]},
        parameters={"beta": {"values": [0.5, 0.3, 0.05]}, "gamma": 0.25},
        kernels={"J": {"matrix": travel.tolist()}},
        movement={"S": moving("jump", 0.1), "I": moving("jump", 0.05)},
        initial={"S": 1000, "I": 1},
    )
    matrix = 0.05 * (travel.T - np.diag(travel.sum(axis=1))) + np.diag([0.5, 0.3, 0.05])
    found = ef.branch(model, "gamma", (0.3, 1)).critical["transcritical"]
    assert found == pytest.approx([np.linalg.eigvals(matrix).real.max()], rel=1e-6)


@pytest.mark.parametrize("order", [1, 0.8])
def test_the_hopf_point_lies_on_the_edge_of_the_sector(order):
    def root(beta):
        return np.linalg.eigvals(spots_jacobian(beta))[0]

    beta = brentq(lambda beta: abs(np.angle(root(beta))) - order * np.pi / 2, 31.5, 40)
    result = ef.branch(ef.load("turing").set(MIXED | {"model.time_order": order}), "beta", (25, 40))
    assert result.critical["fold"] == pytest.approx([4 * 2.8**2], rel=1e-7)
    assert result.critical["hopf"] == pytest.approx([beta], rel=1e-6)
    assert point(result, "hopf").frequency == pytest.approx(abs(root(beta)) ** (1 / order), rel=1e-5)


def test_the_turing_point_its_wave_and_the_pattern_that_a_simulation_finds():
    model = ef.load("turing").set({"domain.cells": 32, "initial.I": "0.236 + 0.002*cos(0.3*pi*x)"})
    result = ef.branch(model, "d_S", (2.5, 3.7))
    (a, b), (c, d) = spots_jacobian()
    k2 = squares(32, 10, 3)
    turing = point(result, "turing")
    assert turing.value == pytest.approx((a - b * c / (d - k2)) / k2, rel=1e-6)
    assert turing.wavenumber == pytest.approx(0.3 * np.pi)
    assert np.ptp(last(model.set(d_S=0.97 * turing.value), "I", 300)) < 1e-4
    assert np.ptp(last(model.set(d_S=1.03 * turing.value), "I", 600)) > 0.1
    (pattern,) = [curve for curve in result.branches if curve.kind == "pattern"]
    assert pattern.stable[-1]
    found = np.sort(pattern.fields["I"].values[-1])
    assert found == pytest.approx(np.sort(last(model.set(d_S=3.7), "I", 300)), rel=1e-3)


def test_modes_that_cross_in_pairs_are_found():
    model = ef.load("turing").set({"domain.x": [0, 3.3], "domain.y": [0, 3.3], "domain.cells": [8, 8]})
    (a, b), (c, d) = spots_jacobian()
    k2, result = squares(8, 3.3, 1), ef.branch(model, "d_S", (3, 3.2))
    assert result.critical["turing"] == pytest.approx([(a - b * c / (d - k2)) / k2], rel=1e-6)
    assert "pattern" in [curve.kind for curve in result.branches]


@pytest.mark.parametrize("key", ["cross", "taxis"])
def test_cross_diffusion_and_taxis_make_patterns(key):
    model = ef.load("turing").set(
        {"domain.x": [0, 3], "domain.cells": 12, f"movement.S.{key}": {"I": "c"}}, c=1, d_S=2
    )
    (a, b), (c, d) = spots_jacobian()
    k2 = squares(12, 3, 1)
    cross = (b - (a - 2 * k2) * (d - k2) / c) / k2
    expected = cross if key == "cross" else -cross * 35 * np.sqrt(c / 35) / 2.8
    result = ef.branch(model, "c", (0.9 * expected, 1.1 * expected))
    assert result.critical["turing"] == pytest.approx([expected], rel=1e-6)
    assert "pattern" in [curve.kind for curve in result.branches]


def test_a_delay_of_immunity_with_people_in_transit():
    model = scenario(
        ["S -> I: 3*S*I", "I ->: I", "-> S: delay(I, tau)"],
        parameters={"tau": 2},
        initial={"S": 0.9, "I": 0.02},
    )

    def infected(tau):
        return (0.92 + 0.02 * tau - 1 / 3) / (1 + tau)

    def characteristic(unknowns):
        z, tau = 1j * unknowns[0], unknowns[1]
        value = z**2 + 3 * infected(tau) * (z + 1 - np.exp(-z * tau))
        return value.real, value.imag

    result = ef.branch(model, "tau", (5, 6))
    hopf = point(result, "hopf")
    assert [hopf.frequency, hopf.value] == pytest.approx(fsolve(characteristic, [0.7, 5.5]), rel=1e-5)
    endemic = result.branches[hopf.branch]
    assert endemic.totals["I"] == pytest.approx(infected(endemic.values), rel=1e-6)


def test_a_fold_at_the_corner_of_a_capacity():
    flows = ["-> S: 1", "S ->: 0.1*S", "S -> I: beta*S*I", "I ->: 0.3*I + min(2*I, 0.3)"]
    result = ef.branch(scenario(flows, parameters={"beta": 1}, initial={"S": 10, "I": 1}), "beta", (0.3, 0.4))
    assert result.critical["fold"] == pytest.approx([2.3 / 6.55], rel=1e-5)


def test_a_conserved_total_follows_the_start():
    model = scenario(
        ["S -> I: 2*S*I", "I -> S: I"], parameters={"N": 1}, initial={"S": "0.9*N", "I": "0.1*N"}
    )
    endemic = ef.branch(model, "N", (0.1, 2)).branches[1]
    assert endemic.totals["I"] == pytest.approx(endemic.values - 0.5, abs=1e-7)


def test_a_branch_that_breaks_off_says_where_and_is_kept():
    flows = ["S -> I: beta*S*I", "I -> S: I*where(I > 0.3, 2, 1)"]
    model = scenario(flows, parameters={"beta": 1}, initial={"S": 0.9, "I": 0.1})
    with pytest.warns(ef.EpifieldWarning, match="could not be followed beyond beta = 1.4285"):
        result = ef.branch(model, "beta", (0.5, 2))
    assert result.branches[1].totals["I"].max() == pytest.approx(0.3, rel=1e-4)


def test_an_outbreak_that_burns_out_has_no_endemic_branch():
    result = ef.branch(sir(), "beta", (0.05, 0.5))
    assert [curve.kind for curve in result.branches] == ["disease-free"]
    assert result.critical["transcritical"] == pytest.approx([0.1], rel=1e-6)
    assert "burns out" in result.notes[0]


@pytest.mark.parametrize(
    ("vary", "between", "words"),
    [("gamma", (1, 1), "empty"), ("gama", (1, 2), "Did you mean"), ("domain.cells", (10, 20), "use sweep")],
)
def test_bad_input(vary, between, words):
    with pytest.raises(ef.InputError, match=f"(?i){words}"):
        ef.branch(sis(), vary, between)


@pytest.mark.parametrize("start", [0.236, "0.236 + 1e-4*x"])
def test_a_run_without_times_shows_the_pattern(start):
    result = ef.run(ef.load("turing").set({"domain.cells": 30, "initial.I": start}))
    assert np.ptp(result.simulation["I"].values[-1]) > 0.2


def test_a_run_without_times_shows_the_oscillation():
    flows = ["-> S: S*(1 - S/4)", "S -> I: S*I/(1 + S)", "I ->: 0.5*I"]
    infected = ef.run(scenario(flows, initial={"S": 1.01, "I": 1.5})).simulation["I"].values
    assert np.diff(infected > 1.5).sum() >= 14
    assert np.ptp(infected[-40:]) > 1


def test_a_pattern_that_returns_is_listed_once_and_the_limits_are_noted():
    flows = ["-> S: 0.9 + 0.01*(x - 0.5)^2", "S -> I: S*I^2", "-> I: 0.1", "I ->: I"]
    movement = {name: {"law": "fick", "rate": rate} for name, rate in (("S", "9.5*d"), ("I", "d"))}
    tables = {"movement": movement, "parameters": {"d": 1}, "initial": {"S": 0.9, "I": 1}}
    result = ef.branch(scenario(flows, infected="", cells=4, **tables), "d", (0.02, 0.1))
    (pattern,) = [curve for curve in result.branches if curve.kind == "pattern"]
    assert pattern.values[[0, -1]] == pytest.approx(result.critical["pitchfork"], rel=1e-3)
    assert (np.diff([point.value for point in result.points]) > 1e-5).all()
    for words in ("mirror images", "is missed", "first patterns", "error is not estimated"):
        assert words in " ".join(result.notes)


def test_a_start_beyond_the_small_basin_beside_a_hopf_point_is_doubted():
    """By SciPy, this start spirals outwards and the disease dies out, though the endemic state is stable."""
    model = ef.load("turing").set(MIXED | {"initial": {"S": 0.35, "I": 0.23}}, beta=34.15)
    with pytest.warns(ef.EpifieldWarning, match="beside a Hopf point"):
        ef.equilibrium(model)
    assert not ef.equilibrium(model.set(beta=35)).notes


def test_an_oscillation_that_takes_ages_to_grow_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(steady_state, "_FOCUS_STEPS", 100)
    flows = ["-> S: S*(1 - S/3.002)", "S -> I: S*I/(1 + S)", "I ->: 0.5*I"]
    with pytest.warns(ef.EpifieldWarning, match="beside a Hopf point"):
        assert not ef.equilibrium(scenario(flows, initial={"S": 1.02, "I": 1.33})).stable
