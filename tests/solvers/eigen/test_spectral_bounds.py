"""The bound of a cooperative matrix and the real root under a delay, against closed forms."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import lambertw

from epifield.solvers.eigen.characteristic import real_root
from epifield.solvers.eigen.perron import matrix_bound


@pytest.mark.parametrize("size", [10, 50, 300])
@pytest.mark.parametrize("diagonal", [-5.0, 1.0])
@pytest.mark.parametrize("ahead", [1.0, 1.5])
def test_the_bound_of_a_walk_with_drift_is_that_of_the_closed_form(size, diagonal, ahead):
    matrix = sparse.diags_array([1.0, diagonal, ahead], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    expected = diagonal + 2 * np.sqrt(ahead) * np.cos(np.pi / (size + 1))
    assert matrix_bound(matrix) == pytest.approx(expected, rel=1e-9)


def test_a_bound_of_zero_is_found():
    rates = np.random.default_rng(0).random((60, 60))
    assert matrix_bound(sparse.csr_array(rates - np.diag(rates.sum(axis=0)))) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(("decay", "gain", "lag"), [(1, 3, 2), (1, 0.2, 2), (50, 1e-9, 5)])
def test_the_real_root_of_one_delayed_equation_is_lamberts(decay, gain, lag):
    expected = lambertw(gain * lag * np.exp(decay * lag)).real / lag - decay
    assert real_root(lambda rate: gain * np.exp(-rate * lag) - decay, [lag]) == pytest.approx(expected, 1e-9)


def test_without_lags_the_root_is_the_bound_and_beyond_overflow_there_is_none():
    assert real_root(lambda rate: -1e4, []) == -1e4
    assert real_root(lambda rate: -1e4, [1.0]) is None


def test_a_matrix_that_is_not_cooperative_gets_no_bound():
    # Its rows sum to −1 at most, though its rightmost eigenvalue is near 2.
    matrix = sparse.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(100, 100), format="csr")
    assert matrix_bound(matrix) is None
