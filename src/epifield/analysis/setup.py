"""From a checked scenario to a system, with the data of its files."""

from ..files.data import FileData
from ..model.model import Model
from ..system.system import System, build_system
from ..system.transit import check_counts


def discretise(model: Model, refinement: float = 1.0, dilation: int = 0) -> System:
    system = build_system(model, FileData(model.folder), refinement, dilation)
    check_counts(system)
    return system
