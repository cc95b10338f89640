"""Small models with drift, taxis and edges."""

import numpy as np

import epifield as ef

SIS = {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: beta*S*I/(S + I)", "I -> S: I"]}


def fick(rate, **more):
    return {"law": "fick", "rate": rate, **more}


def box(cells, dimension=1, **more):
    return {axis: [0, 1] for axis in "xyz"[:dimension]} | {"cells": cells, **more}


def sis(cells, infected, edges=None, beta=3, dimension=1, **tables):
    return ef.Scenario(
        **{
            "domain": box(cells, dimension),
            "model": SIS,
            "parameters": {"beta": beta},
            "movement": {"S": fick(1), "I": infected},
            "edges": {"I": edges} if edges else {},
            "initial": {"S": 1, "I": 0.1},
        }
        | tables
    )


def single(domain, movement, initial, edges=None, flows=(), end=1.0, **model):
    return ef.Scenario(
        domain=domain,
        model={"compartments": ["u"], "flows": list(flows), **model},
        movement={"u": movement},
        edges={"u": edges} if edges else {},
        initial={"u": initial},
        time={"save": [0, end]},
    )


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))
