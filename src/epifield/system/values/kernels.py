"""From an entry of [kernels] to a coupling. A kernel whose values have not changed is not built again."""

from functools import lru_cache

from ...model.formulas.expression import Node
from ...space.grid import Grid
from ...space.heat import Heat
from ...space.kernels.convolution import Convolution, GaussianConvolution
from ...space.kernels.profiles import Profile, named_profile
from ...space.kernels.weights import radial_weights
from ...space.operator import Coupling
from ...space.patches import Patches
from .data import Numbers
from .profiles import at_radius, in_numbers
from .travel import build_links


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
    if formula is None:
        profile = named_profile(shape, tail, grid.dimension)
    else:
        profile = Profile(lambda r: at_radius(formula, r), grid.dimension)
    return Convolution(grid, radial_weights(profile, scale, grid))
