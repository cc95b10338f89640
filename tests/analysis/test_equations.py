"""The equations that SciPy is handed, against dense matrices and the commands."""

import numpy as np
import pytest
from models import LAWS, centres, movement_matrix, scenario, sis
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigs

import epifield as ef

CELLS = 40
BETA = 1.6 + np.cos(np.pi * centres(CELLS))


@pytest.mark.parametrize("law", LAWS)
def test_they_are_those_of_the_dense_matrices(law):
    system = ef.equations(sis(law))
    S, I = system.initial.reshape(system.shape)
    healthy, infected = (movement_matrix(law, rate, CELLS) for rate in (0.1, 0.05))
    net = BETA * S * I / (S + I) - I
    rates = np.append(healthy @ S - net, infected @ I + net)
    np.testing.assert_allclose(system.rhs(0, system.initial), rates, atol=1e-8)

    by_S, by_I = np.diag(BETA * (I / (S + I)) ** 2), np.diag(BETA * (S / (S + I)) ** 2 - 1)
    jacobian = sparse.csr_array(system.jacobian(0, system.initial)).toarray()
    np.testing.assert_allclose(
        jacobian, np.block([[healthy - by_S, -by_I], [by_S, infected + by_I]]), atol=1e-8
    )

    generation = np.diag(BETA) @ np.linalg.inv(np.eye(CELLS) - infected)
    np.testing.assert_allclose(system.next_generation @ np.eye(CELLS), generation, atol=1e-8)
    np.testing.assert_allclose(system.next_generation.T @ np.eye(CELLS), generation.T, atol=1e-8)


def test_scipy_finds_what_the_commands_do():
    model = sis(settings={"movement.I.drift": 0.3, "movement.S.taxis": {"I": -0.2}})
    system = ef.equations(model)
    run = solve_ivp(system.rhs, (0, 5), system.initial, "BDF", jac=system.jacobian, rtol=1e-8, atol=1e-10)
    expected = ef.simulate(model, tol=1e-8)["I"][-1]
    np.testing.assert_allclose(run.y[:, -1].reshape(system.shape)[1], expected, rtol=1e-5)
    (value,), vectors = eigs(system.next_generation, 1)
    assert value == pytest.approx(ef.r0(model).value, rel=1e-7)
    np.testing.assert_allclose(system.next_generation @ (1j * vectors), 1j * value * vectors, atol=1e-9)


def test_what_they_cannot_hold_is_said():
    late = ef.equations(scenario(["S -> I: 2*S*delay(I, 1)", "I -> S: I"], initial={"S": 1}))
    with pytest.raises(ef.InputError, match="depend on the past"):
        late.rhs(0, late.initial)
    assert late.next_generation @ [1] == pytest.approx(2)
    with pytest.raises(ef.InputError, match="80 real numbers"):
        ef.equations(sis()).rhs(0, np.ones(3))
    with pytest.raises(ef.InputError, match="Use r0"):
        _ = ef.equations(sis(beta="2 + sin(2*pi*t)", cells=4, settings={"model.period": 1})).next_generation
    with pytest.warns(ef.EpifieldWarning, match="Caputo"):
        ef.equations(sis(settings={"model.time_order": 0.8}))
    with pytest.warns(ef.EpifieldWarning, match="leaves out"):
        ef.equations(sis(events=[{"at": 1, "set": {"gamma": 2}}]))
