"""Reasons to distrust a fit, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...files.tabular.spelling import counted, listing
from .intervals import Uncertainty
from .likelihood import Point
from .negative_binomial import FLOOR, NORMAL_95
from .search import Optimum, Outcome
from .specification import Specification
from .unknowns import MARGIN

_ALIKE = 0.99
# In positions.
_AT_BOUND = 0.002
# Starts whose log-likelihoods are closer than this found the same optimum.
SAME_OPTIMUM = 0.5
# Half the 95% point of chi-squared: the counts do not reject what is this close to the best.
_PLAUSIBLE = NORMAL_95**2 / 2


def about_estimates(spec: Specification, positions: np.ndarray, errors: Uncertainty) -> Iterator[str]:
    names = np.array([unknown.name for unknown in spec.unknowns], dtype=str)
    linked = (np.abs(errors.correlation) > _ALIKE) & ~np.eye(len(names), dtype=bool)
    for effect in spec.effects:
        # Groups that are drawn close together are meant to be alike.
        linked[effect.span, effect.span] = False
        linked[effect.first + 1 : effect.span.stop] = linked[:, effect.first + 1 : effect.span.stop] = False
    unidentified = np.isinf(errors.half_widths) & ~errors.inert
    if unidentified.any():
        yield (
            f"The counts cannot tell apart {listing(names[unidentified])}: other values fit just as well, "
            "so the estimates are arbitrary and the intervals are the bounds. Hold one fixed at a known "
            "value."
        )
    for first, second in np.argwhere(np.triu(linked) & ~np.outer(unidentified, unidentified)):
        yield (
            f"The counts can hardly tell apart {listing(names[[first, second]])}: the correlation of their "
            f"estimates is {errors.correlation[first, second]:.4f}. Their intervals are rough."
        )
    for index, unknown in enumerate(spec.unknowns):
        name, position, half_width = unknown.name, positions[index], errors.half_widths[index]
        if errors.inert[index]:
            yield f"Near the estimate the counts do not depend on '{name}', so its value is arbitrary."
        elif min(position, 1 - position) < min(_AT_BOUND, 0.05 * half_width) + 2 * MARGIN:
            side, bound = ("lower", unknown.low) if position < 0.5 else ("upper", unknown.high)
            yield (
                f"The estimate of '{name}' is at its {side} bound, {bound:g}. Widen the bounds if values "
                "beyond make sense. The intervals are rough."
            )
        elif max(position, 1 - position) <= half_width < np.inf:
            yield f"The counts say little about '{name}': its interval fills its bounds."
        if errors.blocked[index]:
            yield f"The simulation fails right beside the estimate of '{name}', which may have held it back."


def about_starts(
    spec: Specification, best: Point, errors: Uncertainty, outcomes: Sequence[Outcome]
) -> Iterator[str]:
    optima = [outcome.point for outcome in outcomes if isinstance(outcome, Optimum)]
    if failures := [outcome for outcome in outcomes if isinstance(outcome, Exception)]:
        yield f"{len(failures)} of {len(outcomes)} starts failed. In the first, {failures[0]}"
    gaps = sorted(best.log_likelihood - other.log_likelihood for other in optima)
    if len(gaps) > 1 and gaps[1] > SAME_OPTIMUM:
        yield (
            f"The starts disagree: only one reached the best log-likelihood, and the next is {gaps[1]:.1f} "
            "lower. A still better fit may exist, so try more starts."
        )
    for other in optima:
        outside = np.abs(other.position - best.position)[: len(errors.half_widths)] > 1.5 * errors.half_widths
        if outside.any() and best.log_likelihood - other.log_likelihood < _PLAUSIBLE:
            values = list(spec.values(other.position).items())
            rival = ", ".join(f"{values[i][0]} = {values[i][1]:.4g}" for i in np.flatnonzero(outside))
            yield f"The starts disagree: one fits about as well with {rival}, which the intervals leave out."
            return


def about_counts(spec: Specification, means: np.ndarray) -> Iterator[str]:
    counts = spec.counts
    if unreached := int(((counts > spec.slack) & (means < 2 * FLOOR)).sum()):
        yield (
            f"The model expects no cases for {counted(unreached, 'count')} with some. The log-likelihood and "
            f"AIC then depend on the floor of {FLOOR:g} under expected counts. Is a seed or a route missing?"
        )
    # Small means are left out, since one stray case there would swamp the sum.
    large = (means >= 1) & (spec.slack == 0)
    if spec.poisson and not spec.tracking and (free := int(large.sum()) - len(spec.unknowns)) > 0:
        ratio = np.sum((counts - means)[large] ** 2 / means[large]) / free
        if ratio > max(1.5, 1 + 4 * np.sqrt(2 / free)):
            yield (
                f"The counts have {ratio:.3g} times the variance of Poisson counts, so the intervals are too "
                "narrow. Use the negative binomial."
            )


def about_noise(spec: Specification, position: np.ndarray) -> Iterator[str]:
    """No chance of some kind is a fair answer, and so is no scatter, or a persistence of 1."""
    for unknown, place in zip(spec.nuisances, position[len(spec.unknowns) :], strict=True):
        is_spent = place < _AT_BOUND if unknown.name == "dispersion" else place > 1 - _AT_BOUND
        if is_spent and unknown.name != "persistence":
            yield (
                f"The counts stray from the model more than the fit allows for: '{unknown.name}' is at its "
                f"limit, {unknown.value(round(place)):g}. Check the first state, the flow and the counts."
            )


def about_random_walks(spec: Specification) -> Iterator[str]:
    fitted = [unknown.name for unknown in spec.unknowns]
    for name in spec.tracking.random_walks if spec.tracking else ():
        if name in fitted:
            yield f"{name} wanders, so its estimate is for t = 0, and its interval is too narrow."


def about_steps(gap: float) -> Iterator[str]:
    """The `gap` in log-likelihood between the integrator and the looser steps of a search."""
    if abs(gap) > _PLAUSIBLE:
        yield (
            f"The search's steps in time were too loose: the log-likelihood moved by {gap:.2g} when it was "
            "checked. Lower --tol."
        )
