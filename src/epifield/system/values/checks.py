"""Checks on the rates of flows that need their values."""

import numpy as np

from ...errors import InputError, warn
from ...model.formulas.expression import Node, build, leaves, rewrite, walk
from ...model.model import Model
from ...model.movement import ABSORBING, REFLECTING
from .program import Program
from .scope import Scope


def check_flows(scope: Scope, t: float, state: np.ndarray) -> None:
    """Refuse a rate that is NaN or infinite at this state. A quotient by 0 must have a finite limit."""
    model = scope.model

    def strict(node: Node, args: tuple[Node, ...]) -> Node | None:
        return build("div", *args) if node.op == "ratio" else None

    when = f" at t = {t:.6g}"
    values = Program(scope, [flow.rate for flow in model.flows])(t, state)
    for flow, value in zip(model.flows, values, strict=True):
        entry = flow.entry
        scope.checked(value, entry, when=when)
        if any(node.op == "ratio" for node in walk([flow.rate])):
            plain = Program(scope, [rewrite(flow.rate, strict)])(t, state)[0]
            scope.checked(np.where(np.isinf(plain), plain, 0.0), entry, when=when)
        runs_backwards = flow.source and np.min(value) < 0
        if runs_backwards and flow.target and _overdraws(scope, flow.rate, flow.target, t, state):
            raise InputError(
                f"the rate is negative ({np.min(value):.6g}){when}, even where {flow.target} is empty",
                "Check the signs of its parameters, or turn the arrow round.",
                model.place(entry),
            )


def check_delays(scope: Scope, time_order: float) -> None:
    model = scope.model
    for lag, entry in model.lags.items():
        value = scope.checked(scope.fixed(lag), entry)
        if np.ptp(value) > 0:
            raise InputError(
                "the length of a delay varies in space", "Give it one value.", model.place(entry)
            )
        if np.min(value) < 0:
            raise InputError(
                f"the delay is negative ({np.min(value):.6g}), so the rate would depend on the future",
                "Write delay(f, tau) with tau above 0, for f as it was tau earlier.",
                model.place(entry),
            )
        if time_order < 1 and np.any(value):
            raise InputError(
                "a delay cannot be combined with memory",
                "Set [model] time_order to 1, or let people pass through a compartment instead.",
                model.place(entry),
            )


def check_heat_kernels(model: Model) -> None:
    """Warn where one carries people of a compartment whose edge is not the domain's."""
    common = ABSORBING if model.domain.edge == "absorbing" else REFLECTING
    unlike = {name for name, move in model.movement.items() if set(move.edges.values()) != {common}}
    if not unlike:
        return
    carried: dict[str, set[str | None]] = {}
    for flow in model.all_flows:
        for node in walk([flow.rate]):
            if node.op == "kernel" and model.kernels[node.label].shape == "heat":
                carried.setdefault(node.label, set()).update(
                    leaves(node, "state"), (flow.source, flow.target)
                )
    for kernel, names in carried.items():
        if own := sorted(unlike.intersection(names)):
            warn(
                f"The heat kernel {kernel} follows [domain] edge, which is {model.domain.edge}, and not the "
                f"[edges] of {' and '.join(own)}. If those whom it carries meet another edge, give them a "
                "compartment that moves."
            )


def _overdraws(scope: Scope, rate: Node, target: str, t: float, state: np.ndarray) -> bool:
    """A negative rate is a net flow backwards, which must stop when its target is empty."""
    emptied = state.copy()
    emptied[scope.model.compartments.index(target)] = 0
    return bool(np.min(Program(scope, [rate])(t, emptied)[0]) < 0)
