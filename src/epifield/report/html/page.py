"""The report of a run: one HTML page that needs no other file and no network."""

import io
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import jinja2
from PIL import Image

from ...analysis.run import Run
from ...files.tabular.spelling import counted
from ...space.grid import Grid
from ...space.space import Space
from ...version import __version__
from ..words import events, text
from . import equations
from .pictures import picture_task, slider_task
from .views import Slider, data_address

_LIBRARIES = ("numpy", "scipy", "numba", "pyamg", "xarray", "matplotlib")
# Only a scenario that holds arrays is longer than this.
_LONGEST_SCENARIO = 200_000
_PIXELS_PER_INCH = 100


def page(run: Run, drawn: Mapping[str, bytes] | None = None, frames: Slider | None = None) -> str:
    """`drawn` are the PNG figures of the run's parts, and `frames` its slider, if they are at hand."""
    drawn = drawn or {stem: picture_task(part)() for stem, part in run._parts().items()}
    scenario, steady, simulation = run.scenario, run._shown_equilibrium, run.simulation
    dimension, source = len(set("xyz") & set(simulation.dims)), scenario.to_toml(run.folder)
    notes = [*run.notes, *(run.r0.notes if run.r0 else [])]
    notes += [f"On the equilibrium: {note}" for note in (steady.notes if steady else []) if note not in notes]
    notes += [f"On the cycle: {note}" for note in (run.cycle.notes if run.cycle else []) if note not in notes]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epifield.report.html"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = text.number
    return environment.get_template("report.html").render(
        run=run,
        text=text,
        notes=notes,
        steady=steady,
        figures={stem: _figure(png) for stem, png in drawn.items()},
        dimension=dimension,
        has_patches=run._space.is_network,
        domain=_domain(run._space),
        equations=equations.equations(scenario, dimension),
        edges=equations.edges(scenario),
        kernels=equations.kernels(scenario, dimension),
        events=events.listed(scenario, simulation),
        definitions={
            name: equations.definitions(scenario, name)
            for name in ("parameters", "initial", "history", "measures")
        },
        has_memory="time_order" in scenario.to_dict()["model"],
        compartments=simulation["compartment"].values.tolist(),
        trajectory=text.simulation_table(simulation),
        slider=frames or slider_task(simulation)(),
        source=source if len(source) <= _LONGEST_SCENARIO else None,
        versions={"epifield": __version__, "Python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
    )


def _figure(png: bytes) -> dict[str, Any]:
    image = Image.open(io.BytesIO(png))
    width, height = (round(side * _PIXELS_PER_INCH / round(image.info["dpi"][0])) for side in image.size)
    return {"address": data_address(png), "width": width, "height": height}


def _domain(space: Space) -> str:
    if space.is_network:
        patches = counted(space.size, "patch", "patches")
        return f"The domain has {patches}. Compartments are numbers of people in each, and ∫ is their sum."
    if not isinstance(space, Grid):
        return "The population is well mixed."
    if space.geography is not None:
        shape = f"a map, in {space.size:,} cells of {space.spacing[0]:g} km"
    else:
        sides = zip(space.low, space.shape, space.spacing, strict=True)
        box = " × ".join(
            f"[{low:.6g}, {round(low + count * step, 12) + 0.0:.6g}]" for low, count, step in sides
        )
        shape = f"{'' if space.mask is None else 'a part of '}{box}, in {space.size:,} cells"
    return f"The domain Ω is {shape}, and its edge is {space.edge}. Compartments are densities."
