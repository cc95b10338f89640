"""Our GMRES and LOBPCG against SciPy's, on the preconditioned operators that real questions hand them.

python -m benchmarks.krylov

Times are CPU seconds on one thread, the least of three runs, summed over the solves of each question.
"""

import time
import warnings
from unittest.mock import patch

import numpy as np
from scipy.sparse import linalg as scipy_linalg
from threadpoolctl import threadpool_limits

import epifield as ef
from epifield.solvers import krylov

from .common import header, machine, row, workload
from .growth import sis

REPEATS = 3
# Solves that are timed in each question. The others only run.
MOST_SOLVES = 40


def race(*works):
    """The least CPU time of each. They take turns, so that a busy spell slows all alike."""
    times = np.empty((REPEATS, len(works)))
    for repeat, which in np.ndindex(times.shape):
        began = time.process_time()
        works[which]()
        times[repeat, which] = time.process_time() - began
    return times.min(axis=0)


def wrapped(function, size):
    """SciPy may hand over a column, where our operators take flat vectors."""
    return scipy_linalg.LinearOperator((size, size), lambda vector: function(vector.ravel()), dtype=float)


def compare_gmres(name, question):
    """Both get the same tolerance and restart length."""
    found = []

    def both(operator, right, tolerance, most):
        solution = krylov.gmres(operator, right, tolerance, most)
        if solution is None or not right.any() or len(found) == MOST_SOLVES:
            return solution
        length = krylov.restart_length(right.size, most)
        options = {"rtol": tolerance, "restart": length, "maxiter": -(-most // length)}
        matrix, statuses = wrapped(operator, right.size), []
        times = race(
            lambda: krylov.gmres(operator, right, tolerance, most),
            lambda: statuses.append(scipy_linalg.gmres(matrix, right, **options)[1]),
        )
        # A failure of SciPy's is counted, and its time is not.
        found.append((right.size, *(times * (statuses[0] == 0)), statuses[0] != 0))
        return solution

    with patch("epifield.system.algebra.shifted.gmres", both):
        question()
    _, ours, theirs, failures = np.sum(found, axis=0)
    row(name, found[-1][0], len(found), ours, theirs, theirs / ours, int(failures))


def compare_lobpcg(name, scenario):
    """SciPy's cannot rebuild a preconditioner as it goes, so both get the one that ours ended with.

    Their stopping rules differ, so SciPy's is given the fewest iterations that make its value as good.
    """
    found = []

    def both(gain, loss, precondition, start, tolerance, most):
        pair = krylov.lobpcg(gain, loss, precondition, start, tolerance, most)
        gains, losses, inverse = (wrapped(f, start.size) for f in (gain.__mul__, loss, precondition.solve))

        def ours():
            return krylov.lobpcg(gain, loss, lambda r, *_: precondition.solve(r), start, tolerance, most)

        def theirs(iterations):
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                column = start[:, None].copy()
                return scipy_linalg.lobpcg(gains, column, losses, inverse, tol=1e-14, maxiter=iterations)[0]

        goal = ours().value * (1 - tolerance**2)
        needed = 1
        while theirs(needed) < goal and needed < most:
            needed *= 2
        too_few = needed // 2
        while needed - too_few > 1:
            middle = (needed + too_few) // 2
            too_few, needed = (middle, needed) if theirs(middle) < goal else (too_few, middle)
        found.append((start.size, *race(ours, lambda: theirs(needed)), needed >= most))
        return pair

    with patch("epifield.system.algebra.pencil.lobpcg", both):
        ef.r0(scenario)
    _, ours, theirs, failures = np.sum(found, axis=0)
    row(name, found[-1][0], len(found), ours, theirs, theirs / ours, int(failures))


def main():
    print(machine())
    columns = ("Unknowns", "Solves", "Ours", "SciPy", "Ratio", "SciPy failed")
    header("GMRES", *columns)
    compare_gmres("Equilibrium, jump", lambda: ef.equilibrium(sis("jump", [48, 48])))
    compare_gmres("Equilibrium, levy", lambda: ef.equilibrium(sis("levy", [100, 100])))
    with_memory = sis("levy", [64, 64]).set({"model.time_order": 0.8, "time.save": [0, 0.1]})
    compare_gmres("Simulation, levy with memory", lambda: ef.simulate(with_memory, tol=1e-3))
    fast = sis("fick", [24, 24]).set({"movement.I.rate": 1e6})
    compare_gmres("Equilibrium, fast diffusion", lambda: ef.equilibrium(fast))
    header("LOBPCG", *columns)
    for law in ("fick", "jump", "levy"):
        compare_lobpcg(f"R0, {law}", sis(law, [300, 300]))
    compare_lobpcg("R0, disc", workload("r0").set({"domain.cells": 400}))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
