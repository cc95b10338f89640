"""R0 of a periodic system: the divisor of new infections at which one period's growth is 1."""

import math
from functools import cached_property

import numpy as np

from ..errors import ComputationError, InputError, warn
from ..model.variants import linearised, without_disease
from ..solvers.krylov import arnoldi
from ..system.program import Program
from ..system.system import System
from .course import integrator
from .disease_free import cured, disease_free

_TOLERANCE = 1e-7


class Seasonal:
    """Offers what `NextGeneration` does, but for the maps that need one fixed operator."""

    local = share = None

    def __init__(self, system: System) -> None:
        assert system.period is not None
        self.system, self._period = system, system.period
        self._check()
        self._healthy = self._periodic_disease_free()
        self.mode = np.ones((len(system.model.infected), system.grid.size))
        self._growths: dict[float, float] = {}
        self._doubt = 0.0
        self.growth_rate = self._growth(1.0)
        self.value = self._divisor()
        if self._doubt > 1e-5:
            warn(
                f"Many modes grow almost alike, so the seasonal R0 may be off by {self._doubt:.0e} of itself."
            )

    def _check(self) -> None:
        system, model = self.system, self.system.model
        if system.time_order < 1:
            raise InputError(
                "with memory, one period's growth is not defined, so there is no seasonal R0",
                "Set time_order to 1, or use simulate.",
                model.place("[model] period"),
            )
        program, probe = (
            Program(system.scope, model.dynamics()),
            system.initial + (system.initial.max() or 1.0),
        )
        for t in self._period * np.random.default_rng(0).random(12):
            for now, later in zip(program(t, probe), program(t + self._period, probe), strict=True):
                if np.abs(now - later).max() > 1e-6 * max(np.abs(now).max(), np.abs(later).max()):
                    raise InputError(
                        f"the rates at t = {t:.6g} are not those of one period later",
                        "Give the period with which every rate repeats.",
                        model.place("[model] period"),
                    )

    def _periodic_disease_free(self) -> np.ndarray:
        """The fixed point of one period's map, by Anderson's acceleration once it is near."""
        healthy = self.system.variant(without_disease(self.system.model))
        rows = self.system.rows(healthy.names)
        if not healthy.has_time:
            return disease_free(self.system.frozen).state[rows]
        state = cured(self.system)[rows]
        images: list[np.ndarray] = []
        changes: list[np.ndarray] = []
        for _ in range(400):
            run = integrator(healthy, state, [self._period], 1e-9)
            run.advance(self._period)
            change = (run.state - state) / np.maximum(
                run.state.max(axis=1, keepdims=True), 1e-9 * run.state.max() + 1e-300
            )
            if np.abs(change).max() < 1e-9:
                return run.state
            images, changes = [*images[-12:], run.state], [*changes[-12:], change.ravel()]
            state = run.state
            if np.abs(change).max() < 0.05 and len(images) > 1:
                mix = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-10)[0]
                state = np.maximum(state - np.tensordot(mix, np.diff(images, axis=0), 1), 0.5 * state)
                state = healthy.with_totals_of(run.state, state)
        raise ComputationError("Without the disease the population does not settle into a periodic state.")

    def _propagate(self, linear: System, infected: np.ndarray) -> tuple[np.ndarray, float]:
        """One period later, as a vector and the logarithm of a factor: a season can overflow a float."""
        first, logarithm = len(self._healthy), 0.0
        run = integrator(
            linear, np.vstack([self._healthy, infected.reshape(self.mode.shape)]), [self._period], _TOLERANCE
        )
        done = False
        while not done:
            done = run.advance(self._period, budget=run.steps + 20)
            size = float(np.abs(run.state[first:]).max())
            if size and not 1e-8 < size < 1e8:
                saved = {name: value.copy() for name, value in run.checkpoint().items()}
                saved["state"][first:] /= size
                saved["peak"][first:] = np.abs(saved["state"][first:]).max(axis=1)
                run.resume(saved)
                logarithm += math.log(size)
        return run.state[first:].ravel(), logarithm

    def _growth(self, share: float) -> float:
        """The Floquet exponent with this share of new infections."""
        if share in self._growths:
            return self._growths[share]
        linear = self.system.variant(linearised(self.system.model, share), is_signed=True)
        logarithms: list[float] = []
        if not self._growths and len(self.mode) > 1:
            self.mode = np.abs(self._propagate(linear, self.mode)[0]).reshape(self.mode.shape)
        # Each compartment in units of its own size, or a small residual would say nothing.
        units = np.repeat(self.system.sizes(self.mode), self.mode.shape[1])

        def period_map(vector: np.ndarray) -> np.ndarray:
            later, logarithm = self._propagate(linear, vector * units)
            logarithms.append(logarithm)
            return later / units * math.exp(logarithm - logarithms[0])

        for ritz in arnoldi(period_map, self.mode.ravel() / units + 1e-5, list(range(1, 61))):
            best = int(ritz.values.real.argmax())
            multiplier, self._residual = ritz.values[best].real, ritz.residuals[best] / abs(ritz.values[best])
            if self._residual < 10 * _TOLERANCE:
                break
        if not (multiplier > 0 and self._residual < 1e-2):
            raise ComputationError("The growth over one period did not converge. Try fewer cells.")
        mode = np.maximum(ritz.vector(best), 0) * units
        self.mode = mode.reshape(self.mode.shape) / mode.max()
        self._growths[share] = (math.log(multiplier) + logarithms[0]) / self._period
        return self._growths[share]

    def _divisor(self) -> float:
        from scipy.optimize import brentq

        near, far = 1.0, 0.5 if self.growth_rate > 0 else 2.0
        while (self._growth(far) > 0) == (self.growth_rate > 0):
            if far > 1e9:
                return 0.0
            if far < 1e-9:
                raise ComputationError(
                    "The infection persists even with no new infections, so R0 is infinite."
                )
            slope = (self._growth(far) - self._growth(near)) / (far - near)
            # A little past where the secant crosses zero.
            factor = 1 - self._growth(far) / (slope * far) if slope > 0 else math.inf
            near, far = far, far * (min(1.1 * factor, 30) if far > 1 else min(max(0.9 * factor, 0.03), 0.9))
        share = brentq(self._growth, near, far, xtol=1e-300, rtol=_TOLERANCE)
        self._growths.pop(share, None)
        self._growth(share)
        slope = abs(self._growth(far) - self._growth(near)) / abs(far - near) * share * self._period
        self._doubt = (self._residual + 10 * _TOLERANCE * max(1.0, slope)) / slope
        return 1 / share

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """An estimate, from the residual of the mode and the tolerance in time."""
        return self.value * (1 - self._doubt), self.value * (1 + self._doubt)
