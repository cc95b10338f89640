"""Small models for tests, and dense computations that share no code with epifield."""

import numpy as np

import epifield as ef

LAWS = ("fick", "fokker-planck", "jump", "levy")


def scenario(flows, compartments="S I", infected="I", cells=None, edge="reflecting", settings=None, **tables):
    """A scenario on the unit interval, square or cube if `cells` is given, and else well mixed."""
    model = {"compartments": compartments.split(), "infected": infected.split(), "flows": flows}
    if cells is not None:
        cells = np.atleast_1d(cells).tolist()
        tables["domain"] = {axis: [0, 1] for axis in "xyz"[: len(cells)]} | {"cells": cells, "edge": edge}
    return ef.Scenario(model=model, **tables).set(settings or {})


def moving(law, rate):
    """An entry that suits every law, for a scenario with a kernel J."""
    return {"law": law, "rate": rate, "kernel": "J", "power": 0.6}


def sis(law="fick", d_S=0.1, d_I=0.05, beta="1.6 + cos(pi*x)", gamma=1.0, cells=40, **more):
    return scenario(
        ["S -> I: beta*S*I/(S + I)", "I -> S: gamma*I"],
        cells=cells,
        parameters={"beta": beta, "gamma": gamma, "d_S": d_S, "d_I": d_I, "reach": 0.15},
        kernels={"J": {"shape": "gaussian", "scale": "reach"}},
        movement={"S": moving(law, "d_S"), "I": moving(law, "d_I")},
        initial={"S": "1 + 0.5*x", "I": "0.1*x"},
        time={"save": [0, 1, 5]},
        **more,
    )


def sir(beta=0.3, **more):
    return scenario(
        ["S -> I: beta*S*I/(S + I + R)", "I -> R: gamma*I"],
        "S I R",
        parameters={"beta": beta, "gamma": 0.1},
        initial={"S": 990, "I": 10},
        time={"save": [0, 50, 2000]},
        **more,
    )


def mixed_sis(incidence="beta*S*I", **parameters):
    return ef.Scenario(
        model={
            "compartments": ["S", "I"],
            "infected": ["I"],
            "flows": [f"S -> I: {incidence}", "I -> S: gamma*I"],
        },
        parameters={"beta": 2, "gamma": 1, "seed": 0.1} | parameters,
        initial={"S": "1 - seed", "I": "seed"},
        measures={"share": "I/(S + I)"},
    )


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["S", "I", "N", "(S - 0.5)", "sqrt(S - 0.5)", "a", "0.5"])
    forms = ["({} + {})", "({} - {})", "{}*{}", "{}/({})", "min({}, {})", "max({}, {})", "mod({}, {})"]
    forms += ["({} < {})", "({} != {})", "({} and {})", "({} or {})", "(not {})", "where({}, {}, {})"]
    forms += ["floor({})", "log({})", "tanh({})", "exp(-{})", "abs({})", "({})^a"]
    return rng.choice(forms).format(*(random_formula(rng, depth - 1) for _ in range(3)))


def centres(cells):
    return (np.arange(cells) + 0.5) / cells


def gaussian_matrix(cells, scale):
    x = centres(cells)
    return np.exp(-0.5 * ((x[:, None] - x) / scale) ** 2) / (scale * np.sqrt(2 * np.pi) * cells)


def movement_matrix(law, rate, cells, reach=0.15):
    """A law on the unit interval with reflecting edges. `rate` is a number, or one for each cell."""
    rate = np.broadcast_to(rate, cells)
    difference = np.diff(np.eye(cells), axis=0) * cells
    if law == "fick":
        return -difference.T @ (difference * (2 / (1 / rate[1:] + 1 / rate[:-1]))[:, None])
    if law == "fokker-planck":
        return -difference.T @ difference * rate
    if law == "jump":
        kernel = gaussian_matrix(cells, reach)
        return rate[0] * (kernel - np.diag(kernel.sum(axis=1)))
    values, vectors = np.linalg.eigh(difference.T @ difference)
    values[0] = 0
    return -(vectors * (rate[0] * values) ** 0.6) @ vectors.T


def order(errors):
    """The order of convergence from errors at steps that halve."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]
