"""A system's rates, linearised at one state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from ...graphs import reached
from ...model.formulas.derivative import partial
from ...model.formulas.expression import NONLOCAL, ZERO, Node, state, walk
from ...space.operator import Coupling, Entries, Operator
from ...space.space import Field, Space
from ...space.sums import both
from ..values.program import Cells, Program, Value, is_fixed, pick
from ..values.scope import Scope

Blocks = dict[tuple[int, int], Value]

# A coupling joins the sparse matrix if it reaches this few cells, or if its band takes this little work.
_NARROW_BAND, _CHEAP_BAND = 4, 3e6
#: Beyond this Péclet number of the domain, an error in a mode's largest values is more than a small one in
#: its eigenvalue.
STRONG_DRIFT = 10.0


@dataclass(frozen=True)
class Average(Coupling):
    """The derivative of an integral, a mean or an extreme: one weighted sum, felt in every cell."""

    weights: np.ndarray

    def apply(self, field: np.ndarray) -> np.ndarray:
        return np.full(len(field), self.weights @ field)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self.weights * field.sum()

    @property
    def coverage(self) -> Value:
        return self.weights.sum()

    @property
    def dense(self) -> np.ndarray:
        return np.broadcast_to(self.weights, (len(self.weights),) * 2)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Movement, plus coefficients within each cell, plus terms at a distance.

    With C compartments, blocks[i, j] multiplies variable j in equation i. Variable C + k is the output of
    reaches[k], and equation C + k is its input, which may use earlier reaches.
    """

    space: Space
    laws: tuple[Operator | None, ...]
    blocks: Blocks
    reaches: tuple[Coupling, ...] = ()
    #: Whether a derivative was not finite, as that of sqrt(I) is at 0. It then counts as 0.
    is_singular: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.laws), self.space.size

    @property
    def size(self) -> int:
        return len(self.laws) * self.space.size

    @property
    def moving(self) -> list[Operator]:
        """The laws of those who move."""
        return [law for law in self.laws if law is not None]

    @cached_property
    def _equations(self) -> list[list[tuple[int, Value]]]:
        equations: list[list[tuple[int, Value]]] = [[] for _ in range(len(self.laws) + len(self.reaches))]
        for (row, column), value in self.blocks.items():
            equations[row].append((column, value))
        return equations

    @cached_property
    def _felt(self) -> set[int]:
        """The variables that count for anything. Without disease, the K(N) in K(I)/K(N) does not."""
        return {column for (_, column), value in self.blocks.items() if np.any(value)}

    def apply(self, change: np.ndarray) -> np.ndarray:
        variables = list(change)
        for index, reach in enumerate(self.reaches, start=len(self.laws)):
            field = np.zeros(self.space.size)
            if index in self._felt:
                field = reach.apply(sum((value * variables[j] for j, value in self._equations[index]), field))
            variables.append(field)
        result = np.empty(self.shape)
        for row, law in enumerate(self.laws):
            result[row] = 0 if law is None else law.apply(change[row])
            for column, value in self._equations[row]:
                result[row] += value * variables[column]
        return result

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        count = len(self.laws)
        result = np.zeros((count + len(self.reaches), self.space.size))
        for row in [*range(count), *reversed(range(count, len(result)))]:
            pulled = weights[row] if row < count else self.reaches[row - count].adjoint(result[row])
            for column, value in self._equations[row]:
                result[column] += value * pulled
        for row, law in enumerate(self.laws):
            if law is not None:
                result[row] += law.adjoint(weights[row])
        return result[:count]

    def shifted(self, shift: float, x: np.ndarray, transposed: bool) -> np.ndarray:
        """(σ − J) x, or the same with the transpose."""
        result = self.adjoint(x) if transposed else self.apply(x)
        return np.subtract(shift * x, result, out=result)

    def plus(self, other: "Jacobian", factor: float) -> "Jacobian":
        """This plus a multiple of another Jacobian. Nobody moves in a multiple."""
        count, blocks = len(self.laws), dict(self.blocks)
        # Its reaches are numbered after these.
        index = [*range(count), *(count + len(self.reaches) + k for k in range(len(other.reaches)))]
        for (row, column), value in other.blocks.items():
            key = index[row], index[column]
            added = factor * value if row < count and factor != 1 else value
            blocks[key] = blocks[key] + added if key in blocks else added
        laws = tuple(map(both, self.laws, other.laws))
        return Jacobian(
            self.space, laws, blocks, self.reaches + other.reaches, self.is_singular or other.is_singular
        )

    def through(self, row: int, coupling: Coupling) -> "Jacobian":
        """With a coupling applied to the whole of one equation."""
        last = len(self.laws) + len(self.reaches)
        blocks = {(last if i == row else i, j): value for (i, j), value in self.blocks.items()}
        return replace(self, blocks=blocks | {(row, last): np.float64(1)}, reaches=(*self.reaches, coupling))

    @property
    def domain_peclet(self) -> float:
        return max((law.domain_peclet for law in self.moving), default=0.0)

    def among(self, rows: Sequence[int]) -> "Jacobian":
        """The part that joins these compartments to each other."""
        count = len(self.laws)
        if list(rows) == list(range(count)):
            return self
        links = [key for key, value in self.blocks.items() if np.any(value)]
        fed = reached(rows, lambda index: (i for i, j in links if j == index and i >= count))
        felt = reached(rows, lambda index: (j for i, j in links if i == index and j >= count))
        reaches = sorted((fed & felt) - set(rows))
        new = {old: k for k, old in enumerate([*rows, *reaches])}
        return replace(
            self,
            laws=tuple(self.laws[row] for row in rows),
            blocks={(new[i], new[j]): v for (i, j), v in self.blocks.items() if i in new and j in new},
            reaches=tuple(self.reaches[index - count] for index in reaches),
        )

    def in_units(self, units: np.ndarray) -> "Jacobian":
        """The same operator for compartments that are measured in these units."""
        if len(units) == 1:
            return self
        every = np.append(units, np.ones(len(self.reaches)))
        return replace(
            self, blocks={(i, j): value * (every[j] / every[i]) for (i, j), value in self.blocks.items()}
        )

    def averaged(self) -> np.ndarray:
        """One matrix over the compartments: the mean coefficients, and the least loss through the edge."""
        matrix = np.diag([-law.slowest if law and law.leaks else 0.0 for law in self.laws])
        for key, value in self.lumped().items():
            matrix[key] += np.mean(value)
        return matrix

    def ceiling(self) -> float:
        """If it is cooperative, a bound on its growth rate, from each coefficient at its greatest."""
        count, cells = self.shape
        still = replace(self, laws=(None,) * count)
        pulled = np.array([still.adjoint(np.outer(unit, np.ones(cells))) for unit in np.eye(count)])
        for row, law in enumerate(self.laws):
            if law and law.domain_peclet:
                pulled[row, row] += np.maximum(-law.loss, 0)
        return float(np.linalg.eigvals(pulled.max(axis=2)).real.max())

    def identity(self) -> "Jacobian":
        count = len(self.laws)
        return Jacobian(self.space, (None,) * count, {(row, row): np.float64(1) for row in range(count)})

    @cached_property
    def local(self) -> Blocks:
        """The coefficients within each cell alone."""
        return {key: value for key, value in self.blocks.items() if max(key) < len(self.laws)}

    def lumped(self) -> Blocks:
        """The coefficients if each reach were a multiplication by its coverage."""
        return lump(self.blocks, len(self.laws), [reach.coverage for reach in self.reaches])

    @cached_property
    def near_reaches(self) -> list[int]:
        """The reaches that the sparse matrix holds."""
        nested = {index for key in self.blocks if min(key) >= len(self.laws) for index in key}
        return [
            index
            for index, reach in enumerate(self.reaches, start=len(self.laws))
            if reach.is_sparse and index not in nested and self._is_cheap(reach.band)
        ]

    @property
    def has_far_reaches(self) -> bool:
        return len(self.near_reaches) < len(self.reaches)

    @property
    def has_sparse_laws(self) -> bool:
        return all(law.is_sparse for law in self.moving)

    @property
    def is_sparse(self) -> bool:
        """Whether `entries` are the whole of it."""
        return self.has_sparse_laws and not self.has_far_reaches

    def _is_cheap(self, reach: int) -> bool:
        """A wide band costs more to factorise than the few iterations that it would save."""
        count, cells = self.shape
        return reach <= _NARROW_BAND or count**3 * reach**2 * cells < _CHEAP_BAND

    @cached_property
    def entries(self) -> Entries:
        """The sparse part, with the compartments of a cell side by side."""
        count, cells = len(self.laws), np.arange(self.space.size)
        parts = [
            (cells * count + i, cells * count + j, np.broadcast_to(value, cells.shape))
            for (i, j), value in self.local.items()
        ]
        for row, law in enumerate(self.laws):
            if law is not None:
                rows, columns, values = law.entries
                parts.append((rows * count + row, columns * count + row, values))
        for index in self.near_reaches:
            kernel = self.reaches[index - count]
            rows, columns, values = kernel.entries
            for i in (i for i in range(count) if (i, index) in self.blocks):
                for j, inner in self._equations[index]:
                    weights = pick(self.blocks[i, index], rows) * values * pick(inner, columns)
                    parts.append((rows * count + i, columns * count + j, weights))
        parts.append((cells[:0], cells[:0], np.zeros(0)))
        rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        return rows, columns, values

    def matrix(self) -> sparse.csr_array:
        """The sparse part, compartment by compartment. Its entries are not kept, to spare memory."""
        rows, columns, values = replace(self).entries
        count, cells = self.shape
        place = np.arange(count * cells, dtype=np.int32).reshape(count, cells).T.ravel()
        return sparse.csr_array((values, (place[rows], place[columns])), shape=(count * cells,) * 2)

    @cached_property
    def dense(self) -> np.ndarray:
        """The whole matrix, compartment by compartment. For small grids."""
        count, size = self.shape
        cells = np.arange(size)
        outputs: dict[int, np.ndarray] = {}

        def assemble(equation: int, matrix: np.ndarray) -> np.ndarray:
            for column, value in self._equations[equation]:
                if column < count:
                    matrix[cells, column * size + cells] += value
                else:
                    matrix += np.reshape(value, (-1, 1)) * outputs[column]
            return matrix

        for index, reach in enumerate(self.reaches, start=count):
            outputs[index] = reach.dense @ assemble(index, np.zeros((size, count * size)))
        whole = np.zeros((count * size, count * size))
        for row, law in enumerate(self.laws):
            rows = slice(row * size, (row + 1) * size)
            if law is not None:
                whole[rows, rows] = law.dense
            assemble(row, whole[rows])
        return whole


def lump(blocks: Blocks, count: int, gains: Sequence[Field]) -> Blocks:
    result = dict(blocks)
    for index, gain in enumerate(gains, start=count):
        inputs = [(j, result.pop((i, j))) for i, j in list(result) if i == index]
        outputs = [(i, result.pop((i, j))) for i, j in list(result) if j == index]
        for i, outer in outputs:
            for j, inner in inputs:
                result[i, j] = result.get((i, j), 0.0) + outer * gain * inner
    return result


@lru_cache(maxsize=64)
def _derivatives(
    rates: tuple[Node, ...], names: tuple[str, ...]
) -> tuple[list[Node], list[Node], dict[tuple[int, int], Node]]:
    """All terms at a distance, those of them that vary with these compartments, and the blocks."""
    distant = [node for node in walk(rates, is_fixed) if node.op in NONLOCAL and not is_fixed(node)]
    own = [state(name) for name in names]
    varying = [node for node in distant if any(part in own for part in walk([node], is_fixed))]
    equations = [*rates, *(node.args[0] for node in varying)]
    blocks = {(i, j): partial(f, v) for i, f in enumerate(equations) for j, v in enumerate(own + varying)}
    return distant, varying, {key: node for key, node in blocks.items() if node is not ZERO}


class Linearisation:
    """The exact derivatives of some rates by some compartments, ready to be evaluated at any state."""

    def __init__(self, scope: Scope, rates: Sequence[Node], names: Sequence[str]) -> None:
        self._scope, self._count = scope, len(names)
        self._distant, self._varying, blocks = _derivatives(tuple(rates), tuple(names))
        self._keys = list(blocks)
        # Whole fields, so that `sample` can pick its cells from them.
        self._distant = self._distant + [node for node in walk(rates, is_fixed) if node.op == "past"]
        self.is_constant = all(map(is_fixed, blocks.values()))
        self._inputs = Program(scope, [*self._distant, *(node.args[0] for node in self._varying)])
        self._blocks = Program(scope, list(blocks.values()), given=self._distant)

    def at(self, t: float, values: np.ndarray, laws: Sequence[Operator | None] = ()) -> Jacobian:
        inputs = self._inputs(t, values)
        blocks = dict(zip(self._keys, self._blocks(t, values, inputs), strict=True))
        mended = {key: _finite(value) for key, value in blocks.items() if not np.isfinite(value).all()}
        laws = tuple(laws) or (None,) * self._count
        return Jacobian(self._scope.space, laws, blocks | mended, self._reaches(inputs), bool(mended))

    def sample(self, t: float, values: np.ndarray, cells: Cells) -> Blocks:
        """The lumped coefficients in some cells only."""
        inputs = self._inputs(t, values)
        raw = self._blocks(t, values[:, cells], [pick(value, cells) for value in inputs], cells)
        blocks = dict(zip(self._keys, map(_finite, raw), strict=True))
        return lump(blocks, self._count, [pick(reach.coverage, cells) for reach in self._reaches(inputs)])

    def _reaches(self, inputs: Sequence[Value]) -> tuple[Coupling, ...]:
        space, reaches = self._scope.space, []
        for node, argument in zip(self._varying, inputs[len(self._distant) :], strict=True):
            if node.op == "kernel":
                reach: Coupling | None = self._scope.kernel(node.label)
                assert reach is not None
            elif node.op in ("sup", "inf"):
                attained = np.broadcast_to(argument == inputs[self._distant.index(node)], space.size)
                reach = Average(attained / max(1, attained.sum()))
            else:
                weight = space.cell_volume if node.op == "integral" else 1 / space.size
                reach = Average(np.full(space.size, weight))
            reaches.append(reach)
        return tuple(reaches)


def _finite(value: Value) -> Value:
    return np.where(np.isfinite(value), value, 0.0)
