"""People in a stay of fixed length, whose entries and exits cancel at a steady state."""

import math

import pytest
from models import scenario

import epifield as ef
from epifield.analysis.setup import discretise


@pytest.mark.parametrize("c", [0.35, 0.36, 0.45, 0.46, 0.48, 0.5, 0.51])
def test_a_resident_with_a_fixed_period_leaves_the_susceptibles_of_the_closed_form(c):
    flows = ["S -> I: S*I", "I -> S: 0.5*I", "S -> J: c*S*J", "J -> S: delay(c*S*J, 3)"]
    model = scenario(flows, "S I J", "I J", parameters={"c": c}, initial={"S": 1})
    assert ef.r0(model).strains["I"]["invasion"] == pytest.approx(2 / (3 * c), rel=1e-5)


@pytest.mark.parametrize("mu", [0, 0.5])
def test_a_second_fixed_stage_counts_only_those_who_have_entered_it(mu):
    flows = ["S -> A: S*I", "A -> I: exp(-0.4*mu)*delay(S*I, 0.4)", "I -> S: exp(-mu)*delay(S*I, 1)"]
    flows += ["A ->: mu*A", "I ->: mu*I"]

    def alive(first, last):
        """Of those who were infected at the rate 0.1 between these ages."""
        return 0.1 * ((math.exp(-mu * first) - math.exp(-mu * last)) / mu if mu else last - first)

    def start(infected):
        initial = {"S": 1, "A": alive(0, 0.4), "I": infected}
        tables = {"parameters": {"mu": mu}, "initial": initial, "history": {"I": 0.1}}
        discretise(scenario(flows, "S A I", "A I", **tables)._model)

    start(alive(0.4, 1))
    due = f"{0.06 * math.exp(-mu):.4g} are yet to leave"
    with pytest.warns(ef.EpifieldWarning, match=f"I starts .* {due} .* too few"):
        start(0.02)
    with pytest.warns(ef.EpifieldWarning, match=f"I starts .* only {due}"):
        start(0.1)
