"""The best that an expert can do with public tools, as far as we know.

`levy`, `front` and `stiff` are adapted from scripts that were contributed to the project as a challenge.
"""

import os

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import lobpcg

from .with_packages import front_setting
from .with_scipy import diffusion_matrix, jump, square

CORES = os.cpu_count()


def levy(steps):
    """Cox and Matthews's ETDRK4 over cosine transforms, at a fixed step."""

    def solve():
        x, y, width = square(-1, 1, 256)
        wave, h = (2 / width * np.sin(np.pi * np.arange(256) / 512)) ** 2, 10 / steps
        z = -np.array([0.8, 0.7])[:, None, None] * (wave[:, None] + wave) ** 0.6 * h - 1e-300
        p, small = 1 + 0.8 * np.cos(np.pi * x) * np.cos(np.pi * y), abs(z) < 1e-2
        w = np.where(small, 1, z)
        one, half = np.expm1(z) / z, np.expm1(z / 2) / z
        two = np.where(small, 1 / 2 + z / 6 + z * z / 24, (one - 1) / w)
        three = np.where(small, 1 / 6 + z / 24 + z * z / 120, (two - 0.5) / w)
        e, e2 = np.exp(z), np.exp(z / 2)
        b1, b2, b3 = one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two
        options = {"axes": (1, 2), "workers": CORES}

        def f(v):
            S, I = fft.idctn(v, **options)
            net = p * S * I / (S + I) - 0.2 * I
            return h * fft.dctn(np.array([2 * S - S * S - net, net]), **options)

        S = 1.001 + 0.05 * np.sin(3 * np.pi * x + 0.1) * np.cos(5 * np.pi * y + 0.2)
        I = 0.2 + 0.01 * np.sin(2 * np.pi * x + 0.1) * np.cos(4 * np.pi * y)
        v = fft.dctn(np.array([S, I]), **options)
        for _ in range(steps):
            k1 = f(v)
            k2 = f(a := e2 * v + half * k1)
            k3 = f(e2 * v + half * k2)
            v = e * v + b1 * k1 + b2 * (k2 + k3) + b3 * f(e2 * a + half * (2 * k3 - k1))
        return np.array([[S, I], fft.idctn(v, **options)])

    return solve


def front(steps):
    """Devito's generated C with OpenMP, for each stage of the classical Runge-Kutta method."""
    import devito as dv

    dv.configuration["language"], dv.configuration["log-level"] = "openmp", "ERROR"
    (transmission, start, width), n, h = front_setting(), 512, 60 / steps
    grid = dv.Grid((n, n), dtype=np.float64)
    (X, Y), beta = grid.dimensions, dv.Function(name="beta", grid=grid)
    beta.data[:] = transmission
    u, a, b, total = ([dv.Function(name=k + c, grid=grid, space_order=1) for c in "SIR"] for k in "uabc")

    def mirrored(fields):
        ghosts = [(f, to, of) for f in fields for to, of in ((-1, 0), (n, n - 1))]
        return [dv.Eq(f[to, Y], f[of, Y]) for f, to, of in ghosts] + [
            dv.Eq(f[X, to], f[X, of]) for f, to, of in ghosts
        ]

    def rates(fields):
        S, I, _ = fields
        spread = [g[X - 1, Y] + g[X + 1, Y] + g[X, Y - 1] + g[X, Y + 1] - 4 * g[X, Y] for g in fields]
        reactions = -beta * S * I, beta * S * I - 0.25 * I, 0.25 * I
        return [0.5 / width**2 * d + r for d, r in zip(spread, reactions, strict=True)]

    stages = []
    for source, target, ahead, weight in ((u, a, 0.5, 6), (a, b, 0.5, 3), (b, a, 1, 3), (a, u, None, 6)):
        equations = []
        for k, into, sum_, old in zip(rates(source), target, total, u, strict=True):
            so_far = (old if source is u else sum_) + h / weight * k
            equations += (
                [dv.Eq(sum_, so_far), dv.Eq(into, old + ahead * h * k)] if ahead else [dv.Eq(into, so_far)]
            )
        stages += [dv.Operator(mirrored(source), opt="noop"), dv.Operator(equations)]
    # Calling the compiled functions directly spares Devito's checks of their arguments.
    arguments = [op.arguments(**({"nthreads": CORES} if k % 2 else {})) for k, op in enumerate(stages)]
    functions = [op.cfunction for op in stages]

    def solve():
        for f, field in zip(u, start, strict=True):
            f.data[:] = field
        values = [[given[p.name] for p in op.parameters] for op, given in zip(stages, arguments, strict=True)]
        for _ in range(steps):
            for function, each in zip(functions, values, strict=True):
                function(*each)
        return np.array([start, [f.data for f in u]])

    return solve


def stiff(rtol):
    """SUNDIALS's CVODE, with GMRES preconditioned by transforms."""
    from sksundae.cvode import CVODE, CVODEPrecond

    def solve():
        x, y, width = square(0, 2 * np.pi, n := 128)
        wave = np.cos(x) * np.cos(y)
        b1, b2, g = 0.002 * (wave + 1.3), 0.05 * (wave + 1.2), 0.3 * (np.sin(x) * np.cos(y) + 1.1)
        d = np.array([100 * (b1 + b2), 100 * (b1 + b2), 1 / g, 10 + 0 * g]) / width**2
        dx, dy = 2 / (1 / d[:, 1:] + 1 / d[:, :-1]), 2 / (1 / d[:, :, 1:] + 1 / d[:, :, :-1])
        line = (2 * np.sin(np.pi * np.arange(n) / n / 2)) ** 2
        symbol = np.exp(np.log(d).mean(axis=(1, 2)))[:, None, None] * (line[:, None] + line)

        def rates(t, v, out):
            S, E, I, R = u = v.reshape(4, n, n)
            new, du = S * (b1 * E + b2 * I), out.reshape(4, n, n)
            du[:] = 150 - new - 0.18 * S, new - 0.68 * E, 0.5 * E - (g + 0.23) * I, g * I - 0.18 * R
            fx, fy = dx * np.diff(u, axis=1), dy * np.diff(u, axis=2)
            du[:, :-1] += fx
            du[:, 1:] -= fx
            du[:, :, :-1] += fy
            du[:, :, 1:] -= fy

        def precondition(t, v, slope, r, out, gamma, delta, side):
            modes = fft.dctn(r.reshape(4, n, n), axes=(1, 2), workers=CORES) / (1 + gamma * symbol)
            out[:] = fft.idctn(modes, axes=(1, 2), workers=CORES).ravel()

        options = {
            "linsolver": "gmres",
            "precond": CVODEPrecond(None, precondition),
            "max_num_steps": 100_000,
        }
        solver = CVODE(rates, rtol=rtol, atol=min(1e-3, 100 * rtol), **options)
        return solver.solve([0, 5, 10], np.repeat([500.0, 100, 100, 100], n * n)).y[::2].reshape(2, 4, n, n)

    return solve


def jump_by_kept_transform(rtol):
    """Real FFTs that are padded only by the kernel's radius, with the kernel's transform kept."""

    def convolution(kernel):
        radius = kernel.shape[-1] // 2
        shape = [fft.next_fast_len(512 + radius, real=True)] * 2
        symbol = fft.rfft2(kernel, shape)
        kept = slice(radius, radius + 512)

        def convolve(u):
            modes = fft.rfft2(u, shape, workers=CORES)
            modes *= symbol
            return fft.irfft2(modes, shape, workers=CORES, overwrite_x=True)[:, kept, kept]

        return convolve

    return jump(rtol, convolution)


def r0(tol):
    """LOBPCG, preconditioned by algebraic multigrid on a matrix that is shifted towards the root."""
    import pyamg

    def solve():
        x, y, width = square(-1, 1, 1024)
        inside = x**2 + y**2 < 1
        cells = np.flatnonzero(inside)
        beta = (1 + 0.8 * np.cos(3 * np.pi * x) * np.cos(2 * np.pi * y) + 0.2 * x)[inside]
        moves = diffusion_matrix(0.002 * inside, width).tocsr()[cells][:, cells]
        loss, gain = sparse.csr_matrix(1.2 * sparse.eye_array(len(cells)) - moves), sparse.diags(beta)
        shifted = (loss - 1.2 / beta.max() * gain).tocsr()
        shifted.indices, shifted.indptr = shifted.indices.astype(np.int32), shifted.indptr.astype(np.int32)
        cycle = pyamg.ruge_stuben_solver(shifted, max_levels=30).aspreconditioner()
        values, _ = lobpcg(loss, beta[:, None] ** 8, gain, cycle, tol=tol, largest=False, maxiter=200)
        return 1 / values[0]

    return solve
