"""A term that is added here, and nowhere else, counts in every analysis as the same flow does."""

import numpy as np
import pytest
from models import scenario

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.analysis.simulation.integration import integrator
from epifield.system import terms
from epifield.system.algebra.jacobian import Jacobian

FLOWS = ["S -> I: beta*S*I", "I -> S: I"]


class Removal:
    """The infected leave at the rate I (0.5 + I), for the compartment `target` or for good."""

    def __init__(self, scope, target):
        self.space, names = scope.space, scope.model.compartments
        self.count, self.row = len(names), names.index("I")
        self.signs = {self.row: -1} | ({names.index(target): 1} if target in names else {})

    def add_rates(self, t, state, out):
        for row, sign in self.signs.items():
            out[row] += sign * state[self.row] * (0.5 + state[self.row])

    def linearised(self, t, state):
        blocks = {(row, self.row): sign * (0.5 + 2 * state[self.row]) for row, sign in self.signs.items()}
        return Jacobian(self.space, (None,) * self.count, blocks)


@pytest.fixture(params=["S", ""])
def both(request, monkeypatch):
    """Gives a question's answers with the term, and with the flow in its place."""
    target = request.param

    def make(scope):
        return Removal(scope, target) if "I" in scope.model.compartments else None

    def answers(question, beta="3 + x", settings=None):
        def model(flows):
            return scenario(
                FLOWS + flows + ([] if target else ["-> S: 1 - S"]),
                cells=12,
                parameters={"beta": beta},
                movement={name: {"law": "fick", "rate": 0.05} for name in "SI"},
                initial={"S": 0.9, "I": 0.1},
                time={"save": [0, 3]},
                settings=settings,
            )

        expected = question(model([f"I -> {target}: I*(0.5 + I)"]))
        with monkeypatch.context() as patch:
            patch.setattr(terms, "FURTHER_TERMS", [make])
            return question(model([])), expected

    return answers


def compiled_run(model):
    system = discretise(model._model)
    run = integrator(system, system.initial, [3], 1e-7)
    run.dynamics.compile()
    run.advance(3)
    return run.state


@pytest.mark.parametrize(
    "question",
    [
        lambda model: ef.simulate(model, tol=1e-7)["I"].values,
        compiled_run,
        lambda model: ef.r0(model).value,
        lambda model: ef.r0(model).growth_rate,
        lambda model: ef.equilibrium(model).fields["I"].values,
        lambda model: ef.equilibrium(model).eigenvalues[0],
    ],
    ids=["simulate", "compiled", "r0", "growth", "equilibrium", "stability"],
)
def test_it_counts(both, question):
    np.testing.assert_allclose(*both(question), rtol=1e-5)


@pytest.mark.parametrize(
    "question", [lambda model: ef.r0(model).value, lambda model: ef.cycle(model).totals["I"]["mean"]]
)
def test_it_counts_with_seasons(both, question):
    np.testing.assert_allclose(*both(question, "3 + x*sin(2*pi*t)", {"model.period": 1}), rtol=1e-4)


def test_a_front_is_refused_and_not_worked_out_without_it(both):
    with pytest.raises(ef.InputError, match="a term beside flows and movement"):
        both(lambda model: ef.speed(model, measure=False), beta=3)
