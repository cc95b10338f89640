"""What R0 needs of the way the infected move."""

import numpy as np
from scipy import sparse

from ...errors import InputError, warn
from ...model.formulas.expression import ZERO, leaves, state, substitute
from ...system.algebra.jacobian import STRONG_DRIFT
from ...system.system import System
from .disease_free import DiseaseFree

# Against the size of its terms, what the disease-free state's own error leaves of a flux that is 0.
_NOISE = 1e-7
_SEASON_SAMPLES = 17


def check_movement(system: System, free: DiseaseFree) -> None:
    """Refuse where R0 has no meaning, and warn where it is doubtful."""
    model = system.model
    if not any(mover and mover.flux for mover in system.movement.movers):
        return
    warnings: dict[str, str] = {}
    for t in np.linspace(0, free.period, _SEASON_SAMPLES) if free.period and system.has_time else [0.0]:
        system.fluxes.finite(t, free.state, " while nobody is infected")
        _require_empty(system, t, free.state)
        _require_cooperative(system, t, free.state)
        warnings = system.fluxes.unresolved(t, free.state) | warnings
    for name, warning in warnings.items():
        if name in (*model.infected, *free.healthy.names):
            warn(warning)
    nobody = {state(name): ZERO for name in model.infected}
    crossing = {name: move.cross for name, move in model.movement.items() if name in model.infected}
    for name, gradients in crossing.items():
        for coefficient, potential in gradients:
            drivers = set(leaves(potential, "state")) - set(model.infected)
            if drivers and substitute(coefficient, nobody) is not ZERO:
                warn(
                    "Through cross-diffusion an uneven "
                    f"{' or '.join(sorted(drivers))} would drive {name} even "
                    "where nobody is infected. R0 leaves that out; equilibrium tells whether waves grow."
                )
    infected = system.rows(model.infected)
    if free.period and system.jacobian(0.0, free.state).among(infected).domain_peclet > STRONG_DRIFT:
        warn(
            "The drift is strong against diffusion. Where it washes the infected out, the R0 of a periodic "
            "system may then be too high. Check with simulate."
        )


def _require_empty(system: System, t: float, densities: np.ndarray) -> None:
    model = system.model
    for row in system.rows(model.infected):
        if (mover := system.movement.movers[row]) is None or (flux := mover.flux) is None:
            continue
        frozen, name = flux.at(t, densities), flux.name
        # A supply that comes and goes can fall between the times that are looked at.
        edges = [flux.movement.edge(border.side) for border in flux.faces.borders]
        timed = [node for edge in edges for node in (edge.value, edge.inflow) if node.has_time]
        if frozen.transport.inflow.any() or system.active(timed):
            raise InputError(
                f"the edge supplies {name} while nobody is infected, so R0 has no meaning",
                "Set that to 0 for R0; equilibrium and simulate work with it.",
                model.place(f"[edges] {name}"),
            )
        coefficients = [np.abs(d).max() for d, _ in frozen.gradients[len(flux.movement.taxis) :]]
        noise = _NOISE * sum(coefficients) * densities.max() / flux.faces.length.min()
        if frozen.cross is not None and np.abs(frozen.cross).max() > noise:
            raise InputError(
                f"cross-diffusion moves {name} where nobody is infected, so there is no disease-free state",
                f"Let its coefficient vanish with {name}, or use taxis.",
                model.place(f"[movement] {name}.cross"),
            )


def _require_cooperative(system: System, t: float, densities: np.ndarray) -> None:
    """More infected in one place must never mean fewer in another."""
    model = system.model
    moving = system.fluxes.linearised(t, densities, model.infected)
    if not moving.reaches:
        return
    rows, columns, values = moving.entries
    links = sparse.csr_array((values * (rows != columns), (rows, columns)))
    if not moving.is_sparse or links.min() < -_NOISE * np.abs(values).max():
        raise InputError(
            "with this cross-diffusion, more infected in one cell mean "
            "fewer in the next, so R0 is not defined",
            "Use taxis in its place, or ask equilibrium whether the disease-free state is stable.",
            model.place("[movement]"),
        )
