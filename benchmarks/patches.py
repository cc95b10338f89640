"""SEIR on patches: Italy's municipalities, memory against size, and 1,000 patches beside two peers.

python -m benchmarks.patches [--repeats N] [--cpu]

The municipalities are read from the folder that EPIFIELD_DATA names, and are left out without it.
"""

import argparse
import os
import statistics
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

import epifield as ef

from .common import header, in_fresh_process, machine, peak_megabytes, row

LINKS, DAYS = 20, np.arange(366.0)
LATENT, INFECTIOUS = 3, 5
MUNICIPALITIES = Path(os.environ.get("EPIFIELD_DATA", "")) / "italy_covid_2020" / "municipalities.csv"
FORCES = {"migration": "beta*I/N", "commuting": "Home(beta*M(I)/M(N))"}
# The error allowed beside the peers, relative to each compartment's largest value.
ACCURACY = 1e-4


def seir(patches, people, first, kernel, force, rate):
    return ef.Scenario(
        domain={"patches": patches},
        model={
            "compartments": ["S", "E", "I", "R"],
            "infected": ["E", "I"],
            "flows": [f"S -> E: S*{force}", f"E -> I: E/{LATENT}", f"I -> R: I/{INFECTIOUS}"],
        },
        parameters={"people": people, "beta": "0.3*(people/1e4)^0.05", "N": "S + E + I + R"},
        kernels={"M": kernel, "Home": {"reverse": "M"}},
        movement={name: {"law": "jump", "kernel": "M", "rate": rate} for name in "SEIR" if rate},
        initial={"S": "people", "I": {"region": first, "count": 10}},
        time={"end": DAYS[-1], "every": 1},
    )


def invented(size):
    """Towns at one density, whatever their number."""
    random = np.random.default_rng(0)
    return (random.random((size, 2)) - 0.5) * np.sqrt(size) / 20, random.lognormal(8, 1.2, size)


def gravity(size, travel):
    """Italy, or so many invented towns. People go to the nearest few, and rather to the large ones."""
    if size == "Italy":
        table, code = str(MUNICIPALITIES.absolute()), "Codice Istat del Comune (alfanumerico)"
        patches, first = {"table": table, "name": code, "lon": "lon", "lat": "lat"}, "098019"
        residents = "Popolazione residente al 31/12/2019"
        people = {"table": table, "region": code, "value": residents, "kind": "count"}
    else:
        (places, people), first = invented(size), "0"
        patches = {"name": range(size), "lon": places[:, 0], "lat": places[:, 1]}
    kernel = {
        "shape": "exponential",
        "scale": 10,
        "nearest": LINKS,
        "attraction": "people^0.5",
        "normalise": True,
    }
    return seir(patches, people, first, kernel, FORCES[travel], 0.05 * (travel == "migration"))


def timed(work, cpu):
    clock = time.process_time if cpu else time.perf_counter
    began = clock()
    result = work()
    return clock() - began, result


def measure(size, travel, question, cpu):
    """Reading the files and building the links count. A small problem goes first, so that imports do not."""
    solve = {"r0": lambda scenario: ef.r0(scenario).value, "simulate": ef.simulate}[question]
    solve(gravity(100, travel))
    return timed(lambda: solve(gravity(size, travel)), cpu)[0], peak_megabytes()


def balanced(size):
    """As many travel each way, so that the towns keep their size. So mass action serves, for epipack."""
    places, people = invented(size)
    ends = np.repeat(range(size), LINKS), KDTree(places).query(places, LINKS + 1)[1][:, 1:].ravel()
    trips = sparse.csr_array((0.001 * np.minimum(people[ends[0]], people[ends[1]]), ends))
    start = np.array([people, 0 * people, 10 * (np.arange(size) == 0), 0 * people])
    return sparse.diags_array(1 / people) @ (trips + trips.T), people, start


def with_epifield(matrix, people, start, tol):
    scenario = seir(range(len(people)), people, "0", matrix, "beta*I/people", 1)
    result = ef.simulate(scenario, tol=tol)
    return np.stack([result[name].values for name in "SEIR"], axis=1)


def with_scipy(matrix, people, start, tol):
    move = sparse.csr_array(matrix.T - sparse.diags_array(matrix.sum(axis=1)))
    contact = 0.3 * (people / 1e4) ** 0.05 / people

    def rates(t, flat):
        S, E, I, R = flat.reshape(4, -1)
        new, ill, well = contact * S * I, E / LATENT, I / INFECTIOUS
        return np.concatenate([move @ S - new, move @ E + new - ill, move @ I + ill - well, move @ R + well])

    solution = solve_ivp(rates, DAYS[[0, -1]], start.ravel(), t_eval=DAYS, rtol=tol, atol=tol)
    return solution.y.T.reshape(len(DAYS), 4, -1)


def with_epipack(matrix, people, start, tol):
    """Its own integrator, whose tolerance is fixed."""
    with warnings.catch_warnings(action="ignore"):
        import epipack

    patches, links = range(len(people)), matrix.tocoo()
    model = epipack.MatrixEpiModel([(name, k) for name in "SEIR" for k in patches])
    contact = 0.3 * (people / 1e4) ** 0.05 / people
    model.add_transmission_processes([(("S", k), ("I", k), contact[k], ("E", k), ("I", k)) for k in patches])
    steps = [(("E", k), 1 / LATENT, ("I", k)) for k in patches]
    steps += [(("I", k), 1 / INFECTIOUS, ("R", k)) for k in patches]
    for i, j, rate in zip(links.row.tolist(), links.col.tolist(), links.data, strict=True):
        steps += [((name, i), rate, (name, j)) for name in "SEIR"]
    model.add_transition_processes(steps)
    model.set_initial_conditions(
        dict(zip(model.compartments, start.ravel(), strict=True)), allow_nonzero_column_sums=True
    )
    course = model.integrate(DAYS)
    return np.array([course[name] for name in model.compartments]).T.reshape(len(DAYS), 4, -1)


def beside_peers(repeats, cpu):
    problem, ladder = balanced(1000), (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
    exact = with_scipy(*problem, 1e-10)
    with_epifield(*problem, ladder[0])
    header("SEIR on 1,000 patches", "Tolerance", "Seconds", "Error")
    for name, solve, tolerances, count in (
        ("epifield", with_epifield, ladder, repeats),
        ("SciPy RK45", with_scipy, ladder, repeats),
        ("epipack", with_epipack, ["fixed"], 1),
    ):
        for tol in tolerances:

            def work(solve=solve, tol=tol):
                return solve(*problem, tol)

            seconds, found = timed(work, cpu)
            if (error := (np.abs(found - exact).max(axis=(0, 2)) / exact.max(axis=(0, 2))).max()) <= ACCURACY:
                break
        row(
            name,
            tol,
            statistics.median([seconds, *(timed(work, cpu)[0] for _ in range(count - 1))]),
            f"{error:.0e}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cpu", action="store_true", help="processor time, for a machine that is busy")
    args = parser.parse_args()
    print(machine("epipack"))
    header(f"Patches, with {LINKS} links each", "Travel", "R0", "A year of SEIR, saved daily")
    cases = [("Italy", travel) for travel in FORCES if MUNICIPALITIES.exists()]
    for size, travel in [*cases, *((size, "migration") for size in (2000, 8000, 32000))]:
        results = (
            in_fresh_process("patches", "measure", size, travel, q, args.cpu) for q in ("r0", "simulate")
        )
        row(size, travel, *(f"{seconds:.3g} s, {peak:.0f} MB" for seconds, peak in results))
    beside_peers(args.repeats, args.cpu)


if __name__ == "__main__":
    main()
