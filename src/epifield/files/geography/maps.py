"""From a polygon file to a grid of square cells in km."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...errors import require
from ...space.geography import Geography
from ...space.grid import Grid
from ..cache import Cache, version
from .polygons import Polygons, map_files, read_polygons
from .projection import LON_LAT, projection

_POLYGONS: Cache[Polygons] = Cache(4)
_GRIDS: Cache[Grid] = Cache(8)
# Less of a cell than this is round-off.
_TRACE = 1e-10


def map_grid(
    spec: Mapping[str, Any], folder: Path, cell_size: float, edge: str, admit: Callable[[float], None]
) -> Grid:
    """The grid of the map in `spec`; the same object for the same arguments and file.

    `admit` is told the number of cells in the bounding box before any is allocated, and may refuse.
    """
    sources = map_files(spec, folder)
    key = tuple((version(path), repr(keys)) for path, keys in sources)
    polygons = _POLYGONS.get(key, lambda notes: read_polygons(sources, notes))
    west, south, east, north = polygons.land.bounds
    counts = [max(1.0, float(np.ceil(side / cell_size - 1e-6))) for side in (east - west, north - south)]
    admit(counts[0] * counts[1])
    # From a corner: a centred box would round both straight sides of a map outwards.
    box = Grid((int(counts[0]), int(counts[1])), (west, south), (cell_size, cell_size), edge)
    return _GRIDS.get((key, cell_size, edge), lambda notes: lay_out(polygons, box))


def lay_out(polygons: Polygons, box: Grid) -> Grid:
    shapely = require("shapely", "maps")
    covers = [_cover(outline, box) for outline in polygons.outlines]
    cells, cover = _cover(polygons.land, box) if polygons.regions else covers[0]
    keep = np.zeros(box.size, dtype=bool)
    # Cells that are mostly land: what they add at the coast, the others take away.
    keep[cells[cover >= 0.5 - _TRACE]] = True
    for cells, cover in covers:
        # A small island that is a region of its own gets a cell, rather than one across the sea.
        if not keep[cells].any():
            keep[cells[cover.argmax()]] = True
    mask = keep.reshape(box.shape)
    grid = replace(box, mask=mask)

    shares = csr_array((0, grid.size))
    if polygons.regions:
        rows = np.repeat(np.arange(len(covers)), [len(cells) for cells, _ in covers])
        cells, cover = (np.concatenate(part) for part in zip(*covers, strict=True))
        is_kept = keep[cells]
        rows, columns, cover = rows[is_kept], grid.numbering.ravel()[cells[is_kept]], cover[is_kept]
        share = cover / np.bincount(columns, cover)[columns]
        shares = csr_array((share, (rows, columns)), shape=(len(covers), grid.size))

    lon, lat = projection(polygons.crs, LON_LAT)(grid.coordinate("x"), grid.coordinate("y"))
    # Across the antimeridian longitudes run on, past 180, so that formulas in lon do not jump.
    if np.ptp(lon) > 180 and np.ptp(lon % 360) < np.ptp(lon):
        lon = lon % 360
    for shared in (lon, lat, mask):
        shared.flags.writeable = False
    detail = max(box.shape) * box.spacing[0] / 4000
    borders = [shapely.get_coordinates(ring) for ring in shapely.simplify(_rings(polygons.outlines), detail)]
    geography = Geography(
        polygons.crs, lon, lat, polygons.regions, shares, borders, polygons.outlines, polygons.land, mask
    )
    return replace(grid, geography=geography)


def _rings(shapes: Any) -> np.ndarray:
    """Outer rings anticlockwise, and holes clockwise."""
    shapely = require("shapely", "maps")
    return shapely.get_rings(shapely.orient_polygons(shapely.get_parts(shapes)))


def _cover(shape: Any, box: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The cells of the box that a shape touches, and the exact share of each that it covers.

    By Green's theorem the area is -∮ y dx. Cut at the grid lines, each piece of the outline adds
    a trapezium to its own cell and a full strip to every cell below.
    """
    points, ring = require("shapely", "maps").get_coordinates(_rings(shape), return_index=True)
    points = np.clip((points - box.low) / box.spacing, 0, np.array(box.shape) * (1 - 1e-15))
    corner = np.floor(points.min(axis=0)).astype(int)
    points -= corner
    width, height = np.floor(points.max(axis=0)).astype(int) + 1
    joined = ring[1:] == ring[:-1]
    start, end = _cut_at_grid_lines(points[:-1][joined], points[1:][joined])

    middle, run = (start + end) / 2, start[:, 0] - end[:, 0]
    column, row = np.minimum(middle.astype(int), (width - 1, height - 1)).T
    own, strips = (
        np.bincount(column * height + row, weights, width * height).reshape(width, height)
        for weights in (run * (middle[:, 1] - row), run)
    )
    cover = own + np.cumsum(strips[:, ::-1], axis=1)[:, ::-1] - strips
    column, row = np.nonzero(cover > _TRACE)
    if not len(column):
        return np.array([corner[0] * box.shape[1] + corner[1]]), np.array([_TRACE])
    return (column + corner[0]) * box.shape[1] + row + corner[1], cover[column, row]


def _cut_at_grid_lines(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut segments wherever a coordinate is a whole number."""
    every = np.arange(len(start))
    segments, fractions = [every, every], [np.zeros(len(start)), np.ones(len(start))]
    for first, last in zip(start.T, end.T, strict=True):
        below = np.floor(np.minimum(first, last))
        crossings = (np.floor(np.maximum(first, last)) - below).astype(int)
        which = np.repeat(every, crossings)
        line = below[which] + 1 + np.arange(len(which)) - (np.cumsum(crossings) - crossings)[which]
        segments.append(which)
        fractions.append((line - first[which]) / (last - first)[which])
    segment, fraction = np.concatenate(segments), np.concatenate(fractions)
    order = np.lexsort((fraction, segment))
    segment, fraction = segment[order], fraction[order]
    points = start[segment] + fraction[:, None] * (end - start)[segment]
    same = segment[1:] == segment[:-1]
    return points[:-1][same], points[1:][same]
