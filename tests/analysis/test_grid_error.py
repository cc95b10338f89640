"""The stated grid error against the true one, where coefficients change within a cell."""

import numpy as np
import pytest
from models import scenario

import epifield as ef
from epifield.analysis.accuracy import on_other_grid
from epifield.analysis.invading.reproduction import invasion
from epifield.analysis.setup import discretise
from epifield.analysis.steady.equilibrium import relative_error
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
