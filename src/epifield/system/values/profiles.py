"""A kernel of the distance, as the numbers and the profile that its entry gives."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...model.formulas.expression import NONLOCAL, RADIUS, Node, leaves, number, substitute, walk
from ...space.kernels.profiles import Profile, Radial, named_profile, shape_function
from .data import Numbers
from .intervals import value_of


class RadialKernel(NamedTuple):
    """It has a `shape`, or else a `formula` of numbers and r. Equal kernels are one key of a cache."""

    shape: str | None
    scale: float
    tail: float
    formula: Node | None

    def function(self, dimension: int) -> Radial:
        if (formula := self.formula) is None:
            return shape_function(str(self.shape), self.tail, dimension)
        return lambda r: value_of(formula, {RADIUS: r})

    def profile(self, dimension: int) -> Profile:
        """With mass 1, in unbounded space. There a heat kernel is a Gaussian."""
        if self.formula is None:
            return named_profile("gaussian" if self.shape == "heat" else self.shape, self.tail, dimension)
        return Profile(self.function(dimension), dimension)


def radial_kernel(scope: Numbers, name: str) -> RadialKernel:
    kernel, entry = scope.model.kernels[name], f"[kernels] {name}"
    scale = scope.number(kernel.scale, f"{entry}.scale", least=0)
    tail = scope.number(kernel.tail, f"{entry}.tail", above=0) if kernel.tail else 0.0
    # A kernel that reaches no other place needs no profile.
    formula = _in_numbers(scope, kernel.profile) if kernel.profile and scale else None
    return RadialKernel(kernel.shape, scale, tail, formula)


def _in_numbers(scope: Numbers, formula: Node) -> Node:
    """A profile with all but r worked out."""

    def has_radius(node: Node) -> bool:
        return "r" in leaves(node, "coordinate")

    order = walk([formula], stop=lambda node: not has_radius(node))
    known = {node: scope.fixed(node) for node in order if not has_radius(node)}
    if any(map(np.ndim, known.values())) or any(n.op in NONLOCAL for n in order if n not in known):
        raise InputError("a profile cannot vary in space", "Write it with r and plain numbers.")
    return substitute(formula, {node: number(value) for node, value in known.items()})
