"""The files that --out writes for a fit and for a ranking."""

import json
from pathlib import Path

import numpy as np

from ..analysis.fields import provenance
from ..analysis.fitting.fit import Fit
from ..analysis.fitting.rank import Ranking
from ..files.stored.output import disk_errors, replacing, write_text
from ..files.tabular.tables import write_csv
from .export import write_json


def export_fit(result: Fit, folder: Path) -> None:
    write_json(folder / "fit.json", result.scenario, result.to_dict())
    heading = f"# The values of {', '.join(result.estimates)} are estimates. fit.json has their intervals.\n"
    write_text(folder / "fit.toml", heading + result.scenario.to_toml(folder))
    counts = result.counts
    columns = {
        "region": counts["region"].values[:, None],
        "start": result._problem.observations.edges[:-1],
        "time": counts["time"].values,
    }
    if "date" in counts.coords:
        columns["date"] = np.datetime_as_string(counts["date"].values, unit="auto")
    columns |= {name: counts[name].values for name in map(str, counts.data_vars)}
    cells = (column.ravel().tolist() for column in np.broadcast_arrays(*columns.values()))
    with replacing(folder / "fit.csv") as draft:
        write_csv(draft, list(columns), zip(*cells, strict=True))
    with replacing(folder / "fit.png") as draft:
        result.plot(draft)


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
