"""Exponential steps that leave out the modes without weight."""

import numpy as np
import pytest

import epifield as ef
from epifield.solvers.ode import exponential
from epifield.space.grid import Grid
from epifield.space.transform import Transform


@pytest.mark.parametrize("edge", ["reflecting", "absorbing"])
@pytest.mark.parametrize("shape", [(20, 31), (9, 3, 12)])
def test_leading_modes_are_those_of_the_whole_transform(shape, edge):
    transform = Transform(Grid(shape, (0,) * len(shape), (1,) * len(shape), edge))
    field, leading = np.random.default_rng(0).random(np.prod(shape)), transform.leading(5)
    modes, kept = transform.forward(field), (slice(5),) * len(shape)
    np.testing.assert_allclose(leading.forward(field), modes[kept], atol=1e-13)
    cut = np.zeros(shape)
    cut[kept] = modes[kept]
    np.testing.assert_allclose(leading.backward(modes[kept]), transform.backward(cut), atol=1e-13)


def courses(monkeypatch, flows, start, law, end, cells=(80, 64), tol=1e-5, tighter=1):
    """With and without truncation, and the counts of modes that the first kept in its steps."""
    scenario = ef.Scenario(
        domain={"x": [0, 1], "y": [0, 1], "cells": list(cells)},
        model={"compartments": ["u"], "flows": flows},
        movement={"u": law},
        initial={"u": start},
        time={"save": np.linspace(0, end, 5).tolist()},
    )
    honest, counts = exponential.Exponential.accept, []
    with monkeypatch.context() as patch:
        patch.setattr(
            exponential.Exponential, "accept", lambda self: counts.append(self._count) or honest(self)
        )
        found = ef.simulate(scenario, tol=tol)["u"].values
    monkeypatch.setattr(exponential, "_TRUNCATED_CELLS", np.inf)
    return found, ef.simulate(scenario, tol=tol / tighter)["u"].values, counts


LEVY = {"law": "levy", "rate": 1, "power": 0.7}


def test_a_smooth_course_keeps_few_modes_and_its_accuracy(monkeypatch):
    flows = ["-> u: (2 + cos(pi*x)*cos(pi*y))*u", "u ->: u^2"]
    found, tight, counts = courses(monkeypatch, flows, "0.1 + 0.05*sin(7*x*y)", LEVY, 4, tighter=30)
    assert counts[0] is None and counts[-1] <= 24
    np.testing.assert_allclose(found, tight, rtol=2e-5)


def test_modes_come_back_for_a_sharp_source_that_starts_late(monkeypatch):
    flows = ["-> u: 1 + 50*exp(-((x - 0.3)^2 + (y - 0.6)^2)/2e-4)*max(0, t - 1.2)^3", "u ->: u"]
    found, tight, counts = courses(monkeypatch, flows, "2", LEVY, 2, tighter=30)
    assert any(counts) and counts[-1] is None
    np.testing.assert_allclose(found, tight, rtol=2e-5)


def test_a_faint_fine_pattern_that_can_grow_is_kept(monkeypatch):
    """It starts far below the tolerance, on a state that is unstable."""
    flows, law = ["-> u: 10*u", "u ->: 10"], {"law": "fick", "rate": 1e-4}
    found, whole, counts = courses(monkeypatch, flows, "1 + 1e-9*cos(40*pi*x)", law, 1, (600, 8))
    assert counts and np.ptp(found[-1]) > 1e-6
    assert np.ptp(found[-1]) == pytest.approx(np.ptp(whole[-1]), rel=1e-3)


def test_a_field_that_is_slight_in_places_stays_accurate_there(monkeypatch):
    flows, law = ["u ->: 0.1*u"], {"law": "fick", "rate": 0.02}
    found, whole, counts = courses(monkeypatch, flows, "1e-6 + exp(-(x^2 + y^2)/0.01)", law, 1, tol=1e-3)
    assert any(counts)
    np.testing.assert_allclose(found, whole, rtol=1e-4)
