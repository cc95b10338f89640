"""What the page shows under its slider. A process can hold it without loading Matplotlib."""

import base64
from dataclasses import dataclass, field

#: Labels, each with its place along an axis in percent.
Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class View:
    """One compartment. `ticks` are on the colour bar of an image, or up the side of a curve."""

    name: str
    frames: list[str]
    ticks: Ticks
    colour: str = ""


@dataclass(frozen=True)
class Slider:
    """`proportion` is the height of an image over its width, and None for curves. `first` is shown first."""

    labels: list[str]
    views: list[View]
    axis: str = ""
    across: Ticks = field(default_factory=list)
    proportion: float | None = None
    borders: str = ""
    gradient: str = ""
    note: str = ""
    first: int = 0


def data_address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
