"""Kernels narrower than a cell, which lose too little over the edge on every grid that is as coarse."""

from dataclasses import replace

import numpy as np

from ..model.formulas.expression import ONE, ZERO, Node, build, number, rewrite, state
from ..model.model import Flow
from .system import System
from .values.kernels import crossing_shares

# From this share across a face on, a kernel is as wide as half a cell, and errors fall at second order.
_NARROW = 0.25
# The loss falls on a thin layer, which can feel it more than a whole cell does.
_MARGIN = 1.5
# The round-off of a kernel's sum.
_ROUND_OFF = 1e-14


def narrow_kernels(system: System) -> dict[str, tuple[float, float]]:
    """Those in use on a grid, with their `crossing_shares`."""
    model, scope = system.model, system.scope
    used = model.kernels_used(*model.constants.values())
    shares = {name: crossing_shares(scope, name) for name in used if scope.kernel(name) is not None}
    return {name: pair for name, pair in shares.items() if 0 < pair[1] < _NARROW}


def with_true_leaks(system: System) -> System | None:
    """The same, but cells on the edge lose their true share, with a margin. None if they do already."""
    model, scope, missing = system.model, system.scope, dict[str, Node]()
    for name, (true, shown) in narrow_kernels(system).items():
        lost = build("sub", number(1 - _ROUND_OFF), build("kernel", ONE, label=name))
        if np.max(scope.fixed(lost)) > 0:
            missing[name] = build("mul", number(_MARGIN * abs(true / shown - 1)), build("max", lost, ZERO))

    def reduced(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "kernel" or node.label not in missing:
            return None
        kept = build("max", build("sub", ONE, missing[node.label]), ZERO)
        return build("mul", kept, build("kernel", *args, label=node.label))

    changed = model.rewritten(lambda formula: rewrite(formula, reduced))
    constants = {name: rewrite(formula, reduced) for name, formula in model.constants.items()}
    flows = list(changed.flows)
    for name, move in model.movement.items():
        mover = system.movement.movers[system.names.index(name)]
        for kernel in move.kernels.values():
            if kernel in missing and mover and mover.typical and mover.typical.leaks:
                rate = build("mul", build("mul", move.rate, missing[kernel]), state(name))
                flows.append(Flow(name, None, rate, f"{name} -> : jumps over the edge"))
    if tuple(flows) == model.flows and constants == model.constants and changed.movement == model.movement:
        return None
    changed = replace(changed, flows=tuple(flows), constants=constants)
    return System(changed, scope.for_model(changed).with_settings({}), system.refinement)
