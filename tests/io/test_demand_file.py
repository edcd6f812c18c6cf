"""A user's record of power and temperature."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator.core.errors import InputError
from aggregator.io.formats.demand_record import DemandFile, read_demand
from aggregator.io.formats.weather import WeatherFile

POWER_KW = 100 + 10 * np.sin(np.arange(20))
AMBIENT_C = 25 + np.arange(20) / 10


def read(folder, header, rows, weather=None, encoding="utf-8", **keys):
    path = folder / "record.csv"
    path.write_text("\n".join([header, *rows]), encoding=encoding)
    return read_demand(DemandFile(file=str(path), **keys), WeatherFile(**weather or {}))


def rows_of(power=POWER_KW, ambient=AMBIENT_C):
    return [f"2024-07-15 12:{k:02}:00,{p},{a}" for k, (p, a) in enumerate(zip(power, ambient, strict=True))]


@pytest.mark.parametrize(
    ("header", "per_kw", "ambient"),
    [
        ("time,power_kw,ambient_c", 1, AMBIENT_C),
        ("Timestamp,Load (MW),Outdoor Temp (°F)", 1e-3, AMBIENT_C * 1.8 + 32),
        ("time,Load (kWh/h),OAT (C)", 1, AMBIENT_C),
        ("time,demand [W],T_out (K)", 1e3, AMBIENT_C + 273.15),
        ("time,Energy kWh,temperature_c", 1 / 60, AMBIENT_C),
    ],
)
def test_units_come_from_the_headers(tmp_path, header, per_kw, ambient):
    record = read(tmp_path, header, rows_of(POWER_KW * per_kw, ambient))
    assert (record.step_s, record.notes) == (60, [])
    np.testing.assert_allclose([record.reading_kw, record.ambient_c], [POWER_KW, AMBIENT_C])


def test_each_column_keeps_the_unit_given_with_it(tmp_path):
    rows = [
        f"{k},{p / 1e3},{a * 1.8 + 32},{p}" for k, (p, a) in enumerate(zip(POWER_KW, AMBIENT_C, strict=True))
    ]
    (tmp_path / "d.csv").write_text("\n".join(["t,P,air,true_kw", *rows]))
    settings = DemandFile(file=str(tmp_path / "d.csv"), column="P:MW", time_column="t:min")
    record = read_demand(settings, WeatherFile(column="air:°F"))
    assert record.step_s == 60
    np.testing.assert_allclose([record.reading_kw, record.true_kw], [POWER_KW, POWER_KW])
    np.testing.assert_allclose(record.ambient_c, AMBIENT_C)


def test_a_forecast_is_not_the_power_and_a_marker_is_no_reading(tmp_path):
    power_kw = np.where(np.arange(20) == 5, -9999, POWER_KW)
    record = read(
        tmp_path, "time,Actual (kW),ambient_c,Load forecast (kW)", [f"{row},1" for row in rows_of(power_kw)]
    )
    np.testing.assert_allclose(record.reading_kw, np.where(power_kw < 0, np.nan, POWER_KW))
    assert "taken from Actual (kW)" in record.notes[0]


def test_weather_in_another_zone_is_joined_at_the_same_moment(tmp_path):
    (tmp_path / "w.csv").write_text(
        "time,ambient_c\n" + "".join(f"2024-07-15T{h}:00Z,{h}\n" for h in range(10, 20))
    )
    weather = {"file": str(tmp_path / "w.csv")}
    record = read(tmp_path, "time,power_kw,x", rows_of(), weather, timezone="America/New_York")
    assert record.ambient_c[0] == 16


def test_a_european_export_newest_first_reads_the_same(tmp_path):
    rows = [row.replace(",", ";").replace(".", ",") for row in rows_of()[::-1]]
    record = read(tmp_path, "Feeder 7\n\nTime;POWER_KW;Ambient_C", rows, encoding="utf-16")
    np.testing.assert_allclose([record.reading_kw, record.ambient_c], [POWER_KW, AMBIENT_C])


def test_absent_rows_and_empty_cells_are_missing_readings(tmp_path):
    rows = rows_of(np.where(np.arange(20) == 0, np.nan, POWER_KW))
    record = read(tmp_path, "time,power_kw,ambient_c", rows[:8] + rows[10:])
    assert np.flatnonzero(np.isnan(record.reading_kw)).tolist() == [0, 8, 9]
    np.testing.assert_allclose(record.ambient_c, AMBIENT_C)
    assert any("3 of 20 steps" in note for note in record.notes)


def test_rows_at_the_ends_with_no_temperature_are_left_out(tmp_path):
    rows = rows_of(ambient=np.r_[np.nan, AMBIENT_C[1:-2], np.nan, np.nan])
    record = read(tmp_path, "time,power_kw,ambient_c", rows)
    np.testing.assert_allclose([record.reading_kw, record.ambient_c], [POWER_KW[1:-2], AMBIENT_C[1:-2]])


def test_a_longer_step_averages_rows_and_start_skips_some(tmp_path):
    record = read(tmp_path, "time,power_kw,ambient_c", rows_of(), step_s=120)
    np.testing.assert_allclose(record.reading_kw, POWER_KW.reshape(-1, 2).mean(axis=1))
    record = read(tmp_path, "time,power_kw,ambient_c", rows_of(), start="12:05")
    np.testing.assert_allclose([record.reading_kw, record.ambient_c], [POWER_KW[5:], AMBIENT_C[5:]])


def test_a_separate_weather_file_is_matched_by_date(tmp_path):
    (tmp_path / "weather.csv").write_text(
        "time,ambient_c\n2024-07-15 11:00,10\n2024-07-15 12:00,25\n2024-07-15 13:00,31\n"
    )
    rows = [row.rpartition(",")[0] for row in rows_of()]
    record = read(tmp_path, "time,power_kw", rows, weather={"file": str(tmp_path / "weather.csv")})
    np.testing.assert_allclose(record.ambient_c, AMBIENT_C)


def test_the_noise_is_estimated_despite_outliers(tmp_path):
    power_kw = np.random.default_rng(0).normal(1000, 20, 3000) + 5000 * (np.arange(3000) % 100 == 0)
    record = read(tmp_path, "time_s,power_kw,ambient_c", [f"{4 * k},{p},30" for k, p in enumerate(power_kw)])
    assert record.noise_kw == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("time,power,ambient_c", rows_of(), r"power has no unit\. Set data\.unit"),
        ("time,a_kw,b_kw", rows_of(), "cannot tell which column holds the power"),
        ("time,power_kw", [row.rpartition(",")[0] for row in rows_of()], "outdoor temperature"),
        ("time,power_kw,humidity", rows_of(), "outdoor temperature"),
        ("time,power_kw,voltage", rows_of(), "outdoor temperature"),
        ("time,power_kw,temperature", rows_of(ambient=AMBIENT_C + 60), "could be °F"),
        ("time,energy_kwh,ambient_c", rows_of(POWER_KW.cumsum()), "running total"),
        ("time,power_kw,ambient_c", rows_of()[:5], "at least 10"),
        ("time,power_kw,ambient_c", rows_of([*POWER_KW[1:], "oops"]), "line 21"),
        ("time,power_kw,ambient_c", [*rows_of(), "2034-07-15 12:00:00,1,1"], "stray time"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, header, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, header, rows)


@given(st.integers(0, 900), st.integers(0, 60), st.binary(max_size=20))
def test_any_damage_gives_a_record_or_our_own_error(tmp_path_factory, at, length, junk):
    clean = "\n".join(["time,power_kw,ambient_c", *rows_of()]).encode()
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(clean[:at] + junk + clean[at + length :])
    with contextlib.suppress(InputError):
        record = read_demand(DemandFile(file=str(path)), WeatherFile())
        assert len(record.reading_kw) == np.isfinite(record.ambient_c).sum() >= 10
