"""The scores at each origin in docs/forecasts.md."""

import epifield as ef
from studies.forecasts import DESIGNS, scenario

from .common import DOCS, public_data, save


def main() -> None:
    file, weeks, origins = DESIGNS["ebola"]
    outbreak = scenario(file, public_data("ebola_west_africa_2014", "docs/forecasts.md"))
    save(ef.backtest(outbreak, weeks, origins, starts=1).plot(), "ebola-origins", DOCS)
