import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator.core.errors import InputError
from aggregator.io.tables.reader import read_table
from aggregator.io.times.columns import find_time_columns
from aggregator.io.times.timeline import read_times


def times_of(folder, cells, header="when", **options):
    (folder / "t.csv").write_text(
        f"{header};v\n" + "".join(f"{c};{i}\n" for i, c in enumerate(cells)), "utf-8"
    )
    table = read_table(folder / "t.csv")
    return read_times(table, find_time_columns(table) or [0], **options)


FORMS = {
    "%Y-%m-%d %H:%M:%S": None,
    "%Y-%m-%dT%H:%M:%S.%f": None,
    "%Y/%m/%d %H:%M:%S": None,
    "%Y%m%dT%H%M%S": None,
    "%Y%m%d%H%M%S": None,
    "%d.%m.%Y %H:%M:%S": None,
    "%d %b %Y %H:%M:%S": None,
    "%d-%b-%y %H:%M:%S": None,
    "%a, %B %d, %Y %I:%M:%S %p": None,
    "%m/%d/%Y, %I:%M:%S\u202f%p": "mdy",
    "%d/%m/%y %H:%M:%S": "dmy",
    "%Y-%m-%d;%H:%M:%S": None,
    "%I:%M:%S %p;%d.%m.%Y": None,
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@given(start=st.integers(0, 2 * 10**9), step=st.sampled_from([2, 300, 86400]), newest_first=st.booleans())
def test_dates_written_by_pandas_read_back(tmp_path_factory, form, start, step, newest_first):
    times = pd.date_range(pd.Timestamp(start, unit="s"), periods=6, freq=f"{step}s")
    cells = list(times.strftime(form))[:: -1 if newest_first else 1]
    header = "a;b" if ";" in form else "when"
    found = times_of(tmp_path_factory.getbasetemp(), cells, header, date_order=FORMS[form])
    assert (found.origin, found.seconds.tolist(), found.notes) == (
        times[0],
        list(range(0, 6 * step, step)),
        [],
    )
    assert found.rows.tolist() == list(range(6))[:: -1 if newest_first else 1]


@pytest.mark.parametrize(
    ("header", "cells", "origin"),
    [
        ("t", [1700000000, 1700000060, 1700000120], "2023-11-14 22:13:20Z"),
        ("time_ms", [1700000000000, 1700000060000, 1700000120000], "2023-11-14 22:13:20Z"),
        ("t", ["45322.5", "45322.500694", "45322.501389"], "2024-01-31 12:00"),
        ("date;time", ["45322;0.5", "45322;0.500694", "45322;0.501389"], "2024-01-31 12:00"),
        ("t", ["2024-01-31 23:59", "2024-01-31 24:00", "2024-02-01 00:01"], "2024-01-31 23:59"),
        ("t", ["1/31/2024 11:59 PM", "2/1/2024", "2/1/2024 12:01 am"], "2024-01-31 23:59"),
        ("t", ["2024-01-31T12:00Z", "2024-01-31T07:01-05:00", "2024-01-31 13:02 CET"], "2024-01-31 12:00Z"),
        ("t", ["23:59:00", "0:00:00", "0:01:00"], None),
        ("t", ["0:01:00", "0:00:00", "23:59:00"], None),
        ("t", ["0.5", "0.500694444", "0.501388889"], None),
        ("t", [45000, 45060, 45120], None),
        ("Time (min)", [0, 1, 2], None),
        ("t", ["0 days 23:59:00", "1 days 00:00:00", "1 days 00:01:00"], None),
        ("t", ["739282.5", "739282.500694", "739282.501389"], "2024-01-31 12:00"),
        ("t", [f"31.01.2024 12:0{k} - 31.01.2024 12:0{k + 1}" for k in range(3)], "2024-01-31 12:00"),
        ("t", ["2024-01-31 23:59", "2024-01-31 00:00", "2024-02-01 00:01"], "2024-01-31 23:59"),
        ("date;time", ["2024-01-31;12:00", ";12:01", ";12:02"], "2024-01-31 12:00"),
        ("Year;Month;Day;Hour;Minute", [f"2024;1;31;12;{k}" for k in range(3)], "2024-01-31 12:00"),
        ("made;t", [f"2020-05-01 10:00;2024-01-31 12:0{k}" for k in range(3)], "2024-01-31 12:00"),
    ],
)
def test_other_ways_to_write_three_minutes(tmp_path, header, cells, origin):
    found = times_of(tmp_path, cells, header)
    assert found.seconds.tolist() == [0, 60, 120]
    assert found.origin == (origin and pd.Timestamp(origin))


@pytest.mark.parametrize("hour", ["Hour", "Hour Ending"])
def test_a_date_and_an_hour(tmp_path, hour):
    found = times_of(tmp_path, ["2024-01-31;23", "2024-01-31;24", "2024-02-01;1"], f"Date;{hour}")
    assert (found.origin, found.seconds.tolist()) == (pd.Timestamp("2024-01-31 23:00"), [0, 3600, 7200])


def test_seconds_of_the_day_in_tenths_are_not_day_numbers(tmp_path):
    assert times_of(tmp_path, ["32400.0", "32400.1", "32400.2"]).seconds.tolist() == [0, 0.1, 0.2]


def test_day_or_month_first(tmp_path):
    unclear = ["01/02/2024 10:00", "01/02/2024 11:00", "01/03/2024 10:00"]
    with pytest.raises(
        InputError, match=r"line 2: '01/02/2024 10:00' could be day or month first.*--date-order"
    ):
        times_of(tmp_path, unclear)
    assert times_of(tmp_path, unclear, date_order="mdy").seconds[-1] == 86400
    assert times_of(tmp_path, unclear, date_order="dmy").seconds[-1] == 29 * 86400
    assert times_of(tmp_path, ["12/01/2024", "13/01/2024"]).origin == pd.Timestamp("2024-01-12")
    unbroken = times_of(tmp_path, ["01/02/2024 22:00", "01/02/2024 23:00", "02/02/2024 00:00"])
    assert unbroken.origin == pd.Timestamp("2024-02-01 22:00")
    assert "day first" in unbroken.notes[0]


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("step_s", [300, 3600])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("America/Chicago", "2023-11-04 20:00"),
        ("America/Chicago", "2023-03-11 20:00"),
        ("Europe/Zurich", "2023-10-28 20:00"),
        ("Europe/Dublin", "2023-03-25 20:00"),
        ("Europe/Dublin", "2023-10-28 20:00"),
        ("Australia/Melbourne", "2023-04-01 20:00"),
    ],
)
def test_clock_changes_are_undone(tmp_path, zone, start, order, step_s, told):
    times = pd.date_range(start, periods=12 * 3600 // step_s, freq=f"{step_s}s", tz=zone)
    found = times_of(tmp_path, times.strftime("%Y-%m-%d %H:%M")[::order], timezone=zone if told else None)
    assert found.seconds.tolist() == [step_s * k for k in range(len(times))]
    assert found.rows.tolist() == list(range(len(times)))[::order]
    assert ["daylight saving" in note for note in found.notes] == ([] if told else [True])


@pytest.mark.parametrize("start", ["2023-03-25 20:00", "2023-10-28 20:00"])
def test_times_that_end_their_intervals_cross_a_clock_change(tmp_path, start):
    begins = pd.date_range(start, periods=48, freq="15min", tz="Europe/Berlin").tz_localize(None)
    found = times_of(tmp_path, begins + pd.Timedelta("15min"), timezone="Europe/Berlin")
    assert found.seconds.tolist() == [900 * k for k in range(48)]


def test_an_hour_lost_on_an_ordinary_night_stays_a_gap(tmp_path):
    cells = ["2023-03-14 01:50", "2023-03-14 01:55", "2023-03-14 03:00", "2023-03-14 03:05"]
    assert times_of(tmp_path, cells).seconds.tolist() == [0, 300, 4200, 4500]


def test_disorder_repeats_and_empty_times_are_reported(tmp_path):
    found = times_of(tmp_path, [0, 10, 30, 20, "", 30, 40, 50])
    assert (found.seconds.tolist(), found.rows.tolist()) == ([0, 10, 20, 30, 40, 50], [0, 1, 3, 2, 6, 7])
    for note, line in zip(found.notes, ("line 6", "line 5", "line 7"), strict=True):
        assert line in note


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["2024-02-28", "2024-02-30"], {}, "line 3: '2024-02-30' is not a possible date"),
        (["13/01/2024", "01/14/2024"], {}, "line 3.*not a possible date"),
        (["13/01/2024", "14/01/2024"], {"date_order": "mdy"}, "line 2.*in the order mdy"),
        (["24-01-15 10:00", "24-01-16 10:00"], {}, "line 2.*year first"),
        (["10:00", "10:61", "10:02"], {}, "line 3.*not a date or a time"),
        (["2024-01-31 10:00Z", "2024-01-31 11:00"], {}, "line 3.*no time zone"),
        (["2024-01-31 10:00"] * 30 + ["2024-01-31 10:01"] * 30, {}, "line 3.*values differ.*seconds"),
        (["2023-03-12 01:30", "2023-03-12 02:30"], {"timezone": "america/new york"}, "line 3.*skipped"),
        (["2023-03-12 01:30", "2023-03-12 02:30"], {"timezone": "../x"}, "unknown"),
    ],
)
def test_faults(tmp_path, cells, options, message):
    with pytest.raises(InputError, match=message):
        times_of(tmp_path, cells, **options)


def test_the_fridge_log_matches_pandas(data):
    table = read_table(data / "thermostats/brewpi-fridge.csv")
    expected = pd.to_datetime(table.text(0).tolist(), format="%b %d %Y %H:%M:%S").unique()
    np.testing.assert_array_equal(read_times(table, [0]).seconds, (expected - expected[0]).total_seconds())
