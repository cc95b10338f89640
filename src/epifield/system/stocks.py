"""Compartments that lose, after a fixed time, just those whom they gained.

Such a stock is the integral of its entries over that time. Its differential equation keeps every error made
near a peak, which soon outweighs a trough. So whenever the stock has fallen, it is projected back onto that
integral (Hairer, Lubich and Wanner, Geometric Numerical Integration, IV.4).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..errors import quietly, warn
from ..graphs import components
from ..model.delays import delayed, emptied_by_delays, losses, with_true_past
from ..model.formulas.expression import TIME, ZERO, Node, build, leaves, rewrite, state, substitute, verbatim
from ..model.formulas.terms import summed, terms
from ..model.model import Flow, Model
from ..solvers.dynamics import Dynamics, Options
from ..solvers.ode.history import History
from ..solvers.ode.integrator import Integrator
from .births import is_linear
from .dynamics import SystemDynamics
from .system import System

#: The density that a compartment had, from its name, the present time and the lag.
Look = Callable[[str, float, float], np.ndarray]

# A stock is projected once a cell has fallen by this factor, and at most so often in one delay.
_FALL, _PER_DELAY = 4, 4
# The integral is this much more accurate than the trajectory. It resolves this share of the stock's peak.
_SHARPER, _DEPTH = 0.1, 1e-3
# The errors of a trajectory stay within this many tolerances of the peak, beside one for each step.
_ERRORS = 30
# Exits that miss the entries by more than this many tolerances leave a remainder that outweighs the errors.
_NEAR_MISS = 100
# A start that misses its history by less than this share has only been rounded.
_ROUNDED = 1e-4
# The past of a cycle is a proposal, and may miss by this share.
_PROPOSED = 1e-2


def _split(model: Model, names: Sequence[str], name: str, has_transfers: bool) -> tuple[Node, Node]:
    """A net rate as its linear part, which is the losses and any transfers among `names`, and its sources."""
    linear, sources = losses(model, name)
    if has_transfers:
        # An infection of eliminated hosts has a linear term too, but only once it is multiplied out.
        typed = {term.formula for flow in model.flows for term in terms(flow.rate)}
        transfers = [term for term in sources if term.formula in typed and _is_transfer(term.formula, names)]
        linear, sources = linear + transfers, [term for term in sources if term not in transfers]
    return with_true_past(summed(linear)), with_true_past(summed(sources))


def _is_transfer(formula: Node, names: Sequence[str]) -> bool:
    read = leaves(formula, "state")
    return bool(read) and set(read) <= set(names) and is_linear(formula) and not delayed([formula])


class _Balance:
    """A stock's equations from the time `start` on. They are linear, with sources that are read from a past.

    Each compartment has a twin without sources. That gives the errors a scale, and is then taken away.
    """

    def __init__(self, system: System, names: Sequence[str], has_transfers: bool, start: float) -> None:
        self.start, model = start, system.model
        linear, sources = zip(*(_split(model, names, name, has_transfers) for name in names), strict=True)
        self.lags = sorted({0.0, *(system.lags[node.args[1]] for node in delayed(sources))})

        def from_past(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op not in ("state", "delay"):
                return None
            compartment, lag = node.args or (node, ZERO)
            return verbatim("past", TIME, lag, label=compartment.label)

        twins = {name: f"{name} alone" for name in names}
        as_twins = {state(name): state(twin) for name, twin in twins.items()}
        flows, moves = [], {}
        for (name, twin), own, source in zip(twins.items(), linear, sources, strict=True):
            flows.append(Flow(None, name, build("add", own, rewrite(source, from_past)), name))
            flows.append(Flow(None, twin, substitute(own, as_twins), twin))
            if name in model.movement:
                moves[name] = moves[twin] = model.movement[name]
        pair = replace(model, compartments=(*names, *twins.values()), flows=tuple(flows), movement=moves)
        pair = replace(pair, infected=(), events=(), measures={}, initial={})
        scope = system.scope.with_past(lambda name, t, lag: self._look(name, t, lag))
        self._system = System(pair, scope, system.refinement, is_signed=True)
        self._look: Look

    def advance(self, pair: np.ndarray, times: Sequence[float], look: Look, tolerance: float) -> np.ndarray:
        """The stock and its twin, from the first of the times to the last. The sources may jump at each."""
        self._look, start = look, pair.reshape(self._system.shape)
        options = Options(times[-1], tolerance, first_output=times[-1] - times[0])
        run = Integrator(SystemDynamics(self._system), start, options, (times, ()))
        run.jump(times[0], start)
        with quietly():
            run.advance(times[-1])
        return run.state.reshape(pair.shape)

    def source(self, t: float, look: Look) -> np.ndarray:
        self._look = look
        return np.split(self._system.reactions(t, np.zeros(self._system.shape)), 2)[0]


class _Stock:
    """One compartment, or several that pass people on to each other. Each field has a row for each.

    Its attributes are replaced and never changed, so that a shallow copy is a bookmark.

    `extra` are those who were put there at the start or by an event, and whom no exit will repeat, as they
    stand at the time `dated`. `peak` and `errors` count from the last projection, at the time `since`.
    """

    def __init__(
        self,
        system: System,
        names: Sequence[str],
        has_transfers: bool,
        kept: Sequence[str],
        tolerance: float,
        slack: float,
    ) -> None:
        self.names, self.rows, self._kept = names, system.rows(names), list(kept)
        self._has_transfers = has_transfers
        self._tolerance, self._slack, self._system = tolerance, slack, system
        self._balances: tuple[_Balance, ...] = (_Balance(system, names, has_transfers, -math.inf),)
        self._span = self._balances[0].lags[-1]
        self._nobody = np.zeros(system.space.size)
        self.extra = self.peak = np.zeros((len(names), system.space.size))
        self.dated, self.since, self.errors = self._span, math.nan, 0.0
        #: No projection may look back beyond this time. Infinite once it is known that none is right.
        self.known_from = 0.0
        self.mismatch = self._exits_less_entries(system)

    def _exits_less_entries(self, system: System) -> float:
        """The share of one cohort that is left after its last exit."""
        balance = self._balances[0]
        levels = np.random.default_rng(0).uniform(0.2, 0.4, len(system.names)) * system.typical_density

        def arriving(t: float, oldest: float) -> np.ndarray:
            def look(name: str, t: float, lag: float) -> np.ndarray:
                return self._nobody + levels[system.names.index(name)] * (lag <= oldest)

            return balance.source(t, look)

        cohort, most = np.zeros(self.peak.shape), 0.0
        for younger, lag in pairwise([-1.0, *balance.lags]):
            if younger >= 0 and cohort.any():
                cohort = self._carried(cohort, younger, lag)
            most = max(most, np.abs(cohort).max())
            cohort = cohort + arriving(lag, lag) - arriving(lag, younger)
        if not most:
            return math.inf if cohort.any() else 0.0
        return float(np.abs(cohort).max() / most)

    def _run(self, field: np.ndarray, times: Sequence[float], look: Look) -> np.ndarray:
        pair, starts = np.array([field, field]), [balance.start for balance in self._balances]
        for balance, start, end in zip(self._balances, starts, [*starts[1:], math.inf], strict=True):
            own = np.unique(np.clip([*times], max(start, times[0]), min(end, times[-1])))
            if len(own) > 1:
                pair = balance.advance(pair, own.tolist(), look, _SHARPER * self._tolerance)
        return pair

    def _carried(self, field: np.ndarray, start: float, end: float) -> np.ndarray:
        """What the losses and the movement make of some people."""
        return self._run(field, [start, end], lambda *_: self._nobody)[1] if field.any() else field

    def _bring_extra_to(self, t: float) -> None:
        if t > self.dated:
            self.extra, self.dated = self._carried(self.extra, self.dated, t), t

    def _past(self, history: History, name: str, t: float) -> np.ndarray:
        return np.maximum(history(t)[self._kept.index(name)], 0)

    def _integral(self, history: History, end: float) -> np.ndarray:
        """What the states within the last delay have left in the stock."""
        first = end - self._span

        def look(name: str, t: float, lag: float) -> np.ndarray:
            return self._nobody if t - lag < first else self._past(history, name, min(t - lag, end))

        marks = np.add.outer([first, *history.kinks], self._balances[0].lags).ravel()
        filled, alone = self._run(
            _DEPTH * self.peak, [first, *marks[(marks > first) & (marks < end)], end], look
        )
        return filled - alone

    def _left_of_start(self, history: History, start: np.ndarray) -> np.ndarray:
        """What is left of the stock at t = 0 once the delays have delivered all of the history."""

        def look(has_history: bool, name: str, t: float, lag: float) -> np.ndarray:
            if not lag:
                return start[self._system.names.index(name)]
            return self._past(history, name, t - lag) if has_history and t < lag else self._nobody

        density, lags = start[self.rows], self._balances[0].lags
        # The present stands still in both runs, so that those who enter anew drop out.
        whole, new = (self._run(density, lags, partial(look, has)) for has in (True, False))
        return whole[0] - (new[0] - new[1])

    def begin(self, history: History, t: float, state: np.ndarray, change: np.ndarray) -> None:
        """The run starts, or the stock jumps by this change."""
        if self.mismatch > self._tolerance:
            return
        if math.isnan(self.since):
            self.peak, self.since = state[self.rows], t
            extra = self._left_of_start(history, state)
            self.extra = extra * (np.abs(extra).max() > self._slack * self.peak.max())
            self.errors = np.abs(extra - self.extra).max() / self._tolerance
        elif change.any():
            self._bring_extra_to(t)
            self.extra = self.extra + self._carried(change, t, self.dated)

    def switch(self, system: System, t: float) -> None:
        """Events have set other parameters at this time."""
        self._bring_extra_to(t)
        ends = [balance.start for balance in self._balances[1:]] + [t]
        recent = (balance for balance, end in zip(self._balances, ends, strict=True) if end > t - self._span)
        self._balances = (*recent, _Balance(system, self.names, self._has_transfers, t))

    def projected(self, history: History, t: float, density: np.ndarray) -> np.ndarray | None:
        """None if it is left as it is."""
        self.peak, self.errors = np.maximum(self.peak, density), self.errors + density.max()
        if self.mismatch > self._tolerance:
            self._warn_of_near_miss(t, density)
            return None
        is_due = t - self.since >= self._span / _PER_DELAY or density.max() * _FALL**2 < self.peak.max()
        if not (is_due and t - self._span >= self.known_from and (density * _FALL < self.peak).any()):
            return None
        self._bring_extra_to(t)
        exact = self._integral(history, t) + self.extra
        if np.abs(exact - density).max() > self._tolerance * (_ERRORS * self.peak.max() + self.errors):
            # The exits do not repeat the entries after all, and what they leave behind is real.
            self.known_from = math.inf
            return None
        self.peak, self.since, self.errors = np.maximum(exact, 0), t, 0.0
        return self.peak

    def _warn_of_near_miss(self, t: float, density: np.ndarray) -> None:
        noise = _NEAR_MISS * self._tolerance
        if (
            self.mismatch < noise
            and self._system.is_amplifying[self.rows].any()
            and density.max() < noise * self.peak.max()
        ):
            warn(
                f"The delayed exits of {' and '.join(self.names)} miss its entries by a share of "
                f"{self.mismatch:.1g}. From t = {t:.4g} that remainder and the errors of the run decide how "
                "low it falls, and so when it returns. "
                "Write the survival exactly, as in exp(-mu*tau), or lower tol."
            )
            self.mismatch = math.inf


def stock_inputs(system: System) -> dict[str, list[str]]:
    """The compartments that may be such stocks, each with all that its equation reads."""
    model = system.model
    if system.is_signed:
        return {}
    moves_linearly = {name: not (move.has_state or move.is_fed) for name, move in model.movement.items()}
    found = {}
    for name in (
        name for name in system.names if name in emptied_by_delays(model) and moves_linearly.get(name, True)
    ):
        source = summed(losses(model, name)[1])
        if any(system.lags[node.args[1]] for node in delayed([source])):
            found[name] = [name, *leaves(source, "state")]
    return found


class Stocks:
    """The `Invariants` of one run, whose history keeps the compartments `kept`."""

    def __init__(self, system: System, kept: Sequence[str], tolerance: float, is_proposed: bool) -> None:
        slack = _PROPOSED if is_proposed else _ROUNDED
        new_stock = partial(_Stock, system, kept=kept, tolerance=tolerance, slack=slack)
        self._system, self._began, self._stocks = system, 0.0, list[_Stock]()
        names = list(stock_inputs(system))
        reads = [leaves(_split(system.model, names, name, True)[0], "state") for name in names]
        for part in components(np.array([np.isin(names, read) for read in reads]), "weak"):
            singles = [new_stock([names[k]], False) for k in part]
            worst = max(stock.mismatch for stock in singles)
            # People may change compartments during their stay, or travel by flows.
            joint = new_stock([names[k] for k in part], True) if worst > tolerance else None
            self._stocks += [joint] if joint and joint.mismatch < worst else singles

    def __copy__(self) -> "Stocks":
        other = object.__new__(Stocks)
        vars(other).update(vars(self), _stocks=list(map(copy, self._stocks)))
        return other

    def begin(self, history: History, t: float, state: np.ndarray, change: np.ndarray) -> None:
        self._began = t
        for stock in self._stocks:
            stock.begin(history, t, state, change[stock.rows])

    def projected(self, history: History, t: float, state: np.ndarray, dynamics: Dynamics) -> np.ndarray:
        assert isinstance(dynamics, SystemDynamics)
        if (system := dynamics.written.undelayed) is not self._system:
            self._system = system
            for stock in self._stocks:
                stock.switch(system, self._began)
        for stock in self._stocks:
            if (density := stock.projected(history, t, state[stock.rows])) is not None:
                state = state.copy()
                state[stock.rows] = density
        return state

    def checkpoint(self) -> dict[str, np.ndarray]:
        fields = np.concatenate([np.stack([stock.extra, stock.peak], axis=1) for stock in self._stocks])
        numbers = [(stock.dated, stock.since, stock.errors, stock.known_from) for stock in self._stocks]
        return {"stock_fields": fields, "stock_numbers": np.array(numbers)}

    def resume(self, saved: Mapping[str, np.ndarray]) -> None:
        t = self._began = float(saved["clock"][:2].sum())
        first = 0
        for index, stock in enumerate(self._stocks):
            if "stock_fields" in saved:
                fields, numbers = saved["stock_fields"][first:], saved["stock_numbers"][index]
                stock.extra, stock.peak = fields[: len(stock.rows)].swapaxes(0, 1)
                stock.dated, stock.since, stock.errors, stock.known_from = numbers.tolist()
                first += len(stock.rows)
            else:
                stock.peak = np.full_like(stock.peak, saved["peak"][stock.rows, None])
            # The first format kept too little of the past, and no format the parameters of earlier times.
            if "stock_fields" not in saved or len(saved.get("epochs", ())) > 1:
                stock.known_from = max(stock.known_from, t)
