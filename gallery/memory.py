"""Djebara, Abdelmalek and Bendoukha: SI with Caputo memory."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx

import epifield as ef

from .common import COLOURS, LIMIT, legend_below, panels, save, shades, write_table


class Row(NamedTuple):
    """A set of coefficients, its well-mixed start, and its spatial start with d_S and d_I."""

    coefficients: str
    mixed: tuple[float, float] | None
    spatial: tuple[str, str]
    rates: tuple[float, float] = (3, 5 / 4)


_NEARLY_FLAT = ("200 + cos(x)/300", "250 + sin(x)/300")
EXAMPLES = {
    1: (
        "memory-si-awareness",
        "m beta1 beta2 sigma Lambda mu",
        [
            Row("20 0.0007 0.0005 0.25 16 0.05", (320, 20), _NEARLY_FLAT),
            Row("20 0.002 0.001 0.25 16 0.05", (320, 20), _NEARLY_FLAT),
            Row("2 2/5 1/5 1 3/7 2/7", None, ("0.2 + cos(x)/7", "0.5 + sin(x)/7")),
            Row("2 2/5 2/7 1/2 9/5 3/4", None, ("0.5 + cos(x)/8", "2 + sin(x)/8")),
        ],
    ),
    2: (
        "memory-si-saturated",
        "lambda beta sigma Lambda mu k",
        [
            Row("1 1 1/2 5 2 2", (1, 1.2), ("0.2 + cos(x)/10", "0.4 + sin(x)/10")),
            Row("1 1 4 5 2 2", (1, 1.2), ("0.2 + cos(x)/10", "0.4 + sin(x)/10")),
        ],
    ),
    3: (
        "memory-si",
        "lambda beta sigma Lambda mu k",
        [
            Row("1 2 1/2 5 2 2", (1, 1.2), ("0.2 + cos(x)/10", "0.4 + sin(x)/10")),
            Row("1 2 3 6 1/3 2", None, ("6 + cos(x)/7", "4 + sin(x)/8"), (5, 2)),
            Row("2/3 1 1/3 6 3/7 1/3", (4, 6), ("2.6 + cos(x)/7", "2.4 + sin(x)/8"), (2, 1)),
            Row("1 2 5 7 2/5 2", (4, 6), ("4 + cos(x)/10", "6 + sin(x)/10")),
            Row("1/2 1 1 3/5 2/7 2/5", (0.5, 3), ("0.7 + cos(x)/7", "0.5 + sin(x)/8"), (13 / 4, 2)),
        ],
    ),
}


def started(scenario: ef.Scenario, start: tuple[Any, Any]) -> ef.Scenario:
    return scenario.set({"initial.S": start[0], "initial.I": start[1]})


def well_mixed(scenario: ef.Scenario, start: tuple[float, float]) -> ef.Scenario:
    return started(scenario, start).set({"domain": None, "movement": None})


def course(ax: Any, scenario: ef.Scenario, steady: dict[str, float]) -> None:
    for order, style in ((1, "-"), (0.9, "--")):
        run = ef.simulate(scenario.set(alpha=order), tol=1e-4)
        for name in "SI":
            low, high = (run[end].sel(compartment=name) for end in ("min", "max"))
            mean = run[name].mean("x") if "x" in run.dims else low
            ax.semilogx(run["time"], mean, style, color=COLOURS[name], label=f"{name}, α = {order}")
            if order < 1:
                ax.fill_between(run["time"], low, high, color=COLOURS[name], alpha=0.2, linewidth=0)
    for name, label in (("S", "steady state"), ("I", None)):
        ax.axhline(steady[name], color="grey", linestyle=":", linewidth=1, label=label, zorder=0)


def example(number: int) -> list[list[str]]:
    source, names, rows = EXAMPLES[number]
    figure, axes = panels(f"Example {number}", 2, len(rows), (max(2.5, 7.6 / len(rows)), 2.5), sharex="col")
    table = []
    for place, (row, (top, bottom)) in enumerate(zip(rows, axes.T, strict=True), 1):
        values = row.coefficients.split()
        times = np.geomspace(0.01, 100, 81) * (10 if row.spatial is _NEARLY_FLAT else 1)
        settings = dict(zip([*names.split(), "d_S", "d_I"], [*values, *row.rates], strict=True))
        scenario = started(ef.load(source), row.spatial).set({"time.save": times, **settings})
        r0, steady = ef.r0(scenario).value, ef.equilibrium(scenario).max
        course(bottom, scenario, steady)
        if row.mixed:
            course(top, well_mixed(scenario, row.mixed), steady)
        else:
            top.text(0.5, 0.5, "no well-mixed start", color="grey", ha="center", transform=top.transAxes)
            top.axis("off")
        top.set_title(f"Set {place}: R0 = {r0:.3g}")
        bottom.set_xlabel("t")
        table.append(
            [f"{number}", f"{place}", ", ".join(values), f"{r0:.3g}", *(f"{steady[n]:.6g}" for n in "SI")]
        )
    axes[0, 0].set_ylabel("well mixed")
    axes[1, 0].set_ylabel("in space: mean and range")
    legend_below(figure, axes[1, 0])
    save(figure, f"memory-example-{number}")
    return table


def theorems() -> None:
    figure, ((left, right),) = panels("What memory changes", 1, 2, (4.8, 3.4))
    scenario, times = well_mixed(ef.load("memory-si"), (6, 9)), np.geomspace(0.01, 1e4, 61)
    scenario = scenario.set({"time.save": times})
    steady = ef.equilibrium(scenario).totals
    for order, colour in zip((1, 0.9, 0.7, 0.5), shades(4), strict=True):
        run = ef.simulate(scenario.set(alpha=order), tol=1e-9)
        left.loglog(times, sum(abs(run[n] - steady[n]) for n in "SI"), color=colour, label=f"α = {order}")
    left.set(
        title="The same limit, reached as $t^{-α}$", xlabel="t", ylabel="|S − S*| + |I − I*|", ylim=(1e-5, 20)
    )
    right.semilogx(times, run["S"] + run["I"], color=colour, label="S + I")
    # With m = 1/2 and Λ/m = 10. For α = 1/2, the Mittag-Leffler function of −z is erfcx(z).
    right.semilogx(times, 10 + 5 * erfcx(0.5 * np.sqrt(times)), label="Mittag-Leffler bound", **LIMIT)
    right.set(title="The bound on the population, α = 0.5", xlabel="t")
    for ax in (left, right):
        ax.legend(frameon=False)
    save(figure, "memory-tails")


def main() -> None:
    rows = [row for number in EXAMPLES for row in example(number)]
    write_table("memory", "sets", ["Example", "Set", "Coefficients", "R0", "Steady S", "Steady I"], rows)
    theorems()
