"""What each link between patches does to R0, from the mode φ and its adjoint ψ.

With ψ·Fφ = 1, d ln R0 = ψ·d(F − R0 V)φ. That is the change in g = ψ·(new infections + R0 × all else) with a
trace εφ of infected, over ε. One backward pass through the rates gives the gradient of g for every link at
once, and one adjoint solve adds what the link does by shifting the disease-free state.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import ComputationError
from ...model.formulas.expression import ZERO, Node, build, leaves, number, rewrite, state, walk
from ...model.model import Model
from ...model.variants import split_infections
from ...space.kernels.links import Links
from ...system.algebra.jacobian import Linearisation
from ...system.system import System
from ...system.values.program import Program
from ..equilibrium.adjoint import steady_adjoints
from .disease_free import inhabited
from .next_generation import NextGeneration, has_fixed_stays

# The trace of infected, as a share of the people. Nothing is subtracted, so it can be far below round-off.
_TRACE = 1e-30
# A gradient that is smaller than this, in relative terms, is round-off.
_NOISE = 1e-10
# Rows that sum to 1 this closely are shares of people's time, even if they were rounded to three places.
_WHOLE = 5e-3
# Results list no more links than this, the strongest.
_MOST_LINKS = 200_000

#: For each kernel, pairs (a, w) such that a gradient by its entry [i, j] is Σ a[i] w[j].
Gradients = defaultdict[str, list[tuple[np.ndarray, np.ndarray]]]


class LinkEffects(NamedTuple):
    """d ln R0 / d ln (travel) for each link, from the greatest to the least. Patches are by position."""

    kernel: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    elasticity: np.ndarray


def link_effects(found: NextGeneration) -> LinkEffects:
    """It raises ComputationError, with the reason, where they are not known."""
    system, gradients = found.system, Gradients(list)
    _require_plain_use(system.model)
    if has_fixed_stays(system):
        raise ComputationError("an infected compartment is left after a delay")
    if not np.isfinite(found.importance).all():
        raise ComputationError("travel is so one-sided that the mode and its adjoint hardly overlap")
    by_state = _of_infection(found, gradients)
    _of_disease_free_state(found, by_state, gradients)
    for name in list(gradients):
        _pass_to_original(system, name, gradients)
    parts = [_elasticities(system, name, pairs) for name, pairs in gradients.items() if pairs]
    if not parts:
        return LinkEffects(*(np.zeros(0, dtype=kind) for kind in (str, int, int, float)))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    strongest = np.argsort(-np.abs(columns[-1]), kind="stable")[:_MOST_LINKS]
    order = strongest[np.argsort(-columns[-1][strongest], kind="stable")]
    return LinkEffects(*(column[order] for column in columns))


def _expanded(model: Model, formulas: Sequence[Node]) -> list[Node]:
    """With the parameters that apply a kernel written out."""
    known: dict[str, Node] = {}

    def written_out(formula: Node) -> Node:
        return rewrite(formula, lambda node, args: known.get(node.label) if node.op == "constant" else None)

    for name, formula in model.constants.items():
        if leaves(whole := written_out(formula), "kernel"):
            known[name] = whole
    return list(map(written_out, formulas))


def _require_plain_use(model: Model) -> None:
    others = [*model.initial.values(), *(move.rate for move in model.movement.values())]
    others += [k.travel.attraction for k in model.kernels.values() if k.travel and k.travel.attraction]
    if any(node.op == "kernel" for node in walk(_expanded(model, others))):
        raise ComputationError("a kernel also enters the start, a rate of movement or an attraction")


def _links(system: System, name: str) -> Links:
    links = system.scope.kernel(name)
    assert isinstance(links, Links)
    return links


def _of_rates(
    system: System, rates: Sequence[Node], weights: np.ndarray, values: np.ndarray, gradients: Gradients
) -> np.ndarray:
    """Adds the gradients of Σ weights × rates, and gives that by the state.

    Each use of a kernel gets a compartment of zeros added to it, whose gradient is that by what arrives.
    """
    rates = _expanded(system.model, rates)
    uses = {node: f"use {k}" for k, node in enumerate(n for n in walk(rates) if n.op == "kernel")}

    def opened(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node not in uses:
            return None
        return build("add", build("kernel", *args, label=node.label), state(uses[node]))

    names = (*system.names, *uses.values())
    equations = [rewrite(rate, opened) for rate in rates] + [ZERO] * (len(names) - len(rates))
    scope = system.scope.for_model(replace(system.model, compartments=names))
    values, weights = (np.pad(rows, ((0, len(names) - len(rows)), (0, 0))) for rows in (values, weights))
    pulled = Linearisation(scope, equations, names).at(0.0, values).adjoint(weights)
    leaving = Program(scope, [node.args[0] for node in uses])(0.0, values)
    for node, field, weight in zip(uses, leaving, pulled[len(system.names) :], strict=True):
        gradients[node.label].append((np.broadcast_to(field, weight.shape), weight))
    return pulled[: len(system.names)]


def _of_jumps(
    system: System, names: Sequence[str], weights: np.ndarray, values: np.ndarray, gradients: Gradients
) -> None:
    for name, weight, people in zip(names, weights, values, strict=True):
        if move := system.model.movement.get(name):
            leaving = people * system.scope.field(move.rate, f"[movement] {name}.rate")
            gradients[move.kernels["kernel"]] += [
                (leaving, weight),
                (-leaving * weight, np.ones(len(weight))),
            ]


def _of_infection(found: NextGeneration, gradients: Gradients) -> np.ndarray:
    system, values = found.system, found.disease_free.state.copy()
    infected, people = system.model.infected, values.sum(axis=0)
    trace = _TRACE * max(people[people > 0].min(initial=1.0), _TRACE**3)
    values[system.rows(infected)] = trace * found.mode
    new, old = (part.net_rates() for part in split_infections(system.model))
    rates = [build("add", a, build("mul", number(found.value), b)) for a, b in zip(new, old, strict=True)]
    _of_jumps(system, infected, found.value * found.importance, found.mode, gradients)
    return _of_rates(system, rates, found.importance / trace, values, gradients)


def _of_disease_free_state(found: NextGeneration, by_state: np.ndarray, gradients: Gradients) -> None:
    free = found.disease_free
    healthy, values = free.healthy, free.state[free.rows]
    gradient, rates = by_state[free.rows] * inhabited(free), healthy.model.net_rates()
    travels = healthy.model.movement or any(n.op == "kernel" for n in walk(_expanded(healthy.model, rates)))
    if not travels or np.abs(gradient * values).sum() < _NOISE:
        return
    laws = [law for law in healthy.laws(0.0) if law]
    is_divided = healthy.groups and any(law.sinks.max() > law.pieces.max() for law in laws)
    if free.depends_on_path or is_divided:
        raise ComputationError("the disease-free state depends on the way that leads to it")
    (adjoint,) = steady_adjoints(healthy, values, [gradient])
    _of_rates(healthy, rates, adjoint, values, gradients)
    _of_jumps(healthy, healthy.names, adjoint, values, gradients)


def _pass_to_original(system: System, name: str, gradients: Gradients) -> None:
    """A reverse has no links of its own: they are those of the kernel that it is made from."""
    travel = system.model.kernels[name].travel
    if travel is None or travel.reverse is None:
        return
    pairs, entry = gradients.pop(name, []), f"[kernels] {name}.attraction"
    pull = 1.0 if travel.attraction is None else system.scope.field(travel.attraction, entry)
    if travel.normalise:
        sums = _links(system, travel.reverse).apply(np.broadcast_to(pull, system.space.size))
        pairs = [(np.divide(a, sums, out=np.zeros(len(a)), where=sums > 0), w) for a, w in pairs]
        pairs += [(-a * _links(system, name).adjoint(w), np.ones(len(w))) for a, w in pairs]
    gradients[travel.reverse] += [(w * pull, a) for a, w in pairs]
    _pass_to_original(system, travel.reverse, gradients)


def _elasticities(system: System, name: str, pairs: list[tuple[np.ndarray, np.ndarray]]) -> LinkEffects:
    """Where rows sum to 1, those who no longer travel stay at home."""
    links = _links(system, name)
    destination, origin, values = links.off_centre.entries
    gradient = np.sum([a[origin] * w[destination] for a, w in pairs], axis=0)
    if np.abs(links.leaving - 1).max() <= _WHOLE:
        gradient -= np.sum([a * w for a, w in pairs], axis=0)[origin]
    elasticity = values * gradient
    elasticity *= np.abs(elasticity) > _NOISE
    return LinkEffects(np.full(len(origin), name), origin, destination, elasticity)
