"""Cycles, against closed forms and long integrations by SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import epifield as ef
from epifield.analysis.periodic import orbits


def model(flows, initial, infected="I", events=(), **keys):
    return ef.Scenario(
        model={"compartments": list(initial), "infected": list(infected), "flows": flows, **keys},
        initial=initial,
        events=list(events),
    )


def seasonal_sis(beta, seed=0.01):
    flows = [f"S -> I: {beta}*(1 + 0.5*cos(2*pi*t))*S*I", "I -> S: I"]
    return model(flows, {"S": 1 - seed, "I": seed}, period=1)


def ricker(r):
    """I ↦ I exp(r(1 − I)), once in each unit of time."""
    return model([], {"I": 0.5}, events=[{"every": 1, "flows": ["I ->: I", f"-> I: I*exp({r}*(1 - I))"]}])


def test_seasonal_sis_has_the_multiplier_of_its_bernoulli_equation():
    result = ef.cycle(seasonal_sis(2, seed=1e-12))
    assert (result.period, result.multiple, result.stable, result.kind) == (1, 1, True, "endemic")
    assert result.multipliers == pytest.approx([np.exp(-1)], abs=3e-4)
    times = np.linspace(39, 40, 2001)
    rates = lambda t, i: (2 + np.cos(2 * np.pi * t)) * (1 - i) * i - i  # noqa: E731
    late = solve_ivp(rates, (0, 40), [0.5], t_eval=times, rtol=1e-10, atol=1e-12).y[0]
    expected = {"min": late.min(), "mean": late[1:].mean(), "max": late.max()}
    assert result.totals["I"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("beta", "seed", "stable"), [(0.7, 0.01, True), (2, 0, False)])
def test_without_the_disease_the_multiplier_is_that_of_invasion(beta, seed, stable):
    result = ef.cycle(seasonal_sis(beta, seed))
    assert (result.kind, result.stable) == ("disease-free", stable)
    assert result.multipliers[0] == pytest.approx(np.exp(beta - 1), rel=1e-3)


def test_pulses_tell_their_own_period_and_both_sides_of_a_jump_count():
    pulses = [{"every": 4, "flows": ["S ->: 0.3*S"]}]
    result = ef.cycle(model(["-> S: 0.1", "S ->: 0.1*S"], {"S": 1}, "", pulses))
    fade = np.exp(-0.4)
    top = (1 - fade) / (1 - 0.7 * fade)
    mean = 1 - (1 - 0.7 * top) * (1 - fade) / 0.4
    assert result.period == 4
    assert result.totals["S"] == pytest.approx({"min": 0.7 * top, "mean": mean, "max": top}, rel=1e-6)


@pytest.mark.parametrize(("r", "multiple"), [(1.9, 1), (2.2, 2), (2.6, 4)])
def test_period_doubling_gives_a_multiple(r, multiple):
    result = ef.cycle(ricker(r))
    assert (result.multiple, result.period, result.stable) == (multiple, multiple, True)
    # The logarithm of I returns, so the mean of 1 − I is 0.
    assert result.totals["I"]["mean"] == pytest.approx(1, rel=1e-6)


def test_chaos_has_no_cycle(monkeypatch):
    monkeypatch.setattr(orbits, "_MOST_RETURNS", 60)
    with pytest.warns(ef.EpifieldWarning, match="did not come to repeat"):
        result = ef.cycle(ricker(3))
    assert (result.to_dict()["period"], result.stable) == (None, None)
    assert result.plot().axes


def test_the_normal_form_of_hopf_has_its_circle():
    square = "((S - 2)^2 + (I - 2)^2)"
    flows = [f"-> S: 0.1*(S - 2)*(1 - {square}) - (I - 2)", f"-> I: 0.1*(I - 2)*(1 - {square}) + (S - 2)"]
    result = ef.cycle(model(flows, {"S": 2.1, "I": 2}))
    assert (result.period, result.multiple, result.stable) == (pytest.approx(2 * np.pi, rel=1e-6), None, True)
    assert result.totals["I"] == pytest.approx({"min": 1, "mean": 2, "max": 3}, rel=1e-4)
    assert result.multipliers[0] == pytest.approx(np.exp(-0.4 * np.pi), abs=1e-3)


def test_a_steady_state_is_no_cycle():
    result = ef.cycle(model(["S -> I: 2*S*I", "I -> S: I"], {"S": 0.9, "I": 0.1}))
    assert result.period is None
    assert "steady state" in repr(result)


def test_a_season_through_a_delay_has_the_amplitude_of_its_transfer_function():
    result = ef.cycle(model(["-> I: 2 + 0.2*cos(t)", "I ->: delay(I, 0.8)"], {"I": 2}, period="2*pi"))
    swing = 0.2 / abs(1j + np.exp(-0.8j))
    assert result.totals["I"] == pytest.approx({"min": 2 - swing, "mean": 2, "max": 2 + swing}, rel=1e-4)


def test_run_shows_the_cycle_in_place_of_the_frozen_state(tmp_path):
    result = ef.run(seasonal_sis(2).set({"time.end": 2}), out=tmp_path)
    assert "The cycle is endemic and stable" in repr(result)
    assert "The equilibrium" not in repr(result) + (tmp_path / "report.html").read_text(encoding="utf-8")
    assert result.to_dict()["equilibrium"]["totals"]["I"] == pytest.approx(2 / 3)
    assert (tmp_path / "cycle.nc").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model.period": None}, "no period is given"),
        ({"model.period": 1.5}, "not those of one period later"),
        ({"model.time_order": 0.8}, "with memory"),
        ({"events": [{"when": "I > 0.2", "flows": ["I -> S: I/2"]}]}, "with a condition"),
    ],
)
def test_what_cannot_repeat_is_refused(change, words):
    with pytest.raises(ef.InputError, match=words):
        ef.cycle(seasonal_sis(2).set(change))


def test_a_small_cycle_is_not_taken_for_its_centre():
    excess = "20*(0.02 - (S - 2)^2 - (I - 2)^2)"
    flows = [f"-> S: (S - 2)*{excess} - (I - 2)", f"-> I: (I - 2)*{excess} + (S - 2)"]
    assert ef.cycle(model(flows, {"S": 2.1, "I": 2})).totals["I"]["max"] == pytest.approx(2 + 0.02**0.5)
    assert "That is unstable" in ef.cycle(model(flows, {"S": 2, "I": 2})).notes[0]


@pytest.mark.parametrize(("beta", "seed"), [(0.995, 0.01), (1.004, 1e-5)])
def test_a_slow_approach_is_followed_to_its_end(beta, seed):
    result = ef.cycle(seasonal_sis(beta, seed))
    assert (result.kind, result.stable) == ("endemic" if beta > 1 else "disease-free", True)
    assert abs(result.multipliers[0] - np.exp(-abs(beta - 1))) < result.multiplier_errors[0] < 1e-4
    # The mean of (log I)' is 0. The season shifts the mean of I by less than the tolerance.
    assert result.totals["I"]["mean"] == pytest.approx(max(1 - 1 / beta, 0), rel=1e-3)


def test_a_slow_course_keeps_to_its_basin():
    """The states 0 and 2 are stable, and the course creeps down to the nearer."""
    flows = ["I ->: 1e-4*I*(I - 1)*(I - 2)*(1 + cos(2*pi*t))"]
    result = ef.cycle(model(flows, {"I": 3.5}, period=1))
    assert result.totals["I"]["mean"] == pytest.approx(2, rel=1e-4)


def test_at_the_threshold_the_infection_dies_out_with_a_warning():
    with pytest.warns(ef.EpifieldWarning) as given:
        result = ef.cycle(seasonal_sis(1))
    assert result.kind == "disease-free"
    assert any("has the size 1" in str(item.message) for item in given)


@pytest.mark.parametrize("r", [1.995, 2.6, 2.68, 2.69])
def test_a_multiplier_is_good_to_its_error_and_to_the_digits_shown(r):
    result = ef.cycle(ricker(r))
    x, slope = 0.5, 1.0
    for turn in range(20_000):
        slope *= (1 - r * x) * np.exp(r * (1 - x)) if turn >= 20_000 - result.multiple else 1
        x *= np.exp(r * (1 - x))
    assert abs(result.multipliers[0] - slope) < result.multiplier_errors[0] < 3e-4
    shown = repr(result).split("multipliers: ")[1].split()[0].rstrip(".")
    assert abs(float(shown) - slope) < 10.0 ** -len(shown.split(".")[1])


def test_a_delay_has_the_multiplier_of_its_characteristic_root():
    result = ef.cycle(model(["-> S: 1 + 0.5*cos(2*pi*t)", "S ->: 0.3*delay(S, 1)"], {"S": 1}, "", period=1))
    assert abs(result.multipliers[0] - np.exp(lambertw(-0.3))) < result.multiplier_errors[0] < 3e-4


def test_a_counter_is_left_out():
    plain = seasonal_sis(2)
    flows = [*plain.to_dict()["model"]["flows"], "-> C: I"]
    result = ef.cycle(plain.set({"model.compartments": ["C", "S", "I"], "model.flows": flows}))
    assert result.totals == {name: pytest.approx(row) for name, row in ef.cycle(plain).totals.items()}
    assert "leaves out C" in repr(result)
    assert result.plot() is not None
