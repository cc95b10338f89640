import numpy as np
import pytest
from models import LAWS, centres, movement_matrix, moving, scenario, sir, sis
from scipy import optimize
from scipy.integrate import solve_ivp

import epifield as ef
from epifield.analysis.equilibrium import steady_state


@pytest.mark.parametrize("seed", [1e-9, 0.5])
@pytest.mark.parametrize("r0", [0.5, 0.99, 1.0001, 1.01, 30])
@pytest.mark.parametrize("law", LAWS)
def test_near_the_threshold_and_from_any_seed(law, r0, seed):
    result = ef.equilibrium(sis(law, beta=r0, settings={"initial.I": f"{seed}*x"}))
    everyone = 1.25 + seed / 2
    assert result.kind == ("endemic" if r0 > 1 else "disease-free")
    assert result.totals["I"] == pytest.approx(everyone * max(1 - 1 / r0, 0), rel=1e-7)
    assert sum(result.totals.values()) == pytest.approx(everyone, rel=1e-10)
    assert result.stable and result.residual < 1e-10


@pytest.mark.parametrize("cells", [[400], [40, 36]])
@pytest.mark.parametrize("d_I", [0, 1e-8, 1e8])
@pytest.mark.parametrize("d_S", [1e-8, 1e8])
@pytest.mark.parametrize("law", LAWS)
def test_extreme_rates(law, d_S, d_I, cells):
    result = ef.equilibrium(sis(law, d_S, d_I, beta="2.5 + cos(pi*x)", cells=cells))
    S, I = (result.fields[name].values.reshape(cells[0], -1)[:, 0] for name in "SI")
    beta, power = 2.5 + np.cos(np.pi * centres(cells[0])), 0.6 if law == "levy" else 1
    assert result.stable and sum(result.totals.values()) == pytest.approx(1.3, rel=1e-10)
    if d_I < 1:
        np.testing.assert_allclose(I, (beta - 1) * S, rtol=2e-3 if law == "levy" else 1e-4)
    else:
        assert np.ptp(I) < 1e-4 * I.max()
        assert np.mean(beta * S / (S + I)) == pytest.approx(1, rel=1e-4)
    # Adding the two equations shows that this is even.
    even = d_S**power * S + d_I**power * I
    assert np.ptp(even) < 1e-5 * even.max()


@pytest.mark.parametrize("law", LAWS)
def test_leading_eigenvalues_match_a_dense_jacobian(law):
    result = ef.equilibrium(sis(law, cells=120))
    S, I, beta = result.fields["S"].values, result.fields["I"].values, 1.6 + np.cos(np.pi * centres(120))
    by_S, by_I = np.diag(beta * I**2 / (S + I) ** 2), np.diag(beta * S**2 / (S + I) ** 2 - 1)
    dense = np.linalg.eigvals(
        np.block(
            [[movement_matrix(law, 0.1, 120) - by_S, -by_I], [by_S, movement_matrix(law, 0.05, 120) + by_I]]
        )
    )
    # The first is the zero of the conserved total.
    np.testing.assert_allclose(result.eigenvalues[:2].real, np.sort(dense.real)[::-1][1:3], rtol=1e-3)


def test_an_epidemic_without_return_ends_at_its_final_size():
    result = ef.equilibrium(sir())
    escaped = optimize.brentq(lambda s: np.log(s / 990) + 3 * (1000 - s) / 1000, 1, 900)
    assert (result.kind, result.stable) == ("disease-free", True)
    assert result.totals["S"] == pytest.approx(escaped, rel=1e-6)
    assert "family" in " ".join(result.notes)


@pytest.mark.parametrize("cells", [None, 30])
def test_slow_births_with_deep_troughs(cells):
    flows = [
        "-> S: mu",
        "S -> E: 1.2*S*I",
        "E -> I: E/8",
        "I -> R: I/5",
        *(f"{c} ->: mu*{c}" for c in "SEIR"),
    ]
    movement = {name: {"law": "fick", "rate": 0.01} for name in "SEIR"}
    model = scenario(
        flows,
        "S E I R",
        "E I",
        cells,
        parameters={"mu": 4e-5},
        movement=movement,
        initial={"S": 1, "I": 1e-6},
    )
    result = ef.equilibrium(model)
    assert (result.kind, result.stable) == ("endemic", True)
    assert result.totals["S"] == pytest.approx((1 + 8 * 4e-5) * (0.2 + 4e-5) / 1.2, rel=1e-8)
    assert result.eigenvalues[0].real == pytest.approx(-4e-5, rel=1e-3)


@pytest.mark.parametrize(("start", "expected"), [(0.10, 0.0), (0.135, 0.0), (0.14, None), (0.9, None)])
def test_with_two_stable_states_the_start_decides(start, expected):
    # I' = I ((0.5 + 4.8 I)(1 − I) − 1) has an unstable root near 0.137.
    model = scenario(["S -> I: (0.5 + 4.8*I)*S*I", "I -> S: I"], initial={"S": 1 - start, "I": start})
    upper = np.roots([-4.8, 4.3, -0.5]).max()
    assert ef.equilibrium(model).totals["I"] == pytest.approx(
        upper if expected is None else expected, rel=1e-8
    )


def test_the_fitter_strain_wins_from_a_tiny_seed():
    flows = ["S -> I: 2*S*I", "S -> J: 2.05*S*J", "I -> S: I", "J -> S: J"]
    result = ef.equilibrium(scenario(flows, "S I J", "I J", initial={"S": 0.5, "I": 0.5, "J": 1e-12}))
    assert (result.totals["I"], result.stable) == (0, True)
    assert result.totals["S"] == pytest.approx(1 / 2.05)


@pytest.mark.parametrize(("seed", "far"), [(0, 0), (1e-12, 0.5)])
def test_each_island_has_its_own_fate(seed, far):
    settings = {
        "domain.inside": "abs(x - 0.5) > 0.1",
        "initial.S": "where(x < 0.5, 2, 1)",
        "initial.I": f"where(x < 0.5, 1, {seed})",
    }
    result = ef.equilibrium(sis(beta=2, settings=settings))
    np.testing.assert_allclose(result.fields["I"].values[[0, -1]], [1.5, far], rtol=1e-8)
    assert result.stable == bool(seed)


@pytest.mark.parametrize("cells", [[15], [90], [30, 30]])
@pytest.mark.parametrize("law", LAWS)
def test_with_nobody_infected_nothing_happens(law, cells):
    model = sis(law, 50, 1e-3, beta="20 + x", cells=cells, settings={"initial.I": 0, "time.save": [100]})
    assert not ef.simulate(model)["I"].any()
    result = ef.equilibrium(model)
    assert (result.kind, result.stable, result.stable_below_order) == ("disease-free", False, None)
    assert "Nobody is infected" in " ".join(result.notes)


def oscillator(cells):
    """Susceptibles grow logistically and saturate the incidence: Rosenzweig and MacArthur's equations."""
    flows = ["-> S: S", "S ->: S^2/4", "S -> I: 2*S*I/(1 + S)", "I ->: I"]
    movement = {name: {"law": "fick", "rate": 0.01} for name in "SI"}
    return scenario(
        flows,
        cells=cells,
        movement=movement,
        initial={"S": 1.1, "I": "0.75 + 0.1*x" if cells else 0.8},
        time={"save": [380, 390, 400]},
    )


@pytest.mark.parametrize("cells", [None, 100])
def test_memory_steadies_an_oscillation_below_the_critical_order(cells):
    model = oscillator(cells)
    focus = np.linalg.eigvals([[0.125, -1], [0.375, 0]])
    critical = 2 * np.abs(np.angle(focus[0])) / np.pi
    result = ef.equilibrium(model)
    assert (result.kind, result.stable) == ("endemic", False)
    assert (result.totals["S"], result.totals["I"]) == pytest.approx((1, 0.75))
    assert result.stable_below_order == pytest.approx(critical, rel=1e-4)
    for alpha, stable in ((critical - 0.04, True), (critical + 0.04, False)):
        with_memory = model.set({"model.time_order": alpha})
        assert ef.equilibrium(with_memory).stable == stable
        swing = np.abs(ef.simulate(with_memory, tol=1e-3)["totals"].sel(compartment="S") - 1).max()
        assert swing < 0.01 if stable else swing > 0.1


def test_a_spatial_mode_can_be_the_only_unstable_one():
    flows = ["-> S: 0.9", "S -> I: S*I^2", "-> I: 0.1", "I ->: I"]
    movement = {"S": {"law": "fick", "rate": 0.04}, "I": {"law": "fick", "rate": 0.001}}
    even = {"initial": {"S": 0.9, "I": 1}, "movement": movement}
    assert ef.equilibrium(scenario(flows, **even)).stable
    result = ef.equilibrium(scenario(flows, cells=200, **even))
    waves = (400 * np.sin(np.pi * np.arange(200) / 400)) ** 2
    fastest = max(np.linalg.eigvals([[-1 - 0.04 * k, -1.8], [1, 0.8 - 0.001 * k]]).real.max() for k in waves)
    assert not result.stable
    assert result.eigenvalues[0].real == pytest.approx(fastest, rel=1e-3)


def test_no_steady_state_is_an_error_that_names_the_compartment():
    flows = ["-> S: 1", "S -> I: 3*S*I", "S ->: S", "I -> D: I", "D ->: D/(1 + D)/2"]
    with pytest.raises(ef.ComputationError, match="D keeps changing"):
        ef.equilibrium(scenario(flows, "S I D", initial={"S": 1, "I": 1}))


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
@pytest.mark.parametrize("law", LAWS)
def test_starting_from_a_coarser_grid_changes_nothing(law, monkeypatch):
    model = sis(
        law,
        beta="1.2 + cos(pi*x)*cos(pi*y)",
        cells=[48, 40],
        settings={"initial.I": "where(x + y < 0.03, 1, 0)"},
    )
    expected = ef.equilibrium(model)
    monkeypatch.setattr(steady_state, "_FOLLOWED_CELLS", 500)
    assert ef.equilibrium(model).notes == expected.notes
    smooth = ef.equilibrium(model.set({"initial.I": 0.1, "initial.S": 1, "beta": "2 + cos(pi*x)"}))
    assert "checked on a grid" in " ".join(smooth.notes)
    monkeypatch.setattr(steady_state, "_MOST_FOLLOWED_CELLS", 500)
    with pytest.warns(ef.EpifieldWarning, match="blurs"):
        result = ef.equilibrium(model)
    np.testing.assert_allclose(result.eigenvalues[0], expected.eigenvalues[0], rtol=1e-4)
    np.testing.assert_allclose(result.fields["I"], expected.fields["I"], rtol=1e-7)


@pytest.mark.parametrize("cells", [40, 50, 100])
@pytest.mark.parametrize("beta", [2.5, 3, 4])
def test_a_conserved_total_gives_no_spurious_eigenvalue(beta, cells):
    flows = ["S -> I: 2*S*I", f"S -> J: {beta}*S*J", "I -> S: I", "J -> S: J"]
    movement = {name: {"law": "fick", "rate": 0.01} for name in "SIJ"}
    result = ef.equilibrium(
        scenario(flows, "S I J", "I J", cells, movement=movement, initial={"S": 0.9, "I": 0.05, "J": 0.05})
    )
    assert result.stable
    assert result.eigenvalues[0] == pytest.approx(-0.01 * np.pi**2, rel=1e-3)


def test_hosts_that_breed_return_from_a_deep_trough():
    flows = ["-> S: 0.2*S", "S ->: 0.2*S*(S + I)", "S -> I: 3*S*I", "I ->: 0.2*I"]
    model = scenario(flows, initial={"S": 5, "I": 0.01}, time={"save": [30, 300]})

    def logarithms(t, u):
        S, I = np.exp(u)
        return 0.2 * (1 - S - I) - 3 * I, 3 * S - 0.2

    exact = np.exp(
        solve_ivp(logarithms, (0, 300), np.log([5, 0.01]), t_eval=[30, 300], rtol=1e-11, atol=1e-11).y[0]
    )
    assert exact[0] < 1e-20
    np.testing.assert_allclose(ef.simulate(model)["S"], exact, rtol=1e-3)
    assert ef.equilibrium(model).totals == pytest.approx({"S": 1 / 15, "I": 7 / 120})


@pytest.mark.parametrize("cells", [None, 20])
def test_flows_of_very_different_speed(cells):
    flows = ["S -> E: 2e-6*S*I", "E -> I: 1e6*E", "I -> S: 1e-6*I"]
    model = scenario(
        flows,
        "S E I",
        "E I",
        cells,
        movement={name: {"law": "fick", "rate": 1} for name in "SI"},
        initial={"S": 0.99, "I": 0.01},
    )
    endemic, free = ef.equilibrium(model), ef.equilibrium(model.set({"initial.I": 0}))
    assert endemic.stable and endemic.totals["I"] == pytest.approx(0.5, rel=1e-7)
    assert not free.stable and free.eigenvalues[0] == pytest.approx(0.98e-6, rel=1e-2)


@pytest.mark.parametrize("beta", [0.25, 0.4, 1.0])
def test_the_final_size_with_infection_at_a_distance_and_iterative_solves(beta):
    flows = [f"S -> E: {beta}*S*K(I)/K(S + E + I + R)", "E -> I: E/3", "I -> R: I/5"]
    tables = {"kernels": {"K": {"shape": "power", "scale": 0.1, "tail": 2}}}
    start = {"S": "exp(3*sin(9*x)*cos(7*y))", "I": "1e-7*(x + y < 0.2)"}
    result = ef.equilibrium(scenario(flows, "S E I R", "E I", [16, 16], initial=start, **tables))
    # Everyone has the same contacts, so the well-mixed final size holds in every cell.
    attacked = optimize.brentq(lambda z: 1 - z - np.exp(-5 * beta * z), 0.01, 1)
    assert result.stable
    assert result.totals["R"] / sum(result.totals.values()) == pytest.approx(attacked, rel=1e-5)


def random_seir(seed):
    """SEIR with a random incidence, waning, births, laws and rates of movement."""
    random = np.random.default_rng(seed)
    force = random.choice(["I", "J(I)", "I/(S + E + I + R)", "I/(1 + I)"])
    flows = [
        f"S -> E: {10 ** random.uniform(-0.3, 0.6)}*(1.2 + cos(5*x))*S*{force}",
        "E -> I: 2*E",
        "I -> R: (1 + x/2)*I",
    ]
    flows += [f"R -> S: {10 ** random.uniform(-2, 0)}*R"]
    if random.random() < 0.5:
        mu = 10 ** random.uniform(-4, -1)
        flows += [f"-> S: {mu}", *(f"{name} ->: {mu}*{name}" for name in "SEIR")]
    movement = {
        c: moving(str(random.choice(LAWS)), 10 ** random.uniform(-6, 3))
        for c in "SEIR"
        if random.random() < 0.7
    }
    tables = {"kernels": {"J": {"shape": "bump", "scale": 0.3}}, "movement": movement}
    start = {"S": "1 + x", "I": f"{10 ** random.uniform(-8, -1)}*(1 + x)"}
    return scenario(flows, "S E I R", "E I", 24, initial=start, **tables)


@pytest.mark.filterwarnings("ignore:. has piled up", "ignore:The rate of S -> E has no derivative")
@pytest.mark.filterwarnings("ignore:The principal mode has collapsed")
@pytest.mark.parametrize("seed", range(25))
def test_random_models_settle_as_r0_and_a_dense_jacobian_say(seed):
    model = random_seir(seed)
    result = ef.equilibrium(model)
    assert result.residual < 1e-8
    if "family" not in " ".join(result.notes):
        assert (result.kind == "endemic") == (ef.r0(model).value > 1)
    jacobian = result._solution.system.jacobian(0.0, result._solution.state).dense
    if "no linearisation" in " ".join(result.notes):
        assert sum(result.fields[name] for name in "SEIR").min() < 1e-10
        return
    assert result.stable == (np.linalg.eigvals(jacobian).real.max() < 1e-7)
