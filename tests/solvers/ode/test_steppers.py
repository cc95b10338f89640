import math

import numpy as np
import pytest
from models import LAWS, centres, movement_matrix, moving, order, scenario
from scipy.integrate import solve_ivp

from epifield.analysis.setup import discretise
from epifield.solvers.ode.chebyshev import Chebyshev
from epifield.solvers.ode.explicit import Explicit
from epifield.solvers.ode.exponential import Exponential
from epifield.solvers.ode.implicit import ESDIRK
from epifield.solvers.ode.memory import exponential_sum
from epifield.solvers.ode.pairs import ACCURATE, STABILISED
from epifield.system.compiled.rates import CompiledRates
from epifield.system.dynamics import SystemDynamics

CELLS = 12


def stepper_for(name, system):
    if name == "exponential":
        return Exponential(system, system.diagonal_form(0.0, system.system.initial), system.system.space.size)
    if name == "stabilised":
        return Explicit(system, STABILISED)
    return {"explicit": Explicit, "chebyshev": Chebyshev, "implicit": ESDIRK}[name](system)


def fixed_steps(stepper, system, steps, end=1.0, stiffness=60.0):
    state, h = system.system.initial, end / steps
    system.between(0.0, end)
    for step in range(steps):
        trial = stepper.attempt(step * h, state, h, stiffness, lambda error, size: error.max() / 1e-12)
        stepper.accept()
        state = trial.state
    return trial


def seasonal_sis():
    model = scenario(
        ["S -> I: (2 + sin(3*t))*(1 + x)*S*I", "I -> S: I"],
        cells=CELLS,
        movement={"S": {"law": "fick", "rate": 0.002}, "I": {"law": "fick", "rate": 0.004}},
        initial={"S": 1, "I": "0.1 + 0.05*cos(pi*x)"},
    )
    return SystemDynamics(discretise(model._model))


@pytest.mark.parametrize("name", ["explicit", "stabilised", "chebyshev", "exponential", "implicit"])
def test_each_stepper_has_its_declared_orders(name):
    system = seasonal_sis()
    moves = [movement_matrix("fick", rate, CELLS) for rate in (0.002, 0.004)]

    def rates(t, flat):
        S, I = flat.reshape(2, -1)
        net = (2 + np.sin(3 * t)) * (1 + centres(CELLS)) * S * I - I
        return np.concatenate([moves[0] @ S - net, moves[1] @ I + net])

    exact = solve_ivp(rates, (0, 1), system.system.initial.ravel(), "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    errors, estimates = [], []
    for steps in (32, 64, 128):
        stepper = stepper_for(name, system)
        trial = fixed_steps(stepper, system, steps, stiffness=10.0 * steps)
        errors.append(np.abs(trial.state.ravel() - exact).max())
        estimates.append(trial.error.max())
        assert trial.state.sum() == pytest.approx(system.system.initial.sum(), rel=1e-12)
    assert order(errors) == pytest.approx(stepper.order, abs=0.2)
    assert order(estimates) == pytest.approx(stepper.estimate_order, abs=0.2)
    assert errors[-1] < 10 * 128.0**-stepper.order


@pytest.mark.parametrize("pair", [ACCURATE, STABILISED])
def test_the_explicit_pairs_are_stable_as_far_as_they_say(pair):
    for z in np.linspace(-pair.stable, -0.3, 300):
        assert abs(np.linalg.solve(np.eye(7) - z * pair.tableau, np.ones(7))[-1]) < 0.81


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 0.999])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_the_sum_of_exponentials_is_the_caputo_kernel(alpha, tolerance):
    weights, rates = exponential_sum(alpha, 1e-6, 1e3, tolerance)
    t = np.geomspace(1e-6, 1e3, 500)
    np.testing.assert_allclose(
        np.exp(-np.outer(t, rates)) @ weights, t ** (alpha - 1) / math.gamma(alpha), rtol=tolerance
    )
    assert len(rates) < 100


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
@pytest.mark.parametrize("edge", ["reflecting", "absorbing", "periodic"])
@pytest.mark.parametrize("inside", ["1", "abs(x - 0.3) > 0.06"])
@pytest.mark.parametrize("cells", [[50], [37, 9], [33, 4, 5], [34, 1], [1, 6], [2, 2]])
def test_compiled_loops_take_the_same_steps_as_numpy(cells, inside, edge):
    model = scenario(
        [
            "S -> I: (1 + x)*(2 + sin(t))*S*I/(S + I + R)",
            "I -> R: min(I, 0.2) + I^2",
            "-> S: where(R < 0.05, 0.1, exp(-R))",
            "R -> D: R",
        ],
        "S I R D",
        cells=cells,
        edge=edge,
        settings={"domain.inside": inside},
        movement={
            "S": {"law": "fick", "rate": 0.001},
            "I": {"law": "fokker-planck", "rate": "0.001*(1 + x)*(1 + t)"},
            "R": {"law": "fick", "rate": "0.001*(2 - x)"},
        },
        initial={
            "S": "1 + x",
            "I": "0.1 + 0.1*sin(9*x)" + "*cos(7*y)" * (len(cells) > 1) + "*cos(5*z)" * (len(cells) > 2),
        },
    )
    plain, fast = (SystemDynamics(discretise(model._model)) for _ in range(2))
    fast.compile()
    assert fast.loops is not None
    for name in ("explicit", "stabilised", "chebyshev"):
        expected, found = (
            fixed_steps(stepper_for(name, system), system, 3, 0.3, 300.0) for system in (plain, fast)
        )
        np.testing.assert_allclose(found.state, expected.state, rtol=1e-12, atol=1e-15)
        np.testing.assert_allclose(found.error, expected.error, rtol=1e-5, atol=1e-14)
        np.testing.assert_allclose(found.high, expected.high, rtol=1e-12)


@pytest.mark.parametrize("law", LAWS)
def test_compiled_rates_with_terms_at_a_distance(law):
    model = scenario(
        ["S -> I: S*J(I)/J(S + I)", "I -> S: I*mean(S)"],
        cells=[45, 40],
        kernels={"J": {"shape": "gaussian", "scale": 0.1}},
        movement={"I": moving(law, 0.1)},
        initial={"S": "1 + x", "I": "x*y"},
    )
    plain, fast = (SystemDynamics(discretise(model._model)) for _ in range(2))
    fast.compile()
    np.testing.assert_allclose(*(each.rates(0.0, plain.system.initial) for each in (fast, plain)), atol=1e-11)


def test_a_change_of_value_does_not_recompile():
    def loop(beta, gamma):
        model = scenario(
            [f"S -> I: beta*S*I/(S + {gamma})", f"I -> S: {gamma + 1}*I"], cells=9, parameters={"beta": beta}
        )
        return CompiledRates(discretise(model._model))._cells._react

    assert loop(0.5, 2) == loop(0, 7) == loop("1 + x", 2.5)
