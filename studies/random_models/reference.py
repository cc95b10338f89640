"""The equations the textbook way: dense matrices, and derivatives by complex steps."""

from functools import reduce

import numpy as np

from .fluxes import is_flux, moved
from .formulas import read_flow, rewrite_delays, substitute

_STEP = 1e-30
# The work that one answer may take, in evaluations of the rates of a small model.
_BUDGET = 15_000
# Roots count as unstable to the right of this, which passes the zeros of conserved totals.
MARGIN = 1e-4


class Undecided(Exception):
    """The reference has no answer, for the reason given."""


def _second_differences(cells):
    difference = np.diff(np.eye(cells), axis=0) * cells
    return difference.T @ difference


def _gaussian(cells, scale):
    x = (np.arange(cells) + 0.5) / cells
    return np.exp(-0.5 * (np.subtract.outer(x, x) / scale) ** 2) / (scale * np.sqrt(2 * np.pi) * cells)


class Dense:
    """A state has the axes compartment and cell, and may have a batch between them."""

    def __init__(self, tables):
        self.tables, self.names = tables, tables["model"]["compartments"]
        self.infected = [self.names.index(name) for name in tables["model"]["infected"]]
        self.order, self.work = tables["model"].get("time_order", 1), 0
        self.scope = {"cos": np.cos, "exp": np.exp, "where": np.where, "pi": np.pi}
        self._lay_out(tables.get("domain", {}), tables.get("kernels", {}))
        self.scope["K"] = lambda u: (u + np.zeros(self.size)) @ self.kernels["K"]
        for name, entry in tables["parameters"].items():
            if name not in ("season", "contact"):
                self.scope[name] = np.array(entry["values"]) if isinstance(entry, dict) else self.value(entry)
        self.start = self.state_of(tables["initial"])
        self.history = self.state_of(tables["initial"] | tables.get("history", {}))
        self.lags = [0.0]
        self.flows = [self.compiled(flow) for flow in tables["model"]["flows"]]
        self.moves = self.movement(0.0)
        self.carried = {name: entry for name, entry in tables.get("movement", {}).items() if is_flux(entry)}

    def _lay_out(self, domain, kernels):
        cells = domain.get("cells", [len(domain.get("patches", "1"))])
        # A model that varies along x alone is solved on the line, with each wave along y as a loss.
        is_plane = len(cells) == 2 and np.prod(cells) <= 100
        self.waves = [0.0]
        if len(cells) == 2 and not is_plane:
            self.waves = np.linalg.eigvalsh(_second_differences(cells[1]))[[0, 1, 2, 3, 5, 8, 12, 20, -1]]
        self.cells = cells if is_plane else cells[:1]
        axes = np.meshgrid(*[(np.arange(n) + 0.5) / n for n in self.cells], indexing="ij")
        self.size = axes[0].size
        self.scope |= {name: axis.ravel() for name, axis in zip("xy", axes, strict=False)}
        self.kernels = {
            name: np.array(entry["matrix"])
            if "matrix" in entry
            else reduce(np.kron, [_gaussian(n, entry["scale"]) for n in self.cells])
            for name, entry in kernels.items()
        }

    def value(self, formula, **names):
        return eval(str(formula).replace("^", "**"), self.scope, names)

    def state_of(self, formulas):
        return np.array([self.value(formulas[name]) + np.zeros(self.size) for name in self.names])

    def compiled(self, flow):
        """The rows of its ends, its code and its lag. Within the k-th delay, S is named S_k."""
        source, target, rate = read_flow(flow)
        used = [0.0]

        def renamed(formula, lag):
            used.append(float(self.value(lag)))
            if used[-1] not in self.lags:
                self.lags.append(used[-1])
            k = self.lags.index(used[-1])
            return substitute(formula, {name: f"{name}_{k}" for name in [*self.names, "t", "contact"]})

        rate = substitute(rate, {"season": self.tables["parameters"].get("season")})
        code = compile(rewrite_delays(rate, renamed), "rate", "eval")
        return *(self.names.index(end) if end else None for end in (source, target)), code, used[-1]

    def movement(self, wave):
        laplacian = _second_differences(self.cells[0]) + max(wave, 0) * np.eye(self.cells[0])
        if len(self.cells) == 2:
            across = np.kron(np.eye(self.cells[0]), _second_differences(self.cells[1]))
            laplacian = np.kron(laplacian, np.eye(self.cells[1])) + across
        entries = self.tables.get("movement", {})
        return np.array([self._law(entries.get(name), laplacian) for name in self.names])

    def _law(self, entry, laplacian):
        if entry is None or is_flux(entry):
            return 0 * laplacian
        if entry["law"] == "jump":
            kernel = self.kernels[entry["kernel"]]
            return entry["rate"] * (kernel.T - np.diag(kernel.sum(axis=1)))
        if entry["law"] == "levy":
            levels, modes = np.linalg.eigh(laplacian)
            return -(modes * (entry["rate"] * levels * (levels > 1e-6)) ** entry["power"]) @ modes.T
        return -entry["rate"] * laplacian

    def spend(self, work):
        self.work += work
        if self.work > _BUDGET:
            raise Undecided("too much work")

    def reactions(self, state, flows=None, moments=None):
        """`moments` has the time, the contact and the state at each lag. By default all are frozen at 0."""
        scope, result = {}, np.zeros_like(state)
        for k, (t, contact, past) in enumerate(moments or [(0.0, 1.0, state)] * len(self.lags)):
            suffix = f"_{k}" if k else ""
            scope |= {name + suffix: row for name, row in zip(self.names, past, strict=True)}
            scope |= {f"t{suffix}": t, f"contact{suffix}": contact}
        for source, target, rate, _ in self.flows if flows is None else flows:
            value = eval(rate, self.scope, scope)
            if source is not None:
                result[source] -= value
            if target is not None:
                result[target] += value
        return result

    def _fluxes(self, state):
        scope, result = dict(zip(self.names, state, strict=True)), np.zeros_like(state)
        for name, entry in self.carried.items():
            edges = self.tables.get("edges", {}).get(name)
            if edges and "drift" not in entry:
                raise Undecided("taxis at an open edge")
            result[self.names.index(name)] = moved(
                entry, edges, scope[name], lambda formula: self.value(formula, **scope) + 0 * state[0]
            )
        return result

    def rates(self, state, moments=None):
        self.spend(1 + 2 * len(self.carried))
        result = self.reactions(state, None, moments) + np.einsum("kij,kj->ki", self.moves, state)
        return result + self._fluxes(state) if self.carried else result

    def _differentiated(self, function, state):
        self.spend(2 + state.size**2 / 300)
        steps = np.eye(state.size).reshape(-1, *state.shape).swapaxes(0, 1)
        columns = function(state[:, None] + 1j * _STEP * steps).imag / _STEP
        return columns.swapaxes(1, 2).reshape(state.size, state.size)

    def derivatives(self, state, flows=None, t=0.0):
        """Those of the flows, as if no time passed in a delay."""
        return self._differentiated(
            lambda batch: self.reactions(batch, flows, [(t, 1.0, batch)] * len(self.lags)), state
        )

    def jacobian(self, state, flows=None, t=0.0, wave=0.0):
        whole = self.derivatives(state, flows, t)
        for row, move in enumerate(self.movement(wave) if wave else self.moves):
            block = slice(row * self.size, (row + 1) * self.size)
            whole[block, block] += move
        return whole + self._differentiated(self._fluxes, state) if self.carried else whole

    def flows_at(self, lag):
        return [flow for flow in self.flows if flow[3] == lag]

    def parts(self, state):
        """The Jacobian, by lag."""
        delayed = {lag: self.derivatives(state, self.flows_at(lag)) for lag in self.lags[1:]}
        return {0.0: self.jacobian(state, self.flows_at(0.0))} | delayed

    def in_transit(self, past):
        """Those who are in no compartment after a constant past, by where they will arrive."""
        births = {lag: [flow for flow in self.flows_at(lag) if flow[0] is None] for lag in self.lags}
        return sum(lag * self.reactions(past, flows) for lag, flows in births.items())

    def eigenvalues(self, state):
        values = []
        for wave in self.waves:
            self.work = 0
            values.append(np.linalg.eigvals(self.jacobian(state, wave=wave)))
        return np.concatenate(values)

    def unstable_roots(self, state):
        """Those of det(λ − J0) right of the margin, less the turns of det Δ(λ) / det(λ − J0) along it."""
        if state.size > 70:
            raise Undecided("too many roots")
        parts = self.parts(state)
        levels, one = np.linalg.eigvals(parts[0.0]), np.eye(state.size)

        def phase(frequency):
            root = MARGIN + 1j * frequency
            whole = root * one - sum(np.exp(-root * lag) * part for lag, part in parts.items())
            return np.linalg.slogdet(whole)[0] / np.exp(1j * np.angle(root - levels).sum())

        def turn(low, high, first, last):
            if abs(np.angle(last / first)) < 0.7 or high - low < 1e-9:
                return np.angle(last / first)
            between = phase(middle := (low + high) / 2)
            return turn(low, middle, first, between) + turn(middle, high, between, last)

        grid = np.concatenate(
            [[0], np.geomspace(1e-5, 0.05, 60), np.arange(0.07, 6, 0.02), np.geomspace(6, 3e3, 250)]
        )
        phases = list(map(phase, grid))
        turns = sum(map(turn, grid, grid[1:], phases, phases[1:]))
        return round((levels.real > MARGIN).sum() - turns / np.pi)
