"""What a run on patches draws and writes."""

import csv

import numpy as np
import pytest
import xarray as xr

import epifield as ef
from epifield.report.figures.patch_maps import painted


def ring(size):
    return ef.Scenario(
        domain={"patches": [f"town {k}" for k in range(size)]},
        model={"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: b*S*I", "I -> S: I"]},
        parameters={"b": np.linspace(1, 2, size)},
        kernels={"M": np.roll(np.eye(size), 1, axis=1)},
        movement={"I": {"law": "jump", "kernel": "M", "rate": 0.2}},
        initial={"S": 1, "I": {"region": "town 0", "count": 0.1}},
        time={"end": 4, "every": 1},
    )


def panels(figure):
    return {ax.get_title(): ax for ax in figure.axes}


def test_a_few_patches_have_curves_and_many_a_heat_map():
    few = ef.simulate(ring(3))
    lines = panels(ef.plot(few))["I by patch"].lines
    np.testing.assert_array_equal(np.transpose([line.get_ydata() for line in lines]), few["I"])
    many = panels(ef.plot(ef.simulate(ring(30))))["I by patch"]
    assert many.collections[0].get_array().shape == (30, 5)


@pytest.mark.parametrize("name", ["invented-commuters", "invented-island"])
def test_each_patch_is_painted_at_its_place(name):
    scenario = ef.load(name)
    if name == "invented-island":
        scenario = scenario.set({"domain.patches": True}, people="towns")
    fields = ef.r0(scenario).fields
    drawn = painted(fields.assign(east=fields["lon"] + 0, north=fields["lat"] + 0))
    assert len(np.unique(drawn["east"])) == fields.sizes["patch"] + 1
    for field, axis in (("east", "x"), ("north", "y")):
        middles = (drawn[axis] + 0 * drawn[field]).groupby(drawn[field]).mean()
        assert np.corrcoef(middles[field], middles)[0, 1] > 0.999


def test_a_run_writes_tables_by_patch_and_link(tmp_path):
    run = ef.run(ring(3), out=tmp_path)

    def rows(name):
        with open(tmp_path / name, encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))

    last = rows("simulation-regions.csv")[-1]
    assert (last["region"], float(last["I"])) == ("town 2", float(run.simulation["I"][-1, -1]))
    assert sum(float(row["share"]) for row in rows("r0-regions.csv")) == pytest.approx(1)
    assert {(row["from"][-1], row["to"][-1]) for row in rows("r0-links.csv")} == {
        ("0", "1"),
        ("1", "2"),
        ("2", "0"),
    }
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "3 patches" in page and "A tenth less travel" in page and "grid" not in page.split("</style>")[1]
    with xr.open_dataset(tmp_path / "r0.nc") as stored:
        assert "Cutting one link by a tenth" in panels(ef.plot(stored))
