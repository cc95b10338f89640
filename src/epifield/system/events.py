"""Events on a system's space: their times, their conditions, and what they do."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, quietly, warn
from ..model.event_schema import comparisons
from ..model.formulas.expression import TIME, Node, build, number, rewrite, verbatim, walk
from ..model.model import Event
from ..solvers.dynamics import SAME_TIME
from .system import System
from .values.program import Program, Value
from .values.scope import Scope

# Each firing restarts the steps.
_MOST_FIRINGS = 200_000
# What is overdrawn or left by less than this share of a density is round-off.
_ROUND_OFF = 1e-13


class Epoch(NamedTuple):
    """The values that events have given to constants, from some time on."""

    start: float
    settings: Mapping[str, Value]


def remembered(system: System) -> float:
    """For how long a delay sees the earlier values of parameters that are set."""
    times = [node.args[1] for node in walk(system.model.followed()) if node.op == "then"]
    return -min((float(np.min(time)) for time in Program(system.scope, times)(0.0)), default=0.0)


def timetable(system: System, end: float) -> list[tuple[float, int]]:
    """Each firing up to `end` as its time and the event's index. Those at one time come as listed."""
    firings = [
        (float(f"{t:.13g}"), index)
        for index, event in enumerate(system.model.events)
        for t in _times(system, event, end * (1 + SAME_TIME))
    ]
    return sorted(set(firings))


def _times(system: System, event: Event, end: float) -> list[float]:
    scope = system.scope
    firsts = [scope.number(node, f"{event.entry}, at", least=0) for node in event.at]
    if event.every is None:
        return [t for t in firsts if t <= end]
    every = scope.number(event.every, f"{event.entry}, every", above=0)
    if event.is_perpetual:
        firsts = [t - every * (math.ceil(t / every * (1 - SAME_TIME)) - 1) for t in firsts]
    if (count := sum(max(end - t, 0) / every for t in firsts or [0])) > _MOST_FIRINGS:
        raise InputError(
            f"the event would fire {count:.3g} times, and the limit is {_MOST_FIRINGS:,}",
            "Shorten the run, or replace it by a flow with the same average.",
            system.model.place(f"{event.entry}, every"),
        )
    return [t + k * every for t in firsts or [every] for k in range(math.floor((end - t) / every) + 1)]


def with_settings(system: System, epochs: Sequence[Epoch]) -> System:
    """The system with the last epoch's parameters, and all defined from them. Delays see the others."""
    settings = dict(epochs[-1].settings)
    with quietly():
        scopes = [system.scope.with_settings(epoch.settings) for epoch in epochs[:-1]]

        def as_then(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op != "then":
                return None
            value, time = args
            for index in reversed(range(len(scopes))):
                name = f"{args[0].label} in epoch {index}"
                settings[name] = scopes[index].fixed(args[0])
                is_within = build("lt", time, number(epochs[index + 1].start))
                value = build("where", is_within, verbatim("constant", label=name), value)
            return value

        model = system.model.rewritten(lambda node: rewrite(node, as_then))
        undelayed = None if system.undelayed is system else with_settings(system.undelayed, epochs)
        scope = system.scope.with_settings(settings)
        changed = System(model, scope, system.refinement, system.is_signed, undelayed)
        changed.initial = system.initial
        for name in model.kernels:
            if (changed.scope.kernel(name) is None) != (system.scope.kernel(name) is None):
                raise InputError(
                    "an event cannot move a kernel's scale to or from 0",
                    "Use a small scale in place of 0.",
                    model.place(f"[kernels] {name}"),
                )
        for formula in model.constants.values():
            changed.scope.fixed(formula)
    if system.time_order < 1:
        # A flow that has been turned off goes on acting through the memory.
        changed.groups = []
    return changed


def new_settings(scope: Scope, event: Event, t: float, state: np.ndarray) -> dict[str, Value]:
    values = Program(scope.at_an_instant(), list(event.changes.values()))(t, state)
    return {
        name: np.array(scope.checked(value, f"{event.entry}, set", when=f" at t = {t:.6g}"))[()]
        for name, value in zip(event.changes, values, strict=True)
    }


def check_events(system: System) -> None:
    model = system.model
    for event in model.events:
        if event.flows and system.time_order < 1:
            raise InputError(
                "with memory, people cannot be moved at once: the past flows of those who have left "
                "would go on acting, and could make a density negative",
                "Write a short, fast flow, as in where(abs(t - 30) < 0.5, 0.5*S, 0).",
                model.place(f"{event.entry}, flows"),
            )
        if any((node.has_time or node.has_state) and node is not TIME for node in event.changes.values()):
            warn(
                f"{event.entry} sets a parameter to the value that its formula has at that moment, and holds "
                "it there. For a formula that goes on changing, write it under [parameters] and set a factor."
            )


def moved(system: System, event: Event, t: float, state: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The state after an event's flows, and the compartments that held less than was asked of them.

    The flows out of such a compartment share what it holds, in proportion.
    """
    model, program = system.model, Program(system.scope.at_an_instant(), [flow.rate for flow in event.flows])
    row = {name: index for index, name in enumerate(system.names)}
    held = system.reactions.seen(state)
    amounts = asked = program(t, held)
    if system.is_signed:
        # The infected of a linearised system have any sign, and the same share of any amount is asked.
        held = np.maximum(state, 0)
        held[system.rows(model.infected)] = 1
        asked = program(t, held)
    drawn = np.zeros(state.shape)
    for flow, amount in zip(event.flows, asked, strict=True):
        least = -np.inf if system.is_signed else -_ROUND_OFF * held.max()
        system.scope.checked(amount, flow.entry, least, f" at t = {t:.6g}")
        if flow.source:
            drawn[row[flow.source]] += amount
    granted = np.divide(held, drawn, out=np.ones(state.shape), where=drawn > held)
    amounts = [
        amount * (granted[row[flow.source]] if flow.source else 1)
        for flow, amount in zip(event.flows, amounts, strict=True)
    ]
    after = state.copy()
    for flow, amount in zip(event.flows, amounts, strict=True):
        if flow.source:
            after[row[flow.source]] -= amount
    after[np.abs(after) <= _ROUND_OFF * np.abs(state)] = 0
    for flow, amount in zip(event.flows, amounts, strict=True):
        if flow.target:
            after[row[flow.target]] += amount
        for counter, route, share in event.counters:
            if route == flow.route:
                after[row[counter]] += amount * Program(system.scope, [share])(t)[0]
    short = [name for name in system.names if (granted[row[name]] < 1 - _ROUND_OFF).any()]
    return system.reactions.seen(after), short


class Conditions:
    """The conditions of some events, and the comparisons that they are made of."""

    def __init__(self, system: System, events: Sequence[Event]) -> None:
        conditions = {index: event.when for index, event in enumerate(events) if event.when}
        tests = [(index, test) for index, when in conditions.items() for test in comparisons(when)]
        self._system, self._count = system, len(conditions)
        #: For each comparison, the index of its event.
        self.owners = np.array([index for index, _ in tests])
        parts = [
            *conditions.items(),
            *((index, part) for index, test in tests for part in (test, *test.args)),
        ]
        self._entries = [f"{events[index].entry}, when" for index, _ in parts]
        self._program = Program(system.scope, [part for _, part in parts])

    def __call__(self, t: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each condition holds; and a column for each comparison: its truth and its two sides."""
        scope, values = self._system.scope, self._program(t, self._system.reactions.seen(state))
        for value, entry in zip(values, self._entries, strict=True):
            scope.require_one_number(value, entry)
            if np.isnan(value).any():
                scope.checked(value, entry, when=f" at t = {t:.6g}")
        numbers = np.array([np.ravel(value)[0] for value in values], dtype=float)
        return numbers[: self._count] != 0, numbers[self._count :].reshape(-1, 3).T
