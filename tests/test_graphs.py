"""Reachability, against powers of the matrix of links."""

import numpy as np
import pytest

from epifield import graphs


@pytest.mark.parametrize("seed", range(5))
def test_all_ways_to_ask_agree_with_powers_of_the_matrix(seed):
    links = np.random.default_rng(seed).random((12, 12)) < 0.11

    def paths(matrix):
        return np.linalg.matrix_power(matrix + np.eye(12), 12) > 0

    leads = paths(links)
    assert np.array_equal(graphs.closure(links), leads)
    found = graphs.reached([0, 5], lambda k: np.flatnonzero(links[k]))
    assert found == set(np.flatnonzero(leads[0] | leads[5]))
    for connection, together in {"strong": leads & leads.T, "weak": paths(links | links.T)}.items():
        labels = graphs.component_labels(links, connection)
        assert np.array_equal(labels[:, None] == labels, together)
        assert graphs.components(links, connection) == sorted({tuple(np.flatnonzero(r)) for r in together})
    labels = graphs.connected(12, *np.nonzero(links))
    assert np.array_equal(labels[:, None] == labels, paths(links | links.T))
