import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import scenario

import epifield as ef
from epifield.analysis.setup import discretise


def value_of(formula, **parameters):
    model = scenario(
        ["S -> I: S*I"], parameters=parameters, initial={"S": 2, "I": 3}, measures={"m": formula}
    )
    system = discretise(model._model)
    return system.measures(0.5, system.initial)["m"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2 + 3*4 - 6/3", 12),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2 - 1 - 1", -1),
        ("1e-3 + .5 + 5.", 5.501),
        ("1 < S < I", 1),
        ("1 < I < S", 0),
        ("not S > I and (S == 2 or I != 3)", 1),
        ("(S >= 2) + (I <= 2)", 1),
        ("where(t > 0.4, S, log(-1))", 2),
        ("min(S, I, 1) + max(S, I)", 4),
        ("sin(pi/6) + cos(0) + tan(pi/4) + exp(log(S)) + sqrt(9) + tanh(0) + abs(-I)", 10.5),
        ("integral(S) + mean(I) + sup(S) + inf(I)", 10),
    ],
)
def test_arithmetic(formula, expected):
    assert value_of(formula) == pytest.approx(expected)


def test_names_that_other_languages_reserve_are_the_users():
    assert value_of("lambda*gamma*N*E*e", **{"lambda": 2, "gamma": 3, "N": "S + I", "E": 7, "e": 1}) == 210


@pytest.mark.parametrize(
    ("pasted", "expected"),
    [
        ("β·S×I − γ", 11),
        ("S² + I⁻¹", 4 + 1 / 3),
        ("β₁ ∗ S", 10),
        ("μ÷2", 2),
        ("2π", None),
        ("S ≤ I", 1),
        ("𝛽\u00a0+ 1", 3),
    ],
)
def test_formulas_pasted_from_a_paper(pasted, expected):
    parameters = {"beta": 2, "γ": 1, "beta_1": 5, "µ": 4}
    if expected is None:
        with pytest.raises(ef.InputError, match=r"Write \* between factors"):
            value_of(pasted, **parameters)
    else:
        assert value_of(pasted, **parameters) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("βSI", r"Did you mean 'beta\*S\*I'"),
        ("betta*S", "Did you mean 'beta'"),
        ("ln(S)", r"log\(...\)"),
        ("beta(S + 1)", r"beta\*\(...\)"),
        ("beta*[S + 1]", "round brackets"),
        ("|S|", "abs"),
        ("0,5*S", "decimals with a point"),
        ("(S + 1", "close every bracket"),
        (r"\frac{S}{I}", "LaTeX"),
        ("S if I else 0", "where"),
        ("max(S)", "sup"),
        ("x", "no axis x"),
        ("__import__('os').getcwd()", "not Python code"),
        ("np.exp(S)", "not Python code"),
    ],
)
def test_hints(formula, hint):
    with pytest.raises(ef.InputError, match=hint) as caught:
        value_of(formula, beta=2)
    assert "[measures] m" in str(caught.value)


def test_huge_formulas_end_at_once():
    with pytest.raises(ef.InputError, match="infinite"):
        value_of("a", a="9^9^9^9")
    doubling = {"a0": "S"} | {f"a{k + 1}": f"a{k} + a{k}" for k in range(200)}
    assert value_of("a200", **doubling) == 2.0**201
    chain = {"a0": 1} | {f"a{k + 1}": f"a{k} + 1" for k in range(1500)}
    assert value_of("a1500", **chain) == 1501
    assert value_of("+".join(["S"] * 4000)) == 8000
    with pytest.raises(ef.InputError, match="limit is 10,000"):
        value_of("+".join(["S"] * 6000))
    for deep in ("(" * 2000 + "S" + ")" * 2000, "-" * 2000 + "S", "2^" * 2000 + "2", "not " * 2000 + "S"):
        with pytest.raises(ef.InputError, match="nested more than"):
            value_of(deep)


PIECES = [
    "S",
    "I",
    "beta",
    "x",
    "t",
    "K",
    "1",
    "0",
    "2.5",
    "1e308",
    "(",
    ")",
    ",",
    "->",
    ":",
    " ",
    "²",
    "−",
    "β",
]
PIECES += [
    "+",
    "-",
    "*",
    "/",
    "^",
    "<",
    "==",
    " and ",
    "not ",
    "where",
    "min",
    "log",
    "sqrt",
    "sup",
    "integral",
]
TEXTS = st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=14).map("".join)


@settings(max_examples=600, derandomize=True, deadline=None)
@given(TEXTS, st.sampled_from(["{}", "S -> I: {}", "S -> I: S*I*({})"]), st.booleans())
def test_any_text_gives_a_model_or_our_own_error(text, frame, as_parameter):
    flow, beta = ("S -> I: beta*S*I", text) if as_parameter else (frame.replace("{}", text), 1)
    try:
        kernels = {"K": {"shape": "bump", "scale": 0.3}}
        model = scenario(
            [flow], cells=4, parameters={"beta": beta}, kernels=kernels, initial={"S": 1, "I": "x"}
        )
        system = discretise(model._model)
    except ef.InputError as error:
        assert error.place and error.cause and error.remedy
    else:
        assert np.isfinite(system.reactions(0.0, system.initial)).all()


@pytest.mark.parametrize(
    "rate",
    [
        "S*I/(S + I + x)",
        "S^2*I^1.5 + 2^I + S^I",
        "sin(S)*cos(I) + tan(I/9) + tanh(S*I) + 3",
        "exp(-I)*log(1 + S)*sqrt(I)",
        "abs(S - I) + min(S, I) + max(S*x, I) + where(S > I, S*S, I)",
        "S*K(I*x)/K(S + I)",
        "S*K(S*K(I)) + I*integral(S*I) + mean(K(I))",
        "S*sup(I*S) + inf(I)",
    ],
)
def test_jacobian_matches_differences_and_its_own_transpose(rate):
    movement = {"S": {"law": "fokker-planck", "rate": "0.01 + x/50"}}
    model = scenario(
        [f"S -> I: S*({rate})"],
        cells=9,
        kernels={"K": {"shape": "bump", "scale": 0.3}},
        movement=movement,
        initial={"S": 1, "I": 1},
    )
    system = discretise(model._model)
    state, change, weights = np.random.default_rng(1).uniform(0.5, 2, (3, 2, 9))
    jacobian = system.jacobian(0.0, state)
    difference = (system.rates(0.0, state + 1e-6 * change) - system.rates(0.0, state - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(jacobian.apply(change), difference, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(jacobian.dense @ change.ravel(), difference.ravel(), rtol=1e-6, atol=1e-7)
    assert math.isclose(
        np.vdot(weights, jacobian.apply(change)), np.vdot(jacobian.adjoint(weights), change), rel_tol=1e-10
    )
