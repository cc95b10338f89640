"""The reference's courses: LSODA by the method of steps, and product integration for Caputo's derivative."""

from bisect import bisect_right
from itertools import pairwise
from math import gamma

import numpy as np
from scipy.integrate import solve_ivp

from .reference import Undecided

_RESTS = (300, 1000, 3000, 1e4, 3e4, 1e5, 1e6, 1e7)


def _firings(dense, end, only_repeating):
    found = []
    for event in dense.tables.get("events", []):
        if "every" in event:
            found += [(t, event) for t in np.arange(event["every"], end + 1e-9, event["every"])]
        elif not only_repeating:
            found += [(t, event) for t in np.atleast_1d(event["at"]) if t <= end]
    return sorted(found, key=lambda firing: firing[0])


def _contact(firings, t):
    values = [event["set"]["contact"] for time, event in firings if "set" in event and time <= t]
    return values[-1] if values else 1.0


def course(dense, start, end, only_repeating=False):
    """The state as a function of time. At an event it is the state afterwards."""
    firings, starts, pieces = _firings(dense, end, only_repeating), [], []
    jumps = [0, *(t for t, _ in firings)]
    stops = {end, *(t + lag for t in jumps for lag in dense.lags)}
    stops |= set(np.arange(0, end, min(dense.lags[1:], default=end)))
    stops = np.unique(np.round([t for t in stops if t <= end], 10))

    def at(t):
        if t < 0 or not pieces:
            return dense.history
        return pieces[bisect_right(starts, t + 1e-12) - 1](t).reshape(start.shape)

    def rates(t, values, low, high):
        # Within a piece each lag looks at one side of every jump.
        t, now = min(max(t, low + 1e-9), high - 1e-9), values.reshape(start.shape)
        moments = [(t - lag, _contact(firings, t - lag), at(t - lag) if lag else now) for lag in dense.lags]
        return dense.rates(now, moments).ravel()

    def jacobian(t, values, low, high):
        return dense.jacobian(values.reshape(start.shape), dense.flows_at(0.0), t)

    state = start
    for span in pairwise(stops):
        options = {"args": span, "jac": jacobian, "dense_output": True, "rtol": 1e-9, "atol": 1e-20}
        run = solve_ivp(rates, span, state.ravel(), "LSODA", **options)
        if not run.success:
            raise Undecided("LSODA failed")
        starts.append(span[0])
        pieces.append(run.sol)
        state = run.y[:, -1].reshape(start.shape)
        for t, event in firings:
            if abs(t - span[1]) < 1e-9:
                state = state + dense.reactions(state, [dense.compiled(f) for f in event.get("flows", [])])
    starts.append(stops[-1])
    pieces.append(lambda t: state)
    return at


def _product_trapezoid(dense, end, steps):
    """The implicit rule, on a mesh that is graded towards the singularity at 0."""
    order, shape = dense.order, dense.start.shape
    t = end * np.linspace(0, 1, steps + 1) ** (1.5 / order)

    def rates(values):
        return dense.rates(values.reshape(shape)).ravel()

    state = dense.start.ravel()
    slopes = [rates(state)]
    for n in range(1, steps + 1):
        age, widths = t[n] - t[: n + 1], np.diff(t[: n + 1])
        means = -np.diff(age ** (order + 1)) / widths / gamma(order + 2)
        weights = np.append(0, means) - np.append(means, 0)
        weights[0] += age[0] ** order / gamma(order + 1)
        known = dense.start.ravel() + weights[:-1] @ np.array(slopes)
        inverse = np.linalg.inv(np.eye(state.size) - weights[-1] * dense.jacobian(state.reshape(shape)))
        for _ in range(3):
            state = state + inverse @ (known + weights[-1] * rates(state) - state)
        slopes.append(rates(state))
    return state.reshape(shape)


def with_memory(dense, end):
    """The state at a time before any event, by Richardson's extrapolation."""
    if _firings(dense, end, False):
        raise Undecided("an event under memory")
    coarse, fine = (_product_trapezoid(dense, end, steps) for steps in (100, 200))
    if (np.abs(fine - coarse).max(axis=1) > 1e-3 * np.abs(fine).max(axis=1)).any():
        raise Undecided("too fast for the mesh")
    return fine + (fine - coarse) / 3


def is_at_rest(before, state, size, tolerance=1e-6):
    """Nothing changes, and no trace is growing."""
    is_calm = np.abs(state - before).max() <= tolerance * max(state.max(), 1e-3 * size)
    return is_calm and not (state > 1.01 * np.abs(before) + 1e-200).any()


def rest(dense, start, inertia=1.0):
    """Where the course comes to rest, without delays or events. What is empty and stays so is left out."""
    live = start.any(axis=1)
    for _ in start:
        live |= dense.reactions(np.outer(live, np.ones(dense.size))).any(axis=1)
    kept = np.repeat(live, dense.size)
    inertia = np.broadcast_to(inertia, start.shape)[live].ravel()

    def whole(values):
        state = np.zeros(start.shape)
        state[live] = values.reshape(-1, dense.size)
        return state

    def rates(t, values):
        return dense.rates(whole(values))[live].ravel() / inertia

    def jacobian(t, values):
        return dense.jacobian(whole(values))[np.ix_(kept, kept)] / inertia[:, None]

    state, t = start, 0
    for later in _RESTS:
        run = solve_ivp(rates, (t, later), state[live].ravel(), "LSODA", jac=jacobian, rtol=1e-7, atol=1e-30)
        before, state, t = state, whole(run.y[:, -1]), later
        if not run.success or state.min() < -1e-9:
            break
        if t > 3000 and is_at_rest(before + 1e-24, state, start.max()):
            return state
    raise Undecided("the course does not come to rest")
