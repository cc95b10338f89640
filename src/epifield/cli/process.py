"""Savings that are open to a command which has its process to itself, and never to the library."""

import atexit
import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def trim() -> None:
    """For a process that needs no cluster."""
    # Wherever Dask is installed, xarray spends half a second importing it, only to look for its arrays.
    for name in ("dask", "distributed"):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    # Python would search all that is loaded for garbage, several times over, as it ends.
    atexit.register(gc.freeze)


@contextmanager
def loading() -> Iterator[None]:
    """What is loaded stays to the end, so the search for garbage can leave it out."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def load(*modules: str) -> None:
    with loading():
        for module in modules:
            importlib.import_module(module, __package__)


def prepare_assistant() -> None:
    trim()
    load("..jobs.main_job", "xarray", "..report.figures.plot")
