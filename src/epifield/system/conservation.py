"""The totals that a system conserves, found from its flows and its movement."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..model.model import Flow
from ..space.operator import Operator
from ..space.sums import joined

Projection = Callable[[np.ndarray, bool], np.ndarray]


class Group(NamedTuple):
    """Compartments whose sum is conserved on each piece. `pieces` labels the cells, unless there is one."""

    rows: list[int]
    pieces: np.ndarray | None

    def totals(self, state: np.ndarray) -> np.ndarray:
        """For each cell, the total on its piece."""
        if self.pieces is None:
            return np.asarray(sum(state[row].sum() for row in self.rows))
        return np.bincount(self.pieces, sum(state[row] for row in self.rows))[self.pieces]


def linked(names: Sequence[str], flows: Sequence[Flow]) -> list[set[str | None]]:
    """The sets of compartments that flows join. None in a set means that it has births or deaths."""
    sets: list[set[str | None]] = [{name} for name in names]
    for flow in flows:
        ends = {flow.source, flow.target}
        touched = [members for members in sets if members & (ends - {None})]
        sets = [members for members in sets if members not in touched] + [ends.union(*touched)]
    return sets


def common_pieces(laws: Sequence[Operator | None], size: int) -> np.ndarray | None:
    """The pieces between which none of these laws moves anyone. None if there is just one."""
    partitions = [law.pieces for law in laws if law is not None]
    if size == 1 or any(not labels.any() for labels in partitions):
        return None
    if not partitions:
        return np.arange(size)
    labels = joined(partitions)
    return labels if labels.any() else None


def projection(groups: Sequence[Group], state: np.ndarray) -> Projection | None:
    """Removes from a change what would alter a conserved total, in proportion to the state."""
    if not groups:
        return None
    shares = np.abs(state)
    for group in groups:
        shares[group.rows] += group.totals(shares) == 0
        shares[group.rows] /= group.totals(shares)

    def project(change: np.ndarray, transposed: bool) -> np.ndarray:
        result = change.copy()
        for group in groups:
            excess = group.totals(change * shares if transposed else change)
            for row in group.rows:
                result[row] -= excess if transposed else excess * shares[row]
        return result

    return project


def rescaled(groups: Sequence[Group], reference: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The state with the reference's totals: the same object if it has them to round-off."""
    result = state
    for group in groups:
        wanted, found = np.maximum(group.totals(reference), 0), group.totals(state)
        if (np.abs(found - wanted) > 1e-13 * wanted).any():
            result = state.copy() if result is state else result
            result[group.rows] *= np.divide(wanted, found, out=np.ones(found.shape), where=found > 0)
    return result
