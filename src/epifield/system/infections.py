"""Which parts of the flows are new infections, where their ends do not tell.

Travel that is written as a death here and a birth there infects nobody. A delayed exit that repeats the
infections of a while ago must shrink with them, and so belongs with them.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..errors import warn
from ..model.delays import delayed, loss_rate, present
from ..model.formulas.derivative import variation
from ..model.formulas.expression import NONLOCAL, ONE, ZERO, Node, leaves, state, substitute, total, walk
from ..model.formulas.terms import Term, summed, terms
from ..model.model import Flow, Model
from .identities import RandomStates
from .system import System
from .values.program import Program

# Every subset of a compartment's births and deaths is tried, if it has at most this many terms.
_MOST_TERMS = 12
# Two ratios that differ by less than this share are one.
_SAME = 1e-6
# Rates are added up over these shares of the period, so that no season hides one.
_PHASES = np.arange(7) / 7 + 0.03
# The shares of infected at which two rates are compared.
_LEVELS = (0.11, 0.23, 0.37)


def with_infections_marked(system: System) -> System:
    """The same system, whose flows have `parts` where they need them."""
    model = replace(system.model, flows=tuple(replace(flow, parts=None) for flow in system.model.flows))
    for name in model.infected:
        model = _without_travel(system, model, name)
    if model.new_infections is None:
        changed = replace(model, flows=tuple(_without_handovers(system, model, flow) for flow in model.flows))
        model = changed if _still_infects(changed) else model
    if system.lags:
        model = replace(model, flows=tuple(_with_replays(system, model, flow) for flow in model.flows))
    return system if model.flows == system.model.flows else system.variant(model)


def _reaches(formula: Node, name: str) -> bool:
    return any(node.op in NONLOCAL and name in leaves(node, "state") for node in walk([formula]))


def _without_travel(system: System, model: Model, name: str) -> Model:
    own = [flow for flow in model.flows if {flow.source, flow.target} == {name, None}]
    arriving = [flow for flow in own if model.is_new_infection(flow) and _reaches(flow.rate, name)]
    if not arriving:
        return model
    listed = [(index, term) for index, flow in enumerate(own) for term in terms(flow.rate)]
    signed = [Term(sign if own[index].target else -sign, formula) for index, (sign, formula) in listed]
    travel = set(_balanced(system, signed, name))

    def marked(flow: Flow) -> Flow:
        if flow not in own or not model.is_new_infection(flow):
            return flow
        places = [place for place, (index, _) in enumerate(listed) if own[index] is flow]
        new = summed([listed[place][1] for place in places if place not in travel])
        moving = summed([listed[place][1] for place in places if place in travel])
        return flow if moving is ZERO else replace(flow, parts=(new, moving))

    changed = replace(model, flows=tuple(map(marked, model.flows)))
    if not _still_infects(changed):
        return model
    _warn_of_arrivals(changed, name)
    return changed


def _balanced(system: System, signed: list[Term], name: str) -> Iterator[int]:
    """The places of the terms that move people without changing their total."""
    if len(signed) > _MOST_TERMS:
        return
    states = RandomStates(system.scope, [term.formula for term in signed], system.initial.max() or 1.0)
    signs, left = np.array([term.sign for term in signed]), set(range(len(signed)))
    totals = signs * states.draw().sum(axis=1)
    distant = {place for place in left if _reaches(signed[place].formula, name)}
    for count in range(2, len(signed) + 1):
        for places in map(list, combinations(sorted(left), count)):
            is_near = abs(totals[places].sum()) < _SAME * np.abs(totals[places]).sum()
            is_free = left.issuperset(places) and distant.intersection(places)
            if is_near and is_free and states.cancel(signs * np.isin(range(len(signs)), places)):
                left -= set(places)
                yield from places


def _without_handovers(system: System, model: Model, flow: Flow) -> Flow:
    """Births that make up for the deaths of another infected compartment are the same people."""
    if flow.source or not model.is_infection(flow):
        return flow
    ending = [other for other in model.flows if other.source in model.infected and not other.target]
    deaths = [term.formula for other in ending if other.source != flow.target for term in terms(other.rate)]
    born, moving = flow.parts or (flow.rate, ZERO)
    new, handed = list[Term](), list[Term]()
    for term in terms(born):
        death = next((death for death in deaths if _is_same_total(system, term.formula, death)), None)
        # With plain numbers, shedding may equal a death rate by chance.
        is_sure = death is not None and bool(
            {*leaves(death, "constant")} & {*leaves(term.formula, "constant")}
        )
        (handed if is_sure and term.sign > 0 else new).append(term)
        if death is not None and not is_sure:
            warn(
                f"The flow {flow.route} brings as many as another infected compartment loses, and R0 counts "
                "them as new infections. If they are the same people, write one flow between the two, or "
                "list the infections alone under [model] new_infections."
            )
    return replace(flow, parts=(summed(new), total([moving, summed(handed)]))) if handed else flow


def _is_same_total(system: System, one: Node, other: Node) -> bool:
    if set(leaves(one, "state")) != set(leaves(other, "state")):
        return False
    return RandomStates(system.scope, [one, other], system.initial.max() or 1.0).cancel(np.array([1, -1]))


def _new_rates(model: Model) -> list[Node]:
    return [
        flow.parts[0] if flow.parts else flow.rate for flow in model.flows if model.is_new_infection(flow)
    ]


def _still_infects(model: Model) -> bool:
    """If nothing is left that a few infected cause, infection was just as fast as recovery, as at R0 = 1."""
    infected = [state(name) for name in model.infected]
    changes = (variation(rate, dict.fromkeys(infected, ONE)) for rate in _new_rates(model))
    return any(substitute(change, dict.fromkeys(infected, ZERO)) is not ZERO for change in changes)


def _warn_of_arrivals(model: Model, name: str) -> None:
    """Beside infections of hosts, a birth from afar that needs none may be travel with losses."""
    if model.new_infections or not any(flow.source for flow in model.flows if model.is_infection(flow)):
        return
    nobody = {state(other): ZERO for other in model.compartments if other != name}
    for flow in model.flows:
        rate = flow.parts[0] if flow.parts else flow.rate
        rate = substitute(rate, nobody)
        # An infection of eliminated hosts saturates, and travel does not.
        is_linear = not variation(rate, {state(name): ONE}).has_state
        if (flow.source, flow.target) == (None, name) and is_linear and _reaches(rate, name):
            warn(
                f"The flow {flow.route} brings {name} from other places, and no flow out of {name} balances "
                "it, so R0 counts it as new infections. If it is travel, list the infections alone under "
                "[model] new_infections."
            )


def _with_replays(system: System, model: Model, flow: Flow) -> Flow:
    if flow.source not in model.infected or model.is_new_infection(flow):
        return flow
    nobody = {state(name): ZERO for name in model.infected}
    infectors = {name for rate in _new_rates(model) for name in leaves(rate, "state")} & set(model.infected)
    parts = {
        node: substitute(flow.rate, {**nobody, node: node})
        for node in delayed([flow.rate])
        if node.args[0].label in infectors
    }
    replays = [node for node, part in parts.items() if _is_replay(system, model, flow.source, node, part)]
    if not replays:
        return flow
    rest = substitute(flow.rate, dict.fromkeys(replays, ZERO))
    return replace(flow, parts=(total(parts[node] for node in replays), rest))


def hosts_of(model: Model, cases: list[Node]) -> list[str]:
    """The healthy compartments without which some of these infections cannot happen."""
    gains = [term for rate in cases for sign, term in terms(rate, expand=True) if sign > 0]
    healthy = (name for name in model.compartments if name not in model.infected)
    return [name for name in healthy if any(substitute(g, {state(name): ZERO}) is ZERO for g in gains)]


def _is_replay(system: System, model: Model, stock: str, earlier: Node, leaving: Node) -> bool:
    """Whether those `leaving` the `stock` are the cases that one infected compartment caused `earlier`.

    They are if they need the same hosts. Where those are eliminated, they must keep step with the cases.
    """
    infector, lag = earlier.args[0].label, system.lags[earlier.args[1]]
    others = {state(name): ZERO for name in model.infected if name != infector}
    cases = [substitute(rate, others) for rate in _new_rates(model)]
    is_infected = np.isin(system.names, model.infected)[:, None]
    probe = np.full(system.shape, system.initial.max() or 1.0)

    def amounts(formulas: list[Node], values: np.ndarray, shift: float = 0.0) -> np.ndarray:
        program = Program(system.scope, formulas)
        times = shift + _PHASES * (system.period or 0.0)
        return np.sum([[np.mean(value) for value in program(t, values)] for t in times], axis=0)

    if not amounts([leaving], probe * ~np.isin(system.names, hosts_of(model, cases))[:, None], lag).any():
        return leaving is not ZERO
    levels = [probe * np.where(is_infected, share, 1) for share in _LEVELS]
    went = np.array([amounts([leaving], level, lag) for level in levels])
    came = np.array([amounts([*cases, total(cases)], level) for level in levels])
    with np.errstate(all="ignore"):
        shares = went / came
        in_step = np.ptp(shares, axis=0) < _SAME * np.abs(shares[0])
    if np.ptp(went[:, 0] / _LEVELS) > _SAME * np.abs(went).max():
        return bool(in_step.any())
    if infector != stock:
        # It repeats what the infector sent there: new infections, unless that was a passage between stages.
        entries = (flow for flow in model.flows if flow.target == stock and not model.is_new_infection(flow))
        return bool(in_step.any()) and not any(infector in present(flow.rate) for flow in entries)
    # A linear exit is also what a delayed recovery looks like. A replay has just the survivors.
    survival = np.exp(-lag * amounts([loss_rate(model, stock)], probe)[0] / len(_PHASES))
    return bool((in_step & (np.abs(shares[0] - survival) < _SAME)).any())
