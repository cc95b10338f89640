"""The commands against the values of an independent solver."""

import json
from contextlib import ExitStack
from pathlib import Path

import pytest

import epifield as ef

FOLDER = Path(__file__).parent / "reference"
CASES = [case for path in sorted(FOLDER.glob("*.json")) for case in json.loads(path.read_text())]
BUNDLED = [path for path in sorted(FOLDER.glob("*.toml")) if path.stem in ef.examples()]


def label(case):
    return " ".join([case["command"][0], case["scenario"], *case["set"]])


@pytest.mark.parametrize(
    "path",
    BUNDLED,
    ids=lambda path: path.stem,
)
def test_a_bundled_example_is_the_model_that_was_checked(path):
    checked, bundled = (ef.load(source).set(title=None, time=None).to_dict() for source in (path, path.stem))
    assert bundled == checked


def lookup(result, key):
    for name in key.split("."):
        if isinstance(result, list):
            result = len(result) if name == "length" else result[int(name)]
        else:
            result = result[name]
    return result


@pytest.mark.parametrize("case", CASES, ids=label)
def test_reference_value(case, command):
    """`warns` has a phrase for each warning that is due, and `refused` one of the error."""
    settings = [word for setting in case["set"] for word in ("--set", setting)]
    words = [word.replace("{scratch}", "results") for word in case["command"]]
    with ExitStack() as expected_warnings:
        for phrase in case.get("warns", []):
            expected_warnings.enter_context(pytest.warns(ef.EpifieldWarning, match=phrase))
        status, out, said = command(*words, FOLDER / case["scenario"], *settings, "--json")
    if "refused" in case:
        assert status == 1 and case["refused"] in said
        return
    assert status == 0
    result = json.loads(out)
    for key, expected in case["expect"].items():
        assert abs(lookup(result, key) - expected) <= case["rtol"] * max(abs(expected), 0.01), key
    for key, (truth, error) in case.get("honest", {}).items():
        assert lookup(result, error) >= abs(lookup(result, key) - truth) / 2
