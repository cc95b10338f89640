"""Conditions on the state, and the model in which a thin layer takes the place of their jumps.

Where the flows on both sides of a switch push towards it, the trajectory slides along it, with the mixture of
the two sets of rates that keeps it there (Filippov's solution). A layer across which the rates are mixed
linearly gives that solution as its width tends to 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from .delays import present
from .formulas.derivative import variation
from .formulas.expression import (
    COMPARISONS,
    DIVISIONS,
    NONLOCAL,
    ONE,
    ZERO,
    Node,
    build,
    number,
    rewrite,
    state,
    substitute,
    walk,
)
from .model import Model

_KEEP_SIGN = ("state", "add", "mul", *DIVISIONS, *NONLOCAL)


class Switch(NamedTuple):
    """A condition that has the value `above` where `level` is positive, and the other where it is negative.

    With `at_empty` the level is an amount, which only a step's error can make negative.
    """

    condition: Node
    level: Node
    above: bool
    at_empty: bool

    def position(self, width: float) -> Node:
        """0 at the lower edge of the layer, and 1 at the upper. Empty is an edge, so it is as written."""
        if self.at_empty:
            return build("div", self.level, number(width))
        return build("add", build("div", _clipped(self.level), number(width)), number(0.5))

    def leading(self, model: Model, time: float, most: float) -> "Switch":
        """The switch that looks this time ahead, though it moves its level by `most` at most.

        That damps a trajectory that spirals into the switch, and changes nothing once it rests there.
        """
        rates = [substitute(_with_conditions(rate), {self.condition: ZERO}) for rate in model.net_rates()]
        slope = variation(self.level, dict(zip(map(state, model.compartments), rates, strict=True)))
        lead = build("max", build("min", build("mul", number(time), slope), number(most)), number(-most))
        return self._replace(level=build("add", self.level, lead))


def find_switches(model: Model, is_zero: Callable[[Node], bool]) -> list[Switch]:
    """The conditions on the state in the flows, inner ones first."""
    switches = []
    for node in walk(_with_conditions(flow.rate) for flow in model.flows):
        # The present cannot push back on a condition on the past.
        if node.op not in COMPARISONS or not present(node):
            continue
        left, right = node.args
        if is_zero(left) and _is_amount(right) and node.op != "le":
            switches.append(Switch(node, right, node.op != "eq", True))
        elif is_zero(right) and _is_amount(left) and node.op != "lt":
            switches.append(Switch(node, left, node.op == "ne", True))
        elif node.op in ("lt", "le"):
            switches.append(Switch(node, build("sub", right, left), True, False))
    return switches


def _with_conditions(root: Node) -> Node:
    """The same formula, with the nearest step of each `floor` and `mod` of the state as a condition."""

    def stepped(value: Node) -> Node:
        nearest = build("floor", build("add", value, number(0.5)))
        at_empty = substitute(value, {state(name): ZERO for name in present(value)})
        # A step at empty compartments is never crossed, and a layer there would mix in its far side.
        return build(
            "where",
            build("eq", nearest, at_empty),
            build("floor", value),
            build("sub", nearest, build("lt", value, nearest)),
        )

    def change(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op not in ("floor", "mod") or not present(node):
            return None
        if node.op == "floor":
            return stepped(args[0])
        return build("sub", args[0], build("mul", args[1], stepped(build("div", *args))))

    has_steps = any(node.op in ("floor", "mod") and node.has_state for node in walk([root]))
    return rewrite(root, change) if has_steps else root


def _is_amount(root: Node) -> bool:
    """Whether a formula only adds, multiplies and divides compartments."""
    parts = walk([root], lambda node: not node.has_state)
    offsets = [arg for node in parts if node.op == "add" and node.has_state for arg in node.args]
    keeps_sign = all(node.op in _KEEP_SIGN for node in parts if node.has_state)
    return keeps_sign and all(node.has_state for node in offsets)


def _clipped(root: Node) -> Node:
    return rewrite(root, lambda node, args: build("max", node, ZERO) if node.op == "state" else None)


def regularised(model: Model, switches: Sequence[Switch], widths: Sequence[float]) -> Model:
    """The model with a layer at each switch whose width is not 0.

    Its rates take states of either sign. They see a negative value as 0, except in a layer at an empty
    compartment, which goes on below 0 to push back a stage that overshoots.
    """
    rates = [_clipped(_with_conditions(flow.rate)) for flow in model.flows]
    for switch, width in reversed(list(zip(switches, widths, strict=True))):
        if width:
            rates = [_layered(rate, switch, width) for rate in rates]
    flows = (replace(flow, rate=rate) for flow, rate in zip(model.flows, rates, strict=True))
    return replace(model, flows=tuple(flows))


def _layered(rate: Node, switch: Switch, width: float) -> Node:
    condition, share = _clipped(switch.condition), build("min", switch.position(width), ONE)
    share = share if switch.at_empty else build("max", share, ZERO)
    rest = build("sub", ONE, share)

    def mixed(root: Node) -> Node:
        upper, lower = (substitute(root, {condition: number(v)}) for v in (switch.above, not switch.above))
        if upper is lower:
            return upper
        if switch.level.op == "state" and switch.at_empty:
            # Only the jump is spread, so a rate that merely guards against 0 still holds for small amounts.
            jump = substitute(build("sub", upper, lower), {switch.level: ZERO})
            smooth = build("add", lower, build("sub", build("sub", upper, lower), jump))
            return build("add", smooth, build("times", share, jump))
        return build("add", build("times", share, upper), build("times", rest, lower))

    def within_reach(node: Node, args: tuple[Node, ...]) -> Node | None:
        # Each cell has its own mixture, so it is made before a kernel or an integral adds cells up.
        return build(node.op, mixed(args[0]), label=node.label) if node.op in NONLOCAL else None

    inner = [node.args[0] for node in walk([rate]) if node.op in NONLOCAL]
    return mixed(rewrite(rate, within_reach) if condition in walk(inner) else rate)
