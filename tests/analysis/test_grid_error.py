"""The stated grid error against the true one, where coefficients change within a cell."""

import numpy as np
import pytest
from models import scenario

import epifield as ef
from epifield.analysis.accuracy import on_other_grid
from epifield.analysis.equilibrium.equilibrium import relative_error
from epifield.analysis.reproduction.r0 import invasion
from epifield.analysis.setup import discretise
from epifield.system.values.subcell import rough_coefficients

pytestmark = pytest.mark.filterwarnings("ignore:The (grid|principal|tolerance|equilibrium)")


def sis(cells, beta="1.5 + cos(pi*x)", period=1, d=0.02, seed=0.01):
    return scenario(
        ["S -> I: beta*S*I/(S + I)", "I -> S: I/period"],
        cells=cells,
        parameters={"beta": beta, "period": period},
        movement={"S": {"law": "fick", "rate": 0.02}, "I": {"law": "fick", "rate": d}},
        initial={"S": 1, "I": seed},
        time={"save": [1, 3]},
    )


def rough(rng, case, distance, fine):
    """One coefficient with a step, a ramp or a spot. Steps lie on the faces of the `fine` grid."""
    at, width = rng.integers(0.1 * fine, 0.4 * fine) / fine, rng.integers(3, 7) / fine
    shape = [
        f"({distance} < {at})",
        f"min(1, max(0, ({at} - {distance})/{width}))",
        f"exp(-(({distance} - {at})/{width})^2)",
        f"(abs({distance} - {at}) < {width})",
    ][case % 4]
    return [
        {"beta": f"0.5 + 2.5*{shape}"},
        {"period": f"1/(1 + 5*{shape})"},
        {"d": f"0.05/(1 + 100*{shape})"},
        {"seed": f"0.001 + {shape}"},
    ][case // 4]


@pytest.mark.parametrize("case", range(16))
def test_run_states_half_the_true_error_at_least(case):
    entries = rough(np.random.default_rng(case), case, "x", 1600)
    result, fine = ef.run(sis(40, **entries)), sis(1600, **entries)
    assert result.r0.error >= abs(result.r0.value - ef.r0(fine).value) / 2
    found, true = (
        np.array(list(steady.totals.values())) for steady in (result.equilibrium, ef.equilibrium(fine))
    )
    assert result.equilibrium.error >= relative_error(found, np.abs(found - true)) / 2 - 1e-9
    found, true = result.simulation["totals"].values, ef.simulate(fine)["totals"].values
    error = relative_error(found.max(axis=0), np.abs(found - true).max(axis=0))
    assert result.simulation.attrs["error"] >= error / 2


@pytest.mark.parametrize("case", range(12))
def test_so_it_does_in_two_dimensions(case):
    distance = ["max(x, y)", "sqrt(x^2 + y^2)", "(x + y)/2"][case % 3]
    entries = rough(np.random.default_rng(case), case, distance, 160)
    system = discretise(sis([16, 16], **entries)._model)
    value = np.array([invasion(system).value])
    error = on_other_grid(system, lambda other: np.array([invasion(other).value]), value)
    assert error >= abs(value - ef.r0(sis([160, 160], **entries)).value) / 2


def test_a_spot_between_all_samples_is_found():
    model = sis(50, beta="0.5 + 3*exp(-((x - 0.3137)/1e-5)^2)", d=0)
    result = ef.run(model)
    assert result.r0.value == pytest.approx(0.5) and result.r0.error == pytest.approx(3, rel=0.01)


def test_a_tolerance_is_not_claimed_for_a_ramp_that_the_grids_miss():
    result = ef.r0(sis(100, beta="0.5 + min(2.5, max(0, (0.1012 - x)*1e4))"), tol=1e-3)
    assert abs(result.value - 1.53418) <= result.error <= 1e-3


@pytest.mark.parametrize("beta", ["1 + x*(1 - x)*sin(9*y)", "exp(-((x - 0.5)/0.1)^2)", "1 + (x < 0.25)"])
def test_what_the_grid_resolves_costs_no_solve(beta):
    assert not rough_coefficients(discretise(sis([40, 40], beta=beta)._model).scope)


def narrow(kind, edge, shape, scale, cells):
    jumps = {"law": "jump", "kernel": "K", "rate": 1e-4 / scale**2}
    return scenario(
        ["S -> I: beta*S*" + ("I" if kind == "jump" else "K(I)"), "I -> S: I"],
        cells=cells,
        edge=edge,
        parameters={"beta": "2 + cos(pi*x)"},
        kernels={"K": {"shape": shape, "scale": scale}},
        movement={"jump": {"I": jumps}, "infection": {"I": {"law": "fick", "rate": 0.01}}, "still": {}}[kind],
        initial={"S": 1, "I": "0.1*(1 + x)"},
        time={"save": [1, 3]},
    )


@pytest.mark.filterwarnings("ignore:S has piled up")
@pytest.mark.parametrize(
    "entries",
    [
        ("jump", "absorbing", "gaussian", 0.002),
        ("jump", "reflecting", "gaussian", 0.0025),
        ("infection", "reflecting", "gaussian", 0.002),
        ("infection", "reflecting", "exponential", 0.002),
        ("infection", "reflecting", "tophat", 0.008),
        ("still", "absorbing", "heat", 0.003),
    ],
)
def test_stated_errors_hold_for_a_kernel_narrower_than_a_cell(entries):
    model, fine = narrow(*entries, 40), narrow(*entries, 2500)
    result, refined, true = ef.run(model), ef.r0(model, tol=1e-2), ef.r0(fine).value
    assert result.r0.error >= abs(result.r0.value - true) and refined.error >= abs(refined.value - true)
    found, true = result.simulation["totals"].values, ef.simulate(fine)["totals"].values
    error = relative_error(found.max(axis=0), np.abs(found - true).max(axis=0))
    assert error <= result.simulation.attrs["error"] <= 10 * error


def test_so_they_do_in_the_plane():
    model, fine = (narrow("infection", "reflecting", "gaussian", 0.008, [cells] * 2) for cells in (16, 250))
    system = discretise(model._model)
    value = np.array([invasion(system).value])
    error = on_other_grid(system, lambda other: np.array([invasion(other).value]), value)
    assert 1 <= error / abs(value - ef.r0(fine).value) <= 3
