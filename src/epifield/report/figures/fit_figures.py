"""Observed against fitted counts, the map of what is left over, and a ranking."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ...analysis.fitting.fit import Fit
from ...analysis.fitting.rank import Ranking
from . import maps, style
from .style import BLUE, GREY, INK, RED

_MOST_REGIONS = 12
_BAND = "95% of counts, if the estimates were exact\n(their own uncertainty is not included)"


def draw_fit(fit: Fit) -> Figure:
    observed = fit._problem.observations.counts
    by_size = np.argsort(-np.nansum(observed, axis=1), kind="stable")
    rows = by_size[~np.isnan(observed[by_size]).all(axis=1)]
    title, reporting = fit.scenario.title, len(rows)
    if reporting > _MOST_REGIONS:
        # The largest alone would hide how the model does where it arrives late.
        rows = rows[np.linspace(0, reporting - 1, _MOST_REGIONS).round().astype(int)]
        title += f"\n{_MOST_REGIONS} of {reporting} regions, evenly from the most cases to the fewest"
    series = [partial(_series, fit, row) for row in rows]
    summary = [partial(_scatter, fit)]
    if fit._problem.observations.regions:
        summary += [partial(_residual_map, fit)] * (fit._space.earth is not None)
        blocks = (series, style.columns_for(len(series)), (2.7, 1.8)), (summary, 2, (4.0, 3.7))
        figure = style.arrange(title, *blocks)
    else:
        figure = style.arrange(title, (series + summary, 2, (4.2, 3.4)))
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, fontsize=8.5, frameon=False)
    return figure


def _series(fit: Fit, row: int, ax: Axes) -> None:
    counts, seen = fit.counts.isel(region=row), fit._problem.observations
    edges = seen.edges
    size = 3.5 if len(edges) < 40 else 2
    ax.plot(
        (edges[1:] + edges[:-1]) / 2, counts["observed"], "o", ms=size, color=INK, zorder=3, label="observed"
    )
    if seen.slack.any():
        hidden = seen.slack[row] > 0
        ends = (counts[name].values[hidden] for name in ("at_least", "at_most"))
        ax.vlines(
            ((edges[1:] + edges[:-1]) / 2)[hidden], *ends, color=INK, lw=1.5, zorder=3, label="suppressed"
        )
    ax.stairs(counts["fitted"], edges, baseline=None, label="fitted mean", color=BLUE, linewidth=1.3)
    ax.stairs(
        counts["high"], edges, baseline=counts["low"], fill=True, color=BLUE, alpha=0.2, lw=0, label=_BAND
    )
    top = max(float(counts["high"].max()), np.nanmax((seen.counts + seen.slack)[row]), 1)
    start, lengths = fit.scenario._model.schedule.start, np.diff(edges)
    period = "period"
    if start is not None and np.ptp(lengths) == 0:
        period = {1: "day", 7: "week"}.get(lengths[0], f"{lengths[0]:g} days")
    ax.set(xlim=edges[[0, -1]], ylim=(-0.04 * top, 1.06 * top), ylabel=f"cases per {period}")
    ax.set_xlabel("t" if start is None else f"days since {start.date()}")
    ax.locator_params(axis="y", integer=True)
    style.caption(ax, seen.regions[row] if seen.regions else "The whole domain")


def _scatter(fit: Fit, ax: Axes) -> None:
    fitted, observed = (fit.counts[name].values.ravel() for name in ("fitted", "observed"))
    top = 1.5 * max(np.nanmax(fit._problem.observations.counts), fitted.max(), 10)
    ax.plot([0, top], [0, top], color=GREY, linewidth=1)
    ax.plot(fitted, observed, "o", ms=3, mew=0, color=INK, alpha=0.8 if len(fitted) < 200 else 0.35)
    ax.set_xscale("symlog", linthresh=1, linscale=0.4)
    ax.set_yscale("symlog", linthresh=1, linscale=0.4)
    ax.set(xlim=(-0.2, top), ylim=(-0.2, top), xlabel="fitted mean", ylabel="observed", box_aspect=1)
    style.caption(ax, "Every count" + " that is not suppressed" * ("at_most" in fit.counts))


def _residual_map(fit: Fit, ax: Axes) -> None:
    import shapely

    counts, geography = fit.counts, fit._space.earth
    assert geography is not None
    # A censored count enters as the number in its range that is nearest to the fitted one.
    seen = fit._problem.observations
    observed = np.clip(counts["fitted"].values, seen.counts - seen.slack, seen.counts + seen.slack)
    fitted = np.where(np.isnan(observed), 0, counts["fitted"].values).sum(axis=1)
    # Half a case on each side, so that none observed and none expected is a match.
    ratios = (np.nansum(observed, axis=1) + 0.5) / (fitted + 0.5)
    ratios[np.isnan(observed).all(axis=1)] = np.nan
    widest = float(np.exp(np.nanmax(np.abs(np.log(ratios)))))
    limit = next((limit for limit in (1.5, 2, 3, 5) if widest <= limit), 10)
    patches = []
    for outline in geography.outlines:
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(outline)))
        patches.append(
            PathPatch(Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings)))
        )
    areas = PatchCollection(patches, cmap="RdBu_r", norm=LogNorm(1 / limit, limit), ec="#555555", lw=0.3)
    areas.set_cmap(areas.get_cmap().with_extremes(bad=GREY))
    areas.set_array(np.ma.masked_invalid(ratios))
    ax.add_collection(areas)
    ax.autoscale_view()
    ax.set(aspect="equal", xlabel="x (km)", ylabel="y (km)")
    bar = maps.colour_bar(ax, areas, "observed / fitted")
    ends = (f"≤ 1/{limit:g}", f"≥ {limit:g}") if widest > limit else (f"1/{limit:g}", f"{limit:g}")
    bar.set_ticks([1 / limit, 1, limit], labels=[ends[0], "1", ends[1]])
    style.caption(
        ax, "Residuals, all periods together" + "\n(grey: no counts)" * bool(np.isnan(ratios).any())
    )


def draw_ranking(ranking: Ranking) -> Figure:
    names, fits = list(ranking.fits), list(ranking.fits.values())
    columns: list[tuple[str, str, list[float], str]] = [
        (
            "All periods",
            "AIC above the best (lower is better)",
            [fit.aic - fits[0].aic for fit in fits],
            ".1f",
        )
    ]
    if ranking.naive is not None:
        scores = [*(ranking.scores[name] for name in names), ranking.naive]
        names.append("the same as last period")
        later = (
            f"Forecast of the last {ranking.holdout} periods"
            if ranking.holdout > 1
            else "Forecast of the last period"
        )
        columns += [
            (later, "log score (higher is better)", [s["log_score"] for s in scores], ".2f"),
            (
                later,
                "mean absolute error (lower is better)",
                [s["mean_absolute_error"] for s in scores],
                ".1f",
            ),
        ]
    figure = style.new_figure(
        2.0 + 2.8 * len(columns), 0.9 + 0.4 * len(names), "Scenarios on the same counts"
    )
    axes: Any = figure.subplots(1, len(columns), sharey=True, squeeze=False)[0]
    for ax, (heading, label, values, form) in zip(axes, columns, strict=True):
        style.styled(ax)
        for row, value in enumerate(values):
            if np.isfinite(value):
                ax.plot(value, row, "o" if row < len(fits) else "D", color=BLUE if row < len(fits) else RED)
                ax.annotate(format(value, form), (value, row), (6, 3), textcoords="offset points", fontsize=8)
        ax.margins(x=0.25)
        if np.nanmin(values) >= 0:
            ax.set(xlim=np.array([-0.04, 1.2]) * (np.nanmax(values) or 1))
        ax.grid(axis="y", color=GREY, alpha=0.25)
        ax.set_xlabel(label)
        style.caption(ax, heading)
    axes[0].set_yticks(range(len(names)), [style.wrapped(name, 2.5, lines=2) for name in names])
    axes[0].set_ylim(len(names) - 0.5, -0.6)
    return figure
