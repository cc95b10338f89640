"""Yang, Li and Zhang: SIS with nonlocal dispersal."""

from functools import cache

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh

import epifield as ef

pytestmark = pytest.mark.filterwarnings("ignore:.*The principal mode has collapsed")

LENGTH, CELLS, REACH = 3, 40, 0.45
X = dense.centres(0, LENGTH, CELLS)
FORMULAS = {"beta": "1.4 + 0.9*sin(2*x)", "gamma": "0.8 + 0.2*x"}
BETA, GAMMA = (dense.values(formula, X) for formula in FORMULAS.values())
START = {"initial.S": "2 + cos(x)", "initial.I": "0.1*x"}
STATE = np.array([dense.values(formula, X) for formula in START.values()])
DENSITY = STATE.sum(axis=0).mean()
HIGH_RISK = ef.load("jump-sis").set(
    {"domain.x": [0, LENGTH], "domain.cells": CELLS, **START}, **FORMULAS, reach=REACH, d_S=0.7, d_I=0.3
)
LOW_RISK = HIGH_RISK.set(gamma=f"{FORMULAS['gamma']} + 0.6")
JUMPS = dense.jump(X, 1, REACH)
CUSP = "3 - 2*sqrt(abs(x - 1.5))"
OTHER_STARTS = [("1e-3", "exp(-9*x)"), ("x^4", "where(x > 2.9, 1e-6, 0)")]


def endemic(scenario):
    found = ef.equilibrium(scenario)
    assert found.kind == "endemic" and found.stable
    return found.fields["S"].values, found.fields["I"].values


def restarted(scenario, start):
    """The same people, placed differently."""
    scale = f"{float(DENSITY)!r}/mean({start[0]} + {start[1]})"
    return scenario.set({"initial.S": f"({start[0]})*{scale}", "initial.I": f"({start[1]})*{scale}"})


@pytest.mark.parametrize("rate", [0.02, 0.6, 25])
def test_r0_is_the_greatest_rayleigh_quotient(rate):
    kernel, found = dense.gaussian(X, REACH), ef.r0(HIGH_RISK.set(d_I=rate))

    def cost(phi, psi):
        steps = np.subtract.outer(phi, phi) * np.subtract.outer(psi, psi)
        return rate / 2 * (kernel * steps).sum() + (GAMMA * phi * psi).sum()

    form = [[cost(phi, psi) for phi in np.eye(CELLS)] for psi in np.eye(CELLS)]
    mode = found.fields["mode_I"].values
    assert found.value == pytest.approx(eigh(np.diag(BETA), form, eigvals_only=True)[-1], rel=1e-8)
    assert found.value == pytest.approx((BETA * mode**2).sum() / cost(mode, mode), rel=1e-8)


def test_r0_falls_from_the_worst_site_to_the_mean_and_stays_above_1_in_a_high_risk_domain():
    r0 = ef.sweep(HIGH_RISK, {"d_I": "1e-8:1e8:17:log"}, equilibrium=False, workers=1)["r0"].values
    assert (np.diff(r0) < 0).all() and r0.min() > 1
    assert r0[[0, -1]] == pytest.approx([(BETA / GAMMA).max(), BETA.mean() / GAMMA.mean()], rel=1e-6)
    assert ef.threshold(HIGH_RISK, "d_I", (1e-8, 1e8)).side == "above"


def test_one_rate_has_r0_1_in_a_low_risk_domain_with_a_high_risk_site():
    (rate,) = ef.threshold(LOW_RISK, "d_I", (1e-8, 1e8)).crossings
    assert dense.r0(BETA, GAMMA + 0.6, rate * JUMPS) == pytest.approx(1, abs=1e-7)
    assert_allclose(ef.r0(LOW_RISK).fields["local_r0"], BETA / (GAMMA + 0.6))


@cache
def refined(beta):
    """On ever finer grids: the growth rate less its lower bound, and the top cell's share of the mode."""
    excess, share = [], []
    for cells in (101, 401, 1601):
        x = dense.centres(0, LENGTH, cells)
        found = ef.r0(HIGH_RISK.set({"domain.cells": cells}, beta=beta, gamma=1, d_I=0.2))
        bound = (dense.values(beta, x) - 1 - 0.2 * dense.gaussian(x, REACH).sum(axis=1)).max()
        excess.append(found.growth_rate - bound)
        share.append(float(found.fields["mode_I"].max() / found.fields["mode_I"].sum()))
    return excess, share, found.notes


def test_at_a_smooth_peak_the_growth_rate_exceeds_its_bound_and_the_mode_is_a_function():
    excess, share, notes = refined("3 - 0.5*(x - 1.5)^2")
    assert excess[2] > 0.05 and excess[2] == pytest.approx(excess[1], rel=1e-3)
    assert share[2] == pytest.approx(share[1] / 4, rel=0.01) and not notes


def test_at_a_cusp_the_growth_rate_is_its_bound_and_the_mode_collapses():
    excess, share, _ = refined(CUSP)
    assert 0 < excess[2] < excess[1] / 3 < excess[0] / 9
    assert min(share) > 0.4


def test_at_a_cusp_the_collapse_is_reported():
    assert "collapsed" in " ".join(refined(CUSP)[2])


def test_below_the_threshold_everyone_ends_susceptible_and_evenly_spread():
    scenario = LOW_RISK.set({"time.save": [2000]}, d_I=100)
    found, late = ef.equilibrium(scenario), ef.simulate(scenario).isel(time=-1)
    assert ef.r0(scenario).value < 1 and found.kind == "disease-free" and found.stable
    assert_allclose(found.fields["S"], DENSITY, rtol=1e-8)
    assert_allclose([late["S"] - DENSITY, late["I"]], 0, atol=1e-5)


@pytest.mark.parametrize(
    ("d_S", "d_I"), [(0.7, 0.3), (1e-8, 1), (1, 1e-8), (1e-8, 1e-8), (1e8, 1e-8), (1e-8, 1e8)]
)
def test_at_the_endemic_state_a_weighted_sum_is_flat(d_S, d_I):
    found = ef.equilibrium(HIGH_RISK.set(d_S=d_S, d_I=d_I))
    S, I = found.fields["S"].values, found.fields["I"].values
    assert found.kind == "endemic"
    assert (S + I).mean() == pytest.approx(DENSITY, rel=1e-9)
    assert_allclose(d_S * S + d_I * I, (d_S * S + d_I * I).mean(), rtol=1e-6)
    assert (BETA * S * I / (S + I)).sum() == pytest.approx((GAMMA * I).sum(), rel=1e-7)


@pytest.mark.parametrize(
    ("d_S", "d_I"),
    [(1, 1e-8), (1e-8, 1e-8), (1e-4, 1), (1e-6, 1), (1e-8, 1)],
)
def test_the_endemic_state_is_as_stable_as_dense_eigenvalues_say(d_S, d_I):
    found = ef.equilibrium(HIGH_RISK.set(d_S=d_S, d_I=d_I))
    S, I = found.fields["S"].values, found.fields["I"].values
    by_S, by_I = np.diag(BETA * (I / (S + I)) ** 2), np.diag(BETA * (S / (S + I)) ** 2 - GAMMA)
    jacobian = np.block([[d_S * JUMPS - by_S, -by_I], [by_S, d_I * JUMPS + by_I]])
    *others, conserved = np.sort(np.linalg.eigvals(jacobian).real)
    assert max(others) < -1e-10 and abs(conserved) < 1e-2 * -max(others)
    assert found.stable


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
def test_the_endemic_state_matches_a_dense_solve_from_any_start():
    def rates(S, I):
        net = BETA * S * I / (S + I) - GAMMA * I
        return 0.7 * JUMPS @ S - net, 0.3 * JUMPS @ I + net

    expected = dense.settled(rates, STATE)
    for scenario in (HIGH_RISK, *(restarted(HIGH_RISK, start) for start in OTHER_STARTS)):
        assert_allclose(endemic(scenario), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
@pytest.mark.parametrize("start", OTHER_STARTS)
@pytest.mark.parametrize("settings", [{"d_S": 0.3}, {"beta": "1.6*gamma"}])
def test_the_endemic_state_attracts_with_equal_rates_or_proportional_coefficients(settings, start):
    if "beta" in settings:
        I = np.full(CELLS, DENSITY * (1 - 1 / 1.6))
    else:
        (I,) = dense.settled(lambda I: [0.3 * JUMPS @ I + (BETA * (1 - I / DENSITY) - GAMMA) * I], STATE[1:])
    late = ef.simulate(restarted(HIGH_RISK.set({"time.save": [1500], **settings}), start)).isel(time=-1)
    assert_allclose([late["S"], late["I"]], [DENSITY - I, I], atol=1e-4)


def test_with_both_fast_the_state_is_that_of_the_mean_coefficients():
    S, I = endemic(HIGH_RISK.set(d_S=1e8, d_I=1e8))
    assert_allclose(S, DENSITY * GAMMA.mean() / BETA.mean(), rtol=1e-6)
    assert_allclose(I, DENSITY * (1 - GAMMA.mean() / BETA.mean()), rtol=1e-6)


def test_fast_infected_are_flat():
    S, I = endemic(HIGH_RISK.set(d_I=1e8))
    assert np.ptp(I) < 1e-6 and np.ptp(S) > 0.1
    assert_allclose(0.7 * JUMPS @ S - BETA * S * I / (S + I) + GAMMA * I, 0, atol=1e-6)


@pytest.mark.parametrize("d_I", [0.01, 0.3, 20])
def test_fast_susceptible_leave_one_equation(d_I):
    (theta,) = dense.settled(
        lambda u: [d_I * JUMPS @ u + (BETA - GAMMA) * u - BETA * u**2 / (d_I + u)], [np.full(CELLS, d_I)]
    )
    expected = DENSITY * np.array([np.full(CELLS, d_I), theta]) / (d_I + theta).mean()
    assert_allclose(endemic(HIGH_RISK.set(d_S=1e8, d_I=d_I)), expected, rtol=1e-5)
