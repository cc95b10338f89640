"""What all results share."""

import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """Prints as a short summary, and plots in one call."""

    def to_dict(self) -> dict[str, Any]:
        """The result as the command's --json gives it."""
        raise NotImplementedError

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the result, and save it if a .png, .svg or .pdf path is given."""
        from ..report.figures.plot import plot

        return plot(self, path)

    def __repr__(self) -> str:
        from ..report.words.text import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from ..report.html.notebook import as_html

        return as_html(self)
