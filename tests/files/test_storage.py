"""Streaming, resuming, a full disk, and files written by a release."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from models import sis

import epifield as ef
from epifield.files.stored import stream

STORED = Path(__file__).parents[1] / "stored"
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def long_run(alpha):
    settings = {"model.time_order": alpha, "time.end": 30, "time.every": 0.25, "measures.peak": "sup(I)"}
    return sis(beta="(1.6 + cos(pi*x))*where(3 < t < 20, 0.5, 1)", settings=settings)


def test_a_streamed_result_is_the_same_and_opens_with_plain_xarray(tmp_path):
    model = long_run(1).set({"time.start": "2021-01-01", "title": "Côte d’Ivoire"})
    expected = ef.simulate(model, cumulative="S -> I")
    ef.simulate(model, cumulative="S -> I", out=tmp_path).close()
    assert os.listdir(tmp_path) == ["simulation.nc"]
    with xr.open_dataset(tmp_path / "simulation.nc") as stored:
        xr.testing.assert_identical(stored, expected)
        assert stored.attrs["epifield_format"] == 1
        (tmp_path / "again.toml").write_text(stored.attrs["scenario"], encoding="utf-8")
    xr.testing.assert_equal(ef.simulate(ef.load(tmp_path / "again.toml"), cumulative="S -> I"), expected)
    with pytest.raises(ef.InputError, match="already there"):
        ef.simulate(model, out=tmp_path)


def test_memory_does_not_grow_with_the_saved_times(tmp_path):
    def peak(every):
        model = sis(d_S=0, d_I=0, cells=[60, 60], settings={"time.end": 1, "time.every": every})
        tracemalloc.start()
        ef.simulate(model, out=tmp_path, overwrite=True).close()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    # The 300 saved times hold 17 MB.
    assert peak(1 / 300) < peak(1 / 3) + 500_000


@posix
@pytest.mark.parametrize(("alpha", "how"), [(1, "SIGKILL"), (0.7, "SIGKILL"), (0.7, "SIGINT")])
def test_a_killed_run_resumes_to_the_same_result(tmp_path, command, alpha, how):
    model = long_run(alpha)
    Path("model.toml").write_text(model.to_toml())
    # The child saves a checkpoint at every step, and dawdles so that it can be caught.
    code = (
        "import sys, time, signal; from epifield.files.stored import stream\n"
        "from epifield.cli.main import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); keep = stream.OnDisk.keep_checkpoint\n"
        "def slowly(self): self._due = 0; keep(self); self.saved > 20 and (print(flush=True), "
        "time.sleep(0.2))\n"
        "stream.OnDisk.keep_checkpoint = slowly; sys.exit(main(['simulate', 'model.toml', '--out', 'out']))"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        child.stdout.readline()
        time.sleep(0.3)
        child.send_signal(getattr(signal, how))
        errors = child.communicate()[1]
    assert "Traceback" not in errors and child.returncode in (130, -9)
    expected = ef.simulate(model)
    with xr.open_dataset("out/simulation.nc") as cut:
        saved = int(cut["totals"].notnull().all("compartment").sum())
        assert 20 < saved < cut.sizes["time"]
        np.testing.assert_array_equal(cut["I"][:saved], expected["I"][:saved])
    status, _, err = command("simulate", "model.toml", "--out", "out", "--resume", "--set", "gamma=2")
    assert status == 2 and "another scenario" in err
    assert command("simulate", "model.toml", "--out", "out", "--resume")[0] == 0
    with xr.open_dataset("out/simulation.nc") as whole:
        np.testing.assert_allclose(whole["I"], expected["I"], atol=1e-5 * float(expected["I"].max()))
    assert not Path("out/checkpoint.npz").exists()
    assert command("simulate", "model.toml", "--out", "out", "--resume")[0] == 0


@posix
def test_no_room_for_the_result_leaves_the_earlier_one(tmp_path):
    ef.simulate(sis(), out=tmp_path).close()
    before = (tmp_path / "simulation.nc").read_bytes()
    code = (
        "import resource, sys; from epifield.cli.main import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))\n"
        "sys.exit(main(['simulate', 'sir', '--out', sys.argv[1], '--overwrite']))"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", code, tmp_path], capture_output=True, text=True, check=False
    )
    assert (
        done.returncode == 1 and "no room left on the disk" in done.stderr and "Traceback" not in done.stderr
    )
    assert os.listdir(tmp_path) == ["simulation.nc"] and (tmp_path / "simulation.nc").read_bytes() == before


def test_a_disk_that_fills_up_on_the_way(tmp_path, monkeypatch):
    model, save = long_run(0.7), np.savez

    def filling(path, **contents):
        save(path, **contents)
        if contents["saved"] > 10:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling)
        patch.setattr(stream, "_CHECKPOINT_SECONDS", 0)
        patch.setattr(stream, "_CHECKPOINT_SHARE", np.inf)
        with pytest.raises(ef.ComputationError, match="no room left"):
            ef.simulate(model, out=tmp_path)
    with xr.open_dataset(tmp_path / "simulation.nc") as cut:
        assert cut["I"][:11].notnull().all() and cut["I"][12:].isnull().all()
    with ef.simulate(model, out=tmp_path, resume=True) as whole:
        np.testing.assert_allclose(whole["totals"], ef.simulate(model)["totals"], rtol=1e-5)


def test_a_sweep_folder_in_format_1_is_taken_up_without_new_work(tmp_path):
    shutil.copytree(STORED / "format-1" / "sweep", tmp_path, dirs_exist_ok=True)
    before = (tmp_path / "sweep-points.jsonl").read_bytes()
    resumed = ef.sweep(sis(cells=8), {"d_I": [0.1, 1, 10]}, out=tmp_path, resume=True)
    assert (tmp_path / "sweep-points.jsonl").read_bytes() == before
    assert resumed["r0"][0] == pytest.approx(ef.r0(sis(cells=8, d_I=0.1)).value)


def test_a_run_cut_short_in_format_1_still_resumes(tmp_path):
    shutil.copytree(STORED / "format-1", tmp_path, dirs_exist_ok=True)
    model = ef.load(tmp_path / "scenario.toml")
    with xr.open_dataset(tmp_path / "simulation.nc") as cut:
        assert cut["totals"].isnull().any() and cut["totals"].notnull().any()
    with ef.simulate(model, out=tmp_path, resume=True) as whole:
        np.testing.assert_allclose(whole["I"], ef.simulate(model)["I"], rtol=1e-4)
