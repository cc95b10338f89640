"""Tables give the clean file's result however they were saved, or say why they cannot."""

import csv
import datetime

import numpy as np
import openpyxl
import pytest

from epifield.errors import InputError
from epifield.files.tabular.dates import read_dates
from epifield.files.tabular.tables import read_table, write_csv

NAMES = ["001", "NA", "Forlì"]
CLEAN = "code,all residents,rate\n001,1234567,0.5\nNA,12000,1.25\nForlì,980,2\n"


def table_of(folder, content, columns=("code",), names=NAMES, **keys):
    (folder / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table({"table": "t.csv", **keys}, folder, columns, names)


def assert_clean(table):
    assert table.regions("code", NAMES).index.tolist() == [0, 1, 2]
    assert table.numbers("all residents", "count").tolist() == [1234567, 12000, 980]
    assert table.numbers("rate").tolist() == [0.5, 1.25, 2]


VARIANTS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman")
    },
    "tabs": CLEAN.replace(",", "\t"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "continental": "sep=;\ncode;all residents;rate\n1;1.234.567;0,5\nNA;12.000;1,25\nForlì;980;2\n",
    "quoted": 'code,all residents,rate\n="001","1,234,567",0.5\nNA,"12,000",1.25\nFORLÌ,980,2\n',
    "spaces": "code;all residents;rate\n001;1\u202f234\u202f567;0,5\nNA;12 000;1,25\nForli\u0300 ;980;2\n",
    "title": "Residents, by code; 2020\n\n,,\n" + CLEAN.replace("\nNA", "\n\n,,\nNA"),
    "headings": CLEAN.replace("code,all residents", " Code , ALL_RESIDENTS"),
    "joined": CLEAN.replace("NA,", "code,all residents,rate\nNA,"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_dialects_give_the_clean_result(tmp_path, variant):
    assert_clean(table_of(tmp_path, VARIANTS[variant], ["code", "all residents"]))


def test_the_regions_tell_the_code_page(tmp_path):
    table = table_of(tmp_path, "code,n\nКиїв,1\n".encode("cp1251"), names=["Київ"])
    assert table.texts("code") == ["Київ"]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    rows = [
        ["Title"],
        [],
        ["code", "all residents", "rate"],
        [1, 1234567, 0.5],
        ["NA", "12000", 1.25],
        ["Forlì", 980, 2],
    ]
    sheet = book.create_sheet("2020")
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert_clean(read_table({"table": "t.xlsx"}, tmp_path, ["code"]))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match='sheet = "2020"'):
        read_table({"table": "t.xlsx"}, tmp_path, ["code"])
    assert_clean(read_table({"table": "t.xlsx", "sheet": 2020}, tmp_path, ["code"]))


@pytest.mark.parametrize(
    ("content", "quantity", "expected"),
    [
        ("code;n\na;1.234\n", "value", None),
        ('code,n\na,"1,234"\n', "count", 1234),
        ('code,n\na,"1,234"\n', "value", None),
        ("code\tn\na\t1,234\nb\t950\n", "count", 1234),
        ("code;n\na;1.234\nb;950\n", "count", 1234),
        ("code;n\na;1,234\nb;950\n", "count", None),
        ("code,n\na,1.234\n", "count", None),
        ("code,n\na,1.234\n", "value", 1.234),
        ("code;n\na;1,234\n", "degrees", 1.234),
        ("code;n\na;1.234\nb;0.125\n", "value", 1.234),
        ("code;n;rate\na;1.234;0,5\n", "count", 1234),
        ("code;n;rate\na;1,234;0,5\n", "value", 1.234),
    ],
)
def test_a_doubtful_mark_is_settled_by_the_file_or_asked_for(tmp_path, content, quantity, expected):
    table = table_of(tmp_path, content)
    if expected is not None:
        assert table.numbers("n", quantity)[0] == expected
        return
    with pytest.raises(InputError, match=r"(?s)row 2, column 'n'.*ambiguous.*decimal"):
        table.numbers("n", quantity)
    assert {table_of(tmp_path, content, decimal=mark).numbers("n", quantity)[0] for mark in ".,"} == {
        1.234,
        1234,
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("code,n\n", "no row under"),
        ("cod,n\na,1\n", "(?s)no column 'code'.*Did you mean 'cod'"),
        ("code,n\na,1\nb,1,5\n", "row 3 has 3 cells"),
        ('code,n\na,1\n"b,2\nc,3\n', "row 3 has a quotation mark"),
        ("code,n\na,1\n\nb,<5\n", "t.csv, row 4, column 'n': '<5' is not a number"),
        ("code;n\na;1.5\nb;2,5\n", "decimal mark"),
        ("code,n,n\na,1,2\n", "2 columns are called"),
        ("code,n\nForlì,1\nCefalù,2\n".encode() + b"\xe9,3\n", "row 4 is not in UTF-8"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, content).numbers("n")


def test_select_compares_codes_and_dates_by_meaning(tmp_path):
    content = "day,code,n\n24/02/2020 18:00,01,1\n25/02/2020 17:00,01,2\n25/02/2020 17:00,02,3\n"
    for select, expected in [
        ({"day": datetime.date(2020, 2, 25)}, [2, 3]),
        ({"day": "2020-02-25", "code": 1}, [2]),
        ({"code": ["1", "2"]}, [1, 2, 3]),
    ]:
        assert table_of(tmp_path, content, select=select).numbers("n").tolist() == expected
    with pytest.raises(InputError, match="no row has '2020-03-01'"):
        table_of(tmp_path, content, select={"day": "2020-03-01"})


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2020-02-23",
            "2020-02-23T23:30:00+01:00",
            "2020/2/23",
            "20200223",
            "23.02.2020",
            "2/23/20 5:00 PM",
        ),
        *("23-Feb-20", "Sunday, February 23rd, 2020", "2020-W08"),
    ],
)
def test_date_spellings(text):
    assert read_dates([text]) == {text: datetime.date(2020, 2, 23)}


def test_day_and_month_are_never_guessed():
    with pytest.raises(InputError, match='date_format = "%d/%m/%Y"'):
        read_dates(["01/02/2020", "02/02/2020"])
    assert read_dates(["01/02/2020", "13/02/2020"])["01/02/2020"].month == 2
    assert read_dates(["01/02/2020 17:00"], "%m/%d/%Y")["01/02/2020 17:00"].month == 1
    with pytest.raises(InputError, match="%y-%m-%d"):
        read_dates(["20-02-24", "20-02-25"])


def test_written_text_cannot_run_as_a_formula(tmp_path):
    rows = [["=1+1", -1.5], ["@a", np.float64(1 / 3)], ["Forlì, FC", np.nan], ["-x", np.int64(-2)]]
    write_csv(tmp_path / "out.csv", ["code", "+n"], rows)
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert list(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())) == [
        ["code", "'+n"],
        ["'=1+1", "-1.5"],
        ["'@a", repr(1 / 3)],
        ["Forlì, FC", ""],
        ["'-x", "-2"],
    ]
