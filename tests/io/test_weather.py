import sys

import numpy as np
import pandas as pd
import pytest

from aggregator.core.errors import InputError
from aggregator.io.formats.weather import WeatherFile, read_weather


@pytest.fixture
def weather(tmp_path):
    def read(text, step_s=1800, steps=3, lead_steps=0, **settings):
        (tmp_path / "w").write_text(text, encoding="utf-8")
        return read_weather(WeatherFile(file=str(tmp_path / "w"), **settings), step_s, steps, lead_steps)

    return read


def hourly(header, values, day="2024-04-15"):
    return f"time,{header}\n" + "".join(f"{day} {hour:02}:00,{value}\n" for hour, value in enumerate(values))


def epw(records):
    """A synthetic file of (month, day, hour, minute, dry bulb)."""
    head = [
        "LOCATION,Nowhere,,,synthetic,0,0,0,0,0",
        *["COMMENTS 1,"] * 6,
        "DATA PERIODS,1,1,Data,Sunday,1/1,1/1",
    ]
    return "\n".join(
        head + [f"1999,{m},{d},{h},{minute},?,{t}" + ",0" * 28 for m, d, h, minute, t in records]
    )


@pytest.mark.parametrize(
    ("header", "values", "settings"),
    [
        ("ambient_c", [0, 10], {}),
        ("Outdoor Temp (°F)", [32, 50], {}),
        ("tempF", [32, 50], {}),
        ("t2m [K]", [273.15, 283.15], {}),
        ("temp", [32, 50], {"unit": "°f"}),
        ('"Temp, °F (LBL: Site C)"', [32, 50], {}),
        ("a,b_c", ["1,0", "1,10"], {"column": "b_c"}),
    ],
)
def test_units_and_columns(weather, header, values, settings):
    found = weather(hourly(header, values), **settings)
    np.testing.assert_allclose(found.values, [0, 5, 10], atol=1e-9)
    assert (found.label, found.notes) == ("w from 2024-04-15 00:00:00", [])


@pytest.mark.parametrize(
    "header",
    ["dew point,Indoor temp,Dry bulb (C)", "Zone Temp,Wind,OAT (C)", "Outdoor RH,Room temp,Temperature (C)"],
)
def test_a_choice_among_columns_is_reported(weather, header):
    found = weather(hourly(header, ["1,20,0", "1,20,10"]))
    assert found.values.tolist() == [0, 5, 10]
    assert [f"taken from {header.split(',')[-1]}" in note for note in found.notes] == [True]


def test_a_column_named_t_is_the_time_only_if_it_runs_on(weather):
    assert weather("T,hour\n4,0\n2,1\n6,2\n", steps=5).values.tolist() == [4, 3, 2, 4, 6]


def test_times_that_count_in_ones_need_a_unit(weather):
    with pytest.raises(InputError, match="could be hours"):
        weather("time,temp_c\n0,4\n1,2\n2,6\n", step_s=1)


def test_no_unit_is_celsius_only_where_that_is_unremarkable(weather):
    assert "read as °C" in weather(hourly("temp", [0, 10])).notes[0]
    for text in (hourly("temp", [60, 70]), hourly("temp", [33, 40]), hourly("temp", [20, 25], "2024-01-15")):
        with pytest.raises(InputError, match=r"could be °F. Set weather.unit"):
            weather(text)
    with pytest.raises(InputError, match="line 3: temp_c is 75, which no weather"):
        weather(hourly("temp_c", [50, 75]))


def test_the_lead_comes_before_the_start_and_holds_the_first_value(weather):
    found = weather(hourly("temp_c", [2, 4, 8]), steps=2, lead_steps=4, start="04-15 01:00")
    assert found.values.tolist() == [2, 2, 2, 3, 4, 6]


def test_gaps_and_markers_of_no_reading(weather):
    found = weather(hourly("temp_c", [0, 1, -9999, "", 4, 5]), step_s=3600, steps=6)
    assert found.values.tolist() == [0, 1, 2, 3, 4, 5]
    assert "a straight line" in found.notes[-1]
    with pytest.raises(InputError, match=r"no values for 4 h.*weather.max_gap_s"):
        weather(hourly("temp_c", [0, 1, "", "", "", 5, 6]), step_s=3600, steps=6)


def test_epw_records_end_their_hour(weather):
    found = weather(
        epw([(1, 1, 1, 60, 0), (1, 1, 2, 60, 2), (1, 1, 3, 60, 99.9), (1, 1, 4, 60, 6)]), start="01-01 02:00"
    )
    assert found.values.tolist() == [2, 3, 4]
    halves = epw([(1, 1, 1, 30, 1), (1, 1, 1, 60, 2), (1, 1, 2, 30, 3), (1, 1, 2, 60, 4)])
    assert weather(halves, start="01:00").values.tolist() == [2, 3, 4]
    with pytest.raises(InputError, match="EPW file is damaged"):
        weather(epw([(1, 1, 1, 0, 0), (13, 1, 2, 0, 0)]))


def test_without_pvlib_the_message_says_how_to_install_it(weather, monkeypatch):
    monkeypatch.setitem(sys.modules, "pvlib.iotools", None)
    with pytest.raises(InputError, match=r"pip install .*\[weather\]"):
        weather(epw([(1, 1, 1, 0, 0)]))


@pytest.mark.parametrize(
    ("name", "skip", "column", "separator"),
    [
        ("chicago-ohare.epw", 8, 6, ","),
        ("sand-point-tmy3.csv", 2, 31, ","),
        ("sand-point-tmy3.csv", 2, 31, ";"),
    ],
)
def test_typical_years_match_their_columns_and_wrap_round(data, weather, name, skip, column, separator):
    path = data / "weather" / name
    expected = pd.read_csv(path, skiprows=skip, header=None)[column].to_numpy()
    text = path.read_text().replace(",", separator)
    found = weather(text, step_s=3600, steps=8760, lead_steps=400, start="01-15 06:00")
    np.testing.assert_allclose(found.values, expected[(14 * 24 + 5 + np.arange(-400, 8760)) % 8760])
    assert found.label == "w from 01-15 06:00:00"


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_an_epw_file_that_a_spreadsheet_saved_again(weather, separator, mark):
    rows = epw([(1, 1, 1, 0, 0.5), (1, 1, 2, 0, 10.5)]).splitlines()
    text = "\n".join(row + "," * (70 - row.count(",")) for row in rows)
    assert weather(text.replace(",", separator).replace(".", mark)).values.tolist() == [0.5, 5.5, 10.5]
