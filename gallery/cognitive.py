"""Liu, Wang and Zhang: SEIR with cognitive movement and nonlocal infection."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import epifield as ef

from .common import COLOURS, legend_below, panels, save, write_table

SCENARIO = ef.load("cognitive-seir").set({"domain.cells": 1600})
RADII = (0, 1, 3)
_RANDOM = {f"movement.{name}.law": "fokker-planck" for name in "SEI"}
ROWS: dict[str, dict[str, Any]] = {
    "homogeneous, f": {"d_S": "mean(f)", "d_E": "mean(f)", "d_I": "mean(h)"},
    "symmetric, f": {"d_E": "f"},
    "random, f": {"d_E": "f", **_RANDOM},
    "homogeneous, h": {"d_S": "mean(f)", "d_E": "mean(h)", "d_I": "mean(h)"},
    "symmetric, h": {"d_E": "h"},
    "random, h": {"d_E": "h", **_RANDOM},
    "I restricted": {"d_S": "mean(f)", "d_E": "mean(f)", "d_I": 1e-6},
    "E and I restricted": {"d_S": "mean(f)", "d_E": 1e-6, "d_I": 1e-6},
}
#: The paper's χ, κ and infected fraction, for each row and radius.
PRINTED = [
    [(42595, 0.8256, 0.5347), (17941, 0.4364, 0.4989), (-238.67, 0.0743, 0.4151)],
    [(42640, 0.8284, 0.5438), (18131, 0.4485, 0.5088), (-1677.8, 0.0868, 0.4280)],
    [(5851.6, 0.6799, 0.4607), (-25755, 0.2678, 0.3828), (49305, 0.6609, 0.2173)],
    [(42596, 0.8257, 0.5347), (17935, 0.4362, 0.4988), (-189.41, 0.0741, 0.4181)],
    [(42560, 0.8253, 0.5396), (16876, 0.4371, 0.4998), (-669.23, 0.0752, 0.4166)],
    [(-5160.8, 0.5096, 0.3941), (-70273, 0.4171, 0.3046), (65154, 0.7441, 0.1568)],
    [(57904, 0.8681, 0.6079), (19814, 0.5788, 0.5853), (-24250, 0.2996, 0.5226)],
    [(-32819, 0.9000, 0.6567), (-126520, 0.7898, 0.6843), (-234720, 0.7482, 0.6525)],
]


def sensitivities() -> None:
    mixed = SCENARIO.set({"domain": None, "movement": None}, gamma=0.5, radius=0, beta1=0.01, beta2=0.05)
    first, second = np.linspace(0.01, 0.05, 9), np.linspace(0.05, 0.1, 9)
    found = [[ef.sensitivity(mixed.set(beta1=a, beta2=b), "beta1,beta2") for a in first] for b in second]
    figure, axes = panels(
        "Sensitivity indices, with constant coefficients", 2, 2, (4.3, 2.9), sharex=True, sharey=True
    )
    for row, quantity in zip(axes, ("R0", "E*"), strict=True):
        for ax, name, symbol in zip(row, ("beta1", "beta2"), ("β₁", "β₂"), strict=True):
            indices = [[(s.r0 if quantity == "R0" else s.totals["E"])[name] for s in line] for line in found]
            figure.colorbar(ax.contourf(first, second, indices, 10), ax=ax)
            ax.set(title=f"d ln {quantity} / d ln {symbol}", xlabel="β₁", ylabel="β₂", xticks=first[::2])
            ax.label_outer()
    save(figure, "cognitive-sensitivity")


def profiles(title: str, states: dict[str, Any], **sharing: Any) -> Figure:
    figure, axes = panels(title, 2, 3, (3.4, 2.5), sharex=True, **sharing)
    for ax, (label, state) in zip(axes.flat, states.items(), strict=True):
        for compartment, colour in COLOURS.items():
            ax.plot(state.fields["x"], state.fields[compartment], color=colour, label=compartment)
        ax.set_title(label, fontsize=11)
        ax.set_xticks([0, np.pi, 2 * np.pi], ["0", "π", "2π"])
        ax.set(xlabel="x", ylabel="density")
        ax.label_outer()
    legend_below(figure, axes[0, 0])
    return figure


def comparison(found: dict[tuple[str, int], Any]) -> None:
    title = "The infected fraction, from the equations and in print"
    figure, (axes,) = panels(title, 1, 3, (3.4, 3.2), sharex=True, sharey=True)
    rows = []
    for column, (ax, radius) in enumerate(zip(axes, RADII, strict=True)):
        ours = np.array([list(found[row, radius].measures.values()) for row in ROWS])
        theirs = np.array(PRINTED)[:, column]
        ax.hlines(list(ROWS), ours[:, 2], theirs[:, 2], color="lightgrey")
        ax.plot(
            theirs[:, 2],
            list(ROWS),
            "o",
            color="black",
            markerfacecolor="white",
            markersize=8,
            label="printed",
        )
        ax.plot(ours[:, 2], list(ROWS), "o", color=COLOURS["I"], markersize=5, label="from the equations")
        ax.set_title(f"a = {radius}")
        for row, computed, printed in zip(ROWS, ours, theirs, strict=True):
            cells = [
                f"{computed[0]:.0f}",
                f"{printed[0]:g}",
                *(f"{v[k]:.4f}" for k in (1, 2) for v in (computed, printed)),
            ]
            rows.append([f"{radius}", row, *(cell.replace("-", "−") for cell in cells)])
    axes[0].invert_yaxis()
    legend_below(figure, axes[0])
    save(figure, "cognitive-print")
    header = ["a", "Law, rate of E", "χ", "χ printed", "κ", "κ printed", "Infected fraction", "Printed"]
    write_table("cognitive", "measures", header, rows)


def main() -> None:
    sensitivities()
    found = {(row, a): ef.equilibrium(SCENARIO.set(ROWS[row], radius=a)) for row in ROWS for a in RADII}
    laws, restricted = list(ROWS)[:6], list(ROWS)[6:]
    for a in RADII:
        states = {row.replace(", ", ", E moves at "): found[row, a] for row in laws}
        figure = profiles(f"Steady states with the radius of infection a = {a}", states, sharey=True)
        save(figure, f"cognitive-radius-{a}")
    states = {f"{row}, a = {a}": found[row, a] for row in restricted for a in RADII}
    save(profiles("Steady states with movement restricted", states, sharey="row"), "cognitive-restricted")
    comparison(found)
