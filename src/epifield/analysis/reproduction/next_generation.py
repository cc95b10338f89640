"""The infected part of a system, linearised at its disease-free state."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...errors import ComputationError, InfiniteR0Error, InputError
from ...model.delays import emptied_by_delays
from ...model.variants import mere_counts, split_infections
from ...solvers.eigen.perron import perron_root
from ...system.algebra.delayed import DelayedJacobian, delayed_jacobian
from ...system.algebra.jacobian import STRONG_DRIFT, Jacobian, Linearisation
from ...system.algebra.pencil import Pencil
from ...system.algebra.spectral_bound import CLEARANCE, Growth, spectral_bound
from ...system.scales import stacked
from ...system.system import System
from ..setup import discretise
from .disease_free import DiseaseFree
from .growth import growth_rate

# On larger grids the mode of a grid four times as coarse is a cheap first guess. Drift needs one sooner.
_GUESS_FROM, _DRIFT_GUESS_FROM = 100_000, 40_000
# Products of two modes that are known to nine digits of their largest values, and of all their values.
_LEAST_OVERLAP, _LEAST_OVERLAP_BY_PIVOTS = 1e-5, 1e-250
# In one delay or one stay, whichever is longer. R0 errs by this share, and its round-off is 1e-16 over the
# growth in one delay, which is therefore at least the second share of it.
_SLOW_GROWTH, _LEAST_SHARE = 1e-8, 1e-2
# The round-off that so slow a growth leaves in a generation, as a share of its greatest value.
_SIGN_ERROR = 1e-5


class NextGeneration:
    """R0 as the spectral radius of V⁻¹F, for a system whose rates do not change in time.

    `gains` is F, and `transitions` is −V.
    """

    def __init__(self, system: System, free: DiseaseFree, guess: np.ndarray | None = None) -> None:
        self.system, self.disease_free = system, free
        #: F and −V.
        self.gains, self.transitions = _linearised_at(system, free.state)
        self._check()
        self._pencil = Pencil(self.gains, self.transitions)
        self._check_what_is_not_counted()
        if self._has_carried_exits:
            self._check_next_generation()
        self._coarse: NextGeneration | None = None
        if guess is None or guess.shape != self.gains.shape:
            guess = self._first_guess()
        self._root = perron_root(self._pencil, None if guess is None else guess.ravel())
        self.value, self.bounds = self._root.value, self._root.bounds
        if self.value > _LEAST_SHARE / _SLOW_GROWTH and has_fixed_stays(system):
            # Only the slow growth has kept it finite.
            raise InfiniteR0Error(
                "the delayed flows let some of the infected stay for ever, so R0 is infinite",
                "Let them repeat all who entered, less those who have died.",
                system.model.place("[model] flows"),
            )
        self.mode = self._root.vector.reshape(self.gains.shape)

    def _first_guess(self) -> np.ndarray | None:
        grid, people = self.system.grid, self.disease_free.state.sum(axis=0)
        if (self.gains.reaches or self.system.space.is_network) and np.ptp(people) > 1e-6 * people.max():
            return np.tile(people, (len(self.gains.laws), 1))
        least = _DRIFT_GUESS_FROM if self._has_strong_drift else _GUESS_FROM
        if grid is None or grid.size < least or grid.dimension < 2:
            return None
        if grid.geography is not None or self.system.model.data:
            return None
        try:
            coarse = discretise(self.system.model, 0.25 * self.system.refinement)
            assert coarse.grid is not None
            state = coarse.grid.resample(self.disease_free.state, grid, order=0)
            self._coarse = NextGeneration(coarse, self.disease_free._replace(state=state))
        except (InputError, ComputationError):
            return None
        return self._refined(self._coarse.mode)

    def _refined(self, mode: np.ndarray) -> np.ndarray:
        """From the coarse grid. Drift makes a mode exponential, so then its logarithm is interpolated."""
        assert self._coarse and self._coarse.system.grid and self.system.grid
        grid, coarse = self.system.grid, self._coarse.system.grid
        if self._has_strong_drift and mode.min() > 0:
            return np.exp(grid.resample(np.log(mode), coarse))
        return grid.resample(mode, coarse)

    @property
    def _guide(self) -> "NextGeneration | None":
        """Under drift one mode is no guess at another, but the same one on the coarse grid is."""
        return self._coarse if self.transitions.domain_peclet else None

    @property
    def _has_strong_drift(self) -> bool:
        return self.transitions.domain_peclet > STRONG_DRIFT

    @property
    def _has_travel(self) -> bool:
        """Whether flows that are no infections reach other cells."""
        return bool(self.transitions.reaches) and not self.system.fluxes.nonlinear

    @property
    def _has_carried_exits(self) -> bool:
        """Whether those who end a fixed stay are taken out where they have got to. Then F is signed."""
        return bool(self.gains.reaches) and has_fixed_stays(self.system)

    def _check_next_generation(self) -> None:
        cases = self._pencil.inverse(0.0)(self._pencil.gain(np.ones(self._pencil.size)))
        if cases.min() < -_SIGN_ERROR * np.abs(cases).max():
            raise self._negative_rate(self.system.model.infected[cases.argmin() // self.system.space.size])

    def _check(self) -> None:
        model = self.system.model
        place = model.place("[model] flows")
        if self.gains.is_singular or self.transitions.is_singular:
            raise InfiniteR0Error(
                "a rate rises infinitely steeply from zero infected, as I^p does for p < 1, "
                "so R0 is infinite",
                "Use equilibrium or simulate for this model.",
                place,
            )
        for (row, _), value in self.gains.lumped().items():
            if np.min(value) < -1e-12 * np.abs(value).max() and not self._has_carried_exits:
                raise self._negative_rate(model.infected[row])
        if self._has_travel:
            # A cell may get more by travel than it loses, so only the check of V as a whole can tell.
            return
        blocks, cells = self.transitions.lumped(), self.system.space.size
        for row, law in enumerate(self.transitions.laws):
            leaving = np.broadcast_to(blocks.get((row, row), 0.0), cells) < 0
            if law is not None:
                leaving = np.bincount(law.sinks + 1, leaving | (law.loss > 0))[1:] > 0
            if not leaving.all():
                raise self._endless(model.infected[row])
        mean = self.transitions.averaged()
        if model.new_infections is None and np.linalg.eigvals(mean / -mean.diagonal()).real.max() > -1e-14:
            raise self._endless(" and ".join(model.infected))

    def _check_what_is_not_counted(self) -> None:
        """V is an M-matrix just if V⁻¹1 > 0. Arrivals that it holds can break that, and so can drift."""
        model, pencil, transitions = self.system.model, self._pencil, self.transitions
        is_carried = any(
            law.domain_peclet and np.min(law.loss - transitions.local.get((row, row), 0.0)) <= 0
            for row, law in enumerate(transitions.laws)
            if law
        )
        if model.new_infections is None and not (is_carried or self._has_travel):
            return
        with suppress(ComputationError):
            if pencil.has_strong_drift:
                is_m_matrix = pencil.positive_inverse(0.0) is not None
            else:
                is_m_matrix = pencil.inverse(0.0)(np.ones(pencil.size)).min() > 0
            if is_m_matrix:
                return
        if model.new_infections is None and not is_carried:
            raise self._endless(" and ".join(model.infected))
        if model.new_infections is None:
            raise InfiniteR0Error(
                "drift holds the infected where they never recover, or brings in more over a free edge "
                "than recover, so R0 is infinite",
                "Where drift comes in, use an edge that is reflecting or absorbing.",
                model.place("[edges]"),
            )
        raise InfiniteR0Error(
            "the infection keeps itself up by flows that are not listed here, so R0 is infinite",
            "List those flows too, or remove the key.",
            model.place("[model] new_infections"),
        )

    def _negative_rate(self, name: str) -> InputError:
        place = self.system.model.place("[model] flows")
        remedy = "Check the signs, and write losses and travel as flows of their own."
        return InputError(f"new infections of {name} have a negative rate", remedy, place)

    def _endless(self, names: str) -> InputError:
        return InfiniteR0Error(
            f"in some or all of the domain nobody ever leaves {names}, so R0 is infinite",
            "Add recovery or death at a positive rate, or use equilibrium or simulate.",
            self.system.model.place("[model] flows"),
        )

    @cached_property
    def growth(self) -> Growth:
        """The spectral bound of F − V, or with delays the rightmost root, and its bracket."""
        if not self.system.has_delays:
            return self._growing[0]
        model = self.system.model
        idle = mere_counts(model)
        rows = [row for row, name in enumerate(model.infected) if name not in idle]
        acting = infected_jacobian(self.system, self.disease_free.state).among(rows)
        return growth_rate(acting, CLEARANCE * self._scale, self.mode[rows], self.value)

    @cached_property
    def _growing(self) -> tuple[Growth, np.ndarray]:
        """Without delays, the growth rate and its mode."""
        whole, guide = self.transitions.plus(self.gains, 1.0), self._guide
        guess = self.mode if guide is None else self._refined(guide._growing[1])
        return spectral_bound(
            whole, CLEARANCE * self._scale, guess, at_most=0.0 if self.value < 1 else np.inf
        )

    @property
    def _scale(self) -> float:
        return float(np.abs(self.transitions.averaged().diagonal()).min() or 1.0)

    @cached_property
    def _adjoint(self) -> np.ndarray:
        guess = self.mode if self._guide is None else self._refined(self._guide._adjoint)
        if self.gains.reaches and self._guide is None:
            guess = np.tile(np.abs(self.gains.reaches[0].apply(guess.sum(axis=0))), (len(guess), 1))
        if self.system.space.is_network:
            # Travel is not its own adjoint: that keeps a uniform field, where travel keeps the population.
            guess = np.ones(guess.shape)
        pencil = Pencil(self.gains, self.transitions, transposed=True)
        return perron_root(pencil, guess.ravel() if guess.any() else None).vector.reshape(self.mode.shape)

    @cached_property
    def importance(self) -> np.ndarray:
        """The adjoint mode ψ, scaled so that ψ·Fφ = 1: what one infection in each cell leads to.

        It is NaN where drift has put the two modes too far apart for their product to be known.
        """
        adjoint = self._adjoint
        overlap = (adjoint * self.gains.apply(self.mode)).sum()
        least = _LEAST_OVERLAP_BY_PIVOTS if self._pencil.has_strong_drift else _LEAST_OVERLAP
        if self.value and self._has_strong_drift and not overlap > least:
            return adjoint * np.nan
        return adjoint / (overlap or 1.0)

    @cached_property
    def share(self) -> np.ndarray:
        """d ln R0 / d ln (new infections in each cell). These add up to 1."""
        return (self.importance * self.gains.apply(self.mode)).sum(axis=0)

    @cached_property
    def local(self) -> np.ndarray:
        """The R0 of each cell if everywhere were like it and nobody moved."""
        rows, cells = list(range(len(self.mode))), self.system.space.size
        parts = self.gains, self.transitions
        if self.gains.reaches or self.transitions.reaches:
            model = self.system.model
            # A formula that divides by a smoothed field may fail without its kernels. Then they stay.
            with suppress(InputError):
                pointlike = {name: kernel.pointlike() for name, kernel in model.kernels.items()}
                uniform = discretise(replace(model, kernels=pointlike), self.system.refinement)
                parts = _linearised_at(uniform, self.disease_free.state)
        gains, losses = stacked(parts[0].lumped(), rows, cells), -stacked(parts[1].lumped(), rows, cells)
        endless = np.linalg.det(losses) <= 0
        losses[endless] = np.eye(len(rows))
        matrices = np.linalg.solve(losses, gains)
        radius = matrices[:, 0, 0] if len(rows) == 1 else np.abs(np.linalg.eigvals(matrices)).max(axis=1)
        return np.where(endless & (radius > 0), np.inf, radius)


def infected_jacobian(
    system: System, state: np.ndarray, ago: Callable[[float], np.ndarray] | None = None
) -> DelayedJacobian:
    """F − V, by lag. For `ago`, see `delayed_jacobian`."""
    names = system.model.infected
    rates = system.model.only(names).net_rates()
    found = delayed_jacobian(system.scope, rates, names, system.lags, state, ago)
    return found._replace(present=_with_movement(system, found.present, state))


def has_fixed_stays(system: System) -> bool:
    """Whether people leave an infected compartment after a fixed time."""
    return bool(emptied_by_delays(system.model) & set(system.model.infected))


def _with_movement(system: System, reactions: Jacobian, state: np.ndarray) -> Jacobian:
    names, laws = system.model.infected, system.laws(0.0)
    moving = replace(reactions, laws=tuple(laws[row] for row in system.rows(names)))
    if system.fluxes.nonlinear:
        moving = moving.plus(system.fluxes.linearised(0.0, state, names), 1.0)
    for term in system.further_terms:
        moving = moving.plus(term.linearised(0.0, state).among(system.rows(names)), 1.0)
    return moving


def _linearised_at(system: System, state: np.ndarray) -> tuple[Jacobian, Jacobian]:
    """F and −V."""
    names, parts = system.model.infected, split_infections(system.model)
    if has_fixed_stays(system):
        # Where people leave after a fixed time, F and V can both vanish. R0 is the limit of slow growth.
        lagging = [delayed_jacobian(system.scope, p.net_rates(), names, system.lags, state) for p in parts]
        longest, decay = max(system.lags.values()) or 1.0, -lagging[1].present.averaged().diagonal()
        slowest = decay[decay > 0].min(initial=1 / longest)
        rate = _SLOW_GROWTH * max(slowest, _LEAST_SHARE / longest)
        new, old = (jacobian.at(rate) for jacobian in lagging)
        old = old.plus(old.identity(), -rate)
    else:
        new, old = (Linearisation(system.scope, part.net_rates(), names).at(0.0, state) for part in parts)
    return new, _with_movement(system, old, state)
