"""A whole model from a seed, in its plainest spelling. The others come from `rewritings`."""

from typing import NamedTuple

import numpy as np

from .formulas import substitute, write_flow

#: Spaces with their weights: well mixed, patches, and grids on both sides of every switch between methods.
#: On two axes with over 100 cells the model varies along x alone, which keeps its dense reference small.
SPACES = {
    (): 46,
    "patches": 18,
    (9,): 22,
    (30,): 6,
    (110,): 1.5,
    (9, 7): 3,
    (24, 30): 1,
    (30, 110): 0.3,
    (60, 340): 0.1,
}
LAWS = ("fick", "fick", "fokker-planck", "jump", "levy")
#: The times at which courses are compared. No event falls on one.
TIMES = (0, 1.7, 4.3, 8.1)


class Dice:
    def __init__(self, *seed):
        self.random = np.random.default_rng(seed)

    def chance(self, share):
        return self.random.random() < share

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def between(self, low, high):
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def shuffled(self, items):
        return [items[index] for index in self.random.permutation(len(items))]


class Passage(NamedTuple):
    """People leave `source` and reach `target` after `lag`. `holder` names a compartment to count them."""

    source: str
    holder: str
    target: str
    rate: str
    lag: str
    death: float

    @property
    def arrivals(self):
        survival = f"exp(-{self.death}*{self.lag})*" if self.death else ""
        return f"{survival}delay({self.rate}, {self.lag})"

    @property
    def duration(self):
        """The mean time spent on the way."""
        return f"(1 - exp(-{self.death}*{self.lag}))/{self.death}" if self.death else self.lag

    @property
    def flows(self):
        return [write_flow(self.source, "", self.rate), write_flow("", self.target, self.arrivals)]


class Model(Dice):
    """`tables` is the scenario, and `features` says what was drawn.

    The parameter `b`, which is 1, multiplies the transmission of the strain I.
    """

    def __init__(self, seed):
        super().__init__(seed)
        weights = np.array(list(SPACES.values()))
        space = list(SPACES)[self.random.choice(len(SPACES), p=weights / weights.sum())]
        self.patches = self.pick(2, 3, 4) if space == "patches" else 0
        self.cells = () if self.patches else space
        self.size = int(self.patches or np.prod(self.cells))
        self.features, self.flows, self.passages, self.strains = set(), [], [], {}
        self.initial, self.history, self.parameters, self.tables = {}, {}, {"b": 1}, {}
        self.features.add("patches" if self.patches else "grid" if self.cells else "well mixed")
        self.draws("even", 0.3, len(self.cells) == 1)
        self.draws("delays", 0.35, self.size <= 30)
        self.draws("memory", 0.12, self.size <= 9 and not self.has("delays"))
        self.draws("seasons", 0.12, self.size <= 9 and not self.has("memory"))
        self.draws("pulses", 0.08, self.size <= 9 and not self.has("memory"))
        self.draws("timed events", 0.25)
        self.draws("kernel", 0.3, 1 < self.size <= 110)
        self.period = self.pick(2, 3, 5) if self.has("seasons", "pulses") else None
        self.death = self._hosts()
        self._disease(self._protection())
        self._space()
        self._events()
        self._assemble()

    def has(self, *features):
        """Whether it has any of them."""
        return not self.features.isdisjoint(features)

    def draws(self, feature, share, is_possible=True):
        if self.chance(share) and is_possible:
            self.features.add(feature)
        return self.has(feature)

    @property
    def infected(self):
        return [name for members in self.strains.values() for name in members]

    def _by_patch(self, values):
        name = f"p{len(self.parameters)}"
        self.parameters[name] = {"values": values}
        return name

    def _shape(self):
        """A positive factor in space: even, a wave, a step or a hot spot."""
        if self.patches:
            return self._by_patch([self.between(0.4, 2) for _ in range(self.patches)])
        if not self.cells or self.has("even"):
            return "1"
        place = self.between(0.15, 0.85)
        r2 = f"(x - {place})^2" + (" + (y - 0.4)^2" if self.cells == (9, 7) else "")
        width, height, wavenumber = self.between(0.02, 0.2), self.between(0.1, 0.9), self.between(2, 12)
        shape = self.pick(
            "1",
            f"(1 + {height}*cos({wavenumber}*x))",
            f"where(x < {place}1, {self.between(0.3, 3)}, 1)",
            f"(1 + {self.between(0.5, 4)}*exp(-({r2})/{width}^2))",
        )
        extent = 2 * width if "exp" in shape else min(place, 1 - place) if "where" in shape else 1
        extent = np.pi / wavenumber if "cos" in shape else extent
        if extent * self.cells[1 if "y" in shape else 0] < 3:
            self.features.add("a spot under three cells wide")
        return shape

    def _seed(self, low, high):
        # The medium of a front is that without the seed, so there the seed must not add to the hosts.
        size = 1e-7 if self.has("even") else self.between(low, high)
        if self.cells and self.chance(0.4):
            return f"{size}*where(x < 0.3, 1, 0)"
        return f"{size}*{self._shape()}"

    def _lag(self, low, high):
        name = f"tau{len(self.parameters)}"
        self.parameters[name] = self.between(low, high)
        return name

    def _passage(self, source, holder, target, rate, lag):
        self.passages.append(Passage(source, holder, target, rate, lag, self.death))
        self.flows += self.passages[-1].flows

    def _hosts(self):
        """Give the rate at which everyone dies."""
        kind = self.pick("closed", "closed", "inflow", "inflow", "logistic", "threshold", "staged")
        self.features.add(f"{kind} hosts")
        growth, death = self.between(0.1, 1), 0 if kind == "closed" else self.between(0.03, 0.3)
        self.initial["S"] = f"{self.between(0.3, 1.5)}*{self._shape()}"
        if kind == "closed":
            return death
        self.parameters["land"] = self._shape()
        if self.draws(
            "habitats", 0.5, self.cells and kind in ("logistic", "staged") and not self.has("even")
        ):
            self.parameters["land"] = "where(abs(x - 0.5) < 0.17, 0, 1 + x)"
            self.initial["S"] = self.pick(self.initial["S"], "where(x < 0.3, 0.8, 0)")
        if kind == "inflow":
            self.flows += [f"-> S: {death}*land"]
        elif kind == "logistic":
            self.flows += [f"-> S: {growth + death:.4g}*land*S", f"S ->: {growth}*S^2"]
        elif kind == "threshold":
            self.flows += [f"-> S: {1 + death:.4g}*land*S^2", "S ->: S^3"]
            self.initial["S"] = f"{self.between(0.7 * death, 1.2)}*{self._shape()}"
        else:
            self.flows += [f"-> L: {growth + 2 * death:.4g}*land*S", "L -> S: L", "L ->: L^2"]
            self.initial["L"] = "0"
        return death

    def _protection(self):
        """Give the compartments that can be infected, each with its susceptibility."""
        exposed = {"S": 1}
        if self.draws(
            "fixed protection", 0.2, self.has("delays") and self.has("closed hosts", "inflow hosts")
        ):
            self._passage("S", "P", "S", f"{self.between(0.02, 0.3)}*S", self._lag(1, 6))
            return exposed
        if self.draws("vaccination", 0.2):
            self.flows += [f"S -> V: {self.between(0.02, 0.5)}*S", f"V -> S: {self.between(0.05, 0.5)}*V"]
            self.initial["V"], exposed["V"] = "0", self.between(0.05, 0.6)
        if self.draws("awareness", 0.15, not self.has("even")):
            self.flows += [f"S -> A: {self.between(0.3, 2)}*S*A", f"A -> S: {self.between(0.2, 0.8)}*A"]
            self.initial["A"], exposed["A"] = self._seed(1e-6, 0.1), self.between(0.05, 0.6)
        return exposed

    def _disease(self, exposed):
        recovered = self.pick("S", "R")
        # A fixed period has no seasonal R0 unless some die within it.
        is_possible = self.has("delays") and not self.has("seasons") and (self.death or not self.period)
        if self.draws("fixed period", 0.25, is_possible):
            self._fixed_period(exposed, recovered)
        else:
            self.draws("fixed immunity", 0.5, self.has("delays") and recovered == "S")
            self.draws("fixed latency", 0.4 if self.has("fixed immunity") else 1, self.has("delays"))
            for name in "IJ" if self.draws("strains", 0.25) else "I":
                self._strain(name, exposed, recovered)
            if self.draws("no history", 1 if self.has("seasons") else 0.6, self.has("delays")):
                self.history = dict.fromkeys(self.infected, "0")
        if recovered == "R":
            self.initial["R"] = "0"
            if not self.draws("lasting immunity", 0.3):
                self.flows += [f"R -> S: {self.between(0.05, 0.5)}*R"]
        if self.death:
            self.flows += [f"{name} ->: {self.death}*{name}" for name in self.initial if name not in "LUW"]

    def _infections(self, name, carrier, exposed):
        """The rate at which each exposed compartment is infected by the carriers of a strain."""
        self.parameters[f"beta_{name}"] = f"{self.between(0.8, 6)}*{self._shape()}"
        met = f"K({carrier})" if self.has("kernel") else carrier
        force = self.pick(met, met, f"{met}/(1 + {self.between(0.3, 5)}*{met})", f"{met}/(0.1 + S + {name})")
        if self.chance(0.15):
            self.features.add("backward")
            force = f"{met}*(1 + {self.between(1, 8)}*{met})/(1 + {met}^2)"
        scales = [f"beta_{name}", "b"] if name == "I" else [f"beta_{name}"]
        scales += [factor for factor, cause in _FACTORS.items() if self.has(cause)]
        return {who: f"{share}*{'*'.join(scales)}*{who}*{force}" for who, share in exposed.items()}

    def _strain(self, name, exposed, recovered):
        members, carrier = [name], name
        if name == "I" and self.draws("vectors", 0.15):
            carrier, life = "W", self.between(0.3, 2)
            self.flows += [f"U -> W: {self.between(0.5, 3)}*U*I", f"W -> U: {life}*W"]
            self.initial |= {"U": f"{self.between(0.5, 2)}*{self._shape()}", "W": "0"}
            members.append("W")
        infections = self._infections(name, carrier, exposed)
        if self.has("fixed latency"):
            lag = self._lag(0.4, 3)
            for who, rate in infections.items():
                self._passage(who, f"E{name}", name, rate, lag)
        elif self.chance(0.3):
            self.features.add("latent stage")
            self.flows += [f"{who} -> E{name}: {rate}" for who, rate in infections.items()]
            self.flows += [f"E{name} -> {name}: {self.between(0.5, 4)}*E{name}"]
            self.initial[f"E{name}"] = "0"
            members.append(f"E{name}")
        else:
            self.flows += [f"{who} -> {name}: {rate}" for who, rate in infections.items()]
        recovery = f"{self.between(0.4, 1.2)}*{self._shape()}*{name}"
        if self.chance(0.2):
            self.features.add("backward")
            recovery += f" + {self.between(0.3, 2)}*{name}/(1 + {self.between(3, 20)}*{name})"
        if self.has("fixed immunity"):
            self._passage(name, f"R{name}", "S", recovery, self._lag(1, 12))
        else:
            self.flows += [f"{name} -> {recovered}: {recovery}"]
        self.initial[name], self.strains[name] = self._seed(1e-7, 0.8), members

    def _fixed_period(self, exposed, recovered):
        """I counts those infected within the last period, so it starts with those of its history."""
        infections, lag = self._infections("I", "I", exposed), self._lag(0.5, 2)
        self.strains["I"], self.history["I"] = ["I"], self._seed(1e-6, 1e-3)
        self.flows += [f"{who} -> I: {rate}" for who, rate in infections.items()]
        self.illness = Passage("S", "I", recovered, " + ".join(infections.values()), lag, self.death)
        self.flows += [f"I -> {recovered}: {self.illness.arrivals}"]
        self.initial["I"] = self.in_transit(self.illness)

    def in_transit(self, passage):
        """A formula for those who are on their way at t = 0."""
        past = self.initial | self.history | {"contact": "1", "season": "1"}
        return f"({substitute(passage.rate, past)})*{passage.duration}"

    def _space(self):
        # Those in a fixed infectious period are taken out where they were infected, so they cannot move.
        movers = [name for name in self.initial if name == "S" or self.chance(0.8)]
        movers = [name for name in movers if not (name == "I" and self.has("fixed period"))]
        if self.patches:
            self._patches(movers)
        elif self.cells:
            self._grid(movers)

    def _patches(self, movers):
        def links(diagonal):
            # The ring keeps the patches connected. Other links may be missing, or lead one way.
            n = self.patches
            ring = np.roll(np.eye(n), 1, axis=1)
            present = np.maximum(ring, self.random.random((n, n)) < 0.5) * (1 - np.eye(n))
            weights = np.round(self.random.uniform(0.05, 0.6, (n, n)), 2)
            return {"matrix": (present * weights + diagonal * np.eye(n)).tolist()}

        self.tables["domain"] = {"patches": [f"town{n}" for n in range(self.patches)]}
        self.tables["kernels"] = {"K": links(0.7), "M": links(0)}
        if not self.has("kernel") or self.chance(0.5):
            self.tables["movement"] = {
                name: {"law": "jump", "kernel": "M", "rate": self.between(0.02, 3)} for name in movers
            }

    def _grid(self, movers):
        axes = {axis: [0, 1] for axis in "xy"[: len(self.cells)]}
        self.tables["domain"] = axes | {"cells": list(self.cells)}
        self.tables["kernels"] = {"K": {"shape": "gaussian", "scale": 0.25}}
        laws = [law for law in LAWS if law != "jump" or self.size <= 110]
        shared, movement = self.pick(*laws), self.tables.setdefault("movement", {})
        for name in movers:
            law = shared if self.chance(0.7) else self.pick(*laws)
            movement[name] = {"law": law, "rate": self.between(1e-4, 1)}
            movement[name] |= {"jump": {"kernel": "K"}, "levy": {"power": 0.6}}.get(law, {})
            self.features.add(law)
        if self.has("even"):
            if self.draws("drift", 0.3, "I" in movers):
                rate = self.between(0.01, 0.3)
                movement["I"] = {"law": "fick", "rate": rate, "drift": self._drift(rate)}
                self.tables["edges"] = {"I": {"x_low": "reflecting", "x_high": "reflecting"}}
        elif self.cells in ((9,), (30,)) and self.chance(0.5):
            for name in movers:
                self._flux(name)

    def _drift(self, rate):
        """Up to a Péclet number of 0.8 in a cell."""
        return f"{self.pick(-1, 1) * rate * self.between(0.3, 0.8 * self.cells[0]):.3g}"

    def _flux(self, name):
        """Give a compartment drift and edges, or let the susceptible respond to the infected."""
        others = ("taxis", "taxis", "cross", "crowding", "pressure") if name == "S" else ("plain",) * 2
        kind, rate = self.pick("drift", "drift", "uneven rate", *others), self.between(0.003, 0.3)
        if kind == "plain":
            return
        self.features.add(kind)
        entry = {"law": "fokker-planck" if kind == "pressure" else "fick", "rate": rate}
        self.tables["movement"][name] = entry
        if kind == "drift":
            speed = self._drift(rate)
            entry["drift"] = f"{speed}*{self.pick(1, '(1 + x)/2')}"
            conditions = ["reflecting", "reflecting", "absorbing", {"loss": self.between(0.01, 1)}]
            if name == "S":
                conditions += [{"value": 1}, {"loss": 0.2, "inflow": 0.1}]
            sides = ("x_high", "x_low") if float(speed) < 0 else ("x_low", "x_high")
            edges = self.pick(*conditions), self.pick("free", *conditions)
            self.tables.setdefault("edges", {})[name] = dict(zip(sides, edges, strict=True))
        elif kind == "taxis":
            entry["taxis"] = {"I": float(f"{self.pick(-1, -1, 1) * rate * self.between(0.1, 1):.3g}")}
            if self.draws("taxis at an open edge", 0.3):
                self.tables.setdefault("edges", {})["S"] = {"x_low": {"value": 1}}
        elif kind == "uneven rate":
            entry |= {"law": self.pick("fick", "fokker-planck"), "rate": f"{rate}*(1 + 3*x)"}
        elif kind == "cross":
            entry["cross"] = {"I": f"{rate * self.between(0.1, 1):.3g}*S"}
        else:
            entry["rate"] = f"{rate}*(1 + {self.between(0.3, 10)}*{self.pick('I', 'S')})"

    def _events(self):
        events = []
        # Without another place for them, those whom an event takes from S are lost.
        refuge = next((name for name in "VR" if name in self.initial), "")
        if self.has("seasons"):
            self.parameters["season"] = f"1 + {self.between(0.05, 0.8)}*cos(2*pi*t/{self.period} + 1)"
        if self.has("pulses"):
            share = self.between(0.03, 0.4)
            if refuge == "R" and self.has("lasting immunity") and not self.death:
                refuge = ""
            # A closed population would be drained by a loss, so it gets a pulse of treatment.
            is_treated = not refuge and not self.death
            flow = f"I -> S: {share}*I" if is_treated else write_flow("S", refuge, f"{share}*S")
            events.append({"every": self.period, "flows": [flow]})
        if self.has("timed events"):
            self.parameters["contact"] = 1
            events.append({"at": self.pick(0.9, 2.6, 5.2), "set": {"contact": self.between(0.3, 1.5)}})
            if not self.has("memory"):
                flow = write_flow("S", refuge, f"{self.between(0.05, 0.6)}*S")
                events.append({"at": [self.pick(0.4, 1.5), self.pick(3.3, 6.4)], "flows": [flow]})
        if events:
            self.tables["events"] = events

    def _assemble(self):
        model = {"compartments": list(self.initial), "infected": self.infected, "flows": self.flows}
        if self.period:
            model["period"] = self.period
        if self.has("memory"):
            model["time_order"] = self.between(0.5, 0.95)
        if self.history:
            self.tables["history"] = self.history
        self.tables |= {"model": model, "parameters": self.parameters, "initial": self.initial}
        self.tables["time"] = {"save": list(TIMES)}


#: The factors of transmission that change in time, and the feature that brings each.
_FACTORS = {"season": "seasons", "contact": "timed events"}
