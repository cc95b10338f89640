"""Observed against fitted counts, the map of what is left over, and a ranking."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ...analysis.inference.fit import Fit
from ...analysis.inference.misfit import totals
from ...analysis.inference.rank import Ranking
from . import maps, style
from .case_panels import (
    chosen_regions,
    count_axes,
    draw_counts,
    draw_reproduction,
    has_places,
    on_regions,
    with_legend,
)
from .simulation_figures import event_lines
from .style import BLUE, GREY, INK, RED

_BAND = "95% of counts, if the estimates were exact\n(their own uncertainty is not included)"
# Without a map, more groups than this go unnamed.
_NAMED_GROUPS = 25


def draw_fit(fit: Fit) -> Figure:
    spec, is_mapped = fit._spec, has_places(fit._space)
    rows, title = chosen_regions(spec, np.nansum(spec.observations.counts, axis=1))
    series = [partial(_series, fit, row) for row in rows]
    summary = [partial(_scatter, fit)]
    if fit.reproduction is not None:
        summary.append(partial(draw_reproduction, fit.reproduction))
    if is_mapped and spec.observations.regions:
        summary.append(partial(_residual_map, fit))
    summary += [partial(_group_map if is_mapped else _group_list, fit, name) for name in fit.groups]
    if spec.observations.regions:
        columns = 2 if len(summary) in (1, 2, 4) else 3
        blocks = (series, style.columns_for(len(series)), (2.7, 1.8)), (summary, columns, (4.0, 3.7))
        figure = style.arrange(title, *blocks)
    else:
        figure = style.arrange(title, (series + summary, max(len(summary) + 1, 2), (4.2, 3.4)))
    return with_legend(figure, columns=5)


def _series(fit: Fit, row: int, ax: Axes) -> None:
    counts = fit.counts.isel(region=row)
    edges, top = draw_counts(ax, fit._spec, row)
    label = "predicted from earlier counts" if fit.tracking else "fitted mean"
    ax.stairs(counts["fitted"], edges, baseline=None, label=label, color=BLUE, linewidth=1.3)
    ax.stairs(
        counts["high"], edges, baseline=counts["low"], fill=True, color=BLUE, alpha=0.2, lw=0, label=_BAND
    )
    firings = fit._firings + edges[-1] - fit._spec.observations.edges[-1]
    if len(shown := firings[firings >= edges[0]]):
        event_lines(ax, shown).set_label("events")
    count_axes(ax, fit._spec, row, edges, max(float(counts["high"].max()), top))


def _group_map(fit: Fit, name: str, ax: Axes) -> None:
    effect = next(effect for effect in fit._spec.effects if effect.name == name)
    values = np.array([fit.groups[name]["estimates"][group] for group in effect.groups])
    maps.colour_bar(ax, on_regions(ax, fit._space, values[effect.membership], "viridis", Normalize()), name)
    style.caption(ax, f"The estimates of {name}")


def _group_list(fit: Fit, name: str, ax: Axes) -> None:
    values, intervals = (fit.groups[name][key] for key in ("estimates", "intervals"))
    order = sorted(values, key=values.get)
    ax.hlines(range(len(order)), *np.transpose([intervals[group] for group in order]), color=BLUE)
    ax.plot([values[group] for group in order], range(len(order)), "o", ms=4, color=BLUE)
    ax.axvline(fit.estimates[name], color=GREY, linewidth=1)
    named = order if len(order) <= _NAMED_GROUPS else []
    ax.set_yticks(range(len(named)), map(style.plain, named))
    style.caption(ax, f"The estimates of {name}, with 95% intervals")


def _scatter(fit: Fit, ax: Axes) -> None:
    fitted, observed = (fit.counts[name].values.ravel() for name in ("fitted", "observed"))
    top = 1.5 * max(np.nanmax(fit._spec.observations.counts), fitted.max(), 10)
    ax.plot([0, top], [0, top], color=GREY, linewidth=1)
    ax.plot(fitted, observed, "o", ms=3, mew=0, color=INK, alpha=0.8 if len(fitted) < 200 else 0.35)
    ax.set_xscale("symlog", linthresh=1, linscale=0.4)
    ax.set_yscale("symlog", linthresh=1, linscale=0.4)
    ax.set(xlim=(-0.2, top), ylim=(-0.2, top), xlabel="fitted mean", ylabel="observed", box_aspect=1)
    style.caption(ax, "Every count that is not suppressed" if "at_most" in fit.counts else "Every count")


def _residual_map(fit: Fit, ax: Axes) -> None:
    observed, fitted = totals(fit._spec, fit.counts["fitted"].values)
    # Half a case on each side, so that none observed and none expected is a match.
    ratios = np.where(fit._spec.seen.any(axis=1), (observed + 0.5) / (fitted + 0.5), np.nan)
    widest = float(np.exp(np.nanmax(np.abs(np.log(ratios)))))
    limit = next((limit for limit in (1.5, 2, 3, 5) if widest <= limit), 10)
    areas = on_regions(ax, fit._space, ratios, "RdBu_r", LogNorm(1 / limit, limit))
    bar = maps.colour_bar(ax, areas, "observed / fitted")
    ends = (f"≤ 1/{limit:g}", f"≥ {limit:g}") if widest > limit else (f"1/{limit:g}", f"{limit:g}")
    bar.set_ticks([1 / limit, 1, limit], labels=[ends[0], "1", ends[1]])
    grey = "\n(grey: no counts)" if np.isnan(ratios).any() else ""
    style.caption(ax, f"Residuals, all periods together{grey}")


def draw_ranking(ranking: Ranking) -> Figure:
    names, fits = list(ranking.fits), list(ranking.fits.values())
    gaps = [fit.aic - fits[0].aic for fit in fits]
    columns = [("All periods", "AIC above the best (lower is better)", gaps, ".1f")]
    if ranking.naive is not None:
        scores = [*(ranking.scores[name] for name in names), ranking.naive]
        names.append("the same as last period")
        periods = f"{ranking.holdout} periods" if ranking.holdout > 1 else "period"
        for key, label, form in (
            ("log_score", "log score (higher is better)", ".2f"),
            ("mean_absolute_error", "mean absolute error (lower is better)", ".1f"),
        ):
            columns.append((f"Forecast of the last {periods}", label, [each[key] for each in scores], form))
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
