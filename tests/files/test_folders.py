"""A result belongs to its inputs, and a folder to one writer, who touches only its own files."""

import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from geodata import COUNTRY, write_map, write_raster
from models import scenario, sis

import epifield as ef
from epifield.files.stored import stream
from epifield.files.stored.identity import Inputs
from epifield.report.figures import style
from epifield.report.html import page

STORED = Path(__file__).parents[1] / "stored" / "format-2"
OTHER_DATA = "x,beta\n0,2\n1,6\n"
SWEEP = "sweep", "--vary", "gamma=1,2", "--no-equilibrium"


pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("epifield.report.figures.plot.plot", lambda result, path=None: path and path.touch())
    monkeypatch.setattr(style, "save", lambda figure, path, dpi: path.touch())
    monkeypatch.setattr("epifield.jobs.run_files.Drawings.finish", lambda self, run: ({}, None))
    monkeypatch.setattr(page, "page", lambda run, drawn, frames: "")


@pytest.fixture
def project(tmp_path):
    """A scenario file that reads beta.csv beside it."""
    return shutil.copytree(STORED, tmp_path / "project") / "scenario.toml"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def cut_short(model, out, saved=3):
    append = stream.OnDisk.append

    def stopping(self, record):
        append(self, record)
        if self.saved == saved:
            self._write_checkpoint()
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stream.OnDisk, "append", stopping)
        ef.simulate(model, out=out)


def on_map(folder, names="S I"):
    pytest.importorskip("rasterio")
    healthy, _ = names.split()
    domain = {"map": write_map(folder / "map.geojson", COUNTRY), "cell_size": 30, "regions": "name"}
    flows = [f"{healthy} -> I: 2*{healthy}*I", f"I -> {healthy}: I"]
    return scenario(flows, names, domain=domain, initial={healthy: 1, "I": 0.1}, time={"save": [0, 1]})


@pytest.mark.parametrize("words", [("run",), ("simulate",), SWEEP])
@pytest.mark.parametrize("name", ["~/project/beta.csv", "..\\project\\beta.csv"])
def test_resuming_notices_changed_data(command, project, monkeypatch, words, name):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, os.getcwd())
    words = *words, project, "--set", f"parameters.beta.table={name}", "--out", "out"
    assert command(*words)[0] == command(*words, "--resume")[0] == 0
    before = contents("out")
    project.with_name("beta.csv").write_text(OTHER_DATA)
    status, _, err = command(*words, "--resume")
    assert status == 2 and "other data" in err and contents("out") == before
    written = ef.load(project).set({"parameters.beta.table": name}).to_toml("out")
    assert 'table = "../project/beta.csv"' in written


def test_a_moved_project_resumes(project, tmp_path):
    cut_short(ef.load(project), project.parent / "out")
    moved = project.parent.rename(tmp_path / "elsewhere")
    model = ef.load(moved / project.name).set(gamma=1.0)
    with ef.simulate(model, out=moved / "out", resume=True) as whole:
        np.testing.assert_allclose(whole["I"], ef.simulate(model)["I"], rtol=1e-4)


def test_a_sweep_folder_in_format_2_is_taken_up_without_new_work(project):
    out = project.parent / "sweep"
    before = (out / "sweep-points.jsonl").read_bytes()
    resumed = ef.sweep(ef.load(project), {"gamma": "1,2"}, equilibrium=False, out=out, resume=True)
    assert (out / "sweep-points.jsonl").read_bytes() == before
    assert resumed["r0"][0] == pytest.approx(ef.r0(ef.load(project)).value)


def test_a_run_with_no_record_of_its_data_is_checked_against_them(project, tmp_path):
    model, table, out = ef.load(project), project.with_name("beta.csv"), tmp_path / "out"
    cut_short(model, out)
    with h5py.File(out / "simulation.nc", "r+") as file:
        del file.attrs["inputs"], file.attrs["notes"]
    table.write_text(OTHER_DATA)
    with pytest.raises(ef.InputError, match="other data: S differs at t = 1"):
        ef.simulate(model, out=out, resume=True)
    shutil.copy(STORED / "beta.csv", table)
    with pytest.warns(ef.EpifieldWarning, match="no record of its data"):
        whole = ef.simulate(model, out=out, resume=True)
    np.testing.assert_allclose(whole["I"], ef.simulate(model)["I"], rtol=1e-4)


def test_a_sweep_with_no_record_of_its_data_is_checked_against_them(project):
    model, out = ef.load(project).set({"parameters.beta.table": ".\\beta.csv"}), project.parent / "sweep"
    first = Inputs(model, [{"gamma": 1}, {"gamma": 2}]).first_identity([["gamma"], False])[0]
    lines = [{"format": 1, "sweep": first}, {"sweep": first[:12], "point": 0, "r0": ef.r0(model).value}]
    (out / "sweep-points.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    with pytest.warns(ef.EpifieldWarning, match="no record of some data"):
        ef.sweep(model, {"gamma": [1, 2]}, equilibrium=False, out=out, resume=True)
    project.with_name("beta.csv").write_text(OTHER_DATA)
    with pytest.raises(ef.InputError, match="other data: its first point"):
        ef.sweep(model, {"gamma": [1, 2]}, equilibrium=False, out=out, resume=True)


def test_the_files_beside_a_raster_are_inputs_too(tmp_path):
    model = on_map(tmp_path).set({"initial.S": {"raster": tmp_path / "s.tif"}})
    write_raster(tmp_path / "s.tif", np.ones((4, 4)), 9, 47, 1)
    before = Inputs(model).identity()
    (tmp_path / "s.tif.aux.xml").write_text("<PAMDataset><SRS>EPSG:3857</SRS></PAMDataset>")
    assert Inputs(model).identity() != before


def test_data_that_change_during_a_run_stop_it(project, monkeypatch):
    def editing(model):
        project.with_name("beta.csv").write_text(OTHER_DATA)
        return ef.equilibrium(model)

    monkeypatch.setattr("epifield.jobs.main_job.equilibrium", editing)
    with pytest.raises(ef.InputError, match=r"beta\.csv: the file changed"):
        ef.run(ef.load(project))


def test_a_second_writer_is_refused_until_the_first_is_dead(command, project):
    code = (
        "import pathlib; from epifield.files.stored import folder, output\n"
        "with folder.writing('out', 'run'), output.replacing(pathlib.Path('out/simulation.nc')) as draft:\n"
        "    draft.touch(); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as one:
        one.stdout.readline()
        for words in (("run",), ("simulate",), ("r0",), ("fit",), SWEEP):
            status, _, err = command(*words, project, "--out", "out", "--overwrite")
            assert status == 2 and "another run is writing" in err
        assert len(list(Path("out").glob(".*.draft.nc"))) == 1
        one.kill()
    Path("out/.paper.1.draft.txt").touch()
    assert command("r0", project, "--out", "out")[0] == 0
    assert set(os.listdir("out")) == {".paper.1.draft.txt", "r0.json", "r0.nc", "r0.png"}


@pytest.mark.skipif(os.name != "posix", reason="an open file cannot be replaced")
def test_a_dataset_never_becomes_another_runs(tmp_path):
    expected = ef.simulate(sis())
    held = ef.simulate(sis(), out=tmp_path)
    closed = ef.simulate(sis(), out=tmp_path, resume=True)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(held)).load(), expected)
    closed.close()
    ef.simulate(sis(gamma=2), out=tmp_path, overwrite=True)
    xr.testing.assert_identical(held, expected)
    xr.testing.assert_identical(closed["totals"], expected["totals"])
    with pytest.raises(ef.InputError, match="another run has replaced"):
        closed["I"].load()


def test_a_users_own_checkpoint_is_left_alone(project, tmp_path):
    np.savez(tmp_path / "checkpoint.npz", weights=[1, 2])
    model, own = ef.load(project), (tmp_path / "checkpoint.npz").read_bytes()
    cut_short(model, tmp_path)
    for how in ("resume", "resume", "overwrite"):
        with ef.simulate(model, out=tmp_path, **{how: True}) as whole:
            np.testing.assert_allclose(whole["I"], ef.simulate(model)["I"], rtol=1e-4)
        assert [path.read_bytes() for path in tmp_path.glob("*.npz")] == [own]


@pytest.mark.parametrize("is_begun", [False, True])
def test_resuming_replaces_no_file_of_the_users(command, project, is_begun):
    Path("out").mkdir()
    if is_begun:
        cut_short(ef.load(project), "out")
    Path("out/simulation.csv").write_text("mine")
    before = contents("out")
    for job in ("simulate", "run"):
        status, _, err = command(job, project, "--out", "out", "--resume")
        assert status == 2 and "simulation.csv is already there" in err and contents("out") == before


def test_overwriting_removes_all_of_the_earlier_result_and_nothing_else(command, project, tmp_path):
    Path("map.toml").write_text(on_map(tmp_path).to_toml())
    assert command("run", "map.toml", "--out", "out")[0] == 0
    assert command("r0", project, "--out", "out", "--overwrite")[0] == 0
    assert {path.name for path in Path("out").glob("r0*")} == {"r0.json", "r0.nc", "r0.png"}
    Path("out/r0.tif").write_text("mine")
    assert command("run", project, "--out", "out", "--overwrite")[0] == 0
    assert [path.name for end in ("*.tif", "*-regions.csv") for path in Path("out").glob(end)] == ["r0.tif"]
    ef.simulate(ef.load(project), out="out", resume=True).close()
    assert Path("out/simulation.csv").exists()
    ef.simulate(sis(), out="out", overwrite=True).close()
    assert [path.name for path in Path("out").glob("simulation*")] == ["simulation.nc"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_geotiff_that_does_not_fit_is_an_error(tmp_path):
    from epifield.files.geography.gis import write_geotiff

    grid = ef.r0(on_map(tmp_path))._space
    with pytest.raises(OSError, match="No space"):
        write_geotiff("/dev/full", grid, {"I": np.ones(grid.size)})


@pytest.mark.skipif(os.name != "posix", reason="counts a file's blocks")
def test_room_is_taken_before_hdf5_writes_even_without_fallocate(tmp_path, monkeypatch):
    taken = []

    def full(descriptor):
        taken.append(os.fstat(descriptor).st_blocks * 512)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(xr.Dataset, "to_netcdf", lambda *_, **__: pytest.fail("HDF5 met the full disk"))
    with pytest.raises(ef.ComputationError, match="no room left"):
        ef.simulate(sis(cells=[100, 100]), out=tmp_path)
    assert max(taken) > 3 * 2 * 100 * 100 * 8 and not os.listdir(tmp_path)


@pytest.mark.parametrize("name", ["border_point", "border_axis"])
def test_a_compartment_may_have_the_name_of_a_dimension_of_the_borders(tmp_path, name):
    run, usual = ef.run(on_map(tmp_path, f"{name} I"), out=tmp_path / "out"), ef.simulate(on_map(tmp_path))
    np.testing.assert_array_equal(run.simulation[name], usual["S"])
    np.testing.assert_array_equal(run.simulation["borders"], usual["borders"])
    assert run.equilibrium.fields[name].mean() == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore:The measure odd is not a finite number")
def test_a_simulation_keeps_its_warnings_even_when_resumed(command, project):
    model = ef.load(project).set({"measures.odd": "1/(sup(I)*(t - 1))"})
    notes = ["The measure odd is not a finite number at t = 1."]
    assert ef.simulate(model).attrs["notes"].splitlines() == notes
    Path("model.toml").write_text(model.to_toml())
    cut_short(model, "out")
    assert (
        json.loads(command("simulate", "model.toml", "--out", "out", "--resume", "--json")[1])["notes"]
        == notes
    )
    assert xr.load_dataset("out/simulation.nc").attrs["notes"].splitlines() == notes
    for words in (["--json", "--out", "new"], ["--out", "out", "--resume"]):
        assert command("run", "model.toml", *words)[1].count(notes[0]) == 1
