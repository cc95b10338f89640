"""The steady state that the initial state leads to, or circles."""

from typing import NamedTuple

import numpy as np

from ..errors import ComputationError, InputError, warn
from ..solvers.integrator import Integrator
from ..solvers.steady import settle
from ..system import conservation
from ..system.program import Program
from ..system.system import System, discretise
from .course import integrator
from .stability import Stability, stability

# Above this many cells, the way to the steady state is followed on a coarser grid.
_FOLLOWED_CELLS = 20_000
_DOUBLINGS = 36


class Settled(NamedTuple):
    """`stability` may have been found on a coarser grid, of `stability_cells` cells."""

    system: System
    state: np.ndarray
    stability: Stability
    stability_cells: int
    depends_on_path: bool


def steady_state(system: System, near: Settled | None = None) -> Settled:
    """For a system whose rates do not change in time. `near` is the steady state of a similar one."""
    near = near or _on_coarser_grid(system)
    return (near and _polished(system, near)) or _followed(system, system.initial)


def _followed(system: System, initial: np.ndarray) -> Settled:
    """Simulate until the course is clear, and only then let Newton's method finish."""
    speed = system.survey(0.0, initial).speed or system.slowest_movement() or 1.0

    def follow(tolerance: float) -> Integrator:
        run = integrator(system, initial, [2.0**_DOUBLINGS / speed], tolerance)
        # Only where the course ends matters here, not when it climbs out of a trough.
        run.trough = 1e-9
        return run

    def finish(run: Integrator, is_calm: bool) -> np.ndarray:
        # An infection never quite dies in a trough, although it may underflow there.
        start = run.state + 1e-15 * initial * system.seeded[:, None]
        return _finished(system, start, run.time * (300 if is_calm else 1), run.checkpoint()["peak"])

    run = follow(1e-3)
    is_calm = _until_calm(run, 2 / speed, calm=0.03, budget=400)
    for patience in (10, 20, 0):
        state = finish(run, is_calm)
        if depends_on_path(system, state):
            run = follow(1e-7)
            if not (is_calm := _until_calm(run, 2 / speed, calm=1e-8, budget=30_000)):
                warn("The steady state depends on the way there, and the simulation had not come to rest.")
            state = finish(run, is_calm)
            return Settled(system, state, stability(system, state), system.grid.size, True)
        found = stability(system, state)
        # A saddle is only passed on the way, unless the course runs exactly into it.
        escape = found.growing[found.growing.imag == 0].real
        if not (patience and len(escape)) or np.array_equal(state, run.state):
            break
        run.advance(run.time + patience / escape.max(), budget=run.steps + 1000)
    return Settled(system, state, found, system.grid.size, False)


def _until_calm(run: Integrator, first: float, calm: float, budget: int) -> bool:
    """Double the time until each row slows down, changes by under `calm` of its peak, and has stopped
    growing.
    """
    earlier: np.ndarray | float = 0.0
    for doubling in range(_DOUBLINGS):
        before = run.state
        if not run.advance(first * 2**doubling, budget=budget):
            return False
        change = np.abs(run.state - before).max(axis=1) / np.maximum(run.checkpoint()["peak"], 1e-300)
        grown = run.state.sum(axis=1) > (1 + calm) * before.sum(axis=1)
        if (change <= np.clip(earlier, 1e-11, calm)).all() and not grown.any():
            return True
        earlier = change
    return False


def _finished(system: System, state: np.ndarray, step: float, peak: np.ndarray | None = None) -> np.ndarray:
    steady = settle(system, np.maximum(state, 0), step, peak)
    return system.with_totals_of(state, steady.state * ~steady.vanished[:, None])


def _polished(system: System, near: Settled) -> Settled | None:
    """The steady state close to another, if nothing suggests that the initial state leads elsewhere."""
    grid, other = system.grid, near.system.grid
    if near.depends_on_path or near.system.names != system.names or grid.dimension != other.dimension:
        return None
    # A little of the initial state lets an infection return that died out in the other system.
    start = 0.999 * grid.resample(near.state, other) + 0.001 * system.initial
    start = system.with_totals_of(system.initial, start)
    try:
        state = _finished(system, start, 30 / (system.survey(0.0, start).speed or 1.0))
    except ComputationError:
        return None
    if not np.array_equal(state.any(axis=1), near.state.any(axis=1)) or depends_on_path(system, state):
        return None
    if grid.size > max(_FOLLOWED_CELLS, other.size):
        return Settled(system, state, near.stability, near.stability_cells, False)
    found = stability(system, state)
    return None if (found.growing.imag == 0).any() else Settled(system, state, found, grid.size, False)


def _on_coarser_grid(system: System) -> Settled | None:
    grid = system.grid
    if grid.size <= _FOLLOWED_CELLS or grid.dimension < 2 or grid.geography is not None or grid.pieces.any():
        return None
    try:
        coarse = discretise(
            system.model, system.refinement * (0.4 * _FOLLOWED_CELLS / grid.size) ** (1 / grid.dimension)
        )
        # Averages, since sampling could miss a small seed.
        owner = grid.resample(np.arange(coarse.grid.size), coarse.grid, order=0).astype(np.intp)
        sums = np.array([np.bincount(owner, row, coarse.grid.size) for row in system.initial])
        return _followed(coarse, sums / np.maximum(np.bincount(owner, minlength=coarse.grid.size), 1))
    except (InputError, ComputationError):
        return None


def depends_on_path(system: System, state: np.ndarray) -> bool:
    """Whether the conserved totals leave this steady state open, as they do an epidemic's final size.

    They fix it just if, by the flows that run there, each closed group drains into one set of compartments
    which moves as freely as the group.
    """
    names, laws = system.names, system.laws(0.0)
    outside = len(names)
    leads = np.eye(outside + 1, dtype=bool)
    for row, law in enumerate(laws):
        leads[row, outside] = law is not None and system.grid.edge == "absorbing"
    for flow in system.active_flows:
        row = names.index(flow.source or flow.target or "")
        program, fuller = Program(system.scope, [flow.rate]), state.copy()
        fuller[row] += 1e-3 * system.sizes(state)[row]
        responds = program(0.0, fuller)[0] != program(0.0, state)[0]
        if np.any(responds) if laws[row] else np.all(responds):
            leads[row, names.index(flow.target) if flow.source and flow.target else outside] = True
    for middle in range(outside):
        leads |= leads[:, [middle]] & leads[middle]
    sinks = {
        tuple(np.flatnonzero(leads[row])) for row in range(outside) if (leads[:, row] >= leads[row]).all()
    }
    for sink in sinks:
        group = next((group for group in system.groups if sink[0] in group.rows), None)
        if group is None or sum(other[0] in group.rows for other in sinks) > 1:
            return True
        pieces = conservation.common_pieces([laws[row] for row in sink], system.grid.size)
        if pieces is not None and (group.pieces is None or pieces.max() > group.pieces.max()):
            return True
    return False
