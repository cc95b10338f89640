"""Case tables as surveillance publishes them give the clean table's counts, or name the cause."""

import datetime
from pathlib import Path

import numpy as np
import pytest
from geodata import DATA, grid_of, needs_real_data, remarks
from numpy import nan
from numpy.testing import assert_allclose

from epifield.errors import InputError
from epifield.files.cases.observations import read_observations
from epifield.files.sources import sample
from epifield.files.tabular.dates import read_dates
from epifield.files.tabular.tables import read_table

FOLDER = Path(__file__).parent / "published"
DISTRICTS = ("Aurich", "Leer", "Bad Bentheim")
# A Sunday, and the last day of ISO week 9.
START = datetime.datetime(2020, 3, 1)
SERIES = {"date": "date", "count": "cases"}
LONG = SERIES | {"region": "district"}


def observe(name, keys, folder=FOLDER, start=START, beyond=()):
    return read_observations({"table": name, "flow": "S -> I", **keys}, folder, DISTRICTS, start, beyond)


@pytest.fixture
def read(tmp_path):
    def read(content, keys, **options):
        (tmp_path / "c.csv").write_text(content, encoding="utf-8")
        return observe("c.csv", keys, tmp_path, **options)

    return read


def day(number):
    return START.date() + datetime.timedelta(int(number))


def daily(days, counts):
    return "date,cases\n" + "".join(f"{day(t)},{n}\n" for t, n in zip(days, counts, strict=True))


def check(observed, edges, counts, *phrases, row=slice(None)):
    assert_allclose(observed.edges, edges)
    assert_allclose(observed.counts[row], counts)
    for phrase in phrases:
        assert phrase in " ".join(observed.notes)


@pytest.mark.parametrize(
    ("name", "keys", "edges", "counts", "phrase"),
    [
        ("isoweek", {}, [0, 7, 14, 21], [5, 9, 4], "as ISO weeks"),
        ("isoweek", {"from": day(8)}, [7, 14, 21], [9, 4], ""),
        ("isoweek", {"from": day(1), "every": 14}, [0, 14], [14], ""),
        ("isoweek", {"stamp": "start", "until": day(14)}, [1, 8, 15], [5, 9], ""),
        ("isoweek", {"weeks": "cdc", "stamp": "start"}, [0, 7, 14, 21], [5, 9, 4], ""),
        ("ecdc_week", {}, [213, 244, 274, 305], [5, 9, 4], 'as months. If they are weeks, add weeks = "iso"'),
        ("ecdc_week", {"date_format": "%Y-%m"}, [213, 244, 274, 305], [5, 9, 4], ""),
        ("ecdc_week", {"weeks": "iso"}, [0, 7, 14, 21], [5, 9, 4], ""),
        ("ecdc_week", {"date_format": "%G-%V"}, [0, 7, 14, 21], [5, 9, 4], ""),
        ("ecdc_week", {"date_format": "%Y-%W"}, [7, 14, 21, 28], [5, 9, 4], "first Monday"),
        ("ecdc_week13", {}, [7, 14, 21, 28], [5, 9, 4], "as ISO weeks"),
        ("year_week_columns", {"date": ["year", "week"]}, [7, 14, 21, 28], [5, 9, 4], "as ISO weeks"),
        ("year_week_columns", {"date": ["week", "year"], "weeks": "cdc"}, [6, 13, 20, 27], [5, 9, 4], ""),
        ("line_list", {"date": "onset", "count": 1}, range(12), [2, *[0] * 9, 1], ""),
        ("line_list", {"date": "onset", "count": 1, "every": 7, "until": 22}, [0, 7, 14, 21], [2, 1, 0], ""),
        ("thousands_in_counts", {"stamp": "start"}, [1, 8, 15, 22], [1218, 950, 870], ""),
        ("suppressed", {"stamp": "start"}, [1, 8, 15, 22], [2, 9, 14], "from 0 to 4"),
    ],
)
def test_case_files(name, keys, edges, counts, phrase):
    check(observe(f"{name}.csv", LONG | keys), edges, counts, phrase, row=1)


def labelled(*labels):
    return "date,cases\n" + "".join(f"{label},{n}\n" for n, label in enumerate(labels, 1))


MONTHS = labelled("2020-04", "2020-05")
FROM_MONDAY = {"from": day(8), "every": 7}


@pytest.mark.parametrize(
    ("content", "keys", "edges", "counts", "phrase"),
    [
        (
            labelled("2020-W10", "2020-W12", "2020-W14", "2020-W15"),
            {},
            range(0, 43, 7),
            [1, nan, 2, nan, 3, 4],
            "",
        ),
        (
            labelled("2020-04", "2020-05", "2020-08", "2020-12"),
            {"missing": 0},
            [30, 60, 91, 152, 183, 274, 305],
            [1, 2, 0, 3, 0, 4],
            "",
        ),
        (
            labelled("2020-04-30", "2020-05-31", "2020-08-31", "2020-12-31"),
            {"missing": 0},
            [30, 60, 91, 152, 183, 274, 305],
            [1, 2, 0, 3, 0, 4],
            "",
        ),
        (labelled("2020-W11", "2020-W13"), {}, [0, 14, 28], [1, 2], "If it covers only its own"),
        (labelled("2020-W11"), {}, [7, 14], [1], ""),
        (labelled("2020-W12", "2020-W13"), FROM_MONDAY, [7, 14, 21, 28], [nan, 1, 2], ""),
        (labelled(2021, 2022), {"date_format": "%Y"}, [305, 670, 1035], [1, 2], ""),
        (labelled(2020.11, 2020.12), {"weeks": "iso"}, [7, 14, 21], [1, 2], ""),
        (MONTHS, {"date_format": "%Y-%m", "stamp": "start"}, [31, 61, 92], [1, 2], ""),
        (MONTHS, {"date_format": "%Y-%m", "select": {"date": day(61)}}, [60, 91], [2], ""),
        (
            labelled("2020-04-01", "2020-05-01"),
            {"date_format": "%Y-%m-01"},
            [0, 31, 61],
            [1, 2],
            'stamp = "start"',
        ),
        (
            "week_start" + daily([8, 15], [1, 2])[4:],
            {"date": "week_start"},
            [1, 8, 15],
            [1, 2],
            'stamp = "start"',
        ),
    ],
)
def test_a_count_covers_the_span_that_its_label_names(read, content, keys, edges, counts, phrase):
    check(read(content, SERIES | keys), edges, counts, phrase, row=0)


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        ("year,quarter,cases\n2021,1,5\n2021,2,9\n", {"date": ["year", "quarter"]}, "'quarter' seems"),
        ("year,biweek,cases\n2021,1,5\n2021,2,9\n", {"date": ["year", "biweek"]}, "'biweek' seems"),
        (labelled("2020-11-6", "2020-12-6"), {"date_format": "%Y-%U-%w", "weeks": "cdc"}, "has a weekday"),
        (labelled("2020-03-05", "2020-03"), {"count": 1}, "row 3.*stands for 31 days"),
        (
            "date,district\n2020-03-05,Leer\n2020-03-06,Aurich\n" + "2020-03-07,Emden\n" * 2,
            LONG | {"count": 1},
            "50%",
        ),
    ],
)
def test_what_would_be_misread_is_refused(read, content, keys, words):
    with pytest.raises(InputError, match=words):
        read(content, SERIES | keys)


def test_headings_that_may_be_years_or_weeks(read):
    assert "as model times" in read("district,202011,202012\nLeer,1,2\n", {"region": "district"}).notes[0]


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("name_without_space", "district"),
        ("r_write_table", "district"),
        ("r_rownames", "district"),
        ("r_rownames", ""),
    ],
)
def test_population_files(name, column):
    source = {"table": f"{name}.csv", "region": column, "value": "population", "kind": "count"}
    with remarks() as said:
        people = sample(source, grid_of(FOLDER / "map.geojson", 20, regions="name"), FOLDER).people
    assert_allclose(people.sum(axis=1), [189652, 164540, 15975])
    assert not said


@pytest.mark.parametrize("content", ['"n"\n"a b" 1\n"c" 2\n', "n\na b\t1\nc\t2\n", '"n"\n"a b",1\n"c",2\n'])
def test_row_names_without_a_heading(tmp_path, content):
    (tmp_path / "t.txt").write_text(content)
    table = read_table({"table": "t.txt"}, tmp_path, ["", "n"])
    assert (table.texts(""), table.numbers("n").tolist()) == (["a b", "c"], [1, 2])


@pytest.mark.parametrize("names", ["12", "01"])
def test_row_numbers_are_not_taken_for_regions(tmp_path, names):
    (tmp_path / "t.csv").write_text(",code,n\n{},b,1\n{},a,2\n".format(*names))
    with pytest.raises(InputError, match="no column 'cod'"):
        read_table({"table": "t.csv", "region": "cod"}, tmp_path, ["cod", "n"])


def test_a_stray_comma_in_every_row_is_not_taken_for_row_names(tmp_path):
    (tmp_path / "t.csv").write_text("code,n\n1,1,218\n2,2,500\n")
    with pytest.raises(InputError, match="row 2 has 3 cells"):
        read_table({"table": "t.csv"}, tmp_path, ["code", "n"])


@pytest.mark.parametrize("form", ["%G-%V", "%Y-%W", "%Y week %U", "%y%W"])
def test_every_day_lies_in_the_week_that_strftime_names(form):
    days = [datetime.date(2014, 12, 1) + datetime.timedelta(n) for n in range(0, 4400, 3)]
    labels = [date.strftime(form) for date in days]
    first, last = (read_dates(labels, form, first_day) for first_day in (True, False))
    assert all(first[label] <= date <= last[label] for label, date in zip(labels, days, strict=True))


def test_cdc_weeks_follow_the_mmwr_calendar():
    ends = read_dates(["2025-W53", "202601", "2021-1", "2020w53"], weeks="cdc").values()
    assert list(map(str, ends)) == ["2026-01-03", "2026-01-10", "2021-01-09", "2021-01-02"]
    with pytest.raises(InputError, match=r'(?s)ISO weeks 1 to 52.*weeks = "cdc"'):
        read_dates(["2025-W53"])


def test_a_week_that_begins_with_the_model_is_kept():
    monday = START + datetime.timedelta(1)
    check(observe("isoweek.csv", LONG, start=monday), [6, 13, 20], [9, 4], "add from = 2020-03-02", row=1)
    keys = LONG | {"from": monday.date(), "until": day(21)}
    check(observe("isoweek.csv", keys, start=monday), [0, 7, 14, 21], [5, 9, 4], row=1)


def test_dates_in_three_columns_and_months_in_two(read):
    keys = {"count": "n", "date": ["day", "month", "year"]}
    check(read("year,month,day,n\n2020.0,3.0,2,1\n2020,3,3,2\n", keys), [0, 1, 2], [[1, 2]])
    keys = {"count": "n", "date": ["year", "month"], "from": "2020-04-01"}
    check(read("year,month,n\n2020,4,1\n2020,5,2\n", keys), [30, 60, 91], [[1, 2]])
    check(read("year,month,n\n2020,April,1\n2020,May,2\n", keys), [30, 60, 91], [[1, 2]])


def test_a_line_list_is_its_histogram(read):
    random = np.random.default_rng(0)
    times, places = random.uniform(0, 28, 300), random.integers(0, 2, 300)
    expected = np.histogram2d(places, times, [range(4), range(0, 29, 7)])[0]
    rows = [
        f"{t},{day(np.ceil(t))},{day(np.ceil(t)):%G-W%V},{DISTRICTS[p]}\n"
        for t, p in zip(times, places, strict=True)
    ]
    content, keys = "t,date,week,district\n" + "".join(rows), {"count": 1, "region": "district", "every": 7}
    for when in ({"time": "t"}, {"date": "date"}, {"date": "week"}):
        check(read(content, keys | when), range(0, 29, 7), expected)
    with pytest.raises(InputError, match="every"):
        read(content, {"count": 1, "time": "t"})
    by_month = read("date\n2020-04\n2020-06\n2020-06\n", {"count": 1, "date": "date"})
    check(by_month, [30, 60, 91, 121], [[1, 0, 2]], "by month")


@pytest.mark.parametrize("weekend", [None, "", 0])
def test_a_monday_holds_the_weekend(read, weekend):
    days = [t for t in range(8, 27) if t % 7 not in (6, 0)]
    counts = {t: 30 if t % 7 == 1 else 10 for t in days}
    rows = counts if weekend is None else dict.fromkeys(range(8, 27), weekend) | counts
    content = daily(rows, rows.values())
    assert "Saturdays and Sundays" in read(content, SERIES).notes[0]
    assert "backlog = true" in read(content, SERIES | {"missing": 0}).notes[0]
    assert "backlog" not in " ".join(read(content, SERIES | {"backlog": False}).notes)
    check(read(content, SERIES | {"backlog": True}), [5, *days], [list(counts.values())])
    check(read(content, SERIES | {"backlog": True, "every": 7}), [5, 12, 19, 26], [[70] * 3])
    observed = read(content, SERIES | {"backlog": True, "stamp": "start"})
    assert_allclose(observed.counts[0], 10 * np.diff(observed.edges))


def test_one_regions_backlog_never_passes_for_a_single_day(read):
    content = "date,Aurich,Leer\n" + "".join(
        f"{day(t)},1,{n}\n" for t, n in enumerate([1, "", 2, 1, 1, 1], 1)
    )
    keys = {"date": "date", "backlog": True}
    check(read(content, keys), range(7), [1, nan, nan, 1, 1, 1], row=1)
    check(read(content, keys | {"every": 3}), [0, 3, 6], [3, 3], row=1)


def test_weekends_that_close_only_later_are_queried(read):
    days = [t for t in range(1, 120) if t < 80 or t % 7 not in (6, 0)]
    content = daily(days, [9] * len(days))
    assert "on Saturdays and Sundays," in read(content, SERIES).notes[0]
    assert not read(content, SERIES | {"until": 70}).notes


def test_lone_gaps_and_twice_weekly_reports_are_no_backlog(read):
    for days in ([t for t in range(1, 40) if t not in (5, 17)], [t for t in range(1, 60) if t % 7 in (1, 4)]):
        assert "backlog" not in " ".join(read(daily(days, [9] * len(days)), SERIES).notes)


def test_ranges_add_up_and_subtract(read):
    def ranges(counts, **keys):
        observed = read(daily(range(1, len(counts) + 1), counts), SERIES | keys)
        return np.column_stack([(observed.counts + way * observed.slack)[0] for way in (-1, 1)]).tolist()

    assert ranges(["<5", "≤ 5", "1-4", 7]) == [[0, 4], [0, 5], [1, 4], [7, 7]]
    assert ranges(["<5", "<5", "<5", 7], every=2) == [[0, 8], [7, 11]]
    assert ranges([0, "<5", 7]) == [[0, 0], [1, 4], [7, 7]]
    assert ranges(["<5", "<5", 9, 20], cumulative=True) == [[0, 4], [5, 9], [11, 11]]


def test_over_a_tenth_of_the_cases_is_not_left_out_unasked(read):
    def table(**cases):
        return "date,district,cases\n" + "".join(
            f"{day(t)},{k},{n}\n" for t in (1, 2) for k, n in cases.items()
        )

    check(read(table(Aurich=95, Ler=5), LONG), [0, 1, 2], [95, 95], "10 cases, 5%", "'Leer'?", row=0)
    with pytest.raises(InputError, match=r'(?s)39%.*"Ler" = "Leer".*unmatched = 0.4'):
        read(table(Aurich=61, Ler=39), LONG)
    check(read(table(Aurich=61, Ler=39), LONG | {"unmatched": 0.4}), [0, 1, 2], [nan, nan], "39%", row=1)
    check(read(table(Aurich=61, Ler=39), LONG | {"aliases": {"Ler": "Leer"}}), [0, 1, 2], [39, 39], row=1)
    check(read(table(Aurich=61, Leer=39, Land=100), LONG), [0, 1, 2], [39, 39], "'Land', as the total", row=1)
    check(read(table(Leer=1, Emden=99), LONG, beyond=["Emden"]), [0, 1, 2], [1, 1], "inside", row=1)
    for half in (table(Aurich=5, Ler=5), table(Aurich=2, Ler="<5")):
        with pytest.raises(InputError, match="50%"):
            read(half, LONG)
    check(read(table(Leer=5) + "Sum of all,,10\n", LONG), [0, 1, 2], [5, 5], "1 row of 3 with no time", row=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weeks": "mmwr"}, "iso, cdc"),
        ({"backlog": "yes"}, "true or false"),
        ({"backlog": True, "missing": 0}, "Remove one"),
        ({"count": 1, "cumulative": True}, "each row is one case"),
        ({"count": "n"}, "line list"),
        ({"date": "day"}, "several columns"),
        ({"unmatched": 40}, "share"),
        ({"date": []}, "lists 0 columns"),
        ({"date_format": "%V"}, "one year and one week"),
        ({"aliases": {"Ler": "Lear"}}, "Did you mean 'Leer'"),
    ],
)
def test_faults_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        observe("isoweek.csv", LONG | keys)


@needs_real_data
def test_every_case_of_ebola_finds_its_district():
    folder = DATA / "ebola_west_africa_2014"
    places = read_table({"table": "EBOV_maxCases.csv"}, folder, ["district"]).texts("district")
    spec = {"table": "EBOV_maxCases.csv", "region": "standard", "flow": "S -> I", "stamp": "start"}
    start = datetime.datetime(2013, 12, 30)
    with pytest.raises(InputError, match="did you mean 'WESTERN AREA URBAN'"):
        read_observations(spec, folder, places, start)
    spec["aliases"] = {f"Western{part}": f"Western Area {part}" for part in ("Urban", "Rural")}
    spec["aliases"]["Yamou"] = "Yomou"
    assert np.nansum(read_observations(spec, folder, places, start).counts) == 21803
