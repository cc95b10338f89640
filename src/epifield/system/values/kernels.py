"""From an entry of [kernels] to a coupling. A kernel whose values have not changed is not built again."""

import math
from functools import lru_cache

import numpy as np

from ...space.grid import Grid
from ...space.heat import Heat
from ...space.kernels.convolution import Convolution, GaussianConvolution
from ...space.kernels.weights import multiplicity, radial_weights
from ...space.operator import Coupling
from ...space.patches import Patches
from .data import Numbers
from .profiles import RadialKernel, radial_kernel
from .travel import build_links

# The directions over which a kernel's reach along an axis is averaged.
_DIRECTIONS = 16


def build_kernel(scope: Numbers, name: str) -> Coupling | None:
    """None stands for the identity: a scale of 0, or a well-mixed model."""
    space = scope.space
    if isinstance(space, Patches):
        return build_links(scope, name, space)
    kernel = radial_kernel(scope, name)
    return _convolution(space, kernel) if kernel.scale and isinstance(space, Grid) else None


@lru_cache(maxsize=6)
def _convolution(grid: Grid, kernel: RadialKernel) -> Coupling:
    if kernel.shape == "heat":
        return Heat(grid, kernel.scale)
    if kernel.shape == "gaussian":
        return GaussianConvolution(grid, kernel.scale)
    return Convolution(grid, radial_weights(kernel.profile(grid.dimension), kernel.scale, grid))


def crossing_shares(scope: Numbers, name: str) -> tuple[float, float]:
    """The share of a cell's kernel that crosses one of its faces: in truth, and by the grid's weights.

    Those keep the second moment. So for a narrow kernel the first goes as scale / width, and the second as
    its square. Both are for the axis along which cells are widest.
    """
    kernel, grid = radial_kernel(scope, name), scope.space
    assert isinstance(grid, Grid)
    axis, coupling = int(np.argmax(grid.spacing)), build_kernel(scope, name)
    scale, profile = kernel.scale / grid.spacing[axis], kernel.profile(grid.dimension)
    uniform = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    cosines = [np.ones(1), np.cos(uniform * np.pi / 2), uniform][grid.dimension - 1]
    true = profile.mean_of(lambda r: np.minimum(scale * r[..., None] * cosines, 1).mean(axis=-1)) / 2
    if not isinstance(coupling, Convolution):
        return true, -math.expm1(-(scale**2)) / 2
    return true, float(np.delete(coupling.weights * multiplicity(coupling.weights.shape), 0, axis).sum() / 2)
