"""Djebara, Abdelmalek and Bendoukha: SI with Caputo memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq

import epifield as ef

LENGTH, CELLS = 4, 16
LAMBDA, CONTACT, MU, SIGMA, BETA, K = 3.0, 0.7, 0.6, 0.9, 1.3, 0.8
BASE = ef.load("memory-si").set(
    {"domain.x": [0, LENGTH], "domain.cells": CELLS, "lambda": CONTACT}
    | {"initial.S": "1 + 0.8*cos(x)", "initial.I": "0.5 + 0.1*x"},
    Lambda=LAMBDA,
    mu=MU,
    sigma=SIGMA,
    beta=BETA,
    k=K,
    d_S=0.8,
    d_I=0.3,
)
MIXED = BASE.set({"domain": None, "movement": None, "initial.S": 9, "initial.I": 2})
# The three examples: φ as a formula, φ(I)/I, and the published I* as a function of R0.
INCIDENCES = {
    "awareness": ("(beta - k*I/(2 + I))*I", lambda I: BETA - K * I / (2 + I), None),
    "saturated": (
        "beta*I/(1 + k*I)",
        lambda I: BETA / (1 + K * I),
        lambda r0: MU * (r0 - 1) / (CONTACT * BETA + K * MU),
    ),
    "crowded": (
        "k*I/(1 + I/beta)",
        lambda I: K / (1 + I / BETA),
        lambda r0: MU * BETA * (r0 - 1) / (CONTACT * K * BETA + MU),
    ),
}


def mittag_leffler(order, z):
    """E_α(−z), as a mixture of exponentials."""
    if order == 1:
        return np.exp(-z)
    c, s = np.cos(order * np.pi), np.sin(order * np.pi)
    density = lambda u: np.exp(-((u * z) ** (1 / order))) / (u * u + 2 * u * c + 1)  # noqa: E731
    return s / (order * np.pi) * quad(density, 0, np.inf, epsabs=1e-12)[0]


def endemic_state(per_case, births=LAMBDA):
    I = brentq(lambda I: CONTACT * (births - SIGMA * I) / MU * per_case(I) - SIGMA, 1e-9, births / SIGMA)
    return (births - SIGMA * I) / MU, I


@pytest.mark.parametrize("name", INCIDENCES)
@pytest.mark.parametrize("order", [0.3, 0.8, 1])
def test_r0_and_the_endemic_state_have_closed_forms_whatever_the_order(name, order):
    formula, per_case, published = INCIDENCES[name]
    scenario, r0 = BASE.set(phi=formula, alpha=order), CONTACT * LAMBDA * per_case(0) / (MU * SIGMA)
    found, (S, I) = ef.equilibrium(scenario), endemic_state(per_case)
    assert ef.r0(scenario).value == pytest.approx(r0, rel=1e-9)
    assert found.kind == "endemic" and found.stable
    assert_allclose(found.fields["S"], S, rtol=1e-8)
    assert_allclose(found.fields["I"], published(r0) if published else I, rtol=1e-8)


@pytest.mark.parametrize("name", INCIDENCES)
@pytest.mark.parametrize(
    ("order", "births", "start"), [(0.75, 3, "1e-3"), (0.9, 3, "30*x"), (0.75, 0.3, "5")]
)
def test_r0_decides_which_state_attracts(name, order, births, start):
    formula, per_case, _ = INCIDENCES[name]
    settings = {"initial.I": start, "time.save": [1e4, 1e6, 1e8]}
    scenario = BASE.set(settings, phi=formula, alpha=order, Lambda=births)
    S, I = endemic_state(per_case) if ef.r0(scenario).value > 1 else (births / MU, 0)
    run = ef.simulate(scenario, tol=1e-6)
    distance = (abs(run["S"] - S) + abs(run["I"] - I)).max("x").values
    assert (I > 0) == (births == 3) and distance[-1] < 1e-4
    # Memory makes the approach a power law.
    assert distance[1] / distance[0] == pytest.approx(100.0**-order, rel=0.1)


def test_the_leading_eigenvalues_are_those_of_the_spatial_modes():
    S, I = endemic_state(INCIDENCES["crowded"][1])
    phi, slope = CONTACT * K * I / (1 + I / BETA), CONTACT * K / (1 + I / BETA) ** 2
    jacobian = np.array([[-phi - MU, -S * slope], [phi, S * slope - SIGMA]])
    levels = (2 * CELLS / LENGTH * np.sin(np.pi * np.arange(CELLS) / (2 * CELLS))) ** 2
    exact = np.concatenate([np.linalg.eigvals(jacobian - level * np.diag([0.8, 0.3])) for level in levels])
    found = ef.equilibrium(BASE).eigenvalues
    assert found[0].real == pytest.approx(exact.real.max(), rel=1e-6)
    assert np.abs(np.subtract.outer(found[:4], exact)).min(axis=1).max() < 1e-5


@pytest.mark.parametrize("order", [0.7, 0.95])
def test_memory_steadies_a_focus_as_the_argument_of_its_eigenvalues_says(order):
    settings = {"lambda": 1, "phi": "I*(0.1 + I)", "Lambda": 0.7, "mu": 0.02, "sigma": 1, "alpha": order}
    scenario = BASE.set({"time.save": np.linspace(300, 330, 31), "domain.cells": 6}, d_S=3, d_I=3, **settings)
    I = brentq(lambda I: I + 0.02 / (0.1 + I) - 0.7, 0.2, 1)
    phi, gain = I * (0.1 + I), (0.1 + 2 * I) / (0.1 + I)
    critical = abs(np.angle(np.linalg.eigvals([[-phi - 0.02, -gain], [phi, gain - 1]])[0])) * 2 / np.pi
    found, swing = ef.equilibrium(scenario), float(np.ptp(ef.simulate(scenario, tol=1e-4)["I"].values))
    assert found.stable_below_order == pytest.approx(critical, rel=1e-6)
    assert found.stable == (order < critical)
    assert swing < 0.01 if order < critical else swing > 0.3


@pytest.mark.parametrize("order", [0.2, 0.5, 0.85, 1])
@pytest.mark.parametrize("sigma", [0.3, MU, 2])
def test_the_population_is_bounded_by_a_mittag_leffler_function(order, sigma):
    times, least = np.array([0.01, 0.3, 2, 15, 200]), min(MU, sigma)
    run = ef.simulate(MIXED.set({"time.save": times}, alpha=order, sigma=sigma), tol=1e-7)
    decay = np.array([mittag_leffler(order, least * t**order) for t in times])
    bound, total = LAMBDA / least + (11 - LAMBDA / least) * decay, run["totals"].sum("compartment").values
    if sigma == MU:
        assert_allclose(total, bound, rtol=1e-6)
    else:
        assert (total < bound).all()


@pytest.mark.parametrize(
    ("row", "r0"),
    [
        ((20, 0.0007, 0.0005, 0.25, 16, 0.05), 0.896),
        ((20, 0.002, 0.001, 0.25, 16, 0.05), 2.56),
        ((2, 2 / 5, 1 / 5, 1, 3 / 7, 2 / 7), 0.6),
        ((2, 2 / 5, 2 / 7, 1 / 2, 9 / 5, 3 / 4), 1.92),
    ],
)
def test_the_published_rows_of_example_1(row, r0):
    names = ("m", "beta1", "beta2", "sigma", "Lambda", "mu")
    scenario = ef.load("memory-si-mixed").set(dict(zip(names, row, strict=True)))
    found = ef.equilibrium(scenario)
    assert ef.r0(scenario).value == pytest.approx(r0)
    assert found.kind == ("endemic" if r0 > 1 else "disease-free")
    if r0 == 2.56:
        assert found.totals == pytest.approx({"S": 177.094, "I": 28.581}, abs=5e-4)


@pytest.mark.parametrize(
    ("row", "r0"),
    [
        ((1, 2, 1 / 2, 5, 2, 2), 10),
        ((1, 2, 3, 6, 1 / 3, 2), 12),
        ((2 / 3, 1, 1 / 3, 6, 3 / 7, 1 / 3), 28 / 3),
        ((1, 2, 5, 7, 2 / 5, 2), 7),
        ((1 / 2, 1, 1, 3 / 5, 2 / 7, 2 / 5), 0.42),
    ],
)
def test_the_published_rows_of_example_3(row, r0):
    names = ("lambda", "beta", "sigma", "Lambda", "mu", "k")
    assert ef.r0(BASE.set(dict(zip(names, row, strict=True)))).value == pytest.approx(r0)
