"""One seed: its model in two spellings, the commands that it draws, and what they got wrong."""

import signal
import time
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

import epifield as ef

from . import invasion
from .commands import COMMANDS, drawn_commands
from .generator import Dice, Model
from .reference import Dense, Undecided
from .rewritings import Spelling, rewritten

#: The CPU seconds after which a model counts as hung.
CPU_LIMIT = 600
WRONG, DOUBTED, CRASHED, TOO_SLOW = "wrong without a warning", "refused or doubted", "crashed", "out of time"


class OutOfTime(BaseException):
    """Not an Exception, so that nothing on the way handles it."""


@dataclass
class Verdict:
    """`findings` are pairs of a kind and a text. `tally` counts by a heading and an entry."""

    seed: int
    findings: list = field(default_factory=list)
    tally: Counter = field(default_factory=Counter)
    seconds: Counter = field(default_factory=Counter)


@contextmanager
def _cpu_limit(seconds):
    def stop(number, frame):
        raise OutOfTime

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


class Trial:
    def __init__(self, seed):
        self.model, self.dice, self.verdict = Model(seed), Dice(seed, 1), Verdict(seed)
        self.plain, self.other = Spelling(self.model), rewritten(self.model, Dice(seed, 2))
        self.commands = drawn_commands(self.model, Dice(seed, 3))
        self._command, self._wrong, self._doubts, self._results = "", [], [], {}

    @cached_property
    def dense(self):
        return Dense(self.model.tables)

    @cached_property
    def disease_free(self):
        return invasion.disease_free(self.model, self.dense)

    @cached_property
    def periodic_hosts(self):
        if self.model.has("pulses"):
            return invasion.periodic_hosts(self.model, self.dense)
        free = self.disease_free
        return lambda t: free

    def ask(self, function, spelling, settings=None, **options):
        """Put a question to epifield, once, and keep the warnings that are not true of the model."""
        key = (function.__name__, id(spelling), repr(settings or {}), repr(options))
        if key not in self._results:
            label = f"{function.__name__} of the {'plain' if spelling is self.plain else 'rewritten'} model"
            label += f" with {settings}" if settings else ""
            with warnings.catch_warnings(record=True) as given:
                warnings.simplefilter("always", ef.EpifieldWarning)
                warnings.simplefilter("always", RuntimeWarning)
                try:
                    result = function(ef.Scenario(**spelling.tables).set(settings or {}), **options)
                    # Some parts are worked out only when they are read, and may warn then.
                    if hasattr(result, "notes") and not (function is ef.r0 and settings):
                        result.to_dict()
                except ef.EpifieldError as error:
                    self._doubts.append(f"{label} is refused: {error}")
                    raise
            texts = dict.fromkeys(str(item.message) for item in given)
            self._results[key] = (
                result,
                [f"{label} warns: {text}" for text in texts if not self._is_true(text, spelling)],
            )
        result, doubts = self._results[key]
        self._doubts += doubts
        return result

    def _is_true(self, warning, spelling):
        confirmations = {
            "The population dies out": self._hosts_die_out,
            "the invasion number describes a vanishing": lambda: any(map(self._hosts_die_out, "IJ")),
            "The principal mode has collapsed": self._some_barely_spread,
            "has piled up": self._some_barely_spread,
            "does not resolve a narrow": lambda: self.model.has("a spot under three cells wide"),
            "new_infections": lambda: spelling is self.other and "r0" in spelling.changed,
            "What repeats is left out": lambda: bool(self.model.period),
            "one of a family of cycles": self._can_burn_out,
            "The drift is strong against diffusion": self._infected_drift_far,
        }
        for phrase, is_confirmed in confirmations.items():
            if phrase in warning and is_confirmed():
                self.verdict.tally["True warnings", phrase] = 1
                return True
        return False

    def _hosts_die_out(self, seeded=None):
        """By a long simulation, without the disease or with a small outbreak of one strain."""
        settings = {f"initial.{name}": 1e-6 * (name == seeded) for name in self.model.infected}
        settings["events"] = [event for event in self.plain.tables.get("events", []) if "every" in event]
        settings |= {"time.save": [0, 1e9 if self.model.has("memory") else 3000], "history": None}
        scenario = ef.Scenario(**self.plain.tables).set(settings)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first, last = ef.simulate(scenario, tol=1e-3)["totals"].sel(compartment="S").values
        return last < 1e-3 * first

    def _some_barely_spread(self):
        """On a grid, some of the infected stay, jump, or diffuse over less than a cell in a unit of time."""
        model = self.model
        entries = [self.plain.movement.get(name, {"law": "jump"}) for name in model.infected]
        is_slow = [
            entry["law"] == "jump" or np.min(self.dense.value(entry["rate"])) * model.cells[0] ** 2 < 1
            for entry in entries
            if model.cells
        ]
        return any(is_slow) or bool(model.cells and model.passages) or self._drift_piles_them_up()

    def _drift_piles_them_up(self):
        """At a Péclet number of 1/4 in a cell, the two cells at a wall hold 40%."""
        entry = self.plain.movement.get("I", {})
        if not (self.model.has("even") and "drift" in entry):
            return False
        return abs(float(entry["drift"])) > entry["rate"] * self.model.cells[0] / 4

    def _can_burn_out(self):
        """Nobody is born and some never return, so the end depends on the path."""
        model = self.model
        return model.has("closed hosts") and (model.has("lasting immunity") or "edges" in model.tables)

    def _infected_drift_far(self):
        return bool(self.model.period) and any(
            "drift" in self.plain.movement.get(n, {}) for n in self.model.infected
        )

    @contextmanager
    def reference(self, what):
        """A part that is left out, and counted as such, if the reference has no answer."""
        self.dense.work = 0
        try:
            yield self.dense
        except Undecided as reason:
            self.verdict.tally["No reference", f"{what}: {reason}"] += 1

    def holds(self, witness, claim, text):
        """Count one comparison. The witness is "the reference", "the plain model" or another command."""
        self.verdict.tally["Comparisons by command", f"{self._command}, with {witness}"] += 1
        if witness == "the plain model":
            self.verdict.tally.update(("Comparisons by rewriting", name) for name in self.other.rewritings)
        if not claim:
            self._wrong.append(f"{text}, by {witness}")

    def agree(self, witness, what, found, expected, tolerance=1e-4, size=0.0):
        """Numbers agree to a share of the largest expected one, or of `size`. All else must be equal."""
        if expected is None or found is None or isinstance(expected, str | bool):
            self.holds(witness, found == expected, f"{what} is {found} for {expected}")
            return
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        if found.shape != expected.shape or not found.size:
            self.holds(witness, found.shape == expected.shape, f"{what} is {found} for {expected}")
            return
        gaps = np.where(found == expected, 0, np.abs(found - expected))
        worst = np.argmax(gaps)
        allowed = tolerance * np.abs(expected[np.isfinite(expected)]).max(initial=size)
        text = f"{what} is {found.flat[worst]:.8g} for {expected.flat[worst]:.8g}"
        self.holds(witness, gaps.flat[worst] <= allowed, text)

    def check(self, command):
        self._command, self._wrong, self._doubts, findings = command, [], [], []
        began = time.process_time()
        try:
            with warnings.catch_warnings():
                # These are the reference's. Those of epifield are caught where it is asked.
                warnings.simplefilter("ignore")
                COMMANDS[command](self)
        except ef.EpifieldError:
            pass  # `ask` has recorded the refusal.
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            findings.append((CRASHED, f"{command}: {error!r} at {place.filename}:{place.lineno}"))
        finally:
            self.verdict.seconds[command] += time.process_time() - began
            findings += [(DOUBTED, text) for text in self._doubts]
            findings += [(DOUBTED if self._doubts else WRONG, f"{command}: {text}") for text in self._wrong]
            self.verdict.findings = list(dict.fromkeys(self.verdict.findings + findings))


def trial(seed, commands=None, cpu_limit=CPU_LIMIT):
    """Judge the commands that the seed draws, or those given."""
    case = Trial(seed)
    case.verdict.tally.update(("Models by feature", feature) for feature in case.model.features)
    for command in commands or case.commands:
        try:
            with _cpu_limit(max(cpu_limit - case.verdict.seconds.total(), 1e-3)):
                case.check(command)
        except OutOfTime:
            case.verdict.findings.append((TOO_SLOW, f"{command} passed the limit of {cpu_limit} CPU seconds"))
            break
    return case.verdict
