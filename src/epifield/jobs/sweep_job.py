"""A sweep, and the files that --out writes for it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..analysis.sweeps.axes import read_axes
from ..analysis.sweeps.sweep import solve_sweep
from ..analysis.workers import check_workers
from ..files.stored.folder import writing
from ..model.scenario import Scenario
from .export import SWEEP, DatasetResult

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Any],
    *,
    equilibrium: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> "xr.Dataset":
    """R0, the growth rate and the equilibrium at every combination of some settings.

    With a period, the cycle takes the equilibrium's place, and the totals and measures are its means.
    `vary` maps each setting to its values: a list, or a range such as "0:1:11" or "0.01:100:9:log".
    "d_S,d_I" and "movement.*.law" set several entries together. A point that fails has NaN, and its reason
    under `failure`. The work goes to `workers` local processes, or to the Dask cluster at `scheduler`.
    With a folder `out`, finished points are kept there, and `resume` continues a sweep that was cut short.
    `overwrite` replaces an earlier one. Without `equilibrium`, only R0 and the growth rate are given.

        ef.sweep(ef.load("jump-sis"), {"d_I": "0.01:100:9:log"})["r0"]
    """
    check_workers(workers, scheduler)
    axes = read_axes(scenario, vary)
    with writing(out, SWEEP.kind, overwrite, resume) as claim:
        result = solve_sweep(scenario, axes, equilibrium, workers, scheduler, claim)
        if out is not None:
            SWEEP.write(DatasetResult(scenario, result), Path(out))
    return result
