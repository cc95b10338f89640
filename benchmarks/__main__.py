"""epifield beside its peers, each at its fastest setting that is accurate enough.

python -m benchmarks [WORKLOAD ...] [--repeats N] [--peers plain|tuned] [--quick]
"""

import argparse
import json
import statistics
from functools import partial
from typing import NamedTuple

import numpy as np

import epifield as ef

from .common import ROOT, header, machine, row, timed, workload
from .peers import tuned, with_fluxes, with_packages, with_scipy

# Each ladder runs from fast to accurate, and is climbed until a setting is accurate enough.
TOLERANCES = [1e-2, 5e-3, 3e-3, 1e-3, 4e-4, 1e-4, 1e-5]
PEERS = {
    "levy": {"SciPy RK23": [partial(with_scipy.levy, rtol) for rtol in (1e-3, 1e-4)]},
    "stiff": {"SciPy BDF": [partial(with_scipy.stiff, rtol) for rtol in (5e-4, 3e-4, 1e-4)]},
    "front": {
        "Diffrax Tsit5": [partial(with_packages.front_diffrax, "Tsit5", 60 / steps) for steps in (460, 480)],
        "Diffrax Bosh3": [
            partial(with_packages.front_diffrax, "Bosh3", 60 / steps) for steps in (1850, 2000)
        ],
        "py-pde RK4": [partial(with_packages.front_py_pde, 60 / steps) for steps in (600, 700)],
    },
    "jump": {"SciPy RK23": [partial(with_scipy.jump, rtol) for rtol in (1e-3, 1e-4, 1e-5)]},
    "memory": {
        "pycaputo trapezoid": [partial(with_packages.memory_pycaputo, steps, 2) for steps in (120, 235, 300)]
    },
    "r0": {"SciPy eigsh": [partial(with_scipy.r0, tol) for tol in (1e-2, 1e-3, 1e-4)]},
    **{
        name: {
            "Diffrax Tsit5": [
                partial(with_fluxes.by_diffrax, name, "Tsit5", steps) for steps in (232, 245, 270)
            ],
        }
        for name in ("drift", "taxis")
    },
}
TUNED = {
    "levy": {"ETDRK4": [partial(tuned.levy, steps) for steps in (15, 17, 20, 24, 32)]},
    "stiff": {"CVODE with GMRES": [partial(tuned.stiff, rtol) for rtol in (2e-6, 5e-7)]},
    "front": {"Devito RK4": [partial(tuned.front, steps) for steps in (600, 700)]},
    "jump": {"RK23, transform kept": [partial(tuned.jump_by_kept_transform, rtol) for rtol in (1e-3, 1e-4)]},
    "r0": {"LOBPCG with PyAMG": [partial(tuned.r0, tol) for tol in (1e-3, 3e-4, 1e-4, 1e-5)]},
    **{
        name: {
            "py-pde RK4 on a Numba loop": [
                partial(with_fluxes.by_py_pde, name, steps) for steps in (295, 310, 350)
            ]
        }
        for name in ("drift", "taxis")
    },
}
KINDS = {"plain": PEERS, "tuned": TUNED}
# Errors add up along a front, and at 3e-7 its steps would still be those that stability allows.
TIGHT = {"front": 1e-10, "memory": 1e-9, "drift": 1e-8, "taxis": 1e-8}
CURVES = ROOT / "build" / "benchmarks"
TARGETS = {
    "plain": {
        "levy": 100,
        "stiff": 30,
        "front": 5,
        "jump": 10,
        "memory": 100,
        "r0": 10,
        "drift": 5,
        "taxis": 5,
    },
    "tuned": {"levy": 3, "stiff": 20, "front": 4, "jump": 3, "r0": 3, "drift": 5, "taxis": 5},
}


class Point(NamedTuple):
    setting: str
    seconds: float
    error: float


def ours(name, tol):
    scenario = workload(name)
    if name == "r0":
        return lambda: ef.r0(scenario).value

    def solve():
        result = ef.simulate(scenario) if tol is None else ef.simulate(scenario, tol=tol)
        return np.stack([result[compartment].values for compartment in result["compartment"].values], axis=1)

    return solve


def error_of(found, tight):
    """The worst over compartments and saved times, relative to each one's maximum."""
    if np.ndim(tight) == 0:
        return abs(found / tight - 1)
    found, tight = (values.reshape(*tight.shape[:2], -1) for values in (found, tight))
    return float(
        np.nan_to_num(
            np.abs(found - tight).max(axis=2) / np.maximum(tight.max(axis=2), 1e-300), nan=np.inf
        ).max()
    )


def climb(ladder, tight, limit, whole=False):
    """The points tried, and the first that is accurate enough with its solver: failing that, the last."""
    points, chosen = [], None
    for make in ladder:
        seconds, found = timed(solve := make())
        points.append(
            Point(
                ", ".join(f"{arg:.3g}" for arg in make.args if isinstance(arg, int | float)),
                seconds,
                error_of(found, tight),
            )
        )
        if chosen is None and points[-1].error <= limit:
            chosen = points[-1], solve
            if not whole:
                break
    return points, chosen or (points[-1], solve)


def with_median(chosen, repeats):
    point, solve = chosen
    return point._replace(
        seconds=statistics.median([point.seconds, *(timed(solve)[0] for _ in range(repeats - 1))])
    )


def compare(name, repeats, kinds, is_quick):
    # The peers share no code with epifield, so their errors against this also vouch for it.
    tight = with_scipy.r0(1e-10)() if name == "r0" else ours(name, TIGHT.get(name, 3e-7))()
    limit = 1e-7 if name == "r0" else 1e-4
    ladder = [partial(ours, name, tol) for tol in (TOLERANCES[:1] if name == "r0" else TOLERANCES)]
    ladder[0]()()
    path = CURVES / f"{name}.json"
    curves = json.loads(path.read_text())[0] if path.exists() else {}
    curves["epifield"], chosen = climb(ladder, tight, limit, whole=not is_quick)
    mine = with_median(chosen, 3 if is_quick else max(repeats, 7))
    usual = (
        mine if name == "r0" else with_median(climb([partial(ours, name, None)], tight, limit)[1], repeats)
    )
    setting = "default" if name == "r0" else mine.setting
    for kind in (kind for kind in kinds if name in KINDS[kind]):
        rivals = {}
        for peer, ladder in KINDS[kind][name].items():
            curves[peer], rivals[peer] = climb(ladder, tight, limit)
        peer = min(rivals, key=lambda peer: (rivals[peer][0].error > limit, rivals[peer][0].seconds))
        best = with_median(rivals[peer], repeats)
        ratio = best.seconds / mine.seconds
        row(
            f"`{name}`",
            setting,
            mine.seconds,
            f"{mine.error:.0e}",
            f"{usual.seconds:.3g} ({usual.error:.0e})",
            f"{kind}: {peer} ({best.setting})",
            best.seconds,
            f"{best.error:.0e}" + " (too large)" * bool(best.error > limit),
            f"{ratio:.0f}" if ratio > 20 else f"{ratio:.1f}",
            TARGETS[kind][name],
        )
    CURVES.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps([curves, limit]))


def draw():
    """From the latest run of each workload."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 6), layout="constrained")
    for axes, name in zip(figure.subplots(2, 4).flat, PEERS, strict=True):
        curves, limit = json.loads((CURVES / f"{name}.json").read_text())
        for label, points in curves.items():
            _, seconds, errors = zip(*points, strict=True)
            axes.loglog(seconds, np.clip(errors, 1e-12, 1), "o-", markersize=4, label=label)
        axes.axhline(limit, color="0.5", linestyle=":", linewidth=1)
        axes.set(title=name, xlabel="seconds", ylabel="error", xlim=(0.01, 200))
        axes.legend(fontsize=8)
    figure.savefig(CURVES / "error-against-time.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(PEERS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peers", choices=list(KINDS), help="only this kind of peer")
    parser.add_argument("--quick", action="store_true", help="fewer runs of epifield, and no picture")
    args = parser.parse_args()
    print(machine("diffrax", "jax", "py-pde", "pycaputo", "devito", "scikit-sundae", "pyamg"))
    own = "`tol`", "Seconds", "Error", "At the default `tol` (error)"
    header("Workload", *own, "Peer (setting)", "Seconds", "Error", "Ratio", "Target")
    for name in args.workloads:
        compare(name, args.repeats, [args.peers] if args.peers else list(KINDS), args.quick)
    if not args.quick and all((CURVES / f"{name}.json").exists() for name in PEERS):
        draw()


if __name__ == "__main__":
    main()
