"""Schedules, against a plain walk through the local clock."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from house import fleet_frame
from hypothesis import given
from hypothesis import strategies as st

from aggregator import Fleet, InputError, Schedules, read_fleet
from aggregator.devices.customers import scheduled_c

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
ZONE = "America/Chicago"


def table(*rows):
    return pd.DataFrame(rows, columns=["schedule", "days", "time", "setpoint_c"])


def one_home(*rows):
    return Fleet.from_frame(fleet_frame(1, schedule="a"), schedules=Schedules.from_frame(table(*rows), ZONE))


entries = st.dictionaries(st.tuples(st.integers(0, 6), st.integers(0, 23)), st.integers(15, 30), min_size=1)


@given(entries, st.integers(0, 365 * 24))
def test_the_set_point_is_that_of_the_latest_entry_on_the_local_clock(entries, hours):
    fleet = one_home(*(("a", DAYS[day], f"{hour}:00", c) for (day, hour), c in entries.items()))
    time = dt.datetime(2026, 1, 1, 0, 30, tzinfo=dt.UTC) + dt.timedelta(hours=hours)
    local = time.astimezone(ZoneInfo(ZONE)).replace(tzinfo=None)
    while (local.weekday(), local.hour) not in entries:
        local -= dt.timedelta(hours=1)
    assert scheduled_c(fleet, time) == [entries[local.weekday(), local.hour]]
    again = Schedules.from_frame(fleet.schedules.to_frame(), ZONE)
    assert again.to_frame().equals(fleet.schedules.to_frame())


@pytest.mark.parametrize(("day", "entry", "utc"), [("03-08", "02:30", "08:00"), ("11-01", "01:30", "06:30")])
def test_an_entry_in_a_skipped_or_repeated_hour_begins_once(day, entry, utc):
    fleet = one_home(("a", "all", "00:00", 18), ("a", "all", entry, 21))
    times = pd.date_range(f"2026-{day} 06:00", periods=16, freq="15min", tz="UTC")
    found = [scheduled_c(fleet, time.to_pydatetime())[0] for time in times]
    assert found == np.where(times.strftime("%H:%M") < utc, 18, 21).tolist()


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("a,Mon-Fry,07:00,20", "line 3: days is 'Mon-Fry'"),
        ("a,Mon,25:00,20", "line 3: time is '25:00'"),
        ("a,Mon,06:00,22", "line 3: an earlier row has another set-point"),
        (",Mon,07:00,20", "line 3: schedule is empty"),
        ("a,Mon,07:00,", "line 3"),
        ("A,Mon,07:00,20", "line 3: schedule is 'A', but an earlier row has 'a'"),
        ("a,,07:00,20", "line 3: days is empty"),
        ("a,Mon,07:00,68", "goes up to 68 °C. If that is in °F"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, said):
    fleet_frame(2, schedule="a").to_csv(tmp_path / "fleet.csv", index=False)
    (tmp_path / "s.csv").write_text(f"schedule,days,time,setpoint_c\na,weekdays,6:00 am,20\n{row}\n")
    with pytest.raises(InputError, match=said):
        read_fleet(tmp_path / "fleet.csv", tmp_path / "s.csv")


def test_a_schedule_in_fahrenheit_is_read_and_one_that_is_missing_is_told(tmp_path):
    fleet_frame(2, schedule=["office", ""]).to_csv(tmp_path / "fleet.csv", index=False)
    (tmp_path / "s.csv").write_text("Schedule;Days;Time;Setpoint (°F)\noffice;Mon-Fri;5:30 pm;68\n")
    fleet = read_fleet(tmp_path / "fleet.csv", tmp_path / "s.csv")
    assert scheduled_c(fleet, dt.datetime(2026, 1, 1)) == pytest.approx([20, fleet.setpoint_c[1]])
    with pytest.warns(UserWarning, match="not followed"):
        read_fleet(tmp_path / "fleet.csv")
    (tmp_path / "s.csv").write_text("schedule,time,setpoint_c\nofice,07:00,20\n")
    with pytest.raises(InputError, match=r"line 2: the schedule 'office' is not in .* Did you mean ofice"):
        read_fleet(tmp_path / "fleet.csv", tmp_path / "s.csv")


def test_inspect_shows_the_entries_as_they_were_understood(cli, tmp_path):
    (tmp_path / "s.csv").write_text("Schedule;Days;Time;Setpoint (°F)\noffice;weekdays;5:30 pm;68\n")
    assert "office: 20.0 °C from 17:30, Mon-Fri." in cli("inspect", "s.csv").stdout
