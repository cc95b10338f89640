"""Compiling the source of a loop, and keeping the result on disk."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from numba import cfunc, config, types

_MODULE = """\
import numpy as np

FASTMATH = {flags}


def react(cells, rows):
{pointers}
    for i in range(cells):
{body}
"""
_SIGNATURE = (types.intp, types.CPointer(types.CPointer(types.float64))), types.void
Compiled = TypeVar("Compiled")
_turn = threading.RLock()


@cache
def _forgiving_cache() -> Callable[[Callable[..., object]], object]:
    """Numba has no public way to do this, so whoever calls it must be able to do without."""
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys

    class ForgivingCache(FunctionCache):
        """A cache only saves time: what is damaged is compiled again, and what cannot be saved is not."""

        def load_overload(self, sig: object, target_context: object) -> object:
            try:
                # Numba would first load its whole compiler, for 0.2 s. Loops need its runtime alone.
                rtsys.initialize(target_context)
                return self._load_overload(sig, target_context)
            except Exception:  # Unpickling a damaged file can raise anything.
                with suppress(Exception):
                    self.flush()
                return None

        def save_overload(self, sig: object, data: object) -> None:
            with suppress(Exception):
                super().save_overload(sig, data)

    return ForgivingCache


def cache_folder() -> Path:
    if chosen := os.environ.get("EPIFIELD_CACHE"):
        return Path(chosen)
    usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(usual or os.path.expanduser("~/.cache")) / "epifield"


def cached(compiled: Compiled, function: Callable[..., object]) -> Compiled:
    """Let Numba keep a function in our folder. Where that fails, each process compiles its own."""
    # Numba has no argument for the folder. It reads its setting once, as a cache is made.
    settings = vars(config)
    with _turn, suppress(Exception):
        usual = settings["CACHE_DIR"]
        if os.environ.get("EPIFIELD_CACHE") or not usual:
            settings["CACHE_DIR"] = str(cache_folder().absolute())
        try:
            vars(compiled)["_cache"] = _forgiving_cache()(function)
        finally:
            settings["CACHE_DIR"] = usual
    return compiled


def load_loop(pointers: str, body: str, may_contract: bool = False) -> Any:
    """With `may_contract`, a product and a sum may be rounded as one."""
    # Callers hold only the loop's address, so two threads must get the one loop that is remembered.
    with _turn:
        return _compile(
            _MODULE.format(pointers=pointers, body=body, flags={"contract"} if may_contract else False)
        )


@cache
def _compile(source: str) -> Any:
    name = "epifield_reactions_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = cache_folder().absolute() / f"{name}.py"
    # Numba caches only what has a source file.
    with suppress(OSError):
        if not path.exists() or path.read_text(encoding="ascii", errors="replace") != source:
            path.parent.mkdir(parents=True, exist_ok=True)
            _write_whole(path, source)
    module = sys.modules[name] = ModuleType(name)
    exec(compile(source, path, "exec"), vars(module))
    options = {"error_model": "numpy", "fastmath": module.FASTMATH}
    try:
        # The public decorator compiles at once, before a cache of ours can be attached.
        from numba.core.ccallback import CFunc

        loop = cached(CFunc(module.react, _SIGNATURE, {}, options), module.react)
        loop.compile()
    except (ImportError, AttributeError, TypeError):
        loop = cfunc(_SIGNATURE[1](*_SIGNATURE[0]), **options)(module.react)
    return loop


def _write_whole(path: Path, source: str) -> None:
    """Other processes may be reading it."""
    draft = path.with_suffix(f".{os.getpid()}.draft")
    try:
        draft.write_text(source, encoding="utf-8")
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
