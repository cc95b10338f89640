"""The scenario and the tables that --out writes for a fit and for forecasts."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..analysis.fields import dates
from ..analysis.inference.fit import Fit
from ..analysis.inference.predictive import LEVELS, Forecast
from ..files.stored.output import write_table, write_text


def write_scenario(result: Fit, path: Path) -> None:
    text = result.scenario.to_toml(path.parent)
    if names := ", ".join(result.estimates):
        text = f"# The values of {names} are estimates. fit.json has their intervals.\n{text}"
    write_text(path, text)


def write_counts(result: Fit, path: Path) -> None:
    counts = result.counts
    columns = {
        "region": counts["region"].values[:, None],
        "start": result._spec.observations.edges[:-1],
        "time": counts["time"].values,
    }
    if "date" in counts.coords:
        columns["date"] = np.datetime_as_string(counts["date"].values, unit="auto")
    columns |= {name: counts[name].values for name in map(str, counts.data_vars)}
    if result.reproduction is not None:
        columns["reproduction"] = result.reproduction["by_region"].values
    cells = (column.ravel().tolist() for column in np.broadcast_arrays(*columns.values()))
    write_table(path, list(columns), zip(*cells, strict=True))


def write_quantiles(forecasts: Iterable[Forecast], path: Path) -> None:
    """In the hubverse's layout of model output. Its readers take a byte order mark for part of a heading."""
    header = "reference_date target horizon target_end_date location output_type output_type_id value"
    write_table(path, header.split(), (row for each in forecasts for row in _rows(each)), "utf-8")


def _rows(result: Forecast) -> Iterator[tuple[object, ...]]:
    seen, start = result._spec.observations, result.scenario._model.schedule.start
    ends = seen.edges[-1 - result.counts.sizes["time"] :]
    if start is not None:
        ends = np.datetime_as_string(dates(start, ends - seen.ends_early), unit="auto")
    regions = result.counts["region"].values
    for (row, period, level), value in np.ndenumerate(result.counts["quantiles"].values):
        place = ends[0], "inc case", period + 1, ends[period + 1], regions[row]
        yield *place, "quantile", LEVELS[level], int(value)
