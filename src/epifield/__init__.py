"""Epidemics in space: R0, equilibria, simulations and fits, for any mix of movement laws.

    import epifield as ef

    scenario = ef.load("jump-sis").set(d_I=0.1)
    ef.r0(scenario).value

The names in `__all__` are the whole public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .analysis.result import Result
from .errors import ComputationError, EpifieldError, EpifieldWarning, InputError
from .files.scenario_file import examples, load
from .jobs import export as _export  # noqa: F401 (it declares the files that simulate claims)
from .model.scenario import Scenario
from .report import presenter as _presenter
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .analysis.continuation.branch import Branch, branch
    from .analysis.equations import Equations, equations
    from .analysis.equilibrium.equilibrium import Equilibrium, equilibrium
    from .analysis.fronts.speed import Speed, speed
    from .analysis.inference.fit import Fit, fit
    from .analysis.inference.forecast import Backtest, backtest, forecast
    from .analysis.inference.predictive import Forecast
    from .analysis.inference.rank import Ranking, rank
    from .analysis.periodic.cycle import Cycle, cycle
    from .analysis.reproduction.r0 import R0, r0
    from .analysis.reproduction.threshold import Threshold, threshold
    from .analysis.run import Run
    from .analysis.sensitivity import Sensitivity, sensitivity
    from .analysis.simulation.simulate import simulate
    from .jobs.main_job import run
    from .jobs.sweep_job import sweep
    from .report.figures.animation import animate
    from .report.figures.plot import plot

# Analyses know nothing of words and figures, so their results are handed them here.
Result._presenter = _presenter

# SciPy, xarray and Matplotlib take a second to import, so each waits until it is needed.
_HOMES = {
    "analysis.continuation.branch": ("Branch", "branch"),
    "analysis.equations": ("Equations", "equations"),
    "analysis.equilibrium.equilibrium": ("Equilibrium", "equilibrium"),
    "analysis.fronts.speed": ("Speed", "speed"),
    "analysis.inference.fit": ("Fit", "fit"),
    "analysis.inference.forecast": ("Backtest", "backtest", "forecast"),
    "analysis.inference.predictive": ("Forecast",),
    "analysis.inference.rank": ("Ranking", "rank"),
    "analysis.periodic.cycle": ("Cycle", "cycle"),
    "analysis.reproduction.r0": ("R0", "r0"),
    "analysis.reproduction.threshold": ("Threshold", "threshold"),
    "analysis.run": ("Run",),
    "analysis.sensitivity": ("Sensitivity", "sensitivity"),
    "analysis.simulation.simulate": ("simulate",),
    "jobs.main_job": ("run",),
    "jobs.sweep_job": ("sweep",),
    "report.figures.animation": ("animate",),
    "report.figures.plot": ("plot",),
}

__all__ = [
    "R0",
    "Backtest",
    "Branch",
    "ComputationError",
    "Cycle",
    "EpifieldError",
    "EpifieldWarning",
    "Equations",
    "Equilibrium",
    "Fit",
    "Forecast",
    "InputError",
    "Ranking",
    "Result",
    "Run",
    "Scenario",
    "Sensitivity",
    "Speed",
    "Threshold",
    "animate",
    "backtest",
    "branch",
    "cycle",
    "equations",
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
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'epifield' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
