"""The table of addresses that tells the compiled loops about a system at one moment."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...space.grid import Grid
from ...space.operator import Operator
from ...space.space import Field
from . import loops

_CHUNK = 1024


def address(array: np.ndarray) -> int:
    assert array.flags.c_contiguous and array.itemsize == 8
    return array.__array_interface__["data"][0]


class _Padding(np.ndarray):
    """Marks the memory behind a `padded` array."""


def padded(*shape: int, fill: Field | None = None) -> np.ndarray:
    """An array that starts on a cache line and has zeros on either side, which the loops may read."""
    size = math.prod(shape)
    raw = _Padding(size + 16)
    skip = 8 - address(raw) % 64 // 8
    raw[:skip] = raw[skip + size :] = 0
    array = np.ndarray(shape, buffer=raw, offset=8 * skip)
    if fill is not None:
        array[...] = fill
    return array


class Plan(NamedTuple):
    """`owned` keeps alive every array that the table points to."""

    address: int
    owned: list[object]


class Layout:
    """How fields are cut into slabs: the grid's whole box for diffusion, or else just its cells in chunks."""

    def __init__(self, cells: int, grid: Grid | None) -> None:
        self._grid, self.is_box = grid, grid is not None
        self._kept = None if grid is None or grid.mask is None else grid.kept
        self.size = cells if grid is None else math.prod(grid.shape)
        self.width = _CHUNK if grid is None else self.size // (grid.shape[0] if grid.dimension > 1 else 1)
        self.slabs = -(-self.size // self.width)
        self._mask = None if self._kept is None else self.spread(np.ones(cells))
        self._law_entry = lru_cache(maxsize=64)(self._describe)

    def spread(self, fields: np.ndarray) -> np.ndarray:
        if self._kept is not None:
            box = padded(*fields.shape[:-1], self.size, fill=0.0)
            for index in np.ndindex(fields.shape[:-1]):
                box[index][self._kept] = fields[index]
            return box
        if self.is_box and not isinstance(fields.base, _Padding):
            return padded(*fields.shape, fill=fields)
        return np.ascontiguousarray(fields, dtype=float)

    def gather(self, fields: np.ndarray) -> np.ndarray:
        return fields if self._kept is None else fields.take(self._kept, axis=-1)

    def source(self, value: Field) -> tuple[np.ndarray, int]:
        """An input's array, and the bytes between its slabs. A number is one slab, used for all."""
        return (
            (self.spread(np.asarray(value)), 8 * self.width)
            if np.ndim(value)
            else (padded(self.width, fill=value), 0)
        )

    def plan(
        self, react: int, sources: Sequence[tuple[np.ndarray, int]], laws: Sequence[Operator | None]
    ) -> Plan:
        wraps = self._grid is not None and self._grid.periodic
        mask = 0 if self._mask is None else address(self._mask)
        numbers = [react, len(laws), len(sources), self.slabs, self.width, self.size, wraps, mask]
        for array, pitch in sources:
            numbers += [address(array), pitch]
        entries = [self._law_entry(law) for law in laws]
        table = np.array(numbers + [number for entry, _ in entries for number in entry], dtype=np.int64)
        return Plan(address(table), [table, sources, entries])

    def _describe(self, operator: Operator | None) -> tuple[list[int], list[np.ndarray]]:
        if operator is None or (law := operator.stencil) is None or self._grid is None:
            return [0] * loops.LAW, []
        grid, owned = self._grid, []

        def keep(array: np.ndarray) -> int:
            owned.append(padded(array.size, fill=array.ravel()))
            return address(owned[-1])

        def conductance(face: np.ndarray) -> list[int]:
            box = np.broadcast_to(face, grid.shape).reshape(self.slabs, self.width)
            # An even conductance differs only in the last slab, whose outer face carries no flux anyway.
            is_even = face.size < self.size
            return [keep(box[0]), 0] if is_even else [keep(box), 8 * self.width]

        links = []
        for axis in reversed(range(grid.dimension > 1, grid.dimension)):
            offset, face = math.prod(grid.shape[axis + 1 :]), law.faces[axis]
            is_last = grid.along(axis, np.arange(grid.shape[axis]) == grid.shape[axis] - 1)
            links.append([offset, *conductance(face * ~is_last)])
            if grid.periodic:
                links.append(
                    [offset * (grid.shape[axis] - 1), *conductance(np.roll(face * is_last, 1, axis))]
                )
        across = conductance(law.faces[0] if grid.dimension > 1 else np.zeros(1))
        extras = [
            keep(self.spread(np.asarray(field))) if np.ndim(field) else 0
            for field in (law.weight, 0.0 if law.leak is None else law.leak)
        ]
        entry = [*across, *extras, len(links), *(number for link in links for number in link)]
        return entry + [0] * (loops.LAW - len(entry)), owned
