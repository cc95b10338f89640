"""Tracked fits, parameters by region and forecasts: against closed forms, and outbreaks drawn by chance."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from outbreaks import FLOW, ONCE, means_of, outbreak, sir, strip, with_counts
from scipy import stats

import epifield as ef
from epifield.analysis.inference import negative_binomial
from epifield.analysis.inference.forecast import _next_ends
from epifield.analysis.inference.problem import Problem, pose
from epifield.analysis.inference.scores import look_ahead_notes
from studies import chance

QUIET = {"chance": 1e-3, "shocks": 0.005, "introductions": 1e-5}


def predicted(scenario, is_rough=True, poisson=False, **sizes):
    spec = pose(scenario, poisson, 1e-5)
    unknowns = spec.unknowns + spec.nuisances
    return Problem(spec).predict(
        np.array([u.position(sizes.get(u.name, u.guess)) for u in unknowns]), is_rough
    )


def tracked(scenario, track=True):
    return scenario.set({"observed.track": track})


def towns(folder, betas, **tables):
    """Patches that do not touch, with counts about the trajectory at these rates."""
    names = [f"t{index}" for index in range(len(betas))]
    scenario = sir(domain={"patches": names}, time={"end": 24, "every": 4}, **tables)
    return outbreak(scenario, folder, {"beta": {"values": betas}})


@pytest.fixture
def series(tmp_path):
    return outbreak(sir(time={"start": "2030-01-01", "end": 36, "every": 3}), tmp_path, {"beta": 0.35})


@pytest.mark.filterwarnings("ignore:Took as missing")
def test_without_chance_the_filter_is_the_gamma_poisson_posterior(tmp_path):
    scenario = ef.Scenario(
        model={"compartments": ["S", "I", "R"], "infected": ["I"], "flows": [f"{FLOW}: 0", "S -> R: I"]},
        initial={"S": 1e9, "I": 10},
    )
    counts = np.array([[30, 22, np.nan, 25, 19, 28]])
    scenario = with_counts(scenario, tmp_path / "c.csv", counts, range(1, 7)).set({"observed.flow": "S -> R"})
    found = predicted(tracked(scenario), poisson=True, **QUIET)
    shapes = 2 + np.cumsum([0, *np.nan_to_num(counts[0, :-1])])
    rates = 2 + 10 * np.cumsum([0, *~np.isnan(counts[0, :-1])])
    assert found.means[0] == pytest.approx(10 * shapes / rates, rel=3e-3)
    assert found.dispersions[0] == pytest.approx(shapes, rel=3e-2)


@pytest.mark.filterwarnings("ignore:Kept .* counts with a fraction")
@pytest.mark.parametrize(
    "settings",
    [
        {"movement.I": {"law": "fick", "rate": 4}},
        {"movement.I": {"law": "levy", "rate": 2, "power": 0.6}},
        {"movement.I": {"law": "fick", "rate": 4, "drift": [1, 0]}},
        {"kernels.K": {"shape": "power", "scale": 8, "tail": 2}, "parameters.met": "K(I)"},
        {"parameters.met": "where(t < 6, mean(I), I + integral(I) / 1e4)"},
        {"events": [{"at": 6, "flows": ["S -> R: S / 2"]}]},
    ],
)
def test_counts_on_the_models_trajectory_leave_it_there_on_a_map(tmp_path, settings):
    scenario = strip(tmp_path, "b * S * met / N", parameters={"met": "I", "b": "2 * beta", "beta": 0.2})
    scenario = scenario.set({"time.end": 12, **settings})
    means, trajectory = means_of(scenario)
    scenario = with_counts(scenario, tmp_path / "c.csv", means, [4, 8, 12], [*trajectory["region"].values])
    for is_rough in (True, False):
        found = predicted(tracked(scenario, "beta"), is_rough, **QUIET)
        assert found.means == pytest.approx(means, rel=2e-3, abs=2e-3)


def test_a_case_in_an_empty_region_starts_an_outbreak_there_and_nobody_is_lost(tmp_path):
    scenario = sir(domain={"patches": ["a", "b", "c"]}, initial={"S": 1e4, "I": {"values": [10, 0, 0]}})
    counts = np.array([[15, 30, 60, 120], [0, 0, 4, 9], [0, 0, 0, 0]])
    scenario = with_counts(scenario, tmp_path / "c.csv", counts, [3, 6, 9, 12], ["a", "b", "c"])
    found = predicted(tracked(scenario), False, chance=3, introductions=0.003)
    assert found.means[1, 2] < 0.05 and 2 < found.means[1, 3] < 15 and found.means[2, 3] < 0.05
    assert found.states[-1].state[:3].sum(axis=0) == pytest.approx([10_010, 1e4, 1e4], rel=1e-9)


@pytest.mark.filterwarnings("ignore:Took . suppressed count", "ignore:Took as missing")
def test_a_suppressed_count_corrects_less_than_a_plain_one(tmp_path):
    def after(count):
        counts = np.array([[30, count, 90, 0, 1, 2, 3]], dtype=object)
        found = predicted(
            tracked(with_counts(sir(), tmp_path / f"{len(count)}.csv", counts, range(3, 22, 3)))
        )
        return found.means[0, 2]

    assert after("2") < after("<40") < after("")


@pytest.fixture(scope="module")
def by_chance(tmp_path_factory):
    scenarios = [chance.outbreak(tmp_path_factory.mktemp("chance"), seed, 18) for seed in range(2)]
    return scenarios, [ef.fit(scenario, holdout=4, **ONCE) for scenario in scenarios]


def test_tracking_recovers_the_parameters_and_the_law_of_outbreaks_by_chance(by_chance):
    scenarios, fits = by_chance
    for fit in fits:
        for (name, value), widest in zip(chance.TRUTH.items(), (0.15, 0.8), strict=True):
            low, high = fit.intervals[name]
            assert abs(fit.estimates[name] - value) < 0.75 * (high - low) and high - low < widest * value
        assert not fit.notes
    rival = scenarios[0].set({"kernels.K.profile": chance.LAWS["gaussian"], "observed.until": 7 * 14})
    assert ef.fit(rival, **ONCE).aic > fits[0].aic + 4


def test_bands_for_90_percent_hold_about_that_share_and_the_naive_forecast_is_beaten(by_chance):
    assert 0.84 < np.mean([fit.forecast.coverage for fit in by_chance[1]]) < 0.96
    assert all(fit.score["log_score"] > fit.naive["log_score"] for fit in by_chance[1])


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_one_smooth_trajectory_through_such_an_outbreak_is_said_not_to_fit(by_chance):
    with pytest.warns(ef.EpifieldWarning, match="residuals run on.*intervals are too narrow"):
        result = ef.fit(tracked(by_chance[0][0], False), **ONCE)
    totals = result.counts.sum("time")
    ratios = (totals["observed"] + 0.5) / (totals["fitted"] + 0.5)
    assert result.misfit["regions_off"] and result.misfit["autocorrelation"] > 0.2
    assert all(not 0.5 < ratios.sel(region=name) < 2 for name in result.misfit["regions_off"])


@pytest.mark.filterwarnings("ignore:beta wanders")
def test_a_wandering_rate_follows_a_lockdown_that_the_model_does_not_know(tmp_path):
    locked = sir("where(t < 30, 0.4, 0.14) * S * I / N", initial={"S": 1e8, "I": 100})
    means, trajectory = means_of(locked)
    scenario = sir(initial={"S": 1e8, "I": 100})
    scenario = with_counts(scenario, tmp_path / "c.csv", np.rint(means), trajectory["time"].values[1:])
    table = ef.fit(tracked(scenario, "beta"), **ONCE).reproduction
    assert table["value"].sel(time=[27, 60]).values == pytest.approx([2, 0.7], rel=0.1)
    assert (table["low"] < table["value"]).all() and (table["value"] < table["high"]).all()


@pytest.mark.filterwarnings("ignore:Kept .* counts with a fraction")
def test_the_reproduction_number_is_r0_times_the_susceptible_share(tmp_path):
    scenario = sir(time={"end": 60, "every": 6}, fit={})
    means, trajectory = means_of(scenario)
    scenario = with_counts(scenario, tmp_path / "c.csv", means, trajectory["time"].values[1:])
    found = ef.fit(tracked(scenario), **ONCE).reproduction["value"].values
    assert found == pytest.approx(2 * trajectory["S"].values[1:] / 100_020, rel=1e-3)


def test_no_forecast_sees_a_count_after_its_origin(series, tmp_path):
    series = tracked(series)
    held = ef.fit(series, holdout=3, **ONCE).forecast
    blind = ef.forecast(series.set({"observed.until": 27}), 3, **ONCE)
    scored = ef.backtest(series, 3, [9], **ONCE)
    assert blind.counts["quantiles"].equals(held.counts["quantiles"]) and blind.score is None
    assert (scored.score, scored.naive) == (held.score, held.naive)


def test_quantiles_are_those_of_scipy_and_of_a_mixture():
    means, k = np.array([[1e-6, 0.7, 40, 3e6]]), np.array([[1e-3, 0.2, 1e8, 5]])
    for level in (0.025, 0.5, 0.99):
        expected = stats.nbinom.ppf(level, k, k / (k + means))[0]
        assert np.array_equal(negative_binomial.quantile(level, means, k), expected)
    mixed = negative_binomial.quantile(0.75, np.array([[5.0], [500]]), np.full((2, 1), 1e8))
    assert mixed == stats.poisson.ppf(0.5, 500)


def test_a_forecast_allows_for_the_uncertainty_of_the_estimates(series):
    fit = ef.fit(series.set({"observed.until": 12}), poisson=True, **ONCE)
    found = ef.forecast(fit, 8).counts["quantiles"].sel(level=[0.025, 0.975]).values[0, -1]
    ends = [means_of(series.set(beta=beta))[0][0, -1] for beta in fit.intervals["beta"]]
    assert found == pytest.approx(ends, rel=0.08)


def test_a_steady_series_has_a_narrow_band_though_introductions_could_stand_in_for_the_rate(tmp_path):
    counts = np.array([[300, 280, 310, 290, 320, 300]])
    scenario = sir(initial={"S": 1e8, "I": 214}, parameters={"beta": 0.2})
    scenario = with_counts(scenario, tmp_path / "c.csv", counts, range(7, 43, 7))
    band = ef.forecast(tracked(scenario), 1, **ONCE).counts["quantiles"].sel(level=[0.05, 0.95]).values
    assert 230 < band.min() < 280 and 330 < band.max() < 400


@pytest.mark.parametrize(
    ("days", "later"),
    [
        (["2031-10-31", "2031-11-30", "2031-12-31", "2032-01-31"], ["2032-02-29", "2032-03-31"]),
        (["2031-10-15", "2031-11-15", "2031-12-15", "2032-01-15"], ["2032-02-15", "2032-03-15"]),
        (["2031-11-08", "2031-12-06", "2032-01-03", "2032-01-31"], ["2032-02-28", "2032-03-27"]),
    ],
)
def test_monthly_counts_are_forecast_by_the_calendar(tmp_path, days, later):
    times = (np.array(days, "datetime64[D]") - np.datetime64("2031-09-01")).astype(int)
    scenario = sir(time={"start": "2031-09-01", "end": 200})
    scenario = with_counts(scenario, tmp_path / "c.csv", np.array([[5, 9, 7, 8]]), times)
    ends = _next_ends(pose(scenario, False, 1e-5), 2)
    assert [str(np.datetime64("2031-09-01") + int(end)) for end in ends] == later


@pytest.mark.filterwarnings("ignore:The run goes beyond")
def test_a_score_says_when_the_forecast_reads_a_series_beyond_its_origin(series, tmp_path):
    def notes(last):
        (path := tmp_path / f"{last}.csv").write_text(f"t,level\n0,0.4\n{last},0.3")
        rate = {"table": path, "time": "t", "value": "level"}
        changed = series.set({"parameters.rate": rate, "model.flows": [f"{FLOW}: beta * rate * S * I / N"]})
        return list(look_ahead_notes(pose(changed, False, 1e-5), 9))

    assert not notes(27) and "beyond its origin, t = 27" in notes(28)[0]


@pytest.mark.filterwarnings("ignore:The counts stray from the model")
def test_a_forecast_too_far_for_the_filter_says_so(tmp_path):
    counts = np.array([[900, 2500, 1200, 3000, 1500]])
    scenario = sir(initial={"S": 1e9, "I": 900}, parameters={"beta": 0.2}, fit={})
    fit = ef.fit(
        tracked(with_counts(scenario, tmp_path / "c.csv", counts, range(7, 36, 7))), poisson=True, **ONCE
    )
    assert not any("quantiles are then too low" in note for note in ef.forecast(fit, 1).notes)
    with pytest.warns(ef.EpifieldWarning, match="periods ahead.*quantiles are then too low"):
        ef.forecast(fit, 6)


def test_rates_by_region_are_recovered_and_drawn_together(tmp_path):
    betas, by_region = [0.3, 0.35, 0.4, 0.45, 0.5], {"beta": {"bounds": [0.1, 2], "by": "region"}}
    result = ef.fit(towns(tmp_path, betas, fit=by_region), **ONCE)
    pool = result.groups["beta"]
    assert [*pool["estimates"].values()] == pytest.approx(betas, rel=0.04)
    assert pool["deviation"] == pytest.approx(np.log(betas).std(ddof=1), rel=0.15)
    assert result.intervals["beta"][0] < 0.39 < result.intervals["beta"][1]
    assert result.scenario.to_dict()["parameters"]["beta"]["values"] == pytest.approx(betas, rel=0.04)
    assert any(ax.get_title().startswith("The estimates of beta") for ax in result.plot().axes)

    alike = ef.fit(towns(tmp_path, [0.4] * 4, fit=by_region), **ONCE)
    assert np.ptp([*alike.groups["beta"]["estimates"].values()]) < 0.01
    assert alike.aic / 2 + alike.log_likelihood < 5.5


@pytest.mark.filterwarnings("ignore:Kept .* counts with a fraction")
def test_rates_by_group_work_with_tracking_on_a_map_and_are_written_out(command, tmp_path):
    Path("sides.csv").write_text("name,side\n" + "".join(f"d{i},{'WE'[i // 4]}\n" for i in range(8)))
    by = {"table": "sides.csv", "region": "name", "value": "side"}
    scenario = strip(tmp_path, fit={"beta": {"bounds": [0.1, 2], "by": by}})
    scenario = scenario.set({"initial.I": 0.1, "time.end": 16})
    means, trajectory = means_of(scenario.set(beta="where(lon < 0.8, 0.3, 0.45)"))
    scenario = with_counts(
        scenario, tmp_path / "c.csv", means, [4, 8, 12, 16], [*trajectory["region"].values]
    )
    Path("a.toml").write_text(tracked(scenario).to_toml("."))
    status, out, _ = command("fit", "a.toml", "--workers", 1, "--out", "out", "--json")
    assert status == 0
    assert json.loads(out)["groups"]["beta"]["estimates"] == pytest.approx({"W": 0.3, "E": 0.45}, rel=0.02)
    assert pose(ef.load("out/fit.toml"), False, 1e-5).effects[0].groups == ("W", "E")


def test_the_commands_write_forecasts_as_the_hubs_take_them(command, series):
    Path("a.toml").write_text(tracked(series).to_toml("."))
    status, out, _ = command("forecast", "a.toml", "--periods", 2, "--workers", 1, "--out", "out")
    assert status == 0 and "2030-02-12" in out and "reproduction number" in out
    with open("out/forecast.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    median = json.loads(Path("out/forecast.json").read_text())["quantiles"]["all"][1][11]
    assert len(rows) == 46 and rows[23 + 11] == {
        "reference_date": "2030-02-06",
        "target": "inc case",
        "horizon": "2",
        "target_end_date": "2030-02-12",
        "location": "all",
        "output_type": "quantile",
        "output_type_id": "0.5",
        "value": str(int(median)),
    }
    status, out, _ = command("forecast", "a.toml", "--periods", 2, "--origins", 8, 10, "--workers", 1)
    assert status == 0 and "2 periods from 2 origins" in out


def test_one_scenario_has_the_held_out_score_that_a_ranking_gives_it(command, series):
    Path("a.toml").write_text(series.to_toml("."))
    words = "fit", "a.toml", "--starts", 1, "--workers", 1, "--out", "out", "--json"
    result = json.loads(command(*words, "--holdout", 3)[1])
    ranking = ef.rank([series, series], holdout=3, **ONCE)
    assert result["score"] == pytest.approx(ranking.scores["scenario-1"], rel=1e-5)
    assert result["naive"] == ranking.naive and Path("out/fit-forecast.csv").exists()
    assert command(*words, "--overwrite")[0] == 0 and not Path("out/fit-forecast.csv").exists()


def test_tracked_and_untracked_fits_are_not_ranked_together(series):
    with pytest.raises(ef.InputError, match="AIC cannot be compared"):
        ef.rank([series, tracked(series)])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observed.track": 1}, "expected true, or the parameters"),
        ({"observed.track": "betta"}, "Did you mean 'beta'"),
        ({"observed.track": "N"}, "already changes"),
        ({"observed.track": "n", "parameters.n": 9, "initial.I": "n"}, "cannot wander"),
        ({"model.time_order": 0.9}, "time order below 1.*depend on the past"),
        ({"parameters.N": "S + delay(I, 2) + R"}, "a delay.*depend on the past"),
        ({"events": [{"when": "I > 50", "flows": ["S -> R: S / 2"]}]}, "fires on a condition"),
        ({"fit.beta": {"bounds": [0.1, 2], "by": "region"}}, "no regions"),
        ({"fit.beta": {"by": "region"}}, "bounds"),
    ],
)
def test_what_cannot_be_tracked_is_refused_with_the_reason(series, settings, message):
    with pytest.raises(ef.InputError, match=message):
        ef.fit(tracked(series).set(settings))


@pytest.mark.parametrize(("periods", "origins"), [(0, [5]), (2, []), (2, [11]), (2, [1]), (2, [4.5])])
def test_bad_origins_are_refused(series, periods, origins):
    with pytest.raises(ef.InputError, match=r"periods|origins"):
        ef.backtest(series, periods, origins)
