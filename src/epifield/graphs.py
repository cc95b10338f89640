"""Reachability in a directed graph. In a matrix of links, entry (i, j) says whether i leads to j."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal, TypeVar

import numpy as np

Vertex = TypeVar("Vertex", bound=Hashable)


def reached(starts: Iterable[Vertex], successors: Callable[[Vertex], Iterable[Vertex]]) -> set[Vertex]:
    """The starts, and all that they lead to."""
    found = set(starts)
    pending = list(found)
    while pending:
        new = set(successors(pending.pop())) - found
        found |= new
        pending += new
    return found


def closure(links: np.ndarray) -> np.ndarray:
    """Whether i leads to j in any number of steps, or none, by Warshall's algorithm. For small graphs."""
    leads = (links != 0) | np.eye(len(links), dtype=bool)
    for middle in range(len(leads)):
        leads |= leads[:, [middle]] & leads[middle]
    return leads


def component_labels(links: Any, connection: Literal["weak", "strong"] = "weak") -> np.ndarray:
    """For each vertex, the number of its component. The matrix may be large and sparse."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    return connected_components(links, connection=connection)[1].astype(np.intp)


def components(links: np.ndarray, connection: Literal["weak", "strong"] = "weak") -> list[tuple[int, ...]]:
    """The vertices of each component of a small graph, in the order of their first."""
    leads = closure(links if connection == "strong" else (links != 0) | (links.T != 0))
    return list(dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in leads & leads.T))


def connected(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The labels of the weak components, from the two ends of each edge."""
    from scipy.sparse import coo_array

    return component_labels(coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size)))
