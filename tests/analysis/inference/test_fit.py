"""Fits to seeded synthetic outbreaks, whose true values are known."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from geodata import ITALY, needs_real_data, remarks
from outbreaks import FLOW, ONCE, means_of, outbreak, sir, strip, with_counts
from scipy import optimize, stats

import epifield as ef
from epifield.analysis.inference import negative_binomial
from epifield.analysis.inference import search as fit_search
from epifield.analysis.inference.negative_binomial import FLOOR
from epifield.analysis.inference.problem import Problem, pose
from epifield.analysis.inference.scores import naive_score


def assert_recovered(result, truth, within):
    """Within 1.5 half-widths, or three standard errors, of an interval that is itself narrow."""
    for name, value in truth.items():
        low, high = result.intervals[name]
        assert low < result.estimates[name] < high
        assert abs(result.estimates[name] - value) < 0.75 * (high - low) < 1.5 * within * value, name


@pytest.fixture
def series(tmp_path):
    return outbreak(sir(), tmp_path, {"beta": 0.5})


@pytest.mark.parametrize("k", [0.05, 3.0, 1e4, math.inf])
def test_the_likelihood_and_its_residuals_agree_with_scipy(k):
    counts, means = np.array([0, 0, 1, 7, 7, 5000.0]), np.array([1e-6, 40, 1e-6, 7, 7.00001, 4000.0])

    def reference(m):
        return (
            stats.poisson.logpmf(counts, m) if math.isinf(k) else stats.nbinom.logpmf(counts, k, k / (k + m))
        )

    # SciPy takes 1 - p, which loses six digits of the smallest mean.
    assert negative_binomial.log_probability(counts, means, k) == pytest.approx(
        reference(means), rel=1e-7, abs=1e-9
    )
    residuals, slopes = negative_binomial.deviance_residuals(counts, means, k)
    assert residuals**2 / 2 == pytest.approx(reference(counts) - reference(means), rel=1e-7, abs=1e-9)
    up, down = (
        negative_binomial.deviance_residuals(counts, means * math.exp(h), k)[0] for h in (1e-3, -1e-3)
    )
    assert slopes == pytest.approx((up - down) / 2e-3, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Took as missing")
def test_a_fit_is_the_maximum_that_a_plain_search_of_scipys_likelihood_finds(tmp_path):
    # Pure growth has a closed form, so this reference shares no code with the fit.
    times = np.arange(0, 31, 2.0)

    def means(beta, seeds):
        return np.diff(beta * seeds / (beta - 0.2) * np.exp((beta - 0.2) * times))

    counts = np.random.default_rng(0).negative_binomial(8, 8 / (8 + means(0.35, 30))).astype(float)
    counts[4] = np.nan
    bounds = {"beta": [0.21, 0.6], "initial.I": [1, 500]}
    scenario = sir("beta * I", initial={"S": 1e12, "I": 20}, fit=bounds)
    result = ef.fit(with_counts(scenario, tmp_path / "c.csv", counts[None], times[1:]), **ONCE)

    def loss(logs):
        beta, seeds, k = np.exp(logs)
        return -np.nansum(stats.nbinom.logpmf(counts, k, k / (k + means(beta, seeds))))

    best = optimize.minimize(loss, np.log([0.35, 30, 8]), method="Nelder-Mead", tol=1e-9)
    assert [*result.estimates.values(), result.dispersion] == pytest.approx(np.exp(best.x), rel=5e-3)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    assert result.aic == pytest.approx(2 * best.fun + 2 * 3, abs=4e-3)
    assert any("missing, not as zero" in note for note in result.notes)

    # The intervals, from the exact derivatives.
    beta, seeds = result.estimates.values()
    seen, fitted = ~np.isnan(counts), means(beta, seeds)
    slopes = np.array([means(beta * (1 + 1e-30j), seeds).imag / 1e-30 / fitted, np.ones(15)])[:, seen]

    def information(k):
        return slopes * (fitted / (1 + fitted / k))[seen] @ slopes.T

    def adjusted(k):
        return loss(np.log([beta, seeds, k])) + np.log(np.linalg.det(information(k))) / 2

    k = optimize.minimize_scalar(adjusted, bounds=(1, 100)).x
    reach = stats.t.ppf(0.975, 14 - 2) * np.sqrt(np.diag(np.linalg.inv(information(k))))
    for (name, value), half in zip(result.estimates.items(), reach, strict=True):
        assert result.intervals[name] == pytest.approx(value * np.exp([-half, half]), rel=1e-3)


@pytest.mark.filterwarnings("ignore:The bands miss", "ignore:.*times the variance of Poisson counts")
def test_poisson_counts_give_the_textbook_interval_and_a_warning_if_they_scatter_more(tmp_path):
    scenario = outbreak(sir(), tmp_path, {}, k=5, share=0.3).set({"observed.reported": 0.5})
    result = ef.fit(scenario.set(fit={"observed": {"reported": [0, 1]}}), poisson=True, **ONCE)
    cases, infections = float(result.counts["observed"].sum()), means_of(scenario)[0].sum()
    expected = (cases + 1.96 * math.sqrt(cases) * np.array([-1, 1])) / infections
    assert result.intervals["observed.reported"] == pytest.approx(expected, rel=2e-4)
    assert result.dispersion is None and result.aic == pytest.approx(2 - 2 * result.log_likelihood)
    assert any("variance of Poisson" in note for note in result.notes)


def test_the_date_and_strength_of_an_intervention_and_the_reported_share_are_recovered(tmp_path):
    truth = {"beta": 0.6, "closure": 22.5, "remaining": 0.4, "rho": 0.3}
    bounds = {"beta": [0.1, "4 * 0.5"], "closure": ["2030-01-06", "2030-02-20"], "remaining": [0, 1]}
    scenario = sir(
        "beta * where(t < closure, 1, remaining) * S * I / N",
        parameters={"closure": 15, "remaining": 0.7, "rho": 0.5},
        time={"start": "2030-01-01", "end": 60, "every": 2},
        fit=bounds | {"rho": [0.01, 1]},
    )
    scenario = outbreak(scenario, tmp_path, truth, k=200, share=0.3).set({"observed.reported": "rho"})
    result = ef.fit(scenario, **ONCE)
    assert_recovered(result, truth, within=0.25)
    assert "as a date  2030-01-2" in repr(result) and not result.notes


@pytest.mark.filterwarnings("ignore:The counts can hardly tell apart")
def test_a_time_order_is_recovered(tmp_path):
    truth = {"beta": 0.6, "model.time_order": 0.8}
    scenario = sir(time={"end": 24, "every": 1}, fit={"beta": [0.2, 1], "model.time_order": [0, 1]})
    scenario = outbreak(scenario.set({"model.time_order": 0.95}), tmp_path, truth, k=500)
    assert_recovered(ef.fit(scenario, tol=1e-4, **ONCE), truth, within=0.15)


@pytest.mark.filterwarnings("ignore:.*The residuals run on")
def test_a_kernels_scale_is_recovered_and_its_shape_ranks_first(tmp_path):
    truth = {"beta": 0.5, "kernels.K.scale": 8}
    bounds = {"beta": [0.1, 2], "kernels.K.scale": [1, 60]}
    kernel = {"K": {"shape": "power", "scale": 15, "tail": 2}}
    true = outbreak(strip(tmp_path, "beta * S * K(I)/K(N)", kernels=kernel, fit=bounds), tmp_path, truth)
    ranking = ef.rank({"gaussian": true.set({"kernels.K.shape": "gaussian"}), "power": true}, **ONCE)
    assert list(ranking.fits) == ["power", "gaussian"] and ranking.holdout == 2
    assert_recovered(ranking.fits["power"], truth, within=0.2)
    assert ranking.fits["gaussian"].aic > ranking.fits["power"].aic + 10
    rivals = ranking.scores["gaussian"], ranking.naive
    assert ranking.scores["power"]["log_score"] > max(rival["log_score"] for rival in rivals)

    figure = ranking.fits["power"].plot()
    assert [ax.get_title() for ax in figure.axes[:2]] == ["d0", "d1"]
    assert "not included" in figure.legends[0].get_texts()[-1].get_text()
    totals = ranking.fits["power"].counts.sum("time")
    areas = next(ax for ax in figure.axes if ax.get_title().startswith("Residuals")).collections[0]
    assert areas.get_array().data == pytest.approx(
        ((totals["observed"] + 0.5) / (totals["fitted"] + 0.5)).values
    )


@pytest.mark.filterwarnings("ignore:fick")
def test_a_levy_power_is_recovered_and_levy_flights_rank_above_diffusion(tmp_path):
    truth = {"beta": 0.5, "d": 3, "s": 0.6}
    movement = {"I": {"law": "levy", "rate": "d", "power": "s"}}
    bounds = {"beta": [0.1, 2], "d": [0.1, 50], "s": [0.2, 1]}
    true = strip(tmp_path, movement=movement, parameters={"d": 5, "s": 0.8}, fit=bounds)
    true = outbreak(true, tmp_path, truth, k=200)
    rival = true.set({"movement.I.law": "fick", "fit.s": None})
    ranking = ef.rank({"fick": rival, "levy": true}, holdout=0, **ONCE)
    assert list(ranking.fits) == ["levy", "fick"] and ranking.naive is None
    assert_recovered(ranking.fits["levy"], truth, within=0.4)


def test_parameters_that_only_count_as_a_product_get_their_bounds_as_intervals(tmp_path):
    bounds = {"beta": [0.1, 2], "risk": [0, 1], "initial.I": [1, 500], "late": [0, 1]}
    infection = "beta * risk * where(t > 100, late, 1) * S * I / N"
    scenario = sir(infection, parameters={"risk": 0.9, "late": 0.5}, fit=bounds)
    with remarks() as said:
        result = ef.fit(outbreak(scenario, tmp_path, {"beta": 0.5}), **ONCE)
    assert said == result.notes and len(said) == 2
    assert "cannot tell apart 'beta' and 'risk'" in said[0] and "do not depend on 'late'" in said[1]
    assert [result.intervals[name] for name in ("beta", "risk", "late")] == [(0.1, 2), (0, 1), (0, 1)]
    assert result.estimates["beta"] * result.estimates["risk"] == pytest.approx(0.45, rel=0.02)
    assert_recovered(result, {"initial.I": 20}, within=0.25)


def test_noise_does_not_lead_a_search_along_a_ridge_to_a_bound(tmp_path):
    bounds = {"beta": [0.1, 2], "risk": [0, 1], "initial.I": [1, 500]}
    scenario = sir("beta * risk * S * I / N", parameters={"risk": 0.3}, fit=bounds)
    with remarks() as said:
        ef.fit(outbreak(scenario, tmp_path, {"beta": 1.5}), **ONCE)
    assert len(said) == 1 and "cannot tell apart" in said[0]


@pytest.mark.filterwarnings("ignore:.*The residuals run on")
def test_an_estimate_at_its_bound_is_named(series):
    with pytest.warns(ef.EpifieldWarning, match="'beta' is at its upper bound, 0.45"):
        result = ef.fit(series.set({"fit.beta": [0.1, 0.45]}), **ONCE)
    assert result.estimates["beta"] == pytest.approx(0.45, rel=1e-3) and result.intervals["beta"][1] == 0.45


def test_two_equally_good_answers_are_reported(tmp_path):
    scenario = sir("a^2 * S * I / N", parameters={"a": 0.6}, fit={"a": [-1, 1]})
    with pytest.warns(ef.EpifieldWarning, match="starts disagree: one fits about as well with a = "):
        result = ef.fit(outbreak(scenario, tmp_path, {"a": 0.7}), starts=5, workers=1)
    assert abs(result.estimates["a"]) == pytest.approx(0.7, rel=0.02)


def test_cases_that_the_model_cannot_reach_meet_the_floor(tmp_path):
    scenario = strip(tmp_path)
    means, trajectory = means_of(scenario)
    counts = np.rint(means)
    counts[7, 3] = 2
    scenario = with_counts(
        scenario, tmp_path / "c.csv", counts, trajectory["time"].values[1:], [*trajectory.region.values]
    )
    with pytest.warns(ef.EpifieldWarning, match="expects no cases for 1 count"):
        result = ef.fit(scenario, poisson=True, **ONCE)
    assert result.counts["fitted"].values[7, 3] == FLOOR
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, result.counts["fitted"]).sum())


def test_a_fit_that_does_not_converge_raises(series, monkeypatch):
    with pytest.raises(ef.ComputationError, match="no start found values"):
        ef.fit(series.set({"initial.I": 0}), **ONCE)
    with pytest.raises(ef.ComputationError, match=r"did not converge.*fails at the start"):
        ef.fit(series.set({"model.flows": [f"{FLOW}: beta * 1e5"]}), **ONCE)
    monkeypatch.setattr(fit_search, "_ITERATIONS", 2)
    with pytest.raises(ef.ComputationError, match=r"did not converge.*still rising"):
        ef.fit(series.set(beta=0.25), **ONCE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fit": {}}, "nothing is listed"),
        ({"observed": None}, r"no \[observed\] table"),
        ({"fit.betta": [0, 1]}, "Did you mean 'beta'"),
        ({"fit.beta": 0.5}, "expected two bounds"),
        ({"fit.beta": [2, 1]}, "is empty"),
        ({"fit.beta": [0, math.inf]}, "not a finite number"),
        ({"fit.beta": [0, "gama"]}, r"\[fit\] beta: unknown name 'gama'"),
        ({"fit.beta": [1, 2]}, "first guess, 0.4, is outside"),
        ({"fit.beta": ["2020-10-11", "2020-12-12"]}, "need the date of t = 0"),
        ({"fit.N": [0, 1]}, "changes in time, or with a compartment"),
        ({"domain": {"x": [0, 1], "cells": 4}, "beta": "x"}, "varies in space"),
        ({"parameters.spare": 1, "fit.spare": [0, 2]}, "nothing uses 'spare'"),
        ({"fit.time.end": [1, 99]}, "cannot be fitted"),
        ({"fit.model.time_order": [0, 1]}, "no entry model.time_order"),
        ({"model.time_order": 1, "fit.model.time_order": [0.5, 2]}, "fails at the bound 2.*out of range"),
        ({"observed.flow": "S -> R"}, "no flow 'S -> R'"),
        ({"observed.reported": -1}, "negative"),
        ({"observed.until": 6}, "2 counts cannot settle 2 unknowns"),
    ],
)
def test_bad_input_is_refused_before_any_search(series, settings, message):
    with pytest.raises(ef.InputError, match=message):
        ef.fit(series.set(settings))


def test_the_naive_forecast_carries_each_regions_last_known_rate():
    counts = np.array([[4, 10, 30, 5], [6, np.nan, 0, np.nan], [np.nan, np.nan, 9, 9]])
    found = naive_score(counts, 2, np.array([1, 1, 2, 1.0]))
    later, forecast = np.array([30, 5, 0]), np.array([20, 10, 12])
    assert found["mean_absolute_error"] == pytest.approx(np.abs(later - forecast).mean())
    k = np.geomspace(0.1, 100, 2000)[:, None]
    best = stats.nbinom.logpmf(later, k, k / (k + forecast + 0.5)).mean(axis=1).max()
    assert found["log_score"] == pytest.approx(best, rel=1e-5)


def test_a_forecast_is_that_of_a_fit_which_never_saw_the_later_periods(series):
    ranking = ef.rank([series, series.set({"initial.I": 200})], holdout=12, **ONCE)
    early = ef.fit(series.set({"observed.until": 24}), **ONCE)
    later, k = ranking.fits["scenario-1"].counts["observed"].values[0, 8:], early.dispersion
    means = means_of(early.scenario)[0][0, 8:]
    expected = stats.nbinom.logpmf(later, k, k / (k + means)).mean(), np.abs(later - means).mean()
    assert tuple(ranking.scores["scenario-1"].values()) == pytest.approx(expected, rel=2e-3)


def test_a_ranking_needs_the_same_counts(series, tmp_path):
    (tmp_path / "other").mkdir()
    for other, what in (
        (series.set({"observed.every": 6}), "periods"),
        (outbreak(strip(tmp_path / "other"), tmp_path / "other", {}, k=1), "regions"),
    ):
        with pytest.raises(ef.InputError, match=f"different {what}"):
            ef.rank([series, other])
    with pytest.raises(ef.InputError, match="different counts"):
        ef.rank([series, outbreak(sir(), tmp_path / "other", {"beta": 0.3})])
    with pytest.raises(ef.InputError, match="20 of 20 periods cannot be held out"):
        ef.rank([series, series], holdout=20)


def test_the_command_writes_a_scenario_that_runs_and_replaces_nothing(command, series):
    Path("a.toml").write_text(series.set(time=None).to_toml("."))
    words = "fit", "a.toml", "--starts", 2, "--out", "deep/out", "--json"
    status, out, _ = command(*words, "--workers", 2)
    result = json.loads(out)
    # Workers change nothing.
    assert status == 0 and result == ef.fit(series, starts=2, workers=1).to_dict()
    assert json.loads(Path("deep/out/fit.json").read_text())["intervals"] == result["intervals"]
    assert Path("deep/out/fit.png").read_bytes().startswith(b"\x89PNG")
    with open("deep/out/fit.csv", encoding="utf-8-sig") as file:
        fitted = [float(row["fitted"]) for row in csv.DictReader(file)]
    again = ef.load("deep/out/fit.toml")
    assert again.to_dict()["parameters"]["beta"] == result["estimates"]["beta"]
    assert means_of(again.set({"time.every": 3}))[0][0] == pytest.approx(fitted, rel=1e-4)
    assert pose(again, False, 1e-5).observations.counts.shape == (1, 20)
    status, out, err = command(*words)
    assert (status, out) == (2, "") and "already there" in err and "--resume" not in err


@pytest.mark.filterwarnings("ignore:.*The residuals run on")
def test_the_command_ranks_several_scenarios(command, series):
    Path("right.toml").write_text(series.to_toml("."))
    Path("wrong.toml").write_text(series.set({"initial.I": 900}).to_toml("."))
    words = "fit", "wrong.toml", "right.toml", "--starts", 1, "--workers", 1
    status, out, _ = command(*words, "--out", "out")
    assert status == 0 and out.index("right") < out.index("wrong") < out.index("the same as last period")
    result = json.loads(Path("out/ranking.json").read_text())
    right, wrong = result["ranking"]
    assert (right["name"], right["delta_aic"], result["holdout"]) == ("right", 0, 5)
    assert wrong["delta_aic"] == pytest.approx(wrong["aic"] - right["aic"])
    assert Path("out/ranking.png").exists() and Path("out/wrong/fit.toml").exists()
    assert (
        command("fit", "right.toml", "--holdout", 20)[0]
        == command("fit", "right.toml", "--starts", 0)[0]
        == 2
    )


def test_the_bundled_example_finds_the_values_that_made_its_counts():
    result = ef.fit(ef.load("invented-outbreak"), tol=1e-4, **ONCE)
    assert_recovered(result, {"beta": 0.6, "reach": 3, "closure": 40, "remaining": 0.25}, within=0.25)


@pytest.mark.filterwarnings(
    "ignore:.*no region of the map",
    "ignore:.*running total",
    "ignore:Took as missing",
    "ignore:.*moved to the nearest cell",
)
@needs_real_data
@pytest.mark.parametrize("law", ["diffusion", "gaussian", "power", "levy"])
def test_the_italian_scenarios_pose_the_same_counts(law, tmp_path):
    text = (Path(__file__).parents[3] / "examples" / f"italy-fit-{law}.toml").read_text(encoding="utf-8")
    (tmp_path / "s.toml").write_text(
        text.replace("data/italy_covid_2020", ITALY.as_posix()), encoding="utf-8"
    )
    spec = pose(ef.load(tmp_path / "s.toml"), False, 1e-3)
    assert spec.observations.counts.shape == (107, 8) and len(spec.counts) == 855
    assert (Problem(spec).expected(spec.guess) > 100 * FLOOR).all()
