"""Other spellings of one model. None may change an answer.

Each rewriting changes a `Spelling` in place and returns True, or leaves one that it does not suit alone.
"""

import copy

import numpy as np

from .formulas import (
    expanded,
    factors,
    names_in,
    per_head,
    product,
    read_flow,
    rewrite_delays,
    substitute,
    write_flow,
)


class Spelling:
    """The tables of a scenario, and how to read its answers in the terms of the plain model."""

    def __init__(self, model):
        self.model, self.tables, self.rewritings = model, copy.deepcopy(model.tables), []
        self.parts = {name: [name] for name in self.names}
        self.time = self.length = self.people = 1.0
        self.is_mirrored = False
        #: The answers that rightly differ: "eigenvalues", "r0", "invasion", or "course" for all that the
        #: start leads to.
        self.changed = set()

    @property
    def names(self):
        return self.tables["model"]["compartments"]

    @property
    def flows(self):
        return self.tables["model"]["flows"]

    @property
    def movement(self):
        return self.tables.get("movement", {})

    @property
    def flow_lists(self):
        return [self.flows, *(event["flows"] for event in self.tables.get("events", []) if "flows" in event)]

    def fields(self, dataset):
        """By the plain model's compartments, with the axes of space last."""
        model = self.model
        axes = ["patch"] if model.patches else list("xy"[: len(model.cells)])
        found = {}
        for name, parts in self.parts.items():
            values = sum(dataset[part].transpose(..., *axes).values for part in parts) / self.people
            found[name] = np.flip(values, -len(axes)) if self.is_mirrored else values
        return found

    def totals(self, total_of):
        unit = self.people * self.length ** len(self.model.cells)
        return {name: sum(np.array(total_of(p)) for p in parts) / unit for name, parts in self.parts.items()}

    def change_flows(self, rule, lists=None):
        """The rule turns a source, a target and a rate into a list of such."""
        for flows in lists or self.flow_lists:
            flows[:] = [write_flow(*new) for flow in flows for new in rule(*read_flow(flow))]

    def change_rates(self, rule, lists=None):
        self.change_flows(lambda source, target, rate: [(source, target, rule(rate))], lists)

    def change_formulas(self, rule):
        self.change_rates(rule)
        tables = [self.tables.get(key, {}) for key in ("parameters", "initial", "history")]
        for table in tables:
            table |= {key: rule(entry) for key, entry in table.items() if isinstance(entry, str)}
        for entry in self.movement.values():
            entry |= {key: rule(entry[key]) for key in ("rate", "drift") if isinstance(entry.get(key), str)}
            if "cross" in entry:
                entry["cross"] = {key: rule(value) for key, value in entry["cross"].items()}

    def scale_edges(self, names, **scales):
        for name in names:
            sides = self.tables.get("edges", {}).get(name, {})
            for side, condition in sides.items():
                if isinstance(condition, dict):
                    sides[side] = {key: value * scales.get(key, 1) for key, value in condition.items()}

    def add_compartment(self, name, initial, is_infected=False):
        self.names.append(name)
        self.tables["initial"][name] = initial
        if is_infected:
            self.tables["model"]["infected"].append(name)

    def remove_compartment(self, name, formula):
        """It becomes a parameter."""
        self.tables["parameters"][name] = formula
        for names in (self.names, self.tables["model"]["infected"]):
            if name in names:
                names.remove(name)
        for key in ("initial", "history", "movement", "edges"):
            self.tables.get(key, {}).pop(name, None)


def _times(value, factor):
    return f"{factor}*({value})" if isinstance(value, str) else factor * value


def count_those_in_transit(spelling, dice):
    model = spelling.model
    for passage in model.passages:
        holder, held = passage.holder, model.in_transit(passage)
        if holder in spelling.names:
            spelling.tables["initial"][holder] += f" + {held}"
        else:
            spelling.add_compartment(holder, held, passage.target in model.infected)
            if model.death:
                spelling.flows.append(f"{holder} ->: {model.death}*{holder}")
        leaving, arriving = map(spelling.flows.index, passage.flows)
        spelling.flows[leaving] = write_flow(passage.source, holder, passage.rate)
        spelling.flows[arriving] = write_flow(holder, passage.target, passage.arrivals)
        spelling.changed.add("eigenvalues")
    return bool(model.passages)


def _conserved(spelling, names):
    """The total of these compartments as a formula, if it never changes in any cell."""
    routes = [read_flow(flow)[:2] for flows in spelling.flow_lists for flow in flows]
    if any((source in names) != (target in names) for source, target in routes):
        return None
    if any(name in spelling.movement for name in names):
        return None
    return " + ".join(f"({spelling.tables['initial'][name]})" for name in names)


def _hosts(spelling):
    return [name for name in spelling.names if name not in ("U", "W")]


def eliminate_hosts(spelling, dice):
    # With a history of its own, the total before t = 0 is another one. That matters where S is delayed
    # and the infected are not absent.
    has_other_past = "history" in spelling.tables and spelling.model.has("fixed period", "fixed protection")
    groups = {"S": _hosts(spelling)} if not has_other_past else {}
    if "U" in spelling.names:
        groups["U"] = ["U", "W"]
    totals = {name: total for name, names in groups.items() if (total := _conserved(spelling, names))}
    for name, total in totals.items():
        spelling.tables["parameters"][f"N{name}"] = total
        others = [other for other in groups[name] if other != name]
        spelling.remove_compartment(name, " - ".join([f"N{name}", *others]))
        del spelling.parts[name]
    spelling.change_flows(lambda *flow: [["" if word in totals else word for word in flow]])
    return bool(totals)


def divide_by_the_total(spelling, dice):
    """Infection gains the factor N0/N, which is 1. As papers do, a delay leaves it outside."""
    hosts = _hosts(spelling)
    if not (total := _conserved(spelling, hosts)):
        return False
    spelling.tables["parameters"] |= {"N0": total, "N": " + ".join(hosts)}
    spelling.change_rates(lambda rate: f"({rate})*N0/N" if "beta_" in rate else rate)
    return True


def add_a_counter(spelling, dice):
    """Of the dead, or of all who were ever infected."""
    deaths = [flow for flow in spelling.flows if flow == f"I ->: {spelling.model.death}*I"]
    spelling.add_compartment("D", "0")
    if deaths and dice.chance(0.5):
        spelling.flows[spelling.flows.index(deaths[0])] = deaths[0].replace("->", "-> D")
    else:
        spelling.flows.append("-> D: " + next(read_flow(f)[2] for f in spelling.flows if "beta_I" in f))
    spelling.changed.add("eigenvalues")
    return True


def travel_as_flows(spelling, dice):
    model, infected = spelling.model, spelling.tables["model"]["infected"]
    travellers = [name for name, entry in spelling.movement.items() if entry["law"] == "jump"]
    if not travellers:
        return False
    routes = [read_flow(flow)[:2] for flow in spelling.flows]
    if model.patches:
        leaving = {"values": np.sum(spelling.tables["kernels"]["M"]["matrix"], axis=1).tolist()}
    spelling.tables["parameters"]["leaving"] = leaving if model.patches else "K(1)"
    for name in travellers:
        entry = spelling.movement.pop(name)
        rate, kernel = entry["rate"], entry["kernel"]
        spelling.flows.extend([f"{name} ->: {rate}*leaving*{name}", f"-> {name}: {rate}*{kernel}({name})"])
    if set(travellers) & set(infected):
        # Arrivals count as new infections unless those are listed. That changes R0, but not its side of 1.
        if model.has("delays") or dice.chance(0.5):
            spelling.changed.add("r0")
        else:
            new = {f"{a} -> {b}" for a, b in routes if b in infected and a not in infected}
            spelling.tables["model"]["new_infections"] = sorted(new)
    return True


def net_rates(spelling, dice):
    """One equation for each compartment, as papers print them."""
    flows, rates = [read_flow(flow) for flow in spelling.flows], dict.fromkeys(spelling.names, "")
    for index, (source, target, rate) in enumerate(flows):
        # Two plain numbers may agree by chance, so a passage needs a named rate.
        spelling.tables["parameters"][f"one{index}"] = 1
        for name, sign in ((source, "-"), (target, "+")):
            if name:
                rates[name] += f" {sign} one{index}*({rate})"
    spelling.flows[:] = [f"-> {name}: 0{rate}" for name, rate in rates.items() if rate]
    return True


def leave_a_strain_unseeded(spelling, dice):
    model, initial = spelling.model, spelling.tables["initial"]
    # Its seed joins S. People in transit, before t = 0, would then change in number.
    if model.has("fixed period", "fixed protection") or (model.has("delays") and not model.has("no history")):
        return False
    name = dice.pick(*model.strains)
    initial["S"] = f"{initial['S']} + {initial.pop(name)}"
    spelling.changed.add("course")
    is_final = model.has("closed hosts") and model.has("lasting immunity")
    if is_final or model.has("backward", "threshold hosts"):
        # The resident has several states, and its seed rightly chooses among them.
        spelling.changed.add("invasion")
    return True


def split_a_compartment(spelling, dice):
    flows = [read_flow(flow) for flows in spelling.flow_lists for flow in flows]
    whole = [
        name
        for name in spelling.parts
        if all(per_head(rate, name) for source, _, rate in flows if source == name)
    ]
    if not whole:
        return False
    sought = [name for name in whole if name == "I" and spelling.model.has("taxis", "cross")]
    name, tables = dice.pick(*(sought or whole)), spelling.tables
    shares = {f"{name}a": 0.25, f"{name}b": 0.75}

    def divided(source, target, rate):
        if source == name:
            return [(part, target, f"({per_head(rate, name)})*{part}") for part in shares]
        if target == name:
            return [(source, part, f"{share}*({rate})") for part, share in shares.items()]
        return [(source, target, rate)]

    spelling.change_flows(divided)
    for part, share in shares.items():
        spelling.add_compartment(
            part, f"{share}*({tables['initial'][name]})", name in spelling.model.infected
        )
        if name in tables.get("history", {}):
            tables["history"][part] = f"{share}*({tables['history'][name]})"
        for key in ("movement", "edges"):
            if name in tables.get(key, {}):
                tables[key][part] = copy.deepcopy(tables[key][name])
        spelling.scale_edges([part], value=share, inflow=share)
        if cross := spelling.movement.get(part, {}).get("cross"):
            cross["I"] = substitute(cross["I"], {name: part})
    spelling.remove_compartment(name, " + ".join(shares))
    spelling.parts[name] = list(shares)
    spelling.changed.add("eigenvalues")
    return True


def seek_a_multiple(spelling, dice):
    if not (taxis := spelling.movement.get("S", {}).get("taxis")):
        return False
    spelling.tables["parameters"]["C"] = "4*I"
    taxis["C"] = taxis.pop("I") / 4
    return True


def inline_parameters(spelling, dice):
    parameters = spelling.tables["parameters"]
    sought = {
        key for e in spelling.movement.values() for kind in ("taxis", "cross") for key in e.get(kind, {})
    }
    for name in list(parameters):
        if name not in {"b", "contact", *sought} and not isinstance(parameters[name], dict):
            values = {name: str(parameters.pop(name))}
            spelling.change_formulas(lambda formula, values=values: substitute(formula, values))
    return True


def expand_products(spelling, dice):
    before = list(spelling.flows)
    spelling.change_rates(expanded)
    return any(expanded(read_flow(f)[2]) != substitute(read_flow(f)[2], {}) for f in before)


def factor_products(spelling, dice):
    def factored(source, target, rate):
        each = per_head(rate, source)
        return [(source, target, f"{source}*({each})" if each else rate)]

    spelling.change_flows(factored)
    return True


def move_constants_of_delays(spelling, dice):
    """Either each factor that changes gets a delay of its own, or the survival goes inside."""
    changing = {"t", "season", "contact", *spelling.names, *spelling.model.initial}

    def apart(formula, lag):
        return product(
            (sign, f"delay({factor}, {lag})" if names_in(factor) & changing else factor)
            for sign, factor in factors(formula)
        )

    if dice.chance(0.7):
        spelling.change_rates(lambda rate: rewrite_delays(rate, apart))
    else:
        spelling.change_rates(lambda rate: rewrite_delays(rate, lambda f, lag: f"delay(4*({f}), {lag})/4"))
    return spelling.model.has("delays")


def add_an_idle_event(spelling, dice):
    model, name = spelling.model, dice.pick(*spelling.names)
    if model.has("memory") or dice.chance(0.3):
        spelling.tables["parameters"]["idle"] = 1
        spelling.flows[0] += "*idle"
        event = {"at": [1.1, 30], "set": {"idle": 1}}
    else:
        when = {"every": model.period} if model.period else {"at": [1.1, 30, 100]}
        event = when | {"flows": [f"{name} ->: 0*{name}"]}
    spelling.tables.setdefault("events", []).append(event)
    return True


def split_flows(spelling, dice):
    def halves(source, target, rate):
        shares = (0.25, 0.75) if dice.chance(0.5) else (1,)
        return [(source, target, f"{share}*({rate})") for share in shares]

    spelling.change_flows(halves)
    return True


def permute(spelling, dice):
    table = spelling.tables["model"]
    # The infected are put back where the first flow draws them from, which can carry hosts over a threshold.
    keys = (
        ["compartments", "infected"]
        if spelling.model.has("threshold hosts")
        else ["compartments", "infected", "flows"]
    )
    table |= {key: dice.shuffled(table[key]) for key in keys}
    return True


def mirror(spelling, dice):
    tables = spelling.tables
    if spelling.model.size == 1:
        return False
    spelling.change_formulas(lambda formula: substitute(formula, {"x": "1 - x"}))
    for entry in tables["parameters"].values():
        if isinstance(entry, dict):
            entry["values"] = entry["values"][::-1]
    for kernel in tables["kernels"].values():
        if "matrix" in kernel:
            kernel["matrix"] = np.flip(kernel["matrix"]).tolist()
    for entry in spelling.movement.values():
        if "drift" in entry:
            entry["drift"] = _times(entry["drift"], -1)
    opposite = {"x_low": "x_high", "x_high": "x_low"}
    for name, sides in tables.get("edges", {}).items():
        tables["edges"][name] = {opposite[side]: condition for side, condition in sides.items()}
    spelling.is_mirrored = True
    return True


def _scale_movement(spelling, time, length):
    for entry in spelling.movement.values():
        special = {"jump": time, "levy": time ** (1 / entry.get("power", 1)) * length**2}
        entry["rate"] = _times(entry["rate"], special.get(entry["law"], time * length**2))
        if "drift" in entry:
            entry["drift"] = _times(entry["drift"], time * length)
        for kind in {"taxis", "cross"} & entry.keys():
            entry[kind] = {key: _times(value, time * length**2) for key, value in entry[kind].items()}
    spelling.scale_edges(spelling.names, loss=time * length, inflow=time * length)


def rescale_time(spelling, dice):
    tables, unit = spelling.tables, dice.pick(1 / 64, 1 / 4, 8, 365)
    pace = unit ** -tables["model"].get("time_order", 1)
    spelling.change_formulas(lambda formula: substitute(formula, {"t": f"t/{unit}"}))
    spelling.change_rates(
        lambda rate: _times(rewrite_delays(rate, lambda f, lag: f"delay({f}, {unit}*{lag})"), pace),
        [spelling.flows],
    )
    _scale_movement(spelling, pace, 1)
    for table in (tables["model"], tables["time"], *tables.get("events", [])):
        for key in {"period", "save", "at", "every"} & table.keys():
            table[key] = (unit * np.array(table[key])).tolist()
    spelling.time = unit
    return True


def rescale_length(spelling, dice):
    tables, unit = spelling.tables, dice.pick(0.01, 7, 1000)
    axes = "xy"[: len(spelling.model.cells)]
    if not axes:
        return False
    spelling.change_formulas(lambda formula: substitute(formula, {axis: f"{axis}/{unit}" for axis in axes}))
    tables["domain"] |= {axis: [0, unit] for axis in axes}
    tables["kernels"]["K"]["scale"] *= unit
    _scale_movement(spelling, 1, unit)
    spelling.length = unit
    return True


def rescale_people(spelling, dice, units=(1e-4, 1e3, 1e7)):
    tables, unit = spelling.tables, dice.pick(*units)
    spelling.change_formulas(lambda f: substitute(f, {name: f"{name}/{unit}" for name in spelling.names}))
    spelling.change_rates(lambda rate: _times(rate, unit))
    for key in {"initial", "history"} & tables.keys():
        tables[key] = {name: _times(value, unit) for name, value in tables[key].items()}
    for entry in spelling.movement.values():
        for kind in {"taxis", "cross"} & entry.keys():
            for key, value in entry[kind].items():
                scale = (unit if kind == "cross" else 1) / (unit if key in spelling.names else 1)
                entry[kind][key] = _times(value, scale)
    spelling.scale_edges(spelling.names, value=unit, inflow=unit)
    spelling.people = unit
    return True


#: Those that change the compartments or the flows, and those that change only formulas, order or units.
#: Each has its weight, which is high where few models suit it.
OF_STRUCTURE = {
    eliminate_hosts: 6,
    divide_by_the_total: 3,
    add_a_counter: 1,
    travel_as_flows: 3,
    leave_a_strain_unseeded: 1,
    split_a_compartment: 1,
    seek_a_multiple: 10,
}
OF_FORM = {
    inline_parameters: 1,
    expand_products: 1,
    factor_products: 1,
    move_constants_of_delays: 4,
    add_an_idle_event: 1.5,
    split_flows: 1,
    permute: 1,
    mirror: 1.5,
    rescale_time: 1,
    rescale_length: 2,
    rescale_people: 1,
}
REWRITINGS = [
    rewriting.__name__ for rewriting in (count_those_in_transit, net_rates, *OF_STRUCTURE, *OF_FORM)
]


def rewritten(model, dice):
    spelling = Spelling(model)

    def apply_one(weights):
        for rewriting in sorted(weights, key=lambda key: dice.random.exponential() / weights[key]):
            if rewriting(spelling, dice):
                spelling.rewritings.append(rewriting.__name__)
                return

    if dice.chance(0.6):
        apply_one({count_those_in_transit: 1})
    if dice.chance(0.7):
        apply_one(OF_STRUCTURE)
    if dice.chance(0.65) or not spelling.rewritings:
        apply_one(OF_FORM)
    if dice.chance(0.08):
        spelling = Spelling(model)
        apply_one({net_rates: 1})
    return spelling
