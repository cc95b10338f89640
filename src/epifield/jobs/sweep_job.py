"""A sweep, and the files that --out writes for it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..analysis.sweeps.axes import read_axes
from ..analysis.sweeps.sweep import solve_sweep
from ..analysis.workers import check_workers
from ..files.stored.folder import writing
from ..files.stored.output import replacing, write_netcdf
from ..model.scenario import Scenario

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
    """
    check_workers(workers, scheduler)
    axes = read_axes(scenario, vary)
    with writing(out, "sweep", overwrite, resume) as claim:
        result = solve_sweep(scenario, axes, equilibrium, workers, scheduler, claim)
        if out is not None:
            _export(result, Path(out), scenario)
    return result


def _export(result: "xr.Dataset", folder: Path, scenario: Scenario) -> None:
    from ..files.tabular.tables import write_csv
    from ..report.figures.plot import plot
    from ..report.words.sweep_tables import sweep_columns, sweep_dict
    from .export import write_json

    write_netcdf(folder / "sweep.nc", result)
    header, columns = zip(*sweep_columns(result), strict=True)
    with replacing(folder / "sweep.csv") as draft:
        write_csv(draft, list(header), zip(*columns, strict=True))
    write_json(folder / "sweep.json", scenario, sweep_dict(result))
    with replacing(folder / "sweep.png") as draft:
        plot(result, draft)
