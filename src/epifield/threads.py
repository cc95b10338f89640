"""How many cores one process may use."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

VARIABLE = "EPIFIELD_THREADS"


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


@contextmanager
def serial_blas() -> Iterator[None]:
    """Idle BLAS threads spin, which starves our own threads and slows small products tenfold."""
    with _blas("scipy.linalg" in sys.modules).limit(limits=1):
        yield


@cache
def _pool(process: int, workers: int) -> Any:
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(workers, thread_name_prefix="epifield")


def in_threads(work: Any, items: Any, worthwhile: bool = True) -> list[Any]:
    """Map over items on all cores, for work that releases the interpreter's lock."""
    import threading

    nested = threading.current_thread().name.startswith("epifield")
    if nested or not worthwhile or cores() == 1 or len(items) < 2:
        return [work(item) for item in items]
    return list(_pool(os.getpid(), cores()).map(work, items))
