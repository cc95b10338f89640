"""The former interface of the linear solver, for `SystemDynamics` alone."""

from collections.abc import Sequence

import numpy as np

from . import methods, shifted
from .jacobian import Jacobian


class ShiftedSolver(shifted.ShiftedSolver):
    def __init__(
        self,
        jacobian: Jacobian,
        shift: float,
        projection: methods.Projection | None,
        sizes: np.ndarray,
        thin: Sequence[int],
        stepping: bool,
    ) -> None:
        super().__init__(jacobian, shift, methods.Changes(sizes, projection, thin, stepping))


def method_for(jacobian: Jacobian) -> str:
    return "sparse" if methods.method_for(jacobian).is_cheap else "transform"


def sparse_work(jacobian: Jacobian, count: int) -> float:
    return methods.sparse_work(jacobian) * (count / len(jacobian.laws)) ** 3
