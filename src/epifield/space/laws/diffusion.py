"""Diffusion by Fick's law and by Fokker and Planck's, as fluxes through the faces of cells."""

from functools import cached_property

import numpy as np

from ...graphs import connected
from ...notation import (
    LAPLACIAN,
    Math,
    divergence,
    fenced,
    gradient,
    product,
    row,
)
from ..faces import harmonic_mean
from ..grid import Grid
from ..operator import UNIFORM_ENOUGH, Entries, Modes, SelfAdjoint, Stencil
from ..space import Field
from ..transform import transform_of
from .law import Law, Written

# Cells whose fluxes stay in cache.
_BLOCK = 32_768


def fokker_planck(grid: Grid, rate: Field) -> "Diffusion":
    """Δ(d u)"""
    return Diffusion(grid, 1.0, weight=rate) if np.ndim(rate) else Diffusion(grid, rate)


class Diffusion(SelfAdjoint):
    """∇·(conductivity ∇(weight u)).

    `faces[axis]` is the conductance from each cell of the box to the next one along that axis, and `leak`
    the loss through an absorbing edge.
    """

    is_sparse = True

    def __init__(self, grid: Grid, conductivity: Field, weight: Field = 1.0) -> None:
        self.space = self.grid = grid
        self.weight, self._conductivity = weight, conductivity
        uniform = np.ndim(conductivity) == 0 and grid.mask is None
        self.faces = [self._conductance(axis, uniform) for axis in range(grid.dimension)]
        self.leak = self._leak() if grid.edge == "absorbing" else None
        self.bound = float(grid.laplacian_bound * np.max(conductivity) * np.max(weight))

    def _conductance(self, axis: int, uniform: bool) -> np.ndarray:
        grid = self.grid
        if uniform:
            face = grid.along(axis, np.full(grid.shape[axis], self._conductivity, dtype=float))
        elif np.ndim(self._conductivity) == 0:
            assert grid.mask is not None
            face = (grid.mask & np.roll(grid.mask, -1, axis)) * float(self._conductivity)
        else:
            here = grid.to_box(np.asarray(self._conductivity))
            face = harmonic_mean(here, np.roll(here, -1, axis))
        if not grid.periodic:
            np.moveaxis(face, axis, 0)[-1] = 0
        return face / grid.spacing[axis] ** 2

    def _leak(self) -> np.ndarray:
        grid = self.grid
        sides = [(axis, way) for axis in range(grid.dimension) for way in (-1, 1)]
        exposed = sum((grid.neighbours(grid.step(*side)) < 0) / grid.spacing[side[0]] ** 2 for side in sides)
        return 2 * np.asarray(exposed) * self._conductivity

    def apply_symmetric(self, field: np.ndarray) -> np.ndarray:
        # Differences come first, so that a nearly uniform density suffers no round-off from a fast rate.
        box = self.grid.to_box(field)
        gain = np.zeros(box.shape)
        # A few slabs at a time, so that the fluxes stay in cache.
        slabs = max(1, _BLOCK * len(box) // box.size)
        for axis, face in enumerate(self.faces):
            before: tuple[slice, ...] = (slice(None),) * axis
            here, ahead = (*before, slice(-1)), (*before, slice(1, None))
            for first in range(0, len(box), slabs):
                part = slice(first, first + slabs + (axis == 0))
                flux = box[part][ahead] - box[part][here]
                flux *= (face[part] if len(face) > 1 else face)[here]
                gain[part][here] += flux
                gain[part][ahead] -= flux
            if self.grid.periodic:
                start, end = (*before, slice(1)), (*before, slice(-1, None))
                flux = (box[start] - box[end]) * face[end]
                gain[end] += flux
                gain[start] -= flux
        result = self.grid.from_box(gain)
        return result if self.leak is None else result - self.leak * field

    @cached_property
    def diagonal(self) -> np.ndarray:
        out = sum(face + np.roll(face, 1, axis) for axis, face in enumerate(self.faces))
        loss = self.grid.from_box(np.broadcast_to(out, self.grid.shape))
        return -(loss if self.leak is None else loss + self.leak) * self.weight

    @property
    def loss(self) -> Field:
        return 0.0 if self.leak is None else self.leak * self.weight

    @property
    def stencil(self) -> Stencil:
        return Stencil(self.faces, self.weight, self.leak)

    @cached_property
    def modes(self) -> Modes:
        grid, conductivity, transform = self.grid, self._conductivity, transform_of(self.grid)
        is_cut = grid.mask is not None and grid.edge == "absorbing"
        return Modes(
            transform,
            -transform.laplacian * np.mean(conductivity),
            self.weight,
            is_exact=np.ndim(conductivity) == 0 and np.ndim(self.weight) == 0 and grid.mask is None,
            is_close=bool(np.max(conductivity) <= UNIFORM_ENOUGH * np.min(conductivity)) and not is_cut,
        )

    @cached_property
    def entries(self) -> Entries:
        grid = self.grid
        here = np.tile(np.arange(grid.size), grid.dimension)
        ahead = np.concatenate([grid.neighbours(grid.step(axis)) for axis in range(grid.dimension)])
        conductance = np.concatenate([grid.from_box(np.broadcast_to(f, grid.shape)) for f in self.faces])
        is_open = conductance > 0
        here, ahead, conductance = here[is_open], ahead[is_open], conductance[is_open]
        cells, weight = np.arange(self.grid.size), np.broadcast_to(self.weight, self.grid.size)
        values = [conductance * weight[ahead], conductance * weight[here], self.diagonal]
        return (
            np.concatenate([here, ahead, cells]),
            np.concatenate([ahead, here, cells]),
            np.concatenate(values),
        )

    @cached_property
    def pieces(self) -> np.ndarray:
        if np.min(self._conductivity) > 0 and np.min(self.weight) > 0:
            return self.grid.pieces
        rows, columns, values = self.entries
        return connected(self.grid.size, rows[values > 0], columns[values > 0])


def _uniform_term(written: Written) -> Math:
    spread = Math(row(LAPLACIAN.markup, written.density.markup), is_wordy=written.density.is_wordy)
    return spread if written.number == 1 else product(written.rate, spread)


def _fick_term(written: Written) -> tuple[str, Math]:
    if written.number is not None:
        return "+", _uniform_term(written)
    return "+", divergence(product(written.rate, gradient(written.density)))


def _fokker_planck_term(written: Written) -> tuple[str, Math]:
    if written.number is not None:
        return "+", _uniform_term(written)
    return "+", Math(row(LAPLACIAN.markup, fenced(product(written.rate, written.density).markup)))


FICK = Law(Diffusion, _fick_term, diffusion="outside")
FOKKER_PLANCK = Law(fokker_planck, _fokker_planck_term, diffusion="inside")
