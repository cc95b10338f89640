"""The critical points of a branch: where it folds, can be invaded, or changes its stability.

Each is the root of a test function. Stability is tested by eigenvalues in their order, and not by the sign
of a determinant, which misses modes that cross in pairs.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ...errors import ComputationError
from ...system.system import System
from ..equilibrium.stability import stability
from .classes import classes, invader, rows_of
from .inverse import typical_rate, uniform_matrix, whole_matrix
from .null_vectors import is_fold
from .path import Path

# Roots are found to this share of a step. At a fold the setting is stationary, so less is enough.
_TOLERANCE, _FOLD_TOLERANCE = 1e-6, 1e-4
# Stability is judged this share of a step to either side of a fold or an invasion.
_BESIDE = 0.02
# Eigenvalues that cross within this share of a step cross together.
_SAME = 1e-4
# On a nonuniform state of more than so many values, stability is judged at every few points, and then
# between.
_LARGE, _STRIDE = 10_000, 3
# How often the steps are halved where a test function turns towards 0 and back.
_HALVINGS = 5
# A pattern in a periodic domain can slide. Its eigenvalue is below this share of the fastest rate.
_SLIDING = 1e-5
# A rate below this share of the fastest is 0. A test function is near its root below the second share.
_NEUTRAL, _ROUGH = 1e-10, 1e-3
# The eigenvalues that are kept of each state.
_KEPT = 50


class TestValue(NamedTuple):
    """That of a test function, which changes sign at a critical point. `root` is the eigenvalue behind it."""

    value: float
    root: complex = 0j


class Crossing(NamedTuple):
    """`rises` if the test function turns positive along the path. `members` are the class that invades.

    Where another branch crosses, the `kind` is "branch" until the way onto that one names it. The side branch
    of a pitchfork has a "turn" there. The mode of a crossing that `is_uniform` is the same in every cell.
    """

    kind: str
    position: float
    rises: bool = False
    root: complex = 0j
    members: np.ndarray | None = None
    is_uniform: bool = False


TestFunction = Callable[[float], TestValue]


def _margins(roots: np.ndarray, order: float) -> np.ndarray:
    """The distance into Matignon's sector |arg z| < απ/2. At time order 1 it is the real part."""
    return np.abs(roots) * np.sin(np.maximum(order * np.pi / 2 - np.abs(np.angle(roots)), -np.pi / 2))


class Detection:
    """The critical points of a path. `crossings` run along it. `warnings` name what could not be settled."""

    def __init__(self, path: Path) -> None:
        self.path, self._family = path, path.corrector.family
        self.warnings: dict[str, float] = {}
        self._spectrum, self._eigenvalues = cache(self._spectrum_at), cache(self._eigenvalues_at)
        is_large = path.points[0].at.state.size > _LARGE and not path.corrector.is_uniform
        last = len(path.points) - 1
        self._positions = sorted({*map(float, range(0, last, _STRIDE if is_large else 1)), float(last)})
        self._is_stable_at: dict[float, bool] = {}
        self.crossings = [*self._folds(), *self._invasions()]
        self.crossings += self._among_the_present(self._bracket_crossings())
        self.crossings += self._changes_of_stability(self._bracket_crossings())
        self.crossings.sort(key=lambda crossing: crossing.position)

    def _bracket_crossings(self) -> list[float]:
        """Give the crossings so far, and from now on test on either side of each."""
        known, last = [crossing.position for crossing in self.crossings], len(self.path.points) - 1
        beside = {min(max(at + side, 0.0), last) for at in known for side in (-_BESIDE, _BESIDE)}
        apart = {at for at in self._positions if all(abs(at - other) > _BESIDE for other in known)}
        self._positions = sorted(beside | apart)
        return known

    def is_stable(self, position: float) -> bool:
        """As at the nearest position that was judged, on this side of every crossing."""

        def distance(other: float) -> tuple[int, float]:
            low, high = sorted((position, other))
            return sum(low < crossing.position < high for crossing in self.crossings), high - low

        return self._is_stable_at[min(self._is_stable_at, key=distance)]

    def borders_stable(self, position: float) -> bool:
        return any(self.is_stable(position + side) for side in (-_BESIDE, _BESIDE))

    def _folds(self) -> Iterator[Crossing]:
        every = list(map(float, range(len(self.path.points))))
        for crossing in self._roots(lambda at: TestValue(self.path.slope(at)), every, (), _FOLD_TOLERANCE):
            yield crossing._replace(kind="fold" if is_fold(self.path, crossing.position) else "turn")

    def _invasions(self) -> Iterator[Crossing]:
        corrector, family = self.path.corrector, self._family
        sites = 0 * family.sites if corrector.is_uniform and not family.is_small else family.sites
        middle = float(len(self.path.points) // 2)
        for members in classes(*self._system_and_state(middle), ~corrector.present, sites):
            if self._may_grow(rows_of(members), (0.0, middle, self._positions[-1])):
                for crossing in self._roots(partial(self._growth, members), self._positions):
                    yield crossing._replace(kind="branch", members=members)

    def _may_grow(self, rows: list[int], positions: Sequence[float]) -> bool:
        """Spares the eigenvalue problems of those who only decay, such as the recovered."""
        return bool(self._family.middle.is_amplifying[rows].any()) or any(
            system.jacobian(0.0, state).among(rows).ceiling() > 0
            for system, state in map(self._system_and_state, positions)
        )

    def _among_the_present(self, known: list[float]) -> list[Crossing]:
        """Where any eigenvalue crosses, even on an unstable state. On a grid, any of the uniform modes'."""
        corrector, family = self.path.corrector, self._family
        if not (corrector.is_uniform or family.is_small) or not corrector.present.any():
            return []
        found: list[Crossing] = []
        for rank in range(len(self._eigenvalues(0.0)[0])):
            for crossing in self._roots(partial(self._ranked, rank), self._positions, known):
                at, kind = crossing.position, "hopf" if crossing.root.imag else "branch"
                # With delays only the roots at 0 are those of this matrix.
                is_root = not (kind == "hopf" and family.middle.has_delays) and not self.path.is_corner(at)
                if is_root and all(abs(at - other.position) > _SAME for other in found):
                    found.append(crossing._replace(kind=kind, is_uniform=not family.is_small))
        return found

    def _changes_of_stability(self, known: list[float]) -> list[Crossing]:
        found = []
        for crossing in self._roots(self._stability, self._positions, known):
            if crossing.root.imag:
                kind = "hopf"
            elif self.path.is_corner(crossing.position):
                kind = "corner"
            else:
                kind = "secondary" if self.path.is_pattern else "branch"
            found.append(crossing._replace(kind=kind))
        return found

    def later_waves(self, count: int) -> Iterator[Crossing]:
        """Where the second wave starts to grow, then the third, and so on."""
        for rank in range(1, count + 1):
            for crossing in self._roots(partial(self._wave, rank), self._positions):
                if self._ranked(0, crossing.position).value < 0:
                    yield crossing._replace(kind="branch")

    def _system_and_state(self, position: float) -> tuple[System, np.ndarray]:
        state, place = self.path.at(position)
        return self._family.at(place), state

    def _spectrum_at(self, position: float) -> tuple[np.ndarray, np.ndarray, float, float]:
        system, state = self._system_and_state(position)
        found, speed = stability(system, state), typical_rate(system, state)
        if not found.is_certain:
            self.warnings.setdefault("an eigenvalue near the imaginary axis did not converge", position)
        least = _NEUTRAL if self._family.has_hidden_totals else 0.0
        if self.path.is_pattern and system.grid is not None and system.grid.periodic:
            least = _SLIDING
        roots, growing = (z[np.abs(z) >= least * speed] for z in (found.eigenvalues, found.growing))
        return roots[:_KEPT], growing, system.time_order, speed

    def _stability(self, position: float) -> TestValue:
        """Positive just if the state is unstable."""
        roots, growing, order, speed = self._spectrum(position)
        is_stable = self._is_stable_at[position] = not (_margins(growing, order) > 0).any()
        if not len(roots := roots if is_stable else growing):
            return TestValue(-speed)
        margins = _margins(roots, order)
        margin = min(margins.max(), -_NEUTRAL * speed) if is_stable else margins.max()
        return TestValue(float(margin), complex(roots[margins.argmax()]))

    def _eigenvalues_at(self, position: float) -> tuple[np.ndarray, np.ndarray]:
        """The margins of those present from right to left, and their eigenvalues."""
        (system, state), present = self._system_and_state(position), self.path.corrector.present
        speed = typical_rate(system, state)
        build = whole_matrix if self._family.is_small else uniform_matrix
        kept = present.ravel() if self._family.is_small else present[:, 0]
        matrix = build(system.jacobian(0.0, state), system.groups, state, speed)[np.ix_(kept, kept)]
        roots = np.linalg.eigvals(matrix).astype(complex)
        if self._family.has_hidden_totals:
            roots[np.abs(roots).argmin()] = -speed
        # Symmetry makes real eigenvalues double, and round-off parts them.
        roots = np.where(np.abs(roots.imag) > _NEUTRAL * speed, roots, roots.real)
        margins = _margins(roots, system.time_order) - _NEUTRAL * speed
        order = np.argsort(-margins)
        return margins[order], roots[order]

    def _ranked(self, rank: int, position: float) -> TestValue:
        margins, roots = self._eigenvalues(position)
        return TestValue(float(margins[rank]), complex(roots[rank]))

    def _wave(self, rank: int, position: float) -> TestValue:
        roots, _, _, speed = self._spectrum(position)
        real = roots[roots.imag == 0].real
        return TestValue(float(real[rank]) if len(real) > rank else -speed)

    def _growth(self, members: np.ndarray, position: float) -> TestValue:
        system, state = self._system_and_state(position)
        return TestValue(invader(system, state, members)[0] - _NEUTRAL * typical_rate(system, state))

    def _roots(
        self,
        test: TestFunction,
        positions: list[float],
        explained: Sequence[float] = (),
        tolerance: float = _TOLERANCE,
    ) -> Iterator[Crossing]:
        seen: dict[float, TestValue] = {}

        def value(position: float) -> float:
            if position not in seen:
                seen[position] = test(position)
            return seen[position].value

        for _ in range(_HALVINGS + 1):
            for position in positions:
                try:
                    value(position)
                except ComputationError as error:
                    self.warnings.setdefault(str(error).rstrip("."), position)
            positions = _near_misses({at: seen[at].value for at in sorted(seen)})
        for low, high in pairwise(sorted(seen)):
            rises = value(high) > 0
            if (value(low) > 0) != rises and not any(low <= at <= high for at in explained):
                # Next to a branch point Newton's method may fail, and the bracket is then all there is.
                with suppress(ComputationError):
                    scipy.optimize.brentq(value, low, high, xtol=tolerance)
                yield self._located({at: seen[at] for at in sorted(seen) if low <= at <= high}, rises)

    def _located(self, seen: dict[float, TestValue], rises: bool) -> Crossing:
        (low, left), (high, right) = next(
            (a, b) for a, b in pairwise(seen.items()) if (a[1].value > 0) != (b[1].value > 0)
        )
        size = max(abs(found.value) for found in seen.values())
        nearest = low if abs(left.value) < abs(right.value) or self.path.is_corner(high) else high
        growing = right if rises else left
        if high - low > _BESIDE and abs(seen[nearest].value) > _ROUGH * size:
            self.warnings.setdefault("a critical point could not be located within its step", nearest)
        return Crossing("", nearest, rises, growing.root)


def _near_misses(margins: dict[float, float]) -> list[float]:
    """Two roots can hide between positions, where a function turns towards 0 and back."""
    at, values, more = list(margins), list(margins.values()), []
    for k, (a, b, c) in enumerate(zip(values, values[1:], values[2:], strict=False)):
        if a * b > 0 and b * c > 0 and abs(b) < min(abs(a), abs(c)) and abs(b) < max(abs(a - b), abs(c - b)):
            more += [(at[k] + at[k + 1]) / 2, (at[k + 1] + at[k + 2]) / 2]
    return more
