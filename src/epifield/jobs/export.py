"""The writers of results' files, and the outputs of each kind of result that the library itself writes.

The package imports this as it starts, so whatever is slow to import waits until it is needed.
"""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.result import Result, provenance
from ..files.stored.output import replacing, write_netcdf, write_table, write_text
from ..files.stored.ownership import POINTS, SIMULATION_FILE, Output, Outputs, Writer, json_of, variables_of
from ..model.scenario import Scenario

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from ..analysis.continuation.branch import Branch
    from ..analysis.inference.rank import Ranking
    from ..space.space import Space

REPORT, _ARRIVALS = "report.html", "simulation-arrival.nc"


class DatasetResult(Result):
    """A simulation or a sweep, which users get as a bare Dataset, with all that other results have."""

    def __init__(self, scenario: Scenario, fields: "xr.Dataset") -> None:
        self.scenario, self.fields = scenario, fields
        self._is_sweep = fields.attrs["epifield_result"] == "sweep"

    @property
    def _space(self) -> "Space":
        from ..analysis.setup import discretise

        return discretise(self.scenario._model).space

    def to_dict(self) -> dict[str, Any]:
        from ..analysis.simulation.simulate import simulation_dict
        from ..report.words.sweep_tables import sweep_dict

        return sweep_dict(self.fields) if self._is_sweep else simulation_dict(self.fields)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        return self._presenter.plot(self.fields, path)

    def __repr__(self) -> str:
        from ..report.words.sweep_tables import describe_sweep
        from ..report.words.text import describe

        return describe_sweep(self.fields) if self._is_sweep else describe(self.fields)


def write_json(result: Any, path: Path) -> None:
    _dump(provenance(result.scenario, path.stem) | result.to_dict(), path)


def write_ranking(result: "Ranking", path: Path) -> None:
    """It has no one scenario."""
    origin = provenance(next(iter(result.fits.values())).scenario, path.stem)
    origin = {key: value for key, value in origin.items() if key.startswith("epifield")}
    _dump(origin | result.to_dict(), path)


def _dump(content: Mapping[str, Any], path: Path) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False, ensure_ascii=False) + "\n")


def write_figure(result: Result, path: Path) -> None:
    from ..report.figures.style import DPI, save

    save(result.plot(), path, DPI)


def write_print_figure(result: Result, path: Path) -> None:
    """At the resolution that `plot` saves with."""
    result.plot(path)


def write_branches(result: "Branch", path: Path) -> None:
    """One row for each point of each branch."""
    rows: list[list[object]] = []
    for number, curve in enumerate(result.branches):
        extremes = {f"min {name}": row for name, row in curve.min.items()}
        extremes |= {f"max {name}": row for name, row in curve.max.items()}
        columns = curve.totals | extremes | curve.measures
        named = {point.value: point.kind for point in result.points if point.branch == number}
        for k, value in enumerate(curve.values.tolist()):
            row = [number, curve.kind, value, int(curve.stable[k]), named.get(value, "")]
            rows.append(row + [float(column[k]) for column in columns.values()])
    write_table(path, ["branch", "kind", result.parameter, "stable", "critical", *columns], rows)


def _write_fields(result: Any, path: Path) -> None:
    if result.fields is not None:
        write_netcdf(path, result.fields)


def _write_arrivals(result: DatasetResult, path: Path) -> None:
    from ..analysis.simulation.arrivals import has_arrivals

    if has_arrivals(fields := result.fields):
        kept = [name for name, field in fields.items() if "time" not in field.dims]
        write_netcdf(path, fields[kept].assign_attrs(epifield_result="arrival"))


def _write_geotiff(result: Any, path: Path) -> None:
    """Of a simulation, at the last saved time."""
    if "crs" not in result.fields.variables:
        return
    from ..files.geography.gis import write_geotiff

    grid, last = result._space, result.fields.isel(time=-1, missing_dims="ignore")
    bands = {name: grid.from_box(field.values.T) for name, field in last.items() if field.dims == ("y", "x")}
    with replacing(path) as draft:
        write_geotiff(draft, grid, bands)


def _write_totals(result: DatasetResult, path: Path) -> None:
    _write_variables(path, result.fields, ["time"], ["totals", "cumulative", "measures"])


def _write_regions(result: Any, path: Path) -> None:
    from ..space.patches import PATCH

    fields = result.fields
    if "region" not in fields.dims:
        return
    variables = ["region_totals", "region_cumulative", "region_share"]
    if fields.attrs["epifield_result"] == "r0" and PATCH in fields.dims:
        variables.append("local_r0")
    _write_variables(path, fields, [key for key in ("time", "region") if key in fields.dims], variables)


def _write_links(result: Any, path: Path) -> None:
    if "link" in result.fields.dims:
        header = ["kernel", "from", "to", "elasticity"]
        columns = [result.fields[f"link_{key}"].values.tolist() for key in header]
        write_table(path, header, zip(*columns, strict=True))


def _write_points(result: DatasetResult, path: Path) -> None:
    from ..report.words.sweep_tables import sweep_columns

    header, columns = zip(*sweep_columns(result.fields), strict=True)
    write_table(path, header, zip(*columns, strict=True))


def _write_variables(path: Path, fields: "xr.Dataset", keys: list[str], variables: Sequence[str]) -> None:
    """One row for each combination of the keys, and one column for each label of each variable."""
    index = np.indices([fields.sizes[key] for key in keys]).reshape(len(keys), -1)
    header = list(keys)
    columns = [fields[key].values[positions] for key, positions in zip(keys, index, strict=True)]
    if "date" in fields.coords:
        header.insert(1, "date")
        columns.insert(1, np.datetime_as_string(fields["date"].values, unit="auto")[index[0]])
    for name in variables:
        if name not in fields:
            continue
        variable = fields[name]
        labels = (
            fields[variable.dims[-1]].values if variable.ndim > len(keys) else [name.removeprefix("region_")]
        )
        header += [f"cumulative {label}" if "cumulative" in name else str(label) for label in labels]
        columns += list(variable.values.reshape(index.shape[1], -1).T)
    write_table(path, header, zip(*(column.tolist() for column in columns), strict=True))


def outputs(
    kind: str, *others: Output, figure: Writer = write_figure, resumed_from: str | None = None
) -> Outputs:
    """KIND.json, any others, and KIND.png."""
    files = [Output(f"{kind}.json", write_json), *others, Output(f"{kind}.png", figure)]
    return Outputs(kind, files, resumed_from)


def _with_variable(kind: str, ending: str, writer: Writer, variable: str) -> Output:
    """A file that a result has just if its NetCDF file has this variable."""

    def was_written(folder: Path) -> bool:
        return bool(json_of(folder, kind)) and variable in variables_of(folder / f"{kind}.nc")

    return Output(kind + ending, writer, was_written)


def _map_files(kind: str) -> list[Output]:
    return [
        _with_variable(kind, ".tif", _write_geotiff, "crs"),
        _with_variable(kind, "-regions.csv", _write_regions, "region"),
    ]


R0 = outputs(
    "r0",
    Output("r0.nc", _write_fields),
    *_map_files("r0"),
    _with_variable("r0", "-links.csv", _write_links, "link_elasticity"),
)
EQUILIBRIUM = outputs("equilibrium", Output("equilibrium.nc", _write_fields), *_map_files("equilibrium"))
CYCLE = outputs("cycle", Output("cycle.nc", _write_fields))
SIMULATION = outputs(
    "simulation",
    Output("simulation.csv", _write_totals),
    Output(SIMULATION_FILE),
    Output(_ARRIVALS, _write_arrivals, lambda folder: bool(variables_of(folder / _ARRIVALS))),
    *_map_files("simulation"),
    resumed_from=SIMULATION_FILE,
)
RUN = Outputs(
    "run",
    [Output("run.json", write_json), Output(REPORT)],
    resumed_from=SIMULATION_FILE,
    parts=[R0, EQUILIBRIUM, SIMULATION],
    optional_parts=[CYCLE],
)
SWEEP = outputs(
    "sweep",
    Output("sweep.csv", _write_points),
    Output("sweep.nc", _write_fields),
    Output(POINTS),
    figure=write_print_figure,
    resumed_from=POINTS,
)
