"""Compartments that only add up a flow. While it runs they have no steady state and no cycle."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..model.delays import delayed
from ..model.formulas.expression import Node, leaves
from ..model.model import Model
from ..system.system import System
from ..system.values.program import Program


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
    rates = whole.model.net_rates()
    found = [row for row in unread if row not in bounded and not _cancels(system, rates[row])]
    return tuple(system.names[row] for row in found) if len(found) < len(system.names) else ()


def _cancels(system: System, rate: Node) -> bool:
    """Whether it takes away later what it adds now, as for a count of those in transit."""
    if not delayed([rate]) or rate.has_time:
        return False
    probe = np.random.default_rng(0).uniform(0.5, 1, system.shape) * (system.initial.max() or 1.0)
    return not np.any(Program(system.scope, [rate])(0.0, probe)[0])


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
