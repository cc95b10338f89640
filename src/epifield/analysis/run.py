"""The result of the main job: R0, the equilibrium and the simulation of one scenario."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..model.scenario import Scenario
from ..space.space import Space
from .equilibrium.equilibrium import Equilibrium
from .periodic.cycle import Cycle
from .reproduction.r0 import R0
from .result import Result
from .simulation.simulate import simulation_dict

if TYPE_CHECKING:
    import xarray as xr


@dataclass(repr=False, eq=False)
class Run(Result):
    """`r0` is None if it is infinite, and `equilibrium` if the model has none; `notes` then say why.

    `folder` holds the files, if any.
    """

    scenario: Scenario
    r0: R0 | None
    equilibrium: Equilibrium | None
    simulation: "xr.Dataset"
    _space: Space
    notes: list[str] = field(default_factory=list)
    folder: Path | None = None
    cycle: Cycle | None = None

    @property
    def _is_cycle_instead(self) -> bool:
        """With seasons or pulses, the state frozen at t = 0 can lie outside the real cycle."""
        return self.cycle is not None and self.cycle.multiple is not None

    @property
    def _shown_equilibrium(self) -> Equilibrium | None:
        """The one that words and figures give."""
        return None if self._is_cycle_instead else self.equilibrium

    def _parts(self) -> dict[str, Any]:
        """Those that were found, by the stem of their files."""
        parts = {stem: getattr(self, stem) for stem in ("r0", "equilibrium", "cycle", "simulation")}
        return {stem: part for stem, part in parts.items() if part is not None}

    def _json_extras(self) -> dict[str, Any]:
        # The simulation's notes are among the run's.
        trajectory = {key: value for key, value in simulation_dict(self.simulation).items() if key != "notes"}
        return {
            "title": self.scenario.title,
            "r0": self.r0.to_dict() if self.r0 else None,
            "equilibrium": self.equilibrium.to_dict() if self.equilibrium else None,
            "cycle": self.cycle.to_dict() if self.cycle else None,
            "simulation": trajectory,
            "folder": str(self.folder) if self.folder else None,
        }
