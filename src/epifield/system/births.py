"""Which terms of a birth into an infected compartment are no new infections.

A model that is written by its net rates has losses among its births. Travel, or the passage from one stage to
the next, may be written as a death here and a birth there. Each is found as a sum of terms that vanishes.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..errors import warn
from ..graphs import reached
from ..model.delays import delayed
from ..model.formulas.derivative import variation
from ..model.formulas.expression import (
    NONLOCAL,
    ONE,
    ZERO,
    Node,
    leaves,
    rewrite,
    state,
    substitute,
    total,
    verbatim,
    walk,
)
from ..model.formulas.terms import Term, summed, terms
from ..model.model import Flow, Model
from .identities import RandomStates
from .system import System
from .values.scope import Scope

# Every subset of some births and deaths is tried, if there are at most this many terms.
_MOST_TERMS = 12
# Only a subset whose total is below this share of its terms at one random state is tested in full.
_NEAR = 1e-6
_ARITHMETIC = ("add", "sub", "mul", "div", "constant")


def with_births_sorted(system: System) -> Model:
    """The model whose births have `parts` where they need them."""
    model = replace(system.model, flows=tuple(replace(flow, parts=None) for flow in system.model.flows))
    for flow in _births(model):
        model = _without_losses(model, flow)
    for name in model.infected:
        model = _without_travel(system, model, name)
    if model.new_infections is None:
        for name in model.infected:
            model = _without_passages(system, model, name)
    return model


def new_rates(model: Model) -> list[Node]:
    return [_new_part(flow) for flow in model.flows if model.is_new_infection(flow)]


def _new_part(flow: Flow) -> Node:
    return flow.parts[0] if flow.parts else flow.rate


def _births(model: Model) -> list[Flow]:
    return [flow for flow in model.flows if flow.source is None and model.is_new_infection(flow)]


def _exits(model: Model, name: str) -> list[Term]:
    """The deaths of a compartment, as negative terms. Parameters that are sums are written out."""
    rates = [Term(-1, flow.rate) for flow in model.flows if (flow.source, flow.target) == (name, None)]
    rates += [Term(1, flow.parts[1]) for flow in model.flows if flow.target == name and flow.parts]
    typed = [term for term in terms(summed(rates)) if name in leaves(term.formula, "state") or term.sign < 0]
    whole = terms(_written_out(model, summed(typed)))
    return whole if len(whole) < _MOST_TERMS else typed


def _written_out(model: Model, formula: Node) -> Node:
    def meaning(node: Node, args: tuple[Node, ...]) -> Node | None:
        definition = model.constants.get(node.label, ZERO) if node.op == "constant" else ZERO
        return _written_out(model, definition) if definition.op in _ARITHMETIC else None

    return meaning(formula, ()) or rewrite(formula, meaning)


def _reclassified(model: Model, flow: Flow, kept: list[Term], others: list[Term]) -> Model:
    """With only the terms `kept` as this flow's new infections."""
    rest = total([flow.parts[1] if flow.parts else ZERO, summed(others)])
    changed = replace(flow, parts=(summed(kept), rest))
    return replace(model, flows=tuple(changed if each is flow else each for each in model.flows))


def is_linear(formula: Node) -> bool:
    return not variation(formula, {state(name): ONE for name in leaves(formula, "state")}).has_state


def _reaches(formula: Node, name: str) -> bool:
    return any(node.op in NONLOCAL and name in leaves(node, "state") for node in walk([formula]))


def _parameters(formula: Node) -> set[str]:
    return set(leaves(formula, "constant"))


def _without_losses(model: Model, flow: Flow) -> Model:
    """As the g*I of "-> I: b*S*I - g*I". A factor that only scales the infections, as 1 − v does, stays."""
    name = flow.target or ""
    gains = [formula for sign, formula in terms(flow.rate, expand=True) if sign > 0]
    scaling = set().union(*map(_parameters, gains))
    others = {state(other): ZERO for other in model.compartments if other != name}

    def is_own(formula: Node) -> bool:
        """Whether it needs this compartment, and no other."""
        vanishes = substitute(formula, {state(name): ZERO}) is ZERO
        return vanishes and substitute(formula, others) is not ZERO and not delayed([formula])

    def is_loss(term: Term, stands_alone: bool) -> bool:
        if term.sign > 0 or not is_own(term.formula) or _reaches(term.formula, name):
            return False
        is_apart = scaling.isdisjoint(_parameters(term.formula))
        if not any(map(is_own, gains)):
            return stands_alone or is_apart
        if is_linear(flow.rate):
            # (b − g)*I reads like (b0 − b1*x)*I. Only the lack of another exit tells them apart.
            return is_apart and not any(other.source == name for other in model.flows)
        return is_apart and (bool(scaling) or stands_alone)

    kept, losses = list[Term](), list[Term]()
    for whole in terms(flow.rate):
        parts = terms(summed([whole]), expand=True)
        found = [part for part in parts if is_loss(part, stands_alone=False)]
        if is_loss(whole, stands_alone=True):
            losses.append(whole)
        elif found:
            losses += found
            kept += [part for part in parts if part not in found]
        else:
            kept.append(whole)
    return _reclassified(model, flow, kept, losses) if losses and kept else model


def _without_travel(system: System, model: Model, name: str) -> Model:
    births = [flow for flow in _births(model) if flow.target == name]
    if not any(_reaches(_new_part(flow), name) for flow in births):
        return model
    listed = [(flow, term) for flow in births for term in terms(_new_part(flow))]
    distant = {place for place, (_, term) in enumerate(listed) if _reaches(term.formula, name)}
    unlisted = [
        flow for flow in model.flows if (flow.source, flow.target) == (None, name) and flow not in births
    ]
    others = [term for flow in unlisted if not flow.parts for term in terms(flow.rate)]
    signed = [term for _, term in listed] + others + _exits(model, name)
    changed = _without(model, listed, set(_balanced(system, system.scope, signed, distant)))
    if not _still_infects(changed):
        return model
    _warn_of_arrivals(changed, name)
    return changed


def _without(model: Model, listed: list[tuple[Flow, Term]], places: set[int]) -> Model:
    """`listed` has all the new terms of some flows. Those at these places no longer count."""
    for flow in {id(flow): flow for place, (flow, _) in enumerate(listed) if place in places}.values():
        own = [(place in places, term) for place, (owner, term) in enumerate(listed) if owner is flow]
        kept, gone = ([term for is_gone, term in own if is_gone == side] for side in (False, True))
        model = _reclassified(model, flow, kept, gone)
    return model


def _balanced(system: System, scope: Scope, signed: list[Term], required: set[int]) -> Iterator[int]:
    """The places of the terms in sums whose total is always 0. Each sum holds one of those `required`."""
    if len(signed) > _MOST_TERMS:
        return
    states = RandomStates(scope, [term.formula for term in signed], system.typical_density)
    signs, left = np.array([term.sign for term in signed]), set(range(len(signed)))
    totals = signs * states.draw().sum(axis=1)
    for count in range(2, len(signed) + 1):
        for places in map(list, combinations(sorted(left), count)):
            is_near = abs(totals[places].sum()) < _NEAR * np.abs(totals[places]).sum()
            is_free = left.issuperset(places) and required.intersection(places)
            if is_near and is_free and states.cancel(signs * np.isin(range(len(signs)), places)):
                left -= set(places)
                yield from places


def _without_passages(system: System, model: Model, name: str) -> Model:
    """Births that make up for the deaths of another infected compartment are the same people.

    They must do so for any values of the parameters, since shedding may equal a death rate by chance.
    """
    births = [flow for flow in _births(model) if flow.target != name]
    if not births:
        return model
    listed = [(flow, term) for flow in births for term in terms(_new_part(flow))]
    # A delayed exit that repeats infections is no passage, but belongs with them.
    exits = [term for term in _exits(model, name) if is_linear(term.formula) or not delayed([term.formula])]
    drivers = {frozenset(leaves(term.formula, "state")) for term in exits}
    # All terms with one target and the same compartments go together, wherever the brackets were set.
    units: dict[tuple[str | None, frozenset[str]], list[int]] = {}
    for place, (flow, term) in enumerate(listed):
        if (read := frozenset(leaves(term.formula, "state"))) in drivers:
            units.setdefault((flow.target, read), []).append(place)
    if not units:
        return model
    arrivals = [summed([listed[place][1] for place in places]) for places in units.values()]
    signed = [Term(1, formula) for formula in arrivals] + exits
    every, named = set(range(len(units))), {k for k, formula in enumerate(arrivals) if _parameters(formula)}
    sure = set(_balanced(system, _with_other_values(system, signed), signed, named))
    chance = set(_balanced(system, system.scope, signed, every)) - sure
    changed = _without(
        model, listed, {p for k, places in enumerate(units.values()) if k in sure for p in places}
    )
    if not _still_infects(changed):
        return model
    for target, _ in (key for k, key in enumerate(units) if k in chance):
        warn(
            f"The flow -> {target} brings as many as another infected compartment loses, and R0 counts "
            "them as new infections. If they are the same people, write one flow between the two, or "
            "list the infections alone under [model] new_infections."
        )
    return changed


def _with_other_values(system: System, signed: list[Term]) -> Scope:
    """A scope in which the parameters of these terms are a little lower, each by a factor of its own."""
    formulas, random = system.model.constants, np.random.default_rng(0)
    used = reached(_parameters(summed(signed)), lambda name: _parameters(formulas.get(name, ZERO)))
    free = [name for name in sorted(used) if not _parameters(formulas.get(name, ZERO))]
    values = {name: system.scope.fixed(verbatim("constant", label=name)) for name in free}
    return system.scope.with_settings({name: v * random.uniform(0.9, 1) for name, v in values.items()})


def _still_infects(model: Model) -> bool:
    """If nothing is left that a few infected cause, infection was just as fast as recovery, as at R0 = 1."""
    infected = [state(name) for name in model.infected]
    changes = (variation(rate, dict.fromkeys(infected, ONE)) for rate in new_rates(model))
    return any(substitute(change, dict.fromkeys(infected, ZERO)) is not ZERO for change in changes)


def _warn_of_arrivals(model: Model, name: str) -> None:
    """Beside infections that need hosts, a birth from afar that needs none may be travel with losses."""
    if model.new_infections or all(map(is_linear, new_rates(model))):
        return
    nobody = {state(other): ZERO for other in model.compartments if other != name}
    for flow in _births(model):
        # An infection of eliminated hosts saturates, and travel does not.
        rate = substitute(_new_part(flow), nobody)
        if flow.target == name and is_linear(rate) and _reaches(rate, name):
            warn(
                f"The flow {flow.route} brings {name} from other places, and no flow out of {name} balances "
                "it, so R0 counts it as new infections. If it is travel, list the infections alone under "
                "[model] new_infections."
            )
