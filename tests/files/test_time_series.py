"""Series in time. With U' = the series, U is its integral, which is exact for lines and steps."""

import numpy as np
import pytest

import epifield as ef

pytestmark = pytest.mark.filterwarnings("error::epifield.EpifieldWarning")


@pytest.fixture
def driven(tmp_path):
    def scenario(text, source=(), rate="c", save=(0, 10), **tables):
        (tmp_path / "c.csv").write_text(text)
        when = text.partition(",")[0]
        return ef.Scenario(
            model={"compartments": ["U"], "flows": [f"-> U: {rate}"]},
            parameters={"c": {"table": tmp_path / "c.csv", when: when, "value": "c", **dict(source)}},
            time={"save": list(save), "start": "2020-03-01"},
            **tables,
        )

    return scenario


def last(scenario):
    return ef.simulate(scenario, tol=1e-8)["totals"].values[-1, 0]


@pytest.mark.parametrize("steps", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_integral_of_a_random_series(driven, steps, seed):
    random = np.random.default_rng(seed)
    times, values = np.sort([0, 10, *10 * random.random(30)]), random.random(32)
    text = "time,c\n" + "".join(f"{times[row]},{values[row]}\n" for row in random.permutation(32))
    exact = values[:-1] @ np.diff(times) if steps else np.trapezoid(values, times)
    assert last(driven(text, {"steps": steps})) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize(
    ("steps", "rate", "exact"),
    [
        (False, "c", 1),
        (True, "c", 1),
        (False, "1e6*(c > 5e5)", 1),
        (False, "c*(2 + cos(t))", 2 + np.cos(5)),
        (True, "exp(c/1e6*(2 + cos(t))) - 1", 1e-6 * np.expm1(2 + np.cos(5))),
    ],
)
def test_a_spike_is_not_missed(driven, steps, rate, exact):
    text = "time,c\n0,0\n4.999999,0\n5,1e6\n5.000001,0\n10,0\n"
    assert last(driven(text, {"steps": steps}, rate)) == pytest.approx(exact, rel=1e-5)


def test_dates_and_a_run_beyond_them(driven):
    text = "date,c\n2020-03-03,1\n2020-03-04,\n2020-03-05,3\n"
    with pytest.warns(ef.EpifieldWarning):
        result = ef.simulate(driven(text))
    assert result["totals"].values[-1, 0] == pytest.approx(2 + 4 + 18)
    for words in ("begins at t = 2", "beyond c.csv, which ends at t = 4", "1 row with no number"):
        assert words in result.attrs["notes"]


@pytest.mark.parametrize("rate", ["c", "c*(c*cos(t) < 5)"])
def test_each_region_has_its_own(driven, rate):
    island = ef.load("invented-island")
    domain = island.to_dict()["domain"] | {"cell_size": 8}
    domain["map"] = island._folder / domain["map"]
    areas = ef.simulate(driven("time,c\n0,1\n10,1\n", domain=domain))["region_totals"][-1, :, 0]
    first, second = areas["region"].values[:2]
    text = f"time,c,place\n0,0,{first}\n10,2,{first.upper()}\n0,4,{second}\n3,0,{second}\n10,0,{second}\n"
    scenario = driven(text, {"region": "place", "missing": 0}, rate, domain=domain)
    assert last(scenario) == pytest.approx(float(areas[0] + 0.6 * areas[1]), rel=1e-7)
    with pytest.raises(ef.InputError, match="no row with a number"):
        last(scenario.set({"parameters.c.missing": None}))


def test_r0_takes_the_series_at_the_start_and_a_run_knows_its_file(driven, tmp_path):
    model = {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: c*S*I", "I -> S: I"]}
    scenario = driven("time,c\n-10,1\n10,3\n").set(model=model, initial={"S": 1})
    found = ef.r0(scenario)
    assert found.value == pytest.approx(2) and "t = 0" in found.notes[0]
    ef.simulate(scenario, out=tmp_path / "out").close()
    (tmp_path / "c.csv").write_text("time,c\n-10,1\n10,4\n")
    with pytest.raises(ef.InputError, match="other data"):
        ef.simulate(scenario, out=tmp_path / "out", resume=True)


@pytest.mark.parametrize(
    ("text", "source", "message"),
    [
        ("time,c\n0,1\n0,2\n", {}, "rows 2 and 3"),
        ("time,c\n2020-03-01,1\n", {}, "is a date"),
        ("date,c\n2020-02-31,1\n", {}, "not a date"),
        ("time,c\n0,1\n", {"steps": "yes"}, "true or false"),
        ("time,c\n0,1\n", {"region": "c"}, "no regions"),
        ("time,c\n0,NA\n", {}, "no number"),
    ],
)
def test_bad_series_are_named(driven, text, source, message):
    with pytest.raises(ef.InputError, match=rf"(?s)\[parameters\] c.*{message}"):
        last(driven(text, source))


def test_patches_have_their_own_and_a_delay_reads_earlier_rows(driven):
    text = "time,c,town\n-2,1,port\n3,0,port\n9,0,port\n-2,0,city\n7.5,4,city\n9,0,city\n"
    scenario = driven(
        text, {"region": "town", "steps": True}, "delay(c, 2)", domain={"patches": ["port", "city"]}
    )
    assert ef.simulate(scenario)["U"].values[-1] == pytest.approx([5, 2], rel=1e-12)


@pytest.mark.parametrize(("steps", "mean"), [(True, (1 * 3 + 5 * 1) / 4), (False, 3)])
def test_a_series_with_a_period_gives_a_seasonal_r0(driven, steps, mean):
    scenario = driven("time,c\n2,1\n5,5\n", {"steps": steps, "period": 4}, save=(0, 12))
    assert last(scenario) == pytest.approx(12 * mean, rel=1e-10)
    model = {
        "compartments": ["S", "I"],
        "infected": ["I"],
        "flows": ["S -> I: c*S*I", "I -> S: I"],
        "period": 4,
    }
    assert ef.r0(scenario.set(model=model, initial={"S": 1})).value == pytest.approx(mean, rel=1e-6)
