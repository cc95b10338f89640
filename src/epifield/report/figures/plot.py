"""The figure of any result, in one call."""

import os
from functools import singledispatch
from typing import Any

from matplotlib.figure import Figure

from ...analysis.continuation.branch import Branch
from ...analysis.equilibrium.equilibrium import Equilibrium
from ...analysis.fronts.speed import Speed
from ...analysis.inference.fit import Fit
from ...analysis.inference.forecast import Backtest
from ...analysis.inference.predictive import Forecast
from ...analysis.inference.rank import Ranking
from ...analysis.periodic.cycle import Cycle
from ...analysis.reproduction.r0 import R0
from ...analysis.reproduction.threshold import Threshold
from ...analysis.result import FORMAT
from ...analysis.run import Run
from ...analysis.sensitivity import Sensitivity
from ...errors import InputError
from ..words.basis import basis
from ..words.text import equilibrium_title
from . import maps, style
from .branch_figures import draw_branch
from .cycle_figures import draw_cycle
from .field_figures import draw_equilibrium, draw_risk, equilibrium_panels, field_names, heading, risk_blocks
from .fit_figures import draw_fit, draw_ranking
from .forecast_figures import draw_backtest, draw_forecast
from .parameter_figures import draw_sensitivity, draw_threshold
from .patch_maps import painted
from .simulation_figures import arrival_blocks, curve_panels, draw_simulation
from .speed_figures import draw_speed
from .sweep_figures import draw_sweep


def plot(result: Any, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw a `result`, or a Dataset that came from one.

    The figure is saved if a `path` is given that ends in .png, .svg or .pdf.

        ef.plot(ef.simulate(ef.load("sir")), "outbreak.pdf")
    """
    target = None if path is None else style.destination(path)
    figure = draw(result)
    if target is not None:
        style.save(figure, target)
    return figure


def stored_kind(result: Any) -> str | None:
    """Which result a Dataset holds."""
    attrs = result.attrs if hasattr(result, "data_vars") else {}
    if attrs.get("epifield_format", FORMAT) > FORMAT:
        raise InputError("this result was stored by a later release", "Upgrade epifield.")
    return attrs.get("epifield_result")


@singledispatch
def draw(result: Any) -> Figure:
    """The figure of a result. The plain case is an xarray Dataset, which says what it holds."""
    match stored_kind(result):
        case "r0":
            return draw_risk(result)
        case "equilibrium":
            return draw_equilibrium(result)
        case "simulation":
            return draw_simulation(result)
        case "arrival":
            return style.arrange(result.attrs["title"], *arrival_blocks(result))
        case "sweep":
            return draw_sweep(result)
    raise InputError(
        f"this {type(result).__name__} is not a result of epifield",
        "Pass what r0, equilibrium, simulate or another analysis returned. One field has its own .plot().",
    )


draw.register(Branch, draw_branch)
draw.register(Threshold, draw_threshold)
draw.register(Sensitivity, draw_sensitivity)
draw.register(Cycle, draw_cycle)
draw.register(Speed, draw_speed)
draw.register(Fit, draw_fit)
draw.register(Ranking, draw_ranking)
draw.register(Forecast, draw_forecast)
draw.register(Backtest, draw_backtest)


@draw.register
def _risk(result: R0) -> Figure:
    return style.footnoted(draw_risk(result.fields), basis(result.notes))


@draw.register
def _steady(result: Equilibrium) -> Figure:
    return style.footnoted(draw_equilibrium(result.fields, equilibrium_title(result)), basis(result.notes))


@draw.register
def _overview(run: Run) -> Figure:
    """The curves over time, the risk maps and the equilibrium."""
    guide = run.r0.fields if run.r0 else run.simulation.isel(time=-1)
    risk = maps.sliced(guide, guide[field_names(guide)[-1]])
    curves = curve_panels(run.simulation)[:3]
    blocks = [(curves, len(curves), style.PANEL), *(risk_blocks(risk) if run.r0 else [])]
    if run.cycle is not None and run.cycle.fields is not None:
        totals = curve_panels(run.cycle.fields, " over the cycle")[:2]
        blocks.append((totals, len(totals), style.PANEL))
    if run._shown_equilibrium is not None:
        fields = painted(run._shown_equilibrium.fields)
        plane = fields.sel(z=risk["z"]) if "z" in fields.dims else fields
        steady = equilibrium_panels(plane, " at equilibrium")
        blocks.append(maps.block(steady, fields if "patches" in fields.attrs else risk))
    shown = [run.r0, run.cycle if run._is_cycle_instead else run.equilibrium]
    text = basis(note for part in shown if part is not None for note in part.notes)
    figure = style.arrange(heading(risk, f"R0 = {run.r0.value:.5g}" if run.r0 else "R0 is infinite"), *blocks)
    return style.footnoted(figure, f"{text} The simulation has all seasons and events." if text else "")
