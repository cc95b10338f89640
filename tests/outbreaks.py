"""Seeded synthetic outbreaks to fit, whose true values are known."""

import numpy as np
from geodata import rectangle, write_map

import epifield as ef

ONCE = {"starts": 1, "workers": 1}
FLOW = "S -> I"


def sir(infection="beta * S * I / N", **tables):
    flows = [f"{FLOW}: {infection}", "I -> R: 0.2 * I"]
    parameters = {"N": "S + I + R", "beta": 0.4} | tables.pop("parameters", {})
    defaults = {"initial": {"S": 1e5, "I": 20}, "time": {"end": 60, "every": 3}, "fit": {"beta": [0.1, 2]}}
    model = {"compartments": ["S", "I", "R"], "infected": ["I"], "flows": flows}
    return ef.Scenario(model=model, parameters=parameters, **defaults | tables)


def strip(folder, infection="beta * S * I / N", **tables):
    """Eight districts in a row, each 22 km wide, with the first cases at one end."""
    districts = [(f"d{i}", [rectangle(0.2 * i, 0, 0.2 * (i + 1), 0.1)]) for i in range(8)]
    domain = {"map": write_map(folder / "strip.geojson", districts), "regions": "name", "cell_size": 5.5}
    initial = {"S": 200, "I": {"region": "d0", "count": 50}}
    return sir(infection, domain=domain, initial=initial, time={"end": 32, "every": 4}, **tables)


def means_of(scenario):
    course = ef.simulate(scenario, cumulative=FLOW, tol=1e-7)
    totals = course["region_cumulative" if "region" in course.dims else "cumulative"].values
    return np.diff(totals.reshape(len(totals), -1), axis=0).T, course


def with_counts(scenario, path, counts, times, regions=None):
    rows = [f"{times[j]},{(regions or ['all'])[i]},{count}" for (i, j), count in np.ndenumerate(counts)]
    path.write_text("\n".join(["t,region,cases", *rows]).replace("nan", ""))
    observed = {"table": path, "time": "t", "count": "cases", "flow": FLOW, "cumulative": False}
    return scenario.set(observed=observed | ({"region": "region"} if regions else {}))


def outbreak(scenario, folder, truth, k=50.0, share=1.0):
    """The scenario, with counts drawn about its course at the true values."""
    means, course = means_of(scenario.set(truth))
    counts = np.random.default_rng(0).negative_binomial(k, k / (k + share * means))
    regions = list(course["region"].values) if "region" in course.dims else None
    return with_counts(scenario, folder / "cases.csv", counts, course["time"].values[1:], regions)
