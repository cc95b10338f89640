"""Liu, Wang and Zhang: SEIR with cognitive movement and nonlocal infection."""

from functools import cache

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import epifield as ef

PUBLISHED = ef.load("cognitive-seir")
LAMBDA, MU, SIGMA, ALPHA = 90, 0.25, 0.7, 0.1
FORMULAS = {
    "beta1": "0.003*(cos(x) + 1.4)",
    "beta2": "0.04*(cos(x) + 1.3)",
    "gamma": "0.35*(sin(x) + 1.2)",
}
CELLS = 48
BASE = PUBLISHED.set({"domain.cells": CELLS}, Lambda=LAMBDA, mu=MU, sigma=SIGMA, alpha=ALPHA, **FORMULAS)
RANDOM = {f"movement.{name}.law": "fokker-planck" for name in "SEI"}
ROWS = {
    "homogeneous, f": {"d_S": "mean(f)", "d_E": "mean(f)", "d_I": "mean(h)"},
    "symmetric, f": {},
    "random, f": RANDOM,
    "homogeneous, h": {"d_S": "mean(f)", "d_E": "mean(h)", "d_I": "mean(h)"},
    "symmetric, h": {"d_E": "h"},
    "random, h": {"d_E": "h", **RANDOM},
    "I restricted": {"d_S": "mean(f)", "d_E": "mean(f)", "d_I": 1e-6},
    "E and I restricted": {"d_S": "mean(f)", "d_E": 1e-6, "d_I": 1e-6},
}
CONSTANTS = [(0.01, 0.06, 0.45), (0.04, 0.002, 1.5)]


@cache
def measures(row, radius, published=False):
    scenario = PUBLISHED.set({"domain.cells": 200}) if published else BASE
    return ef.equilibrium(scenario.set(ROWS[row], radius=radius)).measures


@pytest.mark.parametrize("row", ["symmetric, f", "random, h"])
@pytest.mark.parametrize(("beta1", "beta2", "gamma"), CONSTANTS)
def test_constants_and_local_infection_give_closed_forms(beta1, beta2, gamma, row):
    scenario = BASE.set(ROWS[row], beta1=beta1, beta2=beta2, gamma=gamma, radius=0)
    c = gamma + MU + ALPHA
    D = beta1 * c + beta2 * SIGMA
    S = (SIGMA + MU) * c / D
    E = (LAMBDA - MU * S) / (SIGMA + MU)
    state = {"S": S, "E": E, "I": SIGMA * E / c, "R": gamma * SIGMA * E / (c * MU)}
    found, indices = ef.equilibrium(scenario), ef.sensitivity(scenario, "beta1,beta2")
    assert ef.r0(scenario).value == pytest.approx(LAMBDA * D / (MU * (SIGMA + MU) * c), rel=1e-8)
    assert found.min == pytest.approx(state, rel=1e-8) and found.max == pytest.approx(state, rel=1e-8)
    shares, damping = {"beta1": beta1 * c / D, "beta2": beta2 * SIGMA / D}, MU * S / (LAMBDA - MU * S)
    assert indices.r0 == pytest.approx(shares, rel=1e-6)
    assert indices.totals["E"] == pytest.approx({name: s * damping for name, s in shares.items()}, rel=1e-5)


@pytest.mark.parametrize("row", ["homogeneous, f", "symmetric, h", "random, f", "E and I restricted"])
@pytest.mark.parametrize("r0", [0.8, 1.2])
@pytest.mark.filterwarnings("ignore:The principal mode has collapsed")
def test_r0_divides_extinction_from_persistence(row, r0):
    scenario = BASE.set({"time.save": [400], **ROWS[row]})
    # R0 is proportional to the births.
    scenario = scenario.set(Lambda=LAMBDA * r0 / ef.r0(scenario).value)
    found, late = ef.equilibrium(scenario), float(ef.simulate(scenario)["totals"].sel(compartment="I")[-1])
    assert found.stable and found.kind == ("endemic" if r0 > 1 else "disease-free")
    assert late == pytest.approx(found.totals["I"], rel=1e-3, abs=1e-6)
    assert r0 < 1 or late > 1e-2


@pytest.mark.parametrize("radius", [0, 2.5])
@pytest.mark.parametrize("row", ["homogeneous, f", "symmetric, h", "random, f", "I restricted"])
def test_the_steady_state_solves_the_equations_written_out_as_matrices(row, radius):
    cells = 400
    x = dense.centres(0, 2 * np.pi, cells)
    scenario = BASE.set({"domain.cells": cells, **ROWS[row]}, radius=radius)
    beta1, beta2, gamma = (dense.values(formula, x) for formula in FORMULAS.values())
    rates = {"f": f"100*({FORMULAS['beta1']} + {FORMULAS['beta2']})", "h": f"1/({FORMULAS['gamma']})"}

    def movement(name):
        rate = scenario.to_dict()["parameters"][f"d_{name}"]
        if rate not in rates:
            return dense.fick(x, rate if rate == 1e-6 else dense.values(rates[rate[5]], x).mean())
        if "random" in row:
            return dense.fick(x) * dense.values(rates[rate], x)
        return dense.fick(x, dense.values(rates[rate], (x[1:] + x[:-1]) / 2))

    kernel = np.eye(cells)
    if radius:
        r = np.minimum(np.abs(np.subtract.outer(x, x)) / radius, 1 - 1e-9)
        mass = radius * quad(lambda r: np.exp(1 / (r * r - 1)), -1, 1)[0]
        kernel = np.exp(1 / (r * r - 1)) * (x[1] - x[0]) / mass
    found = ef.equilibrium(scenario)
    S, E, I, R = (found.fields[name].values for name in "SEIR")
    force = beta1 * (kernel @ E) + beta2 * (kernel @ I)
    for field, law, loss, gain in [
        (S, movement("S"), MU + force, LAMBDA),
        (E, movement("E"), MU + SIGMA, S * force),
        (I, movement("I"), MU + ALPHA + gamma, SIGMA * E),
        (R, dense.fick(x, 10), MU, gamma * I),
    ]:
        assert_allclose(field, np.linalg.solve(np.diag(loss + 0 * x) - law, gain + 0 * x), rtol=1e-4)
    gap = S - 0.2 * E - 0.8 * I
    assert found.kind == "endemic" and found.measures == pytest.approx(
        {
            "chi": gap.max() * gap.min(),
            "kappa": abs(gap).sum() / (2 * S - gap).sum(),
            "infected_fraction": (E + I).sum() / (S + E + I + R).sum(),
        }
    )


@pytest.mark.parametrize("radius", [0, 1, 3])
def test_the_conclusions_on_the_infected_fraction_hold(radius):
    share = {row: measures(row, radius)["infected_fraction"] for row in ROWS}
    assert sorted(share, key=share.get)[:2] == ["random, h", "random, f"]
    assert share["E and I restricted"] > share["I restricted"] > 1.03 * share["homogeneous, f"]
    for rate in "fh":
        assert share[f"symmetric, {rate}"] == pytest.approx(share[f"homogeneous, {rate}"], rel=0.01)


@pytest.mark.parametrize(
    ("row", "radius", "expected"),
    [
        ("homogeneous, f", 0, (36182.284, 0.85726191, 0.53311768)),
        ("random, f", 1, (5426.5941, 0.73219293, 0.47915788)),
        ("symmetric, h", 3, (34995.425, 0.83097938, 0.53549206)),
        ("random, h", 3, (-1617.1609, 0.68865662, 0.46827027)),
    ],
)
def test_the_published_coefficients_give_the_values_of_an_independent_solver(row, radius, expected):
    found = ef.equilibrium(PUBLISHED.set({"domain.cells": 1600, **ROWS[row]}, radius=radius))
    assert list(found.measures.values()) == pytest.approx(expected, rel=1e-3)


def test_a_wide_kernel_does_not_move_segregation_from_the_random_law_to_the_symmetric_one():
    for radius in (0, 3):
        assert measures("random, h", radius, True)["chi"] < 0 < measures("symmetric, h", radius, True)["chi"]
    assert measures("symmetric, f", 3, True)["chi"] > 0


def test_the_mean_of_h():
    found = ef.simulate(PUBLISHED.set({"measures": {"mean_h": "mean(h)"}, "time.save": [0]}))
    assert found["measures"].item() == pytest.approx(1 / (0.3 * np.sqrt(1.1**2 - 1)), rel=1e-9)
