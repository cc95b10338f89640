"""People in transit: those whom a delayed flow has yet to deliver.

With u' = Σ g(u(t − τ)), the field u + Σ ∫ g over the last τ changes as if there were no delay. So where the
flows balance, it is this field whose total is conserved, and it decides which steady state is reached.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import null_space

from ..errors import ComputationError, warn
from ..model.delays import at_one_lag, delayed, emptied_by_delays, loss_rate, with_true_past
from ..model.formulas.expression import ZERO
from ..model.formulas.expression import total as summed
from ..model.formulas.terms import terms
from ..model.model import Flow
from . import scales
from .algebra.delayed import lags_in
from .delays import Past, written_past
from .solves import shifted_solver
from .system import System
from .values.program import Program

# The relative error of the integrals, and the most intervals: a jump takes thirty.
_QUADRATURE_ERROR, _MOST_INTERVALS = 1e-8, 200
# Newton's method ends at the first relative change. Below the second, one that stops falling is round-off.
_TOLERANCE, _NOISE, _MOST_STEPS = 1e-9, 1e-6, 40
# A count of those in transit may be off by this share, since users round it.
_MISCOUNT = 0.01
# A sum is conserved if it changes by less than this share of what its terms do.
_CONSERVED = 1e-12


class Transit:
    """The delayed rates as functions of the past, while the present is `state`.

    If that `is_start`, rates that are frozen at t = 0 count as they really were before then.
    """

    def __init__(self, system: System, state: np.ndarray, is_start: bool = False) -> None:
        self._state, rates = state, system.model.net_rates()
        if is_start:
            rates = list(map(with_true_past, rates))
        scope = system.scope.with_past(lambda name, t, lag: state[system.names.index(name)])
        self._programs = {
            lag: Program(scope, [at_one_lag(rate, system.lags, lag) for rate in rates])
            for lag in lags_in(rates, system.lags)
        }

    def _rates(self, lag: float, past: np.ndarray, t: float = 0.0) -> np.ndarray:
        """When this state, of the time t, arrives."""
        values = self._programs[lag](t + lag, np.maximum(past, 0))
        return np.array([np.broadcast_to(value, past.shape[1]) for value in values])

    def beyond(self, past: Past, other: Past | None = None) -> np.ndarray:
        """What is yet to arrive after one past, less that after another: by default, the present state."""
        arrivals = (self._beyond_at(lag, past, other) for lag in self._programs)
        return sum(arrivals, np.zeros(self._state.shape))

    def _beyond_at(self, lag: float, past: Past, other: Past | None) -> np.ndarray:
        from scipy.integrate import quad_vec

        steady, sizes = self._rates(lag, self._state), scales.sizes(self._state, 1e-6)[:, None]

        def excess(t: float) -> np.ndarray:
            usual = self._rates(lag, other(t), t) if other else steady
            return (self._rates(lag, past(t), t) - usual) / sizes

        error = _QUADRATURE_ERROR
        return quad_vec(excess, -lag, 0, error, error, "max", limit=_MOST_INTERVALS)[0] * sizes

    def gained(self, state: np.ndarray) -> np.ndarray:
        """The same for a past that is constant."""
        gains = (lag * (self._rates(lag, state) - self._rates(lag, self._state)) for lag in self._programs)
        return sum(gains, np.zeros(state.shape))


def newton_change(
    system: System, state: np.ndarray, missing: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """One long implicit step, which adds `missing` to whatever is conserved, people in transit included.

    Give the change, and what it adds to those in transit to first order.
    """
    jacobian = system.delayed_jacobian(state)
    solver = shifted_solver(system, jacobian.near_zero(1 / step), state, 1 / step)
    # No projection keeps a total with people in transit, so that rests on the accuracy of the solve.
    change = solver.solve(system.rates(0.0, state) + missing / step, 1e-6 if jacobian.lags else 1e-3)
    return change, jacobian.in_transit(change)


def with_transit_of(system: System, steady: np.ndarray, past: Past, step: float) -> np.ndarray:
    """The steady state near this one that has the conserved totals of a trajectory, whose past ends at 0."""
    missing, last = past(0.0) - steady + Transit(system, steady).beyond(past), np.inf
    is_alive = steady.any(axis=1, keepdims=True)
    least = _NOISE * steady.max()
    for _ in range(_MOST_STEPS):
        change, carried = newton_change(system, steady, missing, step)
        moved = np.maximum(steady + change, 0) * is_alive
        missing = (
            carried - Transit(system, steady).gained(moved) if is_alive.all() else np.zeros(steady.shape)
        )
        size = (np.abs(moved - steady).max(axis=1) / np.maximum(moved.max(axis=1), least or 1)).max()
        steady = moved
        if size < _TOLERANCE or last / 2 < size < _NOISE:
            return steady
        last = size
    raise ComputationError("No steady state was found that holds the people in transit. Use simulate.")


@lru_cache(maxsize=4)
def conserved_weights(system: System) -> np.ndarray:
    """A row of weights for each sum over the compartments that no constant state changes.

    With delays, such a sum is conserved together with the people in transit.
    """
    count, sizes = len(system.names), scales.sizes(system.initial)[:, None]
    levels = np.random.default_rng(0).uniform(0.1, 1, (2 * count, count, 1)) * np.ones(system.shape)
    changes = np.array([system.rates(0.0, level * sizes.max()).sum(axis=1) for level in levels])
    return null_space(changes, _CONSERVED).T


def without_remainders(system: System, state: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """With 0 for what a wave has left in compartments that only a delayed flow empties, and nobody enters.

    At a steady state their entries and exits cancel, so no equation would remove it.
    """
    model = system.model
    rows = [
        row
        for row in system.rows(sorted(emptied_by_delays(model)))
        if 0 < state[row].max() <= _NOISE * peak[row]
    ]
    rows = [row for row in rows if not system.active([loss_rate(model, system.names[row])]) - {ZERO}]
    if not rows:
        return state
    emptied = state.copy()
    emptied[rows] = 0
    for row in rows:
        rates = [flow.rate for flow in system.active_flows if flow.target == system.names[row]]
        entries = [formula for rate in rates for _, formula in terms(rate)]
        if any(map(np.any, Program(system.scope, entries)(0.0, emptied))):
            emptied[row] = state[row]
    return emptied


def check_counts(system: System) -> None:
    """Warn where a compartment that counts people in transit does not start with those of the history."""
    model, start = system.model, system.initial
    if not system.has_delays:
        return
    for name in sorted(emptied_by_delays(model)):
        exits = [replace(f, target=None) for f in model.flows if f.source == name and delayed([f.rate])]
        if not exits or (shares := _survival(system, name, exits)) is None:
            continue
        (survival, least_survival), row = shares, system.names.index(name)
        # After an earlier stage, some of those who are yet to leave have not even entered.
        entries = [replace(f, source=None) for f in model.flows if f.target == name and delayed([f.rate])]
        due = max(_yet_to_pass(system, exits, row) - survival * _yet_to_pass(system, entries, row), 0.0)
        held = float(system.space.integrate(start)[row])
        head = f"{name} starts with a total of {held:.4g}, but by the history before t = 0"
        if held < due * (1 - _MISCOUNT):
            warn(
                f"{head}, {due:.4g} are yet to leave it after a delay. So it counts too few, and may turn "
                "negative. Add them under [initial], or set those who cause them to 0 under [history]."
            )
        elif held * least_survival > due * (1 + _MISCOUNT):
            warn(
                f"{head}, only {due:.4g} are yet to leave it after a delay. The others never do. "
                "Start them in another compartment, or write under [history] how they came in."
            )


def _yet_to_pass(system: System, flows: Sequence[Flow], row: int) -> float:
    """How many these delayed flows will move in or out of a row, by the history before t = 0."""
    if not flows:
        return 0.0
    start, alone = system.initial, system.variant(replace(system.model, flows=tuple(flows)))
    change = Transit(alone, start).beyond(written_past(system, start), lambda t: 0 * start)
    return abs(float(system.space.integrate(change)[row]))


def _survival(system: System, name: str, exits: Sequence[Flow]) -> tuple[float, float] | None:
    """The share of a compartment's entries that these exits repeat, and its least in any cell.

    None if they are no repeats.
    """
    flows, lags = system.model.flows, [system.lags[node.args[1]] for node in delayed(f.rate for f in exits)]
    entering = Program(system.scope, [summed(flow.rate for flow in flows if flow.target == name)])
    leaving = Program(system.scope, [summed(flow.rate for flow in exits)])
    levels = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(system.names), 1))
    probes = levels * np.full(system.shape, system.typical_density)
    with np.errstate(all="ignore"):
        came, went = (
            np.array([np.broadcast_to(program(t, probe)[0], system.space.size) for probe in probes])
            for program, t in ((entering, 0.0), (leaving, max(lags)))
        )
        share, again = (went.sum(axis=1) / came.sum(axis=1)).tolist()
    has_deaths = sum(flow.source == name for flow in flows) > len(exits)
    if not (max(lags) and abs(share - again) < _NOISE * share):
        return None
    if abs(share - 1) < _NOISE:
        return 1.0, 1.0
    if has_deaths and share < 1:
        return share, float((went[came != 0] / came[came != 0]).min())
    return None
