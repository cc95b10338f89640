"""Rasters on a map: counts are shared out by area, and values are averaged or interpolated."""

import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...model.keys import number_key
from ...space.grid import Grid
from ..tabular.spelling import counted
from .placing import Sample, Tally, centres_of, tree_of
from .projection import LON_LAT, describe_extent, projection, system_of_file

RASTER_KEYS = ("raster", "kind", "band", "crs", "nodata", "missing", "reach")

# Pixels along the side of a tile, points in a batch, and the least parts of pixels across a cell.
_TILE = 512
_BATCH = 2**18
_PARTS_ACROSS = 4


def sample_raster(path: Path, source: Mapping[str, Any], grid: Grid, count: bool, notes: list[str]) -> Sample:
    rasterio = require("rasterio", "maps")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # GDAL would otherwise keep tiles that are done with, up to a twentieth of the memory.
            with rasterio.Env(GDAL_CACHEMAX=2**27), rasterio.open(path) as dataset:
                raster = _Raster(dataset, path.name, source, grid, notes)
                return _counts(raster, source, notes) if count else _values(raster, source, notes)
    except rasterio.errors.RasterioError as error:
        reason = str(error.__cause__ or error).replace(str(path), path.name)[:200]
        raise InputError(
            f"{path.name} cannot be read as a raster: {reason}", "Give a complete GeoTIFF."
        ) from None


class _Raster:
    """One band of an open raster, and where its pixels lie on the grid."""

    def __init__(
        self, dataset: Any, name: str, source: Mapping[str, Any], grid: Grid, notes: list[str]
    ) -> None:
        assert grid.geography is not None
        self.dataset, self.name, self.grid, self.geography = dataset, name, grid, grid.geography
        self.band = source.get("band", 1 if dataset.count == 1 else None)
        if type(self.band) is not int or not 1 <= self.band <= dataset.count:
            raise InputError(
                f"{name} has {counted(dataset.count, 'band')}", "Choose one by number: band = 1."
            )
        if dataset.transform.is_identity:
            raise InputError(f"{name} does not say where its pixels lie", "Georeference it in a GIS program.")
        self.system = system_of_file(name, dataset.crs and dataset.crs.to_wkt(), source.get("crs"), notes)
        self.nodata = number_key(source, "nodata")
        self.affine = np.reshape(tuple(dataset.transform)[:6], (2, 3))

    def own_coordinates(self, column: np.ndarray, row: np.ndarray) -> list[np.ndarray]:
        return [a * column + b * row + c for a, b, c in self.affine]

    def on_grid(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """x and y in km, along a new last axis."""
        project = projection(self.system, self.geography.crs)
        points = np.stack(project(*self.own_coordinates(column, row)), axis=-1)
        return np.nan_to_num(points, nan=1e9, posinf=1e9, neginf=1e9)

    def pixel_size(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The width and height in km of the pixels with these centres."""
        here = self.on_grid(column, row)
        return np.hypot(self.on_grid(column + 0.25, row) - here, self.on_grid(column, row + 0.25) - here) * 4

    def pixels_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Columns and rows of points in km. Points that the raster's system lacks are dropped."""
        east, north = projection(self.geography.crs, self.system)(x, y)
        known = np.isfinite(east) & np.isfinite(north)
        east, north = east[known], north[known]
        if self.system.is_geographic:  # Some rasters run from 0 to 360 degrees.
            east -= 360 * np.round((east - (self.dataset.bounds.left + self.dataset.bounds.right) / 2) / 360)
        return np.linalg.solve(self.affine[:, :2], np.stack([east, north]) - self.affine[:, 2:])

    def window(self, margin: float) -> tuple[range, range]:
        """The columns and rows within `margin` km of the grid's box."""
        low = np.array(self.grid.low)
        lattice = np.meshgrid(*np.linspace(low - margin, low + self.grid.lengths + margin, 201).T)
        spans = []
        for pixels, size in zip(
            self.pixels_at(*lattice), (self.dataset.width, self.dataset.height), strict=True
        ):
            if not len(pixels):
                raise self.miss()
            pad = 2 + np.ptp(pixels) / 100
            spans.append(range(max(0, int(pixels.min() - pad)), min(size, math.ceil(pixels.max() + pad))))
        if not all(spans):
            raise self.miss()
        return spans[0], spans[1]

    def tiles(self, columns: range, rows: range) -> Iterator[tuple[int, int, np.ndarray]]:
        """The first column, the first row and the values of each tile, with NaN for no data."""
        scale, offset = self.dataset.scales[self.band - 1], self.dataset.offsets[self.band - 1]
        for row in rows[::_TILE]:
            for column in columns[::_TILE]:
                window = ((row, min(row + _TILE, rows.stop)), (column, min(column + _TILE, columns.stop)))
                stored = self.dataset.read(self.band, window=window, masked=True)
                values = stored.astype(float).filled(np.nan)
                # The extremes of float32 often stand for no data without the file saying so.
                values[~(np.abs(values) < 1e38)] = np.nan
                if self.nodata is not None:
                    values[np.isclose(values, self.nodata, rtol=1e-7, atol=0)] = np.nan
                yield column, row, values * scale + offset

    def miss(self, what: str = "does not reach the map") -> InputError:
        corners = np.meshgrid(np.linspace(0, self.dataset.width, 9), np.linspace(0, self.dataset.height, 9))
        own = describe_extent(*projection(self.system, LON_LAT)(*self.own_coordinates(*corners)))
        return InputError(
            f"{self.name} {what}: it covers {own}, and the map "
            f"{describe_extent(self.geography.lon, self.geography.lat)}",
            "Check that they show the same place, that neither has longitude and latitude swapped, "
            "and their coordinate systems (the key crs).",
        )

    def covered(self) -> np.ndarray:
        """For each cell's centre that the raster's system has, whether it lies within the raster."""
        column, row = self.pixels_at(*centres_of(self.grid).T)
        return (column >= 0) & (column <= self.dataset.width) & (row >= 0) & (row <= self.dataset.height)


def _counts(raster: _Raster, source: Mapping[str, Any], notes: list[str]) -> Sample:
    tally = Tally(raster.grid, number_key(source, "reach", least=0))
    columns, rows = raster.window(min(tally.farthest, 5000))
    for first_column, first_row, values in raster.tiles(columns, rows):
        if (values < 0).any():
            raise InputError(
                f"{raster.name} holds the negative count {np.nanmin(values):g}",
                f"If that stands for no data, add nodata = {np.nanmin(values):.9g}.",
            )
        row, column = np.nonzero(values > 0)
        if len(row):
            # Sizes change slowly, so one fine pixel in 8 x 8 is measured for its neighbours.
            lattice = np.mgrid[: values.shape[0] : 8, : values.shape[1] : 8] + 0.5
            size = raster.pixel_size(first_column + lattice[1], first_row + lattice[0])[row // 8, column // 8]
            _add_pixels(
                tally, raster, first_column + column + 0.5, first_row + row + 0.5, values[row, column], size
            )

    clipped = len(columns) < raster.dataset.width or len(rows) < raster.dataset.height
    result, covered = tally.finish(raster.name, notes, clipped=clipped), raster.covered()
    if not result.values.any():
        if not covered.any():
            raise raster.miss()
        notes.append(f"{raster.name} has nobody on the map.")
    elif (beyond := 1 - covered.sum() / raster.grid.size) > 0.02:
        notes.append(
            f"{raster.name}: {beyond:.0%} of the map's cells have their centre beyond the raster's edge."
        )
    return result


def _add_pixels(
    tally: Tally, raster: _Raster, column: np.ndarray, row: np.ndarray, people: np.ndarray, size: np.ndarray
) -> None:
    """Add pixels, each cut into parts well below the size of a cell."""
    grid, centres = raster.grid, raster.on_grid(column, row)
    if size.max() > grid.spacing[0]:
        size = raster.pixel_size(column, row)
    size = np.where(size < 1e4, size, 0)  # Beyond the rim of the projection.
    radius = np.hypot(*size.T) / 2
    half = grid.lengths / 2
    near = (np.abs(centres - grid.low - half) <= half + radius[:, None]).all(axis=1)
    tally.add_outside(np.column_stack([centres, people, radius])[~near])
    if not near.any():
        return
    cuts = max(1, math.ceil(size[near].max() * _PARTS_ACROSS / grid.spacing[0]))
    if cuts > 2000:
        raise InputError(
            f"the pixels of {raster.name} are over 500 times as wide as a cell",
            "Use a finer raster or larger cells.",
        )
    across, down = (np.mgrid[:cuts, :cuts].reshape(2, -1) + 0.5) / cuts - 0.5
    pixels, step = np.flatnonzero(near), max(1, _BATCH // cuts**2)
    for some in np.split(pixels, range(step, len(pixels), step)):
        if cuts == 1:
            parts = centres[some, None]
        else:
            parts = raster.on_grid(column[some, None] + across, row[some, None] + down)
        tally.add(parts, people[some], size[some] / cuts)


def _values(raster: _Raster, source: Mapping[str, Any], notes: list[str]) -> Sample:
    grid, missing = raster.grid, number_key(source, "missing")
    field, pixel = _resample(raster)
    gaps = np.isnan(field)
    if gaps.all():
        raise raster.miss("has no data on the map") if raster.covered().any() else raster.miss()
    if missing is not None:
        field[gaps] = missing
    elif gaps.any():
        centres = centres_of(grid)
        distance, nearest = tree_of(centres[~gaps]).query(centres[gaps])
        if distance.max() > max(3 * max(pixel, grid.spacing[0]), 10) and gaps.mean() > 0.01:
            raise InputError(
                f"{raster.name} has no data for {gaps.mean():.0%} of the map, "
                f"such as at {grid.describe(np.flatnonzero(gaps)[distance.argmax()])}",
                "Give the value to use there: missing = 0, say.",
            )
        field[gaps] = field[~gaps][nearest]
        notes.append(
            f"{raster.name} has no data for {counted(gaps.sum(), 'cell')}; each took the value of "
            "the nearest "
            f"cell that has, up to {distance.max():.3g} km away. The key missing sets a value instead."
        )
    if (least := field.min()) in (-999, -9999, -99999, -32768):
        notes.append(
            f"{raster.name} holds the value {least:g}. If that stands for no data, add nodata = {least:g}."
        )
    return Sample(field)


def _resample(raster: _Raster) -> tuple[np.ndarray, float]:
    """The raster on the cells, NaN where it has no data; and the size of a pixel in km."""
    rasterio, warp = require("rasterio", "maps"), require("rasterio.warp", "maps")
    grid, side = raster.grid, raster.grid.spacing[0]
    columns, rows = raster.window(0)
    middle = raster.pixels_at(*np.median(centres_of(grid), axis=0)[:, None])
    pixel = float(raster.pixel_size(*middle).max(initial=0))
    # Pixels far finer than a cell are first averaged in blocks, so that any raster fits in memory.
    block = 2 ** int(np.clip(np.log2(side / max(pixel, 1e-9) / 8), 0, 9))
    sums = np.zeros((2, -(-len(rows) // block), -(-len(columns) // block)))
    for column, row, values in raster.tiles(columns, rows):
        values = np.pad(values, [(0, -length % block) for length in values.shape], constant_values=np.nan)
        blocks = values.reshape(values.shape[0] // block, block, -1, block)
        top, left = (row - rows.start) // block, (column - columns.start) // block
        sums[:, top : top + blocks.shape[0], left : left + blocks.shape[2]] = [
            np.nansum(blocks, axis=(1, 3)),
            np.isfinite(blocks).sum(axis=(1, 3)),
        ]
    (a, b, _), (d, e, _) = raster.affine * block
    east, north = raster.own_coordinates(np.array(columns.start), np.array(rows.start))
    # Sums and weights are resampled alike, so that their ratio is the mean of the pixels with data.
    result = np.zeros((2, grid.shape[1], grid.shape[0]))
    warp.reproject(
        sums,
        result,
        src_transform=rasterio.Affine(a, b, float(east), d, e, float(north)),
        src_crs=raster.system.to_wkt(),
        dst_transform=rasterio.Affine(side, 0, grid.low[0], 0, -side, grid.low[1] + grid.shape[1] * side),
        dst_crs=raster.geography.crs,
        resampling=warp.Resampling.average if pixel < side else warp.Resampling.bilinear,
    )
    total, weight = grid.from_box(result[:, ::-1].transpose(0, 2, 1))
    return np.divide(total, weight, out=np.full(grid.size, np.nan), where=weight > 1e-9), pixel
