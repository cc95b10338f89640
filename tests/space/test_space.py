import numpy as np
import pytest
from models import LAWS, moving, order, scenario
from scipy import integrate, special

import epifield as ef
from epifield.analysis.setup import discretise
from epifield.space.kernels.weights import multiplicity

EDGES = ("reflecting", "absorbing", "periodic")
SHAPES = {
    "gaussian": lambda r: np.exp(-r * r / 2),
    "exponential": lambda r: np.exp(-r),
    "bump": lambda r: np.exp(1 / (r * r - 1)) if r < 1 else 0.0,
    "tophat": lambda r: float(r < 1),
    "power": lambda r: (1 + r * r) ** -3.5,
}


def system_with(law, cells, rate=1.0, edge="reflecting", shape="gaussian", scale=0.1, settings=None):
    kernel = {"shape": shape, "scale": scale, "tail": 7 - len(np.atleast_1d(cells))}
    tables = {"kernels": {"J": kernel}, "movement": {"S": moving(law, rate)}}
    return discretise(scenario(["S -> I: S*I"], cells=cells, edge=edge, settings=settings, **tables)._model)


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("law", ["fick", "fokker-planck", "levy"])
def test_a_mode_decays_at_its_exact_rate_to_second_order(law, dimension, edge):
    wave = "sin" if edge == "absorbing" else "cos"
    rate = (0.02 * dimension * 4 * np.pi**2) ** (0.6 if law == "levy" else 1)
    errors = []
    for cells in (6, 12, 24):
        system = system_with(law, [cells] * dimension, 0.02, edge)
        mode = np.prod(
            [getattr(np, wave)(2 * np.pi * system.grid.coordinate(a)) for a in system.grid.axes], axis=0
        )
        errors.append(np.abs(system.laws(0.0)[0].apply(mode) / rate + mode).max() / np.abs(mode).max())
    assert order(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 0.006


@pytest.mark.parametrize("law", ["fick", "fokker-planck"])
def test_diffusion_at_an_uneven_rate_is_of_second_order(law):
    # With d = (1 + x)², both are Euler equations in 1 + x, whose slowest mode has this rate.
    exact = 0.25 + (np.pi / np.log(2)) ** 2
    errors = []
    for cells in (20, 40, 80):
        matrix = system_with(law, cells, "(1 + x)^2", "absorbing").laws(0.0)[0].dense
        errors.append(abs(np.linalg.eigvals(matrix).real.max() + exact) / exact)
    assert order(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 3e-4


@pytest.mark.parametrize("shape", SHAPES)
def test_jumps_are_of_second_order_against_quadrature(shape):
    profile, scale = SHAPES[shape], 0.25
    mass = 2 * scale * (integrate.quad(profile, 0, 1)[0] + integrate.quad(profile, 1, np.inf)[0])

    def exact(x):
        def gain(y):
            return profile(abs(x - y) / scale) / mass * (np.exp(y) - np.exp(x))

        return integrate.quad(gain, 0, 1, points=np.clip([x - scale, x, x + scale], 0, 1), epsabs=1e-13)[0]

    errors = []
    for cells in (32, 64, 128):
        system = system_with("jump", cells, shape=shape, scale=scale)
        x = system.grid.coordinate("x")
        errors.append(np.abs(system.laws(0.0)[0].apply(np.exp(x)) - [exact(point) for point in x]).max())
    assert order(errors) > 1.9
    assert errors[-1] < 5e-5


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("scale", [1e-6, 0.004, 0.02])
def test_weights_keep_the_mass_and_second_moment_however_narrow(shape, dimension, scale):
    def moment(power):
        return sum(
            integrate.quad(lambda r: SHAPES[shape](r) * r**power, *ends)[0] for ends in ((0, 1), (1, np.inf))
        )

    weights = system_with("jump", [24] * dimension, shape=shape, scale=scale).scope.kernel("J").weights
    counted = weights * multiplicity(weights.shape)
    along_x = counted.reshape(len(weights), -1).sum(axis=1)
    assert weights.min() >= 0
    assert counted.sum() == pytest.approx(1, abs=1e-6)
    expected = moment(dimension + 1) / moment(dimension - 1) / dimension
    assert along_x @ (np.arange(len(weights)) / 24 / scale) ** 2 == pytest.approx(expected, rel=1e-3)


def test_a_kernel_is_not_renormalised_at_an_edge():
    system = system_with("jump", 200, scale=0.2)
    x = system.grid.coordinate("x")
    inside = special.ndtr((1 - x) / 0.2) - special.ndtr(-x / 0.2)
    np.testing.assert_allclose(system.scope.kernel("J").coverage, inside, atol=1e-5)


def test_a_heavy_tail_keeps_its_mass_outside_the_domain():
    system = system_with("jump", 200, shape="power", settings={"kernels.J.tail": 1})
    x = system.grid.coordinate("x")
    inside = (np.arctan((1 - x) / 0.1) + np.arctan(x / 0.1)) / np.pi
    np.testing.assert_allclose(system.scope.kernel("J").coverage, inside, atol=2e-4)


def test_a_profile_gives_the_same_kernel_as_its_shape():
    own = system_with(
        "jump", [20, 20], settings={"kernels.J.profile": "5*where(r < 2, 1, 0)", "kernels.J.scale": 0.15}
    )
    named = system_with("jump", [20, 20], shape="tophat", scale=0.3)
    np.testing.assert_allclose(own.scope.kernel("J").coverage, named.scope.kernel("J").coverage, atol=5e-4)


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize(
    ("cells", "shape", "scale"),
    [
        ([50], "power", 0.1),
        ([34, 28], "gaussian", 0.25),
        ([34, 28], "gaussian", 0.05),
        ([34, 28], "power", 0.1),
        ([34, 28], "bump", 0.05),
        ([9, 10, 12], "gaussian", 0.5),
        ([9, 10, 12], "tophat", 0.4),
    ],
)
def test_every_way_to_convolve_gives_the_dense_sum(cells, shape, scale, edge):
    kernel = system_with(
        "jump", cells, edge=edge, shape=shape, scale=scale, settings={"domain.inside": "abs(x - 0.4) > 0.05"}
    ).scope.kernel("J")
    field = np.random.default_rng(0).random(kernel.grid.size)
    np.testing.assert_allclose(kernel.apply(field), kernel.dense @ field, rtol=1e-10)


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
@pytest.mark.parametrize("inside", ["1", "abs((x - 0.5)^2 + (y - 0.5)^2 - 0.13) < 0.08"])
@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("law", LAWS)
def test_laws_keep_positivity_and_people(law, edge, inside):
    rate = "1 + x*y" if law in ("fick", "fokker-planck") else 1.0
    operator = system_with(law, [11, 12], rate, edge, settings={"domain.inside": inside}).laws(0.0)[0]
    matrix, size = operator.dense, operator.bound
    field = np.random.default_rng(0).random(len(matrix)) + 3
    np.testing.assert_allclose(operator.apply(field), matrix @ field, atol=1e-12 * size)
    np.testing.assert_allclose(operator.adjoint(field), matrix.T @ field, atol=1e-12 * size)
    assert (matrix - np.diag(np.diag(matrix))).min() > -1e-14 * size
    assert np.linalg.eigvals(matrix).real.min() >= -size * (1 + 1e-12)
    lost = -matrix.sum(axis=0)
    assert lost.min() > -1e-12 * size
    assert (lost.max() > 1e-3 * size) if edge == "absorbing" else (lost.max() < 1e-12 * size)


@pytest.mark.parametrize("edge", ["reflecting", "absorbing"])
@pytest.mark.parametrize("power", [0.1, 0.6, 0.97])
def test_levy_on_a_mask_is_the_spectral_power_for_that_shape(power, edge):
    # The mask keeps a rectangle, whose own modes are known and are not those of the box.
    settings = {"domain.inside": "x < 0.75 and y > 0.25", "movement.S.power": power}
    system = system_with("levy", [60, 60], 0.3, edge, settings=settings)
    x, y, wave = (
        system.grid.coordinate("x"),
        system.grid.coordinate("y"),
        np.sin if edge == "absorbing" else np.cos,
    )
    for j, k in ((1, 1), (2, 7), (40, 33)):
        mode = wave(j * np.pi * x / 0.75) * wave(k * np.pi * (y - 0.25) / 0.75)
        eigenvalue = sum((120 * np.sin(n * np.pi / 90)) ** 2 for n in (j, k))
        np.testing.assert_allclose(
            system.laws(0.0)[0].apply(mode) / (0.3 * eigenvalue) ** power, -mode, atol=6e-5
        )


def test_a_rate_that_varies_in_space_is_refused_where_it_has_no_meaning():
    for law in ("jump", "levy"):
        with pytest.raises(ef.InputError, match=r"\[movement\] S.*cannot vary in space"):
            system_with(law, 10, "1 + x")
