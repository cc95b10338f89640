"""The quick part of the study of random models. A refusal or an unconfirmed warning fails it too.

To look into a failure: python -m studies.random_models --show SEED [--rewritten]
"""

import warnings

import pytest

import epifield as ef
from studies.random_models.commands import COMMANDS, PLAIN, REFERENCE
from studies.random_models.generator import Model
from studies.random_models.rewritings import REWRITINGS
from studies.random_models.trial import CRASHED, DOUBTED, TOO_SLOW, WRONG, Trial, trial

SEEDS = range(40)

#: For each check a cheap seed, and all that must vouch for its answer there.
CHECKS = {
    "r0": (3, [REFERENCE, PLAIN]),
    "invade": (423, ["simulate"]),
    "equilibrium": (4, [REFERENCE, PLAIN]),
    "settle": (78, ["simulate"]),
    "simulate": (11, [REFERENCE, PLAIN]),
    "threshold": (78, ["r0"]),
    "branch": (150, [REFERENCE, PLAIN, "threshold", "equilibrium"]),
    "cycle": (431, [REFERENCE, PLAIN, "simulate"]),
    "speed": (31, [REFERENCE, PLAIN]),
    "front": (31, ["simulate"]),
    "sweep": (174, ["r0", "equilibrium"]),
    "sensitivity": (85, ["r0", "equilibrium"]),
    "run": (552, ["r0", "equilibrium", "simulate"]),
    "fit": (157, ["simulate"]),
}


def passed(seed, checks=None):
    verdict = trial(seed, checks)
    assert verdict.findings == [], f"seed {seed}"
    return verdict.tally


def first_seed(suits):
    """Of a model that is quick to solve."""
    for seed in range(100, 3000):
        model = Model(seed)
        if model.size <= 9 and not model.period and not model.has("strains") and suits(Trial(seed)):
            return seed
    pytest.fail("The generator draws no such model.")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_model(seed):
    assert any(heading == "Comparisons by command" for heading, _ in passed(seed))


@pytest.mark.parametrize("check", COMMANDS)
def test_each_command_is_vouched_for(check):
    seed, witnesses = CHECKS[check]
    tally = passed(seed, [check])
    assert [each for each in witnesses if not tally["Comparisons by command", f"{check}, with {each}"]] == []


@pytest.mark.parametrize("rewriting", REWRITINGS)
def test_each_rewriting_changes_the_text_and_no_answer(rewriting):
    seed = first_seed(lambda case: case.other.rewritings == [rewriting])
    case = Trial(seed)
    assert ef.Scenario(**case.other.tables).to_toml() != ef.Scenario(**case.plain.tables).to_toml()
    assert passed(seed, ["r0", "simulate"])["Comparisons by rewriting", rewriting]


@pytest.mark.parametrize("kind", ["fixed latency", "fixed immunity", "fixed period", "fixed protection"])
def test_the_equilibrium_with_each_kind_of_delay(kind):
    seed = first_seed(lambda case: case.model.has(kind) and case.model.size == 1)
    assert passed(seed, ["r0", "equilibrium"])["Comparisons by command", f"equilibrium, with {REFERENCE}"]


def _off(honest, scenario):
    return honest(scenario.set(b=1.001))


def _refusing(honest, scenario):
    raise ef.ComputationError("No answer.")


def _doubting(honest, scenario):
    # This is true of some models, and not of this one.
    warnings.warn("The population dies out even without the disease.", ef.EpifieldWarning, stacklevel=1)
    return honest(scenario)


def _crashing(honest, scenario):
    raise KeyError


def _hanging(honest, scenario):
    while True:
        honest(scenario)


@pytest.mark.parametrize(
    ("fault", "kind"),
    [(_off, WRONG), (_refusing, DOUBTED), (_doubting, DOUBTED), (_crashing, CRASHED), (_hanging, TOO_SLOW)],
)
def test_each_kind_of_fault_is_found(fault, kind, monkeypatch):
    seed, honest = first_seed(lambda case: case.model.features == {"well mixed", "inflow hosts"}), ef.r0
    monkeypatch.setattr(ef, "r0", lambda scenario: fault(honest, scenario))
    verdict = trial(seed, ["r0"], cpu_limit=0.5 if kind == TOO_SLOW else 60)
    assert {found for found, _ in verdict.findings} == {kind}
