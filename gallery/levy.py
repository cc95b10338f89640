"""Zhao and Ruan: SIS with Lévy flights."""

import numpy as np
from matplotlib.colors import Normalize, TwoSlopeNorm

import epifield as ef

from .common import LIMIT, approach, infinitely_fast, legend_below, level, panels, save, shades, write_table

OUTCOMES = {10: (2, 0), 0.2: (2, 1)}
UNEVEN = ef.load("levy-sis").set(
    {"domain.cells": 200}, a="2 + 0.5*x", p="1 + 0.8*cos(pi*x)", q=0.7, d_S=0.05, d_I=0.05
)


def on_the_line() -> list[list[str]]:
    figure, axes = panels("The course on the line", 2, 2, (4.6, 2.6), sharex=True, sharey="col")
    rows = []
    for row, (q, limit) in zip(axes, OUTCOMES.items(), strict=True):
        run = ef.simulate(ef.load("levy-sis").set(q=q))
        for ax, name, value in zip(row, "SI", limit, strict=True):
            for t, colour in zip(run["time"].values, shades(4), strict=True):
                ax.plot(run["x"], run[name].sel(time=t), color=colour, label=f"t = {t:g}")
            ax.axhline(value, label="limit", **LIMIT)
            ax.set(title=f"{name}, q = {q}", xticks=[-1, 0, 1], xlabel="x" if q < 1 else "")
        rows.append(["line", f"{q}", *(f"{run[name][-1].mean():.4f}" for name in "SI"), f"{limit}"])
    legend_below(figure, axes[0, 0])
    save(figure, "levy-line")
    return rows


def on_the_square() -> list[list[str]]:
    rows = []
    for q, limit in OUTCOMES.items():
        run = ef.simulate(ef.load("levy-sis-2d").set(q=q))
        figure, axes = panels(
            f"The course on the square, q = {q}", 2, 4, (2.5, 2.3), sharex=True, sharey=True
        )
        for row, name in zip(axes, "SI", strict=True):
            scale = Normalize(run[name].min().round(2), run[name].max().round(2))
            for ax, field in zip(row, run[name], strict=True):
                mesh = ax.pcolormesh(run["x"], run["y"], field.T, norm=scale)
                ax.set_title(f"{name}, t = {field['time']:g}: mean {abs(field.mean()):.3f}", fontsize=10)
                ax.set(aspect="equal", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
            figure.colorbar(mesh, ax=row, label=name, pad=0.02)
            row[0].set_ylabel("y")
        for ax in axes[-1]:
            ax.set_xlabel("x")
        save(figure, f"levy-square-{'endemic' if limit[1] else 'extinct'}")
        rows.append(["square", f"{q}", *(f"{run[name][-1].mean():.4f}" for name in "SI"), f"{limit}"])
    return rows


def reproduction() -> None:
    scenario = UNEVEN.set(q=1.2)
    figure, ((left, right),) = panels("R0 in a low-risk domain with a high-risk site", 1, 2, (5.2, 3.6))
    curves = ef.sweep(scenario, {"s_I": [0.3, 0.6, 1], "d_I": "1e-8:1e8:49:log"}, equilibrium=False)["r0"]
    for curve, colour in zip(curves, shades(3), strict=True):
        left.semilogx(curve["d_I"], curve, color=colour, label=f"$s_I$ = {curve['s_I']:g}")
    level(left, 1.8 / 1.2, "max p/q")
    level(left, 1 / 1.2, "mean p / mean q", right=False)
    left.axhline(1, color="grey", linewidth=0.8)
    left.set(xlabel="$d_I$", ylabel="R0", ylim=(0.78, 1.57))
    left.legend(frameon=False, loc="center right")

    r0 = ef.sweep(scenario, {"s_I": "0.1:1:19", "d_I": "1e-4:100:25:log"}, equilibrium=False)["r0"]
    bands = right.contourf(r0["d_I"], r0["s_I"], r0, 14, cmap="RdBu_r", norm=TwoSlopeNorm(1, 0.5, 1.5))
    right.clabel(right.contour(r0["d_I"], r0["s_I"], r0, [1], colors="black"), fmt={1: "R0 = 1"})
    edge = (2 / np.pi) ** 2
    right.axvline(edge, **LIMIT)
    right.text(1.4 * edge, 0.93, r"$d_I \lambda_2 \geq 1$")
    right.set(xscale="log", xlabel="$d_I$", ylabel="$s_I$")
    figure.colorbar(bands, ax=right, label="R0")
    save(figure, "levy-r0")


def limits() -> None:
    def states(names: list[str], rates: list[float]) -> dict:
        label = " = ".join(f"${name}$" for name in names)
        return {f"{label} = {r:g}": ef.equilibrium(UNEVEN.set(dict.fromkeys(names, r))).fields for r in rates}

    figure, axes = panels("The endemic state as a rate tends to 0", 2, 2, (4.4, 2.9), sharex=True)
    still = ef.equilibrium(UNEVEN.set({"movement.S": None})).fields
    approach(axes[:, 0], "$d_S$ → 0: S does not move", states(["d_S"], [1, 0.05, 1e-5]), still)
    found = states(["d_I"], [0.05, 1e-3, 1e-7])
    S = list(found.values())[-1]["S"]
    limit = np.maximum(1 + 0.8 * np.cos(np.pi * S["x"]) - 0.7, 0) * S / 0.7
    approach(axes[:, 1], "$d_I$ → 0: I = max(p − q, 0) S/q", found, {"I": limit})
    save(figure, "levy-slow")

    figure, axes = panels("The endemic state as rates tend to ∞", 2, 3, (3.5, 2.9), sharex=True, sharey="row")
    for column, name in zip(axes.T, "SI", strict=False):
        found = states([f"d_{name}"], [0.05, 2, 1e4])
        approach(column, f"$d_{name}$ → ∞: {name} is flat", found, infinitely_fast(UNEVEN, name))
    found = states(["d_S", "d_I"], [0.05, 2, 1e4])
    approach(axes[:, 2], "Both → ∞: the mean coefficients", found, {"S": 2, "I": 2 * (1 / 0.7 - 1)})
    save(figure, "levy-fast")


def main() -> None:
    header = ["Domain", "q", "Mean S at t = 10", "Mean I at t = 10", "Limit of (S, I)"]
    write_table("levy", "means", header, on_the_line() + on_the_square())
    reproduction()
    limits()
