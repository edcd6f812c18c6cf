"""Layouts that real exports use. Each file is synthetic, and the values it was made from are the oracle."""

import datetime as dt
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from aggregator.core.errors import InputError
from aggregator.io.formats.signal import SignalFile, read_signal
from aggregator.io.formats.weather import WeatherFile, read_outdoors, read_weather
from aggregator.io.tables.reader import read_table
from aggregator.io.times.columns import find_time_columns
from aggregator.io.times.timeline import read_times

HOURS = pd.date_range("2024-01-09", periods=72, freq="h")
AIR_C = np.round(5 + 4 * np.sin(np.arange(72) / 4), 1)


@pytest.fixture
def save(tmp_path):
    def save_(text, name="file.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return save_


def rows(form, times=HOURS, values=AIR_C):
    return "".join(
        time.strftime(form).replace("@", str(value)) + "\n" for time, value in zip(times, values, strict=True)
    )


DAILY = "time,temperature_2m_max (°C),temperature_2m_min (°C)\n" + rows(
    "%Y-%m-%d,@,0", HOURS[::24], [9, 9, 9]
)
METEO = (
    "latitude,longitude,elevation,timezone\n50.0,8.0,100.0,GMT\n\ntime,temperature_2m (°C)\n"
    + rows("%Y-%m-%dT%H:%M,@")
    + "\n"
    + DAILY
)
PVGIS_TOP = (
    "Latitude (decimal degrees): 50.0\nLongitude (decimal degrees): 9.0\nElevation (m): 100.0\nmonth,year\n"
)
PVGIS_TOP += "".join(f"{month},{2005 + month}\n" for month in range(1, 13)) + "time(UTC),T2m,RH\n"
PVGIS_FOOT = (
    "\nT2m: air at two metres (degree Celsius)\nRH: humidity (0 = dry, 100 = wet) (%)\n\nMade up, 2006-2017\n"
)
TOA5 = '"TOA5","Site","CR1000","1234","CR1000.Std.32","CPU:a.CR1","4321","Hourly"\n'
TOA5 += '"TIMESTAMP","RECORD","PTemp_C_Avg","AirTC_Avg","WS"\n'
TOA5 += '"TS","RN","Deg C","Deg C","meters/second"\n"","","Avg","Avg","Smp"\n'
LAYOUTS = {
    "several tables": METEO,
    "several tables, with no blank rows": METEO.replace("\n\n", "\n"),
    "several tables, padded": "".join(
        line + "," * (3 - line.count(",")) + "\n" for line in METEO.splitlines()
    ),
    "the short table first": DAILY + "\ntime,temperature_2m (°C)\n" + rows("%Y-%m-%dT%H:%M,@"),
    "remarks with commas": PVGIS_TOP + rows("%Y%m%d:%H%M,@,80") + PVGIS_FOOT,
    "many remarks": "time,temp_c\n" + rows("%F %R,@") + "A remark, with, commas\n" * 40,
    "TOA5": TOA5 + rows('"%F %T",%j,20,@,"NAN"'),
    "compact": "time,temp_c\n" + rows("%Y%m%d %H%M,@"),
    "compact, with a bar below": "time,temp_c\n" + rows("%Y%m%d_%H%M%S,@"),
    "packed": "STATIONS_ID;MESS_DATUM;temp_c;eor\n" + rows("44;%Y%m%d%H;@;eor"),
    "a semicolon within": "Time,temp_c\n" + rows("%d.%m.%Y;%T,@"),
    "day of the year": ",Year,DOY,MST,Air Temperature [deg C]\n" + rows("0,%Y,%-j,%-H00,@"),
    "day of the year and hour": "YEAR,DOY,HR,T2M\n" + rows("%Y,%j,%H,@"),
    "a date and 0930": "Date,Hour (PST),Air Temp (C)\n" + rows("%F,%H00,@"),
    "a packed date and an hour": "YYYYMMDD,HH,temp_c\n" + rows("%Y%m%d,%H,@"),
    "a date, an hour and a minute": "Date,Hour,Minute,temp_c\n" + rows("%F,%H,0,@"),
    "an hour and a minimum": "Date,Hour,Min,temp_c\n" + rows("%F,%H,%H,@"),
    "a time and a humidity": "date,time,temp_c,HR\n" + rows("%F,%H00,@,5%w"),
    "an hour and a constant minimum": "date,hour,temp_c,min (C)\n" + rows("%F,%H,@,7"),
    "parts and a clock": "Year,Month,Day,Time,temp_c\n" + rows("%Y,%m,%d,%R,@"),
    "a buoy's parts": "YYYY,MM,DD,hh,mm,temp_c\n" + rows("%Y,%m,%d,%H,00,@"),
    "no year": "Month,Day,Hour,Ambient Temperature (C)\n" + rows("%m,%d,%H,@"),
    "units in the cells": "time,outside\n" + rows("%F %R,@ °C"),
    "lines of JSON": rows('{"time": "%FT%T", "weather": {"temp_c": @, "wind": null}}'),
    "lines of JSON in quotes": rows('"{""time"":""%FT%T"",""temp_c"":@}"'),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_weather(save, layout):
    settings = WeatherFile(file=save(LAYOUTS[layout]), start="01-09 00:00")
    assert read_weather(settings, 3600, 72).values.tolist() == AIR_C.tolist()
    assert len(read_outdoors(settings)[0].values) == 72


def test_what_is_left_out_is_said_and_can_be_had_by_the_cure(save):
    notes = read_table(save(METEO)).notes
    assert "on lines 78 to 81, left out. To read another, name one of its columns" in notes[0]
    series, _ = read_outdoors(WeatherFile(file=save(METEO), column="temperature_2m_max (°C)"))
    assert series.values.tolist() == [9, 9, 9]
    assert "remarks from line 91 on" in read_table(save(LAYOUTS["remarks with commas"])).notes[0]


@pytest.mark.parametrize(
    "stray",
    ["error,timeout", "The logger was restarted", "\nerror,7", "\nLogger,restarted", "\nDay 2\ntime,temp_c"],
)
def test_words_among_the_data_end_no_table(save, stray):
    text = (
        "time,temp_c\n"
        + rows("%F %R,@", HOURS[:30], AIR_C[:30])
        + f"{stray}\n"
        + rows("%F %R,@", HOURS[30:], AIR_C[30:])
    )
    with pytest.raises(InputError, match=r"line 3[23]: time is"):
        read_outdoors(WeatherFile(file=save(text)))


def test_a_header_that_says_utc_is_believed(save):
    for header, hour in (
        ("time(UTC)", 5),
        ("time_utc", 5),
        ("Time (GMT+1)", 6),
        ("time (UTC − 05:00)", 0),
        ("time", 0),
    ):
        file = save(f"{header},temp_c\n" + rows("%F %R,@"))
        settings = WeatherFile(file=file, start="01-09 00:00", timezone="America/New_York")
        assert read_weather(settings, 1, 1).values[0] == AIR_C[hour]


def test_a_header_that_names_another_zone_is_queried_and_the_cure_works(save):
    text = rows("%F %R,@", HOURS + pd.Timedelta(days=180))
    keys = {"start": "07-07 01:00", "timezone": "America/New_York"}
    found = read_weather(WeatherFile(file=save("time (EST),temp_c\n" + text), **keys), 1, 1)
    assert "write UTC-5 in the header" in found.notes[0]
    assert (
        read_weather(WeatherFile(file=save("time (UTC-5),temp_c\n" + text), **keys), 1, 1).values[0]
        == AIR_C[0]
    )


@pytest.mark.parametrize(
    ("cell", "note"), [("M", "no value"), ("***", "no value"), ("-7999", "no value"), ("37s", "suspect")]
)
def test_marks_for_missing_and_suspect_values(save, cell, note):
    values = [*range(20), cell, *range(21, 30)]
    found = read_weather(
        WeatherFile(file=save("valid,tmpf,dwpf\n" + rows("%F %R,@,M", HOURS[:30], values))), 3600, 30
    )
    np.testing.assert_allclose(found.values, (np.arange(30) - 32) / 1.8)
    assert note in " ".join(found.notes)


def test_a_column_that_is_mostly_marks_is_still_found(save):
    values = [value if k % 12 == 0 else "M" for k, value in enumerate(AIR_C)]
    series, _ = read_outdoors(
        WeatherFile(file=save("station,valid,tmpc,dwpc\n" + rows("X,%F %R,@,M", HOURS, values)))
    )
    assert series.values.tolist() == AIR_C[::12].tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$10.00", "-$2.50", "$1,200.00"], [10, -2.5, 1200]),
        (["10,00 €", "-2,5 €", "3 €"], [10, -2.5, 3]),
        (["50.010 Hz", "49.990 Hz", "50 Hz"], [50.01, 49.99, 50]),
        (["900 W", "800 W", "1.2 kW"], "another unit"),
        (["5s", "6s", "7"], "not a usable number"),
    ],
)
def test_units_in_cells(save, cells, expected):
    table = read_table(save("t;v\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells))))
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            table.numbers(1)
    else:
        assert table.numbers(1).tolist() == expected


def test_a_key_that_first_appears_late_is_read_and_a_broken_record_is_named(save):
    lines = ['{"t": 1, "a": 2}'] * 600 + ['{"t": 2, "b": 3}']
    assert read_table(save("\n".join(lines))).numbers(2)[-1] == 3
    with pytest.raises(InputError, match="line 602: this is not one whole record"):
        read_table(save("\n".join([*lines, '{"t": 3, "a"'])))


EPW_TOP = (
    "LOCATION,Nowhere,,,synthetic,0,0,0,0,0\n"
    + "COMMENTS 1,\n" * 6
    + "DATA PERIODS,1,1,Data,Sunday,12/20,1/12\n"
)
TMY3_TOP = "0,Nowhere,NA,-5,44,-73,40\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),Dry-bulb (C)\n"


@pytest.mark.parametrize("first", ["2021-12-30", "2023-12-01", "2024-02-27"])
@pytest.mark.parametrize("form", ["EPW", "TMY3"])
def test_a_standard_file_may_cross_the_new_year_or_a_leap_day(save, form, first):
    begins = pd.date_range(first, periods=24 * 100, freq="h")
    values = np.arange(len(begins)) / 100
    if form == "EPW":
        lines = [
            f"{t.year},{t.month},{t.day},{t.hour + 1},0,?,{v}" + ",0" * 28
            for t, v in zip(begins, values, strict=True)
        ]
        text = EPW_TOP + "\n".join(lines)
    else:  # with midnight as 00:00 of the next day
        text = TMY3_TOP + rows("%m/%d/%Y,%R,0,0,@", begins + pd.Timedelta(hours=1), values)
    for at in (5, 47, 2300):
        start = f"{begins[at + 1]:%m-%d %H:%M}"
        found = read_weather(WeatherFile(file=save(text), start=start), 3600, 90)
        np.testing.assert_allclose(found.values, values[at : at + 90])


def test_a_standard_file_of_two_years_is_refused(save):
    times = pd.date_range("2021-01-01", periods=400, freq="D")
    with pytest.raises(InputError, match="begins a second year"):
        read_outdoors(WeatherFile(file=save(TMY3_TOP + rows("%m/%d/%Y,12:00,0,0,@", times, [1] * 400))))


@pytest.mark.slow
def test_typical_years_match_pvlib(save):
    import pvlib

    tmy2 = Path(pvlib.__file__).parent / "data" / "12839.tm2"
    expected = pvlib.iotools.read_tmy2(tmy2)[0]["DryBulb"] / 10
    assert read_weather(WeatherFile(file=str(tmy2), start="01-01 01:00"), 3600, 8760).values.tolist() == list(
        expected
    )

    times = [time.replace(year=2005 + time.month) for time in pd.date_range("2001", periods=8760, freq="h")]
    values = np.round(np.random.default_rng(0).uniform(0, 3, 8760), 2)
    text = PVGIS_TOP + rows("%Y%m%d:%H%M,@,80", times, values) + PVGIS_FOOT
    assert list(pvlib.iotools.read_pvgis_tmy(io.BytesIO(text.encode()), "csv")[0]["temp_air"]) == list(values)
    records = [
        {"time(UTC)": f"{time:%Y%m%d:%H%M}", "T2m": value} for time, value in zip(times, values, strict=True)
    ]
    saved = json.dumps(
        {
            "inputs": {},
            "outputs": {"months_selected": [], "tmy_hourly": records},
            "meta": {"inputs": {}, "outputs": {"tmy_hourly": {"variables": {}}}},
        }
    )
    for file in (save(text), save(saved, "year.json")):
        assert read_weather(WeatherFile(file=file, start="01-01 00:00"), 3600, 8760).values.tolist() == list(
            values
        )


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_a_sheet_may_end_at_24_00_in_either_way_of_counting_dates(tmp_path, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append([None, None, dt.datetime(2020, 7, 16)])
    for hour in range(25):
        book.active.append([None, hour / 24, hour / 25])
        book.active.cell(hour + 2, 2).number_format = "h:mm:ss"
    book.save(tmp_path / "b.xlsx")
    found = read_signal(SignalFile(file=str(tmp_path / "b.xlsx")), 3600, 25)
    assert (found.values.tolist(), found.label) == (
        [k / 25 for k in range(25)],
        "b.xlsx from 2020-07-16 00:00:00",
    )
    assert read_table(tmp_path / "b.xlsx").headers[2].startswith("2020-07-16")


def test_a_stray_cell_far_away_meets_the_limit_on_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(InputError, match=r"over 100,000,000 cells.*stray cell"):
        read_table(tmp_path / "b.xlsx")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        (
            "year,month,day,hour,minute,v\n2024,1,1,0,51,1\n2024,1,1,1,53,1\n2024,1,1,2,51,1\n",
            [0, 3720, 7200],
        ),
        ("date,v,HR\n2024-01-20,1,50\n2024-01-21,1,7\n2024-01-22,1,60\n", [0, 86400, 172800]),
        ("time_h,month,day,v\n0,1,1,1\n2,1,1,1\n3,1,1,1\n", [0, 7200, 10800]),
    ],
)
def test_columns_that_only_look_like_parts_of_the_time(save, text, seconds):
    table = read_table(save(text))
    assert read_times(table, find_time_columns(table)).seconds.tolist() == seconds


def test_a_list_of_edges_goes_on_after_a_blank_row(save):
    edges = "".join(f"{k},{k + 1}\n" for k in range(30))
    assert len(read_table(save(f"from,to\n{edges}\na,b\nb,c\n"), expect=["from", "to"])) == 32


def test_the_table_with_temperatures_beats_a_longer_one_of_rain(save):
    rain = "time,precipitation (mm)\n" + rows("%F %R,@", pd.date_range("2024", periods=99), [0.5] * 99)
    series, notes = read_outdoors(WeatherFile(file=save(f"{METEO}\n{rain}")))
    assert series.values.tolist() == AIR_C.tolist() and "line 1 speaks of a time zone" in " ".join(notes)
    with pytest.raises(InputError, match="cannot tell which column"):
        read_outdoors(WeatherFile(file=save(rain)))
    with pytest.raises(InputError, match="a quality code"):
        read_outdoors(WeatherFile(file=save("DATE,TMP\n" + rows('%FT%T,"+0070,1"')), unit="F"))


@pytest.mark.parametrize(
    ("header", "timezone", "first"),
    [
        ("time (CET/CEST)", "Europe/Helsinki", "01:00"),
        ("TIME_EPT", "UTC", "05:00"),
        ("time (CST)", "Asia/Shanghai", "00:00"),
    ],
)
def test_a_header_that_names_a_clock_is_believed(save, header, timezone, first):
    settings = WeatherFile(file=save(f"{header},temp_c\n" + rows("%F %R,@")), timezone=timezone)
    assert read_outdoors(settings)[0].show(0)[11:16] == first
