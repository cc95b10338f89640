"""The table of addresses that tells the compiled loops about a system at one moment."""

import math
import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ...space.grid import Grid
from ...space.laws.diffusion import Diffusion
from ...space.operator import Operator, Stencil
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


class Entry(NamedTuple):
    """One compartment's movement in a plan, and the arrays that it points to."""

    numbers: list[int]
    owned: list[np.ndarray]


STILL = Entry([0] * loops.LAW, [])


class Layout:
    """How fields are cut into slabs: the grid's whole box for diffusion, or else just its cells in chunks."""

    def __init__(self, cells: int, grid: Grid | None) -> None:
        self._grid, self.is_box = grid, grid is not None
        self._kept = None if grid is None or grid.mask is None else grid.kept
        self.size = cells if grid is None else math.prod(grid.shape)
        self.width = _CHUNK if grid is None else self.size // (grid.shape[0] if grid.dimension > 1 else 1)
        self.slabs = -(-self.size // self.width)
        self._mask = None if self._kept is None else self.spread(np.ones(cells))
        self._shared: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()
        self.of_operator = lru_cache(maxsize=64)(self._of_operator)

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

    def plan(self, react: int, sources: Sequence[tuple[np.ndarray, int]], laws: Sequence[Entry]) -> Plan:
        wraps = self._grid is not None and self._grid.periodic
        mask = 0 if self._mask is None else address(self._mask)
        numbers = [react, len(laws), len(sources), self.slabs, self.width, self.size, wraps, mask]
        for array, pitch in sources:
            numbers += [address(array), pitch]
        table = np.array(numbers + [number for law in laws for number in law.numbers], dtype=np.int64)
        return Plan(address(table), [table, sources, laws])

    def _of_operator(self, operator: Operator | None) -> Entry:
        return STILL if operator is None or operator.stencil is None else self.of_stencil(operator.stencil)

    def of_flux(self, by_axis: Sequence[int]) -> Entry:
        """For a flux with these loops. The links of plain diffusion tell it which faces are open."""
        assert self._grid is not None
        return self.of_stencil(Stencil(Diffusion(self._grid, 1.0).faces, 1.0, None), by_axis=by_axis)

    def of_stencil(self, law: Stencil, inflow: Field = 0.0, by_axis: Sequence[int] = (0, 0, 0)) -> Entry:
        assert self._grid is not None
        grid, owned = self._grid, []

        def keep(array: np.ndarray) -> int:
            # Compartments that move alike share their arrays, and so the cache.
            flat = np.ascontiguousarray(array, dtype=float).ravel()
            same = self._shared.get(key := zlib.crc32(flat.data))
            if same is None or not np.array_equal(same, flat):
                same = self._shared[key] = padded(flat.size, fill=flat)
            owned.append(same)
            return address(owned[-1])

        def link(axis: int, offset: int, pair: list[np.ndarray], is_round: bool = False) -> list[int]:
            boxes = [np.broadcast_to(face, grid.shape).reshape(self.slabs, self.width) for face in pair]
            # No flux crosses the last slab's outer face anyway, unless the box wraps.
            used = -1 if not (offset or is_round or grid.periodic) else None
            is_uniform = all((box[:used] == box[0]).all() for box in boxes)
            kept = [keep(box[0] if is_uniform else box) for box in boxes]
            return [offset, kept[0], kept[-1], 0 if is_uniform else 8 * self.width, by_axis[axis], is_round]

        pairs = (
            [[face] for face in law.faces]
            if law.returns is None
            else zip(law.faces, law.returns, strict=True)
        )
        faces = list(map(list, pairs))
        links = [link(0, 0, faces[0] if grid.dimension > 1 else [np.zeros(1)])]
        for axis in reversed(range(grid.dimension > 1, grid.dimension)):
            offset, count = math.prod(grid.shape[axis + 1 :]), grid.shape[axis]
            is_last = grid.along(axis, np.arange(count) == count - 1)
            links.append(link(axis, offset, [face * ~is_last for face in faces[axis]]))
            if grid.periodic:
                around = [np.roll(face * is_last, 1, axis) for face in reversed(faces[axis])]
                links.append(link(axis, offset * (count - 1), around, is_round=True))
        weight = keep(self.spread(np.asarray(law.weight))) if np.ndim(law.weight) else 0
        extras = [
            keep(self.spread(np.asarray(field))) if np.any(field) else 0 for field in (law.leak, inflow)
        ]
        numbers = [weight, *extras, len(links), *(number for each in links for number in each)]
        return Entry(numbers + [0] * (loops.LAW - len(numbers)), owned)
