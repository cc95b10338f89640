"""What the analyses share that run one setting over a range."""

import math

import numpy as np

from ..errors import InputError
from ..system.system import System


def checked_range(between: tuple[float, float]) -> tuple[float, float]:
    low, high = sorted(map(float, between))
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"the range from {low:g} to {high:g} is empty or endless",
            "Give two different numbers.",
            "between",
        )
    return low, high


def flattening(system: System, name: str) -> list[str]:
    """A warning, if the parameter is more than one number."""
    node = system.model.parameters.get(name)
    if node is None or not (node.has_time or node.has_state or np.ndim(system.scope.fixed(node))):
        return []
    return [f"{name} is replaced by one number everywhere. To keep its shape, vary a factor in its formula."]
