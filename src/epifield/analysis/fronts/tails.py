"""What kernels and laws make of an exponential, which decides whether a front has a speed."""

import math
from functools import cached_property

import numpy as np
from scipy.special import hyp0f1

from ...errors import InputError
from ...model.movement import Movement
from ...space.grid import Grid
from ...space.kernels.weights import radial_weights
from ...space.laws import LAWS
from ...space.laws.law import OnExponential
from ...system.values.profiles import radial_kernel
from ...system.values.scope import Scope

# A profile that ends above the second value was cut off. One that fades is followed down to the first.
_UNDERFLOW, _CUT_OFF = 1e-290, 1e-200
# Slopes of the logarithm that differ by less than this factor are those of one exponential.
_STEADY_SLOPE = 1.03
# Quadrature can follow an exponential this near to the profile's own, and exp overflows past the second.
_NEAR_THE_LIMIT, _LARGEST_EXPONENT = 0.99, 600.0
_MOST_OFFSETS = 1e6


def on_exponential(scope: Scope, name: str, move: Movement) -> OnExponential:
    """What the law of this compartment says, with its own numbers."""
    assert move.law is not None
    law, entry = LAWS[move.law], f"[movement] {name}"
    if law.diffusion:
        return OnExponential(same_as=move.law)
    if law.on_exponential is None:
        raise InputError(f"the law '{move.law}' has no speed yet", "Use simulate.", scope.model.place(entry))
    numbers = {key: scope.number(node, f"{entry}.{key}") for key, node in move.numbers.items()}
    return law.on_exponential(**numbers)


class KernelTail:
    """A kernel in unbounded space."""

    def __init__(self, scope: Scope, name: str, dimension: int) -> None:
        kernel = radial_kernel(scope, name)
        self.scale, self._profile = kernel.scale, kernel.profile(dimension)
        self._shape = "gaussian" if kernel.shape == "heat" else kernel.shape
        self._weights: dict[Grid, np.ndarray] = {}

    @cached_property
    def limit(self) -> float:
        """The greatest decay rate of an exponential that it can average. 0 for a heavy tail."""
        if self._shape == "exponential":
            return (1 - 1e-9) / self.scale
        if self._shape == "power":
            return 0.0
        radii = np.geomspace(1e-6, 1e9, 3000)
        values = self._profile(radii)
        last = int(np.flatnonzero(values > _UNDERFLOW).max())
        if self._shape == "gaussian":
            return math.sqrt(_LARGEST_EXPONENT) / self.scale
        limit = _LARGEST_EXPONENT / radii[last]
        if last == len(radii) - 1 or values[last] < _CUT_OFF:
            ends = radii[last] / np.array([4, 2, 1])
            near, far = -np.diff(np.log(np.maximum(self._profile(ends), _UNDERFLOW))) / np.diff(ends)
            if near > _STEADY_SLOPE * far:
                return 0.0
            limit = limit if far > _STEADY_SLOPE * near else _NEAR_THE_LIMIT * far
        return float(limit / self.scale)

    @property
    def has_tail(self) -> bool:
        """Whether the `limit` is that of an exponential or heavier tail, and not that of the arithmetic."""
        if self._shape == "gaussian":
            return False
        if not self.limit:
            return True
        # In scales. A tail that falls at the limit has not yet underflowed here, and a lighter one has.
        far = 1.05 * _LARGEST_EXPONENT / (self.limit * self.scale)
        return bool(self._profile(np.array([far]))[0] > _UNDERFLOW)

    def moment_generating(self, decay: float) -> float:
        """The factor that it puts on exp(−decay x)."""
        z, dimension = decay * self.scale, self._profile.dimension
        if self._shape == "gaussian" or not z:
            return math.exp(z * z / 2)
        if self._shape == "exponential":
            return (1 - z * z) ** (-(dimension + 1) / 2)
        # The mean of an exponential over a sphere.
        return self._profile.mean_of(lambda r: hyp0f1(dimension / 2, np.minimum(z * r, 700) ** 2 / 4))

    def tilted(self, grid: Grid, slope: np.ndarray) -> np.ndarray:
        """Its matrix on one period of a medium, for a field that is multiplied by exp(−slope·x)."""
        if grid not in self._weights:
            side = int(_MOST_OFFSETS ** (1 / grid.dimension)) // 2
            unbounded = Grid((side,) * grid.dimension, grid.low, grid.spacing)
            self._weights[grid] = radial_weights(self._profile, self.scale, unbounded)
        quadrant = self._weights[grid]
        offsets = np.ix_(*(np.arange(1 - length, length) for length in quadrant.shape))
        exponent = sum(o * step * s for o, step, s in zip(offsets, grid.spacing, slope, strict=True))
        weights = quadrant[tuple(map(np.abs, offsets))] * np.exp(np.minimum(exponent, _LARGEST_EXPONENT))
        ring = np.zeros(grid.shape)
        np.add.at(ring, tuple(o % size for o, size in zip(offsets, grid.shape, strict=True)), weights)
        ring *= self.moment_generating(float(np.linalg.norm(slope))) / ring.sum()
        places = np.indices(grid.shape).reshape(grid.dimension, -1)
        return ring[tuple(np.subtract.outer(p, p) % size for p, size in zip(places, grid.shape, strict=True))]
