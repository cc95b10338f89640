"""Whatever can amplify itself is followed however little of it there is."""

from contextlib import nullcontext

import numpy as np
import pytest
from models import movement_matrix, scenario
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.analysis.simulation.integration import integrator
from epifield.system.compiled.rates import CompiledRates


def final(model):
    return ef.simulate(model)["totals"].values[-1]


@pytest.mark.parametrize(
    ("flows", "expected"),
    [
        (["S -> I: S*I/(S + I + A + B)", "I -> A: I", "A -> S: A"], []),
        (["-> S: S + I + A", "S -> I: S*I", "I -> A: I"], ["S"]),
        (["S -> A: S*(A + I)", "A -> S: A", "S -> I: S*I", "A -> I: 0.1*A*I"], ["A"]),
        (["A -> S: A - 2*S*A"], ["A"]),
        (["-> A: 3*S*(t > 100)", "A -> S: A", "A ->: A^2", "S -> I: S*I"], ["SA"]),
        (["-> A: S*exp(-S)", "A -> S: A*B", "-> B: 1 - B"], ["SA"]),
        (["S -> A: S*(1 - exp(-0.1*B))", "A -> B: A", "B -> S: B"], ["AB"]),
        (["S -> I: S*I*exp(-A)/(1 + B)", "I -> A: I", "I -> B: where(A > 1, I, 0)"], []),
    ],
)
def test_the_lineages_come_from_the_flows(flows, expected):
    model = scenario(flows, "S I A B", settings={"model.infected": ["I"]})._model
    assert ["".join(names) for names in model.amplifying_sets()] == ["I", *expected]


def test_each_strain_is_a_lineage_of_its_own():
    flows = ["S -> E: S*I", "E -> I: E", "I -> S: I", "S -> J: S*J", "J -> S: J"]
    model = scenario(flows, "S E I J", settings={"model.infected": ["E", "I", "J"]})._model
    assert model.amplifying_sets() == [("E", "I", "J"), ("E", "I"), ("J",)]


@pytest.mark.parametrize("infected", [["I"], ["I", "A"]])
def test_a_front_of_awareness_or_of_a_second_strain(infected):
    # I stays even, so only A has a thin tail. Explicit steps keep the relative accuracy of every cell.
    model = scenario(
        ["S -> A: 2*S*A", "A -> S: A", "-> I: I*(1 - I)"],
        "S A I",
        cells=500,
        settings={"domain.x": [0, 200], "model.infected": infected},
        movement={name: {"law": "fick", "rate": 1} for name in "SAI"},
        initial={"S": "1 - 0.5*(x < 2)", "A": "0.5*(x < 2)", "I": 1},
        time={"save": [70]},
    )
    move, start = movement_matrix("fick", 1 / 200**2, 500), 0.5 * (np.arange(500) < 5)
    exact = solve_ivp(lambda t, a: move @ a + a * (1 - 2 * a), (0, 70), start, "DOP853", max_step=0.05)
    np.testing.assert_allclose(ef.simulate(model)["A"][0], exact.y[:, -1], atol=2e-4)


def test_hosts_in_two_stages_return_from_a_trough():
    flows = ["-> L: 3*S*(t > 300)", "L -> S: L", "S ->: 0.5*S", "I ->: I"]
    model = scenario(flows, "L S I", initial={"L": 1, "S": 1}, time={"save": [450]})
    exact = expm(150 * np.array([[-1, 3], [1, -0.5]])) @ [0, 3 * np.exp(-150)]
    np.testing.assert_allclose(final(model)[:2], exact, rtol=2e-3)


def test_a_second_wave_after_a_trough_of_a_hundred_and_more_orders():
    mu = 1 / 27000
    flows = ["-> S: mu*500", "S ->: mu*S", "I ->: (mu + 0.125)*I", "S -> I: 0.6*S*I/500"]
    model = scenario(flows, parameters={"mu": mu}, initial={"S": 499, "I": 1}, time={"save": [15000]})

    def in_logarithms(t, y):
        return [mu * (500 - y[0]) - 0.6 * y[0] * np.exp(y[1]) / 500, 0.6 * y[0] / 500 - mu - 0.125]

    exact = solve_ivp(in_logarithms, (0, 15000), [499, 0], "DOP853", rtol=1e-11, atol=1e-11, max_step=20)
    assert exact.y[1].min() < np.log(1e-100)
    assert final(model)[0] == pytest.approx(exact.y[0, -1], rel=1e-4)


def trough(depth, **options):
    """I falls by this many powers of e, and comes back to where it began."""
    flows = [f"-> I: 2*I*(t > {depth})", "I ->: I"]
    return scenario(flows, "I", time={"save": [2 * depth]}, **({"initial": {"I": 1}} | options))


@pytest.mark.parametrize("law", ["fick", "levy"])
def test_a_trough_near_the_limit_of_floats_under_fast_movement(law):
    movement = {"I": {"law": law, "rate": 100, "power": 0.7}}
    model = trough(50, cells=16, movement=movement, initial={"I": "1e-260*(1 + cos(pi*x))"})
    assert final(model) / 1e-260 == pytest.approx(1, rel=1e-3)


def test_a_trough_beyond_floats_is_a_warning():
    with pytest.warns(ef.EpifieldWarning, match=r"I fell below 1e-290 in a trough near t = 9\d"):
        ef.simulate(trough(200, initial={"I": 1e-250}))


def test_an_infection_that_dies_for_good_is_no_warning():
    model = scenario(["I ->: I"], "I", initial={"I": 1e-250}, time={"save": [1e6]})
    assert final(model) < 1e-289


def test_compiled_loops_warn_of_what_they_flush():
    system = discretise(trough(100, cells=8, initial={"I": "1e-120*(1 + x)"})._model)
    run = integrator(system, system.initial * CompiledRates.smallest * 1e150, [200], 1e-5)
    run.dynamics.compile()
    with pytest.warns(ef.EpifieldWarning, match="trough"):
        run.advance(200)


@pytest.mark.filterwarnings("ignore:The course amplifies small errors")
@pytest.mark.parametrize("rate", [0, 100])
def test_a_trough_on_one_island_while_the_other_stays_full(rate):
    model = scenario(
        ["-> I: I*where(x < 0.5, 1, 2*(t > 60))", "I ->: I"],
        "I",
        cells=20,
        settings={"domain.inside": "abs(x - 0.5) > 0.1"},
        movement={"I": {"law": "fick", "rate": rate}},
        initial={"I": 1},
        time={"save": [120]},
    )
    assert ef.simulate(model)["I"].values[0, -1] == pytest.approx(1, rel=2e-3)


def test_a_loss_in_one_cell_is_a_warning():
    flows = ["-> I: I*where(x < 0.5, 1, 2*(t > 200))", "I ->: I"]
    with pytest.warns(ef.EpifieldWarning, match="trough"):
        ef.simulate(scenario(flows, "I", cells=2, initial={"I": 1e-240}, time={"save": [400]}))


def test_spores_that_are_not_listed_as_infected_still_start_an_outbreak():
    flows = ["A -> W: A", "W ->: W", "S -> I: (t > 60)*S*W + 2*S*I", "I -> S: I"]
    model = scenario(flows, "S A W I", initial={"S": 1, "A": 1}, time={"save": [112]})
    # W = t exp(-t) sows I, which then grows logistically at the rate 1.
    seed = (60 / 2 + 1 / 4) * np.exp(-120)
    assert final(model)[3] == pytest.approx(1 / (2 + 1 / (seed * np.exp(112))), rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "start", "is_lost"),
    [
        ("exponential", "0.5*(x < 2) + 1e-20*(x > 38)", True),
        ("gaussian", "0.5*(x < 2) + 1e-20*(x > 38)", False),
        ("exponential", "0.5*exp(-x^2)", False),
    ],
)
def test_a_seed_that_a_transform_cannot_carry_is_a_warning(shape, start, is_lost):
    model = ef.Scenario(
        domain={"x": [0, 40], "y": [0, 20], "cells": [40, 20]},
        model={"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: 2*S*K(I)", "I -> S: I"]},
        kernels={"K": {"shape": shape, "scale": 0.6}},
        initial={"S": 1, "I": start},
        time={"save": [0.01]},
    )
    with pytest.warns(ef.EpifieldWarning, match="seed of I") if is_lost else nullcontext():
        assert bool(ef.simulate(model).attrs["notes"]) == is_lost


FAR = "(x > 38)*(y > 18)"
ARRIVALS = {
    "event": lambda seed: {"events": [{"at": 0.5, "flows": [f"-> I: {seed}*{FAR}"]}]},
    "import": lambda seed: {"flows": [f"-> I: {seed}*{FAR}*(0.5 < t < 0.51)"]},
    "other compartment": lambda seed: {"flows": ["W -> I: W"], "initial": {"W": f"{seed}*{FAR}"}},
    "earlier stage": lambda seed: {"initial": {"E": f"{seed}*{FAR}"}},
    "none": lambda seed: {"events": [{"at": 0.5, "flows": ["I -> S: I*(x < 1)"]}]},
}
CARRIERS = {
    "exponential": {"kernels.K": {"shape": "exponential", "scale": 0.4}},
    "gaussian": {"kernels.K": {"shape": "gaussian", "scale": 0.6}},
    "levy": {
        "movement.I": {"law": "levy", "power": 0.9, "rate": 1e-24},
        "movement.S": {"law": "fick", "rate": 1e4},
    },
}


@pytest.mark.parametrize("seed", [1e-22, 1e-8])
@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize("arrival", ARRIVALS)
def test_so_is_one_that_arises_during_the_run(arrival, carrier, seed):
    more = ARRIVALS[arrival](seed)
    flows = ["S -> E: 2*S*K(I)", "E -> I: E", "I -> S: I", *more.get("flows", [])]
    model = ef.Scenario(
        domain={"x": [0, 40], "y": [0, 20], "cells": [40, 20]},
        model={"compartments": ["S", "W", "E", "I"], "infected": ["E", "I"], "flows": flows},
        kernels={"K": {"shape": "gaussian", "scale": 0}},
        initial={"S": 1, "I": "0.5*(x < 2)", **more.get("initial", {})},
        events=more.get("events", []),
        time={"save": [1]},
    ).set(CARRIERS[carrier])
    is_lost = seed < 1e-15 and carrier != "gaussian" and arrival != "none"
    with pytest.warns(ef.EpifieldWarning, match="seed of I at x = 3[89]") if is_lost else nullcontext():
        assert bool(ef.simulate(model).attrs["notes"]) == is_lost
