"""Compiling the source of a loop, and keeping the result on disk."""

import hashlib
import importlib.util
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

_MODULE = """\
import numpy as np
from numba import cfunc, types

SIGNATURE = types.void(types.intp, types.CPointer(types.CPointer(types.float64)))


@cfunc(SIGNATURE, cache={cached}, error_model="numpy")
def react(cells, rows):
{pointers}
    for i in range(cells):
{body}
"""


def cache_folder() -> Path:
    if chosen := os.environ.get("EPIFIELD_CACHE"):
        return Path(chosen)
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(usual or os.path.expanduser("~/.cache")) / "epifield"


@cache
def load_loop(pointers: str, body: str) -> Any:
    source = _MODULE.format(pointers=pointers, body=body, cached=True)
    name = "epifield_reactions_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = cache_folder() / f"{name}.py"
    try:
        if not path.exists() or path.read_text(encoding="ascii") != source:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.getpid()}")
            draft.write_text(source, encoding="ascii")
            draft.replace(path)
        specification = importlib.util.spec_from_file_location(name, path)
        assert specification is not None and specification.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
        return module.react
    except (OSError, RuntimeError):
        # With nowhere to keep it, each process compiles its own.
        space: dict[str, Any] = {}
        exec(_MODULE.format(pointers=pointers, body=body, cached=False), space)
        return space["react"]
