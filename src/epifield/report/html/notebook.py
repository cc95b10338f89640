"""How a result shows in a notebook."""

from html import escape

from ...analysis.result import Result
from ..figures.style import render
from .views import data_address


def as_html(result: Result) -> str:
    """Its summary over its figure."""
    picture = data_address(render(result.plot(), "png", dpi=80))
    return f'<pre>{escape(repr(result))}</pre><img src="{picture}" alt="The figure of this result">'
