"""The errors and warnings that users meet, and helpers that word them."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from types import ModuleType


class EpifieldError(Exception):
    """The base of every error that epifield raises on purpose."""


class InputError(EpifieldError, ValueError):
    """Bad input: where it stands, what is wrong, and what to do about it."""

    def __init__(self, cause: str, remedy: str = "", place: str = "") -> None:
        super().__init__(cause, remedy, place)
        self.cause, self.remedy, self.place = cause, remedy, place

    def __str__(self) -> str:
        head = f"{self.place}: {self.cause}" if self.place else self.cause
        return f"{head}\n  {self.remedy}" if self.remedy else head


class ComputationError(EpifieldError, RuntimeError):
    """A computation failed, so there is no answer to give."""


class EpifieldWarning(UserWarning):
    """An answer is doubtful, or rests on a choice that the user should know of."""


_listeners: ContextVar[tuple[list[str], ...] | None] = ContextVar("listeners", default=())


def warn(message: str) -> None:
    if (listeners := _listeners.get()) is not None:
        for heard in listeners:
            heard.append(message)
        warnings.warn(message, EpifieldWarning, stacklevel=3)


@contextmanager
def _listening(listeners: tuple[list[str], ...] | None) -> Iterator[None]:
    token = _listeners.set(listeners)
    try:
        yield
    finally:
        _listeners.reset(token)


def quietly() -> AbstractContextManager[None]:
    """Silence our warnings during auxiliary solves, which would only repeat them."""
    return _listening(None)


def noting(heard: list[str]) -> AbstractContextManager[None]:
    """Also keep our warnings in a list."""
    listeners = _listeners.get()
    return _listening(None if listeners is None else (*listeners, heard))


@contextmanager
def at(place: str) -> Iterator[None]:
    """Give a place to any InputError raised inside that has none yet."""
    try:
        yield
    except InputError as error:
        error.place = error.place or place
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """A remedy for an unknown word: the nearest known one, or else the choices."""
    choices = [str(name) for name in known]
    folded = {name.casefold(): name for name in choices}
    near = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    if near:
        return f"Did you mean '{folded[near[0]]}'?"
    if not choices:
        return "None is defined."
    return f"Choose from: {', '.join(choices[:30])}{', ...' if len(choices) > 30 else ''}."


def require(module: str, extra: str) -> ModuleType:
    """Import a module that comes with an optional extra, or say which extra is missing."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs the package '{module}', which comes with the extra '{extra}'",
            f'In your copy of epifield, run: pip install ".[{extra}]"',
        ) from None
