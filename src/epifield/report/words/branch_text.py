"""A bifurcation diagram in words."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from ...analysis.continuation.branch import Branch, CriticalPoint, Curve
from ...analysis.continuation.path import CLOSED


def stretches(steps: Sequence[bool] | np.ndarray) -> Iterator[tuple[bool, slice]]:
    """Each run of steps that are stable, or not, with the points from its one end to the other."""
    last = 0
    for is_stable, run in groupby(steps):
        first, last = last, last + len(list(run))
        yield is_stable, slice(first, last + 1)


def branch_lines(result: Branch) -> list[str]:
    (low, high), space = result.between, result.branches[0]._space
    grid = "" if space.is_mixed or space.is_network else f", on this grid of {space.size:,} cells"
    lines = [f"Steady states for {result.parameter} from {low:g} to {high:g}{grid}"]
    lines += [f"  {_point(result, point)}" for point in result.points] or ["  There is no critical point."]
    return lines + [f"  Branch {number}, {_curve(curve)}" for number, curve in enumerate(result.branches)]


def _point(result: Branch, point: CriticalPoint) -> str:
    parts = [
        f"{point.kind.capitalize()} point at {result.parameter} = {point.value:.7g} on branch {point.branch}"
    ]
    if point.invader:
        parts.append(f"where {' and '.join(point.invader)} can just invade")
    if point.frequency:
        parts.append(f"frequency {point.frequency:.5g} (period {2 * math.pi / point.frequency:.5g})")
    if point.wavenumber:
        parts.append(f"wave number {point.wavenumber:.5g} (wavelength {2 * math.pi / point.wavenumber:.5g})")
    elif point.wavenumber == 0:
        parts.append("in phase everywhere")
    return ", ".join(parts) + (f": the bifurcation is {point.direction}." if point.direction else ".")


def _curve(curve: Curve) -> str:
    """Each stretch from end to end. A lone unstable point is a critical one, which belongs to both sides."""
    steps = list(curve.stable[:-1] | curve.stable[1:]) or [curve.stable[0]]
    along = curve.values
    if curve.ends[0] == CLOSED.reason and len(set(steps)) > 1:
        # A loop has no ends, so it is told from where its stability changes.
        start = steps.index(not steps[0])
        steps, along = steps[start:] + steps[:start], np.append(along[start:-1], along[: start + 1])
    parts = [
        f"{'stable' if is_stable else 'unstable'} from {along[part].min():.5g} to {along[part].max():.5g}"
        for is_stable, part in stretches(steps)
    ]
    wave = f" of wave number {curve.wavenumber:.4g}" if curve.wavenumber else ""
    return f"{curve.kind}{wave}: {', '.join(parts)}."
