"""Whether a steady state is stable, with or without memory."""

from typing import NamedTuple

import numpy as np

from ...solvers.eigen.spectrum import Spectrum, in_order
from ...system import conservation, scales
from ...system.algebra.delayed import DelayedJacobian
from ...system.algebra.jacobian import STRONG_DRIFT, Jacobian
from ...system.algebra.spectral_bound import spectral_bound
from ...system.smoothness import nonsmooth_flows
from ...system.system import System
from .roots import NEUTRAL, Roots

# A patch is empty if it has less than this share of each compartment's largest number.
_DESERTED = 1e-10


class Stability(NamedTuple):
    """The leading eigenvalues from right to left, without the zeros of conserved totals.

    `growing` are all those found with Re > 0. `only_waves_grow` where the state is stable while uniform.
    """

    eigenvalues: np.ndarray
    growing: np.ndarray
    is_certain: bool
    only_waves_grow: bool
    has_zero: bool

    @property
    def critical_order(self) -> float:
        """Matignon's condition |arg z| > απ/2 holds for every eigenvalue just if α is below this."""
        return float(np.abs(np.angle(self.growing)).min(initial=np.inf) * 2 / np.pi)


def stability(system: System, state: np.ndarray) -> Stability:
    state = without_traces(system, state)
    speed = scales.fastest_rate(system, state)
    slow = max(min(speed, scales.slowest_flow(system)), 1e-16 * speed)

    def noise(values: np.ndarray) -> np.ndarray:
        return NEUTRAL * np.maximum(np.abs(values), slow) + 1e-15 * speed

    def cleaned(values: np.ndarray) -> np.ndarray:
        return np.where(np.abs(values.imag) > noise(values), values, values.real)

    def growing_among(values: np.ndarray) -> np.ndarray:
        return cleaned(values[values.real > noise(values)])

    jacobian = system.delayed_jacobian(state)
    roots = Roots(jacobian, speed, slow, bool(system.fluxes.nonlinear))
    spectrum = roots.by_blocks(system.groups)
    if spectrum is None and jacobian.present.domain_peclet > STRONG_DRIFT and not jacobian.lags:
        spectrum = _with_empty_apart(system, jacobian.present, state, speed, slow)
    if spectrum is None:
        spectrum = roots.coupled(system.groups, state)
    growing = growing_among(np.append(spectrum.leading, spectrum.others))
    # One real growing mode settles the question for every time order.
    is_certain = spectrum.is_certain or bool((growing.imag == 0).any())
    leaks = any(law.leaks for law in jacobian.present.moving)
    only_waves_grow = roots.flattest is not None and not len(growing_among(roots.flattest)) and not leaks
    is_zero = np.abs(spectrum.leading) < NEUTRAL * min(slow, 1e3 * system.movement.slowest() or slow)
    # Totals that count people in transit are known only by their zeros.
    shown = spectrum.leading[~is_zero] if jacobian.lags else spectrum.leading
    return Stability(cleaned(shown), growing, is_certain, only_waves_grow, bool(is_zero.any()))


def without_traces(system: System, state: np.ndarray) -> np.ndarray:
    """A place that people have left for good keeps a trace, in which a share such as I/N could still grow."""
    is_trace = state <= _DESERTED * state.max(axis=1, keepdims=True)
    if not system.space.is_network:
        # On a grid, those who move may be thin on the ground and yet live there.
        moves = np.array([bool(mover and (mover.flux or mover.typical)) for mover in system.movement.movers])
        is_trace[moves] = state[moves] == 0
    return state * ~is_trace.all(axis=0)


def without_linearisation(system: System, state: np.ndarray) -> list[str]:
    """A warning, if some rate has no derivative at this state."""
    state = without_traces(system, state)
    # Where nobody has ever lived, nobody can disturb it, unless the model has no people but its invaders.
    is_settled = state.any(axis=0) | system.initial.any(axis=0)
    rising = (state == 0) & (is_settled | ~is_settled.any())
    if (found := next(nonsmooth_flows(system, state, rising), None)) is None:
        return []
    flow, cell = found
    return [
        f"The rate of {flow.route} has no derivative at this state{system.space.at(cell)}, so no "
        "linearisation exists. The eigenvalues and the stability leave out what that rate does to a few "
        "newcomers. Check with simulate."
    ]


def _with_empty_apart(
    system: System, jacobian: Jacobian, state: np.ndarray, speed: float, slow: float
) -> Spectrum | None:
    """Strong drift blurs eigenvalues, but that of empty compartments has a bracket if they are cooperative.

    None if there are no such compartments.
    """
    moves = system.model.movement
    empty = [
        row
        for row, name in enumerate(system.names)
        if not (state[row].any() or (name in moves and moves[name].cross))
    ]
    full = [row for row in range(len(state)) if row not in empty]
    if not empty or jacobian.apply(state)[empty].any():
        return None
    invaders = jacobian.among(empty)
    if any(np.min(value) < 0 for (i, j), value in invaders.lumped().items() if i != j):
        return None
    invading = spectral_bound(invaders, slow)[0].rate
    if not full:
        return Spectrum(in_order(np.array([invading])))
    residents = Roots(DelayedJacobian(jacobian.among(full)), speed, slow, bool(system.fluxes.nonlinear))
    found = residents.coupled(conservation.among(system.groups, full), state[full])
    # Only one eigenvalue of the empty compartments is known, so nothing can be listed to its left.
    values = in_order(np.append(found.leading, invading))
    is_listed = values.real >= max(invading, found.leading.real.min() if len(found.leading) else 0.0)
    return Spectrum(values[is_listed], np.append(found.others, values[~is_listed]), found.is_certain)
