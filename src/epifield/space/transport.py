"""Drift beside diffusion, by the fitted fluxes of Scharfetter and Gummel (IEEE Trans. Electron Devices 16,
1969).

They are of second order while a cell's Péclet number is small, become upwind differences as it grows, and
never make a density negative.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..graphs import connected
from .faces import Faces, borders, faces_of
from .grid import Grid, with_edge
from .operator import UNIFORM_ENOUGH, Coupling, Entries, Modes, Operator, Stencil, Symmetric, entries_of
from .space import Field
from .transform import transform_of

# Beyond this Péclet number exp overflows, and nothing diffuses upstream.
UPWIND = 700.0
# Below this one the slope of Bernoulli's function cancels, and two terms of its series are exact.
_SERIES = 1e-4
# Diffusion alone preconditions drift while the domain's Péclet number is below this.
_WEAK_DRIFT = 10
# A matrix that differs by less than this share from a multiple of the Laplacian counts as one.
_ROUND_OFF = 1e-10


class EdgeRule(NamedTuple):
    """On each outer face the density is `value`, or has no slope, or loss × density − inflow goes out."""

    is_fixed: np.ndarray
    is_free: np.ndarray
    value: np.ndarray
    loss: np.ndarray
    inflow: np.ndarray


class Slopes(NamedTuple):
    """The derivatives of each face's flux by what defines it. `both` is by `left` and `right` together."""

    left: np.ndarray
    right: np.ndarray
    both: np.ndarray
    velocity: np.ndarray
    extra: np.ndarray


class Transport(Operator):
    """The flux v u − ∇(d u), where d is `left` and `right` on a face's two sides. They are equal under Fick's
    law.

    Through a face go conductance × (u − u') + forward × u − backward × u', and through an outer one
    forward × u − supply. `dilution` is the density at a free edge over that in its cell.
    """

    is_sparse = True

    def __init__(
        self,
        faces: Faces,
        left: np.ndarray,
        right: np.ndarray,
        velocity: np.ndarray,
        edge: EdgeRule,
        dilution: Field = 1.0,
    ) -> None:
        self.space = self.grid = faces.grid
        self.faces, self._left, self._right, self._velocity = faces, left, right, velocity
        self._edge, self._dilution = edge, dilution
        self._least = least = left if left is right else np.minimum(left, right)
        reach = np.abs(velocity) * faces.length
        self._peclet = np.divide(reach, least, out=UPWIND * (reach > 0), where=reach < UPWIND * least)
        self._bernoulli = np.divide(
            self._peclet, np.expm1(self._peclet), out=np.ones(faces.size), where=self._peclet > 0
        )
        self.conductance = least * self._bernoulli * (self._peclet < UPWIND) / faces.length
        self.forward, self.backward = np.maximum(velocity, 0), np.maximum(-velocity, 0)
        if left is not right:
            self.forward += (left - least) / faces.length
            self.backward += (right - least) / faces.length
        self._close()

    def _close(self) -> None:
        """Eliminate the density on the edge by its condition."""
        outer, edge = self.faces.outer, self._edge
        self._out = self.conductance[outer] + self.forward[outer]
        back = self.conductance[outer] + self.backward[outer]
        self._resistance = np.divide(1, back + edge.loss, out=np.zeros(len(back)), where=back + edge.loss > 0)
        self._share = np.where(edge.is_fixed | edge.is_free, 1.0, edge.loss * self._resistance)
        self._supply = np.where(edge.is_fixed, back * edge.value, (1 - self._share) * edge.inflow)
        self.forward[outer] = np.where(
            edge.is_free, self._velocity[outer] * self._dilution, self._share * self._out
        )
        self.conductance[outer] = self.backward[outer] = 0

    def _flux(self, field: np.ndarray) -> np.ndarray:
        # Differences come first, so that a nearly uniform density suffers no round-off from a fast rate.
        here, there = field[self.faces.left], field[self.faces.right]
        return self.conductance * (here - there) + self.forward * here - self.backward * there

    def apply(self, field: np.ndarray) -> np.ndarray:
        return self.faces.gain @ self._flux(field)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        rise = field[self.faces.right] - field[self.faces.left]
        rise[self.faces.outer] = -field[self.faces.left[self.faces.outer]]
        return self.faces.summed(
            (self.conductance + self.forward) * rise, -(self.conductance + self.backward) * rise
        )

    @cached_property
    def inflow(self) -> np.ndarray:
        """What the edge supplies to each cell, whatever is in it."""
        return self._at_edge(self._supply)

    def rates(self, field: np.ndarray, extra: np.ndarray | None) -> np.ndarray:
        """With the inflow, and with an `extra` flux that the edge's conditions bind too."""
        flux = self._flux(field)
        flux[self.faces.outer] -= self._supply
        if extra is not None:
            flux += self._shares * extra
        return self.faces.gain @ flux

    @property
    def _shares(self) -> np.ndarray:
        return np.append(np.ones(self.faces.outer.start), self._share)

    def slopes(self, field: np.ndarray, extra: np.ndarray | None) -> Slopes:
        faces, edge, outer = self.faces, self._edge, self.faces.outer
        peclet, fitted = self._peclet, self._bernoulli
        here, there = field[faces.left], field[faces.right]
        arriving = self._out * here[outer] + edge.inflow + (0 if extra is None else extra[outer])
        there[outer] = np.where(edge.is_fixed, edge.value, arriving * self._resistance)
        downstream = np.where(
            peclet < _SERIES, 0.5 - peclet / 6, fitted * (1 - (1 - fitted) / np.maximum(peclet, _SERIES))
        )
        velocity = np.where(
            self._velocity >= 0, here + downstream * (there - here), there + downstream * (here - there)
        )
        both = fitted * (fitted + peclet) * (here - there) / faces.length
        is_least = self._left <= self._right
        left = np.where(is_least, both + there / faces.length, here / faces.length)
        right = np.where(is_least, -there / faces.length, both - here / faces.length)
        free = outer.start + np.flatnonzero(edge.is_free)
        left[free] = right[free] = both[free] = 0
        velocity[free] = (here[outer] * self._dilution)[edge.is_free]
        shares = self._shares
        return Slopes(left * shares, right * shares, both * shares, velocity * shares, shares)

    def _at_edge(self, fluxes: np.ndarray) -> np.ndarray:
        faces = self.faces
        sums = np.bincount(faces.left[faces.outer], fluxes / faces.width[faces.outer], self.grid.size)
        return sums.astype(float)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return -self.faces.summed(self.conductance + self.forward, self.conductance + self.backward)

    @cached_property
    def loss(self) -> Field:
        """It is negative where drift comes in over a free edge."""
        return self._at_edge(self.forward[self.faces.outer])

    @cached_property
    def _exchange(self) -> np.ndarray:
        return np.abs(2 * self.conductance + self.forward + self.backward)

    @cached_property
    def bound(self) -> float:  # type: ignore[override]
        """Gershgorin's."""
        return float(self.faces.summed(self._exchange, self._exchange).max())

    @cached_property
    def imaginary_bound(self) -> float:  # type: ignore[override]
        """Along each axis the spectrum is an ellipse. Cauchy and Schwarz's inequality bounds their sum."""
        speed = np.minimum(np.abs(self._velocity), self._exchange)
        squares = np.divide(speed**2, self._exchange, out=np.zeros(self.faces.size), where=speed > 0)
        return min(math.sqrt(self.faces.summed(squares, squares).max() * self.bound) / 2, self.bound / 2)

    @cached_property
    def domain_peclet(self) -> float:  # type: ignore[override]
        faces = self.faces
        sums = np.bincount(faces.axis, self._peclet, self.grid.dimension)
        counts = np.bincount(faces.axis, minlength=self.grid.dimension)
        return float(np.dot(self.grid.shape, sums / np.maximum(counts, 1))) / 2

    @cached_property
    def peclet(self) -> tuple[float, int]:
        if not (numbers := self._peclet[self.faces.inner]).size:
            return 0.0, 0
        face = int(numbers.argmax())
        return math.inf if numbers[face] >= UPWIND else float(numbers[face]), int(self.faces.left[face])

    @property
    def entries(self) -> Entries:
        faces, inner, cells = self.faces, self.faces.inner, np.arange(self.grid.size)
        left, right = faces.left[inner], faces.right[inner]
        links = [((self.conductance + way) / faces.width)[inner] for way in (self.forward, self.backward)]
        return (
            np.concatenate([right, left, cells]),
            np.concatenate([left, right, cells]),
            np.concatenate([*links, self.diagonal]),
        )

    @cached_property
    def stencil(self) -> Stencil:
        faces, grid = self.faces, self.grid

        def links(carried: np.ndarray) -> list[np.ndarray]:
            fields = np.zeros((grid.dimension, grid.size))
            values = (self.conductance + carried) / faces.width
            fields[faces.axis[faces.inner], faces.left[faces.inner]] = values[faces.inner]
            return list(grid.to_box(fields))

        net = self.forward - self.backward
        return Stencil(links(self.backward), 1.0, faces.summed(net, -net), links(self.forward))

    @cached_property
    def pieces(self) -> np.ndarray:
        faces, is_open = self.faces, self._exchange > 0
        if is_open[faces.inner].all():
            return self.grid.pieces
        return connected(self.grid.size, faces.left[is_open], faces.right[is_open])

    @cached_property
    def slowest(self) -> float:
        faces = self.faces
        crossing = np.abs(self._velocity) / self.grid.lengths[faces.axis]
        return float(_mean(self._least) * (math.pi / self.grid.lengths.max()) ** 2 + _mean(crossing))

    @property
    def _is_symmetric(self) -> bool:
        inner = self.faces.inner
        return not (self.forward[inner].any() or self.backward[inner].any() or np.min(self.loss) < 0)

    @property
    def symmetric(self) -> Symmetric | None:
        return Symmetric(self.apply, 1.0) if self._is_symmetric else None

    @cached_property
    def modes(self) -> Modes:
        """Those of the diffusion alone, the scheme's own included."""
        grid, faces = self.grid, self.faces
        rates = (self._exchange * faces.length / 2)[faces.inner]
        is_absorbing = len(faces.borders) == len(borders(grid)) and bool(self._edge.is_fixed.all())
        transform = transform_of(with_edge(grid, "absorbing" if is_absorbing else "reflecting"))
        low, high = rates.min(initial=np.inf), rates.max(initial=0.0)
        is_plain = self._is_symmetric and grid.mask is None and not faces.borders
        is_cut = grid.mask is not None and bool(faces.borders)
        return Modes(
            transform,
            -transform.laplacian * _mean(rates),
            is_exact=is_plain and high - low <= _ROUND_OFF * high,
            is_close=high <= UNIFORM_ENOUGH * low and self.domain_peclet < _WEAK_DRIFT and not is_cut,
        )


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else 0.0


class Divergence(Coupling):
    """What a small change of a coefficient or a potential does to a density, through the fluxes."""

    is_sparse, band = True, 2

    def __init__(self, grid: Grid, matrix: sparse.csr_array) -> None:
        self._grid, self._matrix = grid, matrix

    def apply(self, field: np.ndarray) -> np.ndarray:
        return self._matrix @ field

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self._matrix.T @ field

    @property
    def coverage(self) -> Field:
        """Nothing of it would be left if nobody moved."""
        return 0.0

    @property
    def dense(self) -> np.ndarray:
        return self._matrix.toarray()

    @cached_property
    def entries(self) -> Entries:
        return entries_of(self._matrix)

    @cached_property
    def _laplacian(self) -> sparse.csr_array:
        faces = faces_of(self._grid, ())
        return -faces.gain @ faces.slope

    @cached_property
    def _rate(self) -> float:
        return float(self._matrix.trace() / (self._laplacian.trace() or 1.0))

    @cached_property
    def is_diagonal(self) -> bool:  # type: ignore[override]
        if self._grid.mask is not None or self._grid.edge == "absorbing":
            return False
        gap = abs(self._matrix - self._rate * self._laplacian).max()
        return bool(gap <= _ROUND_OFF * abs(self._matrix).max())

    @property
    def symbol(self) -> Field:
        return -self._rate * transform_of(self._grid).laplacian
