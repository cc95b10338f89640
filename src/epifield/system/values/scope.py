"""The values of formulas on a grid."""

import copy
import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, reduce

import numpy as np

from ...errors import InputError, at
from ...graphs import reached
from ...model.formulas.expression import REDUCTIONS, Node, leaves, walk
from ...model.model import Model
from ...space.grid import AXES, Grid
from ...space.operator import Coupling
from ...space.space import Space
from .arrays import array_field, is_from_file
from .data import Data
from .kernels import build_kernel
from .program import OPERATIONS, Program, Value
from .tabulated import Tabulated

# In cells. Round-off must not take a coordinate out of the domain, where sqrt(x) has no value.
_TO_THE_FACE = 0.5 - 1e-9
#: In cells from the centre: where a formula is sampled for a step, since one on the face costs nothing.
JUST_INSIDE = 0.4999
# The share of a time that is more than its round-off. Events keep 13 digits of theirs.
_JUST_AFTER = 2e-12


class Scope:
    """Evaluates a model's formulas, and keeps what depends on neither time nor state.

    Without a space it gives only the numbers that define one. A condition in space is decided at each
    cell's centre. With `dilation` 1 it holds if it does anywhere in the cell, and with -1 only if it does
    throughout: the difference shows what its staircase outline costs in accuracy.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        space: Space | None = None,
        written: Space | None = None,
        dilation: int = 0,
    ) -> None:
        """Arrays belong to the space as `written`, before any refinement or `inside`."""
        self.model, self.data, self._space, self._written = model, data, space, written or space
        self._dilation = dilation
        self._offsets: dict[str, Value] = {}
        self._settings: Mapping[str, Value] = {}
        self._constants: dict[str, Value] = {}
        self._kernels: dict[str, Coupling | None] = {}
        self._series: dict[str, Tabulated] = {}
        self._pending: set[str] = set()
        self._centred: Scope | None = None
        self._look: Callable[[str, float, float], np.ndarray]

    def moved(self, corner: Iterable[Value]) -> "Scope":
        """A scope that takes formulas off the centres, by a number or a field along each axis."""
        scope = Scope(self.model, self.data, self._space, self._written)
        scope._offsets = dict(zip(AXES, corner, strict=False))
        scope._settings, scope._constants = self._settings, dict(self._settings)
        return scope

    def with_settings(self, settings: Mapping[str, Value]) -> "Scope":
        """A scope in which some constants have these values, whatever their formulas."""
        scope = copy.copy(self)
        scope._settings, scope._constants = settings, dict(settings)
        scope._kernels, scope._pending = {}, set()
        vars(scope).pop("_corners", None)
        return scope

    def on_faces(self, axis: int, way: int) -> "Scope":
        """A scope that takes formulas just inside each cell's face on one side, but integrals as they are."""
        assert self.grid is not None
        offsets = [self._offsets.get(name, 0.0) for name in self.grid.axes]
        offsets[axis] = way * _TO_THE_FACE * self.grid.spacing[axis]
        scope = self.moved(offsets)
        scope._centred = self
        return scope

    def for_model(self, model: Model) -> "Scope":
        """A scope for a model with the same parameters and kernels, which shares their values."""
        scope = copy.copy(self)
        scope.model = model
        return scope

    def with_past(self, look: Callable[[str, float, float], np.ndarray]) -> "Scope":
        """A scope in which a compartment's past is `look(name, t, lag)`."""
        scope = copy.copy(self)
        scope._look = look
        return scope

    def at_an_instant(self) -> "Scope":
        """A scope in which a delay that lands on a jump sees the state after it, whatever the round-off."""
        return self.with_past(lambda name, t, lag: self._look(name, t * (1 + _JUST_AFTER), lag))

    @property
    def space(self) -> Space:
        if self._space is None:
            raise InputError(
                "the domain cannot depend on what varies over it", "Use numbers and plain parameters."
            )
        return self._space

    @property
    def grid(self) -> Grid | None:
        """The space, for what needs its geometry."""
        return self.space if isinstance(self.space, Grid) else None

    def fixed(self, root: Node) -> Value:
        """The value of a formula that depends on neither time nor state."""
        if not root.args:
            return self._leaf(root)
        values: dict[Node, Value] = {}
        with np.errstate(all="ignore"):
            for node in walk([root]):
                if self._dilation and node.op in ("lt", "le"):
                    either = np.maximum if self._dilation > 0 else np.minimum
                    values[node] = reduce(either, [corner.fixed(node) for corner in self._corners])
                elif self._centred and node.op in REDUCTIONS:
                    values[node] = self._centred.fixed(node)
                elif node.args:
                    values[node] = self.operation(node)(*map(values.get, node.args))
                else:
                    values[node] = self._leaf(node)
        return values[root]

    @cached_property
    def _corners(self) -> list["Scope"]:
        spacing = self.grid.spacing if self.grid else ()
        sides = [(-JUST_INSIDE * step, JUST_INSIDE * step) for step in spacing]
        return [self.moved(corner) for corner in itertools.product(*sides)]

    def operation(self, node: Node) -> Callable[..., Value]:
        if node.op == "integral":
            volume = self.space.size * self.space.cell_volume
            return lambda value: np.mean(value) * volume
        if node.op == "past":
            return lambda t, lag: self._look(node.label, float(t), float(np.ravel(lag)[0]))
        if node.op != "kernel":
            return OPERATIONS[node.op]
        kernel = self.kernel(node.label)
        if kernel is None:
            return lambda value: value
        return lambda value: kernel.apply(value) if np.ndim(value) else value * kernel.coverage

    def _leaf(self, node: Node) -> Value:
        if node.op == "number":
            return np.float64(node.label)
        if node.op == "coordinate":
            return self.space.coordinate(node.label) + self._offsets.get(node.label, 0.0)
        if node.op in ("rows", "cell"):
            return self.series(node.label) if node.op == "rows" else self.series(node.label).cells
        if node.op == "data":
            return self._data(node.label)
        if node.label not in self._constants:
            self._evaluate_constant(node.label)
        return self._constants[node.label]

    def _evaluate_constant(self, wanted: str) -> None:
        """In the model's order, since a long chain of definitions would overflow the stack."""
        definitions, known = self.model.constants, self._constants
        needed = reached(
            [wanted], lambda name: () if name in known else leaves(definitions[name], "constant")
        )
        for name, formula in definitions.items():
            if name in needed and name not in known:
                known[name] = self.checked(self.fixed(formula), f"[parameters] {name}")

    def _data(self, entry: str) -> np.ndarray:
        source = self.model.data[entry]
        with at(self.model.place(entry)):
            if is_from_file(source):
                return self.data.field(source, self.space)
            return array_field(source, self.space, self._written or self.space)

    def series(self, entry: str) -> Tabulated:
        if entry not in self._series:
            model = self.model
            with at(model.place(entry)):
                self._series[entry] = self.data.series(model.series[entry], self.space, model.schedule.start)
        return self._series[entry]

    def kernel(self, name: str) -> Coupling | None:
        if name not in self._kernels:
            with at(self.model.place(f"[kernels] {name}")):
                if name in self._pending:
                    raise InputError("the definition is circular", f"Define the kernel without {name}(...).")
                self._pending.add(name)
                self._kernels[name] = build_kernel(self, name)
        return self._kernels[name]

    def checked(self, value: Value, entry: str, least: float = -np.inf, when: str = "") -> Value:
        """The value, if it is finite and at least `least` in every cell."""
        good = np.isfinite(value) & (value >= least)
        if good.all():
            return value
        cell = int(np.argmin(good))
        bad = np.ravel(value)[cell]
        where = self.space.at(cell) if np.ndim(value) else ""
        cause, remedy = "is infinite", "Look for a division by 0 or an overflow; guard it with where(...)."
        if np.isnan(bad):
            cause = "is NaN (not a number)"
            remedy = "Look for 0/0, or a root or logarithm of a negative number; guard it with where(...)."
        elif np.isfinite(bad):
            cause = f"is negative ({bad:.6g})"
            remedy = "It must be 0 or more everywhere; max(..., 0) would cut it off."
        raise InputError(f"the value {cause}{where}{when}", remedy, self.model.place(entry))

    def require_one_number(self, value: Value, entry: str) -> None:
        if np.ndim(value) and np.ptp(value) > 0:
            remedy = "Wrap it in integral(), mean(), sup() or inf()."
            raise InputError(
                "this must be one number, and it varies in space", remedy, self.model.place(entry)
            )

    def field(self, node: Node, entry: str, least: float = -np.inf) -> np.ndarray:
        """A formula without compartments, at t = 0, in every cell."""
        with at(self.model.place(entry)):
            value = self.checked(Program(self, [node])(0.0)[0], entry, least)
        return np.broadcast_to(value, self.space.size)

    def number(
        self, node: Node, entry: str, least: float = -np.inf, above: float = -np.inf, most: float = np.inf
    ) -> float:
        with at(self.model.place(entry)):
            value = self.checked(self.fixed(node), entry)
            self.require_one_number(value, entry)
            number = float(np.ravel(value)[0])
            if not (least <= number <= most and number > above):
                low = f"above {above:g}" if above > -np.inf else f"at least {least:g}"
                high = f" and at most {most:g}" if most < np.inf else ""
                raise InputError(f"the value {number:g} is out of range", f"It must be {low}{high}.")
        return number
