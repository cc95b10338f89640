import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from models import centres, sis

import epifield as ef
from epifield import limits
from epifield.analysis.setup import discretise

X, Y = centres(12)[:, None], centres(8)
FIELD = 1.5 + X - 0.5 * Y


def r0_with(beta, **more):
    return ef.r0(sis(beta=beta, cells=[12, 8], **more)).value


@pytest.mark.parametrize(
    "beta",
    [
        FIELD,
        xr.DataArray(FIELD.T, dims=("y", "x")),
        xr.DataArray(FIELD.T, coords={"y": Y, "x": X[:, 0]}),
        xr.DataArray([[2.5, 2], [1.5, 1]], coords={"x": [1, 0], "y": [0, 1]}),
    ],
)
def test_arrays_and_fields_as_parameters_survive_a_file(beta, tmp_path):
    expected = r0_with("1.5 + x - 0.5*y")
    assert r0_with(beta) == pytest.approx(expected, rel=1e-9)
    (tmp_path / "model.toml").write_text(sis(beta=beta, cells=[12, 8]).to_toml(), encoding="utf-8")
    assert ef.r0(ef.load(tmp_path / "model.toml")).value == pytest.approx(expected, rel=1e-9)


def test_a_result_can_start_another_scenario_on_a_mask():
    model = sis(cells=[12, 8], settings={"domain.inside": "x + y < 1.3"})
    steady = ef.equilibrium(model).fields
    later = ef.simulate(model.set({"initial.S": steady["S"], "initial.I": steady["I"]}))
    np.testing.assert_allclose(later["I"].isel(time=-1), steady["I"], rtol=1e-7)


def test_an_array_is_even_within_each_cell_when_the_grid_is_refined():
    steps = ef.r0(sis(beta=np.repeat([3.0, 1.0], 8), cells=16), tol=1e-6)
    assert steps.value == pytest.approx(
        ef.r0(sis(beta="where(x < 0.5, 3, 1)", cells=16), tol=1e-6).value, rel=1e-8
    )


@pytest.mark.parametrize(
    ("beta", "message"),
    [
        (FIELD.T, r"shape \(8, 12\), and the grid \(12, 8\)"),
        (FIELD * np.nan, "NaN"),
        (xr.DataArray([1, 2], coords={"x": [5, 6]}), "must cover the domain"),
        (xr.DataArray([1, 2], dims="time"), "dimensions"),
    ],
)
def test_fields_that_do_not_fit(beta, message):
    with pytest.raises(ef.InputError, match=message):
        r0_with(beta)


def test_a_scenario_never_changes():
    beta = FIELD.copy()
    model = sis(beta=beta, cells=[12, 8])
    before = ef.r0(model).value
    beta *= 2
    model.to_dict()["parameters"]["gamma"] = 7
    assert ef.r0(model.set(gamma=np.float32(2))).value < before
    assert ef.r0(pickle.loads(pickle.dumps(model))).value == before


def test_what_would_not_fit_in_memory_is_refused_with_what_would(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**9)
    with pytest.raises(ef.InputError, match="About 1,250,000 cells would fit"):
        ef.r0(sis(cells=[3000, 3000]))
    with pytest.raises(ef.InputError, match=r"About 6,250 saved times would fit.*--out"):
        ef.simulate(sis(cells=[100, 100], settings={"time.end": 1e4, "time.every": 1}))


ENTRIES = [
    "title",
    "domain",
    "model",
    "kernels.J",
    "movement.I",
    "initial.S",
    "measures.m",
    "beta",
    "observed.reported",
]
ENTRIES += [f"domain.{key}" for key in ("x", "y", "cells", "inside", "edge", "map", "cell_size")]
ENTRIES += [f"model.{key}" for key in ("compartments", "infected", "flows", "time_order", "period")]
ENTRIES += [f"movement.I.{key}" for key in ("law", "rate", "kernel", "power")]
ENTRIES += [f"kernels.J.{key}" for key in ("shape", "scale", "tail", "profile")] + [
    "time.save",
    "time.start",
    "time.end",
]
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 5)
    | st.sampled_from([0.5, 1e-300, 1e300, 10**400, np.inf, np.nan])
    | st.sampled_from(["", "S", "x", "t", "r", "levy", "tophat", "J(x)"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["values", "x", "table", "law"]), inner, max_size=2)
    ),
    max_leaves=3,
)


@settings(max_examples=1200, derandomize=True, deadline=None)
@given(st.sampled_from(ENTRIES), VALUES)
def test_any_value_of_any_entry_gives_a_model_or_our_own_error(entry, value):
    try:
        system = discretise(sis("jump", cells=6).set({entry: value})._model)
    except ef.InputError as error:
        assert error.place and error.remedy
    else:
        assert np.isfinite(system.initial).all()
