"""Each method of the linear solver, against the dense matrix."""

import numpy as np
import pytest
from models import sis

from epifield.analysis.setup import discretise
from epifield.system.algebra import methods, shifted
from epifield.system.solves import conserving, shifted_solver


@pytest.fixture
def system():
    return discretise(sis("fick", 0.01, 0.02, cells=[7, 6])._model)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("method", [methods.DenseLU, methods.SparseLU, methods.Iteration])
def test_a_method_solves_and_says_whether_it_is_exact(system, method, transposed):
    jacobian, right = system.jacobian(0.0, system.initial), np.random.default_rng(0).random(system.shape)
    matrix = 3 * np.eye(jacobian.size) - (jacobian.dense.T if transposed else jacobian.dense)
    expected = np.linalg.solve(matrix, right.ravel()).reshape(right.shape)
    solver = shifted.ShiftedSolver(jacobian, 3.0, method=method)
    np.testing.assert_allclose(solver.solve(right, 1e-11, transposed), expected, rtol=1e-8)
    assert np.allclose(solver.precondition(right, transposed), expected, 1e-9, 0) == method(jacobian).is_exact


def test_an_iteration_that_stalls_gives_way_to_a_factorisation(system, monkeypatch):
    monkeypatch.setattr(shifted, "_PATIENCE", 1)
    jacobian, x = system.jacobian(0.0, system.initial), np.random.default_rng(0).random(system.shape)
    solver = shifted.ShiftedSolver(jacobian, 3.0, method=methods.Iteration)
    assert not solver.is_direct
    np.testing.assert_allclose(solver.solve(solver.apply(x, False), 1e-12), x, rtol=1e-9)
    assert solver.is_direct


def test_a_conserving_solve_changes_no_total_however_small_the_shift(system):
    state, right = system.initial, np.random.default_rng(0).random(system.shape)
    jacobian = system.jacobian(0.0, state)
    plain = shifted.ShiftedSolver(jacobian, 1e-8, conserving(system.groups, state))
    for solver in (plain, shifted_solver(system, jacobian, state, 1e-8)):
        change = solver.solve(right, 1e-9)
        assert abs(change.sum()) < 1e-12 * np.abs(change).sum()
        np.testing.assert_allclose(
            -jacobian.apply(change), right - right.sum() * state / state.sum(), atol=1e-4
        )
