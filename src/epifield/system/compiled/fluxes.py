"""A flux that depends on the state or on time, as a compiled loop over the faces between cells.

It is the scheme of `space/transport.py` and `system/flux.py`, with each flux multiplied by the cells' width.
"""

import math

import numpy as np

from ...model.formulas.expression import ONE, ZERO, Node, number
from ...model.movement import Gradient
from ...space.transport import UPWIND
from ..flux import Flux
from ..system import System
from ..values.program import is_fixed
from .reactions import Writer, compile_loop

# The library's expm1 takes one value at a time. Ten terms at x / 2⁵ and five doublings vectorise, and
# their error is round-off beside the flux: it grows with x, but diffusion's share falls as exp(−x).
_TERMS, _DOUBLINGS = 10, 5
# A Péclet number below this changes no digit of the conductance, and its powers would underflow.
_STILL = 1e-17


class _Face:
    """Rows 0 and 1 are the result and the links. Then come each state and input, on the left and right."""

    def __init__(self, system: System, inputs: list[Node]) -> None:
        self._scope = system.scope
        self.left = Writer(system.names, system.is_signed, inputs, lambda k: f"row{2 + 2 * k}[i]", "a")
        self.right = Writer(system.names, system.is_signed, inputs, lambda k: f"row{3 + 2 * k}[i]", "b")

    def is_uniform(self, node: Node) -> bool:
        return is_fixed(node) and not np.ndim(self._scope.fixed(node))

    def sides(self, node: Node) -> tuple[str, str]:
        here = self.left.value(node)
        return here, here if self.is_uniform(node) else self.right.value(node)

    def mean(self, node: Node) -> str:
        here, there = self.sides(node)
        return here if here == there else f"0.5 * ({here} + {there})"

    def rises(self, gradients: tuple[Gradient, ...]) -> list[str]:
        return ["{0} * ({2} - {1})".format(self.mean(c), *self.sides(of)) for c, of in gradients]


def _diffusion(face: _Face, flux: Flux) -> list[str]:
    """Lines that set the rate on the `left` and on the `right`."""
    a, b = face.sides(flux.rate)
    here, there = ("1.0", "1.0") if flux.response is ONE else face.sides(flux.response)
    lines = [f"near = 0.0 if {here} < 0.0 else {here}", f"far = 0.0 if {there} < 0.0 else {there}"]
    if flux.diffusion == "inside":
        return [*lines, f"left = {a} * near", f"right = {b} * far", "least = left if left < right else right"]
    rate = a if a == b else f"(2.0 * {a} * ({b} / ({a} + {b})) if {b} > 0.0 else 0.0)"
    return [*lines, f"least = {rate} * (0.5 * (near + far))"]


def _estrin(coefficients: list[float]) -> str:
    """A polynomial in x by halves, which unlike the steps of Horner's rule need not wait for each other."""
    if len(coefficients) == 1:
        return str(coefficients[0])
    half, power = 1, "x"
    while 2 * half < len(coefficients):
        half, power = 2 * half, f"({power} * {power})"
    return f"({_estrin(coefficients[:half])} + {power} * {_estrin(coefficients[half:])})"


def _fitted(push: str) -> list[str]:
    """Lines that set `flux` by exponential fitting, for a velocity times the width."""
    return [
        f"push = {push}",
        "reach = abs(push)",
        f"is_upwind = reach >= {UPWIND} * least",
        f"is_still = reach <= {_STILL} * least",
        f"x = 1.0 if is_upwind | is_still else {0.5**_DOUBLINGS} * reach / least",
        f"y = x * ({_estrin([1 / math.factorial(k + 1) for k in range(_TERMS)])})",
        *["y = y * (y + 2.0)"] * _DOUBLINGS,
        "conductance = 0.0 if is_upwind else least if is_still else reach / y",
        "flux = conductance * (here - there) + push * (here if push > 0.0 else there)",
    ]


def compile_flux(system: System, flux: Flux, axis: int, inputs: list[Node]) -> int:
    """The loop for the faces across one axis. What it needs is added to `inputs`."""
    face, move = _Face(system, inputs), flux.movement
    lines = [f"here = row{2 + 2 * flux.row}[i]", f"there = row{3 + 2 * flux.row}[i]", *_diffusion(face, flux)]
    pushes = face.rises(move.taxis)
    if move.drift and move.drift[axis] is not ZERO:
        pushes.append(f"{face.mean(move.drift[axis])} * {face.mean(number(flux.faces.grid.spacing[axis]))}")
    lines += _fitted(" + ".join(pushes)) if pushes else ["flux = least * (here - there)"]
    if flux.diffusion == "inside":
        lines.append("flux += (left - least) * here - (right - least) * there")
    lines += [f"flux -= {rise}" for rise in face.rises(move.cross)]
    # Beyond a mask the formulas may give no number.
    lines.append("row0[i] = row1[i] * flux if row1[i] != 0.0 else 0.0")
    return compile_loop(face.left.lines + face.right.lines + lines, may_contract=True)
