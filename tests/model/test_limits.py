"""Rates and derivatives at empty compartments, and the two ways of evaluating them."""

import math

import numpy as np
import pytest
from models import random_formula, scenario

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.model.formulas.expression import walk
from epifield.system.compiled.rates import CompiledRates


def system_of(rate, cells=None, **tables):
    parameters = {"a": 2, "K": 4, "none": 0, "N": "S + I", "load": "a/I"}
    start = {"S": 1, "I": 1}
    return discretise(
        scenario([f"-> S: {rate}"], cells=cells, parameters=parameters, initial=start, **tables)._model
    )


@pytest.mark.parametrize(
    ("rate", "value", "slope"),
    [
        ("min(1, a/I)", 1, 0),
        ("I*min(1, load)", 0, 1),
        ("I*min(1, none/I)", 0, 0),
        ("I*min(1, a/(none + I))", 0, 1),
        ("I/(1 + K/I)", 0, 0),
        ("S/(1 + K/I)", 0, 3 / 4),
        ("S/(1 + (K/I)^2)", 0, 0),
        ("exp(-a/I)", 0, 0),
        ("I*tanh(a/I)", 0, 1),
        ("S*I/N", 0, 1),
        ("(1 - exp(-a*I))/I*I", 0, 2),
        ("(1 - exp(-a*I))/I", 2, -2),
        ("(1 - 0.5^I)/I", math.log(2), -(math.log(2) ** 2) / 2),
        ("log(1 + a*I)/I", 2, -2),
        ("(sqrt(1 + I) - 1)/I", 1 / 2, -1 / 8),
        ("(1 - cos(I))/I^2", 1 / 2, 0),
        ("tanh(a*I)/sin(I)", 2, 0),
        ("(1 + I)^(1/I)", math.e, -math.e / 2),
        ("I*max(1, a/I)", 2, 0),
        ("I^2*log(1/I)", 0, 0),
        ("I^1.5*sqrt(K/I)", 0, 2),
        ("min(I, a)/I*I", 0, 1),
        ("where(I > 0, I*I/I, 0)", 0, 1),
    ],
)
def test_rates_and_slopes_take_their_limits(rate, value, slope):
    system = system_of(rate)
    state = np.array([[3.0], [0.0]])
    assert system.rates(0.0, state)[0, 0] == pytest.approx(value, abs=1e-12)
    assert system.jacobian(0.0, state).dense[0, 1] == pytest.approx(slope, abs=1e-12)
    state[1] = 1e-320
    assert np.isfinite(system.rates(0.0, state)).all()


@pytest.mark.parametrize(
    ("rate", "value", "slope"),
    [
        ("S*I/N", 0, 0),
        ("I/N", 0, 0),
        ("I*(1 + S/N*min(1, a/I))", 0, 1),
        ("I/N*min(I + S, K)", 0, 1),
        ("min(I, K*I/N)", 0, 1),
        ("(1 - exp(-a*N))/N", 2, -2),
    ],
)
def test_an_empty_cell(rate, value, slope):
    system, state = system_of(rate), np.zeros((2, 1))
    assert system.rates(0.0, state)[0, 0] == pytest.approx(value)
    assert system.jacobian(0.0, state).dense[0, 1] == pytest.approx(slope)


@pytest.mark.parametrize(
    "rate",
    [
        "a*S*I/N",
        "S*(a*I/N)",
        "a/N*S*I",
        "a*S*J(I)/J(N)",
        "S*J(I/N)",
        "S*I/(1 + a*I^2)",
        "I/(K + I)",
        "where(N > 0, S*I/N, 0)",
        "S*(1 - N/K)",
    ],
)
def test_the_usual_quotients_need_no_series(rate):
    system = system_of(rate, cells=4, kernels={"J": {"shape": "gaussian", "scale": 0.2}})
    assert not any(node.op == "limit" for node in walk(system.model.dynamics()))


def test_a_rate_without_a_finite_limit_is_refused():
    with pytest.raises(ef.InputError, match="infinite"):
        ef.r0(scenario(["S -> I: S*I", "I -> S: S/I"], initial={"S": 1}))


@pytest.mark.parametrize("cells", [None, 6])
@pytest.mark.parametrize(
    ("infection", "recovery", "r0"),
    [
        ("0.3*S*I", "0.05*I + 0.45*I*min(1, 0.01/I)", 0.6),
        ("S/(1 + 4/I)", "0.1*I*tanh(3/I)", 2.5),
        ("S*J((1 - exp(-0.3*I))/I*I)/J(1)", "0.1*I + I*exp(-1/I)", 3),
    ],
)
def test_r0_takes_the_limits(infection, recovery, r0, cells):
    kernels = {"J": {"shape": "gaussian", "scale": 0.2}}
    flows = [f"S -> I: {infection}", f"I -> S: {recovery}"]
    model = scenario(flows, cells=cells, kernels=kernels, initial={"S": 0.99, "I": 0.01})
    assert ef.r0(model).value == pytest.approx(r0, rel=1e-7)


@pytest.mark.filterwarnings("ignore:The infected change little in a period")
def test_a_seasonal_r0_takes_the_limits():
    flows = ["S -> I: (1 + 0.5*cos(2*pi*t))*S/(1 + 4/I)", "I -> S: 0.1*I*min(1, 3/I)"]
    model = scenario(flows, initial={"S": 0.99, "I": 0.01}, settings={"model.period": 1})
    assert ef.r0(model).value == pytest.approx(2.5, rel=1e-4)


def test_beds_fill_from_empty():
    flows = ["S -> I: 0.3*S*I/1e5", "I -> R: 0.095*I", "I -> H: 0.005*I*min(1, 200/H)", "H -> R: 0.1*H"]
    model = scenario(flows, "S I H R", initial={"S": 99990, "I": 10}, time={"save": [60]})
    assert ef.simulate(model)["totals"].sel(compartment="H").item() == pytest.approx(510.589, rel=2e-4)


@pytest.mark.parametrize("seed", range(2))
def test_compiled_rates_are_numpys_even_where_they_are_no_number(seed):
    rng = np.random.default_rng(seed)
    formulas = ["where(sqrt(S - 0.5) > 0.1, 1, 2)", *(random_formula(rng, 1 + k % 3) for k in range(40))]
    names = [f"U{k}" for k in range(len(formulas))]
    # Switched on later, since a rate that is NaN at the start is refused.
    flows = [f"-> {name}: where(t > 1, S + {f}, 0)" for name, f in zip(names, formulas, strict=True)]
    model = scenario(flows, " ".join(["S", "I", *names]), cells=64, parameters={"a": 2, "N": "S + I"})
    system = discretise(model._model)
    state = rng.choice([0, 0, 0.25, 0.5, 1, 1.7], system.shape)
    plain = system.rates(2.0, state)
    assert np.isnan(plain[2]).any() and np.isfinite(plain).mean() > 0.5
    np.testing.assert_allclose(CompiledRates(system).rates(2.0, state), plain, rtol=1e-12, atol=1e-14)
