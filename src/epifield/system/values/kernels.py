"""From an entry of [kernels] to a coupling. A kernel whose values have not changed is not built again."""

from functools import lru_cache
from typing import Protocol

import numpy as np

from ...errors import InputError
from ...model.formulas.expression import NONLOCAL, Node, leaves, number, substitute, walk
from ...space.grid import Grid
from ...space.kernels.convolution import Convolution, GaussianConvolution
from ...space.kernels.heat import Heat
from ...space.kernels.profiles import Profile, named_profile
from ...space.kernels.weights import radial_weights
from ...space.operator import Coupling
from ...space.space import Space
from .program import OPERATIONS, Constants, Value


class Numbers(Constants, Protocol):
    @property
    def space(self) -> Space: ...

    def number(self, node: Node, entry: str, least: float = ..., above: float = ...) -> float: ...


def build_kernel(scope: Numbers, name: str) -> Coupling | None:
    """None stands for the identity: a scale of 0, or a well-mixed model."""
    kernel, space, entry = scope.model.kernels[name], scope.space, f"[kernels] {name}"
    scale = scope.number(kernel.scale, f"{entry}.scale", least=0)
    tail = scope.number(kernel.tail, f"{entry}.tail", above=0) if kernel.tail else 0.0
    if scale == 0 or not isinstance(space, Grid):
        return None
    return _convolution(
        space, kernel.shape, scale, tail, kernel.profile and _in_numbers(scope, kernel.profile)
    )


@lru_cache(maxsize=6)
def _convolution(grid: Grid, shape: str | None, scale: float, tail: float, formula: Node | None) -> Coupling:
    if shape == "heat":
        return Heat(grid, scale)
    if shape == "gaussian":
        return GaussianConvolution(grid, scale)
    if formula is None:
        profile = named_profile(shape, tail, grid.dimension)
    else:
        profile = Profile(lambda r: _at_radius(formula, r), grid.dimension)
    return Convolution(grid, radial_weights(profile, scale, grid))


def _in_numbers(scope: Numbers, formula: Node) -> Node:
    """A profile with all but r worked out."""

    def has_radius(node: Node) -> bool:
        return "r" in leaves(node, "coordinate")

    order = walk([formula], stop=lambda node: not has_radius(node))
    known = {node: scope.fixed(node) for node in order if not has_radius(node)}
    if any(map(np.ndim, known.values())) or any(n.op in NONLOCAL for n in order if n not in known):
        raise InputError("a profile cannot vary in space", "Write it with r and plain numbers.")
    return substitute(formula, {node: number(value) for node, value in known.items()})


def _at_radius(formula: Node, r: np.ndarray) -> Value:
    values: dict[Node, Value] = {}
    for node in walk([formula]):
        leaf = np.float64(node.label) if node.op == "number" else r
        values[node] = OPERATIONS[node.op](*map(values.get, node.args)) if node.args else leaf
    return values[formula]
