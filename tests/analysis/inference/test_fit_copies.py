"""Fits, rankings and forecasts are plain data."""

import copy
import io
import pickle
import shutil

import pytest
from outbreaks import ONCE, outbreak, sir, strip

import epifield as ef
from epifield.analysis.inference.problem import Problem
from epifield.system.system import System

pytestmark = pytest.mark.filterwarnings("ignore::epifield.EpifieldWarning")

SHORT = {"end": 18, "every": 3}


def series(folder, **tables):
    return outbreak(sir(time=SHORT, **tables), folder, {})


def with_an_event(folder):
    return ef.fit(series(folder, events=[{"when": "I > 50", "flows": ["S -> R: S / 10"]}]), **ONCE)


def by_region_on_a_map(folder):
    scenario = strip(folder, fit={"beta": {"bounds": [0.1, 2], "by": "region"}})
    return ef.fit(outbreak(scenario.set({"initial.I": 0.1, "time.end": 8}), folder, {}), **ONCE)


def ranking(folder):
    return ef.rank([series(folder), series(folder).set({"initial.I": 30})], **ONCE)


def tracked_forecast(folder):
    return ef.forecast(series(folder, fit={}).set({"observed.track": True}), 2, **ONCE)


def backtest(folder):
    return ef.backtest(series(folder), 1, [5], **ONCE)


class WithoutSolvers(pickle.Pickler):
    def persistent_id(self, part):
        assert not isinstance(part, Problem | System)


def picture(result):
    result.plot().savefig(pixels := io.BytesIO(), format="raw", dpi=40)
    return pixels.getvalue()


@pytest.mark.parametrize("make", [with_an_event, by_region_on_a_map, ranking, tracked_forecast, backtest])
def test_a_copy_prints_and_plots_the_same_without_the_data_files(tmp_path, make):
    (folder := tmp_path / "data").mkdir()
    result = make(folder)
    shutil.rmtree(folder)
    WithoutSolvers(stored := io.BytesIO()).dump(result)
    drawn = picture(result)
    for twin in (pickle.loads(stored.getvalue()), copy.deepcopy(result)):
        assert (repr(twin), twin.to_dict()) == (repr(result), result.to_dict())
        assert picture(twin) == drawn


def test_a_copy_of_a_fit_gives_the_same_forecast(tmp_path):
    fit = ef.fit(series(tmp_path), **ONCE)
    assert ef.forecast(pickle.loads(pickle.dumps(fit)), 2).to_dict() == ef.forecast(fit, 2).to_dict()
