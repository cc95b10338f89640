"""The pictures of a run's parts, as tasks that another process can take on. Matplotlib loads only there."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from ...analysis.equilibrium.equilibrium import Equilibrium
from ...analysis.reproduction.r0 import R0
from ..words.text import equilibrium_title
from .views import Slider

if TYPE_CHECKING:
    import xarray as xr


def picture_task(part: Any) -> Callable[[], bytes]:
    """It gives a PNG, and holds no more than the fields."""
    if isinstance(part, Equilibrium):
        return partial(_steady_picture, part.fields, equilibrium_title(part))
    return partial(_picture, part.fields if isinstance(part, R0) else part)


def slider_task(simulation: "xr.Dataset") -> Callable[[], Slider]:
    return partial(_slider, simulation)


def _picture(part: Any) -> bytes:
    from ..figures import plot, style

    return style.png(plot.plot(part))


def _steady_picture(fields: "xr.Dataset", title: str) -> bytes:
    from ..figures import field_figures, style

    return style.png(field_figures.draw_equilibrium(fields, title))


def _slider(simulation: "xr.Dataset") -> Slider:
    from .slider import slider

    return slider(simulation)
