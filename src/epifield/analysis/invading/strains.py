"""Strains: sets of infected compartments that, while they are few, have nothing to do with each other."""

import math
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...errors import EpifieldError, EpifieldWarning, noting, quietly, warn
from ...model.formulas.expression import TIME, ZERO, Node, build, leaves, number, state, substitute
from ...model.model import Model
from ...model.variants import linearised
from ...system.system import System
from ...system.values.program import Program
from .disease_free import DiseaseFree, source_of
from .invasion import invasion

# The share of its hosts with which a resident strain starts, if [initial] has none of it.
_SEED = 1e-3
# The share of all people above which a compartment counts as present.
_PRESENT = 1e-6


def infection_sets(system: System, connection: str) -> list[tuple[str, ...]]:
    """The "weak" or "strong" components of who feeds whom among a few infected. Those that infect anyone."""
    model = replace(system.model, flows=tuple(system.active_flows))
    names = model.infected
    feeds = np.zeros((len(names), len(names)))
    for flow in linearised(model, 1.0).all_flows:
        if flow.target in names:
            feeds[names.index(flow.target)] += np.isin(names, leaves(flow.rate, "state"))
    labels = connected_components(feeds, connection=connection)[1]
    sets = dict.fromkeys(
        tuple(np.array(names)[labels == label].tolist())
        for label in labels
        if feeds[np.ix_(labels == label, labels == label)].any()
    )
    ordered = (tuple(name for name in model.compartments if name in members) for members in sets)
    infected = {flow.target for flow in model.all_flows if model.is_infection(flow)}
    found = [members for members in ordered if connection == "strong" or infected & set(members)]
    return sorted(found, key=lambda members: model.compartments.index(members[0]))


def alone(model: Model, kept: Collection[str]) -> Model:
    """The model without the other infected compartments, whose people are put back."""
    gone = [name for name in model.infected if name not in kept]
    initial = dict(model.initial)
    for name in gone:
        if (source := source_of(model, name)) is not None:
            initial[source] = build("add", initial.get(source, ZERO), initial.get(name, ZERO))
    nobody = {state(name): ZERO for name in gone}
    emptied = _restarted(model, initial).rewritten(lambda node: substitute(node, nobody))
    return emptied.only(tuple(name for name in model.compartments if name not in gone))


def _restarted(model: Model, initial: dict[str, Node]) -> Model:
    """With another start, and the same past."""
    past = {name: substitute(model.initial.get(name, ZERO), {TIME: ZERO}) for name in model.compartments}
    return replace(model, initial=initial, history={**past, **model.history} if model.lags else {})


def _among_residents(system: System, strain: tuple[str, ...], others: list[tuple[str, ...]]) -> Model:
    """The model in which the other strains are part of the hosts, and are all there at the start."""
    model, initial = system.model, dict(system.model.initial)
    for members in others:
        if system.initial[system.rows(members)].any():
            continue
        seed = number(_SEED * (system.initial.max() or 1.0))
        if (source := source_of(model, members[0])) is not None:
            seed = build("mul", number(_SEED), initial.get(source, ZERO))
            initial[source] = build("sub", initial.get(source, ZERO), seed)
        initial[members[0]] = seed
    return replace(_restarted(model, initial), infected=strain)


def strain_numbers(system: System) -> dict[str, dict[str, Any]]:
    """For each strain, by its first compartment: `r0`, `invasion` and `notes`. Empty for one strain."""
    strains = infection_sets(system, "weak") if len(system.model.infected) > 1 else []
    if len(strains) < 2:
        return {}
    result: dict[str, dict[str, Any]] = {}
    for strain in strains:
        with quietly():
            own = invasion(system.variant(alone(system.model, strain))).value
        others = [members for members in strains if members != strain]
        value, notes = _invasion_number(system.variant(_among_residents(system, strain, others)), strain[0])
        result[strain[0]] = {"compartments": list(strain), "r0": own, "invasion": value, "notes": notes}
    return result


def _invasion_number(system: System, name: str) -> tuple[float, list[str]]:
    heard: list[str] = []
    try:
        with warnings.catch_warnings(), noting(heard):
            warnings.simplefilter("ignore", EpifieldWarning)
            found = invasion(system)
    except EpifieldError as error:
        warn(doubt := f"The invasion number of {name} is not known: {_reworded(str(error), name)}")
        return math.nan, [doubt]
    notes = [_reworded(text, name) for text in dict.fromkeys(heard)]
    for note in notes:
        warn(note)
    if (period := found.disease_free.period) and not system.is_periodic:
        notes.append(f"Without {name} the others oscillate, with period {period:.6g}. It invades that cycle.")
    return found.value, notes


def _reworded(text: str, name: str) -> str:
    text = text.replace("the disease", name).replace("no R0", "no invasion number")
    return text.replace("R0", "the invasion number")


def unlisted_strains(system: System, free: DiseaseFree) -> list[str]:
    """Compartments that spread by contagion among the hosts, and last there, but do not count as infected."""
    model, found = system.model, []
    for members in model.lineages()[1:]:
        if set(members) & set(model.infected):
            continue
        nobody = {state(name): ZERO for name in members}
        contagions = [
            flow.rate
            for flow in model.flows
            if flow.target in members
            and flow.source not in (None, *members)
            and substitute(flow.rate, nobody) is ZERO
        ]
        is_present = free.state[system.rows(members)].sum() > _PRESENT * free.state.sum()
        if is_present and any(map(np.any, Program(system.scope, contagions)(0.0, free.state))):
            found.append(members[0])
    return found
