"""Case tables become counts by region and period, with gaps as gaps."""

import datetime

import numpy as np
import pytest
from geodata import ITALY, needs_real_data
from numpy import nan
from numpy.testing import assert_allclose

from epifield.errors import InputError
from epifield.files.cases.observations import read_observations

START = datetime.datetime(2020, 3, 1)
SERIES = {"time": "t", "count": "n"}
LONG = {"date": "day", "region": "code", "count": "n"}


@pytest.fixture
def read(tmp_path):
    def read(content, keys, start=START):
        (tmp_path / "c.csv").write_text(content, encoding="utf-8")
        return read_observations(
            {"table": "c.csv", "flow": "S -> I", **keys}, tmp_path, ("01", "NA", "C"), start
        )

    return read


def series(times, counts):
    return "t,n\n" + "".join(f"{t},{n}\n" for t, n in zip(times, counts, strict=True))


def check(observed, edges, counts, *phrases):
    assert_allclose(observed.edges, edges)
    assert_allclose(observed.counts, counts)
    for phrase in phrases:
        assert phrase in " ".join(observed.notes)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (
            "day,code,n\n2020-03-14T18:00:00,NA,4\n2020-03-13T17:00:00,1,1\n"
            "2020-03-14,1,2\n2020-03-13,NA,3\n2020-03-13,ZZ,9\n",
            LONG,
        ),
        ("code,name,3/13/20,3/14/20\nNA,x,3,4\n1,y,1,2\nZZ,z,9,9\n", {"region": "code"}),
        ("code,13,12\nNA,4,3\n1,2,1\nZZ,9,9\n", {"region": "code"}),
        ("day;NA;01;ZZ\n13.03.2020;3;1;9\n14.03.2020;4;2;9\nSource: ministry 2020\n", {"date": "day"}),
    ],
)
def test_long_and_wide_tables_agree(read, content, keys):
    observed = read(content, keys | {"unmatched": 0.7})
    assert observed.regions == ("01", "NA", "C")
    check(observed, [11, 12, 13], [[1, 2], [3, 4], [nan, nan]], "'ZZ'", "'C'")


def test_a_count_ends_at_its_time_unless_stamped_at_the_start(read):
    content = series([0, 7, 14], [1, 2, 3])
    check(read(content, SERIES), [0, 7, 14], [[2, 3]], "Cases before t = 0")
    check(read(content, SERIES | {"stamp": "start"}), [0, 7, 14, 21], [[1, 2, 3]])
    assert read(content, SERIES).regions == ()


def test_gaps_are_missing_unless_said_to_be_zero(read):
    content = series([1, 2, 3, 6, 7, 8, 9], [1, 2, 3, 6, "", 8, 9])
    check(read(content, SERIES), [0, 1, 2, 3, 5, 6, 7, 8, 9], [[1, 2, 3, nan, 6, nan, 8, 9]], "missing")
    check(read(content, SERIES | {"every": 3}), [0, 3, 6, 9], [[6, nan, nan]])
    check(read(content, SERIES | {"missing": 0}), range(10), [[1, 2, 3, 0, 0, 6, 0, 8, 9]])
    check(
        read(content, SERIES | {"missing": 0, "every": 2}),
        [0, 2, 4, 6, 8],
        [[3, 3, 6, 8]],
        "less than a period",
    )


def test_a_late_report_covers_the_time_since_the_last(read):
    check(
        read(series([7, 14, 22, 28, 35], [1, 2, 3, 4, 5]), SERIES), [0, 7, 14, 22, 28, 35], [[1, 2, 3, 4, 5]]
    )


def test_months_have_their_own_lengths(read):
    content = "day,n\n2020-03,1\n2020-04,2\n2020-05,3\n2020-07,4\n"
    observed = read(content, {"date": "day", "count": "n", "stamp": "start"})
    check(observed, [0, 31, 61, 92, 122, 153], [[1, 2, 3, nan, 4]])


def test_running_totals(read):
    content, keys = series(range(1, 8), [5, 8, "", 12, 11, 20, 26]), SERIES | {"cumulative": True}
    check(read(content, keys), range(1, 8), [[3, nan, nan, nan, 9, 6]], "5 cases", "falls 1 time", "negative")
    check(read(content, keys | {"every": 3}), [1, 4, 7], [[7, 14]])
    check(read(content, keys | {"every": 2, "from": 2, "until": "2020-03-07"}), [2, 4, 6], [[4, 8]])


def test_a_sum_of_running_totals_needs_all_its_rows(read):
    content = series([0, 0, 1, 2, 2, 3, 3], [1, 10, 2, 3, 30, 4, 40])
    check(
        read(content, SERIES | {"cumulative": True, "repeated": "sum"}), range(4), [[nan, nan, 11]], "too few"
    )


def test_totals_taken_for_new_cases_are_queried(read):
    assert "cumulative = true" in " ".join(read(series(range(1, 21), range(20)), SERIES).notes)


def test_a_change_from_daily_to_weekly_reports_is_not_taken_for_gaps(read):
    content = series([*range(1, 15), 21, 28, 35, 42], [1] * 14 + [7] * 4)
    with pytest.raises(InputError, match="every 7"):
        read(content, SERIES)
    check(read(content, SERIES | {"from": 14}), [14, 21, 28, 35, 42], [[7] * 4])
    check(read(content, SERIES | {"until": 14, "every": 7}), [0, 7, 14], [[7, 7]])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("day,code,n\n03/04/2020,1,1\n04/04/2020,1,2\n", LONG, "date_format"),
        ("day,code,n\n2020-03-02,1,1\n2020-03-32,1,2\n", LONG, "row 3, column 'day'"),
        ("day,code,n\n43892,1,1\n43893,1,2\n", LONG, "spreadsheet"),
        ("day,code,n\n2020-03-02,1,1\n2020-03-02,01,2\n", LONG, "rows 2 and 3"),
        ("day,code,n\n2019-03-02,1,1\n2019-03-03,1,2\n", LONG, "no whole period"),
        (series([7, 14, 21, 28], [1] * 4), SERIES | {"every": 10}, "cut across"),
        (series([7, 14, 21, 28], [1] * 4), SERIES | {"every": 7, "from": 3}, "cut across"),
        (series([7], [1]), SERIES, "one report"),
        (series([7], [1]), SERIES | {"cumulative": True}, "no whole period"),
        (series([1, 2], ["", ""]), SERIES, "no complete count"),
        ("", SERIES | {"from": -1}, "before the model starts"),
        ("", SERIES | {"cumulative": "yes"}, "true or false"),
        ("", SERIES | {"evry": 7}, "Did you mean 'every'"),
        ("", {"count": "n"}, "when"),
    ],
)
def test_faults_are_named(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, keys)


def test_dates_need_a_start(read):
    with pytest.raises(InputError, match=r"\[time\]"):
        read("", LONG, start=None)


@needs_real_data
def test_eight_weeks_of_italy():
    import pandas as pd

    rows = pd.read_csv(ITALY / "cases_by_province.csv", dtype={"codice_provincia": str})
    totals = rows.assign(day=rows.data.str[:10]).pivot(
        index="codice_provincia", columns="day", values="totale_casi"
    )
    totals = totals[totals.index < "800"]
    spec = {
        "table": "cases_by_province.csv",
        "region": "codice_provincia",
        "date": "data",
        "count": "totale_casi",
    }
    spec |= {"flow": "E -> I", "cumulative": True, "every": 7}
    spec |= {"from": datetime.date(2020, 2, 27), "until": datetime.date(2020, 4, 23)}
    observed = read_observations(spec, ITALY, list(totals.index), datetime.datetime(2020, 2, 20))
    expected = np.diff(totals.loc[:, "2020-02-27":"2020-04-23"].to_numpy()[:, ::7])
    assert expected.shape == (107, 8)
    check(observed, range(7, 64, 7), np.where(expected < 0, nan, expected), "4.05%", "falls")
