"""What all results share."""

import os
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from ..model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FROZEN_NOTE = "Rates that change in time are taken at t = 0."


def event_notes(model: Model, is_periodic: bool = False, subject: str = "R0") -> list[str]:
    """Which events a result leaves out. That of a periodic system has those that repeat."""
    left = [event for event in model.events if not (is_periodic and event.every)]
    if not left:
        return []
    numbers = ", ".join(event.entry.split()[-1] for event in left)
    remedy = " With [model] period, it includes those that repeat." * (subject == "R0" and not is_periodic)
    return [f"{subject} leaves out [[events]] {numbers}.{remedy * any(event.every for event in left)}"]


def grid_note(cells: int, opening: str) -> str:
    return (
        f"{opening} of this grid of {cells:,} cells, whose error is not estimated. "
        "To see it, repeat with cells half as wide."
    )


class Presenter(Protocol):
    """Puts results into words and figures. The package supplies one as it is imported."""

    def describe(self, result: "Result") -> str: ...

    def plot(self, result: "Result", path: str | os.PathLike[str] | None) -> "Figure": ...

    def as_html(self, result: "Result") -> str: ...


class Result:
    """Prints as a short summary, and plots in one call."""

    _presenter: ClassVar[Presenter]

    def to_dict(self) -> dict[str, Any]:
        """The result as the command's --json gives it."""
        raise NotImplementedError

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the result, and save it if a .png, .svg or .pdf path is given."""
        return self._presenter.plot(self, path)

    def __repr__(self) -> str:
        return self._presenter.describe(self)

    def _repr_html_(self) -> str:
        return self._presenter.as_html(self)
