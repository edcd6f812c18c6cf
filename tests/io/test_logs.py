from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator.core.errors import InputError
from aggregator.identification.building.fit import fit_building
from aggregator.identification.device.filters import METHODS
from aggregator.identification.device.fit import fit_device
from aggregator.io.formats.building_record import read_record
from aggregator.io.formats.heat_network import read_network
from aggregator.io.formats.thermostat_log import read_log

STEPS = np.arange(60)
INSIDE_C, OUTSIDE_C, ON = 20 + STEPS % 7 / 2, 5 + STEPS / 10, (STEPS % 10 < 4).astype(int)
TIMES = pd.date_range("2024-01-20", periods=60, freq="5min")
CLEAN = {"time": TIMES, "temperature_c": INSIDE_C, "ambient_c": OUTSIDE_C, "on": ON}


def fahrenheit(celsius):
    return celsius * 1.8 + 32


@pytest.fixture
def save(tmp_path):
    def save_(columns, top="", **options):
        path = tmp_path / "log.csv"
        path.write_text(top + pd.DataFrame(columns).to_csv(index=False, **options), encoding="utf-8")
        return path

    return save_


def assert_clean(log):
    assert log.step_s == 300
    for found, true in ((log.temperature_c, INSIDE_C), (log.ambient_c, OUTSIDE_C), (log.on[:, 0], ON)):
        np.testing.assert_allclose(found, true, atol=1e-6)


@pytest.mark.parametrize(
    ("columns", "roles"),
    [
        (CLEAN, {}),
        ({**CLEAN, "time": 300 * STEPS, "on": np.where(ON, "ON", "Off")}, {}),
        ({**CLEAN, "on": ON.astype(bool)}, {}),
        ({**CLEAN, "on": np.where(ON, "Heating", "Not heating")}, {}),
        ({**CLEAN, "on": np.where(ON, "WAHR", "FALSCH")}, {}),
        (
            {
                "timestamp": TIMES,
                "operation": np.where(ON, "Heat1", "idle"),
                "T_in": INSIDE_C,
                "T_out": OUTSIDE_C,
            },
            {},
        ),
        (
            {
                "Time": TIMES,
                "Temperature (°F)": fahrenheit(INSIDE_C),
                "ambient_k": OUTSIDE_C + 273.15,
                "On [%]": 100 * ON,
            },
            {},
        ),
        ({"time": TIMES, "temperature_c": INSIDE_C, "ambient_c": OUTSIDE_C, "heat_kw": 2.5 * ON}, {}),
        (
            {"a": STEPS / 12, "b": fahrenheit(INSIDE_C), "c": OUTSIDE_C, "d": 300 * ON},
            {"time": "a:h", "temperature_c": "b:F", "ambient_c": "3:C", "on": "d:s"},
        ),
    ],
)
def test_every_layout_gives_the_same_log(save, columns, roles):
    assert_clean(read_log(save(columns), roles))


def test_an_ecobee_export_has_an_input_for_each_stage(save):
    columns = {"Date": TIMES.date, "Time": TIMES.time, "Heat Set Temp (F)": 70}
    columns |= {"Current Temp (F)": fahrenheit(INSIDE_C), "Outdoor Temp (F)": fahrenheit(OUTSIDE_C)}
    columns |= {"Heat Stage 1 (sec)": 300 * ON, "Aux Heat 1 (sec)": 45 * ON, "Cool Stage 1 (sec)": np.nan}
    log = read_log(save({**columns, "Fan (sec)": 300}, "#,Thermostat,name,Hall\n\n"))
    assert_clean(log)
    assert (log.signs, log.on[0, 1]) == ((1, 1), pytest.approx(0.15))


def test_a_brewpi_log_gives_the_fridge_with_its_heater(save):
    fields = [TIMES.strftime("%b %d %Y %H:%M:%S"), 18.5, 18, "None", INSIDE_C, "null", "None"]
    fields += [np.where(ON, 4 + 4 * (STEPS % 2), np.where(STEPS % 10 == 7, 9, 5)), OUTSIDE_C]
    log = read_log(save(dict(enumerate(fields)), sep=";", header=False))
    assert_clean(log)
    assert (log.signs, log.on[:, 1].sum()) == ((-1, 1), 6)


def test_a_clock_change_leaves_no_gap(save):
    wall = pd.date_range("2024-11-03", periods=60, freq="5min", tz="America/Chicago").tz_localize(None)
    assert_clean(read_log(save({**CLEAN, "time": wall}), timezone="America/Chicago"))


def test_uneven_rows_hold_their_inputs_and_interpolate_their_temperatures(save):
    seconds = np.cumsum(np.resize([0, 30, 60, 90, 60], 60) + 60 * (STEPS % 5 == 0) * (STEPS > 0))
    log = read_log(save({**CLEAN, "time": seconds, "temperature_c": 20 + seconds / 1000}))
    np.testing.assert_allclose(log.temperature_c, 20 + 60 * np.arange(len(log.on)) / 1000)
    each_second = np.repeat(ON[:-1], np.diff(seconds))
    np.testing.assert_allclose(log.on[:50, 0], each_second[:3000].reshape(50, 60).mean(1))


def test_gaps_and_glitches_are_left_out_and_reported(save):
    frame = pd.DataFrame(CLEAN).drop(index=[10, *range(30, 42)])
    frame.loc[[20, 50], "temperature_c"] = [-127, 85]
    log = read_log(save(frame))
    assert np.flatnonzero(np.isnan(log.temperature_c)).tolist() == [10, 20, *range(30, 42), 50]
    assert np.flatnonzero(np.isnan(log.on)).tolist() == list(range(30, 42))
    assert log.rows_used == 45
    assert "2 impossible" in " ".join(log.notes)
    assert "4 gaps" in " ".join(log.notes)


@pytest.mark.parametrize(
    ("columns", "roles", "words"),
    [
        (
            {"time": TIMES, "T_in": fahrenheit(INSIDE_C), "T_out": fahrenheit(OUTSIDE_C - 10), "on": ON},
            {},
            "--column temperature_c=T_in:F --column ambient_c=T_out:F",
        ),
        ({"time": TIMES, "T_in": INSIDE_C + 17, "on": ON}, {}, "temperature_c=T_in:F"),
        (
            {"time": TIMES, "T_in": 68, "T_out": 28, "on": ON},
            {"temperature_c": "T_in:F"},
            "ambient_c=T_out:F",
        ),
        ({**CLEAN, "ambient_c": 80}, {}, "ambient_c=ambient_c:F"),
        ({**CLEAN, "on": 300 * ON}, {}, "line 2.*--column on=on:s"),
        ({**CLEAN, "on": np.where(ON, "boost", "off")}, {}, "line 2.*'boost'"),
        ({"time": TIMES, "temperature_c": INSIDE_C}, {}, "--column on=NAME"),
        ({"time": TIMES, "x": INSIDE_C}, {}, "--column temperature_c=NAME"),
        ({**CLEAN, "time": [*TIMES[:-1], pd.Timestamp("2124-01-01")]}, {}, "stray time.*line 61"),
        (CLEAN, {"temprature_c": "x"}, "Did you mean temperature_c"),
        (CLEAN, {"ambient_c": "ambient_c:kW"}, "C, F, K"),
    ],
)
def test_what_is_unclear_names_the_cure(save, columns, roles, words):
    with pytest.raises(InputError, match=words):
        read_log(save(columns), roles)


def test_a_record_converts_units_and_notes_what_it_lacks(save):
    columns = {"time": TIMES, "Ti": INSIDE_C, "Ta": OUTSIDE_C, "meter (kWh)": ON / 12, "supply_flow_m3h": 300}
    record = read_record(
        save({**columns, "supply_air (°C)": 20}), read_network("room"), {"heat_w": "meter (kWh)"}
    )
    np.testing.assert_allclose(record.inputs["heat_w"], 1000 * ON, atol=1e-6)
    assert (record.inputs["supply_flow_kgs"][0], record.inputs["supply_air_c"][0]) == pytest.approx((0.1, 20))
    assert "found for neighbour_1_c" in " ".join(record.notes)


def test_heat_that_may_be_in_kilowatts_is_flagged(save):
    record = read_record(save({**CLEAN, "Ph": 40 * ON}), read_network("1r1c"), {"heat_w": "Ph"})
    assert "--column heat_w=Ph:kW" in record.warnings[0]


def test_a_running_total_is_refused_and_an_unknown_unit_is_flagged(save):
    with pytest.raises(InputError, match="running total"):
        read_record(save({**CLEAN, "heat_kwh": ON.cumsum()}), read_network("1r1c"))
    record = read_record(save({**CLEAN, "Q (therm)": 900 * ON}), read_network("1r1c"), {"heat_w": 5})
    assert "no unit that is known" in record.warnings[0]


NUMBERS = st.sampled_from(["", "0", "1", "0.5", "20", "21.5", "-80", "140", "1e11", "1e-300", "nan"])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=20)
@given(
    st.lists(
        st.tuples(st.sampled_from([1, 1, 1, 2, 7]), NUMBERS, NUMBERS, st.sampled_from(["0", "1", ""])),
        max_size=12,
    ),
    st.sampled_from([20, 300, 86400]),
    st.sampled_from(METHODS),
    st.integers(0, 3),
)
def test_any_log_gives_a_result_or_our_own_error(tmp_path_factory, cycle, step_s, method, plain):
    rows = (cycle + [(1, "20", "5", "1"), (1, "21", "5", "0"), (1, "19.5", "6", "0")][:plain]) * 15
    times = np.cumsum([row[0] for row in rows]) * step_s
    path = tmp_path_factory.mktemp("logs") / "log.csv"
    lines = [f"{time},{','.join(row[1:])},{row[3]}\n" for time, row in zip(times, rows, strict=True)]
    path.write_text("time,temperature_c,ambient_c,on,heat_kw\n" + "".join(lines))
    with suppress(InputError):
        theta = fit_device(read_log(path), method).summary()["theta"]
        assert 0 < theta[0] < 1
        assert np.isfinite(theta).all()
    with suppress(InputError):
        network = read_network("1r1c")
        found = fit_building(read_record(path, network), network, "ekf").summary()
        assert all(value > 0 for value in found["parameters"].values())
