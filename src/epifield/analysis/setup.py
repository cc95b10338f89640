"""From a checked scenario to a system, with the data of its files."""

from ..errors import is_quiet
from ..files.data import FileData
from ..model.model import Model
from ..system.resolution import check_resolution
from ..system.system import System, build_system
from ..system.transit import check_counts


def discretise(model: Model, refinement: float = 1.0, dilation: int = 0) -> System:
    system = build_system(model, FileData(model.folder), refinement, dilation)
    check_counts(system)
    if refinement == 1 and not dilation and not is_quiet():
        check_resolution(system.scope)
    return system
