"""A whole model from a seed, as the tables of a scenario."""

import numpy as np

#: Grids on both sides of every switch between methods, each with its weight. On two axes with more than 100
#: cells the model varies along x alone, which keeps its dense reference small.
GRIDS = {
    (): 30,
    (9,): 14,
    (30,): 22,
    (110,): 6,
    (9, 7): 10,
    (24, 30): 4,
    (30, 110): 1,
    (60, 340): 0.2,
}
LAWS = ("fick", "fick", "fokker-planck", "jump", "levy")


class _Draft:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        weights = np.array(list(GRIDS.values()))
        self.cells = list(GRIDS)[self.random.choice(len(GRIDS), p=weights / weights.sum())]
        self.flows, self.initial, self.infected, self.parameters = [], {}, [], {}

    def chance(self, share):
        return self.random.random() < share

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def between(self, low, high):
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def shape(self):
        """A positive factor in space: even, a wave, a step or a hot spot."""
        if not self.cells:
            return "1"
        place = self.between(0.15, 0.85)
        r2 = f"(x - {place})^2" + (" + (y - 0.4)^2" if self.cells == (9, 7) else "")
        return self.pick(
            "1",
            f"(1 + {self.between(0.1, 0.9)}*cos({self.between(2, 12)}*x))",
            f"where(x < {place}1, {self.between(0.3, 3)}, 1)",
            f"(1 + {self.between(0.5, 4)}*exp(-({r2})/{self.between(0.02, 0.2)}^2))",
        )

    def seed(self, low, high):
        local = self.cells and self.chance(0.4)
        return f"{self.between(low, high)}*{'where(x < 0.3, 1, 0)' if local else self.shape()}"

    def hosts(self):
        """Give the rate at which everyone dies, and whether the hosts have a threshold or a habitat."""
        kind, growth = self.pick("closed", "inflow", "logistic", "threshold", "staged"), self.between(0.1, 1)
        death = 0 if kind == "closed" else self.between(0.03, 0.3)
        self.initial["S"] = f"{self.between(0.3, 1.5)}*{self.shape()}"
        has_gap = self.cells and kind in ("logistic", "staged") and self.chance(0.5)
        self.parameters["land"] = "where(abs(x - 0.5) < 0.17, 0, 1 + x)" if has_gap else self.shape()
        if has_gap and self.chance(0.5):
            self.initial["S"] = "where(x < 0.3, 0.8, 0)"
        if kind == "inflow":
            self.flows += [f"-> S: {death}*land"]
        elif kind == "logistic":
            self.flows += [f"-> S: {growth + death}*land*S", f"S ->: {growth}*S^2"]
        elif kind == "threshold":
            self.flows += [f"-> S: {1 + death}*land*S^2", "S ->: S^3"]
            self.initial["S"] = f"{self.between(0.5 * death, 1.2)}*{self.shape()}"
        elif kind == "staged":
            self.flows += [f"-> L: {growth + 2 * death}*land*S", "L -> S: L", "L ->: L^2"]
            self.initial["L"] = "0"
        return death

    def protection(self):
        """Give the compartments that can be infected, each with its susceptibility."""
        exposed = {"S": 1}
        if self.chance(0.25):
            self.flows += [f"S -> V: {self.between(0.02, 0.5)}*S", f"V -> S: {self.between(0.05, 0.5)}*V"]
            self.initial["V"], exposed["V"] = "0", self.between(0.05, 0.6)
        if self.chance(0.2):
            self.flows += [f"S -> A: {self.between(0.3, 2)}*S*A", f"A -> S: {self.between(0.2, 0.8)}*A"]
            self.initial["A"], exposed["A"] = self.seed(1e-6, 0.1), self.between(0.05, 0.6)
        return exposed

    def strain(self, name, exposed, recovered):
        self.parameters[f"beta_{name}"] = f"{self.between(0.6, 5)}*{self.shape()}"
        force = self.pick(
            name,
            name,
            f"{name}/(1 + {self.between(0.3, 5)}*{name})",
            f"{name}/(0.1 + S + {name})",
            f"{name}*(1 + {self.between(1, 8)}*{name})/(1 + {name}^2)",
        )
        first = name
        if self.chance(0.35):
            first = f"E{name}"
            self.flows += [f"{first} -> {name}: {self.between(0.5, 4)}*{first}"]
            self.initial[first] = "0"
        self.flows += [f"{who} -> {first}: {s}*beta_{name}*{who}*{force}" for who, s in exposed.items()]
        recovery = f"{self.between(0.4, 1.2)}*{self.shape()}*{name}"
        if self.chance(0.25):
            recovery += f" + {self.between(0.3, 2)}*{name}/(1 + {self.between(3, 20)}*{name})"
        self.flows += [f"{name} -> {recovered}: {recovery}"]
        self.initial[name] = self.seed(1e-7, 0.8)
        self.infected += dict.fromkeys([first, name])

    def movement(self):
        laws = [law for law in LAWS if law != "jump" or len(self.cells) == 1]
        shared, entries = self.pick(*laws), {}
        for name in self.initial:
            if name == "S" or self.chance(0.8):
                law = shared if self.chance(0.7) else self.pick(*laws)
                entries[name] = {"law": law, "rate": self.between(1e-4, 1), "kernel": "K", "power": 0.6}
        return entries

    def fluxes(self, tables):
        """Give some compartments drift and edges, and let the susceptible respond to the infected."""
        for name in tables["movement"]:
            rate = self.between(0.003, 0.3)
            kind = self.pick(
                "drift",
                "drift",
                *(("taxis", "cross", "crowding", "pressure") if name == "S" else ("plain",) * 2),
            )
            if kind == "plain":
                continue
            entry = tables["movement"][name] = {
                "law": "fokker-planck" if kind == "pressure" else "fick",
                "rate": rate,
            }
            if kind == "drift":
                speed = self.pick(-1, 1) * rate * self.between(0.3, 0.8 * self.cells[0])
                entry["drift"] = f"{speed:.3g}*{self.pick(1, '(1 + x)/2')}"
                conditions = ["reflecting", "reflecting", "absorbing", {"loss": self.between(0.01, 1)}]
                conditions += [{"value": 1}, {"loss": 0.2, "inflow": 0.1}] * (name == "S")
                sides = ("x_high", "x_low") if speed < 0 else ("x_low", "x_high")
                edges = self.pick(*conditions), self.pick("free", *conditions)
                tables.setdefault("edges", {})[name] = dict(zip(sides, edges, strict=True))
            elif kind == "taxis":
                entry["taxis"] = {"I": self.pick(-1, -1, 1) * rate * self.between(0.1, 1)}
            elif kind == "cross":
                entry["cross"] = {"I": f"{rate * self.between(0.1, 1):.3g}*S"}
            else:
                entry["rate"] = f"{rate}*(1 + {self.between(0.3, 10)}*{self.pick('I', 'S')})"


def random_model(seed):
    draft = _Draft(seed)
    death, exposed = draft.hosts(), draft.protection()
    recovered = draft.pick("S", "R")
    for name in ("I", "J")[: 1 + draft.chance(0.25)]:
        draft.strain(name, exposed, recovered)
    if recovered == "R":
        draft.initial["R"] = "0"
        draft.flows += [f"R -> S: {draft.between(0.05, 0.5)}*R"] * draft.chance(0.7)
    draft.flows += [f"{name} ->: {death}*{name}" for name in draft.initial if death and name != "L"]
    tables = {
        "model": {"compartments": list(draft.initial), "infected": draft.infected, "flows": draft.flows},
        "parameters": draft.parameters,
        "initial": draft.initial,
    }
    if draft.cells:
        tables["domain"] = {axis: [0, 1] for axis in "xy"[: len(draft.cells)]} | {"cells": list(draft.cells)}
        tables["kernels"] = {"K": {"shape": "gaussian", "scale": 0.2}}
        tables["movement"] = draft.movement()
    if draft.cells in ((9,), (30,)) and draft.chance(0.4):
        draft.fluxes(tables)
    return tables
