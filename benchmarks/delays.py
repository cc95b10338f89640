"""The latency example beside JiTCDDE at equal error, and its memory on 256² cells.

python -m benchmarks.delays [--cells N] [--repeats N]

Seconds are of CPU, and leave out JiTCDDE's compiling. It needs a C compiler.
"""

import argparse
import statistics
import time

import numpy as np

import epifield as ef

from .common import header, in_fresh_process, machine, peak_megabytes, row

TIMES, LIMIT, TARGET = [5.0, 20.0], 1e-4, 10
# The example's numbers.
MU, GAMMA, TAU, D_S, D_E, D_I = 0.1, 0.4, 2.0, 0.05, 0.02, 0.005


def latency(cells):
    return ef.load("latency").set({"domain.cells": cells, "time.save": TIMES})


def ours(cells):
    scenario = latency(cells)

    def solve(tol):
        result = ef.simulate(scenario, tol=tol)
        return np.stack([result["S"].values, result["I"].values], axis=1)

    return solve


def with_jitcdde(cells):
    """The heat kernel acts through its cosine modes that exceed 1e-8: far cheaper than its whole matrix."""
    import symengine
    from jitcdde import jitcdde, t, y

    x = (np.arange(cells) + 0.5) / cells
    beta, start = 1.2 + np.cos(np.pi * x), np.append(np.ones(cells), 0.01 * (1 - np.cos(np.pi * x)))
    gains = np.exp(-D_E * TAU * (2 * cells * np.sin(np.pi * np.arange(cells) / (2 * cells))) ** 2)
    waves = np.cos(np.pi * np.outer(np.flatnonzero(gains > 1e-8), x))
    lagged = [symengine.Symbol(f"lagged{j}") for j in range(cells)]
    modes = [symengine.Symbol(f"mode{k}") for k in range(len(waves))]
    helpers = [(lagged[j], beta[j] * y(j, t - TAU) * y(cells + j, t - TAU)) for j in range(cells)]
    for k, wave in enumerate(waves):
        weights = np.exp(-MU * TAU) * gains[k] * (2 if k else 1) / cells * wave
        helpers.append(
            (modes[k], symengine.Add(*(w * f for w, f in zip(weights.tolist(), lagged, strict=True))))
        )

    def spread(first, j):
        return cells**2 * (y(first + max(j - 1, 0)) + y(first + min(j + 1, cells - 1)) - 2 * y(first + j))

    rates = [D_S * spread(0, j) + MU - MU * y(j) - beta[j] * y(j) * y(cells + j) for j in range(cells)]
    for j in range(cells):
        arrivals = symengine.Add(*(w * mode for w, mode in zip(waves[:, j].tolist(), modes, strict=True)))
        rates.append(D_I * spread(cells, j) + arrivals - (GAMMA + MU) * y(cells + j))
    system = jitcdde(rates, helpers=helpers, delays=[TAU], max_delay=TAU, verbose=False)
    system.compile_C(simplify=False, do_cse=False)

    def solve(tol):
        system.purge_past()
        system.constant_past(start)
        system.set_integration_parameters(rtol=tol, atol=1e-3 * tol, first_step=1e-4)
        system.adjust_diff()
        return np.array([system.integrate(when).reshape(2, cells) for when in TIMES])

    return solve


def fastest(solve, ladder, tight, repeats):
    """The first tolerance that is accurate enough, its median time, and its error."""
    for tol in ladder:
        seconds, found = cpu_timed(solve, tol)
        error = float((np.abs(found - tight).max(axis=2) / tight.max(axis=2)).max())
        if error <= LIMIT:
            return (
                tol,
                statistics.median([seconds, *(cpu_timed(solve, tol)[0] for _ in range(repeats - 1))]),
                error,
            )
    raise SystemExit(f"No tolerance reaches an error of {LIMIT:g}: the last gave {error:.1e}.")


def cpu_timed(work, *args):
    began = time.process_time()
    result = work(*args)
    return time.process_time() - began, result


def plane():
    """The example on a square, with a contact rate that varies along y as well."""
    settings = {"domain.y": [0, 1], "beta": "1.2 + cos(pi*x)*cos(pi*y)"}
    return cpu_timed(ef.simulate, latency(256).set(settings))[0], peak_megabytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=400)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print(machine("jitcdde"))
    header("Cells", "Seconds", "Peak MB", "Target")
    row("256²", *in_fresh_process("delays", "plane"), 1000)
    # The peer shares no code with epifield, so its error against this also vouches for it.
    tight = ours(args.cells)(1e-9)
    tol, seconds, error = fastest(ours(args.cells), [1e-3, 3e-4, 1e-4, 1e-5], tight, max(args.repeats, 7))
    peer = fastest(with_jitcdde(args.cells), [1e-4, 3e-5, 1e-5, 1e-6], tight, args.repeats)
    header("Cells", "`tol`", "Seconds", "Error", "JiTCDDE's `rtol`", "Seconds", "Error", "Ratio", "Target")
    row(args.cells, tol, seconds, f"{error:.0e}", *peer[:2], f"{peer[2]:.0e}", peer[1] / seconds, TARGET)


if __name__ == "__main__":
    main()
