"""The medium ahead of a front: the user's coefficients and hosts, carried on without end."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, quietly
from ...model.formulas.expression import Node, build, number, rewrite, verbatim, walk
from ...model.model import Model
from ...model.movement import REFLECTING
from ...space.grid import Grid
from ...space.space import Space
from ...system.system import System
from ...system.values.data import Data
from ...system.values.program import Value, is_fixed
from ...system.values.scope import Scope
from ..reproduction.disease_free import cured, disease_free

# Values are alike within this share of the largest. Hosts at a steady state are less exact.
_ALIKE, _STEADY_ALIKE = 1e-9, 1e-5
# With fewer cells along an axis, a neighbour on the left could not be told from one on the right.
_FEWEST_CELLS = 3


@dataclass(frozen=True, eq=False)
class Medium:
    """`model` has a constant for each coefficient and each start. `values` has them on one `period`."""

    model: Model
    data: Data
    period: Grid
    values: Mapping[str, Value]

    @property
    def is_uniform(self) -> bool:
        return not any(map(np.ndim, self.values.values()))

    def on(self, space: Space, model: Model, carry: Callable[[np.ndarray], np.ndarray] = np.ravel) -> System:
        """A model derived from this one. `carry` takes a box of one period to a field of the space."""
        values = {name: carry(value) if np.ndim(value) else value for name, value in self.values.items()}
        return System(model, Scope(model, self.data, space).with_settings(values), 1.0)


def constant(name: str) -> Node:
    """Its name has a space in it, which no parameter's has."""
    return verbatim("constant", label=name)


def medium_of(system: System) -> Medium:
    grid = system.grid
    assert grid is not None
    if grid.mask is None and grid.geography is None and not grid.periodic:
        # So that kernels do not feel the edge.
        open_ = {name: replace(m, edges={"all": REFLECTING}) for name, m in system.model.movement.items()}
        model = replace(system.model, movement=open_)
        system = System(model, Scope(model, system.scope.data, replace(grid, edge="periodic")), 1.0)
    model, values = _with_constants(system)
    cells = _period(grid, list(values.values()), _ALIKE)
    hosts = _hosts(system)
    coefficients_repeat = bool(cells)
    if coefficients_repeat:
        cells = _period(grid, [*values.values(), *hosts], _ALIKE)
    if coefficients_repeat and not cells and not system.is_periodic:
        # Hosts that do not repeat at the start may do so at their steady state.
        with quietly():
            free = disease_free(system.frozen)
        hosts = hosts.mean(axis=1, keepdims=True) + 0 * hosts
        hosts[free.rows] = free.state[free.rows]
        cells = _period(grid, [*values.values(), *hosts], _STEADY_ALIKE)
    if not cells:
        raise InputError(
            "the coefficients or the hosts vary in space and do not repeat, so a front has no one speed",
            "For a map of when it arrives, use simulate with --arrival. "
            'If the domain is one period of the medium, set edge = "periodic".',
            model.place("[domain]"),
        )
    values |= {f"start of {name}": row for name, row in zip(system.names, hosts, strict=True)}
    model = replace(model, initial={name: constant(f"start of {name}") for name in system.names}, history={})
    shape = tuple(count * math.ceil(_FEWEST_CELLS / count) for count in cells)
    index = np.ix_(*(np.arange(size) % count for size, count in zip(shape, cells, strict=True)))
    for name, value in values.items():
        is_flat = max(cells) == 1 or np.ptp(value) <= _ALIKE * np.abs(value).max()
        values[name] = np.float64(np.median(value)) if is_flat else grid.to_box(np.asarray(value))[index]
    return Medium(model, system.scope.data, Grid(shape, grid.low, grid.spacing, "periodic"), values)


def _with_constants(system: System) -> tuple[Model, dict[str, Value]]:
    """The model with no trace of its domain, and the values of its new constants."""
    model, volume = system.model, number(system.space.size * system.space.cell_volume)
    model = replace(
        model,
        measures={},
        movement={name: replace(move, edges={"all": REFLECTING}) for name, move in model.movement.items()},
    )
    values: dict[str, Value] = {}
    names: dict[Node, Node] = {}
    for node in walk(model.followed(), is_fixed):
        if not is_fixed(node) or node.op in ("number", "rows"):
            continue
        value = system.scope.fixed(node)
        if node.op != "cell" or np.ptp(value):
            values[name := f"coefficient {len(values)}"] = value
            names[node] = constant(name) if np.any(value) or _is_lag(model, node) else number(0)

    def change(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "integral" and node not in names:
            return build("mul", volume, build("mean", *args))
        return names.get(node)

    return model.rewritten(lambda node: rewrite(node, change)), values


def _is_lag(model: Model, node: Node) -> bool:
    return any(part.op == "delay" and part.args[1] is node for part in walk(model.followed()))


def _hosts(system: System) -> np.ndarray:
    """The start without its seed, which was either taken from the hosts or added to them."""
    grid, without = system.grid, system.initial.copy()
    assert grid is not None
    without[system.rows(system.model.infected)] = 0

    def roughness(hosts: np.ndarray) -> float:
        box = grid.to_box(hosts, fill=np.nan)
        return sum(float(np.nansum(np.abs(np.diff(box, axis=axis + 1)))) for axis in range(grid.dimension))

    put_back = cured(system)
    return without if roughness(without) < roughness(put_back) - _ALIKE * put_back.max() else put_back


def _period(grid: Grid, values: list[Value], alike: float) -> tuple[int, ...]:
    """The cells along each axis after which all values repeat. Empty if they do not."""
    fields = [v / np.abs(v).max() for v in values if np.ptp(v) > alike * np.abs(v).max()]
    if not fields:
        return (1,) * grid.dimension
    if grid.mask is not None:
        return ()
    cells = []
    for axis, size in enumerate(grid.shape):
        box = np.moveaxis(grid.to_box(np.array(fields)), axis + 1, 0)
        shifts = (
            shift
            for shift in range(1, max(size // 2, 1) + 1)
            if not (grid.periodic and size % shift)
            and np.abs(box[shift % size] - box[0]).max() <= alike
            and np.abs(box[shift:] - box[:-shift]).max(initial=0) <= alike
        )
        cells.append(next(shifts, size if grid.periodic else 0))
    return tuple(cells) if all(cells) else ()
