"""Patches with places, painted as a map: each fills its outline, or a disc. Figures of grids then serve."""

from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw

from ...space.patches import PATCH

if TYPE_CHECKING:
    import xarray as xr

# Along the longer side.
_PIXELS = 500
# The radius of a disc as a share of that side: at most, and for n patches the second over √n.
_LARGEST, _CROWDED = 0.04, 0.25
# Up to so many patches get their names, and discs an outline.
_NAMED, _OUTLINED = 12, 300
_KM_PER_DEGREE = 111.2


def has_places(data: "xr.Dataset") -> bool:
    return PATCH in data.dims and "lon" in data.coords


def painted(data: "xr.Dataset", pixels: int = _PIXELS) -> "xr.Dataset":
    """Its fields over x and y in km, if it has patches with places. Read no more times than are drawn."""
    if not has_places(data):
        return data
    middle = np.array([(data[axis].values.min() + data[axis].values.max()) / 2 for axis in ("lon", "lat")])
    stretch = _KM_PER_DEGREE * np.array([max(np.cos(np.radians(middle[1])), 0.2), 1])
    places = (np.column_stack([data["lon"], data["lat"]]) - middle) * stretch
    if "borders" in data:
        lines, owners = (data["borders"].values - middle) * stretch, data["border_patch"].values
    else:
        lines, owners = _discs(places)
    low, high = np.nanmin(lines, axis=0), np.nanmax(lines, axis=0)
    margin = 0.02 * (high - low).max() + np.maximum((high - low).max() / 2.4 - (high - low), 0) / 2
    low, side = low - margin, float((high - low + 2 * margin).max()) / (pixels - 1)
    shape = np.ceil((high + margin - low) / side).astype(int)
    owner = _owners((lines - low) / side - 0.5, owners, (int(shape[0]), int(shape[1])))

    result = data.drop_dims([PATCH, "border_point"], errors="ignore")
    axes = {axis: low[k] + side * (np.arange(shape[k]) + 0.5) for k, axis in enumerate("xy")}
    for name, field in data.data_vars.items():
        if PATCH in field.dims:
            values = field.transpose(..., PATCH)
            image = np.where(owner >= 0, values.values.astype(np.float32)[..., owner], np.nan)
            result[name] = (*values.dims[:-1], "y", "x"), image
    if "borders" in data or len(places) <= _OUTLINED:
        result["borders"] = ("border_point", "border_axis"), lines
    names = zip(data[PATCH].values, places.tolist(), strict=True) if len(places) <= _NAMED else ()
    return result.assign_coords(axes).assign_attrs(patches=dict(names))


def _discs(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    radius = (np.ptp(places, axis=0).max() or 1.0) * min(_LARGEST, _CROWDED / np.sqrt(len(places)))
    turn = np.append(np.linspace(0, 2 * np.pi, 25), np.nan)
    circles = places[:, None] + radius * np.column_stack([np.cos(turn), np.sin(turn)])
    return circles.reshape(-1, 2), np.repeat(np.arange(len(places)), len(turn))


def _owners(lines: np.ndarray, owners: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The patch of each pixel, or -1. Small rings go over large ones, and a hole under what fills it."""
    ends = np.flatnonzero(np.isnan(lines[:, 0]))
    rings = [lines[start:end] for start, end in zip([0, *(ends[:-1] + 1)], ends, strict=True)]
    areas = np.array([ring[:-1, 0] @ ring[1:, 1] - ring[1:, 0] @ ring[:-1, 1] for ring in rings])
    image = Image.new("I", size, 0)
    canvas = ImageDraw.Draw(image)
    for at in np.argsort(-np.abs(areas) * np.where(areas < 0, 1.05, 1)):
        owner = -1 if areas[at] < 0 else int(owners[ends[at]])
        canvas.polygon(rings[at].round().ravel().tolist(), fill=owner + 1)
    return np.asarray(image) - 1
