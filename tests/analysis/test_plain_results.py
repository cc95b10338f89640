"""Results are plain data: a copy has all that the original has, and no solver."""

import copy
import io
import pickle

import numpy as np
import pytest
import xarray as xr
from models import sis

import epifield as ef
from epifield.system.system import System

pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")

DOCUMENTED = {
    ef.R0: "value growth_rate bounds growth_bounds host_to_host strains error fields",
    ef.Equilibrium: (
        "kind stable stable_below_order eigenvalues residual totals min max measures error fields"
    ),
    ef.Cycle: "period multiple stable kind totals multipliers multiplier_errors fields",
    ef.Threshold: "parameter value crossings side values r0",
    ef.Sensitivity: "r0 totals measures",
    ef.Run: "r0 equilibrium cycle simulation folder",
}


def mixed(flows, infected, initial, **model):
    compartments = {"compartments": list(initial), "infected": infected, "flows": flows}
    return ef.Scenario(model=compartments | model, initial=initial)


def seasonal():
    flows = ["S -> I: 3*(1 + cos(2*pi*t)/2)*S*I", "I -> S: I"]
    return mixed(flows, ["I"], {"S": 0.5, "I": 0.5}, period=1)


def two_strains():
    flows = ["S -> A: 3*S*A", "S -> B: 2*S*B", "A -> S: A", "B -> S: B"]
    return mixed(flows, ["A", "B"], {"S": 0.8, "A": 0.1, "B": 0.1})


def island():
    pytest.importorskip("shapely")
    return ef.load("invented-island").set({"domain.cell_size": 12})


QUESTIONS = {
    "r0, refined": lambda: ef.r0(sis(), tol=1e-3),
    "r0 of strains": lambda: ef.r0(two_strains()),
    "r0 of seasons": lambda: ef.r0(seasonal()),
    "r0 of patches": lambda: ef.r0(ef.load("invented-commuters")),
    "r0 on a map": lambda: ef.r0(island()),
    "equilibrium": lambda: ef.equilibrium(sis(), tol=1e-2),
    "cycle": lambda: ef.cycle(seasonal()),
    "no cycle": lambda: ef.cycle(sis()),
    "threshold": lambda: ef.threshold(sis(), "gamma", (0.5, 9)),
    "sensitivity": lambda: ef.sensitivity(sis()),
    "run": lambda: ef.run(sis()),
}


class WithoutSystems(pickle.Pickler):
    def reducer_override(self, value):
        assert not isinstance(value, System)
        return NotImplemented


def unpickled(result):
    WithoutSystems(content := io.BytesIO()).dump(result)
    return pickle.loads(content.getvalue())


def assert_same(copied, original):
    assert type(copied) is type(original)
    if isinstance(original, ef.Result):
        for name in [*DOCUMENTED[type(original)].split(), "notes"]:
            assert_same(getattr(copied, name), getattr(original, name))
        assert copied.scenario.to_toml() == original.scenario.to_toml()
        assert copied.to_dict() == original.to_dict() and repr(copied) == repr(original)
    elif isinstance(original, xr.Dataset):
        xr.testing.assert_identical(copied, original)
    else:
        np.testing.assert_equal(copied, original)


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_copy_has_all_that_its_result_has(name):
    result = QUESTIONS[name]()
    copied = unpickled(result)
    assert_same(copied, result)
    assert_same(copy.deepcopy(result), result)
    assert_same(copy.deepcopy(copied), result)
    assert copied.plot().get_suptitle() == result.plot().get_suptitle()


def test_what_costs_a_solve_waits_until_it_is_read_or_copied():
    result = ef.r0(sis())
    lazy = {"growth_rate", "fields", "strains", "host_to_host", "notes"}
    assert not lazy & set(vars(result))
    assert lazy <= set(vars(copy.deepcopy(result)))


def test_a_loaded_run_outlives_its_folder(tmp_path):
    run = ef.run(sis(), out=tmp_path)
    assert_same(copy.deepcopy(run), run)
    run.simulation.load().close()
    content = pickle.dumps(run)
    (tmp_path / "simulation.nc").unlink()
    assert_same(pickle.loads(content), run)


@pytest.mark.parametrize("analyse", [ef.r0, ef.equilibrium])
def test_a_warning_is_among_the_notes_once(analyse, monkeypatch):
    monkeypatch.setattr("epifield.analysis.accuracy._MOST_CELLS", {1: 200})
    with pytest.warns(ef.EpifieldWarning, match="was not reached") as given:
        result = analyse(sis(), tol=1e-12)
    assert result.to_dict()["notes"].count(str(given[0].message)) == 1
