"""The parts of a reducible system that invade and die out by themselves: a strain, or an island's infected.

They are the irreducible classes of the Jacobian where they are absent. Each is a mask of rows and cells.
"""

import numpy as np

from ...graphs import components
from ...system.algebra.jacobian import Jacobian
from ...system.algebra.spectral_bound import spectral_bound
from ...system.system import System
from .inverse import typical_rate

# More patches or islands than these count as one site, since each may cost its own eigenvalue problems.
_MOST_PATCHES, _MOST_ISLANDS = 100, 12
# Up to this many values, all eigenvalues cost less than Perron's alone.
_DENSE = 100


def sites_of(system: System) -> np.ndarray:
    """For each cell, its patch or island: a compartment is present in all of a site's cells or in none."""
    space = system.space
    labels, most = (
        (np.arange(space.size), _MOST_PATCHES) if space.is_network else (space.pieces, _MOST_ISLANDS)
    )
    return labels if labels.max() < most else np.zeros_like(labels)


def by_site(values: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """In each cell, the sum over its site."""
    return np.array([np.bincount(sites, row)[sites] for row in values])


def rows_of(mask: np.ndarray) -> list[int]:
    return np.flatnonzero(mask.any(axis=1)).tolist()


def classes(system: System, state: np.ndarray, absent: np.ndarray, sites: np.ndarray) -> list[np.ndarray]:
    """The sets among the `absent` whose members all feed each other, while they are few."""
    jacobian, count = system.jacobian(0.0, state * ~absent), sites.max() + 1
    labels = np.arange(len(state))[:, None] * count + sites
    nodes = np.unique(labels[absent])
    links = np.zeros((len(nodes),) * 2, dtype=bool)
    for k, node in enumerate(nodes):
        links[k] = np.isin(nodes, labels[jacobian.apply(1.0 * (labels == node)) != 0])
    return [np.isin(labels, nodes[list(members)]) for members in components(links, "strong")]


def invader(system: System, state: np.ndarray, members: np.ndarray) -> tuple[float, np.ndarray]:
    """The growth rate of a class that is absent, and its mode."""
    rows, mode = rows_of(members), np.zeros(state.shape)
    block, inside = system.jacobian(0.0, state).among(rows), members[rows]
    if inside.size <= _DENSE and not block.domain_peclet:
        values, vectors = np.linalg.eig(block.dense[np.ix_(inside.ravel(), inside.ravel())])
        mode[members] = np.abs(vectors[:, values.real.argmax()])
        return float(values.real.max()), mode
    speed = max(abs(block.ceiling()), typical_rate(system, state))
    if not inside.all():
        # Other classes in these rows are made to decay, so that they cannot lead.
        outside = {(k, k): 1.0 * ~row for k, row in enumerate(inside)}
        block = block.plus(Jacobian(system.space, (None,) * len(rows), outside), -2 * speed)
    growth, vector = spectral_bound(block, 0.01 * speed)
    mode[rows] = vector * inside
    return growth.rate, mode
