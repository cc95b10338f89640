"""A forecast as fan charts, and its scores from a series of origins."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis.inference.forecast import Backtest
from ...analysis.inference.predictive import Forecast
from . import style
from .case_panels import chosen_regions, count_axes, draw_counts, draw_reproduction, with_legend
from .style import BLUE, GREY, RED

_BANDS = (("95%", 0.025, 0.975, "#d5e7f2"), ("80%", 0.1, 0.9, "#a6cde4"), ("50%", 0.25, 0.75, "#6eafd3"))
# The periods before the forecast that are shown: at least so many, and so many for each that is forecast.
_PAST, _PAST_FOR_EACH = 12, 3


def draw_forecast(result: Forecast) -> Figure:
    seen, periods = result._spec.observations, result.counts.sizes["time"]
    first = max(seen.counts.shape[1] - periods - max(_PAST, _PAST_FOR_EACH * periods), 0)
    rows, title = chosen_regions(result._spec, np.nansum(seen.counts[:, first:], axis=1))
    fans = [partial(_fan, result, row, first) for row in rows]
    size = (2.7, 1.9) if len(fans) > 1 else (5.5, 3)
    blocks: list[style.Block] = [(fans, style.columns_for(len(fans)), size)]
    if result.reproduction is not None:
        blocks.append(([partial(draw_reproduction, result.reproduction)], 1, (5.5, 2.4)))
    return with_legend(style.arrange(title, *blocks), columns=6)


def _fan(result: Forecast, row: int, first: int, ax: Axes) -> None:
    edges, top = draw_counts(ax, result._spec, row, first)
    points = result.counts["quantiles"].isel(region=row)
    ahead = edges[-1 - points.sizes["time"] :]
    ax.axvline(ahead[0], color=GREY, linewidth=0.8)
    ax.stairs(points.sel(level=0.5), ahead, baseline=None, color=BLUE, lw=1.4, zorder=2, label="median")
    for label, low, high, colour in _BANDS:
        lower, upper = points.sel(level=[low, high]).values.T
        ax.stairs(upper, ahead, baseline=lower, fill=True, color=colour, lw=0, label=label)
    count_axes(ax, result._spec, row, edges, max(top, float(points.sel(level=0.975).max())))


def draw_backtest(result: Backtest) -> Figure:
    origins, forecasts = list(result.forecasts), result.forecasts.values()

    def scores(key: str, heading: str, ax: Axes) -> None:
        (model,) = ax.plot(origins, [each.score[key] for each in forecasts if each.score], "o-", c=BLUE, ms=4)
        (naive,) = ax.plot(origins, [each.naive[key] for each in forecasts if each.naive], "D-", c=RED, ms=4)
        style.legend(ax, {"this model": model, "the same as last period": naive})
        finish(ax, heading)

    def coverage(ax: Axes) -> None:
        ax.axhline(90, color=GREY, linewidth=1)
        ax.plot(origins, [100 * (each.coverage or 0) for each in forecasts], "o-", color=BLUE, ms=4)
        ax.set(ylim=(0, 102), ylabel="%")
        finish(ax, "Counts within the band for 90%")

    def finish(ax: Axes, heading: str) -> None:
        ax.set_xlabel("origin (periods seen)")
        ax.locator_params(axis="x", integer=True)
        style.caption(ax, heading)

    panels: list[style.Panel] = [
        partial(scores, "log_score", "Log score (higher is better)"),
        partial(scores, "mean_absolute_error", "Mean absolute error"),
        coverage,
    ]
    return style.arrange(result.scenario.title, (panels, 3, style.PANEL))
