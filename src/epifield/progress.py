"""A progress bar for long work: shown on a terminal, never in a pipe."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 1.0
_taken = False


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done so far. Only the outermost work shows a bar."""
    global _taken
    if _taken or not (sys.stderr and sys.stderr.isatty()):
        yield lambda done: None
        return
    began = time.monotonic()
    bar: Any = None

    def update(done: float) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - began > _DELAY:
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task(label, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    _taken = True
    try:
        yield update
    finally:
        _taken = False
        if bar is not None:
            bar.stop()
