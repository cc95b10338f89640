"""Small dense solves that share no code with epifield, to check the papers' results against."""

import numpy as np
from scipy.integrate import solve_ivp


def centres(low, high, cells):
    return low + (np.arange(cells) + 0.5) * (high - low) / cells


def values(formula, x):
    """A formula of these tests at some points, worked out by Python itself."""
    names = {"x": x, "pi": np.pi, "cos": np.cos, "sin": np.sin, "exp": np.exp, "sqrt": np.sqrt}
    return eval(str(formula).replace("^", "**"), names) + 0 * x


def fick(x, rate=1.0):
    """With reflecting ends. `rate` is a number, or given at the faces between cells."""
    gradient = np.diff(np.eye(len(x)), axis=0) / (x[1] - x[0])
    return -gradient.T @ (np.reshape(rate, (-1, 1)) * gradient)


def levy(x, rate, power):
    levels, modes = np.linalg.eigh(-fick(x))
    levels[0] = 0
    return -(modes * (rate * levels) ** power) @ modes.T


def gaussian(x, scale):
    """The matrix of ∫ J(x − y) u(y) dy."""
    return (
        np.exp(-0.5 * (np.subtract.outer(x, x) / scale) ** 2) * (x[1] - x[0]) / (scale * np.sqrt(2 * np.pi))
    )


def jump(x, rate, scale):
    kernel = gaussian(x, scale)
    return rate * (kernel - np.diag(kernel.sum(axis=1)))


def r0(gain, loss, movement):
    return np.abs(np.linalg.eigvals(np.linalg.solve(np.diag(loss) - movement, np.diag(gain)))).max()


def course(rates, start, times):
    """`rates` takes one field for each compartment, and gives one for each."""
    shape = np.shape(start)
    found = solve_ivp(
        lambda t, u: np.ravel(rates(*u.reshape(shape))),
        (0, times[-1]),
        np.ravel(start),
        "LSODA",
        times,
        rtol=1e-9,
        atol=1e-12,
    )
    assert found.success
    return found.y.T.reshape(-1, *shape)


def settled(rates, start, end=3000):
    before, after = course(rates, start, [end / 2, end])
    assert np.abs(after - before).max() < 1e-7 * np.abs(after).max()
    return after
