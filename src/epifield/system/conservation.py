"""The totals that a system conserves, found from its flows and its movement."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..graphs import components
from ..model.model import Flow
from ..space.operator import Operator
from ..space.sums import joined
from .algebra.methods import Projection
from .identities import RandomStates
from .movement import Mover
from .values.scope import Scope


class Group(NamedTuple):
    """Compartments whose sum is conserved on each piece. `pieces` labels the cells, unless there is one."""

    rows: list[int]
    pieces: np.ndarray | None

    def totals(self, state: np.ndarray) -> np.ndarray:
        """For each cell, the total on its piece."""
        if self.pieces is None:
            return np.asarray(sum(state[row].sum() for row in self.rows))
        return np.bincount(self.pieces, sum(state[row] for row in self.rows))[self.pieces]


def conserved(
    scope: Scope, flows: Sequence[Flow], movers: Mapping[str, Mover | None], size: float
) -> list[Group]:
    """`movers` has an entry for each compartment, and `size` is a typical density.

    Births and deaths may offset each other, as they do where travel or an infection is written with them.
    """
    names = list(movers)

    def group(members: set[str | None]) -> Group:
        own = [mover for name, mover in movers.items() if mover and name in members]
        laws, has_time = [mover.typical for mover in own], any(mover.has_time for mover in own)
        pieces = None if has_time else common_pieces(laws, scope.space.size)
        return Group([row for row, name in enumerate(names) if name in members], pieces)

    leaking = {name for name, mover in movers.items() if mover and not mover.is_closed}
    sets = [members for members in linked(names, flows) if leaking.isdisjoint(members)]
    groups = [group(members) for members in sets if None not in members]
    if not (open_sets := [members - {None} for members in sets if None in members]):
        return groups
    outer = [flow for flow in flows if not (flow.source and flow.target)]
    signs = np.array([[(f.target in own) - (f.source in own) for f in outer] for own in open_sets])
    states = RandomStates(scope, [flow.rate for flow in outer], size)
    for chosen in states.balances(signs):
        found = group(set().union(*(open_sets[index] for index in np.flatnonzero(chosen))))
        stays_within = found.pieces is None or states.cancel(chosen @ signs, found.pieces)
        groups.append(found if stays_within else found._replace(pieces=None))
    return groups


def linked(names: Sequence[str], flows: Sequence[Flow]) -> list[set[str | None]]:
    """The sets of compartments that flows join. None in a set means that it has births or deaths."""
    links, outer = np.zeros((len(names),) * 2, dtype=bool), set()
    for flow in flows:
        if flow.source and flow.target:
            links[names.index(flow.source), names.index(flow.target)] = True
        else:
            outer.add(flow.source or flow.target)
    sets: list[set[str | None]] = [{names[row] for row in rows} for rows in components(links)]
    return [members | {None} if members & outer else members for members in sets]


def among(groups: Sequence[Group], rows: list[int]) -> list[Group]:
    """The groups of a state that has only these rows."""
    parts = (Group([rows.index(row) for row in group.rows if row in rows], group.pieces) for group in groups)
    return [part for part in parts if part.rows]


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
