"""A fit and a ranking in words."""

import datetime
import math

from ...analysis.fitting.doubts import SAME_HEIGHT
from ...analysis.fitting.fit import Fit
from ...analysis.fitting.likelihood import DISPERSIONS
from ...analysis.fitting.rank import Ranking
from ...files.tabular.spelling import counted
from .text import describe, noted, table


@describe.register
def describe_fit(result: Fit) -> str:
    if result.dispersion is None:
        scatter = "Poisson counts"
    elif result.dispersion >= DISPERSIONS[1] / 100:
        scatter = "Negative binomial counts, which scatter no more than Poisson ones"
    else:
        scatter = f"Negative binomial counts with variance m + m²/{result.dispersion:.3g}"
    agreed = sum(height > result.log_likelihood - SAME_HEIGHT for height in result.starts)
    lines = [
        f"Fit to {_extent(result)}",
        *_estimates(result),
        f"  Log-likelihood {result.log_likelihood:.2f}, AIC {result.aic:.2f}; "
        f"reached from {agreed} of {counted(len(result.starts), 'start')}",
        f"  {scatter}",
    ]
    return "\n".join(lines + noted(result.notes))


@describe.register
def describe_ranking(result: Ranking) -> str:
    best = next(iter(result.fits.values()))
    header = ["", "unknowns", "log-likelihood", "AIC", "ΔAIC"]
    rows = [
        [name, fit._problem.size, *(f"{x:.1f}" for x in (fit.log_likelihood, fit.aic, fit.aic - best.aic))]
        for name, fit in result.fits.items()
    ]
    legend = "  No periods were held out."
    if result.naive is not None:
        header += ["log score", "mean error"]
        rows.append(["the same as last period", "", "", "", ""])
        for row, score in zip(
            rows, [*map(result.scores.__getitem__, result.fits), result.naive], strict=True
        ):
            row += [_figure(score["log_score"], ".3f"), _figure(score["mean_absolute_error"], ".1f")]
        legend = (
            f"  The log score (higher is better) and the mean absolute error are per count, for the last "
            f"{counted(result.holdout, 'period')},\n  forecast by a second fit that did not see them."
        )
    lines = [f"Ranking by AIC on {_extent(best)}", *table(header, rows), legend]
    for name, fit in result.fits.items():
        lines += ["", name, *_estimates(fit)]
    return "\n".join(lines + [""] * bool(result.notes) + noted(result.notes))


def _figure(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def _extent(result: Fit) -> str:
    problem = result._problem
    regions, periods = problem.observations.counts.shape
    where = f"{counted(regions, 'region')} and " * bool(problem.observations.regions)
    return f"{counted(len(problem.counts), 'count')} in {where}{counted(periods, 'period')}"


def _estimates(result: Fit) -> list[str]:
    start, rows = result.scenario._model.schedule.start, []
    for unknown in result._problem.unknowns:
        value, (low, high) = result.estimates[unknown.name], result.intervals[unknown.name]
        # Enough digits to show how wide the interval is.
        digits = min(max(4, 2 + math.ceil(math.log10(max(abs(value) / ((high - low) or 1), 1)))), 10)
        rows.append([unknown.name, f"{value:.{digits}g}", f"{low:.{digits}g} to {high:.{digits}g}"])
        if unknown.is_date and start is not None:
            dates = [(start + datetime.timedelta(days=t)).date().isoformat() for t in (value, low, high)]
            rows.append(["  as a date", dates[0], f"{dates[1]} to {dates[2]}"])
    return table(["", "estimate", "95% interval"], rows)
