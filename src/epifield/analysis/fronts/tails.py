"""What a kernel makes of an exponential, which decides whether a front has a speed."""

import math
from functools import cached_property

import numpy as np
from scipy.special import hyp0f1

from ...space.grid import Grid
from ...space.kernels.weights import radial_weights
from ...system.values.profiles import radial_kernel
from ...system.values.scope import Scope

# A profile that ends above the second value was cut off. One that fades is followed down to the first.
_UNDERFLOW, _CUT_OFF = 1e-290, 1e-200
# Slopes of the logarithm that differ by less than this factor are those of one exponential.
_STEADY_SLOPE = 1.03
# Quadrature can follow an exponential this near to the profile's own, and exp overflows past the second.
_NEAR_THE_LIMIT, _LARGEST_EXPONENT = 0.99, 600.0
_MOST_OFFSETS = 1e6


class Reach:
    """A kernel in open space."""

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
        return self._shape != "gaussian" and (
            not self.limit or self._profile(np.array([self._far]))[0] > _UNDERFLOW
        )

    @property
    def _far(self) -> float:
        """In scales. A tail that falls at the limit has not yet underflowed here, and a lighter one has."""
        return 1.05 * _LARGEST_EXPONENT / (self.limit * self.scale)

    def gain(self, decay: float) -> float:
        """Its moment generating function: the factor that it puts on exp(−decay x)."""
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
            open_space = Grid((side,) * grid.dimension, grid.low, grid.spacing)
            self._weights[grid] = radial_weights(self._profile, self.scale, open_space)
        quadrant = self._weights[grid]
        offsets = np.ix_(*(np.arange(1 - length, length) for length in quadrant.shape))
        exponent = sum(o * step * s for o, step, s in zip(offsets, grid.spacing, slope, strict=True))
        weights = quadrant[tuple(map(np.abs, offsets))] * np.exp(np.minimum(exponent, _LARGEST_EXPONENT))
        ring = np.zeros(grid.shape)
        np.add.at(ring, tuple(o % size for o, size in zip(offsets, grid.shape, strict=True)), weights)
        ring *= self.gain(float(np.linalg.norm(slope))) / ring.sum()
        places = np.indices(grid.shape).reshape(grid.dimension, -1)
        return ring[tuple(np.subtract.outer(p, p) % size for p, size in zip(places, grid.shape, strict=True))]
