"""Compartments that are left after a fixed time, against the renewal equation, in which nothing cancels."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from models import scenario
from scipy.linalg import expm
from scipy.special import lambertw

import epifield as ef

BETA, TAU, MU = 0.5, 5, 0.004
BIRTHS = ["-> S: mu", "S ->: mu*S"]
SPELLINGS = {
    "plain": ["S -> I: beta*S*I", "I ->: mu*I", "I ->: exp(-mu*tau)*delay(beta*S*I, tau)"],
    "factors": ["S -> I: beta*S*I", "I ->: mu*I + beta*delay(S, tau)*delay(I*exp(-mu*tau), tau)"],
    "net": ["S ->: beta*S*I", "-> I: (beta*S - mu)*I - exp(-mu*tau)*delay(beta*S*I, tau)"],
}
IMPORTED = ["-> I: 0.001*x*(0 <= t < 1)", "I ->: exp(-mu*tau)*H(0.001*x*(tau <= t < tau + 1))"]
TIMES = [0, 100, 200, 300, 400]


def waves(spelling="plain", **more):
    tables = {
        "parameters": {"beta": BETA, "tau": TAU, "mu": MU},
        "initial": {"S": 0.99, "I": "beta*0.99*0.001*(1 - exp(-mu*tau))/mu"},
        "history": {"I": 0.001},
        "time": {"save": TIMES},
    }
    return scenario([*BIRTHS, *SPELLINGS[spelling]], **tables | more)


def renewal(beta=lambda t: BETA, staying=lambda t: 0.0):
    """S and I at the saved times, by the midpoint rule and Richardson's extrapolation."""

    def solve(count):
        h = TAU / count
        survival = np.exp(-MU * h * (np.arange(count)[::-1] + 0.5))
        cases, s, rows = [BETA * 0.99 * 0.001 * h] * count, 0.99, []
        for step in range(round(TIMES[-1] / h) + 1):
            t, recent = step * h, np.array(cases[-count:])
            rows.append((s, survival @ recent + staying(t)))
            older, new, later = survival[:-1] @ recent[1:], cases[-1], s
            for _ in range(5):
                # What is imported at the step's end has no part in it.
                mean = (rows[-1][1] + older + survival[-1] * new + staying(t + h - 1e-9)) / 2
                new = h * beta(t + h / 2) * (s + later) / 2 * mean
                later = s + h * MU * (1 - (s + later) / 2) - new
            cases.append(new)
            s = later
        return np.array(rows)[[round(t / h) for t in TIMES]]

    return (4 * solve(200) - solve(100)) / 3


@pytest.fixture(scope="module")
def expected():
    return renewal()


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_second_wave_rises_from_the_true_trough(spelling, expected):
    assert expected[:, 1].min() < 1e-7
    np.testing.assert_allclose(ef.simulate(waves(spelling))["totals"], expected, rtol=1e-3)


def test_so_it_does_where_the_infected_move(expected):
    moving = waves(
        cells=8,
        kernels={"H": {"shape": "heat", "scale": "sqrt(2*0.01*tau)"}},
        movement={"I": {"law": "fick", "rate": 0.01}},
    )
    flows = [flow.replace("delay(beta*S*I, tau)", "H(delay(beta*S*I, tau))") for flow in SPELLINGS["plain"]]
    moving = moving.set({"model.flows": [*BIRTHS, *flows]})
    np.testing.assert_allclose(ef.simulate(moving)["totals"], expected, rtol=1e-3)
    uneven = moving.set({"history.I": 0, "initial.I": 0, "model.flows": [*BIRTHS, *flows, *IMPORTED]})
    rough, tight = (ef.simulate(uneven, tol=tol)["I"].values[1:] for tol in (1e-5, 1e-8))
    assert tight.min() < 1e-7
    np.testing.assert_allclose(rough, tight, rtol=2e-3)


def test_so_it_does_when_events_set_the_rate():
    events = [{"at": 40, "set": {"beta": 0.4}}, {"at": 62, "set": {"beta": 0.55}}]
    found = ef.simulate(waves(events=events))["totals"]
    exact = renewal(beta=lambda t: BETA if t < 40 else 0.4 if t < 62 else 0.55)
    np.testing.assert_allclose(found, exact, rtol=1e-3)


def test_those_whom_no_exit_repeats_stay():
    found = ef.simulate(waves(events=[{"at": 20, "flows": ["-> I: 1e-7"]}]))["totals"]
    exact = renewal(staying=lambda t: 1e-7 * math.exp(-MU * (t - 20)) * (t >= 20))
    np.testing.assert_allclose(found, exact, rtol=1e-3)


def test_a_rounded_survival_is_a_warning_where_it_decides_the_trough():
    flows = [*BIRTHS, *SPELLINGS["plain"][:2], "I ->: 0.98018*delay(beta*S*I, tau)"]
    with pytest.warns(ef.EpifieldWarning, match="exits of I miss its entries by a share of 2e-05"):
        ef.simulate(waves().set({"model.flows": flows}))


def test_a_single_wave_ends_at_its_final_size():
    closed = waves().set({"initial.I": BETA * 0.99 * 0.001 * TAU}, mu=0)
    # ln(S0/S) = β ∫ I, to which the cases of the history add half their time.
    r0, earlier = BETA * TAU, BETA * 0.99 * 0.001 * TAU / 2
    final = -lambertw(-r0 * 0.99 * math.exp(-r0 * (0.99 + earlier))).real / r0
    assert ef.simulate(closed)["S"].values[-1] == pytest.approx(final, rel=2e-5)
    steady = ef.equilibrium(closed)
    assert (steady.kind, steady.totals["S"]) == ("disease-free", pytest.approx(final, rel=1e-5))


def test_what_a_wave_leaves_in_a_latent_count_is_no_infection_and_aborts_no_event():
    latent = scenario(
        ["S -> E: 0.6*S*I", "E -> I: delay(0.6*S*I, 4)", "I -> R: I/5"],
        "S E I R",
        "E I",
        initial={"S": 0.999, "I": 0.001},
        history={"I": 0},
        time={"end": 400},
    )
    steady = ef.equilibrium(latent)
    assert (steady.kind, steady.totals["E"]) == ("disease-free", 0)
    idle = ef.simulate(latent.set(events=[{"every": 30, "flows": ["S -> R: 0*S"]}]))
    assert idle["S"].values[-1] == pytest.approx(-lambertw(-3 * 0.999 * math.exp(-3)).real / 3, rel=2e-5)


def test_a_compartment_that_is_really_drained_is_named():
    flows = ["-> S: 3.5", "S ->: 0.5*S", "S -> I: 0.5*delay(S, 0.55)*I", "I -> S: 0.1*I", "I ->: 0.5*I"]
    with pytest.raises(ef.ComputationError, match="S turns negative"):
        ef.simulate(scenario(flows, initial={"S": 1.21, "I": 5.8}, time={"end": 400}))


def test_a_run_whose_checkpoint_has_the_first_format_still_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored/format-2/delay-run", tmp_path, dirs_exist_ok=True)
    model = ef.load(tmp_path / "scenario.toml")
    # Its history does not keep the sum N, which the exits never see.
    delayed = model.set({"model.flows": ["S -> I: beta*S*I/1000", "I -> R: delay(beta*S*I/1000, tau)"]})
    expected = ef.simulate(delayed, tol=1e-8)["totals"]
    np.testing.assert_allclose(ef.simulate(model)["totals"], expected, rtol=1e-3)
    with ef.simulate(model, out=tmp_path, resume=True) as whole:
        np.testing.assert_allclose(whole["totals"], expected, rtol=1e-3)


def test_a_wave_from_a_seed_whose_entries_and_exits_cancel_ends_at_its_final_size():
    flows = ["S -> I: 2*S*I", "I -> R: delay(2*S*I, 0.75)"]
    model = scenario(flows, "S I R", initial={"S": 1, "I": 1.5e-8}, history={"I": 1e-8})
    left = -lambertw(-1.5 * math.exp(-1.5)).real / 1.5
    assert ef.equilibrium(model).totals["S"] == pytest.approx(left, rel=1e-4)


def test_people_may_change_compartments_during_their_stay(expected):
    cases, stays = "exp(-mu*tau)*delay(beta*S*(I + J), tau)", "exp(-0.3*tau)"
    flows = ["S -> I: beta*S*(I + J)", "I -> J: 0.3*I", "I ->: mu*I", "J ->: mu*J"]
    flows += [f"I ->: {stays}*{cases}", f"J ->: (1 - {stays})*{cases}"]
    whole, early = (BETA * 0.99 * 0.001 * (1 - math.exp(-rate * TAU)) / rate for rate in (MU, MU + 0.3))
    model = scenario(
        [*BIRTHS, *flows],
        "S I J",
        "I J",
        parameters={"beta": BETA, "tau": TAU, "mu": MU},
        initial={"S": 0.99, "I": early, "J": whole - early},
        history={"I": 0.001, "J": 0},
        time={"save": TIMES},
    )
    S, I, J = ef.simulate(model, tol=1e-7)["totals"].values.T
    np.testing.assert_allclose(np.transpose([S, I + J]), expected, rtol=2e-3)


def test_people_may_travel_by_flows_during_their_stay(expected):
    flows = ["S -> I: beta*S*I", "I ->: (mu + 0.1)*I", "-> I: 0.1*W(I)"]
    flows += ["I ->: exp(-mu*tau)*K(delay(beta*S*I, tau))"]
    swap = np.array([[0, 1], [1, 0]])
    kernels = {"W": {"matrix": swap}, "K": {"matrix": expm(0.1 * TAU * (swap - np.eye(2)))}}
    model = waves().set({"domain.patches": ["a", "b"], "kernels": kernels, "model.flows": BIRTHS + flows})
    np.testing.assert_allclose(ef.simulate(model, tol=1e-7)["totals"] / 2, expected, rtol=2e-3)
