import itertools

import numpy as np
import pytest
from models import LAWS, centres, gaussian_matrix, movement_matrix, moving, scenario, sir, sis
from scipy import optimize, special
from scipy.integrate import solve_ivp

import epifield as ef


def totals(result, name):
    return result["totals"].sel(compartment=name).values


@pytest.mark.parametrize("rate", [0.01, 30.0])
@pytest.mark.parametrize("laws", [LAWS[:3], LAWS[1:], LAWS[3:] * 3])
def test_a_mix_of_laws_matches_a_dense_solution(laws, rate):
    x = centres(30)
    uneven = [law in ("fick", "fokker-planck") for law in laws]
    model = scenario(
        ["S -> I: (2 + cos(pi*x))*S*J(I)", "I -> R: I", "R -> S: 0.3*R"],
        "S I R",
        cells=30,
        kernels={"J": {"shape": "gaussian", "scale": 0.15}},
        movement={
            c: moving(law, f"{rate}*(1 + x)" if u else rate)
            for c, law, u in zip("SIR", laws, uneven, strict=True)
        },
        initial={"S": 1, "I": "0.1*x^2"},
        time={"save": [0.5, 6]},
    )
    moves = [movement_matrix(law, rate * (1 + x * u), 30) for law, u in zip(laws, uneven, strict=True)]
    kernel = gaussian_matrix(30, 0.15)

    def rates(t, flat):
        S, I, R = flat.reshape(3, -1)
        new = (2 + np.cos(np.pi * x)) * S * (kernel @ I)
        return np.concatenate(
            [moves[0] @ S - new + 0.3 * R, moves[1] @ I + new - I, moves[2] @ R + I - 0.3 * R]
        )

    start = np.concatenate([np.ones(30), 0.1 * x**2, np.zeros(30)])
    exact = solve_ivp(rates, (0, 6), start, "LSODA", t_eval=[0.5, 6], rtol=1e-10, atol=1e-12).y.T.reshape(
        2, 3, 30
    )
    for tol in (1e-4, 1e-7):
        result = ef.simulate(model, tol=tol)
        found = np.stack([result[name].values for name in "SIR"], axis=1)
        assert (np.abs(found - exact).max(axis=2) / exact.max(axis=2)).max() < 2 * tol


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
@pytest.mark.parametrize("cells", [[60], [18, 16], [7, 8, 6]])
@pytest.mark.parametrize("rate", [0, 1e-8, 0.01, 1e3, 1e8])
@pytest.mark.parametrize("law", LAWS)
def test_a_closed_population_keeps_its_total_and_its_sign(law, rate, cells):
    result = ef.simulate(sis(law, rate, rate, cells=cells, settings={"initial.I": "where(x < 0.2, 0.5, 0)"}))
    everyone = result["totals"].sum("compartment").values
    np.testing.assert_allclose(everyone, everyone[0], rtol=1e-10)
    assert result["min"].min() >= -1e-14
    if rate == 1e8:
        # So well mixed, the infected share follows the logistic equation with the mean of beta.
        start = totals(result, "I")[0] / everyone[0]
        logistic = 0.375 / (1 + (0.375 / start - 1) * np.exp(-0.6 * result["time"].values))
        np.testing.assert_allclose(totals(result, "I") / everyone[0], logistic, rtol=1e-4)


@pytest.mark.parametrize("cells", [22, 56])
@pytest.mark.parametrize("law", LAWS)
def test_a_ring_conserves_its_people(law, cells):
    ring = {"domain.inside": "0.04 < (x - 0.5)^2 + (y - 0.5)^2 < 0.24", "time.save": [0, 0.5]}
    everyone = (
        ef.simulate(sis(law, 0.01, 0.02, cells=[cells, cells], settings=ring))["totals"]
        .sum("compartment")
        .values
    )
    assert everyone[1] == pytest.approx(everyone[0], rel=1e-10)


def test_the_final_size_and_cumulative_incidence():
    result = ef.simulate(sir(), cumulative="S->I")
    escaped = optimize.brentq(lambda s: np.log(s / 990) + 3 * (1000 - s) / 1000, 1, 900)
    assert totals(result, "S")[-1] == pytest.approx(escaped, rel=2e-5)
    np.testing.assert_allclose(result["cumulative"].sel(flow="S -> I"), 990 - totals(result, "S"), atol=1e-8)
    with pytest.raises(ef.InputError, match="no flow 'S -> R'"):
        ef.simulate(sir(), cumulative="S -> R")


@pytest.mark.parametrize("cells", [None, 50])
def test_a_small_seed_in_a_large_population(cells):
    settings = {"initial.S": 1e9, "initial.I": 1e-9, "time.save": [100]}
    if cells:
        settings["movement.I"] = {"law": "fick", "rate": 100}
    assert totals(ef.simulate(sir(cells=cells, settings=settings)), "I") == pytest.approx(
        1e-9 * np.exp(20), rel=2e-4
    )


@pytest.mark.parametrize("rate", [0.001, 100])
def test_a_small_seed_beside_a_settled_outbreak(rate):
    settings = {
        "domain.inside": "abs(x - 0.5) > 0.1",
        "initial.S": 1,
        "initial.I": "where(x < 0.5, 1, 1e-12)",
        "time.save": [20],
    }
    result = ef.simulate(sis("fick", rate, rate, beta=2, settings=settings))
    assert result["I"].values[0, -1] == pytest.approx(1 / (2 + 1e12 * np.exp(-20)), rel=2e-4)


def test_an_infection_returns_from_a_deep_trough():
    model = scenario(["-> I: where(t > 50, 2*I, 0)", "I ->: I"], "I", initial={"I": 1}, time={"save": [100]})
    assert totals(ef.simulate(model), "I") == pytest.approx(1, rel=5e-4)


@pytest.mark.parametrize(
    ("pulse", "dose"),
    [
        ("where(50 < t < 50.05, 10, 0)", 0.5),
        ("where(abs(t - 333.3) < 1e-5, 2e4, 0)", 0.4),
        ("where(t >= start and t <= start + 0.001, 300, 0)", 0.3),
        ("where(sin(2*pi*t/100) > 0.999999, 1, 0)", 20 * 100 * np.arccos(0.999999) / np.pi),
        ("100*exp(-((t - 777)/0.002)^2)", 0.2 * np.sqrt(np.pi)),
        ("max(0, 50 - 5000*abs(t - 1234))", 0.5),
        ("where(max(0, t - 60)*max(0, 60.01 - t) > 0, 20, 0)", 0.2),
    ],
)
def test_no_step_jumps_over_a_short_intervention(pulse, dose):
    model = scenario(
        [f"S -> I: S*{pulse}"], parameters={"start": 1500}, initial={"S": 1}, time={"save": [2000]}
    )
    assert totals(ef.simulate(model), "S") == pytest.approx(np.exp(-dose), rel=1e-4)


def test_a_campaign_that_the_outbreak_itself_sets_off():
    model = scenario(
        ["-> I: I", "S -> V: where(I > 2, 3*S, 0)"], "S I V", initial={"S": 1, "I": 1e-3}, time={"save": [8]}
    )
    assert totals(ef.simulate(model), "S") == pytest.approx(np.exp(-3 * (8 - np.log(2000))), rel=3e-4)


def test_exponential_steps_see_a_forcing_that_is_faster_than_the_reactions():
    movement = {"S": {"law": "levy", "rate": 100, "power": 0.5}}
    model = scenario(
        ["-> S: 1/(1.1 + cos(3*t))"], cells=50, movement=movement, initial={"S": 1}, time={"save": ["4*pi"]}
    )
    assert totals(ef.simulate(model), "S") == pytest.approx(1 + 4 * np.pi / np.sqrt(0.21), rel=1e-5)


def test_a_pulse_whose_date_differs_from_place_to_place():
    pulse = "where(0 < t - 100 - 500*x < 0.01, 50, 0)"
    model = scenario([f"S -> I: S*{pulse}"], cells=30, initial={"S": 1}, time={"save": [2000]})
    np.testing.assert_allclose(ef.simulate(model)["S"], np.exp(-0.5), rtol=1e-4)


@pytest.mark.parametrize("law", ["fick", "levy"])
@pytest.mark.parametrize(("rate", "area"), [("where(1 < t < 1.01, 5, 0)", 0.01), ("0.02*t", None)])
def test_movement_that_changes_in_time(law, rate, area):
    model = scenario(
        ["S -> I: 0"],
        cells=100,
        kernels={"J": {"shape": "bump", "scale": 1}},
        movement={"S": moving(law, rate)},
        initial={"S": "1 + cos(pi*x)"},
        time={"save": [3]},
    )
    power, eigenvalue = 0.6 if law == "levy" else 1, (200 * np.sin(np.pi / 200)) ** 2
    exposure = area * 5**power if area else 0.02**power * 3 ** (power + 1) / (power + 1)
    exact = 1 + np.cos(np.pi * centres(100)) * np.exp(-exposure * eigenvalue**power)
    np.testing.assert_allclose(ef.simulate(model)["S"][0], exact, atol=3e-5)


@pytest.mark.parametrize(
    ("law", "shape"), [("fick", "bump"), ("jump", "bump"), ("jump", "gaussian"), ("levy", "bump")]
)
def test_round_off_ahead_of_a_front_does_not_become_an_outbreak(law, shape):
    settings = {
        "domain.x": [0, 300],
        "initial.S": "1 + 0.2*cos(x)",
        "initial.I": "where(x < 2, 0.1, 0)",
        "time.save": [50],
    }
    settings |= {
        "kernels.J": {"shape": shape, "scale": 1 if shape == "gaussian" else 3},
        "movement.I.power": 1,
    }
    infected = ef.simulate(sis(law, 1, 1, beta=2, cells=[400, 3], settings=settings | {"domain.y": [0, 30]}))[
        "I"
    ]
    assert infected.sel(x=slice(0, 15)).min() > 0.4
    assert infected.sel(x=slice(200, 300)).max() < 1e-12


def test_empty_cells_stay_empty():
    settings = {"initial.S": "where(x > 0.5, 990, 0)", "initial.I": "where(x > 0.5, 10, 0)"}
    result = ef.simulate(sir(cells=10, settings=settings))
    assert not result["S"].values[:, :5].any()
    np.testing.assert_allclose(2 * result["totals"], ef.simulate(sir())["totals"], rtol=1e-6, atol=1e-9)


def test_stiff_reactions():
    model = scenario(["S -> I: 1e9*S", "I -> R: 0.01*I"], "S I R", initial={"S": 1}, time={"save": [100]})
    result = ef.simulate(model)
    assert totals(result, "I") == pytest.approx(np.exp(-1), rel=1e-5)
    assert result["min"].min() >= 0


def test_rates_that_need_non_negative_densities():
    model = scenario(["I -> S: sqrt(I)"], initial={"I": 1}, time={"save": [1, 5]})
    np.testing.assert_allclose(totals(ef.simulate(model), "I"), [0.25, 0], atol=1e-5)


def test_a_solution_that_blows_up_says_when_and_which():
    with pytest.raises(ef.ComputationError, match=r"blows up at t = (0\.5|0\.49999).*: I has"):
        ef.simulate(scenario(["-> I: I^2"], initial={"S": 1, "I": 2}, time={"end": 1}))
    with pytest.raises(ef.ComputationError, match=r"blows up at t = 3\d\d.*: S has"):
        ef.simulate(scenario(["-> S: S"], initial={"S": 1}, time={"end": 1000}))


def test_a_flow_that_drains_an_empty_compartment_is_named():
    with pytest.raises(ef.ComputationError, match="S turns negative near t = "):
        ef.simulate(scenario(["S -> I: 1"], cells=5, initial={"S": "1 + x"}, time={"end": 5}))


def test_a_rate_that_turns_nan_later_is_named():
    with pytest.raises(ef.EpifieldError, match=r"t = (2|1\.9999).* S .*not a finite number"):
        ef.simulate(scenario(["S ->: S*sqrt(2 - t)"], initial={"S": 1}, time={"save": [5]}))


def test_times_dates_and_measures():
    settings = {
        "time.end": 2.5,
        "time.every": 1,
        "time.start": "2020-02-28",
        "measures.share": "integral(I)/integral(S + I)",
    }
    result = ef.simulate(sis(settings=settings))
    assert result["time"].values.tolist() == [0, 1, 2, 2.5]
    assert str(result["date"].values[-1]).startswith("2020-03-01T12")
    np.testing.assert_allclose(result["measures"].sel(measure="share"), totals(result, "I") / 1.3)


def mittag_leffler(alpha, z):
    """E_α(−z), from its Laplace transform on a parabola that wraps the cut."""
    step = 3 / 24
    u = step * np.arange(-24, 25)
    s = 2 * np.pi * (1 + 1j * u) ** 2
    return np.real(step * np.sum(np.exp(s) * s ** (alpha - 1) / (s**alpha + z) * 2 * (1 + 1j * u)))


def test_the_reference_for_memory_is_itself_right():
    assert mittag_leffler(0.5, 3.0) == pytest.approx(special.erfcx(3.0), rel=1e-11)
    assert mittag_leffler(1.0, 3.0) == pytest.approx(np.exp(-3.0), rel=1e-11)


def decaying_mode(law, alpha, times, tol=1e-5, cells=(32,)):
    model = scenario(
        ["I ->: 0.2*I"],
        "I",
        cells=cells,
        settings={"model.time_order": alpha},
        movement={"I": {"law": law, "rate": 0.3, "power": 0.6}},
        initial={"I": "1 + cos(pi*x)"},
        time={"save": times},
    )
    rate = 0.2 + (0.3 * (2 * cells[0] * np.sin(np.pi / 2 / cells[0])) ** 2) ** (0.6 if law == "levy" else 1)
    mode = np.cos(np.pi * centres(cells[0]))
    exact = np.array(
        [mittag_leffler(alpha, 0.2 * t**alpha) + mittag_leffler(alpha, rate * t**alpha) * mode for t in times]
    )
    found = ef.simulate(model, tol=tol)["I"].values.reshape(len(times), cells[0], -1)[:, :, 0]
    return (np.abs(found - exact).max(axis=1) / exact.max(axis=1)).max()


@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.5, 0.8, 0.999, 1])
@pytest.mark.parametrize("law", ["fick", "levy"])
def test_a_mode_with_memory_follows_the_mittag_leffler_function(law, alpha):
    assert decaying_mode(law, alpha, [0.01, 1, 30]) < 1e-5


def test_memory_on_a_grid_too_large_to_factorise():
    assert decaying_mode("levy", 0.7, [1, 1e4], cells=(40, 40)) < 1e-5


def test_the_error_with_memory_falls_with_the_tolerance():
    tolerances = [1e-3, 1e-5, 1e-7, 1e-9]
    errors = [decaying_mode("fick", 0.6, [0.5, 100], tol) for tol in tolerances]
    assert all(error < tol for error, tol in zip(errors, tolerances, strict=True))
    assert all(finer < coarser / 5 for coarser, finer in itertools.pairwise(errors))


@pytest.mark.parametrize(("alpha", "rate"), [(0.1, 0.1), (0.7, 0.1), (0.7, 1e8)])
@pytest.mark.parametrize("law", LAWS)
def test_memory_conserves_a_closed_population(law, alpha, rate):
    result = ef.simulate(
        sis(law, rate, rate, settings={"model.time_order": alpha, "initial.I": "where(x < 0.2, 1, 0)"})
    )
    np.testing.assert_allclose(result["totals"].sum("compartment"), 1.45, rtol=1e-10)
    assert result["min"].min() >= -1e-14


@pytest.mark.parametrize("alpha", [0.1, 0.6])
def test_memory_of_a_short_pulse(alpha):
    model = scenario(
        ["-> I: where(5 < t < 5.01, 100, 0)"],
        "I",
        settings={"model.time_order": alpha},
        time={"save": [5.005, 50]},
    )
    exact = 100 * np.array([0.005**alpha, 45**alpha - 44.99**alpha]) / special.gamma(1 + alpha)
    np.testing.assert_allclose(totals(ef.simulate(model), "I"), exact, rtol=1e-4)


@pytest.mark.parametrize("alpha", [0, -0.5, 1.5])
def test_an_order_out_of_range_is_refused(alpha):
    with pytest.raises(ef.InputError, match=r"time_order.*out of range\s+It must be above 0 and at most 1"):
        ef.r0(sir(settings={"model.time_order": alpha}))
