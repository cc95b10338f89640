"""From an entry of [kernels] to links between patches."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from ...errors import InputError, at
from ...model.formulas.expression import Node
from ...space.kernels.links import Links, by_distance
from ...space.kernels.profiles import SHAPES, shape_function
from ...space.patches import Patches
from .data import Numbers
from .profiles import at_radius, in_numbers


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
    count = None if nearest is None else scope.number(nearest, f"{entry}.nearest", least=1)
    if count is not None and count % 1:
        raise InputError(f"nearest is {count:g}", "Give a whole number of patches.")
    scale = scope.number(kernel.scale, f"{entry}.scale", least=0)
    tail = scope.number(kernel.tail, f"{entry}.tail", above=0) if kernel.tail else 0.0
    formula = kernel.profile and in_numbers(scope, kernel.profile)
    return _radial(patches, kernel.shape, scale, tail, formula, count and int(count))


@lru_cache(maxsize=4)
def _radial(
    patches: Patches, shape: str | None, scale: float, tail: float, formula: Node | None, nearest: int | None
) -> Links:
    if scale == 0:
        return Links(patches.shares)
    profile: Callable[[np.ndarray], np.ndarray] = (
        shape_function(str(shape), tail, 2)
        if formula is None
        else lambda r: np.asarray(at_radius(formula, r))
    )
    return by_distance(patches, lambda km: profile(km / scale), nearest)
