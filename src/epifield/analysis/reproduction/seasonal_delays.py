"""The seasonal R0 with delays, where one period maps the present and its past to the next."""

import itertools
import math

import numpy as np

from ...errors import ComputationError
from ...model.delays import emptied_by_delays, present
from ...model.variants import linearised, mere_counts
from ...solvers.ode.history import History
from ...system.delays import Past
from ...system.system import System
from ..simulation.integration import integrator
from .disease_free import DiseaseFree
from .seasonal import TOLERANCE, Seasonal, scaled_period

# A panel spans this many steps of a trial run, and has this many of Gauss's points: above those steps' order.
_PANEL_STEPS, _PANEL_POINTS = 4, 8
_GAUSS = (np.polynomial.legendre.leggauss(_PANEL_POINTS)[0] + 1) / 2
# From the powers of the place in a panel, between −1 and 1, to the weights of its points.
_LAGRANGE = np.linalg.inv(np.vander(2 * _GAUSS - 1, increasing=True))


class DelayedSeasonal(Seasonal):
    """While it is solved, each row of `mode` holds the present, and then the past at `_times`."""

    def __init__(self, system: System, free: DiseaseFree) -> None:
        super().__init__(system, free)
        self.mode = self.mode[:, : system.space.size] / (self.mode[:, : system.space.size].max() or 1.0)

    def _first_mode(self) -> np.ndarray:
        model, cells = self.system.model, self.system.space.size
        linear = self.system.variant(linearised(model, 1.0), is_signed=True)
        self._longest = max(linear.lags.values())
        idle = mere_counts(model)
        self._counts = np.array([[name not in idle] for name in model.infected])
        mortal = {flow.source for flow in self.system.active_flows if flow.source in present(flow.rate)}
        if (emptied_by_delays(model) & set(model.infected)) - idle - mortal:
            raise ComputationError(
                "An infected compartment is left only after a fixed time, so it keeps any surplus for ever, "
                "and there is no seasonal R0. Add deaths to it, or use simulate."
            )
        self._host_past = self._past_of_hosts(linear)
        self._edges = self._panels(linear)
        self._times = (self._edges[:-1, None] + np.diff(self._edges)[:, None] * _GAUSS).ravel()
        return np.ones((len(model.infected), (1 + len(self._times)) * cells))

    def _past_of_hosts(self, linear: System) -> Past:
        """The past of the hosts, on the trajectory that repeats."""
        healthy, hosts = self.disease_free.healthy, self._healthy
        if self.disease_free.past is not None:
            return self.disease_free.past
        past = _constant(hosts)
        if not (healthy.is_periodic or self.disease_free.period != self.system.period):
            return past
        nobody = np.zeros((len(self.system.model.infected), hosts.shape[1]))
        for _ in range(math.ceil(self._longest / self._period)):
            start = np.vstack([self._healthy, nobody])
            run = integrator(
                linear, start, [self._period], TOLERANCE / 100, past=_beside(past, _constant(nobody))
            )
            run.advance(self._period)
            self._healthy, past = run.state[: len(hosts)], _later(run.history, self._period, len(hosts))
        return past

    def _panels(self, linear: System) -> np.ndarray:
        """Their edges, from the kinks and steps of a trial run."""
        ones = np.ones((len(self.system.model.infected), self.system.space.size))
        end = self._period * math.ceil(self._longest / self._period + (self._longest > self._period / 3))
        run = integrator(
            linear,
            np.vstack([self._healthy, ones]),
            [end],
            TOLERANCE,
            past=_beside(self._host_past, _constant(ones)),
        )
        scaled_period(run, len(self._healthy), end, lambda size: np.divide(ones, size, out=ones))
        assert run.history is not None
        starts = np.arange(0, end, self._period)
        edges = np.concatenate([run.history.kinks, run.history.times[::_PANEL_STEPS], starts]) - end
        edges = np.unique([-self._longest, *edges[(edges > -self._longest) & (edges < 0)], 0])
        edges = edges[np.diff(edges, append=np.inf) > 1e-9 * self._longest]
        edges[0] = -self._longest
        return edges

    def _propagate(self, linear: System, infected: np.ndarray) -> tuple[np.ndarray, float]:
        first, cells, edges = len(self._healthy), self.system.space.size, self._edges
        values = infected.reshape(len(self.mode), -1, cells).copy()

        def past(t: float) -> np.ndarray:
            panel = min(max(int(np.searchsorted(edges, t)) - 1, 0), len(edges) - 2)
            place = 2 * (t - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
            weights = place ** np.arange(_PANEL_POINTS) @ _LAGRANGE
            return weights @ values[:, 1 + panel * _PANEL_POINTS :][:, :_PANEL_POINTS]

        start = np.vstack([self._healthy, values[:, 0]])
        run = integrator(linear, start, [self._period], TOLERANCE, past=_beside(self._host_past, past))
        logarithm = scaled_period(run, first, self._period, lambda size: np.divide(values, size, out=values))
        assert run.history is not None
        states = itertools.chain([run.state], map(run.history, self._period + self._times))
        return (np.hstack([state[first:] for state in states]) * self._counts).ravel(), logarithm


def _constant(state: np.ndarray) -> Past:
    return lambda t: state


def _beside(hosts: Past, infected: Past) -> Past:
    return lambda t: np.vstack([hosts(t), infected(t)])


def _later(history: History | None, end: float, rows: int) -> Past:
    """The first rows of a run's past, seen from its end."""
    assert history is not None
    return lambda t: history(end + t)[:rows]
