"""The look of every figure, and how it is saved. Neither pyplot nor the user's rcParams are touched."""

import io
import itertools
import math
import os
import textwrap
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import ScalarFormatter

from ...errors import InputError
from ...files.stored.output import replacing

# From the palettes of Okabe and Ito and of Paul Tol, which colour-blind readers can tell apart.
_WARM = ("#cc3311", "#e69f00", "#882255", "#ee7799", "#8c510a", "#aa44cc")
_COOL = ("#0072b2", "#009e73", "#332288", "#56b4e9", "#777777", "#999933")
COLOURS = tuple(colour for pair in zip(_COOL, _WARM, strict=True) for colour in pair)
BLUE, RED, GREY, INK = _COOL[0], _WARM[0], "#8a8f98", "#22262c"
FORMATS = (".png", ".svg", ".pdf")
DPI = 160
TICKS: dict[str, Any] = {"nbins": 6, "steps": [1, 2, 5, 10], "min_n_ticks": 3}
#: How a point is ringed whose numbers came with a warning.
WARNED: dict[str, Any] = {
    "marker": "D",
    "markersize": 9,
    "linestyle": "",
    "fillstyle": "none",
    "color": _WARM[1],
}
#: The width and height of one panel with curves, in inches.
PANEL = (3.2, 2.5)
#: Up to this many saved times are drawn one by one, as markers on a curve or as profiles along x.
FEW_TIMES = 8

Panel = Callable[[Axes], object]
#: Panels, how many stand in a row, and the size of each.
Block = tuple[Sequence[Panel], int, tuple[float, float]]


class Picture(Figure):
    """A notebook shows a plain Figure only once pyplot has started."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=100)


class Numbers(ScalarFormatter):
    """Labels of ticks. Only their common power of ten is typeset as mathematics, which is slow."""

    def __init__(self) -> None:
        super().__init__(useOffset=False, useMathText=False)
        self.set_powerlimits((-4, 6))

    def get_offset(self) -> str:
        power = super().get_offset().partition("e")[2].replace("−", "-")
        return rf"$\times\mathdefault{{10^{{{power}}}}}$" if power else ""


def plain(text: object) -> str:
    """A user's text as Matplotlib must get it: dollar signs would start mathematics."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text)).replace("$", r"\$")


def wrapped(text: str, inches: float, lines: int = 3) -> str:
    """`plain`, and broken into lines to fit a width."""
    width = max(int(11.5 * inches), 12)
    parts = [textwrap.fill(part, width, max_lines=lines, placeholder=" …") for part in text.split("\n")]
    return plain("\n".join(parts))


def colours(names: Sequence[str], infected: Collection[str] = ()) -> dict[str, str]:
    """Warm colours for the infected, with red for the last of them, and cool ones for the rest."""
    sick = [name for name in reversed(names) if name in infected]
    well = [name for name in names if name not in infected]
    if not sick or max(len(sick), len(well)) > len(_WARM):
        return dict(zip(names, itertools.cycle(COLOURS)))
    return dict(zip(sick, _WARM, strict=False)) | dict(zip(well, _COOL, strict=False))


def new_figure(width: float, height: float, title: str = "") -> Figure:
    """A figure with this room for panels, in inches, under its title."""
    heading = wrapped(title, width)
    extra = 0.1 + 0.2 * (heading.count("\n") + 1) if title else 0.0
    figure = Picture(figsize=(width, height + extra), layout="constrained", facecolor="white")
    if title:
        figure.suptitle(heading, fontsize=11, color=INK)
    return figure


def small_print(text: str, inches: float) -> str:
    """`wrapped`, for the font of a footnote."""
    return wrapped(text, 1.4 * inches, lines=6)


def footnoted(figure: Figure, text: str) -> Figure:
    """The figure, with room made under it for this text."""
    if text:
        lines = small_print(text, figure.get_figwidth())
        figure.set_figheight(figure.get_figheight() + 0.1 + 0.14 * (lines.count("\n") + 1))
        figure.supxlabel(lines, fontsize=8, color=INK)
    return figure


def styled(ax: Axes) -> Axes:
    ax.set_prop_cycle(color=COLOURS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[:].set_color(GREY)
    ax.tick_params(which="both", labelsize=8, color=GREY, labelcolor=INK)
    ax.locator_params(**TICKS)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(Numbers())
        # Names and dates still bring their own.
        axis.isDefault_majfmt = True
        axis.label.set(fontsize=9, color=INK)
        axis.get_offset_text().set_fontsize(8)
    return ax


def caption(ax: Axes, text: str) -> None:
    ax.set_title(wrapped(text, PANEL[0], lines=2), fontsize=9.5, color=INK)


def legend(ax: Axes, entries: Mapping[str, Any]) -> None:
    look: dict[str, Any] = {"fontsize": 8, "edgecolor": "none", "handlelength": 1.4, "columnspacing": 1.0}
    if len(entries) > 5:
        # So many would hide the curves.
        look |= {"loc": "center left", "bbox_to_anchor": (1, 0.5), "labelspacing": 0.15, "borderpad": 0}
    ax.legend(entries.values(), map(plain, entries), **look)


def columns_for(count: int) -> int:
    """Up to four to a row, with few gaps in the last."""
    if count <= 3:
        return count
    return 3 if count in (5, 6, 9) else 4


def over_time(count: int) -> dict[str, Any]:
    """The look of a curve. Nothing is known between a few saved times, so the line only guides the eye."""
    return {"marker": "o", "markersize": 4, "linestyle": ":"} if count <= FEW_TIMES else {}


def mark_infinite(ax: Axes, x: np.ndarray) -> Line2D:
    """At the top of the panel."""
    look: dict[str, Any] = {"marker": "^", "linestyle": "", "color": INK, "clip_on": False}
    return ax.plot(x, np.ones(len(x)), transform=ax.get_xaxis_transform(), **look)[0]


def arrange(title: str, *blocks: Block) -> Figure:
    """A figure of blocks, one under another."""
    filled = [
        (panels, columns, size, math.ceil(len(panels) / columns))
        for panels, columns, size in blocks
        if panels
    ]
    heights = [rows * size[1] for _, _, size, rows in filled]
    figure = new_figure(max(5.5, *(columns * size[0] for _, columns, size, _ in filled)), sum(heights), title)
    parts = figure.subfigures(len(filled), squeeze=False, height_ratios=heights)[:, 0]
    for part, (panels, columns, _, rows) in zip(parts, filled, strict=True):
        places = part.add_gridspec(rows, columns)
        for number, draw in enumerate(panels):
            draw(styled(part.add_subplot(places[number])))
    return figure


def destination(path: str | os.PathLike[str], formats: Sequence[str] = FORMATS) -> Path:
    """Check, before any drawing, that a picture can be saved there."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in formats:
        raise InputError(
            "the name does not end in a format that can be written", f"Use {' or '.join(formats)}.", str(path)
        )
    if not target.parent.is_dir():
        raise InputError(f"there is no folder {target.parent}", "Create it, or choose another.", str(path))
    return target


@contextmanager
def drawing() -> Iterator[None]:
    """Journals want TrueType fonts, and a fixed salt makes the same figure the same file."""
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "epifield"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def render(figure: Figure, kind: str, dpi: float = DPI) -> bytes:
    undated: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    content = io.BytesIO()
    with drawing():
        figure.savefig(content, format=kind, dpi=dpi, metadata=undated.get(kind))
    return content.getvalue()


def png(figure: Figure) -> bytes:
    """For a figure that is used no further. `render` draws twice, to lay it out and then to save it."""
    content = io.BytesIO()
    figure.set_dpi(DPI)
    with drawing():
        FigureCanvasAgg(figure).print_png(content)
    return content.getvalue()


def save(figure: Figure, path: str | os.PathLike[str], dpi: float = 300) -> None:
    """In the format that the name ends with."""
    target = destination(path)
    content = render(figure, target.suffix[1:].lower(), dpi)
    with replacing(target) as draft:
        draft.write_bytes(content)
