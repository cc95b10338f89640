"""The linear speed of each set of the infected, which those who feed it may raise.

A set that is fed cannot fall off in space more steeply than its feeder does. So the two may have to share a
decay rate that is best for neither, and go faster than either would alone (Weinberger, Lewis and Li,
J. Math. Biol. 55, 2007; Holzer, Physica D 270, 2014). In a chain, each pair has that bound, and no other.
"""

import math
from collections.abc import Sequence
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
from .dispersion import Dispersion, dispersion, kernels_in
from .medium import Medium
from .tails import KernelTail

# A growth rate below this is round-off.
_NO_GROWTH = 1e-11
# Hosts below this share of the most are absent.
_ABSENT = 1e-12

#: A flow into the infected, after one of the infected that drives it.
Link = tuple[str, Flow]


class LinearSpeed(NamedTuple):
    """The `speed` of a set, and the `decay` rate of its leading edge.

    It is anomalous if the tail of a `feeder`, or of a `kernel` that feeds it, sets both.
    """

    subset: "IrreducibleSet"
    growth: float
    speed: float
    decay: float
    feeder: Dispersion | None = None
    kernel: str | None = None

    @property
    def dispersion(self) -> Dispersion:
        return self.subset.dispersion

    @property
    def is_anomalous(self) -> bool:
        return bool(self.feeder or self.kernel)

    @property
    def seeded(self) -> tuple[str, ...]:
        """The compartments without which there is no front of this speed."""
        upstream = self.subset.upstream if self.is_anomalous else []
        return (*self.dispersion.infected, *(name for names in upstream for name in names))


class IrreducibleSet(NamedTuple):
    """A set whose members all feed each other, the sets upstream of it, and the kernels on the way."""

    dispersion: Dispersion
    upstream: Sequence[tuple[str, ...]] = ()
    flows: Sequence[Flow] = ()

    def linear_speed(self, direction: np.ndarray) -> LinearSpeed:
        own, medium = self.dispersion, self.dispersion.medium
        model = medium.model
        if (growth := own.growth(0 * direction)) < _NO_GROWTH:
            return LinearSpeed(self, min(growth, 0.0), 0.0, math.nan)
        if own.heavy_tails:
            return LinearSpeed(self, growth, math.inf, 0)
        single = LinearSpeed(self, growth, *own.least_speed(direction))
        if not self.upstream:
            return single
        scope = medium.on(medium.period, model).scope
        tails = kernels_in(scope, self.flows, model.infected, len(direction))
        feeders = [dispersion(medium, alone(model, names)) for names in self.upstream]
        others = [_behind(single, feeder, direction) for feeder in feeders]
        others += [_through(single, name, tail, direction) for name, tail in tails.items()]
        return max([single, *others], key=lambda one: one.speed)


def irreducible_sets(medium: Medium) -> list[IrreducibleSet]:
    """One for each set that can multiply. Those who only follow spread nothing."""
    model = medium.model
    names = model.infected
    if len(names) == 1:
        return [IrreducibleSet(dispersion(medium, alone(model, names)))]
    links, found = _links(medium), list[IrreducibleSet]()
    sets, leads = _graph(names, links)
    for members in _multiplying(sets, links):
        before = {name for name, row in zip(names, leads, strict=True) if row[names.index(members[0])]}
        upstream = [other for other in sets if other != members and other[0] in before]
        flows = [flow for _, flow in links if flow.target in before]
        found.append(IrreducibleSet(dispersion(medium, alone(model, members)), upstream, flows))
    # Some multiply only when they are many. They pull no front, but may push one.
    rest = alone(model, [name for name in names if all(name not in one.dispersion.infected for one in found)])
    links = _driven(rest)
    for members in _multiplying(_graph(rest.infected, links)[0], links):
        found.append(IrreducibleSet(dispersion(medium, alone(model, members))))
    return found or [IrreducibleSet(dispersion(medium, model))]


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


def _through(single: LinearSpeed, name: str, tail: KernelTail, direction: np.ndarray) -> LinearSpeed:
    """What is fed through a kernel falls off no more steeply than the kernel's tail."""
    if tail.limit >= single.decay or not tail.has_tail:
        return single
    speed = single.dispersion.growth(tail.limit * direction) / tail.limit if tail.limit else math.inf
    return single._replace(speed=speed, decay=tail.limit, kernel=name)


def _behind(single: LinearSpeed, feeder: Dispersion, direction: np.ndarray) -> LinearSpeed:
    """The speed where the feeder's curve of speeds, as it rises, crosses the set's own, as that falls."""
    if feeder.heavy_tails:
        return single._replace(speed=math.inf, decay=0, feeder=feeder)

    @cache
    def lead(decay: float) -> float:
        return feeder.growth(decay * direction) - single.dispersion.growth(decay * direction)

    top = min(single.decay, feeder.limit, single.dispersion.limit)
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
            speed = single.dispersion.growth(decay * direction) / decay
            return single._replace(speed=speed, decay=decay, feeder=feeder)
        if high == top:
            break
        low = high
    return single
