"""Epidemics in space: R0, equilibria, simulations and fits, for any mix of movement laws.

    import epifield as ef

    scenario = ef.load("jump-sis").set(d_I=0.1)
    ef.r0(scenario).value

The names in `__all__` are the whole public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .analysis.result import Result as _Result
from .errors import ComputationError, EpifieldError, EpifieldWarning, InputError
from .files.scenario_file import examples, load
from .model.scenario import Scenario
from .report import presenter as _presenter
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .analysis.continuation.branch import branch
    from .analysis.equilibrium.equilibrium import equilibrium
    from .analysis.fronts.speed import speed
    from .analysis.inference.fit import fit
    from .analysis.inference.forecast import backtest, forecast
    from .analysis.inference.rank import rank
    from .analysis.periodic.cycle import cycle
    from .analysis.reproduction.r0 import r0
    from .analysis.reproduction.threshold import threshold
    from .analysis.sensitivity import sensitivity
    from .analysis.simulation.simulate import simulate
    from .jobs.main_job import run
    from .jobs.sweep_job import sweep
    from .report.figures.animation import animate
    from .report.figures.plot import plot

# Analyses know nothing of words and figures, so their results are handed them here.
_Result._presenter = _presenter

# SciPy, xarray and Matplotlib take a second to import, so each waits until it is needed.
_HOMES = {
    "branch": "analysis.continuation.branch",
    "cycle": "analysis.periodic.cycle",
    "equilibrium": "analysis.equilibrium.equilibrium",
    "run": "jobs.main_job",
    "sweep": "jobs.sweep_job",
    "fit": "analysis.inference.fit",
    "forecast": "analysis.inference.forecast",
    "backtest": "analysis.inference.forecast",
    "rank": "analysis.inference.rank",
    "plot": "report.figures.plot",
    "animate": "report.figures.animation",
    "r0": "analysis.reproduction.r0",
    "sensitivity": "analysis.sensitivity",
    "simulate": "analysis.simulation.simulate",
    "speed": "analysis.fronts.speed",
    "threshold": "analysis.reproduction.threshold",
}

__all__ = [
    "ComputationError",
    "EpifieldError",
    "EpifieldWarning",
    "InputError",
    "Scenario",
    "animate",
    "backtest",
    "branch",
    "cycle",
    "equilibrium",
    "examples",
    "fit",
    "forecast",
    "load",
    "plot",
    "r0",
    "rank",
    "run",
    "sensitivity",
    "simulate",
    "speed",
    "sweep",
    "threshold",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epifield' has no attribute '{name}'")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
