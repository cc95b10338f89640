"""Compiled drift, taxis and cross-diffusion, held against NumPy's."""

import numpy as np
import pytest

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.solvers.ode.chebyshev import Chebyshev
from epifield.solvers.ode.explicit import Explicit
from epifield.system.dynamics import SystemDynamics

CONDITIONS = ["reflecting", "absorbing", "free", {"value": "1 + x"}, {"loss": 2, "inflow": "x"}]
SHAPES = [[23], [35, 9], [6, 4, 5], [7, 1], [1, 6], [2, 2]]


def drifting(dimension):
    drift = ["3*cos(4*x)", "x - 0.5", -2][:dimension]
    return {
        "S": {"law": "fick", "rate": 0.02, "drift": [0.5, -1, 2][:dimension]},
        "I": {"law": "fokker-planck", "rate": "0.01*(1 + x)", "drift": drift},
        "R": {"drift": drift},
    }


def seeking(dimension):
    return {
        "S": {
            "law": "fick",
            "rate": "0.02*(1 + x)*(1 + R)",
            "taxis": {"I": "-0.01*S/(S + I)"},
            "drift": ["sin(t) - x"] * dimension,
        },
        "I": {"law": "fokker-planck", "rate": "0.02*(1 + x + t)*(1 + I)", "cross": {"S": "0.001*I"}},
        "R": {"law": "fick", "rate": 0.02},
    }


def both(movement, cells, edges=None, **domain):
    scenario = ef.Scenario(
        domain={axis: [0, 1] for axis in "xyz"[: len(cells)]} | {"cells": cells, **domain},
        model={"compartments": ["S", "I", "R"], "flows": ["S -> I: S*I", "I -> R: I"]},
        parameters={"seen": "K(I)"},
        kernels={"K": {"shape": "gaussian", "scale": 0.2}},
        movement=movement,
        edges=edges or {},
        initial={"S": 1, "I": 1},
    )
    plain, fast = (SystemDynamics(discretise(scenario._model)) for _ in range(2))
    fast.compile()
    return plain, fast, np.random.default_rng(0).uniform(0.5, 1.5, plain.system.shape)


def assert_same_rates(plain, fast, state):
    for t in (0.0, 0.7):
        expected = plain.rates(t, state)
        np.testing.assert_allclose(fast.rates(t, state), expected, atol=1e-13 * np.abs(expected).max())


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
@pytest.mark.parametrize("edge", ["reflecting", "periodic"])
@pytest.mark.parametrize("inside", ["1", "abs(x - 0.3) > 0.06"])
@pytest.mark.parametrize("cells", SHAPES)
@pytest.mark.parametrize("movement", [drifting, seeking])
def test_fused_steps_are_numpys(movement, cells, inside, edge):
    plain, fast, state = both(movement(len(cells)), cells, inside=inside, edge=edge)
    assert fast.loops is not None
    assert_same_rates(plain, fast, state)
    for method in (Explicit, Chebyshev):
        expected, found = (method(each).attempt(0.1, state, 2e-3, 5e3, None) for each in (plain, fast))
        np.testing.assert_allclose(found.state, expected.state, rtol=1e-12)
        np.testing.assert_allclose(found.error, expected.error, rtol=1e-4, atol=1e-14)


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
@pytest.mark.parametrize("turn", range(len(CONDITIONS)))
@pytest.mark.parametrize("inside", ["1", "abs(x - 0.3) > 0.1"])
@pytest.mark.parametrize("cells", SHAPES[:3])
@pytest.mark.parametrize("movement", [drifting, seeking])
def test_every_edge_gives_numpys_rates(movement, cells, inside, turn):
    edges = {
        name: {side: CONDITIONS[(turn + row + k) % 5] for k, side in enumerate(("x_low", "x_high", "all"))}
        for row, name in enumerate("SIR")
    }
    plain, fast, state = both(movement(len(cells)), cells, edges, inside=inside)
    assert movement is seeking or fast.loops is not None
    assert_same_rates(plain, fast, state)


def test_fluxes_beside_kernels_give_numpys_rates():
    movement = {
        "S": {"law": "jump", "kernel": "K", "rate": 1, "taxis": {"seen": -2}},
        "I": {"law": "levy", "power": 0.6, "rate": 0.1, "drift": [1, "x"]},
        "R": {"law": "fick", "rate": 0.1},
    }
    assert_same_rates(*both(movement, [12, 9]))


@pytest.mark.parametrize("peclet", [0, 1e-200, 1e-9, 0.01, 1, 3, 10, 30, 100, 699, 701, 1e9])
def test_the_fitted_flux_is_exact_at_any_peclet_number(peclet):
    plain, fast, state = both({"S": {"law": "fick", "rate": 1, "drift": f"{8 * peclet}*cos(t)"}}, [8])
    assert_same_rates(plain, fast, state)
    assert fast.rates(0.0, state * (np.arange(8) == 4))[0, [3, 5]].min() >= 0


def test_a_rate_that_turns_negative_is_refused_by_compiled_loops_too():
    _, fast, state = both({"S": {"law": "fick", "rate": "1 - t", "taxis": {"I": 1}}}, [8])
    with pytest.raises(ef.InputError, match=r"S\.rate"):
        fast.rates(2.0, state)
