"""A compartment's conditions on the edge of a grid, as numbers on its faces."""

import numpy as np

from ..errors import InputError
from ..model.movement import REFLECTING, Movement
from ..space.faces import Faces, borders, faces_of
from ..space.grid import Grid
from ..space.outline import exposure
from ..space.transport import EdgeRule
from .values.program import Program
from .values.scope import Scope

_KEYS = ("value", "loss", "inflow")


def open_faces(scope: Scope, name: str, grid: Grid) -> Faces:
    """The faces through which the compartment may move."""
    movement = scope.model.movement[name]
    sides = {"all", *(border.side for border in borders(grid))}
    if absent := [side for side in movement.edges if side not in sides]:
        raise InputError(
            "no cell of the domain lies on this side of its box",
            "The outline of a mask or a map is 'all'. A formula in x and "
            "y can single out a part of it, as a loss.",
            scope.model.place(f"[edges] {name}.{absent[0]}"),
        )
    return faces_of(grid, tuple(b for b in borders(grid) if movement.edge(b.side) != REFLECTING))


class EdgeConditions:
    def __init__(self, scope: Scope, name: str, faces: Faces) -> None:
        self._scope, self._name, self._faces = scope, name, faces
        movement: Movement = scope.model.movement[name]
        self._edges = {border: movement.edge(border.side) for border in faces.borders}
        self._sides = {b: b.side if b.side in movement.edges else "all" for b in faces.borders}
        self._programs = {
            b: Program(scope.on_faces(b.axis, b.way), edge[1:]) for b, edge in self._edges.items()
        }
        self._has_time = any(node.has_time for edge in self._edges.values() for node in edge[1:])
        self._latest: EdgeRule | None = None

    def at(self, t: float) -> EdgeRule:
        if self._latest is not None and not self._has_time:
            return self._latest
        faces = self._faces
        when = f" at t = {t:.6g}" if self._has_time else ""
        kinds, numbers = np.zeros((2, faces.size), dtype=bool), np.zeros((len(_KEYS), faces.size))
        for border, part in faces.borders.items():
            kinds[:, part] = [[self._edges[border].kind == kind] for kind in ("value", "free")]
            cells = faces.left[part]
            for key, row, value in zip(_KEYS, numbers, self._programs[border](t), strict=True):
                row[part] = value[cells] if np.ndim(value) else value
                if not (np.isfinite(row[part]) & (row[part] >= 0)).all():
                    there = np.bincount(cells, row[part], faces.grid.size)
                    self._scope.checked(there, f"[edges] {self._name}.{self._sides[border]}.{key}", 0, when)
            if border.is_outline and (per_length := numbers[1:, part]).any():
                per_length *= exposure(faces.grid)[border]
        self._latest = EdgeRule(*kinds[:, faces.outer], *numbers[:, faces.outer])
        return self._latest
