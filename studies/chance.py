"""Whether tracking finds the parameters and the law of outbreaks with chance in them, and its bands hold.

    python studies/chance.py [--sets 10] [--workers N]

The outbreaks are drawn person by person with NumPy alone. docs/forecasts.md records the outcome.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import epifield as ef
from epifield.analysis.workers import run_tasks

TRUTH = {"beta": 0.28, "reach": 12.0}
TOWNS, PEOPLE, SEEDS, REPORTED = 24, 20_000, 15, 0.5
# In days. The step is short beside the others.
LATENT, INFECTIOUS, STEP = 4, 5, 0.1
#: Profiles of the distance over `reach`. The first is the true one.
LAWS = {"power": "(1 + r^2)^-1.5", "gaussian": "exp(-r^2 / 2)"}


def outbreak(folder: Path, seed: int, weeks: int, step_of_beta: float = 0.0) -> ef.Scenario:
    """Towns on the equator, and their weekly reports. Log beta takes a step of this deviation each week."""
    random = np.random.default_rng(seed)
    lon = np.cumsum(random.uniform(0.1, 0.4, TOWNS))
    contacts = (1 + (111.195 * np.subtract.outer(lon, lon) / TRUTH["reach"]) ** 2) ** -1.5
    contacts /= contacts.sum(axis=1, keepdims=True)
    first = SEEDS * (np.arange(TOWNS) % 12 == 5)
    S, E, I, beta = PEOPLE - 2 * first, first, first, TRUTH["beta"]
    rows = ["day,town,cases"]
    for week in range(1, weeks + 1):
        onsets, beta = np.zeros(TOWNS, int), beta * np.exp(random.normal(0, step_of_beta))
        for _ in range(round(7 / STEP)):
            infections = random.binomial(S, STEP * beta * (I @ contacts) / PEOPLE)
            ill, well = random.binomial(E, STEP / LATENT), random.binomial(I, STEP / INFECTIOUS)
            S, E, I, onsets = S - infections, E + infections - ill, I + ill - well, onsets + ill
        rows += [f"{7 * week},t{town},{n}" for town, n in enumerate(random.binomial(onsets, REPORTED))]
    (folder / "cases.csv").write_text("\n".join(rows), encoding="utf-8")
    towns = ["town,lon,lat", *(f"t{town},{x},0" for town, x in enumerate(lon))]
    (folder / "towns.csv").write_text("\n".join(towns), encoding="utf-8")
    flows = [f"S -> E: beta * S * K(I) / {PEOPLE}", f"E -> I: E / {LATENT}", f"I -> R: I / {INFECTIOUS}"]
    observed = {"table": folder / "cases.csv", "time": "day", "region": "town", "count": "cases"}
    observed |= {"flow": "E -> I", "reported": REPORTED, "cumulative": False}
    return ef.Scenario(
        domain={"patches": {"table": folder / "towns.csv", "name": "town", "lon": "lon", "lat": "lat"}},
        model={"compartments": ["S", "E", "I", "R"], "infected": ["E", "I"], "flows": flows},
        parameters={"beta": 0.4, "reach": 20, "first": {"values": first.tolist()}},
        kernels={"K": {"profile": LAWS["power"], "scale": "reach", "normalise": True}},
        initial={"S": f"{PEOPLE} - 2 * first", "E": "first", "I": "first"},
        observed=observed | {"track": "beta" if step_of_beta else True},
        fit={"beta": [0.1, 1], "reach": [2, 100]},
    )


def trial(task: tuple[int, float]) -> list[float]:
    seed, step_of_beta = task
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ef.EpifieldWarning)
        scenario = outbreak(Path(folder), seed, 20, step_of_beta)
        fitted = ef.fit(scenario, holdout=4, workers=1)
        rival = scenario.set({"kernels.K.profile": LAWS["gaussian"], "observed.until": 7 * 16})
        is_true_law = fitted.aic < ef.fit(rival, workers=1).aic
    holds = [fitted.intervals[name][0] <= value <= fitted.intervals[name][1] for name, value in TRUTH.items()]
    return [*(fitted.estimates[name] for name in TRUTH), *holds, is_true_law, fitted.forecast.coverage]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=10, help="outbreaks for each design")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    for step in (0.0, 0.06):
        outcomes = [x for _, x in run_tasks(trial, [(seed, step) for seed in range(args.sets)], args.workers)]
        failures = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
        done = np.array([outcome for outcome in outcomes if not isinstance(outcome, Exception)])
        print(f"Log beta steps by {step} a week: {len(failures)} of {args.sets} failed", *failures[:1])
        for index, (name, value) in enumerate(TRUTH.items()):
            median, held = np.median(done[:, index]), done[:, 2 + index].sum()
            print(f"  {name} = {value}: median estimate {median:.3g}, within {held:.0f} intervals")
        print(f"  the true law ranks first in {done[:, 4].sum():.0f}")
        print(f"  bands for 90% hold {done[:, 5].mean():.1%} of the later counts", flush=True)


if __name__ == "__main__":
    main()
