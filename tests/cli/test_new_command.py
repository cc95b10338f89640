"""A whole new command, added from this one file."""

import json
import os
import pickle
from dataclasses import dataclass, field
from pathlib import Path

import pytest

import epifield as ef
from epifield.analysis.result import Result, analysis
from epifield.cli.command import Command, argument
from epifield.cli.commands import COMMANDS
from epifield.errors import warn
from epifield.files.stored.output import write_table
from epifield.files.stored.ownership import KINDS, Output, json_of
from epifield.jobs.export import outputs
from epifield.report.figures import style
from epifield.report.figures.plot import draw
from epifield.report.words.text import describe


@dataclass(repr=False, eq=False)
class Immunity(Result):
    scenario: ef.Scenario
    coverage: float
    doses: float | None
    notes: list[str] = field(default_factory=list)

    _json_keys = ("coverage", "doses")


@analysis
def immunity(scenario, efficacy=1.0, people=None):
    coverage = (1 - 1 / ef.r0(scenario).value) / efficacy
    if coverage > 1:
        warn("No coverage is enough.")
    return Immunity(scenario, coverage, None if people is None else people * coverage)


@describe.register
def in_words(result: Immunity):
    return f"Vaccinate {result.coverage:.0%}."


@draw.register
def as_figure(result: Immunity):
    return style.arrange("Coverage", ([lambda ax: ax.bar(0, result.coverage)], 1, style.PANEL))


def write_doses(result, path):
    if result.doses is not None:
        write_table(path, ["doses"], [[round(result.doses)]])


def had_doses(folder):
    return json_of(folder, "immunity").get("doses") is not None


@pytest.fixture
def ask(command):
    """Run the new command on a model whose R0 is 4."""
    record = Command(
        "immunity",
        "the share to vaccinate",
        immunity,
        [argument("--efficacy", type=float), argument("--people", type=int)],
        outputs("immunity", Output("doses.csv", write_doses, had_doses)),
    )
    model = {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: beta*S*I", "I -> S: I"]}
    scenario = ef.Scenario(model=model, parameters={"beta": 4}, initial={"S": 0.9, "I": 0.1})
    Path("sis.toml").write_text(scenario.to_toml())
    COMMANDS.append(record)
    yield lambda *words: command("immunity", "sis.toml", *words)
    COMMANDS.remove(record)
    del KINDS["immunity"]


def test_it_is_listed_and_answers_in_words(ask, command):
    assert "the share to vaccinate" in command()[1]
    assert ask() == (0, "Vaccinate 75%.\n", "")
    assert ask("--set", "beta=2")[1] == "Vaccinate 50%.\n"
    assert ask("--resume")[0] == 2
    assert os.listdir() == ["sis.toml"]


def test_its_json_has_its_numbers_and_its_warnings(ask):
    with pytest.warns(ef.EpifieldWarning, match="No coverage"):
        answer = json.loads(ask("--efficacy", 0.5, "--json")[1])
    assert answer == {"coverage": pytest.approx(1.5), "doses": None, "notes": ["No coverage is enough."]}


def test_its_files_are_written_guarded_and_replaced(ask):
    assert ask("--people", 100, "--out", "out")[0] == 0
    assert set(os.listdir("out")) == {"immunity.json", "immunity.png", "doses.csv"}
    assert Path("out/immunity.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/doses.csv").read_text("utf-8-sig").split() == ["doses", "75"]
    status, _, said = ask("--out", "out")
    assert status == 2 and "immunity.json is already there, from an earlier run" in said
    assert ask("--set", "beta=2", "--out", "out", "--overwrite")[0] == 0
    assert set(os.listdir("out")) == {"immunity.json", "immunity.png"}
    stored = json.loads(Path("out/immunity.json").read_text("utf-8"))
    assert stored["coverage"] == pytest.approx(0.5) and "beta = 2" in stored["scenario"]
    Path("out/doses.csv").write_text("mine")
    assert ask("--out", "out", "--overwrite")[0] == 0
    assert Path("out/doses.csv").read_text() == "mine"


def test_its_result_is_like_any_other(ask):
    result = pickle.loads(pickle.dumps(immunity(ef.load("sis.toml"))))
    assert repr(result) == "Vaccinate 75%."
    assert result.plot().axes[0].patches[0].get_height() == pytest.approx(0.75)
