"""From [domain] to a grid."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .. import limits
from ..errors import InputError, at
from ..model.formulas.expression import Node
from ..model.model import Model
from ..space.grid import AXES, Grid
from ..space.space import Space, WellMixed
from .values.data import Data
from .values.scope import Scope

# Working arrays for each compartment in the hungriest solver, and for the grid's own tables.
_ARRAYS_PER_COMPARTMENT = 40
_ARRAYS_PER_GRID = 20


def build_scope(model: Model, data: Data, refinement: float = 1.0, dilation: int = 0) -> Scope:
    """The model's values on its space, with `refinement` times as many cells along each axis."""
    written = _whole_space(model, data, 1.0)
    space = written if refinement == 1 else _whole_space(model, data, refinement)
    if model.domain.inside is not None and isinstance(space, Grid):
        keep = Scope(model, data, space, written, dilation).field(model.domain.inside, "[domain] inside") != 0
        if not keep.any():
            raise InputError(
                "the condition keeps no cell", "Loosen it, or use more cells.", model.place("[domain] inside")
            )
        space = space if keep.all() else _part(space, np.packbits(keep).tobytes())
    return Scope(model, data, space, written, dilation)


def _whole_space(model: Model, data: Data, refinement: float) -> Space:
    domain, numbers = model.domain, Scope(model, data)
    if domain.patches is not None:
        with at(model.place("[domain] patches")):
            return data.patches(domain.patches)
    if domain.map is not None:
        assert domain.cell_size is not None
        size = numbers.number(domain.cell_size, "[domain] cell_size", above=0) / refinement
        with at(model.place("[domain] map")):
            return data.map_grid(domain.map, size, domain.edge, lambda cells: _admit(model, cells))
    low, spacing, shape = [], [], []
    for axis, ends, cells in zip(AXES, domain.extent, domain.cells, strict=False):
        low.append(numbers.number(ends[0], f"[domain] {axis}"))
        high = numbers.number(ends[1], f"[domain] {axis}", above=low[-1])
        shape.append(max(1, round(_count(numbers, cells) * refinement)))
        spacing.append((high - low[-1]) / shape[-1])
    _admit(model, math.prod(map(float, shape)))
    return _box(tuple(shape), tuple(low), tuple(spacing), domain.edge) if shape else WellMixed()


# The same cells are the same object, so that what is known of them outlives a change of parameters.
_box = lru_cache(maxsize=4)(Grid)


@lru_cache(maxsize=4)
def _part(grid: Grid, packed: bytes) -> Grid:
    keep = np.unpackbits(np.frombuffer(packed, np.uint8), count=grid.size).astype(bool)
    geography = grid.geography.restricted(np.flatnonzero(keep)) if grid.geography else None
    return replace(grid, mask=grid.to_box(keep, fill=False), geography=geography)


def _count(scope: Scope, cells: Node) -> int:
    count = scope.number(cells, "[domain] cells", above=0)
    if abs(count - round(count)) > 1e-9 * count:
        raise InputError(
            f"{count:g} is not a whole number",
            "Give a whole number of cells.",
            scope.model.place("[domain] cells"),
        )
    return round(count)


def _admit(model: Model, cells: float) -> None:
    is_map = model.domain.map is not None
    remedy = "Raise cell_size." if is_map else "Lower cells."
    with at(model.place("[domain] cell_size" if is_map else "[domain] cells")):
        if cells > limits.CELLS:
            side = int(limits.CELLS ** (1 / model.domain.dimension))
            raise InputError(
                f"the grid would have {cells:.3g} cells, and the limit is {limits.CELLS:,}",
                f"{remedy} At most {side:,} along each axis would fit.",
            )
        arrays = _ARRAYS_PER_GRID + _ARRAYS_PER_COMPARTMENT * len(model.compartments)
        limits.require_memory(cells, 8 * arrays, "cells", remedy)
