"""Detecting a trajectory that spirals into a switch, crossing it ever faster: a sliding mode of second order.

That happens when the switched flow acts through another compartment, as a lockdown on I acts through E.
"""

import numpy as np

# A trajectory that only touches a switch crosses it twice, so wait for a few cycles.
_CROSSINGS = 6


class ChatterWatch:
    """Follows the level of each switch from step to step."""

    def __init__(self, count: int) -> None:
        self._is_above, self._crossings = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
        self._excursion, self._crossed_at = np.zeros(count), np.zeros(count)

    def note(self, levels: np.ndarray) -> bool:
        """Whether any switch has just been crossed."""
        self._crossed = (levels > 0) != self._is_above
        self._is_above, self._distance = levels > 0, np.nan_to_num(np.abs(levels))
        self._excursion = np.where(self._crossed, self._excursion, np.fmax(self._excursion, self._distance))
        return bool(self._crossed.any())

    def half_periods(self, t: float, slight: np.ndarray) -> np.ndarray:
        """After a crossing: the time since the last, for each switch whose swings stay `slight`; else 0."""
        crossed = self._crossed
        self._crossings[crossed] = np.where(self._excursion < slight, self._crossings + 1, 0)[crossed]
        found = np.where(crossed & (self._crossings >= _CROSSINGS), t - self._crossed_at, 0.0)
        self._excursion[crossed], self._crossed_at[crossed] = self._distance[crossed], t
        return found
