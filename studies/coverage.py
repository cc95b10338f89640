"""How often the 95% intervals of a fit contain the truth, over many synthetic outbreaks.

    python studies/coverage.py [--sets 100] [--workers N]

The counts are drawn with NumPy about the means of `simulate`, and each fit reads them from a file.
docs/fitting.md records the outcome.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import epifield as ef
from epifield.analysis.workers import run_tasks

REPORTED = 0.4


def by_region() -> tuple[ef.Scenario, dict[str, float], float]:
    """Six regions and twelve weeks, with a kernel and an intervention."""
    truth = {"beta": 0.6, "reach": 3.0, "closure": 40.0, "remaining": 0.25}
    return ef.load("invented-outbreak").set({"time.every": 7, "domain.cell_size": 8}), truth, 20.0


def one_series() -> tuple[ef.Scenario, dict[str, float], float]:
    """Only sixteen noisy counts, which is hard on intervals that rest on large samples."""
    scenario = ef.Scenario(
        model={
            "compartments": ["S", "E", "I", "R"],
            "infected": ["E", "I"],
            "flows": ["S -> E: beta * S * I / 1e5", "E -> I: E / 3", "I -> R: I / 5"],
        },
        parameters={"beta": 0.5, "seeds": 10, "rho": 0.2},
        initial={"S": "1e5 - seeds", "I": "seeds"},
        time={"end": 160, "every": 10},
        fit={"beta": [0.1, 2], "seeds": [1, 1000], "rho": [0.01, 1]},
    )
    return scenario.set({"observed.reported": "rho"}), {"beta": 0.4, "seeds": 30.0, "rho": REPORTED}, 5.0


def trial(task: tuple[ef.Scenario, dict[str, float], float, int]) -> tuple[list[bool], bool]:
    """Whether each interval holds its true value, and whether the fit warned."""
    scenario, truth, k, seed = task
    trajectory = ef.simulate(scenario.set(truth), cumulative="E -> I", tol=1e-8)
    has_regions = "region" in trajectory.dims
    totals = trajectory["region_cumulative" if has_regions else "cumulative"].values
    means = REPORTED * np.diff(totals.reshape(len(totals), -1), axis=0)
    counts = np.random.default_rng(seed).negative_binomial(k, k / (k + means))
    regions, times = trajectory["region"].values if has_regions else ["all"], trajectory["time"].values[1:]
    rows = [f"{times[i]},{regions[j]},{count}" for (i, j), count in np.ndenumerate(counts)]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ef.EpifieldWarning)
        table = Path(folder) / "cases.csv"
        table.write_text("\n".join(["t,region,cases", *rows]), encoding="utf-8")
        observed = {"table": table, "time": "t", "count": "cases", "flow": "E -> I"}
        observed |= {"reported": scenario.to_dict()["observed"]["reported"]}
        observed |= {"region": "region"} if has_regions else {}
        result = ef.fit(scenario.set(observed=observed), starts=1)
    covered = [
        result.intervals[name][0] <= value <= result.intervals[name][1] for name, value in truth.items()
    ]
    return covered, bool(result.notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=100, help="data sets for each design")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    for design in (one_series, by_region):
        scenario, truth, k = design()
        tasks = [(scenario, truth, k, seed) for seed in range(args.sets)]
        outcomes = [outcome for _, outcome in run_tasks(trial, tasks, args.workers)]
        failures = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
        done = [outcome for outcome in outcomes if not isinstance(outcome, Exception)]
        # A fit that fails counts as a miss.
        hits = np.reshape([covered for covered, _ in done], (-1, len(truth))).sum(axis=0)
        print(f"{design.__name__}: {len(failures)} fits failed, {sum(warned for _, warned in done)} warned")
        for name, count in zip(truth, hits, strict=True):
            print(f"  {name:10} {count:.0f} of {args.sets}")
        print(f"  {'all':10} {hits.sum() / (args.sets * len(truth)):.1%}", *failures[:1], flush=True)


if __name__ == "__main__":
    main()
