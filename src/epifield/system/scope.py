"""The values of formulas on a grid."""

import copy
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..errors import InputError, at
from ..model.expression import REDUCTIONS, Node, leaves, walk
from ..model.model import Model
from ..space.convolution import Convolution, GaussianConvolution
from ..space.grid import AXES, Grid
from ..space.profiles import Profile, named_profile
from ..space.weights import radial_weights
from .arrays import array_field

Value = Any  # A NumPy number, or an array over the cells.


def _ratio(a: Value, b: Value) -> Value:
    return a / b if b.all() else np.where(b == 0, 0.0, a / b)


def _condition(test: Callable[..., Value]) -> Callable[..., Value]:
    def decide(a: Value, b: Value = 0.0) -> Value:
        # A comparison must not hide a NaN.
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))

    return decide


def _where(condition: Value, a: Value, b: Value) -> Value:
    chosen = np.where(condition, a, b)
    return np.where(np.isnan(condition), np.nan, chosen) if np.isnan(condition).any() else chosen


OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "ratio": _ratio,
    "neg": np.negative,
    "pow": lambda a, b: a**b,
    "min": np.minimum,
    "max": np.maximum,
    "where": _where,
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs")},
    "lt": _condition(np.less),
    "le": _condition(np.less_equal),
    "eq": _condition(np.equal),
    "ne": _condition(np.not_equal),
    "not": _condition(np.equal),
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.abs(np.sign(a) * np.sign(b))),
    "or": lambda a, b: np.fmax(np.abs(np.sign(a)), np.abs(np.sign(b))),
    "mean": np.mean,
    "sup": np.max,
    "inf": np.min,
}


def pick(value: Value, cells: Any) -> Value:
    return value[cells] if np.ndim(value) else value


def is_fixed(node: Node) -> bool:
    return not (node.has_state or node.has_time)


class Scope:
    """Evaluates a model's formulas, and keeps what depends on neither time nor state.

    Without a grid it gives only the numbers that define one. A condition in space is decided at each
    cell's centre. With `dilation` 1 it holds if it does anywhere in the cell, and with -1 only if it does
    throughout: the difference shows what its staircase outline costs in accuracy.
    """

    def __init__(
        self, model: Model, grid: Grid | None, dilation: int = 0, corner: tuple[float, ...] = ()
    ) -> None:
        self.model, self._grid, self._dilation = model, grid, dilation
        self._offsets = dict(zip(AXES, corner, strict=False))
        self._constants: dict[str, Value] = {}
        self._kernels: dict[str, Convolution | None] = {}
        self._pending: set[str] = set()
        self.samples: dict[str, Any] = {}

    def for_model(self, model: Model) -> "Scope":
        """A scope for a model with the same parameters and kernels, which shares their values."""
        scope = copy.copy(self)
        scope.model = model
        return scope

    @property
    def grid(self) -> Grid:
        if self._grid is None:
            raise InputError(
                "the domain cannot depend on what varies over it", "Use numbers and plain parameters."
            )
        return self._grid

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
                elif node.args:
                    values[node] = self.operation(node)(*map(values.get, node.args))
                else:
                    values[node] = self._leaf(node)
        return values[root]

    @cached_property
    def _corners(self) -> list["Scope"]:
        sides = [(-0.4999 * step, 0.4999 * step) for step in self.grid.spacing]
        return [Scope(self.model, self.grid, corner=corner) for corner in itertools.product(*sides)]

    def operation(self, node: Node) -> Callable[..., Value]:
        if node.op == "integral":
            volume = self.grid.size * self.grid.cell_volume
            return lambda value: np.mean(value) * volume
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
            return self.grid.coordinate(node.label) + self._offsets.get(node.label, 0.0)
        if node.op == "data":
            return self._data(node.label)
        if node.label not in self._constants:
            self._evaluate_constant(node.label)
        return self._constants[node.label]

    def _evaluate_constant(self, wanted: str) -> None:
        """In the model's order, since a long chain of definitions would overflow the stack."""
        definitions, needed = self.model.constants, {wanted}
        for name in reversed(list(definitions)):
            if name in needed and name not in self._constants:
                needed.update(leaves(definitions[name], "constant"))
        for name, formula in definitions.items():
            if name in needed and name not in self._constants:
                self._constants[name] = self.checked(self.fixed(formula), f"[parameters] {name}")

    def _data(self, entry: str) -> np.ndarray:
        source = self.model.data[entry]
        with at(self.model.place(entry)):
            if not isinstance(source, dict) or "values" in source:
                return array_field(source, self.grid, self._written_grid)
            from ..files.sources import sample

            self.samples[entry] = sample(source, self.grid, self.model.folder)
            return self.samples[entry].values

    @cached_property
    def _written_grid(self) -> Grid:
        """The grid as the scenario gives it, before any refinement or `inside`: arrays belong to that."""
        from dataclasses import replace

        from .domain import build_grid

        return build_grid(replace(self.model, domain=replace(self.model.domain, inside=None)))

    def kernel(self, name: str) -> Convolution | None:
        """A kernel on the grid. None stands for the identity: a scale of 0, or a well-mixed model."""
        if name not in self._kernels:
            with at(self.model.place(f"[kernels] {name}")):
                if name in self._pending:
                    raise InputError("the definition is circular", f"Define the kernel without {name}(...).")
                self._pending.add(name)
                self._kernels[name] = self._build_kernel(name)
        return self._kernels[name]

    def _build_kernel(self, name: str) -> Convolution | None:
        kernel, grid, entry = self.model.kernels[name], self.grid, f"[kernels] {name}"
        scale = self.number(kernel.scale, f"{entry}.scale", least=0)
        tail = self.number(kernel.tail, f"{entry}.tail", above=0) if kernel.tail else 0.0
        if scale == 0 or grid.dimension == 0:
            return None
        if kernel.shape == "gaussian":
            return GaussianConvolution(grid, scale)
        if kernel.shape:
            profile = named_profile(kernel.shape, tail, grid.dimension)
        else:
            assert kernel.profile is not None
            profile = Profile(self._radial(kernel.profile), grid.dimension)
        return Convolution(grid, radial_weights(profile, scale, grid))

    def _radial(self, formula: Node) -> Callable[[np.ndarray], Value]:
        def has_radius(node: Node) -> bool:
            return "r" in leaves(node, "coordinate")

        order = walk([formula], stop=lambda node: not has_radius(node))
        known = {node: self.fixed(node) for node in order if not has_radius(node)}
        steps = [node for node in order if node not in known]
        if any(np.ndim(value) for value in known.values()) or any(
            n.op in ("kernel", *REDUCTIONS) for n in steps
        ):
            raise InputError("a profile cannot vary in space", "Write it with r and plain numbers.")

        def profile(r: np.ndarray) -> Value:
            values = dict(known)
            for node in steps:
                values[node] = OPERATIONS[node.op](*map(values.get, node.args)) if node.args else r
            return values[formula]

        return profile

    def checked(self, value: Value, entry: str, least: float = -np.inf, when: str = "") -> Value:
        """The value, if it is finite and at least `least` in every cell."""
        good = np.isfinite(value) & (value >= least)
        if good.all():
            return value
        cell = int(np.argmin(good))
        bad = np.ravel(value)[cell]
        where = f" at {self.grid.describe(cell)}" if np.ndim(value) and self.grid.dimension else ""
        if np.isfinite(bad):
            cause, remedy = (
                f"is negative ({bad:.6g})",
                "It must be 0 or more everywhere; max(..., 0) would cut it off.",
            )
        elif np.isnan(bad):
            cause = "is NaN (not a number)"
            remedy = (
                "Look for 0/0, or a root, power or logarithm of a negative number; guard it with where(...)."
            )
        else:
            cause, remedy = (
                "is infinite",
                "Look for a division by 0 or an overflow; guard it with where(...).",
            )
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
        return np.broadcast_to(value, self.grid.size)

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


class Program:
    """Some formulas as a flat list of NumPy calls, with their fixed parts worked out beforehand.

    `given` names nodes, beside the compartments, whose values the caller supplies.
    """

    def __init__(self, scope: Scope, outputs: Sequence[Node], given: Sequence[Node] = ()) -> None:
        order = walk(outputs, stop=lambda node: is_fixed(node) or node in given)
        slot = {node: index for index, node in enumerate(order)}
        self._start = [scope.fixed(node) if is_fixed(node) else None for node in order]
        self._outputs = [slot[node] for node in outputs]
        self._given = [(slot[node], index) for index, node in enumerate(given) if node in slot]
        self._time = [slot[node] for node in order if node.op == "time"]
        rows = {name: row for row, name in enumerate(scope.model.compartments)}
        self._states = [(slot[node], rows[node.label]) for node in order if node.op == "state"]
        steps = [node for node in order if node.args and not is_fixed(node) and node not in given]
        last_use = {arg: node for node in steps for arg in node.args if arg not in outputs}
        self._steps = [
            (
                slot[node],
                scope.operation(node),
                [slot[arg] for arg in node.args],
                [slot[arg] for arg in node.args if last_use.get(arg) is node],
            )
            for node in steps
        ]

    def __call__(
        self, t: Value, state: Any = None, given: Sequence[Value] = (), cells: Any = None
    ) -> list[Value]:
        """With `cells`, evaluate there alone: `state` and `given` then hold just those cells."""
        values = self._start.copy() if cells is None else [pick(value, cells) for value in self._start]
        for index in self._time:
            values[index] = np.asarray(t, dtype=float)
        for index, row in self._states:
            values[index] = state[row]
        for index, position in self._given:
            values[index] = given[position]
        with np.errstate(all="ignore"):
            for index, operation, args, spent in self._steps:
                values[index] = operation(*[values[arg] for arg in args])
                for arg in spent:
                    values[arg] = None
        return [values[index] for index in self._outputs]
