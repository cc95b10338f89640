"""Speeds of fronts, against closed forms, dense solutions and simulated fronts."""

import copy
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import i1

import epifield as ef
from epifield.space.laws import LAWS
from epifield.system.terms import FURTHER_TERMS, Reactions

FICK = {"law": "fick", "rate": 0.7}
JUMP = {"law": "jump", "rate": 1, "kernel": "J"}
PLANE = {"x": [0, 40], "y": [0, 40], "cells": 20}


def sis(move=FICK, beta=3, kernel=None, domain=None, flows=None, **model):
    """Its growth rate is beta − 1."""
    flows = flows or ["S -> I: beta*S*I", "I -> S: I"]
    return ef.Scenario(
        domain=domain or {"x": [0, 40], "cells": 200},
        model={"compartments": ["S", "I"], "infected": ["I"], "flows": flows, **model},
        parameters={"beta": beta},
        kernels={"J": kernel or {"shape": "gaussian", "scale": 1}},
        movement={"I": move},
        initial={"S": 1, "I": "0.01*(x < 2)"},
    )


def linear(scenario, **options):
    return ef.speed(scenario, measure=False, **options)


def least(growth, most=5):
    return minimize_scalar(lambda k: growth(k) / k, bounds=(0.01, most), options={"xatol": 1e-7}).fun


def test_fishers_speed_is_that_of_a_simulated_front():
    result = ef.speed(sis())
    assert (result.speed, result.decay) == pytest.approx((2 * np.sqrt(1.4), np.sqrt(2 / 0.7)), rel=1e-5)
    assert (result.measured, result.pushed) == (pytest.approx(result.speed, rel=5e-3), False)


@pytest.mark.parametrize(("direction", "carried"), [("x", 3), ("-x", -3), ("y", -1), ((3, 4), 1), ("3,4", 1)])
def test_drift_adds_its_part_along_the_direction(direction, carried):
    result = linear(sis(FICK | {"drift": [3, -1]}, domain=PLANE), direction=direction)
    assert result.speed == pytest.approx(2 * np.sqrt(1.4) + carried)


@pytest.mark.parametrize(
    ("kernel", "domain", "gain", "most"),
    [
        ({"shape": "exponential"}, None, lambda k: 1 / (1 - k * k), 0.999),
        ({"profile": "exp(-2*r)"}, None, lambda k: 1 / (1 - k * k / 4), 1.999),
        ({"profile": "exp(-r^2/2)"}, PLANE, lambda k: np.exp(k * k / 2), 5),
        ({"shape": "tophat"}, None, lambda k: np.sinh(k) / k, 9),
        ({"shape": "tophat"}, PLANE, lambda k: 2 * i1(k) / k, 9),
    ],
)
def test_jumps_go_by_their_moment_generating_function(kernel, domain, gain, most):
    result = linear(sis(JUMP, kernel=kernel | {"scale": 1}, domain=domain))
    assert result.speed == pytest.approx(least(lambda k: gain(k) + 1, most), rel=1e-6)


@pytest.mark.parametrize(
    "kernel", [{"shape": "power", "tail": 5}, {"profile": "exp(-r^0.8)"}, {"profile": "1/(1 + r)^40"}]
)
def test_a_heavy_tail_has_no_speed(kernel):
    result = linear(sis(JUMP, kernel=kernel | {"scale": 1})).to_dict()
    assert (result["speed"], result["accelerates"]) == (None, True)


def test_levy_flights_gain_distance_exponentially_unless_they_are_diffusion():
    result = ef.speed(sis({"law": "levy", "rate": 0.7, "power": 0.7}))
    times, positions = result._front.times[-10:], result._front.positions[-10:]
    # Cabré and Roquejoffre: the exponent is the growth rate over 1 + 2 power.
    assert np.polyfit(times, np.log(positions), 1)[0] == pytest.approx(2 / 2.4, rel=0.15)
    assert "accelerates" in repr(result)
    assert linear(sis({"law": "levy", "rate": 0.7, "power": 1})).speed == pytest.approx(2 * np.sqrt(1.4))


def test_a_delay_slows_the_front_by_its_characteristic_equation():
    flows = ["S ->: beta*S*I", "-> I: J(delay(beta*S*I, 2))", "I ->: I"]

    def growth(k):
        return brentq(lambda s: 0.7 * k * k - 1 + 3 * np.exp(k * k / 2 - 2 * s) - s, 0, 50)

    assert linear(sis(flows=flows)).speed == pytest.approx(least(growth))


def test_seasons_count_by_their_means():
    move = {"law": "fick", "rate": "0.7*(1 + sin(2*pi*t))"}
    result = linear(sis(move, "3 + cos(2*pi*t)", period=1))
    assert result.speed == pytest.approx(2 * np.sqrt(1.4), rel=1e-5)


@pytest.mark.parametrize(
    "domain", [{"x": [0, 4], "cells": 100, "edge": "periodic"}, {"x": [0, 10], "cells": 250}]
)
def test_a_periodic_medium_has_the_speed_of_hills_method(domain):
    waves = 1j * np.pi / 2 * np.arange(-10, 11)

    def growth(k):
        matrix = np.diag(0.7 * (waves - k) ** 2 + 2) + np.eye(21, k=1) + np.eye(21, k=-1)
        return np.linalg.eigvals(matrix).real.max()

    result = linear(sis(beta="3 + 2*cos(pi*x/2)", domain=domain))
    assert result.medium == "periodic"
    assert abs(result.speed - least(growth)) < 1e-5 < result.error < 1e-3


def test_jumps_through_a_periodic_medium_agree_with_a_simulated_front():
    result = ef.speed(sis(JUMP, "3 + 2*cos(pi*x/4)"))
    assert result.measured == pytest.approx(result.speed, rel=5e-3)
    assert result.speed > 1.05 * linear(sis(JUMP)).speed


def test_cooperation_pushes_the_front_to_the_speed_of_hadeler_and_rothe():
    result = ef.speed(sis({"law": "fick", "rate": 1}, flows=["-> I: I*(1 - I)*(1 + 4.5*I)"]))
    assert (result.speed, result.pushed) == (pytest.approx(2), True)
    assert result.measured == pytest.approx(6.5 / 3, rel=3e-3)


def test_nothing_pulls_a_front_below_the_threshold():
    assert (linear(sis(beta=0.8)).speed, linear(sis(beta=0.8)).decay) == (0, None)


def test_those_who_infect_nobody_do_not_speed_the_front():
    changes = {"model.compartments": ["S", "I", "H"], "model.infected": ["I", "H"]}
    changes |= {
        "model.flows": ["S -> I: beta*S*I", "I -> H: I", "H -> S: H"],
        "movement.H": FICK | {"rate": 50},
    }
    assert linear(sis().set(changes)).speed == pytest.approx(2 * np.sqrt(1.4))


@pytest.mark.parametrize(
    ("scenario", "options", "words"),
    [
        (sis(beta="2 + x"), {}, "--arrival"),
        (sis(flows=["S -> I: beta*S*mean(I)", "I -> S: I"]), {}, "everywhere at once"),
        (sis(time_order=0.8), {}, "memory"),
        (sis(), {"direction": "y"}, "no direction"),
        (sis(), {"direction": 0}, "no direction"),
    ],
)
def test_what_has_no_speed_is_refused(scenario, options, words):
    with pytest.raises(ef.InputError, match=words):
        ef.speed(scenario, **options)


def test_the_command_gives_the_rabies_wave(command, tmp_path):
    status, output, _ = command("speed", "rabies", "--direction", "-x", "--json", "--out", str(tmp_path))
    expected = least(lambda k: np.linalg.eigvals([[-0.5, 2], [0.5, 0.7 * k * k - 1]]).max())
    assert (status, json.loads(output)["speed"]) == (0, pytest.approx(expected))
    assert (tmp_path / "speed.png").exists()


def test_arrival_times_are_those_of_logistic_growth_whatever_is_saved(command, tmp_path):
    scenario = sis({"law": "fick", "rate": 0}, flows=["S -> I: beta*S*I"], beta="x/10")
    scenario = scenario.set({"initial.S": 0.999, "initial.I": 0.001, "time.save": [0, 5]})
    times = ef.simulate(scenario, arrival=0.01)["arrival_time"]
    expected = np.log(999 / 99) / (times["x"].values / 10)
    assert times.values == pytest.approx(np.where(expected < 5, expected, np.nan), rel=1e-3, nan_ok=True)
    (tmp_path / "a.toml").write_text(scenario.to_toml(), encoding="utf-8")
    words = "simulate", str(tmp_path / "a.toml"), "--out", str(tmp_path / "out")
    assert json.loads(command(*words, "--arrival", "0.01", "--json")[1])["arrival"]["reached"] == 0.885
    assert (tmp_path / "out/simulation-arrival.nc").exists()
    command(*words, "--overwrite")
    assert not (tmp_path / "out/simulation-arrival.nc").exists()


def without_hosts(rate):
    return ef.Scenario(
        domain={"x": [0, 10], "cells": 10},
        model={"compartments": ["I"], "infected": ["I"], "flows": ["-> I: I*(1 - I)"]},
        movement={"I": {"law": "fick", "rate": rate}},
        initial={"I": "0.1*(x < 2)"},
    )


def test_a_front_is_measured_without_hosts():
    assert ef.speed(without_hosts(1)).measured == pytest.approx(2, rel=0.01)


def test_diffusion_that_vanishes_with_the_infected_pulls_no_front():
    assert ef.speed(without_hosts("I"), measure=False).speed == 0


def country(flows, initial, infected, movement, kernels=None, **model):
    """`movement` gives each compartment's rate of diffusion, or its whole table."""
    return ef.Scenario(
        domain={"x": [0, 40], "cells": 40},
        model={"compartments": list(initial), "infected": list(infected), "flows": flows, **model},
        movement={
            name: move if isinstance(move, dict) else {"law": "fick", "rate": move}
            for name, move in movement.items()
        },
        kernels=kernels or {},
        initial=initial,
    )


def fed(feed="0.01*B", movement=None, birds="0.1*B*(1 - B)", others=(), kernels=None, **model):
    """Birds B, which grow at 0.1, seed flocks P, which grow at 2."""
    flows = [f"-> B: {birds}", f"-> P: (2*P + {feed})*(1 - P)", *others]
    initial = {"B": "0.1*(x < 5)", "P": 0} | ({"W": 0} if others else {})
    return country(flows, initial, initial, movement or {"B": 1}, kernels, **model)


def test_a_set_that_is_fed_goes_faster_than_either_alone():
    result = ef.speed(fed(movement={"B": 1, "P": 0.1}))
    decay = np.sqrt(1.9 / 0.9)
    assert (result.speed, result.decay) == pytest.approx((decay + 0.1 / decay, decay))
    assert (result.measured, result.pushed) == (pytest.approx(result.speed, rel=5e-3), False)
    assert "tail of B" in repr(result)
    assert result.plot().axes[0].get_legend() is not None


RELAY = ["-> W: B", "W ->: W"]


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        # The feeder's own front is the steeper, so its tail is no help.
        (fed(birds="3*B*(1 - B)", movement={"B": 0.1, "P": 1}), 2 * np.sqrt(2)),
        (fed("0*B"), 2 * np.sqrt(0.1)),
        (fed("W", others=RELAY), 2 / np.sqrt(1.9)),
        # What carries it may itself die out.
        (fed("W", {"B": 0.01, "W": 1}, others=RELAY), 2 / np.sqrt(3)),
        (fed("delay(B, 3)"), 2 / np.sqrt(1.9)),
        (fed(birds="0.1*(1 + cos(2*pi*t))*B*(1 - B)", period=1), 2 / np.sqrt(1.9)),
        (fed("J(B)", kernels={"J": {"shape": "exponential", "scale": 2}}), 4),
        (fed("J(B)", kernels={"J": {"shape": "tophat", "scale": 2}}), 2 / np.sqrt(1.9)),
        (fed("J(B)", kernels={"J": {"shape": "power", "scale": 1, "tail": 3}}), None),
        (fed("W", {"B": 1, "W": {"law": "levy", "rate": 1, "power": 0.5}}, others=RELAY), None),
    ],
)
def test_feeding_counts_through_chains_delays_and_kernels(scenario, expected):
    result = linear(scenario)
    assert result.speed == (expected and pytest.approx(expected, rel=1e-5))
    assert ("accelerates" in repr(result)) == (expected is None)


def test_a_flow_that_needs_absent_hosts_feeds_nobody():
    flows = ["-> B: 0.1*B*(1 - B)", "-> P: 2*P*(1 - P)", "R -> P: R*B", "B -> R: B^2"]
    scenario = country(flows, {"B": "0.1*(x < 5)", "P": 0, "R": 0}, "BP", {"B": 1})
    assert linear(scenario).speed == pytest.approx(2 * np.sqrt(0.1))


def nagumo(threshold):
    """I' = I (1 − I)(I − threshold), whose front has the speed (1 − 2 threshold)/√2."""
    flows = ["S -> I: S*I^2", f"I -> S: {threshold}*S*I"]
    return country(flows, {"S": "1 - 0.01*(x < 5)", "I": "0.01*(x < 5)"}, "I", {"S": 1, "I": 1})


@pytest.mark.parametrize("threshold", [0.3, 0.7, -0.001])
def test_a_bistable_front_advances_or_retreats_at_huxleys_speed(threshold):
    scenario = nagumo(threshold)
    if threshold < 0:
        scenario = scenario.set({"model.flows": [f"S -> I: S*I*(I + {-threshold})"]})
    result = ef.speed(scenario)
    assert result.measured == pytest.approx((1 - 2 * threshold) / np.sqrt(2), rel=3e-3)
    assert (result.pushed, "retreats" in repr(result)) == (threshold < 0.5, threshold > 0.5)


@pytest.mark.parametrize(
    "flows",
    [
        ["-> I: 10*(1 - I/50)*I*(I/50)^3", "I ->: 0.65*I", "-> C: I"],
        ["-> I: 10*(1 - I/50)*I*(I/50)^3 - 0.65*I", "-> C: I"],
    ],
)
def test_a_high_threshold_is_passed_without_hosts_and_beside_a_counter(flows):
    result = ef.speed(country(flows, {"I": "x < 5", "C": "x < 5"}, "I", {"I": 1}))
    # That of the long form, with S + I = 50.
    assert result.measured == pytest.approx(0.1571, rel=3e-3)


def test_a_strain_that_cannot_invade_while_few_may_push_the_fastest_front():
    flows = ["S -> A: 0.01*S*A", "S -> B: 4*S*B^2", "B -> S: 0.4*S*B"]
    result = ef.speed(country(flows, {"S": 1, "A": 0, "B": 0}, "AB", dict.fromkeys("SAB", 1)))
    assert (result.speed, result.measured) == pytest.approx((0.2, 2 * 0.8 / np.sqrt(2)), rel=3e-3)


@pytest.mark.parametrize("beta", [0.5, 0.99, 1])
def test_a_front_that_cannot_be_lit_is_said(beta):
    result = ef.speed(sis(beta=beta))
    assert result.measured is None
    assert "No front could be lit" in repr(result)


def drawn(result):
    figure = result.plot()
    return figure.get_suptitle(), [line.get_xydata().tobytes() for ax in figure.axes for line in ax.lines]


@pytest.mark.parametrize(
    ("scenario", "measure"),
    [
        (sis(), True),
        (sis(beta="3 + cos(pi*x)"), False),
        (sis({"law": "levy", "rate": 1, "power": 0.7}), False),
        (fed(movement={"B": 1, "P": 0.1}), False),
    ],
)
def test_the_result_is_plain_data(scenario, measure):
    result = ef.speed(scenario, measure=measure)
    for same in (pickle.loads(pickle.dumps(result)), copy.deepcopy(copy.deepcopy(result))):
        assert not hasattr(same, "_linear")
        assert (repr(same), same.to_dict(), drawn(same)) == (repr(result), result.to_dict(), drawn(result))


@pytest.mark.parametrize(
    ("law", "keys"), [("jump", {"kernel": "J"}), ("levy", {"power": 1}), ("levy", {"power": 0.5})]
)
def test_a_law_has_its_speed_under_any_name_and_none_unless_it_says_so(law, keys, monkeypatch):
    known = linear(sis({"law": law, "rate": 1, **keys}))
    monkeypatch.setitem(LAWS, "new", LAWS[law])
    assert repr(linear(sis({"law": "new", "rate": 1, **keys}))) == repr(known)
    monkeypatch.setitem(LAWS, "new", replace(LAWS[law], on_exponential=None))
    with pytest.raises(ef.InputError, match="'new' has no speed"):
        linear(sis({"law": "new", "rate": 1, **keys}))


@pytest.mark.parametrize("beta", [3, "3 + cos(pi*x)"])
def test_jumps_of_no_length_move_nobody(beta):
    move = {"law": "jump", "rate": 1, "kernel": "J"}
    result = linear(sis(move, beta, kernel={"shape": "power", "scale": 0, "tail": 1}))
    assert (result.speed, result.accelerates) == (0, False)


def test_a_further_term_is_refused_and_not_left_out():
    FURTHER_TERMS.append(lambda scope: Reactions(scope, scope.model.net_rates(), False))
    try:
        with pytest.raises(ef.InputError, match="a term beside flows"):
            linear(sis())
    finally:
        FURTHER_TERMS.pop()
