"""Sweeps: their axes, values, warm starts, failures and files."""

import csv
import json
import subprocess
import sys
import time
import warnings

import numpy as np
import psutil
import pytest
import xarray as xr
from models import mixed_sis as sis
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import epifield as ef
from epifield.analysis.sweeps import points as sweep_points
from epifield.analysis.sweeps import sweep as sweeping
from epifield.cli.main import main

SPATIAL = ef.load("jump-sis").set({"domain.cells": 24})


def infected(result):
    return result["totals"].sel(compartment="I").values


def test_a_grid_gives_the_closed_forms():
    result = ef.sweep(sis(), {"beta": "0.25:4:5:log", "gamma": [0.3, 1.5]})
    r0 = np.divide.outer([0.25, 0.5, 1, 2, 4], [0.3, 1.5])
    assert result["r0"].dims == ("beta", "gamma")
    assert_allclose(result["r0"], r0)
    assert_allclose(result["growth_rate"], result["beta"] - result["gamma"])
    assert_allclose(infected(result), np.maximum(1 - 1 / r0, 0), atol=1e-9)
    assert_allclose(result["measures"].sel(measure="share"), infected(result))
    assert ((result["kind"] == "endemic") == (r0 > 1)).all() and (result["stable"] == 1).all()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("0.1:0.5:5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("100:0.01:3:log", [100, 1, 0.01]),
        ("0, 1e-2:1:3:log", [0, 0.01, 0.1, 1]),
        (".5,2.,3", [0.5, 2, 3]),
        ("[1, 2]", [1, 2]),
        ("min(gamma, 3), 2*gamma", ["min(gamma, 3)", "2*gamma"]),
        (np.arange(1, 3), [1, 2]),
        (xr.DataArray([1.5, 2.5]), [1.5, 2.5]),
        (4, [4]),
    ],
)
def test_the_ways_to_give_values(given, expected):
    result = ef.sweep(sis(), {"beta": given}, equilibrium=False)
    assert result["beta"].values.tolist() == expected
    assert result["r0"].values == pytest.approx([1, 2] if "gamma" in str(given) else expected)
    assert "totals" not in result


@pytest.mark.filterwarnings("ignore:.*The principal mode has collapsed")
def test_one_axis_sets_several_entries():
    result = ef.sweep(SPATIAL, {"movement.*.law": "fick,jump", "d_S, d_I": [0.05, 2]})
    for law in ("fick", "jump"):
        for rate in (0.05, 2):
            alone = SPATIAL.set({"movement.S.law": law, "movement.I.law": law}, d_S=rate, d_I=rate)
            point = result.sel({"movement.*.law": law, "d_S,d_I": rate})
            assert point["r0"] == pytest.approx(ef.r0(alone).value, rel=1e-8)
            assert point["max"].values == pytest.approx(list(ef.equilibrium(alone).max.values()), rel=1e-8)


def test_whole_tables_and_their_entries_can_vary_together():
    laws = [{"law": "fick", "rate": 9}, {"law": "levy", "rate": 9, "power": 1}]
    result = ef.sweep(SPATIAL, {"movement.I.rate": [0.1, 1], "movement.I": laws}, equilibrium=False)
    assert_allclose(result["r0"][:, 0], result["r0"][:, 1], rtol=1e-8)
    assert result["r0"][0, 0] > 1 > result["r0"][1, 0] and laws[0]["rate"] == 9


def test_a_parameter_may_share_its_name_with_a_result():
    result = ef.sweep(sis(r0=2, beta="r0*gamma"), {"r0": [0.5, 3]})
    assert_allclose(result["r0"], result["parameters.r0"])


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"d_i": [1, 2]}, "Did you mean 'd_I'"),
        ({"d_I": [1], "movement.I.rat": [1, 2]}, "Did you mean 'rate'"),
        ({"movement.*.law": "jump,fik"}, "Did you mean 'fick'"),
        ({"movement.I.law": "jump,levy"}, "'power' is missing"),
        ({"d_I": "1:2"}, "not a range"),
        ({"d_I": "1:2:0.1"}, "whole number"),
        ({"d_I": "0:2:5:log"}, "must be positive"),
        ({"d_I": "1,,2"}, "empty value"),
        ({"d_I": "1,inf"}, "finite"),
        ({"d_I": []}, "no values"),
        ({"d_I": [1, 1.0]}, "given twice"),
        ({"d_I": [1], "d_S,d_I": [2]}, "varied twice"),
        ({"measures.*": [1]}, "stands for nothing"),
        ({"d_I": "0:1:9999999999"}, "limit"),
        ({"d_I": "0:1:2000", "d_S": "0:1:2000"}, "limit"),
        ({}, "expected settings"),
    ],
)
def test_bad_axes_are_refused_before_any_work(vary, message, tmp_path):
    with pytest.raises(ef.InputError, match=message):
        ef.sweep(SPATIAL, vary, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_flattening_a_field_is_pointed_out():
    with pytest.warns(ef.EpifieldWarning, match="beta is replaced by one number"):
        ef.sweep(SPATIAL, {"beta": [1]}, equilibrium=False)


def test_a_failed_point_keeps_its_reason_and_the_rest_go_on():
    with pytest.warns(ef.EpifieldWarning, match="1 of 3 points failed"):
        result = ef.sweep(SPATIAL, {"d_I": [-1, 0.5, 1]})
    assert "negative" in result["failure"].values[0] and result["kind"].values.tolist() == [
        "",
        *["endemic"] * 2,
    ]
    for name in ("r0", "stable"):
        assert result[name].isnull().values.tolist() == [True, False, False]


def test_a_point_without_an_r0_keeps_its_equilibrium():
    with pytest.warns(ef.EpifieldWarning, match="R0 has no meaning"):
        result = ef.sweep(sis("beta*S*I + imports*S", imports=0), {"imports": [0, 1]})
    assert_allclose(result["r0"], [2, np.nan])
    assert_allclose(infected(result), [0.5, np.sqrt(0.5)])


def reached(gain, seed):
    return solve_ivp(
        lambda t, I: gain(I) * (1 - I) * I - I, (0, 1e5), [seed], "LSODA", rtol=1e-9, atol=1e-13
    ).y[0, -1]


@pytest.mark.parametrize("order", [1, -1])
def test_a_backward_bifurcation_gives_the_state_that_the_start_leads_to(order):
    betas, seeds = np.linspace(0.41, 1.61, 21)[::order], [0.002, 0.3]
    result = ef.sweep(sis("beta*(1 + 6*I)*S*I"), {"seed": seeds, "beta": betas}, workers=1)
    expected = [[reached(lambda I, b=b: b * (1 + 6 * I), seed) for b in betas] for seed in seeds]
    assert_allclose(infected(result), expected, atol=1e-6)
    assert ((result["kind"][0] != result["kind"][1]) & (result["r0"][0] < 1)).sum() > 5


@pytest.mark.parametrize("order", [1, -1])
def test_two_endemic_branches_above_the_threshold_are_not_confused(order):
    scenario, seeds = (
        sis("beta*(1 + 30*I^4/(0.2 + I^4))*S*I", beta=1.02),
        np.linspace(0.001, 0.2, 40)[::order],
    )
    result = ef.sweep(scenario, {"seed": seeds}, workers=1)
    expected = [reached(lambda I: 1.02 * (1 + 30 * I**4 / (0.2 + I**4)), seed) for seed in seeds]
    assert 0.01 < min(expected) < 0.05 and max(expected) > 0.9
    assert_allclose(infected(result), expected, rtol=1e-6)


def test_nobody_is_infected_by_a_neighbouring_point():
    result = ef.sweep(sis(), {"seed": np.linspace(0.5, 0, 20)}, workers=1)
    assert_allclose(infected(result), [0.5] * 19 + [0], atol=1e-9)


def test_neighbours_start_from_each_other_and_workers_change_nothing(monkeypatch):
    starts, solve, vary = [], sweep_points.steady_state, {"d_I": "0.3:0.6:24"}
    monkeypatch.setattr(sweep_points, "steady_state", lambda *a: starts.append(a[1]) or solve(*a))
    serial = ef.sweep(SPATIAL, vary, workers=1)
    assert sum(start is None for start in starts) == 8
    assert infected(serial)[3] == pytest.approx(
        ef.equilibrium(SPATIAL.set(d_I=serial["d_I"][3].item())).totals["I"]
    )
    xr.testing.assert_allclose(ef.sweep(SPATIAL, vary, workers=2), serial, rtol=1e-10)


def test_a_run_that_kills_its_worker_is_tried_point_by_point(monkeypatch):
    def run_tasks(function, tasks, *where):
        for index, task in enumerate(tasks):
            yield index, ef.ComputationError("It died.") if {"beta": 3} in task else function(task)

    monkeypatch.setattr(sweeping, "run_tasks", run_tasks)
    with pytest.warns(ef.EpifieldWarning, match="1 of 16 points failed.*It died"):
        result = ef.sweep(sis(), {"beta": range(1, 17)}, equilibrium=False, workers=2)
    assert_allclose(result["r0"], [1, 2, np.nan, *range(4, 17)])


def test_the_command_writes_its_files_and_one_json_object(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["sweep", "jump-sis", "--set", "domain.cells=24", "--vary", "d_I=-1,0.5,50"]
    words += ["--vary", "movement.*.law=jump,fick"]
    assert (
        main(words) == 0 and "6 points, 2 failed" in capsys.readouterr().out and not list(tmp_path.iterdir())
    )
    assert main([*words, "--json", "--out", "out"]) == 0
    answer, stored = json.loads(capsys.readouterr().out), xr.load_dataset("out/sweep.nc")
    assert answer["vary"] == {"d_I": [-1, 0.5, 50], "movement.*.law": ["jump", "fick"]}
    assert answer["stable"] == [[None, None], [True, True], [True, True]] and answer["failure"][1] == [
        None,
        None,
    ]
    assert answer["r0"][1][0] == pytest.approx(ef.r0(SPATIAL).value)
    assert_allclose(np.array(answer["totals"]["I"], float), infected(stored))
    rows = list(csv.DictReader((tmp_path / "out/sweep.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[2]["d_I"], rows[2]["movement.*.law"], rows[2]["kind"]) == ("0.5", "jump", "endemic")
    assert float(rows[2]["total I"]) == answer["totals"]["I"][1][0] and "negative" in rows[0]["failure"]
    assert (tmp_path / "out/sweep.png").read_bytes().startswith(b"\x89PNG") and ef.plot(stored).axes
    assert main([*words, "--out", "out"]) == 2 and "--overwrite" in capsys.readouterr().err
    assert main(["sweep", "jump-sis", "--vary", "d_I=-1,-2"]) == 1
    assert main(["sweep", "jump-sis", "--vary", "d_I"]) == 2
    assert main([*words, "--resume"]) == 2


@pytest.fixture
def no_figure(monkeypatch):
    monkeypatch.setattr("epifield.report.figures.plot.plot", lambda result, path: path.write_bytes(b""))


@pytest.mark.usefixtures("no_figure")
def test_resuming_never_mixes_sweeps(tmp_path):
    table, out = tmp_path / "beta.csv", tmp_path / "out"
    table.write_text("x,beta\n-1,1\n1,3\n")
    scenario, vary = SPATIAL.set(beta={"table": str(table), "x": "x", "value": "beta"}), {"d_I": [1, 2]}
    options = {"equilibrium": False, "out": out, "resume": True}
    first = ef.sweep(scenario, vary, **options)
    kept = {path: path.read_bytes() for path in out.iterdir()}
    for other, axes, more in [
        (scenario.set(gamma=2), vary, {}),
        (scenario, {"d_I": [2, 1]}, {}),
        (scenario, {"d_S": [1, 2]}, {}),
        (scenario, vary, {"equilibrium": True}),
    ]:
        with pytest.raises(ef.InputError, match="another scenario"):
            ef.sweep(other, axes, **options | more)
    assert kept == {path: path.read_bytes() for path in out.iterdir()}
    xr.testing.assert_identical(ef.sweep(scenario, vary, **options), first)
    table.write_text("x,beta\n-1,2\n1,6\n")
    with pytest.raises(ef.InputError, match="other data"):
        ef.sweep(scenario, vary, **options)
    assert_allclose(
        ef.sweep(scenario, vary, equilibrium=False, out=out, overwrite=True)["r0"], 2 * first["r0"]
    )
    for content, message in [('{"format": 99}\n', "later release"), ("", "damaged"), ("[]\n", "damaged")]:
        (out / "sweep-points.jsonl").write_text(content)
        with pytest.raises(ef.InputError, match=message):
            ef.sweep(scenario, vary, **options)
    (out / "sweep-points.jsonl").unlink()
    with pytest.raises(ef.InputError, match="already there"):
        ef.sweep(scenario, vary, **options)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.usefixtures("no_figure")
def test_a_killed_sweep_leaves_no_workers_and_resumes(tmp_path):
    (tmp_path / "sis.toml").write_text(sis().to_toml())
    journal, count = tmp_path / "out/sweep-points.jsonl", 120
    words = ["sweep", "sis.toml", "--vary", f"beta=1.5:4:{count}", "--workers", "2", "--out", "out"]
    with subprocess.Popen([sys.executable, "-m", "epifield", *words], cwd=tmp_path) as command:
        while not (journal.exists() and journal.read_bytes().count(b"\n") > 10):
            assert command.poll() is None
            time.sleep(0.005)
        children = psutil.Process(command.pid).children(recursive=True)
        command.kill()
    deadline = time.monotonic() + 15
    while any(map(is_alive, children)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(children) >= 2 and not any(map(is_alive, children))
    assert journal.read_bytes().count(b"\n") < count
    with open(journal, "ab") as file:
        file.write(b'{"point": 119, "r0": 12')
    with warnings.catch_warnings():
        warnings.simplefilter("error", ef.EpifieldWarning)
        result = ef.sweep(sis(), {"beta": f"1.5:4:{count}"}, workers=1, out=journal.parent, resume=True)
    assert_allclose(infected(result), 1 - 1 / result["beta"], rtol=1e-8)
    points = [json.loads(line)["point"] for line in journal.read_text().splitlines()[1:]]
    assert sorted(points) == list(range(count))
