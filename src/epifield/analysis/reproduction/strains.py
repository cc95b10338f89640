"""Strains: sets of infected compartments that, while they are few, have nothing to do with each other."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ...errors import EpifieldError, collecting, quietly, warn
from ...graphs import components
from ...model.delays import emptied_by_delays, present
from ...model.formulas.expression import TIME, ZERO, Node, build, leaves, number, state, substitute, total
from ...model.model import Model
from ...model.variants import linearised
from ...system.system import System
from ...system.values.program import Program
from .disease_free import DiseaseFree, cured, source_of
from .invasion import Invasion, invasion

# The share of the hosts with which resident strains start: a few, more where growth is followed season by
# season, an outbreak, and next to none.
_SEED, _SEASONAL_SEED, _OUTBREAK, _TRACE = 1e-6, 1e-3, 0.7, 1e-8
# The share of all people above which a compartment counts as present.
_PRESENT = 1e-6
# The sizes that are tried for a population that is written as N − I − R.
_POPULATIONS = np.geomspace(1e-6, 1e12, 200)


def infection_sets(system: System, connection: Literal["weak", "strong"]) -> list[tuple[str, ...]]:
    """The "weak" or "strong" components of who feeds whom among a few infected. Those that infect anyone."""
    model = replace(system.model, flows=tuple(system.active_flows))
    names = model.infected
    feeds = np.zeros((len(names), len(names)))
    for flow in linearised(model, 1.0).all_flows:
        if flow.target in names:
            feeds[names.index(flow.target)] += np.isin(names, leaves(flow.rate, "state"))
    sets = [
        [names[k] for k in part] for part in components(feeds, connection) if feeds[np.ix_(part, part)].any()
    ]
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
    emptied = _restarted(model, initial).emptied(gone)
    return emptied.only(tuple(name for name in model.compartments if name not in gone))


def _restarted(model: Model, initial: dict[str, Node]) -> Model:
    """With another start, and the same past."""
    past = {name: substitute(model.initial.get(name, ZERO), {TIME: ZERO}) for name in model.compartments}
    return replace(model, initial=initial, history={**past, **model.history} if model.lags else {})


def strain_numbers(system: System) -> dict[str, dict[str, Any]]:
    """For each strain, by its first compartment: `r0`, `invasion` and `notes`. Empty for one strain."""
    strains = infection_sets(system, "weak") if len(system.model.infected) > 1 else []
    if len(strains) < 2:
        return {}
    # All start from the same hosts, whoever was infected among them at t = 0 or before.
    hosts, model = cured(system), _restarted(system.model, dict(system.model.initial))
    model = replace(
        model, history={**model.history, **dict.fromkeys(model.infected if model.lags else (), ZERO)}
    )
    result: dict[str, dict[str, Any]] = {}
    for strain in strains:
        single = system.variant(alone(model, strain))
        with quietly():
            own = invasion(single, start=hosts[system.rows(single.names)])
        # An outbreak is a share of the hosts as they come to be, who may be far more than at the start.
        grown = hosts.copy()
        free = own.disease_free
        if not system.has_delays:
            grown[system.rows(free.healthy.names)] = free.state[free.rows]
        others = [members for members in strains if members != strain]
        value, notes = _invasion_number(system.variant(model), hosts, grown, strain, others)
        result[strain[0]] = {"compartments": list(strain), "r0": own.value, "invasion": value, "notes": notes}
    return result


def _among_residents(
    system: System, hosts: np.ndarray, strain: tuple[str, ...], others: list[tuple[str, ...]], share: float
) -> Invasion:
    """With the other strains as part of the hosts, of whom they have infected this share at the start."""
    model, start, counting = system.model, hosts.copy(), emptied_by_delays(system.model)
    initial, drawn = dict(model.initial), _drawn_on(model, [name for names in others for name in names])
    people = hosts[system.rows(drawn)].sum(axis=0)
    for members in others:
        if not hosts[system.rows(_drawn_on(model, members))].any():
            people = _eliminated_hosts(system, hosts, members)
        # No exit repeats those who are put where stays have a fixed length, so they must be next to none.
        seeded = [name for name in members if name not in counting]
        part = (share if seeded else _TRACE) / len(others)
        start[system.rows(drawn)] -= part * hosts[system.rows(drawn)]
        for name in seeded or members:
            start[system.names.index(name)] = part * people / len(seeded or members)
            initial[name] = number(part * people.max())
    return invasion(system.variant(replace(model, infected=strain, initial=initial)), start=start)


def _eliminated_hosts(system: System, hosts: np.ndarray, members: tuple[str, ...]) -> np.ndarray:
    """About the number of infected at which these infect nobody more. Without one, a typical density."""
    model, probe = system.model, hosts.copy()
    infections = (flow.rate for flow in model.flows if flow.target in members and model.is_infection(flow))
    program, people = Program(system.scope, [total(infections)]), np.zeros(system.space.size)
    for level in _POPULATIONS:
        probe[system.rows(members)] = level / len(members)
        people = np.where(program(0.0, probe)[0] > 0, level, people)
    return np.where((people > 0) & (people < _POPULATIONS[-1]), people, system.typical_density)


def _drawn_on(model: Model, names: Collection[str]) -> list[str]:
    """The compartments whose people these infect."""
    found = {flow.source for flow in model.all_flows if flow.target in names and model.is_infection(flow)}
    found |= {source_of(model, name) for name in names}
    return [name for name in model.compartments if name in found]


def _invasion_number(
    system: System,
    hosts: np.ndarray,
    grown: np.ndarray,
    strain: tuple[str, ...],
    others: list[tuple[str, ...]],
) -> tuple[float, list[str]]:
    name, caught = strain[0], list[str]()

    people = hosts.sum() or _eliminated_hosts(system, hosts, others[0]).sum()

    def residents(found: Invasion) -> int:
        state = found.disease_free.state
        return sum(state[system.rows(members)].sum() > _PRESENT**2 * people for members in others)

    try:
        with collecting(caught):
            found = _among_residents(
                system, hosts, strain, others, _SEASONAL_SEED if system.is_periodic else _SEED
            )
    except EpifieldError as error:
        warn(warning := f"The invasion number of {name} is not known: {_reworded(str(error), name)}")
        return math.nan, [warning]
    notes = []
    if residents(found) < len(others) and not found.disease_free.depends_on_path:
        # Below R0 = 1 a strain may still last once it is common.
        with suppress(EpifieldError), collecting(again := list[str]()):
            established = _among_residents(system, grown, strain, others, _OUTBREAK)
            if residents(established) > residents(found):
                found, caught = established, again
                notes.append("A resident strain dies out when rare, but lasts once it is common.")
    for warning in dict.fromkeys(caught):
        notes.append(_reworded(warning, name))
        warn(notes[-1])
    if (period := found.disease_free.period) and not system.is_periodic:
        notes.append(f"Without {name} the others oscillate, with period {period:.6g}. It invades that cycle.")
    return found.value, notes


def _reworded(text: str, name: str) -> str:
    text = text.replace("the disease", name).replace("no R0", "no invasion number")
    return text.replace("R0", "the invasion number")


def unlisted_strains(system: System, free: DiseaseFree) -> list[str]:
    """Compartments that spread by contagion among the hosts, and last there, but do not count as infected."""
    model, found = system.model, []
    for members in model.amplifying_sets()[1:]:
        if set(members) & set(model.infected):
            continue
        nobody = {state(name): ZERO for name in members}
        contagions = [
            flow.rate
            for flow in model.flows
            if flow.target in members
            and flow.source not in (None, *members)
            and substitute(flow.rate, nobody) is ZERO
            and flow.source in present(flow.rate)
        ]
        is_present = free.state[system.rows(members)].sum() > _PRESENT * free.state.sum()
        if is_present and any(map(np.any, Program(system.scope, contagions)(0.0, free.state))):
            found.append(members[0])
    return found
