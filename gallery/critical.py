"""The diagrams, fronts and cycles of docs/critical.md."""

import epifield as ef

from .common import DOCS, save

# The rates of Aron and Schwartz (J. Theor. Biol. 110, 1984), per year.
MEASLES = {
    "title": "Measles with seasonal contact",
    "model": {
        "compartments": ["S", "E", "I"],
        "infected": ["E", "I"],
        "period": 1,
        "flows": [
            "-> S: 0.02",
            "S ->: 0.02*S",
            "S -> E: 1800*(1 + 0.2*cos(2*pi*t))*S*I",
            "E -> I: 35.84*E",
            "E ->: 0.02*E",
            "I ->: 100.02*I",
        ],
    },
    "initial": {"S": 0.06, "E": 0.001, "I": 0.001},
}


def main() -> None:
    save(ef.branch(ef.load("backward"), "beta", (0.3, 2)).plot(), "backward", DOCS)
    save(ef.branch(ef.load("turing"), "d_S", (2, 6)).plot(), "turing", DOCS)
    rabies = ef.load("rabies")
    save(ef.speed(rabies).plot(), "speed", DOCS)
    flights = {"title": "Rabies with Lévy flights", "movement.I": {"law": "levy", "rate": "d", "power": 0.7}}
    save(ef.speed(rabies.set(flights)).plot(), "accelerating", DOCS)
    save(ef.cycle(ef.Scenario(**MEASLES)).plot(), "cycle", DOCS)
