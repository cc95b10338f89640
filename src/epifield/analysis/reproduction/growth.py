"""The growth rate of a few infected, with or without delays."""

from functools import cache

import numpy as np

from ...errors import ComputationError, warn
from ...solvers.eigen.characteristic import real_root
from ...system.algebra.delayed import DelayedJacobian
from ...system.algebra.spectral_bound import Growth, spectral_bound
from ..equilibrium.roots import Roots

# The relative error of a characteristic root that has converged.
_ROOT_ERROR = 1e-4
# A root below this share of the fastest rate is the zero of a conserved total.
_ZERO = 1e-7
# The |λτ| up to which roots are sought in turn, beside those that could grow. A low R0 puts them far out.
_REACHES, _FAINT_R0 = (0, 12, 30), 1e-3


def growth_rate(jacobian: DelayedJacobian, gap: float, guess: np.ndarray, r0: float) -> Growth:
    """The real part of the rightmost characteristic root. For `gap`, see `spectral_bound`."""
    if jacobian.has_negative_delayed_term:
        return _rightmost_root(jacobian, r0)

    @cache
    def bound(rate: float) -> Growth:
        return spectral_bound(jacobian.at(rate), gap, guess)[0]

    if (rate := real_root(lambda rate: bound(rate).rate, jacobian.lags)) is None:
        return _rightmost_root(jacobian, r0)
    _, low, high = bound(rate if jacobian.lags else 0.0)
    return Growth(rate, min(rate, low), max(rate, high))


def _rightmost_root(jacobian: DelayedJacobian, r0: float) -> Growth:
    """A compartment that is left only after a fixed time has a root 0, which hides a decline."""
    speed = max(float(np.abs(value).max()) for part in jacobian.parts for value in part.lumped().values())
    longest = jacobian.lags[-1]
    least = _ZERO * max(speed, 1 / longest) if r0 < 1 - _ROOT_ERROR else 0.0
    for reach in _REACHES:
        search = Roots(jacobian, speed, min(speed, 1 / longest), reach=reach / longest)
        spectrum = search.by_blocks() or search.coupled()
        if len(roots := spectrum.leading[np.abs(spectrum.leading) >= least]):
            break
    else:
        remedy = (
            "Try fewer cells." if r0 > _FAINT_R0 else f"With R0 = {r0:.3g}, the decline is too steep for it."
        )
        raise ComputationError(f"The growth rate under the delay did not converge. {remedy}")
    if not spectrum.is_certain:
        warn("Not every characteristic root converged, so check the growth rate by a simulation.")
    rate, error = float(roots[0].real), _ROOT_ERROR * float(abs(roots[0]))
    return Growth(rate, rate - error, rate + error)
