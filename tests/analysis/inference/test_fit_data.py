"""Fits to suppressed counts, and the warnings about data that results keep."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from geodata import remarks
from numpy.testing import assert_allclose
from scipy import optimize, stats

import epifield as ef
from epifield.analysis.inference import negative_binomial
from epifield.analysis.inference.scores import score

PUBLISHED = Path(__file__).parents[2] / "files" / "published"


def law(means, k):
    return stats.poisson(means) if math.isinf(k) else stats.nbinom(k, k / (k + means))


@pytest.mark.parametrize("k", [0.3, 5.0, math.inf])
def test_a_range_has_the_probability_of_all_its_counts(k):
    low, high = np.array([[0, 0, 1, 1, 7, 3], [4, 4, 4, 4, 15, 3]], dtype=float)
    counts, slack, means = (low + high) / 2, (high - low) / 2, np.array([0.5, 9, 0.7, 6, 20, 2])

    def exact(means):
        return np.log(law(means, k).cdf(high) - law(means, k).cdf(low - 1))

    assert_allclose(negative_binomial.log_probability(counts, means, k, slack), exact(means))
    best = np.max([exact(np.full(6, m)) for m in np.geomspace(1e-3, 12, 400)[:, None] if m > 0.3], axis=0)
    residuals, slopes = negative_binomial.deviance_residuals(counts, means, k, slack)
    assert_allclose(residuals**2 / 2, np.where(low == 0, 0, best) - exact(means), atol=1e-4)
    up, down = (
        negative_binomial.deviance_residuals(counts, means * math.exp(h), k, slack)[0] for h in (1e-5, -1e-5)
    )
    assert_allclose(slopes, (up - down) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("k", [4.0, math.inf])
def test_the_information_of_censored_counts_averages_to_fishers(k):
    counts = np.arange(4.0, 300)
    slack, counts = np.where(counts < 5, 2.0, 0), np.where(counts < 5, 2, counts)

    def logs(mean):
        return negative_binomial.log_probability(counts, np.full(len(counts), mean), k, slack)

    scores = (logs(3 * math.exp(1e-5)) - logs(3 * math.exp(-1e-5))) / 2e-5
    held = negative_binomial.information(counts, np.full(len(counts), 3.0), k, slack)
    assert np.exp(logs(3.0)) @ held == pytest.approx(np.exp(logs(3.0)) @ scores**2, rel=1e-6)


@pytest.mark.filterwarnings("ignore:Took .* suppressed counts")
@pytest.mark.parametrize("poisson", [True, False])
def test_a_fit_to_suppressed_counts_is_the_maximum_of_scipys_likelihood(tmp_path, poisson):
    def means(rate, first):
        return -first * np.diff(np.exp(-rate * np.arange(31)))

    counts = np.random.default_rng(1).negative_binomial(8, 8 / (8 + means(0.15, 400)))
    rows = [f"{t},{n if n >= 5 else '<5'}\n" for t, n in enumerate(counts, 1)]
    (tmp_path / "c.csv").write_text("t,n\n" + "".join(rows))
    scenario = ef.Scenario(
        model={"compartments": ["E", "I"], "flows": ["E -> I: rate * E"]},
        parameters={"rate": 0.3, "first": 100},
        initial={"E": "first"},
        observed={"table": tmp_path / "c.csv", "time": "t", "count": "n", "flow": "E -> I"},
        fit={"rate": [0.01, 1], "first": [10, 1e4]},
    )
    result = ef.fit(scenario, poisson=poisson, starts=1, workers=1, tol=1e-7)

    def loss(logs):
        each = law(means(*np.exp(logs[:2])), math.inf if poisson else math.exp(logs[2]))
        return -np.where(counts < 5, each.logcdf(4), each.logpmf(counts)).sum()

    best = optimize.minimize(loss, np.log([0.15, 400, 8]))
    assert_allclose(list(result.estimates.values()), np.exp(best.x[:2]), rtol=5e-3)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert_allclose(result.counts["observed"][0], np.where(counts < 5, np.nan, counts))
    assert_allclose(result.counts["at_most"][0], np.maximum(counts, 4))


def test_a_forecast_within_a_range_has_no_error():
    found = score(np.array([[9.0, 2, 2]]), 1, np.array([[3.0, 6]]), math.inf, np.array([[0.0, 2, 2]]))
    assert found == pytest.approx(
        {"log_score": stats.poisson.logcdf(4, [3, 6]).mean(), "mean_absolute_error": 1}
    )


@pytest.mark.parametrize("analysis", [ef.r0, ef.equilibrium, lambda s: ef.fit(s, starts=1, workers=1)])
def test_warnings_about_the_data_are_kept_in_the_notes(tmp_path, analysis):
    shutil.copytree(PUBLISHED, tmp_path, dirs_exist_ok=True)
    (tmp_path / "people.csv").write_text("district,n\nAurich,900\nLeer,800\nBentheim,100\n")
    people = {"table": "people.csv", "region": "district", "value": "n", "kind": "count"}
    settings = {"initial.S": people, "model.flows": ["S -> I: beta*S*(I + 1)", "I -> S: I"]}
    scenario = ef.load(tmp_path / "week.toml").set(settings | {"observed.table": "isoweek.csv"})
    if analysis is ef.r0:
        scenario = scenario.set({"model.flows": ["S -> I: beta*S*I", "I -> S: I"]})
    with remarks() as said:
        notes = analysis(scenario).to_dict()["notes"]
    assert set(said) <= set(notes) and len(set(notes)) == len(notes)
    assert any("did you mean 'Bad Bentheim'" in note for note in notes)
