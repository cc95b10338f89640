"""The figures of how results depend on parameters: thresholds and sensitivities."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis.reproduction.threshold import Threshold
from ...analysis.sensitivity import Sensitivity
from ..words.basis import basis
from ..words.text import ranked
from . import style
from .maps import padded_range
from .style import BLUE, INK, RED, arrange, caption, columns_for, footnoted, legend, plain

_MOST_PARAMETERS, _MOST_QUANTITIES = 25, 12


def draw_threshold(result: Threshold) -> Figure:
    figure = arrange(result.scenario.title, ([partial(_crossings, result)], 1, (6.0, 3.6)))
    return footnoted(figure, basis(result.notes))


def _crossings(result: Threshold, ax: Axes) -> None:
    is_finite = np.isfinite(result.r0)
    values, r0 = result.values[is_finite], result.r0[is_finite]
    ax.plot(values, r0, color=INK)
    ax.axhline(1, color=INK, linewidth=0.6)
    entries: dict[str, object] = {}
    for name, side, colour in (("spreads", r0 >= 1 - 1e-6, RED), ("dies out", r0 <= 1 + 1e-6, BLUE)):
        if (np.abs(r0[side] - 1) > 1e-6).any():
            entries[name] = ax.fill_between(values, 1, r0, where=side, color=colour, alpha=0.2, linewidth=0)
    if result.crossings:
        label = f"R0 = 1 at {', '.join(f'{value:.5g}' for value in result.crossings[:4])}"
        if len(result.crossings) > 4:
            label += ", …"
        (entries[label],) = ax.plot(result.crossings, np.ones(len(result.crossings)), "o", color=INK)
    if (warned := np.isin(values, result._warned)).any():
        look: dict[str, Any] = style.WARNED | {"markersize": 5}
        (entries["with a warning"],) = ax.plot(values[warned], r0[warned], **look)
    if not is_finite.all():
        entries["infinite"] = style.mark_infinite(ax, result.values[~is_finite])
    if 0 < 100 * result.values[0] <= result.values[-1]:
        ax.set_xscale("log")
    if r0.size and 0 < 100 * r0.min() < r0.max():
        ax.set_yscale("log")
    else:
        ax.set_ylim(padded_range(np.append(r0, 1.0)))
    ax.set(xlabel=plain(result.parameter), ylabel="R0")
    legend(ax, entries)


def draw_sensitivity(result: Sensitivity) -> Figure:
    others = {f"Total {name}": row for name, row in result.totals.items()} | result.measures
    known = [
        (f"{name} at equilibrium", row) for name, row in others.items() if any(np.isfinite([*row.values()]))
    ]
    quantities = [("R0", result.r0), *known][:_MOST_QUANTITIES]
    names = ranked(result)[:_MOST_PARAMETERS]
    panels = [partial(_indices, title, {name: row[name] for name in names}) for title, row in quantities]
    title = f"{result.scenario.title}\nSensitivity: the change in % for a rise of 1% in each parameter"
    figure = arrange(title, (panels, columns_for(len(panels)), (3.3, 0.9 + 0.2 * max(len(names), 3))))
    return footnoted(figure, basis(result.notes, result._has_warnings))


def _indices(title: str, indices: dict[str, float], ax: Axes) -> None:
    values = np.array(list(indices.values())).round(3) + 0.0
    lengths = np.nan_to_num(values, posinf=0, neginf=0)
    bars = ax.barh(range(len(values)), lengths, height=0.65, color=[RED if v > 0 else BLUE for v in values])
    ax.bar_label(bars, [f"{v:.3g}" if np.isfinite(v) else "none" for v in values], padding=2, fontsize=7)
    ax.axvline(0, color=INK, linewidth=0.6)
    ax.set_yticks(range(len(values)), map(plain, indices))
    reach = 1.4 * max(np.abs(lengths).max(initial=0), 0.1)
    ax.set(xlim=(-reach, reach), ylim=(max(len(values), 1) - 0.4, -0.6))
    caption(ax, title)
