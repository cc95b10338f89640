"""Putting counted people on the cells of a map, and deciding what becomes of those outside it."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...errors import require
from ...space.grid import Grid
from ..tabular.spelling import counted

# In km. Outlines and rasters of one country disagree by about this much.
_JUST_OFF = 2.0
#: In km, unless the key reach says otherwise: how far off an island or a seed may lie, and still be taken in.
REACH = 100.0
# A source with a larger share of its people well outside the map covers more than the map.
_STRAYS = 1e-3


@dataclass(frozen=True, eq=False)
class Sample:
    """A data source on a grid: a field, and for a count the people of each region in each cell."""

    values: np.ndarray
    people: csr_array | None = None

    def __post_init__(self) -> None:
        self.values.flags.writeable = False


def cells_at(grid: Grid, points: np.ndarray) -> np.ndarray:
    """The cell that each point (a row) lies in, or -1."""
    # The small step puts a point on a cell's wall in the upper cell, whatever the round-off.
    index = np.floor((points - grid.low) / grid.spacing + 1e-9)
    inside = ((index >= 0) & (index < grid.shape)).all(axis=1)
    cells = np.full(len(points), -1)
    cells[inside] = grid.numbering[tuple(index[inside].astype(int).T)]
    return cells


def centres_of(grid: Grid) -> np.ndarray:
    return np.column_stack([grid.coordinate(axis) for axis in grid.axes])


def tree_of(points: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)


class Tally:
    """Adds up people on a map, batch by batch. Points are rows of x, y in km."""

    def __init__(self, grid: Grid, reach: float | None) -> None:
        assert grid.geography is not None
        self.grid, self.geography, self.reach = grid, grid.geography, reach
        self.just_off = min(_JUST_OFF, 0.05 * self.geography.land.area**0.5)
        self.farthest = REACH if reach is None else reach
        self.people = csr_array((len(self.geography.outlines), grid.size))
        # On the land, but in a cell that is mostly sea; and too far away to look at.
        self.ashore = self.remote = 0.0
        # Rows of x, y, people and radius of what lies wholly outside, and of what lies partly outside.
        self._outside: list[np.ndarray] = [np.empty((0, 4))]
        self._astride: list[np.ndarray] = [np.empty((0, 4))]
        # For the latter, where its people outside would go: rows of x, y, people, region, size, owner.
        self._landings: list[np.ndarray] = [np.empty((0, 7))]

    def regions_at(self, points: np.ndarray) -> np.ndarray:
        """The outline that each point lies in, or -1."""
        shapely = require("shapely", "maps")
        order = np.argsort(points[:, 0])
        x, y = points[order].T.copy()
        found = np.full(len(points), -1)
        for region, outline in enumerate(self.geography.outlines):
            west, south, east, north = outline.bounds
            first, last = np.searchsorted(x, west), np.searchsorted(x, east, side="right")
            strip = slice(first, last)
            near = first + np.flatnonzero((y[strip] >= south) & (y[strip] <= north) & (found[strip] < 0))
            if len(near):
                shapely.prepare(outline)
                found[near[shapely.intersects_xy(outline, x[near], y[near])]] = region
        found[order] = found.copy()
        return found

    def add(self, points: np.ndarray, people: np.ndarray, size: np.ndarray | None = None) -> None:
        """Add places or pixels. `points` is (them, their parts, 2), and `size` a part's width and height."""
        count, parts = points.shape[:2]
        size = np.zeros((count, 2)) if size is None else size
        regions = self.regions_at(points.reshape(-1, 2)).reshape(count, parts)
        owner, part = np.nonzero(regions >= 0)
        landed = np.column_stack(
            [points[owner, part], people[owner] / parts, regions[owner, part], size[owner]]
        )
        self.ashore += self._deposit(landed)

        on_land = np.bincount(owner, minlength=count) / parts
        radius = np.hypot(*size.T) * parts**0.5 / 2
        off = np.column_stack([points.mean(axis=1), people * (1 - on_land), radius])
        self.add_outside(off[on_land == 0])
        astride = (on_land > 0) & (on_land < 1)
        if astride.any():
            number = sum(map(len, self._astride)) + np.cumsum(astride) - 1
            landed[:, 2] *= 1 / on_land[owner] - 1
            self._landings.append(np.column_stack([landed, number[owner]])[astride[owner]])
            self._astride.append(off[astride])

    def add_outside(self, rows: np.ndarray) -> None:
        """Add rows of x, y, people and radius that are known to miss the land."""
        low = np.array(self.grid.low)
        beyond = np.maximum(low - rows[:, :2], rows[:, :2] - low - self.grid.lengths)
        close = beyond.max(axis=1) <= self.farthest + rows[:, 3]
        self.remote += rows[~close, 2].sum()
        rows = rows[close]
        if len(rows) > 20_000:
            # Merge the fine pixels of a neighbouring country, which would otherwise fill the memory.
            plots = np.floor(rows[:, :2] / (self.just_off / 2))
            group = np.unique(plots[:, 0] * 2**26 + plots[:, 1], return_inverse=True)[1]
            people = np.bincount(group, rows[:, 2])
            rows = np.column_stack([np.bincount(group, rows[:, 2] * column) / people for column in rows.T])
            rows[:, 2] = people
        self._outside.append(rows)

    @cached_property
    def _cell_tree(self) -> Any:
        return tree_of(centres_of(self.grid))

    def _deposit(self, rows: np.ndarray) -> float:
        """Put down rows of x, y, people, region, width and height. Returns how many missed every cell."""
        # A pixel is shared by area among the cells under it; by centres alone, stripes would appear.
        size = rows[:, 4:6] / self.grid.spacing
        low = (rows[:, :2] - self.grid.low) / self.grid.spacing - size / 2
        over = np.clip(low + size - np.floor(low) - 1, 0, size)
        upper = np.divide(over, size, out=np.zeros_like(over), where=size > 0)
        missed = 0.0
        for step in itertools.product((0, 1), repeat=2):
            people = rows[:, 2] * np.where(step, upper, 1 - upper).prod(axis=1)
            some = people > 0
            cells = cells_at(
                self.grid, self.grid.low + (np.floor(low[some]) + step + 0.5) * self.grid.spacing
            )
            if (lost := cells < 0).any():
                cells[lost] = self._cell_tree.query(rows[some][lost, :2])[1]
                missed += people[some][lost].sum()
            self.people += csr_array((people[some], (rows[some, 3].astype(int), cells)), self.people.shape)
        return missed

    def _to_coast(self, points: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the land, inf beyond `limit`, and the nearest region."""
        shapely = require("shapely", "maps")
        rims = shapely.boundary(self.geography.outlines)
        step = max(self.just_off / 10, shapely.length(rims).sum() / 300_000)
        marks, regions = shapely.get_coordinates(shapely.segmentize(rims, step), return_index=True)
        distance, nearest = tree_of(marks).query(points, distance_upper_bound=limit + step)
        return distance, regions[np.minimum(nearest, len(marks) - 1)]

    def _choose(self, rows: np.ndarray, distance: np.ndarray, slack: float) -> np.ndarray:
        """Which of those outside belong to the map."""
        if self.reach is not None:
            return (distance <= self.reach) & (self.reach > 0)
        people = rows[:, 2]
        strays = self.remote + people[distance > slack * self.just_off].sum()
        if strays <= _STRAYS * (self.people.sum() + people.sum()):
            return distance <= REACH
        # The source covers more than the map. Where people go on beyond the outline, it is a land border.
        near = distance <= self.just_off
        if near.any():
            gap = tree_of(rows[~near, :2]).query(rows[near, :2])[0]
            near[near] = gap > 5 * self.just_off + 4 * rows[near, 3]
        return near

    def finish(self, name: str, notes: list[str], slack: float = 1.0, clipped: bool = False) -> Sample:
        """Settle those outside, and say so.

        `slack` widens what counts as just off the coast. `clipped` says that the source has more, far away.
        """
        outside, astride = np.concatenate(self._outside), np.concatenate(self._astride)
        rows = np.concatenate([outside, astride])
        moved, farthest, left = 0.0, 0.0, self.remote
        if len(rows):
            distance, regions = self._to_coast(outside[:, :2], self.farthest + rows[:, 3].max())
            distance = np.maximum(distance - outside[:, 3], 0)
            chosen = self._choose(rows, np.concatenate([distance, np.zeros(len(astride))]), slack)
            moved, left = rows[chosen, 2].sum(), left + rows[~chosen, 2].sum()
            taken, landings = chosen[: len(outside)], np.concatenate(self._landings)
            farthest = distance[taken].max(initial=0)
            self._deposit(np.column_stack([outside[:, :3], regions, np.zeros((len(outside), 2))])[taken])
            self._deposit(landings[chosen[len(outside) + landings[:, 6].astype(int)]])

        who = []
        if moved:
            away = f" (up to {farthest:.0f} km)" if farthest >= 2 else ""
            who.append(f"{people_text(moved)} just off the map{away}")
        if self.ashore > 1e-9 * self.people.sum():
            who.append(f"{people_text(self.ashore)} on land that fills less than half a cell")
        if who:
            notes.append(f"{name}: moved to the nearest cell {', and '.join(who)}.")
        if left:
            amount = f"at least {people_text(left)}" if clipped else people_text(left)
            notes.append(
                f"{name}: left out {amount} outside the map, and kept "
                f"{people_text(self.people.sum())}. The key reach (km) sets how far outside people "
                "are taken in."
            )
        density = np.asarray(self.people.sum(axis=0)) / self.grid.cell_volume
        return Sample(density, self.people if self.geography.regions else None)


def people_text(count: float) -> str:
    return counted(count, "person", "people")
