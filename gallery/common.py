"""What the scripts share: public data, panels, saving, and the approach to a limit."""

import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import epifield as ef

DOCS = Path(__file__).parent.parent / "docs"
PAGES = DOCS / "papers"
COLOURS = {"S": "#0072b2", "E": "#e69f00", "I": "#d55e00", "R": "#009e73"}
LIMIT: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 3)), "linewidth": 1.2}


class MissingDataError(Exception):
    """A script needs public data that are not at hand."""


def public_data(needed: str, page: str) -> Path:
    """The folder that EPIFIELD_DATA names, if it holds the `needed` one."""
    folder = os.environ.get("EPIFIELD_DATA")
    if not folder or not Path(folder, needed).is_dir():
        raise MissingDataError(f"EPIFIELD_DATA must name a folder that holds {needed}/: see {page}.")
    return Path(folder)


def panels(
    title: str, rows: int, columns: int, size: tuple[float, float] = (3.4, 2.7), **sharing: Any
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(columns * size[0], rows * size[1] + 0.6), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def shades(count: int) -> np.ndarray:
    """From light to dark, for an ordered family of curves."""
    return colormaps["viridis"](np.linspace(0.85, 0.15, count))


def legend_below(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def level(ax: Axes, value: float, label: str, right: bool = True, below: bool = False) -> None:
    """A labelled horizontal line."""
    ax.axhline(value, **LIMIT)
    ax.annotate(
        label,
        (0.99 if right else 0.01, value),
        (0, -4 if below else 3),
        xycoords=ax.get_yaxis_transform(),
        textcoords="offset points",
        ha="right" if right else "left",
        va="top" if below else "bottom",
    )


def save(figure: Figure, name: str, folder: Path = PAGES) -> None:
    """With a palette, which makes the file a third of the size."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    picture = (
        Image.open(content).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    )
    picture.save(folder / "pictures" / f"{name}.png", optimize=True)


def write_table(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Replace the table that follows <!-- table: NAME --> on a page."""
    lines = ["| " + " | ".join(row) + " |\n" for row in (header, ["---"] * len(header), *rows)]
    path, mark = PAGES / f"{page}.md", f"<!-- table: {name} -->\n"
    table = "\n" + "".join(lines)
    text, found = re.subn(rf"{mark}(\n(\|.*\n)+)?", lambda _: mark + table, path.read_text(encoding="utf-8"))
    if found != 1:
        raise LookupError(f"{path} needs the line {mark}")
    path.write_text(text, encoding="utf-8", newline="\n")


def infinitely_fast(scenario: ef.Scenario, *names: str) -> xr.Dataset:
    """The steady state of the limit problem: these compartments are flat, and gain and lose on average."""
    tables, flows = scenario.to_dict(), []
    for flow in tables["model"]["flows"]:
        route, _, rate = flow.partition(":")
        source, target = map(str.strip, route.split("->"))
        for end, half in ((source, f"{source} ->"), (target, f"-> {target}")):
            if end:
                flows.append(f"{half}: mean({rate})" if end in names else f"{half}: {rate}")
    settings: dict[str, Any] = {"model.flows": flows, "time.save": [1000]}
    for name in names:
        settings |= {f"movement.{name}": None, f"initial.{name}": f"mean({tables['initial'][name]})"}
    return ef.simulate(scenario.set(settings), tol=1e-6).isel(time=-1)


def approach(
    column: Sequence[Axes],
    title: str,
    states: Mapping[str, xr.Dataset],
    limit: Mapping[str, Any] | xr.Dataset,
    names: str = "SI",
) -> None:
    """Steady states on their way to a limit, one compartment in each panel of a column."""
    for ax, name in zip(column, names, strict=True):
        for (label, state), colour in zip(states.items(), shades(len(states)), strict=True):
            ax.plot(state["x"], state[name], color=colour, linewidth=2, label=label)
        if name in limit:
            ax.plot(state["x"], limit[name] + 0 * state["x"], label="limit", **LIMIT | {"color": "#ff7f0e"})
        if ax.get_subplotspec().is_first_col():
            ax.set_ylabel(name, rotation=0, labelpad=10)
    column[0].set_title(title, fontsize=11)
    column[-1].set_xlabel("x")
    column[-1].locator_params("x", nbins=5)
    handles, labels = max((ax.get_legend_handles_labels() for ax in column), key=lambda pair: len(pair[0]))
    column[-1].legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, -0.25), frameon=False)
