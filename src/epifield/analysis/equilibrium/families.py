"""Whether a steady state is one of a family, so that only the trajectory can say which is reached."""

import numpy as np

from ...graphs import closure
from ...space.operator import Operator
from ...system import conservation, scales
from ...system.system import System
from ...system.values.program import Program


def depends_on_path(system: System, state: np.ndarray) -> bool:
    """Whether the conserved totals leave this steady state open, as they do an epidemic's final size.

    They fix it just if, by the flows that run there, each closed group drains into one set of compartments
    which moves as freely as the group.
    """
    laws = system.jacobian(0.0, state).laws if system.fluxes else system.laws(0.0)
    names, outside = system.names, len(system.names)
    leads = np.eye(outside + 1, dtype=bool)
    for row, law in enumerate(laws):
        leads[row, outside] = law is not None and law.leaks and _leaks_everywhere(law)
    for flow in system.active_flows:
        row = names.index(flow.source or flow.target or "")
        program, fuller = Program(system.scope, [flow.rate]), state.copy()
        fuller[row] += 1e-3 * scales.sizes(state)[row]
        responds = program(0.0, fuller)[0] != program(0.0, state)[0]
        if np.any(responds) if laws[row] else np.all(responds):
            leads[row, names.index(flow.target) if flow.source and flow.target else outside] = True
    leads = closure(leads)
    in_sinks = [row for row in range(outside) if leads[leads[row], row].all()]
    sinks = {tuple(np.flatnonzero(leads[row])) for row in in_sinks}
    for sink in sinks:
        group = next((group for group in system.groups if sink[0] in group.rows), None)
        if group is None or sum(other[0] in group.rows for other in sinks) > 1:
            return True
        pieces = conservation.common_pieces([laws[row] for row in sink], system.space.size)
        if pieces is not None and (group.pieces is None or pieces.max() > group.pieces.max()):
            return True
    return False


def _leaks_everywhere(law: Operator) -> bool:
    """An island that touches no open edge keeps its own total."""
    return bool(np.bincount(law.pieces, np.broadcast_to(law.loss != 0, law.pieces.shape)).all())
