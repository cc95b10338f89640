"""The key `track`: what it asks for, whether the model allows it, and the process noise that it adds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError, suggestion
from ...model.formulas.expression import leaves
from ...model.formulas.parser import normalise
from ...system.system import System
from .unknowns import Unknown

# The bounds and first guesses of what the filter estimates. They are the same for every disease.
_CHANCE = Unknown("chance", 1e-3, 1e3, 1)
_SHOCKS = Unknown("shocks", 0.005, 2, 0.1)
_INTRODUCTIONS = Unknown("introductions", 1e-5, 100, 0.03)
_STEP = (0.002, 1, 0.1)
_PERSISTENCE = Unknown("persistence", 0, 1, 0.7)


class ProcessNoise(NamedTuple):
    """For a period of the usual length, with m cases expected in a region.

    The region's infected stray from the model with the relative variance `chance`/m + `shocks`², and
    `introductions` cases come from outside. Each random walk, of a parameter's logarithm, takes a step of
    deviation `common` everywhere and one of `regional` in each region, which keeps the share `persistence`
    of its earlier steps.
    """

    chance: float
    shocks: float
    introductions: float
    common: np.ndarray
    regional: np.ndarray
    persistence: float


@dataclass(frozen=True)
class Tracking:
    #: The names of the parameters that follow one.
    random_walks: tuple[str, ...]
    has_regions: bool

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        steps = [Unknown(f"step.{name}", *_STEP) for name in self.random_walks]
        if self.has_regions and self.random_walks:
            steps += [*(Unknown(f"regional_step.{name}", *_STEP) for name in self.random_walks), _PERSISTENCE]
        return (_CHANCE, _SHOCKS, _INTRODUCTIONS, *steps)

    def noise(self, values: Mapping[str, float]) -> ProcessNoise:
        common, regional = (
            np.array([values.get(f"{kind}.{name}", 0.0) for name in self.random_walks])
            for kind in ("step", "regional_step")
        )
        sizes = values["chance"], values["shocks"], values["introductions"]
        return ProcessNoise(*sizes, common, regional, values.get("persistence", 0.0))


def read_tracking(asked: object, system: System, has_regions: bool) -> Tracking | None:
    if asked is False:
        return None
    names = [asked] if isinstance(asked, str) else asked
    if asked is True:
        names = []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"expected true, or the parameters that may wander, not {asked!r:.60}",
            'Write track = true, track = "beta" or track = ["beta", "gamma"].',
        )
    check_trackable(system)
    random_walks = tuple(dict.fromkeys(normalise(name).strip() for name in names))
    for name in random_walks:
        _check_random_walk(system, name)
    return Tracking(random_walks, has_regions)


def check_trackable(system: System) -> None:
    model = system.model
    if not model.infected:
        raise InputError(
            "tracking corrects the infected compartments, and none is named", "List them in [model] infected."
        )
    if system.time_order < 1 or system.has_delays:
        what = "a delay" if system.has_delays else "a time order below 1"
        raise InputError(
            f"with {what} the rates depend on the past, and counts can correct only the present",
            "Write the wait as a chain of compartments, or fit without track.",
        )
    for event in model.events:
        if event.when:
            raise InputError(
                f"{event.entry} fires on a condition, and a correction could skip or repeat its firing",
                "Give it the times at which it happened, with at = [...], or fit without track.",
            )


def _check_random_walk(system: System, name: str) -> None:
    model = system.model
    if name not in model.parameters:
        hint = "Write true or false without quotes." if name.lower() in ("true", "false") else ""
        raise InputError(f"there is no parameter '{name}'", hint or suggestion(name, model.parameters))
    if name not in model.constants:
        raise InputError(
            f"'{name}' already changes in time, or with a compartment",
            "Write it as a constant factor times that formula, and let the factor wander.",
        )
    affected = {name}
    for other, formula in model.constants.items():
        if affected.intersection(leaves(formula, "constant")):
            affected.add(other)
    rates = [*(flow.rate for flow in model.flows), model.reported]
    others = [node for node in model.followed() if node not in (*rates, *model.measures.values())]
    others += [node for move in model.movement.values() for node in move.numbers.values()]
    others += [node for k in model.kernels.values() for node in (k.scale, k.tail, k.profile) if node]
    in_rates = {leaf for node in rates for leaf in leaves(node, "constant")}
    elsewhere = {leaf for node in others for leaf in leaves(node, "constant")}
    elsewhere.update(changed for event in model.events for changed in event.changes)
    if affected & elsewhere or not affected & in_rates:
        raise InputError(
            f"'{name}' cannot wander: only a parameter of the flows or the reported share can, "
            "which no kernel, movement or event uses",
            "Multiply a flow by a new parameter of 1, and let that wander.",
        )
    if not np.any(system.scope.fixed(model.parameters[name])):
        raise InputError(f"'{name}' is 0, and it wanders by ratio", "Give it a value above 0.")
