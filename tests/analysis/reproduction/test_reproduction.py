import numpy as np
import pytest
from models import LAWS, centres, gaussian_matrix, movement_matrix, moving, scenario, sir, sis
from scipy import linalg, optimize
from scipy.integrate import solve_ivp

import epifield as ef
from epifield.analysis.reproduction import next_generation
from epifield.analysis.setup import discretise
from epifield.system.algebra import methods

pytestmark = pytest.mark.filterwarnings("ignore:The principal mode has collapsed")


def random_model(seed, cells=24):
    """A chain of infected stages with random coefficients, laws and kernels, and its dense F and V."""
    random = np.random.default_rng(seed)
    stages, x = int(random.integers(1, 4)), centres(cells)
    names = [f"I{k}" for k in range(stages)]
    parameters, flows, movement = {"births": random.uniform(0.5, 2, cells)}, ["-> S: births", "S ->: S"], {}

    def move(name):
        law, rate = random.choice(LAWS), 10 ** random.uniform(-4, 1)
        rate = rate * random.uniform(0.5, 2, cells) if law in LAWS[:2] else rate
        parameters[f"d_{name}"], movement[name] = rate, moving(str(law), f"d_{name}")
        return movement_matrix(law, rate, cells)

    susceptible = np.linalg.solve(np.eye(cells) - move("S"), parameters["births"])
    F, V = np.zeros((2, stages, cells, stages, cells))
    for k, name in enumerate(names):
        beta = parameters[f"beta{k}"] = (
            random.uniform(0.1, 1.2) / stages * (1.1 + np.cos(random.uniform(1, 9) * x))
        )
        leave = parameters[f"gamma{k}"] = random.uniform(0.5, 1.5, cells)
        distant, onward = random.random() < 0.5, names[k + 1] if k + 1 < stages else ""
        flows += [
            f"S -> I0: beta{k}*S*{f'J({name})' if distant else name}",
            f"{name} -> {onward}: gamma{k}*{name}",
        ]
        F[0, :, k] = (beta * susceptible)[:, None] * (
            gaussian_matrix(cells, 0.15) if distant else np.eye(cells)
        )
        V[k, :, k] = np.diag(leave) - move(name)
        if onward:
            V[k + 1, :, k] = -np.diag(leave)
    tables = {
        "parameters": parameters,
        "movement": movement,
        "kernels": {"J": {"shape": "gaussian", "scale": 0.15}},
    }
    model = scenario(
        flows, " ".join(["S", *names]), " ".join(names), cells, initial={"S": 1, "I0": 0.1}, **tables
    )
    return model, F.reshape(stages * cells, -1), V.reshape(stages * cells, -1)


@pytest.mark.parametrize("seed", range(30))
def test_random_models_agree_with_a_dense_computation(seed, monkeypatch):
    model, F, V = random_model(seed)
    if seed % 2:
        monkeypatch.setattr(methods, "method_for", methods.Iteration)
    result = ef.r0(model)
    dense = np.abs(np.linalg.eigvals(np.linalg.solve(V, F))).max()
    assert result.value == pytest.approx(dense, rel=1e-7)
    assert result.growth_rate == pytest.approx(np.linalg.eigvals(F - V).real.max(), abs=1e-7)
    assert np.sign(result.growth_rate) == np.sign(result.value - 1)
    low, high = result.bounds
    assert low <= dense <= high < low * 1.001


@pytest.mark.parametrize("cells", [[400], [60, 50], [14, 15, 13]])
@pytest.mark.parametrize("law", LAWS)
def test_r0_falls_from_the_worst_site_to_the_mean_as_movement_grows(law, cells):
    values = []
    for rate in (0, 1e-8, 1e-4, 1, 1e4, 1e8):
        result = ef.r0(sis(law, rate, rate, cells=cells))
        values.append(result.value)
        assert result.bounds[0] <= result.value <= result.bounds[1] < result.bounds[0] * 1.001
        assert result.value - 1 - 1e-8 <= result.growth_rate <= values[0] - 1 + 1e-8
    assert values == sorted(values, reverse=True)
    assert values[0] == pytest.approx(1.6 + np.cos(np.pi / 2 / cells[0]), rel=1e-12)
    assert values[1] == pytest.approx(values[0], rel=2e-3)
    assert values[-1] == pytest.approx(1.6, rel=2e-6)


@pytest.mark.parametrize("rate", ["0.01", "0.01*exp(6*x)"])
@pytest.mark.parametrize("edge", ["reflecting", "absorbing"])
@pytest.mark.parametrize("law", LAWS[:2])
def test_the_methods_for_large_grids_agree_with_a_factorisation(law, edge, rate, monkeypatch):
    disc = {"domain.inside": "(x - 0.5)^2 + (y - 0.5)^2 < 0.24"}
    model = sis(law, 0, rate, "1.5 + cos(9*x)*cos(7*y)", cells=[64, 64], edge=edge, settings=disc)
    direct = ef.r0(model)
    expected = direct.value, direct.growth_rate, direct.fields["share"]
    monkeypatch.setattr(methods, "_CHEAP", 0)
    monkeypatch.setattr(methods, "_AFFORDABLE", 0)
    monkeypatch.setattr(next_generation, "_GUESS_FROM", 1000)
    result = ef.r0(model)
    assert (result.value, result.growth_rate) == pytest.approx(expected[:2], rel=1e-7)
    assert result.bounds[0] <= expected[0] <= result.bounds[1]
    np.testing.assert_allclose(result.fields["share"], expected[2], atol=5e-3 * float(expected[2].max()))


@pytest.mark.parametrize("law", ["fick", "fokker-planck", "levy"])
def test_on_two_islands_r0_is_the_larger_of_their_own(law):
    def r0(inside):
        flows = {"model.flows": ["S -> I: beta*S*I", "I -> S: gamma*I"], "domain.inside": inside}
        return ef.r0(sis(law, cells=[30, 20], settings=flows)).value

    west, east = "(x - 0.25)^2 + (y - 0.5)^2 < 0.04", "(x - 0.78)^2 + (y - 0.4)^2 < 0.03"
    assert abs(r0(west) - r0(east)) > 0.1
    assert r0(f"{west} or {east}") == pytest.approx(max(r0(west), r0(east)), rel=1e-8)


def test_the_disease_free_state_keeps_the_immune_and_the_immobile():
    assert ef.r0(sir(settings={"initial.R": 1000})).value == pytest.approx(1.5)
    mass_action = {"model.flows": ["S -> I: beta*S*I", "I -> S: gamma*I"], "beta": 1, "d_I": 0}
    assert ef.r0(sis(settings=mass_action)).value == pytest.approx(1.3)
    assert ef.r0(sis(settings=mass_action | {"d_S": 0})).value == pytest.approx(1 + 0.6 * centres(40)[-1])


def test_vaccination_and_a_compartment_that_only_accumulates():
    flows = [
        "-> S: 2",
        "S -> V: 3*S",
        "V -> S: V",
        "S -> D: S",
        "V -> D: V",
        "S -> I: S*I",
        "V -> I: 0.5*V*I",
        "I -> D: I",
    ]
    assert ef.r0(scenario(flows, "S V I D", initial={"I": 1})).value == pytest.approx(0.8 + 0.5 * 1.2)


def test_hosts_and_vectors():
    flows = [
        "S -> I: 3*S*W/(S + I)",
        "I -> S: 0.1*I",
        "-> M: 5",
        "M -> W: 0.2*M*I/(S + I)",
        "M ->: M",
        "W ->: W",
    ]
    result = ef.r0(scenario(flows, "S I M W", "I W", initial={"S": 9, "I": 1}))
    assert result.value == pytest.approx(np.sqrt(3 * 0.2 * 5 / 10 / 0.1))
    assert result.growth_rate == pytest.approx(np.linalg.eigvals([[-0.1, 3], [0.1, -1]]).max())


def test_infection_through_an_integral():
    model = sis(d_I=0, settings={"model.flows": ["S -> I: beta*S*integral(I)", "I -> S: (1 + x)*I"]})
    x = centres(40)
    assert ef.r0(model).value == pytest.approx(np.mean(1.3 * (1.6 + np.cos(np.pi * x)) / (1 + x)))


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (["S -> I: S*I", "I -> R: I", "R -> I: 0.1*R"], "If R can relapse"),
        (["S -> I: S*(I + R)", "I -> R: I", "R -> S: R"], "If R can relapse or transmit"),
        (["S -> I: S*(I + 0.01)", "I -> R: I"], "imported infections"),
        (["S -> I: S*I"], "nobody ever leaves I"),
        (["S -> I: S*sqrt(I)", "I -> R: I"], "infinitely steeply"),
        (["S -> I: -S*I", "I -> R: I"], "negative"),
    ],
)
def test_models_without_an_r0_are_refused(flows, message):
    with pytest.raises(ef.InputError, match=message):
        ef.r0(sir(settings={"model.flows": flows}))


def test_relapse_counts_once_its_compartment_is_listed():
    flows = ["S -> I: 2*I*S/(S + I + R)", "I -> R: I", "R -> I: R", "R -> S: R"]
    assert ef.r0(sir(settings={"model.flows": flows, "model.infected": ["I", "R"]})).value == pytest.approx(4)


def test_rates_that_switch_are_taken_at_the_start():
    result = ef.r0(sir("where(t < 5, 0.3, 0.05)"))
    assert result.value == pytest.approx(3)
    assert "t = 0" in " ".join(result.notes)


def test_a_collapsed_mode_is_reported():
    with pytest.warns(ef.EpifieldWarning, match="collapsed"):
        ef.r0(sis("jump", d_I=0.01, beta="2 - sqrt(abs(x - 0.301))", cells=400))
    assert ef.r0(sis("jump", d_I=5, cells=400)).notes == []


def test_maps_of_risk_and_of_each_cells_share():
    beta = 1.6 + np.cos(np.pi * centres(40))
    model = sis("fokker-planck", d_I="0.02 + 0.1*x", beta=beta, gamma="1 + x")
    result = ef.r0(model)
    np.testing.assert_allclose(result.fields["local_r0"], beta / (1 + centres(40)))
    cut = ef.r0(model.set(beta=beta * (1 - 1e-4 * (np.arange(40) == 7)))).value
    assert result.fields["share"].sum() == pytest.approx(1)
    assert result.fields["share"][7] == pytest.approx((1 - cut / result.value) / 1e-4, rel=1e-3)


@pytest.mark.parametrize("beta", [0.03, 2.5])
def test_a_seasonal_r0_without_latency_is_that_of_the_mean(beta):
    result = ef.r0(sir(f"{beta}*(1 + sin(2*pi*t/365))", settings={"model.period": 365}))
    assert result.value == pytest.approx(10 * beta, rel=1e-4)
    assert result.growth_rate == pytest.approx(beta - 0.1, rel=1e-4)


def test_a_seasonal_r0_about_a_periodic_disease_free_state():
    flows = ["-> S: 0.2*(1 + 0.9*cos(t))", "S ->: 0.2*S", "S -> I: (1 + 0.8*sin(t))*2*S*I", "I ->: I"]
    # S = 1 + 0.9·0.2 (0.2 cos t + sin t)/1.04, and R0 is the mean of beta S.
    exact = 2 * (1 + 0.8 * 0.9 * 0.2 / 1.04 / 2)
    result = ef.r0(scenario(flows, initial={"S": 3}, settings={"model.period": "2*pi"}))
    assert result.value == pytest.approx(exact, rel=1e-5)
    assert result.bounds[0] <= exact <= result.bounds[1]


def test_a_seasonal_r0_in_space_matches_a_dense_monodromy():
    x, move = centres(12), movement_matrix("levy", 0.02, 12)

    def growth(divisor):
        def rates(t, flat):
            return (
                (move + np.diag((1.5 + np.cos(np.pi * x - 2 * np.pi * t / 4)) / divisor - 1))
                @ flat.reshape(12, 12)
            ).ravel()

        return (
            np.abs(
                linalg.eigvals(
                    solve_ivp(rates, (0, 4), np.eye(12).ravel(), rtol=1e-9, atol=1e-12)
                    .y[:, -1]
                    .reshape(12, 12)
                )
            ).max()
            - 1
        )

    model = sis("levy", d_I=0.02, beta="1.5 + cos(pi*x - 2*pi*t/4)", cells=12, settings={"model.period": 4})
    assert ef.r0(model).value == pytest.approx(optimize.brentq(growth, 1, 3), rel=1e-5)
    with pytest.raises(ef.InputError, match="one period later"):
        ef.r0(model.set({"model.period": 3}))


def cholera(shedding, cells, law="fick", **settings):
    flows = [f"S -> I: S*(I + 2*B/{shedding})", "I -> S: I", f"-> B: {shedding}*I", "B ->: 0.5*B"]
    tables = {
        "kernels": {"J": {"shape": "gaussian", "scale": 0.1}},
        "movement": {c: moving(law, 0.01) for c in "IB"},
    }
    return scenario(flows, "S I B", "I B", cells, initial={"S": 0.9, "I": 0.1}, settings=settings, **tables)


@pytest.mark.parametrize("shedding", [1e-9, 1e9])
@pytest.mark.parametrize(("cells", "law"), [(None, "fick"), (50, "fick"), (50, "jump"), ([40, 40], "levy")])
def test_r0_does_not_depend_on_the_unit_of_a_reservoir(cells, law, shedding):
    uneven = {"initial.S": "0.9 + cos(pi*x)/2"} if cells else {}
    expected, found = (ef.r0(cholera(size, cells, law, **uneven)) for size in (1, shedding))
    assert (found.value, found.growth_rate) == pytest.approx((expected.value, expected.growth_rate), rel=1e-7)
    assert found.bounds[0] <= expected.value <= found.bounds[1] < 1.001 * found.bounds[0]
    np.testing.assert_allclose(found.fields["share"], expected.fields["share"], rtol=1e-4, atol=1e-9)
    if cells is None:
        assert found.value == pytest.approx((1 + np.sqrt(17)) / 2)


def test_a_seasonal_r0_does_not_depend_on_the_unit_of_a_reservoir():
    def seasonal(shedding):
        model = cholera(shedding, 5)
        flows = [*model.to_dict()["model"]["flows"], "B ->: (1 + cos(2*pi*t))*B"]
        result = ef.r0(model.set({"model.flows": flows, "model.period": 1}))
        return result.value, result.growth_rate

    assert seasonal(1e9) == pytest.approx(seasonal(1), rel=1e-5)


@pytest.mark.parametrize("latency", [1e-8, 1e8])
def test_stages_of_very_different_length(latency):
    flows = ["S -> E: 2*S*I", f"E -> I: {latency}*E", "I -> S: I"]
    result = ef.r0(scenario(flows, "S E I", "E I", initial={"S": 1}))
    assert result.value == pytest.approx(2)
    assert result.growth_rate == pytest.approx(np.roots([1, 1 + latency, -latency]).max(), rel=1e-6)


@pytest.mark.parametrize("period", [None, 1])
@pytest.mark.parametrize(
    "rate",
    [
        "3*S*I/(1 + sqrt(I))",
        "3*S*I*(1 + I^p)",
        "where(I > 0, 3*S*I/(S + I), 0)",
        "(I != 0)*3*S*I",
        "min(3*S*I, 1)",
    ],
)
def test_incidence_with_a_root_or_a_guard_at_zero(rate, period):
    flows = [f"S -> I: {rate}*(1 + sin(2*pi*t)/2)", "I -> S: I/(1 + sqrt(I)) + I"]
    model = scenario(flows, parameters={"p": 0.8}, initial={"S": 1}, settings={"model.period": period})
    assert ef.r0(model).value == pytest.approx(1.5, rel=1e-5)


def test_a_real_population_under_a_contact_kernel():
    towns = np.exp(3 * np.random.default_rng(0).standard_normal((40, 36)))
    flows = ["S -> E: beta*S*K(I)/K(S + E + I)", "E -> I: E", "I -> S: I/2"]
    tables = {"kernels": {"K": {"shape": "power", "scale": 0.03, "tail": 2}}, "initial": {"S": towns}}
    model = scenario(flows, "S E I", "E I", [40, 36], parameters={"beta": 1}, **tables)
    even = ef.r0(model)
    assert (even.value, even.growth_rate) == pytest.approx((2, np.roots([1, 1.5, -0.5]).max()))
    np.testing.assert_allclose(even.fields["local_r0"], 2)
    uneven = ef.r0(model.set(beta="1 + x/10"))
    kernel = discretise(model._model).scope.kernel("K").dense
    contacts = 2 * (1 + np.repeat(centres(40), 36) / 10) * towns.ravel() / (kernel @ towns.ravel())
    assert uneven.value == pytest.approx(
        np.linalg.eigvalsh(np.sqrt(np.outer(contacts, contacts)) * kernel)[-1], rel=1e-7
    )


def test_several_infected_stages_with_levy_flights_on_a_large_mask():
    flows = ["S -> E: (2 + cos(4*x))*S*I", "E -> I: E", "I -> S: (1 + y)*I"]
    movement = {"S": moving("fick", 1), "E": moving("levy", 0.01), "I": moving("levy", 0.03)}
    tables = {"kernels": {"J": {"shape": "bump", "scale": 1}}, "movement": movement, "initial": {"S": 1}}
    masked = scenario(flows, "S E I", "E I", [60, 40], settings={"domain.inside": "x < 0.75"}, **tables)
    box = scenario(flows, "S E I", "E I", [45, 40], settings={"domain.x": [0, 0.75]}, **tables)
    assert (ef.r0(masked).value, ef.r0(masked).growth_rate) == pytest.approx(
        (ef.r0(box).value, ef.r0(box).growth_rate), rel=3e-5
    )


@pytest.mark.parametrize("force, r0", [("sqrt(E*I + I^2)", 6**0.5), ("max(E, I)", 2)])
def test_a_rate_that_depends_on_the_mix_of_the_infected_is_taken_along_its_ray(force, r0):
    """One case spends 1 in E and 2 in I."""
    flows = [f"S -> E: S*{force}", "E -> I: E", "I -> S: 0.5*I"]
    model = scenario(flows, "S E I", initial={"S": 1}, settings={"model.infected": ["E", "I"]})
    assert ef.r0(model).value == pytest.approx(r0, rel=1e-6)


def test_a_capacity_that_two_strains_share_has_a_derivative():
    flows = ["S -> I: S*I", "S -> J: 1.5*S*J"]
    flows += [f"{name} -> S: 0.2*{name} + {name}/(I + J)*min(I + J, 0.01)" for name in "IJ"]
    result = ef.r0(scenario(flows, "S I J", initial={"S": 1}, settings={"model.infected": ["I", "J"]}))
    assert result.value == pytest.approx(1.25)
    assert not result.notes


def test_r0_is_0_once_the_vectors_have_died_out():
    flows = ["U -> W: U*I", "W -> U: 0.5*W", "S -> I: 5*(1 + x)*S*W", "I -> S: 0.7*I"]
    movement = {name: {"law": "fick", "rate": 0.1} for name in "WI"}
    model = scenario(flows, "S U W I", "I W", 9, movement=movement, initial={"S": 1})
    assert ef.r0(model).value == 0
