"""Drift and taxis in Diffrax and py-pde.

Both use exponential fitting, as epifield does, so that all three solve the same equations on the grid.
A flux is v (u + u′)/2 + d fitting(v h/d) (u − u′)/h. They get `fitting` as a short series: enough here.
"""

import numpy as np

from .with_packages import front_setting
from .with_scipy import square

RATE, AVOIDANCE, END = 0.5, -2.0, 30.0


def fitting(peclet):
    """(x/2) coth(x/2)"""
    z = peclet * peclet
    return 1 + z * (1 / 12 + z * (-1 / 720 + z / 30240))


def eddy():
    """For each axis, what a face's flux takes from the cell before it and from the cell after, over h."""
    x, y, width = square(0, 200, 512)
    u, v = (
        np.sin(np.pi * x / 200) * np.cos(np.pi * y / 200),
        -np.cos(np.pi * x / 200) * np.sin(np.pi * y / 200),
    )
    shares = []
    for speed in ((u[1:] + u[:-1]) / 2, (v[:, 1:] + v[:, :-1]) / 2):
        spread = RATE * fitting(speed * width / RATE) / width**2
        shares += [spread + speed / 2 / width, spread - speed / 2 / width]
    return shares


def by_diffrax(name, method, steps):
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    beta, start, width = front_setting()

    def around(u):
        padded = jnp.pad(u, 1, mode="edge")
        return padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]

    # Each cell gathers from its neighbours, which XLA fuses into one loop.
    out_x, in_x, out_y, in_y = eddy()
    low_x, high_x, low_y, high_y = ((1, 0), (0, 0)), ((0, 1), (0, 0)), ((0, 0), (1, 0)), ((0, 0), (0, 1))
    links = [np.pad(out_x, low_x), np.pad(in_x, high_x), np.pad(out_y, low_y), np.pad(in_y, high_y)]
    loss = np.pad(out_x, high_x) + np.pad(in_x, low_x) + np.pad(out_y, high_y) + np.pad(in_y, low_y)

    def avoiding(S, I):
        total = 0
        for s, i in zip(around(S), around(I), strict=True):
            push = AVOIDANCE * (I - i)
            total += push * (s + S) / 2 + RATE * fitting(push / RATE) * (s - S)
        return total / width**2

    def rates(t, state, given):
        (S, I, R), (beta, links, loss) = state, given
        if name == "drift":
            moves = [sum(a * b for a, b in zip(links, around(u), strict=True)) - loss * u for u in state]
        else:
            moves = [avoiding(S, I), *(RATE / width**2 * (sum(around(u)) - 4 * u) for u in (I, R))]
        new = beta * S * I
        return moves[0] - new, moves[1] + new - 0.25 * I, moves[2] + 0.25 * I

    @jax.jit
    def run(start, given):
        term, solver = diffrax.ODETerm(rates), getattr(diffrax, method)()
        return diffrax.diffeqsolve(term, solver, 0, END, END / steps, tuple(start), given).ys

    given = jax.device_put((beta, links, loss))
    compiled = run.lower(start, given).compile()
    return lambda: np.array([start, np.concatenate(compiled(start, given))])


def by_py_pde(name, steps):
    """Its own operators have no fitting and no wall that holds a drift, so the rates are a Numba loop."""
    import numba
    import pde

    beta, start, width = front_setting()
    out_x, in_x, out_y, in_y = eddy()
    fit, is_drift = numba.njit(fitting), name == "drift"

    @numba.njit(inline="always", fastmath=True)
    def flux(u, row, i, j, k, m, out, back):
        here, there = u[row, i, j], u[row, k, m]
        if is_drift:
            return out * here - back * there
        push = AVOIDANCE * (u[1, k, m] - u[1, i, j]) if row == 0 else 0.0
        return (push * (here + there) / 2 + RATE * fit(push / RATE) * (here - there)) * (1 / width**2)

    @numba.njit(parallel=True, fastmath=True)
    def rates(u, t=0.0):
        result, n = np.empty_like(u), u.shape[1]
        for i in numba.prange(n):
            i = np.int64(i)
            for j in range(n):
                new, recovered = beta[i, j] * u[0, i, j] * u[1, i, j], 0.25 * u[1, i, j]
                result[0, i, j], result[1, i, j], result[2, i, j] = -new, new - recovered, recovered
            for row in range(3):
                for j in range(n if i > 0 else 0):
                    result[row, i, j] += flux(u, row, i - 1, j, i, j, out_x[i - 1, j], in_x[i - 1, j])
                for j in range(n if i < n - 1 else 0):
                    result[row, i, j] -= flux(u, row, i, j, i + 1, j, out_x[i, j], in_x[i, j])
                for j in range(n - 1):
                    across = flux(u, row, i, j, i, j + 1, out_y[i, j], in_y[i, j])
                    result[row, i, j] -= across
                    result[row, i, j + 1] += across
        return result

    grid = pde.CartesianGrid([[0, 200], [0, 200]], 512)

    def state(fields=start):
        return pde.FieldCollection([pde.ScalarField(grid, field.copy()) for field in fields])

    class Model(pde.PDEBase):
        def evolution_rate(self, fields, t=0):
            return state(rates(fields.data, t))

        def make_evolution_rate(self, fields, backend):
            return rates

    solver = pde.solvers.RungeKuttaSolver(Model(), backend="numba", adaptive=False)
    stepper = solver.make_stepper(state(), dt=END / steps)
    stepper(state(), 0.0, END / steps)

    def solve():
        fields = state()
        stepper(fields, 0.0, END)
        return np.array([start, fields.data])

    return solve
