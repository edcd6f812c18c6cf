import csv
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator.core import limits
from aggregator.core.errors import InputError
from aggregator.io.tables.reader import read_table


@pytest.fixture
def table(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.csv", **options)

    return read


@given(
    values=st.lists(st.floats(-1e5, 1e5).map(lambda value: round(value, 2)), min_size=3, max_size=12),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], [["Export, July; final"], []], [["Site", "A"], ["Rows", "12"]]]),
    pad=st.sampled_from(["", " "]),
    trailing=st.sampled_from([[], [""]]),
    blank=st.sampled_from([[], [[]], [["", "", ""]]]),
)
def test_any_mix_of_habits_gives_the_clean_result(
    tmp_path_factory, values, separator, mark, quoting, encoding, end, title, pad, trailing, blank
):
    rows = [
        [f"2024-03-0{1 + i % 9} 10:00", f"né; {i}", f"{v:.2f}".replace(".", mark)]
        for i, v in enumerate(values)
    ]
    rows = [[pad + cell + pad for cell in row] + trailing for row in [["Time", "Name", "Temp (°C)"], *rows]]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows([*title, *rows[:2], *blank, *rows[2:], *blank])
    path = tmp_path_factory.getbasetemp() / "habits.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    found = read_table(path)
    assert found.headers == ["Time", "Name", "Temp (°C)"]
    assert found.numbers(found.find("temp_c")).tolist() == values
    assert found.text(1).tolist() == [f"né; {i}" for i in range(len(values))]
    assert found.lines[-1] == len(title) + len(blank) + len(rows)


@pytest.mark.parametrize(
    ("text", "headers"),
    [
        ("t,v\n0,0.5\n1,-1\n", ["t", "v"]),
        ("0,0.5\n1,-1\n", ["", ""]),
        ("t,2020\n0,0.5\n1,-1\n", ["t", "2020"]),
        ("My signal\n0,0.5\n1,-1\n", ["", ""]),
        ("sep=;\nt;v\n0;0,5\n1;-1\n", ["t", "v"]),
        ("# t v\n0.0 5e-1\n1.0 -1\n", ["t", "v"]),
        ("t,v\ns,MW\n0,0.5\n1,-1\n", ["t (s)", "v (MW)"]),
        ("Source,PJM\n,7/16/2020\n0:00:00,0.5\n0:00:02,-1\n", ["", "7/16/2020"]),
        ("t,v\n0,0.5\nt,v\n1,-1\n", ["t", "v"]),
        ("```csv\nt,v\n0,0.5\n1,-1\n```\n", ["t", "v"]),
        ("7/16/2020\nt,v\n2020-07-16,0.5\n2020-07-17,-1\n", ["t", "v"]),
        ("Meter,12\nFrom,2020-07-16\ns,t,v\nA,2020-07-16,0.5\nA,2020-07-17,-1\n", ["s", "t", "v"]),
        ("t,v\n0,0.5\n1,-1\nEnd of report\n", ["t", "v"]),
        ("t,v\n0,0.5\n1,-1\n,-0.5\n", ["t", "v"]),
        ("t,v\n0,0.5\n1,-1\nMin,-1\n", ["t", "v"]),
        ("t,v\n0,0.5%\n1,-1 %\n", ["t", "v"]),
        ('"t"\t"v"\n"1"\t0\t0.5\n"2"\t2\t-1\n', ["", "t", "v"]),
        ("t,7/16/2020\nhh:mm,p.u.\n0:00,0.5\n0:02,-1\n", ["t (hh:mm)", "7/16/2020"]),
        ("v\n0,5\n-1\n", ["v"]),
        ("t,v\n0,０.５\n1,−1\n", ["t", "v"]),
    ],
)
def test_layouts(table, text, headers):
    found = table(text)
    assert found.headers == headers
    assert found.numbers(len(headers) - 1).tolist() == [0.5, -1]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,500", "0,25"], [1.5, 0.25]),
        (["1,500", "0.25"], [1500, 0.25]),
        (["1.500", "0,25"], [1500, 0.25]),
        (["1.500", "2.250"], [1.5, 2.25]),
        (["1.234,5", "1 234,5"], [1234.5, 1234.5]),
        (["1,234,567", "1'234.5"], [1234567, 1234.5]),
        (["None", "n/a", "#N/A", "2"], [np.nan, np.nan, np.nan, 2]),
    ],
)
def test_numbers(table, cells, expected):
    found = table("t;v\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells)))
    np.testing.assert_array_equal(found.numbers(1), expected)


def test_a_thousands_mark_inferred_from_other_columns_is_reported(table):
    found = table("a;b\n0,5;1.500\n0,7;2.000\n")
    assert found.numbers(1).tolist() == [1500, 2000]
    assert "thousands" in found.notes[0]


@pytest.mark.parametrize(("separator", "doubtful"), [(";", True), (",", False)])
def test_a_point_that_could_separate_thousands_is_reported(table, separator, doubtful):
    found = table("a,b\n1,1.500\n2,630\n".replace(",", separator))
    assert (found.numbers(1).tolist(), bool(found.notes)) == ([1.5, 630], doubtful)


def test_a_lone_column_of_decimal_commas_needs_no_header(table):
    assert table("0,25\n-0,5\n" * 6).numbers(0).tolist() == [0.25, -0.5] * 6


def test_a_title_that_holds_expected_names_is_no_header(table):
    text = "Date:,2024-01-20,Time:,10:00\nStamp,Room\n0,21\n1,22\n"
    assert table(text, expect=["date", "time"]).headers == ["Stamp", "Room"]


def test_the_sheet_with_the_expected_headers_beats_a_longer_one(tmp_path):
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        pd.DataFrame({"Column": ["load", "kind"] * 9, "Meaning": "text"}).to_excel(book, sheet_name="Notes")
        pd.DataFrame({"Load": [7], "Kind": ["heating"]}).to_excel(book, sheet_name="Fleet", index=False)
    assert read_table(tmp_path / "b.xlsx", expect=["load", "kind"]).cells.tolist() == [["7", "heating"]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;v\n0;1,500\n1;2,250\n", r"line 2: v is '1,500'.*thousands"),
        ("t,v\n0,1\n\n1,abc\n2,1\n", r"line 4: v is 'abc'"),
        ("t,v\n0,abc\n1,1\n2,1\n", r"line 2: v is 'abc'"),
        ("0,abc\n1,1\n2,1\n", r"line 1: column 2 is 'abc'"),
        ('t,v,n\n0,1,"two\nlines"\n1,inf,x\n', r"line 4: v is 'inf'"),
        ("t,v\n0,1_0\n1,1\n", "'1_0'"),
        ("t,v\n0,1e999\n1,1\n", "'1e999'"),
        ("t,v\n0,0,5\n1,0,7\n", "line 2: 3 cells in a table of 2 columns"),
        ('t,v\n0,1\n1,"2\n2,3\n3,4\n', "line 3: a quote opens"),
        ("t,v\n", "no rows"),
        (" \n,,\n", "empty"),
        ("t,v\n0,1\n1,\x1b[31m\n", r"'\\x1b\[31m'"),
    ],
)
def test_faults_are_named_with_their_line(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text).numbers(1)


def test_short_rows_and_totals_are_reported(table):
    found = table("t,a,b\n0,1,2\n1,1\n2,1,2\nTotal,3,4\n")
    np.testing.assert_array_equal(found.numbers(2), [2, np.nan, 2])
    assert "totals or remarks from line 5" in found.notes[0]
    assert "line 3" in found.notes[1]


def test_columns_by_name_or_position(table):
    found = table("Rated kW,x,X \n1,2,3\n")
    assert (found.column("rated_kw"), found.column("2"), found.column(3), found.find("y")) == (0, 1, 2, None)
    with pytest.raises(InputError, match=r"no column 'y'. The columns are 'Rated kW'"):
        found.column("y")
    with pytest.raises(InputError, match="columns 1 and 2 are both named"):
        table("a,a\n1,2\n").find("a")


def test_line_numbers_hold_across_blocks(table):
    found = table("t,v\n" + "".join(f"{i},{i}\n\n" for i in range(3000)))
    assert found.numbers(1).tolist() == list(range(3000))
    assert found.place(2999) == "t.csv, line 6000"


def test_size_limits(table, monkeypatch):
    with pytest.raises(InputError, match="line 3: over 16,384 columns"):
        table("a,b\n1,2\n" + "1," * 20_000 + "\n1,2\n1,2\n")
    monkeypatch.setattr(limits, "TABLE_CELLS", 30)
    with pytest.raises(InputError, match="over 30 cells"):
        table("a,b\n" + "1,2\n" * 16)
    monkeypatch.setattr(limits, "TABLE_ROWS", 10)
    with pytest.raises(InputError, match="over 10 lines"):
        table("a,b\n" + "1,2\n" * 11)


def test_a_workbook_is_read_past_its_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in (["A title"], [], ["load", "kW"], ["007", 1.234], ["008", 2.345, "a remark"]):
        sheet.append(row)
    book.save(tmp_path / "b.xlsx")
    found = read_table(tmp_path / "b.xlsx")
    assert (found.text(0).tolist(), found.numbers(1).tolist()) == (["007", "008"], [1.234, 2.345])
    assert (found.place(1), found.notes) == ("b.xlsx, line 5", ["b.xlsx: read sheet 'Data' of 2."])
    with pytest.raises(InputError, match="Choose from 'Sheet', 'Data'"):
        read_table(tmp_path / "b.xlsx", sheet="other")


def test_a_workbook_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "b.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 3_000_000)
    monkeypatch.setattr(limits, "FILE_BYTES", 2_000_000)
    with pytest.raises(InputError, match="unpacks to over 2 MB"):
        read_table(tmp_path / "b.xlsx")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("buildings/hourly-heated-building.csv", {}),
        ("buildings/twin-house-living-room.csv", {}),
        ("signals/pjm-rega-2017-08-evenings.csv", {}),
        ("thermostats/brewpi-fridge.csv", {"sep": ";", "header": None}),
        ("thermostats/ecobee-layout.csv", {"skiprows": 5, "index_col": False}),
        ("thermostats/heat-pump-2016-01-19.csv", {}),
        ("weather/sand-point-tmy3.csv", {"skiprows": 1}),
    ],
)
def test_measured_files_match_pandas_when_it_is_told_their_layout(data, name, options):
    expected, found = (pd.read_csv(data / name, **options), read_table(data / name))
    assert found.cells.shape == expected.shape
    for column, (_, values) in enumerate(expected.items()):
        if values.dtype.kind in "if":
            np.testing.assert_allclose(found.numbers(column), values, rtol=1e-12)
