"""Several series in one file are never read as one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from logs import history, room

from aggregator import identify_device
from aggregator.core.errors import InputError
from aggregator.core.progress import silent
from aggregator.io.formats.building_record import read_record
from aggregator.io.formats.demand_record import DemandFile, read_demand
from aggregator.io.formats.heat_network import read_network
from aggregator.io.formats.other_load import OtherLoadFile, read_other_load
from aggregator.io.formats.signal import SignalFile, read_signal
from aggregator.io.formats.thermostat_log import open_thermostat_log, read_log
from aggregator.io.formats.weather import WeatherFile, read_weather
from aggregator.studies.devices import DeviceStudy

HALL, BEDROOM = room(), room(tau_h=6, gain_c=25, setpoint_c=17, late_s=7)
TRUE = {"hall": (10, 30, 21), "bedroom": (6, 25, 17)}


@pytest.fixture
def save(tmp_path):
    def save_(frame, name="long.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return str(tmp_path / name)

    return save_


def two_rooms(label="device"):
    return pd.concat([HALL.assign(**{label: "hall"}), BEDROOM.assign(**{label: "bedroom"})])


def identified(*paths, **options):
    study = DeviceStudy(rated_kw=3, **options)
    return study.run(study.sources([*map(Path, paths)]), silent)


def assert_true(summary, name):
    found = summary["time_constant_h"], summary["theta"][1], summary["setpoint_c"]
    assert summary["reliable"] and found == pytest.approx(TRUE[name], rel=0.03)


@pytest.mark.parametrize("label", ["device", "Wo", "unit"])
@pytest.mark.parametrize("order", ["by time", "by device", "newest first"])
def test_each_device_is_read_apart(save, label, order):
    frame = two_rooms(label)
    path = save(frame if order == "by device" else frame.sort_values("time", ascending=order == "by time"))
    held = open_thermostat_log(path, {}, None)
    assert set(held.devices()) == set(TRUE)
    for name, own in (("hall", HALL), ("bedroom", BEDROOM)):
        log = read_log(held, series=name)
        np.testing.assert_allclose(
            np.c_[log.temperature_c, log.ambient_c, log.on], own.iloc[:, 1:], atol=1e-9
        )


def test_each_device_is_fitted(save):
    found = identified(save(two_rooms().sort_values("time")))
    assert set(found.fleet_table()["load"]) == set(TRUE)
    for summary in found.summaries:
        assert_true(summary, summary["load"])
        assert (summary["rows_used"], summary["step_s"], summary["series"]) == (864, 300, summary["load"])


def test_one_device_must_be_named_from_python_and_the_cure_works(save):
    with pytest.raises(
        InputError, match=r"Its device is 'hall', 'bedroom'. Name one with --series NAME, or give all"
    ):
        identify_device(save(two_rooms()))
    assert_true(identify_device(save(two_rooms()), series="Bedroom"), "bedroom")
    with pytest.raises(InputError, match=r"has no series 'attic'. Its device is 'hall', 'bedroom'"):
        identify_device(save(two_rooms()), series="attic")
    renamed = HALL.assign(device=np.where(HALL.index < 400, "old", "new")).drop(index=range(390, 400))
    with pytest.raises(InputError, match="several series"):
        identify_device(save(renamed))
    assert read_log(save(renamed), series="all").rows_used == 854


def test_a_table_of_devices_rates_each_series_and_names_stay_apart(save, tmp_path):
    save(two_rooms(), "a.csv"), save(two_rooms(), "b.csv")
    save(pd.DataFrame({"file": "a.csv", "series": ["hall", "bedroom"], "rated_kw": [4, 5]}), "devices.csv")
    fleet = identified(tmp_path).fleet_table()
    assert dict(zip(fleet["load"], fleet["rated_kw"], strict=True)) == {
        "hall": 4,
        "bedroom": 5,
        "hall-2": 3,
        "bedroom-2": 3,
    }


def test_a_row_for_each_device_and_quantity(save):
    frame = two_rooms().melt(["time", "device"], var_name="_field", value_name="_value")
    for summary in (found := identified(save(frame)).summaries):
        assert_true(summary, summary["load"])
    assert len(found) == 2


def changes(frame, column):
    return frame.loc[frame[column] != frame[column].shift(), ["time", column]]


def test_entities_that_are_logged_as_they_change_make_one_log(save):
    switch = changes(HALL.assign(on=np.where(HALL["on"], "on", "off")), "on")
    frame = history(
        sensor_room=HALL, sensor_outdoor_temperature=HALL[["time", "ambient_c"]][::4], switch_heater=switch
    )
    roles = {"temperature_c": "sensor.room", "on": "switch.heater"}
    np.testing.assert_array_equal(read_log(save(frame), roles).on[:, 0], HALL["on"])
    assert_true(identify_device(save(frame), columns=roles), "hall")


def test_a_climate_entity_gives_its_room_and_not_its_set_point(save):
    climate = history(climate_hall=HALL.assign(temperature_c="heat")).assign(
        current_temperature=HALL["temperature_c"],
        hvac_action=np.where(HALL["on"], "heating", "idle"),
        temperature=21,
    )
    outdoors = history(sensor_outdoor_temperature=BEDROOM[["time", "ambient_c"]][::2])
    assert_true(identify_device(save(pd.concat([climate, outdoors]))), "hall")


SENSORS = history(
    sensor_outdoor_temperature=HALL[["time", "ambient_c"]][::4], sensor_living_room_temperature=BEDROOM[::4]
)


@pytest.mark.parametrize(
    "keys", [{}, {"series": "sensor.outdoor_temperature"}, {"column": "sensor.outdoor_temperature"}]
)
def test_weather_takes_the_outdoor_sensor(save, keys):
    found = read_weather(WeatherFile(file=save(SENSORS), unit="C", **keys), 1200, 216)
    assert found.values.tolist() == HALL["ambient_c"][::4].tolist()
    assert "2 series" in found.notes[0] and "no value" not in " ".join(found.notes)


def test_sensors_with_no_telling_names_must_be_chosen_from(save):
    frame = SENSORS.replace({"sensor.outdoor_temperature": "a", "sensor.living_room_temperature": "b"})
    with pytest.raises(InputError, match=r"'a', 'b'. Name it in weather.column"):
        read_weather(WeatherFile(file=save(frame), unit="C"), 10, 1)


def test_two_sensors_with_no_label_are_queried(save):
    mixed = SENSORS.drop(columns="entity_id").sort_values("last_changed")
    assert "as if it mixed several sensors" in " ".join(
        read_weather(WeatherFile(file=save(mixed), unit="C"), 10, 1).notes
    )
    found = identify_device(save(two_rooms().drop(columns="device").sort_values("time")[:300]))
    assert not found["reliable"] and "mixed several sensors" in " ".join(found["warnings"])


@given(st.integers(0, 9), st.sampled_from(["name", "Welches"]), st.booleans(), st.sampled_from([None, 10]))
def test_a_signal_is_one_of_its_series(tmp_path_factory, late_s, label, by_time, sample_s):
    values = np.round(np.sin(np.arange(30) / [[9], [5]] + [[0], [2]]), 3)
    frames = [
        pd.DataFrame({"time": 10 * np.arange(30) + k * late_s, label: name, "value": values[k]})
        for k, name in enumerate(["RegA", "RegD"])
    ]
    frame, path = pd.concat(frames), tmp_path_factory.getbasetemp() / "two.csv"
    (frame.sort_values("time", kind="stable") if by_time else frame).to_csv(path, index=False)
    with pytest.raises(InputError, match="'RegA', 'RegD'"):
        read_signal(SignalFile(file=str(path), sample_s=sample_s), 10, 30)
    for keys in ({"series": "regd"}, {"column": "RegD"}):
        assert (
            read_signal(SignalFile(file=str(path), sample_s=sample_s, **keys), 10, 30).values.tolist()
            == values[1].tolist()
        )


def test_homes_and_demand_keep_their_own_intervals(save):
    times = HALL["time"][:24]
    homes = [
        pd.DataFrame({"time": times + pd.Timedelta(seconds=7 * k), "dataid": 20 + k, "kWh": (k + 1) / 12})
        for k in range(3)
    ]
    power_kw = read_other_load(OtherLoadFile(file=save(pd.concat(homes))), 300).power_kw
    np.testing.assert_allclose(power_kw, np.tile([1, 2, 3], (24, 1)))

    meter = pd.DataFrame({"time": HALL["time"], "kwh": (5 + HALL["on"]) / 12})
    frame = history(sensor_energy=meter, sensor_outdoor_temperature=BEDROOM[["time", "ambient_c"]])
    frame["unit"] = np.where(frame["entity_id"] == "sensor.energy", "kWh", "°C")
    record = read_demand(DemandFile(file=save(frame), start="00:05"), WeatherFile())
    np.testing.assert_allclose(record.reading_kw, 5 + HALL["on"][1:])


def test_a_building_record_is_one_of_its_series(save):
    path, network = (
        save(two_rooms("room").assign(heat_w=lambda frame: 3000 * frame["on"])),
        read_network("1r1c"),
    )
    with pytest.raises(InputError, match="Its room is 'hall', 'bedroom'"):
        read_record(path, network)
    np.testing.assert_allclose(
        read_record(path, network, series="bedroom").measured_c[:, 0], BEDROOM["temperature_c"]
    )


def test_words_that_describe_rows_make_no_series(save):
    rng = np.random.default_rng(0)
    described = HALL.assign(
        wind=rng.choice(["N", "NE", "E", "SE"], 864),
        sky=np.repeat(rng.choice(["Clear", "Rain"], 72), 12),
        weather_id=rng.choice([500, 800], 864),
        REPORT_TYPE=["FM-15", "FM-12"] * 432,
        room=np.round(HALL["temperature_c"]).astype(int),
        zone=np.where(HALL.index < 400, "EDT", "EST"),
        id=HALL.index,
        phase=["up", "level", "down"] * 288,
        home=np.where(HALL.index % 200 < 80, "home", "not_home"),
        thermostat=np.where(HALL.index % 288 < 80, 18, 21),
        location=["Bern", *[""] * 863],
    )
    assert read_log(save(described)).rows_used == 864


@pytest.mark.parametrize("units", ["unit", "_measurement"])
@pytest.mark.parametrize("series", [None, "sensor.outdoor_temperature"])
def test_a_column_of_units_is_heeded(save, units, series):
    frame = history(sensor_outdoor_temperature=HALL.assign(temperature_c=23.0), sensor_humidity=BEDROOM)
    frame[units] = np.where(frame["entity_id"] == "sensor.humidity", "%", "°F")
    for rows in (frame, frame[:864]):
        assert read_weather(WeatherFile(file=save(rows), series=series), 10, 1).values == pytest.approx(-5)


def test_sensors_and_a_switch_need_no_option_but_a_coil_is_not_the_weather(save):
    entities = {
        "sensor_living_room_temperature": HALL,
        "switch_heater": HALL.assign(temperature_c=np.where(HALL["on"], "on", "off")),
    }
    entities["sensor_outdoor_coil_temperature"] = BEDROOM
    assert read_log(save(history(**entities))).ambient_c is None
    assert_true(
        identify_device(save(history(**entities, sensor_outdoor_temperature=HALL[["time", "ambient_c"]]))),
        "hall",
    )
