"""R0 and the growth rate where a rate is homogeneous of degree one in the infected, but not linear.

Both are then nonlinear Perron eigenvalues (Thieme, J. Math. Biol. 75, 2017). By Euler's theorem such a rate
equals its linearisation along any ray, so the model is linearised along its own mode until that stays put.
"""

from functools import cached_property, partial

import numpy as np

from ...errors import ComputationError, InputError
from ...system.algebra.spectral_bound import CLEARANCE, Growth, spectral_bound
from ...system.smoothness import FEW
from ...system.system import System
from .disease_free import DiseaseFree
from .growth import growth_rate
from .next_generation import NextGeneration, infected_jacobian

# The change in the mode at which it has converged, and the most tries. Eigenvalues err by its square.
_CONVERGED, _MOST_TRIES = 1e-6, 100
# No entry of a ray is below this, and equal ones are parted by it, to stay off the rates' corners.
_INSIDE = 1e-12
_NO_RAY = "A rate has no derivative without infected, and no ray of steady growth was found. Use simulate."


class Homogeneous(NextGeneration):
    def __init__(self, system: System, free: DiseaseFree) -> None:
        self._free, self.system = free, system
        ray = np.ones((len(system.model.infected), system.space.size))
        for _ in range(_MOST_TRIES):
            super().__init__(system, free._replace(state=self._along(ray)), ray)
            if not self.value or np.abs(self.mode - ray).max() < _CONVERGED:
                return
            ray = _between(ray, self.mode)
        raise ComputationError(_NO_RAY)

    def _negative_rate(self, name: str) -> InputError:
        return InputError(
            f"the rate of new infections of {name} has no derivative without infected, and falls as some of "
            "them grow more common, so R0 is not defined",
            "Use simulate to see whether a few infected spread.",
            self.system.model.place("[model] flows"),
        )

    def _along(self, ray: np.ndarray, rate: float = 0.0, lag: float = 0.0) -> np.ndarray:
        """The state a time `lag` ago, of a few infected who grow at this rate."""
        system, state = self.system, self._free.state.copy()
        size = FEW * system.typical_density * np.exp(-rate * lag)
        offsets = 1 + _INSIDE * (np.arange(len(ray))[:, None] + (lag > 0) / 2)
        state[system.rows(system.model.infected)] = size * offsets * np.maximum(ray, _INSIDE)
        return state

    @cached_property
    def growth(self) -> Growth:
        ray, rate = self.mode, 0.0
        for _ in range(_MOST_TRIES):
            jacobian = infected_jacobian(self.system, self._along(ray), partial(self._along, ray, rate))
            found = growth_rate(jacobian, CLEARANCE * self._scale, ray, self.value)
            mode = spectral_bound(jacobian.at(found.rate), CLEARANCE * self._scale, ray)[1]
            if max(np.abs(mode - ray).max(), abs(found.rate - rate) / self._scale) < _CONVERGED:
                return found
            ray, rate = _between(ray, mode), found.rate
        raise ComputationError(_NO_RAY)


def _between(ray: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """Half a step, since a whole one can swing to and fro about the ray."""
    middle = ray + mode
    return middle / middle.max()
