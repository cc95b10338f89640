"""Reasons to distrust a fit, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...files.tabular.spelling import counted, listing
from .intervals import Spread
from .likelihood import FLOOR
from .problem import Problem
from .scoring import Top
from .search import Outcome, Summit

_ALIKE = 0.99
# In positions.
_AT_BOUND = 0.002
# Starts whose log-likelihoods are closer than this found the same height.
SAME_HEIGHT = 0.5
# Half the 95% point of chi-squared: the counts do not reject what is this close to the best.
_PLAUSIBLE = 1.92


def about_estimates(problem: Problem, best: Summit | Top, spread: Spread) -> Iterator[str]:
    names = np.array([unknown.name for unknown in problem.unknowns], dtype=str)
    linked = (np.abs(spread.correlation) > _ALIKE) & ~np.eye(len(names), dtype=bool)
    for pool in problem.pools:
        # Groups that are drawn close together are meant to be alike.
        linked[pool.span, pool.span] = False
        linked[pool.first + 1 : pool.span.stop] = linked[:, pool.first + 1 : pool.span.stop] = False
    endless = np.isinf(spread.reach) & ~spread.idle
    if endless.any():
        yield (
            f"The counts cannot tell apart {listing(names[endless])}: other values fit just as well, so the "
            "estimates are arbitrary and the intervals are the bounds. Hold one fixed at a known value."
        )
    for first, second in np.argwhere(np.triu(linked) & ~np.outer(endless, endless)):
        yield (
            f"The counts can hardly tell apart {listing(names[[first, second]])}: the correlation of their "
            f"estimates is {spread.correlation[first, second]:.4f}. Their intervals are rough."
        )
    for index, unknown in enumerate(problem.unknowns):
        name, position, reach = unknown.name, best.position[index], spread.reach[index]
        if spread.idle[index]:
            yield f"Near the estimate the counts do not depend on '{name}', so its value is arbitrary."
        elif min(position, 1 - position) < min(_AT_BOUND, 0.05 * reach) + 2e-6:
            side, bound = ("lower", unknown.low) if position < 0.5 else ("upper", unknown.high)
            yield (
                f"The estimate of '{name}' is at its {side} bound, {bound:g}. Widen the bounds if values "
                "beyond make sense. The intervals are rough."
            )
        elif max(position, 1 - position) <= reach < np.inf:
            yield f"The counts say little about '{name}': its interval fills its bounds."
        if spread.blocked[index]:
            yield f"The simulation fails right beside the estimate of '{name}', which may have held it back."


def about_starts(
    problem: Problem, best: Summit | Top, spread: Spread, outcomes: Sequence[Outcome]
) -> Iterator[str]:
    summits = [outcome for outcome in outcomes if not isinstance(outcome, Exception)]
    if failures := [outcome for outcome in outcomes if isinstance(outcome, Exception)]:
        yield f"{len(failures)} of {len(outcomes)} starts failed. In the first, {failures[0]}"
    gaps = sorted(best.log_likelihood - summit.log_likelihood for summit in summits)
    if len(gaps) > 1 and gaps[1] > SAME_HEIGHT:
        yield (
            f"The starts disagree: only one reached the best log-likelihood, and the next is {gaps[1]:.1f} "
            "lower. A still better fit may exist, so try more starts."
        )
    for summit in summits:
        outside = np.abs(summit.position - best.position)[: len(spread.reach)] > 1.5 * spread.reach
        if outside.any() and best.log_likelihood - summit.log_likelihood < _PLAUSIBLE:
            values = list(problem.values(summit.position).items())
            rival = ", ".join(f"{values[i][0]} = {values[i][1]:.4g}" for i in np.flatnonzero(outside))
            yield f"The starts disagree: one fits about as well with {rival}, which the intervals leave out."
            return


def about_counts(problem: Problem, means: np.ndarray) -> Iterator[str]:
    counts = problem.counts
    if unreached := int(((counts > problem.slack) & (means < 2 * FLOOR)).sum()):
        yield (
            f"The model expects no cases for {counted(unreached, 'count')} with some. The log-likelihood and "
            f"AIC then depend on the floor of {FLOOR:g} under expected counts. Is a seed or a route missing?"
        )
    # Small means are left out, since one stray case there would swamp the sum.
    large = (means >= 1) & (problem.slack == 0)
    if problem.poisson and not problem.tracking and (free := int(large.sum()) - len(problem.unknowns)) > 0:
        ratio = np.sum((counts - means)[large] ** 2 / means[large]) / free
        if ratio > max(1.5, 1 + 4 * np.sqrt(2 / free)):
            yield (
                f"The counts have {ratio:.3g} times the variance of Poisson counts, so the intervals are too "
                "narrow. Use the negative binomial."
            )


def about_chance(problem: Problem, position: np.ndarray) -> Iterator[str]:
    """No chance of some kind is a fair answer, and so is no scatter, or a persistence of 1."""
    for unknown, place in zip(problem.nuisances, position[len(problem.unknowns) :], strict=True):
        is_spent = place < _AT_BOUND if unknown.name == "dispersion" else place > 1 - _AT_BOUND
        if is_spent and unknown.name != "persistence":
            yield (
                f"The counts stray from the model more than the fit allows for: '{unknown.name}' is at its "
                f"limit, {unknown.value(round(place)):g}. Check the first state, the flow and the counts."
            )


def about_steps(gap: float) -> Iterator[str]:
    """The `gap` in log-likelihood between the integrator and the looser steps of a search."""
    if abs(gap) > _PLAUSIBLE:
        yield (
            f"The search's steps in time were too loose: the log-likelihood moved by {gap:.2g} when it was "
            "checked. Lower --tol."
        )
