"""The growth rate of a few infected, with or without delays."""

import numpy as np

from ...errors import ComputationError, warn
from ...solvers.eigen.perron import perron_root
from ...system.algebra.delayed import DelayedJacobian
from ...system.algebra.jacobian import Jacobian
from ...system.algebra.pencil import Pencil
from ..equilibrium.stability import delayed_spectrum

#: A rate, and a bracket on it.
Growth = tuple[float, float, float]

# The relative error of a characteristic root that has converged.
_ROOT_ERROR = 1e-4
# A root below this share of the fastest rate is the zero of a conserved total.
_ZERO = 1e-7
# Below this λτ, exp(−λτ) is near overflow.
_LEAST_EXPONENT = -600
# The |λτ| up to which roots are sought in turn, beside those that could grow. A low R0 puts them far out.
_REACHES, _FAINT_R0 = (0, 12, 30), 1e-3


def spectral_bound(whole: Jacobian, scale: float, guess: np.ndarray) -> Growth:
    return growing_mode(whole, scale, guess)[0]


def growing_mode(
    whole: Jacobian, scale: float, guess: np.ndarray, is_negative: bool = False
) -> tuple[Growth, np.ndarray]:
    """A shift σ above the spectral bound makes 1/(σ − bound) a Perron root. `scale` is a typical rate."""
    ceiling = whole.ceiling()
    shift = (min(ceiling, 0.0) if is_negative else ceiling) + 1e-3 * max(abs(ceiling), scale)
    root = perron_root(Pencil(whole.identity(), whole, shift), guess)
    low, high = (shift - 1 / bound if bound else -np.inf for bound in root.bounds)
    return (shift - 1 / root.value, low, high), root.vector


def delayed_growth(jacobian: DelayedJacobian, scale: float, guess: np.ndarray, r0: float) -> Growth:
    """The real part of the rightmost characteristic root.

    If no delayed term is negative, that is the one real λ that equals the spectral bound of J(λ) (Kerscher
    and Nagel, Acta Appl. Math. 2, 1984). The bound falls with λ, so the root lies between any λ and it.
    """
    from scipy.optimize import brentq

    if not jacobian.lags:
        return spectral_bound(jacobian.present, scale, guess)
    if any(np.min(value) < 0 for part in jacobian.delayed for value in part.lumped().values()):
        return _rightmost_root(jacobian, r0)
    bounds: dict[float, Growth] = {}

    def excess(rate: float) -> float:
        if rate not in bounds:
            bounds[rate] = spectral_bound(jacobian.at(rate), scale, guess)
        return bounds[rate][0] - rate

    near, first = 0.0, excess(0.0)
    # Leftwards in steps, since exp(−λτ) soon overflows.
    far = max(first, -1 / jacobian.lags[-1])
    while far > first and excess(far) < 0:
        near, far = far, max(first, far - 3 / jacobian.lags[-1], 2 * far)
        if far * jacobian.lags[-1] < _LEAST_EXPONENT:
            return _rightmost_root(jacobian, r0)
    rate = brentq(excess, near, far, xtol=1e-300, rtol=1e-10) if excess(near) * excess(far) < 0 else far
    excess(rate)
    return rate, min(rate, bounds[rate][1]), max(rate, bounds[rate][2])


def _rightmost_root(jacobian: DelayedJacobian, r0: float) -> Growth:
    """A compartment that is left only after a fixed time has a root 0, which hides a decline."""
    parts = (jacobian.present, *jacobian.delayed)
    speed = max(float(np.abs(value).max()) for part in parts for value in part.lumped().values())
    longest = jacobian.lags[-1]
    least = _ZERO * max(speed, 1 / longest) * (r0 < 1 - _ROOT_ERROR)
    for reach in _REACHES:
        spectrum = delayed_spectrum(jacobian, speed, min(speed, 1 / longest), reach=reach / longest)[0]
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
    return rate, rate - error, rate + error
