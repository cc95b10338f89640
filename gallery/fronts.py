"""python -m gallery.fronts: the pictures of fronts and cycles in docs/critical.md."""

from pathlib import Path

from PIL import Image

import epifield as ef

PICTURES = Path(__file__).parent.parent / "docs" / "pictures"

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


def save(result, name: str) -> None:
    """With a palette, which makes the file a third of the size."""
    path = PICTURES / f"{name}.png"
    result.plot().savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def main() -> None:
    rabies = ef.load("rabies")
    save(ef.speed(rabies), "speed")
    flights = {"title": "Rabies with Lévy flights", "movement.I": {"law": "levy", "rate": "d", "power": 0.7}}
    save(ef.speed(rabies.set(flights)), "accelerating")
    save(ef.cycle(ef.Scenario(**MEASLES)), "cycle")


if __name__ == "__main__":
    main()
