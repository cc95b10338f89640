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


class InfiniteR0Error(InputError):
    """The infection needs no new cases to last, so R0 lies above every number."""


class ComputationError(EpifieldError, RuntimeError):
    """A computation failed, so there is no answer to give."""


class EpifieldWarning(UserWarning):
    """An answer is doubtful, or rests on a choice that the user should know of."""


# The lists that keep our warnings, and whether the user is shown them too.
_listeners: ContextVar[tuple[tuple[list[str], ...], bool]] = ContextVar("listeners", default=((), True))


def warn(message: str) -> None:
    lists, is_shown = _listeners.get()
    for caught in lists:
        caught.append(message)
    if is_shown:
        warnings.warn(message, EpifieldWarning, stacklevel=3)


def is_quiet() -> bool:
    """Whether a warning would reach nobody, so that a check which can only warn may be skipped."""
    return not any(_listeners.get())


@contextmanager
def _listening(lists: tuple[list[str], ...], is_shown: bool) -> Iterator[None]:
    token = _listeners.set((lists, is_shown))
    try:
        yield
    finally:
        _listeners.reset(token)


def quietly() -> AbstractContextManager[None]:
    """Silence our warnings during auxiliary solves, which would only repeat them."""
    return _listening((), False)


def collecting(caught: list[str]) -> AbstractContextManager[None]:
    """Keep our warnings in a list instead, for a caller that passes them on in its own words."""
    return _listening((caught,), False)


def noting(caught: list[str]) -> AbstractContextManager[None]:
    """Also keep our warnings in a list."""
    lists, is_shown = _listeners.get()
    return _listening((*lists, caught), is_shown)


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
