"""Time and peak memory against the number of cells, for each law and question.

python -m benchmarks.growth [QUESTION ...] [LAW ...]
"""

import sys

import epifield as ef

from .common import header, in_fresh_process, machine, peak_megabytes, row, timed

GRIDS = {"100²": [100, 100], "316²": [316, 316], "1000²": [1000, 1000], "64³": [64, 64, 64]}
# Slow enough for the mode to be uneven, and fast enough for a fine grid to be stiff.
RATES = {"fick": "0.002*(1 + x)", "fokker-planck": "0.002*(1 + x)", "jump": 2, "levy": 0.002}
QUESTIONS = {
    "r0": lambda scenario: ef.r0(scenario).value,
    "equilibrium": ef.equilibrium,
    "simulate": lambda scenario: ef.simulate(scenario, tol=1e-4),
}


def sis(law, cells):
    return ef.Scenario(
        domain={axis: [0, 1] for axis in "xyz"[: len(cells)]} | {"cells": cells},
        model={
            "compartments": ["S", "I"],
            "infected": ["I"],
            "flows": ["S -> I: beta*S*I/(S + I)", "I -> S: I"],
        },
        parameters={"beta": "1.3 + 0.8*cos(2*pi*x)*cos(pi*y) + 0.2*x"},
        kernels={"J": {"shape": "exponential", "scale": 0.02}},
        movement={name: {"law": law, "rate": RATES[law], "kernel": "J", "power": 0.6} for name in "SI"},
        initial={"S": 1, "I": "0.1 + 0.05*cos(pi*x)"},
        time={"save": [0, 5]},
    )


def measure(question, law, cells):
    # A smaller run first, so that imports and loading compiled loops are left out.
    QUESTIONS[question](sis(law, [230, 230] if question == "simulate" else [10, 10]))
    return timed(lambda: QUESTIONS[question](sis(law, cells)))[0], peak_megabytes()


if __name__ == "__main__":
    print(machine())
    header("Question", "Law", *GRIDS)
    for question in [name for name in QUESTIONS if name in sys.argv] or QUESTIONS:
        for law in [name for name in RATES if name in sys.argv] or RATES:
            results = (
                in_fresh_process("growth", "measure", question, law, cells) for cells in GRIDS.values()
            )
            row(question, f"`{law}`", *(f"{seconds:.3g} s, {peak:.0f} MB" for seconds, peak in results))
