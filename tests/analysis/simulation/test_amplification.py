"""Courses that amplify the errors of their steps are right all the same, or warn."""

import numpy as np
import pytest
from models import scenario, sis
from scipy.integrate import solve_ivp

import epifield as ef
from epifield.analysis.simulation import simulate

TIMES = np.arange(0, 101, 5.0)


def turing(shape, start):
    domain = {axis: [0, 10] for axis in "xy"[: len(shape)]} | {"cells": list(shape)}
    return ef.load("turing").set({"domain": domain, "initial.I": start, "time.save": TIMES.tolist()})


def reference(found):
    """The same cells, by SciPy."""
    start = np.array([found[name].values[0] for name in "SI"])

    def laplacian(u):
        padded = [
            np.pad(u, [(a == axis,) * 2 for a in range(u.ndim)] * np.array(1), "edge")
            for axis in range(u.ndim)
        ]
        return sum(np.diff(p, 2, axis) * (u.shape[axis] / 10) ** 2 for axis, p in enumerate(padded))

    def rates(t, u):
        S, I = u.reshape(start.shape)
        cases = 35 * S * I**2
        return np.ravel([1 - cases - S + 4 * laplacian(S), cases - 2.8 * I + laplacian(I)])

    solved = solve_ivp(rates, (0, 100), start.ravel(), "DOP853", TIMES, rtol=1e-11, atol=1e-12)
    return solved.y.T.reshape(-1, *start.shape)[:, 1]


@pytest.mark.parametrize(
    "shape, start",
    [
        ((20,), "0.236 + 1e-4*cos(0.3*pi*x)"),
        ((20, 3), "0.236 + 1e-4*cos(0.3*pi*x)*(1 + y/1000)"),
        ((1,), 0.236),
    ],
)
def test_a_grown_pattern_and_a_long_oscillation_meet_the_tolerance(shape, start):
    found = ef.simulate(turing(shape, start))
    true = reference(found)
    assert np.abs(found["I"].values - true).max() < 2e-5 * true.max()


def test_a_folder_holds_the_finer_pass_and_resumes_to_it(tmp_path, monkeypatch):
    model, record, calls = turing((20,), "0.236 + 1e-4*cos(0.3*pi*x)"), simulate.Recorder.record, []

    def interrupted(*args):
        calls.append(None)
        if len(calls) == len(TIMES) + 8:
            raise KeyboardInterrupt
        return record(*args)

    monkeypatch.setattr(simulate.Recorder, "record", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ef.simulate(model, out=tmp_path)
    with ef.simulate(model, out=tmp_path, resume=True) as resumed:
        assert np.array_equal(resumed["I"], ef.simulate(model)["I"])


def test_chaos_is_a_warning():
    """Hastings and Powell's food chain."""
    flows = [
        "-> X: X",
        "X ->: X^2",
        "X -> Y: 5*X*Y/(1 + 3*X)",
        "Y -> Z: 0.1*Y*Z/(1 + 2*Y)",
        "Y ->: 0.4*Y",
        "Z ->: 0.01*Z",
    ]
    model = scenario(flows, "X Y Z", "", initial={"X": 0.8, "Y": 0.2, "Z": 9}, time={"end": 2000})
    with pytest.warns(ef.EpifieldWarning, match="amplifies small errors, so from t = "):
        ef.simulate(model, tol=1e-3)


@pytest.mark.parametrize("beta", ["1.6 + cos(pi*x)", "2 + sin(t)", "where(t < 30, 2, 4)"])
def test_an_ordinary_course_takes_one_pass(beta, monkeypatch):
    monkeypatch.delattr(simulate, "_confirmed")
    ef.simulate(sis(beta=beta).set({"time": {"end": 60}, "initial.I": "1e-6*(x < 0.2)"}))
