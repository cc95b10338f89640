"""NumPy arrays and xarray fields as parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError, suggestion
from ...model.keys import check_keys
from ...space.grid import Grid
from ...space.patches import PATCH, Patches
from ...space.space import Space


def is_from_file(source: object) -> bool:
    return isinstance(source, dict) and "values" not in source


def array_field(source: Any, space: Space, written: Space) -> np.ndarray:
    """A field from an array on the grid as `written`, or from values with coordinates of their own."""
    names = tuple(sorted(space.labels))
    if hasattr(source, "dims"):
        axes = {str(dim): source[dim].values for dim in source.dims if dim in source.coords}
        if not set(source.dims) <= set(names) or len(axes) not in (0, source.ndim):
            raise InputError(
                f"the field has the dimensions {source.dims}",
                f"Use dimensions among {names}, with coordinates for all or none. "
                "Select one time with .isel().",
            )
        source = {"values": source.transpose(*sorted(source.dims)).values, **axes}
    table = check_keys(source, ("values", *names)) if isinstance(source, Mapping) else {"values": source}
    if isinstance(space, Patches):
        return _on_patches(table, space)
    try:
        arrays = {key: np.asarray(value, dtype=float) for key, value in table.items()}
    except (TypeError, ValueError, OverflowError):
        raise InputError("the values are not an array of numbers", "Give rows of equal length.") from None
    values = arrays.pop("values")
    if arrays and isinstance(space, Grid):
        return _interpolated(values, arrays, space)
    if values.shape != (shape := tuple(len(written.labels[name]) for name in names)):
        raise InputError(
            f"the array has the shape {values.shape}, and the grid {shape}",
            "Give one value for each cell, indexed [x, y, z], or an xarray field with coordinates.",
        )
    if not (isinstance(space, Grid) and isinstance(written, Grid)):
        return values.ravel()
    if space.shape == written.shape:
        return space.from_box(values)
    return space.resample(written.from_box(values), written, order=0)


def _on_patches(table: Mapping[str, Any], patches: Patches) -> np.ndarray:
    """In the patches' order, or under their names."""
    try:
        values = np.asarray(table["values"], dtype=float)
    except (TypeError, ValueError):
        raise InputError("the values are not a list of numbers", "Give one for each patch.") from None
    names = list(map(str, np.ravel(table.get(PATCH, patches.names))))
    position = {name: index for index, name in enumerate(names)}
    if unknown := sorted(position.keys() - set(patches.names)):
        raise InputError(f"there is no patch '{unknown[0]}'", suggestion(unknown[0], patches.names))
    if absent := [name for name in patches.names if name not in position]:
        raise InputError(f"there is no value for the patch '{absent[0]}'", "Give one for each patch.")
    if values.shape != (patches.size,) or len(names) != patches.size:
        raise InputError(
            f"there are {' × '.join(map(str, values.shape)) or 1} values for {patches.size:,} patches",
            f"Give a list with one for each, starting with '{patches.names[0]}'.",
        )
    return values[[position[name] for name in patches.names]]


def _interpolated(values: np.ndarray, axes: Mapping[str, np.ndarray], grid: Grid) -> np.ndarray:
    if values.shape != tuple(axes[name].size for name in sorted(axes)):
        raise InputError(
            "the values do not match their coordinates", "Give one coordinate for each row or column."
        )
    values = values.reshape([axes[name].size if name in axes else 1 for name in grid.axes])
    for axis, name in enumerate(grid.axes):
        if name not in axes:
            continue
        order = np.argsort(axes[name])
        known, wanted = axes[name][order], grid.centres(axis)
        slack = np.diff(known).max(initial=grid.spacing[axis])
        if wanted[0] < known[0] - slack or wanted[-1] > known[-1] + slack:
            raise InputError(
                f"the field covers {name} from {known[0]:g} to {known[-1]:g} only",
                "It must cover the domain.",
            )
        place = np.interp(wanted, known, np.arange(len(known)))
        # Rounding keeps a NaN outside a mask from spoiling a field given on this very grid.
        place = np.round(place, 9)
        share = grid.along(axis, place % 1)
        below, above = (values.take(order[side(place).astype(int)], axis) for side in (np.floor, np.ceil))
        values = below + share * (above - below)
    return grid.from_box(np.broadcast_to(values, grid.shape))
