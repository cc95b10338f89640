"""One compartment's flux through the faces of the cells: diffusion, drift, taxis and cross-diffusion."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..model.formulas.derivative import partial
from ..model.formulas.expression import NONLOCAL, ONE, ZERO, Node, build, number, rewrite, state, walk
from ..model.movement import FREE, REFLECTING, Gradient, Movement
from ..space.faces import Border, Faces, harmonic_mean, scaled_rows
from ..space.laws import LAWS
from ..space.space import Field
from ..space.transport import Divergence, Transport
from .algebra.jacobian import Jacobian, Linearisation
from .edges import EdgeConditions, open_faces
from .values.program import Program, is_fixed
from .values.scope import Scope

#: A quantity on the faces, as a sum of formulas in the cells, each through its own map.
OnFaces = list[tuple[sparse.csr_array, Node]]

# A rate or a derivative on the edge stays within this factor of that beside it.
_STEEPEST = 2.0


def diffusion_of(movement: Movement | None) -> str | None:
    return LAWS[movement.law].diffusion if movement and movement.law else None


class Frozen(NamedTuple):
    """The flux with its coefficients as they are at one moment."""

    transport: Transport
    #: The part of the rate that is free of compartments, on the two sides of each face.
    rates: tuple[np.ndarray, np.ndarray]
    #: The rest of it likewise, if there is any.
    responses: list[np.ndarray]
    #: The coefficient and the slope of each term of taxis, and then of cross-diffusion.
    gradients: list[tuple[np.ndarray, np.ndarray]]
    cross: np.ndarray | None


class Flux:
    """Between two cells, the part of a rate that is free of compartments counts by its harmonic mean, so that
    a 0 is a barrier. The rest counts by its plain mean, so that a crowd can spread into empty land.
    """

    def __init__(self, scope: Scope, name: str, faces: Faces | None = None) -> None:
        assert scope.grid is not None
        self._scope, self.name, self._entry = scope, name, f"[movement] {name}"
        self.movement = move = scope.model.movement[name]
        self.faces = faces = faces or open_faces(scope, name, scope.grid)
        self.diffusion = diffusion_of(move)
        self.row = scope.model.compartments.index(name)
        self.rate, response = move.rate if self.diffusion else ZERO, move.response
        if response is not ONE:
            sign = build("where", build("lt", move.rate, ZERO), number(-1), ONE)
            self.rate, response = build("abs", move.rate), build("mul", sign, response)
        self.response = response
        self._responses = [] if response is ONE else [[(faces.from_left, response)], self._beyond(response)]
        self._drift = [(faces.components[axis], v) for axis, v in enumerate(move.drift) if v is not ZERO]
        taxis, cross = (
            [term for each in some for term in self._terms(each)] for some in (move.taxis, move.cross)
        )
        self._taxis_count = len(taxis)
        self._gradients = [(coefficient, slope) for coefficient, slope, _ in taxis + cross]
        self._potentials = [of.label if self._meets_edge(of) else None for *_, of in taxis + cross]
        self._edges = {who: EdgeConditions(scope, who, faces) for who in (name, *self._potentials) if who}
        quantities = [*self._responses, self._drift, *(part for pair in self._gradients for part in pair)]
        self._nodes = list(dict.fromkeys([self.rate, *(node for parts in quantities for _, node in parts)]))
        self._program = Program(scope, self._nodes)
        self._linearisations: dict[tuple[Node, Sequence[str]], Linearisation] = {}
        self._has_time, self._has_state = move.has_time, move.has_state
        self._latest: tuple[float, Frozen] | None = None

    def _meets_edge(self, node: Node) -> bool:
        return node.op == "state" and bool(diffusion_of(self._scope.model.movement.get(node.label)))

    def _terms(self, gradient: Gradient) -> list[tuple[OnFaces, OnFaces, Node]]:
        """Coefficients, slopes, and what they are the slopes of. On the edge a formula's slope follows by
        the chain rule, since there its compartments have conditions of their own.
        """
        faces, (coefficient, potential) = self.faces, gradient
        order = walk([potential], lambda node: not node.has_state or node.op in NONLOCAL)
        if potential.op == "state" or not (faces.borders and any(map(self._meets_edge, order))):
            return [([(faces.mean, coefficient)], self._slope(potential), potential)]
        terms = [([(faces.mean, coefficient)], [(_only(faces.inner, faces.slope), potential)], potential)]
        for node in order:
            is_variable = not node.has_state or node.op in ("state", *NONLOCAL)
            if is_variable and not (is_fixed(node) and not np.ndim(self._scope.fixed(node))):
                factor = partial(potential, node)
                coefficients = [
                    (_only(part, faces.mean), build("mul", coefficient, self._on_edge(factor, border)))
                    for border, part in faces.borders.items()
                ]
                slope = [(_only(faces.outer, to), of) for to, of in self._slope(node)]
                terms.append((coefficients, slope, node))
        return terms

    def _given(self, border: Border) -> dict[Node, Node]:
        """The densities that are given on a border."""
        moves = self._scope.model.movement
        edges = {name: move.edge(border.side) for name, move in moves.items() if diffusion_of(move)}
        return {state(name): edge.value for name, edge in edges.items() if edge.kind == "value"}

    def _on_edge(self, derivative: Node, border: Border) -> Node:
        """At the given densities. That of sqrt(I) is infinite at 0, so the value half way there caps it."""
        if not derivative.has_state:
            return derivative
        given = self._given(border)
        halfway = {
            node: build("mul", number(0.5), build("add", node, value)) for node, value in given.items()
        }
        there, near = (_within_cells(derivative, values) for values in (given, halfway))
        cap = build("mul", number(_STEEPEST), near)
        capped = build("where", build("le", build("abs", there), build("abs", cap)), there, cap)
        return build("where", build("lt", build("abs", near), number(np.inf)), capped, ZERO)

    def _beyond(self, formula: Node) -> OnFaces:
        """On a face's far side. On the edge, compartments whose density is given there have that."""
        faces = self.faces
        parts, plain = [], np.ones(faces.size)
        for border, part in faces.borders.items():
            given = self._given(border)
            if (there := _within_cells(formula, given)) is not formula:
                plain[part] = 0
                parts.append((_only(part, faces.from_right), there))
            if self.diffusion and (fed := self._fed_density(border)) is not None:
                gain = build("sub", _within_cells(formula, given | {state(self.name): fed}), there)
                parts.append((_only(part, faces.from_left), gain))
        return [(scaled_rows(plain, faces.from_right), formula), *parts]

    def _fed_density(self, border: Border) -> Node | None:
        """On an edge with loss and inflow, the density tends to inflow / loss as diffusion vanishes, and so
        lets people into empty land. Elsewhere this differs from the cell's at second order.
        """
        edge, density = self.movement.edge(border.side), state(self.name)
        if edge.loss is ZERO or edge.inflow is ZERO:
            return None
        half = number(self.faces.grid.spacing[border.axis] / 2)
        both = build("add", build("mul", self.rate, self.response), build("mul", edge.loss, half))
        resistance = build("ratio", half, both)
        excess = build("sub", edge.inflow, build("mul", edge.loss, density))
        factors = [excess, edge.loss, resistance, resistance]
        return build("add", density, reduce(lambda a, b: build("times", a, b), factors))

    def _slope(self, potential: Node) -> OnFaces:
        """On the edge a compartment's own condition may give it, but for the part that `at` adds."""
        faces = self.faces
        if not (faces.borders and self._meets_edge(potential)):
            return [(faces.slope, potential)]
        move = self._scope.model.movement[potential.label]
        is_plain = diffusion_of(move) == "outside" and not (move.is_carried or move.cross)
        one_sided, fixed = np.ones(faces.size), np.zeros(faces.size)
        for border, part in faces.borders.items():
            edge = move.edge(border.side)
            fixed[part] = edge.kind == "value"
            one_sided[part] = not (edge.kind == "value" or edge == FREE or (edge == REFLECTING and is_plain))
        return [
            (
                scaled_rows(one_sided, faces.slope) - scaled_rows(fixed / faces.length, faces.from_left),
                potential,
            )
        ]

    def at(self, t: float, densities: np.ndarray | None = None) -> Frozen:
        if self._latest is not None and not self._has_state and (not self._has_time or self._latest[0] == t):
            return self._latest[1]
        faces, values = self.faces, dict(zip(self._nodes, self._program(t, densities), strict=True))

        def on_faces(parts: OnFaces) -> np.ndarray:
            return sum(
                (to @ np.broadcast_to(values[node], faces.grid.size) for to, node in parts),
                np.zeros(faces.size),
            )

        self._check(t, values)
        gradients = [(on_faces(coefficient), on_faces(slope)) for coefficient, slope in self._gradients]
        for (_, slope), who in zip(gradients, self._potentials, strict=True):
            if who:
                slope[faces.outer] += self._edges[who].at(t).value / faces.length[faces.outer]
        count = self._taxis_count
        velocity = sum((c * slope for c, slope in gradients[:count]), on_faces(self._drift))
        cross = -reduce(np.add, (d * slope for d, slope in gradients[count:])) if gradients[count:] else None
        left, right = rates = self._on_both_sides(values[self.rate])
        if responses := [on_faces(parts) for parts in self._responses]:
            here, there = np.maximum(responses, 0)
            if self.diffusion == "inside":
                left, right = left * here, right * there
            else:
                left = right = left * (here + there) / 2
        near, far = (side[faces.outer] for side in rates)
        dilution = np.divide(near, far, out=np.ones(len(far)), where=far > 0)
        transport = Transport(faces, left, right, velocity, self._edges[self.name].at(t), dilution)
        self._latest = t, Frozen(transport, rates, responses, gradients, cross)
        return self._latest[1]

    def _check(self, t: float, values: dict[Node, Field]) -> None:
        when = f" at t = {t:.6g}" if self._has_time else ""
        for node, value in values.items():
            if not node.has_state and (node.has_time or self._latest is None):
                if node is self.rate and self.diffusion:
                    self._scope.checked(value, f"{self._entry}.rate", 0, when)
                else:
                    self._scope.checked(value, self._entry, -np.inf, when)

    @cached_property
    def _timed(self) -> tuple[list[Node], Program]:
        nodes = [node for node in self._nodes if node.has_time and not node.has_state]
        return nodes, Program(self._scope, nodes)

    def check(self, t: float) -> None:
        """Refuse what `at` would, for one who works out the flux without it."""
        nodes, program = self._timed
        self._check(t, dict(zip(nodes, program(t), strict=True)))

    @cached_property
    def at_edge(self) -> "Flux | None":
        """The flux through the open edge alone."""
        grid, borders = self.faces.grid, tuple(self.faces.borders)
        return Flux(self._scope, self.name, Faces(grid, borders, edge_only=True)) if borders else None

    def rates(self, t: float, state: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """What it adds to its compartment. `seen` is the state as formulas see it."""
        frozen = self.at(t, seen)
        return frozen.transport.rates(state[self.row], frozen.cross)

    def _on_both_sides(self, rate: Field) -> tuple[np.ndarray, np.ndarray]:
        faces = self.faces
        if not isinstance(rate, np.ndarray) or not rate.ndim:
            return (np.full(faces.size, rate),) * 2
        left, right = rate[faces.left], rate[faces.right]
        if self.diffusion != "inside":
            return (harmonic_mean(left, right),) * 2
        near = left[faces.outer]
        right[faces.outer] = np.clip(
            (faces.from_right @ rate)[faces.outer], near / _STEEPEST, near * _STEEPEST
        )
        return left, right

    def linearised(self, t: float, densities: np.ndarray, names: Sequence[str]) -> Jacobian:
        """By these compartments: the frozen flux, and what its coefficients pass on."""
        frozen, row, count = self.at(t, densities), names.index(self.name), self._taxis_count
        slopes = frozen.transport.slopes(densities[self.row], frozen.cross)
        left, right = frozen.rates
        if self.diffusion == "inside":
            sides = [left * slopes.left, right * slopes.right]
        else:
            sides = [left * slopes.both / 2] * 2
        counted = [side * (value >= 0) for side, value in zip(sides, frozen.responses, strict=False)]
        effects = [*zip(counted, self._responses, strict=True), (slopes.velocity, self._drift)]
        for k, ((coefficient, slope), parts) in enumerate(
            zip(frozen.gradients, self._gradients, strict=True)
        ):
            effect = slopes.velocity if k < count else -slopes.extra
            effects += [(effect * slope, parts[0]), (effect * coefficient, parts[1])]
        matrices: dict[Node, sparse.csr_array] = {}
        for effect, quantity in effects:
            for to, node in quantity:
                if node.has_state and effect.any():
                    matrices[node] = scaled_rows(effect, to) + matrices.get(node, 0)
        laws = tuple(frozen.transport if k == row else None for k in range(len(names)))
        result = Jacobian(self._scope.space, laws, {})
        for node, matrix in matrices.items():
            if (inner := self._linearisation(node, tuple(names)).at(t, densities)).blocks:
                result = result.plus(
                    inner.through(row, Divergence(self.faces.grid, self.faces.gain @ matrix)), 1.0
                )
        return result

    def _linearisation(self, node: Node, names: tuple[str, ...]) -> Linearisation:
        if (node, names) not in self._linearisations:
            formulas = [node if name == self.name else ZERO for name in names]
            self._linearisations[node, names] = Linearisation(self._scope, formulas, names)
        return self._linearisations[node, names]

    @cached_property
    def is_closed(self) -> bool:
        """Whether nobody ever crosses the edge."""
        move = self.movement

        def is_nothing(node: Node) -> bool:
            return is_fixed(node) and not np.any(self._scope.fixed(node))

        for border in self.faces.borders:
            edge = move.edge(border.side)
            pushes = [*move.drift[border.axis : border.axis + 1], *(c for c, _ in (*move.taxis, *move.cross))]
            crossing = {"flux": [edge.loss, edge.inflow], "free": pushes, "value": [self.rate, *pushes]}
            if not all(map(is_nothing, crossing[edge.kind])):
                return False
        return True


def _only(faces: slice, matrix: sparse.csr_array) -> sparse.csr_array:
    """The map to these faces, and 0 on the others."""
    chosen = np.zeros(matrix.shape[0])
    chosen[faces] = 1
    return scaled_rows(chosen, matrix)


def _within_cells(formula: Node, given: dict[Node, Node]) -> Node:
    """With these compartments replaced, but not within kernels and integrals."""
    return rewrite(formula, lambda node, args: node if node.op in NONLOCAL else given.get(node))
