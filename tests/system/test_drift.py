"""Drift, taxis, cross-diffusion, rates that depend on density, and edges."""

import numpy as np
import pytest
from drifting import SIS, box, fick, orders, single, sis
from models import centres
from scipy.integrate import solve_bvp
from scipy.linalg import eigvals, expm
from scipy.optimize import brentq
from scipy.special import erfcx

import epifield as ef
from epifield.analysis.equilibrium.stability import stability
from epifield.analysis.setup import discretise
from epifield.errors import quietly
from epifield.solvers.ode.chebyshev import Chebyshev
from epifield.solvers.ode.explicit import Explicit
from epifield.solvers.ode.pairs import ACCURATE, STABILISED
from epifield.system.dynamics import SystemDynamics

# Each movement of u has the flux a − b u'. The function gives a and b from x, u and the slope of the field c.
TERMS = {
    "drift": (fick("1 + x", drift="2*cos(x)"), lambda x, u, dc: (2 * np.cos(x) * u, 1 + x)),
    "fokker-planck": (
        {"law": "fokker-planck", "rate": "1 + x", "drift": "2*cos(x)"},
        lambda x, u, dc: ((2 * np.cos(x) - 1) * u, 1 + x),
    ),
    "taxis": (fick(1, taxis={"c": "2/(1 + u)"}), lambda x, u, dc: (2 * u * dc / (1 + u), 1 + 0 * x)),
    "cross": (fick(1, cross={"c": "0.3*u"}), lambda x, u, dc: (-0.3 * u * dc, 1 + 0 * x)),
    "crowding": (fick("(1 + x)*(0.5 + u)"), lambda x, u, dc: (0 * u, (1 + x) * (0.5 + u))),
    "pressure": ({"law": "fokker-planck", "rate": "0.5 + u", "drift": 1}, lambda x, u, dc: (u, 0.5 + 2 * u)),
}
EDGES = {
    "reflecting": ("reflecting", lambda u, out, carried: out),
    "absorbing": ("absorbing", lambda u, out, carried: u),
    "value": ({"value": "2 - x"}, None),
    "free": ("free", lambda u, out, carried: out - carried),
    "robin": ({"loss": 1.5, "inflow": "0.4 + x"}, None),
}


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("term", TERMS)
def test_each_term_and_edge_is_of_second_order(term, edge):
    """Against SciPy's collocation for the steady state of u' = −flux' + 3 + 2x − 3u."""
    movement, flux = TERMS[term]

    def parts(x, u):
        return flux(x, u, 2 * x - np.sin(x))

    def slopes(x, y):
        carried, rate = parts(x, y[0])
        return np.array([(carried - y[1]) / rate, 3 + 2 * x - 3 * y[0]])

    def condition(x, way, u, flux):
        # Under Fokker-Planck's law the slope of the rate is no drift.
        carried = parts(x, u)[0] + u * (term == "fokker-planck")
        special = {"value": u - 2 + x, "robin": way * flux - 1.5 * u + 0.4 + x}
        return special[edge] if edge in special else EDGES[edge][1](u, way * flux, way * carried)

    mesh = np.linspace(0, 1, 50)
    exact = solve_bvp(
        slopes,
        lambda a, b: [condition(0, -1, *a), condition(1, 1, *b)],
        mesh,
        np.ones((2, 50)),
        tol=1e-8,
        max_nodes=9999,
    )
    assert exact.success
    errors = []
    for cells in (32, 64, 128):
        scenario = ef.Scenario(
            domain=box(cells),
            model={"compartments": ["u"], "flows": ["-> u: 3 + 2*x", "u ->: 3*u"]},
            parameters={"c": "2 + cos(x) + x^2"},
            movement={"u": movement},
            edges={"u": {"all": EDGES[edge][0]}},
            initial={"u": 1},
        )
        errors.append(
            np.abs(ef.equilibrium(scenario).fields["u"].values - exact.sol(centres(cells))[0]).max()
        )
    assert orders(errors)[-1] > 1.85 and errors[-1] < 1e-3


@pytest.mark.parametrize("seed", range(14))
def test_the_jacobian_is_the_derivative_and_totals_are_kept(seed):
    random = np.random.default_rng(seed)
    dimension = seed % 3 + 1
    domain = box([7, 5, 4][:dimension], dimension) | (
        {"inside": "(x - 0.4)^2 + (y - 0.5)^2 < 0.3"} if seed % 6 > 3 else {}
    )
    is_closed = seed % 2 == 0
    conditions = ["reflecting", "absorbing", "free", {"value": "1 + t"}, {"loss": 2, "inflow": "x"}]
    scenario = ef.Scenario(
        domain=domain,
        model=SIS,
        parameters={"beta": 2, "seen": "K(I)*S"},
        kernels={"K": {"shape": "gaussian", "scale": 0.3}},
        movement={
            name: {
                "law": random.choice(["fick", "fokker-planck"]),
                "rate": f"(1 + x)*(2 + {other}^4/(3 + mean({name})))",
                "drift": [f"{random.normal(0, 5)}*(x - t - {other})" for _ in range(dimension)],
                "taxis": {other: f"0.1*{name}", "seen": -0.3},
                "cross": {other: f"0.01*{name}"},
            }
            for name, other in ("SI", "IS")
        },
        edges={}
        if is_closed
        else {
            name: {side: conditions[random.integers(5)] for side in ("x_low", "x_high", "all")}
            for name in "SI"
        },
        initial={"S": 1, "I": 1},
    )
    system = discretise(scenario._model)
    state, change, weights = random.uniform(0.5, 1.5, (3, *system.shape))
    jacobian = system.jacobian(0.3, state)
    expected = (system.rates(0.3, state + 1e-6 * change) - system.rates(0.3, state - 1e-6 * change)) / 2e-6
    assert jacobian.apply(change) == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
    assert jacobian.dense @ change.ravel() == pytest.approx(jacobian.apply(change).ravel())
    assert jacobian.dense.T @ weights.ravel() == pytest.approx(jacobian.adjoint(weights).ravel())
    assert bool(system.groups) == is_closed
    assert not is_closed or abs(system.rates(0.3, state).sum()) < 1e-10


@pytest.mark.parametrize(
    ("rate", "speed", "cells"), [(0.1, 0.5, 200), (0.01, 0.3, 400), (0.001, 0.3, 3000), (1e-4, 0.2, 20_000)]
)
def test_r0_between_absorbing_edges_has_its_closed_form(rate, speed, cells):
    """The last mode spans a thousand powers of e."""
    found = ef.r0(sis(cells, fick(rate, drift=speed), "absorbing", beta=30))
    loss = 1 + rate * np.pi**2 + speed**2 / (4 * rate)
    assert found.value == pytest.approx(30 / loss, rel=5e-4)
    assert found.growth_rate == pytest.approx(30 - loss, abs=5e-4 * loss)
    assert found.bounds[0] <= found.value <= found.bounds[1] <= found.bounds[0] * (1 + 1e-6)


def test_a_washed_out_infection_is_stable_and_has_its_sensitivities():
    scenario = sis(600, fick(0.002, drift="v"), "absorbing", parameters={"beta": 6, "v": 0.25})
    result, washing = ef.r0(scenario), 0.25**2 / 0.008
    share = result.fields["share"].values
    assert share == pytest.approx(2 * np.sin(np.pi * centres(600)) ** 2 / 600, abs=2e-5)
    assert ef.sensitivity(scenario, "v").r0["v"] == pytest.approx(-2 * washing / (1.02 + washing), rel=2e-3)
    steady = ef.equilibrium(scenario)
    assert steady.kind == "disease-free" and steady.stable
    # The hosts may be any number, which is the eigenvalue 0.
    assert steady.eigenvalues[:2].real == pytest.approx([0, result.growth_rate], abs=1e-5)
    critical = ef.threshold(scenario, "v", (0.1, 0.3)).value
    assert critical == pytest.approx(np.sqrt(0.008 * (5 - 0.002 * np.pi**2)), rel=1e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_drift_adds_up_over_the_axes(dimension):
    speeds = [0.6, -0.4, 0.2][:dimension]
    found = ef.r0(
        sis(60 if dimension == 2 else 20, fick(0.2, drift=speeds), "absorbing", dimension=dimension)
    )
    assert found.value == pytest.approx(
        3 / (1 + dimension * 0.2 * np.pi**2 + np.dot(speeds, speeds) / 0.8), rel=3e-3
    )


def test_a_fast_current_gives_the_r0_of_its_downstream_end():
    def r0(speed):
        return ef.r0(sis(500, fick(0.05, drift=speed), beta="1 + x")).value

    assert 1.9 < r0(1) < r0(4) < 2
    with pytest.warns(ef.EpifieldWarning) as said:
        assert r0(1e4) == pytest.approx(2, rel=1e-3)
    assert "Péclet number is 400" in str(said[0].message)


def test_taxis_up_the_hosts_is_drift_for_the_first_infected():
    hosts = {"law": "fokker-planck", "rate": "1/(1 + x^2)"}
    tables = {"initial": {"S": "1 + x^2", "I": 0}, "beta": "2 + cos(3*x)"}
    seeking, drifting = (
        ef.r0(sis(100, None, movement={"S": hosts, "I": move}, **tables)).value
        for move in (fick("0.1*S", taxis={"S": 0.3}), fick("0.1*(1 + x^2)", drift="0.6*x"))
    )
    assert seeking == pytest.approx(drifting, rel=2e-5)


def test_a_season_with_drift_and_crowding_has_the_r0_of_its_mean():
    move, beta = fick("0.1*(S + 5*I)", drift=0.5), "3*(1 + 0.5*sin(2*pi*t))"
    found = ef.r0(sis(12, move, "absorbing", beta=beta, model=SIS | {"period": 1}))
    assert found.value == pytest.approx(ef.r0(sis(12, move, "absorbing")).value, rel=1e-5)


@pytest.mark.parametrize(
    "law",
    [{}, fick(1e-5), {"law": "levy", "power": 0.5, "rate": 1e-4}, {"law": "jump", "kernel": "K", "rate": 1}],
)
def test_densities_stay_positive_and_totals_exact_at_any_peclet_number(law):
    scenario = single(box(14, 2), fick(0), "(x < 0.3)*(y > 0.6)", end=3).set(
        {
            "kernels.K": {"shape": "gaussian", "scale": 0.1},
            "movement.u": law | {"drift": ["y - 0.5", "0.5 - x"]},
        }
    )
    with pytest.warns(ef.EpifieldWarning, match="does not resolve the drift of u"):
        u = ef.simulate(scenario)["u"].values
    assert u.min() >= 0 and u[1].sum() == pytest.approx(u[0].sum(), rel=1e-12)
    expected = expm(3 * discretise(scenario._model).laws(0.0)[0].dense) @ u[0].ravel()
    assert u[1].ravel() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("rate", [0, 0.003, 0.03, 1])
@pytest.mark.parametrize("stepper", [ACCURATE, STABILISED, Chebyshev])
def test_no_stepper_amplifies_a_drifting_wave_at_its_limit(stepper, rate):
    system = discretise(single(box(32, edge="periodic"), fick(rate, drift=1), 1)._model)
    dynamics, law = SystemDynamics(system), system.laws(0.0)[0]
    method = Chebyshev(dynamics) if stepper is Chebyshev else Explicit(dynamics, stepper)
    h = method.longest_step(law.bound, law.advection)
    response = method.attempt(0.0, np.eye(1, 32), h, law.bound, None).state[0]
    assert np.abs(np.fft.fft(response)).max() <= 1 + 1e-9


def test_a_crowd_spreads_into_empty_land_as_barenblatt_found():
    def exact(t):
        return f"max(0.3 - x^2/(6*{t}^(2/3)), 0)/{t}^(1/3)"

    scenario = single({"x": [0, 3], "cells": 150}, fick("u"), exact(1), end=3)
    expected = np.maximum(0.3 - (3 * centres(150)) ** 2 / (6 * 4 ** (2 / 3)), 0) / 4 ** (1 / 3)
    assert ef.simulate(scenario)["u"].values[1] == pytest.approx(expected, abs=1e-3)


def test_drift_with_memory_decays_as_mittag_leffler_says():
    scenario = single(box(200), fick(0.1, drift=0.4), "exp(2*x)*sin(pi*x)", "absorbing", time_order=0.5)
    u = ef.simulate(scenario)["u"].values
    assert u[1].sum() / u[0].sum() == pytest.approx(erfcx(0.1 * np.pi**2 + 0.4), rel=2e-4)


def test_an_inflow_that_varies_in_time_is_all_counted():
    scenario = single(box(8, 2), fick(0.1), 0, {"y_high": {"inflow": "2*x*(t < 0.5)"}})
    assert ef.simulate(scenario)["u"].values[1].mean() == pytest.approx(0.5, rel=1e-8)


def keller_segel(cells, dimension, attraction, initial):
    return ef.Scenario(
        domain=box(cells, dimension),
        model={"compartments": ["u", "c"], "flows": ["-> c: u", "c ->: c"]},
        movement={"u": fick(1, taxis={"c": attraction}), "c": fick(1)},
        initial={"u": initial, "c": 1},
        time={"save": [0, 0.3]},
    )


@pytest.mark.parametrize("attraction", [10.5, 11.3])
def test_an_even_state_loses_stability_where_keller_and_segel_say(attraction):
    steady = ef.equilibrium(keller_segel(300, 1, attraction, 1))
    wave = np.pi**2
    leading = eigvals([[-wave, attraction * wave], [1, -1 - wave]]).real.max()
    assert steady.stable == (attraction < 1 + wave)
    assert steady.eigenvalues[0].real == pytest.approx(leading, abs=1e-3)


def test_a_blow_up_is_reported_with_its_time_and_place():
    with pytest.warns(
        ef.EpifieldWarning, match=r"taxis of u at x = 0\.0.*y = 0\.0.* at t = 0\.\d+.*blows up"
    ):
        ef.simulate(keller_segel(16, 2, 40, "1 + 20*exp(-20*(x^2 + y^2))"))


def test_a_wave_that_drifts_faster_than_any_reaction_can_be_the_one_that_grows():
    """Rovinsky and Menzinger's differential flow, in a medium uneven enough to need Arnoldi's method."""
    scenario = ef.Scenario(
        domain=box(150, edge="periodic"),
        model={
            "compartments": ["u", "v"],
            "flows": ["-> u: 1 + 0.01*sin(2*pi*x)", "u ->: u", "u -> v: 1.6*u", "v -> u: u^2*v"],
        },
        movement={"u": fick(0.002), "v": fick(0.05, drift=0.9)},
        initial={"u": 1, "v": 1.6},
    )
    system = discretise(scenario._model)
    values = eigvals(system.jacobian(0.0, system.initial).dense)
    found = stability(system, system.initial)
    assert values.real.max() > 0 and found.growing.real.max() == pytest.approx(values.real.max(), rel=0.02)


def test_a_robin_edge_gives_the_root_of_its_transcendental_equation():
    wave = brentq(lambda k: 0.1 * k * np.tan(k) - 0.3, 0.1, 1.5)
    found = ef.r0(sis(50, fick(0.1), {"x_high": {"loss": 0.3}}), tol=1e-7)
    assert found.value == pytest.approx(3 / (1 + 0.1 * wave**2), abs=1e-7)


def test_one_compartment_may_have_its_own_edge_under_any_law():
    found = ef.r0(sis(200, {"law": "levy", "power": 0.6, "rate": 0.1}, "absorbing"))
    assert found.value == pytest.approx(3 / (1 + (0.1 * np.pi**2) ** 0.6), rel=1e-4)


LEVY = {"law": "levy", "power": 0.5, "rate": 1}


@pytest.mark.parametrize(
    ("infected", "edges", "message"),
    [
        (fick(1, drift=[1, 2]), None, r"I.drift: the drift has 2 components, and the domain has 1 axis"),
        (fick(0.01, taxis={"I": 1}), None, r"\[movement\] I: diffusion runs backwards at t = 0 at x ="),
        (fick("0.05 - I"), None, "diffusion runs backwards"),
        (fick(1, taxis="S"), None, "expected a table"),
        (fick(1, taxis={"Q": 1}), None, "I.taxis.Q"),
        (LEVY | {"rate": "S"}, None, "cannot depend on a compartment"),
        (LEVY, {"x_low": {"value": 0.5}}, "reaches over the edge"),
        (LEVY, {"x_low": "absorbing"}, "does not tell one side from another"),
        (fick(1), {"y_low": "free"}, "unknown key 'y_low'"),
        (fick(1), {"x_low": "absorbent"}, "Did you mean 'absorbing'"),
        (fick(1), {"x_low": {"value": 1, "loss": 1}}, "both a density and a flux"),
        (fick(1), {"x_low": {"loss": -1}}, "I.x_low.loss: the value is negative"),
        (fick(1), {"x_low": {"inflow": 1}}, "the edge supplies I while nobody is infected"),
        (fick(3, drift=3), {"x_low": "free"}, "brings in more over a free edge"),
    ],
)
def test_what_has_no_meaning_is_refused(infected, edges, message):
    with pytest.raises(ef.InputError, match=message):
        ef.r0(sis(30, infected, edges))


def test_cross_diffusion_stops_where_it_makes_a_density_negative():
    scenario = sis(
        30,
        None,
        movement={"S": fick(1), "I": fick(0.01, cross={"S": 1})},
        initial={"S": "2 + cos(pi*x)", "I": 0.01},
        time={"end": 1},
    )
    with (
        quietly(),
        pytest.raises(ef.ComputationError, match=r"I turns negative near t = .* at x = .*cross-diffusion"),
    ):
        ef.simulate(scenario)
