"""The program that calls epifield keeps its forks, its threads and its terminal as they were."""

import os
import subprocess
import sys

import numpy as np
import pytest
from models import sis

import epifield as ef
from epifield import limits
from epifield.analysis import workers
from epifield.analysis.setup import discretise
from epifield.solvers.ode.chebyshev import Chebyshev
from epifield.system.dynamics import SystemDynamics

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def python(code, **variables):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def stiff_step(is_compiled=True):
    system = discretise(sis(cells=[130, 60])._model)
    dynamics = SystemDynamics(system)
    if is_compiled:
        dynamics.compile()
    return Chebyshev(dynamics).attempt(0.0, system.initial, 0.1, 1e4, None).state


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_any_number_of_threads_share_the_stages_of_a_step(monkeypatch, threads):
    monkeypatch.setenv("EPIFIELD_THREADS", str(threads))
    np.testing.assert_allclose(stiff_step(), stiff_step(False), rtol=1e-11)


@posix
def test_the_users_threads_and_forks_work_after_compiled_steps():
    code = """
import concurrent.futures as futures, multiprocessing, warnings, numba
from test_host import stiff_step
warnings.simplefilter("ignore", DeprecationWarning)
first = stiff_step()
with futures.ThreadPoolExecutor(2) as pool:
    assert all((value == first).all() for value in pool.map(stiff_step, [True] * 6))
with futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    assert (pool.submit(stiff_step).result() == first).all()
try:
    print(numba.threading_layer())
except ValueError:
    print("none")
"""
    assert python(code, EPIFIELD_THREADS="2", NUMBA_THREADING_LAYER="workqueue") == "none"


def test_blas_gets_its_threads_back_when_calls_overlap():
    code = """
import scipy.linalg, threadpoolctl
from epifield.threads import serial_blas
def counts(): return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
threadpoolctl.threadpool_limits(2)
before, one, other = counts(), serial_blas(), serial_blas()
one.__enter__(), other.__enter__(), one.__exit__(None, None, None)
during = counts()
other.__exit__(None, None, None)
print(during <= {1}, counts() == before)
"""
    assert python(code) == "True True"


def test_loops_are_kept_in_the_cache_folder_and_rebuilt_if_damaged(tmp_path):
    code = """
import numpy as np
from epifield.system.compiled import cache, loops
out, ones = np.zeros(1), np.ones(4)
loops.combine(out.ctypes.data, np.full(4, ones.ctypes.data), ones, 0, 1)
react = cache.load_loop("    row = rows[0]", "        row[i] = 1.0")
print(out[0], len(loops.combine.stats.cache_hits), react.cache_hits)
"""
    assert python(code, EPIFIELD_CACHE=str(tmp_path)) == "4.0 0 0"
    assert list(tmp_path.rglob("loops.combine*.nbc"))
    for pattern in ("*.nbc", "*.nbi"):
        for path in tmp_path.rglob(pattern):
            os.truncate(path, path.stat().st_size // 2)
        assert python(code, EPIFIELD_CACHE=str(tmp_path)) == "4.0 0 0"
    assert python(code, EPIFIELD_CACHE=str(tmp_path)) == "4.0 1 1"
    nowhere = "from numba.core import caching; caching.CacheImpl._locator_classes = []"
    assert python(nowhere + code, EPIFIELD_CACHE=os.path.join(os.devnull, "cache")) == "4.0 0 0"
    # As if a later Numba had moved its private parts.
    moved = "from numba.core import caching, ccallback; del caching.FunctionCache"
    assert python(moved + code, EPIFIELD_CACHE=str(tmp_path)) == "4.0 0 0"


@posix
def test_ctrl_c_while_workers_start_is_quiet(tmp_path):
    # A worker reads this as its interpreter starts, and sends what a terminal would to its parent and itself.
    (tmp_path / "sitecustomize.py").write_text(
        "import os, signal, sys\n"
        "if 'LokyProcess-1' in sys.orig_argv:\n"
        "    os.kill(os.getpid(), signal.SIGINT); os.kill(os.getppid(), signal.SIGINT)\n"
    )
    code = """
import signal, time
from epifield.analysis.workers import run_tasks
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    list(run_tasks(time.sleep, [30, 30], workers=2))
except KeyboardInterrupt:
    print("interrupted", signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, []))
"""
    assert python(code, PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path])) == "interrupted False"


def test_a_worker_that_cannot_see_a_data_file_says_so(tmp_path, monkeypatch):
    table, cases = tmp_path / "beta.csv", tmp_path / "cases.csv"
    table.write_text("x,beta\n0,1\n1,3\n")
    cases.write_text("t,cases\n1,3\n2,5\n3,9\n4,8\n")
    model = sis(
        beta={"table": table, "x": "x", "value": "beta"},
        fit={"gamma": [0.1, 2]},
        observed={"table": cases, "time": "t", "count": "cases", "flow": "S -> I", "cumulative": False},
    )

    def elsewhere(*arguments):
        table.unlink()
        return workers.run_tasks(*arguments)

    monkeypatch.setattr("epifield.analysis.inference.search.run_tasks", elsewhere)
    with pytest.raises(ef.InputError, match=r"on a worker, there is no file .*beta\.csv"):
        ef.fit(model, workers=1)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 500, "slurm/job/step/memory.max": "max"}),
        (
            "4:memory:/a/b\n3:cpu:/c",
            {"memory/a/memory.limit_in_bytes": 500, "memory/memory.limit_in_bytes": 900},
        ),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 500}),
        ("0::/", {"memory.max": 500, "other/memory.max": 1}),
    ],
)
def test_the_memory_limit_is_the_least_of_the_groups_above(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()} | {"proc/self/cgroup": groups}
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert min(limits._group_limits(tmp_path)) == 500
