"""Seeds that a transform would take for its own round-off, beside a far larger outbreak elsewhere."""

import numpy as np

from ..errors import warn
from ..model.formulas.expression import leaves, walk
from ..space.grid import Grid
from ..space.operator import Coupling, Operator
from ..space.transform import NOISE
from .survey import SMALLEST
from .system import System


def check_faint_seeds(system: System) -> None:
    """Warn if a law or a kernel does not carry a seed of the initial state."""
    if system.grid is None:
        return
    for row in np.flatnonzero(system.seeded).tolist():
        name, field = system.names[row], system.initial[row]
        faint = field * (field < NOISE * field.max())
        if faint.max() <= SMALLEST or not (seeds := _peaks(system.grid, field) & (faint > SMALLEST)).any():
            continue
        kernels = [node for node in walk(system.model.dynamics()) if node.op == "kernel"]
        carriers = [system.scope.kernel(node.label) for node in kernels if name in leaves(node, "state")]
        for carrier in filter(None, [system.laws(0.0)[row], *carriers]):
            if (lost := seeds & _dropped(carrier, field, faint)).any():
                warn(
                    f"The seed of {name}{system.space.at(int((faint * lost).argmax()))} is below {NOISE:g} "
                    f"of the largest {name}, too little for this law or kernel to carry. Its outbreak may be "
                    "missing or mistimed. Raise the seed."
                )
                break


def _peaks(grid: Grid, field: np.ndarray) -> np.ndarray:
    """Where no neighbour has more: a seed of its own, and not the tail of another."""
    from scipy.ndimage import maximum_filter

    around = maximum_filter(grid.to_box(field), size=3, mode="wrap" if grid.periodic else "nearest")
    return grid.from_box(around) <= field


def _dropped(carrier: Operator | Coupling, field: np.ndarray, faint: np.ndarray) -> np.ndarray:
    """Where the carrier is not linear, as it is if it sums directly or if the rest swamps the faint part."""
    rest, alone = carrier.apply(field - faint), carrier.apply(faint)
    gap = np.abs(carrier.apply(field) - rest - alone)
    return (rest == 0) & (gap > np.abs(alone) / 2)
