"""The methods for grids that are too large to factorise, made to run on small ones."""

import numpy as np
import pytest

import epifield as ef
from epifield.analysis.reproduction.invasion import invasion
from epifield.analysis.setup import discretise
from epifield.solvers.eigen import perron
from epifield.system.algebra import methods, pencil, shifted

SIS = ["S -> I: beta*S*I/(S + I)", "I -> S: I"]
SEIS = ["S -> E: beta*S*I/(S + E + I)", "E -> I: 2*E", "I -> S: I"]


def model(cells, moving, flows=SIS, beta="2 + cos(3*x)*y", edge=None, **domain):
    infected = ["E", "I"] if flows is SEIS else ["I"]
    return ef.Scenario(
        domain={"x": [0, 1], "y": [0, 1], "cells": cells, **domain},
        model={"compartments": ["S", *infected], "infected": infected, "flows": flows},
        parameters={"beta": beta},
        movement={"S": {"law": "fick", "rate": 0.1}} | dict.fromkeys(infected, moving),
        edges={name: {"all": edge} for name in infected} if edge else {},
        initial={"S": 1, "I": "0.1*x"},
    )


def without_pivots(monkeypatch):
    monkeypatch.setattr(pencil, "_SLOW_ELIMINATION", 0)
    monkeypatch.setattr(perron, "_by_arnoldi", lambda *args: pytest.fail("Balancing gave up."))


@pytest.mark.parametrize(
    ("flows", "drift", "edge", "inside"),
    [
        (SIS, [0.5, -0.2], "absorbing", "1"),
        (SIS, ["2*(y - 0.5)", "1 - 2*x"], "free", "(x - 0.5)^2 + (y - 0.5)^2 < 0.24"),
        (SEIS, ["3*y*(1 - y)", 0], None, "1"),
    ],
)
def test_balancing_finds_the_root_and_both_modes_that_pivots_do(flows, drift, edge, inside, monkeypatch):
    scenario = model(30, {"law": "fick", "rate": 0.02, "drift": drift}, flows, edge=edge, inside=inside)
    expected = ef.r0(scenario)
    growth, share = expected.growth_rate, expected._found.share
    without_pivots(monkeypatch)
    found = ef.r0(scenario)
    assert found.bounds[0] <= expected.bounds[1] and expected.bounds[0] <= found.bounds[1]
    assert found.value == pytest.approx(expected.value, rel=1e-7)
    assert found.growth_rate == pytest.approx(growth, abs=1e-6)
    np.testing.assert_allclose(found._found.mode, expected._found.mode, rtol=1e-4)
    np.testing.assert_allclose(found._found.share, share, rtol=1e-4)


def test_a_guess_from_a_coarser_grid_leads_to_the_closed_form(monkeypatch):
    scenario = model([400, 104], {"law": "fick", "rate": 0.01, "drift": [0.6, 0]}, beta=30, edge="absorbing")
    honest, sizes = perron._by_pivots, []
    monkeypatch.setattr(pencil, "_SLOW_ELIMINATION", 1e6)
    monkeypatch.setattr(perron, "_by_pivots", lambda p, guess: sizes.append(p.size) or honest(p, guess))
    assert ef.r0(scenario).value == pytest.approx(30 / (10 + 0.02 * np.pi**2), rel=1e-3)
    assert sizes == [2600]


def test_weak_drift_is_balanced_only_from_a_guess(monkeypatch):
    system = discretise(model(30, {"law": "fick", "rate": 0.02, "drift": [0.05, 0]})._model)
    expected = invasion(system)
    without_pivots(monkeypatch)
    assert expected._pencil.large_matrices(None) is None
    assert invasion(system, expected.mode**1.1).value == pytest.approx(expected.value, rel=1e-8)


@pytest.mark.filterwarnings("ignore:The principal mode has collapsed")
def test_a_mode_that_underflows_is_left_to_pivots(monkeypatch):
    scenario = model([600, 2], {"law": "fick", "rate": 1e-3, "drift": [1, 0]})
    expected = ef.r0(scenario).value
    monkeypatch.setattr(pencil, "_SLOW_ELIMINATION", 0)
    assert ef.r0(scenario).value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("moving", "inside"),
    [
        ({"law": "fick", "rate": "0.1*exp(4*sin(5*x)*cos(4*y))"}, "1"),
        ({"law": "fokker-planck", "rate": "0.1*exp(3*x)"}, "sin(9*x)*sin(9*y) > 0.05"),
        ({"law": "fick", "rate": 0.02, "drift": [1, "x"]}, "1"),
    ],
)
def test_multigrid_needs_no_more_iterations_on_a_finer_grid(moving, inside, transposed, monkeypatch):
    monkeypatch.setattr(methods, "method_for", methods.Iteration)
    monkeypatch.setattr(shifted, "_PATIENCE", 20)
    for cells in (24, 96):
        system = discretise(model(cells, moving, inside=inside)._model)
        solver = shifted.ShiftedSolver(system.jacobian(0.0, system.initial), 3.0)
        x = np.random.default_rng(0).random(system.shape)
        found = solver.solve(solver.apply(x, transposed), 1e-8, transposed)
        assert not solver.is_direct
        np.testing.assert_allclose(found, x, atol=1e-5)
