"""An answer belongs to the equations, however they are written."""

import math
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from models import scenario
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.optimize import brentq

import epifield as ef

SUM = {"beta": 0.5, "tau": 5, "N": "S + I + R"}


@pytest.mark.parametrize(
    "flows",
    [
        ["S -> I: beta*S*I/N", "I -> R: delay(beta*S*I/N, tau)"],
        ["S -> I: beta*S*I/N", "I -> R: beta*delay(S, tau)*delay(I, tau)/N"],
        ["S -> I: beta*S*I/N", "I -> R: 0.5*delay(S*I, 5)/1000"],
        ["S -> I: beta*S*I/N", "I -> R: delay(beta*S*I/N, 3)/2 + delay(beta*S*I/N, 7)/2"],
        ["S -> I: beta*S*I/N - delay(beta*S*I/N, tau)"],
        ["-> I: beta*(1 - I/1000)*I", "I ->: beta*delay(I, tau) - beta*delay(I, tau)^2/1000"],
        ["-> I: beta*I", "I ->: 0.5*delay(I, tau)"],
    ],
)
def test_a_fixed_infectious_period_has_one_r0(flows):
    result = ef.r0(scenario(flows, "S I R", parameters=SUM, initial={"S": 1000}))
    assert result.value == pytest.approx(2.5, rel=1e-6)
    assert result.growth_rate > 0


def test_a_delayed_recovery_is_no_repeat_of_the_infections():
    flows = ["S -> I: beta*S*I", "I -> S: 0.2*delay(I, 1)", "I -> S: 0.05*I"]
    assert ef.r0(scenario(flows, parameters={"beta": 0.5}, initial={"S": 1})).value == pytest.approx(2)


def test_exits_that_let_some_stay_for_ever_make_r0_infinite():
    flows = ["S -> I: S*I", "I -> S: 0.9*delay(S*I, 2)"]
    with pytest.raises(ef.InputError, match="R0 is infinite"):
        ef.r0(scenario(flows, initial={"S": 1}))


@pytest.mark.parametrize(("since", "susceptible"), [(0, 0.5), (-40, (1 + 0.4 * 0.99) / 2)])
def test_those_in_transit_are_counted_by_the_rates_before_the_start(since, susceptible):
    flows = ["S -> I: 3*S*I", "I -> S: I", "S ->: v*S", "-> S: delay(v*S, 100)"]
    model = scenario(flows, parameters={"v": f"where(t >= {since}, 0.01, 0)"}, initial={"S": 0.99, "I": 0.01})
    assert ef.r0(model).value == pytest.approx(3 * susceptible, rel=1e-6)
    assert ef.equilibrium(model).totals["I"] == pytest.approx(2 * susceptible - 2 / 3, rel=1e-6)
    found = ef.branch(model.set({"model.flows": ["S -> I: b*S*I", *flows[1:]]}, b=3), "b", (1, 3))
    assert found.critical["transcritical"] == pytest.approx([1 / susceptible], rel=1e-4)


def test_hosts_with_long_lives_find_their_seasonal_state():
    flows = ["-> S: 0.01", "S ->: 0.01*S", "S -> I: 3*S*I", "I -> S: I"]
    flows += ["S ->: v*S", "-> S: exp(-0.02)*delay(v*S, 2)"]
    model = scenario(flows, parameters={"v": "0.3*(1 + 1e-3*cos(2*pi*t))"}, initial={"S": 0.3})
    expected = 3 * 0.01 / (0.01 + 0.3 * (1 - math.exp(-0.02)))
    assert ef.r0(model.set({"model.period": 1})).value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("force", "value"),
    [
        (lambda E, I: 4 * E * I / (E + I), "4*E*I/(E + I)"),
        (lambda E, I: math.sqrt(E * I + I**2), "sqrt(E*I + I^2)"),
        (lambda E, I: max(E, I), "max(E, I)"),
        (lambda E, I: I, "sqrt(I^2)"),
    ],
)
def test_a_rate_with_no_derivative_is_taken_along_its_rays(force, value):
    result = ef.r0(
        scenario([f"S -> E: S*{value}", "E -> I: E", "I -> S: 0.5*I"], "S E I", "E I", initial={"S": 1})
    )
    assert result.value == pytest.approx(force(1, 2), rel=1e-5)
    growth = brentq(lambda rate: force(1, 1 / (rate + 0.5)) - 1 - rate, 0, 5)
    assert result.growth_rate == pytest.approx(growth, rel=1e-5)


def test_such_a_rate_is_refused_if_more_infected_lower_it():
    flows = ["S -> E: 2*S*I^2/(E + I)", "E -> I: E", "I -> S: 0.5*I"]
    with pytest.raises(ef.InputError, match="no derivative"):
        ef.r0(scenario(flows, "S E I", "E I", initial={"S": 1}))


def test_a_ray_runs_through_the_past_too():
    model = scenario(["S -> I: 3*S*sqrt(I*delay(I, 1.5))", "I -> S: 2*I"], initial={"S": 1})
    result = ef.r0(model)
    assert result.value == pytest.approx(1.5)
    assert result.growth_rate == pytest.approx(
        brentq(lambda r: 3 * math.exp(-0.75 * r) - 2 - r, 0, 1), rel=1e-5
    )
    with pytest.warns(ef.EpifieldWarning, match="no linearisation exists"):
        ef.equilibrium(model)
    with pytest.raises(ef.InputError, match="no derivative"):
        ef.r0(
            model.set(
                {"model.flows": ["S -> I: (3 + cos(2*pi*t))*S*sqrt(I^2)", "I -> S: I"], "model.period": 1}
            )
        )


TRAVEL = {"M": {"matrix": [[0, 4], [0.5, 0]]}}


def on_two_patches(flows, **more):
    return scenario(
        ["S -> I: beta*S*I/(S + I)", *flows],
        domain={"patches": ["a", "b"]},
        parameters={"beta": {"values": [3, 0.5]}, "out": {"values": [4, 0.5]}},
        kernels=TRAVEL,
        initial={"S": 10, "I": 1},
        **more,
    )


@pytest.mark.parametrize(
    "flows",
    [
        ["I -> S: 0.5*I", "I ->: out*I", "-> I: M(I)", "S ->: out*S", "-> S: M(S)"],
        ["I -> S: 0.5*I", "-> I: M(I) - out*I", "-> S: M(S) - out*S"],
        ["I ->: (0.5 + out)*I", "-> I: M(I)", "S ->: out*S", "-> S: M(S) + 0.5*I"],
    ],
)
def test_travel_may_be_written_as_flows(flows):
    jumps = {name: {"law": "jump", "kernel": "M", "rate": 1} for name in "SI"}
    long, short = on_two_patches(["I -> S: 0.5*I"], movement=jumps), on_two_patches(flows)
    found = ef.r0(short)
    assert (found.value, found.growth_rate) == pytest.approx((ef.r0(long).value, ef.r0(long).growth_rate))
    steady, expected = ef.equilibrium(short), ef.equilibrium(long)
    assert steady.totals == pytest.approx(expected.totals) and not steady.notes
    np.testing.assert_allclose(steady.eigenvalues, expected.eigenvalues)


def test_arrivals_that_nothing_balances_are_a_warning():
    with pytest.warns(ef.EpifieldWarning, match="new_infections"):
        ef.r0(on_two_patches(["I -> S: I", "I ->: out*I", "-> I: 0.9*M(I)"]))


@pytest.mark.parametrize("pulse", ["5*exp(-(t - 60)^2)", "where(t > 60, 5, 0)", "1e-3*max(S - 1.2, 0)"])
def test_births_that_come_late_are_not_taken_for_a_conserved_total(pulse):
    flows = ["-> S: 0.1*S", f"S ->: 0.1*S + {pulse}*S"]
    model = scenario(flows, "S", "", initial={"S": 2}, time={"save": [0, 61]})
    assert ef.simulate(model)["S"].values[-1] < 1.95


def test_an_infection_written_as_a_death_and_a_birth_puts_its_cases_back():
    flows = ["S ->: 2*S*I", "-> I: 2*S*I", "I -> S: I"]
    assert ef.r0(scenario(flows, initial={"S": 0.9, "I": 0.1})).value == pytest.approx(2)


@pytest.mark.parametrize("beta", [0.1, 2])
def test_a_counter_is_left_out_just_if_it_would_grow_without_end(beta):
    flows = ["-> S: 0.1", "S ->: 0.1*S", f"S -> I: {beta}*S*I", "I -> D: 0.4*I"]
    measures = {"dead": "integral(D)", "ill": "integral(I)"}
    model = scenario(flows, "S I D", initial={"S": 1, "I": 0.01}, measures=measures, time={"end": 500})
    steady = ef.equilibrium(model)
    if beta > 0.4:
        assert steady.totals == pytest.approx({"S": 0.2, "I": 0.2}) and list(steady.measures) == ["ill"]
        assert steady.notes == [
            "The equilibrium leaves out D, which no rate reads and which would grow without end."
        ]
    else:
        assert steady.totals["D"] == pytest.approx(ef.simulate(model)["D"].values[-1], rel=1e-5)
    assert ef.run(model).equilibrium.totals == steady.totals


def test_memory_may_lead_into_another_basin():
    flows = ["S -> I: 100*S*I^2", "I -> R: I", "R -> S: 0.1*R"]
    model = scenario(flows, "S I R", initial={"S": 0.95, "I": 0.05})
    assert ef.equilibrium(model).kind == "disease-free"
    endemic = (1 + math.sqrt(1 - 4 * 11 / 100)) / 22
    assert ef.equilibrium(model.set({"model.time_order": 0.7})).totals["I"] == pytest.approx(endemic)


def test_places_that_empty_neither_stall_a_long_run_nor_look_unstable():
    model = scenario(
        ["S -> I: (1 + 0.8*cos(pi*x))*S*I/(S + I)", "I -> S: 1.4*I"],
        cells=10,
        movement={"I": {"law": "fick", "rate": 0.02}},
        initial={"S": 0.9, "I": 0.1},
        time={"save": [0, 1e5]},
    )
    with pytest.warns(ef.EpifieldWarning, match="no linearisation exists"):
        steady = ef.equilibrium(model)
    assert steady.stable and steady.kind == "disease-free"
    np.testing.assert_allclose(ef.simulate(model)["S"][-1], steady.fields["S"], atol=1e-4)


@pytest.mark.parametrize(
    "recovery",
    [["I -> R: I", "R ->: delay(I, 3)"], ["I ->: I", "-> R: I"], ["I ->: I", "-> R: I - delay(I, 3)"]],
)
def test_the_infected_are_not_put_among_the_immune_where_the_hosts_are_eliminated(recovery):
    flows = ["-> I: 3*(1 - I - R)*I", *recovery]
    model = scenario(flows, "I R", initial={"I": 0.1}, history={"I": 0} if "delay" in recovery[1] else {})
    assert ef.r0(model).value == pytest.approx(3)


def test_seasons_within_a_delay_beside_a_parameter_that_an_event_sets():
    flows = ["S ->: cases", "-> I: delay(cases, 0.819)", "I -> S: I"]
    parameters = {"cases": "2*contact*(1 + 0.7*cos(pi*t + 1))*S*I", "contact": 1}
    model = scenario(flows, parameters=parameters, initial={"S": 1, "I": 0.01}, time={"save": [8]})
    switched = model.set({"model.period": 2, "events": [{"at": 2.6, "set": {"contact": 0.9}}]})
    written = model.set(contact="where(t < 2.6, 1, 0.9)")
    assert ef.simulate(switched)["I"].item() == pytest.approx(ef.simulate(written)["I"].item(), rel=1e-4)


@pytest.mark.parametrize(
    ("force", "r0", "growth"),
    [("min(I, J)", 2, 1), ("max(I, J)", 8 / 3, 5), ("(I + J + abs(I - J))/2", 8 / 3, 5)],
)
def test_a_kink_where_two_infected_compartments_are_equal(force, r0, growth):
    flows = [f"S -> I: 2*S*{force}", f"S -> J: 8*S*{force}", "I -> S: I", "J -> S: 3*J"]
    result = ef.r0(scenario(flows, "S I J", "I J", initial={"S": 1}))
    assert (result.value, result.growth_rate) == pytest.approx((r0, growth))


def two_sexes(**tables):
    flows = ["-> M: a*2*M*F/(M + F)", "-> F: a*2*M*F/(M + F)", "M ->: m*M + M^2", "F ->: F + F^2"]
    return scenario(flows, "M F", "M F", parameters={"a": 3, "m": 2}, **tables)


def test_the_indices_of_r0_along_a_ray():
    """R0 is 2a/(m + 1)."""
    result = ef.sensitivity(two_sexes(initial={"M": 0.1, "F": 0.1}))
    assert result.r0 == pytest.approx({"a": 1, "m": -2 / 3}, rel=1e-5)


def test_what_needs_a_derivative_says_that_there_is_none():
    with pytest.warns(ef.EpifieldWarning, match="no linearisation exists"):
        ef.equilibrium(two_sexes(initial={}))
    with pytest.warns(ef.EpifieldWarning, match="On branch 0.*no linearisation exists"):
        ef.branch(two_sexes(initial={"M": 0.1, "F": 0.1}), "a", (2, 3))
    movement = {name: {"law": "fick", "rate": 1} for name in "MF"}
    with pytest.raises(ef.InputError, match="no derivative"):
        ef.speed(two_sexes(cells=10, movement=movement, initial={"M": 0.1, "F": 0.1}))


@pytest.mark.parametrize(
    ("flows", "infected", "r0"),
    [
        (["S -> I: 0.6*S*I", "I -> S: 0.2*I + 0.25*E*delay(I, 1)"], "I", 0.6 / 0.45),
        (["S -> E: 0.5*S*(I + E)", "E -> I: 0.5*E", "I -> S: 0.5*delay(E, 4)"], "E I", 3),
        (
            ["S -> I: 0.6*S*E", "I -> S: 0.25*I", "-> E: I", "E ->: 0.2*E + 0.9*exp(-0.6)*delay(I, 3)"],
            "E I",
            math.sqrt(12 * (1 - 0.9 * math.exp(-0.6))),
        ),
    ],
)
def test_a_delayed_exit_is_a_repeat_by_its_cause_and_not_by_its_numbers(flows, infected, r0):
    model = scenario(flows, "S E I", infected, initial={"S": 1, "E": int(infected == "I")})
    assert ef.r0(model).value == pytest.approx(r0, rel=1e-6)


def test_a_short_infectious_period():
    flows = ["S -> I: 0.6*S*I", "I -> S: delay(0.6*S*I, tau)"]
    model = scenario(flows, parameters={"tau": 0.005}, initial={"S": 1})
    assert ef.threshold(model, "tau", (0, 5)).crossings == pytest.approx([1 / 0.6])
    growth = brentq(lambda z: 0.6 * -math.expm1(-0.005 * z) - z, -5000, -1)
    assert ef.r0(model).growth_rate == pytest.approx(growth, rel=1e-4)


def test_a_fixed_stay_that_ends_where_uneven_travel_has_led():
    links, beta = np.array([[0, 2], [0.5, 0]]), np.array([0.9, 0.3])
    travel = 0.3 * (links.T - np.diag(links.sum(axis=1)))
    model = ef.Scenario(
        domain={"patches": ["p", "q"]},
        model={
            "compartments": ["S", "I"],
            "infected": ["I"],
            "flows": ["S -> I: b*S*I", "I ->: X(delay(b*S*I, 4))"],
        },
        parameters={"b": {"values": beta.tolist()}},
        kernels={"K": {"matrix": links.tolist()}, "X": {"matrix": expm(4 * travel).T.tolist()}},
        movement={"I": {"law": "jump", "kernel": "K", "rate": 0.3}},
        initial={"S": 1},
    )
    stay = quad_vec(lambda t: expm(t * travel), 0, 4)[0]
    assert ef.r0(model).value == pytest.approx(np.abs(np.linalg.eigvals(stay * beta)).max(), rel=1e-6)


@pytest.mark.parametrize("onset", ["delay(b*S*I, 4)", "0.6*(1 + 0.5*cos(t - 4))*delay(S*I, 4)"])
def test_an_earlier_time_may_be_written_out(onset):
    flows = ["S -> E: b*S*I", f"E -> I: {onset}", "I -> S: 0.25*I"]
    model = scenario(flows, "S E I", "E I", parameters={"b": "0.6*(1 + 0.5*cos(t))"}, initial={"S": 1})
    assert ef.r0(model).value == pytest.approx(3.6, rel=1e-6)


def test_eliminated_hosts_do_not_die_out_when_the_immune_do():
    flows = ["-> I: 0.9*(1 - I - R)*I", "I -> R: 0.2*I", "I ->: 0.05*I", "R ->: 0.05*R"]
    assert ef.r0(scenario(flows, "I R", initial={"I": 0.001, "R": 0.3})).value == pytest.approx(3.6)


def test_a_passage_between_stages_may_be_a_death_and_a_birth():
    def model(rate):
        flows = ["S -> E: 0.9*S*I", f"E ->: {rate}*E", f"-> I: {rate}*E", "I -> S: 0.25*I"]
        return scenario(flows, "S E I", "E I", parameters={"k": 0.5}, initial={"S": 1})

    assert ef.r0(model("k")).value == pytest.approx(3.6)
    with pytest.warns(ef.EpifieldWarning, match="new_infections"):
        ef.r0(model(0.5))


def test_the_endemic_branch_with_fixed_immunity_and_no_hosts():
    """The Hopf point solves z + 3I(1 + (1 - exp(-z tau))/z) = 0."""
    flows = ["-> I: 3*(1 - I - R)*I", "I -> R: I", "R ->: delay(I, tau)"]
    model = scenario(flows, "I R", parameters={"tau": 1}, initial={"I": 0.01, "R": "0.01*tau"})
    result = ef.branch(model, "tau", (4, 7))
    assert result.critical["hopf"] == pytest.approx([5.460816], rel=1e-5)
    endemic = result.branches[1]
    assert endemic.totals["I"] == pytest.approx(2 / 3 / (1 + endemic.values), rel=1e-6)


@pytest.mark.parametrize("start", [{"I": 0.1}, {"I": 0.1, "J": 0.1}])
def test_a_pitchfork_does_not_depend_on_who_is_seeded(start):
    flows = ["-> I: I*(1 - I - c*J) + 0.1*J", "-> J: J*(1 - J - c*I) + 0.1*I", "I ->: 0.1*I", "J ->: 0.1*J"]
    result = ef.branch(scenario(flows, "I J", "I J", parameters={"c": 0.5}, initial=start), "c", (1, 2.3))
    assert [(point.kind, point.value) for point in result.points] == [("pitchfork", pytest.approx(1.5))]
    assert len(result.branches) == 4


@pytest.mark.parametrize(("start", "end"), [(0.299, 0), (0.301, 1)])
def test_a_cycle_that_repels_slowly_is_left(start, end):
    flows = ["-> I: 0.001*(1 + 0.8*sin(2*pi*t))*I*(1 - I)*(I - 0.3)"]
    result = ef.cycle(scenario(flows, "I", initial={"I": start}, settings={"model.period": 1}))
    assert result.stable and result.totals["I"]["mean"] == pytest.approx(end, abs=1e-5)


def test_a_total_that_is_kept_with_those_in_transit_has_no_multiplier():
    flows = ["S ->: 2*S*I", "-> I: delay(2*S*I, 1)", "I -> S: 0.5*I"]
    pulse = [{"every": 2, "flows": ["I -> S: 0.2*I"]}]
    result = ef.cycle(scenario(flows, initial={"S": 1, "I": 0.01}, events=pulse))
    assert result.stable and abs(result.multipliers[0]) < 0.9


def test_a_pattern_that_round_off_chose_is_a_warning():
    flows = ["S -> V: 0.103*S", "V -> S: 0.116*V", "S -> I: 3.66*S*I", "V -> I: 0.344*V*I"]
    flows += ["I -> S: 0.781*I + 0.913*I/(1 + 9.86*I)"]
    rates = {"S": 0.645, "V": 0.00026, "I": 0.00107}
    movement = {name: {"law": "fick", "rate": rate} for name, rate in rates.items()}
    model = scenario(flows, "S V I", cells=9, movement=movement, initial={"S": 0.809, "I": 1e-7})
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        result = ef.equilibrium(model)
    is_uniform = result.max["I"] - result.min["I"] < 1e-6
    assert is_uniform != any("round-off" in str(item.message) for item in given)
    assert not (is_uniform and result.stable)


def test_hosts_that_can_die_out_have_that_branch_beside_vectors_that_cannot():
    flows = ["-> S: 1.2*S^2", "S ->: S^3 + 0.2*S", "S -> I: b*S*W", "I ->: I", "U -> W: U*I", "W -> U: W"]
    model = scenario(flows, "S I U W", "I W", parameters={"b": 1}, initial={"S": 0.7, "U": 0.6})
    curves = ef.branch(model, "b", (0.1, 1)).branches
    found = sorted((curve.totals["S"][0], curve.stable.all()) for curve in curves)
    assert found == [(0, True), (pytest.approx(0.2), False), (pytest.approx(1), True)]


def test_the_immune_of_a_closed_population_with_people_in_transit_are_no_counter():
    flows = ["S ->: b*S*I", "-> I: delay(b*S*I, 1)", "I -> R: I"]
    model = scenario(flows, "S I R", parameters={"b": 1}, initial={"S": 1, "I": 1e-6}, history={"I": 0})
    result = ef.branch(model, "b", (0.5, 2))
    assert "R" in result.branches[0].totals and not any("without end" in note for note in result.notes)


RATES = {"b": 2, "k": 0.5, "g": 0.4, "mu": 0.1, "p": 0.3, "m": "k + mu"}


@pytest.mark.parametrize(
    ("flows", "expected"),
    [
        (["S -> E: b*S*I", "E ->: k*E", "-> I: k*E", "I -> S: g*I"], 5),
        (["S -> E: b*S*I", "E ->: m*E", "-> I: k*E", "I ->: g*I"], 5 * 0.5 / 0.6),
        (["-> S: -b*S*I", "-> E: b*S*I - m*E", "-> I: k*E - g*I"], 5 * 0.5 / 0.6),
        (["-> S: -b*S*I", "-> E: b*S*I - k*E", "-> I: k*E - g*I", "I ->: mu*I"], 4),
        (["S -> E: b*S*I", "E ->: k*E", "-> I: k*E - g*I*(S + E + I) - mu*I/(1 + I)"], 4),
        (["S -> E: b*S*I", "E ->: k*E", "-> I: p*k*E", "-> I: (1 - p)*k*E", "I ->: g*I"], 5),
    ],
)
def test_net_rates_give_the_r0_of_the_flows_whoever_is_seeded(flows, expected):
    model = scenario(flows, "S E I", "E I", parameters=RATES, initial={"S": 0.6, "E": 0.1, "I": 0.3})
    assert ef.r0(model).value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("b*I*(1 - I) - g*I", 4),
        ("I*(b*(1 - I) - g)", 4),
        ("2*I*(1 - I) - 0.4*I", 4),
        ("(1 - p)*b*I*(1 - I) - g*I", 2.8),
        ("(1 - p)*b*I - (1 - p)*b*I^2 - g*I", 2.8),
        ("2*(1 - p - I)*I - g*I", 2.8),
        ("(1 - p)*2*I", 14),
        ("b*I*(1 - I) - g*I/(1 + k*I)", 4),
        ("(b - g)*I", 16),
    ],
)
def test_losses_among_births_are_no_infections_but_a_factor_is(rate, expected):
    model = scenario([f"-> I: {rate}", "I ->: mu*I"], "I", parameters=RATES, initial={"I": 0.01})
    assert ef.r0(model).value == pytest.approx(expected, rel=1e-7)


def test_a_stage_may_branch_by_births():
    flows = ["S -> E: b*S*(I + A)", "E ->: k*E", "-> I: p*k*E", "-> A: (1 - p)*k*E", "I ->: g*I", "A ->: A"]
    model = scenario(flows, "S E I A", "E I A", parameters=RATES, initial={"S": 1})
    assert ef.r0(model).value == pytest.approx(2 * (0.3 / 0.4 + 0.7), rel=1e-7)


def test_a_fixed_latency_may_end_in_a_death_and_a_birth():
    flows = ["S -> E: b*S*I", "E ->: delay(b*S*I, 1)", "-> I: delay(b*S*I, 1)", "I -> S: g*I"]
    model = scenario(flows, "S E I", "E I", parameters=RATES, initial={"S": 1})
    assert ef.r0(model).value == pytest.approx(5, rel=1e-6)


@pytest.mark.parametrize(("factor", "value"), [("(1 + p)", 1.3), ("(1 - p)", 0.7), ("p/0.3", 1)])
def test_shedding_is_no_passage_for_having_a_death_rate_as_a_factor(factor, value):
    flows = ["-> S: 1 - S", "S -> I: b*S*W", f"-> W: {factor}*g*I", "I ->: g*I", "W ->: W"]
    model = scenario(flows, "S I W", "I W", parameters=RATES, initial={"S": 1})
    with pytest.warns(ef.EpifieldWarning, match="as many as") if value == 1 else nullcontext():
        assert ef.r0(model).value == pytest.approx(math.sqrt(2 * value), rel=1e-7)


def test_travel_between_named_towns_may_be_net_rates():
    flows = ["S -> I: 0.5*S*I", "U -> J: 0.1*U*J", "I -> S: I/4", "J -> U: J/4"]
    flows += ["-> I: mu*(J - 2*I)", "-> J: mu*(2*I - J)"]
    model = scenario(flows, "S U I J", "I J", parameters=RATES, initial={"S": 1, "U": 2})
    generation = np.diag([0.5, 0.2]) @ np.linalg.inv([[0.45, -0.1], [-0.2, 0.35]])
    assert ef.r0(model).value == pytest.approx(np.linalg.eigvals(generation).max(), rel=1e-7)


@pytest.mark.parametrize("leaving", ["0.25 + mu*sums", {"values": [0.5, 0.3, 0.35]}])
def test_travel_beside_eliminated_hosts_is_found_in_a_named_rate_or_doubted(leaving):
    travel, beta = np.array([[0, 2, 0.5], [0.4, 0, 0.1], [0, 1, 0]]), [0.5, 0.3, 0.05]
    model = ef.Scenario(
        model={
            "compartments": ["I"],
            "infected": ["I"],
            "flows": ["-> I: b*(1 - I)*I", "-> I: mu*K(I)", "I ->: out*I"],
        },
        domain={"patches": list("abc")},
        kernels={"K": {"matrix": travel.tolist()}},
        parameters={"b": {"values": beta}, "mu": 0.1, "sums": {"values": [2.5, 0.5, 1]}, "out": leaving},
        initial={"I": 0.1},
    )
    if isinstance(leaving, dict):
        with pytest.warns(ef.EpifieldWarning, match="If it is travel"):
            ef.r0(model)
    else:
        generation = np.diag(beta) @ np.linalg.inv(np.diag([0.5, 0.3, 0.35]) - 0.1 * travel.T)
        assert ef.r0(model).value == pytest.approx(np.linalg.eigvals(generation).max(), rel=1e-7)


@pytest.mark.parametrize(
    ("flows", "names"),
    [
        (["R -> I: 0.2*b*R*I", "S -> I: b*S*I"], "S I R"),
        (["R -> I: 0.2*b*R*I", "-> I: b*(1 - I - R)*I"], "I R"),
    ],
)
def test_the_infected_are_not_put_back_among_the_recovered(flows, names):
    initial = {name: value for name, value in {"S": 0.7, "I": 0.3}.items() if name in names}
    model = scenario([*flows, "I -> R: I"], names, parameters=RATES, initial=initial)
    assert ef.r0(model).value == pytest.approx(2, rel=1e-7)


def test_the_infected_are_put_back_into_their_own_group():
    flows = ["S ->: 2*S*L", "-> I: 2*S*L", "T ->: L*T", "-> J: L*T", "I -> S: I", "J -> T: J"]
    parameters, initial = {"L": "(I + J)/(S + T + I + J)"}, {"S": 0.7, "I": 0.3, "T": 0.5, "J": 0.5}
    model = scenario(flows, "S T I J", "I J", parameters=parameters, initial=initial)
    assert ef.r0(model).value == pytest.approx(1.5, rel=1e-7)


def test_a_steady_drain_is_reported_when_it_begins():
    model = scenario(["I -> S: 1"], initial={"S": 0.9, "I": 0.11}, time={"save": [30]})
    with pytest.raises(ef.ComputationError, match=r"I turns negative near t = 0\.11"):
        ef.simulate(model)


def test_the_round_off_of_a_net_rate_at_its_threshold_is_no_jump():
    for gamma in np.linspace(0.11, 0.97, 30):
        flows = ["S ->: b*S*I/(1 + I)", "-> I: b*S*I/(1 + I) - 0.3*g*I - 0.7*g*I"]
        model = scenario(flows, parameters={"b": gamma, "g": gamma}, initial={"S": 1})
        assert ef.r0(model).value == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("exits", [["I -> R: {}"], ["I ->: {}", "-> R: {}"], ["-> I: -{}", "-> R: {}"]])
def test_those_who_are_yet_to_end_a_fixed_stay_are_put_back(exits):
    flows = ["S -> I: b*S*I", *(flow.format("delay(b*S*I, 1)") for flow in exits)]
    model = scenario(flows, "S I R", parameters=RATES, initial={"S": 0.5, "I": 0.25}, history={"I": 0.25})
    assert ef.r0(model).value == pytest.approx(2 * 0.75, rel=1e-6)
