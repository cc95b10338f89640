"""Trajectories that amplify the errors of their steps, and the comparison of two passes over one.

A run's rate of change obeys the same linear equation as its errors. So where that rate rises, as when a
pattern grows, they rise with it. Round a free oscillation they add up in its phase. Either sign only
proposes: a second pass at a finer tolerance measures the error.
"""

from collections.abc import Mapping

import numpy as np

from ...system.system import System

# The values that stand for a large state; those kept of all saved times together, and of each at least.
_SAMPLE, _KEPT, _FEWEST = 16_384, 40_000, 32
# A rise of the rate by this factor is suspect. Within one step it is a switch's doing, and no instability.
_RISE = 10
# Forcing raises and lowers the rate too, so there it takes this factor.
_FORCED_RISE = 300
# A rate is the greatest of so many steps, so that a turning point is no lull.
_STEPS = 3
# A change of fewer tolerances than this may be noise.
_NOTABLE = 30
# A compartment below this share of its peak is dying out, and its steady decay would hide the others.
_SPENT = 1e-3
# The turning points of one total that make a long oscillation.
_TURNS = 12
# Forcing holds the phase. So there a turn counts only if it is this share of its swing off the last two.
_IRREGULAR = 0.1


class AmplificationWatch:
    """`is_suspect` says whether the trajectory so far may have amplified its errors."""

    def __init__(self, system: System, rows: int, tolerance: float) -> None:
        """It looks at the first `rows`, since a counter acts on nothing."""
        self._part = np.s_[:rows, :: rows * system.space.size // _SAMPLE | 1]
        self._notable, self._is_free = _NOTABLE * tolerance, not system.has_time and not system.model.events
        self._time, self._before = 0.0, system.initial[self._part].copy()
        self._peak, self._alive = self._before.max(axis=1), np.ones(rows, bool)
        self._rates, self._lull = np.full(_STEPS, np.inf), np.inf
        self._extreme, self._way, self._turns = self._before.mean(axis=1), np.ones(rows), np.zeros(rows)
        self._earlier, self.is_suspect = np.zeros((rows, 4)), False

    def note(self, t: float, state: np.ndarray) -> None:
        if self.is_suspect or t <= self._time:
            return
        now = state[self._part].copy()
        size = now.max(axis=1)
        self._peak = np.maximum(self._peak, size)
        alive = size > _SPENT * self._peak
        change = float((np.abs(now - self._before).max(axis=1)[alive] / size[alive]).max(initial=0))
        rate = change / (t - self._time)
        if rate > _RISE * self._rates.max() or (alive > self._alive).any():
            self._lull = np.inf
        self._rates = np.append(self._rates[1:], rate)
        self._lull = min(self._lull, self._rates.max())
        self._time, self._before, self._alive = t, now, alive
        self._count_turns(now.mean(axis=1))
        has_risen = rate > (_RISE if self._is_free else _FORCED_RISE) * self._lull and change > self._notable
        self.is_suspect = bool(has_risen or self._turns.max() >= _TURNS)

    def _count_turns(self, means: np.ndarray) -> None:
        onward = self._way * (means - self._extreme)
        turned = onward < -self._notable * self._peak
        for row in np.flatnonzero(turned):
            extreme, earlier = self._extreme[row], self._earlier[row]
            is_new = np.abs(extreme - earlier[1::2]).min() > _IRREGULAR * abs(extreme - earlier[0])
            self._turns[row] += self._is_free or is_new
            self._earlier[row], self._way[row] = np.append(extreme, earlier[:-1]), -self._way[row]
        self._extreme = np.where(turned | (onward > 0), means, self._extreme)

    def checkpoint(self) -> dict[str, np.ndarray]:
        return {f"watch {name}": np.array(getattr(self, name)) for name in _SAVED}

    def resume(self, saved: Mapping[str, np.ndarray]) -> None:
        """An earlier release kept no watch, which then begins here."""
        if "watch _time" not in saved:
            self._time, self._before = float(saved["clock"][:2].sum()), saved["state"][self._part]
            return
        for name in _SAVED:
            setattr(self, name, saved[f"watch {name}"][()])


_SAVED = (
    "_time",
    "_before",
    "_peak",
    "_alive",
    "_rates",
    "_lull",
    "_extreme",
    "_earlier",
    "_way",
    "_turns",
    "is_suspect",
)


class Samples:
    """Enough of each saved state to tell how far two passes differ."""

    def __init__(self, system: System, rows: int, times: int) -> None:
        self._part = np.s_[
            :rows, :: rows * system.space.size // min(_SAMPLE, max(_KEPT // times, _FEWEST)) | 1
        ]
        self._kept: dict[float, np.ndarray] = {}

    def add(self, t: float, state: np.ndarray) -> None:
        self._kept[t] = state[self._part].copy()

    def gaps(self, finer: "Samples") -> dict[float, float]:
        """At each time that both have, relative to each compartment's largest value."""
        peak = np.max([each.max(axis=1) for each in finer._kept.values()], axis=0)
        peak = np.where(peak > 0, peak, np.inf)
        return {
            t: float((np.abs(u - finer._kept[t]).max(axis=1) / peak).max()) for t, u in self._kept.items()
        }
