"""Numbers given at points: tables of places, profiles along an axis, and a single seed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.keys import number_key
from ...space.grid import AXES, Grid
from ..tabular.spelling import counted, listing
from ..tabular.tables import Table, column_name, first_repeat, read_table
from .placing import Sample, Tally, cells_at, centres_of, people_text, tree_of
from .projection import LON_LAT, coordinate_system, describe_extent, projection

COORDINATE_KEYS = ("lon", "lat", *AXES)

# A place is a rougher mark than a pixel, so it may lie this many times as far off the coast.
_SLACK = 5


def check_counts(table: Table, column: str, counts: np.ndarray) -> None:
    if (counts < 0).any():
        row = int(np.argmax(counts < 0))
        raise InputError(
            f"{table.place(row, column)}: the count {counts[row]:g} is negative",
            "Correct it, or leave the cell empty if it stands for no data.",
        )


def repeat_error(table: Table, rows: tuple[int, int], what: str, how: str) -> InputError:
    return InputError(
        f"{table.name}: rows {table.line(rows[0])} and {table.line(rows[1])} are both for {what}",
        f'Choose rows with select = {{ column = "value" }}, or combine them with repeated = "{how}".',
    )


def sample_places(
    source: Mapping[str, Any], grid: Grid, folder: Path, count: bool, notes: list[str]
) -> Sample:
    keys = _coordinate_keys(source, grid, profile=True)
    columns, value = [column_name(source, key) for key in keys], column_name(source, "value")
    table = read_table(source, folder, [*columns, value])
    given = np.column_stack(
        [
            table.numbers(name, "value" if key in AXES else "degrees")
            for key, name in zip(keys, columns, strict=True)
        ]
    )
    values = table.numbers(value, "count" if count else "value")
    if count:
        check_counts(table, value, values)
    whole = np.isfinite(given).all(axis=1) & np.isfinite(values)
    if not whole.any():
        raise InputError(f"{table.name}: no row has all of {listing([*columns, value])}", "Fill them in.")
    if not whole.all():
        lines = [str(table.line(row)) for row in np.flatnonzero(~whole).tolist()]
        lost = f", with {people_text(np.nansum(values[~whole]))}," if count else ""
        notes.append(
            f"{table.name}: left out {counted(len(lines), 'row')}{lost} for want of a position or a number: "
            f"row {', '.join(lines[:12])}{', ...' if len(lines) > 12 else ''}."
        )
        table, given, values = table.where(whole), given[whole], values[whole]
    if "repeated" not in source:
        if not count:  # The same value twice says nothing new.
            first = np.zeros(len(table), dtype=bool)
            first[np.unique(np.column_stack([given, values]), axis=0, return_index=True)[1]] = True
            table, given, values = table.where(first), given[first], values[first]
        if rows := first_repeat(map(tuple, given.tolist())):
            raise repeat_error(table, rows, _describe(keys, given[rows[0]]), "sum" if count else "mean")
    given, group = np.unique(given, axis=0, return_inverse=True)
    values = np.bincount(group.ravel(), values) / (1 if count else np.bincount(group.ravel()))

    if len(keys) == 1 and not (count and grid.dimension == 1):
        profile = _count_profile if count else _profile
        return Sample(profile(table.name, keys[0], given[:, 0], values, grid, notes))
    if grid.geography is None:
        points = given
    else:
        if "lon" not in keys and "crs" not in source:
            raise InputError(
                "x and y on a map need their coordinate system",
                'Add crs = "EPSG:32632", say, or use lon and lat.',
            )
        points = _project(table.name, given, source, grid)
    if not count:
        return Sample(_interpolate(table.name, points, values, grid, notes))
    result = _place_counts(table.name, points, values, source, grid, notes)
    if values.any() and not result.values.any():
        raise _miss(table.name, points, grid)
    return result


def seed_at_point(source: Mapping[str, Any], grid: Grid, notes: list[str]) -> Sample:
    keys = _coordinate_keys(source, grid, profile=False)
    people = np.array([number_key(source, "count", least=0)])
    given = np.array([[number_key(source, key) for key in keys]], dtype=float)
    name = f"the seed at {_describe(keys, given[0])}"
    points = _project(name, given, source, grid) if "lon" in keys or "crs" in source else given
    remarks: list[str] = []
    # One person is placed, so that a count of 0 is checked too.
    unit = _place_counts(name, points, np.ones(1), source, grid, remarks)
    if not unit.values.any():
        raise _miss(name, points, grid)
    if remarks:
        notes.append(
            f"{name.capitalize()} is in no cell, and went to the nearest: "
            f"{grid.describe(int(unit.values.argmax()))}."
        )
    return Sample(unit.values * people[0])


def _describe(keys: list[str], point: np.ndarray) -> str:
    return ", ".join(f"{key} = {value:g}" for key, value in zip(keys, point, strict=True))


def _coordinate_keys(source: Mapping[str, Any], grid: Grid, profile: bool) -> list[str]:
    keys = [key for key in COORDINATE_KEYS if key in source]
    forms = [list(grid.axes)] if grid.geography is None else [["lon", "lat"], ["x", "y"]]
    if "crs" in source and grid.geography is None:
        raise InputError("crs has no meaning on a box", "Remove it, or give [domain] a map.")
    if keys in forms or (profile and len(keys) == 1 and any(keys[0] in form for form in forms)):
        return keys
    raise InputError(
        f"{listing(keys) or 'this'} cannot give a position on this "
        f"{'box' if grid.geography is None else 'map'}",
        f"Give {listing(forms[0])}"
        + (", or one alone for a profile." if profile and len(forms[0]) > 1 else "."),
    )


def _project(name: str, given: np.ndarray, source: Mapping[str, Any], grid: Grid) -> np.ndarray:
    """Points in the grid's km, unless their two coordinates seem swapped."""
    assert grid.geography is not None
    system = coordinate_system(source.get("crs", LON_LAT))
    project, tally = projection(system, grid.geography.crs), Tally(grid, None)
    points, swapped = (
        np.nan_to_num(np.column_stack(project(*order)), posinf=1e9) for order in (given.T, given.T[::-1])
    )
    landed, if_swapped = ((tally.regions_at(option) >= 0).mean() for option in (points, swapped))
    impossible = system.is_geographic and (np.abs(given) > (360, 90)).any()
    if if_swapped > 0.5 + landed / 2 or (impossible and (np.abs(given) <= (90, 360)).all()):
        raise InputError(
            f"{name}: {'longitude and latitude' if 'lon' in source else 'x and y'} seem swapped; "
            f"{landed:.0%} is on the map as given, and {if_swapped:.0%} the other way round",
            "Exchange the two keys. If they are right, it is the map that has them swapped.",
        )
    if impossible:
        east, north = given[(np.abs(given) > (360, 90)).any(axis=1)][0]
        raise InputError(
            f"{name}: ({east:.8g}, {north:.8g}) is not a longitude and a latitude in degrees",
            'Correct it. For projected coordinates give x, y and their system, as in crs = "EPSG:32632".',
        )
    return points


def _miss(name: str, points: np.ndarray, grid: Grid) -> InputError:
    if grid.geography is None:
        ends = zip(grid.axes, grid.low, grid.low + grid.lengths, strict=True)
        box = ", ".join(f"{axis} from {low:g} to {high:g}" for axis, low, high in ends)
        return InputError(f"{name} lies outside the domain", f"The box has {box}.")
    own = describe_extent(*projection(grid.geography.crs, LON_LAT)(*points.T))
    return InputError(
        f"{name} lies outside the map: it has {own}, and the map "
        f"{describe_extent(grid.geography.lon, grid.geography.lat)}",
        "Check the signs, and that longitude and latitude are not swapped. "
        "The key reach (km) sets how far outside people are taken in.",
    )


def _place_counts(
    name: str, points: np.ndarray, people: np.ndarray, source: Mapping[str, Any], grid: Grid, notes: list[str]
) -> Sample:
    reach = number_key(source, "reach", least=0)
    points, people = points[people > 0], people[people > 0]
    if grid.geography is not None:
        tally = Tally(grid, reach)
        tally.add(points[:, None], people)
        return tally.finish(name, notes, _SLACK)
    length, steps = grid.lengths, np.array(grid.spacing)
    if grid.periodic:
        points = grid.low + (points - grid.low) % length
    # The far wall belongs to the box too.
    points = np.where(np.abs(points - grid.low - length) < 1e-8 * steps, points - 1e-6 * steps, points)
    cells = cells_at(grid, points)
    if (outside := cells < 0).any():
        distance, nearest = tree_of(centres_of(grid)).query(points[outside])
        diagonal = float(np.linalg.norm(grid.spacing))
        cells[outside] = np.where(
            distance <= (diagonal if reach is None else reach + diagonal / 2), nearest, -1
        )
        if moved := people[outside & (cells >= 0)].sum():
            notes.append(f"{name}: moved to the nearest cell {people_text(moved)} just outside the domain.")
        if left := people[cells < 0].sum():
            notes.append(f"{name}: left out {people_text(left)} outside the domain.")
    return Sample(np.bincount(cells[cells >= 0], people[cells >= 0], grid.size) / grid.cell_volume)


def _interpolate(
    name: str, points: np.ndarray, values: np.ndarray, grid: Grid, notes: list[str]
) -> np.ndarray:
    """Linear between the places, the nearest value beyond them, and the mean where a cell holds many."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import QhullError

    centres = centres_of(grid)
    try:
        field = LinearNDInterpolator(points, values)(centres)
    except QhullError:  # Too few places, or all in a line.
        field = np.full(grid.size, np.nan)
    cells, beyond = cells_at(grid, points), np.isnan(field)
    distance, nearest = tree_of(points).query(centres[beyond])
    if beyond.all() and distance.min() > np.linalg.norm(grid.lengths) / 4:
        raise _miss(name, points, grid)
    field[beyond] = values[nearest]
    if (far := (distance > np.linalg.norm(grid.spacing)).sum() / grid.size) > 0.01:
        notes.append(
            f"{name}: {far:.0%} of the cells lie beyond the places, and took the value of the nearest."
        )
    held = np.bincount(cells[cells >= 0], minlength=grid.size)
    crowded = held > 2**grid.dimension
    field[crowded] = np.bincount(cells[cells >= 0], values[cells >= 0], grid.size)[crowded] / held[crowded]
    return field


def _profile(
    name: str, axis: str, at: np.ndarray, values: np.ndarray, grid: Grid, notes: list[str]
) -> np.ndarray:
    """Linear between the rows. A cell that holds more than two takes the mean of that line."""
    centres = grid.coordinate(axis)
    spans = f"{name} has {axis} from {at[0]:g} to {at[-1]:g}, "
    spans += f"and the cells from {centres.min():g} to {centres.max():g}"
    side = grid.spacing[AXES.index(axis)] if axis in AXES else 0.0
    if at[-1] < centres.min() - side or at[0] > centres.max() + side:
        raise InputError(f"the profile misses the domain: {spans}", "Check the column and its unit.")
    # Rows at the centres of coarser cells stop half a step short of the ends.
    first, last = np.diff(at)[[0, -1]] * 0.501 if len(at) > 1 else (0, 0)
    if centres.min() < at[0] - first or centres.max() > at[-1] + last:
        notes.append(f"{spans}. Its end values were carried on.")
    field = np.interp(centres, at, values)
    if axis in AXES:
        index = AXES.index(axis)
        walls = grid.low[index] + side * np.arange(grid.shape[index] + 1)
        knots = np.union1d(at[(at > walls[0]) & (at < walls[-1])], walls)
        heights = np.interp(knots, at, values)
        areas = np.diff(knots) * (heights[1:] + heights[:-1]) / 2
        means = np.add.reduceat(areas, np.searchsorted(knots, walls[:-1])) / side
        slab = np.searchsorted(walls, centres) - 1
        field = np.where((np.histogram(at, walls)[0] > 2)[slab], means[slab], field)
    return field


def _count_profile(
    name: str, axis: str, at: np.ndarray, people: np.ndarray, grid: Grid, notes: list[str]
) -> np.ndarray:
    """Each count is spread over the slab of cells at its position."""
    if axis not in AXES:
        raise InputError(f"counts cannot be placed by {axis} alone", "Give both lon and lat.")
    index = AXES.index(axis)
    slab = np.rint((grid.coordinate(axis) - grid.low[index]) / grid.spacing[index] - 0.5).astype(int)
    cells = np.bincount(slab, minlength=grid.shape[index])
    along = slice(index, index + 1)
    line = Grid(grid.shape[along], grid.low[along], grid.spacing[along], grid.edge, cells > 0)
    placed = _place_counts(name, at[:, None], people, {}, line, notes).values * line.cell_volume
    if people.any() and not placed.any():
        raise _miss(name, at, Grid(grid.shape, grid.low, grid.spacing))
    return line.to_box(placed)[slab] / cells[slab] / grid.cell_volume
