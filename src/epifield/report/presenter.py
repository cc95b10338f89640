"""How results print, plot and show in notebooks. Each part loads when it is first needed.

A new kind of result registers its words with `words.text.describe`, and its figure with `figures.plot.draw`.
"""

import os
from typing import TYPE_CHECKING, Any

from ..analysis.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def describe(result: Result) -> str:
    from .words import text

    if type(result) not in text.describe.registry:
        # Importing them registers the words of fits, for whose slow imports no other result need wait.
        from .words import fit_text  # noqa: F401
    return text.describe(result)


def plot(result: Any, path: str | os.PathLike[str] | None) -> "Figure":
    from .figures.plot import plot

    return plot(result, path)


def as_html(result: Result) -> str:
    """For a notebook: its summary over its figure."""
    from html import escape

    from .figures.style import render
    from .html.views import data_address

    picture = data_address(render(result.plot(), "png", dpi=80))
    return f'<pre>{escape(repr(result))}</pre><img src="{picture}" alt="The figure of this result">'
