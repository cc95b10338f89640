"""A diagram is plain data."""

import copy
import pickle

import numpy as np
import pytest
from models import scenario

import epifield as ef

FLOWS = ["S -> I: beta*S*I", "I -> S: I + 2*I/(1 + 8*I)"]
PLACES = {
    "mixed": {},
    "grid": {"cells": [4, 3], "movement": {"I": {"law": "fick", "rate": 1}}},
    "patches": {"domain": {"patches": ["a", "b"]}},
}


def drawn(result):
    (ax,) = result.plot().axes
    return [line.get_xydata().tolist() for line in ax.lines], [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("place", PLACES)
def test_a_copy_prints_plots_and_exports_as_the_original(place):
    tables = {"parameters": {"beta": 2}, "initial": {"S": 0.9, "I": 0.1}, **PLACES[place]}
    result = ef.branch(scenario(FLOWS, **tables), "beta", (2.8, 3.2))
    assert result.critical["transcritical"] == pytest.approx([3])
    stored = pickle.dumps(result)
    assert b"epifield.system" not in stored
    for other in (pickle.loads(stored), copy.deepcopy(result)):
        assert other.to_dict() == result.to_dict()
        assert repr(other) == repr(result)
        assert drawn(other) == drawn(result)
        assert other.branches[-1].fields.identical(result.branches[-1].fields)
        assert not np.shares_memory(other.branches[0].values, result.branches[0].values)
