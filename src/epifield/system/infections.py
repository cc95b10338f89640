"""Which parts of the flows are new infections, where their ends do not tell.

Births are sorted in `births.py`. A delayed exit that repeats the infections of a while ago must shrink with
them, and so belongs with them.
"""

from dataclasses import replace

import numpy as np

from ..model.delays import delayed, loss_rate, present
from ..model.formulas.expression import ZERO, Node, leaves, state, substitute, total
from ..model.formulas.terms import terms
from ..model.model import Flow, Model
from .births import new_rates, with_births_sorted
from .system import System
from .values.program import Program

# Two ratios that differ by less than this share are one.
_SAME = 1e-6
# Rates are added up over these shares of the period, so that no season hides one.
_PHASES = np.arange(7) / 7 + 0.03
# The shares of infected at which two rates are compared.
_LEVELS = (0.11, 0.23, 0.37)


def with_infections_marked(system: System) -> System:
    """The same system, whose flows have `parts` where they need them."""
    model = with_births_sorted(system)
    if system.lags:
        model = replace(model, flows=tuple(_with_replays(system, model, flow) for flow in model.flows))
    return system if model.flows == system.model.flows else system.variant(model)


def _with_replays(system: System, model: Model, flow: Flow) -> Flow:
    if flow.source not in model.infected or model.is_new_infection(flow):
        return flow
    nobody = {state(name): ZERO for name in model.infected}
    infectors = {name for rate in new_rates(model) for name in leaves(rate, "state")} & set(model.infected)
    parts = {
        node: substitute(flow.rate, {**nobody, node: node})
        for node in delayed([flow.rate])
        if node.args[0].label in infectors
    }
    replays = [node for node, part in parts.items() if _is_replay(system, model, flow.source, node, part)]
    if not replays:
        return flow
    rest = substitute(flow.rate, dict.fromkeys(replays, ZERO))
    return replace(flow, parts=(total(parts[node] for node in replays), rest))


def hosts_of(model: Model, cases: list[Node]) -> list[str]:
    """The healthy compartments without which some of these infections cannot happen."""
    gains = [term for rate in cases for sign, term in terms(rate, expand=True) if sign > 0]
    healthy = (name for name in model.compartments if name not in model.infected)
    return [name for name in healthy if any(substitute(g, {state(name): ZERO}) is ZERO for g in gains)]


def _is_replay(system: System, model: Model, stock: str, earlier: Node, leaving: Node) -> bool:
    """Whether those `leaving` the `stock` are the cases that one infected compartment caused `earlier`.

    They are if they need the same hosts. Where those are eliminated, they must keep step with the cases.
    """
    infector, lag = earlier.args[0].label, system.lags[earlier.args[1]]
    others = {state(name): ZERO for name in model.infected if name != infector}
    cases = [substitute(rate, others) for rate in new_rates(model)]
    is_infected = np.isin(system.names, model.infected)[:, None]
    probe = np.full(system.shape, system.typical_density)

    def amounts(formulas: list[Node], values: np.ndarray, shift: float = 0.0) -> np.ndarray:
        program = Program(system.scope, formulas)
        times = shift + _PHASES * (system.period or 0.0)
        return np.sum([[np.mean(value) for value in program(t, values)] for t in times], axis=0)

    if not amounts([leaving], probe * ~np.isin(system.names, hosts_of(model, cases))[:, None], lag).any():
        return leaving is not ZERO
    levels = [probe * np.where(is_infected, share, 1) for share in _LEVELS]
    went = np.array([amounts([leaving], level, lag) for level in levels])
    came = np.array([amounts([*cases, total(cases)], level) for level in levels])
    with np.errstate(all="ignore"):
        shares = went / came
        in_step = np.ptp(shares, axis=0) < _SAME * np.abs(shares[0])
    if np.ptp(went[:, 0] / _LEVELS) > _SAME * np.abs(went).max():
        return bool(in_step.any())
    if infector != stock:
        # It repeats what the infector sent there: new infections, unless that was a passage between stages.
        entries = (flow for flow in model.flows if flow.target == stock and not model.is_new_infection(flow))
        return bool(in_step.any()) and not any(infector in present(flow.rate) for flow in entries)
    # A linear exit is also what a delayed recovery looks like. A replay has just the survivors.
    survival = np.exp(-lag * amounts([loss_rate(model, stock)], probe)[0] / len(_PHASES))
    return bool((in_step & (np.abs(shares[0] - survival) < _SAME)).any())
