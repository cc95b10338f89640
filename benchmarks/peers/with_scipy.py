"""Peers made of SciPy alone."""

import numpy as np
from scipy import fft, signal, sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, eigsh, splu

# Of SciPy's explicit pairs, RK23 covers the most stiffness for each evaluation. Capping its step just inside
# the stability limit spares it the rejections and the noise of finding that limit by trial.
RK23_STABLE = 2.48


def square(low, high, cells):
    width = (high - low) / cells
    centres = low + (np.arange(cells) + 0.5) * width
    return centres[:, None], centres[None, :], width


def integrate(rates, start, end, **options):
    with fft.set_workers(-1):
        solution = solve_ivp(rates, (0, end), start.ravel(), t_eval=[end], **options)
    assert solution.success, solution.message
    return np.array([start, solution.y[:, -1].reshape(start.shape)])


def diffusion_matrix(rate, width):
    """Finite volumes with harmonic means. A cell whose rate is 0 is closed off."""
    number = np.arange(rate.size).reshape(rate.shape)
    here = np.concatenate([number[:-1].ravel(), number[:, :-1].ravel()])
    ahead = np.concatenate([number[1:].ravel(), number[:, 1:].ravel()])
    a, b = rate.ravel()[here], rate.ravel()[ahead]
    keep = a * b > 0
    links = sparse.csr_array(
        (2 * (a * b)[keep] / (a + b)[keep] / width**2, (here[keep], ahead[keep])), shape=(rate.size,) * 2
    )
    links = links + links.T
    return links - sparse.diags_array(links.sum(axis=1))


def levy(rtol):
    def solve():
        x, y, width = square(-1, 1, 256)
        p = 1 + 0.8 * np.cos(np.pi * x) * np.cos(np.pi * y)
        line = (2 / width * np.sin(np.pi * np.arange(256) / 512)) ** 2
        symbol = -np.array([0.8, 0.7])[:, None, None] * (line[:, None] + line) ** 0.6

        def rates(t, flat):
            u = flat.reshape(2, 256, 256)
            S, I = u
            out = fft.idctn(fft.dctn(u, axes=(1, 2)) * symbol, axes=(1, 2), overwrite_x=True)
            net = I * (p * S / (S + I) - 0.2)
            out[0] += S * (2 - S) - net
            out[1] += net
            return out.ravel()

        S = 1.001 + 0.05 * np.sin(3 * np.pi * x + 0.1) * np.cos(5 * np.pi * y + 0.2)
        I = 0.2 + 0.01 * np.sin(2 * np.pi * x + 0.1) * np.cos(4 * np.pi * y)
        return integrate(
            rates,
            np.array([S, I]),
            10,
            method="RK23",
            rtol=rtol,
            atol=rtol / 100,
            max_step=RK23_STABLE / -symbol.min(),
        )

    return solve


def stiff(rtol):
    def solve():
        x, y, width = square(0, 2 * np.pi, 128)
        wave = np.cos(x) * np.cos(y)
        beta1, beta2, gamma = 0.002 * (wave + 1.3), 0.05 * (wave + 1.2), 0.3 * (np.sin(x) * np.cos(y) + 1.1)
        fast = 100 * (beta1 + beta2)
        moves = [diffusion_matrix(rate, width) for rate in (fast, fast, 1 / gamma, np.full(wave.shape, 10.0))]
        beta1, beta2, gamma = beta1.ravel(), beta2.ravel(), gamma.ravel()
        one, d = sparse.eye_array(wave.size), sparse.diags_array
        linear = sparse.block_array(
            [
                [moves[0] - 0.18 * one, None, None, None],
                [None, moves[1] - 0.68 * one, None, None],
                [None, 0.5 * one, moves[2] - d(gamma + 0.23), None],
                [None, None, d(gamma), moves[3] - 0.18 * one],
            ],
            format="csr",
        )

        def rates(t, flat):
            S, E, I, _ = flat.reshape(4, -1)
            out, new = (linear @ flat).reshape(4, -1), S * (beta1 * E + beta2 * I)
            out[0] += 150 - new
            out[1] += new
            return out.ravel()

        def jacobian(t, flat):
            S, E, I, _ = flat.reshape(4, -1)
            new = sparse.hstack([d(beta1 * E + beta2 * I), d(beta1 * S), d(beta2 * S), 0 * one])
            whole = (linear + sparse.vstack([-new, new, 0 * new, 0 * new])).tocsc()
            whole.eliminate_zeros()
            return whole

        start = np.array([500.0, 100, 100, 100])[:, None, None] * np.ones(wave.shape)
        return integrate(rates, start, 10, method="BDF", jac=jacobian, rtol=rtol, atol=rtol)

    return solve


def _by_fftconvolve(kernel):
    return lambda u: signal.fftconvolve(u, kernel, mode="same", axes=(1, 2))


def jump(rtol, convolution=_by_fftconvolve):
    def solve():
        x, y, width = square(0, 1, 512)
        beta, alpha = 1.5 + np.cos(np.pi * x) * np.cos(np.pi * y), 1 + 0.5 * x
        # Five standard deviations are enough for the accuracy asked.
        line = np.exp(-0.5 * (np.arange(-52, 53) * width / 0.02) ** 2)
        convolve = convolution((np.outer(line, line) / line.sum() ** 2)[None])
        inside = convolve(np.ones((1, 512, 512)))
        rate = np.array([50, 12.5, 25])[:, None, None]

        def rates(t, flat):
            u = flat.reshape(3, 512, 512)
            S, I, R = u
            out = rate * (convolve(u) - inside * u)
            new, recovered, waned = beta * S * I / (S + I + R), alpha * I, 0.4 * R
            out[0] += waned - new
            out[1] += new - recovered
            out[2] += recovered - waned
            return out.ravel()

        start = np.array([np.full((512, 512), 0.9), 0.2 * x * y, np.zeros((512, 512))])
        return integrate(
            rates, start, 10, method="RK23", rtol=rtol, atol=rtol / 100, max_step=RK23_STABLE / 50
        )

    return solve


def r0(tol):
    def solve():
        x, y, width = square(-1, 1, 1024)
        inside = x**2 + y**2 < 1
        cells = np.flatnonzero(inside)
        beta = (1 + 0.8 * np.cos(3 * np.pi * x) * np.cos(2 * np.pi * y) + 0.2 * x)[inside]
        loss = (
            1.2 * sparse.eye_array(len(cells))
            - diffusion_matrix(0.002 * inside, width).tocsr()[cells][:, cells]
        )
        gain = sparse.diags_array(beta)
        # 1/R0 is the least eigenvalue, and lies above this.
        shift = 1.2 / beta.max()
        # A symmetric factorisation, which is much faster than the one that eigsh would make.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        inverse = LinearOperator(
            loss.shape, splu((loss - shift * gain).tocsc(), **options).solve, dtype=float
        )
        start = np.ones(len(cells))
        return 1 / eigsh(loss.tocsc(), 1, gain, sigma=shift, OPinv=inverse, tol=tol, ncv=12, v0=start)[0][0]

    return solve
