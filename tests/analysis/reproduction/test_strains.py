"""Each strain's own R0, and its invasion number at the steady state of the others."""

import math

import numpy as np
import pytest
from models import scenario

import epifield as ef

SIS = ["S -> I: a*S*I", "S -> J: b*S*J", "I -> S: I", "J -> S: J"]


def strains(flows, compartments="SIJ", infected="IJ", initial=None, **model):
    return ef.Scenario(
        model={"compartments": list(compartments), "infected": list(infected), "flows": flows, **model},
        parameters={"a": 2, "b": 3},
        initial=initial or {"S": 0.98, "I": 0.01, "J": 0.01},
    )


def numbers(scenario):
    found = ef.r0(scenario).to_dict()["strains"]
    return {name: pytest.approx((s["r0"], s["invasion"]), rel=1e-5) for name, s in found.items()}


@pytest.mark.parametrize("initial", [None, {"S": 1}, {"S": 0.9, "J": 0.1}])
def test_a_resident_leaves_the_inverse_of_its_r0_susceptible_however_it_is_seeded(initial):
    assert numbers(strains(SIS, initial=initial)) == {"I": (2, 2 / 3), "J": (3, 3 / 2)}


def test_superinfection_counts_for_the_invader_and_against_the_resident():
    found = numbers(strains([*SIS, "J -> I: 1.5*I*J"]))
    assert found == {"I": (2, 2 / 3 + 1.5 * 2 / 3), "J": (3, 1.5 / (1 + 1.5 / 2))}


def test_a_strain_of_two_stages_goes_by_its_first_and_a_resident_may_die_out():
    flows = ["S -> E: 0.5*S*I", "E -> I: E", "I -> S: I", *SIS[1::2]]
    assert numbers(strains(flows, "SEIJ", "JIE")) == {"E": (0.5, 0.5 / 3), "J": (3, 3)}


def test_seasons_that_both_strains_feel_alike_leave_the_ratio():
    flows = [flow.replace("*S*", "*(1 + 0.5*cos(2*pi*t))*S*") for flow in SIS]
    assert numbers(strains(flows, period=1)) == {"I": (2, 2 / 3), "J": (3, 3 / 2)}


def test_mutation_makes_one_strain_of_two():
    assert "strains" not in ef.r0(strains([*SIS, "I -> J: 0.01*I"])).to_dict()


def test_a_strain_that_is_not_listed_as_infected_is_pointed_out():
    result = ef.r0(strains(SIS, infected="I"))
    assert result.value == pytest.approx(2 / 3)
    assert "invasion number and not R0" in repr(result)


STARTS = [{"S": 1}, {"S": 0.9, "I": 0.1}, {"S": 0.9, "J": 0.1}]


@pytest.mark.parametrize("initial", STARTS)
def test_a_resident_is_seeded_though_the_first_hosts_listed_start_empty(initial):
    flows = ["-> S: 0.1", "S ->: 0.1*S", "V ->: 0.1*V", "S -> V: 0.05*S"]
    flows += ["V -> I: 0.3*a*V*I", "V -> J: 0.3*b*V*J", *SIS[:2], "I ->: I", "J ->: J"]
    share = 2 / 3 + 0.3 / 3
    assert numbers(strains(flows, "SVIJ", initial=initial)) == {
        "I": (2 * share, 2 / 3),
        "J": (3 * share, 3 / 2),
    }


@pytest.mark.parametrize("initial", STARTS)
def test_a_resident_is_not_seeded_where_it_only_counts_the_latent(initial):
    flows = ["-> S: 0.1", "S ->: 0.1*S", "S -> I: a*S*I", "I ->: I"]
    flows += ["S -> E: b*S*J", "E ->: 0.1*E", "E -> J: exp(-0.1)*delay(b*S*J, 1)", "J ->: J"]
    own = 3 * math.exp(-0.1)
    model = strains(flows, "SEIJ", "EIJ", initial).set({"history.J": 0})
    assert numbers(model) == {"I": (2, 2 / own), "E": (own, own / 2)}


def test_a_resident_with_a_fixed_infectious_period():
    flows = [*SIS[:3], "J -> S: delay(b*S*J, 1)"]
    assert numbers(strains(flows, initial={"S": 1})) == {"I": (2, 2 / 3), "J": (3, 3 / 2)}


@pytest.mark.parametrize("initial", STARTS)
def test_a_resident_that_lasts_only_once_common_is_met_however_it_is_seeded(initial):
    flows = [SIS[0], "S -> J: 0.5*S*J*(1 + 20*J)", *SIS[2:]]
    resident = (19 + math.sqrt(19**2 - 80)) / 40
    assert numbers(strains(flows, initial=initial))["I"] == (2, 2 * (1 - resident))


@pytest.mark.parametrize("hosts", [1, 0.01])
def test_a_resident_that_lasts_only_when_common_is_found_from_few_hosts(hosts):
    flows = ["-> S: 1 - S", "S -> I: 0.8*(1 + 12*I)*S*I", "I ->: I", "S -> J: 3*S*J", "J ->: J"]
    model = scenario(flows, "S I J", "I J", initial={"S": hosts})
    # S = 1 − I, and 0.8 (1 + 12 I) S = 1.
    resident = np.roots([12, -11, 0.25]).max()
    assert ef.r0(model).strains["J"]["invasion"] == pytest.approx(3 * (1 - resident), rel=1e-6)


@pytest.mark.parametrize("people", [1, 3e4])
def test_a_resident_that_lasts_only_when_common_is_found_without_hosts(people):
    flows = ["-> I: 0.8*(1 + 6*I/N)*(N - I - J)*I/N", "I ->: I", "-> J: 3*(N - I - J)*J/N", "J ->: J"]
    model = scenario(flows, "I J", "I J", parameters={"N": people}, initial={"J": 0.001})
    resident = np.roots([6, -5, 0.25]).max()
    assert ef.r0(model).strains["J"]["invasion"] == pytest.approx(3 * (1 - resident), rel=1e-6)
