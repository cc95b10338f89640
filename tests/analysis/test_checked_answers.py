"""Answers that a search alone gets wrong, against closed forms and dense computations."""

import numpy as np
import pytest
from models import LAWS, centres, movement_matrix, moving, scenario, sir, sis
from scipy.integrate import solve_ivp

import epifield as ef
from epifield.analysis.equilibrium import roots
from epifield.system.algebra import methods, pencil


@pytest.mark.parametrize("method", [methods.Iteration, methods.SparseLU])
@pytest.mark.parametrize("stages", [1, 2])
def test_a_proposal_of_a_lower_eigenvalue_is_refuted(stages, method, monkeypatch):
    flows = [*(["S -> I: beta*S*I"] if stages == 1 else ["S -> E: beta*S*I", "E -> I: 2*E"]), "I -> S: I"]
    beta = np.where(centres(200) < 0.3, 2, 0.1) + 2.5 * (np.arange(200) == 170)
    names = "S E I" if stages == 2 else "S I"
    tables = {"parameters": {"beta": beta}, "movement": {"I": {"law": "fick", "rate": 1e-6}}}
    model = scenario(flows, names, names[2:], 200, initial={"S": 1}, **tables)
    for module in (methods, pencil):
        monkeypatch.setattr(module, "method_for", method)
    honest, calls = pencil.Pencil.matrix_free_root, []
    values, vectors = np.linalg.eig(
        np.linalg.solve(np.eye(200) - movement_matrix("fick", 1e-6, 200), np.diag(beta))
    )
    second = np.argsort(values.real)[-2]

    def misled(self, start):
        calls.append(start)
        if len(calls) > 1:
            return honest(self, start)
        mode = np.abs(vectors[:, second].real) * (centres(200) < 0.5)
        if stages == 1 and method is methods.Iteration:
            return honest(self, mode)
        return values[second].real, np.tile(mode, stages), True

    monkeypatch.setattr(pencil.Pencil, "matrix_free_root", misled)
    with pytest.warns(ef.EpifieldWarning, match="collapsed"):
        result = ef.r0(model)
    assert len(calls) > 1
    assert result.value == pytest.approx(values.real.max(), rel=1e-7)
    assert result.growth_bounds[0] <= result.growth_rate <= result.growth_bounds[1]


def predators(infection):
    flows = ["-> S: S", "S ->: S^2/4 + S*P/(1 + S)", "-> P: S*P/(1 + S)", "P ->: 0.4*P"]
    return scenario([*flows, f"S -> I: {infection}", "I ->: I"], "S P I", initial={"S": 1, "P": 1})


def test_r0_of_hosts_that_cycle_is_the_mean_over_the_cycle():
    def rates(t, u):
        S, P, _ = u
        return S - S**2 / 4 - S * P / (1 + S), S * P / (1 + S) - 0.4 * P, S

    def section(t, u):
        return u[0] - 1

    section.direction = 1
    run = solve_ivp(rates, (0, 300), [1, 1, 0], "DOP853", events=section, rtol=1e-10, atol=1e-14)
    mean = np.diff(run.y_events[0][-2:, 2]) / np.diff(run.t_events[0][-2:])
    result = ef.r0(predators("S*I"))
    assert (result.value, result.growth_rate) == pytest.approx((mean[0], mean[0] - 1), rel=2e-5)
    assert "oscillate" in " ".join(result.notes)


@pytest.mark.parametrize(("start", "r0"), [(0.31, 2.0), (0.29, 0.0)])
@pytest.mark.parametrize("season", ["1", "(1 + 0.01*sin(2*pi*t))"])
@pytest.mark.filterwarnings("ignore:The population dies out")
def test_hosts_with_a_threshold_end_on_the_side_they_start(start, r0, season):
    flows = [f"-> S: 1.3*S^2*{season}", "S ->: 0.3*S + S^3", "S -> I: 2*S*I", "I ->: I"]
    result = ef.r0(scenario(flows, initial={"S": start}, settings={"model.period": 1}))
    assert result.value == pytest.approx(r0, abs=1e-3)


def test_a_stable_state_inside_a_cycle_is_not_said_to_be_reached():
    # The radius obeys r' = r (r² − 0.04)(1 − r²) about (2, 2).
    parameters = {"q": "(S - 2)^2 + (I - 2)^2", "g": "(q - 0.04)*(1 - q)"}
    flows = ["-> S: g*(S - 2) - (I - 2)", "-> I: g*(I - 2) + S - 2"]
    with pytest.warns(ef.EpifieldWarning, match="still circles"):
        result = ef.equilibrium(scenario(flows, parameters=parameters, initial={"S": 2.5, "I": 2}))
    assert result.totals == pytest.approx({"S": 2, "I": 2})
    assert ef.equilibrium(scenario(flows, parameters=parameters, initial={"S": 2.1, "I": 2})).notes == []


@pytest.mark.parametrize("law", LAWS)
def test_the_dispersion_relation_gives_the_eigenvalues_of_the_whole_matrix(law, monkeypatch):
    model = sis(law, beta=2, cells=[8, 6], edge="periodic", settings={"initial.S": 1, "initial.I": 0.1})
    by_modes = ef.equilibrium(model).eigenvalues
    monkeypatch.setattr(roots, "_by_mode", lambda jacobian: None)
    dense = ef.equilibrium(model)._solution.stability.eigenvalues
    assert by_modes[0] == pytest.approx(dense[0], rel=1e-7)
    assert all(np.abs(dense - value).min() < 1e-7 for value in by_modes)


@pytest.mark.parametrize("rate", [1e-5, 1e-3])
def test_every_eigenvalue_shown_of_a_crowded_spectrum_is_one(rate, monkeypatch):
    monkeypatch.setattr(roots, "_DENSE_LAST", 0)
    result = ef.equilibrium(sis("fick", rate, rate, beta="2 + sin(40*x)/2", cells=300))
    dense = np.linalg.eigvals(result._solution.system.jacobian(0.0, result._solution.state).dense)
    dense = dense[np.abs(dense) > 1e-10]
    assert result.eigenvalues[0].real == pytest.approx(dense.real.max(), rel=1e-4)
    assert all(np.abs(dense - value).min() < 2e-4 * abs(value) for value in result.eigenvalues)
    assert not result.eigenvalues.imag.any()


def test_a_slow_trickle_of_susceptibles_ends_below_the_threshold():
    flows = ["S -> E: where(x < 0.5, 3, 0.2)*S*I", "E -> I: 2*E", "I -> R: I"]
    model = scenario(flows, "S E I R", "E I", 8, movement={"S": {"law": "fick", "rate": 1e-5}})
    with pytest.warns(ef.EpifieldWarning, match="troughs"):
        result = ef.equilibrium(model.set({"initial.S": 1, "initial.I": 1e-3}))
    assert result.kind == "disease-free" and 3 * result.max["S"] < 1


def reservoir(**settings):
    flows = ["S -> E: S*(I + 2*W)", "E -> I: E", "I -> S: 2*I", "-> W: 3*I", "W ->: W"]
    return scenario(flows, "S E I W", "E I W", initial={"S": 1}, settings=settings)


@pytest.mark.parametrize("route", ["S -> E", "E -> I"])
@pytest.mark.parametrize("period", [None, 1])
def test_the_flows_that_count_as_new_infections_can_be_chosen(route, period):
    model = reservoir(**{"model.new_infections": [route], "model.period": period})
    flows = [*model.to_dict()["model"]["flows"], "W ->: 1e-9*W*sin(2*pi*t)"]
    result = ef.r0(model.set({"model.flows": flows}))
    assert result.value == pytest.approx(3.5, rel=1e-5)
    assert "host_to_host" not in result.to_dict()


def test_where_the_choice_matters_the_host_to_host_value_stands_beside_r0():
    result = ef.r0(reservoir())
    assert (result.value, result.to_dict()["host_to_host"]) == pytest.approx((2, 3.5))
    assert 'new_infections = ["S -> E"]' in repr(result)
    assert ef.r0(reservoir(**{"model.new_infections": ["-> W"]})).value == pytest.approx(6)
    assert ef.r0(sir()).notes == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.new_infections": ["I -> S"]}, "does not end in an infected"),
        ({"model.new_infections": ["S -> I"]}, "no flow 'S -> I'"),
        ({"model.new_infections": ["-> W"], "initial.S": 3}, "keeps itself up"),
    ],
)
def test_a_choice_that_gives_no_r0_is_refused(settings, message):
    with pytest.raises(ef.InputError, match=message):
        ef.r0(reservoir(**settings))


@pytest.mark.parametrize("treated", ["where(I > 0, 2, 0)", "2*(I != 0)"])
def test_a_fixed_treatment_removes_the_first_infected_of_its_own_strain_only(treated):
    flows = ["S -> I: 3*S*I", f"I -> S: I + {treated}", "S -> J: b*S*J", "J -> S: J"]
    model = scenario(flows, "S I J", "I J", parameters={"b": 0}, initial={"S": 1})
    for b in (0, 2):
        with pytest.warns(ef.EpifieldWarning, match="jumps"):
            assert ef.r0(model.set(b=b)).value == pytest.approx(b)


def test_an_equilibrium_that_piles_into_one_cell_is_reported():
    tables = {"movement": {"S": moving("fick", 1)}, "initial": {"S": 1, "I": 0.1}}
    with pytest.warns(ef.EpifieldWarning, match="I has piled up"):
        ef.equilibrium(scenario(["S -> I: (2 + x)*S*I", "I -> S: I"], cells=40, **tables))


def test_a_run_says_that_the_outbreak_burns_out():
    assert "burns out" in repr(ef.run(sir()))
    assert "burns out" not in repr(ef.run(sir(0.05)))


def test_a_cycle_is_recognised_beside_a_strain_that_has_died_out():
    flows = ["-> L: 0.3754*S", "L -> S: L", "L ->: L^2", "S -> V: 0.0217*S", "V -> S: 0.101*V"]
    flows += ["S -> E: 0.818*S*I", "V -> E: 0.289*0.818*V*I", "E -> I: 2.2*E", "I -> R: 0.741*I"]
    flows += ["S -> J: S*force", "V -> J: 0.289*V*force", "J -> R: 0.521*J"]
    flows += [f"{name} ->: 0.0727*{name}" for name in "SVEIJR"]
    tables = {
        "parameters": {"force": "2.68*J*(1 + 4.71*J)/(1 + J^2)"},
        "initial": {"S": 0.504, "I": 0.000219, "J": 3.01e-05},
    }
    result = ef.equilibrium(scenario(flows, "S L V E I J R", "E I J", **tables))
    assert (result.stable, result.notes, result.totals["I"]) == (False, [], 0)
