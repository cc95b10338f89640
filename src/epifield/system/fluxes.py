"""The movement that no linear operator holds: fluxes that depend on the state, and what the edge supplies."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import ComputationError, EpifieldError, InputError
from ..model.formulas.derivative import partial
from ..model.formulas.expression import ZERO, Node, build, state, total
from ..space.transport import Transport
from .algebra.jacobian import Jacobian
from .flux import Flux, diffusion_of
from .movement import LinearMovement
from .values.program import Program
from .values.scope import Scope

# Newton's method leaves a uniform density this nonuniform. Linearised as uniform, its modes stand alone.
_UNIFORM = 1e-8
# A rate of diffusion this far below 0, against the largest, is no round-off.
_BACKWARD = 1e-9
# Where compartments drive each other in a circle, each cell costs an eigenvalue problem.
_SAMPLE = 4000
# The state moves on between two looks at how stiff its fluxes are.
_MARGIN = 1.15
# Beyond this Péclet number the scheme adds a third to the rate of diffusion.
_RESOLVED = 2.0
# A run takes its first rates a hair after t = 0.
_START = 1e-9


class Spread(NamedTuple):
    """As an operator's `bound` and `advection`."""

    bound: float = 0.0
    advection: float = 0.0


class Fluxes:
    """A term that is false if it has nothing to add."""

    def __init__(
        self,
        scope: Scope,
        movement: LinearMovement,
        seen: Callable[[np.ndarray], np.ndarray],
        is_signed: bool,
    ) -> None:
        """`seen` gives a state as formulas see it."""
        self._seen = seen
        self._scope, self._movement, self._is_signed = scope, movement, is_signed
        movers = [mover for mover in movement.movers if mover]
        self.nonlinear = [mover.flux for mover in movers if mover.flux and mover.is_nonlinear]
        self._fed = [
            flux
            for mover in movers
            if (flux := mover.flux) and not mover.is_nonlinear and flux.movement.is_fed
        ]
        # A look at the spread is followed by one at the resolution, and each would cost a few fused steps.
        self._inspected: tuple[float, np.ndarray, dict[Flux, tuple[float, int]]] | None = None

    def __bool__(self) -> bool:
        return bool(self.nonlinear or self._fed)

    def add_rates(self, t: float, state: np.ndarray, out: np.ndarray) -> None:
        for flux in self._fed:
            out[flux.row] += flux.at(t).transport.inflow
        seen = self._seen(state) if self.nonlinear else state
        for flux in self.nonlinear:
            out[flux.row] += flux.rates(t, state, seen)

    def linearised(self, t: float, state: np.ndarray, names: Sequence[str] | None = None) -> Jacobian:
        """For all compartments, or among these."""
        names = names or self._scope.model.compartments
        is_uniform = np.ptp(state, axis=1, keepdims=True) <= _UNIFORM * np.abs(state).max(
            axis=1, keepdims=True
        )
        seen = self._seen(np.where(is_uniform, state.mean(axis=1, keepdims=True), state))
        result = Jacobian(self._scope.space, (None,) * len(names), {})
        for flux in self.nonlinear:
            if flux.name in names:
                result = result.plus(flux.linearised(t, seen, names), 1.0)
        return result

    @cached_property
    def _matrix(self) -> tuple[list[tuple[int, int]], Program]:
        """The places and values of D in u' = ∇·(D ∇u) + terms of lower order."""
        names = self._scope.model.compartments
        entries = {
            (flux.row, j): _diffusivity(flux, name) for flux in self.nonlinear for j, name in enumerate(names)
        }
        entries = {key: node for key, node in entries.items() if node is not ZERO}
        return list(entries), Program(self._scope, list(entries.values()))

    def _rates_of_diffusion(self, t: float, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of D, with a row for each flux and a column for each of some cells. And those
        cells.
        """
        (keys, program), rows, size = self._matrix, [flux.row for flux in self.nonlinear], densities.shape[1]
        matrix = np.zeros((len(rows), len(rows), size))
        for (i, j), value in zip(keys, program(t, densities), strict=True):
            if j in rows:
                matrix[rows.index(i), rows.index(j)] = np.nan_to_num(value, posinf=0, neginf=0)
        if not any(i != j and j in rows for i, j in keys):
            return matrix.diagonal().T, np.arange(size)
        extremes = np.append(matrix.argmin(axis=2), matrix.argmax(axis=2))
        cells = np.append(np.arange(0, size, size // _SAMPLE | 1), extremes)
        return np.linalg.eigvals(np.moveaxis(matrix[..., cells], 2, 0)).T, cells

    def spread(self, t: float, state: np.ndarray) -> Spread:
        """That of all movement, at this state. It raises if diffusion runs backwards there."""
        laws, seen = self._movement.operators(t), self._seen(state)
        advection = max((law.advection for law in laws if law), default=0.0)
        if not self.nonlinear:
            return Spread(0.0, advection)
        frozen = self.finite(t, seen, f" at t = {t:.6g}")
        beside = max(law.bound if (law := laws[flux.row]) else 0.0 for flux in self.nonlinear)
        rates = self._forward(t, seen)
        self._inspected = t, state, {f: each.peclet for f, each in zip(self.nonlinear, frozen, strict=True)}
        # The least circle through 0 that holds a complex eigenvalue has this diameter.
        reach = np.abs(rates) ** 2 / np.maximum(rates.real, 0.1 * np.abs(rates) + 1e-300)
        shortest_wave = sum(4 / step**2 for step in frozen[0].grid.spacing)
        bound = _MARGIN * max(float(reach.max()) * shortest_wave, *(each.bound for each in frozen)) + beside
        advection = max(advection, *(each.advection for each in frozen))
        if rates.imag.any():
            advection = max(advection, bound / 2)
        return Spread(bound, advection)

    def finite(self, t: float, densities: np.ndarray, when: str) -> list[Transport]:
        """The fluxes that depend on the state, at this one. It raises if one is no number."""
        found = []
        for flux in self.nonlinear:
            with np.errstate(all="ignore"):
                frozen = flux.at(t, densities)
                size = frozen.transport.bound + (0 if frozen.cross is None else frozen.cross.sum())
                if not np.isfinite(size) and np.isfinite(densities).all():
                    cell = np.isfinite(flux.rates(t, densities, densities)).argmin()
                    cause = f"the flux is not a finite number{self._scope.space.at(int(cell))}{when}"
                    remedy = "Look for a division by an empty compartment, or a root or logarithm of one."
                    raise self._failure(t, flux.name, cause, f"{remedy} A floor helps, as in 1/(I + 1e-6).")
            found.append(frozen.transport)
        return found

    def check_edges(self) -> None:
        """A density or a loss on the edge binds a flux only through its rate of diffusion."""
        for flux in self.nonlinear:
            name, edges = flux.name, [flux.movement.edge(border.side) for border in flux.faces.borders]
            is_bound = any(edge.kind == "value" or edge.loss is not ZERO for edge in edges)
            if is_bound and not flux.diffusion and _diffusivity(flux, name) is not ZERO:
                raise InputError(
                    f"{name} spreads down its own slope with no law of diffusion, so it cannot meet its edge",
                    f'Write that part as the law "fick": taxis = {{ {name} = "-c" }} is rate = "c*{name}".',
                    self._scope.model.place(f"[movement] {name}"),
                )

    def _failure(self, t: float, names: str, cause: str, remedy: str) -> EpifieldError:
        if t == 0:
            return InputError(cause, remedy, self._scope.model.place(f"[movement] {names}"))
        return ComputationError(f"For {names}, {cause}. {remedy}")

    def _forward(self, t: float, densities: np.ndarray) -> np.ndarray:
        rates, cells = self._rates_of_diffusion(t, densities)
        if self._is_signed or rates.real.min() >= -_BACKWARD * np.abs(rates).max():
            return rates
        which, place = np.unravel_index(rates.real.argmin(), rates.shape)
        is_coupled = len(cells) != densities.shape[1]
        names = " and ".join(
            flux.name for flux in (self.nonlinear if is_coupled else [self.nonlinear[which]])
        )
        cause = (
            f"diffusion runs backwards at t = {t:.6g}{self._scope.space.at(cells[place])}: "
            f"its rate, all terms together, is {rates.real.min():.3g}, and such an equation has no solution"
        )
        remedy = "Raise the rate, weaken the attraction, or let it act through a kernel, as in K(I)."
        raise self._failure(t, names, cause, remedy)

    def unresolved(self, t: float, state: np.ndarray) -> dict[str, str]:
        """For each compartment whose drift or taxis is too strong for the grid, a warning."""
        if self.nonlinear and not (
            self._inspected and self._inspected[0] == t and self._inspected[1] is state
        ):
            self.spread(t, state)
        found, known = {}, self._inspected[2] if self._inspected else {}
        for flux in (mover.flux for mover in self._movement.movers if mover and mover.flux):
            number, cell = known.get(flux) or flux.at(t).transport.peclet
            if number > _RESOLVED:
                when = f" at t = {t:.4g}" if t > _START else ""
                found[flux.name] = _too_coarse(flux, number, self._scope.space.at(cell) + when)
        return found


def _diffusivity(flux: Flux, name: str) -> Node:
    """The coefficient of one compartment's gradient in a flux."""
    move, density, other = flux.movement, state(flux.name), state(name)
    rate = build("mul", move.rate, move.response) if diffusion_of(move) else ZERO
    own = [rate] if name == flux.name else []
    if flux.diffusion == "inside":
        own.append(build("times", density, partial(rate, other)))
    crossing = [build("times", d, partial(of, other)) for d, of in move.cross]
    seeking = [build("times", build("mul", c, density), partial(of, other)) for c, of in move.taxis]
    return build("sub", total(own + crossing), total(seeking))


def _too_coarse(flux: Flux, peclet: float, where: str) -> str:
    what = " and ".join(key for key in ("drift", "taxis") if getattr(flux.movement, key))
    head = f"The grid does not resolve the {what} of {flux.name}{where}"
    if peclet == np.inf:
        return (
            f"{head}: with next to no diffusion beside it, the grid smears {flux.name} as a diffusion of "
            "speed × cell width / 2 would, and results converge at first order only. Check with more cells."
        )
    warning = " If a finer grid only piles it higher, the solution blows up." if flux.movement.taxis else ""
    return (
        f"{head}: a cell's Péclet number is {peclet:.3g}, so the grid smears {flux.name}. "
        f"Use {math.ceil(peclet / _RESOLVED)} times as many cells along each axis, or more.{warning}"
    )
