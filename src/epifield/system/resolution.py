"""A warning for each entry with a seed, spot, habitat or barrier that the grid does not resolve."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice

import numpy as np

from .. import limits
from ..errors import warn
from ..model.formulas.expression import (
    DIVISIONS,
    NONLOCAL,
    ONE,
    REDUCTIONS,
    ZERO,
    Node,
    build,
    number,
    rewrite,
    total,
    verbatim,
    walk,
)
from ..model.model import Model
from ..model.movement import REFLECTING
from ..space.grid import AXES, Grid
from ..space.laws import LAWS
from .domain import build_scope
from .values.narrow import Feature, narrow_feature
from .values.program import OPERATIONS, Value, is_fixed
from .values.scope import Scope

# The cells across a feature from which it is never called narrow.
_ENOUGH = 4
# The cells of a map to which its longitude and latitude are fitted.
_FITTED = 500
# Formulas are looked at after so many events that set parameters, and diffusion at these shares of a run.
_MOST_EPOCHS, _MOMENTS = 12, (0.0, 0.31, 0.62, 1.0)


def check_resolution(scope: Scope) -> None:
    if scope.grid is None:
        return
    said: set[tuple[str, int]] = set()
    for epoch in _epochs(scope):
        for cells, entry, found in _narrow_features(epoch):
            if (found.kind, found.cell) not in said:
                said.add((found.kind, found.cell))
                warn(_unresolved(cells, entry, found))


def _epochs(scope: Scope) -> Iterator[Scope]:
    """At the start, and with the plain numbers that the events set in turn."""
    yield scope
    settings: dict[str, Value] = {}
    for event in islice((event for event in scope.model.events if event.changes), _MOST_EPOCHS):
        values = {name: scope.fixed(node) for name, node in event.changes.items() if is_fixed(node)}
        settings = settings | {name: value for name, value in values.items() if not np.ndim(value)}
        yield scope.with_settings(settings)


def _narrow_features(scope: Scope) -> Iterator[tuple[Grid, str, Feature]]:
    grid, model = scope.grid, scope.model
    assert grid is not None
    meanings: dict[str, Node] = {}
    for name, formula in model.constants.items():
        value = scope.fixed(verbatim("constant", label=name))
        meanings[name] = _written_out(scope, formula, meanings) if np.ndim(value) else number(value)
    last = model.schedule.save[-1] if model.schedule.save else model.schedule.end
    times = [0.0] if last is None else [share * float(np.max(scope.fixed(last))) for share in _MOMENTS]
    for entry, formula, role in _entries(model):
        cells = _uncut(scope) if role == "outline" else grid
        written = _written_out(scope, formula, meanings)
        # A barrier may close later. A narrow pulse that travels passes each centre in full.
        moments = times if written.has_time and role.endswith("rate") else [0.0]
        parts = _parts(model.compartments, written, moments)
        if found := next(filter(None, (narrow_feature(cells, part, role) for part in parts)), None):
            yield cells, entry, found


def _uncut(scope: Scope) -> Grid:
    """The cells among which `inside` chooses."""
    model = scope.model
    grid = build_scope(replace(model, domain=replace(model.domain, inside=None)), scope.data).grid
    assert grid is not None
    return grid


def _entries(model: Model) -> Iterator[tuple[str, Node, str]]:
    """Each with its formula, and its role as `narrow_feature` takes it."""
    if model.domain.inside is not None:
        yield "[domain] inside", build("ne", model.domain.inside, ZERO), "outline"
    for name, move in model.movement.items():
        is_diffusion = move.law and LAWS[move.law].diffusion
        role = "rate" if set(move.edges.values()) == {REFLECTING} else "open rate"
        yield f"[movement] {name}.rate", move.rate, role if is_diffusion else "amount"
        yield f"[movement] {name}.rate", move.response, role
        for formula in (*move.drift, *(node for gradient in (*move.taxis, *move.cross) for node in gradient)):
            yield f"[movement] {name}", formula, "amount"
        yield from ((f"[edges] {name}", node, "amount") for edge in move.edges.values() for node in edge[1:])
    yield from ((flow.entry, flow.rate, "amount") for flow in model.all_flows)
    for event in model.events:
        yield from ((event.entry, node, "amount") for node in (event.when or ZERO, *event.changes.values()))
    tables = {"initial": model.initial, "history": model.history, "measures": model.measures}
    for table, formulas in tables.items():
        yield from ((f"[{table}] {name}", formula, "amount") for name, formula in formulas.items())


def _written_out(scope: Scope, formula: Node, meanings: dict[str, Node]) -> Node:
    """In numbers and axes, as far as it can be."""

    def change(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "constant":
            return meanings[node.label]
        if node.op == "coordinate" and node.label not in AXES:
            return _in_axes(scope.grid, node.label)
        if node.op in REDUCTIONS and is_fixed(node):
            return number(scope.fixed(node))
        # A shape over its own integral has the right amount on any grid.
        if node.op in DIVISIONS and is_fixed(node.args[1]):
            sums = [part for part in walk(node.args[1:]) if part.op in ("integral", "mean")]
            if any(part.args[0] in walk(node.args[:1]) for part in sums):
                return ONE
        return None

    return rewrite(formula, change) if formula.op != "number" else formula


@lru_cache(maxsize=4)
def _in_axes(grid: Grid, name: str) -> Node:
    """Longitude or latitude as a cubic in x and y, which is far closer than a cell is wide."""
    cells = slice(None, None, grid.size // _FITTED | 1)
    nodes, values = [], []
    for axis, label in enumerate(grid.axes):
        middle, span = grid.centres(axis).mean(), grid.shape[axis] * grid.spacing[axis]
        shifted = build("sub", verbatim("coordinate", label=label), number(middle))
        nodes.append(build("div", shifted, number(span)))
        values.append((grid.coordinate(label)[cells] - middle) / span)
    powers = [(i, j) for j in range(4) for i in range(4 - j)]
    basis = np.transpose([values[0] ** i * values[1] ** j for i, j in powers])
    weights = dict(zip(powers, np.linalg.lstsq(basis, grid.coordinate(name)[cells])[0], strict=True))

    def polynomial(variable: Node, factors: list[Node]) -> Node:
        return total(build("mul", f, build("pow", variable, number(k))) for k, f in enumerate(factors))

    rows = [polynomial(nodes[0], [number(weights[i, j]) for i in range(4 - j)]) for j in range(4)]
    return polynomial(nodes[1], rows)


def _parts(names: tuple[str, ...], formula: Node, times: list[float]) -> list[Node]:
    """Its largest parts in space alone. Several can make one feature, as in I*(x > 1)*(x < 1.01), and
    that shows at these times with any numbers for the compartments.
    """

    def held(t: float, node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "state":
            return number(1 / (math.e + names.index(node.label)))
        if node.op in ("delay", "limit", *NONLOCAL) and node.has_state:
            return args[0]
        return number(t) if node.op == "time" else None

    parts = _spatial(formula)
    if len(parts) > 1 or (parts and formula.has_time):
        parts = [part for t in times for part in _spatial(rewrite(formula, partial(held, t)))] + parts
    return [part for part in dict.fromkeys(parts) if part.args]


def _spatial(formula: Node) -> list[Node]:
    plain: set[Node] = set()
    varying: set[Node] = set()
    for node in walk([formula]):
        is_local = node.op in OPERATIONS and node.op not in NONLOCAL
        if node.op in ("number", "coordinate") or (is_local and plain.issuperset(node.args)):
            plain.add(node)
            if node.op == "coordinate" or varying.intersection(node.args):
                varying.add(node)
    return [node for node in walk([formula], plain.__contains__) if node in varying]


def _unresolved(grid: Grid, entry: str, feature: Feature) -> str:
    amount = "resistance" if feature.kind == "barrier" else "amount"
    effect = "miss it" if feature.share < 0.005 else f"give {feature.share:.3g} times its {amount}"
    factor = math.ceil(_ENOUGH / feature.width)
    remedy = f"Widen it, or use more cells: {factor:,} times as many along each axis."
    if grid.geography is not None:
        remedy = f"Widen it, or use more cells: divide cell_size by {factor:,}."
    if grid.size * factor**grid.dimension > limits.CELLS:
        remedy = f"Widen it to {_ENOUGH} cells: it would take {factor:,} times as many along each axis."
    if entry.startswith("[initial]") and feature.kind == "peak":
        remedy += " A seed written as people*shape/integral(shape) keeps its amount."
    return (
        f"The grid does not resolve a narrow {feature.kind} in {entry}{grid.at(feature.cell)}: it is about "
        f"{feature.width:.2g} cells wide, and the cells' centres {effect}. {remedy}"
    )
