"""A cycle in words."""

from typing import Any

from ...analysis.cycle import Cycle


def cycle_verdict(result: Cycle) -> str:
    if result.period is None:
        return "No cycle was found."
    times = f", {result.multiple} times that of the model" * ((result.multiple or 1) > 1)
    stability = "stable" if result.stable else "unstable"
    return f"The cycle is {result.kind} and {stability}. Its period is {result.period:.6g}{times}."


def cycle_table(result: Cycle) -> tuple[list[str], list[list[Any]]]:
    return ["total", "min", "mean", "max"], [[name, *row.values()] for name, row in result.totals.items()]


def cycle_details(result: Cycle) -> str:
    leading = (
        f"{round(z.real, 3) + 0.0:.4g}" + f" ± {z.imag:.3f}i" * bool(z.imag >= 5e-4)
        for z in result.multipliers[result.multipliers.imag >= 0][:4]
    )
    return f"Leading Floquet multipliers: {', '.join(leading)}."
