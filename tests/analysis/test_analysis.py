"""Accuracy, thresholds and sensitivities."""

import warnings

import numpy as np
import pytest
from models import LAWS, scenario, sir, sis
from scipy import optimize, special

import epifield as ef
from epifield.analysis import accuracy

pytestmark = pytest.mark.filterwarnings("ignore:The principal mode has collapsed")


def step_r0(edge, d=0.05):
    """beta = 3 left of the edge and 0 right of it: match a cosine to a hyperbolic cosine."""

    def mismatch(r0):
        k, m = np.sqrt((3 / r0 - 1) / d), np.sqrt(1 / d)
        return k * np.tan(k * edge) - m * np.tanh(m * (1 - edge))

    return optimize.brentq(mismatch, 3 / (1 + d * (np.pi / 2 / edge) ** 2) + 1e-9, 3 - 1e-9, xtol=1e-14)


def mathieu_r0(d=0.05):
    def mismatch(r0):
        return special.mathieu_a(0, 2 / (r0 * d * np.pi**2)) - 4 * (1.6 / r0 - 1) / (d * np.pi**2)

    return optimize.brentq(mismatch, 1.6, 2.6, xtol=1e-14)


ABSORBING = {"domain.edge": "absorbing", "beta": 2, "d_S": 0}
DISC = {"domain.inside": "(x - 0.5)^2 + (y - 0.5)^2 < 0.16", "domain.y": [0, 1]}
KNOWN = {
    "mathieu": ("fick", {}, mathieu_r0()),
    "absorbing": ("fick", ABSORBING, 2 / (1 + 0.05 * np.pi**2)),
    "absorbing levy": ("levy", ABSORBING, 2 / (1 + (0.05 * np.pi**2) ** 0.6)),
    "absorbing square": ("fick", ABSORBING | {"domain.y": [0, 1]}, 2 / (1 + 0.1 * np.pi**2)),
    "absorbing disc": ("fick", ABSORBING | DISC, 2 / (1 + 0.05 * (special.jn_zeros(0, 1)[0] / 0.4) ** 2)),
    "no movement": ("fick", {"d_I": 0, "beta": "2 - (x - 0.3137)^2"}, 2.0),
    "no movement, at the edge": ("fick", {"d_I": 0, "beta": "1 + x"}, 2.0),
    "narrow jumps, absorbing": (
        "jump",
        ABSORBING | {"reach": 1e-7, "d_I": 0.1e14},
        2 / (1 + 0.05 * np.pi**2),
    ),
    **{
        f"step at {edge}": ("fick", {"beta": f"where(x < {edge}, 3, 0)"}, step_r0(edge))
        for edge in (0.5, 0.3, 1 / 3, 0.501, 0.2718)
    },
}


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("cells", [10, 16, 25])
@pytest.mark.parametrize("case", KNOWN)
def test_the_reported_error_is_at_least_half_the_true_one(case, cells, tol, monkeypatch):
    monkeypatch.setattr(accuracy, "_MOST_CELLS", {1: 1700, 2: 11_000})
    law, settings, exact = KNOWN[case]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ef.r0(sis(law, settings=settings | {"domain.cells": cells}), tol=tol)
    assert result.error >= abs(result.value - exact) / 2
    assert any("was not reached" in str(warning.message) for warning in caught) == (result.error > tol)
    if case in ("mathieu", "absorbing", "absorbing levy"):
        assert result.error <= tol


def test_the_equilibrium_to_a_tolerance():
    # With no movement of I, I = (beta − 1) S and S is even.
    result = ef.equilibrium(
        sis(d_I=0, beta="1 + exp(x)", cells=10, settings={"measures.m": "integral(I^2)"}), tol=1e-7
    )
    level = 1.3 / np.e
    exact = np.array([level, level * (np.e - 1), level**2 * (np.e**2 - 1) / 2])
    found = [*result.totals.values(), result.measures["m"]]
    assert np.abs(found / exact - 1).max() / 2 <= result.error <= 1e-7


@pytest.mark.filterwarnings("ignore:I has piled up", "ignore:The principal mode has collapsed")
@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow peak")
def test_run_states_its_grid_errors_and_warns_of_a_coarse_grid():
    result = ef.run(sis(cells=40))
    assert abs(result.r0.value - mathieu_r0()) <= result.r0.error < 1e-3
    assert 0 < result.equilibrium.error < 1e-3 and 0 < result.simulation.attrs["error"] < 1e-3
    with pytest.warns(ef.EpifieldWarning, match="too coarse"):
        ef.run(sis(d_I=1e-4, beta="0.5 + 3*exp(-((x - 0.3)/0.03)^2)", cells=20))


def test_a_threshold_with_a_closed_form():
    result = ef.threshold(sis(cells=200, settings=ABSORBING), "d_I", (1e-6, 100))
    assert result.crossings == [pytest.approx(1 / np.pi**2, rel=1e-4)]


def test_a_threshold_in_a_levy_power_and_in_a_kernels_scale():
    levy = sis("levy", d_I=1, cells=200, settings=ABSORBING | {"beta": 4})
    assert ef.threshold(levy, "movement.I.power", (0.1, 1)).value == pytest.approx(
        np.log(3) / np.log(np.pi**2), rel=1e-4
    )
    jump = sis("jump", d_I=10, beta="0.8 + 0.7*cos(pi*x)")
    result = ef.threshold(jump, "reach", (0.001, 100))
    # Short jumps go nowhere and long ones all fall outside, so R0 dips below 1 and returns.
    assert len(result.crossings) == 2
    assert [ef.r0(jump.set(reach=value)).value for value in result.crossings] == pytest.approx(
        [1, 1], rel=1e-7
    )


@pytest.mark.parametrize(
    ("beta", "crossings"),
    [
        ("0.1 + 0.05*sin(p)", [np.pi, 2 * np.pi, 3 * np.pi]),
        ("0.1*(1 - 1e-4 + (p - 4.321)^2)", [4.311, 4.331]),
        ("0.1*p", [1]),
    ],
)
def test_every_crossing_is_found(beta, crossings):
    assert ef.threshold(sir(settings={"beta": beta, "p": 1}), "p", (1, 10)).crossings == pytest.approx(
        crossings
    )


def test_without_a_crossing_the_side_is_given():
    assert [
        (r.value, r.side) for r in (ef.threshold(sir(), "beta", ends) for ends in ((0.2, 1), (0, 0.05)))
    ] == [(None, "above"), (None, "below")]
    with pytest.raises(ef.InputError, match="Did you mean 'beta'"):
        ef.threshold(sir(), "betta", (0, 1))


def by_differences(model, name, nudge=3e-4):
    def logs(factor):
        changed = model.set({name: f"{factor}*({model.to_dict()['parameters'][name]})"})
        steady = ef.equilibrium(changed)
        return np.log([ef.r0(changed).value, *steady.totals.values(), *steady.measures.values()])

    return (logs(np.exp(nudge)) - logs(np.exp(-nudge))) / (2 * nudge)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("law", LAWS)
def test_adjoint_indices_match_differences_of_whole_solves(law, closed):
    uneven = "*(1 + x)" if law in LAWS[:2] else ""
    flows = ["S -> I: beta*S*J(I)", "I -> S: gamma*I"] + [
        "-> S: people*(1 + x)*S",
        "S ->: S^2",
        "I ->: I/2",
    ] * (not closed)
    settings = {
        "model.flows": flows,
        "people": 2,
        "s": 0.7,
        "movement.I.power": "s",
        "initial.S": "people*(1 + x)",
    }
    settings |= {"measures.peak": "sup(I)/mean(beta*S)"}
    model = sis(law, f"0.1{uneven}", f"0.05*gamma{uneven}", cells=20, settings=settings)
    result = ef.sensitivity(model)
    assert list(result.r0) == list(model.to_dict()["parameters"])
    for name in result.r0:
        found = [result.r0[name], *(result.totals[c][name] for c in "SI"), result.measures["peak"][name]]
        np.testing.assert_allclose(found, by_differences(model, name), atol=2e-6, err_msg=name)


def test_indices_at_the_end_of_a_range_and_with_fast_movement():
    model = sis("levy", d_I=1, cells=50, settings=ABSORBING | {"s": 1, "movement.I.power": "s", "beta": 2})
    eigenvalue = (100 * np.sin(np.pi / 100)) ** 2
    assert ef.sensitivity(model, "s").r0["s"] == pytest.approx(
        -eigenvalue * np.log(eigenvalue) / (1 + eigenvalue), rel=1e-6
    )
    fast = ef.sensitivity(sis(d_S=1e8, d_I=1e8, cells=400))
    assert (fast.r0["beta"], fast.r0["gamma"], fast.r0["d_I"]) == pytest.approx((1, -1, 0), abs=1e-5)
    assert (fast.totals["S"]["beta"], fast.totals["S"]["d_S"]) == pytest.approx((-1, 0), abs=1e-5)


def test_indices_of_a_final_size():
    result, escaped = ef.sensitivity(sir()), ef.equilibrium(sir()).totals["S"] / 1000
    assert result.totals["S"]["beta"] == pytest.approx(-3 * (1 - escaped) / (1 - 3 * escaped), rel=1e-3)
    assert result.to_dict()["totals"]["I"]["beta"] is None


def test_indices_of_a_seasonal_r0():
    flows = ["S -> I: b*(1 + a*cos(2*pi*t))*S*I", "I -> S: g*I"]
    model = scenario(
        flows,
        parameters={"a": 0.5, "b": 3, "g": 2},
        initial={"S": 0.9, "I": 0.1},
        settings={"model.period": 1},
    )
    assert ef.sensitivity(model).r0 == pytest.approx({"a": 0, "b": 1, "g": -1}, abs=1e-3)
