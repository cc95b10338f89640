"""The movement laws. Each is one class, made from a grid, a rate and its own settings."""

from collections.abc import Callable

from .base import Law
from .diffusion import fick, fokker_planck
from .jump import Jump
from .levy import levy

LAWS: dict[str, Callable[..., Law]] = {
    "fick": fick,
    "fokker-planck": fokker_planck,
    "jump": Jump,
    "levy": levy,
}

__all__ = ["LAWS", "Jump", "Law"]
