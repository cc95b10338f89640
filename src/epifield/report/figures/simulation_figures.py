"""The figure of a simulation: curves over time, and under them the fields."""

import json
import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...analysis.simulation.arrivals import ARRIVAL, has_arrivals
from ...space.patches import PATCH
from ..words.text import evenly
from . import maps, style
from .field_figures import heading
from .frames import Frames, compartments, finished, infected, palette, read_frames, shown, shown_compartments
from .patch_figures import FEW_PATCHES, draw_bars, draw_curves, draw_heat_map
from .patch_maps import has_places
from .style import COLOURS, INK, PANEL, RED, Block, Panel, arrange, caption, columns_for, legend, plain

if TYPE_CHECKING:
    import xarray as xr

# More lines than this would hide the curves.
_FEW_EVENTS = 30
_MOST_MEASURES, _MOST_POINTS, _SNAPSHOTS, _MOST_ROWS = 6, 5000, 5, 200
_MOST_PATCHES = 400


def draw_simulation(simulation: "xr.Dataset") -> Figure:
    planned, simulation = simulation.sizes.get("time", 1), finished(simulation)
    count, dimension = simulation.sizes["time"], len(maps.space(simulation))
    blocks: list[Block] = []
    arrivals = arrival_blocks(simulation) if has_arrivals(simulation) else []
    if count > 1 or dimension == 0:
        curves = curve_panels(simulation)
        blocks.append((curves, columns_for(len(curves)), PANEL))
    remarks = [f"unfinished: {count} of {planned} saved times"] if count < planned else []
    names, drawn = compartments(simulation), shown_compartments(simulation)
    if len(drawn) < len(names):
        remarks.append(f"{len(drawn)} of {len(names)} compartments")
    if PATCH in simulation.dims:
        blocks.append(_by_patch(simulation))
    if dimension == 1:
        frames = read_frames(simulation, evenly(count, _MOST_ROWS), maps.MOST_PIXELS)
        draw = _profiles if count <= style.FEW_TIMES else _history
        panels: list[Panel] = [partial(draw, frames, name) for name in frames.fields]
        blocks.append((panels, columns_for(len(panels)), PANEL))
    elif dimension or has_places(simulation):
        frames = read_frames(simulation, _telling_times(simulation), 500)
        simulation = frames.dataset
        blocks.append(_snapshots(frames))
    return arrange(heading(simulation, *remarks), *blocks, *arrivals)


def _snapshots(frames: Frames) -> Block:
    """A row of maps for each compartment."""
    if "patches" in frames.dataset.attrs:
        # The others have their panels by patch above.
        sick = {name: stack for name, stack in frames.fields.items() if name in infected(frames.dataset)}
        frames = replace(frames, fields=sick or frames.fields)
    scales = {name: maps.colour_scale(stack) for name, stack in frames.fields.items()}
    columns = len(frames.labels)
    panels = [partial(_snapshot, frames, name, scales[name], at) for name in scales for at in range(columns)]
    side, ratio = 2.1 if len(scales) < 7 else 1.5, maps.proportion(frames.dataset)
    return panels, columns, (side * min(1, 1 / ratio) + 0.4, side * min(1, ratio) + 0.2)


def arrival_blocks(simulation: "xr.Dataset") -> list[Block]:
    times, title = simulation[ARRIVAL], f"When the infected first reach {simulation.attrs['arrival_level']:g}"
    if not times.ndim or times.isnull().all():
        return []
    if PATCH in times.dims:
        first = times.dropna(PATCH).sortby(times.dropna(PATCH))
        return [([partial(draw_bars, first, title, RED)], 1, PANEL)]

    def panel(ax: Axes) -> None:
        maps.draw_field(ax, simulation, times, RED, "t")
        caption(ax, title)

    return [maps.block([panel], simulation)]


def _by_patch(simulation: "xr.Dataset") -> Block:
    """Curves for a few patches. Many make a heat map, in the order in which their infected peak."""
    simulation = simulation.isel(time=evenly(simulation.sizes["time"], _MOST_ROWS))
    names, times = shown_compartments(simulation), time_values(simulation)
    if len(times) == 1:
        bars = [partial(draw_bars, simulation[name][0], name, palette(simulation)[name]) for name in names]
        return bars, columns_for(len(names)), PANEL
    if simulation.sizes[PATCH] <= FEW_PATCHES:
        size = PANEL
        draws = [partial(draw_curves, simulation[name], times, name == names[0]) for name in names]
    else:
        sick = [name for name in names if name in infected(simulation)]
        guide = sum(simulation[name].values for name in sick or names)
        order = np.lexsort((-np.max(guide, axis=0), np.argmax(guide, axis=0), ~np.any(guide, axis=0)))
        size, order = (PANEL[0] + 1, PANEL[1] + 0.7), order[evenly(len(order), _MOST_PATCHES)]
        draws = [partial(draw_heat_map, simulation[name], times, order) for name in names]

    def panel(draw: Panel, ax: Axes) -> None:
        draw(ax)
        time_axis(ax, simulation)

    columns = 2 if len(names) == 4 and size != PANEL else columns_for(len(names))
    return [partial(panel, draw) for draw in draws], columns, size


def curve_panels(simulation: "xr.Dataset", suffix: str = "") -> list[Panel]:
    """The totals, the infected alone if they would be lost among them, cumulative flows and measures."""
    simulation = simulation.isel(time=slice(None, None, math.ceil(simulation.sizes["time"] / _MOST_POINTS)))

    def series(name: str) -> dict[str, np.ndarray]:
        if name not in simulation:
            return {}
        table = simulation[name].transpose(..., "time")
        return dict(zip(map(str, table[table.dims[0]].values), table.values, strict=True))

    totals, colour = series("totals"), palette(simulation)
    totals = {name: totals[name] for name in shown(list(totals), simulation)}
    sick = {name: values for name, values in totals.items() if name in infected(simulation)}
    groups = [("Totals", totals)]
    if 0 < max(map(np.max, sick.values()), default=0) < 0.25 * max(map(np.max, totals.values())):
        groups.append(("Totals of the infected", sick))
    if flows := series("cumulative"):
        groups.append(("Cumulative flows", {route.replace("->", "→"): v for route, v in flows.items()}))
    groups += [(name, {"": values}) for name, values in list(series("measures").items())[:_MOST_MEASURES]]
    return [
        partial(_curves, simulation, title + suffix, lines, colour | {"": INK}) for title, lines in groups
    ]


def time_values(simulation: "xr.Dataset") -> np.ndarray:
    if "date" in simulation.coords:
        return np.atleast_1d(dates.date2num(simulation["date"].values))
    return simulation["time"].values


def time_axis(ax: Axes, simulation: "xr.Dataset", upright: bool = False) -> None:
    axis = ax.yaxis if upright else ax.xaxis
    if "date" in simulation.coords:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=not upright))
    else:
        axis.set_label_text("t")


def _curves(
    simulation: "xr.Dataset", title: str, lines: dict[str, np.ndarray], colour: dict[str, str], ax: Axes
) -> None:
    times, entries = time_values(simulation), {}
    for number, (name, values) in enumerate(lines.items()):
        own = colour.get(name, COLOURS[number % len(COLOURS)])
        (entries[name],) = ax.plot(times, values, color=own, **style.over_time(len(times)))
    ax.set_ylim(maps.padded_range(np.array(list(lines.values()))))
    time_axis(ax, simulation)
    entries |= _mark_events(ax, simulation)
    if "" not in entries:
        legend(ax, entries)
    caption(ax, title)


def _mark_events(ax: Axes, simulation: "xr.Dataset") -> dict[str, Line2D]:
    """Gives the entry for a legend."""
    saved, shown_at = simulation["time"].values, time_values(simulation)
    times = np.unique([firing["time"] for firing in json.loads(simulation.attrs.get("events", "[]"))])
    times = times[(times >= saved[0]) & (times <= saved[-1])] + shown_at[0] - saved[0]
    return {"(events)": event_lines(ax, times)} if len(times) else {}


def event_lines(ax: Axes, times: np.ndarray) -> Line2D:
    """A faint line at each event, or a tick if there are many."""
    height = 1 if len(times) <= _FEW_EVENTS else 0.03
    xs, ys = np.repeat(times, 3), np.tile([0, height, np.nan], len(times))
    (line,) = ax.plot(xs, ys, transform=ax.get_xaxis_transform(), color=INK, alpha=0.35, lw=0.8, zorder=1)
    return line


def _profiles(frames: Frames, name: str, ax: Axes) -> None:
    stack = frames.fields[name]
    shades = colormaps["viridis"](np.linspace(0.85, 0, len(stack)))
    lines = {
        label: maps.draw_line(ax, frames.dataset, values, color=shade)
        for label, values, shade in zip(frames.labels, stack, shades, strict=True)
    }
    ax.set_ylim(maps.padded_range(stack))
    if name == next(iter(frames.fields)):
        legend(ax, lines)
    caption(ax, f"Density of {name}")


def _history(frames: Frames, name: str, ax: Axes) -> None:
    """Space across and time upwards. Saved times need not be evenly spaced."""
    stack, times = frames.fields[name], time_values(frames.dataset)
    norm = Normalize(*maps.value_range(stack))
    left, right = maps.extent(frames.dataset)
    across = np.linspace(left, right, stack.shape[1] + 1)
    up = maps.edges_around(times)
    image = ax.pcolormesh(across, up, stack, norm=norm, cmap=maps.COLOUR_MAP, rasterized=True)
    maps.explain_colours(ax, image, stack)
    ax.set_xlabel(maps.space(frames.dataset)[0])
    time_axis(ax, frames.dataset, upright=True)
    caption(ax, f"Density of {name}")


def _telling_times(simulation: "xr.Dataset") -> np.ndarray:
    """Both ends, and between them equal steps of change in the totals, so that a short wave is not missed."""
    totals = simulation["totals"].transpose("time", ...).values
    if len(totals) <= _SNAPSHOTS:
        return np.arange(len(totals))
    steps = (np.abs(np.diff(totals, axis=0)) / np.maximum(np.abs(totals).max(axis=0), 1e-300)).sum(axis=1)
    change = np.append(0, np.cumsum(steps + 0.1 * steps.mean() + 1e-3 / len(steps)))
    return np.unique(np.searchsorted(change, np.linspace(0, change[-1], _SNAPSHOTS)))


def _snapshot(frames: Frames, name: str, norm: Normalize, at: int, ax: Axes) -> None:
    stack = frames.fields[name]
    image = maps.draw_image(ax, frames.dataset, stack[at], norm)
    maps.hide_axes(ax)
    if at == 0:
        ax.set_ylabel(plain(name), fontsize=10, rotation=0 if len(name) < 4 else 90, va="center", labelpad=10)
    if name == next(iter(frames.fields)):
        caption(ax, frames.labels[at])
    if maps.is_flat(stack):
        maps.say_constant(ax, stack)
    elif at == len(stack) - 1:
        maps.colour_bar(ax, image)
