"""Small problems, the fused loop, changed workloads, long memory, and a real map.

python -m benchmarks.details [small] [loop] [variants] [memory] [maps]
"""

import os
import subprocess
import sys

import numpy as np

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.analysis.simulation.integration import integrator
from epifield.system.compiled.rates import combine
from epifield.threads import serial_blas

from .common import ROOT, header, in_fresh_process, machine, median_time, peak_megabytes, row, timed, workload

LAWS = ("fick", "fokker-planck", "jump", "levy")


def small():
    header("400 cells", "R0 (ms)", "Equilibrium (ms)")
    sis = ef.load("jump-sis")
    cases = {
        f"SIS by `{law}`": sis.set(
            {f"movement.{c}": {"law": law, "rate": rate, "kernel": "J", "power": 0.6} for c in "SI"}
        )
        for law, rate in zip(LAWS, ("0.02*(2 + x)", "0.02*(2 + x)", 0.5, 0.02), strict=True)
    }
    cases |= {f"`{name}`": ef.load(name) for name in ("levy-sis", "budget-sirs", "cognitive-seir")}
    for label, scenario in cases.items():
        times = [
            median_time(lambda ask=ask, scenario=scenario: ask(scenario.set()), 15)
            for ask in (ef.r0, ef.equilibrium)
        ]
        row(label, *(1000 * seconds for seconds in times))
    command = [sys.executable, "-m", "epifield", "r0", "jump-sis"]
    seconds = median_time(lambda: subprocess.run(command, capture_output=True, check=True), 5)
    print(f"\nepifield r0 jump-sis, as a new process: {seconds:.2f} s")


def loop_timings():
    system = discretise(workload("front")._model)
    run = integrator(system, system.initial, [60.0], 1e-4)
    run.advance(10.0)
    first = run.steps
    step = timed(lambda: run.advance(60.0))[0] / (run.steps - first)
    # Four arrays read and one written, each of the state's size, and then each far larger than any cache.
    speeds = []
    for size in (system.initial.size, 40_000_000):
        arrays = [np.ones(size) for _ in range(4)]
        speeds.append(5 * 8 * size / median_time(lambda arrays=arrays: combine(np.ones(4), arrays), 5) / 1e9)
    return step, system.initial.nbytes, speeds


def loop():
    header(
        "Cores",
        "A step of `front` (ms)",
        "Its traffic (GB/s)",
        "Unfused, it would need (GB/s)",
        "A plain sum (GB/s)",
        "The same from main memory (GB/s)",
    )
    for cores in (1, 2):
        os.environ["EPIFIELD_THREADS"] = str(cores)
        step, state, speeds = in_fresh_process("details", "loop_timings")
        # A fused step reads the state, its slope and beta, and writes a state and a slope. Stage by stage,
        # the sums would cross 33 arrays, the slopes 14 and the error 8.
        row(cores, 1000 * step, (4 + 1 / 3) * state / step / 1e9, 55 * state / step / 1e9, *speeds)
    del os.environ["EPIFIELD_THREADS"]


def with_extra_compartment(scenario):
    """The infected pass through one more stage, which moves as they do."""
    tables = scenario.to_dict()
    model = tables["model"]
    return scenario.set(
        {
            "model.compartments": [*model["compartments"], "H"],
            "model.flows": [*model["flows"], "I -> H: 0.05*I", "H -> S: 0.1*H"],
            "movement.H": tables["movement"]["I"],
        }
    )


def variants():
    header("Workload", "As it is (s)", "A coefficient changed (s)", "A compartment added (s)")
    changes = {
        "levy": "p",
        "stiff": "beta2",
        "front": "beta",
        "jump": "beta",
        "memory": "lambda",
        "r0": "beta",
    }
    for name, parameter in changes.items():
        base = workload(name)
        changed = base.set({parameter: f"(1.1 + 0.1*sin(x))*({base.to_dict()['parameters'][parameter]})"})
        ask = ef.r0 if name == "r0" else lambda scenario: ef.simulate(scenario, tol=1e-3)
        row(
            f"`{name}`",
            *(
                median_time(lambda ask=ask, case=case: ask(case), 3)
                for case in (base, changed, with_extra_compartment(base))
            ),
        )


def long_memory(cells, stops):
    scenario = workload("memory").set(
        {"domain.y": [0, 10], "domain.cells": cells, "initial.S": "0.2 + cos(x)*cos(y)/10"}
    )
    system, times = discretise(scenario._model), np.linspace(0, 1000, stops + 1)[1:]
    run = integrator(system, system.initial, times, 1e-5, system.time_order)
    with serial_blas():
        seconds = timed(lambda: [run.advance(t) for t in times])[0]
    return run.steps, seconds, 1000 * seconds / run.steps, f"{peak_megabytes():.0f}"


def memory():
    header("Cells, to t = 1000", "Steps", "Seconds", "ms a step", "Peak MB")
    for cells, stops in ((128, 1), (16, 2000), (16, 20_000)):
        row(f"{cells}²", *in_fresh_process("details", "long_memory", cells, stops))


def on_italy(law):
    scenario = ef.load(ROOT / "examples" / "italy.toml")
    if law == "simulate":
        seconds = timed(lambda: ef.simulate(scenario))[0]
    else:
        rate = {"jump": 0.2, "fokker-planck": "2000/(100 + people)"}.get(law, 10)
        entry = {"law": law, "rate": rate, "kernel": "K", "power": 0.6}
        settings = {f"movement.{name}": entry for name in "SEIR"} | {
            "beta": "0.3 + 0.2*people/(people + 500)"
        }
        seconds = timed(lambda: ef.r0(scenario.set(settings)).to_dict())[0]
    return seconds, f"{peak_megabytes():.0f}"


def maps():
    if not (ROOT / "examples" / "data").exists():
        print("\nThe map benchmark needs the files that docs/italy.md names.")
        return
    header("Italy at 5 km, reading the files included", "Seconds", "Peak MB")
    for law in LAWS:
        row(f"R0, its bounds and the growth rate, by `{law}`", *in_fresh_process("details", "on_italy", law))
    row("A year of SEIR with a `power` kernel", *in_fresh_process("details", "on_italy", "simulate"))


if __name__ == "__main__":
    print(machine())
    for part in (small, loop, variants, memory, maps):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
