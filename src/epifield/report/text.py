"""Results in words, for the terminal, the notebook and the report."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from ..analysis.equilibrium import Equilibrium
from ..analysis.main_job import Run
from ..analysis.reproduction import Reproduction
from ..analysis.sensitivity import Sensitivity
from ..analysis.threshold import Threshold

_SHOWN_TIMES = 11


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Indented lines: the first column to the left, and the others to the right."""
    cells = [list(header), *([f"{v:.6g}" if isinstance(v, float) else str(v) for v in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]


def noted(notes: Sequence[str]) -> list[str]:
    return [f"  Note: {note}" for note in notes]


def r0_verdict(result: Reproduction) -> str:
    if abs(result.value - 1) <= max(result.error or 0.0, 1e-8):
        return "R0 is 1 within its error: the infection is on the verge of spreading."
    if result.value > 1:
        return "R0 is above 1: an infection brought into this population spreads."
    return "R0 is below 1: a small outbreak dies out."


def equilibrium_verdict(result: Equilibrium) -> str:
    opening, order = f"The equilibrium is {result.kind}", result.stable_below_order
    if result.stable:
        return f"{opening} and stable" + (
            f", as it is for every time order below {order:.4g}." if order else "."
        )
    if order:
        return f"{opening} and unstable: the course circles it. Memory would steady it at time orders below {order:.4g}."
    return f"{opening} and unstable."


@singledispatch
def describe(result: Any) -> str:
    """A short summary. The plain case is a simulation, which is an xarray Dataset."""
    times = result["time"].values
    shown = np.unique(np.linspace(0, len(times) - 1, _SHOWN_TIMES).round().astype(int))
    header, columns = ["t"], [times]
    if "date" in result.coords:
        header.append("date")
        columns.append(np.datetime_as_string(result["date"].values, unit="auto"))
    for name, label in (("totals", "{}"), ("cumulative", "cumulative {}"), ("measures", "{}")):
        if name in result:
            header += map(label.format, result[result[name].dims[1]].values)
            columns += list(result[name].values.T)
    accuracy = f"tolerance {result.attrs['tolerance']:g} in time"
    if result.attrs.get("error"):
        accuracy += f", grid error about {result.attrs['error']:.1g} of each peak"
    some = f" at {len(shown)} of {len(times)} saved times" if len(shown) < len(times) else ""
    return "\n".join([f"Totals{some} ({accuracy})", *table(header, [[c[i] for c in columns] for i in shown])])


@describe.register
def _(result: Reproduction) -> str:
    low, high = result.bounds
    error = f" ± {result.error:.1g} (grid error)" if result.error else ""
    lines = [
        f"R0 = {result.value:.8g}{error}",
        f"  {r0_verdict(result)}",
        f"  On this grid it lies between {low:.9g} and {high:.9g}.",
        f"  Growth rate at the disease-free state: {result.growth_rate:.6g}",
    ]
    return "\n".join(lines + noted(result.notes))


@describe.register
def _(result: Equilibrium) -> str:
    rows = [[name, total, result.min[name], result.max[name]] for name, total in result.totals.items()]
    lines = [equilibrium_verdict(result), *table(["", "total", "min", "max"], rows)]
    lines += [f"  {name} = {value:.6g}" for name, value in result.measures.items()]
    leading = [
        f"{z.real:.4g} ± {z.imag:.4g}i" if z.imag else f"{z.real:.4g}"
        for z in result.eigenvalues
        if z.imag >= 0
    ]
    if leading:
        lines.append(f"  Leading eigenvalues: {', '.join(leading[:4])}")
    error = f", relative grid error about {result.error:.1g}" if result.error else ""
    return "\n".join([*lines, f"  Residual {result.residual:.1g}{error}", *noted(result.notes)])


@describe.register
def _(result: Threshold) -> str:
    if result.crossings:
        line = f"R0 = 1 at {result.parameter} = {', '.join(f'{value:.7g}' for value in result.crossings)}"
    else:
        line = f"R0 stays {result.side} 1 for {result.parameter} from {result.values[0]:g} to {result.values[-1]:g}"
    ends = [f"{result.r0[end]:.6g} at {result.values[end]:g}" for end in (0, -1)]
    return "\n".join([line, f"  R0 is {ends[0]} and {ends[1]}.", *noted(result.notes)])


@describe.register
def _(result: Sensitivity) -> str:
    columns = [("R0", result.r0), *result.totals.items(), *result.measures.items()]
    names = sorted(result.r0, key=lambda name: -np.nan_to_num(abs(result.r0[name])))
    rows = [
        [name, *("-" if np.isnan(c[name]) else f"{round(c[name], 4) + 0.0:.4f}" for _, c in columns)]
        for name in names
    ]
    heading = "Sensitivity indices d ln Q / d ln P, of R0 and of the equilibrium's totals and measures"
    return "\n".join([heading, *table(["P", *(name for name, _ in columns)], rows), *noted(result.notes)])


@describe.register
def _(result: Run) -> str:
    parts = [part for part in (result.r0, result.equilibrium, result.simulation) if part is not None]
    ending = [*(f"Note: {note}" for note in result.notes)]
    if result.folder is not None:
        ending.append(f"Report: {result.folder / 'report.html'} (figures and NetCDF files are beside it)")
    return "\n\n".join([result.scenario.title, *map(describe, parts), "\n".join(ending)]).rstrip()
