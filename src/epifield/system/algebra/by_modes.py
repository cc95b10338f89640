"""Approximate inverses of σ − J with every coefficient at its mean, so that each spatial mode stands alone.

They are close where movement is fast. With `keep_tails`, a compartment's effects are left out if they vanish
in places, since their mean would infect cells that nothing has reached.
"""

from collections.abc import Callable

import numpy as np

from ...space.grid import Grid
from ...space.operator import Modes, Operator, ShapeModes
from ...space.space import Field
from ...space.transform import drop_noise, transform_of
from .factorisations import CellBlocks, Inverse, shifted_blocks
from .jacobian import Jacobian, lump

# A weight or a coefficient below this share of its largest counts as vanishing there.
_LEAST_WEIGHT, _VANISHING = 1e-6, 1e-10
# Each island costs a transform, so only this many get one, and none below this share of the largest.
_MOST_ISLANDS, _LEAST_ISLAND = 4, 0.02


def weight_of(law: Operator | None) -> Field:
    """Under Fokker-Planck's law it is weight × density that diffuses to a uniform field."""
    if law is None or law.modes is None:
        return 1.0
    return np.maximum(law.modes.weight, _LEAST_WEIGHT * np.max(law.modes.weight))


def _mode_blocks(
    jacobian: Jacobian, shift: float, keep_tails: bool, symbol: Callable[[Modes], Field], gains: list[Field]
) -> CellBlocks:
    count, weights, blocks = len(jacobian.laws), list(map(weight_of, jacobian.laws)), jacobian.blocks
    if keep_tails:
        blocks = {
            (i, j): v
            for (i, j), v in blocks.items()
            if i == j or np.abs(v).min() > _VANISHING * np.abs(v).max()
        }
    means = {(i, j): np.mean(value / weights[j] if j < count else value) for (i, j), value in blocks.items()}
    diagonals = [
        shift * np.mean(1 / weight) - (symbol(law.modes) if law and law.modes else 0)
        for law, weight in zip(jacobian.laws, weights, strict=True)
    ]
    return shifted_blocks(lump(means, count, gains), diagonals)


def _unweighted(jacobian: Jacobian, inverse: Inverse) -> Inverse:
    weights = list(map(weight_of, jacobian.laws))
    if not any(np.ndim(weight) for weight in weights):
        return inverse
    scale = np.array([np.broadcast_to(1 / weight, jacobian.space.size) for weight in weights])
    return lambda right, transposed: (
        inverse(right * scale, True) if transposed else inverse(right, False) * scale
    )


def of_box(jacobian: Jacobian, grid: Grid, shift: float, keep_tails: bool) -> Inverse:
    """By the modes of the grid's box."""
    transform = transform_of(grid)
    gains = [reach.symbol if grid.mask is None else 0.0 for reach in jacobian.reaches]
    by_mode = _mode_blocks(jacobian, shift, keep_tails, lambda modes: modes.symbol, gains)

    def on_box(right: np.ndarray, transposed: bool) -> np.ndarray:
        result = transform.backward(by_mode(transform.forward(right), transposed))
        if keep_tails:
            for row in result:
                drop_noise(row)
        return result

    sizes = np.bincount(grid.pieces)
    if len(sizes) == 1:
        return _unweighted(jacobian, on_box)
    # The box would join islands, so take the largest one by one and leave the rest to the pointwise part.
    islands = [
        grid.pieces == piece
        for piece in np.argsort(-sizes)[:_MOST_ISLANDS]
        if sizes[piece] >= _LEAST_ISLAND * sizes.max()
    ]

    def on_islands(right: np.ndarray, transposed: bool) -> np.ndarray:
        return sum((on_box(right * cells, transposed) * cells for cells in islands), 0 * right)

    return _unweighted(jacobian, on_islands)


def of_shape(jacobian: Jacobian, grid: Grid, inverses: ShapeModes, shift: float, keep_tails: bool) -> Inverse:
    """By the modes of a mask itself, through the factorisations that Lévy flights need anyway."""
    count = len(jacobian.laws)
    along = int(np.argmax(grid.shape))
    line = tuple(slice(1, None) if axis == along else slice(1) for axis in range(grid.dimension))
    eigenvalues = np.append(0, inverses.eigenvalues)

    def symbol(modes: Modes) -> np.ndarray:
        # As the power of the Laplacian that fits it best: exact for diffusion and Lévy flights.
        laplacian, decay = modes.transform.laplacian[line].ravel(), 1e-300 - modes.symbol[line].ravel()
        power = np.polyfit(np.log(laplacian), np.log(decay), 1)
        return np.append(0, -np.exp(np.polyval(power, np.log(eigenvalues[1:]))))

    by_mode = _mode_blocks(jacobian, shift, keep_tails, symbol, [0.0] * len(jacobian.reaches))
    columns = np.array([by_mode(np.outer(unit, np.ones(len(eigenvalues))), False) for unit in np.eye(count)])
    mixes = np.array([[inverses.fit(values) for values in column] for column in columns])

    def inverse(right: np.ndarray, transposed: bool) -> np.ndarray:
        return np.tensordot(mixes, inverses.terms(right), ([int(transposed), 2], [1, 0]))

    return _unweighted(jacobian, inverse)
