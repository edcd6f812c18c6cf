"""A result that cannot be so is never reliable, and the cure that a message offers gives the right one."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from logs import cooler_on_a_timer, room

from aggregator import identify_building, identify_device
from aggregator.core.errors import InputError
from aggregator.io.formats.building_record import read_record
from aggregator.io.formats.heat_network import read_network
from aggregator.io.formats.signal import SignalFile, read_signal
from aggregator.io.formats.thermostat_log import read_log
from aggregator.simulation.case import load_case

HALL, HOURLY = room(), room(720, tau_h=30, gain_c=40, step_s=3600, fine=60)


@pytest.fixture
def save(tmp_path):
    def save_(frame):
        frame.to_csv(tmp_path / "log.csv", index=False)
        return str(tmp_path / "log.csv")

    return save_


def advised(message):
    """The options that a message spells out."""
    return {role: name.rstrip(".;") for role, name in re.findall(r"--column (\w+)=(\S+)", str(message))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scale", "roles"),
    [
        ("on_cool", 1, {}),
        ("relay", 1, {"on_cool": "relay"}),
        ("Cooling", 1, {"on": "Cooling"}),
        ("chiller_kw", 3, {"heat_w": "chiller_kw"}),
        ("heat_w", -3000, {}),
        ("on", 1, {}),
        ("heat_w", 3000, {}),
    ],
)
def test_a_cooler_is_never_a_heater(save, name, scale, roles):
    frame = cooler_on_a_timer()
    found = identify_device(save(frame.assign(**{name: scale * frame.pop("on")})), columns=roles)
    assert not found["reliable"]
    says_cooling = name != "on" and scale != 3000
    assert (found["theta"][1] <= 0) == says_cooling
    assert ("taken as cooling" if says_cooling else "too warm to need it") in " ".join(found["warnings"])


@pytest.mark.parametrize(("name", "scale"), [("on_cool", 1), ("heat_w", -3000), ("heat_w", 3000)])
def test_a_real_cooler_is_found_under_any_of_those_names(save, name, scale):
    frame = room(gain_c=-25, setpoint_c=23, outside_c=32)
    found = identify_device(save(frame.assign(**{name: scale * frame.pop("on")})))
    assert found["reliable"] and found["theta"][1] == pytest.approx(-25, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("whole", "unit"), [(60, "min"), (3600, "s"), (100, "%")])
def test_the_advised_unit_of_a_run_time_gives_the_true_gain(save, whole, unit):
    path = save(HOURLY.assign(on=(whole * HOURLY["on"]).round(2)))
    with pytest.raises(InputError) as refusal:
        identify_device(path)
    assert advised(refusal.value) == {"on": f"on:{unit}"}
    found = identify_device(path, columns=advised(refusal.value))
    assert found["reliable"] and (found["theta"][1], found["time_constant_h"]) == pytest.approx(
        (40, 30), rel=0.05
    )


@pytest.mark.parametrize("level", [3, 2400])
def test_the_advice_for_a_power_gives_the_true_gain(save, level):
    path = save(HALL.assign(on=level * HALL["on"]))
    with pytest.raises(InputError, match="looks like a power") as refusal:
        identify_device(path)
    assert identify_device(path, columns=advised(refusal.value))["theta"][1] == pytest.approx(30, rel=0.03)


def test_minutes_taken_for_seconds_are_doubted_and_the_cure_works(save):
    path = save(HOURLY.assign(on=(60 * HOURLY["on"]).round()))
    found = identify_device(path, columns={"on": "on:s"})
    assert not found["reliable"] and "outside the plausible" in " ".join(found["warnings"])
    assert identify_device(path, columns=advised(" ".join(found["warnings"])))["reliable"]


def test_a_second_input_is_held_to_physics_too(save):
    frame, keep = room(2016), np.exp(-300 / 36000)
    boost = (frame.index % 200 < 3) * 1.0
    extra_c = pd.Series(boost).ewm(alpha=1 - keep, adjust=False).mean().shift(fill_value=0)
    frame["temperature_c"] += 10 * (extra_c - keep ** frame.index.to_numpy())
    found = identify_device(save(frame.assign(on_boost=boost / 50)))
    assert not found["reliable"] and "θ2 of on_boost" in " ".join(found["warnings"])


def test_the_advice_for_fahrenheit_gives_the_true_set_point(save):
    frame = HALL.rename(columns={"temperature_c": "T_in", "ambient_c": "T_out"})
    frame[["T_in", "T_out"]] = frame[["T_in", "T_out"]] * 1.8 + 32
    with pytest.raises(InputError) as refusal:
        identify_device(save(frame))
    assert identify_device(save(frame), columns=advised(refusal.value))["setpoint_c"] == pytest.approx(
        21, abs=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["temperature", "Target temp"])
def test_a_set_point_taken_for_the_room_is_doubted_and_the_cure_works(save, name):
    frame = HALL.rename(columns={"temperature_c": "probe_temp"}).assign(
        **{name: 21 + (HALL.index // 500) % 2}
    )
    found = identify_device(save(frame), columns={"temperature_c": name})
    doubt = next(text for text in found["warnings"] if "like a set-point" in text)
    assert not found["reliable"]
    assert identify_device(save(frame), columns=advised(doubt))["theta"][1] == pytest.approx(30, rel=0.03)


def test_warnings_about_dropped_rows_name_what_they_lack(save):
    week = room(2016)
    frame = pd.concat([week[:1100].assign(ambient_c=np.nan), week[1100:].assign(on=0)])
    found = identify_device(save(frame))
    assert "never switches in the rows that have an ambient temperature" in " ".join(found["warnings"])
    assert (
        "leaves out 1,100 rows, the first on line 2. Missing: the ambient temperature in 1,100."
        in " ".join(found["notes"])
    )
    assert (found["setpoint_c"], found["deadband_c"]) == pytest.approx((21, 1), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "taken"), [("defrosting", "idle"), ("fan", "idle"), ("drying", "a cooling input")]
)
def test_other_modes_are_read_and_reported(save, word, taken):
    modes = np.where(HALL["on"], "heating", np.where(HALL.index % 97 == 0, word, "idle"))
    found = identify_device(save(HALL.assign(on=modes)))
    assert found["reliable"] and found["theta"][1] == pytest.approx(30, rel=0.03)
    assert f"'{word}', in {(modes == word).sum()} rows, was taken as {taken}" in " ".join(found["notes"])


def test_every_auxiliary_stage_of_an_ecobee_is_an_input(save):
    stages = {"Heat Stage 1 (sec)": 300, "Aux Heat (sec)": 30, "Aux Heat Stage 2 (sec)": 60}
    frame = HALL.assign(
        **{name: seconds * HALL["on"] for name, seconds in stages.items()}, **{"Fan (sec)": 300}
    )
    log = read_log(save(frame.drop(columns="on")))
    assert (log.inputs, log.signs) == (tuple(stages), (1, 1, 1))
    np.testing.assert_allclose(log.on.max(axis=0), [1, 0.1, 0.2])


def test_a_nest_export(tmp_path):
    records = [
        {
            "device_id": "A1",
            "interval_start": f"{time:%FT%T}Z",
            "interval_end": f"{time + pd.Timedelta(minutes=15):%FT%T}Z",
        }
        | {
            "heating_time": round(900 * on),
            "cooling_time": 0,
            "heat_mode_time": 900,
            "heat_stage1_time": round(900 * on),
        }
        | {"heating_target": 21, "indoor_temp": inside, "outdoor_temp": outside, "start_time_local": None}
        for time, inside, outside, on in room(380, step_s=900, fine=15).itertuples(index=False)
    ]
    (path := tmp_path / "HvacRuntime.jsonl").write_text(
        "".join('"' + json.dumps(each).replace('"', '""') + '"\n' for each in records)
    )
    found = identify_device(path)
    assert (found["rows_used"], found["step_s"], list(found["gains_c"])) == (380, 900, ["heating_time"])
    assert (found["time_constant_h"], found["theta"][1], found["setpoint_c"]) == pytest.approx(
        (10, 30, 21), rel=0.02
    )


@pytest.mark.slow
def test_a_building_takes_cooling_as_negative_heat(save):
    frame = room(gain_c=-25, setpoint_c=23, outside_c=32)
    removed_w, options = 5000 * frame.pop("on"), {"network": "1r1c", "method": "offline"}
    wrong = identify_building(save(frame.assign(heat_w=removed_w)), **options)
    assert "give it as --column cool_w=NAME" in " ".join(wrong["warnings"])
    found = identify_building(save(frame.assign(heat_w=removed_w)), columns={"cool_w": "heat_w"}, **options)
    assert (found["heat_loss_w_per_k"], found["warnings"]) == (pytest.approx(5000 / 25, rel=0.03), [])
    for columns, roles in (
        ({"heat_w": -removed_w}, {}),
        ({"Cooling (W)": removed_w}, {"heat_w": "Cooling (W)"}),
        ({"heat_w": 1000, "cooling_kw": 1 + removed_w / 1000}, {}),
    ):
        record = read_record(save(frame.assign(**columns)), read_network("1r1c"), roles)
        np.testing.assert_allclose(record.inputs["heat_w"], -removed_w, atol=1e-6)
        assert not record.warnings


FREQUENCY_HZ = 50 - 0.2 * np.sin(np.arange(600) * np.pi / 200)


@pytest.mark.parametrize(
    ("name", "values"),
    [("f", FREQUENCY_HZ), ("f", 1000 * FREQUENCY_HZ), ("deviation_mhz", 1000 * (FREQUENCY_HZ - 50))],
)
@pytest.mark.parametrize("scale", [None, 50.2])
def test_no_scale_makes_a_signal_of_a_frequency_and_the_cure_works(save, name, values, scale):
    keys = {"signal.file": save(pd.DataFrame({"time": range(600), name: values})), "duration_s": 300}
    with pytest.raises(InputError, match=r"looks like a grid's frequency.*Set market.product=fcr"):
        load_case("lfc", keys | {"signal.scale": scale})
    case = load_case("lfc", keys | {"market.product": "fcr"})
    np.testing.assert_allclose(case.signal[:30], np.sin(np.arange(30) * np.pi / 20), atol=1e-6)


def test_a_signal_that_hardly_moves_is_reported(save):
    def notes(values, steps, **keys):
        return read_signal(
            SignalFile(file=save(pd.DataFrame({"time": 10 * np.arange(400), "v": values})), **keys), 10, steps
        ).notes

    swing = np.sin(np.arange(400) / 9)
    assert "hardly moves: it stays from 0.99 to 1" in notes(0.995 + 0.005 * swing, 30)[0]
    assert "hardly moves" in notes(swing, 30, scale=100)[0]
    assert "hardly moves in this run" in notes(swing * (np.arange(400) > 200), 100)[0]
    assert notes(swing, 100) == []


def test_the_devices_own_columns_beat_those_beside_them(save):
    frame = HALL.rename(columns={"temperature_c": "temperature"}).assign(
        room_temperature=30, heating_time=HALL["on"].cumsum()
    )
    log = read_log(save(frame.assign(heat_w=2000 * frame.pop("on"))))
    np.testing.assert_allclose([log.temperature_c, log.on[:, 0]], [HALL["temperature_c"], HALL["on"]])
    with pytest.raises(InputError, match="running total"):
        read_log(save(frame))
    assert (
        read_log(save(HALL.assign(on=np.where(HALL["on"], "Fan + Heat", "Fan")))).on.mean()
        == HALL["on"].mean()
    )


def test_cooling_that_is_logged_only_in_season_keeps_the_heat(save):
    frame = HALL.assign(heat_w=100.0, cool_w=np.where(HALL.index < 50, 300, np.nan))
    assert read_record(save(frame), read_network("1r1c")).inputs["heat_w"][[0, 99]] == pytest.approx(
        [-200, 100]
    )
