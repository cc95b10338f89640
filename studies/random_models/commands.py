"""What is asked of each command, and what its answer is held against."""

import tempfile
from pathlib import Path

import numpy as np

import epifield as ef

from . import courses, invasion
from .formulas import read_flow, substitute
from .generator import TIMES
from .reference import MARGIN, Undecided
from .rewritings import Spelling, rescale_people

REFERENCE, PLAIN = "the reference", "the plain model"
#: The range of the factor `b` for thresholds and branches.
RANGE = (0.1, 2.0)


def _on_reference_grid(trial, fields):
    """An array by compartment and cell. A large plane is even along y, and gives its first line."""
    return np.array([fields[name].reshape(trial.dense.size, -1)[:, 0] for name in trial.dense.names])


def _agree_by_name(trial, witness, what, found, expected, tolerance=1e-4, floor=1.0):
    """Each compartment is measured against its own size, or `floor` times that of the largest."""
    size = floor * max(1e-3, *(np.abs(values).max() for values in expected.values()))
    for name in found:
        trial.agree(witness, f"{name} {what}", found[name], expected[name], tolerance, size)


def _events(spelling, keep):
    return [event for event in spelling.tables.get("events", []) if keep(event)]


def _is_lasting(event):
    """Whether it repeats, or is the one that does nothing."""
    return "every" in event or 30 in np.atleast_1d(event["at"])


def _frozen(spelling):
    """Settings that take the rates at t = 0 and leave out the events, as an equilibrium does."""
    tables = spelling.tables
    flows = [f"{flow.split(':')[0]}: {substitute(read_flow(flow)[2], {'t': '0'})}" for flow in spelling.flows]
    settings = {}
    if spelling.model.has("seasons") and "season" in tables["parameters"]:
        settings["season"] = substitute(tables["parameters"]["season"], {"t": "0"})
    elif spelling.model.has("seasons"):
        settings["model.flows"] = flows
    if spelling.model.period:
        settings["model.period"] = None
    if "events" in tables:
        settings["events"] = _events(spelling, lambda event: "every" not in event and _is_lasting(event))
    return settings


def _pace(spelling):
    """What turns a rate of this spelling into one of the plain model."""
    return spelling.time ** spelling.tables["model"].get("time_order", 1)


def _strains(spelling, result):
    entries = result.to_dict().get("strains") or {}
    return {
        name: entry
        for name in spelling.model.strains
        for entry in entries.values()
        if spelling.parts[name][0] in entry["compartments"]
    }


def r0(trial):
    model, other = trial.model, trial.other
    result = trial.ask(ef.r0, trial.plain)
    strains = _strains(trial.plain, result)
    trial.agree(REFERENCE, "the number of strains", len(strains) or 1, len(model.strains))
    with trial.reference("R0") as dense:

        def reproduction(members):
            if model.period:
                return invasion.periodic_reproduction(model, dense, trial.periodic_hosts, members)
            return invasion.reproduction(model, dense, trial.disease_free, members)

        value, growth = reproduction(model.infected)
        trial.agree(REFERENCE, "R0", result.value, value, size=1)
        if growth is not None:
            trial.agree(REFERENCE, "the growth rate", result.growth_rate, growth, size=1)
        for name, entry in strains.items():
            trial.agree(REFERENCE, f"R0 of {name}", entry["r0"], reproduction(model.strains[name])[0], size=1)
    for name, entry in strains.items():
        with trial.reference("an invasion number") as dense:
            state = invasion.resident(model, dense, name)
            value = invasion.reproduction(model, dense, state, model.strains[name])[0]
            trial.agree(REFERENCE, f"the invasion number of {name}", entry["invasion"], value, 1e-3, 1)

    again = trial.ask(ef.r0, other)
    trial.agree(PLAIN, "the growth rate", again.growth_rate * _pace(other), result.growth_rate, size=1)
    if "r0" in other.changed:
        trial.agree(PLAIN, "R0 > 1", bool(again.value > 1), bool(result.value > 1))
        return
    trial.agree(PLAIN, "R0", again.value, result.value, size=1)
    found = _strains(other, again)
    trial.agree(PLAIN, "the number of strains", len(found), len(strains))
    for name in found.keys() & strains.keys():
        for key in {"r0", "invasion"} - other.changed:
            trial.agree(PLAIN, f"{key} of {name}", found[name][key], strains[name][key], 1e-3, 1)


def invade(trial):
    """A trace of a strain, brought in once the other has settled, grows if its invasion number is over 1."""
    model, plain = trial.model, trial.plain
    name, other = trial.dice.shuffled(list(model.strains))
    strains = _strains(plain, trial.ask(ef.r0, plain))
    arrival = {"at": 300, "flows": [f"S -> {name}: 1e-100*S"]}
    settings = {
        f"initial.{name}": 0,
        "initial.S": f"{model.initial['S']} + {model.initial[name]}",
        "events": [*_events(plain, _is_lasting), arrival],
        "time.save": [0, 240, 270, 330, 360],
    }
    if model.has("delays") and not model.has("no history"):
        settings[f"history.{name}"] = model.initial[name]
    totals = trial.ask(ef.simulate, plain, settings, tol=1e-6)["totals"]
    middle, end = totals.sel(compartment=name).values[3:]
    hosts, resident = (totals.sel(compartment=who).values[1:3] for who in ("S", other))
    with trial.reference("the sign of an invasion number"):
        is_gone = resident.max() < 1e-9 and strains[other]["r0"] < 1
        if np.ptp(hosts) > 0.01 * hosts.max() or not (is_gone or np.ptp(resident) < 0.01 * resident.max()):
            raise Undecided("the resident has not settled")
        number = strains[name]["invasion"]
        if number is None or abs(number - 1) < 0.1:
            raise Undecided("it is near 1")
        has_grown = end > middle or end > 1e-20
        trial.holds("simulate", has_grown == (number > 1), f"{name} has the invasion number {number}")


def _check_steady_state(trial, what, state, is_stable, eigenvalues=()):
    dense = trial.dense
    trial.agree(REFERENCE, f"the rate of change {what}", dense.rates(state), 0 * state, 1e-5, 1)
    if trial.model.has("delays"):
        parts = dense.parts(state)
        for root in eigenvalues[:2]:
            values = np.linalg.eigvals(sum(np.exp(-root * lag) * part for lag, part in parts.items()))
            trial.agree(REFERENCE, "a root's error", np.abs(values - root).min(), 0, 1e-3, abs(root) + 1e-3)
        if not (len(eigenvalues) and 0 < eigenvalues[0].real < MARGIN):
            trial.agree(REFERENCE, f"stable {what}", bool(is_stable), dense.unstable_roots(state) == 0)
        return
    values = dense.eigenvalues(state)
    # Conserved totals and families of states give zeros, which decide nothing.
    values = values[np.abs(values) > 1e-7]
    is_damped = bool((np.abs(np.angle(values)) > dense.order * np.pi / 2).all())
    trial.agree(REFERENCE, f"stable {what}", bool(is_stable), is_damped)
    for first in [value for value in eigenvalues if abs(value) > 1e-7][:1]:
        trial.agree(REFERENCE, "the leading eigenvalue", first.real, values.real.max(), size=0.01)
        trial.agree(REFERENCE, "an eigenvalue's error", np.abs(values - first).min(), 0, 1e-3, abs(first))


def equilibrium(trial):
    model, other = trial.model, trial.other
    result = trial.ask(ef.equilibrium, trial.plain)
    fields = trial.plain.fields(result.fields)
    state = _on_reference_grid(trial, fields)
    with trial.reference("a steady state") as dense:
        if (
            len(dense.waves) > 1
            and max(np.ptp(f, axis=1).max() for f in fields.values()) > 1e-4 * state.max()
        ):
            # Round-off rightly breaks the symmetry if waves along y grow.
            growth = dense.eigenvalues(courses.rest(dense, dense.start)).real.max()
            trial.holds(REFERENCE, growth > 1e-7, "the equilibrium has lost the symmetry of the model")
            return
        _check_steady_state(trial, "at the equilibrium", state, result.stable, result.eigenvalues)
    if model.has("closed hosts") and "edges" not in model.tables:
        held, given = state + dense.in_transit(state), dense.start + dense.in_transit(dense.history)
        trial.agree(REFERENCE, "the total", held.sum(), given.sum())
    with trial.reference("where the start leads"):
        if model.has("delays", "memory") or not result.stable:
            raise Undecided("delays, memory or an unstable state")
        trial.agree(REFERENCE, "the equilibrium", state, courses.rest(dense, dense.start), size=0.01)
    if "course" not in other.changed:
        again = trial.ask(ef.equilibrium, other)
        _agree_by_name(trial, PLAIN, "at the equilibrium", other.fields(again.fields), fields, 2e-4)
        trial.agree(PLAIN, "the kind", again.kind, result.kind)
        trial.agree(PLAIN, "stable", bool(again.stable), bool(result.stable))
        leading = [
            [z.real for z in r.eigenvalues if abs(z) * p > 1e-7]
            for r, p in ((again, _pace(other)), (result, 1))
        ]
        if "eigenvalues" not in other.changed and all(leading):
            trial.agree(
                PLAIN, "the leading eigenvalue", leading[0][0] * _pace(other), leading[1][0], 1e-3, 0.01
            )
    is_swinging = not result.stable and len(result.eigenvalues) and result.eigenvalues[0].imag
    if (
        is_swinging
        and model.size <= 4
        and not (model.period or model.has("memory"))
        and "cycle" not in trial.commands
    ):
        # Cycles of a model's own are too rare to leave to the draw.
        trial.commands.append("cycle")


def _seeded(trial):
    """The rewritten model, unless its start leads elsewhere."""
    return trial.plain if "course" in trial.other.changed else trial.other


def settle(trial):
    """A long simulation ends at the equilibrium."""
    spelling = _seeded(trial)
    result = trial.ask(ef.equilibrium, spelling)
    with trial.reference("the end of a long simulation"):
        if not result.stable:
            raise Undecided("the equilibrium is unstable")
        settings = _frozen(spelling) | {"time.save": [0, 400 * spelling.time, 600 * spelling.time]}
        fields = spelling.fields(trial.ask(ef.simulate, spelling, settings, tol=1e-6))
        start, before, end = np.array(list(fields.values())).swapaxes(0, 1)
        if not courses.is_at_rest(before, end, start.max(), 1e-5):
            raise Undecided("it has not come to rest")
        expected = {name: values[-1] for name, values in fields.items()}
        _agree_by_name(
            trial, "simulate", "at the equilibrium", spelling.fields(result.fields), expected, 1e-3
        )


def simulate(trial):
    # A hundred times the tolerance, since exponential growth multiplies the error.
    tol = 1e-6
    fields = trial.plain.fields(trial.ask(ef.simulate, trial.plain, tol=tol))
    with trial.reference("a course") as dense:
        if trial.model.has("memory"):
            expected = {1: courses.with_memory(dense, TIMES[1])}
        else:
            expected = dict(enumerate(map(courses.course(dense, dense.start, TIMES[-1]), TIMES)))
        found = [_on_reference_grid(trial, {n: f[k] for n, f in fields.items()}) for k in expected]
        by_name = [
            dict(zip(dense.names, np.swapaxes(s, 0, 1), strict=True))
            for s in (found, list(expected.values()))
        ]
        _agree_by_name(trial, REFERENCE, "in the course", *by_name, 100 * tol, 1e-6)
    if "course" not in trial.other.changed:
        again = trial.other.fields(trial.ask(ef.simulate, trial.other, tol=tol))
        _agree_by_name(trial, PLAIN, "in the course", again, fields, 100 * tol, 1e-6)


def threshold(trial):
    result = trial.ask(ef.threshold, trial.other, vary="b", between=RANGE)
    low, high = (trial.ask(ef.r0, trial.plain, {"b": b}).value for b in RANGE)
    # R0 rises with b, so it passes 1 once at most.
    trial.agree("r0", "the number of crossings", len(result.crossings), int(low < 1 < high))
    for b in result.crossings:
        trial.agree("r0", f"R0 at b = {b}", trial.ask(ef.r0, trial.plain, {"b": b}).value, 1)
    if not result.crossings:
        trial.agree("r0", "the side", result.side, "above" if low > 1 else "below")


def _segments(spelling, diagram, b):
    """Where branches pass this value: the totals on either side, and whether both sides are stable."""
    for branch in diagram["branches"]:
        values, totals = np.array(branch["values"]), spelling.totals(branch["totals"].get)
        for k in np.flatnonzero((values[:-1] - b) * (values[1:] - b) < 0):
            yield {name: row[k : k + 2] for name, row in totals.items()}, all(branch["stable"][k : k + 2])


def branch(trial):
    model, plain, other = trial.model, trial.plain, trial.other
    result = trial.ask(ef.branch, plain, vary="b", between=RANGE)
    diagram = result.to_dict()
    for found, listed in zip(result.branches, diagram["branches"], strict=True):
        # At a critical point, stability is a matter of round-off.
        critical = [point["value"] for point in diagram["points"]]
        clear = [k for k, b in enumerate(listed["values"]) if all(abs(b - c) > 0.01 for c in critical)]
        for k in trial.dice.shuffled(clear)[:2]:
            with trial.reference("a point of a branch") as dense:
                state = _on_reference_grid(trial, {n: f[k] for n, f in plain.fields(found.fields).items()})
                dense.scope["b"] = listed["values"][k]
                try:
                    _check_steady_state(trial, f"at b = {dense.scope['b']}", state, listed["stable"][k])
                finally:
                    dense.scope["b"] = 1
    for b in trial.ask(ef.threshold, plain, _frozen(plain), vary="b", between=RANGE).crossings:
        nearest = min(diagram["critical"]["transcritical"], key=lambda value: abs(value - b), default=None)
        trial.agree("threshold", "the point at R0 = 1", nearest, b)
    b = trial.dice.between(0.3, 1.9) + 1e-4
    # After an outbreak that burns out, the state is one of a family.
    if not (model.has("closed hosts") and model.has("lasting immunity")):
        totals = trial.ask(ef.equilibrium, plain, {"b": b}).totals
        slack = 0.01 * max(*totals.values(), 0.01)
        is_on = any(
            all(ends.min() - slack <= totals[name] <= ends.max() + slack for name, ends in sides.items())
            for sides, _ in _segments(plain, diagram, b)
        )
        trial.holds("equilibrium", is_on, f"no branch holds {totals} at b = {b}")
    again = trial.ask(ef.branch, other, vary="b", between=RANGE).to_dict()
    for kind, values in diagram["critical"].items():
        trial.agree(PLAIN, f"the list of {kind} points", again["critical"][kind], values, 1e-3)
    counts = [
        sum(is_stable for _, is_stable in _segments(*pair, b)) for pair in ((other, again), (plain, diagram))
    ]
    if all(abs(b - point["value"]) > 0.1 for point in diagram["points"]):
        trial.agree(PLAIN, f"the number of stable branches at b = {b}", *counts)


def _means(spelling, result):
    return spelling.totals(lambda name: result.totals[name]["mean"])


def _check_multiplier(trial, result):
    """The cycle closes, and its leading multiplier is that of a monodromy matrix by differences."""
    dense = trial.dense
    if trial.model.has("delays") or trial.model.size > 1:
        raise Undecided("delays or space")
    start = _on_reference_grid(trial, {n: f[0] for n, f in trial.plain.fields(result.fields).items()})

    def turn(state):
        dense.work = 0
        return courses.course(dense, state, result.period, only_repeating=True)(result.period).ravel()

    end = turn(start)
    trial.agree(REFERENCE, "the state after one turn", start.ravel(), end, 1e-3, 0.01)
    # Central, and in shares of each density, since a trough bends the map sharply.
    sizes = np.where(start > 0, start, 1e-6).ravel()
    steps = (1e-4 * step.reshape(start.shape) for step in np.diag(sizes))
    columns = [(turn(start + (1 + (start == 0)) * s) - turn(np.maximum(start - s, 0))) / 2e-4 for s in steps]
    values = np.linalg.eigvals(np.transpose(columns) / sizes[:, None])
    for multiplier in result.to_dict()["multipliers"][:1]:
        size = abs(complex(*multiplier))
        trial.agree(
            REFERENCE, "a multiplier's error", np.abs(values - complex(*multiplier)).min(), 0, 2e-3, 1
        )
        larger = [value for value in values if abs(value) > size + 2e-3 and abs(value - 1) > 2e-3]
        trial.holds(REFERENCE, not larger, f"the multipliers {larger} are missing")


def cycle(trial):
    model, plain, other = trial.model, trial.plain, trial.other
    result = trial.ask(ef.cycle, plain)
    if "course" not in other.changed:
        again = trial.ask(ef.cycle, other)
        trial.agree(PLAIN, "the period", again.period and again.period / other.time, result.period, 1e-3)
        if result.period and again.period:
            _agree_by_name(trial, PLAIN, "on average", _means(other, again), _means(plain, result), 2e-3)
            trial.agree(PLAIN, "the kind", again.kind, result.kind)
            trial.agree(PLAIN, "stable", bool(again.stable), bool(result.stable))
    if not result.period:
        if not model.period:
            trial.holds("equilibrium", trial.ask(ef.equilibrium, plain).stable, "there is no cycle")
        return
    with trial.reference("a multiplier"):
        _check_multiplier(trial, result)
    turns = np.ceil(300 / result.period)
    within = (np.arange(200) + 0.5) / 200
    times = result.period * np.concatenate([[0], turns // 1.5 + within, turns + within])
    settings = {"time.save": times.tolist(), "events": _events(plain, _is_lasting)}
    totals = trial.ask(ef.simulate, plain, settings, tol=1e-6)["totals"]
    before, last = totals.values[1:].reshape(2, 200, -1).mean(axis=1)
    with trial.reference("the cycle of a long simulation"):
        if np.abs(last - before).max() > 1e-4 * last.max() or (last > 1.01 * before + 1e-200).any():
            raise Undecided("it has not come to repeat")
        expected = dict(zip(totals["compartment"].values, last, strict=True))
        _agree_by_name(trial, "simulate", "on average", _means(plain, result), expected, 3e-3)


def _speed(result):
    return np.inf if result.accelerates else result.speed


def speed(trial):
    other = trial.other
    result = trial.ask(ef.speed, trial.plain, measure=False)
    with trial.reference("a speed"):
        trial.agree(REFERENCE, "the speed", _speed(result), invasion.linear_speed(trial.model), size=0.01)
    again = trial.ask(ef.speed, other, direction="-x" if other.is_mirrored else "x", measure=False)
    trial.agree(PLAIN, "the speed", _speed(again) * other.time / other.length, _speed(result), size=0.01)


def front(trial):
    """The front that `speed` simulates, and one on a long line of our own, go at the linear speed."""
    plain = trial.plain
    linear = trial.ask(ef.speed, plain, measure=False)
    with trial.reference("a simulated front"):
        if not 0 < _speed(linear) < np.inf or linear.growth_rate < 0.2:
            raise Undecided("there is none, or it is slow to form")
        trial.agree("simulate", "the measured speed", trial.ask(ef.speed, plain).measured, linear.speed, 0.03)
        # The front falls behind by 1.5 ln t decay lengths, and here goes 100 of them.
        duration, length = 100 / (linear.decay * linear.speed), 130 / linear.decay
        # The hosts have settled by the time that it is lit.
        seed = {"at": 2000, "flows": [f"S -> I: 0.01*S*(x < {3 / linear.decay})"]}
        settings = {"domain.x": [0, length], "domain.cells": 650, "initial.I": 0, "events": [seed]}
        settings["time.save"] = [0, 2000 + duration / 2, 2000 + duration]
        infected = trial.ask(ef.simulate, plain, settings)["I"]
        half, whole = (infected["x"].values[row > 1e-4].max(initial=0) for row in infected.values[1:])
        found = (whole - half + 1.5 * np.log(2) / linear.decay) / (duration / 2)
        trial.agree("simulate", "the speed", linear.speed, found, 0.05)


def sweep(trial):
    spelling, values = _seeded(trial), [0.4, 0.9, 1.0, 1.6]
    result = trial.ask(ef.sweep, spelling, vary={"b": values}, workers=1)
    for b in trial.dice.shuffled(values)[:2]:
        point, single = result.sel(b=b), trial.ask(ef.r0, spelling, {"b": b})
        trial.agree("r0", f"R0 at b = {b}", point["r0"].item(), single.value, size=1)
        trial.agree(
            "r0", "the growth rate", point["growth_rate"].item(), single.growth_rate, size=1 / _pace(spelling)
        )
        witness = "cycle" if trial.model.period else "equilibrium"
        single = trial.ask(getattr(ef, witness), spelling, {"b": b})
        if trial.model.period and not single.period:
            continue
        expected = _means(spelling, single) if trial.model.period else spelling.totals(single.totals.get)
        found = spelling.totals(lambda name, point=point: point["totals"].sel(compartment=name).item())
        _agree_by_name(trial, witness, f"at b = {b}", found, expected, 1e-3)
        trial.agree(witness, f"the kind at b = {b}", point["kind"].item(), single.kind)
        trial.agree(witness, f"stable at b = {b}", bool(point["stable"].item()), bool(single.stable))


def sensitivity(trial):
    spelling, step = _seeded(trial), 0.01
    result = trial.ask(ef.sensitivity, spelling, vary=["b"])

    def compare(witness, what, index, values):
        below, above = np.diff(np.log(values)) / step
        with trial.reference("an index"):
            if not abs(above - below) < 0.05 * max(abs(above), 1):
                raise Undecided("a kink or a sharp bend")
            trial.agree(witness, f"the index of {what}", index, (above + below) / 2, 5e-3, 1)

    settings = [{"b": float(np.exp(-step))}, {}, {"b": float(np.exp(step))}]
    compare("r0", "R0", result.r0["b"], [trial.ask(ef.r0, spelling, each).value for each in settings])
    totals = [trial.ask(ef.equilibrium, spelling, each).totals for each in settings]
    for name in [part for parts in spelling.parts.values() for part in parts]:
        if totals[1][name] > max(1e-3 * max(totals[1].values()), 1e-9 * spelling.people):
            compare("equilibrium", name, result.totals[name]["b"], [each[name] for each in totals])


def run(trial):
    spelling = _seeded(trial)
    with tempfile.TemporaryDirectory() as folder:
        result = trial.ask(ef.run, spelling, out=Path(folder) / "results")
        course = spelling.fields(result.simulation)
        result.simulation.close()
    trial.agree("r0", "R0", result.r0.value, trial.ask(ef.r0, spelling).value, size=1)
    found, expected = (
        spelling.fields(r.fields) for r in (result.equilibrium, trial.ask(ef.equilibrium, spelling))
    )
    _agree_by_name(trial, "equilibrium", "at the equilibrium", found, expected)
    expected = spelling.fields(trial.ask(ef.simulate, spelling, tol=1e-6))
    _agree_by_name(trial, "simulate", "in the course", course, expected, 1e-3, 1e-6)


def fit(trial):
    """Counts without noise give back the factor that made them."""
    spelling = Spelling(trial.model)
    rescale_people(spelling, trial.dice, units=[1e12])
    route = next(f.split(":")[0] for f in spelling.flows if read_flow(f)[1] in ("I", "EI") and "beta_I" in f)
    times = list(range(9))
    made = trial.ask(ef.simulate, spelling, {"time.save": times}, cumulative=[route], tol=1e-7)
    counts = np.round(np.diff(made["cumulative"].values[:, 0]))
    # Ten thousand cases fix the factor well, and their scatter hides the error of the simulations.
    reported = min(1e4 / max(counts.sum(), 1), 1)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "cases.csv"
        rows = [f"{t},{round(reported * count)}" for t, count in zip(times[1:], counts, strict=True)]
        table.write_text("\n".join(["day,cases", *rows]))
        observed = {"table": str(table), "time": "day", "count": "cases", "flow": route, "reported": reported}
        settings = {"observed": observed, "fit": {"b": [0.5, 2]}, "b": 0.9}
        result = trial.ask(ef.fit, spelling, settings, poisson=True, starts=1, workers=1)
    low, high = result.intervals["b"]
    trial.agree("simulate", "the estimate of b", result.estimates["b"], 1, 0.1 * (high - low) + 1e-4)


COMMANDS = {
    check.__name__: check
    for check in (
        r0,
        invade,
        equilibrium,
        settle,
        simulate,
        threshold,
        branch,
        cycle,
        speed,
        front,
        sweep,
        sensitivity,
        run,
        fit,
    )
}


def drawn_commands(model, dice):
    """Each has its chance, which is lower where it is dear, and 0 where the manual rules it out."""
    has = model.has
    # The divisors are roughly what a feature does to the time of a solve.
    ease = 1 / (1 if model.size == 1 else 1.6 if model.size <= 4 else 3) / (4 if has("delays") else 1)
    ease_of_r0 = ease / (15 if model.period else 1)
    has_front = has("even") and not has("memory", "fixed period")
    is_pulled = has_front and not (model.period or has("backward", "strains", "threshold hosts"))
    chances = {
        # Each invasion number takes the steady state of the other strain.
        "r0": (0.4 if has("strains") else 4) * ease_of_r0,
        "invade": 0.2 * ease_of_r0 if has("strains") and not has("memory") else 0,
        "equilibrium": 0.55 * ease,
        "settle": 0 if has("memory") else 0.07 * ease,
        "simulate": 0.2,
        "threshold": 0.08 * ease_of_r0,
        "branch": 0.05 * ease,
        "cycle": 0.25 * ease**2 if model.period else 0,
        "speed": 0.6 if has_front and not model.period else 0.1 if has_front else 0,
        "front": 0.25 * ease if is_pulled else 0,
        "sweep": 0.04 * ease_of_r0 + 0.01 * ease,
        "sensitivity": 0.07 * ease_of_r0,
        "run": 0 if model.cells else 0.012 * ease_of_r0,
        "fit": 0.02 * ease,
    }
    if model.size > 63:
        # Large grids are rare already, and are there for the methods that these three switch to.
        return ["r0", dice.pick("equilibrium", "simulate")]
    return [name for name, chance in chances.items() if dice.chance(chance)] or ["simulate"]
