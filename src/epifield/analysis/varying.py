"""What the analyses share that run one setting over a range."""

import math

import numpy as np

from ..errors import InputError
from ..model.formulas.parser import normalise
from ..system.system import System

FLATTENED = "{} is replaced by one number everywhere. To keep its shape, vary a factor in its formula."


def checked_range(between: tuple[float, float]) -> tuple[float, float]:
    low, high = sorted(map(float, between))
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"the range from {low:g} to {high:g} is empty or endless",
            "Give two different numbers.",
            "between",
        )
    return low, high


def flattening(system: System, names: str) -> list[str]:
    """A warning for each of these parameters that is more than one number."""
    warnings = []
    for entry in names.split(","):
        name = normalise(entry).strip().removeprefix("parameters.")
        node = system.model.parameters.get(name)
        if node is not None and (node.has_time or node.has_state or np.ndim(system.scope.fixed(node))):
            warnings.append(FLATTENED.format(name))
    return warnings
