"""What a release stored still opens, and means what it did. The samples must never be regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epifield as ef

STORED = Path(__file__).parent / "stored" / "format-2"


def test_a_run_on_patches_with_a_delay_and_events_resumes(tmp_path):
    shutil.copytree(STORED / "patch-run", tmp_path, dirs_exist_ok=True)
    model = ef.load(tmp_path / "scenario.toml")
    cut = xr.load_dataset(tmp_path / "simulation.nc")
    saved = int(cut["totals"].notnull().all("compartment").sum())
    assert 0 < saved < cut.sizes["time"]
    fresh = ef.simulate(model, cumulative="S -> I", tol=1e-8)
    with ef.simulate(model, cumulative="S -> I", out=tmp_path, resume=True) as whole:
        np.testing.assert_array_equal(whole["I"][:saved], cut["I"][:saved])
        for name in ("I", "cumulative_S_to_I"):
            np.testing.assert_allclose(whole[name], fresh[name], atol=5e-5 * float(fresh[name].max()))
        fired, expected = (pd.DataFrame(json.loads(run.attrs["events"])) for run in (whole, fresh))
    pd.testing.assert_frame_equal(fired, expected, rtol=1e-4)


def test_the_scenario_of_a_fit_gives_its_fitted_counts():
    counts = pd.read_csv(STORED / "patch-fit/out/fit.csv").set_index(["time", "region"])["fitted"]
    run = ef.simulate(ef.load(STORED / "patch-fit/out/fit.toml"), cumulative="S -> I")
    reported = 0.5 * run["region_cumulative"].isel(flow=0).diff("time").to_series()
    np.testing.assert_allclose(reported[counts.index], counts, rtol=1e-3)


def keys(value):
    return {key: keys(item) for key, item in value.items()} if isinstance(value, dict) else None


def holds_all_of(new, old):
    return old is None or all(key in new and holds_all_of(new[key], old[key]) for key in old)


def test_a_fit_is_replaced_by_one_with_the_same_files_keys_and_estimates(tmp_path, command):
    shutil.copytree(STORED / "patch-fit", tmp_path, dirs_exist_ok=True)
    words = "fit", "out/fit.toml", "--holdout", 2, "--starts", 1, "--out", "out"
    assert command(*words)[0] == 2
    assert command(*words, "--overwrite")[0] == 0
    folders = STORED / "patch-fit/out", tmp_path / "out"
    assert {path.name for path in folders[0].iterdir()} == {path.name for path in folders[1].iterdir()}
    old, new = (json.loads((folder / "fit.json").read_text()) for folder in folders)
    assert holds_all_of(keys(new), keys(old))
    assert new["estimates"] == pytest.approx(old["estimates"], rel=1e-3)
    assert new["intervals"]["beta"] == pytest.approx(old["intervals"]["beta"], rel=2e-3)
    assert new["log_likelihood"] == pytest.approx(old["log_likelihood"], abs=0.02)


def test_a_tracked_forecast_is_replaced_by_one_with_the_same_keys_and_rows(tmp_path, command):
    shutil.copytree(STORED / "patch-forecast", tmp_path, dirs_exist_ok=True)
    with pytest.warns(ef.EpifieldWarning, match="beta wanders"):
        assert command("forecast", "scenario.toml", "--periods", 3, "--out", "out", "--overwrite")[0] == 0
    folders = STORED / "patch-forecast/out", tmp_path / "out"
    old, new = (json.loads((folder / "forecast.json").read_text()) for folder in folders)
    assert holds_all_of(keys(new), keys(old))
    old, new = (pd.read_csv(folder / "forecast.csv") for folder in folders)
    pd.testing.assert_frame_equal(new.drop(columns="value"), old.drop(columns="value"))
    is_median = old["output_type_id"] == 0.5
    np.testing.assert_allclose(new["value"][is_median], old["value"][is_median], rtol=0.05, atol=1)
