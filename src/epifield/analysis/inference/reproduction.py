"""The reproduction number along a tracked regional."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...model.formulas.expression import Node, rewrite, state, substitute, walk
from ...model.model import Model
from ...model.variants import split_infections
from ...system.algebra.jacobian import Linearisation
from ...system.infections import with_infections_marked
from ...system.scales import stacked
from .filter import PERTURBATION, Prediction
from .negative_binomial import NORMAL_95
from .problem import Problem
from .regional_state import RegionalState

if TYPE_CHECKING:
    import xarray as xr


def over_time(problem: Problem, position: np.ndarray, prediction: Prediction) -> "xr.Dataset | None":
    """At each period's end: the infections, anywhere, that a case would cause if it stayed in its cell.

    Means over a region, and over all, are weighted by the infected. None if it is not finite.
    """
    spec, system = problem.spec, problem.system(position)
    assert spec.tracking is not None
    regional = RegionalState(system, spec.tracking.random_walks, bool(spec.observations.regions))
    model = system.model
    held = with_infections_marked(system.variant(_with_population_held(model)))
    new, old = (
        Linearisation(held.scope, p.net_rates(), model.infected) for p in split_infections(held.model)
    )
    rows, cells = list(range(len(model.infected))), system.space.size

    def local(t: float, now: np.ndarray) -> np.ndarray:
        free = np.concatenate([now, now[regional.infected]])
        free[regional.infected] = 0
        gains, losses = new.at(t, free), -stacked(old.at(t, free).lumped(), rows, cells)
        caused = np.array([gains.adjoint(np.outer(unit, np.ones(cells))) for unit in np.eye(len(rows))])
        return np.abs(np.linalg.eigvals(np.linalg.solve(losses, caused.transpose(2, 0, 1)))).max(axis=1)

    whole, by_region = [], []
    for t, filtered in zip(spec.observations.edges[1:] * (1 - 1e-12), prediction.states, strict=True):
        weights = filtered.state[regional.infected].sum(axis=0) + 1e-200
        states = np.repeat(filtered.state[None], 1 + len(regional.factors), axis=0)
        states[np.arange(1, len(states)), regional.factors] *= np.exp(PERTURBATION)
        try:
            numbers = np.array([local(t, each) for each in states])
        except np.linalg.LinAlgError:
            return None
        means = numbers @ weights / weights.sum()
        slopes = (means[1:] / means[0] - 1) / PERTURBATION if means[0] else np.zeros(len(means) - 1)
        # The regions' own parts count as far as few regions hold the cases.
        shares = regional.totals(weights) / weights.sum()
        variance = slopes @ filtered.covariance(shares) @ slopes
        whole.append(means[0] * np.exp(NORMAL_95 * np.sqrt(variance) * np.array([0, -1, 1])))
        by_region.append(regional.totals(numbers[0] * weights) / (regional.totals(weights) + 1e-300))
    table = spec.labelled({"by_region": np.transpose(by_region)})
    names = ("value", "low", "high")
    return table.assign({name: ("time", row) for name, row in zip(names, np.transpose(whole), strict=True)})


def _with_population_held(model: Model) -> Model:
    """In a sum such as S + I + R the infected count at their present number, from rows at the end."""
    held = {state(name): state(f"present {name}") for name in model.infected}

    def hold(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "add":
            return None
        parts = walk([node])
        is_sum = all(part.op in ("add", "state") for part in parts)
        has_others = any(part.op == "state" and part not in held for part in parts)
        return substitute(node, held) if is_sum and has_others else None

    changed = replace(model, events=()).rewritten(lambda node: rewrite(node, hold))
    return replace(changed, compartments=(*model.compartments, *(node.label for node in held.values())))
