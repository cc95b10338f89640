"""From [domain] to a grid."""

import math
from dataclasses import replace

import numpy as np

from .. import limits
from ..errors import InputError, at
from ..model.formulas.expression import Node
from ..model.model import Model
from ..space.grid import AXES, Grid
from .values.scope import Scope

# Working arrays for each compartment in the hungriest solver, and for the grid's own tables.
_ARRAYS_PER_COMPARTMENT = 40
_ARRAYS_PER_GRID = 20


def build_grid(model: Model, refinement: float = 1.0, dilation: int = 0) -> Grid:
    """The model's grid, with `refinement` times as many cells along each axis."""
    domain, gridless = model.domain, Scope(model, None)
    if domain.map is not None:
        from ..files.geography.maps import map_grid

        assert domain.cell_size is not None
        size = gridless.number(domain.cell_size, "[domain] cell_size", above=0) / refinement
        with at(model.place("[domain] map")):
            grid = map_grid(domain.map, model.folder, size, domain.edge, lambda cells: _admit(model, cells))
    else:
        low, spacing, shape = [], [], []
        for axis, ends, cells in zip(AXES, domain.extent, domain.cells, strict=False):
            low.append(gridless.number(ends[0], f"[domain] {axis}"))
            high = gridless.number(ends[1], f"[domain] {axis}", above=low[-1])
            shape.append(max(1, round(_count(gridless, cells) * refinement)))
            spacing.append((high - low[-1]) / shape[-1])
        _admit(model, math.prod(map(float, shape)))
        grid = Grid(tuple(shape), tuple(low), tuple(spacing), domain.edge)
    return grid if domain.inside is None else _keep_inside(Scope(model, grid, dilation), domain.inside)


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
            dimension = len(model.domain.extent) or 2
            side = int(limits.CELLS ** (1 / dimension))
            raise InputError(
                f"the grid would have {cells:.3g} cells, and the limit is {limits.CELLS:,}",
                f"{remedy} At most {side:,} along each axis would fit.",
            )
        arrays = _ARRAYS_PER_GRID + _ARRAYS_PER_COMPARTMENT * len(model.compartments)
        limits.require_memory(cells, 8 * arrays, "cells", remedy)


def _keep_inside(scope: Scope, inside: Node) -> Grid:
    model, grid = scope.model, scope.grid
    keep = scope.field(inside, "[domain] inside") != 0
    if not keep.any():
        raise InputError(
            "the condition keeps no cell", "Loosen it, or use more cells.", model.place("[domain] inside")
        )
    if keep.all():
        return grid
    geography = grid.geography and grid.geography.restricted(np.flatnonzero(keep))
    return replace(grid, mask=grid.to_box(keep, fill=False), geography=geography)
