"""What the drivers make of their analyses' warnings, of an infinite R0, of seasons and of counters."""

import json

import numpy as np
import pytest
from models import scenario

import epifield as ef

FLOWS = ["S -> I: beta*S*I", "I -> S: gamma*I"]
SIS = ef.Scenario(
    model={"compartments": ["S", "I"], "infected": ["I"], "flows": FLOWS},
    parameters={"beta": 2, "gamma": 1},
    initial={"S": 0.9, "I": 0.1},
    measures={"share": "mean(I/(S + I))"},
)
SEASONAL = SIS.set({"model.period": 1, "model.flows": [f"{FLOWS[0]}*(1 + 0.8*cos(2*pi*t))", FLOWS[1]]})
COUNTED = SIS.set({"model.compartments": ["C", "S", "I"], "model.flows": [*FLOWS, "-> C: beta*S*I"]})
RIVER = SIS.set(
    {
        "domain": {"x": [0, 20], "cells": 20},
        "movement.I": {"law": "fick", "rate": 0.5, "drift": "q"},
        "edges.I.x_high": "free",
        "q": 0.1,
    }
)


def said(call, *arguments, **options):
    with pytest.warns(ef.EpifieldWarning) as given:
        result = call(*arguments, **options)
    return result, [str(item.message) for item in given]


def words(figure):
    return " ".join(
        " ".join(part.get_text().split()) for part in figure.findobj(lambda a: hasattr(a, "get_text"))
    )


def test_threshold_gives_the_warnings_at_its_crossing_once():
    result, warnings = said(ef.threshold, RIVER.set({"movement.I.rate": 0.01}), "q", (0.01, 3))
    assert sum("Péclet" in text for text in warnings) == 1
    assert set(warnings) <= set(result.notes)
    assert "with a warning" in words(result.plot())


def test_threshold_keeps_warnings_far_from_its_crossing_to_itself_unless_it_has_none():
    gentle = RIVER.set({"domain.cells": 100}, beta=1.05)
    assert ef.threshold(gentle, "q", (0.01, 20)).notes == []
    assert any("Péclet" in text for text in said(ef.threshold, gentle, "q", (2, 20))[1])


def test_an_infinite_r0_is_above_1():
    result = ef.threshold(SIS, "gamma", (0, 5))
    assert result.crossings == pytest.approx([2])
    assert result.crossings == pytest.approx(ef.branch(SIS, "gamma", (0, 5)).critical["transcritical"])
    assert (result.r0[0], result.to_dict()["curve"]["r0"][0]) == (np.inf, None)
    assert "infinite" in words(result.plot())
    assert ef.threshold(SIS.set(gamma=0), "beta", (1, 2)).side == "above"


def test_an_infinite_r0_leaves_a_sweep_and_a_sensitivity_their_equilibrium():
    result, _ = said(ef.sweep, SIS, {"gamma": [0, 1]})
    assert result["r0"].values == pytest.approx([np.inf, 2])
    assert result["totals"].sel(compartment="I").values == pytest.approx([1, 0.5])
    assert not any(result["failure"].values)
    assert "infinite" in words(ef.plot(result))
    indices, _ = said(ef.sensitivity, SIS.set({"model.flows": [f"{FLOWS[0]}^0.5", FLOWS[1]]}, beta=2**0.5))
    # β (1 − I) = γ √I at I = 1/2.
    assert np.isnan(indices.r0["beta"])
    assert indices.totals["I"]["beta"] == pytest.approx(2 / 3)


def test_sensitivity_and_sweep_give_each_warning_once_and_in_their_notes():
    result, warnings = said(ef.sensitivity, RIVER.set(q=5), "beta")
    assert sum("Péclet" in text for text in warnings) == 1
    assert set(warnings) <= set(result.notes)
    assert "warning" in words(result.plot())
    swept, warnings = said(ef.sweep, RIVER, {"q": [0.1, 5, 6]}, equilibrium=False)
    assert [text[:13] for text in warnings if "Péclet" in text] == ["2 of 3 points"]
    assert set(warnings) <= set(swept.attrs["notes"].splitlines())
    assert "with a warning" in words(ef.plot(swept))


def test_a_sweep_with_seasons_gives_the_cycle():
    result = ef.sweep(SEASONAL, {"beta": [0.8, 2]})
    assert result["kind"].values.tolist() == ["disease-free", "endemic"]
    point, expected = result.sel(beta=2, compartment="I"), ef.cycle(SEASONAL).totals["I"]
    assert [point[name] for name in ("min", "totals", "max")] == pytest.approx(list(expected.values()))
    assert result["measures"].values.ravel() == pytest.approx([0, expected["mean"]])
    assert "mean over the cycle" in words(ef.plot(result))


def test_a_sweep_with_pulses_gives_the_cycle():
    pulsed = SIS.set({"model.period": 1, "events": [{"every": 1, "flows": ["I -> S: 0.5*I"]}]})
    result = ef.sweep(pulsed, {"beta": [1.5, 3]})
    # The mean of (log I)' makes up for the pulse.
    assert result["totals"].sel(compartment="I").values == pytest.approx([0, (2 - np.log(2)) / 3], rel=1e-5)


def test_a_point_with_seasons_and_no_cycle_has_no_totals():
    result, _ = said(ef.sweep, SEASONAL, {"model.time_order": [0.9, 1]})
    assert result["kind"].values.tolist() == ["", "endemic"]
    assert "memory" in result["failure"].values[0]


def test_saved_points_with_the_equilibrium_of_the_first_day_are_computed_again(tmp_path):
    ef.sweep(SEASONAL, {"beta": [0.2, 0.3]}, out=tmp_path)
    header, first, second = (tmp_path / "sweep-points.jsonl").read_text().splitlines()
    old = {key: value for key, value in json.loads(second).items() if key not in ("counters", "is_cycle")}
    lines = [header, first, json.dumps(old | {"kind": "endemic"}), ""]
    (tmp_path / "sweep-points.jsonl").write_text("\n".join(lines))
    result, warnings = said(ef.sweep, SEASONAL, {"beta": [0.2, 0.3]}, out=tmp_path, resume=True)
    assert result["kind"].values.tolist() == ["disease-free"] * 2
    assert warnings[0].startswith("1 of the saved points")


def test_a_counter_changes_no_sweep_and_no_index():
    swept = ef.sweep(COUNTED, {"beta": "2:3:20"})
    assert swept["totals"].sel(compartment="I").values == pytest.approx(1 - 1 / swept["beta"].values)
    assert "leaves out C" in swept.attrs["notes"]
    result = ef.sensitivity(COUNTED)
    assert list(result.totals) == ["S", "I"]
    for indices in (result.totals["I"], result.measures["share"]):
        assert indices == pytest.approx({"beta": 1, "gamma": -1})


def test_figures_say_what_is_frozen_and_left_out():
    scenario = SEASONAL.set({"model.period": None, "events": [{"at": 3, "flows": ["I -> S: 0.5*I"]}]})
    results = [ef.threshold(scenario, "beta", (0, 2)), ef.sensitivity(scenario), ef.equilibrium(scenario)]
    for result in [*results, ef.sweep(scenario, {"beta": [1, 2]})]:
        text = words(ef.plot(result))
        assert "taken at t = 0" in text
        assert "leaves out [[events]] 1" in text


def test_settings_take_wildcards_and_lists(command):
    moving = RIVER.set({"movement.S": {"law": "fick", "rate": 1}})
    tables = moving.set({"movement.*.rate": 3, "beta, gamma": 4}).to_dict()
    assert [move["rate"] for move in tables["movement"].values()] == [3, 3]
    assert (tables["parameters"]["beta"], tables["parameters"]["gamma"]) == (4, 4)
    apart = moving.set({"movement.*": {"law": "fick", "rate": 1, "drift": "q"}, "movement.I.rate": 2})
    assert apart.to_dict()["movement"]["S"]["rate"] == 1
    with pytest.raises(ef.InputError, match="stands for nothing"):
        SIS.set({"movement.*.law": "fick"})
    short, long = (
        command("r0", "jump-sis", "--json", *(word for item in items for word in ("--set", item)))[1]
        for items in (
            ["movement.I.law=jump", "movement.*.law=jump", "movement.I.law=fick", "d_S,d_I=2"],
            ["movement.I.law=fick", "d_S=2", "d_I=2"],
        )
    )
    assert short == long


@pytest.mark.parametrize("cells", [None, 12, [5, 4, 3]])
def test_run_goes_on_where_r0_is_infinite(cells, tmp_path):
    model = scenario(["S -> I: 2*S*I"], cells=cells, initial={"S": 0.99, "I": 0.01})
    with pytest.warns(ef.EpifieldWarning, match="nobody ever leaves I"):
        result = ef.run(model, out=tmp_path)
    assert result.r0 is None and result.to_dict()["r0"] is None
    assert result.equilibrium.totals["I"] == pytest.approx(1)
    totals = result.simulation["totals"].sel(compartment="I")
    assert totals.values == pytest.approx(1 / (1 + 99 * np.exp(-2 * totals["time"].values)), rel=1e-3)
    assert "R0 is infinite" in str(result) and "R0 is infinite" in (tmp_path / "report.html").read_text()
    assert "R0 is infinite" in result.plot().get_suptitle()
