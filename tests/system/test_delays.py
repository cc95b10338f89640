"""Delays, against the method of steps, Lambert's W, Erlang chains and dense characteristic matrices."""

import math

import numpy as np
import pytest
from models import LAWS, centres, movement_matrix, moving, order, scenario
from scipy.optimize import brentq
from scipy.special import lambertw

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.analysis.simulation.integration import integrator

LATENT = ["-> S: mu", "S ->: mu*S + beta*S*I", "-> I: delay(beta*S*I, tau)", "I ->: gamma*I"]
COUNTED = ["S -> E: beta*S*I", "E -> I: delay(beta*S*I, tau)", "I -> R: gamma*I"]
IMMUNE = ["S -> I: beta*S*I", "I ->: gamma*I", "-> S: delay(gamma*I, tau)"]


def model(flows=LATENT, names="S I", infected="I", save=(0, 10), initial=None, **more):
    values = {"mu": 0.1, "beta": 2, "gamma": 1, "tau": 2}
    settings = more.pop("settings", {})
    tables = {
        "parameters": values,
        "initial": initial or {"S": 0.99, "I": 0.01},
        "time": {"save": list(save)},
    }
    return scenario(flows, names, infected, **tables, **more).set(settings)


def linear(tau=1, decay=0, gain=1, end=5.5, **more):
    flows = [f"-> I: {gain}*delay(I, {tau})", f"I ->: {decay}*I"]
    return scenario(flows, "I", initial={"I": 1}, time={"save": [0, end]}, **more)


def last(model, name="I", **options):
    return ef.simulate(model, **options)[name].values[-1]


def by_steps(t, tau):
    """u' = u(t − τ), after a past of 1."""
    terms = range(int(t / tau) + 2)
    return sum(
        math.exp(k * math.log(t - (k - 1) * tau) - math.lgamma(k + 1)) for k in terms if t > (k - 1) * tau
    )


def lambert_root(gain, decay, tau, branch=0):
    return lambertw(gain * tau * math.exp(decay * tau), branch) / tau - decay


def spatial(law, cells=24, **settings):
    movement = {"S": moving(law, 0.05), "I": moving(law, 0.02)}
    kernels = {"J": {"shape": "gaussian", "scale": 0.15}}
    return model(
        cells=cells, movement=movement, kernels=kernels, settings={"beta": "2 + cos(pi*x)"} | settings
    )


@pytest.mark.parametrize("tau", [1, 0.013])
def test_the_error_falls_with_the_tolerance(tau):
    for tol in (1e-3, 1e-6, 1e-9):
        assert last(linear(tau), tol=tol) == pytest.approx(by_steps(5.5, tau), rel=2 * tol)


def test_a_delay_far_below_the_time_scale_does_not_set_the_step():
    system = discretise(linear(1e-5)._model)
    run = integrator(system, system.initial, [5], 1e-6)
    run.advance(5)
    assert run.steps < 100
    assert run.state[0, 0] == pytest.approx(math.exp(5 * lambert_root(1, 0, 1e-5).real), rel=2e-6)


def test_a_stiff_equation_follows_its_staircase():
    assert last(linear(decay=1e6, gain=0.9e6, end=2.5)) == pytest.approx(0.9**3, rel=3e-5)


def test_a_history_with_a_pulse_and_a_jump_at_the_start():
    past = {"I": "2 + t + where(abs(t + 0.5) < 1e-4, 5000, 0)"}
    assert last(linear(end=1, history=past), tol=1e-9) == pytest.approx(1 + 1.5 + 1, rel=1e-8)


def test_delays_nest_and_take_time_with_them():
    flows = ["-> U: 1", "-> V: delay(t*delay(U, 1), 0.5)"]
    found = scenario(flows, "U V", "", time={"save": [0, 4]}, measures={"m": "delay(U, 3)"})
    result = ef.simulate(found, tol=1e-9)
    assert result["V"].values[-1] == pytest.approx(2.5**3 / 3 + 2.5**2 / 2, rel=1e-8)
    assert result["measures"].values[:, 0] == pytest.approx([0, 1])


def test_a_quotient_of_the_past_takes_its_limit():
    flows = ["-> V: delay(min(1, 3/H), 1)", "-> H: 0*V"]
    assert last(scenario(flows, "H V", "", time={"save": [0, 2]}), "V") == pytest.approx(2)


def test_an_erlang_chain_tends_to_the_delay():
    def chain(n):
        rates = ["beta*S*I", *(f"{n}/tau*E{k}" for k in range(n))]
        names = [*(f"E{k}" for k in range(n)), "I"]
        flows = [f"{a} -> {b}: {rate}" for a, b, rate in zip(["S", *names], names, rates, strict=False)]
        return model([*flows, "I ->: gamma*I"], " ".join(["S", *names]))

    def course(found):
        return ef.simulate(found.set({"time.save": [0, 12, 16, 20, 24]}))["S"].values

    exact = course(model(settings={"mu": 0}, history={"I": 0}))
    errors = [np.abs(course(chain(n)) - exact).max() for n in (6, 12, 24)]
    assert order(errors) == pytest.approx(1, abs=0.05) and errors[-1] < 0.15 / 24


@pytest.mark.parametrize("law", LAWS)
def test_a_mode_of_each_law_grows_at_its_lambert_rate(law):
    levels, modes = np.linalg.eigh(movement_matrix(law, 0.3, 24))
    rates = [lambert_root(0.5, -level, 1).real for level in levels[-2:]]
    tables = {"parameters": {"wave": modes[:, -2]}, "kernels": {"J": {"shape": "gaussian", "scale": 0.15}}}
    past = {"I": f"exp({rates[1]}*t) + wave*exp({rates[0]}*t)/2"}
    found = linear(gain=0.5, end=3, cells=24, movement={"I": moving(law, 0.3)}, history=past, **tables)
    expected = math.exp(3 * rates[1]) + modes[:, -2] * math.exp(3 * rates[0]) / 2
    assert last(found.set({"initial": past}), tol=1e-7) == pytest.approx(expected, rel=1e-6)


def test_compiled_steps_see_the_same_past():
    system = discretise(spatial("fick", (12, 10), **{"initial.I": "where(x < 0.2, 0.1, 0)"})._model)
    runs = [integrator(system, system.initial, [5], 1e-7) for _ in range(2)]
    runs[1].dynamics.compile()
    for run in runs:
        run.advance(5)
    assert runs[1].dynamics.loops is not None
    np.testing.assert_allclose(runs[1].state, runs[0].state, atol=1e-6)


def test_only_the_longest_delay_is_kept_and_a_checkpoint_restores_it(tmp_path):
    system = discretise(model(IMMUNE, settings={"beta": 3, "tau": 8})._model)
    whole, resumed = (integrator(system, system.initial, [100], 1e-6) for _ in range(2))
    whole.advance(60)
    np.savez(tmp_path / "saved.npz", **whole.checkpoint())
    saved = dict(np.load(tmp_path / "saved.npz"))
    assert saved["past"].shape[1] == 1 and (saved["past_times"] < 60 - 8).sum() <= 10
    resumed.resume(saved)
    for run in (whole, resumed):
        run.advance(100)
    np.testing.assert_allclose(resumed.state, whole.state, rtol=1e-6)


@pytest.mark.parametrize("beta", [0.01, 0.5, 1, 2, 50])
@pytest.mark.parametrize("shape", [(LATENT, "S I", "I"), (COUNTED, "S E I R", "E I")])
def test_r0_ignores_the_delay_and_growth_is_lamberts(shape, beta):
    result = ef.r0(model(*shape, history={"I": 0}, settings={"beta": beta}))
    assert result.value == pytest.approx(beta, rel=1e-7)
    assert result.growth_rate == pytest.approx(lambert_root(beta, 1, 2).real, abs=1e-8)


@pytest.mark.filterwarnings("ignore:The principal mode")
@pytest.mark.parametrize("law", LAWS)
def test_growth_in_space_against_dense_matrices(law):
    moves, beta = movement_matrix(law, 0.02, 24), 2 + np.cos(np.pi * centres(24))

    def excess(rate):
        return np.linalg.eigvals(moves + np.diag(beta * np.exp(-2 * rate) - 1)).real.max() - rate

    result, expected = ef.r0(spatial(law)), brentq(excess, 0, 2)
    assert result.growth_rate == pytest.approx(expected, rel=1e-6)
    assert result.growth_bounds[0] <= expected <= result.growth_bounds[1]


@pytest.mark.parametrize("mu", [0, 0.2])
def test_a_fixed_infectious_period_sets_r0(mu):
    flows = [
        "-> S: mu",
        "S ->: mu*S",
        "S -> I: beta*S*I",
        "I ->: mu*I",
        "I -> R: exp(-mu*tau)*delay(beta*S*I, tau)",
    ]
    expected = 2 * (1 - math.exp(-2 * mu)) / mu if mu else 4
    assert ef.r0(model(flows, "S I R", initial={"S": 1}, settings={"mu": mu})).value == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize(("tau", "stable"), [(2, True), (8, False)])
def test_people_in_transit_belong_to_the_total(tau, stable):
    found, total = model(IMMUNE, settings={"beta": 3, "tau": tau}), 1 + 0.01 * tau
    result, infected = ef.equilibrium(found), (total - 1 / 3) / (1 + tau)
    assert result.totals == pytest.approx({"S": 1 / 3, "I": infected}, rel=1e-6)
    assert result.stable is stable and result.stable_below_order is None
    for root in result.eigenvalues:
        assert abs(root**2 + 3 * infected * (root + 1 - np.exp(-root * tau))) < 1e-4 * abs(root) ** 2
    assert ef.r0(found).value == pytest.approx(3 * total)


def test_a_wave_still_in_transit_is_waited_for():
    found = model(
        [*IMMUNE[:2], "-> S: 0.2*delay(gamma*I, tau)"], history={"I": 0}, settings={"beta": 1.3, "tau": 300}
    )
    assert ef.equilibrium(found).totals["S"] == pytest.approx(
        last(found.set({"time.save": [0, 3000]}), "S"), rel=1e-4
    )


def test_the_final_size_does_not_depend_on_the_delay():
    found = model(COUNTED, "S E I R", "E I", save=(0, 300), history={"I": 0})
    expected = -lambertw(-1.98 * math.exp(-2)).real / 2
    assert ef.equilibrium(found).totals["S"] == pytest.approx(expected, rel=1e-6)
    assert last(found, "S") == pytest.approx(expected, rel=1e-5)
    with (
        pytest.warns(ef.EpifieldWarning, match="counts too few"),
        pytest.raises(ef.ComputationError, match=r"E turns negative.*\[history\]"),
    ):
        ef.simulate(found.set({"history": None}))


@pytest.mark.parametrize("tau", [1.4, 1.9])
def test_hutchinsons_equation_loses_stability_at_half_pi(tau):
    result = ef.equilibrium(scenario(["-> N: N", f"N ->: N*delay(N, {tau})"], "N", "", initial={"N": 0.9}))
    assert result.stable is (tau < math.pi / 2)
    assert result.eigenvalues[0] == pytest.approx(lambertw(-tau) / tau, rel=1e-8)


@pytest.mark.parametrize(("cells", "beta"), [(8, "2 + cos(pi*x)"), (40, "2 + cos(pi*x)"), (40, "2")])
def test_roots_in_space_make_the_characteristic_matrix_singular(cells, beta):
    result = ef.equilibrium(spatial("fick", cells, beta=beta))
    b = 2 + np.cos(np.pi * centres(cells)) * (beta != "2")
    by_s, by_i = (np.diag(b * result.fields[name].values) for name in "IS")
    one, moves = np.eye(cells), movement_matrix("fick", 1, cells)
    assert result.stable and len(result.eigenvalues) >= 2
    for root in result.eigenvalues:
        z = np.exp(-2 * root)
        matrix = np.block(
            [[0.05 * moves - 0.1 * one - by_s, -by_i], [z * by_s, 0.02 * moves - one + z * by_i]]
        )
        assert np.abs(np.linalg.eigvals(matrix) - root).min() < 1e-4


def test_drift_with_a_delay():
    """Even coefficients on a ring keep the state even, and each wave turns as it drifts."""
    movement = {name: {"law": "fick", "rate": 0.05, "drift": 0.3} for name in "SI"}
    ring, mixed = model(cells=12, edge="periodic", movement=movement), ef.equilibrium(model())
    assert ef.r0(ring).growth_rate == pytest.approx(lambert_root(2, 1, 2).real)
    assert ef.equilibrium(ring).eigenvalues[0] == pytest.approx(mixed.eigenvalues[0], rel=1e-5)


def test_pulses_with_a_delay_against_the_growth_of_a_simulation():
    pulses = {"events": [{"every": 3, "flows": ["S ->: 0.3*S", "I ->: 0.2*I"]}], "model.period": 3}
    found = model(save=(0, 90, 93), settings=pulses | {"mu": 0.5})
    at_threshold = found.set({"beta": 2 / ef.r0(found).value, "initial.I": 1e-12})
    before, after = ef.simulate(at_threshold, tol=1e-7)["I"].values[1:]
    assert after == pytest.approx(before, rel=1e-5)


def test_a_delay_can_be_varied():
    flows = [*LATENT[:2], "-> I: exp(-mu*tau)*delay(beta*S*I, tau)", LATENT[3]]
    assert ef.threshold(model(flows), "tau", (0, 20)).crossings == pytest.approx([10 * math.log(2)])
    assert ef.sensitivity(model(flows), "tau").r0["tau"] == pytest.approx(-0.2, rel=1e-4)
    index = ef.sensitivity(model(IMMUNE, settings={"beta": 3}), "tau").totals["I"]["tau"]
    assert index == pytest.approx(0.02 / (1.02 - 1 / 3) - 2 / 3, rel=1e-3)


def test_a_delay_can_be_fitted(tmp_path):
    truth = model(save=range(0, 31, 2), settings={"observed": {"reported": 1e6}})
    counts = np.diff(ef.simulate(truth, cumulative="-> I")["cumulative"].values[:, 0]) * 1e6
    table = tmp_path / "cases.csv"
    table.write_text("day,n\n" + "".join(f"{2 * k + 2},{n:.0f}\n" for k, n in enumerate(counts)))
    observed = {"table": str(table), "time": "day", "count": "n", "flow": "-> I", "reported": 1e6}
    guess = truth.set({"observed": observed, "fit": {"tau": [0.5, 4]}, "tau": 1.3})
    assert ef.fit(guess, poisson=True, starts=1, workers=1).estimates["tau"] == pytest.approx(2, rel=1e-3)


def test_seasonal_r0_against_a_fourier_series():
    """Bacaër's equation for the periodic incidence j = β(t) ∫ exp(−a) j(t − τ − a) da / R0."""
    waves = 2j * np.pi * np.arange(-20, 21) / 5
    contact = 2 * (np.eye(41) + 0.4 * (np.eye(41, k=1) + np.eye(41, k=-1)))
    expected = np.abs(np.linalg.eigvals(contact * np.exp(-2 * waves) / (1 + waves))).max()
    found = model(settings={"beta": "2*(1 + 0.8*cos(2*pi*t/5))", "model.period": 5})
    assert ef.r0(found).value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tau": -1}, r"-> I: delay.*negative"),
        ({"tau": "1 + I"}, "cannot depend on a compartment"),
        ({"tau": "1 + t"}, "cannot depend on time"),
        ({"tau": "1 + x", "domain": {"x": [0, 1], "cells": 4}}, "varies in space"),
        ({"model.time_order": 0.8}, "memory"),
        ({"beta": "delay(I)"}, r"delay\(f, tau\)"),
        ({"history": {"I": "t"}}, r"\[history\] I.*negative"),
        ({"history": {"J": 1}}, "unknown compartment"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(ef.InputError, match=words):
        ef.simulate(model(settings=settings))


def test_delay_is_still_a_name_for_users():
    own = scenario(
        ["-> I: delay(I, delay)"], "I", parameters={"delay": 1}, initial={"I": 1}, time={"save": [0, 5.5]}
    )
    assert last(own) == pytest.approx(by_steps(5.5, 1), rel=1e-5)
    kernel = {"delay": {"shape": "gaussian", "scale": 1}}
    assert last(linear(kernels=kernel).set({"model.flows": ["-> I: delay(I)"]})) == pytest.approx(
        math.exp(5.5), 1e-4
    )


SEIS = [*COUNTED[:2], "I -> S: gamma*I"]


@pytest.mark.parametrize("infected", ["I", "E I"])
def test_r0_puts_back_the_latent_whether_or_not_they_are_listed(infected):
    found = model(SEIS, "S E I", infected, initial={"S": 0.9, "E": 0.072, "I": 0.02})
    assert ef.r0(found).value == pytest.approx(2 * (0.9 + 0.072 + 0.02), rel=1e-6)


def test_r0_says_when_it_counts_people_in_transit():
    (note,) = ef.r0(model(IMMUNE)).notes
    assert "a total of 0.02 who are in transit" in note
    assert not ef.r0(model(IMMUNE, history={"I": 0})).notes and not ef.r0(model()).notes


@pytest.mark.parametrize("mu", [0, 0.1])
def test_a_count_of_those_in_transit_must_match_the_history(mu, recwarn):
    flows = [SEIS[0], "E -> I: exp(-mu*tau)*delay(beta*S*I, tau)", "E ->: mu*E", SEIS[2]]
    found = model(flows, "S E I", "E I", cells=4, settings={"mu": mu})
    discretise(found.set({"initial.E": 0.0198 * (-math.expm1(-2 * mu) / mu if mu else 2)})._model)
    assert not recwarn
    with pytest.warns(ef.EpifieldWarning, match="E starts with a total of 0, .* counts too few"):
        ef.r0(found)
    with pytest.warns(ef.EpifieldWarning, match="only 0 are yet to leave it"):
        ef.simulate(found.set({"initial.E": 0.01, "initial.I": 0}))
