"""The second process of a run: no result depends on it."""

import os
import time
from contextlib import closing
from functools import partial

import psutil
import pytest

from epifield.analysis.workers import Assistant


@pytest.fixture
def assistant(monkeypatch):
    monkeypatch.setenv("EPIFIELD_THREADS", "2")
    with closing(Assistant(os.getpid)) as hired:
        yield hired


def wait_for(assistant):
    assistant._queue.submit(int).result(timeout=120)


def test_it_works_ahead_and_what_it_cannot_do_is_done_here(assistant):
    tasks = os.getpid, partial(int, "x"), lambda: os.getpid()
    ahead, failing, unpicklable = map(assistant.begin, tasks)
    wait_for(assistant)
    assert ahead() != os.getpid() == unpicklable()
    with pytest.raises(ValueError, match="invalid literal"):
        failing()
    psutil.Process(ahead()).kill()
    orphaned = assistant.begin(os.getpid)
    wait_for(assistant)
    assert orphaned() == os.getpid()


def test_a_busy_assistant_is_not_waited_for_and_ends_when_closed(assistant):
    where = assistant.begin(os.getpid)
    wait_for(assistant)
    assistant.begin(partial(time.sleep, 1000))
    assert assistant.begin(os.getpid)() == os.getpid()
    assistant.close()
    assert not psutil.pid_exists(where())


def test_one_core_has_no_assistant(monkeypatch):
    monkeypatch.setenv("EPIFIELD_THREADS", "1")
    assert Assistant(os.getpid).begin(os.getpid) is os.getpid
