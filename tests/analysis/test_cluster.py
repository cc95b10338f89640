"""Tasks on local workers, and on a real Dask cluster on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr

import epifield as ef
from epifield.analysis import workers
from epifield.analysis.workers import run_tasks
from epifield.errors import warn
from epifield.threads import cores


def test_one_worker_or_one_task_stays_in_this_process():
    assert dict(run_tasks(lambda _: os.getpid(), "ab", workers=1)) == {0: os.getpid(), 1: os.getpid()}
    assert dict(run_tasks(lambda _: os.getpid(), "a", workers=4)) == {0: os.getpid()}
    assert isinstance(next(run_tasks(lambda x: 1 / x, [0]))[1], ZeroDivisionError)
    assert not list(run_tasks(abs, []))


def test_errors_warnings_and_deaths_stay_with_their_tasks(tmp_path):
    def work(task):
        if task == "die" or (task == "die once" and not (tmp_path / "died").exists()):
            (tmp_path / ("died" if task == "die once" else "other")).touch()
            os._exit(1)
        if task == "refuse":
            raise ef.InputError("cause", "remedy", "place")
        if task == "warn":
            warn("Take care.")
        return task, cores()

    with pytest.warns(ef.EpifieldWarning, match="Take care"):
        outcomes = dict(run_tasks(work, ["die", "refuse", "die once", "warn", "work"], workers=2))
    assert isinstance(outcomes[0], ef.ComputationError) and "died" in str(outcomes[0])
    assert outcomes[1].remedy == "remedy"
    assert [outcomes[index] for index in (2, 3, 4)] == [("die once", 1), ("warn", 1), ("work", 1)]


def test_a_script_needs_no_main_guard_even_after_numba_threads(tmp_path):
    script = """
import numba
from epifield.analysis.workers import run_tasks

@numba.njit(parallel=True)
def total(count):
    result = 0
    for i in numba.prange(count):
        result += i
    return result

print(total(10))
print(sorted(run_tasks(lambda count: total(count), [4, 5], workers=2)))
"""
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert (done.stdout.splitlines(), done.stderr) == (["45", "[(0, 6), (1, 10)]"], "")


@pytest.mark.parametrize("where", [{"workers": 0}, {"workers": 1.5}, {"workers": 2, "scheduler": "x"}])
def test_bad_workers_are_refused(where):
    with pytest.raises(ef.InputError, match="workers"):
        list(run_tasks(abs, [1], **where))


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as closed, pytest.raises(ef.InputError, match="no Dask scheduler answers"):
        closed.bind(("127.0.0.1", 0))
        list(run_tasks(abs, [1], scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}"))


def until(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, a client of it, and the processes by name."""
    distributed = pytest.importorskip("distributed")
    contact, processes = tmp_path / "scheduler.json", {}

    def start(name, *words):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *words, *local, "--scheduler-file", str(contact)]
        processes[name] = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)

    try:
        start("scheduler", "scheduler", "--port", "0")
        for name in ("first", "second"):
            start(name, "worker", "--nthreads", "1", "--no-nanny", "--name", name, "--local-directory", name)
        until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield address, client, processes
    finally:
        for process in processes.values():
            process.kill()
            process.wait()


def test_a_cluster_that_loses_a_worker_gives_the_values_of_a_serial_run(cluster, tmp_path):
    address, client, processes = cluster
    scenario = ef.load("jump-sis").set({"domain.cells": 24})
    vary = {"d_I": "0.2:20:12:log", "movement.*.law": "jump,fick", "d_S": [0.1, 1]}
    journal = tmp_path / "out/sweep-points.jsonl"
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(ef.sweep, scenario, vary, scheduler=address, out=journal.parent)
        until(lambda: running.done() or (journal.exists() and journal.read_bytes().count(b"\n") > 1))
        held = client.processing()
        names = {info["name"]: key for key, info in client.scheduler_info(n_workers=2)["workers"].items()}
        victim = max(names, key=lambda name: len(held[names[name]]))
        processes[victim].kill()
        assert held[names[victim]] and not running.done()
        result = running.result(timeout=120)
    assert len(client.nthreads()) == 1 and (result["failure"] == "").all()
    xr.testing.assert_allclose(result, ef.sweep(scenario, vary, workers=1), rtol=1e-10)

    outcomes = run_tasks(time.sleep, [0.2] * 50, scheduler=address)
    next(outcomes)
    client.close()
    processes["scheduler"].kill()
    with pytest.raises(ef.ComputationError, match="connection to the scheduler"):
        list(outcomes)
