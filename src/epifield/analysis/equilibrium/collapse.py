"""Whether a density has piled into so few cells that the grid decides its shape."""

import numpy as np

from ...system.system import System

# A resolved peak leaves less than this in the cells round one corner of the grid.
_PILED = 0.4
# A density that just follows a town has not collapsed: it must be this much denser there than the people.
_BEYOND_TOWNS = 8


def collapse(system: System, density: np.ndarray) -> str | None:
    """In words, how much of the density lies in a few cells, and where. None if it is spread out."""
    if (grid := system.grid) is None:
        return None
    few = 2**grid.dimension
    if grid.size < 10 * few or not density.any():
        return None
    top, people = np.argpartition(density, -few)[-few:], system.initial.sum(axis=0)
    share = density[top].sum() / density.sum()
    if share <= _PILED or share * people.sum() <= _BEYOND_TOWNS * people[top].sum():
        return None
    return f"{few} of {grid.size:,} cells hold {share:.0%} of it, near {grid.describe(int(density.argmax()))}"
