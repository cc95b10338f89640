"""R0, the growth rate, and where they come from."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import warn
from ..model.scenario import Scenario
from ..system.system import System, discretise
from ..threads import serial_blas
from .accuracy import Refined, refine
from .disease_free import require_disease_free_state
from .fields import field_dataset, finite, region_integrals, region_names
from .next_generation import NextGeneration
from .result import Result
from .seasonal import Seasonal

if TYPE_CHECKING:
    import xarray as xr

Invasion = NextGeneration | Seasonal

FROZEN_NOTE = "Rates that change in time are taken at t = 0."


def r0(scenario: Scenario, *, tol: float | None = None) -> "Reproduction":
    """The basic reproduction number. With `tol`, refine the grid until its absolute error is below that."""
    with serial_blas():
        system = discretise(scenario._model)
        if tol is None:
            return Reproduction(scenario, system, invasion(system))

        def solve(level: System, coarser: Invasion | None) -> Invasion:
            return invasion(
                level, level.grid.resample(coarser.mode, coarser.system.grid) if coarser else None
            )

        refined = refine(
            system, solve, lambda found: np.array([found.value]), lambda values, errors: errors[0], tol
        )
        return Reproduction(scenario, system, refined.solutions[-1], refined, tol)


def invasion(system: System, guess: np.ndarray | None = None) -> Invasion:
    """`guess` is the mode of a similar system."""
    if system.period and system.has_time:
        require_disease_free_state(system)
        return Seasonal(system)
    require_disease_free_state(system.frozen)
    return NextGeneration(system.frozen, guess)


class Reproduction(Result):
    """R0 as `value`. The rest is computed when first asked for.

    `error` estimates the absolute error due to the grid, or is None if that was not asked for. `notes` say
    what the result rests on.
    """

    def __init__(
        self,
        scenario: Scenario,
        system: System,
        found: Invasion,
        refined: Refined[Invasion] | None = None,
        tol: float | None = None,
    ) -> None:
        self.scenario, self._found, self._refined, self._tol = scenario, found, refined, tol
        self._grid = found.system.grid
        self.value = float(found.value if refined is None else refined.values[0])
        self.error = None if refined is None else float(refined.errors[0])
        self.notes: list[str] = []
        if isinstance(found, Seasonal):
            self.notes.append(f"This is the R0 of the periodic system, with period {system.period:g}.")
        elif system.has_time:
            self.notes.append(FROZEN_NOTE)
        if system.time_order < 1:
            self.notes.append("With memory, the growth rate has the unit time^-α; R0 does not depend on α.")
        if self.value == 0:
            self.notes.append("At the disease-free state, a few infected cause no new infections at all.")
        self._warn_of_collapse()

    def _warn_of_collapse(self) -> None:
        grid, density = self._grid, self._found.mode.sum(axis=0)
        few = 2**grid.dimension
        if self.value == 0 or grid.size < 10 * few:
            return
        top, people = np.argpartition(density, -few)[-few:], self._found.system.initial.sum(axis=0)
        share = density[top].sum() / density.sum()
        # A mode that just follows a town has not collapsed.
        if share > 0.4 and share * people.sum() > 8 * people[top].sum():
            message = (
                "The principal mode has collapsed: "
                f"{few} of {grid.size:,} cells hold {share:.0%} of it, near "
                f"{grid.describe(int(density.argmax()))}. "
                "R0 is then that of the worst site and may depend on "
                "the grid; with jumps or no movement, a principal mode need not exist."
            )
            self.notes.append(message)
            warn(message)

    @property
    def bounds(self) -> tuple[float, float]:
        """A bracket on R0 on the (finest) grid."""
        with serial_blas():
            return self._found.bounds

    @property
    def growth_rate(self) -> float:
        """The spectral bound of the infected part at the disease-free state."""
        with serial_blas():
            rate, refined = self._found.growth_rate, self._refined
            if refined is not None and refined.lead[0]:
                rate += refined.lead[0] * (rate - refined.solutions[-2].growth_rate)
        return float(rate)

    def _maps(self) -> dict[str, np.ndarray]:
        found = self._found
        maps = {
            f"mode_{name}": row for name, row in zip(found.system.model.infected, found.mode, strict=True)
        }
        if isinstance(found, NextGeneration):
            with serial_blas():
                maps |= {"local_r0": found.local, "share": found.share}
        return maps

    @cached_property
    def fields(self) -> "xr.Dataset":
        """`mode_I` for each infected compartment I, `local_r0`, and each cell's `share` of R0."""
        maps = self._maps()
        fields = field_dataset(self.scenario, "r0", self._grid, maps)
        if (regions := region_names(self._grid)) and "share" in maps:
            fields["region_share"] = (
                "region",
                region_integrals(self._found.system) @ maps["share"] / self._grid.cell_volume,
            )
            fields = fields.assign_coords(region=list(regions))
        return fields.assign_attrs(r0=self.value)

    def to_dict(self) -> dict[str, Any]:
        result = {"r0": self.value, "growth_rate": self.growth_rate, "bounds": self.bounds}
        if self.error is not None:
            result["error"] = self.error
        if self._tol is not None:
            result["converged"] = self.error is not None and self.error <= self._tol
        return finite(result | {"cells": self._grid.size, "notes": self.notes})
