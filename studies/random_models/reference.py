"""The textbook way: dense matrices, derivatives by complex steps, and one long course by LSODA."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

from .fluxes import is_flux, moved

_STEP = 1e-30
_TIMES = (300, 1000, 3000, 1e4, 3e4, 1e5, 1e6, 1e7)
_MOST_EVALUATIONS = 25_000


class Undecided(Exception):
    """The reference has no answer, as where its course does not come to rest."""


def _second_differences(cells):
    difference = np.diff(np.eye(cells), axis=0) * cells
    return difference.T @ difference


class Dense:
    def __init__(self, tables):
        self.tables, self.names = tables, tables["model"]["compartments"]
        self.infected = [self.names.index(name) for name in tables["model"]["infected"]]
        cells = tables.get("domain", {}).get("cells", [1])
        # A model that varies along x alone is solved on the line, with each wave along y as a loss.
        is_plane = len(cells) == 2 and np.prod(cells) <= 100
        self.waves = [0.0]
        if len(cells) == 2 and not is_plane:
            self.waves = np.linalg.eigvalsh(_second_differences(cells[1]))[[0, 1, 2, 3, 5, 8, 12, 20, -1]]
        self.cells = cells if is_plane else cells[:1]
        axes = np.meshgrid(*[(np.arange(n) + 0.5) / n for n in self.cells], indexing="ij")
        self.size = axes[0].size
        self.scope = {"cos": np.cos, "exp": np.exp, "where": np.where, "delay": lambda f, lag: f}
        self.scope |= {name: axis.ravel() for name, axis in zip("xy", axes, strict=False)}
        self.scope |= {name: self.field(text) for name, text in tables["parameters"].items()}
        self.start = np.array([self.field(tables["initial"][name]) for name in self.names])
        self.flows = []
        for text in tables["model"]["flows"]:
            route, rate = text.split(":")
            ends = [self.names.index(end.strip()) if end.strip() else None for end in route.split("->")]
            self.flows.append((*ends, compile(rate.strip().replace("^", "**"), "rate", "eval")))
        self.moves = self.movement(0.0)
        self.carried = {name: entry for name, entry in tables.get("movement", {}).items() if is_flux(entry)}

    def field(self, text):
        return eval(str(text).replace("^", "**"), self.scope) + np.zeros(self.size)

    def movement(self, wave):
        laplacian = _second_differences(self.cells[0]) + max(wave, 0) * np.eye(self.cells[0])
        if len(self.cells) == 2:
            across = np.kron(np.eye(self.cells[0]), _second_differences(self.cells[1]))
            laplacian = np.kron(laplacian, np.eye(self.cells[1])) + across
        entries = self.tables.get("movement", {})
        return np.array([self.law(entries.get(name), laplacian) for name in self.names])

    def law(self, entry, laplacian):
        if entry is None or is_flux(entry):
            return 0 * laplacian
        if entry["law"] == "jump":
            x, scale = self.scope["x"], self.tables["kernels"]["K"]["scale"]
            kernel = np.exp(-0.5 * (np.subtract.outer(x, x) / scale) ** 2)
            kernel /= scale * np.sqrt(2 * np.pi) * self.size
            return entry["rate"] * (kernel - np.diag(kernel.sum(axis=1)))
        if entry["law"] == "levy":
            levels, modes = np.linalg.eigh(laplacian)
            return -(modes * (entry["rate"] * levels * (levels > 1e-6)) ** entry["power"]) @ modes.T
        return -entry["rate"] * laplacian

    def reactions(self, state, flows=None):
        scope, result = dict(zip(self.names, state, strict=True)), np.zeros_like(state)
        for source, target, rate in self.flows if flows is None else flows:
            value = eval(rate, self.scope, scope)
            if source is not None:
                result[source] -= value
            if target is not None:
                result[target] += value
        return result

    def fluxes(self, state):
        scope, result = dict(zip(self.names, state, strict=True)), np.zeros_like(state)

        def evaluate(formula):
            return eval(str(formula), self.scope, scope) + 0 * state[0]

        for name, entry in self.carried.items():
            result[self.names.index(name)] = moved(
                entry, self.tables.get("edges", {}).get(name), scope[name], evaluate
            )
        return result

    def rates(self, state):
        return self.reactions(state) + self.fluxes(state) + np.einsum("kij,kj->ki", self.moves, state)

    def derivatives(self, state, flows=None):
        units = np.eye(len(state))[:, :, None]
        columns = [self.reactions(state + 1j * _STEP * unit, flows).imag / _STEP for unit in units]
        return np.block([[np.diag(column[row]) for column in columns] for row in range(len(state))])

    def jacobian(self, state, wave=0.0):
        whole = self.derivatives(state) + block_diag(*(self.movement(wave) if wave else self.moves))
        if self.carried:
            steps = np.eye(state.size).reshape(-1, *state.shape).swapaxes(0, 1)
            columns = self.fluxes(state[:, None] + 1j * _STEP * steps).imag / _STEP
            whole += columns.swapaxes(1, 2).reshape(whole.shape)
        return whole

    def end(self, start):
        """Where the course comes to rest. Compartments that are empty and stay so are left out."""
        live = start.any(axis=1)
        for _ in start:
            live |= self.reactions(np.outer(live, np.ones(self.size))).any(axis=1)
        kept, calls = np.repeat(live, self.size), iter(range(_MOST_EVALUATIONS))

        def whole(values):
            state = np.zeros(start.shape)
            state[live] = values.reshape(-1, self.size)
            return state

        def rates(t, values):
            if next(calls, None) is None:
                raise Undecided
            return self.rates(whole(values))[live].ravel()

        def jacobian(t, values):
            return self.jacobian(whole(values))[np.ix_(kept, kept)]

        state, t = start, 0
        for later in _TIMES:
            run = solve_ivp(
                rates, (t, later), state[live].ravel(), "LSODA", jac=jacobian, rtol=1e-7, atol=1e-30
            )
            before, state, t = state, whole(run.y[:, -1]), later
            if not run.success or state.min() < -1e-9:
                raise Undecided
            is_calm = np.abs(state - before).max() <= 1e-6 * max(state.max(), 1e-3 * start.max())
            if t > 3000 and is_calm and not (state > 1.01 * np.abs(before) + 1e-24).any():
                return state
        raise Undecided

    def in_transit(self):
        return 0.0

    def invasion(self):
        """R0 and the growth rate."""
        cured = self.start + self.in_transit()
        cured[0] += cured[self.infected].sum(axis=0)
        cured[self.infected] = 0
        free = self.end(cured)
        rows = np.repeat(np.isin(range(len(cured)), self.infected), self.size)
        new = [flow for flow in self.flows if flow[1] in self.infected and flow[0] not in self.infected]
        gains, whole = (
            part[np.ix_(rows, rows)] for part in (self.derivatives(free, new), self.jacobian(free))
        )
        r0 = np.abs(np.linalg.eigvals(np.linalg.solve(gains - whole, gains))).max()
        return r0, np.linalg.eigvals(whole).real.max(), free

    def eigenvalues(self, state):
        return np.concatenate([np.linalg.eigvals(self.jacobian(state, wave)) for wave in self.waves])
