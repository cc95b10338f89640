"""A trajectory with events: the integrator runs from each to the next."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NoReturn

import numpy as np

from ...errors import ComputationError, InputError, warn
from ...solvers.dynamics import SAME_TIME, Dynamics, Options
from ...solvers.ode.crossings import CrossingSearch
from ...solvers.ode.history import History
from ...solvers.ode.integrator import Integrator, Stops, Watch
from ...system import events
from ...system.events import Conditions, Epoch
from ...system.system import System
from ...system.values.program import Value

# An event chatters if, as often as it has fired lately, it would fire this often before the end.
_JUDGED_FIRINGS, _CHATTER = 5, 50_000
# A crossing is overshot by less than this share of the tolerance.
_OVERSHOOT = 0.1


class EventDriver(Integrator):
    """A time that is reached holds the state after its events.

    `system` has the parameters as they are now, and `fired` the time and index of each event so far.
    `prepare` gives the dynamics and the stops of a system.
    """

    def __init__(
        self,
        system: System,
        prepare: Callable[[System], tuple[Dynamics, Stops]],
        state: np.ndarray,
        options: Options,
        history: History | None,
    ) -> None:
        dynamics, stops = prepare(system)
        super().__init__(dynamics, state, options, stops, history)
        self.system = self._written = system
        self._prepare = prepare
        self._events = system.model.events
        self._conditional = np.array([index for index, event in enumerate(self._events) if event.when], int)
        self._timetable, self._done = [*events.timetable(system, options.horizon), (math.inf, 0)], 0
        self._epochs, self._remembered = [Epoch(-math.inf, {})], events.remembered(system)
        self._conditions = Conditions(system, system.model.events)
        self._search: CrossingSearch | None = None
        self.fired: list[tuple[float, int]] = []
        self._times: defaultdict[int, list[float]] = defaultdict(list)
        self._said: set[str] = set()
        events.check_events(system)
        if any(event.is_perpetual and event.changes for event in self._events):
            self._repeat_parameters()
        self._holds = self._conditions(0.0, state)[0]
        for index in self._conditional[self._holds]:
            warn(
                f"The condition of {self._events[index].entry} holds at the start, so it fires only once it "
                "has been false. To act at the start, add an event with at = 0."
            )

    def advance(self, target: float, watch: Watch | None = None, budget: float = math.inf) -> bool:
        while True:
            due, index = self._timetable[self._done]
            is_due = due <= target * (1 + SAME_TIME)
            stop = target if due >= target * (1 - SAME_TIME) else due
            if len(self._conditional):
                self._search = self._search or CrossingSearch(self, self._comparisons)
                reached = self._search.advance(stop, watch, budget)
            else:
                reached = self.advance_without_events(stop, watch, budget)
            if reached is None:
                self._fire_turned(self.time)
            elif reached and is_due:
                self._done += 1
                self._fire(index, stop)
                self._fire_turned(stop)
            else:
                return reached

    def _comparisons(self, t: float, state: np.ndarray) -> np.ndarray:
        return self._conditions(t, state)[1]

    def jump(self, t: float, state: np.ndarray) -> None:
        self._search = None
        super().jump(t, state)

    def _fire_turned(self, t: float) -> None:
        """Fire each event whose condition has turned true, which may turn others."""
        self._search = None
        while len(self._conditional):
            holds = self._conditions(t, self.state)[0]
            self._holds &= holds
            if not (turned := np.flatnonzero(holds & ~self._holds)).size:
                return
            self._holds[turned[0]] = True
            index = int(self._conditional[turned[0]])
            self._check_frequency(index, t)
            before = self._own_tests(index, t)
            self._fire(index, t)
            if self._is_undone(before, self._own_tests(index, t)):
                self._chatter(index, t, "undoes its condition by too little to follow")

    def _own_tests(self, index: int, t: float) -> np.ndarray:
        return self._comparisons(t, self.state)[:, self._conditions.owners == index]

    def _is_undone(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Whether an event has pushed a comparison back, but by less than the trajectory had overshot it."""
        with np.errstate(invalid="ignore"):
            was, now = (np.abs(left - right) for _, left, right in (before, after))
            size = np.abs(before[1:]).max(axis=0)
            is_at_level = (before[0] == after[0]) & (was < _OVERSHOOT * self.options.tolerance * size)
            return bool((is_at_level & (now < was - SAME_TIME * size)).any())

    def _chatter(self, index: int, t: float, cause: str) -> NoReturn:
        raise ComputationError(
            f"Events chatter at t = {t:.6g}: {self._events[index].entry} {cause}. Leave a gap between the "
            "level that turns a measure on and the one that turns it off, or write the rate with where(...)."
        )

    def _check_frequency(self, index: int, t: float) -> None:
        times = self._times[index]
        times.append(t)
        if len(times) <= _JUDGED_FIRINGS:
            return
        gap = (t - times[-1 - _JUDGED_FIRINGS]) / _JUDGED_FIRINGS
        if gap * _CHATTER <= self.options.horizon - t:
            self._chatter(index, t, f"fires again every {gap:.2g}")

    def _fire(self, index: int, t: float) -> None:
        event, state = self.system.model.events[index], self.state
        changes = events.new_settings(self.system.scope, event, t, state)
        if event.flows:
            state, short = events.moved(self.system, event, t, state)
            if short and event.entry not in self._said:
                self._said.add(event.entry)
                warn(
                    f"{event.entry} asks for more than {' and '.join(short)} holds, first at t = {t:.6g}, "
                    "and moves only what is there."
                )
        epochs = self._epochs
        if not _are_same(settings := {**epochs[-1].settings, **changes}, epochs[-1].settings):
            epochs = [*epochs, Epoch(t, settings)]
        self._enter(t, state, epochs)
        self.fired.append((t, index))

    def _enter(self, t: float, state: np.ndarray, epochs: list[Epoch]) -> None:
        """Go on from this state, with the parameters of these epochs."""
        if len(epochs) != len(self._epochs) or not all(map(_is_same_epoch, epochs, self._epochs)):
            forgotten = sum(epoch.start <= t - self._remembered for epoch in epochs[1:])
            self._epochs = epochs[forgotten:]
            self.system = events.with_settings(self._written, self._epochs)
            self._conditions = Conditions(self.system, self.system.model.events)
            self.use(*self._prepare(self.system))
        self.jump(t, state)

    def _repeat_parameters(self) -> None:
        """A period begins with the parameters that the one before has left."""
        settings: dict[str, Value] = {}
        period = self.system.period or math.inf
        firings = events.timetable(self.system, period)
        for _ in range(len(self._events) + 2):
            earlier, epochs = settings, []
            for t, index in firings:
                scope = self.system.scope.with_settings(settings)
                settings = settings | events.new_settings(scope, self._events[index], t, self.state)
                epochs.append(Epoch(t, settings))
            if _are_same(settings, earlier):
                # As many periods as a delay can see, and the one that leads into them.
                shifts = period * np.arange(math.ceil(self._remembered / period) + 1, 0, -1)
                before = [Epoch(min(t - shift, 0), own) for shift in shifts for t, own in epochs]
                return self._enter(0.0, self.state, before)
        raise InputError(
            "the parameters that the events set do not repeat with the period",
            "Set them to fixed values, or use simulate.",
            self.system.model.place("[model] period"),
        )

    def checkpoint(self) -> dict[str, np.ndarray]:
        saved = {"fired": np.array(self.fired).reshape(-1, 2), "timed_events": np.array(self._done)}
        saved["epochs"] = np.array([epoch.start for epoch in self._epochs])
        for index, epoch in enumerate(self._epochs):
            saved |= {f"epoch {index}.{name}": np.asarray(value) for name, value in epoch.settings.items()}
        return super().checkpoint() | saved | {"conditions": self._holds.copy()}

    def resume(self, saved: Mapping[str, np.ndarray]) -> None:
        self.fired = [(t, int(index)) for t, index in saved["fired"].tolist()]
        self._done, self._holds = int(saved["timed_events"]), saved["conditions"].copy()
        settings: defaultdict[str, dict[str, Value]] = defaultdict(dict)
        for epoch, dot, name in (key.partition(".") for key in saved if key.startswith("epoch ")):
            settings[epoch][name] = saved[epoch + dot + name][()]
        epochs = [Epoch(t, settings[f"epoch {index}"]) for index, t in enumerate(saved["epochs"].tolist())]
        self._enter(float(saved["clock"][0]), saved["state"], epochs)
        super().resume(saved)


def _is_same_epoch(one: Epoch, other: Epoch) -> bool:
    return one.start == other.start and _are_same(one.settings, other.settings)


def _are_same(one: Mapping[str, Value], other: Mapping[str, Value]) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[name], other[name]) for name in one)
