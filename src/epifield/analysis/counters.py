"""Compartments that only add up a flow. While it runs they have no steady state and no cycle."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..model.formulas.expression import leaves
from ..model.model import Model
from ..system.system import System
from ..system.transit import conserved_weights

# A smaller weight in a conserved total is round-off.
_NO_WEIGHT = 1e-8


def counters(system: System) -> tuple[str, ...]:
    """Those that no rate reads, that nobody leaves, and that no conserved total bounds."""
    model = system.model
    active = system.active([flow.rate for flow in model.all_flows])
    flows = [flow for flow in model.all_flows if flow.rate in active]
    formulas = [flow.rate for flow in flows]
    formulas += [node for move in model.movement.values() for node in move.formulas()]
    formulas += [node for event in model.events for node in (event.when, *event.changes.values()) if node]
    needed = {name for formula in formulas for name in leaves(formula, "state")}
    needed |= {flow.source for flow in flows} | set(model.infected)
    if not (unread := [row for row, name in enumerate(system.names) if name not in needed]):
        return ()
    whole = system.variant(replace(model, flows=model.all_flows, events=())) if model.events else system
    bounded = {row for group in whole.groups for row in group.rows}
    bounded |= {row for row, mover in enumerate(system.movement.movers) if mover and not mover.is_closed}
    found = [row for row in unread if row not in bounded]
    if found and system.has_delays:
        found = [row for row in found if not _is_bounded(conserved_weights(whole.frozen), found, row)]
    return tuple(system.names[row] for row in found) if len(found) < len(system.names) else ()


def _is_bounded(weights: np.ndarray, unread: list[int], row: int) -> bool:
    """Whether a total that is kept with those in transit holds this row, and subtracts no other count."""
    from scipy.optimize import linprog

    if not len(weights):
        return False
    shares = (weights * (np.abs(weights) > _NO_WEIGHT)).T
    zeros = np.zeros(len(unread))
    return bool(linprog(0 * shares[0], -shares[unread], zeros, shares[[row]], [1], (None, None)).success)


def without_counters(model: Model, names: Collection[str]) -> Model:
    """Measures that read them are left out too."""
    if not names:
        return model
    measures = {
        name: node for name, node in model.measures.items() if set(leaves(node, "state")).isdisjoint(names)
    }
    # A rate that a parameter of 0 turns off may still name them.
    rest = model.emptied(names).only(tuple(name for name in model.compartments if name not in names))
    return replace(rest, measures=measures)


def counter_notes(names: Collection[str], subject: str) -> list[str]:
    """`subject` is what leaves them out, such as "The equilibrium"."""
    return [
        f"{subject} leaves out {name}, which no rate reads and which would grow without end."
        for name in names
    ]
