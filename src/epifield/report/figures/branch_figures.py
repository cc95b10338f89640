"""The bifurcation diagram: stable solid, unstable dashed, and the critical points named."""

from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...analysis.continuation.branch import Branch, Curve
from ...analysis.continuation.family import is_by_ratio
from ..words.branch_text import stretches
from .style import BLUE, COLOURS, INK, RED, arrange, legend, plain

_MARKERS = {
    "transcritical": "s",
    "fold": "o",
    "hopf": "D",
    "turing": "^",
    "pitchfork": "v",
    "secondary": "x",
    "corner": "+",
}
_DASHED = (0, (4, 2.5))
# As a share of the axes.
_LABEL_WIDTH = 0.1


def draw_branch(result: Branch) -> Figure:
    return arrange(result.scenario.title, ([partial(_diagram, result)], 1, (7.0, 3.8)))


def _diagram(result: Branch, ax: Axes) -> None:
    model = result.scenario._model
    names = list(model.infected or result.branches[0].totals)
    # A pattern hardly changes a total, so it is shown by its peaks and troughs.
    has_patterns = any(curve.kind == "pattern" for curve in result.branches)
    names = names[-1:] if has_patterns else names
    entries: dict[str, object] = {}
    others = cycle(COLOURS[2:])
    for number, curve in enumerate(result.branches):
        colour = {"disease-free": BLUE, "endemic": RED}.get(curve.kind) or next(others)
        height = np.sum([(curve.max if has_patterns else curve.totals)[name] for name in names], axis=0)
        _line(ax, curve, height, colour)
        label = curve.kind
        if curve.kind == "pattern":
            _line(ax, curve, curve.min[names[0]], colour)
            label = f"pattern {number}"
        if curve.wavenumber:
            label = f"pattern, k = {curve.wavenumber:.3g}"
        entries[label] = Line2D([], [], color=colour)
        _points(ax, result, number, height)
    entries["stable"] = Line2D([], [], color=INK)
    entries["unstable"] = Line2D([], [], color=INK, linestyle=_DASHED, linewidth=1)
    low, high = result.between
    if is_by_ratio(low, high):
        ax.set_xscale("log")
    ax.margins(y=0.08)
    shown = f"Greatest and least {names[0]}" if has_patterns else f"Total {' + '.join(names)}"
    ax.set(xlim=(low, high), xlabel=plain(result.parameter), ylabel=plain(shown))
    legend(ax, entries)


def _line(ax: Axes, curve: Curve, height: np.ndarray, colour: str) -> None:
    for is_stable, part in stretches(curve.stable[:-1] | curve.stable[1:]):
        look = {"linewidth": 1.8} if is_stable else {"linewidth": 1, "linestyle": _DASHED}
        ax.plot(curve.values[part], height[part], color=colour, **look)


def _outside(result: Branch, curve: Curve, value: float) -> int:
    """The side of a fold on which its curve is not, or 0 if the axes leave no room there."""
    at = int(np.abs(curve.values - value).argmin())
    side = 1 if curve.values[max(at - 1, 0) : at + 2].mean() < value else -1
    room = abs(result.between[side > 0] - value) / np.ptp(result.between)
    return side if room > _LABEL_WIDTH else 0


def _points(ax: Axes, result: Branch, number: int, height: np.ndarray) -> None:
    curve, middle = result.branches[number], np.mean(result.between)
    for rank, point in enumerate(point for point in result.points if point.branch == number):
        at = (point.value, float(height[np.abs(curve.values - point.value).argmin()]))
        is_minor = curve.kind == "pattern"
        ax.plot(
            *at, _MARKERS[point.kind], color=INK, markersize=3 if is_minor else 5, zorder=3, clip_on=False
        )
        if not is_minor:
            name = point.kind.capitalize()
            if point.direction:
                name += f", {point.direction}"
            side = 1 if point.value < middle + 0.3 * np.ptp(result.between) else -1
            rise, align = (-7, "top") if rank % 2 else (6, "bottom")
            if point.kind == "fold" and (outside := _outside(result, curve, point.value)):
                side, rise, align = outside, 0, "center"
            ax.annotate(
                f"{name}\n{point.value:.5g}",
                at,
                (7 * side, rise),
                textcoords="offset points",
                fontsize=8,
                color=INK,
                ha="left" if side > 0 else "right",
                va=align,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
            )
