"""A fit, a ranking and forecasts in words."""

import datetime
import math
from collections.abc import Mapping

from ...analysis.inference.diagnostics import SAME_OPTIMUM
from ...analysis.inference.fit import Fit
from ...analysis.inference.forecast import Backtest
from ...analysis.inference.negative_binomial import DISPERSIONS
from ...analysis.inference.predictive import Forecast
from ...analysis.inference.rank import Ranking
from ...files.tabular.spelling import counted
from .text import describe, noted, number, table

# Longer tables by region or group are left to the files.
_SHOWN = 8
_NAIVE = "the same as last period"


@describe.register
def describe_fit(result: Fit) -> str:
    if result.dispersion is None:
        scatter = "Poisson counts"
    elif result.dispersion >= DISPERSIONS[1] / 100:
        scatter = "Negative binomial counts, which scatter no more than Poisson ones"
    else:
        scatter = f"Negative binomial counts with variance m + m²/{result.dispersion:.3g}"
    if result.tracking:
        scatter += ", given the state"
    agreed = sum(reached > result.log_likelihood - SAME_OPTIMUM for reached in result.starts)
    lines = [
        f"{'Tracked fit' if result.tracking else 'Fit'} to {_extent(result)}",
        *_estimates(result),
        f"  Log-likelihood {result.log_likelihood:.2f}, AIC {result.aic:.2f}; "
        f"reached from {agreed} of {counted(len(result.starts), 'start')}",
        f"  {scatter}",
        *_tracking(result),
    ]
    if result.forecast is not None:
        lines += _held_out(result.forecast)
    return "\n".join(lines + noted(result.notes))


@describe.register
def describe_ranking(result: Ranking) -> str:
    best = next(iter(result.fits.values()))
    header = ["", "unknowns", "log-likelihood", "AIC", "ΔAIC"]
    rows = []
    for name, fit in result.fits.items():
        size, delta = fit.aic / 2 + fit.log_likelihood, fit.aic - best.aic
        rows.append([name, f"{size:.3g}", f"{fit.log_likelihood:.1f}", f"{fit.aic:.1f}", f"{delta:.1f}"])
    legend = "  No periods were held out."
    if result.naive is not None:
        header += ["log score", "mean error"]
        rows = [row + _scores(result.scores[row[0]]) for row in rows]
        rows.append([_NAIVE, "", "", "", "", *_scores(result.naive)])
        legend = (
            f"  The log score (higher is better) and the mean absolute error are per count, for the last "
            f"{counted(result.holdout, 'period')},\n  forecast by a second fit that did not see them."
        )
    lines = [f"Ranking by AIC on {_extent(best)}", *table(header, rows), legend]
    for name, fit in result.fits.items():
        lines += ["", name, *_estimates(fit)]
    if result.notes:
        lines += ["", *noted(result.notes)]
    return "\n".join(lines)


def _figure(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def _extent(result: Fit) -> str:
    spec = result._spec
    regions, periods = spec.observations.counts.shape
    where = f"{counted(regions, 'region')} and " if spec.observations.regions else ""
    return f"{counted(len(spec.counts), 'count')} in {where}{counted(periods, 'period')}"


def _estimates(result: Fit) -> list[str]:
    start, rows = result.scenario._model.schedule.start, []
    for unknown in (each for each in result._spec.unknowns if each.name in result.estimates):
        value, (low, high) = result.estimates[unknown.name], result.intervals[unknown.name]
        # Enough digits to show how wide the interval is.
        digits = min(max(4, 2 + math.ceil(math.log10(max(abs(value) / ((high - low) or 1), 1)))), 10)
        rows.append(_row(unknown.name, value, low, high, digits))
        if unknown.is_date and start is not None:
            dates = [(start + datetime.timedelta(days=t)).date().isoformat() for t in (value, low, high)]
            rows.append(["  as a date", dates[0], f"{dates[1]} to {dates[2]}"])
    for name, effect in result.groups.items():
        values, intervals = effect["estimates"], effect["intervals"]
        rows.append(_row(f"{name}, in common", result.estimates[name], *result.intervals[name]))
        order = sorted(values, key=values.get, reverse=True)
        own = [_row(f"  {group}", values[group], *intervals[group]) for group in order]
        if len(own) > _SHOWN:
            own[3:-3] = [[f"  ({len(own) - 6} between)", "", ""]]
        rows += own
    return table(["", "estimate", "95% interval"], rows) if rows else []


def _row(label: str, value: float, low: float, high: float, digits: int = 4) -> list[str]:
    return [label, f"{value:.{digits}g}", f"{low:.{digits}g} to {high:.{digits}g}"]


def _tracking(result: Fit) -> list[str]:
    sizes, tracking = result.tracking, result._spec.tracking
    if sizes is None or tracking is None:
        return []
    lines = [
        f"  In a period, a region with m cases strays by the relative variance {sizes['chance']:.2g}/m + "
        f"{sizes['shocks']:.2g}², and {sizes['introductions']:.2g} cases come from outside"
    ]
    for name in tracking.random_walks:
        own = f", and by {sizes[f'regional_step.{name}']:.1%} in each region" if tracking.has_regions else ""
        lines.append(f"  {name} wanders by {sizes[f'step.{name}']:.1%} a period{own}")
    return lines + _reproduction(result)


def _reproduction(result: Fit | Forecast) -> list[str]:
    if result.reproduction is None:
        return []
    value, low, high = (float(result.reproduction[key][-1]) for key in ("value", "low", "high"))
    band = f" ({low:.3g} to {high:.3g})" if high > low else ""
    return [f"  The reproduction number at the last count is {value:.3g}{band}"]


def _scores(score: Mapping[str, float]) -> list[str]:
    return [_figure(score["log_score"], ".3f"), _figure(score["mean_absolute_error"], ".1f")]


def _held_out(result: Forecast) -> list[str]:
    if result.score is None or result.naive is None:
        return []
    rows = [["this model", *_scores(result.score)], [_NAIVE, *_scores(result.naive)]]
    return [
        f"Forecast of the last {counted(result.counts.sizes['time'], 'period')}, which the fit did not see",
        *table(["", "log score", "mean error"], rows),
        f"  A higher log score is better. The bands for 90% held {result.coverage:.0%} of the counts.",
    ]


@describe.register
def describe_forecast(result: Forecast) -> str:
    counts, titles = result.counts, result._spec.titles
    ends = [str(day)[:10] for day in counts["date"].values] if "date" in counts else counts["time"].values
    periods = sorted({0, len(ends) // 2, len(ends) - 1}) if len(ends) > 4 else range(len(ends))
    bands = counts["quantiles"].sel(level=[0.5, 0.05, 0.95]).values[:, periods]
    order = (-counts["mean"].values.sum(axis=1)).argsort(kind="stable")[:_SHOWN]
    rows = [
        [titles[row], *("{} ({} to {})".format(*map(number, band)) for band in bands[row])] for row in order
    ]
    lines = [
        f"Forecast of {counted(len(ends), 'period')}: the median count, and the range for 90%",
        *table(["until", *(str(ends[period]) for period in periods)], rows),
    ]
    if len(titles) > _SHOWN:
        lines.append(f"  These are the {_SHOWN} of {len(titles)} regions with the most cases to come.")
    return "\n".join(lines + _reproduction(result) + _held_out(result) + noted(result.notes))


@describe.register
def describe_backtest(result: Backtest) -> str:
    judged: list[tuple[object, Forecast | Backtest]] = [*result.forecasts.items(), ("mean", result)]
    rows = [
        [str(origin), *_scores(each.score), *_scores(each.naive), f"{each.coverage:.0%}"]
        for origin, each in judged
        if each.score and each.naive
    ]
    periods = next(iter(result.forecasts.values())).counts.sizes["time"]
    gain = result.score["log_score"] - result.naive["log_score"]
    lines = [
        f"Forecasts of {counted(periods, 'period')} from {counted(len(result.forecasts), 'origin')}",
        *table(["origin", "log score", "mean error", "naive score", "naive error", "in 90% band"], rows),
        f'  The log score is {abs(gain):.3f} {"above" if gain > 0 else "below"} that of "{_NAIVE}".',
    ]
    return "\n".join(lines + noted(result.notes))
