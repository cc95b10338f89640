"""Events, against closed forms and SciPy's integrator."""

import math
import tomllib

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special

import epifield as ef
from epifield.analysis.periodic.poincare import PeriodMap, Point
from epifield.analysis.setup import discretise
from epifield.analysis.simulation.integration import integrator
from epifield.analysis.simulation.simulate import simulation_dict
from epifield.files.stored import stream

pytestmark = pytest.mark.filterwarnings("error::epifield.EpifieldWarning")


def growing(*events, save=(0, 4), flows=("-> U: r*U",), **tables):
    base = {"parameters": {"r": 1}, "initial": {"U": 1}, "time": {"save": list(save)}}
    return ef.Scenario(
        model={"compartments": ["U", "V"], "flows": list(flows)}, events=list(events), **base | tables
    )


def pulsed(*events, **tables):
    flows = ["-> S: mu", "S -> I: beta*S*I", "I -> R: gamma*I", "S ->: mu*S", "I ->: mu*I", "R ->: mu*R"]
    return ef.Scenario(
        model={"compartments": ["S", "I", "R"], "infected": ["I"], "flows": flows, "period": 4},
        parameters={"beta": 3, "gamma": 0.9, "mu": 0.1, "p": 0.3},
        events=list(events) or [{"every": 4, "flows": ["S -> R: p*S"]}],
        initial={"S": 0.6, "I": 0.001},
        time={"save": [0, 4, 18]},
        **tables,
    )


def pulsed_r0(p):
    """Shulgin, Stone and Agur (1998): R0 is beta/(gamma + mu) times the mean of S between two pulses."""
    return 3 * (1 - p * math.expm1(0.4) / (0.4 * (math.expm1(0.4) + p)))


def total(result, name="U"):
    return result["totals"].sel(compartment=name).values


def fired(result):
    return [firing["time"] for firing in simulation_dict(result)["events"]]


def test_a_saved_time_holds_the_state_after_and_counters_include_events():
    scenario = growing({"at": [0], "every": 0.1, "flows": ["U -> V: U/4"]}, time={"end": 0.7, "every": 0.1})
    result = ef.simulate(scenario, cumulative="U -> V", tol=1e-9)
    exact = 0.75 * (0.75 * math.exp(0.1)) ** np.arange(8)
    assert total(result) == pytest.approx(exact, rel=1e-8)
    assert result["cumulative"].values[:, 0] == pytest.approx(np.cumsum(exact / 3), rel=1e-8)


def test_the_flows_of_an_event_act_at_once_and_events_in_turn():
    swap = {"at": 1, "flows": ["U -> V: U", "V -> U: V"]}
    result = ef.simulate(growing(swap, {"at": 1, "flows": ["V ->: V/2"]}, flows=(), initial={"U": 1, "V": 3}))
    assert result["totals"].values[-1].tolist() == [3, 0.5]


def test_nobody_is_taken_who_is_not_there():
    event = {"at": 1, "flows": ["U -> V: 0.6", "U ->: 0.2"]}
    scenario = growing(
        event, flows=(), domain={"x": [0, 2], "cells": 2}, initial={"U": "where(x < 1, 0.4, 1)"}
    )
    with pytest.warns(ef.EpifieldWarning, match="more than U holds"):
        result = ef.simulate(scenario, cumulative="U -> V")
    assert result["U"].values[-1] == pytest.approx([0, 0.2])
    assert result["V"].values[-1] == pytest.approx([0.3, 0.6])
    assert result["cumulative"].values[-1, 0] == pytest.approx(0.9)


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("rate", [None, 0.01, 1000])
def test_a_condition_is_located_to_the_tolerance(tol, rate):
    space = {"domain": {"x": [0, 1], "cells": 16}, "movement": {"U": {"law": "fick", "rate": rate}}}
    space["initial"] = {"U": "1 + cos(pi*x)/2"}
    result = ef.simulate(
        growing({"when": "integral(U) > 3", "flows": ["U -> V: 2*U/3"]}, **(space if rate else {})), tol=tol
    )
    assert fired(result) == pytest.approx(math.log(3) * np.arange(1, 4), abs=3 * tol)
    assert total(result)[-1] == pytest.approx(math.exp(4) / 27, rel=3 * tol)


@pytest.mark.parametrize("depth", [1e-2, 1e-3, 1e-4, -1e-4])
def test_a_condition_that_holds_briefly_is_not_missed(depth):
    level = (1 - depth) / math.e
    event = {"when": f"V > {level}", "set": {"r": 2}}
    result = ef.simulate(growing(event, flows=("U -> V: U", "V ->: V"), save=(0, 30)))
    assert fired(result) == pytest.approx([-special.lambertw(-level).real] * (depth > 0), abs=1e-3)


def test_narrow_windows_of_the_state_and_of_time_fire():
    events = [{"when": when, "flows": ["-> V: 1"]} for when in ("U > 2 and U < 2.0001", "abs(t - 3) < 1e-5")]
    assert fired(ef.simulate(growing(*events))) == pytest.approx([math.log(2), 3 - 1e-5], abs=1e-5)


def test_a_lockdown_with_a_gap_agrees_with_scipy():
    scenario = pulsed(
        {"when": "I > 0.03", "set": {"beta": 1}}, {"when": "I < 0.01 and beta < 2", "set": {"beta": 3}}
    )
    t, state, times = 0, [0.6, 0.001], []
    while t < 18:
        beta, level = (1, 0.01) if len(times) % 2 else (3, 0.03)

        def crossing(t, u, level=level):
            return u[1] - level

        def rates(t, u, beta=beta):
            return [0.1 - beta * u[0] * u[1] - 0.1 * u[0], (beta * u[0] - 1) * u[1]]

        crossing.terminal = True
        part = integrate.solve_ivp(rates, (t, 18), state, events=crossing, rtol=1e-11, atol=1e-14)
        t, state, times = part.t[-1], part.y[:, -1], [*times, *part.t_events[0]]
    result = ef.simulate(scenario, tol=1e-8)
    assert len(times) > 4
    assert fired(result) == pytest.approx(times, abs=1e-6)
    assert total(result, "I")[-1] == pytest.approx(state[1], rel=1e-6)


def test_set_reaches_derived_parameters_measures_and_parameters_that_change():
    parameters = {"a": 1, "b": "2*a", "c": "t", "r": "b + c"}
    events = {"at": 1, "set": {"a": "a/4"}}, {"at": 2, "set": {"c": -1}}
    result = ef.simulate(
        growing(*events, parameters=parameters, measures={"m": "r"}, save=(0, 1, 4)), tol=1e-8
    )
    assert np.log(total(result)) == pytest.approx([0, 2.5, 2.5 + 2 - 1], abs=1e-7)
    assert result["measures"].values[:, 0].tolist() == [2, 1.5, -0.5]


def test_an_event_can_keep_its_time_for_a_later_one():
    events = {"when": "U > 2", "set": {"r": 0, "since": "t"}}, {"when": "t > since + 1", "set": {"r": 1}}
    result = ef.simulate(growing(*events, parameters={"r": 1, "since": 1e9}))
    assert total(result)[-1] == pytest.approx(math.exp(3), rel=2e-5)


def test_movement_that_is_set_going_leaves_the_totals_of_cells_behind():
    scenario = growing(
        {"at": 3, "set": {"r": 0.1}},
        flows=(),
        parameters={"r": 0},
        domain={"x": [0, 1], "cells": 100},
        movement={"U": {"law": "fick", "rate": "r"}},
        initial={"U": "1 + cos(pi*x)"},
    )
    found = ef.simulate(scenario)["U"][-1]
    assert found.values == pytest.approx(
        1 + math.exp(-0.1 * math.pi**2) * np.cos(np.pi * found.x.values), abs=1e-4
    )


@pytest.mark.parametrize(
    "events",
    [
        [{"when": "U > 2", "set": {"r": -1}}, {"when": "U < 2 and r < 0", "set": {"r": 1}}],
        [{"when": "U > 2", "flows": ["U -> V: 1e-9"]}],
        [{"when": "U > 2", "flows": ["U -> V: U"]}, {"when": "V > 2", "flows": ["V -> U: V"]}],
    ],
)
def test_chatter_is_an_error(events):
    with pytest.raises(ef.ComputationError, match=r"chatter at t = 0\.693"):
        ef.simulate(growing(*events))


def test_firings_that_pile_up_are_an_error():
    """A ball that bounces, and doses that halve: endlessly many firings in a finite time."""
    ball = growing(
        {"when": "U < 1", "set": {"r": "t + (t - r)/2"}},
        flows=("-> U: r - t",),
        parameters={"r": 0},
        initial={"U": 1.5},
    )
    with (
        pytest.raises(ef.ComputationError, match=r"chatter at t = (3|2\.99)"),
        pytest.warns(match="holds it"),
    ):
        ef.simulate(ball)
    doses = growing({"when": "U > 2", "flows": ["U ->: r"], "set": {"r": "r/2"}}, flows=("-> U: 1",))
    with pytest.raises(ef.ComputationError, match=r"chatter at t = (3|2\.99)"):
        ef.simulate(doses)


def test_with_memory_parameters_are_set_and_flows_refused():
    """D^½ U = 1 gives U = 1 + 2 √(t/π), and turning the source off takes away the same from then on."""
    scenario = growing({"when": "U > 2", "set": {"r": 0}}, flows=("-> U: r",)).set({"model.time_order": 0.5})
    result = ef.simulate(scenario)
    assert fired(result) == pytest.approx([math.pi / 4], rel=5e-5)
    assert total(result)[-1] == pytest.approx(
        1 + 2 * (2 - math.sqrt(4 - math.pi / 4)) / math.sqrt(math.pi), 5e-5
    )
    with pytest.raises(ef.InputError, match="with memory"):
        ef.simulate(scenario.set({"events.1.flows": ["U -> V: U/2"]}))


@pytest.mark.parametrize("steps", [3, 30])
@pytest.mark.parametrize("has_delay", [False, True])
def test_a_run_resumes_among_its_events(steps, has_delay, tmp_path, monkeypatch):
    events = {"every": 4, "flows": ["S -> R: p*S"]}, {"when": "I > 0.003", "set": {"beta": "0.9*beta"}}
    scenario, calls = pulsed(*events), []
    if has_delay:
        flows = [*scenario.to_dict()["model"]["flows"], "-> R: delay(beta*S*I, 3)"]
        scenario = scenario.set({"model.flows": flows, "time.save": [0, 4, 9]})

    def cut_short(store):
        store._write_checkpoint()
        calls.append(1)
        if len(calls) == steps:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stream.OnDisk, "keep_checkpoint", cut_short)
        ef.simulate(scenario, out=tmp_path, tol=1e-7)
    whole = ef.simulate(scenario, tol=1e-7)
    for _ in range(2):
        with ef.simulate(scenario, out=tmp_path, resume=True, tol=1e-7) as resumed:
            assert resumed["totals"].values == pytest.approx(whole["totals"].values, rel=1e-6)
            assert fired(resumed) == pytest.approx(fired(whole))


@pytest.mark.parametrize("at", [None, 0, 1.5, 41])
def test_r0_of_pulse_vaccination_whatever_its_phase(at):
    assert ef.r0(pulsed().set({"events.1.at": at})).value == pytest.approx(pulsed_r0(0.3), rel=1e-6)


def test_thresholds_sensitivities_and_sweeps_include_the_pulses():
    slope = math.log(pulsed_r0(0.3003) / pulsed_r0(0.3 / 1.001)) / (2 * math.log(1.001))
    assert ef.sensitivity(pulsed(), "p").r0["p"] == pytest.approx(slope, rel=1e-3)
    critical = optimize.brentq(lambda p: pulsed_r0(p) - 1, 0, 1)
    assert ef.threshold(pulsed(), "p", (0.4, 0.9)).value == pytest.approx(critical, rel=1e-5)
    swept = ef.sweep(pulsed(), {"events.1.every": [4], "p": [0.1, 1]})
    assert swept["r0"].values.ravel() == pytest.approx([pulsed_r0(0.1), pulsed_r0(1)], rel=1e-5)


def test_r0_with_culls_gatherings_and_school_terms():
    cull = {"every": 2, "flows": ["I -> R: p*I"]}
    assert ef.r0(pulsed(cull)).value == pytest.approx(3 / (1 - math.log(0.7) / 2), rel=1e-6)
    assert ef.r0(pulsed(cull).set(p=1)).value == 0
    gathering = {"every": 4, "flows": ["S -> I: 5*S*I"]}
    exact = optimize.brentq(lambda r: 12 / r - 4 + math.log(1 + 5 / r), 1, 10)
    assert ef.r0(pulsed(gathering)).value == pytest.approx(exact, rel=1e-6)
    terms = {"at": 1, "every": 4, "set": {"beta": 1}}, {"at": 2, "every": 4, "set": {"beta": 5}}
    assert ef.r0(pulsed(*terms)).value == pytest.approx((1 + 3 * 5) / 4, rel=1e-6)


def test_the_report_lists_the_events_and_the_figure_marks_them(tmp_path):
    result = ef.run(pulsed(), out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Every 4: S → R: p*S. It fired at t = 4, 8, 12, 16." in page
    assert "The cycle is endemic and stable. Its period is 4." in page
    marks = ef.plot(result.simulation).axes[0].lines[-1]
    assert np.unique(marks.get_xdata()).tolist() == [4, 8, 12, 16]


def test_one_period_keeps_the_disease_free_orbit():
    system, lowest = discretise(pulsed()._model), 0.7 * math.expm1(0.4) / (math.expm1(0.4) + 0.3)
    state = np.array([[lowest], [0], [1 - lowest]])
    assert PeriodMap(system.periodic)(Point(state), 1e-9).state == pytest.approx(state, abs=1e-8)
    run = integrator(system, state, [400], 1e-6)
    assert not run.advance(400, budget=5)


def test_what_leaves_an_event_out_says_so():
    once = pulsed({"every": 4, "flows": ["S -> R: p*S"]}, {"at": 1, "set": {"beta": 0}})
    found = ef.r0(once)
    assert found.value == pytest.approx(pulsed_r0(0.3), rel=1e-6)
    assert "R0 leaves out [[events]] 2." in found.notes
    assert "The equilibrium leaves out [[events]] 1, 2." in ef.equilibrium(once).notes
    found = ef.r0(once.set({"model.period": None}))
    assert found.value == pytest.approx(3)
    assert "With [model] period" in found.notes[0]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"every": 3, "flows": ["S -> R: p*S"]}, "does not repeat"),
        ({"every": 4, "flows": ["S -> R: S/t"]}, "one period later"),
        ({"every": 4, "flows": ["-> I: 0.01"]}, "nobody is infected"),
        ({"every": 4, "set": {"beta": "beta/2"}}, "do not repeat"),
    ],
)
def test_r0_refuses_events_that_it_cannot_honour(event, message):
    with pytest.raises(ef.EpifieldError, match=message):
        ef.r0(pulsed(event))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"flows": ["U -> V: U"]}, "either times or a condition"),
        ({"at": 1}, "does nothing"),
        ({"at": -1, "set": {"r": 0}}, "1, at: .*out of range"),
        ({"at": "r", "set": {"r": 0}}, "cannot change during a run"),
        ({"at": "2020-03-01", "set": {"r": 0}}, "needs the date"),
        ({"every": 1e-9, "set": {"r": 0}}, "would fire"),
        ({"at": 1, "set": {"U": 0}}, "no parameter 'U'"),
        ({"at": 1, "flows": ["U -> W: U"]}, "1, flows.*unknown compartment"),
        ({"at": 1, "flows": ["U -> V: -U"]}, "is negative"),
        ({"when": "U", "set": {"r": 0}}, "not a condition"),
        ({"when": "U == 2", "set": {"r": 0}}, "an instant"),
        ({"when": "sqrt(2 - U) > 5", "set": {"r": 0}}, "NaN"),
    ],
)
def test_bad_events_are_named(event, message):
    with pytest.raises(ef.InputError, match=message):
        ef.simulate(growing(event))


def test_events_go_through_settings_and_files(command):
    scenario = growing({"at": np.array([1.0, 2.0]), "set": {"r": 0}}, time={"start": "2020-03-01", "end": 4})
    assert ef.Scenario(**tomllib.loads(scenario.to_toml())).to_toml() == scenario.to_toml()
    assert scenario.set({"events.1": None}).to_dict()["events"] == []
    assert "events" not in scenario.set(events=None).to_dict()
    with open("model.toml", "w") as file:
        file.write(scenario.to_toml())
    status, output, _ = command("simulate", "model.toml", "--set", "events.1.at=2020-03-04")
    assert status == 0 and "Event 1 fired at t = 3 (2020-03-04)." in output
    assert "Events count from 1" in command("simulate", "model.toml", "--set", "events.0.at=1")[2]


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_a_fit_counts_an_event_on_its_own_day(tmp_path, stamp):
    counts = [10, 10, 510, 10, 10]
    rows = "".join(f"2020-03-0{day + 1},{count}\n" for day, count in enumerate(counts))
    (tmp_path / "cases.csv").write_text("date,cases\n" + rows)
    scenario = growing(
        {"at": "2020-03-03", "flows": ["-> V: r"]},
        flows=("-> V: 20",),
        parameters={"r": 300},
        time={"start": "2020-02-29"},
        observed={"table": tmp_path / "cases.csv", "date": "date", "count": "cases", "flow": "-> V"}
        | {"reported": 0.5, "stamp": stamp},
        fit={"r": [10, 5000]},
    )
    assert ef.fit(scenario, poisson=True).estimates["r"] == pytest.approx(1000, rel=1e-3)


def test_a_delay_carries_a_jump_and_a_condition_can_look_back():
    """U doubles at t = 1 and V' = U(t − 1), so V = 2 + 2 (t − 2) from t = 2 on."""
    events = (
        {"at": 1, "flows": ["-> U: U"]},
        {"when": "V > 3", "flows": ["U ->: U"]},
        {"when": "delay(V, 0.25) > 4", "flows": ["-> V: delay(V, 2)"]},
    )
    result = ef.simulate(growing(*events, flows=("-> V: delay(U, 1)",), save=(0, 2, 5)), tol=1e-8)
    assert fired(result) == pytest.approx([1, 2.5, 3.25], abs=1e-7)
    assert total(result, "V") == pytest.approx([0, 2, 5 + 1.25], abs=1e-7)


def test_a_delay_sees_a_parameter_as_it_was():
    flows, parameters = ("-> U: 1", "-> V: delay(b*U, 1.5)"), {"r": 1, "b": "2*r"}
    events = {"when": "U > 2", "set": {"r": 3}}, {"at": 2, "set": {"r": 0.5}}
    scenario = growing(*events, flows=flows, parameters=parameters, save=(0, 5))
    exact = 2 * 1.5 + 2 * 1.5 + 6 * 2.5 + 1.5 * 3.75
    assert total(ef.simulate(scenario, tol=1e-8), "V")[-1] == pytest.approx(exact, rel=1e-7)
    with pytest.raises(ef.InputError, match="length of a delay"):
        growing(*events, flows=("-> V: delay(U, b)",), parameters=parameters)


def test_r0_in_space_against_dense_exponentials():
    """With S fixed, one period's map is a cull after the exponential of a matrix."""
    x, second = (np.arange(12) + 0.5) / 12, np.diff(np.eye(12), axis=0)
    scenario = pulsed(
        {"every": 4, "flows": ["I -> R: 0.9*x*I"]},
        domain={"x": [0, 1], "cells": 12},
        movement={"I": {"law": "fick", "rate": 0.02}},
    ).set(beta="1 + 2*x")

    def growth(r0):
        rates = np.diag((1 + 2 * x) / r0 - 1) - 0.02 * 144 * second.T @ second
        return np.abs(np.linalg.eigvals((1 - 0.9 * x)[:, None] * linalg.expm(4 * rates))).max() - 1

    assert ef.r0(scenario).value == pytest.approx(optimize.brentq(growth, 0.5, 5), rel=1e-6)


def test_an_event_can_open_an_edge():
    """The inflow g at one end raises the total by g in each unit of time."""
    scenario = growing(
        {"at": 1, "set": {"r": 0.5}},
        {"when": "integral(U) > 2", "set": {"r": 0}},
        flows=(),
        parameters={"r": 0},
        domain={"x": [0, 1], "cells": 10},
        movement={"U": {"law": "fick", "rate": 1}},
        edges={"U": {"x_low": {"inflow": "r"}}},
    )
    result = ef.simulate(scenario)
    assert fired(result) == pytest.approx([1, 3], abs=1e-5)
    assert total(result)[-1] == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(("first", "lag", "second"), [(0.1, 0.2, 0.3), (1, 1, 2), (2 / 3, 2 / 3, 4 / 3)])
def test_a_delay_that_lands_on_an_event_sees_the_state_after_it(first, lag, second):
    past = f"delay(U, {lag})"
    events = {"at": first, "flows": ["-> U: 1"]}, {"at": second, "flows": [f"-> V: {past}"]}
    result = ef.simulate(growing(*events, flows=("U ->: 0*U",), save=(0, second), measures={"seen": past}))
    assert [total(result, "V")[-1], result["measures"].values[-1, 0]] == pytest.approx([2, 2])


def test_a_fit_marks_its_events(tmp_path):
    (tmp_path / "cases.csv").write_text("t,cases\n1,20\n2,20\n3,20\n4,20\n")
    scenario = growing(
        {"at": 1.25, "flows": ["-> U: 1"]},
        {"when": "V > 50", "flows": ["-> U: 1"]},
        flows=("-> V: r",),
        parameters={"r": 15},
        observed={"table": tmp_path / "cases.csv", "time": "t", "count": "cases", "flow": "-> V"},
        fit={"r": [10, 50]},
    )
    lines = ef.fit(scenario, poisson=True, starts=1).plot().axes[0].lines
    (marks,) = (line for line in lines if line.get_label() == "events")
    assert np.unique(marks.get_xdata()) == pytest.approx([1.25, 2.5], rel=1e-3)
