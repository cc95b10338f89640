"""Whether a steady state is stable, with or without memory."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvals, matrix_balance

from ...solvers.eigen.perron import perron_root
from ...solvers.eigen.spectrum import SOLVE_TOLERANCE, Spectrum, in_order, rightmost
from ...solvers.krylov import LinearMap
from ...space.grid import Grid
from ...space.transform import transform_of
from ...system import conservation, scales
from ...system.algebra.delayed import DelayedJacobian
from ...system.algebra.jacobian import STRONG_DRIFT, Jacobian, lump
from ...system.algebra.linear import ShiftedSolver
from ...system.algebra.pencil import Pencil
from ...system.conservation import Group
from ...system.scales import stacked
from ...system.smoothness import nonsmooth_flows
from ...system.system import System
from .roots import Roots

# A real part below this share of the slowest flow, or of the eigenvalue itself, cannot be told from zero.
_NEUTRAL = 1e-7
# A patch is empty if it has less than this share of each compartment's largest number.
_DESERTED = 1e-10
# All eigenvalues cost no more than Arnoldi's few up to the first size, and seconds up to the second.
_DENSE_FIRST, _DENSE_LAST = 200, 2500
# A coefficient that varies by less than this share is uniform, as far as Newton's method can tell.
_UNIFORM = 1e-8
# An eigenvalue counts as found if a disturbance of the first relative size moves it by less than the second.
_DISTURBANCE, _UNMOVED = 1e-14, 1e-4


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

    def cleaned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level = _NEUTRAL * np.maximum(np.abs(values), slow) + 1e-15 * speed
        values = np.where(np.abs(values.imag) > level, values, values.real)
        return values, values[values.real > level]

    jacobian, only_waves_grow = system.jacobian(0.0, state), False
    if system.has_delays and (lagging := system.delayed_jacobian(state)).lags:
        spectrum, uniform = delayed_spectrum(
            lagging, speed, slow, system.groups, state, bool(system.fluxes.nonlinear)
        )
        only_waves_grow = uniform is not None and not len(cleaned(uniform)[1]) and not _leaks(jacobian)
    elif (matrices := _by_cell(jacobian)) is not None:
        spectrum = Spectrum(in_order(_without_zeros(np.linalg.eigvals(matrices), len(system.groups))))
    elif (matrices := _by_mode(jacobian)) is not None:
        by_mode = np.linalg.eigvals(matrices)
        uniform = _without_zeros(by_mode[:1], len(system.groups)).ravel()
        spectrum = Spectrum(in_order(np.append(uniform, by_mode[1:])))
        only_waves_grow = not len(cleaned(uniform)[1]) and not _leaks(jacobian)
    elif jacobian.domain_peclet > STRONG_DRIFT:
        spectrum = _under_strong_drift(system, jacobian, state, speed, slow)
    else:
        spectrum = _coupled(system, jacobian, system.groups, state, speed, slow)
    growing = cleaned(np.append(spectrum.leading, spectrum.others))[1]
    # One real growing mode settles the question for every time order.
    is_certain = spectrum.is_certain or bool((growing.imag == 0).any())
    zero = _NEUTRAL * min(slow, 1e3 * system.movement.slowest() or slow)
    has_zero = bool((np.abs(spectrum.leading) < zero).any())
    # Totals that count people in transit are known only by their zeros.
    shown = spectrum.leading[np.abs(spectrum.leading) >= zero * system.has_delays]
    return Stability(cleaned(shown)[0], growing, is_certain, only_waves_grow, has_zero)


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
    return [
        f"The rate of {flow.route} has no derivative at this state{system.space.at(cell)}, so no "
        "linearisation exists. The eigenvalues and the stability leave out what that rate does to a few "
        "newcomers. Check with simulate."
        for flow, cell in islice(nonsmooth_flows(system, state, rising), 1)
    ]


def _without_zeros(values: np.ndarray, count: int) -> np.ndarray:
    return np.take_along_axis(values, np.abs(values).argsort(axis=-1), axis=-1)[..., count:]


def _leaks(jacobian: Jacobian) -> bool:
    return any(law and law.leaks for law in jacobian.laws)


def delayed_spectrum(
    jacobian: DelayedJacobian,
    speed: float,
    slow: float,
    groups: Sequence[Group] = (),
    state: np.ndarray | None = None,
    is_nonlinear: bool = False,
    reach: float = 0.0,
) -> tuple[Spectrum, np.ndarray | None]:
    """The characteristic roots, and those of the flattest mode if the state is uniform.

    It resolves all that could grow, and any within `reach` of 0.
    """
    imaginary_bound, push = _own_rates(jacobian.present, speed, is_nonlinear)
    roots = Roots(jacobian, speed, slow, imaginary_bound + reach, push)
    if (values := roots.by_blocks(_by_cell)) is not None:
        return roots.checked(Spectrum(in_order(_without_zeros(values, len(groups))))), None
    if (values := roots.by_blocks(_by_mode)) is not None:
        uniform = _without_zeros(values[0], len(groups))
        return roots.checked(Spectrum(in_order(np.append(uniform, values[1:])))), uniform
    projection = None if state is None else conservation.projection(groups, state)
    found = roots.coupled(projection, lambda matrix: _eigenvalues(matrix, groups, 0))
    if jacobian.present.domain_peclet > STRONG_DRIFT:
        found = _agreed(
            found, roots.coupled(projection, lambda matrix: _eigenvalues(matrix, groups, 1), 1), slow
        )
    return found, None


def _by_cell(jacobian: Jacobian) -> np.ndarray | None:
    """Where cells do not act on each other, a matrix for each."""
    count, cells = jacobian.shape
    is_local = not any(jacobian.laws) and (not jacobian.reaches or cells == 1)
    return stacked(jacobian.lumped(), list(range(count)), cells) if is_local else None


def _by_mode(jacobian: Jacobian) -> np.ndarray | None:
    """With uniform coefficients, a matrix for each of the grid's modes, the flattest first."""
    grid, count = jacobian.space, len(jacobian.laws)
    modes = [law.modes if law else None for law in jacobian.laws]
    exact = [own for own in modes if own and own.is_exact]
    if not isinstance(grid, Grid) or grid.mask is not None or len(exact) < sum(map(bool, jacobian.laws)):
        return None
    transform = exact[0].transform if exact else transform_of(grid)
    if any(own.transform is not transform for own in exact) or (
        jacobian.reaches and transform.grid is not grid
    ):
        return None
    if any(np.ptp(v) > _UNIFORM * np.abs(v).max() for v in jacobian.blocks.values()):
        return None
    if not all(reach.is_diagonal for reach in jacobian.reaches):
        return None
    symbols = [0 * transform.laplacian if own is None else own.symbol for own in modes]
    symbols += [np.asarray(reach.symbol) for reach in jacobian.reaches]
    table = np.array([symbol.ravel() for symbol in symbols])
    table = np.column_stack([table[:, 0], np.unique(table[:, 1:], axis=1)])
    blocks = lump({key: np.mean(value) for key, value in jacobian.blocks.items()}, count, list(table[count:]))
    for row in range(count):
        blocks[row, row] = blocks.get((row, row), 0.0) + table[row]
    return stacked(blocks, list(range(count)), table.shape[1])


def _coupled(
    system: System,
    jacobian: Jacobian,
    groups: list[Group],
    state: np.ndarray,
    speed: float,
    slow: float,
    seed: int = 0,
) -> Spectrum:
    """Another `seed` gives other errors."""
    laws = [law for law in jacobian.laws if law]
    # Fast movement leaves this much round-off in every eigenvalue of the whole matrix.
    is_sharp = (
        np.finfo(float).eps * 100 * (max((law.bound for law in laws), default=0.0) + speed) < _NEUTRAL * slow
    )
    if is_sharp and state.size <= _DENSE_FIRST:
        return _dense(jacobian, groups, seed)
    projection = conservation.projection(groups, state)
    # Units in which the compartments act on each other alike: in others, Ritz values can be far off.
    strengths = {key: np.abs(value).max() for key, value in jacobian.lumped().items()}
    matrix = stacked(strengths, list(range(len(state))), 1)[0]
    balanced, (units, _) = matrix_balance(np.maximum(matrix, 1e-9 * slow), permute=False, separate=True)
    sizes = units[:, None]

    def resolvent(shift: float) -> LinearMap:
        solver = ShiftedSolver(jacobian, shift, projection, units)
        return lambda v: (solver.solve(v.reshape(state.shape) * sizes, SOLVE_TOLERANCE) / sizes).ravel()

    frequency, fastest = _own_rates(jacobian, speed, bool(system.fluxes.nonlinear))
    ceiling = 2 * balanced.sum(axis=0).max()
    start = np.random.default_rng(seed).standard_normal(state.size) + 1
    spectrum = rightmost(resolvent, start, speed + frequency + fastest, slow, ceiling + fastest)
    is_known = spectrum.is_certain and len(spectrum.leading)
    return (
        _dense(jacobian, groups, seed)
        if not is_known and is_sharp and state.size <= _DENSE_LAST
        else spectrum
    )


def _dense(jacobian: Jacobian, groups: list[Group], seed: int) -> Spectrum:
    return Spectrum(in_order(_eigenvalues(jacobian.dense, groups, seed)))


def _eigenvalues(matrix: np.ndarray, groups: Sequence[Group], seed: int) -> np.ndarray:
    totals = sum(1 if group.pieces is None else int(group.pieces.max()) + 1 for group in groups)
    if seed:
        matrix = matrix + _DISTURBANCE * np.abs(matrix).max() * np.random.default_rng(seed).standard_normal(
            matrix.shape
        )
    return _without_zeros(eigvals(matrix), totals)


def _own_rates(jacobian: Jacobian, speed: float, is_nonlinear: bool) -> tuple[float, float]:
    """How fast movement can make a growing mode oscillate, and how fast it can make one grow."""
    laws = [law for law in jacobian.laws if law]
    # A wave that drifts with frequency ω is damped at ω² / 2 advection, which the reactions must outweigh.
    frequency = max(
        (min(law.imaginary_bound, math.sqrt(2 * law.advection * speed)) for law in laws), default=0.0
    )
    # Taxis, and drift that comes in over a free edge, can make a mode grow with no help from the reactions.
    own = [-float(np.min(law.loss)) for law in laws if law.domain_peclet]
    own += [law.bound for law in laws if is_nonlinear]
    return frequency, max([0.0, *own])


def _under_strong_drift(
    system: System, jacobian: Jacobian, state: np.ndarray, speed: float, slow: float
) -> Spectrum:
    """Under strong drift, round-off moves eigenvalues far to the right (Trefethen and Embree, Spectra and
    Pseudospectra, chapter 12). Empty compartments are cooperative, so theirs has a bracket. The others' count
    only if two computations agree.
    """
    moves = system.model.movement
    empty = [
        row
        for row, name in enumerate(system.names)
        if not (state[row].any() or (name in moves and moves[name].cross))
    ]
    full = [row for row in range(len(state)) if row not in empty]
    if jacobian.apply(state)[empty].any() or any(
        np.min(v) < 0 for (i, j), v in jacobian.among(empty).lumped().items() if i != j
    ):
        empty, full = [], list(range(len(state)))
    invading = np.zeros(0, dtype=complex)
    if empty:
        part = jacobian.among(empty)
        shift = max(part.ceiling(), 0.0) + slow
        invading = np.array(
            [shift - 1 / perron_root(Pencil(part.identity(), part, shift)).value], dtype=complex
        )
    if not full:
        return Spectrum(invading)
    groups = [
        Group(rows, g.pieces) for g in system.groups if (rows := [full.index(r) for r in g.rows if r in full])
    ]
    part = jacobian.among(full)
    found = _coupled(system, part, groups, state[full], speed, slow)
    if part.domain_peclet > STRONG_DRIFT:
        found = _agreed(found, _coupled(system, part, groups, state[full], speed, slow, seed=1), slow)
    # Only one eigenvalue of the empty compartments is known, so nothing can be listed to its left.
    values, least = in_order(np.append(found.leading, invading)), invading.real.max(initial=-np.inf)
    least = max(least, found.leading.real.min() if len(found.leading) else 0.0)
    return Spectrum(
        values[values.real >= least], np.append(found.others, values[values.real < least]), found.is_certain
    )


def _agreed(one: Spectrum, other: Spectrum, slow: float) -> Spectrum:
    values, again = np.append(one.leading, one.others), np.append(other.leading, other.others)
    distance = np.array([np.abs(again - value).min(initial=np.inf) for value in values])
    is_sharp = distance <= _UNMOVED * np.abs(values) + _NEUTRAL * slow
    count = int(np.append(is_sharp[: len(one.leading)], False).argmin())
    is_certain = one.is_certain and bool((is_sharp | (values.real < 0)).all())
    return Spectrum(values[:count], values[count:][is_sharp[count:]], is_certain)
