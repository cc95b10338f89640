"""A kernel's weights on the grid.

Weights are even in each offset, so only offsets 0, 1, 2, ... are kept: a quadrant. They are non-negative and
keep the kernel's mass and second moment, so a kernel narrower than a cell still moves people at its rate.
"""

import math
from functools import reduce

import numpy as np

from ..grid import Grid
from .profiles import Profile

GAUSSIAN_REACH = 8.6
_NEAR_CELLS = 6
_NEAR_SAMPLES = {1: 128, 2: 16, 3: 6}
_SAMPLE_BUDGET = 100_000


def multiplicity(shape: tuple[int, ...]) -> np.ndarray:
    """How many offsets each entry of a quadrant stands for."""
    return reduce(np.multiply.outer, [np.where(np.arange(length), 2.0, 1.0) for length in shape])


def total_mass(quadrant: np.ndarray) -> float:
    return float((quadrant * multiplicity(quadrant.shape)).sum())


def gaussian_line(width: float, cells: int, periodic: bool) -> np.ndarray:
    """Weights along one axis, whose standard deviation is `width` cells."""
    if periodic and width > 2 * cells:
        return _wrap(np.zeros(1), (cells,))
    if width >= 1.5:
        reach = math.ceil(min(GAUSSIAN_REACH * width, math.inf if periodic else cells - 1))
        line = np.exp(-0.5 * (np.arange(reach + 1) / width) ** 2) / (width * math.sqrt(2 * math.pi))
    else:
        line = _narrow_gaussian(width)
    return _wrap(line, (cells,)) if periodic else line[:cells]


def _narrow_gaussian(width: float) -> np.ndarray:
    """Weights q^(j²), with q found by Newton's method so that the variance is exact."""
    if width < 1e-100:
        return np.ones(1)
    squares = np.arange(15.0) ** 2
    log_q = max(-0.5 / width**2, math.log(width**2 / 2) if width < 0.5 else -math.inf)
    for _ in range(12):
        share = np.exp(log_q * squares) * multiplicity(squares.shape)
        share /= share.sum()
        variance = share @ squares
        log_q -= math.log(variance / width**2) * variance / (share @ squares**2 - variance**2)
    line = share / multiplicity(squares.shape)
    return line[line >= 1e-16 * line[1]]


def radial_weights(profile: Profile, scale: float, grid: Grid) -> np.ndarray:
    """Each cell's share of the kernel, corrected to the kernel's second moment."""
    steps = np.array(grid.spacing) / scale
    # A periodic domain also feels the kernel's images; what lies beyond the last is spread uniformly.
    images = max(1.0, (4e5 / math.prod(grid.shape)) ** (1 / grid.dimension)) if grid.periodic else 1
    most = np.maximum(np.array(grid.shape) * images, 12)
    needed = np.maximum(np.ceil(profile.support / steps), 1)
    shape = tuple(int(reach) + 1 for reach in np.minimum(needed, most))
    complete = bool((needed <= most).all())

    samples = _NEAR_SAMPLES[grid.dimension]
    affordable = int((_SAMPLE_BUDGET / math.prod(shape)) ** (1 / grid.dimension)) // 2 * 2
    weights = _cell_masses(profile, steps, shape, min(max(affordable, 1), samples))
    near = tuple(min(length, _NEAR_CELLS) for length in shape)
    weights[tuple(map(slice, near))] = _cell_masses(profile, steps, near, samples)
    weights.flat[0] = _mass_in_box(profile, steps)
    if complete or steps.max() > 0.25:
        mass = 1.0 if complete else _mass_in_box(profile, steps * (2 * np.array(shape) - 1))
        weights *= mass / total_mass(weights)
    window = math.inf if complete else float((steps * (np.array(shape) - 1)).min()) / 2.2
    _match_moment(weights, profile, steps, window)
    return _wrap(weights, grid.shape) if grid.periodic else weights[tuple(map(slice, grid.shape))].copy()


def _cell_masses(profile: Profile, steps: np.ndarray, shape: tuple[int, ...], samples: int) -> np.ndarray:
    """Integrals over cells: the centre alone for one sample, else two-point Gauss rules on sub-cells."""
    within = np.zeros(1)
    if samples > 1:
        nodes = np.arange(samples // 2)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5
        within = nodes.ravel() * 2 / samples - 0.5
    squares = [
        ((np.arange(n)[:, None] + within).ravel() * step) ** 2 for n, step in zip(shape, steps, strict=True)
    ]
    # The centre cell is replaced later, and a profile need not exist at r = 0.
    r = np.maximum(np.sqrt(reduce(np.add.outer, squares)), 1e-12)
    values = profile(r, blur=float(steps.mean()) / samples)
    values = values.reshape([size for length in shape for size in (length, samples)])
    return values.mean(axis=tuple(range(1, values.ndim, 2))) * steps.prod()


def _mass_in_box(profile: Profile, steps: np.ndarray) -> float:
    """The mass in a box about the centre, as a sum over the cones to its faces: exact for any sharp peak."""
    nodes, rule = np.polynomial.legendre.leggauss(12)
    mass = angle = 0.0
    for axis, step in enumerate(steps):
        others = np.delete(steps, axis) / 2
        squares = reduce(
            np.add.outer, [(half * (nodes + 1) / 2) ** 2 for half in others], np.full(1, step**2 / 4)
        )
        area = reduce(np.multiply.outer, [half * rule for half in others], np.ones(1))
        r = np.sqrt(squares)
        cones = step * area / r ** len(steps)
        mass += float((profile.mass_within(r) * cones).sum())
        angle += float(cones.sum())
    return mass / angle


def _match_moment(weights: np.ndarray, profile: Profile, steps: np.ndarray, window: float) -> None:
    """Trade weight with the centre until the second moment, within a soft window, is the kernel's."""

    def taper(r: np.ndarray) -> np.ndarray:
        return np.exp(-((r / window) ** 4))

    wanted = profile.mean_of(lambda r: r * r * taper(r)) / len(steps)
    offsets = np.ix_(*(np.arange(n) * step for n, step in zip(weights.shape, steps, strict=True)))
    tapered = weights * multiplicity(weights.shape) * taper(np.sqrt(sum(offset**2 for offset in offsets)))
    moments = np.array([(tapered * offset**2).sum() for offset in offsets])
    mass = total_mass(weights)
    shrink = wanted / moments.max() if moments.max() > wanted else 1.0
    weights *= shrink
    weights.flat[0] += mass * (1 - shrink)
    extra = np.maximum(wanted - shrink * moments, 0) / (2 * steps**2)
    if 4 * extra.sum() > weights.flat[0]:
        extra *= weights.flat[0] / (4 * extra.sum())
    for axis, amount in enumerate(extra):
        weights[tuple(int(a == axis) for a in range(len(steps)))] += amount
    weights.flat[0] -= 2 * extra.sum()


def _wrap(weights: np.ndarray, cells: tuple[int, ...]) -> np.ndarray:
    """Fold weights onto a torus. The two offsets of half a period share their weight."""
    missing = 1 - total_mass(weights)
    is_spread = missing > 1e-14
    for axis, period in enumerate(cells):
        weights = np.moveaxis(weights, axis, 0)
        if len(weights) > period // 2 or is_spread:
            offsets = np.arange(1 - len(weights), len(weights))
            ring = np.zeros((period, *weights.shape[1:]))
            np.add.at(ring, offsets % period, weights[np.abs(offsets)])
            weights = ring[: period // 2 + 1]
        weights = np.moveaxis(weights, 0, axis)
    weights = weights + is_spread * missing / math.prod(cells)
    for axis, period in enumerate(cells):
        if period % 2 == 0 and weights.shape[axis] > period // 2:
            np.moveaxis(weights, axis, 0)[period // 2] /= 2
    return weights
