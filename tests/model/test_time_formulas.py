"""Pulses, dates, `floor` and `mod`."""

import datetime
import math

import numpy as np
import pytest
from models import random_formula, scenario

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.files.scenario_file import read_value
from epifield.model.formulas.expression import TIME, walk
from epifield.report.html.equations import definitions, equations
from epifield.system.values.intervals import enclose, evaluate
from epifield.system.values.stops import find_stops


def draining(rate, cells=None, end=365, **tables):
    """S falls to exp(-∫ rate dt)."""
    tables = {"initial": {"S": 1}, "time": {"save": [end]}} | tables
    return scenario([f"S ->: S*{rate}"], cells=cells, **tables)


def dose(model):
    return -np.log(ef.simulate(model)["S"].values[-1])


def stops_of(rate, cells=None, end=365):
    system = discretise(draining(rate, cells)._model)
    return find_stops(system.scope, system.model.dynamics(), end)


@pytest.mark.parametrize(
    ("rate", "cells", "area"),
    [
        ("exp(-((t - 10 - 300*x)/0.3)^2)/0.3/sqrt(pi)", 20, 1),
        ("exp(-((t - 10 - 200*x - 97*y)/0.02)^2)/0.02/sqrt(pi)", [5, 6], 1),
        ("(0.001 + max(0, 1 - abs(t - 10 - 300*x)/0.1))", 20, 0.465),
        ("(tanh(20*(t - 10 - 300*x)) - tanh(20*(t - 10.5 - 300*x)))", 20, 1),
        ("(1 + tanh(20*(t - 10 - 300*x)))*(1 - tanh(20*(t - 11 - 300*x)))/4", 20, 1),
        ("(mod(t - 90*x, 365/2) < 0.25)", 12, 0.5),
        ("exp(-((abs(t - 100 - 150*x) - 41)/0.1)^2)/0.1/sqrt(pi)", 20, 2),
        ("(mod(t, 7) < 0.01)", None, 0.53),
        ("floor(t/100)/1000", None, 0.495),
        ("mod(-t, 73)/73/365", None, 0.5),
    ],
)
def test_every_cell_gets_its_whole_pulse(rate, cells, area):
    np.testing.assert_allclose(dose(draining(rate, cells)), area, rtol=1e-3)


def test_a_stop_falls_in_the_window_of_each_of_many_cells():
    stops = np.sort(np.concatenate(stops_of("(t > 300*x)*(t < 300*x + 0.01)", 3000)))
    opens = 300 * (np.arange(3000) + 0.5) / 3000
    assert (stops[np.searchsorted(stops, opens - 1e-9)] <= opens + 0.01 + 1e-9).all()


def test_a_pulse_at_a_stop_does_not_hide_its_twin():
    stops = np.concatenate(stops_of("exp(-((abs(t - 100 - 150*x) - 41)/0.001)^2)", 300))
    peaks = 100 + 150 * (np.arange(300) + 0.5) / 300 + np.array([[-41.0], [41.0]])
    assert np.abs(peaks[..., None] - stops).min(axis=-1).max() < 0.002


def test_more_switches_than_samples_are_all_found():
    switches = stops_of("(sin(2*pi*t) > 0.5)", end=10_000).switches
    expected = (np.arange(10_000)[:, None] + [1 / 12, 5 / 12]).ravel()
    np.testing.assert_allclose(switches, expected, atol=1e-8)
    np.testing.assert_allclose(stops_of("floor(t)", end=20_000).switches, np.arange(1, 20_000))


@pytest.mark.parametrize(
    ("rate", "most"),
    [
        ("(1 + 0.3*cos(2*pi*t/73))", 10),
        ("exp(sin(2*pi*(t/73 - x)))", 90),
        ("exp(-((t - 300*x - 50*y)/40)^2)", 30),
        ("(max(0, t - 100*x) - max(0, t - 100*x - 50))", 20),
    ],
)
def test_smooth_rates_get_few_stops(rate, most):
    assert sum(map(len, stops_of(rate, [60, 60]))) <= most


def test_bounds_hold_the_values_of_random_formulas():
    rng, checked = np.random.default_rng(0), 0
    for _ in range(200):
        parameters = {"S": "sin(3*t)", "I": "t - 1", "N": "tan(t)*cos(t/2)", "a": 2}
        model = scenario(["U ->: U"], "U", "", parameters=parameters | {"f": f"t*({random_formula(rng, 2)})"})
        order = walk([model._model.parameters["f"]])
        known = {n: np.float64(n.label if n.op == "number" else 2) for n in order if not n.args}
        steps, start = [node for node in order if node.args], rng.uniform(-3, 3, 20)
        end = start + 10 ** rng.uniform(-2, 0.5, 20)
        low, high = enclose(steps, {node: (v, v) for node, v in known.items()} | {TIME: (start, end)})[
            order[-1]
        ]
        values = evaluate(steps, known | {TIME: np.linspace(start, end, 30)})[order[-1]]
        is_defined = np.isfinite(values).all(axis=0)
        assert not (is_defined & ((values < low - 1e-9) | (values > high + 1e-9))).any()
        checked += (is_defined & np.isfinite(low) & np.isfinite(high)).sum()
    assert checked > 2000


START = {"start": datetime.date(2020, 2, 20)}


@pytest.mark.parametrize(
    ("day", "t"),
    [
        ("2020-03-23", 32),
        (read_value("2020-03-23"), 32),
        (read_value("2020-03-23T12:00:00"), 32.5),
        (np.datetime64("2020-03-23", "ns"), 32),
        ("2020-3-23 + 7", 39),
        ("'2020-03-23 06:00' - 2020-03-20", 3.25),
        ("2020 - 03 - 23 - 1990", 4),
    ],
)
def test_a_date_is_the_days_since_the_start(day, t):
    model = draining("0.01*(t < day)", parameters={"day": day}, time=START | {"save": [100]})
    assert dose(model) == pytest.approx(0.01 * t, rel=1e-4)
    assert definitions(model, "parameters")
    for time in ({"save": [0, day]}, {"end": day}):
        assert ef.simulate(draining("0.01", time=START | time))["time"].values[-1] == t


def test_a_date_in_a_flow():
    model = draining("0.01*(2020-03-01 < t < 2020-03-23)", time=START | {"end": "2020-06-01"})
    assert dose(model) == pytest.approx(0.22, rel=1e-4)
    assert "<mtext>2020-03-01</mtext>" in equations(model, 0)[0][1]


@pytest.mark.parametrize(
    ("day", "time", "message"),
    [
        ("2020-03-23", {}, "needs the date of t = 0"),
        (datetime.date(2020, 3, 23), {}, "needs the date of t = 0"),
        ("2020-23-03", START, "not a date"),
        ("23-03-2020", START, "not a date"),
    ],
)
def test_a_date_is_never_a_subtraction(day, time, message):
    with pytest.raises(ef.InputError, match=message) as caught:
        draining("(t < day)", parameters={"day": day}, time=time)
    assert "[parameters] day" in str(caught.value)


def test_slopes_of_floor_and_mod():
    system = discretise(scenario(["-> S: mod(S, I) + S*floor(I)"], initial={"S": 8, "I": 2.5})._model)
    assert system.rates(0.0, system.initial)[0, 0] == 16.5
    assert system.jacobian(0.0, system.initial).dense[0].tolist() == [3, -3]


def test_users_keep_the_names_of_new_functions():
    named = draining("mod*floor(2.5)*mod(7, 4)*floor", end=1, parameters={"mod": 0.1, "floor": 0.5})
    assert dose(named) == pytest.approx(0.3, rel=1e-4)
    assert "⌊" in equations(named, 0)[0][1]
    kernels = {name: {"shape": "gaussian", "scale": 1} for name in ("mod", "floor")}
    spread = draining("floor(0.5)*mod(0.5)*mod(7, 4)", end=1, kernels=kernels)
    assert dose(spread) == pytest.approx(0.75, rel=1e-4)
    assert equations(spread, 0)[0][1].count("∗") == 2
    model = scenario(["mod -> floor: mod"], "mod floor", "", initial={"mod": 1}, time={"save": [1]})
    assert ef.simulate(model)["mod"].item() == pytest.approx(1 / math.e, rel=1e-4)
