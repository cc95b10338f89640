"""Each compartment's movement law, on the grid and at a time."""

from typing import Any

import numpy as np

from ..errors import at
from ..space.laws import LAWS, Law
from ..space.laws.diffusion import Diffusion
from .values.program import Program
from .values.scope import Scope


class Mover:
    """Makes a compartment's law anew only when its rate has changed."""

    def __init__(self, scope: Scope, name: str) -> None:
        self._scope, self._entry = scope, f"[movement] {name}"
        self._movement = scope.model.movement.get(name)
        self.has_time = self._movement is not None and self._movement.rate.has_time
        self._program = None if self._movement is None else Program(scope, [self._movement.rate])
        self._time: float | None = None
        self._rate: Any = None
        self._law: Law | None = None

    @property
    def may_move(self) -> bool:
        return self.has_time or self.law(0.0) is not None

    @property
    def diffuses(self) -> bool:
        """Whether the law is a diffusion, or none, at all times."""
        law = self.law(0.0) or (self._make(1.0) if self.has_time else None)
        return law is None or isinstance(law, Diffusion)

    def law(self, t: float) -> Law | None:
        """None if nobody moves."""
        if self._program is not None and (self._time is None or (self.has_time and t != self._time)):
            when = f" at t = {t:.6g}" if self.has_time else ""
            rate = self._scope.checked(self._program(t)[0], f"{self._entry}.rate", least=0, when=when)
            if self._time is None or not np.array_equal(rate, self._rate):
                with at(self._scope.model.place(self._entry)):
                    self._law = self._make(rate if np.ptp(rate) else float(np.max(rate)))
            self._time, self._rate = t, rate
        return self._law

    def _make(self, rate: Any) -> Law | None:
        scope, movement = self._scope, self._movement
        assert movement is not None
        settings: dict[str, Any] = {}
        if movement.power is not None:
            settings["power"] = scope.number(movement.power, f"{self._entry}.power", above=0, most=1)
        if movement.kernel is not None:
            settings["kernel"] = scope.kernel(movement.kernel)
        if scope.grid.dimension == 0 or not np.any(rate) or None in settings.values():
            return None
        law = LAWS[movement.law](scope.grid, rate, **settings)
        return law if law.bound > 0 else None
