"""The random models with a latent period, and some with a fixed time of immunity.

The reference follows the course by the method of steps, and counts unstable roots by the argument principle.
"""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.optimize import brentq

import epifield as ef

from .generator import random_model
from .reference import Dense
from .trial import compare_r0, differ, judge

# The reference takes thousands of determinants, so grids stay small.
_MOST_CELLS = 30
# Roots count as unstable to the right of this, which passes the zeros of conserved totals.
_MARGIN = 1e-4


def _has_reference(tables):
    """Small, and with plain laws: those are the entries that name a kernel."""
    is_plain = all("kernel" in entry for entry in tables.get("movement", {}).values())
    return is_plain and np.prod(tables.get("domain", {}).get("cells", 1)) <= _MOST_CELLS


def delayed_model(seed):
    candidates = (random_model(1000 * seed + k) for k in itertools.count())
    tables = next(filter(_has_reference, candidates))
    random, infected, flows = np.random.default_rng(seed), tables["model"]["infected"], []
    latent, immune = np.round(np.exp(random.uniform(np.log([0.3, 1]), np.log([3, 12]))), 2)
    is_immune = random.random() < 0.6
    for text in tables["model"]["flows"]:
        route, rate = text.split(": ")
        source, target = (end.strip() for end in route.split("->"))
        lag = latent if target in infected and source not in infected else None
        lag = immune if is_immune and source in infected and target == "S" else lag
        flows += [f"{source} ->: {rate}", f"-> {target}: delay({rate}, {lag})"] if lag else [text]
    tables["model"]["flows"] = flows
    return tables | {"time": {"save": [0, 8]}}


class Delayed(Dense):
    def __init__(self, tables):
        super().__init__(tables)
        self.by_lag = {0.0: []}
        for text, flow in zip(tables["model"]["flows"], self.flows, strict=True):
            lag = float(text.rpartition(",")[2][:-1]) if "delay(" in text else 0.0
            self.by_lag.setdefault(lag, []).append(flow)

    def in_transit(self):
        return sum(lag * self.reactions(self.start, flows) for lag, flows in self.by_lag.items())

    def parts(self, state):
        found = {lag: self.derivatives(state, flows) for lag, flows in self.by_lag.items()}
        return found | {0.0: found[0.0] + block_diag(*self.moves)}

    def course(self, end):
        pieces, state, shortest = [], self.start.ravel(), sorted(self.by_lag)[1]

        def past(t):
            piece = pieces[min(int(t / shortest), len(pieces) - 1)] if t > 0 and pieces else None
            return self.start if piece is None else piece(t).reshape(self.start.shape)

        def rates(t, values):
            now = values.reshape(self.start.shape)
            terms = [self.reactions(past(t - lag) if lag else now, f) for lag, f in self.by_lag.items()]
            return (sum(terms) + np.einsum("kij,kj->ki", self.moves, now)).ravel()

        def jacobian(t, values):
            return self.parts(values.reshape(self.start.shape))[0.0]

        for span in itertools.pairwise([*np.arange(0, end - 1e-9, shortest), end]):
            run = solve_ivp(
                rates, span, state, "LSODA", dense_output=True, jac=jacobian, rtol=1e-8, atol=1e-18
            )
            pieces.append(run.sol)
            state = run.y[:, -1]
        return state.reshape(self.start.shape)

    def invasion(self):
        r0, undelayed, free = super().invasion()
        rows = np.repeat(np.isin(range(len(free)), self.infected), self.size)
        parts = {lag: part[np.ix_(rows, rows)] for lag, part in self.parts(free).items()}

        def excess(rate):
            return (
                np.linalg.eigvals(sum(np.exp(-rate * lag) * p for lag, p in parts.items())).real.max() - rate
            )

        return r0, brentq(excess, min(undelayed, 0) - 1e-6, max(undelayed, 0) + 1e-6), free

    def unstable_roots(self, state):
        """Those of det(λ − J0) right of the margin, less the turns of det Δ(λ) / det(λ − J0) along it."""
        parts = self.parts(state)
        levels, one = np.linalg.eigvals(parts[0.0]), np.eye(state.size)

        def phase(frequency):
            root = _MARGIN + 1j * frequency
            whole = root * one - sum(np.exp(-root * lag) * part for lag, part in parts.items())
            return np.linalg.slogdet(whole)[0] / np.exp(1j * np.angle(root - levels).sum())

        def turn(low, high, first, last):
            if abs(np.angle(last / first)) < 0.7 or high - low < 1e-9:
                return np.angle(last / first)
            between = phase(middle := (low + high) / 2)
            return turn(low, middle, first, between) + turn(middle, high, between, last)

        grid = np.concatenate(
            [[0], np.geomspace(1e-5, 0.05, 60), np.arange(0.07, 3, 0.02), np.geomspace(3, 3e3, 150)]
        )
        phases = list(map(phase, grid))
        turns = sum(map(turn, grid, grid[1:], phases, phases[1:]))
        return round((levels.real > _MARGIN).sum() - turns / np.pi)


def _course(scenario, dense, unchecked):
    result, expected = ef.simulate(scenario, tol=1e-6), dense.course(8)
    pairs = zip(dense.names, expected, strict=True)
    return [text for name, row in pairs for text in differ(name, result[name].values[-1].ravel(), row, 1e-9)]


def _equilibrium(scenario, dense, unchecked):
    result = ef.equilibrium(scenario)
    state = np.array([result.fields[name].values.ravel() for name in dense.names])
    wrong, parts = differ("the residual", dense.rates(state), 0.0, 1e-2), dense.parts(state)
    for root in result.eigenvalues[:2]:
        values = np.linalg.eigvals(sum(np.exp(-root * lag) * part for lag, part in parts.items()))
        wrong += differ("a root's error", np.abs(values - root).min(), 0.0, 10 * abs(root))
    is_marginal = len(result.eigenvalues) and 0 < result.eigenvalues[0].real < _MARGIN
    if not is_marginal and result.stable != ((count := dense.unstable_roots(state)) == 0):
        wrong.append(f"stable is {result.stable}, and {count} roots are unstable")
    if not any("land" in text for text in dense.tables["model"]["flows"]):
        held = state + sum(lag * dense.reactions(state, flows) for lag, flows in dense.by_lag.items())
        wrong += differ("the total", held.sum(), (dense.start + dense.in_transit()).sum())
    return wrong


def delayed_trial(seed):
    tables = delayed_model(seed)
    return judge(ef.Scenario(**tables), Delayed(tables), (_course, compare_r0, _equilibrium))
