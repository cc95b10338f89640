"""Radial profiles of kernels, and their integrals over space."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ...errors import InputError

Radial = Callable[[np.ndarray], np.ndarray]

SHAPES = ("gaussian", "exponential", "bump", "tophat", "power")

_LEGENDRE = np.polynomial.legendre.Legendre.basis(8)
# Lobatto's rule sees both ends of a panel, so no step in a profile can hide there.
_NODES = np.concatenate([[-1 + 1e-13], _LEGENDRE.deriv().roots(), [1 - 1e-13]])
_WEIGHTS = 2 / (72 * _LEGENDRE(_NODES) ** 2)
_FARTHEST = 1e9


class Profile:
    """A function of r = distance / scale, normalised to mass 1 in `dimension` dimensions."""

    def __init__(self, function: Radial, dimension: int, is_step: bool = False) -> None:
        self._function, self.dimension, self._is_step = function, dimension, is_step
        self.sphere = 2 * math.pi ** (dimension / 2) / math.gamma(dimension / 2)
        self._norm = 1.0
        self._edges = self._panels()
        masses = self._integrals(self._edges[:-1], self._edges[1:])
        beyond = self._mass_beyond()
        self._norm = masses.sum() + beyond
        if not 0 < self._norm < math.inf:
            raise InputError("the profile has no mass", "Make it positive for some r near 1.")
        self._within = np.concatenate([[0], np.cumsum(masses)]) / self._norm
        outside = (np.cumsum(masses[::-1])[::-1] + beyond) / self._norm
        self.support = float(self._edges[:-1][outside < 1e-16].min(initial=math.inf))

    def __call__(self, r: np.ndarray, blur: float = 0.0) -> np.ndarray:
        """The density. A step is smoothed over `blur`, the distance between samples."""
        if self._is_step and blur:
            return np.clip((1 - r) / blur + 0.5, 0, 1) / self._norm
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._function(r), r.shape)
        if not (good := np.isfinite(values) & (values >= 0)).all():
            raise InputError(
                f"the profile is {values[~good][0]:g} at r = {r[~good][0]:.6g}",
                "It must be a number, and not negative, for every r > 0. "
                "Cut it off with where(r < 1, ..., 0).",
            )
        return values / self._norm

    def mass_within(self, radius: np.ndarray) -> np.ndarray:
        radius = np.clip(radius, self._edges[0], _FARTHEST)
        panel = np.searchsorted(self._edges, radius, side="right") - 1
        return self._within[panel] + self._integrals(self._edges[panel], radius)

    def mean_of(self, function: Radial) -> float:
        return float(self._integrals(self._edges[:-1], self._edges[1:], function).sum())

    def _integrals(self, low: np.ndarray, high: np.ndarray, factor: Radial = np.ones_like) -> np.ndarray:
        half = (high - low) / 2
        r = (low + half)[..., None] + half[..., None] * _NODES
        return self.sphere * half * ((self(r) * factor(r) * r ** (self.dimension - 1)) @ _WEIGHTS)

    def _panels(self) -> np.ndarray:
        """Panel edges, halved until steps and kinks are resolved."""
        edges = np.unique(np.concatenate([np.geomspace(1e-12, _FARTHEST, 220), np.arange(1, 33) / 8]))
        for _ in range(40):
            low, high = edges[:-1], edges[1:]
            middle, whole = (low + high) / 2, self._integrals(low, high)
            gap = np.abs(self._integrals(low, middle) + self._integrals(middle, high) - whole)
            rough = gap > 1e-12 * whole.sum()
            if not rough.any() or len(edges) > 20_000:
                break
            edges = np.sort(np.concatenate([edges, middle[rough]]))
        return edges

    def _mass_beyond(self) -> float:
        """Past the last panel a profile is taken to fall as a power of r."""
        near, far = self(np.array([_FARTHEST / 2, _FARTHEST]))
        if far == 0:
            return 0.0
        tail = math.log2(near / far) - self.dimension if near else 0.0
        if tail < 1e-6:
            raise InputError(
                "the profile has infinite mass", f"It must fall faster than r^-{self.dimension}."
            )
        return self.sphere * far * _FARTHEST**self.dimension / tail


def shape_function(shape: str, tail: float, dimension: int) -> Radial:
    functions: dict[str, Radial] = {
        "gaussian": lambda r: np.exp(-r * r / 2),
        "exponential": lambda r: np.exp(-r),
        "bump": lambda r: np.where(r < 1, np.exp(1 / (r * r - 1)), 0.0),
        "tophat": lambda r: (r < 1).astype(float),
        "power": lambda r: (1 + r * r) ** (-(dimension + tail) / 2),
    }
    return functions[shape]


@lru_cache(maxsize=32)
def named_profile(shape: str, tail: float, dimension: int) -> Profile:
    return Profile(shape_function(shape, tail, dimension), dimension, is_step=shape == "tophat")
