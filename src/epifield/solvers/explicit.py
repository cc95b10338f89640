"""An explicit Runge-Kutta pair of orders 5 and 4, for problems that are not stiff or only mildly so.

It is the member of Dormand and Prince's family whose stability polynomial ends in z⁶/1260 and whose
leading error is otherwise least. Diffusion limits most explicit steps, and at the same cost this pair is
stable up to h × spectral radius = 5.48, where their usual one stops at 3.3.
"""

import numpy as np

from .dynamics import Dynamics, Norm, Trial

_ROWS: list[list[float]] = [
    [],
    [0.225338837825688],
    [0.09370248863349241, 0.22409159270243775],
    [0.1139497197972002, 0.039820912980771055, 0.3096417189651937],
    [0.1917602410423691, -0.36431597352788164, 0.6224519650075976, 0.1844257154399143],
    [-0.5460571313995989, 1.302220746450772, 2.5187209332972147, -4.968320692029952, 2.6934361436815637],
    [0.08065556150997233, 0, 0.7519627033317987, -0.6874428528678892, 0.752641220494116, 0.10218336753200219],
]
TABLEAU = np.array([row + [0] * (7 - len(row)) for row in _ROWS])
ERROR = 5 * np.array(
    [
        -0.015304867568229463,
        0,
        0.14307495495742173,
        -0.2310266768826101,
        0.11393723928605667,
        0.014319350207361173,
        -0.025,
    ]
)
NODES = TABLEAU.sum(axis=1)
STABLE = 5.3
EVALUATIONS = 6


class Explicit:
    order, estimate_order = 5, 5

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._slope: tuple[np.ndarray, np.ndarray] | None = None
        self._slopes: np.ndarray | None = None

    def local_tolerance(self, tolerance: float) -> float:
        return 0.3 * tolerance

    def longest_step(self, stiffness: float) -> float:
        return STABLE / stiffness if stiffness else np.inf

    def attempt(self, t: float, state: np.ndarray, h: float, stiffness: float, norm: Norm) -> Trial:
        dynamics = self._dynamics
        if self._slope is None or self._slope[0] is not state:
            self._slope = state, dynamics.rates(t, state)
        if dynamics.loops is not None:
            trial, last = dynamics.loops.runge_kutta(
                t + h * NODES, state, self._slope[1], h * TABLEAU, h * ERROR
            )
        else:
            if self._slopes is None:
                self._slopes = np.empty((len(NODES), state.size))
            slopes = self._slopes
            slopes[0] = self._slope[1].ravel()
            for stage in range(1, len(NODES)):
                value = (h * TABLEAU[stage, :stage] @ slopes[:stage]).reshape(state.shape)
                value += state
                last = dynamics.rates(t + NODES[stage] * h, value)
                slopes[stage] = last.ravel()
            trial = Trial.of(value, (h * ERROR @ slopes).reshape(state.shape))
        self._next = trial.state, last
        return trial

    def accept(self) -> None:
        self._slope = self._next
