"""Peers from packages for differential equations."""

import numpy as np

from .with_scipy import square


def front_setting():
    x, y, width = square(0, 200, 512)
    seed = 0.1 * np.exp(-((x - 60) ** 2 + (y - 80) ** 2) / 8)
    return 1 + 0.3 * np.cos(x / 10) * np.cos(y / 15), np.array([np.ones_like(seed), seed, 0 * seed]), width


def front_diffrax(method, step):
    """Fixed steps beat adaptive ones here, whose error norm hardly sees the front's leading edge."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    beta, start, width = front_setting()

    def diffuse(u):
        padded = jnp.pad(u, 1, mode="edge")
        return (
            0.5
            / width**2
            * (padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * u)
        )

    def rates(t, u, beta):
        S, I, R = u
        new = beta * S * I
        return diffuse(S) - new, diffuse(I) + new - 0.25 * I, diffuse(R) + 0.25 * I

    @jax.jit
    def run(start, beta):
        term, solver = diffrax.ODETerm(rates), getattr(diffrax, method)()
        return diffrax.diffeqsolve(term, solver, 0, 60, step, tuple(start), beta).ys

    compiled = run.lower(start, beta).compile()
    return lambda: np.array([start, np.concatenate(compiled(start, beta))])


def front_py_pde(step):
    import pde

    beta, start, _ = front_setting()
    grid = pde.CartesianGrid([[0, 200], [0, 200]], 512)
    equations = {
        "S": "0.5*laplace(S) - b*S*J",
        "J": "0.5*laplace(J) + b*S*J - 0.25*J",
        "R": "0.5*laplace(R) + 0.25*J",
    }

    def state():
        return pde.FieldCollection(
            [pde.ScalarField(grid, field.copy()) for field in start], labels=list(equations)
        )

    model = pde.PDE(equations, bc={"derivative": 0}, consts={"b": pde.ScalarField(grid, beta)})
    stepper = pde.solvers.RungeKuttaSolver(model, backend="numba", adaptive=False).make_stepper(
        state(), dt=step
    )
    stepper(state(), 0.0, step)

    def solve():
        fields = state()
        stepper(fields, 0.0, 60.0)
        return np.array([start, fields.data])

    return solve


def memory_pycaputo(steps, grading):
    """The implicit trapezoid rule, on a mesh that is graded towards t = 0 and holds the saved times."""
    from pycaputo.controller import GivenStepController
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    saved, cells = np.array([0.0, 1, 5, 20]), 200
    x = (np.arange(cells) + 0.5) * 10 / cells
    laplacian = (np.eye(cells, k=1) + np.eye(cells, k=-1)) * (cells / 10) ** 2
    laplacian -= np.diag(laplacian.sum(axis=1))
    linear = np.kron(np.diag([3, 1.25]), laplacian) - np.diag(np.repeat([2, 0.5], cells))

    def rates(t, u):
        S, I = u.reshape(2, -1)
        new = 2 * S * I / (1 + I / 2)
        return linear @ u + np.concatenate([5 - new, new])

    def jacobian(t, u):
        S, I = u.reshape(2, -1)
        new = np.hstack([np.diag(2 * I / (1 + I / 2)), np.diag(2 * S / (1 + I / 2) ** 2)])
        return linear + np.vstack([-new, new])

    def solve():
        times = 20 * np.linspace(0, 1, steps + 1) ** grading
        kept = np.abs(times[:, None] - saved).argmin(axis=0)
        times[kept] = saved
        method = Trapezoidal(
            ds=(CaputoDerivative(0.9),) * (2 * cells),
            control=GivenStepController(tstart=0.0, tfinal=20.0, nsteps=steps, timesteps=np.diff(times)),
            source=rates,
            source_jac=jacobian,
            y0=(np.concatenate([0.2 + np.cos(x) / 10, 0.4 + np.sin(x) / 10]),),
        )
        course = [event.y for event in evolve(method, dtinit=times[1]) if isinstance(event, StepCompleted)]
        return np.array(course)[kept].reshape(len(saved), 2, cells)

    return solve
