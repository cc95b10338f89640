"""The result of the main job: R0, the equilibrium and the simulation of one scenario."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import quietly
from ..model.scenario import Scenario
from ..space.space import Space
from .equilibrium.equilibrium import Equilibrium
from .periodic.cycle import Cycle
from .reproduction.r0 import Reproduction
from .result import Result
from .setup import discretise
from .simulation.simulate import simulation_dict

if TYPE_CHECKING:
    import xarray as xr


@dataclass(repr=False, eq=False)
class Run(Result):
    """`r0` is None if it is infinite, and `equilibrium` if the model has none; `notes` then say why.

    `folder` holds the files, if any.
    """

    scenario: Scenario
    r0: Reproduction | None
    equilibrium: Equilibrium | None
    simulation: "xr.Dataset"
    notes: list[str] = field(default_factory=list)
    folder: Path | None = None
    cycle: Cycle | None = None

    @property
    def _is_cycle_instead(self) -> bool:
        """With seasons or pulses, the state frozen at t = 0 can lie outside the real cycle."""
        return self.cycle is not None and self.cycle.multiple is not None

    @property
    def _space(self) -> Space:
        if part := self.r0 or self.equilibrium:
            return part._space
        with quietly():
            return discretise(self.scenario._model).space

    def _parts(self) -> dict[str, Any]:
        """Those that were found, by the stem of their files."""
        parts = self._shown() | {"equilibrium": self.equilibrium}
        return {stem: part for stem, part in parts.items() if part is not None}

    def _shown(self) -> dict[str, Any]:
        """The parts that words and figures give, by the stem of their files."""
        steady = None if self._is_cycle_instead else self.equilibrium
        return {"r0": self.r0, "equilibrium": steady, "cycle": self.cycle, "simulation": self.simulation}

    def to_dict(self) -> dict[str, Any]:
        # The simulation's notes are among the run's.
        trajectory = {key: value for key, value in simulation_dict(self.simulation).items() if key != "notes"}
        return {
            "title": self.scenario.title,
            "r0": self.r0 and self.r0.to_dict(),
            "equilibrium": self.equilibrium and self.equilibrium.to_dict(),
            "cycle": self.cycle and self.cycle.to_dict(),
            "simulation": trajectory,
            "notes": self.notes,
            "folder": self.folder and str(self.folder),
        }
