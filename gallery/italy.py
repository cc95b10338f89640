"""The ranking and the best fit of docs/italy-fit.md."""

import epifield as ef
from studies.forecasts import scenario

from .common import DOCS, public_data, save

NAMES = [f"italy-fit-{law}" for law in ("diffusion", "gaussian", "levy", "power")]


def main() -> None:
    data = public_data("italy_covid_2020", "docs/italy.md")
    ranking = ef.rank({name: scenario(f"{name}.toml", data) for name in NAMES}, starts=3, tol=1e-4)
    save(ranking.plot(), "italy-ranking", DOCS)
    save(ranking.fits["italy-fit-power"].plot(), "italy-fit", DOCS)
