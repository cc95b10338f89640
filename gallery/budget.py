"""Bentout and Djilali: SIRS with a dispersal budget."""

import epifield as ef

from .common import approach, level, panels, save, shades, write_table

SCENARIO = ef.load("budget-sirs").set({"domain.cells": 200})
# A Gaussian's second moment is 1 on the line, so jumps become diffusion at half their budget.
DIFFUSION = SCENARIO.set(
    {
        f"movement.{name}": {"law": "fick", "rate": d / 2}
        for name, d in {"S": 0.2, "I": 0.05, "R": 0.1}.items()
    }
)
# The means of the example's coefficients and initial density, and its greatest β/α, at x = 0.
BETA, ALPHA, GAMMA, DENSITY, WORST = 1.5, 1.25, 0.4 + 0.2 / 3, 1.0, 2.5


def reproduction() -> None:
    figure, ((ax,),) = panels("R0 against the length of a jump, for each cost of distance", 1, 1, (8, 4))
    curves = ef.sweep(SCENARIO, {"m": [0, 1, 2, 3], "sigma": "1e-6:100:65:log"}, equilibrium=False)["r0"]
    for curve, colour in zip(curves, shades(4), strict=True):
        ax.semilogx(curve["sigma"], curve, color=colour, linewidth=2, label=f"m = {curve['m']:g}")
    limits = {"max β/α": WORST, "diffusion": ef.r0(DIFFUSION).value, "mean β / mean α": BETA / ALPHA}
    for label, value in limits.items():
        level(ax, value, label)
    ax.set(xlabel="σ", ylabel="R0", ylim=(1.1, 2.62))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    save(figure, "budget-r0")
    rows = [
        [
            f"{m}",
            *(f"{curves.sel(m=m, sigma=sigma):.4f}" for sigma in (0.1, 1e-3, 1e-6)),
            f"{value:.4f} ({label})",
        ]
        for m, (label, value) in zip((1, 2, 3), limits.items(), strict=True)
    ]
    write_table("budget", "r0", ["m", "R0 at σ = 0.1", "σ = 1e-3", "σ = 1e-6", "Limit"], rows)


def regimes() -> None:
    S = DENSITY * ALPHA / BETA
    I = (DENSITY - S) / (1 + ALPHA / GAMMA)
    cases = {
        1: ("movement stops", {}),
        2: ("diffusion", ef.equilibrium(DIFFUSION).fields),
        3: ("everyone mixes", {"S": S, "I": I, "R": I * ALPHA / GAMMA}),
    }
    figure, axes = panels("The endemic state as jumps shorten", 3, 3, (3.5, 2.5), sharex=True, sharey="row")
    for column, (m, (title, limit)) in zip(axes.T, cases.items(), strict=True):
        states = {f"σ = {s:g}": ef.equilibrium(SCENARIO.set(m=m, sigma=s)).fields for s in (0.5, 0.05, 1e-4)}
        approach(column, f"m = {m}: {title}", states, limit, "SIR")
    save(figure, "budget-regimes")


def main() -> None:
    reproduction()
    regimes()
