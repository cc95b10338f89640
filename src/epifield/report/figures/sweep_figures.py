"""The figure of a sweep: curves along one setting, or phase diagrams over two."""

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from ...analysis.sweeps.sweep import CYCLE_NOTE
from ...errors import InputError
from ..words.basis import basis
from ..words.text import evenly
from . import maps, style

if TYPE_CHECKING:
    import xarray as xr

# A second numeric setting with more values than this makes a phase diagram.
_FEW = 6
_MOST_CURVES, _MOST_ROWS, _MOST_MEASURES = 10, 6, 3
_FAILED: dict[str, Any] = {"marker": "x", "linestyle": "", "color": "black"}
_SAMPLE: dict[str, Any] = {"color": style.GREY, "markersize": 5}

Key = dict[str, Any]


def draw_sweep(dataset: "xr.Dataset") -> Figure:
    """R0, the infected at the equilibrium and the first measures, with a row for each further setting."""
    dims = [str(dim) for dim in dataset["r0"].dims]
    fixed = {dim: 0 for dim in dims if dataset.sizes[dim] == 1}
    if not dims:
        raise InputError("this is one point of a sweep, which makes no figure", "Keep a setting that varies.")
    numeric = [dim for dim in dims if dataset[dim].dtype.kind in "iuf"]
    result = dataset.sortby(numeric) if numeric else dataset
    dims = [dim for dim in dims if dim not in fixed] or dims[:1]
    dims.sort(key=lambda dim: (dim not in numeric, -result.sizes[dim]))
    is_phase = len(dims) > 1 and dims[1] in numeric and result.sizes[dims[1]] > _FEW
    inner = 2 if is_phase else 1
    while not is_phase and inner < len(dims) and len(_places(result, dims[1 : inner + 1])) <= _MOST_CURVES:
        inner += 1
    result = result.isel({dim: 0 for dim in fixed if dim not in dims})
    rows, quantities = _places(result, dims[inner:]), _quantities(result)
    title = str(result.attrs.get("title", ""))
    if len(rows) > _MOST_ROWS:
        title += f"\n{_MOST_ROWS} of {len(rows)} combinations of {', '.join(dims[inner:])}"
        rows = [rows[i] for i in evenly(len(rows), _MOST_ROWS)]

    columns = len(quantities) if len(rows) > 1 or len(quantities) < 4 else (len(quantities) + 1) // 2
    height = math.ceil(len(rows) * len(quantities) / columns)
    figure = style.new_figure(max(style.PANEL[0] * columns, 5.5), style.PANEL[1] * height + 0.5, title)
    key: Key = {}
    for number, (row, (name, values)) in enumerate(itertools.product(rows, quantities.items()), 1):
        ax, part = style.styled(figure.add_subplot(height, columns, number)), result.isel(row)
        if is_phase:
            _phases(ax, part, values.isel(row), _norm(name, values.values), dims[0], dims[1], key)
        else:
            _curves(ax, part, values.isel(row), dims[0], dims[1:inner], key)
        style.caption(ax, f"{name}\n{_label(result, row)}" if row else name)
        ax.set_xlabel(style.plain(dims[0]))
    # A remark on points quotes their warnings, which the marks stand for.
    text = basis(note for note in result.attrs.get("notes", "").splitlines() if not note[:1].isdigit())
    if not key:
        return style.footnoted(figure, text)
    fitting = max(int(figure.get_figwidth() / (0.55 + 0.06 * max(map(len, key)))), 1)
    legend = figure.legend(
        key.values(), key, loc="outside lower center", ncols=fitting, frameon=False, fontsize=8
    )
    if text:
        # A footnote would lie under the legend.
        lines = style.small_print(text, figure.get_figwidth())
        legend.set_title(lines)
        legend.get_title().set_fontsize(8)
        figure.set_figheight(figure.get_figheight() + 0.14 * (lines.count("\n") + 1))
    return figure


def _places(result: "xr.Dataset", dims: list[str]) -> list[dict[str, int]]:
    return [dict(zip(dims, at, strict=True)) for at in np.ndindex(*(result.sizes[dim] for dim in dims))]


def _label(result: "xr.Dataset", place: dict[str, int]) -> str:
    values = {dim: result[dim].values[index].item() for dim, index in place.items()}
    return ", ".join(
        f"{dim} = {v:.6g}" if isinstance(v, float) else f"{dim} = {v}" for dim, v in values.items()
    )


def _quantities(result: "xr.Dataset") -> dict[str, "xr.DataArray"]:
    quantities = {"R0": result["r0"]}
    over = ", mean over the cycle" if CYCLE_NOTE in result.attrs.get("notes", "") else " at equilibrium"
    if "totals" in result:
        names = result.attrs.get("infected", "").split() or result["compartment"].values[-1:].tolist()
        total = result["totals"].sel(compartment=names).sum("compartment", skipna=False)
        quantities[f"Total {' + '.join(names)}{over}"] = total
    if "measures" in result:
        for name in result["measure"].values[:_MOST_MEASURES].tolist():
            quantities[f"{name}{over}"] = result["measures"].sel(measure=name)
    return {name: values for name, values in quantities.items() if values.notnull().any()} or quantities


def _choose_scale(set_scale: Callable[..., None], values: np.ndarray) -> None:
    """Make an axis logarithmic if that spaces the values more evenly. Zero may lead them."""
    positive = values[values > 0]
    if values.min() < 0 or len(positive) < 3 or positive[-1] < 10 * positive[0]:
        return
    if _unevenness(np.log(positive)) >= _unevenness(positive):
        return
    if values[0] > 0:
        set_scale("log")
    else:
        set_scale("symlog", linthresh=positive[0])


def _unevenness(values: np.ndarray) -> float:
    return float(np.diff(values).max() / np.ptp(values))


def _curves(
    ax: Axes, part: "xr.Dataset", values: "xr.DataArray", x: str, others: list[str], key: Key
) -> None:
    points, places = part[x].values, _places(part, others)
    is_numeric = points.dtype.kind in "iuf"
    if is_numeric:
        _choose_scale(ax.set_xscale, points)
    else:
        labels, points = [style.plain(str(point)) for point in points], np.arange(len(points))
        slant: Key = {"rotation": 25, "ha": "right"} if sum(map(len, labels)) > 36 else {}
        ax.set_xticks(points, labels, **slant)
        ax.set_xlim(-0.5, len(points) - 0.5)
    for number, place in enumerate(places):
        line, y = part.isel(place), values.isel(place).values
        # Earlier curves have larger markers, and words get a column for each, so that none is hidden.
        behind = (len(places) - 1 - number) / max(len(places) - 1, 1)
        look: Key = {
            "color": style.COLOURS[number],
            "marker": "o",
            "markersize": 4 + 3 * behind if is_numeric else 7,
        }
        if not is_numeric:
            points = np.arange(len(points)) + 0.07 * (number - (len(places) - 1) / 2)
        if place:
            key[style.plain(_label(part, place))] = Line2D([], [], **look)
        if values.name == "r0":
            ax.plot(points, y, linestyle="-" if is_numeric else "", **look)
        else:
            # One line for each branch, so that a jump between branches is not drawn as a slope.
            for kind, stable in itertools.product(("endemic", "disease-free"), (True, False)):
                on = ((line["kind"] == kind) & (line["stable"] == stable)).values
                if on.any():
                    branch: Key = look | ({} if stable else {"markerfacecolor": "white"})
                    dashes = "-" if stable else "--"
                    branch["linestyle"] = dashes if is_numeric else ""
                    ax.plot(points, np.where(on, y, np.nan), **branch)
                    key["stable" if stable else "unstable"] = Line2D([], [], **branch | _SAMPLE)
        if (failed := np.isnan(y) & (line["failure"] != "").values).any():
            ax.plot(
                points[failed], np.full(failed.sum(), 0.04), transform=ax.get_xaxis_transform(), **_FAILED
            )
            key["failed"] = Line2D([], [], **_FAILED)
        if np.isposinf(y).any():
            key["infinite"] = style.mark_infinite(ax, points[np.isposinf(y)])
        if (warned := np.isfinite(y) & _is_warned(line)).any():
            (key["with a warning"],) = ax.plot(points[warned], y[warned], **style.WARNED)
    known = values.values[np.isfinite(values.values)]
    if values.name == "r0":
        key["R0 = 1"] = ax.axhline(1, color="black", linewidth=0.8, linestyle=":")
        if len(known) and 0 < 100 * known.min() < known.max():
            ax.set_yscale("log")
    elif len(known) and np.ptp(known) < maps.NOISE * abs(known[0]):
        # Or else round-off would fill the panel.
        ax.set_ylim(*sorted((0.9 * known[0], 1.1 * known[0])))


def _is_warned(part: "xr.Dataset") -> np.ndarray:
    return (part["warnings"] != "").values if "warnings" in part else np.zeros(part["r0"].shape, bool)


def _norm(name: str, values: np.ndarray) -> Normalize:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    if name != "R0":
        margin = 0.1 * abs(high) if high - low < maps.NOISE * abs(high) else 0.0
        return Normalize(low - margin, high + margin)
    if low > 0 and max(high, 1 / low) > 30:
        return LogNorm(min(low, 1 / high), max(high, 1 / low))
    reach = max(high - 1, 1 - low, 1e-6)
    return TwoSlopeNorm(1, max(1 - reach, 0), 1 + reach)


def _phases(
    ax: Axes, part: "xr.Dataset", values: "xr.DataArray", norm: Normalize, x: str, y: str, key: Key
) -> None:
    part, field = part.transpose(y, x, ...), values.transpose(y, x).values
    xs, ys = part[x].values, part[y].values
    _choose_scale(ax.set_xscale, xs)
    _choose_scale(ax.set_yscale, ys)
    edges = []
    for axis, points in ((ax.xaxis, xs), (ax.yaxis, ys)):
        scale = axis.get_transform()
        edges.append(scale.inverted().transform(maps.edges_around(scale.transform(points.astype(float)))))
    colours = colormaps["RdBu_r" if values.name == "r0" else "viridis"].with_extremes(bad="lightgrey")
    field = np.where(np.isposinf(field), norm.vmax or 0.0, field)
    bar = ax.figure.colorbar(ax.pcolormesh(edges[0], edges[1], field, norm=norm, cmap=colours), ax=ax)
    if isinstance(norm, TwoSlopeNorm):
        bar.ax.set_yscale("linear")
    bar.ax.tick_params(labelsize=8)
    if (part["r0"] > 1 + 1e-9).any() and (part["r0"] < 1 - 1e-9).any():
        line = ax.contour(
            xs, ys, np.log(part["r0"].values.clip(1e-3, 1e9)), [0], colors="black", linewidths=1.5
        )
        line.set_path_effects([withStroke(linewidth=3.5, foreground="white")])
        key["R0 = 1"] = Line2D([], [], color="black")
    if values.name != "r0" and (unstable := (part["stable"] == 0).values).any():
        rows, columns = np.nonzero(unstable)
        look: Key = {"marker": "o", "markersize": 4, "color": "black", "markerfacecolor": "white"}
        (key["unstable"],) = ax.plot(xs[columns], ys[rows], linestyle="", clip_on=False, **look)
    if (warned := _is_warned(part)).any():
        rows, columns = np.nonzero(warned)
        look = style.WARNED | {"markersize": 6, "clip_on": False}
        (key["with a warning"],) = ax.plot(xs[columns], ys[rows], **look)
    if np.isnan(field).any():
        key["no value"] = Patch(color="lightgrey")
    ax.set(ylabel=style.plain(y), xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
