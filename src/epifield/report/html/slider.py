"""The frames under the page's time slider: a small PNG or an SVG path for each compartment and time."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize, to_hex
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ..figures import maps
from ..figures.frames import palette, read_frames, shown_compartments, time_labels
from ..figures.patch_maps import has_places
from ..figures.style import TICKS
from ..words.text import evenly
from .views import Slider, Ticks, View, data_address

if TYPE_CHECKING:
    import xarray as xr

_MOST_FRAMES, _MOST_PIXELS, _MOST_POINTS = 121, 256, 400
# Paths are drawn in a square of this side. Images have so many shades, and one more for outside.
_SIDE, _SHADES = 1000, 128


def slider(simulation: "xr.Dataset") -> Slider:
    times, colour = evenly(simulation.sizes["time"], _MOST_FRAMES), palette(simulation)
    dimension = 2 if has_places(simulation) else len(maps.space(simulation))
    if dimension == 0:
        return _growing_curves(simulation.isel(time=times))
    frames = read_frames(simulation, times, _MOST_POINTS if dimension == 1 else _MOST_PIXELS)
    edges = maps.extent(frames.dataset)
    if dimension == 1:
        views = []
        for name, stack in frames.fields.items():
            norm = Normalize(*maps.padded_range(stack))
            # Each end is drawn out to the edge, so that even one cell makes a line.
            x = np.concatenate([[0], (np.arange(stack.shape[1]) + 0.5) / stack.shape[1], [1]])
            paths = [_path(x, _share(np.pad(values, 1, "edge"), norm)) for values in stack]
            views.append(View(name, paths, _ticks(norm), colour[name]))
        return Slider(frames.labels, views, "x", _ticks(Normalize(edges[0], edges[1])))
    scales = {name: maps.colour_scale(stack) for name, stack in frames.fields.items()}
    views = [
        View(name, [_image(values, norm) for values in frames.fields[name]], _ticks(norm))
        for name, norm in scales.items()
    ]
    borders = ""
    if "borders" in frames.dataset:
        x, y = maps.borders(frames.dataset).T
        borders = _path((x - edges[0]) / (edges[1] - edges[0]), (y - edges[2]) / (edges[3] - edges[2]))
    return Slider(
        frames.labels,
        views,
        proportion=maps.proportion(frames.dataset),
        borders=borders,
        gradient=", ".join(to_hex(maps.COLOUR_MAP(share)) for share in np.linspace(0, 1, 12)),
        note=maps.slice_note(frames.dataset),
    )


def _growing_curves(simulation: "xr.Dataset") -> Slider:
    """Where nothing can be mapped, the totals are drawn up to the chosen time."""
    times, colour, views = simulation["time"].values, palette(simulation), []
    across = Normalize(0, times[-1] or 1.0)
    for name in shown_compartments(simulation):
        values = simulation["totals"].sel(compartment=name).values
        norm = Normalize(*maps.padded_range(values))
        x, y = _share(times, across), _share(values, norm)
        paths = [_path(x[: at + 1], y[: at + 1]) + "h0" for at in range(len(times))]
        views.append(View(name, paths, _ticks(norm), colour[name]))
    return Slider(time_labels(simulation), views, "t", _ticks(across), first=len(times) - 1)


def _share(values: np.ndarray, norm: Normalize) -> np.ndarray:
    return np.ma.filled(norm(maps.clipped(values, norm)), np.nan)


def _path(x: np.ndarray, y: np.ndarray) -> str:
    """Through points in the unit square, with a gap at each NaN."""
    known = np.isfinite(y)
    moves = np.where(np.append(False, known[:-1]), " ", "M")[known].tolist()
    points = np.rint(_SIDE * np.column_stack([x, 1 - y])[known]).astype(int).tolist()
    return "".join(f"{move}{a},{b}" for move, (a, b) in zip(moves, points, strict=True))


def _image(values: np.ndarray, norm: Normalize) -> str:
    shades = np.nan_to_num(np.rint(_share(values, norm) * (_SHADES - 1)), nan=_SHADES)
    image, content = Image.fromarray(shades[::-1].astype(np.uint8)), io.BytesIO()
    image.putpalette(maps.COLOUR_MAP(np.linspace(0, 1, _SHADES), bytes=True)[:, :3].tobytes() + b"\xff" * 3)
    image.save(content, "png", transparency=_SHADES)
    return data_address(content.getvalue())


def _ticks(norm: Any) -> Ticks:
    low, high = norm.vmin, norm.vmax
    if isinstance(norm, LogNorm):
        values = 10.0 ** np.arange(np.ceil(np.log10(low)), np.floor(np.log10(high)) + 1)
    else:
        values = np.asarray(MaxNLocator(**TICKS).tick_values(low, high))
    inside = [value for value in values if -1e-9 <= norm(value) <= 1 + 1e-9]
    return [(round(100 * float(norm(value)), 2), f"{value:,.8g}") for value in inside]
