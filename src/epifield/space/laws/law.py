"""What a movement law says of itself: its keys, its operator, its term in an equation, its fronts."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ...errors import InputError
from ...notation import Math
from ..operator import Operator
from ..space import Field


class Range(NamedTuple):
    above: float = -math.inf
    most: float = math.inf


class Written(NamedTuple):
    """An entry of [movement], typeset part by part. `number` is the rate if that is a plain number."""

    density: Math
    rate: Math
    number: float | None
    settings: Mapping[str, Math]
    is_absorbing: bool


class OnExponential(NamedTuple):
    """What a law makes of exp(−λx), which sets a front's speed. One of the first three fields says it."""

    #: The name of a law of diffusion that it equals. Those put the factor rate × λ² on it.
    same_as: str | None = None
    #: The key of a kernel with the moment generating function M. The factor is rate × (M(λ) − 1).
    kernel: str | None = None
    #: What messages call its moves, if their tail is so heavy that the factor is infinite.
    heavy_tail: str | None = None
    #: Without a kernel, it goes as this power of the Laplacian, which gives its scale of length.
    power: float = 1.0


@dataclass(frozen=True)
class Law:
    """`build` takes a space, the rate, and each key by name. `typeset` gives a sign and a term."""

    build: Callable[..., Operator]
    typeset: Callable[[Written], tuple[str, Math]]
    #: The keys that are numbers, and those that name kernels.
    numbers: Mapping[str, Range] = field(default_factory=dict)
    kernels: tuple[str, ...] = ()
    #: For a law of fluxes through the faces of cells: whether its rate stands outside the gradient or inside.
    diffusion: Literal["outside", "inside"] | None = None
    #: For any other law, from its numbers by name. Without it the law has no speed.
    on_exponential: Callable[..., OnExponential] | None = None
    on_patches: bool = False

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self.kernels, *self.numbers)


def uniform(rate: Field, law: str) -> float:
    if np.ndim(rate):
        raise InputError(
            f"the rate of the law '{law}' cannot vary in space",
            "Use mean(...) of it, or the law 'fick' or 'fokker-planck'.",
        )
    return float(rate)
