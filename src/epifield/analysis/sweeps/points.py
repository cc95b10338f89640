"""One task of a sweep: a few neighbouring points, each started from the one before."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ...errors import ComputationError, EpifieldError, EpifieldWarning, InfiniteR0Error, collecting, warn
from ...model.scenario import Scenario
from ...system.system import System
from ...threads import serial_blas
from ..equilibrium.equilibrium import Equilibrium
from ..equilibrium.steady_state import SteadyState, steady_state
from ..periodic.cycle import cycle_of
from ..reproduction.invasion import invasion
from ..reproduction.r0 import R0
from ..result import finite
from ..setup import discretise

#: What is known of one point, in plain JSON values. `warnings` and `failure` have a line for each.
Record = dict[str, Any]

# Relative changes of a state: between neighbours on one branch, and between two solves of one point.
_SAME_BRANCH, _SAME_STATE = 0.5, 1e-6
# Fewer points do not repay the check of their warm starts.
_WORTH_WARMING = 4


class _Point(NamedTuple):
    scenario: Scenario
    system: System
    record: Record


def solve_points(
    scenario: Scenario, equilibrium: bool, settings: Sequence[Mapping[str, Any]]
) -> list[Record]:
    records: list[Record] = [{} for _ in settings]
    points, mode = [], None
    with serial_blas():
        for changes, record in zip(settings, records, strict=True):
            with _recording(record):
                changed = scenario.set(changes)
                points.append(_Point(changed, discretise(changed._model), record))
            if "failure" not in record:
                record["is_frozen"] = points[-1].system.has_time and not points[-1].system.period
                mode = _solve_r0(points[-1], mode)
        if equilibrium:
            _solve_equilibria([point for point in points if not point.system.is_periodic])
            for point in points:
                if point.system.is_periodic:
                    _solve_cycle(point)
    return finite(records)


def reason(error: Exception) -> str:
    text = " ".join(str(error).replace("\n  ", ". ").split())
    return text if isinstance(error, EpifieldError) else f"{type(error).__name__}: {text}"


@contextmanager
def _recording(record: Record) -> Iterator[None]:
    """Note warnings and a failure in the record, and go on."""
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", EpifieldWarning)
        try:
            yield
        except Exception as error:
            _note(record, "failure", reason(error))
    for item in given:
        _note(record, "warnings", str(item.message))


def _note(record: Record, key: str, text: str) -> None:
    line = " ".join(text.split())
    if line not in record.get(key, ""):
        record[key] = f"{record.get(key, '')}\n{line}".lstrip()


def _solve_r0(point: _Point, mode: np.ndarray | None) -> np.ndarray | None:
    with _recording(point.record):
        # A neighbour's mode may vanish just where this point's is largest.
        guess = None if mode is None else mode + 1e-3 * mode.max()
        try:
            found = invasion(point.system, guess)
        except InfiniteR0Error as error:
            # JSON has no infinity.
            point.record.update(r0=math.inf, is_infinite=True)
            warn(reason(error))
            return None
        result = R0(point.scenario, point.system, found)
        point.record["r0"] = result.value
        point.record["growth_rate"] = result.growth_rate
        return found.mode
    return None


def _solve_equilibria(points: list[_Point]) -> None:
    """Follow each stretch of an endemic branch from its first point, which starts from the initial state.

    Even with R0 > 1 there may be two stable endemic states. So a stretch counts only if the initial state
    leads to its last point too.
    """
    done, may_follow = 0, True
    while done < len(points):
        first, done = _solve_equilibrium(points[done]), done + 1
        if first is None or not may_follow or len(points) - done < _WORTH_WARMING - 1:
            continue
        if not (stretch := _continued(points[done - 1], first, points[done:])):
            continue
        *inner, (last, warm, _) = stretch
        cold = _solve_equilibrium(last)
        may_follow = cold is not None and _change(cold, warm) < _SAME_STATE
        for point, _, record in inner:
            if may_follow:
                for line in point.record.get("warnings", "").splitlines():
                    _note(record, "warnings", line)
                point.record.update(record)
            else:
                _solve_equilibrium(point)
        done += len(stretch)


def _solve_equilibrium(point: _Point, near: SteadyState | None = None) -> SteadyState | None:
    with _recording(point.record):
        solution = steady_state(point.system.frozen, near)
        result = Equilibrium(point.scenario, point.system, solution)
        for name in ("kind", "stable", "totals", "min", "max", "measures"):
            point.record[name] = getattr(result, name)
        point.record["counters"] = solution.counters
        return solution
    return None


def _solve_cycle(point: _Point) -> None:
    """Under seasons or pulses, the cycle takes the place of the equilibrium."""
    caught: list[str] = []
    with _recording(point.record):
        with collecting(caught):
            found = cycle_of(point.scenario, point.system.periodic, needs_multipliers=False)
        if found.period is None:
            raise ComputationError(f"No cycle was found. {found.notes[0]}")
        for warning in caught:
            warn(warning)
        point.record.update(
            found._summary,
            kind=found.kind,
            stable=found.stable,
            is_cycle=True,
            counters=[name for name in point.system.names if name not in found.totals],
        )


def _continued(
    before: _Point, near: SteadyState, points: list[_Point]
) -> list[tuple[_Point, SteadyState, Record]]:
    stretch = []
    for point in points:
        if not (_is_endemic(before, near) and _is_alike(before, point)):
            break
        trial = point._replace(record={})
        solution = _solve_equilibrium(trial, near)
        if solution is None or not _is_endemic(point, solution) or _change(near, solution) > _SAME_BRANCH:
            break
        stretch.append((point, solution, trial.record))
        before, near = point, solution
    return stretch


def _is_endemic(point: _Point, solution: SteadyState) -> bool:
    return point.record.get("r0", 0) > 1 and bool(solution.state.any(axis=1).all())


def _is_alike(one: _Point, other: _Point) -> bool:
    """Whether the infection invades and can reach the same cells in both."""
    first, second = one.system.frozen, other.system.frozen
    return (
        other.record.get("r0", 0) > 1
        and not first.fluxes.nonlinear
        and np.array_equal(first.initial > 0, second.initial > 0)
        and all(
            np.array_equal(a.pieces, b.pieces) if a and b else a is b
            for a, b in zip(first.laws(0.0), second.laws(0.0), strict=True)
        )
    )


def _change(one: SteadyState, other: SteadyState) -> float:
    if one.system.names != other.system.names:
        return math.inf
    size = np.maximum(one.state, other.state).max(axis=1)
    return float((np.abs(one.state - other.state).max(axis=1) / np.maximum(size, 1e-300)).max())
