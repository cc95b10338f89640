"""How many cores one process may use."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np

VARIABLE = "EPIFIELD_THREADS"

_sharing = threading.Lock()


def cores() -> int:
    asked = os.environ.get(VARIABLE, "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_one_core() -> None:
    """For a worker among others, which would otherwise all ask for every core."""
    os.environ[VARIABLE] = "1"


@cache
def _blas(scipy_loaded: bool) -> Any:
    """SciPy brings a BLAS of its own, so look again once it is loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The limit belongs to the process, so the first caller to come sets it and the last to go lifts it."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._limits, self._limited = ExitStack(), set[bool]()

    def enter(self) -> None:
        with self._lock:
            if (has_scipy := "scipy.linalg" in sys.modules) not in self._limited:
                self._limits.enter_context(_blas(has_scipy).limit(limits=1))
                self._limited.add(has_scipy)
            self._callers += 1

    def leave(self) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limits.close()
                self._limited.clear()


_blas_limit = _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Idle BLAS threads spin, which starves our own threads and slows small products tenfold."""
    _blas_limit.enter()
    try:
        yield
    finally:
        _blas_limit.leave()


@cache
def _pool(process: int, workers: int) -> Any:
    return ThreadPoolExecutor(workers, thread_name_prefix="epifield")


def in_threads(work: Callable[[Any], Any], items: Any, worthwhile: bool = True) -> list[Any]:
    """Map over items on all cores, for work that releases the interpreter's lock."""
    if not worthwhile or len(items) < 2 or cores() == 1 or not _sharing.acquire(blocking=False):
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue, errors = iter(enumerate(items)), np.geterr()

    def take_turns() -> None:
        with np.errstate(**errors):
            for index, item in queue:
                results[index] = work(item)

    others = [_pool(os.getpid(), cores() - 1).submit(take_turns) for _ in range(min(cores(), len(items)) - 1)]
    try:
        take_turns()
    finally:
        # Even after Ctrl-C: the others write to arrays that the caller is about to free.
        wait(others)
        _sharing.release()
    for other in others:
        other.result()
    return results


def free_cores() -> int:
    """The cores for one task: just one while `in_threads` has them all at work."""
    return 1 if _sharing.locked() else cores()
