"""What the figures of fits and forecasts share: counts over time, and numbers by region on a map."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PatchCollection
from matplotlib.colors import Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ...analysis.inference.specification import Specification
from ...space.patches import Patches, unbroken
from ...space.space import Space
from . import style
from .simulation_figures import time_values
from .style import BLUE, GREY, INK

if TYPE_CHECKING:
    import xarray as xr

# The largest regions alone would hide how the model does where it arrives late.
_MOST_REGIONS, _LARGEST = 12, 8


def chosen_regions(spec: Specification, cases: np.ndarray) -> tuple[np.ndarray, str]:
    """The rows to draw, and the figure's title."""
    rows, title = np.argsort(-cases, kind="stable"), spec.scenario.title
    rows = rows[spec.seen[rows].any(axis=1)]
    if (count := len(rows)) <= _MOST_REGIONS:
        return rows, title
    others = np.linspace(_LARGEST - 1, count - 1, _MOST_REGIONS - _LARGEST + 1)[1:].round().astype(int)
    title += (
        f"\nThe {_LARGEST} of {count} regions with the most cases, and {len(others)} evenly from the rest"
    )
    return rows[[*range(_LARGEST), *others]], title


def draw_counts(ax: Axes, spec: Specification, row: int, first: int = 0) -> tuple[np.ndarray, float]:
    """From the period `first` on. Gives the periods' edges along the axis, and the highest count."""
    seen, start = spec.observations, spec.scenario._model.schedule.start
    edges = seen.edges[first:] + (0 if start is None else date2num(start))
    counts, slack, middles = seen.counts[row, first:], seen.slack[row, first:], (edges[1:] + edges[:-1]) / 2
    size, hidden = 3.5 if len(edges) < 40 else 2, slack > 0
    ax.plot(middles, np.where(hidden, np.nan, counts), "o", ms=size, color=INK, zorder=3, label="observed")
    if seen.slack.any():
        ends = (counts - slack)[hidden], (counts + slack)[hidden]
        ax.vlines(middles[hidden], *ends, color=INK, lw=1.5, zorder=3, label="suppressed")
    return edges, float(np.nan_to_num(counts + slack).max())


def with_legend(figure: Figure, columns: int) -> Figure:
    """That of the first panel, below all."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, fontsize=8.5, frameon=False)
    return figure


def count_axes(ax: Axes, spec: Specification, row: int, edges: np.ndarray, top: float) -> None:
    has_dates, lengths, period = spec.scenario._model.schedule.start is not None, np.diff(edges), "period"
    if has_dates and np.ptp(lengths) < 1e-6:
        period = {1: "day", 7: "week"}.get(round(lengths[0], 6), f"{lengths[0]:g} days")
    ax.set(xlim=edges[[0, -1]], ylim=np.array([-0.04, 1.06]) * max(top, 1), ylabel=f"cases per {period}")
    _time_axis(ax, has_dates)
    ax.locator_params(axis="y", integer=True)
    style.caption(ax, spec.titles[row])


def _time_axis(ax: Axes, has_dates: bool) -> None:
    if not has_dates:
        ax.set_xlabel("t")
        return
    locator = AutoDateLocator(minticks=2, maxticks=5)
    # A day is never named without its month.
    ticks = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
    zeros = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    offsets = ["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"]
    formatter = ConciseDateFormatter(locator, formats=ticks, zero_formats=zeros, offset_formats=offsets)
    ax.xaxis.set(major_locator=locator, major_formatter=formatter)


def draw_reproduction(table: "xr.Dataset", ax: Axes) -> None:
    times, has_band = time_values(table), bool((table["high"] > table["low"]).any())
    ax.axhline(1, color=GREY, linewidth=1)
    ax.fill_between(times, table["low"], table["high"], color=BLUE, alpha=0.2, lw=0)
    ax.plot(times, table["value"], color=BLUE)
    ax.set(ylim=(0, None), ylabel="R")
    _time_axis(ax, "date" in table.coords)
    style.caption(ax, "The reproduction number\nwith a 95% band" if has_band else "The reproduction number")


def has_places(space: Space) -> bool:
    """Whether anything says where the regions lie."""
    return space.geography is not None or (isinstance(space, Patches) and space.lon is not None)


def on_regions(ax: Axes, space: Space, values: np.ndarray, colours: str, norm: Normalize) -> Collection:
    """In their outlines, or else as discs. NaN is grey."""
    look = {"cmap": colormaps[colours].with_extremes(bad=GREY), "norm": norm, "ec": "#555555", "lw": 0.3}
    if space.geography is None:
        lon, lat = unbroken(space.coordinate("lon")), space.coordinate("lat")
        ax.set(xlabel="longitude", ylabel="latitude")
        ax.set_aspect(1 / max(np.cos(np.radians(lat.mean())), 0.2), adjustable="datalim")
        return ax.scatter(lon, lat, min(120, 4000 / len(lon)), values, plotnonfinite=True, **look)  # type: ignore[arg-type]
    import shapely

    patches = []
    for outline in space.geography.outlines:
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(outline)))
        patches.append(
            PathPatch(Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings)))
        )
    areas = PatchCollection(patches, **look)  # type: ignore[arg-type]
    areas.set_array(np.ma.masked_invalid(values))
    ax.add_collection(areas)
    ax.autoscale_view()
    ax.set(aspect="equal", xlabel="x (km)", ylabel="y (km)")
    return areas
