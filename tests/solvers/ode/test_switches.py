"""Rates that switch on the state, against closed forms and a projection method."""

import numpy as np
import pytest
from models import centres, movement_matrix, scenario
from scipy import optimize, special
from scipy.integrate import quad, solve_ivp

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.analysis.simulation.integration import followed, integrator

LOCKDOWN = "S -> I: where(I > 1000, 0.05, 0.3)*S*I/1e5"


def final(model, **options):
    return ef.simulate(model, **options)["totals"].values[-1]


def run_of(model, end, tol=1e-5):
    system = discretise(model._model)
    return integrator(system, system.initial, [end], tol, system.time_order)


def epidemic(infection, end=100):
    return scenario(
        [infection, "I -> R: 0.1*I"], "S I R", initial={"S": 99990, "I": 10}, time={"save": [end]}
    )


def held_at_a_thousand(end):
    """S while I stays at 1000: the free epidemic's first integral, then 100 infections a day."""

    def infected(s):
        return 1e5 - s + 1e5 / 3 * np.log(s / 99990)

    onset = optimize.brentq(lambda s: infected(s) - 1000, 5e4, 99990, xtol=1e-10)
    time = quad(lambda s: 1e5 / (0.3 * s * infected(s)), onset, 99990, epsrel=1e-12)[0]
    return onset - 100 * (end - time)


@pytest.mark.parametrize(
    "infection",
    [
        LOCKDOWN,
        "S -> I: (0.05 + 0.25*(I <= 1000))*S*I/1e5",
        "S -> I: (0.05*(I > 1000) + 0.3*(I <= 1000))*S*I/1e5",
        "S -> I: 0.3*S*I/1e5/(1 + 5*(log(I/1000) > 0))",
        "S -> I: where(I/(S + I + R) - 0.01 >= 0 and t > 1, 0.05, 0.3)*S*I/1e5",
        "S -> I: where(I > 5000, 0, where(I > 1000, 0.05, 0.3))*S*I/1e5",
    ],
)
@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-9])
def test_a_lockdown_holds_the_infected_at_its_threshold(infection, tol):
    found = final(epidemic(infection), tol=tol)[:2]
    assert found == pytest.approx((held_at_a_thousand(100), 1000), rel=tol)


def test_the_course_leaves_the_switch_once_the_susceptibles_run_low():
    # It leaves at S = N/3, and the final size follows from there.
    escaped = optimize.brentq(lambda s: 1e5 / 3 + 1000 - s + 1e5 / 3 * np.log(3 * s / 1e5), 1, 1e5 / 3)
    assert final(epidemic(LOCKDOWN, 3000))[0] == pytest.approx(escaped, rel=2e-5)


def test_the_two_sets_of_rates_are_mixed_as_a_whole():
    # I stays at 1 with the switch on for a third of the time, whatever the form of the rate that counts it.
    flows = ["-> I: 1", "I ->: 3*(I > 1)", "-> R: 1/(1 + 9*(I > 1))"]
    model = scenario(flows, "I R", initial={"I": 0.5}, time={"save": [10.5]})
    assert final(model) == pytest.approx([1, 0.5 + 10 * (2 / 3 + 0.1 / 3)], rel=1e-5)


def test_a_threshold_that_moves():
    model = scenario(["-> I: where(I < 2 + sin(t), 5, 0)", "I ->: I"], "I", time={"save": [5, 20]})
    np.testing.assert_allclose(ef.simulate(model)["I"], 2 + np.sin([5, 20]), rtol=1e-5)


@pytest.mark.parametrize("condition", ["(I > 0)", "(I != 0)", "where(I <= 0, 0, 1)", "(1 - (I == 0))"])
def test_a_fixed_treatment_clears_a_slow_inflow_until_that_outruns_it(condition):
    model = scenario(["-> I: t", f"I -> R: 4*{condition}"], "I R", initial={"I": 1}, time={"save": [3, 6]})
    np.testing.assert_allclose(ef.simulate(model)["totals"], [[0, 5.5], [2, 17]], atol=2e-5, rtol=1e-5)


def test_an_infection_that_treatment_has_ended_does_not_return():
    model = scenario(["-> I: I", "I ->: 2*(I > 0)*(t < 1)"], "I", initial={"I": 1}, time={"save": [500]})
    assert final(model) == 0


def test_a_condition_that_only_guards_against_zero_leaves_small_amounts_alone():
    flows = ["-> I: where(I > 0, 3*I*(t > 40), 0)", "I ->: where(I > 0, I, 0)"]
    model = scenario(flows, "I", initial={"I": 1}, time={"save": [60]})
    assert final(model) == pytest.approx(1, rel=5e-4)


def projected(free, limit, state, end, steps):
    """Euler's steps, each followed by the switched flow that the constraint allows. Of first order."""
    for _ in range(steps):
        state = limit(state, state + end / steps * free(state), end / steps)
    return state


def treated(before, state, h):
    moved = np.minimum(state[1], 2 * h)
    return state + np.outer([0, -1, 1], moved)


def locked_by_cell(before, state, h):
    spared = np.clip(state[1] - 30, 0, h * 0.00025 * before[0] * before[1])
    return state + np.outer([1, -1, 0], spared)


def locked_everywhere(before, state, h):
    most = h * 0.00025 * before[0] * before[1]
    return state + np.outer([1, -1, 0], most * np.clip((state[1].mean() - 30) / most.mean(), 0, 1))


@pytest.mark.parametrize(
    ("beta", "treatment", "limit", "cells"),
    [
        ("0.0003", "2*(I > 0)", treated, 100),
        ("where(I > 30, 0.00005, 0.0003)", "0", locked_by_cell, 30),
        ("where(integral(I) > 30, 0.00005, 0.0003)", "0", locked_everywhere, 150),
    ],
)
def test_sliding_on_a_grid_matches_a_projection_method(beta, treatment, limit, cells):
    model = scenario(
        [f"S -> I: {beta}*S*I", f"I -> R: 0.1*I + {treatment}"],
        "S I R",
        cells=cells,
        movement={name: {"law": "fick", "rate": 0.0005} for name in "SIR"},
        initial={"S": 1000, "I": "20*exp(-10*x^2)"},
    )
    move = movement_matrix("fick", 0.0005, cells)

    def free(state):
        new, ended = 0.0003 * state[0] * state[1], 0.1 * state[1]
        return state @ move.T + np.array([-new, new - ended, ended])

    start = np.array([np.full(cells, 1000), 20 * np.exp(-10 * centres(cells) ** 2), np.zeros(cells)])
    coarse, fine = (projected(free, limit, start, 30, steps) for steps in (10_000, 20_000))
    run = run_of(model, 30)
    assert run.advance(30, budget=1000)
    exact = 2 * fine - coarse
    assert (np.abs(run.state - exact).max(axis=1) / exact.max(axis=1)).max() < 3e-5
    assert run.state.min() >= -1e-12
    assert run.state.sum() == pytest.approx(start.sum(), rel=1e-12)


def test_sliding_with_memory():
    # With order 1/2, I + R = 2 sqrt(t/pi), and I stays at 1 from t = pi/4 on.
    model = scenario(
        ["-> I: 1", "I -> R: 3*(I > 1)"], "I R", settings={"model.time_order": 0.5}, time={"save": [9]}
    )
    assert final(model) == pytest.approx([1, 3 / special.gamma(1.5) - 1], rel=1e-5)


def test_a_run_resumes_on_a_switch():
    first, second = run_of(epidemic(LOCKDOWN), 100), run_of(epidemic(LOCKDOWN), 100)
    first.advance(50)
    second.resume(first.checkpoint())
    assert second.advance(100, budget=100)
    assert second.state[0, 0] == pytest.approx(held_at_a_thousand(100), rel=1e-5)


@pytest.mark.parametrize(
    ("flows", "steady"),
    [
        (["S -> I: 0.0005*S*I", "I ->: 0.11*I + where(I > 0, 2, 0)"], [1000, 0]),
        (["S -> I: where(I > 20, 0.0001, 0.0005)*S*I", "I ->: 0.11*I"], [780, 20]),
    ],
)
def test_newtons_method_finds_a_steady_state_on_a_switch(flows, steady):
    run = run_of(scenario(["-> S: 10", "S ->: 0.01*S", *flows], initial={"S": 999, "I": 1}), 200, 1e-3)
    run.advance(200)
    system, state = followed(run), run.state
    for _ in range(6):
        state = state - np.linalg.solve(system.jacobian(0.0, state).dense, system.rates(0.0, state))
    np.testing.assert_allclose(state.ravel(), steady, rtol=1e-6, atol=1e-12)
    assert np.linalg.eigvals(system.jacobian(0.0, state).dense).real.max() < 0


def test_a_run_that_stalls_says_where():
    # The sign of I - 1 is a switch that is not written as a condition.
    flows = ["I ->: (I - 1)/abs(I - 1) + 0.3"]
    model = scenario(flows, "I", cells=2, initial={"I": "where(x < 0.5, 1e3, 1.5)"}, time={"save": [1e4]})
    with pytest.raises(ef.ComputationError, match=r"stalls at t = .*: I at x = "):
        ef.simulate(model, tol=1e-9)


def test_a_lockdown_that_acts_through_a_latent_stage():
    flows = ["S -> E: where(I > 30, 0.05, 0.3)*S*I/1000", "E -> I: E/3", "I -> R: 0.1*I"]
    model = scenario(flows, "S E I R", initial={"S": 1000, "I": 1}, time={"save": [180]})

    def rates(t, y, beta):
        new = beta * y[0] * y[2] / 1000
        return [-new, new - y[1] / 3, y[1] / 3 - 0.1 * y[2], 0.1 * y[2]]

    def crossing(t, y, beta):
        return y[2] - 30

    # From one crossing to the next, until the swings are slight. After that, 3 recover each day.
    t, y, crossing.terminal = 0, [1000, 0, 1, 0], True
    for crossing.direction, beta in [(1, 0.3), (-1, 0.05)] * 30:
        leg = solve_ivp(
            rates, (t, 180), y, events=crossing, args=[beta], rtol=1e-10, atol=1e-10, max_step=0.1
        )
        t, y = leg.t[-1], leg.y[:, -1]
    recovered = y[3] + 3 * (180 - t)
    with pytest.warns(ef.EpifieldWarning, match="on and off ever faster"):
        found = final(model, tol=1e-4)
    assert found == pytest.approx([1001 - 39 - recovered, 9, 30, recovered], rel=2e-4)


@pytest.mark.parametrize("tiers", ["1 + floor(I/0.05)", "floor(1 + I/0.05)", "1 + (I - mod(I, 0.05))/0.05"])
def test_a_course_slides_along_a_step_of_floor(tiers):
    # The infected rise in the third tier, where 0.5*0.85/3 > 0.13, and fall in the fourth.
    flows = [f"S -> I: 0.5*S*I/({tiers})", "I -> S: 0.13*I"]
    model = scenario(flows, "S I", initial={"S": 0.999, "I": 0.001}, time={"save": [300]})
    assert final(model)[1] == pytest.approx(0.15, rel=1e-5)
    assert ef.equilibrium(model).totals["I"] == pytest.approx(0.15, rel=1e-5)


def test_passing_many_steps_of_floor_is_no_chatter():
    flows = ["S -> I: 0.3*S*I/1e4", "I -> S: 0.1*I + floor(I/10)"]
    model = scenario(flows, initial={"S": 6800, "I": 3200}, time={"save": [100]})
    # 0.2 I - 3e-5 I^2 is 333.3 at I = 3340, between the steps on either side.
    assert final(model)[1] == pytest.approx(3340, rel=1e-6)


def test_r0_takes_floor_as_it_is_once_there_are_infected():
    flows = ["S -> I: S*I*floor(4 - I/0.05)", "I -> S: I"]
    assert ef.r0(scenario(flows, initial={"S": 1})).value == pytest.approx(3)


def test_hosts_are_held_by_a_narrow_band_on_their_way_down():
    flows = ["-> S: 1 + 4*(1.30 < S < 1.31)", "S ->: S", "S -> I: S*I", "I ->: I"]
    assert ef.r0(scenario(flows, initial={"S": 1.311})).value == pytest.approx(1.31, rel=1e-5)


def test_hosts_whose_rates_only_switch_are_not_taken_for_linear():
    flows = ["S -> V: 0.01*(D > 0)", "D ->: 0.01*(D > 0)", "S -> I: 3*S*I", "I -> S: I"]
    model = scenario(flows, "S V D I", initial={"S": 1, "D": 0.45})
    assert ef.r0(model).value == pytest.approx(3 * 0.55, rel=1e-5)


def test_vaccination_at_a_fixed_pace_stops_at_its_target():
    flows = ["S -> V: 0.01*(V < 0.6)", "S -> I: 3*S*I", "I -> S: I"]
    assert ef.r0(scenario(flows, "S V I", initial={"S": 1})).value == pytest.approx(3 * 0.4, rel=1e-5)
