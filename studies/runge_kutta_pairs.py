"""Derive the two explicit pairs of epifield/solvers/ode/pairs.py, and compare them with the stored ones.

    python studies/runge_kutta_pairs.py

Each pair has six stages, and a seventh that is the next step's first. Its stability polynomial is fixed
first. The tableau then solves Butcher's order conditions and has that polynomial. That leaves a family, in
which the leading error is made least. The search here starts from random tableaux and from the stored one.

The polynomials are reproduced, and a solution lies within 2e-6 of each stored tableau. But the search does
not single those out: it finds others, far from them, whose leading errors are a third and a tenth smaller.
The error estimates are checked, not derived. A run takes a minute or two.
"""

import math
from collections import Counter
from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import optimize

from epifield.solvers.ode.pairs import ACCURATE, EVALUATIONS, STABILISED, Pair

#: Stiff modes must shrink to this or less in a step. A mode counts as stiff from h × rate = `STIFF` on.
DAMPING, STIFF = 0.8, 0.3
#: Larger coefficients magnify round-off. The stored pairs keep within this.
LARGEST = 5.0
STARTS = 6
_BELOW = np.tril_indices(EVALUATIONS + 1, -1)

Tree = tuple["Tree", ...]


@cache
def trees(order: int) -> list[Tree]:
    """The rooted trees with this many nodes, each as the sorted tuple of its root's subtrees."""
    if order == 1:
        return [()]
    grafts = (
        (*rest, branch) for size in range(1, order) for branch in trees(size) for rest in trees(order - size)
    )
    return sorted({tuple(sorted(tree)) for tree in grafts})


def nodes(tree: Tree) -> int:
    return 1 + sum(map(nodes, tree))


@cache
def density(tree: Tree) -> int:
    return nodes(tree) * math.prod(map(density, tree))


@cache
def symmetry(tree: Tree) -> int:
    return math.prod(math.factorial(n) * symmetry(branch) ** n for branch, n in Counter(tree).items())


def stage_weights(tableau: np.ndarray, tree: Tree) -> np.ndarray:
    return math.prod(
        (tableau @ stage_weights(tableau, branch) for branch in tree), start=np.ones(len(tableau))
    )


def defects(tableau: np.ndarray, order: int) -> np.ndarray:
    """The coefficients of the local error's terms of this order. The order conditions make them 0."""
    return np.array(
        [(tableau[-1] @ stage_weights(tableau, t) - 1 / density(t)) / symmetry(t) for t in trees(order)]
    )


def polynomial(tableau: np.ndarray) -> np.ndarray:
    return np.array([np.linalg.matrix_power(tableau, k)[-1].sum() for k in range(EVALUATIONS + 1)])


def damped_interval(coefficients: np.ndarray) -> float:
    x = np.arange(STIFF, 20, 1e-3)
    return float(x[np.argmax(np.abs(polyval(-x, coefficients)) > DAMPING + 1e-3)])


def longest_polynomial(order: int) -> np.ndarray:
    """The polynomial of this order that damps the longest interval: bisection over linear programs."""
    taylor = np.array([1 / math.factorial(k) for k in range(order + 1)])
    low, high, best = 1.0, 20.0, taylor
    while high - low > 1e-6:
        length = (low + high) / 2
        z, powers = -np.linspace(STIFF, length, 2000), np.arange(order + 1, EVALUATIONS + 1)
        free, fixed = (z[:, None] / length) ** powers, polyval(z, taylor)
        limits = np.concatenate([DAMPING - fixed, DAMPING + fixed])
        found = optimize.linprog(np.zeros(len(powers)), np.vstack([free, -free]), limits, bounds=(None, None))
        if found.success:
            low, best = length, np.append(taylor, found.x / length**powers)
        else:
            high = length
    return best


def square(entries: np.ndarray) -> np.ndarray:
    tableau = np.zeros((EVALUATIONS + 1, EVALUATIONS + 1))
    tableau[_BELOW] = entries
    return tableau


def conditions(entries: np.ndarray, order: int, wanted: np.ndarray) -> np.ndarray:
    tableau = square(entries)
    tail = (polynomial(tableau) - wanted)[order + 1 :]
    return np.concatenate([*(defects(tableau, k) for k in range(1, order + 1)), tail])


def leading_error(entries: np.ndarray, order: int) -> float:
    return float(np.linalg.norm(defects(square(entries), order + 1)))


def solve(start: np.ndarray, order: int, wanted: np.ndarray, weights: tuple[float, ...]) -> np.ndarray:
    """Least squares of the conditions and the leading error, whose weight falls to 0 (a penalty method)."""
    for weight in weights:

        def residuals(entries: np.ndarray, weight: float = weight) -> np.ndarray:
            return np.append(conditions(entries, order, wanted), weight * defects(square(entries), order + 1))

        bounds = (-LARGEST, LARGEST) if weight else (-np.inf, np.inf)
        start = optimize.least_squares(
            residuals, start, bounds=bounds, xtol=1e-15, ftol=1e-12, gtol=1e-15, max_nfev=100
        ).x
    return start


def estimate_gap(tableau: np.ndarray, error: np.ndarray, order: int) -> tuple[int, float]:
    """An estimate's weights must cancel every tree below `order`. How many independent weights do, and how
    far these are from them.
    """
    weights = np.array([stage_weights(tableau, tree) for k in range(1, order) for tree in trees(k)])
    _, values, rows = np.linalg.svd(weights)
    kernel = rows[(values > 1e-9).sum() :]
    return len(kernel), float(np.abs(error - kernel.T @ (kernel @ error)).max())


def report(name: str, pair: Pair, wanted: np.ndarray) -> None:
    stored, order = pair.tableau[_BELOW], pair.order
    own = polynomial(pair.tableau)
    print(f"{name}, of order {order}")
    for label, coefficients in (("derived", wanted), ("stored", own)):
        tail = ", ".join(f"{value:.8g}" for value in coefficients[order + 1 :])
        print(f"  {label} polynomial: ends in {tail}; damps up to {damped_interval(coefficients):.2f}")
    worst = np.abs(conditions(stored, order, own)).max()
    print(f"  stored tableau: conditions hold to {worst:.0e}; error {leading_error(stored, order):.3g}")
    count, gap = estimate_gap(pair.tableau, pair.error, order)
    print(f"  stored estimate: {gap:.0e} from the space of valid ones, which has dimension {count}")
    random, penalties = np.random.default_rng(0), (0.3, 0.03, 0.003, 0.0)
    searches = {
        "nearby solution": [solve(stored, order, wanted, (0.0,))],
        "least error from the stored one": [solve(stored, order, wanted, penalties)],
        f"least error from {STARTS} random starts": [
            solve(random.uniform(0, 0.4, len(stored)), order, wanted, penalties) for _ in range(STARTS)
        ],
    }
    for label, found in searches.items():
        valid = [entries for entries in found if np.abs(conditions(entries, order, wanted)).max() < 1e-10]
        if not valid:
            print(f"  {label}: none met the conditions")
            continue
        best = min(valid, key=lambda entries: leading_error(entries, order))
        distance = np.abs(best - stored).max()
        print(f"  {label}: error {leading_error(best, order):.3g}; {distance:.1e} from the stored tableau")


if __name__ == "__main__":
    report("ACCURATE", ACCURATE, np.array([*(1 / math.factorial(k) for k in range(6)), 1 / 1260]))
    report("STABILISED", STABILISED, longest_polynomial(4))
