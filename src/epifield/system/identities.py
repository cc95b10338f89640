"""Which sums of rates vanish at every state, however they were typed.

A rational function that vanishes at random points vanishes everywhere (Schwartz, J. ACM 27, 1980). A switch
or a pulse could hide between the points, so each part that is not rational is drawn as a variable of its own.
"""

from collections.abc import Sequence

import numpy as np

from ..model.formulas.expression import Node, walk
from .values.program import Program, is_fixed
from .values.scope import Scope

_RATIONAL = ("add", "sub", "neg", "mul", "div", "ratio", "quotient", "limit", "kernel", "integral", "mean")
#: A sum vanishes if it is below this share of its terms.
ROUND_OFF = 1e-13
# A term may show only where people are many, or few. These are multiples of the usual density.
_SCALES = (1.0, 1e-6, 1e6)


def _is_variable(node: Node) -> bool:
    is_whole_power = node.op == "pow" and node.args[1].op == "number" and node.args[1].label in (2, 3)
    return not (is_fixed(node) or node.op in (*_RATIONAL, "state") or is_whole_power)


class RandomStates:
    """Some formulas at random states, whose densities are about `size`."""

    def __init__(self, scope: Scope, formulas: Sequence[Node], size: float) -> None:
        self._variables = [node for node in walk(formulas, _is_variable) if _is_variable(node)]
        self._program = Program(scope, formulas, self._variables)
        self._count, self._cells, self._size = len(scope.model.compartments), scope.space.size, size
        self._random = np.random.default_rng(0)

    def draw(self, scale: float = 1.0) -> np.ndarray:
        """A row for each formula, and a column for each cell."""
        rows = self._count + len(self._variables)
        fields = self._random.uniform(0.5, 1, (rows, self._cells)) * self._random.uniform(0.1, 1, (rows, 1))
        values = self._program(0.0, scale * self._size * fields[: self._count], list(fields[self._count :]))
        return np.array([np.broadcast_to(value, self._cells) for value in values])

    def cancel(self, weights: np.ndarray, pieces: np.ndarray | None = None) -> bool:
        """Whether the weighted sum has the total 0 on each of the labelled pieces, or else on the whole."""
        labels = np.zeros(self._cells, dtype=int) if pieces is None else pieces
        for scale in _SCALES:
            terms = weights[weights != 0, None] * self.draw(scale)[weights != 0]
            net, gross = np.bincount(labels, terms.sum(axis=0)), np.bincount(labels, abs(terms).sum(axis=0))
            if not (np.abs(net) <= ROUND_OFF * gross).all():
                return False
        return True

    def balances(self, parts: np.ndarray) -> list[np.ndarray]:
        """Disjoint sets of parts whose total is always 0, as masks. Each part weighs the formulas."""
        draws = (self.draw() for _ in range(len(parts) + 1))
        sums = np.array([(values.sum(axis=1), np.abs(values).sum(axis=1)) for values in draws])
        if not np.isfinite(sums).all():
            return []
        totals, sizes = sums[:, 0] @ parts.T, (sums[:, 1] @ np.abs(parts.T)).max(axis=0)
        sizes[sizes == 0] = 1
        found, free = [], np.zeros(len(parts), dtype=bool)
        for index in range(len(parts)):
            # Least squares proposes the earlier parts that offset this one.
            shares = np.linalg.lstsq(totals[:, free] / sizes[free], -totals[:, index], rcond=1e-10)[0]
            members = np.arange(len(parts)) == index
            members[free] = np.abs(shares / sizes[free] - 1) < 1e-4
            is_near = np.abs(totals @ members).max() <= ROUND_OFF * (sizes @ members)
            if is_near and self.cancel(members @ parts):
                found.append(members)
                free &= ~members
            else:
                free[index] = True
        return found
