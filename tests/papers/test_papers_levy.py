"""Zhao and Ruan: SIS with Lévy flights and logistic growth."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epifield as ef

pytestmark = pytest.mark.filterwarnings("ignore:.*The principal mode has collapsed")

LENGTH, CELLS = 3, 36
X = dense.centres(0, LENGTH, CELLS)
FORMULAS = {"a": "2.4 + 0.5*cos(x)", "b": "0.8 + 0.2*x", "p": "1.3 + 0.7*sin(2*x)", "q": "0.7 + 0.2*x"}
A, B, P, Q = (dense.values(formula, X) for formula in FORMULAS.values())
S_S, S_I = 0.45, 0.75
START = {"initial.S": "1 + 0.3*x", "initial.I": "0.2 + 0.1*cos(3*x)"}
STATE = [dense.values(formula, X) for formula in START.values()]
BASE = ef.load("levy-sis").set(
    {"domain.x": [0, LENGTH], "domain.cells": CELLS, **START}, **FORMULAS, s_S=S_S, s_I=S_I, d_S=0.2, d_I=0.1
)
LOW_RISK = BASE.set(q=f"{FORMULAS['q']} + 0.5")
# The rates stand inside the power, so these make the movement terms 1e-8 and 1e8 times their usual size.
STILL = {"d_S": 1e-8 ** (1 / S_S), "d_I": 1e-8 ** (1 / S_I)}
FAST = {"d_S": 1e8 ** (1 / S_S), "d_I": 1e8 ** (1 / S_I)}


def reactions(S, I):
    net = P * S * I / (S + I) - Q * I
    return A * S - B * S**2 - net, net


def endemic(scenario):
    found = ef.equilibrium(scenario)
    assert found.kind == "endemic" and found.stable
    return found.fields["S"].values, found.fields["I"].values


@pytest.mark.parametrize("power", [0.1, 0.5, 1])
def test_r0_falls_between_its_bounds_and_has_the_sign_of_the_growth_rate(power):
    rates = np.geomspace(1e-8, 1e8, 9) ** (1 / power)
    found = ef.sweep(LOW_RISK.set(s_I=power), {"d_I": rates}, equilibrium=False, workers=1)
    r0, low, high = found["r0"].values, P.mean() / (Q.mean() + 0.5), (P / (Q + 0.5)).max()
    assert (np.diff(r0) < 0).all() and low - 1e-9 < r0.min() and r0.max() < high
    assert r0[[0, -1]] == pytest.approx([high, low], rel=1e-5)
    assert (np.sign(found["growth_rate"]) == np.sign(r0 - 1)).all() and low < 1 < high


@pytest.mark.parametrize(("rate", "power"), [(0.01, 0.3), (0.5, 0.8), (40, 0.15)])
def test_r0_and_the_growth_rate_match_dense_eigenvalues(rate, power):
    found, movement = ef.r0(BASE.set(d_I=rate, s_I=power)), dense.levy(X, rate, power)
    assert found.value == pytest.approx(dense.r0(P, Q, movement), rel=1e-8)
    assert found.growth_rate == pytest.approx(np.linalg.eigvalsh(movement + np.diag(P - Q))[-1], rel=1e-7)


def test_r0_rises_with_the_power_only_for_slow_movement():
    least = (LENGTH / np.pi) ** 2 * 1.001
    vary = {"d_I": [least, 30 * least, 1e-3 * least], "s_I": "0.1:1:7"}
    steps = np.diff(ef.sweep(BASE, vary, equilibrium=False, workers=1)["r0"].values)
    assert (steps[:2] < 0).all() and (steps[2] > 0).all()


def test_one_rate_has_r0_1_in_a_low_risk_domain_with_a_high_risk_site():
    (rate,) = ef.threshold(LOW_RISK, "d_I", (1e-8, 1e8)).crossings
    assert dense.r0(P, Q + 0.5, dense.levy(X, rate, S_I)) == pytest.approx(1, abs=1e-7)


def test_below_the_threshold_the_susceptible_solve_the_logistic_equation():
    scenario, movement = LOW_RISK.set({"time.save": [400]}, d_I=50), dense.levy(X, 0.2, S_S)
    (logistic,) = dense.settled(lambda S: [movement @ S + A * S - B * S**2], STATE[:1])
    found, late = ef.equilibrium(scenario), ef.simulate(scenario).isel(time=-1)
    assert ef.r0(scenario).value < 1 and found.kind == "disease-free" and found.stable
    assert_allclose(found.fields["S"], logistic, rtol=1e-7)
    assert_allclose(late["S"], logistic, rtol=1e-4)
    assert late["I"].max() < 1e-6


@pytest.mark.parametrize("start", [("0.01 + 0.01*x", "5*exp(-4*x)"), ("9 + 8*cos(5*x)", "1e-3*(1 + x)")])
def test_with_constants_a_lyapunov_function_falls_to_the_endemic_state(start):
    a, b, p, q = 1.7, 0.6, 1.2, 0.5
    times = [*np.linspace(0, 8, 33), 200]
    settings = {"initial.S": start[0], "initial.I": start[1], "time.save": times}
    run = ef.simulate(BASE.set(settings, a=a, b=b, p=p, q=q), tol=1e-7)
    S, I = a / b, a * (p - q) / (b * q)
    energy = (run["S"] - S * np.log(run["S"]) + run["I"] - I * np.log(run["I"])).sum("x")
    assert (np.diff(energy) < 0).all()
    assert_allclose(run["S"][-1], S, rtol=1e-6)
    assert_allclose(run["I"][-1], I, rtol=1e-6)


def test_the_course_and_the_endemic_state_match_a_dense_solve():
    laws = dense.levy(X, 0.2, S_S), dense.levy(X, 0.1, S_I)

    def rates(S, I):
        return np.add(reactions(S, I), [laws[0] @ S, laws[1] @ I])

    run = ef.simulate(BASE.set({"time.save": [1, 4, 10]}), tol=1e-7)
    assert_allclose(np.stack([run["S"], run["I"]], axis=1), dense.course(rates, STATE, [1, 4, 10]), rtol=1e-5)
    assert_allclose(endemic(BASE), dense.settled(rates, STATE), rtol=1e-6)


def test_still_susceptible_balance_their_flows_in_each_place():
    S, I = endemic(BASE.set(d_S=STILL["d_S"]))
    growth, net = reactions(S, I)
    assert S.min() > 0.1
    assert_allclose(growth, 0, atol=1e-6)
    assert_allclose(dense.levy(X, 0.1, S_I) @ I + net, 0, atol=1e-7)


def test_still_infected_stay_at_the_high_risk_sites():
    S, I = endemic(BASE.set(d_I=STILL["d_I"]))
    assert (P < Q).any()
    assert_allclose(I, np.maximum(P - Q, 0) * S / Q, atol=1e-4)
    assert_allclose(dense.levy(X, 0.2, S_S) @ S + A * S - B * S**2, 0, atol=1e-5)


@pytest.mark.parametrize("fast", [0, 1])
def test_a_fast_compartment_is_flat_and_balances_on_average(fast):
    name = ("d_S", "d_I")[fast]
    state = endemic(BASE.set({name: FAST[name]}))
    flows, other = reactions(*state), (dense.levy(X, 0.1, S_I), dense.levy(X, 0.2, S_S))[fast]
    assert np.ptp(state[fast]) < 1e-6 and np.ptp(state[1 - fast]) > 0.1
    assert flows[fast].mean() == pytest.approx(0, abs=1e-7)
    assert_allclose(other @ state[1 - fast] + flows[1 - fast], 0, atol=1e-6)


def test_with_both_fast_the_state_is_that_of_the_mean_coefficients():
    S, I = endemic(BASE.set(FAST))
    assert_allclose(S, A.mean() / B.mean(), rtol=1e-6)
    assert_allclose(I, A.mean() / B.mean() * (P.mean() / Q.mean() - 1), rtol=1e-6)


@pytest.mark.parametrize("name", ["levy-sis", "levy-sis-2d"])
@pytest.mark.parametrize(("q", "limit"), [(10, 0), (0.2, 1)])
def test_the_published_figures_tend_to_their_limits(name, q, limit):
    run = ef.simulate(ef.load(name).set({"domain.cells": 32, "time.save": [10, 500]}, q=q))
    assert_allclose(run["S"][-1], 2, atol=1e-4)
    assert_allclose(run["I"][-1], limit, atol=1e-4)
    if name == "levy-sis" and limit:
        assert run["I"][0].mean() == pytest.approx(0.67, abs=0.005)
