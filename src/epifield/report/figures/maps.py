"""One field on one Axes: a line in 1-D, an image in 2-D, a slice in 3-D."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from .style import BLUE, INK, PANEL, TICKS, Block, Numbers, Panel, columns_for, plain

if TYPE_CHECKING:
    import xarray as xr

# Pale at the low end, so that borders show on it, but never as white as the page.
COLOUR_MAP = ListedColormap(colormaps["YlGnBu"](np.linspace(0.08, 1, 256)))
# Differences below this share of a field's size are the solvers' noise.
NOISE = 1e-6
# A scale is logarithmic if the peak is so many times the median, and then spans at most this ratio.
_SKEWED, _LOG_SPAN = 30, 1e5
MOST_PIXELS = 1200


def space(data: "xr.Dataset | xr.DataArray") -> list[str]:
    return [axis for axis in "xyz" if axis in data.dims]


def sliced(dataset: "xr.Dataset", guide: "xr.DataArray") -> "xr.Dataset":
    """In 3-D, the plane of constant z where `guide` peaks; of equal ones the fullest, then the middle."""
    if len(space(dataset)) < 3:
        return dataset
    layers = guide.transpose("z", ...).values.reshape(dataset.sizes["z"], -1)
    known = np.isfinite(layers)
    peaks = np.where(known, layers, -np.inf).max(axis=1)
    is_top = peaks >= peaks.max() - NOISE * abs(peaks.max())
    off_centre = np.abs(np.arange(len(peaks)) - len(peaks) // 2)
    return dataset.isel(z=int(np.lexsort((off_centre, -known.sum(axis=1), ~is_top))[0]))


def slice_note(dataset: "xr.Dataset") -> str:
    if "z" in dataset.coords and "z" not in dataset.dims:
        return f"slice at z = {float(dataset['z']):.4g}"
    return ""


def raster(field: "xr.DataArray", most: int = MOST_PIXELS) -> np.ndarray:
    """The values with rows before columns, averaged down to at most `most` along each axis."""
    return shrunk(field.transpose(*reversed(space(field))).values, most)


def shrunk(values: np.ndarray, most: int) -> np.ndarray:
    values = values.astype(float)
    if max(values.shape, default=1) <= most:
        return values
    counts = (~np.isnan(values)).astype(np.int32)
    sums = np.where(counts, values, 0.0)
    for axis, size in enumerate(values.shape):
        starts = np.arange(min(size, most)) * size // min(size, most)
        sums, counts = np.add.reduceat(sums, starts, axis), np.add.reduceat(counts, starts, axis)
    return np.where(counts, sums / np.maximum(counts, 1), np.nan)


def extent(dataset: "xr.Dataset") -> list[float]:
    """The outer edges along each axis. A single cell does not tell its width, and is given 1."""
    edges = []
    for axis in space(dataset):
        centres = dataset[axis].values
        half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
        edges += [float(centres[0] - half), float(centres[-1] + half)]
    return edges


def edges_around(points: np.ndarray) -> np.ndarray:
    """Of the cells of a mesh: the first point, midway between each two, and the last."""
    return np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])


def proportion(dataset: "xr.Dataset") -> float:
    """Height over width of a plane as it is drawn: true to scale unless that would make a sliver."""
    left, right, bottom, top = extent(dataset)[:4]
    return float(np.clip((top - bottom) / (right - left), 0.25, 2.5))


def block(panels: Sequence[Panel], dataset: "xr.Dataset") -> Block:
    """The layout of panels that each show a field of `dataset`."""
    if len(space(dataset)) < 2:
        return panels, columns_for(len(panels)), PANEL
    ratio = proportion(dataset)
    columns = 2 if len(panels) == 4 and ratio < 1.1 else columns_for(len(panels))
    side = 3.2 if columns < 3 else 2.7
    return panels, columns, (side * min(1, 1 / ratio) + 1.3, side * min(1, ratio) + 0.8)


def span(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    # Numbers on the verge of underflow make no scale.
    return (float(known.min()), float(known.max())) if (np.abs(known) > 1e-250).any() else (0.0, 0.0)


def is_flat(values: np.ndarray) -> bool:
    low, high = span(values)
    return high - low <= NOISE * max(abs(low), abs(high)) and not np.isinf(values).any()


def value_range(values: np.ndarray) -> tuple[float, float]:
    """Limits for a linear scale, which round-off never fills. They start at 0 if the values come near it."""
    low, high = span(values)
    if high - low <= NOISE * max(abs(low), abs(high)):
        return (min(0.0, 2 * low), max(0.0, 2 * high)) if high else (0.0, 1.0)
    return (0.0 if -NOISE * high < low < 0.25 * high else low), high


def padded_range(values: np.ndarray) -> tuple[float, float]:
    low, high = value_range(values)
    return low - 0.04 * (high - low), high + 0.06 * (high - low)


def colour_scale(values: np.ndarray) -> Normalize:
    """Logarithmic where a few peaks would leave all else in one colour."""
    low, high = value_range(values)
    positive = values[(values > 0) & np.isfinite(values)]
    if low >= 0 and not is_flat(values) and positive.size and high > _SKEWED * np.median(positive):
        return LogNorm(max(float(np.quantile(positive, 0.01)), high / _LOG_SPAN), high)
    return Normalize(low, high)


def clipped(values: np.ndarray, norm: Normalize) -> np.ndarray:
    """Zeros take the lowest colour of a logarithmic scale. Only cells outside the domain stay blank."""
    return np.clip(values, norm.vmin, norm.vmax)


def draw_field(
    ax: Axes, dataset: "xr.Dataset", field: "xr.DataArray", colour: str = BLUE, label: str = ""
) -> None:
    """A field of `dataset` on a scale of its own. `colour` is that of a line, `label` names the values."""
    if len(space(field)) == 3:
        dataset = sliced(dataset, field)
        field = field.sel(z=dataset["z"])
    if len(space(field)) == 1:
        draw_line(ax, dataset, field.values, color=colour)
        ax.set(ylim=padded_range(field.values), ylabel=plain(label))
        return
    values = raster(field)
    explain_colours(ax, draw_image(ax, dataset, values, colour_scale(values)), values, label)


def draw_line(ax: Axes, dataset: "xr.Dataset", values: np.ndarray, **look: Any) -> Any:
    left, right = extent(dataset)
    edges = np.linspace(left, right, len(values) + 1)
    marker = "o" if len(values) < 8 else ""
    (line,) = ax.plot((edges[1:] + edges[:-1]) / 2, values, marker=marker, markersize=3, **look)
    ax.set(xlim=edges[[0, -1]], xlabel=space(dataset)[0])
    return line


def draw_image(
    ax: Axes, dataset: "xr.Dataset", values: np.ndarray, norm: Normalize, colour_map: Any = COLOUR_MAP
) -> Any:
    """`values` come from `raster`. A map gets its borders."""
    left, right, bottom, top = extent(dataset)
    image = ax.imshow(
        clipped(values, norm),
        cmap=colour_map,
        norm=norm,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="auto",
        interpolation="nearest",
    )
    ax.set_box_aspect(proportion(dataset))
    unit = ""
    if "borders" in dataset:
        ax.plot(*borders(dataset).T, color="black", alpha=0.55, linewidth=0.35, scalex=False, scaley=False)
        unit = " (km)"
    across, up = space(dataset)
    ax.set(xlabel=across + unit, ylabel=up + unit)
    if "patches" in dataset.attrs:
        hide_axes(ax)
    return image


def hide_axes(ax: Axes) -> None:
    ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
    ax.spines[:].set_visible(False)


def name_patches(ax: Axes, dataset: "xr.Dataset") -> None:
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.6}
    for name, place in dataset.attrs.get("patches", {}).items():
        look: dict[str, Any] = {"ha": "center", "va": "bottom", "fontsize": 6.5, "color": INK, "bbox": box}
        ax.annotate(plain(name[:20]), place, (0, 7), textcoords="offset points", **look)


def borders(dataset: "xr.Dataset") -> np.ndarray:
    """Lines parted by NaN, without the points that lie too close together to be seen."""
    points = dataset["borders"].values
    left, right, bottom, top = extent(dataset)
    pixels = np.floor(points * (MOST_PIXELS / max(right - left, top - bottom)))
    return points[np.append(True, (pixels[1:] != pixels[:-1]).any(axis=1))]


def explain_colours(ax: Axes, image: ScalarMappable, values: np.ndarray, label: str = "") -> None:
    if is_flat(values):
        say_constant(ax, values)
    else:
        colour_bar(ax, image, label)


def colour_bar(ax: Axes, image: ScalarMappable, label: str = "") -> Any:
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)))
    bar.outline.set_visible(False)
    bar.ax.tick_params(which="both", labelsize=8, labelcolor=INK, length=2)
    bar.set_label(plain(label), fontsize=9, color=INK)
    if isinstance(image.norm, LogNorm):
        bar.minorticks_off()
    else:
        bar.locator, bar.formatter = MaxNLocator(**TICKS), Numbers()
        bar.ax.yaxis.get_offset_text().set(fontsize=8, ha="left")
    return bar


def say_constant(ax: Axes, values: np.ndarray) -> None:
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.9, "boxstyle": "round"}
    text = f"{span(values)[1]:.5g} everywhere"
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", fontsize=9, bbox=box)
