"""The growth rate s(λ) of a few infected whose density falls as exp(−λ e·x), and the least s(λ)/λ.

That is the linear spreading speed, in uniform and periodic media alike (Weinberger, J. Math. Biol. 45, 2002).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse.linalg import spsolve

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
from ...space.laws import LAWS
from ...space.space import WellMixed
from ...system.algebra.delayed import DelayedJacobian, delayed_jacobian
from ...system.algebra.jacobian import Jacobian
from ...system.system import System
from ...system.values.scope import Scope
from ..reproduction.disease_free import DiseaseFree, disease_free
from ..reproduction.moving_infected import check_movement
from ..reproduction.seasonal import Seasonal, periodic_disease_free
from ..reproduction.seasonal_delays import DelayedSeasonal
from .medium import Medium, constant
from .tails import Reach

# The search for the best decay rate doubles it so often. Where nothing spreads out, the best is infinite.
_MOST_DOUBLINGS, _DOUBLINGS_WITHOUT_SPREAD = 60, 12
# A matrix of up to the first size gives all its eigenvalues. Above the second, one with kernels is too slow.
_SMALL, _LARGEST_DENSE = 40, 3000
_MOST_SHIFTS = 200


def dispersion(medium: Medium, model: Model) -> "Dispersion":
    return (_Uniform if medium.is_uniform else _Periodic)(medium, model)


def reaches_in(
    scope: Scope, flows: Sequence[Flow], infected: Collection[str], dimension: int
) -> dict[str, Reach]:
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
    return {node.label: Reach(scope, node.label, dimension) for node in distant}


class Dispersion(ABC):
    """For one set of infected compartments that all feed each other.

    `heavy` names what has heavy tails, `lengths` are the scales of the kernels, and `hosts` the disease-free
    state by compartment.
    """

    hosts: dict[str, np.ndarray]

    def __init__(self, medium: Medium, model: Model) -> None:
        self.medium, self.infected = medium, model.infected
        self._scope = medium.on(medium.period, model).scope
        self.heavy: list[str] = []
        self._model = self._with_jumps_as_flows(linearised(model, 1.0))
        self.reaches = reaches_in(self._scope, self._model.all_flows, self.infected, medium.period.dimension)
        self.heavy += [f"the kernel {name}" for name, reach in self.reaches.items() if not reach.limit]
        self._moves = {n: move for n, move in self._model.movement.items() if n in model.infected}

    def _has_infected(self, node: Node) -> bool:
        return bool(set(leaves(node, "state")) & set(self.infected))

    def _with_jumps_as_flows(self, model: Model) -> Model:
        """Then all that is left of movement goes from cell to neighbouring cell."""
        movement, flows = dict(model.movement), list(model.flows)
        for name in (name for name in model.infected if name in movement):
            move, entry = movement[name], f"[movement] {name}"
            if any(self._has_infected(potential) for _, potential in move.cross):
                raise InputError(
                    "with cross-diffusion among the infected there is no linear speed",
                    "Use taxis in its place, or simulate.",
                    model.place(f"{entry}.cross"),
                )
            if move.law is None or LAWS[move.law].diffusion:
                continue
            movement[name] = replace(move, law=None, rate=ZERO, numbers={}, kernels={})
            if move.law == "jump":
                kernel = move.kernels["kernel"]
                if self._scope.number(model.kernels[kernel].scale, f"[kernels] {kernel}.scale"):
                    change = build("sub", build("kernel", state(name), label=kernel), state(name))
                    flows.append(Flow(None, name, build("mul", move.rate, change), entry))
            elif move.law != "levy":
                raise InputError(
                    f"the law '{move.law}' has no speed yet", "Use simulate.", model.place(entry)
                )
            elif self._scope.number(move.numbers["power"], f"{entry}.power") == 1:
                movement[name] = replace(move, law="fick", numbers={})
            elif move.rate is not ZERO:
                self.heavy.append(f"the Lévy flights of {name}")
        return replace(model, movement=movement, flows=tuple(flows))

    @abstractmethod
    def growth(self, slope: np.ndarray) -> float:
        """That of exp(−slope·x)."""

    @property
    def spreads_out(self) -> bool:
        """While they are few, that is: a diffusion rate may vanish with the infected."""
        rates = (build("mul", move.rate, move.response) for move in self._moves.values() if move.law)
        return bool(self.reaches) or any(rate is not ZERO for rate in rates)

    @property
    def limit(self) -> float:
        """The greatest decay rate that its kernels can average."""
        return min((reach.limit for reach in self.reaches.values()), default=math.inf)

    @property
    def first_decay(self) -> float:
        """Where a search among decay rates begins."""
        scales = [reach.scale for reach in self.reaches.values()]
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
        return limiting * (abs(limiting) > 1e-6 * abs(speed(decay))), math.inf

    def _free(self, system: System) -> DiseaseFree:
        free = periodic_disease_free(system) if system.is_periodic else disease_free(system)
        self.hosts = {system.names[row]: free.state[row] for row in free.rows}
        return free

    def _reactions(self, system: System, free: DiseaseFree) -> DelayedJacobian:
        rates = system.model.only(self.infected).net_rates()
        found = delayed_jacobian(system.scope, rates, self.infected, system.lags, free.state)
        if any(part.is_singular for part in (found.present, *found.delayed)):
            raise InputError(
                "a rate rises infinitely steeply from zero infected, so there is no linear speed",
                "Use simulate.",
                system.model.place("[model] flows"),
            )
        if any(np.min(value) < 0 for part in found.delayed for value in part.lumped().values()):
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
        values |= {f"gain of {name}": reach.gain(decay) for name, reach in self.reaches.items()}
        known = {**self.medium.values, **{name: np.float64(value) for name, value in values.items()}}
        return replace(self.medium, values=known).on(WellMixed(), self._mixed)

    def growth(self, slope: np.ndarray) -> float:
        system, free = self._system(slope), self._disease_free
        if free.period:
            return (_DelayedFloquet if any(system.lags.values()) else _Floquet)(system, free).growth[0]
        found = self._reactions(system, free)
        parts = [sparse.csr_array(part.dense) for part in (found.present, *found.delayed)]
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
        if self.reaches and len(self.infected) * system.space.size > _LARGEST_DENSE:
            raise InputError(
                f"a period of the medium has {system.space.size:,} cells, too many for a speed with kernels",
                f"Use at most {_LARGEST_DENSE // len(self.infected):,}.",
                model.place("[domain] cells"),
            )
        check_movement(system, free)
        self._found, laws = self._reactions(system, free), system.laws(0.0)
        moving = Jacobian(system.space, tuple(laws[row] for row in system.rows(self.infected)), {})
        if system.fluxes.nonlinear:
            moving = moving.plus(system.fluxes.linearised(0.0, free.state, self.infected), 1.0)
        self._links = moving.entries

    def growth(self, slope: np.ndarray) -> float:
        grid, count = self.medium.period, len(self.infected)
        kernels = {
            id(self._system.scope.kernel(name)): r.tilted(grid, slope) for name, r in self.reaches.items()
        }
        parts = [_assembled(part, kernels) for part in (self._found.present, *self._found.delayed)]
        rows, columns, values = self._links
        shape = np.array(grid.shape)[:, None]
        ends = [np.array(np.unravel_index(index // count, grid.shape)) for index in (rows, columns)]
        steps = (ends[0] - ends[1] + shape // 2) % shape - shape // 2
        places = tuple(index % count * grid.size + index // count for index in (rows, columns))
        links = values * np.exp(slope * grid.spacing @ steps)
        parts[0] = parts[0] + sparse.csr_array((links, places), shape=parts[0].shape)
        return _characteristic_root(parts, self._found.lags)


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
    """The s that is the spectral bound of J0 + Σ exp(−sτ) Jτ. That falls with s, as no Jτ is negative."""

    def excess(rate: float) -> float:
        late = (math.exp(-rate * lag) * part for lag, part in zip(lags, parts[1:], strict=True))
        return _spectral_bound(sum(late, parts[0])) - rate

    first = excess(0.0)
    far = max(first, -100 / max(lags, default=math.inf)) if lags else first
    return (
        scipy.optimize.brentq(excess, 0, far, xtol=1e-300, rtol=1e-11)
        if lags and first * excess(far) < 0
        else far
    )


def _spectral_bound(matrix: sparse.csr_array) -> float:
    """By Noda's iteration (Numer. Math. 17, 1971), whose shifts are upper bounds."""
    size = matrix.shape[0]
    if size <= _SMALL:
        return float(np.linalg.eigvals(matrix.toarray()).real.max())
    solve: Callable[[float, np.ndarray], np.ndarray]
    if matrix.nnz > size**2 / 20:
        dense = matrix.toarray()
        solve = lambda shift, right: np.linalg.solve(shift * np.eye(size) - dense, right)  # noqa: E731
    else:
        solve = lambda shift, right: spsolve(shift * sparse.eye_array(size) - matrix, right)  # noqa: E731
    vector, noise = np.ones(size), 1e-13 * float(abs(matrix).max())
    shift = float((matrix @ vector).max())
    for _ in range(_MOST_SHIFTS):
        shift += 10 * noise
        image = solve(shift, vector)
        if not image.min() >= -1e-9 * image.max():
            break
        image = np.maximum(image, 1e-200 * image.max())
        if (gap := vector.sum() / image.sum()) < 1e-7 * abs(shift) + 100 * noise:
            return float(shift - gap)
        shift, vector = shift - (vector / image).min(), image / image.max()
    raise ComputationError("The growth rate at the front's edge did not converge. Try fewer cells.")
