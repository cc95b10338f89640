"""The figure of a front: the speed of each exponential, and the simulated front beside the least of them."""

from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis.fronts.line import Front
from ...analysis.fronts.speed import Speed
from ..words.basis import basis
from ..words.speed_text import heading
from .style import BLUE, GREY, INK, PANEL, RED, Panel, arrange, caption, footnoted, legend

_PROFILES = 5


def draw_speed(result: Speed) -> Figure:
    panels: list[Panel] = [partial(_speeds, result)] if result.decay else []
    if (front := result._front) is not None:
        panels += [partial(_positions, result, front), partial(_profiles, result, front)]
    verdict = "The front accelerates" if result.speed is None else f"Linear speed {result.speed:.5g}"
    title = f"{result.scenario.title}\n{verdict} {heading(result)}"
    if result.pushed:
        title += ", but pushed"
    return footnoted(arrange(title, (panels or [_nothing], len(panels) or 1, PANEL)), basis(result.notes))


def _nothing(ax: Axes) -> None:
    ax.set_axis_off()
    ax.text(0.5, 0.5, "There is no front to draw.", ha="center", color=INK)


def _speeds(result: Speed, ax: Axes) -> None:
    growth, least, best, lines = result.growth_rate, result.speed, result.decay, {}
    assert least is not None and best is not None
    for (names, curve), colour in zip(result._curves.items(), (INK, GREY), strict=False):
        (lines[names],) = ax.plot(*curve, color=colour)
    if len(lines) > 1:
        legend(ax, lines)
    ax.plot(best, least, "o", color=BLUE)
    room = 2 * growth / best
    ax.set(xlabel="decay rate in space", ylabel="speed", xlim=0, ylim=(least - 0.15 * room, least + room))
    caption(ax, "Speed of each exponential")


def _positions(result: Speed, front: Front, ax: Axes) -> None:
    label = "simulated" if result.measured is None else f"simulated: {result.measured:.4g}"
    entries = {label: ax.plot(front.times, front.positions, color=RED)[0]}
    if result.speed is not None:
        times = np.array([0, front.times[-1]])
        (entries[f"linear: {result.speed:.4g}"],) = ax.plot(times, result.speed * times, "--", color=BLUE)
    ax.set(xlabel="t", ylabel="distance")
    legend(ax, entries)
    caption(ax, "Position of the front")


def _profiles(result: Speed, front: Front, ax: Axes) -> None:
    chosen = np.linspace(0, len(front.times) - 1, _PROFILES + 1).round().astype(int)[1:]
    shades = colormaps["viridis"](np.linspace(0.85, 0, _PROFILES))
    lines = {
        f"t = {front.times[k]:.3g}": ax.plot(front.x, front.infected[k], color=shade)[0]
        for k, shade in zip(chosen, shades, strict=True)
    }
    low, high = min(np.nanmin(front.positions), 0), max(np.nanmax(front.positions), 0)
    top = front.infected[chosen].max()
    ax.set(xlabel="distance", xlim=(low, high + 0.1 * (high - low)), ylim=(-0.03 * top, 1.6 * top))
    ax.legend(lines.values(), lines, fontsize=7, edgecolor="none", ncols=3, columnspacing=0.8, handlelength=1)
    caption(ax, f"Density of {' + '.join(front.names)}")
