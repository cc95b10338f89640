"""A front's speed in words."""

from ...analysis.fronts.speed import AGREEMENT, Speed
from ...space.grid import AXES


def heading(result: Speed) -> str:
    """Where the front goes."""
    axis = int(abs(result.direction).argmax())
    if abs(along := result.direction[axis]) == 1:
        return f"towards {'larger' if along > 0 else 'smaller'} {AXES[axis]}"
    return f"along ({', '.join(f'{part:.3g}' for part in result.direction)})"


def speed_lines(result: Speed) -> list[str]:
    if result.speed is None:
        causes = " and ".join(result._heavy_tails)
        return [
            "The front accelerates, and has no speed",
            f"  That is the work of {causes}.",
            *_distances(result),
        ]
    if result.growth_rate <= 0:
        lines = ["Speed = 0", "  A small outbreak dies out, so nothing pulls a front."]
    else:
        lines = [f"Speed = {result.speed:.6g} {heading(result)}"]
        lines.append(
            f"  This is the linear speed in the {result.medium} medium, at which the leading edge falls as "
            f"exp(-{result.decay:.5g} × distance)."
            if result.decay
            else "  While few, the infected neither diffuse nor reach other places: only drift carries them."
        )
        if result.speed < 0:
            lines.append("  It is negative: the drift washes the infection back.")
    if result.error is not None:
        lines.append(f"  The error due to the grid is about {result.error:.1g}.")
    return lines + _comparison(result, result.speed)


def _comparison(result: Speed, linear: float) -> list[str]:
    if result.measured is None:
        return []
    line = f"  A simulated front moves at {result.measured:.4g}."
    if result.measured < 0 and result.growth_rate <= 0 and not result.pushed:
        return [f"{line} It retreats: the infection holds on behind it, but loses ground."]
    if result.pushed:
        return [f"{line} It is pushed: the many infected behind its edge drive it faster."]
    lags_behind = linear > 0 and result.measured < (1 - 2 * AGREEMENT) * linear
    if result.pushed is None or lags_behind or result.growth_rate <= 0:
        return [line]
    return [f"{line} It is pulled by its leading edge."]


def _distances(result: Speed) -> list[str]:
    if (front := result._front) is None:
        return []
    marks = [len(front.times) * k // 4 - 1 for k in (2, 3, 4)]
    places = ", ".join(f"{front.positions[k]:.3g} at t = {front.times[k]:.3g}" for k in marks)
    return [f"  A simulated front has come {places}."]
