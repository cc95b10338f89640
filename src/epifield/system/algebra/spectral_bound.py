"""The spectral bound of a cooperative Jacobian: its rightmost eigenvalue, which is real."""

from typing import NamedTuple

import numpy as np

from ...solvers.eigen.perron import perron_root
from .jacobian import Jacobian
from .pencil import Pencil

#: A shift stays above a rate by this share of it, at least.
CLEARANCE = 1e-3


class Growth(NamedTuple):
    """A rate, and a bracket on it."""

    rate: float
    low: float
    high: float


def spectral_bound(
    jacobian: Jacobian, gap: float, guess: np.ndarray | None = None, at_most: float = np.inf
) -> tuple[Growth, np.ndarray]:
    """And its mode. A shift σ above the bound makes 1/(σ − bound) a Perron root.

    σ lies `gap` or more above the Jacobian's ceiling, or above `at_most` if that is known and lower.
    """
    ceiling = jacobian.ceiling()
    shift = min(ceiling, at_most) + max(gap, CLEARANCE * abs(ceiling))
    root = perron_root(Pencil(jacobian.identity(), jacobian, shift), None if guess is None else guess.ravel())
    low, high = (shift - 1 / bound if bound else -np.inf for bound in root.bounds)
    return Growth(shift - 1 / root.value, low, high), root.vector.reshape(jacobian.shape)
