"""Results in words, for the terminal, the notebook and the report."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from ...analysis.continuation.branch import Branch
from ...analysis.equilibrium.equilibrium import Equilibrium
from ...analysis.fronts.speed import Speed
from ...analysis.periodic.cycle import Cycle
from ...analysis.reproduction.r0 import R0
from ...analysis.reproduction.threshold import Threshold
from ...analysis.run import Run
from ...analysis.sensitivity import Sensitivity
from ...analysis.simulation.arrivals import arrival_summary, has_arrivals
from .branch_text import branch_lines
from .cycle_text import cycle_details, cycle_table, cycle_verdict
from .events import firings
from .speed_text import speed_lines

_SHOWN_TIMES = 11
_SHOWN_LEADERS = 3
_ROUND_OFF = 1e-9

Table = tuple[list[str], list[list[Any]]]


def number(value: float, digits: int = 6) -> str:
    """Counts of people are written out in full, not as powers of ten."""
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e12 else f"{value + 0.0:,.{digits}g}"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Indented lines: the first column to the left, and the others to the right."""
    cells = [list(header), *([number(v) if isinstance(v, float) else str(v) for v in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]


def evenly(count: int, most: int) -> np.ndarray:
    """Up to `most` positions in range(count), with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def noted(notes: Sequence[str]) -> list[str]:
    return [f"  Note: {note}" for note in notes]


def r0_verdict(result: R0) -> str:
    if abs(result.value - 1) <= max(result.error or 0.0, 1e-8):
        return "R0 is 1 within its error: the infection is on the verge of spreading."
    if result.value > 1:
        return "R0 is above 1: an infection brought into this population spreads."
    return "R0 is below 1: a small outbreak dies out."


def equilibrium_verdict(result: Equilibrium) -> str:
    subject = "Without the events, the" if result.scenario._model.events else "The"
    opening, order = f"{subject} equilibrium is {result.kind}", result.stable_below_order
    if result.stable and order:
        return f"{opening} and stable, as it is for every time order below {order:.4g}."
    if result.stable:
        return f"{opening} and stable."
    if order:
        remedy = f"Memory would steady it at time orders below {order:.4g}."
        return f"{opening} and unstable: the course circles it. {remedy}"
    return f"{opening} and unstable."


def equilibrium_title(result: Equilibrium) -> str:
    return f"{result.kind.capitalize()} equilibrium, {'stable' if result.stable else 'unstable'}"


def ranked(result: Sensitivity) -> list[str]:
    """The parameters, from the one that moves R0 most."""
    return sorted(result.r0, key=lambda name: -np.nan_to_num(abs(result.r0[name])))


def r0_block(result: R0 | None) -> str:
    """A run has None for an infinite R0."""
    return describe(result) if result else "R0 is infinite."


def burnout(run: Run) -> str:
    """Why R0 can be above 1 beside a stable state without disease. Empty if that is not so."""
    steady, model = run._shown_equilibrium, run.scenario._model
    if model.events or steady is None or steady.kind != "disease-free" or not steady.stable:
        return ""
    is_seeded = run.simulation["totals"].sel(compartment=list(model.infected)).any()
    spreads = run.r0 is None or run.r0.value > 1
    if not (is_seeded and spreads):
        return ""
    return "The outbreak burns out. It spreads at first, as R0 says, and then runs out of people to infect. "


def outcome(run: Run) -> str:
    if run.cycle is not None and run._is_cycle_instead:
        return cycle_verdict(run.cycle)
    if run.equilibrium is None:
        return "No equilibrium was found."
    cycle = f" {cycle_verdict(run.cycle)}" if run.cycle else ""
    return burnout(run) + equilibrium_verdict(run.equilibrium) + cycle


def simulation_verdict(result: Any) -> str:
    """How the infected rise and fall, as far as the saved times tell."""
    if not (names := result.attrs.get("infected", "").split()):
        return ""
    total = result["totals"].sel(compartment=names).sum("compartment").values
    who, peak = f"the total of {' + '.join(names)}", int(total.argmax())
    first, top, last = (number(value, 4) for value in total[[0, peak, -1]])
    when, end = (
        f"on {_dates(result)[at]}" if "date" in result.coords else f"at t = {result['time'].values[at]:g}"
        for at in (peak, -1)
    )
    if top not in (first, last):
        return f"At the saved times, {who} peaks at {top} {when} and is {last} {end}."
    if first == last:
        return f"In the simulation, {who} is {last} at the first and the last saved time."
    return f"In the simulation, {who} {'rises' if top == last else 'falls'} from {first} to {last} {end}."


def r0_value(result: R0) -> str:
    """No more digits than the grid error leaves meaning to, but enough to tell R0 from 1."""
    known = max(result.error or 0.0, 1e-12)
    known = min(known, max(abs(result.value - 1), 1e-8))
    first, last = np.floor(np.log10([max(result.value, known), known]))
    return f"{result.value:.{int(np.clip(first - last + 1, 3, 8))}g}"


def r0_accuracy(result: R0) -> str:
    low, high = result.bounds
    gap = (high - low) / result.value if result.value else 0.0
    if gap <= 1e-5:
        solved = f"its bounds agree to {int(-np.log10(max(gap, 1e-7)))} digits"
    else:
        solved = f"it lies between {low:.7g} and {high:.7g}"
    if result._space.is_mixed or result._space.is_network:
        return f"{solved.capitalize()}."
    if result.error is None:
        return f"On this grid {solved}."
    rounded = float(f"{result.error:.1g}")
    error = f"about {rounded:g}" if rounded > 10 * _ROUND_OFF * result.value else "negligible"
    return f"The error due to the grid is {error}. On the grid itself {solved}."


def link_sentences(result: R0) -> list[str]:
    """Where less travel does most to R0, either way."""
    sentences = []
    for side, links in result._leaders.get("links", {}).items():
        listed = ", ".join(
            f"{link['from']} → {link['to']} ({-10 * link['elasticity']:+.2g}%)"
            for link in links[:_SHOWN_LEADERS]
        )
        if listed:
            sentences.append(f"A tenth less travel {side.removeprefix('cut_')} R0 most on {listed}.")
    return sentences


def strain_table(result: R0) -> Table:
    rows = [
        [" + ".join(s["compartments"]), s["r0"], "unknown" if np.isnan(s["invasion"]) else s["invasion"]]
        for s in result.strains.values()
    ]
    return ["strain", "its own R0", "invasion number"], rows


def strain_sentences(result: R0) -> list[str]:
    meaning = "A strain invades the steady state of all the others if its invasion number is above 1."
    return [meaning, *(note for strain in result.strains.values() for note in strain["notes"])]


def growth_rate(result: R0) -> float:
    """It is zero where R0 is 1, whatever round-off makes of it."""
    return 0.0 if abs(result.value - 1) < _ROUND_OFF else result.growth_rate


def equilibrium_table(result: Equilibrium) -> Table:
    if result._space.is_mixed:
        return ["", "total"], [[name, total] for name, total in result.totals.items()]
    rows = [[name, total, result.min[name], result.max[name]] for name, total in result.totals.items()]
    return ["", "total", "min", "max"], rows


def equilibrium_details(result: Equilibrium) -> list[str]:
    """Sentences on its eigenvalues and its accuracy."""
    zero, leading = 100 * _ROUND_OFF * result._fastest_reaction, []
    for z in result.eigenvalues[result.eigenvalues.imag >= 0]:
        real = f"{z.real:.4g}" if abs(z.real) > zero else "0"
        leading.append(f"{real} ± {z.imag:.4g}i" if z.imag else real)
    lines = [f"Leading eigenvalues: {', '.join(list(dict.fromkeys(leading))[:4])}."] if leading else []
    error = ""
    if result.error is not None and result.error > _ROUND_OFF:
        error = f", and the relative grid error about {result.error:.1g}"
    return [*lines, f"The relative residual is {result.residual:.1g}{error}."]


def _dates(result: Any) -> np.ndarray:
    return np.char.replace(np.datetime_as_string(result["date"].values, unit="auto"), "T", " ")


def simulation_heading(result: Any) -> str:
    accuracy, count = f"tolerance {result.attrs['tolerance']:g} in time", result.sizes["time"]
    if result.attrs.get("error", 0) > _ROUND_OFF:
        accuracy += f", relative grid error about {result.attrs['error']:.1g}"
    some = f" at {_SHOWN_TIMES} of {count:,} saved times" if count > _SHOWN_TIMES else ""
    return f"Totals{some} ({accuracy})"


def simulation_table(result: Any) -> Table:
    result = result.isel(time=evenly(result.sizes["time"], _SHOWN_TIMES))
    header, columns = ["t"], [result["time"].values]
    if "date" in result.coords:
        header.append("date")
        columns.append(_dates(result))
    for name, label in (("totals", "{}"), ("cumulative", "cumulative {}"), ("measures", "{}")):
        if name in result:
            header += map(label.format, result[result[name].dims[1]].values)
            columns += list(result[name].values.T)
    return header, [list(row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _arrivals(result: Any) -> list[str]:
    if not has_arrivals(result):
        return []
    found = arrival_summary(result)
    if not found["reached"]:
        return [f"  The infected reach {found['level']:g} nowhere."]
    when = f"from t = {found['first']:.6g} to {found['last']:.6g}"
    return [f"  The infected reach {found['level']:g} in {found['reached']:.1%} of the domain, {when}."]


@singledispatch
def describe(result: Any) -> str:
    """A short summary. The plain case is a simulation, which is an xarray Dataset."""
    fired = [f"  Event {number} fired at t = {times}." for number, times in firings(result).items()]
    return "\n".join(
        [simulation_heading(result), *table(*simulation_table(result)), *fired, *_arrivals(result)]
    )


@describe.register
def _(result: R0) -> str:
    lines = [
        f"R0 = {r0_value(result)}",
        f"  {r0_verdict(result)}",
        f"  {r0_accuracy(result)}",
        f"  Growth rate at the disease-free state: {growth_rate(result):.6g}",
    ]
    leaders = result._leaders.get("share", {})
    shares = [f"{name} {share:.0%}" for name, share in leaders.items() if share >= 0.005]
    if shares:
        lines.append(f"  Greatest shares of R0: {', '.join(shares[:_SHOWN_LEADERS])}.")
    lines += [f"  {sentence}" for sentence in link_sentences(result)]
    if result.strains:
        lines += [*table(*strain_table(result)), *(f"  {line}" for line in strain_sentences(result))]
    return "\n".join(lines + noted(result.notes))


@describe.register
def _(result: Equilibrium) -> str:
    lines = [equilibrium_verdict(result), *table(*equilibrium_table(result))]
    lines += [f"  {name} = {number(value)}" for name, value in result.measures.items()]
    lines += [f"  {line}" for line in equilibrium_details(result)]
    return "\n".join(lines + noted(result.notes))


@describe.register
def _(result: Cycle) -> str:
    lines = [*table(*cycle_table(result)), f"  {cycle_details(result)}"] if result.period else []
    return "\n".join([cycle_verdict(result), *lines, *noted(result.notes)])


@describe.register
def _(result: Speed) -> str:
    return "\n".join(speed_lines(result) + noted(result.notes))


@describe.register
def _(result: Threshold) -> str:
    if result.crossings:
        line = f"R0 = 1 at {result.parameter} = {', '.join(f'{value:.7g}' for value in result.crossings)}"
    else:
        low, high = result.values[[0, -1]]
        line = f"R0 stays {result.side} 1 for {result.parameter} from {low:g} to {high:g}"
    ends = [f"{result.r0[end]:.6g} at {result.values[end]:g}".replace("inf", "infinite") for end in (0, -1)]
    return "\n".join([line, f"  R0 is {ends[0]} and {ends[1]}.", *noted(result.notes)])


@describe.register
def _(result: Branch) -> str:
    return "\n".join(branch_lines(result) + noted(result.notes))


@describe.register
def _(result: Sensitivity) -> str:
    columns = [("R0", result.r0), *result.totals.items(), *result.measures.items()]
    rows = [
        [name, *("-" if np.isnan(c[name]) else f"{round(c[name], 4) + 0.0:.4f}" for _, c in columns)]
        for name in ranked(result)
    ]
    heading = "Sensitivity indices d ln Q / d ln P, of R0 and of the equilibrium's totals and measures"
    return "\n".join([heading, *table(["P", *(name for name, _ in columns)], rows), *noted(result.notes)])


def outcome_blocks(run: Run) -> list[str]:
    """On the equilibrium and the cycle."""
    blocks = [describe(part) for part in (run._shown_equilibrium, run.cycle) if part is not None]
    if reason := burnout(run):
        blocks[0] = f"{reason.strip()}\n{blocks[0]}"
    return blocks


def run_ending(run: Run) -> str:
    lines = [f"Note: {note}" for note in run.notes]
    if run.folder is not None:
        lines.append(f"Report: {run.folder / 'report.html'} (figures and NetCDF files are beside it)")
    return "\n".join(lines)


@describe.register
def _(result: Run) -> str:
    blocks = [r0_block(result.r0), describe(result.simulation), *outcome_blocks(result)]
    return "\n\n".join([result.scenario.title, *blocks, run_ending(result)]).strip()
