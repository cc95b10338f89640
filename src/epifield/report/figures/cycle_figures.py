"""The figure of a cycle: one period of it, drawn as a simulation is."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis.periodic.cycle import Cycle
from ..words.basis import basis
from .simulation_figures import draw_simulation
from .style import INK, arrange, footnoted, wrapped


def draw_cycle(result: Cycle) -> Figure:
    title = result.scenario.title
    if (fields := result.fields) is not None:
        stability = "stable" if result.stable else "unstable"
        figure = draw_simulation(
            fields.assign_attrs(title=f"{title}\nCycle of period {result.period:.6g}, {stability}")
        )
        return footnoted(figure, basis(result.notes))

    def reason(ax: Axes) -> None:
        if infected := result._infected_by_turn:
            ax.plot(np.arange(1, len(infected) + 1), infected, ".", color=INK, markersize=3)
            ax.set(xlabel="turn", ylabel="total of the infected")
        else:
            ax.set_axis_off()
            ax.text(0.5, 0.5, wrapped(result.notes[0], 5, 5), ha="center", va="center", color=INK)

    return arrange(f"{title}\nNo cycle was found", ([reason], 1, (6.0, 3.0)))
