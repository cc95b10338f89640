"""The error due to the grid: estimated by refining it, and reduced by extrapolation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from ..errors import ComputationError, InputError, quietly, warn
from ..model.formulas.expression import Node, walk
from ..model.model import Model
from ..space.grid import Grid
from ..system.narrow_kernels import narrow_kernels, with_true_leaks
from ..system.system import System
from ..system.values.subcell import rough_coefficients
from .setup import discretise
from .simulation.integration import check_tolerance

Solution = TypeVar("Solution")

_MOST_CELLS = {1: 70_000, 2: 1_100_000, 3: 2_200_000}
# No solve is better than this, relative to its result.
_NOISE = 2e-9
# Times the square of the share that leaves a cell, a kernel's own effect beside that of the cell's width.
_KERNEL_BIAS = 40


@dataclass
class Refined(Generic[Solution]):
    """Solutions from coarse to fine, the best values, and their absolute errors.

    `lead` is the multiple of the last difference that extrapolation added to each value.
    """

    solutions: list[Solution]
    values: np.ndarray
    errors: np.ndarray
    lead: np.ndarray


def refine(
    system: System,
    solve: Callable[[System, Solution | None], Solution],
    read: Callable[[Solution], np.ndarray],
    worst: Callable[[np.ndarray, np.ndarray], float],
    tol: float,
) -> Refined[Solution]:
    """Halve the cells until `worst(values, errors)` is below `tol`, or the grid can grow no more."""
    check_tolerance(tol, 1e-12)
    model, grid = system.model, system.grid
    if grid is None:
        values = read(only := solve(system, None))
        return Refined([only], values, _NOISE * np.abs(values), np.zeros(len(values)))
    laws = [law for mover in system.movement.movers if mover and (law := mover.typical)]
    most = max(min([_MOST_CELLS[grid.dimension], *(law.most_cells for law in laws)]), grid.size)
    factor = 1.0
    while grid.size * (4 * factor) ** grid.dimension > most:
        factor /= 2

    def change(near: Solution, other: System) -> np.ndarray:
        return read(solve(other, near)) - read(near)

    solutions: list[Solution] = []
    widths, rows = [], []
    while True:
        with quietly():
            level = system if factor == 1 else discretise(model, factor)
            solutions = [*solutions[-1:], solve(level, solutions[-1] if solutions else None)]
        assert level.grid is not None
        widths.append(level.grid.spacing[0])
        rows.append(read(solutions[-1]))
        is_last = grid.size * (2 * factor) ** grid.dimension > most
        if len(rows) >= 3:
            values, errors, lead = _extrapolate(
                np.array(widths), np.array(rows), is_smooth=grid.geography is None
            )
            # Extrapolation takes a kernel that is narrower than the cells for diffusion.
            widest = max((true for true, _ in narrow_kernels(level).values()), default=0.0)
            errors += _KERNEL_BIAS * widest**2 * np.abs(values - rows[-1])
            if is_last or worst(values, errors) <= tol:
                unseen = _within_cells(level, partial(change, solutions[-1]))
                errors += unseen
            if is_last or worst(values, errors) <= tol:
                break
        factor *= 2
    if (reached := worst(values, errors)) > tol:
        cause = (
            " A step in a coefficient, a narrow kernel, or a curved or absorbing edge, converges slowly."
            if np.any(unseen) or not lead.all()
            else ""
        )
        warn(
            f"The tolerance {tol:g} was not reached: "
            f"on {level.space.size:,} cells the error is about {reached:.2g}.{cause}"
        )
    return Refined(solutions, values, errors, lead)


def error_entries(error: float | None, tol: float | None) -> dict[str, float | bool]:
    """For a result's JSON: its grid error if that is known, and whether it met a tolerance that was set."""
    if error is None:
        return {}
    return {"error": error} if tol is None else {"error": error, "converged": error <= tol}


def _extrapolate(
    widths: np.ndarray, rows: np.ndarray, is_smooth: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Richardson's rule where the differences fall as the square of the cell size, and caution elsewhere."""
    rows = np.where(np.isfinite(rows), rows, np.nan)
    changes, squares = np.diff(rows, axis=0), widths**2
    leads = squares[1:] / -np.diff(squares)
    limits = rows[1:] + leads[:, None] * changes
    before, last = np.abs(changes[-2:])
    with np.errstate(all="ignore"):
        ratio = changes[-2] / changes[-1]
        is_regular = is_smooth & (np.abs(ratio * np.diff(squares)[-1] / np.diff(squares)[-2] - 1) < 0.2)
        slow = np.where((ratio > 0) & (ratio < 2), 1 / (np.maximum(ratio, 1.2) - 1), 1.0)
    # Two limits can agree by chance, so the one before has a say too.
    earlier = np.abs(limits[-2] - limits[-3]) / 16 if len(limits) > 2 else last / 30
    errors = np.where(
        is_regular, np.maximum(np.abs(limits[-1] - limits[-2]), earlier), np.maximum(last * slow, before / 2)
    )
    lead = leads[-1] * is_regular
    return rows[-1] + lead * changes[-1], errors + _NOISE * np.abs(rows[-1]), lead


def _within_cells(system: System, change: Callable[[System], np.ndarray]) -> np.ndarray | float:
    """The error from steps and spots within cells, in which two grids can agree.

    Each such coefficient is taken where it is highest in those cells, and where it is lowest. The outline of
    `inside` is moved likewise, and a kernel narrower than a cell gets its true loss over the edge.
    `change` gives the effect on the results. Smooth formulas and wide kernels cost no solve.
    """
    model, grid = system.model, system.grid
    assert grid is not None
    errors: np.ndarray | float = 0.0
    with quietly():
        for rough in rough_coefficients(system.scope):
            for offsets in filter(np.any, (rough.highest, rough.lowest)):
                scope = system.scope.moved(offsets * np.array(grid.spacing)[:, None])
                errors += rough.weight * np.abs(change(System(model, scope, system.refinement)))
        if (leaking := with_true_leaks(system)) is not None:
            errors += np.abs(change(leaking))
        if stairs := _staircases(model):
            wide, narrow = (change(discretise(model, system.refinement, dilation=d)) for d in (1, -1))
            # Along a curve the misplaced cells mostly cancel. Along a line of the grid they cannot.
            errors += (np.abs(wide) + np.abs(narrow) if min(stairs) == 1 else np.abs(wide + narrow)) / 2
    return errors


def _staircases(model: Model) -> set[int]:
    """For each condition in the outline of the domain, the number of coordinates that it involves."""
    if model.domain.inside is None:
        return set()
    axes: dict[Node, frozenset[str]] = {}
    counts: dict[Node, set[int]] = {}
    for node in walk([*model.constants.values(), model.domain.inside]):
        own = [node.label] if node.op == "coordinate" else []
        parts = [model.constants[node.label]] if node.op == "constant" else node.args
        axes[node] = frozenset(own).union(*(axes[part] for part in parts))
        steps = {len(axes[node])} if node.op in ("lt", "le") and axes[node] else set()
        counts[node] = steps.union(*(counts[part] for part in parts))
    return counts[model.domain.inside]


def on_other_grid(
    system: System,
    solve: Callable[[System], np.ndarray],
    values: np.ndarray,
    ahead: Callable[[], np.ndarray | None] | None = None,
) -> np.ndarray | None:
    """A cheap estimate of the absolute grid errors in `values`: how they change with cells twice as wide.

    At second order that is three times the error, and at first order the error itself. A grid too small
    to coarsen is refined instead. What lies within cells is added. None if another solve fails.
    `ahead` gives the `other_grid_values`, if work on them has begun already.
    """
    grid = system.grid
    if grid is None:
        return np.zeros(np.shape(values))
    factor = other_grid(grid)
    if (others := ahead() if ahead else other_grid_values(system.model, factor, solve)) is None:
        return None
    try:
        with quietly(), np.errstate(invalid="ignore"):
            errors = np.abs(others - values) * max(factor, 1.0)
            return errors + _within_cells(system, lambda other: solve(other) - values)
    except (ComputationError, InputError):
        return None


def other_grid(grid: Grid) -> float:
    """The refinement of the grid that is compared with this one."""
    return 0.5 if min(grid.shape) >= 16 or grid.size > 5000 else 2.0


def other_grid_values(
    model: Model, factor: float, solve: Callable[[System], np.ndarray]
) -> np.ndarray | None:
    try:
        with quietly(), np.errstate(invalid="ignore"):
            return solve(discretise(model, factor))
    except (ComputationError, InputError):
        return None
