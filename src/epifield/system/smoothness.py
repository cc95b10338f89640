"""Rates with no derivative where compartments are empty, such as sqrt(I*J), or S*I/(S + I) in an empty cell.

Each has a slope along every ray from there, but the slopes are not those of one linear map.
"""

from collections.abc import Iterator

import numpy as np

from ..model.delays import with_past
from ..model.formulas.expression import JUMPS, ZERO, Node, build, walk
from ..model.model import Flow
from .algebra.delayed import delayed_jacobian
from .system import System
from .values.program import Program

#: Slopes are taken at this share of the usual density, and again at its square. A fifth power still fits.
FEW = 1e-30
# Slopes that differ by less than this share are the same but for round-off.
_SAME_SLOPE = 1e-6
# The entries of the rays that are tried lie within these factors of 1.
_SPREADS = (2.0, 1 / 2, 1e4, 1e-4)


def nonsmooth_flows(system: System, state: np.ndarray, rising: np.ndarray) -> Iterator[tuple[Flow, int]]:
    """Each flow that is not differentiable as the entries marked `rising` leave 0, with a cell where not."""
    if not rising.any():
        return
    for flow in system.active_flows:
        corners = Program(system.scope, list(_corners(flow.rate)))(0.0, state)
        if any(np.any(value == 0) for value in corners):
            with np.errstate(all="ignore"):
                lacks = _lacks_derivative(system, flow.rate, state, rising)
            if len(cells := np.flatnonzero(lacks & rising.any(axis=0))):
                yield flow, int(cells[0])


def _corners(rate: Node) -> Iterator[Node]:
    """The rate is smooth unless one of these is 0."""
    for node in (node for node in walk([rate]) if node.has_state):
        if node.op in ("div", "ratio", "quotient"):
            yield node.args[1]
        elif node.op in ("min", "max") or (node.op in JUMPS and len(node.args) == 2):
            yield build("sub", *node.args)
        elif node.op in ("sqrt", "abs", "pow"):
            exponent = node.args[-1]
            if not (exponent.op == "number" and exponent.label >= 1):
                yield node.args[0]


def _lacks_derivative(system: System, rate: Node, state: np.ndarray, rising: np.ndarray) -> np.ndarray:
    rates = [rate] + [ZERO] * (len(state) - 1)
    jacobian = delayed_jacobian(system.scope, rates, system.names, system.lags, state)
    lags = (0.0, *jacobian.lags)
    formula = with_past(rate, lambda lag: not system.lags[lag])

    def value(change: np.ndarray) -> np.ndarray:
        def look(name: str, t: float, lag: float) -> np.ndarray:
            return (state + change[lags.index(lag)])[system.names.index(name)]

        return np.asarray(Program(system.scope.with_past(look), [formula])(0.0, state + change[0])[0])

    def is_off(rays: np.ndarray) -> np.ndarray:
        linear = np.array([part.apply(ray)[0] for part, ray in zip(jacobian.parts, rays, strict=True)])
        slope, nearer = value(FEW * rays) / FEW, value(FEW**2 * rays) / FEW**2
        is_ray = (value(0 * rays) == 0) & np.isclose(slope, nearer, rtol=_SAME_SLOPE, atol=0)
        size = np.abs(slope) + np.abs(linear).sum(axis=0)
        # Round-off in a kernel's tail is no slope.
        is_slope = is_ray & (size > _SAME_SLOPE * size.max())
        return is_slope & (np.abs(slope - linear.sum(axis=0)) > _SAME_SLOPE * size)

    # A rate such as max(I, J) is linear on either side of its kink, and a ray's reciprocal lies on the other.
    powers = np.random.default_rng(0).uniform(-1, 1, (len(lags), len(state), 1))
    size = rising * system.typical_density
    return np.any([is_off(size * spread**powers) for spread in _SPREADS], axis=0)
