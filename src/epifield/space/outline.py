"""How much of a mask's true outline each face of its staircase stands for."""

import math
from functools import lru_cache

import numpy as np
import scipy

from .faces import Border, borders
from .grid import Grid

# The outline's direction is averaged over this share of √(cells along the box), and this many cells at least.
# That is ever more cells and ever less length, so the direction converges.
_WINDOW, _LEAST_WINDOW = 1 / 3, 1.5


@lru_cache(maxsize=4)
def exposure(grid: Grid) -> dict[Border, np.ndarray]:
    """For the faces of the outline, the cosine between their normal and the outline's.

    A staircase is longer than its curve on any grid: round a disc, by 4/π. Its faces across each axis are as
    dense as the normal's component there. Far from any single step, walls and corners are taken as they are.
    """
    outline = {border: cells for border, cells in borders(grid).items() if border.is_outline}
    areas, steps = np.zeros((grid.dimension, *grid.shape)), np.zeros(grid.shape)
    for border, cells in outline.items():
        has_face = grid.to_box(np.bincount(cells, minlength=grid.size))
        areas[border.axis] += has_face / grid.spacing[border.axis]
        for axis in set(range(grid.dimension)) - {border.axis}:
            steps += has_face * (scipy.ndimage.convolve1d(has_face, [1, 0, 1], axis) == 0)
    window = max(_LEAST_WINDOW, _WINDOW * math.sqrt(max(grid.shape)))
    *normal, stepped = (grid.from_box(scipy.ndimage.gaussian_filter(box, window)) for box in (*areas, steps))
    length = np.linalg.norm(normal, axis=0)
    return {
        border: np.where(stepped[cells] > 0, normal[border.axis][cells] / length[cells], 1.0)
        for border, cells in outline.items()
    }
