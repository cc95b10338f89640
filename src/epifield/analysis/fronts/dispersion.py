"""The growth rate s(λ) of a few infected whose density falls as exp(−λ e·x), and the least s(λ)/λ.

That is the linear spreading speed, in uniform and periodic media alike (Weinberger, J. Math. Biol. 45, 2002).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import scipy
from scipy import sparse

from ...errors import ComputationError, InputError
from ...model.formulas.expression import (
    NONLOCAL,
    REDUCTIONS,
    ZERO,
    Node,
    build,
    leaves,
    rewrite,
    state,
    total,
    walk,
)
from ...model.model import Flow, Model
from ...model.variants import linearised
from ...solvers.eigen.characteristic import real_root
from ...solvers.eigen.perron import matrix_bound
from ...space.space import WellMixed
from ...system.algebra.delayed import DelayedJacobian, delayed_jacobian
from ...system.algebra.jacobian import Jacobian
from ...system.system import System
from ...system.values.profiles import radial_kernel
from ...system.values.scope import Scope
from ..reproduction.disease_free import DiseaseFree, disease_free
from ..reproduction.moving_infected import check_movement
from ..reproduction.seasonal import Seasonal, periodic_disease_free
from ..reproduction.seasonal_delays import DelayedSeasonal
from .medium import Medium, constant
from .tails import KernelTail, on_exponential

# The search for the best decay rate doubles it so often. Where nothing spreads out, the best is infinite.
_MOST_DOUBLINGS, _DOUBLINGS_WITHOUT_SPREAD = 60, 12
# Above this size, a matrix with kernels is too slow.
_LARGEST_DENSE = 3000


def dispersion(medium: Medium, model: Model) -> "Dispersion":
    return (_Uniform if medium.is_uniform else _Periodic)(medium, model)


def kernels_in(
    scope: Scope, flows: Sequence[Flow], infected: Collection[str], dimension: int
) -> dict[str, KernelTail]:
    """The kernels through which the infected act in these flows."""
    distant = [
        node
        for node in walk(flow.rate for flow in flows)
        if node.op in NONLOCAL and set(leaves(node, "state")) & set(infected)
    ]
    if any(node.op in REDUCTIONS for node in distant):
        raise InputError(
            "through a sum over the domain the infection reaches everywhere at once, so it has no front",
            "Use a kernel in place of integral, mean, sup or inf.",
            scope.model.place("[model] flows"),
        )
    return {node.label: KernelTail(scope, node.label, dimension) for node in distant}


class Dispersion(ABC):
    """The dispersion relation of one set of infected compartments that all feed each other.

    `heavy_tails` names what has no moment generating function. `hosts` is the disease-free state by name.
    """

    hosts: dict[str, np.ndarray]

    def __init__(self, medium: Medium, model: Model) -> None:
        self.medium, self.infected = medium, model.infected
        self._scope = medium.on(medium.period, model).scope
        self.heavy_tails: list[str] = []
        self._model = self._with_jumps_as_flows(linearised(model, 1.0))
        self.kernels = kernels_in(self._scope, self._model.all_flows, self.infected, medium.period.dimension)
        self.heavy_tails += [f"the kernel {name}" for name, tail in self.kernels.items() if not tail.limit]
        self._moves = {n: move for n, move in self._model.movement.items() if n in model.infected}

    def _has_infected(self, node: Node) -> bool:
        return bool(set(leaves(node, "state")) & set(self.infected))

    def _with_jumps_as_flows(self, model: Model) -> Model:
        """Then all that is left of movement goes from cell to neighbouring cell."""
        movement, flows = dict(model.movement), list(model.flows)
        for name in model.infected:
            if name not in movement:
                continue
            move, entry = movement[name], f"[movement] {name}"
            if any(self._has_infected(potential) for _, potential in move.cross):
                raise InputError(
                    "with cross-diffusion among the infected there is no linear speed",
                    "Use taxis in its place, or simulate.",
                    model.place(f"{entry}.cross"),
                )
            if move.law is None:
                continue
            effect = on_exponential(self._scope, name, move)
            if effect.same_as == move.law:
                continue
            rate = move.rate if effect.same_as else ZERO
            movement[name] = replace(move, law=effect.same_as, rate=rate, numbers={}, kernels={})
            if effect.kernel and radial_kernel(self._scope, move.kernels[effect.kernel]).scale:
                arrivals = build("kernel", state(name), label=move.kernels[effect.kernel])
                change = build("mul", move.rate, build("sub", arrivals, state(name)))
                flows.append(Flow(None, name, change, entry))
            elif effect.heavy_tail and move.rate is not ZERO:
                self.heavy_tails.append(f"{effect.heavy_tail} of {name}")
        return replace(model, movement=movement, flows=tuple(flows))

    @abstractmethod
    def growth(self, slope: np.ndarray) -> float:
        """That of exp(−slope·x)."""

    @property
    def spreads_out(self) -> bool:
        """While they are few, that is: a diffusion rate may vanish with the infected."""
        rates = (build("mul", move.rate, move.response) for move in self._moves.values() if move.law)
        return bool(self.kernels) or any(rate is not ZERO for rate in rates)

    @property
    def limit(self) -> float:
        """The greatest decay rate that its kernels can average."""
        return min((kernel.limit for kernel in self.kernels.values()), default=math.inf)

    @property
    def first_decay(self) -> float:
        """Where a search among decay rates begins."""
        scales = [kernel.scale for kernel in self.kernels.values()]
        return min(0.2 / max([*self.medium.period.spacing, *scales]), self.limit / 4)

    @property
    def most_doublings(self) -> int:
        return _MOST_DOUBLINGS if self.spreads_out else _DOUBLINGS_WITHOUT_SPREAD

    def least_speed(self, direction: np.ndarray) -> tuple[float, float]:
        """And the decay rate that has it. The infection must grow, and have no heavy tail."""

        @cache
        def speed(decay: float) -> float:
            return self.growth(decay * direction) / decay

        limit, decay = self.limit, self.first_decay
        factor = 2.0 if speed(2 * decay) < speed(decay) else 0.5
        for _ in range(_MOST_DOUBLINGS if factor < 1 else self.most_doublings):
            if factor * decay >= limit or speed(factor * decay) >= speed(decay):
                ends = math.log(decay / 2), math.log(min(2 * decay, limit))
                best = scipy.optimize.minimize_scalar(
                    lambda u: speed(math.exp(u)), bounds=ends, options={"xatol": 1e-5}
                )
                return float(best.fun), math.exp(best.x)
            decay *= factor
        if self.spreads_out:
            raise ComputationError("No decay rate gives a least speed. Use simulate.")
        # The speed falls to that of the drift, as 1/decay.
        limiting = 2 * speed(decay) - speed(decay / 2)
        is_standing = abs(limiting) <= 1e-6 * abs(speed(decay))
        return 0.0 if is_standing else limiting, math.inf

    def _free(self, system: System) -> DiseaseFree:
        free = periodic_disease_free(system) if system.is_periodic else disease_free(system)
        self.hosts = {system.names[row]: free.state[row] for row in free.rows}
        return free

    def _reactions(self, system: System, free: DiseaseFree) -> DelayedJacobian:
        rates = system.model.only(self.infected).net_rates()
        found = delayed_jacobian(system.scope, rates, self.infected, system.lags, free.state)
        if any(part.is_singular for part in found.parts):
            raise InputError(
                "a rate rises infinitely steeply from zero infected, so there is no linear speed",
                "Use simulate.",
                system.model.place("[model] flows"),
            )
        if found.has_negative_delayed_term:
            raise InputError(
                "a delayed term lowers the growth of the infected, so the linear speed is not known",
                "Use simulate.",
                system.model.place("[model] flows"),
            )
        return found


class _Floquet(Seasonal):
    """The growth rate alone."""

    def _divisor(self, rate: float) -> float:
        return math.nan


class _DelayedFloquet(_Floquet, DelayedSeasonal):
    pass


class _Uniform(Dispersion):
    """On an exponential, movement and kernels are mere factors. So it is the growth of a well-mixed model."""

    def __init__(self, medium: Medium, model: Model) -> None:
        super().__init__(medium, model)

        def lumped(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op == "kernel" and self._has_infected(node):
                return build("mul", constant(f"gain of {node.label}"), args[0])
            return args[0] if node.op in NONLOCAL else None

        flows = list(self._model.flows)
        for name, move in self._moves.items():
            parts = [build("mul", v, constant(f"slope {axis}")) for axis, v in enumerate(move.drift)]
            if move.law:
                parts.append(build("mul", build("mul", move.rate, move.response), constant("slope squared")))
            flows.append(Flow(None, name, build("mul", total(parts), state(name)), f"[movement] {name}"))
        mixed = replace(self._model, flows=tuple(flows), movement={})
        self._mixed = mixed.rewritten(lambda node: rewrite(node, lumped))
        self._disease_free = self._free(self._system(np.zeros(medium.period.dimension)))

    def _system(self, slope: np.ndarray) -> System:
        decay = float(np.linalg.norm(slope))
        values = {f"slope {axis}": part for axis, part in enumerate(slope)} | {"slope squared": decay**2}
        values |= {f"gain of {name}": tail.moment_generating(decay) for name, tail in self.kernels.items()}
        known = {**self.medium.values, **{name: np.float64(value) for name, value in values.items()}}
        return replace(self.medium, values=known).on(WellMixed(), self._mixed)

    def growth(self, slope: np.ndarray) -> float:
        system, free = self._system(slope), self._disease_free
        if free.period:
            return (_DelayedFloquet if any(system.lags.values()) else _Floquet)(system, free).growth[0]
        found = self._reactions(system, free)
        parts = [sparse.csr_array(part.dense) for part in found.parts]
        return _characteristic_root(parts, found.lags)


class _Periodic(Dispersion):
    """The Perron root on one period, with each link weighted by the exponential over its length."""

    def __init__(self, medium: Medium, model: Model) -> None:
        super().__init__(medium, model)
        system = self._system = medium.on(medium.period, self._model)
        if system.is_periodic or (free := self._free(system)).period:
            raise InputError(
                "the medium changes in both space and time, and no speed is worked out for that",
                "Use simulate with --arrival.",
                model.place("[model] period"),
            )
        if self.kernels and len(self.infected) * system.space.size > _LARGEST_DENSE:
            raise InputError(
                f"a period of the medium has {system.space.size:,} cells, too many for a speed with kernels",
                f"Use at most {_LARGEST_DENSE // len(self.infected):,}.",
                model.place("[domain] cells"),
            )
        check_movement(system, free)
        self._jacobians, laws = self._reactions(system, free), system.laws(0.0)
        moving = Jacobian(system.space, tuple(laws[row] for row in system.rows(self.infected)), {})
        if system.fluxes.nonlinear:
            moving = moving.plus(system.fluxes.linearised(0.0, free.state, self.infected), 1.0)
        self._links = moving.entries

    def growth(self, slope: np.ndarray) -> float:
        grid, count = self.medium.period, len(self.infected)
        kernels = {
            id(self._system.scope.kernel(name)): r.tilted(grid, slope) for name, r in self.kernels.items()
        }
        parts = [_assembled(part, kernels) for part in self._jacobians.parts]
        rows, columns, values = self._links
        shape = np.array(grid.shape)[:, None]
        ends = [np.array(np.unravel_index(index // count, grid.shape)) for index in (rows, columns)]
        steps = (ends[0] - ends[1] + shape // 2) % shape - shape // 2
        places = tuple(index % count * grid.size + index // count for index in (rows, columns))
        links = values * np.exp(slope * grid.spacing @ steps)
        parts[0] = parts[0] + sparse.csr_array((links, places), shape=parts[0].shape)
        return _characteristic_root(parts, self._jacobians.lags)


def _assembled(jacobian: Jacobian, kernels: Mapping[int, np.ndarray]) -> sparse.csr_array:
    """Compartment by compartment, with these matrices for its reaches."""
    count, cells = jacobian.shape
    variables = [sparse.eye_array(cells, count * cells, k=row * cells, format="csr") for row in range(count)]

    def equation(index: int) -> sparse.csr_array:
        terms = (
            sparse.diags_array(np.broadcast_to(value, cells)) @ variables[j]
            for (i, j), value in jacobian.blocks.items()
            if i == index
        )
        return sum(terms, sparse.csr_array((cells, count * cells)))

    for index, reach in enumerate(jacobian.reaches, start=count):
        variables.append(sparse.csr_array(kernels[id(reach)] @ equation(index)))
    return sparse.vstack([equation(row) for row in range(count)], format="csr")


def _characteristic_root(parts: Sequence[sparse.csr_array], lags: Sequence[float]) -> float:
    """The s that is the spectral bound of J0 + Σ exp(−sτ) Jτ."""

    def bound(rate: float) -> float:
        late = (math.exp(-rate * lag) * part for lag, part in zip(lags, parts[1:], strict=True))
        if (found := matrix_bound(sum(late, parts[0]))) is None:
            raise ComputationError("The growth rate at the front's edge did not converge. Try fewer cells.")
        return found

    root = real_root(bound, lags)
    # A root too far left to be found dies out at least this fast.
    return -100 / max(lags) if root is None else root
