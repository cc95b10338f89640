"""R0, the growth rate, and where they come from."""

import json
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import ComputationError, EpifieldError, quietly, warn
from ...model.scenario import Scenario
from ...system.system import System
from ...threads import serial_blas
from ..accuracy import Refined, error_entries, refine
from ..equilibrium.collapse import collapse
from ..fields import field_dataset, region_integrals
from ..result import FROZEN_NOTE, Result, analysis, event_notes
from ..setup import discretise
from .disease_free import inhabited, transit_notes
from .homogeneous import Homogeneous
from .invasion import ENDLESS, Invasion, host_infections, invasion
from .links import LinkEffects, link_effects
from .next_generation import NextGeneration
from .strains import strain_numbers, unlisted_strains

if TYPE_CHECKING:
    import xarray as xr

# A bracket that is wider than this share of R0 leaves room for a lower eigenvalue in its place.
_LOOSE = 2e-3
# Below this R0, as where the hosts have died out, its digits are those of round-off and say nothing.
_NEXT_TO_NONE = 1e-6
# The JSON names this many patches, and links on either side. The fields have the others.
_LISTED = 10


@analysis
def r0(scenario: Scenario, *, tol: float | None = None) -> "R0":
    """The basic reproduction number of `scenario`.

    With `tol`, the grid is refined until the absolute error is below that.

        ef.r0(ef.load("jump-sis"), tol=1e-4).value
    """
    system = discretise(scenario._model)
    # Refinement is quiet, so the warnings come from the scenario's own grid.
    own = invasion(system)
    if tol is None:
        return R0(scenario, system, own)

    def solve(level: System, coarser: Invasion | None) -> Invasion:
        if level is system:
            return own
        return invasion(level, level.space.carried(coarser.mode, coarser.system.space) if coarser else None)

    refined = refine(system, solve, lambda found: np.array([found.value]), lambda _, errors: errors[0], tol)
    return R0(scenario, system, refined.solutions[-1], refined, tol)


class R0(Result):
    """R0 as `value`. The rest is computed when first asked for.

    `error` estimates the absolute error due to the grid, or is None if that was not asked for. `notes` say
    what the result rests on.
    """

    _solvers = ("_found", "_refined")

    def __init__(
        self,
        scenario: Scenario,
        system: System,
        found: Invasion,
        refined: Refined[Invasion] | None = None,
        tol: float | None = None,
    ) -> None:
        self.scenario, self._found, self._refined, self._tol = scenario, found, refined, tol
        self._space = found.system.space
        self.value = float(found.value if refined is None else refined.values[0])
        self.error = None if refined is None else float(refined.errors[0])
        #: A bracket on R0 on the (finest) grid.
        self.bounds: tuple[float, float] = found.bounds
        self._is_removed = len(found.system.model.flows) > len(system.model.flows)
        if self._is_removed and self.value < 1e3 / ENDLESS:
            self.value, self.bounds = 0.0, (0.0, 0.0)
        self._warn()
        self._early_notes = self._assumptions(system)

    def _add_notes(self, notes: Iterable[str]) -> None:
        # Some of `notes` cost a solve, so they wait until they are read.
        self._early_notes += dict.fromkeys(notes)

    def _assumptions(self, system: System) -> list[str]:
        free, notes = self._found.disease_free, []
        if system.is_periodic:
            notes.append(f"This is the R0 of the periodic system, with period {system.period:g}.")
        elif system.has_time:
            notes.append(FROZEN_NOTE)
        notes += event_notes(system.model, system.is_periodic)
        notes += transit_notes(self._found.system, free)
        if free.period and not system.is_periodic:
            notes.append(
                f"Without the disease the hosts oscillate, with period {free.period:.6g}. "
                "This is the R0 of that cycle."
            )
        if system.time_order < 1:
            notes.append("With memory, the growth rate has the unit time^-α; R0 does not depend on α.")
        if self.value == 0 and system.is_periodic and self._found.growth[0] == -math.inf:
            notes.append("An event removes all the infected, so no chain of infection lasts.")
        elif self.value == 0 and not self._is_removed:
            notes.append("At the disease-free state, a few infected cause no new infections at all.")
        notes += [
            f"{name} spreads by contagion too, and is present in the state that is invaded. If it is another "
            f"strain, this is an invasion number and not R0: list {name} under [model] infected to get both."
            for name in unlisted_strains(self._found.system, free)
        ]
        return notes + [f"Without the disease: {note}" for note in free.notes]

    def _warn(self) -> None:
        found, (low, high) = self._found, self.bounds
        if self.value and (where := collapse(found.system, found.mode.sum(axis=0))):
            warn(
                f"The principal mode has collapsed: {where}. R0 is then that of the worst site and may "
                "depend on the grid; with jumps or no movement, a principal mode need not exist."
            )
        if (network := self._network()) is not None:
            emptied = ~inhabited(network.disease_free)
            # The share costs a solve, and the mode says when there can be none.
            if network.mode[:, emptied].max(initial=0) > 1e-6 and network.share[emptied].sum() > 0.5:
                warn(
                    f"R0 is that of {self._space.describe(int(network.share.argmax()))}, which empties "
                    "even without the disease. It may not hold where people end up."
                )
        if found.value and high - low > _LOOSE * max(found.value, _NEXT_TO_NONE):
            warn(f"R0 could only be confirmed to lie between {low:.6g} and {high:.6g}.")

    def _network(self) -> NextGeneration | None:
        """The operator, if R0 is shared out among patches and their links."""
        if self._space.is_network and isinstance(self._found, NextGeneration) and self.value > 0:
            return self._found
        return None

    @cached_property
    def _links(self) -> tuple[LinkEffects | None, list[str]]:
        """And a note, if they are not known."""
        if (network := self._network()) is None:
            return None, []
        if isinstance(network, Homogeneous):
            return None, ["What each link does to R0 is not known: a rate has no derivative."]
        try:
            with serial_blas(), quietly():
                return link_effects(network), []
        except ComputationError as error:
            reason = str(error).rstrip(".")
            return None, [f"What each link does to R0 is not known: {reason[:1].lower()}{reason[1:]}."]

    @cached_property
    def _leaders(self) -> dict[str, Any]:
        """The patches with the greatest shares, and the links whose cut lowers R0 most and raises it most."""
        if (network := self._network()) is None:
            return {}
        names, links = self._space.regions, self._links[0]
        with serial_blas():
            share = network.share
        if not np.isfinite(share).all():
            return {}
        shares = {names[at]: share[at] for at in np.argsort(-share)[:_LISTED].tolist()}
        if links is None:
            return {"share": shares}

        def listed(rows: np.ndarray) -> list[dict[str, Any]]:
            columns = [column[rows[:_LISTED]].tolist() for column in links]
            return [
                {"kernel": kernel, "from": names[start], "to": names[end], "elasticity": effect}
                for kernel, start, end, effect in zip(*columns, strict=True)
            ]

        lowering, raising = np.flatnonzero(links.elasticity > 0), np.flatnonzero(links.elasticity < 0)[::-1]
        return {"share": shares, "links": {"cut_lowers": listed(lowering), "cut_raises": listed(raising)}}

    @cached_property
    def host_to_host(self) -> float | None:
        """R0 by the hosts' infections alone, where vectors or a reservoir count too. It may be infinite."""
        found = self._found
        if (routes := host_infections(found.system.model)) is None:
            return None
        hosts = found.system.variant(replace(found.system.model, new_infections=routes))
        try:
            with serial_blas(), quietly():
                return invasion(hosts, found.mode, found.disease_free).value
        except EpifieldError:
            return math.inf

    @cached_property
    def strains(self) -> dict[str, dict[str, Any]]:
        """Where the infected fall into independent strains: each one's `r0` and `invasion` number."""
        with serial_blas():
            return strain_numbers(self._found.system)

    @cached_property
    def notes(self) -> list[str]:  # type: ignore[override]
        model, other = self._found.system.model, self.host_to_host
        notes = self._early_notes + self._links[1]
        if other is None or math.isclose(other, self._found.value, rel_tol=1e-6):
            return notes
        counted = ", ".join(dict.fromkeys(flow.route for flow in model.all_flows if model.is_infection(flow)))
        key = f"new_infections = {json.dumps(host_infections(model), ensure_ascii=False)}"
        beside = (
            f"From host to host, as with {key} under [model], R0 is {other:.6g}."
            if math.isfinite(other)
            else f"From host to host, as with {key}, there is no finite R0: the others keep the infection up."
        )
        return [*notes, f"Each of these flows counts as a generation: {counted}. {beside}"]

    @cached_property
    def growth_rate(self) -> float:
        """The spectral bound of the infected part at the disease-free state."""
        if self._is_removed and self.value == 0:
            return -math.inf
        with serial_blas():
            rate, refined = self._found.growth[0], self._refined
            if refined is not None and refined.lead[0]:
                rate += refined.lead[0] * (rate - refined.solutions[-2].growth[0])
        return float(rate)

    @cached_property
    def growth_bounds(self) -> tuple[float, float]:
        """A bracket on the growth rate on the (finest) grid."""
        return (-math.inf, -math.inf) if self.growth_rate == -math.inf else self._found.growth[1:]

    @cached_property
    def fields(self) -> "xr.Dataset":
        """`mode_I` for each infected compartment I, `local_r0`, and each cell's `share` of R0.

        On patches also `link_elasticity`, d ln R0 / d ln (travel) for each link.
        """
        found, regions = self._found, self._space.regions
        maps = {
            f"mode_{name}": row for name, row in zip(found.system.model.infected, found.mode, strict=True)
        }
        if isinstance(found, NextGeneration):
            with serial_blas():
                maps |= {"local_r0": found.local, "share": found.share}
        fields = field_dataset(self.scenario, "r0", self._space, maps)
        if regions and "share" in maps:
            shares = region_integrals(found.system) @ maps["share"] / self._space.cell_volume
            fields = fields.assign(region_share=("region", shares)).assign_coords(region=list(regions))
        if (links := self._links[0]) is not None and len(links.elasticity):
            names = np.array(regions)
            fields = fields.assign(link_elasticity=("link", links.elasticity)).assign_coords(
                link_kernel=("link", links.kernel),
                link_from=("link", names[links.origin]),
                link_to=("link", names[links.destination]),
            )
        return fields.assign_attrs(r0=self.value)

    def _json_extras(self) -> dict[str, Any]:
        result: dict[str, Any] = {"r0": self.value, "growth_rate": self.growth_rate, "bounds": self.bounds}
        result["growth_bounds"] = self.growth_bounds
        if self.host_to_host is not None:
            result["host_to_host"] = self.host_to_host
        if self.strains:
            result["strains"] = self.strains
        return result | error_entries(self.error, self._tol) | self._leaders | {"cells": self._space.size}
