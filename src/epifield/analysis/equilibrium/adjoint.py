"""How quantities at a steady state respond to a change in the rates."""

from collections.abc import Sequence

import numpy as np

from ...errors import ComputationError
from ...system import scales
from ...system.solves import shifted_solver
from ...system.system import System


def steady_adjoints(system: System, state: np.ndarray, gradients: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each gradient c, the λ with c·δstate = λ·δrates while the conserved totals stay as they are."""
    jacobian = system.jacobian(0.0, state)
    # With a conserved total J is singular, and too small a shift leaves round-off. So shift, and refine.
    shift = 1e-5 * scales.slowest_rate(system, scales.fastest_rate(system, state))
    solver = shifted_solver(system, jacobian, state, shift)

    def adjoint_of(gradient: np.ndarray) -> np.ndarray:
        adjoint = np.zeros_like(gradient)
        for _ in range(30):
            change = solver.solve(gradient + jacobian.adjoint(adjoint), 1e-6, transposed=True)
            adjoint += change
            if np.abs(change).max() <= 1e-6 * np.abs(adjoint).max():
                return adjoint
        raise ComputationError("The steady state is too near a bifurcation to have sensitivities.")

    return list(map(adjoint_of, gradients))
