"""The files that --out writes for each result."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.continuation.branch import Branch
from ..analysis.equilibrium.equilibrium import Equilibrium
from ..analysis.fields import provenance
from ..analysis.periodic.cycle import Cycle
from ..analysis.reproduction.r0 import Reproduction
from ..analysis.run import Run
from ..analysis.setup import discretise
from ..analysis.simulation.arrivals import has_arrivals
from ..analysis.simulation.simulate import simulation_dict
from ..analysis.workers import Assistant
from ..files.stored.output import replacing, write_netcdf, write_text
from ..model.scenario import Scenario
from ..report.html.pictures import picture_task, slider_task
from ..report.html.views import Slider
from ..space.grid import Grid
from ..space.patches import PATCH
from ..space.space import Space


def as_json(result: Any) -> dict[str, Any]:
    return simulation_dict(result) if hasattr(result, "data_vars") else result.to_dict()


def write_json(path: Path, scenario: Scenario, summary: Mapping[str, Any]) -> None:
    content = {**provenance(scenario, path.stem), **summary}
    write_text(path, json.dumps(content, indent=1, allow_nan=False, ensure_ascii=False) + "\n")


def export(result: Any, folder: Path, scenario: Scenario | None = None) -> None:
    """Write a result's numbers, fields and figure. A simulation needs its `scenario` beside it."""
    from ..report.figures.plot import plot
    from ..report.figures.style import DPI, save

    _write_numbers(result, folder, scenario or result.scenario)
    save(plot(result), folder / f"{_stem(result)}.png", DPI)


class Drawings:
    """The pictures of a run and the frames of its slider, begun early if there is an assistant."""

    def __init__(self, assistant: Assistant) -> None:
        self._assistant = assistant
        self._pictures: dict[str, Callable[[], bytes]] = {}
        self._slider: Callable[[], Slider] | None = None

    def begin(self, stem: str, part: Any) -> None:
        if self._assistant.is_at_hand:
            self._pictures[stem] = self._assistant.begin(picture_task(part))
            if stem == "simulation":
                self._slider = self._assistant.begin(slider_task(part))

    def finish(self, run: Run) -> tuple[dict[str, bytes], Slider]:
        """The assistant works from the first that was begun, so this works from the last."""
        tasks = {
            stem: picture_task(part) for stem, part in run._parts().items() if stem not in self._pictures
        }
        drawn = {stem: task() for stem, task in tasks.items()}
        if "equilibrium" in self._pictures:
            drawn["equilibrium"] = self._pictures.pop("equilibrium")()
        slider = (self._slider or slider_task(run.simulation))()
        return drawn | {stem: task() for stem, task in reversed(self._pictures.items())}, slider


def export_run(run: Run, folder: Path, drawings: Drawings) -> None:
    for part in run._parts().values():
        _write_numbers(part, folder, run.scenario)
    write_json(folder / "run.json", run.scenario, run.to_dict())
    from ..report.html.page import page

    drawn, slider = drawings.finish(run)
    for stem, picture in drawn.items():
        with replacing(folder / f"{stem}.png") as draft:
            draft.write_bytes(picture)
    write_text(folder / "report.html", page(run, drawn, slider))


def _stem(result: Any) -> str:
    if hasattr(result, "data_vars"):
        return "simulation"
    return "r0" if isinstance(result, Reproduction) else type(result).__name__.lower()


def _write_numbers(result: Any, folder: Path, scenario: Scenario) -> None:
    stem = _stem(result)
    # The JSON file goes first, since it shows that the others are ours.
    write_json(folder / f"{stem}.json", scenario, as_json(result))
    if stem == "simulation":
        _write_simulation(result, folder, scenario)
    elif isinstance(result, Cycle) and result.fields is not None:
        write_netcdf(folder / "cycle.nc", result.fields)
    elif isinstance(result, Branch):
        _write_branches(folder / "branch.csv", result)
    elif isinstance(result, Reproduction | Equilibrium):
        write_netcdf(folder / f"{stem}.nc", result.fields)
        _write_map_files(folder, stem, result._space, result._maps())
        _write_regions(folder, stem, result.fields)


def _write_simulation(result: Any, folder: Path, scenario: Scenario) -> None:
    _write_table(folder / "simulation.csv", result, ["time"], ("totals", "cumulative", "measures"))
    _write_regions(folder, "simulation", result)
    if has_arrivals(result):
        kept = [name for name, field in result.items() if "time" not in field.dims]
        write_netcdf(folder / "simulation-arrival.nc", result[kept].assign_attrs(epifield_result="arrival"))
    if "crs" in result.variables:
        grid, last = discretise(scenario._model).grid, result.isel(time=-1)
        assert grid is not None
        fields = {
            str(name): grid.from_box(field.values.T)
            for name, field in last.items()
            if field.dims == ("y", "x")
        }
        _write_map_files(folder, "simulation", grid, fields)


def _write_branches(path: Path, result: Branch) -> None:
    """One row for each point of each branch."""
    from ..files.tabular.tables import write_csv

    rows: list[list[object]] = []
    for number, curve in enumerate(result.branches):
        extremes = {f"{end} {name}": row for end in ("min", "max") for name, row in vars(curve)[end].items()}
        columns = curve.totals | extremes | curve.measures
        named = {point.value: point.kind for point in result.points if point.branch == number}
        for k, value in enumerate(curve.values.tolist()):
            row = [number, curve.kind, value, int(curve.stable[k]), named.get(value, "")]
            rows.append(row + [float(column[k]) for column in columns.values()])
    with replacing(path) as draft:
        write_csv(draft, ["branch", "kind", result.parameter, "stable", "critical", *columns], rows)


def _write_map_files(folder: Path, stem: str, grid: Space, fields: Mapping[str, np.ndarray]) -> None:
    if not isinstance(grid, Grid) or grid.geography is None:
        return
    from ..files.geography.gis import write_geotiff

    with replacing(folder / f"{stem}.tif") as draft:
        write_geotiff(draft, grid, fields)


def _write_regions(folder: Path, stem: str, result: Any) -> None:
    """The table by region or patch, and that of the links between patches."""
    from ..files.tabular.tables import write_csv

    if "region" not in result.dims:
        return
    keys = [key for key in ("time", "region") if key in result.dims]
    variables: tuple[str, ...] = ("region_totals", "region_cumulative", "region_share")
    if stem == "r0" and PATCH in result.dims:
        variables += ("local_r0",)
    _write_table(folder / f"{stem}-regions.csv", result, keys, variables)
    if stem == "r0" and "link" in result.dims:
        header = ["kernel", "from", "to", "elasticity"]
        with replacing(folder / "r0-links.csv") as draft:
            write_csv(
                draft, header, zip(*(result[f"link_{key}"].values.tolist() for key in header), strict=True)
            )


def _write_table(path: Path, result: Any, keys: list[str], variables: tuple[str, ...]) -> None:
    """One row for each combination of the keys, and one column for each label of each variable."""
    from ..files.tabular.tables import write_csv

    index = np.indices([result.sizes[key] for key in keys]).reshape(len(keys), -1)
    header, columns = (
        list(keys),
        [result[key].values[positions] for key, positions in zip(keys, index, strict=True)],
    )
    if "date" in result.coords:
        header.insert(1, "date")
        columns.insert(1, np.datetime_as_string(result["date"].values, unit="auto")[index[0]])
    for name in (name for name in variables if name in result):
        variable = result[name]
        labels = (
            result[variable.dims[-1]].values if variable.ndim > len(keys) else [name.removeprefix("region_")]
        )
        header += [f"cumulative {label}" if "cumulative" in name else str(label) for label in labels]
        columns += list(variable.values.reshape(index.shape[1], -1).T)
    with replacing(path) as draft:
        write_csv(draft, header, zip(*(column.tolist() for column in columns), strict=True))
