"""Sliding modes: trajectories that a switch on the state holds, since the rates on both sides point at it.

The jump is then regularised, by a ramp across a thin layer, whose limit is Filippov's solution. Only implicit
steps can follow that. A trajectory may also spiral into a switch and cross it ever faster, as when a lockdown
on I acts through E. That is a sliding mode of second order.
"""

import math

import numpy as np

from ...errors import warn
from ..dynamics import Dynamics, Options, Regularisation

# A layer's relative width is a share of the tolerance. It stays well above round-off, and is always thin
# enough for a steady state within it to be good to seven digits.
_LAYER_SHARE, _LAYER_RANGE = 0.01, (1e-12, 1e-7)
# Constant rates have no time scale, so a layer counts what flows in at most this many times the run so far.
_LAYER_SPANS = 1e3
# Look this many steps ahead for a switch, since stages can cross one that no step's end does.
_LOOK_AHEAD = 2
# Looking ahead may move a switch by the tolerance, and never by more than this share.
_LARGEST_LEAD = 1e-4
# A trajectory that only touches a switch crosses it twice, so wait for a few cycles.
_CROSSINGS = 6


def is_sliding(dynamics: Dynamics, t: float, state: np.ndarray) -> bool:
    widths, lead_times, _ = dynamics.regularisation
    if lead_times.any():
        return True
    if not widths.any():
        return False
    positions = dynamics.switches.positions(t, state)
    return bool(((positions >= 0) & (positions < 1)).any())


class SlidingMonitor:
    """Its methods give the dynamics with which to go on by implicit steps, or None if nothing changes."""

    def __init__(self, count: int, options: Options) -> None:
        self._options = options
        self._is_above, self._crossings = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
        self._excursion, self._crossed_at = np.zeros(count), np.zeros(count)

    def look_ahead(
        self,
        dynamics: Dynamics,
        t: float,
        state: np.ndarray,
        h: float,
        reaction_time: float,
        is_implicit: bool,
    ) -> Dynamics | None:
        """Give a layer to each switch that is about to hold the trajectory."""
        widths, has_memory = dynamics.regularisation.widths, self._options.has_memory
        if not widths.size or (widths.all() and is_implicit):
            return None
        reach = _LOOK_AHEAD * h**self._options.order
        scale = min(reaction_time, math.inf if has_memory else _LAYER_SPANS * (t + h))
        sizes = dynamics.switches.sliding_sizes(t, state, reach, scale, has_memory)
        if sizes[widths == 0].any():
            return dynamics.regularised(dynamics.regularisation._replace(widths=self._widened(widths, sizes)))
        if not is_implicit and (sizes.any() or is_sliding(dynamics, t, state)):
            return dynamics
        return None

    def damp_chatter(self, dynamics: Dynamics, t: float, state: np.ndarray) -> Dynamics | None:
        """After a step. Once the swings about a switch are within the tolerance, go on with their average."""
        widths, lead_times, lead_limits = dynamics.regularisation
        if widths.all():
            return None
        levels = dynamics.switches.common_levels(t, state)
        crossed = (levels > 0) != self._is_above
        self._is_above, distance = levels > 0, np.nan_to_num(np.abs(levels))
        self._excursion = np.where(crossed, self._excursion, np.fmax(self._excursion, distance))
        if not crossed.any():
            return None

        sizes = dynamics.switches.sizes(t, state)
        limits = min(self._options.tolerance, _LARGEST_LEAD) * sizes
        # Half a period of a parabolic swing, times its greatest slope, is four times its height.
        self._crossings[crossed] = np.where(self._excursion < limits / 4, self._crossings + 1, 0)[crossed]
        chatters = crossed & (self._crossings >= _CROSSINGS) & (widths == 0)
        half_periods = np.where(chatters, t - self._crossed_at, 0.0)
        self._excursion[crossed], self._crossed_at[crossed] = distance[crossed], t
        if not half_periods.any():
            return None

        warn(
            f"From t = {t:.6g} a rate switches on and off ever faster, every {half_periods.max():.2g}, "
            "and the simulation goes on with its average. The compartments that its flow joins lose "
            "a small, fading ripple, which can exceed the tolerance."
        )
        is_new = half_periods > 0
        widths = self._widened(widths, sizes * is_new)
        return dynamics.regularised(
            Regularisation(widths, lead_times + half_periods, lead_limits + limits * is_new)
        )

    def _widened(self, widths: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """With a new layer for each switch that has a size."""
        share = np.clip(_LAYER_SHARE * self._options.tolerance, *_LAYER_RANGE)
        return np.where(widths > 0, widths, sizes * share)
