"""A watch on the amplifying rows, for a loss to underflow that could change the trajectory."""

import math

import numpy as np

from ...errors import warn
from ..dynamics import UNDERFLOW_MARGIN, Dynamics, Options

# The steps between two eigenvalue problems.
_CONFIRMING_GAP = 50


class TroughWatch:
    """`lost_at` holds the time at which each row underflowed: infinite if it has not, NaN once reported."""

    def __init__(self, rows: int, options: Options) -> None:
        self.lost_at = np.full(rows, np.inf)
        self._horizon, self._tolerance = options.horizon, options.tolerance
        self._looks = 0

    def check(
        self, dynamics: Dynamics, t: float, state: np.ndarray, peak: np.ndarray, sinking: np.ndarray
    ) -> None:
        """Note the `sinking` rows, and warn once of one that could have grown back by the end of the run."""
        least, visible = UNDERFLOW_MARGIN * dynamics.smallest, self._tolerance * peak
        self.lost_at[sinking & (self.lost_at == np.inf) & (visible > least)] = t
        lost = np.isfinite(self.lost_at)
        if not lost.any():
            return
        growth = dynamics.regrowth_rates(t, state)
        for row in np.flatnonzero(lost).tolist():
            time_left = self._horizon - self.lost_at[row]
            needed = (math.log(visible[row]) - math.log(least)) / time_left if time_left else math.inf
            if growth[row] > needed and self._is_confirmed(dynamics, t, state, row, visible[row], needed):
                warn(
                    f"{dynamics.names[row]} fell below {least:.0e} in a trough near "
                    f"t = {self.lost_at[row]:.4g}, too little to follow, and can grow again at t = {t:.4g}. "
                    "Its return may be missing or mistimed. A small steady import would limit the trough."
                )
                self.lost_at[lost] = np.nan
                return

    def _is_confirmed(
        self, dynamics: Dynamics, t: float, state: np.ndarray, row: int, visible: float, needed: float
    ) -> bool:
        """Where a row is faint everywhere, movement may take away more than its best cell gains."""
        if state[row].max() > visible:
            return True
        self._looks += 1
        return self._looks % _CONFIRMING_GAP == 1 and dynamics.growth_bound(t, state, row) > needed
