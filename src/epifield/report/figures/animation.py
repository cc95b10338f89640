"""A simulation as an animated GIF."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ...analysis.run import Run
from ...errors import InputError
from ...files.stored.output import replacing
from ...progress import progress
from ..words.text import evenly
from . import maps, style
from .frames import Frames, finished, palette, read_frames
from .plot import stored_kind
from .simulation_figures import time_axis, time_values

if TYPE_CHECKING:
    import xarray as xr

_MOST_FRAMES, _SECONDS = 150, 6.0

#: Shows the frame with this number, and returns the artists to draw again.
Update = Callable[[int], list[Artist]]


def animate(simulation: "xr.Dataset | Run", path: str | os.PathLike[str]) -> Path:
    """Write the fields of a `simulation`, or of a run's, to `path` as a GIF that loops.

    It takes up to 150 of the saved times, evenly.

        ef.animate(ef.simulate(ef.load("sir")), "outbreak.gif")
    """
    target = style.destination(path, [".gif"])
    dataset = simulation.simulation if isinstance(simulation, Run) else simulation
    if stored_kind(dataset) != "simulation":
        raise InputError("only a simulation can be animated", "Pass what simulate or run returned.")
    dataset = finished(dataset)
    frames = read_frames(dataset, evenly(dataset.sizes["time"], _MOST_FRAMES), 400)
    updates: list[Update] = []
    panels = [partial(_panel, frames, name, updates) for name in frames.fields]
    # The title's last line is left empty for the time.
    figure = style.arrange(f"{dataset.attrs.get('title', '')}\n", maps.block(panels, frames.dataset))
    labels = [", ".join(filter(None, [label, maps.slice_note(frames.dataset)])) for label in frames.labels]
    with style.drawing():
        first, *others = _pictures(figure, updates, labels)
    pause = int(np.clip(1000 * _SECONDS / len(labels), 40, 700))
    with replacing(target) as draft:
        first.save(draft, "gif", save_all=True, append_images=others, duration=pause, loop=0, optimize=False)
    return target


def _panel(frames: Frames, name: str, updates: list[Update], ax: Axes) -> None:
    dataset, stack = frames.dataset, frames.fields[name]
    style.caption(ax, name)
    if stack.ndim == 3:
        norm = maps.colour_scale(stack)
        image = maps.draw_image(ax, dataset, stack[0], norm)
        maps.colour_bar(ax, image)

        def paint(at: int) -> list[Artist]:
            image.set_data(maps.clipped(stack[at], norm))
            return [image, *ax.lines]

        updates.append(paint)
        return
    colour = palette(dataset)[name]
    if stack.ndim == 2:
        line = maps.draw_line(ax, dataset, stack[0], color=colour)
    else:
        (line,) = ax.plot(time_values(dataset), stack, color=colour, marker="o", markevery=[-1])
        time_axis(ax, dataset)
    ax.set_ylim(maps.padded_range(stack))
    x = line.get_xdata()

    def move(at: int) -> list[Artist]:
        line.set_data((x, stack[at]) if stack.ndim == 2 else (x[: at + 1], stack[: at + 1]))
        return [line]

    updates.append(move)


def _pictures(figure: Figure, updates: list[Update], labels: list[str]) -> Iterator[Image.Image]:
    """The axes are drawn once, and only what changes is drawn for each frame."""
    canvas: Any = FigureCanvasAgg(figure)
    for update in updates:
        for artist in update(0):
            artist.set_visible(False)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    foot = figure.texts[0].get_window_extent().y0 / figure.bbox.height
    clock = figure.text(0.5, foot, "", ha="center", va="bottom", fontsize=11, color=style.INK)

    def picture(at: int) -> Image.Image:
        canvas.restore_region(background)
        clock.set_text(labels[at])
        for artist in [clock, *(artist for update in updates for artist in update(at))]:
            artist.set_visible(True)
            figure.draw_artist(artist)
        return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    # One table of colours for all frames, or they would flicker.
    samples = np.vstack([np.asarray(picture(int(at))) for at in evenly(len(labels), 3)])
    table = Image.fromarray(samples).quantize(255, Image.Quantize.MAXCOVERAGE)
    # Quantising would tint the background.
    shades = np.reshape(table.getpalette() or [], (-1, 3))
    shades[shades.min(axis=1) >= 248] = 255
    table.putpalette(shades.ravel().tolist())
    with progress("Animating", len(labels)) as advance:
        for at in range(len(labels)):
            yield picture(at).quantize(palette=table, dither=Image.Dither.NONE)
            advance(at + 1)
