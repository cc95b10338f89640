"""Panels that name the patches: bars, curves, a heat map, and the links that matter to R0."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ...space.patches import PATCH
from ..words.text import evenly
from . import maps
from .style import BLUE, INK, RED, caption, legend, over_time, plain

if TYPE_CHECKING:
    import xarray as xr

#: Up to this many patches have a curve each.
FEW_PATCHES = 8
# A panel has room for this many names, of this many letters.
_ROWS, _LETTERS = 14, 16
# The links shown of those whose cut lowers R0, and of those whose cut raises it.
_EACH_WAY = 5


def short(name: object) -> str:
    text = str(name)
    return plain(text if len(text) <= _LETTERS else text[: _LETTERS - 1] + "…")


def _bars(ax: Axes, labels: Sequence[str], values: np.ndarray, colours: Sequence[str] | str) -> None:
    top = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    bars = ax.barh(range(len(values)), np.minimum(values, 1.1 * top), height=0.7, color=colours)
    texts = [f"{value:,.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:.3g}" for value in values]
    ax.bar_label(bars, texts, padding=2, fontsize=7, color=INK)
    ax.set_yticks(range(len(values)), labels, fontsize=8 if len(values) < 11 else 7)
    low, high = min(values.min(), 0), min(max(values.max(), 0), 1.1 * top)
    room = 0.4 * (high - low or 1.0)
    left = low - room if low < 0 else low
    right = high + room if high > 0 or low == 0 else high
    ax.set(xlim=(left, right), ylim=(len(values) - 0.4, -0.6))
    ax.locator_params(axis="x", nbins=3)


def draw_bars(field: "xr.DataArray", title: str, colour: str | None, ax: Axes) -> None:
    """All patches in their order, or the highest. Without a colour, it tells high risk from low."""
    values, rows = field.values, np.arange(field.size)
    if field.size > _ROWS:
        rows = np.argsort(-values, kind="stable")[:_ROWS]
        title += f"\nthe highest {_ROWS} of {field.size:,}"
    colours = colour or [RED if value > 1 else BLUE for value in values[rows]]
    _bars(ax, list(map(short, field[PATCH].values[rows])), values[rows], colours)
    if colour is None:
        ax.axvline(1, color=INK, linewidth=0.6, zorder=0)
    caption(ax, title)


def draw_links(fields: "xr.Dataset", ax: Axes) -> None:
    effects = fields["link_elasticity"].values
    rows = np.append(np.flatnonzero(effects > 0)[:_EACH_WAY], np.flatnonzero(effects < 0)[-_EACH_WAY:])
    starts, ends, kernels = (fields[f"link_{key}"].values for key in ("from", "to", "kernel"))
    labels = [f"{short(starts[row])} → {short(ends[row])}" for row in rows]
    if len(set(kernels)) > 1:
        labels = [f"{label} ({short(kernel)})" for label, kernel in zip(labels, kernels[rows], strict=True)]
    _bars(ax, labels, -10 * effects[rows], [BLUE if effect > 0 else RED for effect in effects[rows]])
    ax.axvline(0, color=INK, linewidth=0.6)
    ax.set_xlabel("change in R0 (%)")
    caption(ax, "Cutting one link by a tenth")


def draw_curves(field: "xr.DataArray", times: np.ndarray, has_legend: bool, ax: Axes) -> None:
    lines = ax.plot(times, field.values, **over_time(len(times)))
    ax.set_ylim(maps.padded_range(field.values))
    if has_legend:
        legend(ax, dict(zip(field[PATCH].values, lines, strict=True)))
    caption(ax, f"{field.name} by patch")


def draw_heat_map(field: "xr.DataArray", times: np.ndarray, order: np.ndarray, ax: Axes) -> None:
    """Time across, and the patches downwards in this order."""
    values = field.values.T[order]
    norm = maps.colour_scale(values)
    edges, rows = maps.edges_around(times), np.arange(len(order) + 1) - 0.5
    image = ax.pcolormesh(
        edges, rows, maps.clipped(values, norm), norm=norm, cmap=maps.COLOUR_MAP, rasterized=True
    )
    named = evenly(len(order), 20)
    ax.set_yticks(named, list(map(short, field[PATCH].values[order[named]])), fontsize=7)
    ax.invert_yaxis()
    maps.explain_colours(ax, image, values)
    some = f", {len(order):,} of {field.sizes[PATCH]:,}" if len(order) < field.sizes[PATCH] else ""
    caption(ax, f"{field.name} by patch{some}")
