"""Kernels on patches: a matrix of links, held in memory that grows with their number."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ... import limits
from ...errors import InputError
from ...graphs import component_labels
from ..operator import Coupling, Entries, entries_of
from ..patches import Patches, great_circle

# A matrix that is fuller than this is applied and factorised faster as a dense one.
_FULL = 0.25
# A link this much weaker than the strongest from its patch is lost in round-off.
_NEGLIGIBLE = 1e-16
# Distances are worked out in blocks of this many pairs.
_BLOCK = 1_000_000
# The bytes for each link in a system with its Jacobian, roughly.
_BYTES_PER_LINK = 100
# A patch with this many times the median number of links is a hub, and is eliminated last.
_HUB = 8
# Flows that balance to this share count as reversible.
_BALANCED = 1e-10
# The rise along a link with no way back is endless. This much makes a chain of a dozen count as one-sided.
_ONE_WAY = 2.0


class Links(Coupling):
    """`matrix[i, j]` leads from i to j. Applied to a field, it gives what arrives."""

    def __init__(self, matrix: sparse.sparray | np.ndarray) -> None:
        self.matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        self.size = self.matrix.shape[0]
        self.is_sparse = self.matrix.nnz <= _FULL * self.size**2

    @cached_property
    def _arriving(self) -> sparse.csr_array | np.ndarray:
        return self.matrix.T.tocsr() if self.is_sparse else self.dense

    def apply(self, field: np.ndarray) -> np.ndarray:
        return self._arriving @ field

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self.matrix @ field if self.is_sparse else field @ self.dense

    @cached_property
    def coverage(self) -> np.ndarray:
        return self.matrix.sum(axis=0)

    @cached_property
    def leaving(self) -> np.ndarray:
        return self.matrix.sum(axis=1)

    @cached_property
    def dense(self) -> np.ndarray:
        return self.matrix.T.toarray()

    @cached_property
    def entries(self) -> Entries:
        return entries_of(self.matrix.T)

    @cached_property
    def reverse(self) -> "Links":
        return Links(self.matrix.T)

    @cached_property
    def normalised(self) -> "Links":
        """Each row sums to 1. Where one is empty, everybody stays."""
        is_empty = self.leaving == 0
        filled = sparse.csr_array(self.matrix + sparse.diags_array(is_empty.astype(float)))
        filled.data /= np.repeat(self.leaving + is_empty, np.diff(filled.indptr))
        return Links(filled)

    @cached_property
    def off_centre(self) -> "Links":
        """Without the links from a patch to itself."""
        diagonal = self.matrix.diagonal()
        return Links(self.matrix - sparse.diags_array(diagonal)) if diagonal.any() else self

    def scaled(self, origins: np.ndarray | float = 1.0, destinations: np.ndarray | float = 1.0) -> "Links":
        left, right = (sparse.diags_array(np.broadcast_to(f, self.size)) for f in (origins, destinations))
        return Links(left @ self.matrix @ right)

    @cached_property
    def pieces(self) -> np.ndarray:
        """Labels that are equal for patches that links join, in either direction."""
        return component_labels(self.matrix)

    @cached_property
    def sinks(self) -> np.ndarray:
        """Labels for the sets of patches that reach each other and no others. The rest have -1."""
        classes, (to, origin, _) = self._classes, self.entries
        is_closed = ~np.isin(classes, classes[origin[classes[origin] != classes[to]]])
        labels = np.full(self.size, -1)
        labels[is_closed] = np.unique(classes[is_closed], return_inverse=True)[1]
        return labels

    @cached_property
    def band(self) -> int:  # type: ignore[override]
        """The root mean square of the front of an elimination, in Cuthill and McKee's reverse order."""
        if not self.is_sparse:
            return self.size
        both = sparse.csr_array(self.matrix + self.matrix.T)
        degrees = np.diff(both.indptr)
        plain = np.flatnonzero(degrees <= _HUB * max(np.median(degrees), 1))
        both = both[plain][:, plain]
        place = np.argsort(csgraph.reverse_cuthill_mckee(both, symmetric_mode=True))
        first, listed = np.arange(len(plain)), both.tocoo()
        np.minimum.at(first, place[listed.row], place[listed.col])
        front = np.cumsum(np.bincount(first, minlength=len(plain)) - 1.0) + self.size - len(plain)
        return int(np.ceil(np.sqrt(np.mean(front**2))))

    @cached_property
    def is_reversible(self) -> bool:
        """Whether some p > 0 has p[i] M[i, j] = p[j] M[j, i]. A spanning tree fixes p; all links test it."""
        there, back = self.matrix, self.reverse.matrix
        if not (np.array_equal(there.indptr, back.indptr) and np.array_equal(there.indices, back.indices)):
            return False
        to, origin, _ = self.entries
        gaps = self._levels[to] - self._levels[origin] - np.log(there.data / back.data)
        return bool(np.abs(gaps).max(initial=0) <= _BALANCED)

    @cached_property
    def domain_peclet(self) -> float:
        """By about how many powers of e one-sided travel skews a mode across the network."""
        return float(np.ptp(self._levels)) / 2

    @cached_property
    def _classes(self) -> np.ndarray:
        return component_labels(self.matrix, "strong")

    @cached_property
    def _levels(self) -> np.ndarray:
        """The logarithm of a population in which travel balances along a spanning tree.

        A link that is one-way counts only if there is no way back at all.
        """
        to, origin, values = self.entries
        if not len(values):
            return np.zeros(self.size)
        back = self.matrix[to, origin]
        both, onward = back > 0, self._classes[to] != self._classes[origin]
        starts = np.concatenate([origin[both], origin[onward], to[onward]])
        ends = np.concatenate([to[both], to[onward], origin[onward]])
        steps = np.append(np.log(values[both] / back[both]), np.repeat([_ONE_WAY, -_ONE_WAY], onward.sum()))
        paths, rises = (
            sparse.csr_array((data, (starts, ends)), self.matrix.shape)
            for data in (np.ones(len(steps)), steps)
        )
        roots = np.unique(component_labels(paths), return_index=True)[1]
        parent = csgraph.dijkstra(paths, indices=roots, min_only=True, return_predecessors=True)[1]
        parent[roots] = roots
        level = rises[parent, np.arange(self.size)]
        while (parent != parent[parent]).any():
            level, parent = level + level[parent], parent[parent]
        return level


def by_distance(patches: Patches, weight: Callable[[np.ndarray], np.ndarray], nearest: int | None) -> Links:
    """Links of `weight(km)` from each patch to itself, and to all others or the `nearest` few."""
    from scipy.spatial import KDTree, distance

    points, size = patches.points, patches.size
    if nearest is not None and nearest + 1 < size:
        _admit(size * (nearest + 1))
        chords, ends = KDTree(points).query(points, nearest + 1)
        values = _checked(weight, great_circle(chords)).ravel()
        return Links(sparse.coo_array((values, (np.repeat(range(size), nearest + 1), ends.ravel()))))
    blocks, rows = [], max(1, _BLOCK // size)
    for first in range(0, size, rows):
        values = _checked(weight, great_circle(distance.cdist(points[first : first + rows], points)))
        blocks.append(sparse.csr_array(values * (values > _NEGLIGIBLE * values.max(axis=1, keepdims=True))))
        _admit(sum(block.nnz for block in blocks) * size / (first + len(values)))
    return Links(sparse.vstack(blocks))


def _admit(links: float) -> None:
    limits.require_memory(links, _BYTES_PER_LINK, "links", "Keep the shortest ones: nearest = 20, say.")


def _checked(weight: Callable[[np.ndarray], np.ndarray], km: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = np.broadcast_to(weight(km), km.shape).astype(float)
    if not (good := np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            f"the profile is {values[~good][0]:g} at a distance of {km[~good][0]:.6g} km",
            "It must be a number, and not negative. A patch is 0 km from itself: "
            "write where(r > 0, ..., 0) to leave that out.",
        )
    return values
