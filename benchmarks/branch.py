"""A bifurcation diagram, beside a continuation script written with SciPy for this one model.

python -m benchmarks.branch
"""

import time

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import eigs, eigsh, splu

import epifield as ef

from .common import header, machine, row

LOW, HIGH, STEP = 0.3, 2.0, 0.04


def ours(name, cells, vary="beta", between=(LOW, HIGH)):
    scenario = ef.load(name)
    side = scenario.to_dict()["domain"]["x"]
    settings = {"domain.cells": cells} | ({"domain.y": side} if len(cells) == 2 else {})
    return ef.branch(scenario.set(settings), vary, between)


def laplacian(cells):
    def line(n):
        difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) * n
        return -difference.T @ difference

    return line(cells[0]) if len(cells) == 1 else sparse.kronsum(line(cells[1]), line(cells[0]))


class Script:
    """The example `backward`. Its unknowns are S, I and beta."""

    def __init__(self, cells):
        self.n, self.lap = np.prod(cells), laplacian(cells).tocsc()
        x = np.repeat((np.arange(cells[0]) + 0.5) / cells[0], self.n // cells[0])
        self.shape = 1 + 0.3 * np.cos(np.pi * x)
        self.weights = np.append(np.full(2 * self.n, 1 / self.n), 1 / (HIGH - LOW) ** 2)

    def linearised(self, u):
        """The rates, and their derivatives by the state and by beta."""
        S, I, beta = u[: self.n], u[self.n : -1], u[-1]
        flow = beta * self.shape * S * I - 0.2 * I - I / (1 + 10 * I)
        by_s = sparse.diags_array(beta * self.shape * I)
        by_i = sparse.diags_array(beta * self.shape * S - 0.2 - 1 / (1 + 10 * I) ** 2)
        jacobian = sparse.block_array([[0.2 * self.lap - by_s, -by_i], [by_s, 0.1 * self.lap + by_i]])
        rates = np.append(0.2 * self.lap @ S - flow, 0.1 * self.lap @ I + flow)
        return rates, jacobian.tocsc(), np.append(-self.shape * S * I, self.shape * S * I)

    def factorised(self, jacobian, shift):
        return splu((jacobian - shift * sparse.eye_array(2 * self.n)).tocsc(), permc_spec="MMD_AT_PLUS_A")

    def corrected(self, u, tangent):
        """The chord method with block elimination. Gives the point and its tangent."""
        normal, u = self.weights * tangent, u.copy()
        for iteration in range(30):
            rates, jacobian, by_beta = self.linearised(u)
            if iteration % 3 == 0:
                lu = self.factorised(jacobian, 1e-6)
                drift = np.append(-lu.solve(by_beta), 1)
            step = np.append(-lu.solve(rates), 0)
            step -= drift * (normal @ step) / (normal @ drift)
            u += step
            u[:-1] /= u[:-1].sum() / self.n
            if np.abs(step).max() < 1e-6:
                return u, drift * np.sign(normal @ drift) / np.sqrt(self.weights @ drift**2)
        raise RuntimeError("no convergence")

    def is_stable(self, u):
        lu = self.factorised(jacobian := self.linearised(u)[1], 1.0)
        inverse = sparse.linalg.LinearOperator(jacobian.shape, lu.solve)
        return eigs(jacobian, 3, sigma=1.0, OPinv=inverse, tol=1e-8)[0].real.max() < 1e-6

    def diagram(self):
        loss = 1.2 * sparse.eye_array(self.n) - 0.1 * self.lap
        values, vectors = eigsh(loss.tocsc(), 1, sparse.diags_array(self.shape).tocsc(), sigma=0)
        mode = vectors[:, 0] / vectors[:, 0].mean()
        tangent = np.concatenate([-mode, mode, [0]])
        u, tangent = self.corrected(
            np.concatenate([np.ones(self.n), np.zeros(self.n), values]) + 1e-3 * tangent, tangent
        )
        folds, stable, step = [], [], STEP / 10
        while u[-1] < HIGH:
            new, onward = self.corrected(u + step * tangent, tangent)
            if onward[-1] * tangent[-1] < 0:
                folds.append(self.fold(u, tangent, step))
            u, tangent, step = new, onward, min(1.5 * step, STEP)
            stable.append(self.is_stable(u))
        assert stable[-1] and not stable[0]
        return values[0], folds[0]

    def fold(self, u, tangent, step):
        at = brentq(lambda s: self.corrected(u + s * tangent, tangent)[1][-1], 0, step, xtol=1e-5)
        return self.corrected(u + at * tangent, tangent)[0][-1]


def cpu(work):
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def main():
    print(machine())
    ours("backward", [4])
    header("Diagram", "Cells", "Points", "CPU seconds", "Target", "SciPy script", "Critical values differ by")
    for label, cells, target in (("400", [400], 5), ("128²", [128, 128], 120)):
        seconds, result = cpu(lambda cells=cells: ours("backward", cells))
        peer, values = cpu(lambda cells=cells: Script(cells).diagram())
        gap = np.abs(np.divide(result.critical["transcritical"] + result.critical["fold"], values) - 1).max()
        row("`backward`", label, points(result), seconds, target, peer, f"{gap:.0e}")
    for label, cells, target in (("400", [400], 5), ("128²", [128, 128], 120)):
        seconds, result = cpu(lambda cells=cells: ours("turing", cells, "d_S", (2, 6)))
        row("`turing`", label, points(result), seconds, target, "", "")


def points(result):
    return sum(len(curve.values) for curve in result.branches)


if __name__ == "__main__":
    main()
