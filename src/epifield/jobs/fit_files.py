"""The files that --out writes for a fit, a ranking and forecasts."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..analysis.fields import dates, provenance
from ..analysis.inference.fit import Fit
from ..analysis.inference.forecast import Backtest
from ..analysis.inference.predictive import LEVELS, Forecast
from ..analysis.inference.rank import Ranking
from ..files.stored.output import disk_errors, replacing, write_text
from ..files.tabular.tables import write_csv
from .export import write_json


def export_fit(result: Fit, folder: Path) -> None:
    write_json(folder / "fit.json", result.scenario, result.to_dict())
    heading = f"# The values of {', '.join(result.estimates)} are estimates. fit.json has their intervals.\n"
    write_text(folder / "fit.toml", heading * bool(result.estimates) + result.scenario.to_toml(folder))
    counts = result.counts
    columns = {
        "region": counts["region"].values[:, None],
        "start": result._problem.observations.edges[:-1],
        "time": counts["time"].values,
    }
    if "date" in counts.coords:
        columns["date"] = np.datetime_as_string(counts["date"].values, unit="auto")
    columns |= {name: counts[name].values for name in map(str, counts.data_vars)}
    if result.reproduction is not None:
        columns["reproduction"] = result.reproduction["by_region"].values
    cells = (column.ravel().tolist() for column in np.broadcast_arrays(*columns.values()))
    with replacing(folder / "fit.csv") as draft:
        write_csv(draft, list(columns), zip(*cells, strict=True))
    with replacing(folder / "fit.png") as draft:
        result.plot(draft)
    if result.forecast is not None:
        _write_quantiles(folder / "fit-forecast.csv", [result.forecast])
        with replacing(folder / "fit-forecast.png") as draft:
            result.forecast.plot(draft)


def export_forecasts(result: Forecast | Backtest, stem: Path) -> None:
    write_json(stem.with_suffix(".json"), result.scenario, result.to_dict())
    forecasts = result.forecasts.values() if isinstance(result, Backtest) else [result]
    _write_quantiles(stem.with_suffix(".csv"), forecasts)
    with replacing(stem.with_suffix(".png")) as draft:
        result.plot(draft)


def _write_quantiles(path: Path, forecasts: Iterable[Forecast]) -> None:
    """In the hubverse's layout of model output. Its readers take a byte order mark for part of a heading."""
    header = "reference_date target horizon target_end_date location output_type output_type_id value"
    with replacing(path) as draft:
        write_csv(draft, header.split(), (row for each in forecasts for row in _rows(each)), "utf-8")


def _rows(result: Forecast) -> Iterator[tuple[object, ...]]:
    seen, start = result._problem.observations, result.scenario._model.schedule.start
    ends = seen.edges[-1 - result.counts.sizes["time"] :]
    if start is not None:
        ends = np.datetime_as_string(dates(start, ends - seen.ends_early), unit="auto")
    regions = result.counts["region"].values
    for (row, period, level), value in np.ndenumerate(result.counts["quantiles"].values):
        place = ends[0], "inc case", period + 1, ends[period + 1], regions[row]
        yield *place, "quantile", LEVELS[level], int(value)


def export_ranking(result: Ranking, folder: Path) -> None:
    origin = provenance(next(iter(result.fits.values())).scenario, "ranking")
    content = {key: value for key, value in origin.items() if key.startswith("epifield")} | result.to_dict()
    write_text(
        folder / "ranking.json", json.dumps(content, indent=1, allow_nan=False, ensure_ascii=False) + "\n"
    )
    for name, fit in result.fits.items():
        with disk_errors(folder / name):
            (folder / name).mkdir(exist_ok=True)
        export_fit(fit, folder / name)
    with replacing(folder / "ranking.png") as draft:
        result.plot(draft)
