"""From an entry of [kernels] to links between patches."""

from functools import lru_cache

from scipy import sparse

from ...errors import InputError, at
from ...model.formulas.expression import Node
from ...space.kernels.links import Links, by_distance
from ...space.kernels.profiles import SHAPES
from ...space.patches import Patches
from .data import Numbers
from .profiles import RadialKernel, radial_kernel


def build_links(scope: Numbers, name: str, patches: Patches) -> Links:
    links, travel = links_of(scope, name, patches), scope.model.kernels[name].travel
    assert travel is not None
    return Links(sparse.diags_array(links.coverage)) if travel.is_lumped else links


def links_of(scope: Numbers, name: str, patches: Patches) -> Links:
    travel, entry = scope.model.kernels[name].travel, f"[kernels] {name}"
    assert travel is not None
    with at(scope.model.place(entry)):
        if travel.reverse is not None:
            links = links_of(scope, travel.reverse, patches).reverse
        elif travel.matrix is not None or travel.source:
            links = scope.data.links(travel, patches)
        else:
            links = _of_distance(scope, name, travel.nearest, patches)
        if travel.attraction is not None:
            links = links.scaled(destinations=scope.field(travel.attraction, f"{entry}.attraction", least=0))
    return links.normalised if travel.normalise else links


def _of_distance(scope: Numbers, name: str, nearest: Node | None, patches: Patches) -> Links:
    kernel, entry = scope.model.kernels[name], f"[kernels] {name}"
    if kernel.shape not in (None, *SHAPES):
        raise InputError(f"the shape '{kernel.shape}' needs a grid", f"On patches, use {', '.join(SHAPES)}.")
    count = None
    if nearest is not None:
        given = scope.number(nearest, f"{entry}.nearest", least=1)
        if (count := int(given)) != given:
            raise InputError(f"nearest is {given:g}", "Give a whole number of patches.")
    return _radial(patches, radial_kernel(scope, name), count)


@lru_cache(maxsize=4)
def _radial(patches: Patches, kernel: RadialKernel, nearest: int | None) -> Links:
    if kernel.scale == 0:
        return Links(patches.shares)
    function = kernel.function(dimension=2)
    return by_distance(patches, lambda km: function(km / kernel.scale), nearest)
