"""A cycle in words."""

import math
from typing import Any

from ...analysis.periodic.cycle import Cycle

_SHOWN, _MOST_DECIMALS = 4, 5


def cycle_verdict(result: Cycle) -> str:
    if result.period is None:
        return "No cycle was found."
    times = "" if result.multiple in (None, 1) else f", {result.multiple} times that of the model"
    stability = "stable" if result.stable else "unstable"
    return f"The cycle is {result.kind} and {stability}. Its period is {result.period:.6g}{times}."


def cycle_table(result: Cycle) -> tuple[list[str], list[list[Any]]]:
    return ["total", "min", "mean", "max"], [[name, *row.values()] for name, row in result.totals.items()]


def cycle_details(result: Cycle) -> str:
    pairs = zip(result.multipliers, result.multiplier_errors, strict=True)
    leading = [_multiplier(z, error) for z, error in pairs if z.imag >= 0][:_SHOWN]
    return f"Leading Floquet multipliers: {', '.join(leading)}."


def _multiplier(z: complex, error: float) -> str:
    """Down to the last digit whose unit is twice the error or more."""
    decimals = min(math.floor(-math.log10(2 * error)), _MOST_DECIMALS)
    real, imaginary = (round(part, decimals) + 0.0 for part in (z.real, z.imag))
    shown = max(decimals, 0)
    return f"{real:.{shown}f} ± {imaginary:.{shown}f}i" if imaginary else f"{real:.{shown}f}"
