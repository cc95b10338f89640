"""Epidemics in space: R0, equilibria, simulations and fits, for any mix of movement laws.

    import epifield as ef

    scenario = ef.load("jump-sis").set(d_I=0.1)
    ef.r0(scenario).value

The names in `__all__` are the whole public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import ComputationError, EpifieldError, EpifieldWarning, InputError
from .files.scenario_file import examples, load
from .model.scenario import Scenario

if TYPE_CHECKING:
    from .analysis.equilibrium import equilibrium
    from .analysis.fit import fit
    from .analysis.main_job import run
    from .analysis.rank import rank
    from .analysis.reproduction import r0
    from .analysis.sensitivity import sensitivity
    from .analysis.simulation import simulate
    from .analysis.sweep import sweep
    from .analysis.threshold import threshold
    from .report.animation import animate
    from .report.plot import plot

__version__ = "0.1.0"

# SciPy, xarray and Matplotlib take a second to import, so each waits until it is needed.
_HOMES = {
    "equilibrium": "analysis.equilibrium",
    "run": "analysis.main_job",
    "sweep": "analysis.sweep",
    "fit": "analysis.fit",
    "rank": "analysis.rank",
    "plot": "report.plot",
    "animate": "report.animation",
    "r0": "analysis.reproduction",
    "sensitivity": "analysis.sensitivity",
    "simulate": "analysis.simulation",
    "threshold": "analysis.threshold",
}

__all__ = [
    "ComputationError",
    "EpifieldError",
    "EpifieldWarning",
    "InputError",
    "Scenario",
    "animate",
    "equilibrium",
    "examples",
    "fit",
    "load",
    "plot",
    "r0",
    "rank",
    "run",
    "sensitivity",
    "simulate",
    "sweep",
    "threshold",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epifield' has no attribute '{name}'")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
