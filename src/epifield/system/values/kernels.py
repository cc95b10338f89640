"""From an entry of [kernels] to a convolution on the grid."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...model.formulas.expression import NONLOCAL, Node, leaves, walk
from ...space.kernels.convolution import Convolution, GaussianConvolution
from ...space.kernels.profiles import Profile, named_profile
from ...space.kernels.weights import radial_weights
from .program import OPERATIONS, Value

if TYPE_CHECKING:
    from .scope import Scope


def build_kernel(scope: "Scope", name: str) -> Convolution | None:
    """None stands for the identity: a scale of 0, or a well-mixed model."""
    kernel, grid, entry = scope.model.kernels[name], scope.grid, f"[kernels] {name}"
    scale = scope.number(kernel.scale, f"{entry}.scale", least=0)
    tail = scope.number(kernel.tail, f"{entry}.tail", above=0) if kernel.tail else 0.0
    if scale == 0 or grid.dimension == 0:
        return None
    if kernel.shape == "gaussian":
        return GaussianConvolution(grid, scale)
    if kernel.shape:
        profile = named_profile(kernel.shape, tail, grid.dimension)
    else:
        assert kernel.profile is not None
        profile = Profile(_radial(scope, kernel.profile), grid.dimension)
    return Convolution(grid, radial_weights(profile, scale, grid))


def _radial(scope: "Scope", formula: Node) -> Callable[[np.ndarray], Value]:
    def has_radius(node: Node) -> bool:
        return "r" in leaves(node, "coordinate")

    order = walk([formula], stop=lambda node: not has_radius(node))
    known = {node: scope.fixed(node) for node in order if not has_radius(node)}
    steps = [node for node in order if node not in known]
    if any(np.ndim(value) for value in known.values()) or any(n.op in NONLOCAL for n in steps):
        raise InputError("a profile cannot vary in space", "Write it with r and plain numbers.")

    def profile(r: np.ndarray) -> Value:
        values = dict(known)
        for node in steps:
            values[node] = OPERATIONS[node.op](*map(values.get, node.args)) if node.args else r
        return values[formula]

    return profile
