"""What all results share: their notes, their JSON, and that they are plain data."""

import inspect
import math
import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, ClassVar, ParamSpec, Protocol, TypeVar

from ..errors import noting
from ..model.model import Model
from ..model.scenario import Scenario
from ..version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The version of the layout of every result that is stored.
FORMAT = 1
FROZEN_NOTE = "Rates that change in time are taken at t = 0."


def event_notes(model: Model, is_periodic: bool = False, subject: str = "R0") -> list[str]:
    """Which events a result leaves out. That of a periodic system has those that repeat."""
    left = [event for event in model.events if not (is_periodic and event.every)]
    if not left:
        return []
    numbers = ", ".join(event.entry.split()[-1] for event in left)
    note = f"{subject} leaves out [[events]] {numbers}."
    if subject == "R0" and any(event.every for event in left):
        note += " With [model] period, it includes those that repeat."
    return [note]


def grid_note(cells: int, opening: str) -> str:
    return (
        f"{opening} of this grid of {cells:,} cells, whose error is not estimated. "
        "To see it, repeat with cells half as wide."
    )


class Presenter(Protocol):
    """Puts results into words and figures. The package supplies one as it is imported."""

    def describe(self, result: "Result") -> str: ...

    def plot(self, result: Any, path: str | os.PathLike[str] | None) -> "Figure": ...

    def as_html(self, result: "Result") -> str: ...


class Result:
    """What an analysis returns. It prints as a short summary, plots in one call, and can be pickled.

    `notes` say what it rests on, and hold the warnings that came with it.
    """

    notes: list[str]

    _presenter: ClassVar[Presenter]
    #: The attributes that go into the JSON under their own names.
    _json_keys: ClassVar[tuple[str, ...]] = ()
    #: The attributes that hold solvers. A copy has none, so only analyses and cached properties read them.
    _solvers: ClassVar[tuple[str, ...]] = ()

    def to_dict(self) -> dict[str, Any]:
        """The result as the command's --json gives it."""
        named = {name: getattr(self, name) for name in self._json_keys}
        return finite(named | self._json_extras() | {"notes": self.notes})

    def _json_extras(self) -> dict[str, Any]:
        """The entries of the JSON that are not simply attributes."""
        return {}

    def _add_notes(self, notes: Iterable[str]) -> None:
        self.notes = list(dict.fromkeys([*self.notes, *notes]))

    def __getstate__(self) -> dict[str, Any]:
        """For pickle and copy: all that is lazy is worked out, and the solvers are left behind."""
        for name, _ in inspect.getmembers(type(self), lambda member: isinstance(member, cached_property)):
            getattr(self, name)
        return {name: value for name, value in vars(self).items() if name not in self._solvers}

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the result, and save it if a .png, .svg or .pdf path is given."""
        return self._presenter.plot(self, path)

    def __repr__(self) -> str:
        return self._presenter.describe(self)

    def _repr_html_(self) -> str:
        return self._presenter.as_html(self)


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result", bound=Result)


def analysis(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Marks a public analysis. It runs on one BLAS thread, and its warnings join its result's notes."""
    # Not at the top, where every `import epifield` would pay for it.
    from ..threads import serial_blas

    @wraps(function)
    def noted(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        caught: list[str] = []
        with serial_blas(), noting(caught):
            result = function(*args, **options)
        result._add_notes(caught)
        return result

    return noted


def provenance(scenario: Scenario, kind: str) -> dict[str, Any]:
    return {
        "title": scenario.title,
        "epifield_result": kind,
        "epifield_format": FORMAT,
        "epifield_version": __version__,
        "scenario": scenario.to_toml(),
    }


def finite(value: Any) -> Any:
    """Plain Python values for strict JSON, in which a number that is not finite becomes null."""
    if isinstance(value, Mapping):
        return {str(key): finite(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
