"""What multigrid is for: R0 under strong drift, and steady states where diffusion is very uneven.

python -m benchmarks.large [drift] [uneven]
"""

import sys

import epifield as ef

from .common import header, in_fresh_process, machine, peak_megabytes, row, timed, workload


def drifting_r0():
    seconds, result = timed(lambda: ef.r0(workload("r0-drift")))
    peak, (low, high) = peak_megabytes(), result.bounds
    more = timed(lambda: result.growth_rate)[0]
    return (
        f"{result.value:.8f} ± {(high - low) / 2:.0e}",
        seconds,
        f"{peak:.0f}",
        more,
        f"{peak_megabytes():.0f}",
    )


def drift():
    header(
        "R0 with drift on 1000² cells", "Seconds", "Peak MB", "Seconds more for the growth rate", "Peak MB"
    )
    row(*in_fresh_process("large", "drifting_r0"))


def uneven_equilibrium(cells):
    moving = {"law": "fick", "rate": "0.01*exp(4*sin(5*x)*cos(4*y))"}
    scenario = ef.Scenario(
        domain={"x": [0, 1], "y": [0, 1], "cells": cells},
        model={"compartments": ["u"], "flows": ["-> u: 1 + cos(3*x)*y", "u ->: 0.1*u"]},
        movement={"u": moving},
        initial={"u": 1},
    )
    return timed(lambda: ef.equilibrium(scenario))[0], f"{peak_megabytes():.0f}"


def uneven():
    header("An equilibrium where the rate of diffusion varies 3,000-fold", "Seconds", "Peak MB")
    for cells in (700, 1000):
        row(f"{cells}²", *in_fresh_process("large", "uneven_equilibrium", cells))


if __name__ == "__main__":
    print(machine("pyamg"))
    for part in (drift, uneven):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
