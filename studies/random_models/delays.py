"""The trial of a random model that has a delay."""

import itertools

from .generator import Model
from .trial import CRASHED, DOUBTED, WRONG, trial


def delayed_trial(seed):
    """The wrong answers, doubts and crashes for the first such model from this seed on."""
    seed = next(later for later in itertools.count(seed) if Model(later).has("delays"))
    findings = trial(seed, ["simulate"]).findings
    return tuple([text for kind, text in findings if kind == each] for each in (WRONG, DOUBTED, CRASHED))
