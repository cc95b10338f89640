"""Two explicit Runge-Kutta pairs for problems with diffusion, where stability limits most steps.

Each takes six evaluations a step, its last slope being the next step's first. Their coefficients solve
the order conditions for a chosen stability polynomial, with a small leading error, though not the least.
studies/runge_kutta_pairs.py derives such pairs, and compares them with these.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

EVALUATIONS = 6
# Ellipses are told apart by this many degrees of roundness, and kept this far inside the stable region.
_ROUNDNESS_STEPS, _INSIDE = 32, 0.97


class Pair(NamedTuple):
    """`error` weighs the slopes for an estimate one order lower. Stable for h × spectral radius up to
    `stable`.
    """

    order: int
    stable: float
    tableau: np.ndarray
    error: np.ndarray

    def limit(self, stiffness: float, advection: float) -> float:
        """`stable` for a spectrum that drift has widened into an ellipse."""
        if not advection:
            return self.stable
        roundness = math.ceil(_ROUNDNESS_STEPS * min(math.sqrt(2 * advection / stiffness), 1))
        return _longest_ellipse(self.tableau.tobytes(), self.stable, roundness / _ROUNDNESS_STEPS)


@lru_cache
def _longest_ellipse(packed: bytes, stable: float, roundness: float) -> float:
    tableau = np.frombuffer(packed).reshape(EVALUATIONS + 1, -1)
    polynomial = [np.linalg.matrix_power(tableau, k)[-1].sum() for k in range(EVALUATIONS + 1)]
    angles, lengths = np.linspace(0, np.pi, 200), np.linspace(0, stable, 200)
    z = np.outer(lengths / 2, np.cos(angles) - 1 + 1j * roundness * np.sin(angles))
    grows = np.abs(np.polynomial.polynomial.polyval(z, polynomial)).max(axis=1) > 1 + 1e-9
    return _INSIDE * float(lengths[grows.argmax() - 1]) if grows.any() else stable


def _square(rows: list[list[float]]) -> np.ndarray:
    return np.array([row + [0] * (len(rows) - len(row)) for row in rows])


# fmt: off
#: Of Dormand and Prince's family. Its polynomial ends in z⁶/1260; their usual pair is stable only to 3.3.
ACCURATE = Pair(5, 5.3, _square([
    [],
    [0.225338837825688],
    [0.09370248863349241, 0.22409159270243775],
    [0.1139497197972002, 0.039820912980771055, 0.3096417189651937],
    [0.1917602410423691, -0.36431597352788164, 0.6224519650075976, 0.1844257154399143],
    [-0.5460571313995989, 1.302220746450772, 2.5187209332972147, -4.968320692029952, 2.6934361436815637],
    [0.08065556150997233, 0, 0.7519627033317987, -0.6874428528678892, 0.752641220494116, 0.10218336753200219],
]), 5 * np.array([
    -0.015304867568229463, 0, 0.14307495495742173, -0.2310266768826101,
    0.11393723928605667, 0.014319350207361173, -0.025,
]))

#: Its polynomial is the longest of order 4 that damps every stiff mode to 0.8 or less.
STABILISED = Pair(4, 9.5, _square([
    [],
    [0.16253546868078958],
    [0.09607186574815287, 0.09919886482121502],
    [0.017101447599005677, 0.1643671537901828, 0.36940470553529214],
    [-0.019382208161201526, 0.017493255480258926, 0.4055906081945941, 0.2291682368340708],
    [0.051384173603814254, 0.030435377248217807, 0.32874909211704484,
     -0.12779594320713186, 0.5530495478723674],
    [0.015651078150852284, -0.1296896437127815, 0.5713956763628142,
     0.024779010923091874, 0.1822591833941451, 0.33560469488187805],
]), np.array([
    -0.17545997903010874, -0.04040808984019685, 0.36182940207102, -0.03533618437160199,
    -0.168467945467065, -0.025303737501785713, 0.08314653413973833,
]))
# fmt: on
