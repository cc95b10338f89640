"""The movement laws. Each is one file, and one line here."""

from .diffusion import FICK, FOKKER_PLANCK
from .jump import JUMP
from .law import Law
from .levy import LEVY

LAWS: dict[str, Law] = {
    "fick": FICK,
    "fokker-planck": FOKKER_PLANCK,
    "jump": JUMP,
    "levy": LEVY,
}
