"""The linear speed of each set of the infected, which those who feed it may raise.

A set that is fed cannot fall off in space more steeply than its feeder does. So the two may have to share a
decay rate that is best for neither, and go faster than either would alone (Weinberger, Lewis and Li,
J. Math. Biol. 55, 2007; Holzer, Physica D 270, 2014). In a chain, each pair has that bound, and no other.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ...graphs import closure, components
from ...model.formulas.expression import NONLOCAL, Node, leaves, rewrite
from ...model.model import Flow, Model
from ...model.variants import linearised
from ...space.space import WellMixed
from ...system.values.program import Program
from ..reproduction.disease_free import disease_free
from ..reproduction.strains import alone
from .dispersion import Dispersion, dispersion, reaches_in
from .medium import Medium
from .tails import Reach

# A growth rate below this is round-off.
_NO_GROWTH = 1e-11
# Hosts below this share of the most are absent.
_ABSENT = 1e-12

#: A flow into the infected, after one of the infected that drives it.
Link = tuple[str, Flow]


class Linear(NamedTuple):
    """The `speed` of a set, and the `decay` rate of its leading edge. A `feeder` or `kernel` may set both."""

    lineage: "Lineage"
    growth: float
    speed: float
    decay: float
    feeder: Dispersion | None = None
    kernel: str | None = None

    @property
    def found(self) -> Dispersion:
        return self.lineage.own

    @property
    def is_pulled_by_others(self) -> bool:
        return bool(self.feeder or self.kernel)

    @property
    def seeded(self) -> tuple[str, ...]:
        """The compartments without which there is no front of this speed."""
        upstream = self.lineage.upstream if self.is_pulled_by_others else []
        return (*self.found.infected, *(name for names in upstream for name in names))


class Lineage(NamedTuple):
    """A set whose members all feed each other, the sets upstream of it, and the kernels on the way."""

    medium: Medium
    own: Dispersion
    upstream: list[tuple[str, ...]]
    flows: list[Flow]

    def linear(self, direction: np.ndarray) -> Linear:
        own, model = self.own, self.medium.model
        if (growth := own.growth(0 * direction)) < _NO_GROWTH:
            return Linear(self, min(growth, 0.0), 0.0, math.nan)
        if own.heavy:
            return Linear(self, growth, math.inf, 0)
        single = Linear(self, growth, *own.least_speed(direction))
        if not self.upstream:
            return single
        scope = self.medium.on(self.medium.period, model).scope
        reaches = reaches_in(scope, self.flows, model.infected, len(direction))
        feeders = [dispersion(self.medium, alone(model, names)) for names in self.upstream]
        others = [_behind(single, feeder, direction) for feeder in feeders]
        others += [_through(single, name, reach, direction) for name, reach in reaches.items()]
        return max([single, *others], key=lambda one: one.speed)


def amplifying_sets(medium: Medium) -> list[Lineage]:
    """One for each set that can multiply. Those who only follow spread nothing."""
    model = medium.model
    names = model.infected
    if len(names) == 1:
        return [Lineage(medium, dispersion(medium, alone(model, names)), [], [])]
    links, found = _links(medium), list[Lineage]()
    sets, leads = _graph(names, links)
    for members in _multiplying(sets, links):
        before = {name for name, row in zip(names, leads, strict=True) if row[names.index(members[0])]}
        upstream = [other for other in sets if other != members and other[0] in before]
        flows = [flow for _, flow in links if flow.target in before]
        found.append(Lineage(medium, dispersion(medium, alone(model, members)), upstream, flows))
    # Some multiply only when they are many. They pull no front, but may push one.
    rest = alone(model, [name for name in names if all(name not in one.own.infected for one in found)])
    links = _driven(rest)
    for members in _multiplying(_graph(rest.infected, links)[0], links) if links else []:
        found.append(Lineage(medium, dispersion(medium, alone(model, members)), [], []))
    return found or [Lineage(medium, dispersion(medium, model), [], [])]


def _graph(names: tuple[str, ...], links: list[Link]) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """The sets that feed each other both ways, and whether each compartment leads to each."""
    feeds = np.zeros((len(names), len(names)))
    for source, flow in links:
        feeds[names.index(source), names.index(flow.target or "")] = 1
    return [tuple(names[k] for k in members) for members in components(feeds, "strong")], closure(feeds)


def _multiplying(sets: list[tuple[str, ...]], links: list[Link]) -> list[tuple[str, ...]]:
    return [names for names in sets if any(name in names and flow.target in names for name, flow in links)]


def _driven(model: Model) -> list[Link]:
    return [
        (name, flow)
        for flow in model.all_flows
        for name in model.infected
        if flow.target in model.infected and name in leaves(flow.rate, "state")
    ]


def _links(medium: Medium) -> list[Link]:
    """While the infected are few."""
    linear = linearised(medium.model, 1.0)
    links = _driven(linear)
    if not medium.is_uniform or medium.on(medium.period, linear).is_periodic:
        return links

    def local(node: Node, args: tuple[Node, ...]) -> Node | None:
        return args[0] if node.op in NONLOCAL else None

    # A flow that needs hosts who are absent feeds nobody.
    mixed = replace(linear, movement={}).rewritten(lambda node: rewrite(node, local))
    system = medium.on(WellMixed(), mixed)
    if (free := disease_free(system)).period:
        return links
    hosts = free.state * (free.state > _ABSENT * free.state.max())

    def is_open(name: str, flow: Flow) -> bool:
        probe = hosts.copy()
        probe[system.names.index(name)] = 1
        return bool(np.any(Program(system.scope, [rewrite(flow.rate, local)])(0.0, probe)[0]))

    return [link for link in links if is_open(*link)]


def _through(single: Linear, name: str, reach: Reach, direction: np.ndarray) -> Linear:
    """What is fed through a kernel falls off no more steeply than the kernel's tail."""
    if reach.limit >= single.decay or not reach.has_tail:
        return single
    speed = single.found.growth(reach.limit * direction) / reach.limit if reach.limit else math.inf
    return single._replace(speed=speed, decay=reach.limit, kernel=name)


def _behind(single: Linear, feeder: Dispersion, direction: np.ndarray) -> Linear:
    """The speed where the feeder's curve of speeds, as it rises, crosses the set's own, as that falls."""
    if feeder.heavy:
        return single._replace(speed=math.inf, decay=0, feeder=feeder)

    @cache
    def lead(decay: float) -> float:
        return feeder.growth(decay * direction) - single.found.growth(decay * direction)

    top = min(single.decay, feeder.limit, single.found.limit)
    if feeder.growth(0 * direction) >= _NO_GROWTH:
        low = feeder.least_speed(direction)[1]
    else:
        low = min(feeder.first_decay, top / 2)
        while lead(low) >= 0:
            low /= 2
    if low >= top or lead(low) >= 0:
        return single
    for _ in range(feeder.most_doublings):
        if lead(high := min(2 * low, top)) > 0:
            decay = scipy.optimize.brentq(lead, low, high, rtol=1e-10)
            return single._replace(
                speed=single.found.growth(decay * direction) / decay, decay=decay, feeder=feeder
            )
        if (low := high) == top:
            break
    return single
