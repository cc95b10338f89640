"""The reference's reproduction numbers, growth rates and speeds."""

import copy

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import brentq, minimize_scalar

from .courses import course, rest
from .reference import Dense, Undecided


def _radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def _without(dense, removed):
    """The start with these infected put back, vectors among vectors."""
    state = dense.start.copy()
    for name in removed:
        row = dense.names.index(name)
        state[dense.names.index("U" if name == "W" else "S")] += state[row]
        state[row] = 0
    return state


def disease_free(model, dense):
    if model.has("memory") and model.has("threshold hosts"):
        raise Undecided("a basin under memory")
    start = _without(dense, model.infected)
    start[0] += dense.in_transit(dense.history).sum(axis=0)
    # Fixed protection holds a multiple of S in transit. As an inertia, that keeps the right total.
    healthy = np.ones(start.shape)
    healthy[dense.infected] = 0
    inertia = 1 + dense.in_transit(healthy)
    return rest(dense, start / inertia, inertia)


def resident(model, dense, invader):
    if model.has("delays", "memory", "seasons", "pulses"):
        raise Undecided("a resident with delays, memory or a period")
    (name,) = set(model.strains) - {invader}
    row, hosts = dense.names.index(name), _without(dense, model.infected)

    def after_outbreak(share):
        start = hosts.copy()
        start[0], start[row] = (1 - share) * hosts[0], share * hosts[0]
        return rest(dense, start)

    # Whoever was seeded, it starts as a few. If those die out, it may last from many.
    few = after_outbreak(1e-6)
    if few[row].max() > 1e-9 * hosts.max():
        return few
    many = after_outbreak(0.7)
    return many if many[row].max() > 1e-9 * hosts.max() else few


def _block(dense, members):
    rows = np.repeat(np.isin(dense.names, members), dense.size)
    return np.ix_(rows, rows)


def _gains(dense, state, t=0.0):
    new = [flow for flow in dense.flows if flow[1] in dense.infected and flow[0] not in dense.infected]
    return dense.derivatives(state, new, t)


def _rightmost_root(parts):
    """The real root of a characteristic equation whose delayed parts are not negative."""

    def excess(rate):
        return np.linalg.eigvals(sum(np.exp(-rate * lag) * p for lag, p in parts.items())).real.max() - rate

    undelayed = excess(0.0)
    if len(parts) == 1:
        return undelayed
    return brentq(excess, min(undelayed, 0) - 1e-6, max(undelayed, 0) + 1e-6)


def reproduction(model, dense, state, members):
    """The reproduction number of these infected at a steady state, and their growth rate."""
    block = _block(dense, members)
    gains = _gains(dense, state)[block]
    if model.has("fixed period"):
        rate, lag = _radius(gains), dense.value(model.illness.lag)
        r0 = rate * dense.value(model.illness.duration)
        if rate * lag <= 1.001:
            # The equation of I then has a root of its own, at minus the death rate, right of the true one.
            return r0, None
        net = brentq(lambda z: rate * -np.expm1(-z * lag) / z - 1, 1e-9, 2 * rate)
        return r0, net - model.death
    parts = {lag: part[block] for lag, part in dense.parts(state).items()}
    return _radius(np.linalg.solve(gains - sum(parts.values()), gains)), _rightmost_root(parts)


def periodic_hosts(model, dense):
    """The disease-free course over one period of the pulses."""
    if model.has("delays"):
        raise Undecided("delays with a period")
    state, earlier = _without(dense, model.infected), None
    while True:
        at = course(dense, state, model.period, only_repeating=True)
        change = at(model.period) - state
        if np.abs(change).max() < 1e-9 * dense.start.max():
            return at
        state = state + change
        # Aitken's extrapolation, once a single mode is left.
        if earlier is not None:
            ratio = np.vdot(change, earlier) / np.vdot(earlier, earlier)
            if 0 < ratio < 0.99 and np.abs(change - ratio * earlier).max() < 1e-3 * np.abs(change).max():
                state, change = np.maximum(state + change * ratio / (1 - ratio), 0), None
        earlier = change


def periodic_reproduction(model, dense, hosts, members):
    """R0 and the growth rate, from the monodromy matrix."""
    if model.has("delays"):
        raise Undecided("delays with a period")
    block, period = _block(dense, members), model.period
    nodes = period * (1 - np.cos(np.pi * (np.arange(24) + 0.5) / 24)) / 2
    pairs = [[_gains(dense, hosts(t), t)[block], dense.jacobian(hosts(t), t=t)[block]] for t in nodes]
    matrices, size = BarycentricInterpolator(nodes, pairs), len(pairs[0][0])
    pulses = [flow for event in dense.tables.get("events", []) if "every" in event for flow in event["flows"]]
    jump = np.eye(size) + dense.derivatives(hosts(0), list(map(dense.compiled, pulses)))[block]

    def growth(log_r0):
        def rates(t, values):
            dense.spend(1)
            gains, whole = matrices(t)
            return ((whole + np.expm1(-log_r0) * gains) @ values.reshape(size, size)).ravel()

        run = solve_ivp(rates, (0, period), np.eye(size).ravel(), "DOP853", rtol=1e-8, atol=1e-14)
        return np.log(_radius(jump @ run.y[:, -1].reshape(size, size))) / period

    gains, whole = np.mean(pairs, axis=0)
    guess = np.log(_radius(np.linalg.solve(gains - whole, gains)))
    if not np.isfinite(guess) or growth(guess - 1) * growth(guess + 1) > 0:
        raise Undecided("no bracket for a periodic R0")
    return np.exp(brentq(growth, guess - 1, guess + 1, xtol=1e-7)), growth(0.0)


def linear_speed(model):
    """The least of s(λ)/λ in an even medium, towards larger x, for the fastest strain."""
    if model.period:
        raise Undecided("a front with a period")
    tables = {key: copy.deepcopy(model.tables[key]) for key in ("model", "parameters", "initial")}
    dense = Dense(tables | {"kernels": {"K": {"matrix": [[1.0]]}}})
    dense.history[dense.infected] = 0
    free, speeds = disease_free(model, dense), [0.0]

    def growth(decay, members):
        dense.work, spread = 0, np.exp((model.tables["kernels"]["K"]["scale"] * decay) ** 2 / 2)
        dense.kernels["K"] = np.array([[spread]])
        for name in members:
            entry = model.tables["movement"].get(name, {"law": "fick", "rate": 0})
            moved = entry["rate"] * (spread - 1 if entry["law"] == "jump" else decay**2)
            dense.moves[dense.names.index(name)] = moved + float(entry.get("drift", 0)) * decay
        block = _block(dense, members)
        return _rightmost_root({lag: part[block] for lag, part in dense.parts(free).items()})

    growing = [members for members in model.strains.values() if growth(0.0, members) > 0]
    for members in growing:
        laws = [model.tables["movement"].get(name, {}).get("law") for name in members]
        if "levy" in laws:
            return np.inf
        if not any(laws) and not model.has("kernel"):
            speeds.append(0.0)
            continue
        # A kernel's transform overflows at steep decays, where the least speed never lies.
        steepest = 30 if "jump" in laws or model.has("kernel") else 3000
        least = minimize_scalar(
            lambda z, members=members: growth(np.exp(z), members) / np.exp(z),
            bounds=np.log([1e-3, steepest]),
            options={"xatol": 1e-5},
        )
        speeds.append(least.fun)
    return max(speeds[1:], default=0.0)
