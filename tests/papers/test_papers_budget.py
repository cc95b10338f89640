"""Bentout and Djilali: SIRS with a dispersal budget."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import epifield as ef

pytestmark = pytest.mark.filterwarnings("ignore:.*The principal mode has collapsed")

LENGTH, CELLS = 2, 32
X = dense.centres(0, LENGTH, CELLS)
FORMULAS = {"beta": "2 + 1.2*sin(3*x)", "alpha": "1.4 - 0.2*x", "gamma": "0.5 + 0.3*cos(x)"}
BETA, ALPHA, GAMMA = (dense.values(formula, X) for formula in FORMULAS.values())
BUDGETS = {"S": 0.15, "I": 0.04, "R": 0.3}
START = {"initial.S": "3 - x", "initial.I": "0.3*exp(-x)", "initial.R": "0.2*x"}
STATE = np.array([dense.values(formula, X) for formula in START.values()])
DENSITY = STATE.sum(axis=0).mean()
BASE = ef.load("budget-sirs").set(
    {"domain.x": [0, LENGTH], "domain.cells": CELLS, **START}
    | {f"movement.{name}.rate": f"{budget}/sigma^m" for name, budget in BUDGETS.items()},
    **FORMULAS,
    sigma=0.25,
    m=1,
)
PROFILES = {
    "gaussian": (lambda r: np.exp(-r * r / 2), np.inf),
    "exponential": (lambda r: np.exp(-r), np.inf),
    "tophat": (lambda r: 1.0, 1),
    "bump": (lambda r: np.exp(1 / (r * r - 1)), 1),
}


def diffusivity(shape, dimension):
    """D₂/(2n)."""
    profile, end = PROFILES[shape]
    mass, moment = (quad(lambda r, k=k: profile(r) * r ** (dimension - 1 + k), 0, end)[0] for k in (0, 2))
    return moment / mass / (2 * dimension)


def endemic(scenario):
    found = ef.equilibrium(scenario)
    assert found.kind == "endemic" and found.stable
    return np.array([found.fields[name] for name in BUDGETS])


def reference(movement):
    def rates(S, I, R):
        new = BETA * S * I / (S + I + R)
        flows = [GAMMA * R - new, new - ALPHA * I, ALPHA * I - GAMMA * R]
        return np.add(flows, [d * movement @ u for d, u in zip(BUDGETS.values(), (S, I, R), strict=True)])

    return dense.settled(rates, STATE)


@pytest.mark.parametrize(("sigma", "m"), [(0.25, 1), (1e-4, 0), (1e-4, 2), (1e-4, 4), (1e4, 0.5)])
def test_the_total_is_conserved_and_the_disease_persists(sigma, m):
    scenario = BASE.set({"time.save": [0, 1, 10, 100]}, sigma=sigma, m=m)
    run = ef.simulate(scenario)
    assert_allclose(run["totals"].sum("compartment"), DENSITY * LENGTH, rtol=1e-9)
    assert ef.r0(scenario).value > 1 and run["I"][-1].mean() > 0.05


def test_densities_stay_non_negative_where_the_disease_dies_out():
    assert ef.simulate(BASE.set({"time.save": [0, 1, 10, 100]}, sigma=1e-4, m=0))["min"].min() >= 0


@pytest.mark.parametrize("r0", [0.6, 0.999, 1])
def test_with_r0_up_to_1_everyone_ends_susceptible_and_evenly_spread(r0):
    factor = float(r0 / dense.r0(BETA, ALPHA, dense.jump(X, 0.04 / 0.25, 0.25)))
    scenario = BASE.set(beta=f"{factor!r}*({FORMULAS['beta']})")
    found = ef.equilibrium(scenario)
    assert ef.r0(scenario).value == pytest.approx(r0, rel=1e-8)
    assert_allclose([found.fields["S"] - DENSITY, found.fields["I"], found.fields["R"]], 0, atol=1e-7)
    assert r0 == 1 or (found.kind == "disease-free" and found.stable)


def test_the_endemic_state_matches_a_dense_solve():
    assert_allclose(endemic(BASE), reference(dense.jump(X, 1 / 0.25, 0.25)), rtol=1e-6)


@pytest.mark.parametrize(("sigma", "m"), [(0.25, 1), (1e-3, 0), (1e-6, 1), (1e-6, 2), (30, 1), (1e4, 1)])
def test_at_an_endemic_state_the_sum_weighted_by_the_budgets_is_flat(sigma, m):
    state = endemic(BASE.set(sigma=sigma, m=m))
    weighted = np.array(list(BUDGETS.values())) @ state
    assert_allclose(weighted, weighted.mean(), rtol=1e-6)
    assert state.sum(axis=0).mean() == pytest.approx(DENSITY, rel=1e-9)


@pytest.mark.parametrize("shape", PROFILES)
@pytest.mark.parametrize(("sigma", "m"), [(1e-8, 0), (1e-8, 1), (1e-20, 1.6), (1e8, 0.5), (1e4, 3), (1e8, 3)])
def test_cheap_short_jumps_and_all_long_jumps_leave_the_r0_of_the_worst_site(shape, sigma, m):
    found = ef.r0(BASE.set({"kernels.J.shape": shape}, sigma=sigma, m=m))
    assert found.value == pytest.approx((BETA / ALPHA).max(), rel=1e-6)


@pytest.mark.parametrize("shape", PROFILES)
@pytest.mark.parametrize("sigma", [1e-3, 1e-8])
def test_with_m_2_short_jumps_are_diffusion(shape, sigma):
    scenario = BASE.set({"kernels.J.shape": shape}, sigma=sigma, m=2)
    movement = dense.fick(X, diffusivity(shape, 1))
    assert ef.r0(scenario).value == pytest.approx(dense.r0(BETA, ALPHA, 0.04 * movement), rel=1e-6)
    assert_allclose(endemic(scenario), reference(movement), rtol=1e-5)


@pytest.mark.parametrize("shape", PROFILES)
@pytest.mark.parametrize("dimension", [2, 3])
def test_with_m_2_the_rate_of_diffusion_depends_on_the_dimension(shape, dimension):
    box = {f"domain.{axis}": [0, 0.3] for axis in "yz"[: dimension - 1]}
    box |= {"domain.cells": [CELLS, 4, 3][:dimension], "kernels.J.shape": shape}
    expected = dense.r0(BETA, ALPHA, dense.fick(X, 0.04 * diffusivity(shape, dimension)))
    assert ef.r0(BASE.set(box, sigma=1e-6, m=2)).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("sigma", "m"), [(1e-8, 3), (1e-4, 4), (1e-16, 2.5)])
def test_costly_short_jumps_make_the_state_flat(sigma, m):
    scenario = BASE.set(sigma=sigma, m=m)
    S = DENSITY * ALPHA.mean() / BETA.mean()
    I = (DENSITY - S) / (1 + ALPHA.mean() / GAMMA.mean())
    expected = np.outer([S, I, I * ALPHA.mean() / GAMMA.mean()], np.ones(CELLS))
    assert_allclose(endemic(scenario), expected, rtol=1e-6)
    assert ef.r0(scenario).value == pytest.approx(BETA.mean() / ALPHA.mean(), rel=1e-6)
