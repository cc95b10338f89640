"""From an entry of [kernels] to a coupling. A kernel whose values have not changed is not built again."""

import math
from functools import lru_cache

import numpy as np

from ...model.formulas.expression import Node
from ...space.grid import Grid
from ...space.heat import Heat
from ...space.kernels.convolution import Convolution, GaussianConvolution
from ...space.kernels.profiles import Profile, named_profile
from ...space.kernels.weights import multiplicity, radial_weights
from ...space.operator import Coupling
from ...space.patches import Patches
from .data import Numbers
from .profiles import at_radius, in_numbers
from .travel import build_links

# The directions over which a kernel's reach along an axis is averaged.
_DIRECTIONS = 16


def build_kernel(scope: Numbers, name: str) -> Coupling | None:
    """None stands for the identity: a scale of 0, or a well-mixed model."""
    kernel, space, entry = scope.model.kernels[name], scope.space, f"[kernels] {name}"
    if isinstance(space, Patches):
        return build_links(scope, name, space)
    scale = scope.number(kernel.scale, f"{entry}.scale", least=0)
    tail = scope.number(kernel.tail, f"{entry}.tail", above=0) if kernel.tail else 0.0
    if scale == 0 or not isinstance(space, Grid):
        return None
    return _convolution(
        space, kernel.shape, scale, tail, kernel.profile and in_numbers(scope, kernel.profile)
    )


@lru_cache(maxsize=6)
def _convolution(grid: Grid, shape: str | None, scale: float, tail: float, formula: Node | None) -> Coupling:
    if shape == "heat":
        return Heat(grid, scale)
    if shape == "gaussian":
        return GaussianConvolution(grid, scale)
    return Convolution(grid, radial_weights(_profile(shape, tail, formula, grid.dimension), scale, grid))


def _profile(shape: str | None, tail: float, formula: Node | None, dimension: int) -> Profile:
    if formula is None:
        return named_profile("gaussian" if shape == "heat" else shape, tail, dimension)
    return Profile(lambda r: at_radius(formula, r), dimension)


def crossing_shares(scope: Numbers, name: str) -> tuple[float, float]:
    """The share of a cell's kernel that crosses one of its faces: in truth, and by the grid's weights.

    Those keep the second moment. So for a narrow kernel the first goes as scale / width, and the second as
    its square. Both are for the axis along which cells are widest.
    """
    kernel, grid, entry = scope.model.kernels[name], scope.space, f"[kernels] {name}"
    assert isinstance(grid, Grid)
    axis, coupling = int(np.argmax(grid.spacing)), build_kernel(scope, name)
    scale = scope.number(kernel.scale, f"{entry}.scale") / grid.spacing[axis]
    tail = scope.number(kernel.tail, f"{entry}.tail") if kernel.tail else 0.0
    profile = _profile(
        kernel.shape, tail, kernel.profile and in_numbers(scope, kernel.profile), grid.dimension
    )
    even = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    cosines = [np.ones(1), np.cos(even * np.pi / 2), even][grid.dimension - 1]
    true = profile.mean_of(lambda r: np.minimum(scale * r[..., None] * cosines, 1).mean(axis=-1)) / 2
    if not isinstance(coupling, Convolution):
        return true, -math.expm1(-(scale**2)) / 2
    return true, float(np.delete(coupling.weights * multiplicity(coupling.weights.shape), 0, axis).sum() / 2)
