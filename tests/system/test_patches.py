"""Patches against dense matrices, closed forms and theorems."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.integrate import solve_ivp

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.space.kernels.links import Links

STANDARD, MASS_ACTION = "beta*S*I/(S + I)", "beta*S*I/500"


def network(seed, size, links=3.0):
    """Uneven and directed. With few links it falls into pieces, and some patches are left for good."""
    random = np.random.default_rng(seed)
    matrix = random.lognormal(size=(size, size)) * (random.random((size, size)) < links / size)
    np.fill_diagonal(matrix, 0)
    values = {"beta": random.uniform(0.05, 0.6, size), "gamma": random.uniform(0.1, 0.4, size)}
    return matrix, values | {"people": random.uniform(100, 1000, size), "d_S": 0.3, "d_I": 0.1}


def generator(matrix):
    return matrix.T - np.diag(matrix.sum(axis=1))


def sis(matrix, values, infection=STANDARD, flows=(), **kernels):
    return ef.Scenario(
        domain={"patches": [f"p{k}" for k in range(len(values["beta"]))]},
        model={
            "compartments": ["S", "I"],
            "infected": ["I"],
            "flows": [f"S -> I: {infection}", "I -> S: gamma*I", *flows],
        },
        parameters=values,
        kernels={"M": matrix, **kernels},
        movement={name: {"law": "jump", "kernel": "M", "rate": f"d_{name}"} for name in "SI"},
        initial={"S": "0.99*people", "I": "0.01*people"},
        time={"save": [0, 20]},
    )


def radius(gains, losses):
    return np.abs(linalg.eigvals(gains @ linalg.inv(losses))).max()


@pytest.mark.parametrize("seed", range(12))
def test_r0_and_the_growth_rate_on_random_networks(seed):
    matrix, values = network(seed, size=(5, 30, 120)[seed % 3], links=(1.2, 2, 6, 60)[seed % 4])
    move = generator(matrix)
    gains = np.diag(values["beta"] * (linalg.expm(1e5 * move) @ values["people"]) / 500)
    losses = np.diag(values["gamma"]) - values["d_I"] * move
    result = ef.r0(sis(matrix, values, MASS_ACTION))
    assert result.value == pytest.approx(radius(gains, losses), rel=1e-7)
    assert result.growth_rate == pytest.approx(linalg.eigvals(gains - losses).real.max(), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_r0_falls_as_the_infected_travel_more(seed):
    matrix, values = network(seed, 12, links=8)
    (steady,) = linalg.null_space(generator(matrix)).T
    scenario, beta, gamma = sis(matrix, values), values["beta"], values["gamma"]
    found = [ef.r0(scenario.set(d_I=rate)).value for rate in np.geomspace(1e-8, 1e6, 8)]
    assert (np.diff(found) < 0).all()
    assert found[0] == pytest.approx((beta / gamma).max(), rel=1e-5)
    assert found[-1] == pytest.approx(steady @ beta / (steady @ gamma), rel=1e-6)


@pytest.mark.parametrize("order", [1, 0.8])
def test_a_chain_of_patches_is_fick_on_a_line(order):
    _, values = network(0, 16)
    chain = sis(16**2 * (np.eye(16, k=1) + np.eye(16, k=-1)), values | {"d_S": 0.01, "d_I": 0.002})
    chain = chain.set({"model.time_order": order})
    laws = {"movement.S.law": "fick", "movement.I.law": "fick", "kernels.M": {"shape": "tophat", "scale": 1}}
    line = chain.set({"domain": {"x": [0, 1], "cells": 16}, **laws})
    assert ef.r0(chain).value == pytest.approx(ef.r0(line).value, rel=1e-9)
    for solve in (lambda s: ef.equilibrium(s).fields, lambda s: ef.simulate(s, tol=1e-7)):
        np.testing.assert_allclose(solve(chain)["I"].values, solve(line)["I"].values, rtol=1e-5)


def test_rates_by_origin_and_in_time_against_scipy():
    matrix, values = network(1, 20)
    own = np.linspace(0, 2, 20)
    scenario = sis(matrix, values | {"own": own, "d_I": "own*(1 + sin(t))"}, MASS_ACTION)

    def rates(t, u):
        S, I = u.reshape(2, -1)
        net, move = (values["beta"] * S / 500 - values["gamma"]) * I, generator(matrix)
        return np.append(0.3 * move @ S - net, move @ (own * (1 + np.sin(t)) * I) + net)

    start = np.append(0.99 * values["people"], 0.01 * values["people"])
    expected = solve_ivp(rates, [0, 20], start, rtol=1e-10, atol=1e-10).y[20:, -1]
    found = ef.simulate(scenario, tol=1e-7)["I"][-1]
    np.testing.assert_allclose(found, expected, atol=1e-5 * expected.max())


def test_pieces_keep_their_own_totals():
    _, values = network(2, 5)
    matrix = linalg.block_diag([[0, 1], [3, 0]], [[0, 2], [0.5, 0]], [[0]])
    fields = ef.equilibrium(sis(matrix, values)).fields
    kept = np.bincount([0, 0, 1, 1, 2], fields["S"] + fields["I"])
    np.testing.assert_allclose(kept, np.bincount([0, 0, 1, 1, 2], values["people"]), rtol=1e-10)
    alone = values["people"][4] * max(0, 1 - values["gamma"][4] / values["beta"][4])
    assert float(fields["I"].sel(patch="p4")) == pytest.approx(alone, rel=1e-8)


def test_a_patch_that_empties_is_named_if_r0_rests_on_it():
    values = {"beta": np.array([2, 0.1]), "gamma": 0.2, "people": 100, "d_S": 0.1, "d_I": 0.1}
    with pytest.warns(ef.EpifieldWarning, match="the patch 'p0', which empties"):
        assert ef.r0(sis([[0, 1], [0, 0]], values)).value == pytest.approx(2 / 0.3)


def test_a_deserted_hot_spot_does_not_make_the_equilibrium_unstable():
    values = {"beta": np.array([2, 0.4]), "gamma": 0.2, "people": 100, "d_S": 0.1, "d_I": 0.1}
    steady = ef.equilibrium(sis([[0, 1], [0, 0]], values).set({"initial.I": {"values": [0, 1]}}))
    assert steady.stable and steady.totals["I"] == pytest.approx(199 / 2)


def test_a_dead_end_without_recovery_is_refused():
    values = {"beta": np.ones(2), "gamma": np.array([1.0, 0]), "people": 100, "d_S": 0, "d_I": 0.1}
    with pytest.raises(ef.InputError, match="nobody ever leaves I"):
        ef.r0(sis([[0, 1], [0, 0]], values))


def test_commuting_against_its_next_generation_matrix():
    matrix, values = network(3, 25)
    scenario = sis(
        {"matrix": matrix + 4 * np.eye(25), "normalise": True},
        values | {"d_S": 0, "d_I": 0},
        "S*Home(beta*M(I)/M(S + I))",
        Home={"reverse": "M"},
    )
    time, people = (matrix + 4 * np.eye(25)) / (matrix.sum(axis=1, keepdims=True) + 4), values["people"]
    gains = np.diag(people) @ time @ np.diag(values["beta"] / (time.T @ people)) @ time.T
    result = ef.r0(scenario)
    assert result.value == pytest.approx(radius(gains, np.diag(values["gamma"])), rel=1e-8)
    np.testing.assert_allclose(result.fields["local_r0"], values["beta"] / values["gamma"])


STILL = {"d_S": 0, "d_I": 0}
HOME = {"Home": {"reverse": "M"}}
PULLED = {"Home": {"reverse": "M", "normalise": True, "attraction": "people"}}
LINKED = {
    "migration": ({"d_I": "beta"}, STANDARD, (), {}),
    "a shifting population": ({}, MASS_ACTION, (), {}),
    "births and crowding": ({}, MASS_ACTION, ("-> S: people/100", "S ->: S^2/5e4"), {}),
    "contacts at a distance": (STILL | {"near": "M(people)"}, "beta*S*(I + M(I))/(people + near)", (), {}),
    "commuting": (STILL, "S*Home(beta*M(I)/M(S + I))", (), HOME),
    "commuting part-time": (STILL | {"f": "beta*(I + M(I))/(S + I + M(S + I))"}, "S*(f + Home(f))", (), HOME),
    "a reverse that is scaled": ({}, "beta*S*Home(I)/500", (), PULLED),
}


@pytest.mark.parametrize("name", LINKED)
def test_each_link_changes_r0_as_its_elasticity_says(name):
    changes, infection, flows, kernels = LINKED[name]
    matrix, values = network(4, 4, links=4)
    if is_time := name.startswith("commuting"):
        matrix = (matrix + np.eye(4)) / (matrix.sum(axis=1, keepdims=True) + 1)
    result = ef.r0(sis(matrix, values | changes, infection, flows, **kernels))
    links = result.fields["link_elasticity"]
    assert len(links) == 12 and (np.diff(links) <= 0).all()
    for link in links[[0, 5, -1]]:
        i, j = (int(link[end].item()[1:]) for end in ("link_from", "link_to"))
        step = np.zeros((4, 4))
        step[i, [j, i]] = 1e-3 * matrix[i, j] * np.array([1, -is_time])
        more, less = (sis(matrix + s * step, values | changes, infection, flows, **kernels) for s in (1, -1))
        slope = np.log(ef.r0(more).value / ef.r0(less).value) / 2e-3
        assert float(link) == pytest.approx(slope, rel=1e-4, abs=1e-6)
    assert result.to_dict()["links"]["cut_lowers"][0]["elasticity"] == float(links[0])


def test_links_are_withheld_where_the_population_depends_on_its_path():
    values = {"beta": np.array([0.1, 0.5, 0.3]), "gamma": 0.2, "people": 500, "d_S": 0.1, "d_I": 0.1}
    result = ef.r0(sis([[0, 1, 2], [0, 0, 0], [0, 0, 0]], values, MASS_ACTION))
    assert result.value == pytest.approx(2.5 * 4 / 3)
    assert "link_elasticity" not in result.fields and "each link does" in result.notes[-1]


def test_thresholds_sensitivities_and_seasons():
    matrix, values = network(5, 6, links=6)
    scenario = sis(matrix, values | {"c": 1}, f"c*{STANDARD}")
    result = ef.r0(scenario)
    assert ef.threshold(scenario, "c", (0.1, 10)).crossings[0] == pytest.approx(1 / result.value)
    by_links = float(result.fields["link_elasticity"].sum())
    assert ef.sensitivity(scenario).r0["d_I"] == pytest.approx(by_links, rel=1e-4)
    seasonal = scenario.set({"model.period": 10}, beta="0.3*(1 + cos(2*pi*t/10))", gamma=0.2)
    assert ef.r0(seasonal).value == pytest.approx(1.5, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_operator_bounds_its_spectrum(seed):
    matrix, values = network(seed, 15)
    if is_reversible := seed % 2:
        matrix = (matrix + matrix.T) / values["people"][:, None]
    law = discretise(sis(matrix, values | {"d_I": "beta"})._model).laws(0.0)[1]
    np.testing.assert_allclose(law.dense, generator(matrix) * values["beta"], atol=1e-14)
    np.testing.assert_allclose(law.adjoint(values["gamma"]), law.dense.T @ values["gamma"], atol=1e-14)
    spectrum = linalg.eigvals(law.dense)
    assert spectrum.real.min() >= -law.bound and np.abs(spectrum.imag).max() <= law.imaginary_bound + 1e-9
    assert (spectrum.imag**2 <= -2 * law.advection * spectrum.real + 1e-12).all()
    assert (law.imaginary_bound == 0) == is_reversible


def test_a_ring_that_leans_one_way_is_not_reversible():
    onward = np.roll(np.eye(40), 1, axis=1)
    assert Links(onward + onward.T).is_reversible and not Links(1.01 * onward + onward.T).is_reversible


@pytest.mark.parametrize("back", [0.1, 0])
def test_a_long_chain_that_leans_one_way(back):
    """It is similar to a symmetric chain, whose eigenvalues are well conditioned."""
    matrix = np.eye(300, k=1) + back * np.eye(300, k=-1)
    beta = 0.1 + 2 * np.exp(-((np.linspace(0, 1, 300) - 0.3) ** 2) / 0.02)
    even = np.diag(0.2 + 0.2 * matrix.sum(axis=1)) - 0.2 * np.sqrt(matrix * matrix.T)
    result = ef.r0(sis(matrix, {"beta": beta, "gamma": 0.2, "people": 100, "d_S": 0, "d_I": 0.2}))
    assert result.value == pytest.approx(linalg.eigvalsh(np.diag(beta), even).max(), rel=1e-6)


def test_fast_one_way_travel_round_a_ring():
    _, values = network(6, 60)
    ring = np.roll(np.eye(60), 1, axis=1)
    scenario = sis(ring, values | {"beta": np.zeros(60), "d_I": 40})
    expected = linalg.expm(20 * (40 * generator(ring) - np.diag(values["gamma"]))) @ values["people"] / 100
    np.testing.assert_allclose(ef.simulate(scenario)["I"][-1], expected, rtol=1e-3)


def test_a_large_well_connected_network_needs_no_square_matrix():
    size, random = 4000, np.random.default_rng(0)
    ends = np.repeat(range(size), 5), random.integers(size, size=5 * size)
    matrix = sparse.csr_array((random.random(5 * size), ends))
    beta = random.uniform(0.1, 0.5, size)
    values = {"beta": beta, "gamma": 0.2, "people": 100, "d_S": 0, "d_I": 0.1}
    result = ef.r0(sis(matrix, values))
    mode = result._found.mode[0]
    losses = (0.2 + 0.1 * matrix.sum(axis=1)) * mode - 0.1 * matrix.T @ mode
    np.testing.assert_allclose(beta * mode, result.value * losses, atol=1e-6)
    assert result.bounds[1] - result.bounds[0] < 1e-4
    assert "dense" not in vars(result._found.system.laws(0.0)[1])
