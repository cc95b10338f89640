"""Yang, Li and Zhang: SIS with nonlocal dispersal."""

import epifield as ef

from .common import approach, infinitely_fast, level, panels, save, shades, write_table

LOW_RISK = ef.load("jump-sis").set({"domain.cells": 200})
HIGH_RISK = LOW_RISK.set(gamma=0.7)


def reproduction() -> None:
    figure, (axes,) = panels("R0 falls as the infected move more", 1, 2, (4.8, 3.3))
    rows = []
    for ax, risk, gamma in zip(axes, ("Low", "High"), (1.2, 0.7), strict=True):
        scenario = LOW_RISK.set(gamma=gamma)
        r0 = ef.sweep(scenario, {"d_I": "1e-4:1e4:41:log"}, equilibrium=False)["r0"]
        ax.semilogx(r0["d_I"], r0, linewidth=2)
        level(ax, 1.8 / gamma, "max β/γ")
        level(ax, 1 / gamma, "mean β / mean γ", right=False)
        ax.axhline(1, color="grey", linewidth=0.8)
        crossings = ef.threshold(scenario, "d_I", (1e-4, 1e4)).crossings
        for rate in crossings:
            ax.plot(rate, 1, "ko")
            ax.annotate(f"$d_I$ = {rate:.3g}", (rate, 1), (6, 6), textcoords="offset points")
        ax.set(title=f"{risk}-risk domain, γ = {gamma}", xlabel="$d_I$", ylabel="R0")
        ax.margins(y=0.1)
        ends = (r0[0], 1.8 / gamma, r0[-1], 1 / gamma)
        rows.append(
            [f"{gamma}", *(f"{v:.4f}" for v in ends), ", ".join(f"{c:.3f}" for c in crossings) or "none"]
        )
    save(figure, "jump-r0")
    header = ["γ", "R0 at d_I = 1e-4", "max β/γ", "R0 at d_I = 1e4", "β̄/γ̄", "d_I with R0 = 1"]
    write_table("jump", "r0", header, rows)


def modes() -> None:
    figure, (axes,) = panels("The principal mode as the grid is refined", 1, 2, (4.8, 3.3), sharey=True)
    peaks = {
        "Smooth peak, β = 3 − 2x²: it converges": "3 - 2*x^2",
        "Cusp, β = 3 − 2√|x|: it collapses": "3 - 2*sqrt(abs(x))",
    }
    for ax, (title, beta) in zip(axes, peaks.items(), strict=True):
        for cells, colour, width in zip((51, 401, 3201), shades(3), (5, 3, 1.2), strict=True):
            mode = ef.r0(LOW_RISK.set({"domain.cells": cells}, beta=beta, d_I=0.2)).fields["mode_I"]
            ax.semilogy(mode["x"], mode / (2 * mode.mean()), color=colour, lw=width, label=f"{cells:,} cells")
        ax.set(title=title, xlabel="x", xlim=(-0.5, 0.5), ylim=(1e-2, 2e3))
    axes[0].set_ylabel("mode, with integral 1")
    axes[0].legend(frameon=False)
    save(figure, "jump-modes")


def limits() -> None:
    def states(*names: str) -> dict:
        label = " = ".join(f"${name}$" for name in names)
        return {
            f"{label} = {rate:g}": ef.equilibrium(HIGH_RISK.set(dict.fromkeys(names, rate))).fields
            for rate in (1, 10, 1000)
        }

    density = sum(ef.equilibrium(HIGH_RISK).totals.values()) / 2
    tables = HIGH_RISK.to_dict()
    flows = ["-> theta: beta*theta", "theta ->: gamma*theta + beta*theta^2/(d_I + theta)"]
    tables |= {"model": {"compartments": ["theta"], "infected": ["theta"], "flows": flows}}
    tables |= {"movement": {"theta": tables["movement"]["I"]}, "initial": {"theta": 1}}
    theta, d_I = ef.equilibrium(ef.Scenario(**tables)).fields["theta"], tables["parameters"]["d_I"]
    scale = density / (d_I + theta).mean()

    figure, axes = panels("The endemic state as rates tend to ∞", 2, 3, (3.5, 2.9), sharex=True, sharey="row")
    approach(
        axes[:, 0], "$d_S$ → ∞: one equation, for θ", states("d_S"), {"S": scale * d_I, "I": scale * theta}
    )
    approach(axes[:, 1], "$d_I$ → ∞: I is flat", states("d_I"), infinitely_fast(HIGH_RISK, "I"))
    flat = {"S": 0.7 * density, "I": 0.3 * density}
    approach(axes[:, 2], "Both → ∞: the mean coefficients", states("d_S", "d_I"), flat)
    save(figure, "jump-fast")


def main() -> None:
    reproduction()
    modes()
    limits()
