"""A system whose delays look at a past."""

from collections.abc import Callable
from itertools import chain

import numpy as np

from ..errors import at
from ..model.delays import delayed, emptied_by_delays, with_past, with_true_past
from ..model.formulas.expression import build
from ..solvers.ode.history import History
from .stocks import Stocks, stock_inputs
from .system import System
from .values.program import Program
from .values.stops import Stops, find_stops

#: The whole state at a time up to 0.
Past = Callable[[float], np.ndarray]


def written_past(system: System, start: np.ndarray) -> Past:
    """[history] for the compartments that it lists, and the start for the others."""
    formulas = {name: node for name, node in system.model.history.items() if name in system.names}
    program = Program(system.scope, list(formulas.values()))

    def past(t: float) -> np.ndarray:
        state = start.copy() if formulas else start
        for name, value in zip(formulas, program(t), strict=True):
            entry = f"[history] {name}"
            state[system.names.index(name)] = system.scope.checked(value, entry, 0, f" at t = {t:.6g}")
        return state

    return past


def history_stops(system: System) -> Stops:
    """The times at which a delay comes to a jump or a peak of [history]."""
    stops, formulas = Stops([], []), [node for node in system.model.history.values() if node.has_time]
    for lag, value in system.lags.items():
        if formulas and value:
            with at(system.model.place("[history]")):
                found = find_stops(system.scope, [build("delay", node, lag) for node in formulas], value)
            stops = Stops(stops.switches + found.switches, stops.peaks + found.peaks)
    return stops


def looking_back(system: System, look: Callable[[str, float, float], np.ndarray]) -> System:
    """The system whose delayed compartments are `look(name, t, lag)`."""
    model = system.model.rewritten(with_true_past)
    model = model.rewritten(lambda node: with_past(node, lambda lag: not system.lags[lag]))
    return System(model, system.scope.with_past(look), system.refinement, system.is_signed, system)


def with_history(
    system: System, before: Past, tolerance: float, is_given: bool = False
) -> tuple[System, History]:
    """The system for one run, and the history that the run must fill.

    If the past `is_given` by an analysis, and not by the scenario, the history keeps every compartment.
    """
    model, inputs = system.model, stock_inputs(system)
    read = [node.args[0].label for node in delayed(model.followed())]
    kept = list(system.names if is_given else dict.fromkeys(chain(read, *inputs.values())))
    has_delayed_exit = np.isin(system.names, list(emptied_by_delays(model)))
    lags = sorted(set(system.lags.values()) - {0.0})
    stocks = Stocks(system, kept, tolerance, is_given) if inputs else None
    history = History(lags, system.rows(kept), before, has_delayed_exit, stocks)

    def look(name: str, t: float, lag: float) -> np.ndarray:
        value = history(t - lag)[kept.index(name)]
        return value if system.is_signed else np.maximum(value, 0)

    return looking_back(system, look), history
