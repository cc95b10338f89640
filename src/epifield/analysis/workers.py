"""Independent tasks on local cores or on a Dask cluster."""

import os
import pickle
import signal
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

from ..errors import ComputationError, InputError, require, warn
from ..threads import cores, use_one_core

Task = TypeVar("Task")
Value = TypeVar("Value")

#: An outcome, and the warnings given on the way to it.
_Report = tuple[Any, list[tuple[str, type[Warning]]]]
_Reports = Generator[tuple[int, _Report], None, None]

_CONNECT_SECONDS = 5
_DIED = "The worker process died each time it tried this, perhaps for lack of memory."

# Warning filters belong to the process, so the threads of a Dask worker take turns.
_turn = threading.RLock()


def run_tasks(
    function: Callable[[Task], Value],
    tasks: Iterable[Task],
    workers: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[int, Value | Exception], None, None]:
    """Yield (index, outcome) as tasks finish: the result of `function(task)`, or the exception it raised.

    A task whose worker dies is tried again. Workers' warnings are given again here. Closing the generator
    stops the work.
    """
    check_workers(workers, scheduler)
    calls = [partial(function, task) for task in tasks]
    count = min(workers or cores(), len(calls))
    if not calls or (scheduler is None and count == 1):
        for index, call in enumerate(calls):
            yield index, _outcome(call)
        return
    with closing(_on_cores(calls, count) if scheduler is None else _on_cluster(calls, scheduler)) as reports:
        for index, (outcome, given) in reports:
            for message, category in given:
                warnings.warn(message, category, stacklevel=2)
            yield index, outcome


class Assistant:
    """A second process that works ahead. What it has not begun, or fails at, is done here when it is needed.

    There is one only if it is given something to `prepare` itself with, and has a core to run on.
    """

    def __init__(self, prepare: Callable[[], None] | None = None) -> None:
        self._pool: Any = None
        # loky hands tasks on early and cannot take them back, so they wait in this queue.
        self._queue = ThreadPoolExecutor(1, thread_name_prefix="epifield-assistant")
        if prepare is not None and cores() > 1:
            from loky import ProcessPoolExecutor

            with suppress(OSError, NotImplementedError), _interrupts_held():
                pool = ProcessPoolExecutor(1, **_worker_options())
                self._queue.submit(pool.submit(prepare).result)
                self._pool = pool

    @property
    def is_at_hand(self) -> bool:
        return self._pool is not None

    def begin(self, task: Callable[[], Value]) -> Callable[[], Value]:
        """Give a function that returns the task's result."""
        if (pool := self._pool) is None:
            return task
        try:
            packed = pickle.dumps(task)
        except (pickle.PicklingError, AttributeError, TypeError, RecursionError):
            return task
        future = self._queue.submit(lambda: pool.submit(_in_worker, partial(_unpacked, packed)).result())

        def result() -> Value:
            if future.cancel() or future.exception():
                return task()
            outcome, given = future.result()
            # Done again here, it fails or warns just as it would have with no assistant.
            return task() if given or isinstance(outcome, Exception) else outcome

        return result

    def close(self) -> None:
        self._queue.shutdown(wait=False, cancel_futures=True)
        if (pool := self._pool) is not None:
            self._pool = None
            pool.shutdown(kill_workers=True)


def _unpacked(packed: bytes) -> Any:
    return pickle.loads(packed)()


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"{workers!r} is not a number of workers", "Give 1 or more.", "workers")
    if workers is not None and scheduler is not None:
        raise InputError("a cluster has its own workers", "Give either workers or a scheduler.", "workers")


def _outcome(call: Callable[[], Value]) -> Value | Exception:
    try:
        return call()
    except Exception as error:
        return error


def _in_worker(call: Callable[[], Any]) -> _Report:
    use_one_core()
    with _turn, warnings.catch_warnings(record=True) as given:
        outcome = _outcome(call)
    return outcome, list(dict.fromkeys((str(item.message), item.category) for item in given))


def _on_cores(calls: list[Any], count: int) -> _Reports:
    """loky starts fresh interpreters, safe after OpenMP, and does not run the user's script again in them.

    Each worker is a pool of its own, since a death breaks a whole pool and would not say whose task it was.
    """
    from loky import ProcessPoolExecutor

    waiting, tried_again = deque(range(len(calls))), set()
    idle: list[Any] = []
    busy: dict[Any, tuple[int, Any]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                with _interrupts_held():
                    pool = idle.pop() if idle else ProcessPoolExecutor(1, **_worker_options())
                    try:
                        busy[pool.submit(_in_worker, calls[waiting[0]])] = waiting[0], pool
                        waiting.popleft()
                    except BrokenExecutor:  # It died between two tasks.
                        pool.shutdown(kill_workers=True)
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                (index, pool), error = busy.pop(future), future.exception()
                if not isinstance(error, BrokenExecutor):
                    idle.append(pool)
                    yield index, (future.result() if error is None else (error, []))
                    continue
                pool.shutdown(kill_workers=True)
                if index in tried_again:
                    yield index, (ComputationError(_DIED), [])
                else:
                    tried_again.add(index)
                    waiting.append(index)
    finally:
        for pool in [*idle, *(pool for _, pool in busy.values())]:
            pool.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put Ctrl-C off until a worker is launched. It inherits the block, and so is deaf while it imports."""
    received: list[int] = []
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT):
            usual = signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
            undo.callback(signal.signal, signal.SIGINT, usual)
        if hasattr(signal, "pthread_sigmask"):
            from multiprocessing import resource_tracker

            from loky.backend import resource_tracker as loky_tracker

            # Each of these lifts the block when it first starts.
            resource_tracker.ensure_running()
            loky_tracker.ensure_running()
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
    if received:
        signal.raise_signal(signal.SIGINT)


def _worker_options() -> dict[str, Any]:
    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return {"initializer": _serve, "initargs": (os.getpid(),), "env": single}


def _serve(parent_id: int) -> None:
    """Leave Ctrl-C to the parent, and end when it ends, even if it is killed outright."""
    import psutil

    def watch() -> None:
        try:
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.25)
        except psutil.NoSuchProcess:
            pass
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(calls: list[Any], scheduler: str) -> _Reports:
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at '{scheduler}' ({error})",
            "Start one with 'dask scheduler', and give the address that it prints, as in tcp://127.0.0.1:8786.",
            "scheduler",
        ) from None
    with closing(client):
        if not client.nthreads():
            warn(f"The scheduler has no workers yet. Waiting for one: dask worker {scheduler} --nthreads 1")
        run = uuid.uuid4().hex
        places = {
            client.submit(partial(_in_worker, call), key=f"epifield-{run}-{index}"): index
            for index, call in enumerate(calls)
        }
        for future in distributed.as_completed(places, loop=client.loop):
            try:
                report = future.result()
            except distributed.KilledWorker:
                report = ComputationError(_DIED), []
            except (CancelledError, OSError):
                raise ComputationError(f"The connection to the scheduler at {scheduler} was lost.") from None
            except Exception as error:
                report = error, []
            # Or else the cluster would compute it again if the worker that holds it died.
            index = places.pop(future)
            future.release()
            yield index, report
