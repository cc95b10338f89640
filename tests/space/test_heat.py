"""The heat kernel against the exponential of the dense Laplacian."""

import numpy as np
import pytest
from scipy.linalg import expm

import epifield as ef
from epifield.report.html import equations
from epifield.space import heat
from epifield.space.grid import Grid
from epifield.space.laws.diffusion import Diffusion


@pytest.mark.parametrize("edge", ["reflecting", "absorbing", "periodic"])
@pytest.mark.parametrize("shape", [(1,), (30,), (9, 7), (4, 3, 5)])
@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize("dense_cells", [0, 512])
def test_it_is_the_exponential_of_the_laplacian(edge, shape, is_masked, dense_cells, monkeypatch):
    monkeypatch.setattr(heat, "_DENSE_CELLS", dense_cells)
    random = np.random.default_rng(1)
    mask = random.random(shape) < 0.8 if is_masked else None
    grid = Grid(shape, (0.0,) * len(shape), (0.1, 0.2, 0.15)[: len(shape)], edge, mask)
    for scale in (0.01, 0.3, 4):
        kernel, exact = heat.Heat(grid, scale), expm(scale**2 / 2 * Diffusion(grid, 1.0).dense)
        signed, seed = random.normal(size=grid.size), np.eye(grid.size)[0]
        assert kernel.apply(signed) == pytest.approx(exact @ signed, abs=1e-11)
        assert kernel.dense == pytest.approx(exact, abs=1e-11)
        assert kernel.coverage == pytest.approx(exact.sum(axis=1), abs=1e-11)
        assert kernel.apply(seed).min() >= 0
        assert edge == "absorbing" or kernel.apply(seed).sum() == pytest.approx(1, abs=1e-12)


def test_a_cosine_fades_as_the_heat_equation_says():
    tables = {
        "domain": {"x": [0, 1], "cells": 200},
        "model": {"compartments": ["U"], "flows": []},
        "kernels": {"G": {"shape": "heat", "scale": 0.3}},
        "initial": {"U": "G(1 + cos(pi*x))"},
        "time": {"save": [0]},
    }
    found = ef.simulate(ef.Scenario(**tables))["U"][0]
    exact = 1 + np.exp(-((0.3 * np.pi) ** 2) / 2) * np.cos(np.pi * found["x"].values)
    assert found.values == pytest.approx(exact, abs=1e-5)
    with pytest.raises(ef.InputError, match="distance alone"):
        ef.Scenario(**tables, movement={"U": {"law": "jump", "rate": 1, "kernel": "G"}})


def test_it_says_that_it_ignores_the_edges_of_compartments(recwarn):
    latency = ef.load("latency").set({"domain.cells": 8})
    ef.r0(latency.set({"edges.I": {"all": "reflecting"}}))
    assert not recwarn
    with pytest.warns(ef.EpifieldWarning, match=r"G follows \[domain\] edge.* not the \[edges\] of I\."):
        ef.r0(latency.set({"edges.I": {"x_low": "absorbing"}}))


def test_the_report_sets_its_words_apart_from_its_name():
    ((_, words),) = equations.kernels(ef.load("latency"), 1)
    assert words.startswith("\N{NO-BREAK SPACE}is the heat kernel")
