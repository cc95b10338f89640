"""The disease-free state: where the model settles once the infected are put back."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..model.expression import leaves
from ..model.model import Model
from ..model.variants import without_disease
from ..solvers.steady import settle
from ..system.program import Program
from ..system.system import System


class DiseaseFree(NamedTuple):
    """`healthy` has the compartments that bear on infection, and `rows` is their place in `state`."""

    state: np.ndarray
    healthy: System
    rows: list[int]


def source_of(model: Model, infected: str) -> str | None:
    """The compartment that this one's infection draws on: the first listed, nearest upstream."""
    trail = [infected]
    for name in trail:
        for flow in model.flows:
            if flow.target == name and flow.source is not None and flow.source not in trail:
                if flow.source not in model.infected:
                    return flow.source
                trail.append(flow.source)
    return None


def cured(system: System) -> np.ndarray:
    """The initial state with the infected put back."""
    state = system.initial.copy()
    for name in system.model.infected:
        row, source = system.names.index(name), source_of(system.model, name)
        if source is not None:
            state[system.names.index(source)] += state[row]
        state[row] = 0
    return state


def require_disease_free_state(system: System) -> None:
    """Refuse a model that infects people while nobody counts as infected, for its R0 would be wrong."""
    model = system.model
    if not model.infected:
        raise InputError(
            "no compartment is listed as infected", 'Add infected = ["I"].', model.place("[model] infected")
        )
    infections = [flow for flow in model.flows if model.is_infection(flow)]
    if not infections:
        raise InputError(
            "no flow leads into an infected compartment from another one",
            "List only the compartments that carry the infection.",
            model.place("[model] infected"),
        )
    probe = np.full(system.shape, float(system.initial.max()) or 1.0)
    probe[system.rows(model.infected)] = 0
    program = Program(system.scope, [flow.rate for flow in infections])
    for t in np.linspace(0, system.period, 17) if system.period else [0.0]:
        for flow, rate in zip(infections, program(t, probe), strict=True):
            if np.any(rate):
                raise InputError(
                    f"this flow fills {flow.target} while nobody is infected, so R0 has no meaning",
                    _remedy(model, leaves(flow.rate, "state")),
                    model.place(flow.entry),
                )


def _remedy(model: Model, used: list[str]) -> str:
    sources = {source_of(model, name) for name in model.infected}
    downstream = list(model.infected)
    for name in downstream:
        downstream += [
            f.target for f in model.flows if f.source == name and f.target and f.target not in downstream
        ]
    others = [name for name in used if name not in model.infected and name in downstream]
    carriers = [name for name in others if name not in sources] or others
    if carriers:
        return f"If {' or '.join(carriers)} can relapse or transmit, list it under [model] infected."
    return "Set imported infections to 0 for R0; equilibrium and simulate work with them."


def disease_free(system: System) -> DiseaseFree:
    """For a system whose rates do not change in time."""
    state, healthy = cured(system), system.variant(without_disease(system.model))
    rows = system.rows(healthy.names)
    if rows:
        steady = settle(healthy, state[rows], is_linear=healthy.linearisation.is_constant)
        if steady.vanished.all() and state[rows].any():
            warn("The population dies out even without the disease, so R0 describes a vanishing population.")
        state[rows] = steady.state
    return DiseaseFree(state, healthy, rows)
